"""What a user asks of a model is what is fitted."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import xstbayes as stb
from tests.advice.following import KNOWN, fitted, stations
from tests.helpers import quick_fit
from xstbayes.models.base import MODELS
from xstbayes.results.archive import from_tree


def test_a_residuals_site_effect_is_fitted():
    residual = stb.Separable(site_effect=True)
    assert "site_sill" in quick_fit(stations(), "z ~ a", stb.TemporalBasis(0, residual=residual)).posterior
    with pytest.warns(UserWarning, match="overrides the residual's"):
        stb.TemporalBasis(0, residual=residual, site_effect=False)


def test_a_fields_covariance_on_a_mesh_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="field_covariance has no effect"):
        quick_fit(stations(), "z ~ a", stb.TemporalBasis(0, residual=stb.SPDE(), field_covariance="gaussian"))


@pytest.mark.parametrize(
    ("terms", "has_one"), [("C(site)", False), ("0 + C(site) * a", False), ("C(site):a", True), ("I(site == 2)", True)]
)
def test_only_a_mean_for_each_site_replaces_the_site_effect(terms, has_one):
    assert ("site_sill" in quick_fit(stations(), f"z ~ {terms}", "gp").posterior) == has_one


def test_a_stored_fit_that_lost_its_site_effect_opens_without_one():
    fit = fitted(stations(), "z ~ C(site):a")
    tree = fit.to_datatree(log_likelihood=False)
    tree.attrs["options"] = tree.attrs["options"].replace('"site_effect": false', '"site_effect": null')
    assert '"site_effect": null' in tree.attrs["options"]
    np.testing.assert_array_equal(stb.Fit(from_tree(tree)).krige().estimate, fit.krige().estimate)


def test_a_users_class_does_not_replace_a_built_in_one(monkeypatch):
    monkeypatch.setattr("xstbayes.models.base.MODELS", registry := dict(MODELS))
    monkeypatch.setattr("xstbayes.models.catalogue.MODELS", registry)

    @dataclass(frozen=True, repr=False)
    class GP(stb.Separable):
        pass

    for model, kind in (("gp", stb.GP), (GP(), GP)):
        quick_fit(stations(), "z ~ a", model).to_zarr(store := {})
        assert type(stb.open_fit(store).model) is kind


def test_a_site_covariate_that_is_masked_at_first_keeps_its_nugget_and_its_fold():
    ds = stations().assign(kind=("site", ["road", "park"] * 3))
    ds.z[0, 0] = np.nan
    masked, model = ds.where(ds.z.notnull()), stb.TemporalBasis(0, nugget="~ kind")
    known = {"sill": 1, "decay": 0.03, "field_sill": 1, "field_decay": 0.03, "log_nugget": [np.log(4), np.log(9)]}
    fit = fitted(masked, "z ~ 1", model, priors=known)
    with pytest.warns(UserWarning, match="no covariates"):
        (noisy, latent), draws = (fit.krige(latent=each) for each in (False, True)), fit.predict(draws=4000, seed=1)
        np.testing.assert_allclose((noisy.variance - latent.variance)[:2, 5], [36, 4])
    assert draws.z[:, 0, 5].var() > 30
    held_out = masked.stbayes.cross_validate(
        "z ~ 1", stb.GP(site_effect=False), folds="kind", priors=KNOWN, method="ml"
    )
    assert held_out.fold.values.tolist() == ds.kind.values.tolist()


@pytest.mark.parametrize("term", ["bs(a, df=5)", "cr(a, df=4)", "bs(a, df=3, degree=1)"])
def test_a_spline_goes_on_as_its_tangent(term):
    ds = stations(6, 20)
    ds["z"] = ds.z + ds.a**2
    fit = fitted(ds, f"z ~ {term}")
    for end, side in ((float(ds.a.max()), 1), (float(ds.a.min()), -1)):
        beyond = np.array([-1e-4, 0, 1, 5])
        trend = fit.krige(ds.isel(site=[0], time=slice(4)).assign(a=("time", end + side * beyond))).trend.values[0]
        np.testing.assert_allclose(np.diff(trend) / np.diff(beyond), trend[2] - trend[1], rtol=1e-2)
        assert abs(trend[2] - trend[1]) > 0.1


@pytest.mark.parametrize("rho", [0.5, 1e-9])
def test_reml_under_ar_integrates_beta_and_maximises_the_initial_mean(rho):
    ds, steps = stations(5, 6), np.arange(6)
    fit = fitted(ds, "z ~ a", stb.AR(site_effect=False), method="reml", priors={**KNOWN, "rho": rho, "initial_sill": 2})
    through, start = np.tril(rho ** abs(steps[:, None] - steps)), rho**steps
    distances = np.hypot(*(ds[name].values[:, None] - ds[name].values for name in "xy"))
    covariance = np.kron(np.exp(-0.03 * distances), through @ through.T + 2 * rho**2 * np.outer(start, start))
    covariance += 0.1 * np.eye(30)
    design = np.column_stack([np.tile(through.sum(axis=1), 5), (ds.a.values @ through.T).ravel(), np.tile(start, 5)])
    information, y = design.T @ np.linalg.solve(covariance, design), ds.z.values.ravel()
    best = np.linalg.solve(information, design.T @ np.linalg.solve(covariance, y))
    expected = stats.multivariate_normal.logpdf(y, design @ best, covariance)
    assert fit.log_likelihood == pytest.approx(expected - np.linalg.slogdet(information[:2, :2] / (2 * np.pi))[1] / 2)


def test_standardized_residuals_are_the_leave_one_out_ones():
    known = {**KNOWN, "rho": 0.7, "beta": 5.0}
    ds = stations(8, 12).stbayes.simulate("z ~ 1", stb.Separable(), parameters=known, seed=1)
    fit = fitted(ds, "z ~ 1", stb.Separable(site_effect=False), priors=known, draws=1000)
    distances, steps = np.hypot(*(ds[name].values[:, None] - ds[name].values for name in "xy")), np.arange(12)
    field = np.kron(np.exp(-0.03 * distances), 0.7 ** abs(steps[:, None] - steps) / (1 - 0.49))
    precision = np.linalg.inv(field + 0.1 * np.eye(96))
    exact = precision @ (ds.z.values.ravel() - 5) / np.sqrt(precision.diagonal())
    # A draw's mean varies by under half the residual's sd, so this is over five Monte Carlo standard errors.
    np.testing.assert_allclose(fit.residuals().standardized.values.ravel(), exact, atol=0.08)

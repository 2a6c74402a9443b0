"""Every model through every operation."""

import warnings

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr

import xstbayes as stb
from tests.helpers import quick_fit

MODELS = {
    "gp": stb.GP(covariance="matern"),
    "separable": stb.Separable(2, covariance="spherical"),
    "ar": stb.AR(),
    "gpp": stb.GPP((3, 2)),
    "spde": stb.SPDE(),
    "dynamic_lm": stb.DynamicLM(),
    "temporal_basis": stb.TemporalBasis(
        1, ["~ lat", "~ 1"], "~ kind", time_effect=True, residual=stb.Separable(), field_nugget=True
    ),
    "basis_function": stb.TemporalBasis(lambda dates: np.sin(dates.day / 5)),
    "sum": stb.Sum(
        broad=stb.GPP((2, 2), anisotropic=True), local=stb.Separable(covariance="independent"), near=stb.GP()
    ),
    "basis_and_sum": stb.TemporalBasis(1, residual=stb.Sum(a=stb.SPDE(), b=stb.GP(covariance="constant"))),
}
FORMULAS = ["ozone ~ tmax + kind", pytest.param("ozone ~ spatial(tmax) + dynamic(wind, ar=1)", marks=pytest.mark.slow)]


def in_seasons(ds):
    """Split into segments of 6, 5 and the remaining steps."""
    return ds.stbayes.segment(np.searchsorted([6, 11], np.arange(ds.sizes["time"]), side="right"))


@pytest.fixture(scope="module")
def data():
    ds = stb.datasets.simulated_ozone(sites=11, days=16)
    return in_seasons(ds.assign(kind=("site", np.array(["rural", "urban"] * 6, dtype=object)[:11])))


@pytest.fixture(autouse=True)
def short_chains():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stb.ConvergenceWarning)
        yield


@pytest.mark.parametrize("formula", FORMULAS, ids=["plain", "varying"])
@pytest.mark.parametrize("name", MODELS)
def test_every_operation(data, name, formula, tmp_path):
    model, censor = MODELS[name], 35 if "spatial" in formula else None
    training = data.isel(site=slice(8)).stbayes.flatten().isel(time=slice(14)).pipe(in_seasons)
    fit = quick_fit(training, formula, model, transform="log", censor=censor, draws=30)
    assert np.isfinite(fit.summary()["mean"]).all()
    assert fit.model.__class__.__name__ in repr(fit)

    # Gaps, new sites and a forecast. The answer is nearer the truth than the data's mean is.
    draws = fit.predict(data, aggregate="max", keep_draws=True, seed=1).compute()
    assert (draws.ozone.notnull() == data.date.notnull()).all()
    assert draws.horizon.max() == 2
    xr.testing.assert_allclose(draws["max"], draws.ozone.max("time"))
    assert stb.score(draws.where(draws.horizon == 0), data.where(draws.horizon == 0)).r2 > 0

    weather = in_seasons(stb.datasets.simulated_weather((4, 3), days=16).assign(kind="rural"))
    maps = fit.predict(weather, aggregate=stb.aggregates.nth_highest(2), joint=True, draws=5, seed=1).compute()
    (second,) = maps.data_vars.values()
    assert dict(second.sizes) == {"draw": 5, "segment": 3, "lat": 3, "lon": 4}
    assert (second > 0).all()
    whole = geopandas.GeoDataFrame(geometry=[shapely.box(-79, 41, -73, 45)], crs=4326)
    assert fit.predict(weather, regions=whole, aggregate="mean", draws=5)["mean"].notnull().all()

    assert np.isfinite(fit.criteria()[["pmcc", "dic", "waic", "elpd_loo"]]).all()
    assert "convergence" in fit.diagnose().problems  # with so few draws
    assert (fit.residuals().fitted.notnull() == training.ozone.notnull()).all()
    if censor is None:
        assert (fit.krige(data).variance.notnull() == data.date.notnull()).all()
    else:
        with pytest.raises(ValueError, match="no closed form"):
            fit.krige(data)
        varying = fit.coefficients(data, draws=30).compute()
        own = fit.posterior.beta_site.sel(spatial_term="tmax").isel(chain=0)
        np.testing.assert_allclose(varying.beta_site.sel(spatial_term="tmax")[:, :8], own, atol=1e-5)
        np.testing.assert_allclose(varying.beta_time[..., :2, :], fit.posterior.beta_time[0, ..., :2, :], atol=1e-9)

    fit.to_zarr(tmp_path / "fit.zarr")
    reopened = stb.open_fit(tmp_path / "fit.zarr")
    xr.testing.assert_identical(reopened.posterior, fit.posterior)
    stored = reopened.predict(data, aggregate="max", keep_draws=True, seed=1, store=tmp_path / "draws.zarr")
    xr.testing.assert_allclose(stored, draws, rtol=1e-9)

    latent = fit.to_datatree(log_likelihood=False)["latent"].isel(sample=0)
    parameters = {**latent["values"].to_series(), **latent["coefficients"].to_series()}
    parameters = {key: value for key, value in parameters.items() if not key.startswith("range")}
    simulated = training.stbayes.simulate(formula, fit.model, parameters=parameters, transform="log", seed=1)
    assert ((simulated.ozone > 0) == training.date.notnull()).all()

    held_out = training.stbayes.cross_validate(
        formula, model, folds=np.arange(8) // 4, transform="log", draws=5, warmup=5, chains=1, seed=1
    )
    assert stb.score(held_out).n == training.ozone.count()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "reml"])
@pytest.mark.parametrize("name", [name for name in MODELS if name != "dynamic_lm"])
def test_every_method_returns_the_same_kind_of_fit(ozone, name, method, tmp_path):
    ozone = ozone.assign(kind=("site", ["rural", "urban"] * 6))
    fit = quick_fit(
        ozone.isel(time=slice(8)),
        "ozone ~ tmax",
        MODELS[name],
        method=method,
        store=tmp_path / "fit.zarr",
        starts=1 if method == "reml" else None,
    )
    reopened = stb.open_fit(tmp_path / "fit.zarr")
    assert reopened.summary().equals(fit.summary())
    assert stb.score(reopened.predict(seed=1), ozone).r2 > 0.3


@pytest.mark.parametrize("method", ["laplace", "reml"])
def test_dynamic_lm_says_that_it_needs_mcmc(ozone, method):
    with pytest.raises(ValueError, match="Use method='mcmc'"):
        ozone.stbayes.fit("ozone ~ tmax", MODELS["dynamic_lm"], method=method)


@pytest.mark.parametrize("model", [None, "gpp", "spde", "dynamiclm", stb.Sum(a=stb.GPP(4), b=stb.GP())], ids=str)
def test_data_with_no_time_fit_predict_and_store(model, tmp_path):
    """The other models refuse such data."""
    ds = stb.datasets.simulated_ozone(sites=25, days=2).isel(segment=0, time=0, drop=True)
    fit = quick_fit(ds, "ozone ~ spatial(tmax)", model, store=tmp_path / "fit.zarr")
    assert fit.posterior.beta_site.dims == ("chain", "draw", "spatial_term", "site")
    assert "site_sill" not in fit.posterior
    cells = stb.datasets.simulated_weather((3, 2), days=2).isel(time=0, drop=True)
    draws = stb.open_fit(tmp_path / "fit.zarr").predict(cells, seed=1)
    assert draws.ozone.dims == ("draw", "lat", "lon")
    xr.testing.assert_allclose(draws, fit.predict(cells, seed=1))
    assert fit.krige().estimate.dims == ("site",)


def test_dynamic_lm_with_one_step_is_a_spatial_regression():
    ds = stb.datasets.simulated_ozone(sites=25, days=2).isel(time=[0])
    priors = {"nugget": 5.0, "sill": 30.0, "decay": 0.01}
    plain, dynamic = (
        quick_fit(ds, "ozone ~ tmax", model, priors=priors).krige().compute() for model in ("gp", "dynamiclm")
    )
    xr.testing.assert_allclose(plain[["estimate", "variance"]], dynamic[["estimate", "variance"]], rtol=1e-5)

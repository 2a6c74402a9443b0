"""Values that bound a coefficient on one side only."""

import functools

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import xstbayes as stb
from tests.helpers import network
from xstbayes.parameters.moderate import moderate_prior
from xstbayes.problem.separation import separated

MODEL, RUN = stb.GP(site_effect=False), {"seed": 1, "progress": False}
FIELD = {"sill": 0.1, "range": 50}
# For each: the options, the family's own parameters, and the value at the bound.
KINDS = {
    "poisson": ({"family": "poisson"}, {}, 0),
    "negative_binomial": ({"family": "negative_binomial"}, {"size": 5}, 0),
    "tweedie": ({"family": "tweedie"}, {"dispersion": 1, "power": 1.5}, 0),
    "absent": ({"family": "binomial"}, {}, 0),
    "all successes": ({"family": "binomial", "trials": 4}, {}, 4),
    "censored": ({"censor": 0.0}, {"nugget": 0.3}, 0),
}


def surveys(kind, year):
    options, shape, bound = KINDS[kind]
    ds = network(20, 5).assign_coords(time=np.arange(2011, 2016))
    drawn = {name: value for name, value in options.items() if name != "censor"}
    ds = ds.stbayes.simulate("z ~ 1", MODEL, parameters={"beta": 0.7, **FIELD, **shape}, seed=1, **drawn)
    return ds.assign(z=ds.z.where(ds.time != year, bound)), {**options, "priors": FIELD | shape, **RUN}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("formula", "year"), [("z ~ 0 + C(time)", 2013), ("z ~ a + C(time)", 2011)])
def test_a_level_at_its_bound_is_named_and_predicted_near_it(kind, formula, year):
    ds, options = surveys(kind, year)
    with pytest.warns(UserWarning, match=f"wherever 'time' is {year}"):
        fit = ds.stbayes.fit(formula, MODEL, method="laplace", draws=100, **options)
    draws = fit.predict(seed=1).z.sel(time=year).clip(min=0)
    # If a value left its bound one time in five, twenty that did not would have a chance of about 0.01.
    assert (draws != KINDS[kind][2]).mean() < 0.2
    assert abs(draws.mean() - KINDS[kind][2]) < 0.3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_maximum_likelihood_says_that_there_is_no_maximum(kind, method):
    ds, options = surveys(kind, 2013)
    with pytest.raises(ValueError, match="wherever 'time' is 2013, so the likelihood has no maximum"):
        ds.stbayes.fit("z ~ C(time)", MODEL, method=method, **options)


def test_a_firm_prior_settles_it_and_a_wide_one_does_not():
    ds, options = surveys("poisson", 2013)
    known = options.pop("priors")
    ds.stbayes.fit("z ~ C(time)", MODEL, priors=known | {"beta": stb.priors.Normal(0, 2)}, draws=10, **options)
    with pytest.warns(UserWarning, match="2013"):
        ds.stbayes.fit("z ~ C(time)", MODEL, priors=known | {"beta": stb.priors.Normal(0, 20)}, draws=10, **options)


def test_a_covariate_that_divides_presences_from_absences_is_found():
    ds = network(20, 5)
    with pytest.raises(ValueError, match="0 or all successes at 100 values that the formula sets apart"):
        ds.assign(z=1.0 * (ds.a > 0.2)).stbayes.fit("z ~ a", MODEL, family="binomial", method="ml", **RUN)


def test_the_one_sided_posterior_is_near_quadratures():
    ds, options = surveys("poisson", 2013)
    options["priors"]["sill"] = 1e-8
    with pytest.warns(UserWarning, match="2013"):
        fit = ds.isel(time=[1, 2]).stbayes.fit("z ~ 0 + C(time)", MODEL, **options)
    signal = np.log(ds.z.isel(time=[1, 2]).values.ravel() + 0.5)
    prior = moderate_prior(np.tile(np.eye(2), (20, 1)), ["t[a]", "t[b]"], signal.mean(), max(signal.std(), 1))
    grid = np.stack(np.meshgrid(np.linspace(-1, 2, 301), np.linspace(-30, 2, 641), indexing="ij"), axis=-1)
    logs = stats.multivariate_normal(prior.mean, prior.root @ prior.root.T).logpdf(grid)
    logs += float(ds.z.isel(time=1).sum()) * grid[..., 0] - 20 * np.exp(grid).sum(axis=-1)
    chances, levels = special.softmax(logs).sum(axis=0), grid[0, :, 1]
    mean = chances @ levels
    sd = np.sqrt(chances @ (levels - mean) ** 2)
    draws = fit.posterior.beta.isel(term=1)
    # Twenty values share one cliff, which propagation takes as twenty, so its spread is known to be too small.
    assert abs(draws.mean() - mean) < 0.15 * sd
    assert 0.7 < draws.std() / sd < 1


@pytest.mark.parametrize("seed", range(5))
def test_only_the_values_that_can_be_set_apart_are(seed):
    rng = np.random.default_rng(seed)
    groups, x = np.arange(3000) % 6, rng.normal(2000, 1, 3000)
    design = np.column_stack([np.ones(3000), np.eye(6)[groups, 1:], x])
    sides = rng.choice([-1.0, 1.0] if seed % 2 else [-1.0, 0.0, 1.0], 3000)
    assert not separated(design, sides).any()
    sides[groups == 0], sides[groups == 4] = -1, 1
    np.testing.assert_array_equal(separated(design, sides), np.isin(groups, (0, 4)))


def signal_covariance(design, names):
    prior = moderate_prior(design, names, 1.0, 1.0)
    np.testing.assert_allclose(design @ prior.mean, 1)
    return design @ prior.root @ prior.root.T @ design.T


def test_the_default_prior_ignores_the_baseline_the_order_and_a_covariates_units():
    groups, x = np.repeat([0, 1, 2], [30, 8, 2]), np.random.default_rng(0).normal(size=40)
    ones, levels = np.ones(40), np.eye(3)[groups]
    first = signal_covariance(np.column_stack([ones, levels[:, 1:], x]), ["Intercept", "g[b]", "g[c]", "x"])
    other = np.column_stack([ones, 2000 + 50 * x, levels[:, :2]])
    np.testing.assert_allclose(signal_covariance(other, ["Intercept", "x", "g[a]", "g[b]"]), first, rtol=1e-6)
    # A rare level is held as firmly as a common one.
    assert np.sqrt(first.diagonal()).max() < 10


def test_the_default_prior_ignores_how_a_rare_level_is_coded_and_what_a_covariate_is_called():
    rare = 1.0 * (np.arange(200) < 4)
    ones, x = np.ones(200), rare + np.random.default_rng(0).normal(size=200)
    first = signal_covariance(np.column_stack([ones, rare, x]), ["Intercept", "g", "x"])
    other = signal_covariance(np.column_stack([ones, 1 + 3 * rare, x]), ["Intercept", "g", "a"])
    np.testing.assert_allclose(other, first, rtol=1e-6)


@pytest.mark.parametrize("model", [MODEL, stb.AR(site_effect=False)], ids=repr)
def test_grams_and_kilograms_give_one_answer(model):
    known = {**FIELD, "dispersion": 0.3} | ({"rho": 0.6, "initial_sill": 0.1} if isinstance(model, stb.AR) else {})
    ds = network(5, 4).assign(z=lambda ds: np.exp(ds.a))
    kilograms, grams = (
        (ds * xr.Dataset({"a": 1, "z": factor}))
        .stbayes.fit("z ~ 1", model, family="gamma", priors=known, **RUN)
        .krige()
        for factor in (1, 1000)
    )
    np.testing.assert_allclose(grams.estimate, kilograms.estimate + np.log(1000), atol=1e-6)


def test_values_that_no_normal_can_stand_for_are_refused_in_words(monkeypatch):
    ds, options = surveys("poisson", None)
    fit = ds.stbayes.fit("z ~ 1", MODEL, draws=10, **options)
    monkeypatch.setattr("xstbayes.inference.pseudo_data.propagation._MOST_SWEEPS", 0)
    again = functools.partial(ds.stbayes.fit, "z ~ 1", MODEL, family="poisson")
    for call in (lambda: fit.krige().compute(), fit.criteria, fit.residuals, again):
        with pytest.raises(ValueError, match="does not settle") as raised:
            call()
        assert raised.type is ValueError


def test_a_count_that_alone_informs_a_coefficient_is_its_own_mean():
    ds, options = surveys("poisson", None)
    ds["alone"] = (ds.site == 0) & (ds.time == 2012)
    ds["z"] = ds.z.where(~ds.alone, 30)
    fit = ds.stbayes.fit("z ~ alone", MODEL, method="ml", draws=50, **options)
    kriged = fit.krige(latent=True).sel(site=0, time=2012)
    # Under a flat prior, the mean of 30 counts is gamma, and these are the moments of its log.
    assert float(kriged.estimate) == pytest.approx(special.digamma(30), abs=0.01)
    assert float(kriged.variance) == pytest.approx(special.polygamma(1, 30), rel=0.02)
    assert abs(fit.residuals().standardized.sel(site=0, time=2012)) < 0.1

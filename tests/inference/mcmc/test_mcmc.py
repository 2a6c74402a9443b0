import warnings
from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import xstbayes as stb
from tests.helpers import assert_mean, assert_same_posterior, network, quick_fit, z_scores
from xstbayes import parallel
from xstbayes.parameters.priors import Discrete, Normal, Uniform

FIELD = {"nugget": 0.2, "sill": 1.0, "decay": 0.03}


def simulated(model, sites=12, steps=25, gaps=0.0, **parameters):
    ds = network(sites, steps).stbayes.simulate(
        "z ~ a", model, parameters={"beta": [3, 0.5], **FIELD, **parameters}, seed=1
    )
    return ds.assign(z=ds.z.where(np.random.default_rng(2).random(ds.z.shape) >= gaps))


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("method", ["mcmc", "laplace"])
def test_the_posterior_matches_quadrature(method, discrete):
    ds = simulated("gp", sites=6, steps=4)
    decays = np.array([0.005, 0.02, 0.05, 0.2]) if discrete else np.linspace(0.005, 0.2, 81)[1::2]
    sills, xy = np.linspace(0.1, 4, 81)[1::2], np.column_stack([ds.x, ds.y])
    weights = np.array(
        [
            [
                stats.multivariate_normal(np.full(6, 3), s * np.exp(-d * cdist(xy, xy)) + 0.2 * np.eye(6))
                .pdf(ds.z.T)
                .prod()
                for d in decays
            ]
            for s in sills
        ]
    )
    weights /= weights.sum()
    priors = {
        "beta": 3,
        "nugget": 0.2,
        "sill": Uniform(0.1, 4),
        "decay": Discrete(decays) if discrete else Uniform(0.005, 0.2),
    }
    fit = quick_fit(ds, "z ~ 1", stb.GP(site_effect=False), priors=priors, method=method, draws=3000, warmup=200)
    assert list(fit.summary().index) == ["sill", "decay", "range"]
    for name, expected in (("sill", weights.sum(axis=1) @ sills), ("decay", weights.sum(axis=0) @ decays)):
        assert_mean(fit.posterior[name], expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [stb.Separable(), stb.GPP((2, 2), site_effect=False)], ids=["by the marginal", "through the field"]
)
def test_drawing_the_gaps_gives_the_posterior_of_leaving_them_out(model):
    ds = simulated(stb.Separable(), gaps=0.15, rho=0.6, sites=10, steps=15)
    # A nugget that may be zero mixes slowly, which would blunt the comparison.
    options = {"priors": {"nugget": stb.priors.InverseGamma(4, 1)}, "draws": 1500, "warmup": 200}
    banded, spectral = (quick_fit(ds, "z ~ a", model, solver=s, **options).posterior for s in ("banded", "spectral"))
    for name in ("nugget", "sill", "decay", "rho"):
        assert_same_posterior(spectral[name], banded[name])
    assert_same_posterior(spectral.beta.sel(term="a"), banded.beta.sel(term="a"))


@pytest.mark.slow
def test_stepwise_updates_give_the_posterior_of_exploring_all_together():
    """Laplace explores each step's or segment's parameters together with the rest."""
    ds = simulated(stb.Separable(), sites=8, steps=12, rho=0.6, gaps=0.1).stbayes.segment(np.arange(12) // 3)
    cases = [
        (stb.AR(2, site_effect=False), {**FIELD, "rho": [0.6, 0.2]}, ["initial_sill"]),
        (stb.DynamicLM(), {"step_covariance": 0.1, "decay": 0.03}, ["nugget", "sill"]),
        (stb.DynamicLM(), {"step_covariance": 0.1, "nugget": 0.2}, ["decay", "sill"]),
    ]
    for model, priors, names in cases:
        stepwise = quick_fit(ds, "z ~ a", model, priors=priors, draws=2400, warmup=100)
        together = quick_fit(ds, "z ~ a", model, priors=priors, method="laplace", draws=1000)
        for name in names:
            for place in range(3):
                below = stepwise.posterior[name][..., place] <= together.posterior[name][..., place].median()
                assert_mean(below, 0.5, 0.5 / np.sqrt(together.summary().ess_bulk.min()))


@pytest.mark.parametrize(("kind", "rho"), [(stb.Separable, [0.5, 0.3]), (stb.AR, [0.6, -0.3, 0.2])])
def test_higher_order_coefficients_are_recovered_and_every_draw_is_stationary(kind, rho):
    model, start = (kind(len(rho), site_effect=False), {"initial_mean": 5, "initial_sill": 1} if kind is stb.AR else {})
    fit = quick_fit(simulated(model, steps=80, rho=rho, **start), "z ~ a", model, draws=300, warmup=100)
    assert z_scores(fit, {f"rho[{lag}]": value for lag, value in enumerate(rho, 1)}).max() < 3
    assert fit.summary().sd["rho[1]"] < 0.08
    assert max(np.abs(np.roots([1, *-draw])).max() for draw in fit.posterior.rho.values[0]) < 1


@pytest.mark.parametrize("covariance", ["exponential", "gaussian", "spherical", "matern", "cubic", "cauchy"])
def test_each_correlation_is_recovered(covariance):
    model, shape = (stb.GP(covariance=covariance), {"smoothness": 1.2} if covariance in ("matern", "cauchy") else {})
    fit = simulated(model, steps=40, decay=0.02, **shape).stbayes.fit(
        "z ~ a", stb.GP(covariance=covariance, site_effect=False), method="laplace", seed=1
    )
    assert z_scores(fit, {**FIELD, "decay": 0.02, **shape}).max() < 3


@pytest.mark.slow
def test_units_and_the_order_of_sites_do_not_matter():
    ds = simulated(stb.Separable(), rho=0.5, sites=10, steps=12)
    other = ds.assign(z=ds.z * 1e-6, a=ds.a * 1e4 + 3e7).assign_coords(x=ds.x * 1e3, y=ds.y * 1e3)
    other = other.isel(site=np.random.default_rng(0).permutation(10)).transpose("time", "site")
    plain, scaled = (quick_fit(data, "z ~ a", draws=900, warmup=200).posterior for data in (ds, other))
    for name, factor in {"nugget": 1e12, "sill": 1e12, "site_sill": 1e12, "decay": 1e3, "rho": 1}.items():
        assert_same_posterior(scaled[name] * factor, plain[name])
    assert_same_posterior(scaled.beta.sel(term="a") * 1e10, plain.beta.sel(term="a"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mcmc", "laplace"])
def test_a_seed_gives_one_fit_in_this_process_and_in_workers(ozone, method, monkeypatch):
    fit = partial(quick_fit, ozone, "ozone ~ tmax", method=method, chains=2)
    here = fit(seed=None)
    monkeypatch.setattr(parallel, "_WORTH_STARTING", 0.0)
    monkeypatch.setattr(parallel, "_WORTH_SENDING", 0.0)
    monkeypatch.setattr(parallel.loky, "cpu_count", lambda: 2)
    xr.testing.assert_identical(fit(seed=here.seed).posterior, here.posterior)
    assert not fit(seed=here.seed + 1).posterior.equals(here.posterior)


def test_short_chains_get_a_warning_that_says_what_to_do(ozone):
    with pytest.warns(stb.ConvergenceWarning, match="least bulk ESS.*Leave draws= out") as caught:
        ozone.stbayes.fit("ozone ~ tmax", draws=20, warmup=10, seed=1, progress=False)
    assert caught[0].filename == __file__


def test_chains_run_on_until_they_are_good_and_keep_their_fields_evenly(monkeypatch):
    monkeypatch.setattr(stb.results.diagnostics, "LEAST_ESS", 4000)
    priors = {"sill": 1.0, "decay": 0.03, "beta": Normal(0, 5)}
    fit = simulated("gp", 5, 5).stbayes.fit(
        "z ~ a", stb.GP(site_effect=False), priors=priors, method="mcmc", seed=1, progress=False
    )
    length, latent = fit.posterior.sizes["draw"], fit.to_datatree(log_likelihood=False)["latent"]
    assert length > 1000
    assert fit.summary().ess_bulk.min() >= 4000
    assert np.histogram(latent["draw_of"], 4, (0, length))[0] == pytest.approx([250] * 4, abs=15)
    nuggets = fit.posterior.nugget.values[latent["chain_of"].values, latent["draw_of"].values]
    np.testing.assert_array_equal(latent["values"].sel(parameter="nugget"), nuggets)


def test_a_chain_starts_at_the_initial_values(ozone, monkeypatch):
    monkeypatch.setattr(stb.inference.mcmc.sweep, "_move_explored", lambda mover, state: state)
    initial = [{"rho": -0.5, "decay": 0.02}, {"rho": 0.1, "range": 100}]
    first = quick_fit(ozone, "ozone ~ tmax", chains=2, warmup=0, initial=initial).posterior.isel(draw=0)
    np.testing.assert_allclose([*first.rho, first.decay[0], first["range"][1]], [-0.5, 0.1, 0.02, 100])


def test_geodetic_distance_is_refused_only_where_it_makes_a_smooth_correlation_invalid(ozone):
    model, rng = stb.GP(covariance="gaussian", site_effect=False), np.random.default_rng(0)
    assert quick_fit(ozone, "ozone ~ tmax", model, distance="geodetic").summary()["mean"].notna().all()
    globe = network(40, 3).drop_vars(["x", "y"])
    globe = globe.assign_coords(lon=("site", rng.uniform(-180, 180, 40)), lat=("site", rng.uniform(-80, 80, 40)))
    with pytest.raises(ValueError, match="distance='chordal'"):
        quick_fit(globe, "a ~ 1", model, distance="geodetic", priors={"decay": 1 / 15_000})


@pytest.mark.slow
def test_varying_coefficients_are_recovered_with_honest_intervals():
    truth = {"beta": [1, 2, -1], **FIELD, "field_sill": 0.5, "field_decay": 0.03, "step_variance": 0.1}
    covered, errors = {"beta_site": [], "beta_time": []}, []
    for seed in range(12):
        ds = network(15, 20, seed).assign(b=network(15, 20, seed + 100).a.variable)
        ds = ds.stbayes.simulate("z ~ spatial(a) + dynamic(b)", "gp", parameters=truth, seed=seed, latent=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", stb.ConvergenceWarning)
            fit = ds.stbayes.fit(
                "z ~ spatial(a) + dynamic(b)", stb.GP(site_effect=False), method="laplace", draws=400, seed=1
            )
        for name, hits in covered.items():
            low, middle, high = fit.posterior[name].quantile([0.025, 0.5, 0.975], ["chain", "draw"])
            hits.append(float(((low <= ds[name]) & (ds[name] <= high)).mean()))
            errors.append(float((middle - ds[name]).std() / ds[name].std()))
    for hits in covered.values():
        assert abs(np.mean(hits) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 180)
    assert np.mean(errors) < 0.45


def test_a_parameter_that_never_moved_has_not_converged(ozone, monkeypatch):
    monkeypatch.setattr(stb.inference.mcmc.sweep, "_move_explored", lambda mover, state: state)
    with pytest.warns(stb.ConvergenceWarning, match="least bulk ESS is 0"):
        ozone.stbayes.fit("ozone ~ tmax", "gp", draws=300, warmup=0, initial={"decay": 0.01}, seed=1, progress=False)

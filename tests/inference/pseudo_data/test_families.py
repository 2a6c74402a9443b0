"""Fits to data that are not normal, against numerical integration and simulated truth."""

import functools
import itertools
import warnings

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy import special, stats
from scipy.spatial.distance import cdist

import xstbayes as stb
from tests.helpers import assert_mean, assert_same_posterior, network, z_scores
from tests.likelihoods.densities import FAMILIES, TRIALS, density, options

PLAIN, FIELD = stb.Separable(site_effect=False), {"sill": 0.4, "decay": 0.03, "rho": 0.5}
RUN = {"seed": 1, "progress": False}


def three_sites(values):
    return network(3, 1).isel(time=0, drop=True).assign(z=("site", np.array(values, float)))


def integrated(ds, densities, sill):
    """Return the log likelihood, and a grid of signals with the first site's posterior on it."""
    line, xy = np.linspace(-6, 6, 61) * sill**0.5, np.column_stack([ds.x, ds.y])
    points = np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=-1)
    masses = stats.multivariate_normal(cov=sill * np.exp(-0.01 * cdist(xy, xy))).pdf(points)
    masses *= np.einsum("i,j,k->ijk", *(each(0.3 + line) for each in densities)) * (line[1] - line[0]) ** 3
    return np.log(masses.sum()), 0.3 + line, masses.sum(axis=(1, 2)) / masses.sum()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_tiny_case_matches_numerical_integration(family):
    own, values = FAMILIES[family]
    ds, priors = three_sites(values), {**own, "beta": 0.3, "sill": 0.8, "decay": 0.01}
    exact, signals, chances = integrated(ds, [functools.partial(density, family, each) for each in values], 0.8)
    fit = ds.stbayes.fit("z ~ 1", priors=priors, method="laplace", **options(family), **RUN)
    mean, kriged = chances @ signals, fit.krige(latent=True).isel(site=0).compute()
    variance = chances @ (signals - mean) ** 2
    assert kriged.estimate == pytest.approx(mean, abs=0.02 * variance**0.5)
    assert kriged.variance == pytest.approx(variance, rel=0.05)
    maximum = ds.stbayes.fit("z ~ 1", priors=priors, method="ml", draws=1, **options(family), **RUN)
    assert maximum.log_likelihood == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("sill", [1.0, 9.0])
@pytest.mark.parametrize(("family", "values"), [("binomial", [1, 1, 0]), ("poisson", [0, 0, 1])])
def test_propagation_mends_laplaces_error_on_binary_values_and_small_counts(family, values, sill):
    from xstbayes.inference.objective import LIKELIHOOD, POSTERIOR
    from xstbayes.inference.pseudo_data.objective import objective_for
    from xstbayes.inference.solver_choice import choose_solver
    from xstbayes.problem.preparation import prepare_problem
    from xstbayes.problem.specification import Specification

    pmf = {
        "binomial": lambda k, x: stats.bernoulli.pmf(k, special.expit(x)),
        "poisson": lambda k, x: stats.poisson.pmf(k, np.exp(x)),
    }
    ds, priors = three_sites(values), {"beta": 0.3, "sill": sill, "decay": 0.01}
    exact = integrated(ds, [functools.partial(pmf[family], each) for each in values], sill)[0]
    problem = prepare_problem(ds, Specification("z ~ 1", priors=priors, family=family)).problem
    objectives = (objective_for(problem, choose_solver(problem), each) for each in (POSTERIOR, LIKELIHOOD))
    ours, laplace = (each.log_density(each.require(np.zeros(0))) - exact for each in objectives)
    print(f"{family}, sill {sill}: the log likelihood errs by {ours:.4f}, and by Laplace {laplace:.4f}")
    assert abs(ours) < min(0.005, abs(laplace) / 3)


@pytest.mark.slow
def test_maximum_likelihood_warns_where_laplaces_approximation_is_poor():
    model, truth = stb.GP(site_effect=False), {"beta": 0, "sill": 6, "decay": 0.05}
    ds = network(25, 100).stbayes.simulate("z ~ 1", model, parameters=truth, family="binomial", seed=1)
    with pytest.warns(stb.ConvergenceWarning, match="poor for these data"):
        maximum = ds.stbayes.fit("z ~ 1", model, family="binomial", method="ml", starts=1, draws=1, **RUN)
    default = ds.stbayes.fit("z ~ 1", model, family="binomial", draws=250, **RUN)
    print(f"sill {maximum.summary()['mean']['sill']:.2f} by ML, and {default.summary().q50['sill']:.2f} by default")
    assert z_scores(maximum, {"sill": 6}).item() > 3 > z_scores(default, {"sill": 6}).item()


@functools.cache
def simulated(family, seed):
    truth = {"beta[Intercept]": 0.5, "beta[a]": 0.3, **FIELD, **FAMILIES[family][0]}
    ds = network(50, 40).stbayes.simulate("z ~ a", PLAIN, parameters=truth, latent=True, seed=seed, **options(family))
    fit = ds.isel(site=slice(30)).stbayes.fit("z ~ a", PLAIN, method="laplace", draws=250, **options(family), **RUN)
    return ds, truth, fit


SEEDS = 1, 2
# These counts are e^10.7 times as likely at a short range and a large size as at the truth, by importance sampling too.
# So their right posterior has the intercept 3.8 sd away, and wide intervals, which cover 0.981. They are only judged
# together with the other seed's.
UNLIKELY = "negative_binomial", 1


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_parameters_are_recovered(family):
    """The scaled sum over two data sets has the limit of each alone, and shows a bias that is √2 times smaller."""
    errors = []
    for seed in SEEDS:
        _, truth, fit = simulated(family, seed)
        summary = fit.summary().loc[list(truth)]
        errors.append((summary["mean"] - list(truth.values())) / summary.sd)
        if (family, seed) != UNLIKELY:
            assert abs(errors[-1]).max() < 3.5
    assert abs(sum(errors) / np.sqrt(2)).max() < 3.5


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_for_the_signal_cover(family):
    """For the mean over two data sets, the limits are √2 times nearer to 0.95 than for each alone."""
    coverages = []
    for seed in SEEDS:
        ds, _, fit = simulated(family, seed)
        new = ds.isel(site=slice(30, None))
        coverages.append(stb.score(fit.predict(new, latent=True, seed=1), new.latent.rename("z")).coverage)
        if (family, seed) != UNLIKELY:
            assert 0.91 < coverages[-1] < 0.98
    assert -0.04 < (np.mean(coverages) - 0.95) * np.sqrt(2) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_predictions_cover_and_residuals_are_normal(family):
    ds, _, fit = simulated(family, 1)
    new = ds.isel(site=slice(30, None))
    draws, rng = fit.predict(new, seed=1).z.values, np.random.default_rng(0)
    places = (draws < new.z.values).mean(axis=0) + rng.random(new.z.shape) * (draws == new.z.values).mean(axis=0)
    assert np.mean(abs(places - 0.5) < 0.4) == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / places.size) + 0.02)
    residuals = fit.residuals().standardized.values.ravel()
    assert stats.kstest(residuals, "norm").pvalue > 0.001


def assert_between_knowing_the_field_and_not(fit, ds, family):
    """The other values tell something of a value's signal, but not all."""
    links = {"student": lambda mean: mean, "binomial": lambda mean: special.logit(mean / TRIALS)}
    signals, trends = links.get(family, np.log)(ds.latent.values.ravel()), 0.5 + 0.3 * ds.a.values.ravel()
    nodes, weights = special.roots_hermitenorm(30)
    fields = nodes * np.sqrt(FIELD["sill"] / (1 - FIELD["rho"] ** 2))
    knowing, not_knowing = 0.0, 0.0
    for value, signal, trend in zip(ds.z.values.ravel(), signals, trends, strict=True):
        densities = density(family, value, np.append(signal, trend + fields))
        knowing += np.log(densities[0])
        not_knowing += np.log(np.average(densities[1:], weights=weights))
    criteria = fit.criteria()
    assert not_knowing < criteria.elpd_loo < knowing
    assert not_knowing < -criteria.waic / 2 < knowing


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_operation_follows_the_family(family, tmp_path):
    (ds, _, fit), model = simulated(family, 1), stb.Sum(a=stb.GPP((2, 2)), b=stb.GP(covariance="independent"))
    ahead = network(50, 42).isel(site=slice(25, 35))
    draws = fit.predict(ahead, aggregate="sum", keep_draws=True, joint=True, draws=20, seed=1).compute()
    np.testing.assert_allclose(draws["sum"], draws.z.sum("time"))
    assert (draws.z % 1 == 0).all() == (family in ("poisson", "negative_binomial", "binomial"))
    fit.to_zarr(tmp_path / "fit")
    again = stb.open_fit(tmp_path / "fit").predict(ahead, joint=True, draws=20, seed=1, chunks={"site": 3, "draw": 7})
    np.testing.assert_allclose(again.z, draws.z, rtol=1e-6)
    square, cells = geopandas.GeoDataFrame(geometry=[shapely.box(10, 10, 90, 90)]), stb.grid(ds, shape=4).assign(a=0.0)
    mean = fit.predict(cells, regions=square, aggregate="mean", draws=50, seed=1)["mean"].mean()
    assert float(mean) == pytest.approx(float(ds.z.mean()), rel=0.3)
    assert_between_knowing_the_field_and_not(fit, ds.isel(site=slice(30)), family)

    small = ds.isel(site=slice(12), time=slice(6))
    held_out = small.stbayes.cross_validate("z ~ a", PLAIN, folds=2, reuse=fit, draws=25, **options(family), **RUN)
    scores, held, seen = stb.score(held_out, threshold=1), held_out.z, held_out.observed
    crps = abs(held - seen).mean() - abs(held - held.rename(draw="other")).mean() / 2
    assert float(scores.crps) == pytest.approx(float(crps))
    assert float(scores.brier) == pytest.approx(float((((held > 1).mean("draw") - (seen > 1)) ** 2).mean()))
    assert scores.log_score < stb.score(held_out.assign(z=2 * held + 3)).log_score
    known = {**FAMILIES[family][0], **FIELD, "initial_sill": 1, "site_sill": 0.1, "site_decay": 0.1, "site_nugget": 0.1}
    other = small.stbayes.fit("z ~ a", model, priors=known, method="reml", draws=20, **options(family), **RUN)
    assert other.predict(seed=1).z.notnull().all()


def gain_from_stale_neighbours(ds, densities, sill):
    """Return what leave-one-out gains because the other values' pseudo-data were chosen with the one left out in view.

    Let q be the normal posterior, and Fⱼ the ratio of value j's tilted distribution to q. Fⱼ has a mean of 1 under q,
    but not under q with value i left out. To first order, the gain is the sum over pairs of the log of that mean.
    """
    xy, line = np.column_stack([ds.x, ds.y]), np.linspace(-8, 8, 2001)
    prior, pseudo = np.linalg.inv(sill * np.exp(-0.01 * cdist(xy, xy))), np.zeros((2, 3))

    def marginal(site, left_out=None):
        precisions, weighted_values = pseudo * (np.arange(3) != left_out)
        covariance = np.linalg.inv(prior + np.diag(precisions))
        return special.softmax(-((line - covariance[site] @ weighted_values) ** 2) / (2 * covariance[site, site]))

    def natural(chances):
        mean = np.average(line, weights=chances)
        return np.array([1, mean]) / np.average((line - mean) ** 2, weights=chances)

    def tilted(site):
        masses = marginal(site, left_out=site) * densities[site](0.3 + line)
        return masses / masses.sum()

    for site in [0, 1, 2] * 10:
        pseudo[:, site] = natural(tilted(site)) - natural(marginal(site, left_out=site))
    return sum(np.log(marginal(j, i) @ (tilted(j) / marginal(j))) for i, j in itertools.permutations(range(3), 2))


def test_leave_one_out_matches_refitting():
    ds, priors = three_sites([0, 4, 2]), {"beta": 0.3, "sill": 0.8, "decay": 0.01}
    densities = [functools.partial(density, "poisson", each) for each in ds.z.values]
    others = [[np.ones_like if k == left else each for k, each in enumerate(densities)] for left in range(3)]
    exact = sum(integrated(ds, densities, 0.8)[0] - integrated(ds, each, 0.8)[0] for each in others)
    elpd = ds.stbayes.fit("z ~ 1", priors=priors, family="poisson", **RUN).criteria().elpd_loo
    gain = gain_from_stale_neighbours(ds, densities, 0.8)
    print(f"elpd_loo is {elpd - exact:.4f} too high, of which {gain:.4f} is derived")
    assert elpd == pytest.approx(exact + gain, abs=0.005)


@pytest.mark.slow
def test_an_offset_scales_the_counts_and_a_mean_can_do_without_it():
    ds = network(20, 15).assign(people=("site", np.geomspace(1e3, 1e5, 20)))
    formula, truth = "z ~ a + offset(log(people))", {"beta[Intercept]": -7, "beta[a]": 0.3, **FIELD, "nugget": 0.2}
    given = {"family": "poisson", "nugget": "~ 1"}
    ds = ds.stbayes.simulate(formula, PLAIN, parameters=truth, seed=1, **given)
    fit = ds.stbayes.fit(formula, PLAIN, draws=250, **given, **RUN)
    assert z_scores(fit, truth).max() < 3.5
    mean, rate = (fit.predict(each, latent=True, seed=1).z for each in (ds, ds.drop_vars("people")))
    np.testing.assert_allclose(mean, rate * ds.people, rtol=1e-9)
    assert_mean((fit.predict(ds, seed=1).z / mean).mean(["site", "time"]).values[None], 1)
    with pytest.raises(ValueError, match="lacks 'people'"):
        fit.predict(ds.drop_vars("people"))


def test_an_offset_under_normal_errors_is_taken_off_the_response():
    ds, run = network(6, 8).assign(z=lambda ds: ds.a**2), {"priors": {**FIELD, "nugget": 0.1}, "method": "ml", **RUN}
    one, other = (
        ds.stbayes.fit("z ~ offset(2 * a)", "ar", **run),
        ds.assign(z=ds.z - 2 * ds.a).stbayes.fit("z ~ 1", "ar", **run),
    )
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(one.krige().estimate, other.krige().estimate + 2 * ds.a, atol=0.01)


def test_trials_may_differ_and_a_chance_needs_none():
    ds = network(10, 8).assign(tested=lambda ds: xr.ones_like(ds.a).cumsum("time") - 1)
    given = {"family": "binomial", "trials": "tested"}
    ds = ds.stbayes.simulate("z ~ a", PLAIN, parameters={"beta": [0, 1], **FIELD}, seed=1, **given)
    fit = ds.stbayes.fit("z ~ a", PLAIN, priors=FIELD, **given, **RUN)
    draws, chance = fit.predict(seed=1).z, fit.predict(ds.drop_vars("tested"), latent=True, seed=1).z
    assert (draws.max("draw") <= ds.tested).all() and ((chance > 0) & (chance < 1)).all()
    np.testing.assert_allclose(fit.predict(latent=True, seed=1).z, chance * ds.tested)
    with pytest.raises(ValueError, match=r"'tested' is 0\.5 at site 0, 2020-01-02 in the target"):
        fit.predict(ds.assign(tested=ds.tested / 2))


@pytest.mark.slow
def test_students_errors_shrug_off_gross_outliers_and_name_them():
    truth = {"beta": [10, 1], "nugget": 0.1, "sill": 1, "decay": 0.01, "rho": 0.6}
    ds = network(60, 40).stbayes.simulate("z ~ a", PLAIN, parameters=truth, seed=1)
    clean, new, rng = ds.isel(site=slice(40)), ds.isel(site=slice(40, None)), np.random.default_rng(2)
    gross = rng.permutation(np.arange(clean.z.size) < clean.z.size // 100).reshape(clean.z.shape)
    faulty = clean.assign(z=clean.z + gross * rng.choice([-20, 50, 1000], gross.shape))
    run = {"method": "laplace", "draws": 250, **RUN}
    fits = clean.stbayes.fit("z ~ a", PLAIN, **run), faulty.stbayes.fit("z ~ a", PLAIN, family="student", **run)
    best, robust = (float(stb.score(each.predict(new, seed=1), new).rmse) for each in fits)
    print(f"RMSE {best:.4f} on clean data, and {robust:.4f} with outliers")
    assert robust < 1.05 * best
    np.testing.assert_array_equal(fits[1].residuals().weight < 0.01, gross)


@pytest.mark.slow
@pytest.mark.parametrize(
    "given", [{"family": "student"}, {"censor": 0.5}, {"family": "student", "censor": 0.0}], ids=str
)
def test_the_approximation_agrees_with_mcmc(given):
    family = given.get("family", "gaussian")
    truth = {"beta": 0.5, **FIELD, "nugget": 0.15} | ({"dof": 4} if family == "student" else {})
    ds = network(20, 30).stbayes.simulate("z ~ 1", PLAIN, parameters=truth, family=family, seed=1)
    with warnings.catch_warnings(action="ignore", category=stb.ConvergenceWarning):
        exact = ds.stbayes.fit("z ~ 1", PLAIN, method="mcmc", chains=1, draws=2000, **given, **RUN)
    quick = ds.stbayes.fit("z ~ 1", PLAIN, method="laplace", **given, **RUN)
    one, other = exact.summary(), quick.summary()
    print(f"medians within {(abs(other.q50 - one.q50) / one.sd).max():.2f} sd of MCMC's")
    for name in truth:
        assert_same_posterior(quick.posterior[name].squeeze(), exact.posterior[name].values.reshape(1, -1))


@pytest.mark.parametrize(
    ("value", "given", "message"),
    [
        (-1, {"family": "poisson"}, "'z' is -1 at site 2, 2020-01-02.*negative"),
        (1.5, {"family": "negative_binomial"}, "'z' is 1.5 at site 2, 2020-01-02.*whole number"),
        (8, {"family": "binomial", "trials": TRIALS}, "'z' is 8 at site 2, 2020-01-02.*more successes"),
        (0, {"family": "gamma"}, "'z' is 0 at site 2, 2020-01-02.*tweedie"),
        (-2, {"family": "tweedie"}, "'z' is -2 at site 2, 2020-01-02.*negative"),
        (0, {"family": "poisson", "formula": "z ~ offset(log(n))"}, "offset fails at site 2, 2020-01-02"),
        (-1, {"family": "binomial", "trials": "n"}, "'n' is -1 at site 2, 2020-01-02"),
        (2, {"family": "poisson", "transform": "log"}, "takes no transform"),
        (2, {"family": "poisson", "censor": 1}, "censor= is for normal"),
        (2, {"family": "poisson", "trials": 3}, "trials= is for"),
        (2, {"family": "poisson", "method": "mcmc"}, "has no MCMC"),
        (2, {"family": "poisson", "model": "dynamiclm"}, "use another model"),
        (2, {"family": "poison"}, "Did you mean 'poisson'"),
        (2, {"family": "tweedie", "priors": {"power": 0.5}}, "between 1 and 2"),
        (2, {"formula": "z ~ a:offset(n)"}, "part of an interaction"),
    ],
)
def test_what_a_family_cannot_take_is_refused(value, given, message):
    ds = network(4, 3).assign(z=lambda ds: 1.0 + (ds.a > 0))
    ds.z[2, 1] = value
    with pytest.raises(ValueError, match=message):
        ds.assign(n=ds.z).stbayes.fit(**{"formula": "z ~ 1", **given})


@pytest.mark.slow
def test_the_variance_between_sites_with_sparse_counts_matches_quadrature():
    rng, ds = np.random.default_rng(3), network(40, 4)
    ds["z"] = ds.a.dims, 1.0 * rng.poisson(np.exp(-3 + 2.5 * rng.normal(size=(40, 1))), (40, 4))
    absent = {"sill": 1e-6, "range": 100, "site_sill": 1e-6, "site_decay": 0.05}
    priors = {"beta": stb.priors.Normal(0, 10), "site_nugget": stb.priors.LogNormal(0, 1.5), **absent}
    fit = ds.stbayes.fit("z ~ 1", stb.GP(site_effect=True), priors=priors, family="poisson", **RUN)

    signals, logs, betas = np.linspace(-60, 20, 2001), np.linspace(-3, 6, 91), np.linspace(-14, 4, 181)
    by_site = stats.poisson.pmf(ds.z.sum("time").values[:, None], 4 * np.exp(signals))
    masses = [by_site @ stats.norm.pdf(signals[:, None], betas, np.exp(log / 2)) for log in logs]
    log_posterior = np.log(np.add(masses, 1e-300)).sum(axis=1)
    log_posterior += stats.norm.logpdf(logs, 0, 1.5)[:, None] + stats.norm.logpdf(betas, 0, 10)
    chances = special.softmax(log_posterior).sum(axis=1)
    sd = np.sqrt(np.cov(logs, aweights=chances, ddof=0))
    draws = np.log(fit.posterior.site_nugget)
    print(f"mean off by {float(draws.mean() - chances @ logs) / sd:.2f} sd; sd ratio {float(draws.std()) / sd:.2f}")
    assert abs(draws.mean() - chances @ logs) < 0.15 * sd
    assert float(draws.std()) == pytest.approx(sd, rel=0.1)

    # The intercept follows that variance, which pseudo-data that were held at one value of it would hide.
    chances = special.softmax(log_posterior).sum(axis=0)
    sd = np.sqrt(np.cov(betas, aweights=chances, ddof=0))
    assert abs(fit.posterior.beta.mean() - chances @ betas) < 0.15 * sd
    assert float(fit.posterior.beta.std()) == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("method", ["laplace", "ml"])
def test_an_approximation_never_reports_no_error(method):
    ds, priors = three_sites([0, 4, 2]), {"beta": 0.3, "sill": 0.8, "decay": 0.01}
    assert 0 < ds.stbayes.fit("z ~ 1", priors=priors, family="poisson", method=method, **RUN).approximation_error < 0.12
    assert ds.stbayes.fit("z ~ 1", priors=priors | {"nugget": 1}, method="laplace", **RUN).approximation_error == 0

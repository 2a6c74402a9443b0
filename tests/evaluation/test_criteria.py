import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import xstbayes as stb
from tests.helpers import network, quick_fit
from tests.likelihoods.densities import FAMILIES, options
from tests.oracle import MODELS, World, name
from xstbayes.evaluation import leave_one_out, left_out, precision

pytestmark = pytest.mark.filterwarnings("ignore:elpd_loo may be too high")
PLAIN, FIELD = stb.Separable(site_effect=False), {"sill": 0.5, "range": 80, "rho": 0.5}
RUN = {"method": "laplace", "chains": 1, "draws": 200, "seed": 1, "progress": False}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_loo_waic_and_pmcc_match_the_dense_ones(kind, rho):
    world = World(kind, rho, ("site",), lengths=(8, 6))
    (mean, covariance), seen, rng = world.prior(), world.seen.ravel(), np.random.default_rng(0)
    covariance = covariance + np.diag(world.nugget)
    world.y = rng.multivariate_normal(mean, covariance).reshape(world.y.shape)
    precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
    sd = precision.diagonal() ** -0.5
    exact = stats.norm.logpdf(precision @ (world.y.ravel() - mean)[seen] * sd**2, scale=sd)

    fit = world.fit()
    checks, criteria = fit._checks, fit.criteria()
    weights = np.exp(-checks.log_likelihood)
    errors = weights.std(axis=0) / weights.mean(axis=0) / np.sqrt(len(weights))
    # Wild weights must not buy themselves a wide tolerance, nor leave few values to compare.
    assert np.linalg.norm(errors) < 1
    assert (checks.pareto_k < 0.5).mean() > 0.8
    assert (abs(checks.elpd_loo - exact) < 5 * errors + 0.01)[checks.pareto_k < 0.5].all()
    assert criteria["elpd_loo"] == pytest.approx(exact.sum(), abs=5 * np.linalg.norm(errors))

    # Given the coefficients, a value's error is normal about the `pulls`, so WAIC has a closed form too.
    held = np.linalg.inv((world.covariance + np.diag(world.nugget))[np.ix_(seen, seen)]).diagonal()
    pulls, leverage = precision @ (world.y.ravel() - mean)[seen] / np.sqrt(held), 1 - precision.diagonal() / held
    lppd = stats.norm.logpdf(pulls, scale=np.sqrt(1 + leverage)) + np.log(held) / 2
    penalty = leverage**2 / 2 + leverage * pulls**2
    # Each draw's part in the two terms gives the Monte Carlo error.
    densities, squares = np.exp(checks.log_likelihood), (checks.log_likelihood - checks.log_likelihood.mean(0)) ** 2
    error = 2 * (densities / densities.mean(axis=0) - squares).sum(axis=1).std() / np.sqrt(len(weights))
    assert error < 0.5
    assert criteria["waic"] == pytest.approx(-2 * (lppd - penalty).sum(), abs=4 * error)

    _, fitted, spread = world.posterior()
    assert criteria["pmcc_fit"] == pytest.approx(((fitted - world.y.ravel())[seen] ** 2).sum(), rel=0.03)
    assert criteria["pmcc_penalty"] == pytest.approx((spread.diagonal() + world.nugget)[seen].sum(), rel=0.03)
    assert criteria["p_dic"] == pytest.approx((spread.diagonal() / world.nugget)[seen].sum(), rel=0.03)


def test_tweedies_dic_is_that_of_each_draws_whole_density():
    known = FIELD | {"power": 1.5}
    truth = {"beta": 1, "dispersion": 1.0, **known}
    ds = network(8, 8).stbayes.simulate("z ~ 1", PLAIN, parameters=truth, family="tweedie", seed=1)
    fit = ds.stbayes.fit("z ~ 1", PLAIN, family="tweedie", priors=known, **RUN)
    problem = fit._outcome.labelled.problem
    signals = [fit._outcome.kept.signal(problem, sample) for sample in fit._outcome.samples()]
    log_densities = [
        problem.family(draw.values).log_density(problem.response, problem.below, draw.total).sum() for draw in signals
    ]
    assert fit.criteria().dic - fit.criteria().p_dic == pytest.approx(-2 * np.mean(log_densities))


def test_a_censored_value_counts_by_its_chance_of_being_below_the_limit():
    ds = network(10, 6).rename(a="z")
    priors = {"beta": 0, "nugget": 1.0, "sill": 1e-10, "decay": 0.1}
    criteria = quick_fit(ds, "z ~ 1", stb.GP(site_effect=False), priors=priors, censor=-0.5, draws=50).criteria()
    expected = np.where(ds.z <= -0.5, stats.norm.logcdf(-0.5), stats.norm.logpdf(ds.z)).sum()
    np.testing.assert_allclose([criteria["elpd_loo"], -criteria["dic"] / 2], expected, atol=1e-3)


def test_compare_ranks_the_true_model_first_and_refuses_other_data():
    truth = {"beta": 9, "nugget": 0.1, "sill": 1.0, "decay": 0.03, "rho": 0.85}
    ds = network(10, 30).stbayes.simulate("z ~ 1", stb.Separable(), parameters=truth, seed=1)
    wrong, right = (
        quick_fit(each, "z ~ 1", m(site_effect=False), draws=200)
        for each, m in ((ds, stb.GP), (ds.isel(site=slice(None, None, -1)), stb.Separable))
    )
    table = stb.compare({"gp": wrong, "separable": right})
    assert list(table.index) == ["separable", "gp"]
    assert table.elpd_diff["gp"] > 5 * table.diff_se["gp"] > 0
    with pytest.raises(ValueError, match="different data"):
        stb.compare({"gp": wrong, "other": quick_fit(ds.assign(z=ds.z + 1), "z ~ 1")})


def test_fitted_values_are_the_mean_of_latent_draws(ozone_fit, ozone):
    found, draws = ozone_fit.residuals(), np.sqrt(ozone_fit.predict(latent=True).ozone)
    np.testing.assert_allclose(found.fitted, draws.mean("draw").where(ozone.ozone.notnull()), atol=1e-5)
    np.testing.assert_allclose(found.residual, np.sqrt(ozone.ozone) - found.fitted)


def test_arviz_reads_the_datatree(ozone_fit):
    import matplotlib

    matplotlib.use("Agg")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its own next version, and of these short chains
        import arviz

        tree = ozone_fit.to_datatree()
        if arviz.__version__.startswith("0."):
            tree = arviz.from_datatree(tree)
        summary, loo = arviz.summary(tree, round_to="none"), arviz.loo(tree)
        assert arviz.plot_trace(tree, var_names=["rho"]) is not None
    matplotlib.pyplot.close("all")
    np.testing.assert_allclose(summary["mean"], ozone_fit.summary()["mean"][summary.index])
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(
        ozone_fit.criteria()["elpd_loo"], abs=0.5
    )


def dense_log_likelihood(world, coefficients):
    """Return each value's log density given the others, at (draw, coefficient) values."""
    seen = world.seen.ravel()
    precision = np.linalg.inv((world.covariance + np.diag(world.nugget))[np.ix_(seen, seen)])
    pulls = (world.y.ravel() - coefficients @ world.design.T)[:, seen] @ precision
    return stats.norm.logpdf(pulls / precision.diagonal(), scale=precision.diagonal() ** -0.5)


def test_the_log_likelihood_group_is_each_values_given_the_others_and_that_draws_parameters():
    world = World("separable", (0.6,), ("site", "spatial", "walk", "error"))
    tree = world.fit(draws=20, chains=2).to_datatree()
    group = tree["log_likelihood"]["z"]
    coefficients = tree["posterior"]["beta"].sel(draw=group.draw).values.reshape(40, 3)
    np.testing.assert_allclose(group.values.reshape(40, -1), dense_log_likelihood(world, coefficients), atol=1e-7)


@pytest.mark.parametrize("censor", [None, -0.3])
def test_students_errors_that_are_nearly_normal_give_the_normal_log_likelihoods(censor):
    known = {**FIELD, "nugget": 0.05}
    ds = network(8, 8).stbayes.simulate("z ~ a", PLAIN, parameters={"beta": [0, 1], **known}, seed=1)
    normal = ds.stbayes.fit("z ~ a", PLAIN, priors=known, censor=censor, **RUN)
    student = ds.stbayes.fit("z ~ a", PLAIN, family="student", priors=known | {"dof": 1e4}, censor=censor, **RUN)
    draws = normal._checks.log_likelihood
    error = np.sqrt(2 / len(draws)) * draws.std(axis=0)
    assert (abs(student._checks.log_likelihood.mean(axis=0) - draws.mean(axis=0)) < 4 * error + 0.01).all()
    # Each of the two coefficients adds at most about 1, where a field that was held would add dozens.
    assert 0 < student.criteria().p_waic < 4
    assert student.criteria().waic == pytest.approx(normal.criteria().waic, abs=1)


@pytest.mark.parametrize("family", FAMILIES)
def test_arviz_and_waic_agree_with_the_cavities_under_every_family(family):
    from arviz_stats.base import array_stats

    known = FIELD | FAMILIES[family][0]
    ds = network(8, 8).stbayes.simulate("z ~ 1", PLAIN, parameters={"beta": 1, **known}, seed=1, **options(family))
    fit = ds.stbayes.fit("z ~ 1", PLAIN, priors=known, **options(family), **RUN)
    draws, criteria = fit.to_datatree()["log_likelihood"]["z"].values[0].T, fit.criteria()
    theirs = special.logsumexp(draws + array_stats.psislw(draws)[0], axis=1).sum()
    assert criteria.elpd_loo == pytest.approx(theirs, abs=1e-6)
    error = draws.sum(axis=0).std() / np.sqrt(draws.shape[1])
    exact = left_out.Cavities.of(fit._outcome).log_densities().sum()
    np.testing.assert_allclose([criteria.elpd_loo, -criteria.waic / 2], exact, atol=4 * error + 0.02)


@pytest.mark.slow
def test_a_few_strata_stand_for_a_factorisation_at_every_draw(monkeypatch):
    ds = network(12, 15).stbayes.simulate("z ~ a", PLAIN, parameters={"beta": [3, 1], "nugget": 0.2, **FIELD}, seed=1)
    outcome = ds.stbayes.fit("z ~ a", stb.AR(site_effect=False), **RUN | {"draws": 1000})._outcome
    monkeypatch.setattr(leave_one_out, "_STRATA_SECONDS", 0)
    few = leave_one_out.log_likelihoods(outcome)
    monkeypatch.setattr(leave_one_out, "_FEWEST_STRATA", 1000)
    monkeypatch.setattr(leave_one_out, "_MOST_STRATA", 1000)
    every = leave_one_out.log_likelihoods(outcome)
    # They must do as well as 24 independent draws would, and follow each draw's own parameters.
    assert few.sum(axis=1).mean() == pytest.approx(every.sum(axis=1).mean(), abs=4 * every.sum(axis=1).std() / 24**0.5)
    assert (few - every).var(axis=0).sum() < 0.25 * every.var(axis=0).sum()


def test_a_fit_too_large_for_the_diagonal_estimates_the_same_log_likelihoods(monkeypatch):
    world = World("separable", (0.6,), ("site",))
    outcome = world.fit(draws=400, chains=1)._outcome
    exact = leave_one_out.log_likelihoods(outcome)
    monkeypatch.setattr(precision, "choices", lambda system: [])
    estimated = leave_one_out.log_likelihoods(replace(outcome))
    # The log of a precision errs by about √(2 / draws), and moves a log density by that times (1 − z²) / 2.
    squares = -2 * (exact - exact.max(axis=0).clip(min=-1)).mean(axis=0)
    assert 0 < (abs((estimated - exact).mean(axis=0)) / (1 + squares)).max() < 4 * np.sqrt(2 / 400)


@pytest.mark.parametrize(("family", "wild"), [("poisson", 0), ("negative_binomial", 9000), ("gamma", 1e-9)])
def test_a_wild_value_fails_the_check_of_the_tails(family, wild):
    known = {**FIELD, "sill": 0.02, **FAMILIES[family][0]}
    ds = network(8, 8).stbayes.simulate("z ~ 1", PLAIN, parameters={"beta": 5, **known}, family=family, seed=1)
    ds.z[3, 5] = wild
    fit = ds.stbayes.fit("z ~ 1", PLAIN, family=family, priors=known, **RUN | {"draws": 20})
    assert fit.residuals().standardized[3, 5] * np.sign(wild - 100) > 7
    assert "tails" in fit.diagnose().problems


def test_very_many_values_are_checked_on_fewer_draws_of_every_chain(ozone, monkeypatch):
    options = {"method": "laplace", "priors": {"nugget": 20.0, "decay": 0.01}, "draws": 100, "progress": False}
    fit = ozone.stbayes.fit("ozone ~ tmax", stb.GP(site_effect=False), seed=1, **options)
    copy, whole = pickle.loads(pickle.dumps(fit)), fit.criteria()
    monkeypatch.setattr("xstbayes.evaluation.pointwise._MOST_CHECKED_ENTRIES", 1)
    assert copy.to_datatree()["log_likelihood"].ozone.shape[:2] == (4, 25)
    # The log likelihood has a variance of about 1.5 under three free parameters, so this is four standard errors.
    assert copy.criteria().elpd_loo == pytest.approx(whole.elpd_loo, abs=4 * np.sqrt(1.5 / 100))

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import xstbayes as stb
from tests.helpers import network, quick_fit
from tests.reference import networks
from xstbayes.inference.optimise import pilot
from xstbayes.results import diagnostics

MODEL = stb.GP(site_effect=False)


@pytest.fixture(scope="module")
def ds():
    parameters = {"beta": [3, 0.5], "nugget": 0.3, "sill": 1.0, "decay": 0.03}
    return network(12, 10).stbayes.simulate("z ~ a", MODEL, parameters=parameters, seed=1)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_maximum_matches_a_dense_optimiser(ds, method):
    xy, design, z = (
        np.column_stack([ds.x, ds.y]),
        np.column_stack([np.ones(120), ds.a.values.ravel()]),
        ds.z.values.ravel(),
    )

    def log_likelihood(logs):
        nugget, sill, decay = np.exp(logs)
        covariance = np.kron(sill * np.exp(-decay * cdist(xy, xy)), np.eye(10)) + nugget * np.eye(120)
        solved = np.linalg.solve(covariance, design)
        beta = np.linalg.solve(design.T @ solved, solved.T @ z)
        restricted = np.log(2 * np.pi) - 0.5 * np.linalg.slogdet(design.T @ solved)[1]
        return stats.multivariate_normal(design @ beta, covariance).logpdf(z) + restricted * (method == "reml")

    best = optimize.minimize(lambda logs: -log_likelihood(logs), np.log([0.3, 1, 0.03]))
    fit = ds.stbayes.fit("z ~ a", MODEL, method=method, draws=200, seed=1)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    found = fit.summary().loc[["nugget", "sill", "decay"]]
    assert (abs(found["mean"] - np.exp(best.x)) < 0.02 * found.sd).all()
    assert fit.criteria()["aic"] == pytest.approx(2 * best.fun + 10, abs=1e-3)
    assert fit.criteria()["bic"] == pytest.approx(2 * best.fun + 5 * np.log(118 if method == "reml" else 120), abs=1e-3)
    assert len(fit.starts) == 3
    assert fit.starts.converged.all()


def test_a_discrete_decay_takes_its_best_value(ds):
    values = [0.003, 0.01, 0.04, 0.2]
    each = [quick_fit(ds, "z ~ a", MODEL, method="ml", priors={"decay": value}).log_likelihood for value in values]
    fit = quick_fit(ds, "z ~ a", MODEL, method="ml", priors={"decay": stb.priors.Discrete(values)})
    assert fit.log_likelihood == pytest.approx(max(each), abs=1e-4)
    assert fit.summary()["mean"]["decay"] == values[np.argmax(each)]


def test_only_maximised_fits_have_a_log_likelihood(ozone_fit):
    with pytest.raises(AttributeError, match="'ml' or 'reml'"):
        _ = ozone_fit.log_likelihood


def test_pareto_k_is_that_of_the_weights_tail():
    log_weights = 0.8 * np.random.default_rng(0).standard_exponential(20_000)
    assert diagnostics.smoothed(log_weights)[1] == pytest.approx(0.8, abs=4 * 1.8 / np.sqrt(3 * np.sqrt(20_000)))
    assert diagnostics.smoothed(-log_weights)[1] < 0.2


def test_the_hill_estimate_is_that_of_a_pareto_tail_and_near_zero_for_even_weights():
    log_weights = 0.8 * np.random.default_rng(0).standard_exponential(2000)
    assert diagnostics.hill_estimate(log_weights) == pytest.approx(0.8, abs=4 * 0.8 / np.sqrt(400))
    assert diagnostics.hill_estimate(log_weights[:16] / 100) < 0.05


def test_a_pilot_leads_to_the_same_maximum_in_fewer_factorisations(monkeypatch):
    ds = networks.with_long_gaps(networks.scattered(15, 1200), "z", 0.1)
    fits = []
    for slow in (np.inf, 0.0):
        monkeypatch.setattr(pilot, "_SLOW_SECONDS", slow)
        fits.append(quick_fit(ds, "z ~ 1", stb.Separable(site_effect=False), method="ml", starts=1))
    assert fits[1].log_likelihood == pytest.approx(fits[0].log_likelihood, abs=1e-3)
    assert fits[1].starts.evaluations.item() < fits[0].starts.evaluations.item()


def test_limits_keep_inside_the_bounds_of_the_model_and_of_the_priors():
    truth = {"beta": 0, "sill": 1, "range": 60, "nugget": 0.3, "dof": 3}
    ds = network(10, 8).stbayes.simulate("z ~ 1", stb.GP(), parameters=truth, family="student", seed=2)
    priors = {"beta": 0, "nugget": 0.3, "sill": stb.priors.Uniform(0.5, 1.5), "range": stb.priors.Uniform(30, 110)}
    model, run = stb.GP(site_effect=False, anisotropic=True), {"starts": 1, "draws": 1, "seed": 1, "progress": False}
    table = ds.stbayes.fit("z ~ 1", model, family="student", priors=priors, method="ml", **run).summary()
    reach = -np.log(0.05)
    bounds = {"dof": (2, np.inf), "anisotropy": (1, np.inf), "sill": (0.5, 1.5), "range": (30, 110)}
    for name, (low, high) in (bounds | {"decay": (reach / 110, reach / 30)}).items():
        assert low * (1 - 1e-12) <= table["q2.5"][name] < table["q97.5"][name] <= high * (1 + 1e-12)
    assert table["q2.5"]["dof"] == 2


def test_a_fit_to_counts_expects_as_many_as_were_seen():
    model, known = stb.GP(site_effect=False), {"sill": 1, "range": 50}
    ds = network(25, 30).stbayes.simulate("z ~ 1", model, parameters={"beta": 0.3, **known}, family="poisson", seed=1)
    fit = ds.stbayes.fit("z ~ 1", model, family="poisson", priors=known, method="ml", draws=400, seed=1, progress=False)
    totals = fit.predict(latent=True, seed=1).z.sum(["site", "time"])
    # With a free intercept, the total of the means is gamma about the total count. Normal fields leave out the
    # signal's skew, which adds a little; about their mode they would add several standard deviations.
    assert abs(totals.mean() - ds.z.sum()) < np.sqrt(ds.z.sum()) / 2
    assert float(totals.std()) == pytest.approx(np.sqrt(float(ds.z.sum())), rel=0.2)

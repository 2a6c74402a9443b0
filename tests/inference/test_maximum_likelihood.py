import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import xstbayes as stb
from tests.helpers import network, quick_fit
from tests.reference import networks
from xstbayes.inference import diagnostics, pilot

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
        monkeypatch.setattr(pilot, "_SLOW", slow)
        fits.append(quick_fit(ds, "z ~ 1", stb.Separable(site_effect=False), method="ml", starts=1))
    assert fits[1].log_likelihood == pytest.approx(fits[0].log_likelihood, abs=1e-3)
    assert fits[1].starts.evaluations.item() < fits[0].starts.evaluations.item()

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import xstbayes as stb
from tests.helpers import network, quick_fit
from xstbayes.inference import diagnostics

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


def test_laplace_warns_when_its_weights_are_unreliable(ds, monkeypatch):
    monkeypatch.setattr(stb.inference.mode.Peak, "covariance", property(lambda peak: 1e-6 * np.eye(3)))
    monkeypatch.setattr(stb.inference.laplace, "_ROUNDS", 1)
    with pytest.warns(stb.ConvergenceWarning, match="Pareto k is.*method='mcmc'"):
        fit = ds.stbayes.fit("z ~ a", MODEL, method="laplace", draws=10, seed=1)
    assert fit.pareto_k > 0.7

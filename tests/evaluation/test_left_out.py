import gc
import pickle
import weakref
from dataclasses import replace

import numpy as np
import pytest

import xstbayes as stb
from tests.helpers import network
from tests.oracle import MODELS, World, name
from xstbayes.components.base import Component
from xstbayes.components.nodes import Sites
from xstbayes.evaluation import leave_one_out, left_out, pointwise, precision

PLAIN = stb.Separable(site_effect=False)
FIELD = {"nugget": 0.2, "sill": 0.5, "range": 60, "rho": 0.6}
SITE_EFFECT = {"site_sill": 0.5, "site_range": 50, "site_nugget": 0.2}
RUN = {"method": "laplace", "chains": 1, "draws": 100, "seed": 1, "progress": False}


def small_fit(**options):
    ds = network(8, 12).stbayes.simulate("z ~ a", PLAIN, parameters={"beta": [1, 1], **FIELD}, seed=1)
    return ds.stbayes.fit("z ~ a", PLAIN, priors=FIELD, **RUN | options)


def without_the_exact_diagonal(monkeypatch, outcome):
    monkeypatch.setattr(precision, "choices", lambda system: [])
    return replace(outcome)


@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_standardized_residuals_match_the_dense_ones(kind, rho):
    world = World(kind, rho, ("site",))
    mean, covariance = world.prior()
    seen = world.seen.ravel()
    inverse = np.linalg.inv((covariance + np.diag(world.nugget))[np.ix_(seen, seen)])
    exact = inverse @ (world.y.ravel() - mean)[seen] / np.sqrt(inverse.diagonal())
    outcome = world.fit(draws=4, chains=1)._outcome
    standardized = left_out.describe_values(outcome)["standardized"]
    np.testing.assert_allclose(standardized[outcome.labelled.problem.frame.observed], exact, atol=1e-6)


def test_a_value_that_alone_informs_a_coefficient_has_no_residual():
    ds = network(8, 12).stbayes.simulate("z ~ 1", PLAIN, parameters={"beta": 1, **FIELD}, seed=1)
    ds["alone"] = 0 * ds.z
    ds.alone[3, 5] = 1
    fit = ds.stbayes.fit("z ~ alone", PLAIN, priors=FIELD, **RUN | {"method": "ml"})
    assert abs(fit.residuals().standardized[3, 5]) < 1e-3


def test_probes_give_the_diagonal_and_follow_it_over_the_draws(monkeypatch):
    truth = {"beta": [1, 1], **FIELD, **SITE_EFFECT}
    ds = network(80, 12).stbayes.simulate("z ~ a", parameters=truth, seed=1)
    ds["z"] = ds.z.where(ds.a < 1.5)
    outcome = ds.stbayes.fit("z ~ a", priors={"range": 60, "rho": 0.6, **SITE_EFFECT}, **RUN)._outcome
    monkeypatch.setattr(leave_one_out, "_STRATA_SECONDS", 0)
    monkeypatch.setattr(leave_one_out, "_EXACT_SECONDS", np.inf)
    exact = leave_one_out.log_likelihoods(outcome)
    exact_diagonal = left_out.at_typical(outcome).diagonal
    probed_outcome = without_the_exact_diagonal(monkeypatch, outcome)
    probed = leave_one_out.log_likelihoods(probed_outcome)

    observed = outcome.labelled.problem.frame.observed
    ratios = (left_out.at_typical(probed_outcome).diagonal / exact_diagonal)[observed]
    assert 1e-6 < ratios.std() < 0.01
    assert probed.sum(axis=1).mean() == pytest.approx(exact.sum(axis=1).mean(), abs=0.5)
    assert (probed - exact).var(axis=0).sum() < 0.01 * exact.var(axis=0).sum()


def test_probes_do_not_mind_the_responses_units(monkeypatch):
    formulas = ["z ~ 1", "w ~ 1"]
    shared = {"range": 60, "rho": 0.6, "correlation": 0.6, "nugget_correlation": 0.2}
    ds = network(40, 8).stbayes.simulate(formulas, PLAIN, parameters={"beta": 1, **FIELD, **shared}, seed=1)
    fit = ds.assign(w=1e4 * ds.w).stbayes.fit(formulas, PLAIN, priors=shared, **RUN | {"method": "ml", "starts": 1})
    exact = left_out.at_typical(fit._outcome).diagonal
    probed = left_out.at_typical(without_the_exact_diagonal(monkeypatch, fit._outcome)).diagonal
    assert 1e-6 < (probed / exact).std() < 0.01


@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_a_components_effect_is_that_of_its_term(kind, rho):
    outcome = World(kind, rho, ("site", "spatial")).fit(draws=4, chains=1)._outcome
    problem = outcome.labelled.problem
    draw = outcome.kept.draw(problem.structure, 0)
    for component, kept in zip(problem.structure.components, draw.terms, strict=True):
        arguments = (draw.values, kept, problem.mean(draw.values).covariates, problem.frame)
        np.testing.assert_allclose(component.effect(*arguments), Component.effect(component, *arguments))


def test_the_signal_builds_no_covariance(monkeypatch):
    outcome = small_fit()._outcome
    monkeypatch.setattr(Sites, "covariance", None)
    assert np.isfinite(pointwise.averages(outcome).fitted).all()


def test_the_three_checks_share_one_propagation(monkeypatch):
    fit = small_fit(censor=0.0)
    calls = []
    propagated = left_out.propagated
    monkeypatch.setattr(left_out, "propagated", lambda *arguments: calls.append(1) or propagated(*arguments))
    fit.diagnose()
    fit.criteria()
    fit.residuals()
    assert len(calls) == 1


def test_what_is_kept_is_not_pickled_and_goes_with_the_fit():
    fit = small_fit()
    fit.diagnose()
    assert b"left_out" not in pickle.dumps(fit)
    typical = weakref.ref(left_out.at_typical(fit._outcome))
    del fit
    gc.collect()
    assert typical() is None

"""The correction of the iterative solver's likelihood, against an exact solver's."""

import itertools
from contextlib import nullcontext

import numpy as np
import pytest

import xstbayes as stb
from tests.inference.quadrature import fit_of
from tests.reference import networks
from xstbayes.gaussian.solvers import iterative
from xstbayes.gaussian.solvers.gaps import Gaps
from xstbayes.inference.laplace import integration, probes


@pytest.fixture(scope="module")
def ds():
    return networks.every_third_day(30, 60)


@pytest.mark.slow
def test_it_takes_out_the_error_of_a_single_probe_and_knows_what_is_left(ds, monkeypatch):
    monkeypatch.setattr(iterative, "_probe_count", lambda points: 1)
    seen = []

    def watched(density, peak, sample, seed):
        seen.extend([density.objective, sample[-40:], probes.probe_correction(density, peak, sample, seed)])
        return seen[-1]

    monkeypatch.setattr(integration, "probe_correction", watched)
    fit = fit_of(ds, stb.Separable(site_effect=False), solver="iterative", draws=100)
    objective, sample, found = seen
    systems = [objective.problem.system(objective.problem.space.decode(z)[0]) for z in sample]
    errors = np.array([Gaps(each).logdet - iterative.Iterative(each).logdet for each in systems]) / 2
    assert errors.std() > 2 * integration.GREATEST_ERROR
    # What is left is the length of a normal error, whose root mean square is the one reported.
    assert (errors + sample @ found.slopes).std() < min(2.5 * found.error, integration.GREATEST_ERROR)
    assert 0 < found.error < fit.approximation_error <= integration.GREATEST_ERROR


@pytest.mark.slow
def test_a_fit_warns_if_the_most_probes_are_too_few(ds, monkeypatch):
    monkeypatch.setattr(probes, "_FEWEST_FRESH_PROBES", 3)
    monkeypatch.setattr(probes, "_MOST_FRESH_PROBES", 3)
    with pytest.warns(stb.ConvergenceWarning, match="means may err by"):
        fit_of(ds, stb.Separable(site_effect=False), solver="iterative", draws=100)


@pytest.mark.slow
@pytest.mark.parametrize(("failures", "is_known"), [(1, True), (3, False)])
def test_points_at_which_the_probes_fail_are_left_out(ds, monkeypatch, failures, is_known):
    fresh_logdets, calls = iterative.Iterative.fresh_logdets, itertools.count()

    def failing(solver, count, seed):
        if seed != [0] and next(calls) < failures:
            raise np.linalg.LinAlgError
        return fresh_logdets(solver, count, seed)

    monkeypatch.setattr(iterative.Iterative, "fresh_logdets", failing)
    with nullcontext() if is_known else pytest.warns(stb.ConvergenceWarning, match="err by inf"):
        fit = fit_of(ds, stb.Separable(site_effect=False), solver="iterative", draws=100)
    assert np.isfinite(fit.approximation_error) == is_known


def test_a_discrete_prior_takes_an_exact_solver(ds):
    with pytest.raises(ValueError, match=r"solver='iterative' cannot take.*'gaps'"):
        fit_of(ds, None, priors={"decay": stb.priors.Discrete([0.01, 0.02])}, solver="iterative")

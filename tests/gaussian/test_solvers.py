"""Every solver against the dense one, and the dense one against the models' equations."""

import numpy as np
import pytest

from tests.oracle import MODELS, TERMS, World, assert_moments, name
from xstbayes.gaussian.choice import choices
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.dense import Dense, signal_covariance
from xstbayes.gaussian.site_terms import LowRankSites
from xstbayes.gaussian.spectral import Spectral
from xstbayes.models.setup import Options, prepare


def system_of(world):
    problem = prepare(world.dataset(True), Options(world.formula, world.model, priors=world.priors)).problem
    built = problem.build(problem.space.fixed)
    solvers = {each.solver for each in choices(built.system, len(problem.structure.support.nodes), False)}
    return built.system, problem.response - built.shift, sorted(solvers, key=str)


def assert_equals_dense(system, response, solver):
    dense, conditional = Dense(system, response), Conditional(system, response, solver)
    assert conditional.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-8)
    mean, lower = conditional.coefficient_moments()
    np.testing.assert_allclose(mean, dense.coefficient_mean, atol=1e-8)
    np.testing.assert_allclose(np.linalg.inv(lower @ lower.T), dense.coefficient_covariance, atol=1e-8)

    # A draw is linear in its normals, so feeding it each unit vector in turn gives its exact moments.
    def signal(normals):
        gamma = conditional.draw_coefficients(normals)
        return (conditional.trend(gamma) + conditional.draw_latent(gamma, normals).signal).ravel()

    zero = UnitNormals(-1)
    centre = signal(zero)
    np.testing.assert_allclose(centre, dense.mean, atol=1e-8)
    root = np.array([signal(UnitNormals(place)) - centre for place in range(zero.used)])
    np.testing.assert_allclose(root.T @ root, dense.covariance, atol=1e-8)
    return conditional


class UnitNormals:
    def __init__(self, place):
        self.place, self.used = place, 0

    def standard_normal(self, shape):
        size = int(np.prod(shape))
        self.used += size
        return 1.0 * (np.arange(self.used - size, self.used) == self.place).reshape(shape)


@pytest.mark.parametrize("gaps", [0.0, 0.2])
@pytest.mark.parametrize("terms", TERMS, ids=name)
@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_every_solver_matches_dense_and_the_equations(kind, rho, terms, gaps):
    world = World(kind, rho, terms, gaps=gaps, lengths=(4, 2), fitted=6)
    system, response, solvers = system_of(world)
    assert Dense(system, response).log_likelihood == pytest.approx(world.posterior()[0], abs=1e-8)
    assert len(solvers) >= 1 + (kind == "spde") + (kind == "gp") + (not gaps and kind != "dlm")
    for solver in solvers:
        if kind == "spde" and terms not in ((), TERMS[-1]):  # its draws take hundreds of normals
            found = Conditional(system, response, solver).log_likelihood
            assert found == pytest.approx(world.posterior()[0], abs=1e-8)
        else:
            assert_equals_dense(system, response, solver)


def test_many_sites_on_few_knots_match_dense_with_no_square_of_sites():
    system, response, _ = system_of(World("gpp", (0.6,), ("site",), gaps=0, fitted=18, lengths=(3, 2)))
    assert isinstance(assert_equals_dense(system, response, Spectral)._sites, LowRankSites)


@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_wide_systems_match_dense(kind, rho):
    """Many columns take the banded solver through its loop over steps."""
    system, response, solvers = system_of(World(kind, rho, TERMS[-1], fitted=30, lengths=(5, 3)))
    expected = Dense(system, response).log_likelihood
    for solver in solvers:
        assert Conditional(system, response, solver).log_likelihood == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("gaps", [0.0, 0.2])
@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_a_factorisation_serves_another_response_and_inverts_the_covariance(kind, rho, gaps):
    system, response, solvers = system_of(World(kind, rho, TERMS[-1], gaps=gaps))
    other, seen = np.random.default_rng(0).normal(size=response.shape), system.frame.observed.ravel()
    covariance = signal_covariance(system) + np.diag(np.broadcast_to(system.nugget, response.shape).ravel())
    for solver in solvers:
        conditional = Conditional(system, response, solver)
        expected = Dense(system, other).log_likelihood
        assert conditional.with_response(other).log_likelihood == pytest.approx(expected, abs=1e-8)
        solved = conditional.solve(other[None]).ravel()
        np.testing.assert_allclose(covariance[seen] @ solved, other.ravel()[seen], atol=1e-8)


def test_gaps_are_drawn_from_their_exact_conditional():
    system, response, _ = system_of(World("separable", (0.6,), ("site",), gaps=0))
    conditional, rng = Conditional(system, response, Spectral), np.random.default_rng(0)
    gaps, gamma = np.array([3, 4, 5, 14, 40]), np.array([0.3, -0.2, 0.1])
    covariance, trend = (signal_covariance(system) + 0.3 * np.eye(response.size), conditional.trend(gamma).ravel())
    rest = np.setdiff1d(np.arange(response.size), gaps)
    gain = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[np.ix_(rest, gaps)]).T
    assert_moments(
        np.array([conditional.redraw(gaps, gamma, rng) for _ in range(1500)]),
        trend[gaps] + gain @ (response.ravel() - trend)[rest],
        covariance[np.ix_(gaps, gaps)] - gain @ covariance[np.ix_(rest, gaps)],
        limit=4,
    )

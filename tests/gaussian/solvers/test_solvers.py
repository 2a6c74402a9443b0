"""Every solver against the dense one, and the dense one against the models' equations."""

from dataclasses import replace

import numpy as np
import pytest

from tests.dense import Dense, signal_covariance
from tests.oracle import MODELS, TERMS, World, assert_moments, name
from xstbayes.gaussian.conditional import Conditional, draw_latents
from xstbayes.gaussian.process import Autoregression
from xstbayes.gaussian.solvers import banded, panels
from xstbayes.gaussian.solvers.choice import choices
from xstbayes.gaussian.solvers.gaps import Gaps
from xstbayes.gaussian.solvers.kalman import Kalman
from xstbayes.gaussian.solvers.site_terms import LowRankSites
from xstbayes.gaussian.solvers.spectral import Spectral
from xstbayes.gaussian.system import ErrorCovariance
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.specification import Specification


def system_of(world):
    problem = prepare_problem(
        world.dataset(True), Specification(world.formula, world.model, priors=world.priors, **world.errors)
    ).problem
    system = problem.system(problem.space.fixed)
    solvers = {choice.solver for choice in choices(system)}
    return system, problem.response - problem.mean(problem.space.fixed).shift, sorted(solvers, key=str)


def assert_equals_dense(system, response, solver):
    dense = Dense(system, response)
    conditional = Conditional(system, response, solver)
    assert conditional.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-8)
    mean, lower = conditional.coefficient_moments()
    np.testing.assert_allclose(mean, dense.coefficient_mean, atol=1e-8)
    np.testing.assert_allclose(np.linalg.inv(lower @ lower.T), dense.coefficient_covariance, atol=1e-8)

    # A draw is linear in its normals, so feeding it each unit vector in turn gives its exact moments.
    def signal(normals):
        gamma = conditional.draw_coefficients(normals)
        return (conditional.trend(gamma) + conditional.draw_latent(gamma, normals).total).ravel()

    zero = UnitNormals(-1)
    centre = signal(zero)
    np.testing.assert_allclose(centre, dense.mean, atol=1e-8)
    root = np.array([signal(UnitNormals(place)) - centre for place in range(zero.used)])
    np.testing.assert_allclose(root.T @ root, dense.covariance, atol=1e-8)
    return conditional


def test_a_site_with_no_values_changes_no_solver_s_solve():
    system, response, _ = system_of(World("separable", (0.6,), ("site",)))
    observed = system.frame.observed.copy()
    observed[1] = False
    system = replace(system, frame=replace(system.frame, observed=observed))
    seen = observed.ravel()
    inverse = np.linalg.inv(signal_covariance(system)[np.ix_(seen, seen)] + system.nugget.item() * np.eye(seen.sum()))
    for choice in choices(system):
        solved = Conditional(system, response, choice.solver).solve(response[None])[0]
        np.testing.assert_allclose(solved[observed], inverse @ response[observed], atol=1e-8)


class UnitNormals:
    """A stream of "normals" that are all 0, but for a 1 at one place."""

    def __init__(self, place):
        self.place = place
        self.used = 0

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
    expected = {
        "Banded": True,
        "FewValues": kind != "dlm",
        "Kalman": kind != "dlm",
        "Sparse": kind == "spde",
        "Independent": kind == "gp",
        "Spectral": not gaps and kind != "dlm",
        "Gaps": gaps and kind != "dlm" and len(rho) <= 1 and "spatial" not in terms,
    }
    assert {solver.__name__ for solver in solvers} == {name for name, takes in expected.items() if takes}
    for solver in solvers:
        if kind == "spde" and terms not in ((), TERMS[-1]):  # its draws take hundreds of normals
            log_likelihood = Conditional(system, response, solver).log_likelihood
            assert log_likelihood == pytest.approx(world.posterior()[0], abs=1e-8)
        else:
            assert_equals_dense(system, response, solver)


def test_many_sites_on_few_knots_match_dense_with_no_square_of_sites():
    system, response, _ = system_of(World("gpp", (0.6,), ("site",), gaps=0, fitted=18, lengths=(3, 2)))
    assert isinstance(assert_equals_dense(system, response, Spectral).sites, LowRankSites)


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
    new_response = np.random.default_rng(0).normal(size=response.shape)
    seen = system.frame.observed.ravel()
    covariance = signal_covariance(system) + np.diag(np.broadcast_to(system.nugget, response.shape).ravel())
    for solver in solvers:
        conditional = Conditional(system, response, solver)
        expected = Dense(system, new_response).log_likelihood
        assert conditional.with_response(new_response).log_likelihood == pytest.approx(expected, abs=1e-8)
        solved = conditional.solve(new_response[None]).ravel()
        np.testing.assert_allclose(covariance[seen] @ solved, new_response.ravel()[seen], atol=1e-8)


def test_gaps_are_drawn_from_their_exact_conditional():
    system, response, _ = system_of(World("separable", (0.6,), ("site",), gaps=0))
    conditional = Conditional(system, response, Spectral)
    rng = np.random.default_rng(0)
    gaps = np.array([3, 4, 5, 14, 40])
    gamma = np.array([0.3, -0.2, 0.1])
    covariance = signal_covariance(system) + 0.3 * np.eye(response.size)
    trend = conditional.trend(gamma).ravel()
    seen = np.setdiff1d(np.arange(response.size), gaps)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, gaps)]).T
    assert_moments(
        np.array([conditional.draw_gaps(gaps, gamma, rng) for _ in range(1500)]),
        trend[gaps] + gain @ (response.ravel() - trend)[seen],
        covariance[np.ix_(gaps, gaps)] - gain @ covariance[np.ix_(seen, gaps)],
        limit=4,
    )


@pytest.mark.parametrize("width", [3, 48])
@pytest.mark.parametrize(("rho", "nugget"), [(0.0, 0.3), (1e-9, 0.3), (-0.7, 0.3), (0.995, 0.3), (0.6, 1e-4)])
def test_gaps_in_many_panels_match_dense(rho, nugget, width, monkeypatch):
    """A narrow panel ends inside a step, and a wide one at its limit of steps."""
    monkeypatch.setattr("xstbayes.gaussian.solvers.gaps._NARROWEST", width)
    system, response, _ = system_of(World("separable", (0.6,), ("site",), lengths=(25, 12), gaps=0.3))
    field = replace(system.fields[0], process=Autoregression.stationary(np.array([rho])))
    system = replace(system, fields=(field,), nugget=np.full((1, 1), nugget))
    conditional = Conditional(system, response, Gaps)
    dense = Dense(system, response)
    assert len(conditional.solver._panels) >= 4
    assert conditional.log_likelihood == pytest.approx(dense.log_likelihood, rel=1e-9)
    gamma = conditional.coefficient_moments()[0]
    mean = conditional.trend(gamma) + conditional.draw_latent(gamma, UnitNormals(-1)).total
    np.testing.assert_allclose(mean.ravel(), dense.mean, atol=1e-7)


@pytest.mark.parametrize(("most_values", "most_steps"), [(1, 1), (9, 64), (64, 3)])
@pytest.mark.parametrize(("kind", "rho"), [(kind, rho) for kind, rho in MODELS if kind != "dlm"], ids=name)
def test_the_filter_matches_dense_however_its_panels_fall(kind, rho, most_values, most_steps, monkeypatch):
    """A panel may be shorter than the order, or have no values."""
    monkeypatch.setattr(panels, "_MOST_VALUES", most_values)
    monkeypatch.setattr(panels, "_MOST_STEPS", most_steps)
    system, response, _ = system_of(World(kind, rho, ("site",), lengths=(11, 1, 4), gaps=0.3))
    observed = system.frame.observed.copy()
    observed[:, 3:6] = False
    observed[:, 7] = True
    second_field = replace(system.fields[0], process=Autoregression.stationary(np.array([-0.4])))
    system = replace(system, frame=replace(system.frame, observed=observed), fields=(*system.fields, second_field))
    conditional = Conditional(system, response, Kalman)
    assert len(panels.panels_of(system.frame)) > len(system.frame.lengths)
    assert conditional.log_likelihood == pytest.approx(Dense(system, response).log_likelihood, abs=1e-8)
    assert_inverts_the_covariance(conditional.solver)


def assert_inverts_the_covariance(solver):
    """Check a solver of fields and noise alone: its solves at the values, and the blocks that it gives."""
    system = solver.system
    frame = system.frame
    values = np.ravel_multi_index(frame.values, frame.observed.shape)
    covariance = signal_covariance(replace(system, site_terms=()))[np.ix_(values, values)]
    inverse = np.linalg.inv(covariance + np.diag(frame.at_values(system.nugget)))
    np.testing.assert_allclose(solver.solve_values(np.eye(frame.count)), inverse, atol=1e-8)
    times_covered = np.zeros(frame.count)
    for places, block in solver.step_blocks():
        np.testing.assert_allclose(block, inverse[places, places], atol=1e-8)
        times_covered[places] += 1
    assert (times_covered == 1).all()


@pytest.mark.parametrize("gaps", [0.0, 0.3])
@pytest.mark.parametrize(("kind", "rho"), [("gp", ()), ("separable", (0.6,))], ids=name)
def test_the_blocks_at_the_steps_are_those_of_the_dense_inverse(kind, rho, gaps):
    system, _, solvers = system_of(World(kind, rho, (), gaps=gaps))
    for solver in solvers:
        if solver.with_diagonal:
            assert_inverts_the_covariance(solver(system))


@pytest.mark.parametrize("terms", [(), TERMS[-1]], ids=name)
@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_kept_solves_change_no_answer(kind, rho, terms):
    system, response, solvers = system_of(World(kind, rho, terms, gaps=0.2))
    new_response = np.random.default_rng(0).normal(size=response.shape)
    dense = Dense(system, new_response)
    for solver in solvers:
        plain = Conditional(system, new_response, solver)
        direct = Conditional(system, new_response, solver, keeps_solves=True)
        changed = Conditional(system, response, solver, keeps_solves=True).with_response(new_response)
        for kept in (direct, changed):
            assert kept.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-8)
            np.testing.assert_allclose(kept.weighted_residuals(), plain.weighted_residuals(), atol=1e-8)
            if solver.with_diagonal:
                np.testing.assert_allclose(kept.precisions(True), plain.precisions(True), atol=1e-8)


@pytest.mark.parametrize("solver", [banded.Banded, Kalman])
@pytest.mark.parametrize("terms", [(), ("walk",)], ids=name)
def test_draws_with_no_site_term_are_exact_after_a_new_response_too(terms, solver):
    """The banded solver then draws from its products' halves, which a new response outdates."""
    system, response, _ = system_of(World("ar", (0.6,), terms, gaps=0.2, lengths=(4, 2), fitted=4))
    changed = assert_equals_dense(system, response, solver).with_response(response + 1)
    gamma = changed.coefficient_moments()[0]
    mean = changed.trend(gamma) + changed.draw_latent(gamma, UnitNormals(-1)).total
    np.testing.assert_allclose(mean.ravel(), Dense(system, response + 1).mean, atol=1e-8)


def test_correlated_errors_are_coloured_by_their_cholesky_factor():
    groups = np.array([0, 0, 0, 1, 2, 2])
    pairs = np.nonzero((groups[:, None] == groups) & ~np.eye(6, dtype=bool))
    errors = ErrorCovariance(groups, np.arange(1.0, 7), pairs, 0.1 * (pairs[0] + pairs[1]))
    np.testing.assert_allclose(errors.colour(np.eye(6)), np.linalg.cholesky(errors.add_to(np.diag(errors.variances))))


def test_a_large_root_subtracts_its_gaps_and_matches_dense(monkeypatch):
    monkeypatch.setattr(banded, "_LARGE_ROOT", 0)
    system, response, _ = system_of(World("gpp", (0.6,), ("site",), gaps=0.45))
    assert_equals_dense(system, response, banded.Banded)


@pytest.mark.parametrize("gaps", [0.0, 0.2])
@pytest.mark.parametrize(("kind", "rho"), [(kind, rho) for kind, rho in MODELS if kind != "spde"], ids=name)
def test_draws_in_a_block_are_independent_and_each_is_exact(kind, rho, gaps, monkeypatch):
    monkeypatch.setattr(banded, "_MANY", 0)
    monkeypatch.setattr(banded, "_FEWEST_COLUMNS", 0)
    system, response, solvers = system_of(World(kind, rho, ("site", "walk"), gaps=gaps, lengths=(4, 2), fitted=4))
    responses = response, response[::-1] + 1
    for solver in solvers:
        first = Conditional(system, response, solver)
        conditionals = [first, first.with_response(responses[1])]

        def signals(normals, conditionals=conditionals):
            gammas = [conditional.draw_coefficients(normals) for conditional in conditionals]
            latents = draw_latents(conditionals, gammas, normals)
            trends = [conditionals[0].trend(gamma) for gamma in gammas]
            return np.ravel([trend + latent.total for trend, latent in zip(trends, latents, strict=True)])

        zero = UnitNormals(-1)
        centre = signals(zero)
        denses = [Dense(system, values) for values in responses]
        np.testing.assert_allclose(centre, np.concatenate([dense.mean for dense in denses]), atol=1e-8)
        root = np.array([signals(UnitNormals(place)) - centre for place in range(zero.used)])
        np.testing.assert_allclose(root.T @ root, np.kron(np.eye(2), denses[0].covariance), atol=1e-8)


@pytest.mark.parametrize("gaps", [0.0, 0.2])
@pytest.mark.parametrize("terms", [(), ("site",), ("site", "spatial")], ids=name)
@pytest.mark.parametrize(("kind", "rho"), MODELS[:-1], ids=name)
def test_the_variance_that_separable_columns_explain_matches_dense(kind, rho, terms, gaps):
    """DynamicLM's field is not separable."""
    system, response, solvers = system_of(World(kind, rho, terms, gaps=gaps))
    sites, steps = response.shape
    seen = system.frame.observed.ravel()
    rng = np.random.default_rng(0)
    space = rng.normal(size=(3, sites))
    time = rng.normal(size=(2, steps))
    with_sites = rng.normal(size=(2, 2 * sites, 3))
    columns = np.einsum("cs,tf->ctsf", space, time)
    for number, term in enumerate(system.site_terms):
        columns += with_sites[:, number * sites : (number + 1) * sites].transpose(2, 0, 1)[..., None] * term.loading
    columns = columns.reshape(3, 2, -1)[..., seen]
    inverse = np.linalg.inv((signal_covariance(system) + 0.3 * np.eye(seen.size))[np.ix_(seen, seen)])
    conditionals = [Conditional(system, response, solver) for solver in solvers]
    conditionals = [conditional for conditional in conditionals if conditional.can_explain]
    assert len(conditionals) >= 2
    for conditional in conditionals:
        explained = conditional.explained(space, time, lambda step: with_sites[step, : len(terms) * sites])
        np.testing.assert_allclose(explained, (columns @ inverse * columns).sum(axis=2), rtol=1e-8)


@pytest.mark.parametrize(("terms", "gaps"), [((), 0.0), (("error",), 0.2), ((*TERMS[-1], "error"), 0.2)], ids=name)
@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_each_value_given_the_others_matches_the_equations(kind, rho, terms, gaps):
    world = World(kind, rho, terms, gaps=gaps)
    system, response, solvers = system_of(world)
    mean, covariance = world.prior()
    seen = world.seen.ravel()
    observed = system.frame.observed
    # The data's precision with the coefficients integrated out, and with them held.
    whole = np.linalg.inv((covariance + np.diag(world.nugget))[np.ix_(seen, seen)])
    held = np.linalg.inv((world.covariance + np.diag(world.nugget))[np.ix_(seen, seen)])
    # The spectral solver alone offers no diagonal.
    for solver in [solver for solver in solvers if solver is not Spectral]:
        conditional = Conditional(system, response, solver)
        np.testing.assert_allclose(conditional.precisions(integrated=True)[observed], whole.diagonal())
        np.testing.assert_allclose(conditional.precisions(integrated=False)[observed], held.diagonal())
        np.testing.assert_allclose(conditional.weighted_residuals()[observed], whole @ (world.y.ravel() - mean)[seen])

"""Maximum likelihood and REML, with standard errors from the Hessian."""

import numpy as np
import xarray as xr
from scipy import special

from xstbayes._types import Array
from xstbayes.gaussian.linalg import backward
from xstbayes.inference.conditional_draws import draw_at, drawing_seconds
from xstbayes.inference.density import Conditions, Density
from xstbayes.inference.draws import Sample, report, reported
from xstbayes.inference.journal import Journal
from xstbayes.inference.mode import candidates, climb
from xstbayes.inference.newton import FINE
from xstbayes.inference.objective import Objective
from xstbayes.inference.pilot import pilot_for
from xstbayes.warn import ConvergenceWarning, warn

# With less curvature than this on the unconstrained scale, the likelihood is flat and gives no standard error.
_FLAT = 1e-3
# Nor has a parameter that lies this much along flat directions.
_ALONG_FLAT = 0.1
# The difference by which the estimates' slopes are taken.
_STEP = 1e-4


def maximum_seconds(objective: Objective, starts: int, count: int) -> float:
    """Estimate the cost of a fit with `count` draws."""
    costly = len(objective.costly)
    # About fifteen gradients and two Hessians for each start.
    factorisations = 2 + (starts * (15 * (costly + 1) + 2 * costly**2) if costly else 0)
    return factorisations * objective.choice.seconds + drawing_seconds(objective, count)


def _estimates(objective: Objective, z: Array) -> tuple[Array, Array]:
    """Return the hyperparameters and the best coefficients at `z`, and a root of the coefficients' covariance."""
    problem, state = objective.problem, objective.require(z, objective.problem.response)
    gamma, lower = state.conditional.coefficient_moments()
    coefficients = state.mean.origin + problem.coefficients.basis @ gamma
    root = problem.coefficients.basis @ backward(lower, np.eye(len(gamma)))
    return np.concatenate([report(problem, state.values), coefficients]), root


def _errors(objective: Objective, z: Array, curvature: Array) -> Array:
    """Return the estimates and their standard errors, as the Hessian in all the parameters gives them."""
    estimates, root = _estimates(objective, z)
    slopes = np.zeros((len(estimates), len(z)))
    for place, step in enumerate(_STEP * np.eye(len(z))):
        changes = _estimates(objective, z + step)[0] - estimates
        for row, each in enumerate(objective.problem.space.parameters):
            if each.period:  # an angle may have come round
                changes[row] -= each.period * np.rint(changes[row] / each.period)
        slopes[:, place] = changes / _STEP
    values, vectors = np.linalg.eigh(curvature)
    curved = values > _FLAT
    variances = ((slopes @ vectors[:, curved]) ** 2 / values[curved]).sum(axis=1)
    hyper = len(estimates) - len(root)
    variances[hyper:] += (root**2).sum(axis=1)
    along_flat = np.linalg.norm(slopes @ vectors[:, ~curved], axis=1) > _ALONG_FLAT * np.linalg.norm(slopes, axis=1)
    variances[:hyper][along_flat[:hyper]] = np.nan
    return np.array([estimates, np.sqrt(variances)])


def _table(objective: Objective, estimates: Array, errors: Array) -> dict[str, tuple[str, Array]]:
    """Return the estimates with 95% limits that keep inside each parameter's bounds."""
    problem = objective.problem
    bounded = np.array([each.bounds[0] >= 0 for each in reported(problem)] + [False] * len(problem.coefficients.fixed))
    bounded &= estimates > 0
    within = np.zeros_like(bounded)
    within[: len(problem.space.parameters)] = [
        each.bounds == (-1, 1) and not each.lies_on("lag") for each in problem.space.parameters
    ]
    table = {"estimate": ("parameter", estimates), "standard_error": ("parameter", errors)}
    for name, share in (("lower", 0.025), ("upper", 0.975)):
        change = special.ndtri(share) * errors
        limit = estimates + change
        with np.errstate(over="ignore"):
            limit[bounded] = estimates[bounded] * np.exp(change[bounded] / estimates[bounded])
        limit[within] = np.tanh(np.arctanh(estimates[within]) + change[within] / (1 - estimates[within] ** 2))
        table[name] = ("parameter", limit)
    return table


def maximise(
    objective: Objective, journal: Journal, given: list[Array], starts: int, chains: int, draws: int, seed: int
) -> tuple[Sample, dict, xr.Dataset]:
    """Return draws at the best of several maxima, facts about it, and a report of the estimates and the starts."""
    problem = objective.problem
    density, found, evaluations = Density(objective, journal, Conditions(relaxed=True)), [], []
    pilot = pilot_for(objective)
    points = candidates(density, given, starts, pilot)
    journal.expect(0, "Maximising")
    for number, z in enumerate(points):
        before = journal.factorisations
        # A pilot would lead every start to its own peak, so only the first follows it.
        found.append(climb(density, z, FINE, None if number or given else pilot)[0])
        evaluations.append(journal.factorisations - before)
    best = max(found, key=lambda peak: float(peak.height))
    if not np.isfinite(best.height):
        raise objective.failure()
    if not best.converged:
        warn(
            "The optimiser stopped before it reached a maximum. See fit.starts, and try more starts=, other "
            "initial= values, or fixing a parameter that the data say little about.",
            ConvergenceWarning,
        )
    parameters = reported(problem) + problem.coefficients.parameters
    reached = [
        report(problem, problem.space.decode(peak.z)[0]) + [np.nan] * len(problem.coefficients.fixed) for peak in found
    ]
    table = xr.Dataset(
        {
            **_table(objective, *journal.here(_errors, best.z, best.curvature)),
            "log_likelihood": ("start", [float(peak.height) for peak in found]),
            "converged": ("start", [bool(peak.converged) for peak in found]),
            "evaluations": ("start", evaluations),
            "reached": (("start", "parameter"), reached),
        },
        {"parameter": np.array([each.key for each in parameters], dtype=object)},
    )
    sample = draw_at(objective, journal, np.tile(best.z, (chains * draws, 1)), None, chains, seed)
    return sample, {"log_likelihood": float(best.height)}, table

"""Maximum likelihood and REML, with standard errors from the Hessian."""

from typing import TypeGuard

import numpy as np
import xarray as xr
from scipy import special

from xstbayes._types import Array
from xstbayes.gaussian.linalg import backward
from xstbayes.inference.density import Conditions, Density, LocalDensity
from xstbayes.inference.drawing.conditional_draws import draw_at, drawing_seconds
from xstbayes.inference.journal import Journal
from xstbayes.inference.objective import Objective
from xstbayes.inference.optimise.mode import candidates, climb
from xstbayes.inference.optimise.newton import FINE, Peak, Precision
from xstbayes.inference.optimise.pilot import pilot_for
from xstbayes.inference.pseudo_data.latent_mode import LatentMode
from xstbayes.inference.pseudo_data.objective import ApproximateObjective
from xstbayes.problem.problem import Problem
from xstbayes.results.diagnostics import LOWER, UPPER
from xstbayes.results.draws import ChainDraws, report, reported
from xstbayes.warn import ConvergenceWarning, warn

# With less curvature than this on the unconstrained scale, the likelihood is flat and gives no standard error.
_FLAT = 1e-3
# Nor has a parameter that lies this much along flat directions.
_ALONG_FLAT = 0.1
# The difference by which the estimates' slopes are taken, and that for a density with noise.
_STEP, _ROUGH_STEP = 1e-4, 1e-2
# Such a density is also climbed less finely.
_COARSE = Precision(2e-3, 0.3, True)
#: It is a warning if Laplace's approximation over the latent terms moves an estimate by this many standard errors.
GREATEST_BIAS = 1.0
LAPLACE_IS_POOR = "Leave method= out, since the default does not use it."
NOT_AT_MAXIMUM = (
    "The optimiser stopped before it reached a maximum.",
    "See fit.starts. Try more starts=, other initial= values, or fixing a parameter that the data say little about.",
)
# A usual climb takes about this many gradients, and two Hessians.
_USUAL_GRADIENTS = 15


def maximum_seconds(objective: Objective, starts: int, count: int) -> float:
    """Estimate the cost of a fit with `count` draws."""
    costly = len(objective.costly)
    factorisations = 2 + (starts * (_USUAL_GRADIENTS * (costly + 1) + 2 * costly**2) if costly else 0)
    return factorisations * objective.choice.seconds + drawing_seconds(objective, count)


def _estimates(objective: Objective, z: Array, auxiliary: Array) -> tuple[Array, Array]:
    """Return the hyperparameters and the best coefficients at `z`, and a root of the coefficients' covariance."""
    problem, state = objective.problem, objective.require(z, auxiliary)
    gamma, lower = state.conditional.coefficient_moments()
    coefficients = state.mean.origin + problem.coefficients.basis @ gamma
    root = problem.coefficients.basis @ backward(lower, np.eye(len(gamma)))
    return np.concatenate([report(problem, state.values), coefficients]), root


def _errors(objective: Objective, z: Array, auxiliary: Array, curvature: Array) -> Array:
    """Return the estimates and their standard errors, as the Hessian in all the parameters gives them."""
    estimates, root = _estimates(objective, z, auxiliary)
    slopes = np.zeros((len(estimates), len(z)))
    size = _ROUGH_STEP if objective.is_rough else _STEP
    for place, step in enumerate(size * np.eye(len(z))):
        changes = _estimates(objective, z + step, auxiliary)[0] - estimates
        for row, each in enumerate(objective.problem.space.parameters):
            if each.period:  # an angle may have come round
                changes[row] -= each.period * np.rint(changes[row] / each.period)
        slopes[:, place] = changes / size
    values, vectors = np.linalg.eigh(curvature)
    curved = values > _FLAT
    variances = ((slopes @ vectors[:, curved]) ** 2 / values[curved]).sum(axis=1)
    hyper = len(estimates) - len(root)
    variances[hyper:] += (root**2).sum(axis=1)
    along_flat = np.linalg.norm(slopes @ vectors[:, ~curved], axis=1) > _ALONG_FLAT * np.linalg.norm(slopes, axis=1)
    variances[:hyper][along_flat[:hyper]] = np.nan
    return np.array([estimates, np.sqrt(variances)])


def _bounds(problem: Problem, estimates: Array) -> Array:
    """Return the least and the greatest value of each estimate, under the model and the priors' own bounds."""
    space, parameters = problem.space, reported(problem)
    rows = {parameter.key: row for row, parameter in enumerate(parameters)}
    values = dict(zip(rows, estimates.tolist(), strict=False))
    bounds = np.tile([-np.inf, np.inf], (len(estimates), 1))
    for parameter, constraint in zip(space.free, space.constraints, strict=True):
        if parameter.period or parameter.lies_on("lag"):  # an angle comes round, and a lag's bounds are on its partial
            continue
        explored = np.array(constraint.bounds)
        if parameter.correlation:
            with np.errstate(divide="ignore"):
                reciprocal = parameter.reach(values) / explored[::-1]
            decays, ranges = (reciprocal, explored) if parameter in space.ranges else (explored, reciprocal)
            bounds[rows[parameter.key]] = decays
            if parameter.range_key in rows:
                bounds[rows[parameter.range_key]] = ranges
        else:
            bounds[rows[parameter.key]] = explored
    return bounds.T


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
    for name, share in (("lower", LOWER), ("upper", UPPER)):
        change = special.ndtri(share) * errors
        limit = estimates + change
        with np.errstate(over="ignore"):
            limit[bounded] = estimates[bounded] * np.exp(change[bounded] / estimates[bounded])
        limit[within] = np.tanh(np.arctanh(estimates[within]) + change[within] / (1 - estimates[within] ** 2))
        table[name] = ("parameter", np.clip(limit, *_bounds(problem, estimates)))
    return table


def _bias(objective: ApproximateObjective, peak: Peak, auxiliary: Array) -> float:
    """Return how many standard errors an estimate would move under expectation propagation, by one Newton step."""
    better = objective.with_propagation()
    at_peak = better.require(peak.z)
    assert at_peak.restart is not None
    values, vectors = np.linalg.eigh(peak.curvature)
    axes, density = (vectors / np.sqrt(abs(values))).T[values > 1], LocalDensity(better, Conditions(at_peak.restart))
    slopes = np.nan_to_num(density(peak.z + axes / 4) - density(peak.z - axes / 4), posinf=0, neginf=0) * 2
    moves = slopes @ axes / np.sqrt(peak.covariance.diagonal())
    (own, lower), (other, _) = (
        each.conditional.coefficient_moments() for each in (objective.require(peak.z, auxiliary), at_peak)
    )
    basis = objective.problem.coefficients.basis[~objective.problem.coefficients.fixed]
    errors = np.linalg.norm(basis @ backward(lower, np.eye(len(own))), axis=1)
    return float(abs(np.concatenate([[0.0], moves, basis @ (other - own) / errors])).max())


def _takes_the_mode(objective: Objective) -> TypeGuard[ApproximateObjective]:
    return isinstance(objective, ApproximateObjective) and objective.approximation is LatentMode


def _checked_bias(density: Density, peak: Peak) -> dict[str, float]:
    if not _takes_the_mode(density.objective):
        return {}
    if (bias := density.journal.here(_bias, peak, density.conditions.auxiliary)) > GREATEST_BIAS:
        warn(
            f"Laplace's approximation over the latent field is poor for these data, as it is for binary values and "
            f"small counts: it moves an estimate by about {bias:.1f} standard errors. {LAPLACE_IS_POOR}",
            ConvergenceWarning,
        )
    return {"approximation_error": bias}


def _for_drawing(density: Density) -> Density:
    """Return the density that the fields are drawn from.

    Under a link their posterior is skewed, so a normal about its mode would expect too many counts.
    """
    if not _takes_the_mode(density.objective):
        return density
    objective = density.objective.with_propagation()
    density.journal.workers.share(objective)
    return Density(objective, density.journal, Conditions(objective.first_auxiliary))


def maximise(
    objective: Objective, journal: Journal, given: list[Array], starts: int, chains: int, draws: int, seed: int
) -> tuple[ChainDraws, dict, xr.Dataset]:
    """Return draws at the best of several maxima, facts about it, and a report of the estimates and the starts."""
    problem = objective.problem
    first, pilot, found, evaluations = Conditions(objective.first_auxiliary, relaxed=True), pilot_for(objective), [], []
    points = candidates(Density(objective, journal, first), given, starts, pilot)
    densities, precision = [Density(objective, journal, first) for _ in points], _COARSE if objective.is_rough else FINE
    journal.expect(0, "Maximising")
    for number, z in enumerate(points):
        before = journal.factorisations
        # A pilot would lead every start to its own peak, so only the first follows it.
        found.append(climb(densities[number], z, precision, None if number or given else pilot)[0])
        evaluations.append(journal.factorisations - before)
    best, density = max(zip(found, densities, strict=True), key=lambda pair: float(pair[0].log_density))
    if not np.isfinite(best.log_density):
        raise objective.failure()
    if not best.converged:
        warn(" ".join(NOT_AT_MAXIMUM), ConvergenceWarning)
    parameters = reported(problem) + problem.coefficients.parameters
    reached = [
        report(problem, problem.space.decode(peak.z)[0]) + [np.nan] * len(problem.coefficients.fixed) for peak in found
    ]
    table = xr.Dataset(
        {
            **_table(objective, *journal.here(_errors, best.z, density.conditions.auxiliary, best.curvature)),
            "log_likelihood": ("start", [float(peak.log_density) for peak in found]),
            "converged": ("start", [bool(peak.converged) for peak in found]),
            "evaluations": ("start", evaluations),
            "reached": (("start", "parameter"), reached),
        },
        {"parameter": np.array([each.key for each in parameters], dtype=object)},
    )
    facts = {"log_likelihood": float(best.log_density), **_checked_bias(density, best)}
    sample = draw_at(_for_drawing(density), np.tile(best.z, (chains * draws, 1)), None, chains, seed)
    return sample, facts, table

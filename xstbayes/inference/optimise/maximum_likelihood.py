"""A fit by maximum likelihood or REML.

1. The objective is climbed from each of several starts, and the highest maximum is kept.
2. `standard_errors` gives the estimates there, with their errors and limits.
3. If the values are not normal, `bias` measures how far the approximate likelihood has moved those estimates.
4. The draws all have the hyperparameters of the maximum.
"""

from dataclasses import dataclass
from typing import TypeGuard

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.inference.density import Conditions, Density
from xstbayes.inference.drawing.conditional_draws import draw_at, drawing_seconds
from xstbayes.inference.journal import Journal
from xstbayes.inference.objective import Objective
from xstbayes.inference.optimise.bias import latent_mode_bias
from xstbayes.inference.optimise.climbing import climb
from xstbayes.inference.optimise.mode import choose_starts
from xstbayes.inference.optimise.newton import FINE, Peak, Precision
from xstbayes.inference.optimise.pilot import pilot_for
from xstbayes.inference.optimise.standard_errors import confidence_limits, estimates_and_errors
from xstbayes.inference.pseudo_data.latent_mode import LatentMode
from xstbayes.inference.pseudo_data.objective import ApproximateObjective
from xstbayes.results.draws import ChainDraws, report, reported
from xstbayes.warn import ConvergenceWarning, warn

# A density with noise is climbed less finely, by differences that stand above that noise.
_COARSE = Precision(tolerance=2e-3, difference=0.3, central=True, least_gain=2e-4)
# A usual climb takes about this many gradients, and two Hessians.
_USUAL_GRADIENTS = 15
#: It is a warning if Laplace's approximation over the latent terms moves an estimate by this many standard errors.
GREATEST_BIAS = 1.0
#: The advice for that warning, which the diagnosis repeats.
LAPLACE_IS_POOR = "Leave method= out, since the default does not use it."
#: What is wrong if the best climb did not converge, and the advice for it.
NOT_AT_MAXIMUM = (
    "The optimiser stopped before it reached a maximum.",
    "See fit.starts. Try more starts=, other initial= values, or fixing a parameter that the data say little about.",
)


@dataclass(frozen=True)
class _Maximum:
    """Where the climb from one start ended."""

    peak: Peak
    density: Density  # with the auxiliary numbers that suit the peak
    factorisations: int


def maximise(
    objective: Objective, journal: Journal, given: list[Array], starts: int, chains: int, draws: int, seed: int
) -> tuple[ChainDraws, dict, xr.Dataset]:
    """Return draws at the best of several maxima, facts about it, and a table of the estimates and the starts."""
    maxima = _climb_from_starts(objective, journal, given, starts)
    best = max(maxima, key=lambda maximum: float(maximum.peak.log_density))
    if not np.isfinite(best.peak.log_density):
        raise objective.failure()
    if not best.peak.converged:
        warn(" ".join(NOT_AT_MAXIMUM), ConvergenceWarning)

    table = _table(best, maxima)
    facts = {"log_likelihood": float(best.peak.log_density)}
    if _takes_latent_mode(objective):
        facts["approximation_error"] = _checked_bias(best)

    points = np.tile(best.peak.z, (chains * draws, 1))
    sample = draw_at(_density_for_drawing(best.density), points, chains, seed)
    return sample, facts, table


def _climb_from_starts(objective: Objective, journal: Journal, given: list[Array], count: int) -> list[_Maximum]:
    """Return the maximum above each of the `given` starts, and above enough typical ones to make `count`."""
    conditions = Conditions(objective.first_auxiliary, relaxed=True)
    pilot = pilot_for(objective)
    starts = choose_starts(Density(objective, journal, conditions), given, count, pilot)
    precision = _COARSE if objective.is_rough else FINE

    journal.progress.begin("Maximising")
    maxima = []
    for number, start in enumerate(starts):
        density = Density(objective, journal, conditions)
        # A pilot would lead every start to the pilot's peak, so only the first follows it, and never a user's start.
        follows_pilot = number == 0 and not given
        factorisations_before = journal.factorisations
        peak = climb(density, start, precision, pilot if follows_pilot else None)[0]
        maxima.append(_Maximum(peak, density, journal.factorisations - factorisations_before))
    return maxima


def _table(best: _Maximum, maxima: list[_Maximum]) -> xr.Dataset:
    """Return the estimates at the `best` maximum, and what each start reached."""
    density = best.density
    problem = density.objective.problem
    # A climb does not keep its coefficients.
    no_coefficients = [np.nan] * len(problem.coefficients.fixed)
    reached = []
    for maximum in maxima:
        values, _ = problem.space.decode(maximum.peak.z)
        reached.append(report(problem, values) + no_coefficients)

    auxiliary = density.conditions.auxiliary
    estimates, errors = density.journal.here(estimates_and_errors, best.peak.z, auxiliary, best.peak.curvature)
    lower, upper = confidence_limits(problem, estimates, errors)
    parameters = reported(problem) + problem.coefficients.parameters
    return xr.Dataset(
        {
            "estimate": ("parameter", estimates),
            "standard_error": ("parameter", errors),
            "lower": ("parameter", lower),
            "upper": ("parameter", upper),
            "log_likelihood": ("start", [float(maximum.peak.log_density) for maximum in maxima]),
            "converged": ("start", [bool(maximum.peak.converged) for maximum in maxima]),
            "evaluations": ("start", [maximum.factorisations for maximum in maxima]),
            "reached": (("start", "parameter"), reached),
        },
        {"parameter": np.array([parameter.key for parameter in parameters], dtype=object)},
    )


def _takes_latent_mode(objective: Objective) -> TypeGuard[ApproximateObjective]:
    """Whether the latent terms are integrated by Laplace's approximation: a normal about their mode."""
    return isinstance(objective, ApproximateObjective) and objective.approximation is LatentMode


def _checked_bias(best: _Maximum) -> float:
    """Return how many standard errors that approximation moves an estimate, and warn if they are too many."""
    bias = best.density.journal.here(latent_mode_bias, best.peak, best.density.conditions.auxiliary)
    if bias > GREATEST_BIAS:
        warn(
            f"Laplace's approximation over the latent field is poor for these data, as it is for binary values and "
            f"small counts: it moves an estimate by about {bias:.1f} standard errors. {LAPLACE_IS_POOR}",
            ConvergenceWarning,
        )
    return bias


def _density_for_drawing(density: Density) -> Density:
    """Return the density that the fields are drawn from.

    Under a link their posterior is skewed, so a normal about its mode would expect too many counts.
    """
    if not _takes_latent_mode(density.objective):
        return density
    objective = density.objective.with_propagation()
    density.journal.workers.share(objective)
    return Density(objective, density.journal, Conditions(objective.first_auxiliary))


def maximum_seconds(objective: Objective, starts: int, count: int) -> float:
    """Estimate the seconds that a fit takes, with so many `starts` and `count` draws."""
    costly_count = len(objective.costly)
    factorisations = 2  # for the estimates and for the draws
    if costly_count:
        for_gradients = _USUAL_GRADIENTS * (costly_count + 1)
        for_hessians = 2 * costly_count**2
        factorisations += starts * (for_gradients + for_hessians)
    return factorisations * objective.choice.seconds + drawing_seconds(objective, count)

"""Draw the hyperparameters from an emulator of their posterior, which is checked against the exact one.

Write f for the exact log posterior, which needs a factorisation at each point, and f̂ for its emulator. `integrate`
takes these stages:

1. Find the posterior's peaks. The first emulator learns the points that were tried on the way.
2. Draw fresh points from exp(τ f̂), where the power τ is a little under 1.
3. Compute f at those points, and check how far the emulator's errors could move the posterior.
4. Learn those points too, and some cheap ones. Go back to stage 2 until the checks are worth enough exact draws.
5. Draw from exp(f̂). If the checks never got that far, fall back on importance sampling with exact weights.

A discrete prior makes steps in the density, and so goes straight to the exact weights.
"""

import math
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.density import Conditions, Density
from xstbayes.inference.drawing.conditional_draws import draw_at, drawing_seconds
from xstbayes.inference.journal import Journal
from xstbayes.inference.laplace import costs
from xstbayes.inference.laplace.checks import Check, total_ess
from xstbayes.inference.laplace.emulator import Emulator
from xstbayes.inference.laplace.exact import EXACT_ESS, weigh_exactly
from xstbayes.inference.laplace.importance import resample
from xstbayes.inference.laplace.population import SIZE, Population
from xstbayes.inference.laplace.sketch import Sketch
from xstbayes.inference.objective import Objective
from xstbayes.inference.optimise.mode import posterior_peaks
from xstbayes.inference.optimise.newton import Peak
from xstbayes.inference.proposals.mixtures import Mixture
from xstbayes.inference.streams import Stage
from xstbayes.problem.problem import Problem
from xstbayes.results import diagnostics
from xstbayes.results.diagnostics import GREATEST_ERROR
from xstbayes.results.draws import ChainDraws, spaced
from xstbayes.warn import ConvergenceWarning, warn

# Fresh points come from the emulator to a power under 1. They then reach further, and find mass that it lacks. That
# costs about this share of their worth, in any number of dimensions.
_TEMPERING_LOSS = 0.25
# In few dimensions the power stops at this, since points that reach further still would have no weight.
_LEAST_POWER = 0.65
# The first emulator takes the climbs' points that lie less than this far below a peak, and 1 more for each parameter.
_CLIMBED_DEPTH = 10
# It takes at most so many for each parameter and peak, since they crowd there.
_CLIMBED_PER_PARAMETER = 15
# After so many checks, the emulator also learns points that differ only in the cheap parameters, and so cost little.
_CHECKS_WITH_CHEAP_POINTS = 2
# Each tail of each such parameter has this many of them.
_CHEAP_POINTS_A_TAIL = 7
# Exact weighing starts from the emulator's draws, with this share from the normals at the peaks as a guard.
_PEAKS_SHARE = 0.2


@dataclass(frozen=True)
class _Sample:
    """The (draw, parameter) points of a fit, and what it records of their accuracy."""

    points: Array
    error: float  # the largest standard error of a mean, in posterior standard deviations
    pareto_k: float
    weighed: int = 0  # how many points had exact weights


def integrate(
    objective: Objective, journal: Journal, given: list[Array], chains: int, draws: int, seed: int
) -> tuple[ChainDraws, dict]:
    """Return the draws, and facts about their accuracy. The search for the peaks tries the `given` starts too."""
    density, points, facts = explore(objective, journal, given, chains * draws, seed)
    return draw_at(density, points, chains, seed), facts


def explore(
    objective: Objective, journal: Journal, given: list[Array], count: int, seed: int
) -> tuple[Density, Array, dict]:
    """Return the exact density, `count` (draw, parameter) points from the posterior, and facts about their accuracy."""
    checks: list[Check] = []
    if not len(objective.explored):
        density = Density(objective, journal, Conditions(objective.first_auxiliary))
        sample = _Sample(np.zeros((count, 0)), error=0.0, pareto_k=0.0)
    else:
        journal.progress.begin("Finding the mode", costs.laplace_seconds(objective, count))
        peaks, climbed = posterior_peaks(objective, journal, given)
        # A rough density is only right at the point that was factorised.
        conditions = Conditions(climbed.conditions.auxiliary, shares_factors=not objective.is_rough)
        density = Density(objective, journal, conditions)
        if objective.discrete:
            sample = _by_exact_weights(density, peaks, None, count, seed)
        else:
            surrogate = _Surrogate(density, peaks, *climbed.history(), seed)
            checks = _check_and_learn(density, surrogate, count)
            sample = _accept_or_weigh(density, peaks, surrogate, checks, count, seed)

    facts = {"approximation_error": sample.error, "pareto_k": sample.pareto_k, "checks": len(checks)}
    if sample.weighed:
        facts["weighed"] = sample.weighed
    return density, sample.points, facts


def _near_the_peaks(log_densities: Array, peaks: list[Peak]) -> Array:
    """Return the rows of some climbed points, spread over the order in which they were tried, and so over the peaks."""
    dimension = len(peaks[0].z)
    rows = np.flatnonzero(log_densities > peaks[-1].log_density - _CLIMBED_DEPTH - dimension)
    return rows[spaced(min(_CLIMBED_PER_PARAMETER * dimension * len(peaks), len(rows)), len(rows))]


class _Surrogate:
    """The emulator, with the points that it has learnt and a population that draws from it."""

    def __init__(self, density: Density, peaks: list[Peak], points: Array, log_densities: Array, seed: int) -> None:
        objective = density.objective
        self._space = objective.problem.space
        self._sketch = Sketch(objective.problem)
        self._progress = density.journal.progress
        rng = np.random.default_rng([seed, Stage.EMULATION])
        self._population = Population(self._space, Mixture.at(peaks).whole(), rng)

        rows = _near_the_peaks(log_densities, peaks)
        self._points = points[rows]
        self._log_densities = log_densities[rows]
        self.learn(np.array([peak.z for peak in peaks]), np.array([peak.log_density for peak in peaks]))

    def learn(self, points: Array, log_densities: Array) -> None:
        """Refit the emulator, with the exact log densities at more (point, parameter) values."""
        self._points = np.concatenate([self._points, points])
        self._log_densities = np.concatenate([self._log_densities, log_densities])
        self.emulator = Emulator(self._space, self._sketch, self._points, self._log_densities, self._population.points)

    def draw(self, count: int, power: float = 1.0) -> Array:
        """Return (point, parameter) draws from exp(power · f̂)."""
        seconds_a_point = costs.emulator_seconds(len(self._space.free), len(self._points))

        def log_density(points: Array) -> Array:
            self._progress.advance(len(points) * seconds_a_point)
            return power * self.emulator(points)

        self._population.follow(log_density)
        if count > SIZE:
            self._population.multiply(log_density, count)
        return self._population.points[:count].copy()

    @property
    def last_draws(self) -> Array:
        """The whole population, of which `draw` last returned some."""
        return self._population.points

    def standardised(self, points: Array) -> Array:
        """Return (point, parameter) values in the standard deviations of the last draws, about their mean."""
        return (points - self.last_draws.mean(axis=0)) / self.last_draws.std(axis=0)


def _check_and_learn(density: Density, surrogate: _Surrogate, count: int) -> list[Check]:
    """Do stages 2 to 4, and return each check."""
    objective = density.objective
    # For a normal in n dimensions, the loss is about (1 − τ)² n / 2.
    power = max(1 - math.sqrt(2 * _TEMPERING_LOSS / len(objective.explored)), _LEAST_POWER)
    checks: list[Check] = []
    for fresh_count in costs.fresh_counts(objective):
        if total_ess(checks) >= costs.aimed_ess(objective, checks, count):
            break
        density.journal.progress.begin("Checking", costs.seconds_left(objective, checks, count))
        points = surrogate.draw(fresh_count, power)
        exact = density(points)
        checks.append(Check.of(exact, surrogate.emulator(points), power, surrogate.standardised(points)))
        if len(checks) <= _CHECKS_WITH_CHEAP_POINTS and len(objective.cheap) and not objective.is_rough:
            cheap_points = _in_the_cheap_tails(objective, surrogate, points[exact.argmax()])
            points = np.concatenate([points, cheap_points])
            exact = np.concatenate([exact, density(cheap_points)])
        surrogate.learn(points, exact)
    return checks


def _in_the_cheap_tails(objective: Objective, surrogate: _Surrogate, near: Array) -> Array:
    """Return points that share one factorisation with `near`, and take their cheap parameters from the tails.

    Only the sites inform those parameters, so their tails are heavy, and a check's few points would leave them rough.
    """
    cheap = objective.cheap
    drawn = surrogate.last_draws
    ranks = np.argsort(drawn[:, cheap], axis=0)
    rows = np.unique([ranks[:_CHEAP_POINTS_A_TAIL], ranks[-_CHEAP_POINTS_A_TAIL:]])
    points = np.tile(near, (len(rows), 1))
    points[:, cheap] = drawn[np.ix_(rows, cheap)]
    return points


def _accept_or_weigh(
    density: Density, peaks: list[Peak], surrogate: _Surrogate, checks: list[Check], count: int, seed: int
) -> _Sample:
    """Do stage 5."""
    ess = total_ess(checks)
    if ess < diagnostics.LEAST_ESS:
        return _by_exact_weights(density, peaks, surrogate, count, seed)
    return _Sample(surrogate.draw(count), ess**-0.5, checks[-1].pareto_k)


def _by_exact_weights(
    density: Density, peaks: list[Peak], surrogate: _Surrogate | None, count: int, seed: int
) -> _Sample:
    """Return points that are resampled by exact importance weights. Warn if the weights are poor."""
    objective = density.objective
    density.journal.progress.begin("Weighing", costs.weighing_seconds(objective) + drawing_seconds(objective, count))
    rng = np.random.default_rng([seed, Stage.RESAMPLING])
    rough = Mixture.at(peaks).whole().draw(EXACT_ESS, rng)
    if surrogate is not None:
        # An emulator that failed is still a better guide than the peaks.
        from_peaks = round(EXACT_ESS * _PEAKS_SHARE)
        rough[from_peaks:] = surrogate.draw(EXACT_ESS - from_peaks)

    sample = weigh_exactly(density, rough, count, rng)
    if not sample.is_reliable:
        warn(
            f"The Laplace fit is not reliable: Pareto k is {sample.pareto_k:.2f} (aim for at most "
            f"{diagnostics.GREATEST_PARETO_K}), its weights are worth {sample.ess:.0f} points, and its means "
            f"err by {sample.error:.2f} sd (aim for at most {GREATEST_ERROR}). The posterior is far from normal: "
            f"{better_than_laplace(objective.problem)}.",
            ConvergenceWarning,
        )
    points = sample.points[resample(sample.weights, count, rng)]
    return _Sample(points, sample.error, sample.pareto_k, weighed=len(sample.points))


def better_than_laplace(problem: Problem) -> str:
    """Return the advice for a fit whose approximation is poor."""
    has_mcmc = not problem.structure.likelihood.family.link
    return "use method='mcmc'" if has_mcmc else "give firmer priors to what the data say little about, or fix it"

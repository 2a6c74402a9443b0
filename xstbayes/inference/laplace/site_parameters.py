"""The parameters that need no new factorisation, learnt exactly at the peak of the others.

They are those of the site terms. Only the sites inform them, so their posterior is often far from normal: either
variance may vanish if the other takes its place, and a sill may grow with its range.
"""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.system import SiteTerm
from xstbayes.inference.density import Conditions, Density, LocalDensity
from xstbayes.inference.drawing.strata import stratify
from xstbayes.inference.laplace.importance import resample, weigh
from xstbayes.inference.objective import Objective
from xstbayes.inference.optimise.newton import LogDensities, Peak, climb_cheaply
from xstbayes.inference.proposals.mixtures import Mixture, Proposal
from xstbayes.inference.proposals.splines import SplineProposal, spline_through
from xstbayes.inference.streams import Stage

# Offsets up to about this, on the unconstrained scale, are left as they are.
_STRAIGHT = 1.2
# The largest argument of `sinh`, and the step of a finite difference.
_FURTHEST, _STEP = 6.0, 1e-3
# The sites pin down the semivariance at about this share of a typical range, whatever the sill and the range.
_PINNED = 0.25
# An arm is looked for this far from the peak, is about this long, and is absent if it is this far down.
_ARM, _ARM_SD, _NO_ARM = 2.0, 0.8, 8.0
# The points follow the posterior to this power, so that they reach along its arms.
_TEMPER = 0.7
# For each parameter: the points in a batch, what a round's weights should be worth, and its most points.
_BATCH, _ENOUGH, _MOST = 80, 130, 320
# Rounds go on until a trial of the proposal has weights that are worth this share of it.
_EFFICIENT, _TRIAL, _MOST_ROUNDS = 0.8, 300, 3
# The first proposal gives these shares to the arms, and to a copy of the peak that is twice as wide.
_ARMS_SHARE, _WIDE_SHARE = 0.4, 0.3
# A semivariance under this share of the sill is rounding.
_LEAST_SEMIVARIANCE = 1e-9


class _Chart:
    """Coordinates about the peak in which the posterior is compact. The parameters are mostly logs.

    A semivariance takes the place of each sill, which straightens the thin ridge of long ranges. That and the
    nugget then give way to their sum and their ratio, and `asinh` of the offsets draws in the long arms.
    """

    def __init__(self, objective: Objective, z: Array) -> None:
        self._space, self._places = objective.problem.space, objective.cheap
        self._values = self._space.decode(z)[0]
        at = {self._space.free[place]: i for i, place in enumerate(objective.cheap)}
        variograms = dict.fromkeys(own for each in objective.problem.structure.of(SiteTerm) for own in each.by_response)
        surfaces = [each for each in variograms if each.sill in at]
        self._decays = [(at[each.sill], at[each.decay]) for each in surfaces if each.decay in at]
        self._nuggets = [(at[each.sill], at[each.nugget]) for each in surfaces if each.nugget in at]
        self._top = self._straightened(z[None, objective.cheap])[0]
        #: The coordinates along which the posterior may have arms: all but the sums.
        self.armed = np.setdiff1d(np.arange(len(at)), [sill for sill, _ in self._nuggets])

    def _log_semivariance(self, decay_at: int, z: Array) -> Array:
        place = self._places[decay_at]
        parameter, value = self._space.free[place], self._space.constraints[place].value(z)
        assert parameter.correlation is not None
        decay = parameter.reach(self._values) / value if parameter in self._space.ranges else value
        correlation = parameter.correlation(decay * _PINNED * parameter.start, parameter.smoothness_in(self._values))
        return np.log(np.maximum(1 - correlation, _LEAST_SEMIVARIANCE))

    def _straightened(self, points: Array) -> Array:
        points = points.copy()
        for sill, decay in self._decays:
            points[:, sill] += self._log_semivariance(decay, points[:, decay])
        for sill, nugget in self._nuggets:
            ratios = points[:, nugget] - points[:, sill]
            points[:, sill], points[:, nugget] = points[:, sill] + np.logaddexp(0, ratios), ratios
        return points

    def coordinates(self, points: Array) -> Array:
        return _STRAIGHT * np.arcsinh((self._straightened(points) - self._top) / _STRAIGHT)

    def points(self, coordinates: Array) -> tuple[Array, Array]:
        """Return the cheap parameters at these coordinates, and the log Jacobian. Straightening keeps volumes."""
        scaled = np.clip(coordinates / _STRAIGHT, -_FURTHEST, _FURTHEST)
        points = self._top + _STRAIGHT * np.sinh(scaled)
        for sill, nugget in self._nuggets:
            points[:, sill] -= np.logaddexp(0, points[:, nugget])
            points[:, nugget] += points[:, sill]
        for sill, decay in self._decays:
            points[:, sill] -= self._log_semivariance(decay, points[:, decay])
        return points, np.log(np.cosh(scaled)).sum(axis=1)

    def convert(self, mixture: Mixture) -> Mixture:
        """Return a mixture over the cheap parameters in these coordinates, to first order."""
        means, steps = self.coordinates(mixture.means), _STEP * np.eye(len(self._top))
        slopes = np.stack([self.coordinates(mixture.means + step) - means for step in steps], axis=2) / _STEP
        return Mixture(mixture.weights, means, slopes @ mixture.covariances @ slopes.mT)


@dataclass(frozen=True)
class _Explored:
    """Points with their exact heights, which of them are a sample, and a mixture that covers them."""

    points: Array
    log_densities: Array
    typical: Array
    mixture: Mixture

    def proposal(self) -> SplineProposal | Proposal:
        typical = np.resize(self.typical, len(self.points))
        moves = np.column_stack([self.points[typical], self.points, self.log_densities - self.log_densities[typical]])
        return spline_through(self.mixture, moves) or self.mixture.whole()


def _with_arms(exact: LogDensities, mixture: Mixture, armed: Array) -> Mixture:
    """Add a component where each parameter is far from the peak and the others make up for it, if they can."""
    size = mixture.means.shape[1]
    top, arms = exact(np.zeros((1, size))).item(), []
    for place in armed:
        others = np.delete(np.arange(size), place)
        for offset in (-_ARM, _ARM):
            arm = climb_cheaply(exact, offset * np.eye(size)[place], others)
            if arm.log_density > top - _NO_ARM:
                curvature = np.eye(size) / _ARM_SD**2
                curvature[np.ix_(others, others)] = arm.curvature / 2 + np.eye(size - 1) / _ARM**2
                arms.append(Peak(arm.z, arm.log_density * _TEMPER, curvature))
    return mixture.mixed_with(Mixture.at(arms), _ARMS_SHARE) if arms else mixture


def _learn(objective: Objective, conditions: Conditions, z: Array, mixture: Mixture, seed: int) -> _Explored:
    density, size = LocalDensity(objective, conditions), len(objective.cheap)
    rng = np.random.default_rng([seed, Stage.SITE_PARAMETERS])
    chart = _Chart(objective, z)
    density(z[None])

    def exact(coordinates: Array) -> Array:
        points = np.tile(z, (len(coordinates), 1))
        points[:, objective.cheap], jacobians = chart.points(coordinates)
        return density(points) + jacobians

    mixture = _with_arms(exact, mixture, chart.armed)
    points, log_densities = np.zeros((0, size)), np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        sample = weigh(lambda each: _TEMPER * exact(each), mixture, _BATCH * size, _ENOUGH * size, _MOST * size, rng)
        mixture, own = sample.mixture, sample.log_densities / _TEMPER
        typical = len(points) + resample(sample.weights * np.exp((1 - _TEMPER) * (own - own.max())), len(own), rng)
        points, log_densities = np.concatenate([points, sample.points]), np.concatenate([log_densities, own])
        found = _Explored(points, log_densities, rng.permutation(typical), mixture)
        proposal = found.proposal()
        trial = proposal.draw(_TRIAL, rng)
        ratios = exact(trial) - proposal.log_density(trial)
        weights = np.exp(ratios - ratios.max())
        if weights.mean() ** 2 >= _EFFICIENT * (weights**2).mean():
            break
    return found


class SiteProposal:
    """Importance sampling finds their posterior at the peak, and a spline through its points follows that closely."""

    def __init__(self, density: Density, peaks: list[Peak], seed: int) -> None:
        objective, journal = density.objective, density.journal
        self._chart = _Chart(objective, peaks[0].z)
        first = self._chart.convert(Mixture.at(peaks).marginal(objective.cheap))
        found = journal.here(
            _learn, density.conditions, peaks[0].z, first.mixed_with(first.widened(2.0), _WIDE_SHARE), seed
        )
        journal.factorisations += 1
        self._sample, self._proposal = found.points[found.typical], found.proposal()

    def representatives(self, count: int, rng: np.random.Generator) -> Array:
        """Return a few points that have the posterior's mean and covariance between them."""
        leaders = stratify(self._sample, min(count, len(self._sample)), rng)[1]
        return self._chart.points(self._sample[leaders])[0]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return independent proposals, and their log densities up to a constant."""
        coordinates = self._proposal.draw(count, rng)
        points, jacobians = self._chart.points(coordinates)
        return points, self._proposal.log_density(coordinates) - jacobians

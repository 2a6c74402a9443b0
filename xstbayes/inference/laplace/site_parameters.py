"""The posterior of the cheap parameters, which is learnt exactly at the peak of the costly ones.

The cheap parameters are those of the site terms. Only the sites inform them, so their posterior p is often far from
normal: either variance may vanish if the other takes its place, and a sill may grow with its range. It is learnt on
one factorisation, in the coordinates of a `SiteChart`, in these stages:

1. The first proposal is the normal at each peak, a wider copy, and a component on each long *arm* that is found.
2. Importance sampling draws points from p to the power τ, which is `_TEMPER`, and computes p at each.
3. A spline through those log densities becomes the proposal. If a trial of it has uneven weights, stage 2 is repeated.

The proposal need not be exact, since Metropolis's rule corrects its draws later.
"""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.density import Conditions, Density, LocalDensity
from xstbayes.inference.drawing.strata import stratify
from xstbayes.inference.laplace.importance import resample, weigh
from xstbayes.inference.laplace.site_chart import SiteChart
from xstbayes.inference.objective import Objective
from xstbayes.inference.optimise.newton import LogDensities, Peak, climb_cheaply
from xstbayes.inference.proposals.mixtures import Mixture, StudentMixture
from xstbayes.inference.proposals.splines import SplineProposal, TriedMoves, spline_through
from xstbayes.inference.streams import Stage

# The first proposal has a copy of the peaks that is this many times as wide, since their normals miss the tails.
_WIDENING = 2.0
# That copy takes this share of it.
_WIDE_SHARE = 0.3
# The arms then take this share, since they may hold much of the mass.
_ARMS_SHARE = 0.4
# An arm is looked for this far from the peak, in the chart's coordinates.
_ARM_OFFSET = 2.0
# Its component has this standard deviation along the arm.
_ARM_SD = 0.8
# There is no arm if the log density there is this far below the peak's.
_NO_ARM_DEPTH = 8.0
# The points follow the posterior to this power, so that they reach along its arms.
_TEMPER = 0.7
# A batch has so many points for each parameter, which is enough to refit the mixture to.
_BATCH_PER_PARAMETER = 80
# A round's weights should be worth so many points for each parameter, which is enough to fit the spline to.
_ESS_PER_PARAMETER = 130
# A round stops short at so many points for each parameter, since the next can go on from there.
_MOST_POINTS_PER_PARAMETER = 320
# The proposal is tried on so many points, which is enough to judge its weights.
_TRIAL_SIZE = 300
# It is good enough if their weights are worth this share of them.
_GOOD_EFFICIENCY = 0.8
# After so many rounds the proposal stands, since a poor one only costs refusals.
_MOST_ROUNDS = 3


class SiteProposal:
    """A proposal that closely follows the posterior of the cheap parameters at the highest peak."""

    def __init__(self, density: Density, peaks: list[Peak], seed: int) -> None:
        objective = density.objective
        self._chart = SiteChart(objective, peaks[0].z)
        normals = self._chart.convert(Mixture.at(peaks).marginal(objective.cheap))
        first_mixture = normals.mixed_with(normals.widened(_WIDENING), _WIDE_SHARE)
        explored = density.journal.here(_explore, density.conditions, peaks[0].z, first_mixture, seed)
        density.journal.factorisations += 1
        self._sample = explored.points[explored.typical]
        self._proposal = explored.proposal()

    def representatives(self, count: int, rng: np.random.Generator) -> Array:
        """Return a few (point, cheap parameter) values that have the posterior's mean and covariance between them."""
        _, leaders = stratify(self._sample, min(count, len(self._sample)), rng)
        points, _ = self._chart.points(self._sample[leaders])
        return points

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return independent (point, cheap parameter) proposals, and their log densities up to a constant."""
        coordinates = self._proposal.draw(count, rng)
        points, log_jacobians = self._chart.points(coordinates)
        return points, self._proposal.log_density(coordinates) - log_jacobians


@dataclass(frozen=True)
class _Explored:
    """The points at which the posterior has been computed, in the chart's coordinates."""

    points: Array  # (point, coordinate)
    log_densities: Array
    typical: Array  # rows of the points, with repeats, that are a sample of the posterior
    mixture: Mixture  # which covers the points

    def proposal(self) -> SplineProposal | StudentMixture:
        """Return a spline through the log densities, or the mixture if no spline can be fitted."""
        # A spline is fitted to a chain's moves, so each point is made the end of a move from a typical one.
        starts = np.resize(self.typical, len(self.points))
        gains = self.log_densities - self.log_densities[starts]
        moves = TriedMoves(self.points[starts], self.points, gains)
        return spline_through(self.mixture, moves) or self.mixture.whole()


def _explore(objective: Objective, conditions: Conditions, z: Array, mixture: Mixture, seed: int) -> _Explored:
    """Sample the cheap parameters, with the costly ones at the peak `z`, until the points give a good proposal."""
    rng = np.random.default_rng([seed, Stage.SITE_PARAMETERS])
    chart = SiteChart(objective, z)
    density = LocalDensity(objective, conditions)
    # The peak is evaluated first, so that every later point shares its factorisation and its pseudo-data.
    density(z[None])

    def exact(coordinates: Array) -> Array:
        points = np.tile(z, (len(coordinates), 1))
        points[:, objective.cheap], log_jacobians = chart.points(coordinates)
        return density(points) + log_jacobians

    explored = _Explored(
        points=np.zeros((0, len(objective.cheap))),
        log_densities=np.zeros(0),
        typical=np.zeros(0, int),
        mixture=_with_arms(exact, mixture, chart.arm_columns),
    )
    for _ in range(_MOST_ROUNDS):
        explored = _with_another_round(exact, explored, rng)
        if _is_efficient(exact, explored.proposal(), rng):
            break
    return explored


def _with_arms(exact: LogDensities, mixture: Mixture, arm_columns: Array) -> Mixture:
    """Add a component wherever one coordinate can be far from the peak, because the others make up for it."""
    size = mixture.means.shape[1]
    peak_log_density = exact(np.zeros((1, size))).item()
    arms = []
    for column in arm_columns:
        across = np.delete(np.arange(size), column)
        for offset in (-_ARM_OFFSET, _ARM_OFFSET):
            arm = climb_cheaply(exact, offset * np.eye(size)[column], across)
            if arm.log_density > peak_log_density - _NO_ARM_DEPTH:
                curvature = np.eye(size) / _ARM_SD**2
                # The climb's curvature is rough, so the component is made wider, though never wider than the offset.
                curvature[np.ix_(across, across)] = arm.curvature / 2 + np.eye(size - 1) / _ARM_OFFSET**2
                arms.append(Peak(arm.z, arm.log_density * _TEMPER, curvature))
    return mixture.mixed_with(Mixture.at(arms), _ARMS_SHARE) if arms else mixture


def _with_another_round(exact: LogDensities, explored: _Explored, rng: np.random.Generator) -> _Explored:
    """Add a weighted sample from p^τ to the points. Its weights times p^(1 − τ) choose the typical points."""
    size = explored.points.shape[1]
    sample = weigh(
        lambda coordinates: _TEMPER * exact(coordinates),
        explored.mixture,
        batch_size=_BATCH_PER_PARAMETER * size,
        aimed_ess=_ESS_PER_PARAMETER * size,
        most_points=_MOST_POINTS_PER_PARAMETER * size,
        rng=rng,
    )
    log_densities = sample.log_densities / _TEMPER
    posterior_weights = sample.weights * np.exp((1 - _TEMPER) * (log_densities - log_densities.max()))
    typical = len(explored.points) + resample(posterior_weights, len(log_densities), rng)
    return _Explored(
        points=np.concatenate([explored.points, sample.points]),
        log_densities=np.concatenate([explored.log_densities, log_densities]),
        typical=rng.permutation(typical),
        mixture=sample.mixture,
    )


def _is_efficient(exact: LogDensities, proposal: SplineProposal | StudentMixture, rng: np.random.Generator) -> bool:
    """Whether a trial of the proposal has even weights w, by their efficiency mean(w)² / mean(w²)."""
    trial = proposal.draw(_TRIAL_SIZE, rng)
    log_ratios = exact(trial) - proposal.log_density(trial)
    weights = np.exp(log_ratios - log_ratios.max())
    return weights.mean() ** 2 >= _GOOD_EFFICIENCY * (weights**2).mean()

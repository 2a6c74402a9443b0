"""Importance sampling on the exact density, for posteriors that the emulator cannot follow.

"Exact" means not emulated. With pseudo-data, the density is still their approximation.

Weights can look healthy and still miss a part of the posterior. So the sampling is repeated, each time adapting by
itself, and the error is measured by how far the repeats disagree. The stages are these:

1. A rough sample gives the coordinates to work in, which straighten any `trades`, and a first proposal in them.
2. One repeat is made. If its points show other trades than the rough sample did, they take that sample's place.
3. A second repeat is made from the same start, and the two are pooled.
4. If they disagree, or their weights have a heavy tail, the start lacked some arm of the posterior. Their points then
   give a wider start, from which two new repeats are made.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.density import Density
from xstbayes.inference.laplace.importance import WeightedSample, covering, effective_sample_size, resample, weigh
from xstbayes.inference.laplace.trades import Trades
from xstbayes.inference.proposals.mixtures import Mixture
from xstbayes.parameters.space import Space
from xstbayes.results import diagnostics

#: The weights should be worth as many points as there are draws, up to this many.
EXACT_ESS = 1000
# A batch has so many points, which is enough to refit a proposal to.
_BATCH_SIZE = 250
# A pair of repeats stops short at so many points, since a proposal that still misses is unlikely to improve. No restart
# begins once that many are spent, so a whole run may take two and a half times as many.
_MOST_POINTS = 12_000
# That budget is cut to the points that these estimated seconds buy, so a large fit ends with a warning in fair time.
_MOST_SECONDS = 1200.0
# It takes two repeats to disagree.
_REPEATS = 2
# A wider start is tried at most this many times. One nearly always does.
_MOST_RESTARTS = 3
# It covers the posterior to this power, which reaches further along its arms.
_TEMPER = 0.7
# Points further down the log density than this gain no more weight from that, so that a stray one cannot take it all.
_DEEPEST = 15.0
# Weights that are worth fewer points than this for each parameter cannot shape a start.
_LEAST_ESS_A_PARAMETER = 10
# Sampling fails if over this share of its points are impossible, once a correlation has proved invalid.
_GREATEST_INDEFINITE_SHARE = 0.1
# It fails in any case if over this share of them are impossible.
_GREATEST_IMPOSSIBLE_SHARE = 0.8


@dataclass(frozen=True)
class PooledRepeats:
    """The weighted (point, parameter) values of all the repeats, and how good they are."""

    points: Array
    weights: Array
    error: float  # the largest standard error of a parameter's mean, in posterior standard deviations
    pareto_k: float

    @property
    def ess(self) -> float:
        return effective_sample_size(self.weights)

    @property
    def is_reliable(self) -> bool:
        has_light_tail = self.pareto_k <= diagnostics.GREATEST_PARETO_K
        return has_light_tail and self.ess >= diagnostics.LEAST_ESS and self.error <= diagnostics.GREATEST_ERROR


@dataclass(frozen=True)
class _RepeatStart:
    """The coordinates in which each repeat works, and its first proposal in them."""

    trades: Trades
    proposal: Mixture

    @classmethod
    def covering(cls, sample: Array, space: Space, rng: np.random.Generator) -> Self:
        """Return a start that covers a (point, parameter) sample of the posterior, and reaches beyond it."""
        trades = Trades.seen_in(sample, space)
        return cls(trades, covering(trades.straighten(sample), rng))


def weigh_exactly(density: Density, rough: Array, count: int, rng: np.random.Generator) -> PooledRepeats:
    """Return a sample that is good for `count` draws, starting from a `rough` one of (point, parameter) values."""
    objective = density.objective
    space = objective.problem.space
    ess_per_repeat = np.clip(count, diagnostics.AIMED_ESS, EXACT_ESS) / _REPEATS
    affordable_points = _MOST_SECONDS / objective.choice.seconds
    most_points = int(np.clip(affordable_points, _REPEATS * _BATCH_SIZE, _MOST_POINTS))

    def repeat(start: _RepeatStart) -> WeightedSample:
        return _weigh_once(density, start, ess_per_repeat, most_points // _REPEATS, rng)

    start = _RepeatStart.covering(rough, space, rng)
    first = repeat(start)
    # Exact points show the trades better than rough ones. A repeat that was blind to one only serves as a start.
    better = first.points[resample(first.weights, len(rough), rng)]
    if first.ess >= ess_per_repeat and Trades.seen_in(better, space) != start.trades:
        start = _RepeatStart.covering(better, space, rng)
        first = repeat(start)

    repeats = [first, repeat(start)]
    sample = _pooled(repeats)
    spent = len(sample.points)
    for _ in range(_MOST_RESTARTS):
        can_shape_a_start = sample.ess >= _LEAST_ESS_A_PARAMETER * len(space.free)
        if sample.is_reliable or spent >= most_points or not can_shape_a_start:
            break
        start = _RepeatStart.covering(_tempered(repeats, len(rough), rng), space, rng)
        repeats = [repeat(start) for _ in range(_REPEATS)]
        sample = _pooled(repeats)
        spent += len(sample.points)
    return sample


def _tempered(repeats: list[WeightedSample], count: int, rng: np.random.Generator) -> Array:
    """Resample the repeats' points so that they follow the posterior to the power `_TEMPER`."""
    points = np.concatenate([repeat.points for repeat in repeats])
    weights = np.concatenate([repeat.weights for repeat in repeats])
    log_densities = np.concatenate([repeat.log_densities for repeat in repeats])
    depths = np.minimum(log_densities.max() - log_densities, _DEEPEST)
    return points[resample(weights * np.exp((1 - _TEMPER) * depths), count, rng)]


def _weigh_once(
    density: Density, start: _RepeatStart, aimed_ess: float, most_points: int, rng: np.random.Generator
) -> WeightedSample:
    """Make one repeat in the `start`'s coordinates, and return its points as parameters again."""

    def log_density(coordinates: Array) -> Array:
        # The trades keep volumes, so there is no Jacobian.
        return density(start.trades.restore(coordinates))

    sample = weigh(log_density, start.proposal, _BATCH_SIZE, aimed_ess, most_points, rng)
    allowed_share = _GREATEST_INDEFINITE_SHARE if density.objective.indefinite else _GREATEST_IMPOSSIBLE_SHARE
    if sample.impossible_share > allowed_share:
        raise density.objective.failure()
    return replace(sample, points=start.trades.restore(sample.points))


def _pooled(repeats: list[WeightedSample]) -> PooledRepeats:
    """Join the repeats, each with an equal share, since a repeat that missed a region has deceptively even weights.

    For R repeats, let b be the variance of a parameter's mean between them, and v its posterior variance. Then

        error² = the largest b / (R v), or Σ w² if that is more.

    A few repeats may agree by chance, but the error is no less than the weights w themselves leave.
    """
    means = np.array([repeat.weights @ repeat.points for repeat in repeats])  # (repeat, parameter)
    points = np.concatenate([repeat.points for repeat in repeats])
    weights = np.concatenate([repeat.weights for repeat in repeats]) / len(repeats)

    variances = weights @ (points - means.mean(axis=0)) ** 2
    disagreement = (means.var(axis=0, ddof=1) / variances).max() / len(repeats)
    error = np.sqrt(np.fmax(disagreement, (weights**2).sum()))

    # Each repeat's ratios are given a mean of 1, so that their tails compare.
    log_ratios = np.concatenate([repeat.log_ratios + np.log(len(repeat.points)) for repeat in repeats])
    _, pareto_k = diagnostics.smoothed(log_ratios)
    return PooledRepeats(points, weights, float(error), float(pareto_k))

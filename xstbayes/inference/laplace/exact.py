"""Importance sampling on the exact density, for posteriors that the emulator cannot follow.

Weights can look healthy and still miss a part of the posterior. So the sampling is repeated, each time adapting on its
own, and the error is measured by how far the repeats disagree.
"""

from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.density import Density
from xstbayes.inference.laplace.importance import GUARD_SHARE, Weighted, resample, weigh
from xstbayes.inference.laplace.trades import Trades
from xstbayes.inference.proposals.mixtures import Mixture, refit
from xstbayes.parameters.space import Space
from xstbayes.results import diagnostics

#: The weights should be worth this many points.
EXACT_ESS = 1000
# A batch of points, and the points and the estimated seconds at which sampling stops short.
_BATCH, _MOST_POINTS, _MOST_SECONDS = 250, 12_000, 1200.0
# Two repeats can disagree. More are made while they do, or while the weights are poor, up to this many.
_FEWEST_REPEATS, _MOST_REPEATS = 2, 6
# The first proposal has at most this many components.
_COMPONENTS = 4
# Sampling fails if these shares of its points are impossible: for an invalid correlation, or for any reason.
_MOST_INDEFINITE, _MOST_IMPOSSIBLE = 0.1, 0.8


@dataclass(frozen=True)
class ExactSample:
    """Weighted (point, parameter) values, and how good they are."""

    points: Array
    weights: Array
    error: float  # the largest standard error of a parameter's mean, in posterior standard deviations
    pareto_k: float

    @property
    def effective(self) -> float:
        return float(1 / (self.weights**2).sum())

    @property
    def is_reliable(self) -> bool:
        has_light_tail = self.pareto_k <= diagnostics.GREATEST_PARETO_K
        return has_light_tail and self.effective >= diagnostics.LEAST_ESS and self.error <= diagnostics.GREATEST_ERROR


def _pooled(repeats: list[Weighted]) -> ExactSample:
    """Join the repeats, each with an equal share. A repeat that missed a region has deceptively even weights."""
    means = np.array([repeat.weights @ repeat.points for repeat in repeats])
    points = np.concatenate([repeat.points for repeat in repeats])
    weights = np.concatenate([repeat.weights for repeat in repeats]) / len(repeats)

    variances = weights @ (points - means.mean(axis=0)) ** 2
    scatter = (means.var(axis=0, ddof=1) / variances).max() / len(repeats)
    # A few repeats may agree by chance, but the error is no less than the weights themselves leave.
    error = np.sqrt(np.fmax(scatter, (weights**2).sum()))
    # Each repeat's ratios have a mean of 1, so that their tails compare.
    log_ratios = np.concatenate([repeat.log_ratios + np.log(len(repeat.points)) for repeat in repeats])
    return ExactSample(points, weights, float(error), float(diagnostics.smoothed(log_ratios)[1]))


@dataclass(frozen=True)
class _Start:
    """The coordinates in which each repeat works, and its first proposal in them."""

    trades: Trades
    proposal: Mixture

    @classmethod
    def covering(cls, sample: Array, space: Space, rng: np.random.Generator) -> "_Start":
        """Return a start that covers a (point, parameter) sample of the posterior, and reaches beyond it."""
        trades = Trades.seen_in(sample, space)
        coordinates = trades.straighten(sample)
        covariance = np.atleast_2d(np.cov(coordinates.T))
        normal = Mixture(np.ones(1), coordinates.mean(axis=0)[None], covariance[None])
        fitted = refit(normal, coordinates, np.ones(len(sample)), len(sample), _COMPONENTS, rng)
        return cls(trades, fitted.mixed_with(fitted.widened(), GUARD_SHARE))


def weigh_exactly(density: Density, rough: Array, count: int, rng: np.random.Generator) -> ExactSample:
    """Return a sample that is good for `count` draws, starting from a `rough` one of (point, parameter) values."""
    objective, space = density.objective, density.objective.problem.space
    enough = np.clip(count, diagnostics.AIMED_ESS, EXACT_ESS) / _FEWEST_REPEATS
    budget = int(np.clip(_MOST_SECONDS / objective.choice.seconds, _FEWEST_REPEATS * _BATCH, _MOST_POINTS))

    def repeat(start: _Start) -> Weighted:
        def log_density(coordinates: Array) -> Array:
            return density(start.trades.restore(coordinates))

        sample = weigh(log_density, start.proposal, _BATCH, enough, budget // _FEWEST_REPEATS, rng)
        if sample.impossible > (_MOST_INDEFINITE if objective.indefinite else _MOST_IMPOSSIBLE):
            raise objective.failure()
        return replace(sample, points=start.trades.restore(sample.points))

    start = _Start.covering(rough, space, rng)
    first = repeat(start)
    # Exact points show the trades better than rough ones. A repeat that was blind to one only serves as a start.
    better = first.points[resample(first.weights, len(rough), rng)]
    if first.effective >= enough and Trades.seen_in(better, space) != start.trades:
        start = _Start.covering(better, space, rng)
        first = repeat(start)

    repeats = [first, repeat(start)]
    sample = _pooled(repeats)
    while not sample.is_reliable and len(repeats) < _MOST_REPEATS and len(sample.points) < budget:
        repeats.append(repeat(start))
        sample = _pooled(repeats)
    return sample

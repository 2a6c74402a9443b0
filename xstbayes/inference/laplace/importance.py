"""Adaptive importance sampling. Every point counts, against the mixture of all the proposals (Cornuet et al. 2012)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from xstbayes._types import Array
from xstbayes.inference.optimise.newton import LogDensities
from xstbayes.inference.proposals.mixtures import Mixture, refit
from xstbayes.results import diagnostics

# The proposal is refitted, to at most this many points, while the weights are worth less than this share of them.
_MOST_FITTED, _EFFICIENT = 1500, 0.6
# The most components that it then has.
_COMPONENTS = 6
# Sampling gives up if less than this share of a batch can be computed.
_LEAST_POSSIBLE = 0.2
# Weights with a Pareto k over this are worth less than they seem, so sampling goes on.
_HEAVY = 0.6
#: A wider copy of a fitted proposal takes this share, which keeps the weights bounded.
GUARD_SHARE = 0.15


@dataclass(frozen=True)
class Weighted:
    """Points with their log densities and their weights, and a proposal that suits them."""

    points: Array
    log_densities: Array
    weights: Array
    log_ratios: Array  # the weights before they were smoothed, which sum to 1
    mixture: Mixture
    impossible: float  # the share of the proposed points at which the density could not be computed

    @property
    def effective(self) -> float:
        return float(1 / (self.weights**2).sum())


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` indices in proportion to the weights, in order, by systematic resampling."""
    return (weights.cumsum()[:-1] / weights.sum()).searchsorted((np.arange(count) + rng.random()) / count)


def weigh(
    log_densities: LogDensities, mixture: Mixture, batch: int, enough: float, most: int, rng: np.random.Generator
) -> Weighted:
    """Draw points a `batch` at a time, until their weights are worth `enough` or there are `most` of them."""
    points, found, proposed, proposals = np.zeros((0, mixture.means.shape[1])), np.zeros(0), np.zeros(0), []
    while True:
        proposals.append(mixture.whole())
        fresh = proposals[-1].draw(batch, rng)
        earlier = np.logaddexp(proposed, proposals[-1].log_density(points))
        proposed = np.concatenate([earlier, np.logaddexp.reduce([each.log_density(fresh) for each in proposals])])
        points, found = np.concatenate([points, fresh]), np.concatenate([found, log_densities(fresh)])
        possible = np.isfinite(found)
        if possible.sum() < _LEAST_POSSIBLE * batch:
            return Weighted(points, found, np.ones(len(points)), np.zeros(len(points)), mixture, 1.0)
        log_ratios = log_softmax((found - proposed)[possible])
        log_weights, k = diagnostics.smoothed(log_ratios)
        sample = Weighted(
            points[possible], found[possible], np.exp(log_weights), log_ratios, mixture, 1 - possible.mean()
        )
        reliable = k <= _HEAVY or sample.effective > _EFFICIENT * len(points)
        if len(points) >= most or (sample.effective >= enough and reliable):
            return sample
        if sample.effective < _EFFICIENT * len(points):
            some, counts = np.unique(resample(sample.weights, _MOST_FITTED, rng), return_counts=True)
            fitted = refit(mixture, sample.points[some], counts, min(sample.effective, len(some)), _COMPONENTS, rng)
            mixture = fitted.mixed_with(fitted.widened(), GUARD_SHARE)

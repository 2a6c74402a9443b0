"""Adaptive importance sampling. Every point counts, against the mixture of all the proposals (Cornuet et al. 2012).

Write p for the density that is sampled, and q₁, …, qₖ for the proposals so far. Each round takes these stages:

1. Draw a batch of points from the newest proposal.
2. Give every point so far the ratio p(x) / Σⱼ qⱼ(x). The `weights` are those ratios, with their tail Pareto-smoothed.
3. Stop if the weights are good enough. If they are uneven, refit the proposal to the weighted points.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from xstbayes._types import Array
from xstbayes.inference.optimise.newton import LogDensities
from xstbayes.inference.proposals.mixtures import Mixture, StudentMixture, refit
from xstbayes.results import diagnostics

# Weights that are worth this share of their points are even enough, and the proposal is not refitted.
_GOOD_EFFICIENCY = 0.6
# Other weights with a Pareto k over this are worth less than they seem, so sampling goes on.
_HEAVY_PARETO_K = 0.6
# Sampling gives up if the possible points are fewer than this share of a batch.
_LEAST_POSSIBLE_SHARE = 0.2
# A proposal is refitted to at most this many points, which keeps that quick.
_MOST_FITTED_POINTS = 1500
# It then has at most this many components, which is enough for a ridge with a few arms.
_MOST_COMPONENTS = 6
# One that is fitted to a rough sample has at most this many.
_MOST_FIRST_COMPONENTS = 4
# A wider copy of a fitted proposal takes this share, which keeps the weights bounded.
_GUARD_SHARE = 0.15


@dataclass(frozen=True)
class WeightedSample:
    """Points with their log densities and their weights, and a proposal that suits them."""

    points: Array  # (point, parameter)
    log_densities: Array
    weights: Array  # which are smoothed, and sum to 1
    log_ratios: Array  # the logs of the weights before they were smoothed
    mixture: Mixture
    impossible_share: float  # of the proposed points, at which the density could not be computed

    @property
    def ess(self) -> float:
        return effective_sample_size(self.weights)


def effective_sample_size(weights: Array) -> float:
    """Return 1 / Σ w², the number of independent points that weights are worth. They must sum to 1."""
    return float(1 / (weights**2).sum())


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` indices in proportion to the weights, in order, by systematic resampling."""
    edges = weights.cumsum()[:-1] / weights.sum()
    positions = (np.arange(count) + rng.random()) / count
    return edges.searchsorted(positions)


def covering(sample: Array, rng: np.random.Generator) -> Mixture:
    """Return a mixture that follows a (point, parameter) sample, and reaches beyond it."""
    normal = Mixture(np.ones(1), sample.mean(axis=0)[None], np.atleast_2d(np.cov(sample.T))[None])
    return _guarded(refit(normal, sample, np.ones(len(sample)), len(sample), _MOST_FIRST_COMPONENTS, rng))


def _guarded(mixture: Mixture) -> Mixture:
    """Return a fitted mixture with a wider copy of itself added, in case its tails are too light."""
    return mixture.mixed_with(mixture.widened(), _GUARD_SHARE)


def weigh(
    log_density: LogDensities,
    mixture: Mixture,
    batch_size: int,
    aimed_ess: float,
    most_points: int,
    rng: np.random.Generator,
) -> WeightedSample:
    """Draw batches of points until their weights are worth `aimed_ess`, or there are `most_points` of them.

    `mixture` is the first proposal. Impossible points are left out. If nearly all are impossible, the sample has every
    point with a weight of 1, and its `impossible_share` is 1.
    """
    proposals: list[StudentMixture] = []
    points = np.zeros((0, mixture.means.shape[1]))
    log_densities = np.zeros(0)  # log p at each point
    log_proposals = np.zeros(0)  # log Σⱼ qⱼ at each point
    while True:
        newest = mixture.whole()
        proposals.append(newest)
        batch = newest.draw(batch_size, rng)
        at_earlier_points = np.logaddexp(log_proposals, newest.log_density(points))
        at_batch = np.logaddexp.reduce([proposal.log_density(batch) for proposal in proposals])
        log_proposals = np.concatenate([at_earlier_points, at_batch])
        points = np.concatenate([points, batch])
        log_densities = np.concatenate([log_densities, log_density(batch)])

        is_possible = np.isfinite(log_densities)
        if is_possible.sum() < _LEAST_POSSIBLE_SHARE * batch_size:
            return WeightedSample(points, log_densities, np.ones(len(points)), np.zeros(len(points)), mixture, 1.0)
        log_ratios = log_softmax((log_densities - log_proposals)[is_possible])
        log_weights, pareto_k = diagnostics.smoothed(log_ratios)
        sample = WeightedSample(
            points=points[is_possible],
            log_densities=log_densities[is_possible],
            weights=np.exp(log_weights),
            log_ratios=log_ratios,
            mixture=mixture,
            impossible_share=1 - is_possible.mean(),
        )

        good_ess = _GOOD_EFFICIENCY * len(points)
        is_reliable = pareto_k <= _HEAVY_PARETO_K or sample.ess > good_ess
        if len(points) >= most_points or (sample.ess >= aimed_ess and is_reliable):
            return sample
        if sample.ess < good_ess:
            mixture = _refitted(sample, rng)


def _refitted(sample: WeightedSample, rng: np.random.Generator) -> Mixture:
    """Return the next proposal, which is fitted to points that are resampled by their weights."""
    rows, repeats = np.unique(resample(sample.weights, _MOST_FITTED_POINTS, rng), return_counts=True)
    ess = min(sample.ess, len(rows))
    return _guarded(refit(sample.mixture, sample.points[rows], repeats, ess, _MOST_COMPONENTS, rng))

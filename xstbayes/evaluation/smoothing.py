"""Leave values out by Pareto-smoothed importance sampling (Vehtari et al. 2024), many values at once.

A draw's weight is 1 / p, where p is the value's likelihood at that draw. A generalised Pareto distribution is fitted to
the largest weights, the *tail*, and its quantiles replace them. The steps and the constants are those of
`arviz.loo`, which takes one value at a time and is ten times slower.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array

# The tail is at most this share of the weights.
_TAIL_SHARE = 1 / 5
# It is also at most this many times the root of their number.
_TAIL_ROOTS = 3
# Fewer weights than this in the tail do not determine a Pareto distribution.
_SHORTEST_TAIL = 5
# Weights whose largest are closer than this share are equal. They have no tail to fit, and need none.
_EQUAL = 1e-9
# The Pareto fit averages over a grid of this many points, plus the root of the tail's length (Zhang and Stephens 2009).
_GRID_POINTS = 30
# That grid is their prior, whose scale is the tail's first quartile times this.
_QUARTILE_FACTOR = 3
# The shape k is shrunk toward this, which steadies it in a short tail.
_PRIOR_SHAPE = 0.5
# That prior is worth so many weights.
_PRIOR_COUNT = 10


@dataclass(frozen=True)
class Smoothed:
    """What the weights say of some values."""

    elpd: Array  # the log of the weighted mean of p
    pareto_k: Array
    heaviest: Array  # the largest weight over the mean weight


def _fit_pareto(excesses: Array) -> tuple[Array, Array]:
    """Return the shapes k and the scales σ of (value, rank) ascending excesses x.

    With b = −k / σ, the best k is the mean of log(1 − b x). b is estimated by its mean under that profile.
    """
    length = excesses.shape[1]
    grid_size = _GRID_POINTS + int(np.sqrt(length))
    quartile = excesses[:, int(length / 4 + 0.5) - 1]
    offsets = 1 - np.sqrt(grid_size / np.arange(0.5, grid_size))
    grid = 1 / excesses[:, -1] + offsets[:, None] / (_QUARTILE_FACTOR * quartile)  # (point, value)

    by_rank = np.ascontiguousarray(excesses.T)  # a tail is short, and NumPy is slow along a short last axis

    def best_shapes(rates: Array) -> Array:
        return np.log1p(-rates * by_rank).mean(axis=0)

    shapes = np.array([best_shapes(rates) for rates in grid])
    profile = length * (np.log(-grid / shapes) - shapes - 1)
    rates = (grid * special.softmax(profile, axis=0)).sum(axis=0)
    shape = best_shapes(rates)
    shrunk_shape = (length * shape + _PRIOR_COUNT * _PRIOR_SHAPE) / (length + _PRIOR_COUNT)
    return shrunk_shape, -shape / rates


def _smooth_tail(tail: Array, cutoff: Array) -> tuple[Array, Array]:
    """Return the Pareto quantiles that replace a (value, rank) tail above a (value, 1) cutoff, and their shapes k."""
    shape, scale = _fit_pareto(tail - cutoff)
    length = tail.shape[1]
    exponential_quantiles = -np.log1p(-np.arange(0.5, length) / length)
    quantiles = cutoff + (scale / shape)[:, None] * np.expm1(shape[:, None] * exponential_quantiles)
    is_even = tail[:, -1] - tail[:, 0] <= _EQUAL * tail[:, -1]
    is_fitted = np.isfinite(shape) & ~is_even
    smoothed = np.where(is_fitted[:, None], np.minimum(quantiles, tail[:, -1:]), tail)
    return smoothed, np.where(is_even, 0.0, shape)


def smooth(log_likelihood: Array) -> Smoothed:
    """Leave out each of some values, given their (value, draw) log likelihoods."""
    draws = log_likelihood.shape[1]
    length = max(int(min(_TAIL_SHARE * draws, _TAIL_ROOTS * np.sqrt(draws))), 1)
    ordered = np.sort(log_likelihood, axis=1)[:, ::-1]
    # Weights are measured against the largest, so that none overflows.
    least = ordered[:, -1:]
    log_weights = least - ordered
    weights = np.exp(log_weights)
    log_tail = log_weights[:, -length:]
    tail = weights[:, -length:]

    with np.errstate(all="ignore"):
        if length >= _SHORTEST_TAIL:
            tail, pareto_k = _smooth_tail(tail, cutoff=weights[:, [-length - 1]])
            # A weight that has underflowed, and was not replaced, has not changed.
            log_changes = np.where(tail > 0, np.log(tail) - log_tail, 0.0)
        else:
            pareto_k = (log_tail - log_weights[:, [-length - 1]]).mean(axis=1)  # Hill's (1975) estimate
            log_changes = np.zeros(tail.shape)

    # A weight times its likelihood is the same at every draw, but for the changes in the tail.
    log_products = np.logaddexp(np.log(draws - length), special.logsumexp(log_changes, axis=1)) + least[:, 0]
    total = weights[:, :-length].sum(axis=1) + tail.sum(axis=1)
    return Smoothed(log_products - np.log(total), pareto_k, heaviest=draws * tail[:, -1] / total)

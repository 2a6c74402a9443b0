"""Gamma and Poisson draws as functions of standard normals.

A normal z (`white`) gives the quantile at u = Φ(z). A draw then depends on its own normal alone, and so is the same
however a prediction is cut into chunks.
"""

import numpy as np
from scipy import special

from xstbayes._types import Array

# Beyond this mean, a Poisson quantile's expansion is exact to a small share of a count.
_NEARLY_NORMAL = 1e6


def standard_gamma(shape: Array | float, white: Array) -> Array:
    """Return gamma values of scale 1. A shape of 0 gives 0."""
    shape, white = np.broadcast_arrays(shape, white)
    values = np.zeros(white.shape)
    positive = shape > 0
    values[positive] = special.gammaincinv(shape[positive], special.ndtr(white[positive].astype(float)))
    return values


def poisson(mean: Array, white: Array) -> Array:
    """Return the least counts k at which the distribution function F(k) reaches u.

    Each count starts from a guess, and steps up or down to the exact quantile. The `shortfall` is u − F(k).
    """
    shape = mean.shape
    mean = mean.ravel()
    white = np.broadcast_to(white, shape).astype(float).ravel()
    counts = _guess_counts(mean, white)
    inexact = np.flatnonzero(mean < _NEARLY_NORMAL)
    shortfall = special.ndtr(white[inexact]) - special.pdtr(counts[inexact], mean[inexact])
    too_low = shortfall > 0
    high_enough = shortfall <= 0
    _step_up(counts, mean, inexact[too_low], shortfall[too_low])
    _step_down(counts, mean, inexact[high_enough], shortfall[high_enough])
    return counts.reshape(shape)


def _guess_counts(mean: Array, white: Array) -> Array:
    """Round the Cornish–Fisher expansion μ + √μ z + (z² − 1) / 6. Its last term fades out under a mean μ of 1/4."""
    expansion = mean + np.sqrt(mean) * white + (white**2 - 1) / 6 * np.minimum(4 * mean, 1)
    return np.maximum(np.rint(expansion), 0)


def _poisson_chance(counts: Array, mean: Array) -> Array:
    """Return μᵏ exp(−μ) / k!."""
    return np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))


def _step_up(counts: Array, mean: Array, moving: Array, shortfall: Array) -> None:
    """Raise the counts at the indices `moving`, in place, until F(k) reaches u."""
    while len(moving):
        raised = counts[moving] + 1
        chance = _poisson_chance(raised, mean[moving])
        shortfall = shortfall - chance
        counts[moving] = raised
        # Once the chances underflow, no later count could make up the shortfall.
        goes_on = (shortfall > 0) & (chance > 0)
        moving = moving[goes_on]
        shortfall = shortfall[goes_on]


def _step_down(counts: Array, mean: Array, moving: Array, shortfall: Array) -> None:
    """Lower the counts at the indices `moving`, in place, for as long as F(k − 1) still reaches u."""
    while len(moving):
        current = counts[moving]
        shortfall = shortfall + _poisson_chance(current, mean[moving])
        goes_on = (shortfall <= 0) & (current > 0)
        counts[moving] -= goes_on
        moving = moving[goes_on]
        shortfall = shortfall[goes_on]

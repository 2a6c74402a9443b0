"""Gamma and Poisson draws as functions of standard normals."""

import numpy as np
from scipy import special

from xstbayes._types import Array

# Beyond this mean, a Poisson quantile's expansion is exact to a small share of a count.
_NEARLY_NORMAL = 1e6


def standard_gamma(shape: Array | float, white: Array) -> Array:
    """Return gamma values of scale 1. A shape of 0 gives 0."""
    shape, white = np.broadcast_arrays(shape, white)
    values, some = np.zeros(white.shape), shape > 0
    values[some] = special.gammaincinv(shape[some], special.ndtr(white[some].astype(float)))
    return values


def poisson(mean: Array, white: Array) -> Array:
    """Return counts. Each starts from the Cornish–Fisher expansion, and steps to the exact quantile."""
    shape, mean, white = mean.shape, mean.ravel(), np.broadcast_to(white, mean.shape).astype(float).ravel()
    counts = np.maximum(np.rint(mean + np.sqrt(mean) * white + (white**2 - 1) / 6 * np.minimum(4 * mean, 1)), 0)
    small = np.flatnonzero(mean < _NEARLY_NORMAL)
    left = special.ndtr(white[small]) - special.pdtr(counts[small], mean[small])
    for step, moving in ((1, left > 0), (-1, left <= 0)):
        places, rest = small[moving], left[moving]
        while len(places):
            count = counts[places] + max(step, 0)
            chance = np.exp(special.xlogy(count, mean[places]) - mean[places] - special.gammaln(count + 1))
            rest = rest - step * chance
            if step > 0:
                counts[places], goes_on = count, (rest > 0) & (chance > 0)
            else:
                goes_on = (rest <= 0) & (count > 0)
                counts[places] -= goes_on
            places, rest = places[goes_on], rest[goes_on]
    return counts.reshape(shape)

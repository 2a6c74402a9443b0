"""A regression that smooths as much as its points allow."""

import numpy as np

from xstbayes._types import Array

# Generalised cross-validation tends to smooth too little, so each degree of freedom counts for more.
_CAUTION = 1.4
# The ridges that are tried, as shares of the bends' largest eigenvalue: from shrinking all, to rounding.
_RIDGES = np.logspace(0, -11, 23)[:, None]
_LEAST_EIGENVALUE = 1e-6  # below it, the bends add nothing to the plain columns
# Far down a log density, errors count as the depth to minus twice this power: little, but enough to hold the tails.
_FADING = 0.75


def penalised_regression(plain: Array, bends: Array, values: Array) -> Array:
    """Regress on both sets of columns, shrinking the `bends` as far as generalised cross-validation says."""
    inverse = np.linalg.pinv(plain)
    left, rest = bends - plain @ (inverse @ bends), values - plain @ (inverse @ values)
    sizes, directions = np.linalg.eigh(left.T @ left)
    along = directions.T @ (left.T @ rest)
    ridges = max(sizes[-1], _LEAST_EIGENVALUE) * _RIDGES
    weights = along / (np.maximum(sizes, 0) + ridges) @ directions.T
    spare = len(values) - plain.shape[1] - _CAUTION * (sizes / (sizes + ridges)).sum(axis=1)
    errors = ((rest - weights @ left.T) ** 2).sum(axis=1)
    # With no degree of freedom to spare, the points cannot judge a bend.
    best = weights[np.where(spare >= 1, errors / np.maximum(spare, 1) ** 2, np.inf).argmin()]
    return np.concatenate([inverse @ (values - bends @ best), best])


def depth_scales(depths: Array) -> Array:
    """Return what multiplies the errors at points this far down a log density, where they matter less."""
    return (1 + depths**2) ** -_FADING

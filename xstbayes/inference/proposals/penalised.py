"""A regression that smooths as much as its points allow.

With y the `values`, X the `plain` columns and B the `bends`, it finds the a and b that minimise

    |y − X a − B b|² + λ |b|².

1. Project X out of B and y, which leaves a ridge regression for b.
2. Solve that for many ridges λ at once, through the eigenvalues e of the projected BᵀB.
3. Choose λ by generalised cross-validation, which minimises the sum of squared errors over the square of the spare
   degrees of freedom. The bends use Σ e / (e + λ) of those.
4. Find a by least squares, given b.
"""

import numpy as np

from xstbayes._types import Array

# Generalised cross-validation tends to smooth too little, so each of the bends' degrees of freedom counts as this many.
_CAUTION = 1.4
# The ridges that are tried, as shares of the largest eigenvalue, reach from shrinking every bend down to rounding.
_RIDGE_SHARES = np.logspace(0, -11, 23)[:, None]
# If the largest eigenvalue is below this, the bends add nothing to the plain columns.
_LEAST_EIGENVALUE = 1e-6
# Far down a log density, errors count as the depth to minus twice this power: little, but enough to hold the tails.
_FADING = 0.75


def penalised_regression(plain: Array, bends: Array, values: Array) -> Array:
    """Return the coefficients of the (point, column) `plain` columns, followed by the shrunken ones of the `bends`."""
    plain_inverse = np.linalg.pinv(plain)
    projected_bends = bends - plain @ (plain_inverse @ bends)
    projected_values = values - plain @ (plain_inverse @ values)

    eigenvalues, eigenvectors = np.linalg.eigh(projected_bends.T @ projected_bends)
    rotated_products = eigenvectors.T @ (projected_bends.T @ projected_values)
    ridges = max(eigenvalues[-1], _LEAST_EIGENVALUE) * _RIDGE_SHARES  # (ridge, 1)
    candidates = (rotated_products / (np.maximum(eigenvalues, 0) + ridges)) @ eigenvectors.T  # (ridge, bend)

    bend_freedom = (eigenvalues / (eigenvalues + ridges)).sum(axis=1)
    spare_freedom = len(values) - plain.shape[1] - _CAUTION * bend_freedom
    squared_errors = ((projected_values - candidates @ projected_bends.T) ** 2).sum(axis=1)
    # With no degree of freedom to spare, the points cannot judge a bend.
    scores = np.where(spare_freedom >= 1, squared_errors / np.maximum(spare_freedom, 1) ** 2, np.inf)
    bend_coefficients = candidates[scores.argmin()]

    plain_coefficients = plain_inverse @ (values - bends @ bend_coefficients)
    return np.concatenate([plain_coefficients, bend_coefficients])


def depth_scales(depths: Array) -> Array:
    """Return what multiplies the errors at points this far down a log density, where they matter less."""
    return (1 + depths**2) ** -_FADING

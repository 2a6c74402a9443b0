"""Correct expectation propagation for the skew that near values share (Opper, Paquet and Winther 2013).

Propagation is exact for each value's own skew. Two values whose predictors have the posterior correlation r also add

    κ₃ κ₃′ r³ / 3! + κ₄ κ₄′ r⁴ / 4!

to the log likelihood, where κ₃ and κ₄ are the skewness and the excess kurtosis of their tilted distributions. Each
value is given half of each of its pairs. With K the pseudo-data's covariance, r = −s s′ (K⁻¹)ᵢⱼ, where a value's
scale s is its pseudo-variance over its posterior standard deviation.

The pairs are those at one site, as far as its site effect joins them, and those within a step if the solver gives
`step_blocks`. `Sparse` gives none, nor does `Banded` with many sites a node. Within a step, r leaves out the site terms
and the coefficients.
"""

import math

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.likelihoods.base import Tilted


def _within_steps(conditional: Conditional, scales: Array, skewness: Array, kurtosis: Array) -> Array:
    """Return each value's terms of the pairs that share a step."""
    terms = np.zeros(len(scales))
    if not skewness.any():
        return terms
    _, steps = conditional.system.frame.values
    for values, inverse_block in conditional.solver.step_blocks():
        correlations = inverse_block * np.outer(scales[values], -scales[values])
        correlations *= steps[values, None] == steps[values]
        np.fill_diagonal(correlations, 0.0)
        cubes = correlations * correlations * correlations
        third = skewness[values] @ cubes * skewness[values] / (2 * math.factorial(3))
        fourth = kurtosis[values] @ (cubes * correlations) * kurtosis[values] / (2 * math.factorial(4))
        terms[values] = third + fourth
    return terms


def _within_sites(sites: Array, cumulants: Array, with_site_effect: Array, order: int) -> Array:
    """Return each value's terms of one order, for the pairs that share a site.

    A pair's r is the product of its correlations `with_site_effect`, so the sum over a value's partners is one total.
    """
    # A power of a negative number is many times slower than these products.
    factors = cumulants * math.prod([with_site_effect] * order)
    partners = np.bincount(sites, factors)[sites] - factors
    return factors * partners / (2 * math.factorial(order))


def skew_corrections(
    conditional: Conditional, points: Array, tilted: Tilted, scales: Array, site_factors: Array
) -> Array:
    """Return what the log likelihood lacks for each of the values at the flat indices `points`.

    The (site, step) `site_factors` are those of `Conditional.precisions_and_site_factors`.
    """
    frame = conditional.system.frame
    tables = np.zeros((3, *frame.observed.shape))
    tables.reshape(3, -1)[:, points] = scales, tilted.skewness, tilted.kurtosis
    scales, skewness, kurtosis = frame.at_values(tables)

    terms = _within_steps(conditional, scales, skewness, kurtosis)
    sites, _ = frame.values
    with_site_effect = scales * frame.at_values(site_factors)
    terms += _within_sites(sites, skewness, with_site_effect, order=3)
    terms += _within_sites(sites, kurtosis, with_site_effect, order=4)
    return frame.at_points(terms).take(points)

"""Exact draws of a few correlated normals that all lie below their limits.

Drawing them one after another, each below its limit, is not enough: the first would not feel the limits of the rest.
Such a draw is only a proposal here, which is tilted toward the region and then accepted or rejected (Botev 2017).
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods.gaussian import Gaussian, truncated

#: Given an attempt's number and some points, it returns fresh (point, column) standard normals for them.
Noise = Callable[[int, Array], Array]

# Any tilt gives exact draws, and one that is this near the best, in standard deviations, wastes no proposal.
_CLOSE, _MOST_STEPS = 1e-2, 100
# Further than this from 0, the hazard is nearly straight.
_BEND = 2.0
# Most proposals are accepted. Only a nearly singular covariance could use up so many, and the last one then stands.
_MOST_ATTEMPTS = 1000


def _shortened(steps: Array, tangents: Array) -> Array:
    """Return steps that stop in the hazard's bend. Those that leap over it can go round in a circle."""
    to_bend = -np.sign(steps) * tangents
    longest = np.where(to_bend > -_BEND, np.maximum(to_bend, _BEND), np.inf)
    return steps / np.maximum((abs(steps) / longest).max(axis=1, keepdims=True), 1)


def _tangent_points(factor: Array, limits: Array) -> Array:
    """Return the (point, variable) standardised limits at which the worst proposal is the least bad.

    With `h = φ / Φ` and the unit triangular `factor` L, Newton's method solves `t + h(t) − L Lᵀ h(t) = limits`.
    """
    identity = np.eye(limits.shape[1])
    coupling = factor @ factor.mT - identity
    tangents, moving = limits.copy(), np.arange(len(limits))
    for _ in range(_MOST_STEPS):
        moments = truncated(tangents[moving])
        misses = limits[moving] - tangents[moving] - (coupling[moving] @ moments.shift[..., None])[..., 0]
        jacobian = identity + coupling[moving] * (1 - moments.shrink[:, None])
        steps = np.linalg.solve(jacobian, misses[..., None])[..., 0]
        tangents[moving] += _shortened(steps, tangents[moving])
        # Each point stops by itself, so that its draw does not depend on which others are drawn with it.
        moving = moving[abs(misses).max(axis=1) > _CLOSE]
        if not len(moving):
            break
    return tangents


def _propose(factor: Array, limits: Array, tangents: Array, log_uniform: Array) -> tuple[Array, Array]:
    """Return independent variables `x` with `L x ≤ limits`, and the log of each point's chance of acceptance.

    That is how far `log Φ` of the standardised limits falls short of its tangent, which is never below it.
    """
    hazard = -truncated(tangents).shift
    tilt = hazard - (factor.mT @ hazard[..., None])[..., 0]
    white, log_chance = np.zeros(limits.shape), np.zeros(len(limits))
    for k in range(limits.shape[1]):
        standard = limits[:, k] - np.vecdot(factor[:, k], white) - tilt[:, k]
        log_share = special.log_ndtr(standard)
        white[:, k] = tilt[:, k] + special.ndtri_exp(log_share + log_uniform[:, k])
        log_chance += log_share - special.log_ndtr(tangents[:, k]) - hazard[:, k] * (standard - tangents[:, k])
    return white, log_chance


def draw_below(covariance: Array, limits: Array, points: Array, noise: Noise) -> Array:
    """Return normals of mean 0 below (point, variable) `limits`. The `noise` needs one column more than those."""
    if len(covariance) == 1:  # the usual case, in which there is nothing to reject
        log_uniform = special.log_ndtr(noise(0, points)[:, :1].astype(float))
        return Gaussian(covariance, np.ones(1)).observe_below(np.zeros(1), limits, log_uniform)
    # Proposals fare best if the tightest limit comes first.
    order = np.argsort(limits / np.sqrt(covariance.diagonal()), axis=1)
    root = np.linalg.cholesky(covariance[order[:, :, None], order[:, None]])
    sds = root.diagonal(axis1=1, axis2=2)
    factor = root / sds[..., None]
    standard = np.take_along_axis(limits, order, axis=1) / sds
    tangents = _tangent_points(factor, standard)
    white, pending = np.empty(limits.shape), np.arange(len(limits))
    for attempt in range(_MOST_ATTEMPTS):
        log_uniform = special.log_ndtr(noise(attempt, points[pending]).astype(float))
        white[pending], log_chance = _propose(factor[pending], standard[pending], tangents[pending], log_uniform)
        pending = pending[log_uniform[:, -1] > log_chance]
        if not len(pending):
            break
    drawn = np.take_along_axis((root @ white[..., None])[..., 0], np.argsort(order, axis=1), axis=1)
    return np.minimum(drawn, limits)

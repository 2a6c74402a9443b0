"""Exact draws of a few correlated normals that all lie below their limits.

Drawing them one after another, each below its limit, is not enough: the first would not feel the later limits.
Such a draw is only a proposal here, which is tilted toward the region and then accepted or rejected (Botev 2017).

Each variable is scaled by its standard deviation given the earlier ones. The variables are then L x, where the `factor`
L is unit lower triangular and x (`white`) is standard normal. They must lie below the `limits` u. The `hazard` is
h = φ / Φ, which is the slope of log Φ.

1. `_tangent_points` finds the points t, and with them the tilt μ = h(t) − Lᵀ h(t), that make acceptance likeliest.
2. `_propose` draws each x_k from N(μ_k, 1), truncated so that (L x)_k is below u_k.
3. `draw_below` accepts or rejects each point's proposal, and proposes again for the points that were rejected.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods.gaussian import Gaussian, truncated

#: Given an attempt's number and some points, it returns fresh (point, column) standard normals for them.
Noise = Callable[[int, Array], Array]

# Any tilt gives exact draws, and one that is this near the best, in standard deviations, wastes no proposal.
_CLOSE = 1e-2
# For the same reason, Newton's method may give up after so many steps.
_MOST_STEPS = 100
# Further than this from 0, the hazard is nearly straight.
_BEND = 2.0
# Most proposals are accepted. Only a nearly singular covariance could use up so many, and the last one then stands.
_MOST_ATTEMPTS = 1000


def _shortened(steps: Array, tangents: Array) -> Array:
    """Return steps that stop in the hazard's bend. Those that leap over it can go round in a circle."""
    to_bend = -np.sign(steps) * tangents
    longest = np.where(to_bend > -_BEND, np.maximum(to_bend, _BEND), np.inf)
    overshoot = (abs(steps) / longest).max(axis=1, keepdims=True)
    return steps / np.maximum(overshoot, 1)


def _tangent_points(factor: Array, limits: Array) -> Array:
    """Return the (point, variable) standardised limits t at which the worst proposal is the least bad.

    Newton's method solves t − C h(t) = u, with the `coupling` C = L Lᵀ − I. The Jacobian is I − C diag h′(t).
    """
    identity = np.eye(limits.shape[1])
    coupling = factor @ factor.mT - identity
    tangents = limits.copy()
    moving = np.arange(len(limits))
    for _ in range(_MOST_STEPS):
        # A truncated normal's shift is −h, and its shrink is 1 + h′.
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
    """Return (point, variable) proposals x with L x ≤ u, and the log of each point's chance of acceptance.

    Given the earlier variables, x_k − μ_k must be below s_k = u_k − Σ_{j<k} L_kj x_j − μ_k (`standard`). The log
    chance is Σ_k log Φ(s_k) − log Φ(t_k) − h(t_k) (s_k − t_k). It is at most 0, as log Φ lies below its tangents.
    """
    hazard = -truncated(tangents).shift
    tilt = hazard - (factor.mT @ hazard[..., None])[..., 0]
    white = np.zeros(limits.shape)
    log_chance = np.zeros(len(limits))
    for k in range(limits.shape[1]):
        standard = limits[:, k] - np.vecdot(factor[:, k], white) - tilt[:, k]
        log_share = special.log_ndtr(standard)
        white[:, k] = tilt[:, k] + special.ndtri_exp(log_share + log_uniform[:, k])
        log_chance += log_share - special.log_ndtr(tangents[:, k]) - hazard[:, k] * (standard - tangents[:, k])
    return white, log_chance


def draw_below(covariance: Array, limits: Array, points: Array, noise: Noise) -> Array:
    """Return normals of mean 0 below (point, variable) `limits`.

    The `noise` needs a column for each variable, and a last one that decides acceptance.
    """
    if len(covariance) == 1:  # the usual case, in which there is nothing to reject
        log_uniform = special.log_ndtr(noise(0, points)[:, :1].astype(float))
        return Gaussian(covariance, np.ones(1)).observe_below(np.zeros(1), limits, log_uniform)

    # Proposals fare best if the tightest limit comes first, so each point has its own order and its own factor.
    order = np.argsort(limits / np.sqrt(covariance.diagonal()), axis=1)
    root = np.linalg.cholesky(covariance[order[:, :, None], order[:, None]])  # (point, variable, variable)
    sds = root.diagonal(axis1=1, axis2=2)
    factor = root / sds[..., None]
    scaled_limits = np.take_along_axis(limits, order, axis=1) / sds
    tangents = _tangent_points(factor, scaled_limits)

    white = np.empty(limits.shape)
    pending = np.arange(len(limits))
    for attempt in range(_MOST_ATTEMPTS):
        log_uniform = special.log_ndtr(noise(attempt, points[pending]).astype(float))
        white[pending], log_chance = _propose(factor[pending], scaled_limits[pending], tangents[pending], log_uniform)
        pending = pending[log_uniform[:, -1] > log_chance]
        if not len(pending):
            break

    tightest_first = (root @ white[..., None])[..., 0]
    drawn = np.take_along_axis(tightest_first, np.argsort(order, axis=1), axis=1)
    # Rounding may have put a draw just over its limit.
    return np.minimum(drawn, limits)

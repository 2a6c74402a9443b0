"""A proposal that follows a spline through the log posterior, as warm-up evaluated it.

A mixture alone misses the posterior's skew and bends. Tilting it toward the spline costs microseconds
a draw, and most proposals are then accepted. The tilt is bounded, so the mixture's heavy tails stay, and
Metropolis–Hastings keeps the chain exact however poor the spline is.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from xstbayes._types import Array
from xstbayes.inference.proposals.mixtures import Mixture
from xstbayes.inference.proposals.penalised import depth_scales, penalised_regression

# The bounds of the log tilt. With these, about one try in `_TRIES` is kept.
_LEAST_TILT, _MOST_TILT, _TRIES = -2.0, 1.8, 8
# Beyond these, fitting the spline costs more than it saves.
_KNOTS_A_PARAMETER, _MOST_KNOTS, _MOST_MOVES, _MOST_PARAMETERS = 80, 400, 3000, 14
# So many of the moves' starts set the level at which the tilt is 0.
_TYPICAL = 200
# Further down the slopes than this, plus the dimension, the posterior is too steep for a spline and no draw goes.
_DEEPEST = 10
# A spline takes this many moves for each coefficient of its quadratic, and this many more for its bends.
_MOVES_A_COEFFICIENT, _MOVES_FOR_BENDS = 4, 20


class SplineProposal:
    """The density `mixture × exp(tilt)`, up to a constant.

    The spline is fitted to what each move gained. Drawn gaps change the density's level from one sweep to the
    next, but only blur those differences.
    """

    def __init__(self, mixture: Mixture, starts: Array, ends: Array, gains: Array) -> None:
        self._base = mixture.whole()
        self._centre, covariance = mixture.moments()
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._pairs = np.triu_indices(len(covariance))
        knots = min(len(ends) // 2, _MOST_KNOTS, _KNOTS_A_PARAMETER * len(covariance))
        self._knots = (_some(ends, knots) - self._centre) @ self._whiten
        # A move that fell far says little about where the draws are.
        scales = depth_scales(np.minimum(gains, 0) / 2)
        changes = (self._features(ends) - self._features(starts)) * scales[:, None]
        self._weights = penalised_regression(changes[:, :-knots], changes[:, -knots:], gains * scales)
        typical = _some(starts, _TYPICAL)
        self._level = np.median(self._features(typical) @ self._weights - self._base.log_density(typical))

    def _features(self, points: Array) -> Array:
        white = (points - self._centre) @ self._whiten
        apart = cdist(white, self._knots)
        return np.hstack([white, white[:, self._pairs[0]] * white[:, self._pairs[1]], apart * apart * apart])

    def _parts(self, points: Array) -> tuple[Array, Array]:
        base = self._base.log_density(points)
        return base, np.clip(self._features(points) @ self._weights - base - self._level, _LEAST_TILT, _MOST_TILT)

    def log_density(self, points: Array) -> Array:
        return np.add(*self._parts(points))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return (count, parameter) points, by rejection sampling."""
        found: list[Array] = []
        while sum(map(len, found)) < count:
            points = self._base.draw(min(_TRIES * count, _MOST_MOVES), rng)
            found.append(points[self._parts(points)[1] - _MOST_TILT > -rng.standard_exponential(len(points))])
        return np.concatenate(found)[:count]


def _some(rows: Array, count: int) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), count)).astype(int)]


def spline_through(mixture: Mixture, tried: Array) -> SplineProposal | None:
    """Return a proposal from rows of a move's start, its end and its gain in log density, if there are enough."""
    size = mixture.means.shape[1]
    near = _some(tried[abs(tried[:, -1]) < _DEEPEST + size], _MOST_MOVES)
    if size > _MOST_PARAMETERS or len(near) < _MOVES_A_COEFFICIENT * math.comb(size + 2, 2) + _MOVES_FOR_BENDS:
        return None
    return SplineProposal(mixture, near[:, :size], near[:, size:-1], near[:, -1])

"""A proposal that follows a spline through the log posterior, where that has already been evaluated.

A mixture m alone misses the posterior's skew and bends. Tilting it toward a spline s costs microseconds a draw, and
most proposals are then accepted:

    q(x) ∝ m(x) exp(tilt(x)),    tilt(x) = s(x) − log m(x) − level, within bounds.

The bounds keep the mixture's heavy tails, and Metropolis–Hastings keeps a chain exact however poor the spline is.
With v the point x whitened by the mixture's mean and covariance, and kⱼ the knots,

    s(x) = a quadratic in v + Σⱼ bⱼ |v − kⱼ|³.

The spline is fitted to differences: s(end) − s(start) should be what a move gained in log density. Drawn gaps change
the density's level from one sweep to the next, but only blur those differences.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from xstbayes._types import Array
from xstbayes.inference.proposals.mixtures import Mixture
from xstbayes.inference.proposals.penalised import depth_scales, penalised_regression

# The tilt is at least this, so that the mixture's tails stay even where the spline falls away.
_LEAST_TILT = -2.0
# The tilt is at most this, which bounds the cost of rejection sampling.
_MOST_TILT = 1.8
# With those bounds, about one in this many of the mixture's draws is kept.
_TRIES = 8
# A spline has at most this many knots for each parameter, since few parameters need few knots.
_KNOTS_A_PARAMETER = 80
# The fit's cost grows as the cube of the knots, and with more than this many it costs more than it saves.
_MOST_KNOTS = 400
# The features are computed for at most this many points at once, in a fit and in drawing.
_MOST_POINTS = 3000
# With more parameters than this, the quadratic alone has too many coefficients.
_MOST_PARAMETERS = 14
# This many of the moves' starts are enough to set the level, at which a typical point has no tilt.
_TYPICAL_POINTS = 200
# A move that gains or loses more than this, plus the dimension, reaches slopes where no draw goes. They are too steep.
_LARGEST_GAIN = 10
# A spline needs this many moves for each coefficient of its quadratic.
_MOVES_A_COEFFICIENT = 4
# It needs this many more for its bends.
_MOVES_FOR_BENDS = 20


@dataclass(frozen=True)
class TriedMoves:
    """Pairs of points at which the log density was compared, whether or not a chain then moved."""

    starts: Array  # (move, parameter)
    ends: Array  # (move, parameter)
    gains: Array  # (move,): the log density at the end, less that at the start

    @classmethod
    def empty(cls) -> "TriedMoves":
        """Return the moves of a chain that has no parameters to move."""
        return cls(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))

    @classmethod
    def concatenate(cls, parts: list["TriedMoves"]) -> "TriedMoves":
        return cls(
            np.concatenate([part.starts for part in parts]),
            np.concatenate([part.ends for part in parts]),
            np.concatenate([part.gains for part in parts]),
        )

    def take(self, moves: Array) -> "TriedMoves":
        return TriedMoves(self.starts[moves], self.ends[moves], self.gains[moves])


class SplineProposal:
    """The density `mixture × exp(tilt)`, up to a constant."""

    def __init__(self, mixture: Mixture, tried: TriedMoves) -> None:
        self._untilted = mixture.whole()
        self._centre, covariance = mixture.moments()
        self._whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
        dimension = len(covariance)
        self._pairs = np.triu_indices(dimension)

        knot_count = min(len(tried.ends) // 2, _MOST_KNOTS, _KNOTS_A_PARAMETER * dimension)
        self._knots = self._whitened(_thinned(tried.ends, knot_count))

        # A move that fell far says little about where the draws are.
        scales = depth_scales(np.minimum(tried.gains, 0) / 2)
        changes = (self._features(tried.ends) - self._features(tried.starts)) * scales[:, None]
        quadratic = changes[:, :-knot_count]
        bends = changes[:, -knot_count:]
        self._coefficients = penalised_regression(quadratic, bends, tried.gains * scales)

        typical = _thinned(tried.starts, _TYPICAL_POINTS)
        self._level = np.median(self._spline(typical) - self._untilted.log_density(typical))

    def log_density(self, points: Array) -> Array:
        """Return log m + tilt at (point, parameter) values."""
        untilted = self._untilted.log_density(points)
        return untilted + self._tilt(points, untilted)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return (count, parameter) points. Each of the mixture's draws is kept with the chance exp(tilt − most)."""
        kept: list[Array] = []
        while sum(map(len, kept)) < count:
            points = self._untilted.draw(min(_TRIES * count, _MOST_POINTS), rng)
            log_chances = self._tilt(points, self._untilted.log_density(points)) - _MOST_TILT
            kept.append(points[log_chances > -rng.standard_exponential(len(points))])
        return np.concatenate(kept)[:count]

    def _whitened(self, points: Array) -> Array:
        return (points - self._centre) @ self._whitener

    def _features(self, points: Array) -> Array:
        """Return the (point, feature) terms of the spline: v, the products of pairs in v, and each |v − kⱼ|³."""
        white = self._whitened(points)
        first, second = self._pairs
        distances = cdist(white, self._knots)
        return np.hstack([white, white[:, first] * white[:, second], distances * distances * distances])

    def _spline(self, points: Array) -> Array:
        return self._features(points) @ self._coefficients

    def _tilt(self, points: Array, untilted: Array) -> Array:
        """Return the tilt at points where the mixture's log density is `untilted`."""
        return np.clip(self._spline(points) - untilted - self._level, _LEAST_TILT, _MOST_TILT)


def _thinned(rows: Array, most: int) -> Array:
    """Return at most so many of the rows, evenly spaced."""
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]


def spline_through(mixture: Mixture, tried: TriedMoves) -> SplineProposal | None:
    """Return the mixture tilted toward a spline through the moves, if there are enough of them."""
    dimension = mixture.means.shape[1]
    if dimension > _MOST_PARAMETERS:
        return None
    moderate = np.flatnonzero(abs(tried.gains) < _LARGEST_GAIN + dimension)
    used = _thinned(moderate, _MOST_POINTS)
    quadratic_coefficients = math.comb(dimension + 2, 2)
    if len(used) < _MOVES_A_COEFFICIENT * quadratic_coefficients + _MOVES_FOR_BENDS:
        return None
    return SplineProposal(mixture, tried.take(used))

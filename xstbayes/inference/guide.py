"""A proposal that follows a spline through the log posterior, as warm-up evaluated it.

A mixture alone misses the posterior's skew and bends. Tilting it toward the spline costs microseconds
a draw, and most proposals are then accepted. The tilt is bounded, so the mixture's heavy tails stay, and
Metropolis–Hastings keeps the chain exact however poor the spline is.
"""

import numpy as np
from scipy.spatial.distance import cdist

from xstbayes._types import Array
from xstbayes.inference.proposals import Mixture

_LEAST_TILT, _MOST_TILT = -1.5, 1.3
_MOST_KNOTS, _MOST_MOVES, _MOST_PARAMETERS = 400, 2000, 14


def _smooth(plain: Array, bends: Array, values: Array) -> Array:
    """Regress on both sets of columns, shrinking the `bends` as far as generalised cross-validation says."""
    inverse = np.linalg.pinv(plain)
    left, rest = bends - plain @ (inverse @ bends), values - plain @ (inverse @ values)
    sizes, directions = np.linalg.eigh(left.T @ left)
    along = directions.T @ (left.T @ rest)
    ridges = sizes[-1] * np.logspace(-11, 0, 23)[:, None]
    weights = along / (np.maximum(sizes, 0) + ridges) @ directions.T
    spare = len(values) - plain.shape[1] - 1.4 * (sizes / (sizes + ridges)).sum(axis=1)
    best = weights[(((rest - weights @ left.T) ** 2).sum(axis=1) / np.maximum(spare, 1e-3) ** 2).argmin()]
    return np.concatenate([inverse @ (values - bends @ best), best])


class Guide:
    """The density `mixture × exp(tilt)`, up to a constant.

    The spline is fitted to what each move gained. Drawn gaps change the density's level from one sweep to the
    next, but only blur those differences.
    """

    def __init__(self, mixture: Mixture, starts: Array, ends: Array, gains: Array) -> None:
        self._base = mixture.whole()
        self._centre, covariance = mixture.moments()
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._pairs = np.triu_indices(len(covariance))
        knots = min(len(ends) // 2, _MOST_KNOTS, 60 * len(covariance))
        self._knots = (_some(ends, knots) - self._centre) @ self._whiten
        changes = self._features(ends) - self._features(starts)
        self._weights = _smooth(changes[:, :-knots], changes[:, -knots:], gains)
        typical = _some(starts, 200)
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

    def draw(self, tries: int, rng: np.random.Generator) -> list[tuple[Array, float]]:
        """Return the points that survive rejection sampling, each with its log density."""
        points = self._base.draw(tries, rng)
        base, tilt = self._parts(points)
        kept = tilt - _MOST_TILT > -rng.standard_exponential(tries)
        return list(zip(points[kept], (base + tilt)[kept].tolist(), strict=True))


def _some(rows: Array, count: int) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), count)).astype(int)]


def guide_through(mixture: Mixture, tried: Array) -> Guide | None:
    """Return a guide from rows of a move's start, its end and its gain in log density, if there are enough."""
    size = mixture.means.shape[1]
    # Far down the slopes the posterior falls too steeply for a spline, and no draw goes there.
    near = _some(tried[abs(tried[:, -1]) < 10 + size], _MOST_MOVES)
    if size > _MOST_PARAMETERS or len(near) < 2 * (size + 1) * (size + 2) + 20:
        return None
    return Guide(mixture, near[:, :size], near[:, size:-1], near[:, -1])

"""A proposal that follows a spline through the log posterior, as warm-up evaluated it.

A mixture alone misses the posterior's skew and bends. Tilting it toward the spline costs microseconds
a draw, and most proposals are then accepted. The tilt is bounded, so the mixture's heavy tails stay, and
Metropolis–Hastings keeps the chain exact however poor the spline is.
"""

import numpy as np
from scipy.interpolate import RBFInterpolator

from xstbayes._types import Array
from xstbayes.inference.proposals import Mixture

_LEAST_TILT, _MOST_TILT = -1.5, 1.3
_MOST_KNOTS, _MOST_PARAMETERS = 700, 14


class Guide:
    """The density `mixture × exp(tilt)`, up to a constant."""

    def __init__(self, mixture: Mixture, points: Array, heights: Array, typical: Array) -> None:
        self._base = mixture.whole()
        self._centre, covariance = mixture.moments()
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._spline = RBFInterpolator(self._white(points), heights, kernel="cubic", degree=2, smoothing=1e-3)
        self._level = np.median(self._spline(self._white(typical)) - self._base.log_density(typical))

    def _white(self, points: Array) -> Array:
        return (points - self._centre) @ self._whiten

    def _parts(self, points: Array) -> tuple[Array, Array]:
        base = self._base.log_density(points)
        return base, np.clip(self._spline(self._white(points)) - base - self._level, _LEAST_TILT, _MOST_TILT)

    def log_density(self, points: Array) -> Array:
        return np.add(*self._parts(points))

    def draw(self, tries: int, rng: np.random.Generator) -> list[tuple[Array, float]]:
        """Return the points that survive rejection sampling, each with its log density."""
        points = self._base.draw(tries, rng)
        base, tilt = self._parts(points)
        kept = tilt - _MOST_TILT > -rng.standard_exponential(tries)
        return list(zip(points[kept], (base + tilt)[kept].tolist(), strict=True))


def guide_through(mixture: Mixture, evaluated: Array, typical: Array) -> Guide | None:
    """Return a guide through rows of parameters and their log posterior, if there are enough of them."""
    size = evaluated.shape[1] - 1
    # Far down the slopes the posterior falls too steeply for a spline, and no draw goes there.
    near = evaluated[evaluated[:, -1] > evaluated[:, -1].max(initial=-np.inf) - 12 - size]
    if size > _MOST_PARAMETERS or len(near) < 2 * (size + 1) * (size + 2) + 20:
        return None
    near = near[np.linspace(0, len(near) - 1, min(len(near), _MOST_KNOTS, 100 * size)).astype(int)]
    try:
        return Guide(
            mixture, near[:, :-1], near[:, -1] - near[:, -1].max(), typical[:: len(typical) // 200 + 1]
        )
    except np.linalg.LinAlgError:  # the points lie in too few directions
        return None

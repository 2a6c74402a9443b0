"""A cheap stand-in for the log posterior, fitted to the points at which that was computed.

The prior is known, so only the log likelihood ℓ is learnt. A point has two sets of coordinates:

    u   those of the `sketch`, in which ℓ is nearly a quadratic, however its ridges bend;
    w   the parameters themselves, whitened, with their long arms drawn in. They take what the sketch leaves out.

ℓ is kriged as a Gaussian process. Its mean is the sketch's own likelihood, −|u|² / 2. Its covariance adds three kernels
for each set of coordinates x, which are a plane, a quadratic and a smooth surface:

    x·x′        (x·x′)²        exp(−|x − x′|² / (2 · length²))

Each kernel has an amplitude, which is learnt from the points. So has an error that grows with a point's depth below the
peak, which keeps the far slopes from bending the top. Far from the points the emulator may be too high, which
draws the next check there. But a quadratic that bends upward would draw all the mass to where no point can be learnt.
So the emulator stays under a *roof*, which falls away as the sketch's likelihood does, though far more slowly.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import TINY, cholesky, invert
from xstbayes.inference.laplace.sketch import Sketch
from xstbayes.inference.proposals.penalised import depth_scales
from xstbayes.parameters.space import Space

# These are the usual amplitudes of the three kernels in u, of the three in w, and of the error at the peak.
_USUAL_AMPLITUDES = np.array([1, 0.003, 0.3, 0.1, 0.003, 0.1, 4e-4])
# They count for this many degrees of freedom, which only matters where the points say nothing.
_USUAL_WORTH = 0.5
# The amplitudes need only be rough, so they are updated this many times.
_UPDATES = 6
# The level of ℓ about its highest point has this variance, which leaves it free.
_LEVEL_VARIANCE = 100.0
# Every point has an error of at least this variance, since the kernels alone are nearly singular.
_LEAST_ERROR_VARIANCE = 1e-5
# A point far from the rest has a vast variance, of which rounding takes this share.
_ROUNDING = 1e-10
# A smooth's length is this many times the typical radius of a point, since what a quadratic leaves changes slowly.
_LENGTH_IN_RADII = 1.5
# Where the posterior spreads further than this variance in u, the sketch has overrated the data, and u is shrunk.
_GREATEST_SKETCH_VARIANCE = 1.0
# On the unconstrained scale, w levels off at about this far from the middle, as the likelihood does along an arm.
_ARM = 2.5
# This floor keeps a direction in which a sample has no spread from being divided by.
_LEAST_VARIANCE = 1e-12

# The posterior's bulk reaches about this much further down the log density than its typical point.
_BULK_MARGIN = 2
# Points that lie more than this many bulks down are left out.
_DEEPEST = 8
# The emulator never rises further than this above its highest point, so that a wild fit cannot draw all the mass.
_HEADROOM = 3.0
# From there the roof falls at this share of the sketch's rate, or of the slowest rate that any point has shown.
_ROOF_SHARE = 0.25
# So many points are emulated at a time, so that their kernels stay in the processor's cache.
_BATCH = 200


@dataclass(frozen=True)
class _Whitening:
    """Coordinates in which a sample has a mean of 0, and a variance of at most 1 in every direction."""

    centre: Array
    matrix: Array

    @classmethod
    def of(cls, sample: Array, least_variance: float) -> Self:
        """Return those of a (point, column) sample. A direction with less than the `least_variance` stays smaller."""
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
        return cls(sample.mean(axis=0), axes / np.sqrt(np.maximum(variances, least_variance)))

    def __call__(self, points: Array) -> Array:
        return (points - self.centre) @ self.matrix


@dataclass(frozen=True)
class _Coordinates:
    sketched: Array  # (point, coordinate): u
    white: Array  # (point, parameter): w
    sketched_depths: Array  # (point,): |u|² / 2, before u is shrunk

    @property
    def sketched_log_likelihoods(self) -> Array:
        return -np.vecdot(self.sketched, self.sketched) / 2

    def kernels(self, others: "_Coordinates") -> list[Array]:
        """Return the six (point, other point) kernels."""
        squared_length = _LENGTH_IN_RADII**2 * self.white.shape[1]
        kernels = []
        for rows, columns in ((self.sketched, others.sketched), (self.white, others.white)):
            products = rows @ columns.T
            exponents = products - np.vecdot(rows, rows)[:, None] / 2
            exponents -= np.vecdot(columns, columns) / 2
            exponents /= squared_length
            kernels += [products, products * products, np.exp(exponents, out=exponents)]
        return kernels


def _krige(kernels: list[Array], values: Array) -> tuple[Array, Array]:
    """Return the amplitude a of each of the kernels Kⱼ, and the dual weights α = K⁻¹ values, for K = Σ aⱼ Kⱼ.

    The amplitudes climb the values' likelihood by MacKay's (1992) rule, with the usual ones as a weak prior:

        aⱼ ← (aⱼ² αᵀ Kⱼ α + worth · usualⱼ) / (aⱼ tr(K⁻¹ Kⱼ) + worth)
    """
    stacked = np.reshape(kernels, (len(kernels), -1))
    amplitudes = _USUAL_AMPLITUDES
    for updates_left in reversed(range(_UPDATES + 1)):
        covariance = (amplitudes @ stacked).reshape(len(values), -1) + _LEVEL_VARIANCE
        covariance.flat[:: len(values) + 1] += _LEAST_ERROR_VARIANCE + _ROUNDING * covariance.diagonal()
        precision = invert(cholesky(covariance, overwrite=True))
        weights = precision @ values
        if updates_left:
            squares = amplitudes**2 * (stacked @ np.outer(weights, weights).ravel())
            freedom = amplitudes * np.maximum(stacked @ precision.ravel(), 0)
            amplitudes = (np.maximum(squares, 0) + _USUAL_WORTH * _USUAL_AMPLITUDES) / (freedom + _USUAL_WORTH)
    return amplitudes, weights


class Emulator:
    """The log posterior, kriged from its `log_densities` at some (point, parameter) values.

    A `sample` of the posterior, as far as that is known, sets the scales of the coordinates.
    """

    def __init__(self, space: Space, sketch: Sketch, points: Array, log_densities: Array, sample: Array) -> None:
        # A typical point of a normal in n dimensions lies n / 2 below its top.
        depths = (log_densities.max() - log_densities) / (points.shape[1] / 2 + _BULK_MARGIN)
        log_likelihoods = log_densities - space.log_priors(points)

        self._space = space
        self._sketch = sketch
        self._centre = sketch.variances(points[[depths.argmin()]])
        self._shrink = _Whitening.of(sketch.coordinates(sample, self._centre), _GREATEST_SKETCH_VARIANCE)
        self._middle = np.median(sample, axis=0)
        self._whiten = _Whitening.of(self._drawn_in(sample), _LEAST_VARIANCE)

        is_used = depths < _DEEPEST
        self._ceiling = log_likelihoods[is_used].max() + _HEADROOM
        rates = (self._ceiling - log_likelihoods) / (self._coordinates(points).sketched_depths + TINY)
        self._roof_slope = _ROOF_SHARE * max(np.nanmin(rates, initial=1.0), 0.0)

        self._known = self._coordinates(points[is_used])
        depths = depths[is_used]
        log_likelihoods = log_likelihoods[is_used]
        residuals = log_likelihoods - self._known.sketched_log_likelihoods
        level = residuals[depths.argmin()]
        errors = np.diag(depth_scales(depths) ** -2)
        amplitudes, self._weights = _krige([*self._known.kernels(self._known), errors], residuals - level)
        self._amplitudes = amplitudes[:-1]
        self._level = level + _LEVEL_VARIANCE * self._weights.sum()

    def __call__(self, points: Array) -> Array:
        """Return the emulated log posterior at (point, parameter) values."""
        batches = np.array_split(points, 1 + len(points) // _BATCH)
        log_densities = np.concatenate([self._log_likelihoods(batch) for batch in batches])
        log_densities += self._space.log_priors(points)
        return np.where(np.isfinite(log_densities), log_densities, -np.inf)

    def _coordinates(self, points: Array) -> _Coordinates:
        sketched = self._sketch.coordinates(points, self._centre)
        return _Coordinates(
            self._shrink(sketched), self._whiten(self._drawn_in(points)), np.vecdot(sketched, sketched) / 2
        )

    def _drawn_in(self, points: Array) -> Array:
        return _ARM * np.tanh((points - self._middle) / _ARM)

    def _log_likelihoods(self, points: Array) -> Array:
        coordinates = self._coordinates(points)
        by_kernel = [kernel @ self._weights for kernel in coordinates.kernels(self._known)]
        log_likelihoods = self._level + coordinates.sketched_log_likelihoods + self._amplitudes @ by_kernel
        return np.minimum(log_likelihoods, self._ceiling - self._roof_slope * coordinates.sketched_depths)

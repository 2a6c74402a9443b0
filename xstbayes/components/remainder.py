"""Joint draws of the remainder: the part of a field at new places that its nodes do not explain.

The remainder is independent of the data. With the field's covariance σ² C among the places, and their (place,
coordinate) kriging `weights` W, its covariance is σ² C − W Wᵀ.

Each block of a prediction is drawn by itself, but from the same stream of random numbers, so the blocks fit together.
`JointPlaces` chooses between two ways to draw:

- `ExactRemainder` factorises that covariance among all the target's places, which suits a few of them.
- `WaveRemainder` sums plane waves, for which a place needs to know of no other.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.components.geometry import Locations
from xstbayes.components.nodes import Interpolation, Kernel, Nodes
from xstbayes.gaussian.linalg import pivoted_root

#: Up to this many places, joint draws come from an exact factor, which every block must make for every draw.
MOST_EXACT = 400
# Each draw has so many waves. More would make it nearer to Gaussian, at a cost in proportion.
_WAVES = 384
# The waves are summed for so many places at a time, which stay in the cache.
_ROWS = 128
# Waves that are this much shorter than the range are white noise already, and shorter ones lose their phase.
_HIGHEST_WAVENUMBER = 1e7
# Directions with less than this share of the sill are rounding.
_ROUNDING = 1e-9
# A quantile of the spectrum stays this far from 0 and 1, so that its wavenumber is finite.
_QUANTILE_MARGIN = 1e-15


@dataclass(frozen=True)
class JointPlaces:
    """The places whose draws are joint. Their sorted indices and positions are only given if they are few."""

    index: Array | None = None
    where: Locations | None = None

    @classmethod
    def of(cls, where: Locations, wanted: Array) -> "JointPlaces":
        """Take the places at which `wanted` is true."""
        index = np.flatnonzero(wanted)
        return cls(index, where[index]) if len(index) <= MOST_EXACT else cls()

    def remainder(self, nodes: Nodes, index: Array, where: Locations) -> "ExactRemainder | WaveRemainder":
        """Return what draws the remainder at one block of the places."""
        if self.index is None or self.where is None:
            return WaveRemainder(nodes, where)
        return ExactRemainder(nodes, self.where, np.searchsorted(self.index, index))


class ExactRemainder:
    """Joint draws from a factor of the remainder's covariance among all the places, of which `rows` are wanted."""

    def __init__(self, nodes: Nodes, where: Locations, rows: Array) -> None:
        self._located = nodes.locate(where)
        self._separations = nodes.geometry.among(where)
        self._rows = rows

    def draw(self, interpolation: Interpolation, weights: Array, columns: int, rng: np.random.Generator) -> Array:
        """Return (place, column) draws. The block's `weights` are not enough here, since the factor needs all."""
        kernel = interpolation.kernel
        all_weights = interpolation.weights_at(self._located)
        covariance = kernel.sill * kernel.correlate(self._separations) - all_weights @ all_weights.T
        root, _ = pivoted_root(covariance, _ROUNDING, kernel.sill)
        return root[self._rows] @ rng.standard_normal((root.shape[1], columns))


class WaveRemainder:
    """Joint draws at any number of places: a prior draw, less its own kriging (Wilson et al. 2020).

    The prior draw is a sum of plane waves, whose frequencies f come from the correlation's spectrum:

        Σ_j a_j cos(2π f_j · s) + b_j sin(2π f_j · s),   with independent normal amplitudes a and b.

    Each posterior draw has new waves, so the covariance over the draws is exact.
    """

    def __init__(self, nodes: Nodes, where: Locations) -> None:
        node_points = nodes.geometry.embed(nodes.where)
        place_points = nodes.geometry.embed(where)
        self._node_count = len(node_points)
        self._points = np.concatenate([node_points, place_points]) - nodes.origin

    def draw(self, interpolation: Interpolation, weights: Array, columns: int, rng: np.random.Generator) -> Array:
        """Return (place, column) draws at the places whose kriging `weights` are given."""
        prior_draw = draw_by_waves(
            interpolation.kernel, self._points, lambda rows: rng.standard_normal((rows, columns)), rng
        )
        at_nodes, at_places = np.split(prior_draw, [self._node_count])
        return at_places - weights @ interpolation.whiten(at_nodes)


def draw_by_waves(kernel: Kernel, points: Array, normals: Callable[[int], Array], rng: np.random.Generator) -> Array:
    """Return (point, column) draws of a field at (point, 3) coordinates. One stream gives one field at any points.

    `normals(rows)` draws (row, column) white noise, in whose precision the waves are summed.
    """
    frequencies, sds = _draw_waves(kernel, rng)
    amplitudes = normals(2 * _WAVES)
    amplitudes *= np.tile(sds, 2)[:, None].astype(amplitudes.dtype)
    return _sum_waves(points, frequencies, amplitudes)


def _draw_waves(kernel: Kernel, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the waves' (3, wave) frequencies, in cycles for a unit of distance, and the sds of their amplitudes.

    Kriging removes the long waves, so most waves are spent on the spectrum's upper tail. Each takes a uniform t from
    a stratum of its own, and the wavenumber at the quantile 1 − t³. It then stands for the share 3 t² / J of the sill,
    where J is the number of waves.
    """
    uniform = (np.arange(_WAVES) + 1 - rng.random(_WAVES)) / _WAVES
    quantiles = np.clip(1 - uniform**3, _QUANTILE_MARGIN, 1 - _QUANTILE_MARGIN)
    wavenumbers = kernel.correlation.wavenumbers(quantiles, kernel.smoothness)
    cycles = np.minimum(wavenumbers, _HIGHEST_WAVENUMBER) * kernel.decay / (2 * np.pi)

    directions = rng.standard_normal((3, _WAVES))
    directions /= np.linalg.norm(directions, axis=0)
    if kernel.stretch:
        directions = kernel.stretch.matrix @ directions

    sds = uniform * np.sqrt(3 * kernel.sill / _WAVES)
    return directions * cycles, sds


def _sum_waves(points: Array, frequencies: Array, amplitudes: Array) -> Array:
    """Return the (point, column) sums at (point, 3) coordinates. The cosines' amplitudes come before the sines'."""
    total = np.empty((len(points), amplitudes.shape[1]), amplitudes.dtype)
    buffer = np.empty((_ROWS, 2 * _WAVES), amplitudes.dtype)
    for start in range(0, len(points), _ROWS):
        rows = slice(start, start + _ROWS)
        turns = points[rows] @ frequencies
        turns -= np.rint(turns)
        # Single precision makes the sines several times faster. With the whole turns gone, it errs by a ten-millionth.
        angles = turns.astype(np.float32) * np.float32(2 * np.pi)
        waves = buffer[: len(turns)]
        waves[:, :_WAVES] = np.cos(angles)
        waves[:, _WAVES:] = np.sin(angles)
        np.matmul(waves, amplitudes, out=total[rows])
    return total

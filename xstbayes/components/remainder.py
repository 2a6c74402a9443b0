"""The part of a field at new places that its nodes do not explain. It is independent of the data."""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.components.geometry import Locations
from xstbayes.components.nodes import Interpolation, Nodes
from xstbayes.gaussian.linalg import pivoted_root

#: Up to this many places, joint draws come from an exact factor.
MOST_EXACT = 400
# Each draw has so many waves. They are summed for so many places at a time, which stay in the cache.
_WAVES, _ROWS = 384, 128
# Waves that are this much shorter than the range are white noise already, and shorter ones lose their phase.
_HIGHEST_WAVENUMBER = 1e7
# Directions with less than this share of the sill are rounding.
_ROUNDING = 1e-9
_END = 1e-15  # a share this near 0 or 1 still has a finite wavenumber


@dataclass(frozen=True)
class Together:
    """The places whose draws are joint. Their sorted indices and positions are only given if they are few."""

    index: Array | None = None
    where: Locations | None = None

    @classmethod
    def of(cls, where: Locations, wanted: Array) -> "Together":
        index = np.flatnonzero(wanted)
        return cls(index, where[index]) if len(index) <= MOST_EXACT else cls()

    def remainder(self, nodes: Nodes, index: Array, where: Locations) -> "Exact | Waves":
        """Return what draws the remainder at some of the places."""
        if self.index is None or self.where is None:
            return Waves(nodes, where)
        return Exact(nodes, self.where, np.searchsorted(self.index, index))


class Exact:
    """Joint draws from a factor of the remainder's covariance among all the places, of which `rows` are wanted."""

    def __init__(self, nodes: Nodes, where: Locations, rows: Array) -> None:
        self._located, self._among, self._rows = nodes.locate(where), nodes.geometry.among(where), rows

    def draw(self, interpolation: Interpolation, weights: Array, columns: int, rng: np.random.Generator) -> Array:
        """Return (place, column) draws at the places whose kriging `weights` are given."""
        kernel, every = interpolation.kernel, interpolation.weights_at(self._located)
        covariance = kernel.sill * kernel.correlate(self._among) - every @ every.T
        root = pivoted_root(covariance, _ROUNDING, kernel.sill)[0]
        return root[self._rows] @ rng.standard_normal((root.shape[1], columns))


class Waves:
    """Joint draws at any number of places: a prior draw, less its own kriging (Wilson et al. 2020).

    The prior draw is a sum of plane waves from the correlation's spectrum. Each posterior draw has
    waves of its own, so the covariance over the draws is exact, and a place needs to know of no other.
    """

    def __init__(self, nodes: Nodes, where: Locations) -> None:
        own, others = map(nodes.geometry.embed, (nodes.where, where))
        self._nodes, self._points = len(own), np.concatenate([own, others]) - own.mean(axis=0)

    def draw(self, interpolation: Interpolation, weights: Array, columns: int, rng: np.random.Generator) -> Array:
        kernel = interpolation.kernel
        # Kriging removes the long waves, so most of them are spent on the spectrum's upper tail.
        tail = (np.arange(_WAVES) + 1 - rng.random(_WAVES)) / _WAVES
        numbers = kernel.correlation.wavenumbers(np.clip(1 - tail**3, _END, 1 - _END), kernel.smoothness)
        frequencies = np.minimum(numbers, _HIGHEST_WAVENUMBER) * kernel.decay / (2 * np.pi)
        directions = rng.standard_normal((3, _WAVES))
        directions /= np.linalg.norm(directions, axis=0)
        if kernel.stretch:
            directions = kernel.stretch.matrix @ directions
        sds = np.tile(tail * np.sqrt(3 * kernel.sill / _WAVES), 2)
        amplitudes = sds[:, None] * rng.standard_normal((2 * _WAVES, columns))
        at_nodes, at_places = np.split(_sum_waves(self._points, directions * frequencies, amplitudes), [self._nodes])
        return at_places - weights @ interpolation.whiten(at_nodes)


def _sum_waves(points: Array, cycles: Array, amplitudes: Array) -> Array:
    total, waves = np.empty((len(points), amplitudes.shape[1])), np.empty((_ROWS, 2 * _WAVES))
    for start in range(0, len(points), _ROWS):
        turns = points[start : start + _ROWS] @ cycles
        turns -= np.rint(turns)
        # Single precision makes the sines several times faster, and errs by a ten-millionth.
        angles, own = turns.astype(np.float32) * np.float32(2 * np.pi), waves[: len(turns)]
        own[:, :_WAVES], own[:, _WAVES:] = np.cos(angles), np.sin(angles)
        np.matmul(own, amplitudes, out=total[start : start + _ROWS])
    return total

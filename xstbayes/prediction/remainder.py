"""The part of a field at new places that its nodes do not carry. It is independent of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import pivoted_root
from xstbayes.models.supports import Kriging, Support

#: Up to this many places, joint draws come from an exact factor.
MOST_EXACT = 400
_WAVES, _ROWS = 384, 128
# A remainder below this share of the sill is rounding: the place is on a node.
_ZERO = 1e-11


def variance(kriging: Kriging, weights: Array) -> Array:
    """Return the remainder's variance at each place."""
    return np.maximum(kriging.kernel.sill * (1 - _ZERO) - np.einsum("pk,pk->p", weights, weights), 0.0)


@dataclass(frozen=True)
class Exact:
    """Joint draws from a factor of the remainder's covariance among all the places."""

    index: Array
    located: Any
    among: Array

    def draw(
        self, kriging: Kriging, weights: Array, index: Array, xy: Array, columns: int, rng: np.random.Generator
    ) -> Array:
        """Return (place, column) draws at the places `index`, whose kriging `weights` are given."""
        kernel, every = kriging.kernel, kriging.weights(self.located)
        root = pivoted_root(kernel.sill * kernel.correlate(self.among) - every @ every.T, 1e-9, kernel.sill)[0]
        return root[np.searchsorted(self.index, index)] @ rng.standard_normal((root.shape[1], columns))


@dataclass(frozen=True)
class Waves:
    """Joint draws at any number of places: a prior draw, less its own kriging (Wilson et al. 2020).

    The prior draw is a sum of plane waves from the correlation's spectrum. Each posterior draw has
    waves of its own, so the covariance over the draws is exact, and a place needs to know of no other.
    """

    support: Support

    def draw(
        self, kriging: Kriging, weights: Array, index: Array, xy: Array, columns: int, rng: np.random.Generator
    ) -> Array:
        kernel, metric = kriging.kernel, self.support.metric
        # Kriging removes the long waves, so most of them are spent on the spectrum's upper tail.
        tail = (np.arange(_WAVES) + 1 - rng.random(_WAVES)) / _WAVES
        numbers = kernel.correlation.wavenumbers(np.clip(1 - tail**3, 1e-15, 1 - 1e-15), kernel.smoothness)
        directions = rng.standard_normal((3, _WAVES))
        cycles = directions * (
            np.minimum(numbers, 1e7) * kernel.decay / (2 * np.pi * np.linalg.norm(directions, axis=0))
        )
        amplitudes = np.tile(tail * np.sqrt(3 * kernel.sill / _WAVES), 2)[:, None]
        amplitudes = amplitudes * rng.standard_normal((2 * _WAVES, columns))
        nodes = metric.embed(self.support.nodes)
        prior = _sum_waves(np.concatenate([nodes, metric.embed(xy)]) - nodes.mean(axis=0), cycles, amplitudes)
        return prior[len(nodes) :] - weights @ kriging.whiten(prior[: len(nodes)])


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


def joint_remainder(support: Support, xy: Array, wanted: Array) -> Exact | Waves | None:
    """Return what draws the remainder jointly over the `wanted` places, or None if there is none."""
    index = np.flatnonzero(wanted)
    if not support.has_remainder or not len(index):
        return None
    if len(index) > MOST_EXACT:
        return Waves(support)
    return Exact(index, support.locate(xy[index]), support.metric.among(xy[index]))

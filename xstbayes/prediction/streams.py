"""Random streams tied to a draw and a place, so that chunks do not change the answer."""

from enum import IntEnum

import numpy as np

from xstbayes._types import Array
from xstbayes.components.timeline import as_slice

# Skipping fewer values than this costs more than drawing them.
_SKIP = 2000
# A single-precision uniform is the top 24 of 32 random bits, times this step.
_SPARE_BITS, _STEP = 8, 2.0**-24


class Purpose(IntEnum):
    """Each draw has a stream for each of these."""

    TIMES = 0  # innovations beyond the fitted steps
    JOINT = 1  # remainders that are correlated between places
    NOISE = 2  # each place's own
    CENSORED = 3  # each attempt at drawing several responses below their limits


def shared_stream(seed: int, draw: int, purpose: Purpose, *attempt: int) -> np.random.Generator:
    """Return a stream that every block of places sees alike."""
    return np.random.Generator(np.random.PCG64([seed, draw, purpose, *attempt]))


class PlaceNoise:
    """White noise for some of a target's places, given by their sorted `index`.

    Each place owns a fixed span of its draw's stream, which any block can skip to. That needs a fixed number
    of uniforms for each normal, so they come from Box and Muller's transform. In single precision it is
    several times faster than NumPy's own normals, and leaves out only what lies beyond 5.7 standard deviations.
    """

    def __init__(self, index: Array, widths: list[int]) -> None:
        self._pairs, self._edges = (sum(widths) + 1) // 2, np.cumsum([0, *widths])
        breaks = np.flatnonzero((np.diff(index) - 1) * self._pairs > _SKIP) + 1
        firsts, stops = index[np.append(0, breaks)], index[np.append(breaks - 1, -1)] + 1
        starts = np.cumsum(stops - firsts) - (stops - firsts)
        run = np.searchsorted(firsts, index, side="right") - 1
        self._rows = as_slice(starts[run] + index - firsts[run])
        self._values = np.empty(((stops - firsts).sum(), 2 * self._pairs), np.float32)
        self._work = np.empty((3, len(self._values), self._pairs), np.float32)
        skips = ((firsts - np.append(0, stops[:-1])) * self._pairs).tolist()
        self._runs = list(zip(skips, np.split(self._values.view(np.uint32), starts[1:]), strict=True))

    def __call__(self, rng: np.random.Generator) -> list[Array]:
        """Return a (place, width) array for each width, from the start of a stream. The next call overwrites them."""
        # Raw bits come in half the time of NumPy's uniforms, which more than pays for scaling them here.
        for skip, bits in self._runs:
            rng.bit_generator.advance(skip)  # type: ignore[attr-defined]
            raw = rng.bit_generator.random_raw(bits.size // 2).view(np.uint32)
            np.right_shift(raw.reshape(bits.shape), _SPARE_BITS, out=bits)
        first, second = self._values[:, : self._pairs], self._values[:, self._pairs :]
        radius, angle, wave = self._work
        np.multiply(first.view(np.int32), _STEP, out=radius, dtype=np.float32)
        np.log(np.subtract(1, radius, out=radius), out=radius)
        np.sqrt(np.multiply(radius, -2, out=radius), out=radius)
        np.multiply(second.view(np.int32), 2 * np.pi * _STEP, out=angle, dtype=np.float32)
        np.multiply(np.cos(angle, out=wave), radius, out=first)
        np.multiply(np.sin(angle, out=wave), radius, out=second)
        normals = self._values[self._rows]
        return [normals[:, start:stop] for start, stop in zip(self._edges, self._edges[1:], strict=False)]

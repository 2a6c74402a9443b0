"""White noise that is tied to a place, so that it is the same whichever other places are drawn with it."""

import itertools

import numpy as np

from xstbayes._types import Array
from xstbayes.indexing import as_slice

# Skipping this many of a stream's words, or fewer, costs more than drawing them.
_NOT_WORTH_SKIPPING = 2000
# A single-precision uniform takes the top 24 of 32 random bits, and these are left over.
_SPARE_BITS = 8
# This scales 24 bits to a number from 0 up to 1.
_UNIFORM_SPACING = 2.0**-24


class PlaceNoise:
    """White noise for some of a target's places, given by their sorted `index`.

    Each place has a fixed span of its draw's stream, which any block can skip to. That needs a fixed number of
    uniforms for each normal, so the normals come in pairs from Box and Muller's transform of two uniforms U and V:

        radius = √(−2 log(1 − U)),    angle = 2π V,    normals = radius cos(angle), radius sin(angle)

    One 64-bit word of the stream makes two uniforms, so a place takes a word for each pair. In single precision this
    is several times faster than NumPy's normals, and leaves out only what lies beyond 5.7 standard deviations.
    """

    def __init__(self, index: Array, widths: list[int]) -> None:
        self._pairs = (sum(widths) + 1) // 2
        self._edges = np.cumsum([0, *widths])

        # The places fall into runs. Noise is made for every place in a run, wanted or not, and skipped between runs.
        words_between = (np.diff(index) - 1) * self._pairs
        breaks = np.flatnonzero(words_between > _NOT_WORTH_SKIPPING) + 1
        run_starts = index[np.append(0, breaks)]
        run_stops = index[np.append(breaks - 1, -1)] + 1
        run_lengths = run_stops - run_starts

        # The runs lie end to end in the rows of one array, which holds first their bits and then their normals.
        first_rows = np.cumsum(run_lengths) - run_lengths
        run_of = np.searchsorted(run_starts, index, side="right") - 1
        self._rows = as_slice(first_rows[run_of] + index - run_starts[run_of])
        self._values = np.empty((run_lengths.sum(), 2 * self._pairs), np.float32)
        self._work = np.empty((3, len(self._values), self._pairs), np.float32)
        self._bits_by_run = np.split(self._values.view(np.uint32), first_rows[1:])
        previous_stops = np.append(0, run_stops[:-1])
        self._skips = ((run_starts - previous_stops) * self._pairs).tolist()

    def __call__(self, rng: np.random.Generator) -> list[Array]:
        """Return a (place, width) array for each width, from the start of a stream. The next call overwrites them."""
        self._draw_bits(rng)
        self._box_muller()
        normals = self._values[self._rows]
        return [normals[:, start:stop] for start, stop in itertools.pairwise(self._edges)]

    def _draw_bits(self, rng: np.random.Generator) -> None:
        """Fill the array with whole numbers of 24 bits."""
        # Raw bits come in half the time of NumPy's uniforms, which more than pays for scaling them here.
        for skip, bits in zip(self._skips, self._bits_by_run, strict=True):
            rng.bit_generator.advance(skip)  # type: ignore[attr-defined]
            raw = rng.bit_generator.random_raw(bits.size // 2).view(np.uint32)
            np.right_shift(raw.reshape(bits.shape), _SPARE_BITS, out=bits)

    def _box_muller(self) -> None:
        """Turn those numbers into normals, in place. The first half of a row gives U, and the second half V."""
        first_half = self._values[:, : self._pairs]
        second_half = self._values[:, self._pairs :]
        radius, angle, wave = self._work

        np.multiply(first_half.view(np.int32), _UNIFORM_SPACING, out=radius, dtype=np.float32)
        np.subtract(1, radius, out=radius)
        np.log(radius, out=radius)
        np.multiply(radius, -2, out=radius)
        np.sqrt(radius, out=radius)
        np.multiply(second_half.view(np.int32), 2 * np.pi * _UNIFORM_SPACING, out=angle, dtype=np.float32)

        np.cos(angle, out=wave)
        np.multiply(wave, radius, out=first_half)
        np.sin(angle, out=wave)
        np.multiply(wave, radius, out=second_half)

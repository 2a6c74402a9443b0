"""Random streams tied to a draw and a fixed tile of places, so that chunks do not change the answer."""

import numpy as np

from xstbayes._types import Array
from xstbayes.prediction.timeline import as_slice

TILE = 64


def shared_stream(seed: int, draw: int, purpose: int) -> np.random.Generator:
    """Return a stream that every block of places sees alike."""
    return np.random.Generator(np.random.SFC64([seed, draw, purpose]))


class Tiles:
    """White noise for some of a target's `total` places, given by their sorted `index`."""

    def __init__(self, seed: int, index: Array, total: int, widths: list[int]) -> None:
        self._key = np.random.SeedSequence(seed).generate_state(2, np.uint64)
        self._tiles, which = np.unique(index // TILE, return_inverse=True)
        sizes = np.minimum(TILE, total - self._tiles * TILE)
        starts = np.cumsum(sizes) - sizes
        self._rows = as_slice(starts[which] + index % TILE)
        self._buffers = [np.empty((sizes.sum(), width)) for width in widths]
        self._pieces = [[b[start : start + TILE] for b in self._buffers if b.size] for start in starts]
        self._rng = np.random.Generator(np.random.SFC64(0))

    def __call__(self, draw: int) -> list[Array]:
        """Return a (place, width) array for each width. The next call overwrites them."""
        first, bits = int(self._tiles[0]), self._rng.bit_generator
        # A counter-based generator gives every tile a state, far faster than seeding each would.
        counter = np.random.Philox(key=self._key, counter=[first, draw, 0, 0])
        states = counter.random_raw((int(self._tiles[-1]) - first + 1, 4))[self._tiles - first]
        for state, pieces in zip(states, self._pieces, strict=True):
            bits.state = {"bit_generator": "SFC64", "state": {"state": state}, "has_uint32": 0, "uinteger": 0}
            for piece in pieces:
                self._rng.standard_normal(out=piece)
        return [buffer[self._rows] for buffer in self._buffers]

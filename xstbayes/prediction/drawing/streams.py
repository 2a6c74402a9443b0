"""Random streams tied to a draw, so that chunks do not change the answer. `PlaceNoise` ties one to the places."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """Each draw has a stream for each of these."""

    TIMES = 0  # innovations beyond the fitted steps
    JOINT = 1  # remainders that are correlated between places
    NOISE = 2  # white noise at each place
    CENSORED = 3  # each attempt at drawing several responses below their limits


def shared_stream(seed: int, draw: int, purpose: Purpose, *attempt: int) -> np.random.Generator:
    """Return a stream that every block of places sees alike."""
    return np.random.Generator(np.random.PCG64([seed, draw, purpose, *attempt]))

"""Coordinates that straighten the ridges along which variances trade places.

Where the data only tell the sum of two variances, the posterior of their logs is a thin ridge, bent at a right angle,
with a long arm for each one that may vanish. No mixture follows that. In the log of their sum and the log of their
ratio it is straight, and the change keeps volumes.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.parameters.space import Space

# Two variances trade if the log of their sum has at most this share of the spread of either one's log.
_TIGHTER = 0.8


def _log_variances(space: Space) -> list[int]:
    """Return the places of the parameters that are explored as the log of a variance."""
    pairs = enumerate(zip(space.free, space.constraints, strict=True))
    return [
        place
        for place, (parameter, constraint) in pairs
        if parameter.is_variance and place not in space.discrete and constraint.high == np.inf
    ]


@dataclass(frozen=True)
class Trades:
    """In each pair of places, the first comes to hold the log of the sum, and the second the log of the ratio.

    A sum may trade again with a third variance, so the pairs are taken in order.
    """

    pairs: tuple[tuple[int, int], ...] = ()

    @classmethod
    def seen_in(cls, sample: Array, space: Space) -> "Trades":
        """Return the trades that a (point, parameter) sample of the posterior shows, the tightest first."""
        logs = {place: sample[:, place] for place in _log_variances(space)}
        pairs = []

        def spread_of_sum(pair: tuple[int, int]) -> float:
            first, second = (logs[place] for place in pair)
            return np.logaddexp(first, second).std() / min(first.std(), second.std())

        while len(logs) > 1:
            first, second = min(itertools.combinations(logs, 2), key=spread_of_sum)
            if not spread_of_sum((first, second)) < _TIGHTER:
                break
            pairs.append((first, second))
            logs[first] = np.logaddexp(logs[first], logs.pop(second))
        return cls(tuple(pairs))

    def straighten(self, points: Array) -> Array:
        """Return the coordinates of (point, parameter) values."""
        coordinates = points.copy()
        for first, second in self.pairs:
            log_ratio = coordinates[:, second] - coordinates[:, first]
            coordinates[:, first] += np.logaddexp(0, log_ratio)
            coordinates[:, second] = log_ratio
        return coordinates

    def restore(self, coordinates: Array) -> Array:
        """Return the points that have these coordinates."""
        points = coordinates.copy()
        for first, second in reversed(self.pairs):
            points[:, first] -= np.logaddexp(0, points[:, second])
            points[:, second] += points[:, first]
        return points

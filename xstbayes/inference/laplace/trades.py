"""Coordinates that straighten the ridges along which variances trade places.

Where the data only tell the sum of two variances a and b, the posterior of their logs is a thin ridge, bent at a right
angle, with a long arm for each one that may vanish. No mixture follows that. The ridge is straight after the change

    (log a, log b)  →  (log (a + b), log (b / a)),

which keeps volumes, and so needs no Jacobian.
"""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np

from xstbayes._types import Array
from xstbayes.parameters.space import Space

# Two variances trade if the log of their sum has under this share of the spread of either one's log.
_TRADING_SPREAD = 0.8


def to_sum_and_ratio(points: Array, first: int, second: int) -> None:
    """In place, turn the columns log a and log b into log (a + b) = log a + log (1 + b / a), and log (b / a)."""
    log_ratios = points[:, second] - points[:, first]
    points[:, first] += np.logaddexp(0, log_ratios)
    points[:, second] = log_ratios


def from_sum_and_ratio(points: Array, first: int, second: int) -> None:
    """In place, undo `to_sum_and_ratio`."""
    points[:, first] -= np.logaddexp(0, points[:, second])
    points[:, second] += points[:, first]


@dataclass(frozen=True)
class Trades:
    """In each pair of indices, the first comes to hold the log of the sum, and the second the log of the ratio.

    A sum may trade again with a third variance, so the pairs are taken in order.
    """

    pairs: tuple[tuple[int, int], ...] = ()

    @classmethod
    def seen_in(cls, sample: Array, space: Space) -> Self:
        """Return the trades that a (point, parameter) sample of the posterior shows, the tightest first."""
        logs_at = {index: sample[:, index] for index in _log_variance_indices(space)}

        def relative_spread_of_sum(pair: tuple[int, int]) -> float:
            first_logs, second_logs = (logs_at[index] for index in pair)
            return np.logaddexp(first_logs, second_logs).std() / min(first_logs.std(), second_logs.std())

        pairs = []
        while len(logs_at) > 1:
            first, second = min(itertools.combinations(logs_at, 2), key=relative_spread_of_sum)
            is_trade = relative_spread_of_sum((first, second)) < _TRADING_SPREAD
            if not is_trade:
                break
            pairs.append((first, second))
            logs_at[first] = np.logaddexp(logs_at[first], logs_at.pop(second))
        return cls(tuple(pairs))

    def straighten(self, points: Array) -> Array:
        """Return the coordinates of (point, parameter) values."""
        coordinates = points.copy()
        for first, second in self.pairs:
            to_sum_and_ratio(coordinates, first, second)
        return coordinates

    def restore(self, coordinates: Array) -> Array:
        """Return the points that have these coordinates."""
        points = coordinates.copy()
        for first, second in reversed(self.pairs):
            from_sum_and_ratio(points, first, second)
        return points


def _log_variance_indices(space: Space) -> list[int]:
    """Return the indices of the parameters that are explored as the log of a variance."""
    return [
        index
        for index, parameter in enumerate(space.free)
        if parameter.is_variance and index not in space.discrete and space.constraints[index].high == np.inf
    ]

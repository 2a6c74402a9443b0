"""The steps at which a prediction is wanted, and a process in time taken from the fitted steps to those."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.process import Autoregression, segment_slices


@dataclass(frozen=True)
class Span:
    """The consecutive steps of one segment that are simulated. They may pass either end of a fitted one.

    A new segment has no fitted steps, and starts as the fitted `segment` before it did.
    """

    segment: int
    first: int
    stop: int
    fitted: slice  # the segment's place among the fitted steps
    where: slice  # the span's place among the simulated steps

    @property
    def length(self) -> int:
        return self.fitted.stop - self.fitted.start

    @property
    def reach(self) -> int:
        """How many steps it covers together with the fitted ones."""
        return max(self.stop, self.length) - min(self.first, 0)


@dataclass(frozen=True)
class Timeline:
    """Three axes of steps: the target's, the simulated ones, and the working ones.

    The working steps are those at which the mean is needed: the target's in order of time, or under a
    trend with lags all the simulated ones.
    """

    real: Array  # (segment, time): which of the target's places hold a time
    spans: tuple[Span, ...]
    simulated: Array  # for each of the target's steps, its place among the simulated ones
    horizon: Array  # for each of the target's steps, how far past the data it is
    working: Array  # for each working step, its place among the simulated ones
    dates: Array  # of the working steps
    fitted_lengths: tuple[int, ...]

    @property
    def width(self) -> int:
        return self.spans[-1].where.stop

    @cached_property
    def lengths(self) -> tuple[int, ...]:
        """How many working steps each span has."""
        return tuple(np.diff(np.searchsorted(self.working, [span.where.stop for span in self.spans]), prepend=0))

    @property
    def starts_as(self) -> list[int]:
        """The fitted segment whose initial parameters each span takes."""
        return [span.segment for span in self.spans]

    @cached_property
    def to_working(self) -> Array | slice:
        """Picks the working steps from the simulated ones."""
        return as_slice(self.working)

    @cached_property
    def numbers(self) -> Array:
        """Each simulated step's number within its fitted segment."""
        return np.concatenate([np.arange(span.first, span.stop) for span in self.spans])

    @cached_property
    def fitted_steps(self) -> Array:
        """Each working step's place among the fitted ones, or -1."""
        places = []
        for span in self.spans:
            numbers = np.arange(span.first, span.stop)
            places.append(np.where((numbers >= 0) & (numbers < span.length), span.fitted.start + numbers, -1))
        return np.concatenate(places)[self.working]

    @cached_property
    def to_target(self) -> Array | slice:
        """Picks the target's steps from the working ones."""
        return as_slice(np.searchsorted(self.working, self.simulated))

    @cached_property
    def segments(self) -> list[Array]:
        """The working steps of each of the target's segments, in order of time."""
        places = np.searchsorted(self.working, self.simulated)
        return [np.sort(places[where]) for where in segment_slices(tuple(self.real.sum(axis=1)))]

    def colour(self, process: Autoregression, innovations: Array) -> Array:
        """Turn (row, simulated step) innovations into a process, in place."""
        for span in self.spans:
            process.colour(innovations[:, span.where], span.segment)
        return innovations

    def extend(self, fitted: Array, process: Autoregression, fresh: Callable[[Array], Array]) -> Array:
        """Return a process over the simulated steps, given its (row, fitted step) values.

        `fresh(numbers)` draws the innovations of the steps that have those numbers in their segment.
        """
        parts = []
        for span in self.spans:
            values, early = fitted[:, span.fitted], max(-span.first, 0)
            if span.stop > span.length:
                values = np.hstack([values, fresh(np.arange(span.length, span.stop))])
                process.colour(values, span.segment, known=span.length)
            if early:  # a stationary process looks the same backward
                backward = np.hstack([values[:, ::-1], fresh(np.arange(span.first, 0))])
                values = process.colour(backward, span.segment, known=values.shape[1])[:, ::-1]
            parts.append(values[:, span.first + early : span.stop + early])
        return np.hstack(parts)

    def covariances(self, process: Autoregression, only: slice = slice(None)) -> tuple[Array, Array]:
        """Return a process's covariance of the working steps with the fitted ones, and with themselves.

        `only` picks the step numbers whose innovations count.
        """
        cross, own = np.zeros((self.width, sum(self.fitted_lengths))), np.zeros((self.width, self.width))
        for span in self.spans:
            early = max(-span.first, 0)
            responses = process.colour(np.eye(span.reach)[only], span.segment)
            wanted = responses[:, span.first + early : span.stop + early]
            cross[span.where, span.fitted] = wanted.T @ responses[:, early : span.length + early]
            own[span.where, span.where] = wanted.T @ wanted
        return cross[self.working], own[np.ix_(self.working, self.working)]

    def unfold(self, values: Array) -> Array:
        """Return (..., working step) values as (..., segment, time)."""
        if self.real.all():
            return values[..., self.to_target].reshape(*values.shape[:-1], *self.real.shape)
        table = np.full((*values.shape[:-1], *self.real.shape), np.nan)
        table[..., self.real] = values[..., self.to_target]
        return table


def as_slice(index: Array) -> Array | slice:
    """Return a slice for consecutive indices, so that indexing makes no copy."""
    return slice(int(index[0]), int(index[-1]) + 1) if len(index) and (np.diff(index) == 1).all() else index

"""The steps at which a prediction is wanted, and a process in time taken from the fitted steps to those.

There are four axes of steps. On each, the segments lie end to end.

- The *fitted* steps are those of the data.
- The *target's* steps are those that were asked for, in the target's order.
- The *simulated* steps run without a break through the target's, in a `Span` for each segment. A process is drawn here.
- The *working* steps are the simulated ones at which the mean is needed. They are the target's in order of time. Under
  a trend with lags, they include the earlier simulated steps too.

A step's *number* counts from the start of its fitted segment. Here five steps were fitted, and the target wants two:

    number      0  1  2  3  4  5  6
    fitted      x  x  x  x  x
    target               x        x
    simulated            x  x  x  x
    working              x        x
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.process import Autoregression, segment_slices
from xstbayes.indexing import as_slice


@dataclass(frozen=True)
class Span:
    """The consecutive steps of one segment that are simulated. They may pass either end of a fitted one.

    A new segment has no fitted steps, and starts as the fitted `segment` before it did.
    """

    segment: int
    first: int  # the number of its first step, which is negative before the data
    stop: int  # the number after that of its last step
    fitted: slice  # the segment's place among the fitted steps
    where: slice  # the span's place among the simulated steps

    @property
    def length(self) -> int:
        """How many fitted steps its segment has."""
        return self.fitted.stop - self.fitted.start

    @property
    def lead(self) -> int:
        """How many steps before its segment's first one it starts."""
        return max(-self.first, 0)

    @property
    def reach(self) -> int:
        """How many steps it covers together with the fitted ones."""
        return self.lead + max(self.stop, self.length)

    @property
    def within_reach(self) -> slice:
        """Its place among those steps."""
        return slice(self.lead + self.first, self.lead + self.stop)


@dataclass(frozen=True)
class Timeline:
    """How a target's steps lie among the simulated, the working and the fitted ones."""

    real: Array  # (segment, time): which entries of the target hold a time; those are the target's steps
    spans: tuple[Span, ...]
    simulated: Array  # for each of the target's steps, its place among the simulated ones
    horizon: Array  # for each of the target's steps, how far past the data it is
    working: Array  # for each working step, its place among the simulated ones
    dates: Array  # of the working steps
    fitted_lengths: tuple[int, ...]  # of the fitted segments

    @property
    def width(self) -> int:
        """How many simulated steps there are."""
        return self.spans[-1].where.stop

    @cached_property
    def lengths(self) -> tuple[int, ...]:
        """How many working steps each span has."""
        stops = np.searchsorted(self.working, [span.where.stop for span in self.spans])
        return tuple(np.diff(stops, prepend=0))

    @property
    def is_within_the_data(self) -> bool:
        """Whether every simulated step was fitted, so that a process need not be run on."""
        return all(span.reach == span.length for span in self.spans)

    @property
    def starts_as(self) -> list[int]:
        """The fitted segment whose initial parameters each span takes."""
        return [span.segment for span in self.spans]

    @cached_property
    def to_working(self) -> Array | slice:
        """The index that picks the working steps from the simulated ones."""
        return as_slice(self.working)

    @cached_property
    def numbers(self) -> Array:
        """Each simulated step's number within its fitted segment."""
        return np.concatenate([np.arange(span.first, span.stop) for span in self.spans])

    @cached_property
    def fitted_steps(self) -> Array:
        """Each working step's place among the fitted ones, or -1."""
        by_span = []
        for span in self.spans:
            numbers = np.arange(span.first, span.stop)
            is_fitted = (numbers >= 0) & (numbers < span.length)
            by_span.append(np.where(is_fitted, span.fitted.start + numbers, -1))
        return np.concatenate(by_span)[self.working]

    @cached_property
    def to_target(self) -> Array | slice:
        """The index that picks the target's steps from the working ones."""
        return as_slice(np.searchsorted(self.working, self.simulated))

    @cached_property
    def segments(self) -> list[Array]:
        """The working steps of each of the target's segments, in order of time."""
        among_working = np.searchsorted(self.working, self.simulated)
        target_lengths = tuple(self.real.sum(axis=1))
        return [np.sort(among_working[steps]) for steps in segment_slices(target_lengths)]

    def colour(self, process: Autoregression, innovations: Array) -> Array:
        """Turn (row, simulated step) innovations into a process, in place."""
        for span in self.spans:
            process.colour(innovations[:, span.where], span.segment)
        return innovations

    def extend(self, fitted: Array, process: Autoregression, fresh: Callable[[Array], Array]) -> Array:
        """Return a process's (row, simulated step) values, given its (row, fitted step) values.

        `fresh(numbers)` draws the (row, step) innovations of the steps that have those numbers in their segment.
        """
        parts = []
        for span in self.spans:
            values = fitted[:, span.fitted]
            if span.stop > span.length:
                # Run on past the end of the data.
                values = np.hstack([values, fresh(np.arange(span.length, span.stop))])
                process.colour(values, span.segment, known=span.length)
            if span.lead:
                # Run back before their start. Only a stationary process is asked to, and it looks the same backward.
                backward = np.hstack([values[:, ::-1], fresh(np.arange(span.first, 0))])
                values = process.colour(backward, span.segment, known=values.shape[1])[:, ::-1]
            parts.append(values[:, span.within_reach])
        return np.hstack(parts)

    def covariances(self, process: Autoregression, only: slice = slice(None)) -> tuple[Array, Array]:
        """Return a process's (working step, fitted step) covariance, and its (working step, working step) one.

        If row k of H holds the steps' responses to innovation k, the covariance is Hᵀ H. `only` picks the step numbers
        whose innovations count.
        """
        with_fitted = np.zeros((self.width, sum(self.fitted_lengths)))
        among_simulated = np.zeros((self.width, self.width))
        for span in self.spans:
            responses = process.colour(np.eye(span.reach)[only], span.segment)
            at_simulated = responses[:, span.within_reach]
            at_fitted = responses[:, span.lead : span.lead + span.length]
            with_fitted[span.where, span.fitted] = at_simulated.T @ at_fitted
            among_simulated[span.where, span.where] = at_simulated.T @ at_simulated
        return with_fitted[self.working], among_simulated[np.ix_(self.working, self.working)]

    def unfold(self, values: Array) -> Array:
        """Return (..., working step) values as (..., segment, time), with NaN where the target holds no time."""
        if self.real.all():
            return values[..., self.to_target].reshape(*values.shape[:-1], *self.real.shape)
        table = np.full((*values.shape[:-1], *self.real.shape), np.nan)
        table[..., self.real] = values[..., self.to_target]
        return table

"""Match a target's times to the fit's steps, by timestamp."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.data import clock
from xstbayes.gaussian.process import segment_slices
from xstbayes.models.setup import Setup

_FURTHEST = 200_000


@dataclass(frozen=True)
class Run:
    """The consecutive steps of one fitted segment that are simulated. They may pass either of its ends."""

    segment: int
    first: int
    stop: int
    fitted: slice  # the segment's place among the fitted steps
    where: slice  # the run's place among the simulated steps

    @property
    def length(self) -> int:
        return self.fitted.stop - self.fitted.start


@dataclass(frozen=True)
class Timeline:
    """Three axes of steps: the target's, the simulated ones, and the working ones.

    The working steps are those at which the mean is needed: the target's in order of time, or under a
    recursion all the simulated ones.
    """

    real: Array  # (segment, time): which of the target's places hold a time
    runs: tuple[Run, ...]
    simulated: Array  # for each of the target's steps, its place among the simulated ones
    horizon: Array  # for each of the target's steps, how far past the data it is
    working: Array  # for each working step, its place among the simulated ones
    dates: Array  # of the working steps

    @property
    def width(self) -> int:
        return self.runs[-1].where.stop

    @cached_property
    def numbers(self) -> Array:
        """Each simulated step's number within its fitted segment."""
        return np.concatenate([np.arange(run.first, run.stop) for run in self.runs])

    @cached_property
    def to_target(self) -> Array | slice:
        """Picks the target's steps from the working ones."""
        return as_slice(np.searchsorted(self.working, self.simulated))

    @cached_property
    def segments(self) -> list[Array]:
        """The working steps of each of the target's segments, in order of time."""
        places = np.searchsorted(self.working, self.simulated)
        return [np.sort(places[where]) for where in segment_slices(tuple(self.real.sum(axis=1)))]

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


def _place(setup: Setup, dates: Array, rows: Array) -> tuple[Array, Array]:
    """Return the fitted segment of each date, and its step there. `rows` are the target's own segments."""
    lengths, fitted = np.array(setup.points.lengths), setup.points.dates
    starts = fitted[np.cumsum(lengths) - lengths]
    offsets = np.array([setup.clock.offsets(dates, start) for start in starts])
    owners, each = np.maximum((offsets >= 0).sum(axis=0) - 1, 0), np.arange(len(dates))
    inside = (offsets[owners, each] >= 0) & (offsets[owners, each] < lengths[owners])
    if setup.problem.structure.stationary:
        # Days that lead into a fitted season belong with it, not with a long forecast of the one before.
        reached = np.zeros((rows.max() + 1, len(lengths) + 1), dtype=bool)
        reached[rows[inside], owners[inside]] = True
        owners += ~inside & (offsets[0] > 0) & reached[rows, owners + 1] & ~reached[rows, owners]
    steps = offsets[owners, each]
    if (off := steps != np.rint(steps)).any():
        raise ValueError(
            f"{off.sum()} of the target's times are off the fit's steps (first: {clock.show(dates[off][0])}), "
            f"which are {setup.clock} apart from {clock.show(starts[owners[off][0]])}. Give the target the "
            "same stamps, for example with target.resample(time=...).mean() or target.time.dt.floor(...)."
        )
    if steps.min() < 0 and not setup.problem.structure.stationary:
        raise ValueError(
            f"The target starts at {clock.show(dates[steps.argmin()])}, before the data do "
            f"({clock.show(starts[0])}), and {setup.model} only runs forward. Leave the earlier times out, or "
            "use model='separable' with no random-walk term."
        )
    if abs(steps).max() > lengths.max() + _FURTHEST:
        raise ValueError(
            f"The target's time {clock.show(dates[abs(steps).argmax()])} is more than {_FURTHEST:,} steps from "
            "the data. Check that it is not mistyped."
        )
    return owners, steps.astype(int)


def match(setup: Setup, table: Array, recursive: bool) -> Timeline:
    """Return the timeline of a target's (segment, time) timestamps."""
    real = ~clock.missing(table)
    if not real.any():
        raise ValueError("The target holds no time. Check the selection that made it.")
    dates, structure = table[real], setup.problem.structure
    owners, steps = _place(setup, dates, np.nonzero(real)[0])
    fitted, runs, simulated = segment_slices(setup.points.lengths), [], np.empty(len(dates), dtype=int)
    width = 0
    for segment in np.unique(owners).tolist():
        own = owners == segment
        first, stop = int(steps[own].min()) if structure.stationary else 0, int(steps[own].max()) + 1
        runs.append(Run(segment, first, stop, fitted[segment], slice(width, width + stop - first)))
        simulated[own] = width + steps[own] - first
        width += stop - first
    working, firsts, counts = np.unique(simulated, return_index=True, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"The target has the time {clock.show(dates[firsts[counts.argmax()]])} twice. Keep one.")
    working_dates = dates[firsts]
    if recursive and len(working) < width:
        parts = [setup.clock.dates(setup.points.dates[run.fitted.start], np.arange(run.stop)) for run in runs]
        working_dates = np.concatenate(parts)
        if setup.design.variables:
            lacking = np.setdiff1d(np.arange(width), working)
            raise ValueError(
                f"AR needs {list(setup.design.variables)} at every step from the segment's start, but the target "
                f"lacks {len(lacking)} of those (first: {clock.show(working_dates[lacking[0]])}). Predict at them "
                "all and select afterwards, or fit model='separable' (Separable), which needs only the target's times."
            )
        working = np.arange(width)
    horizon = np.maximum(steps - np.array(setup.points.lengths)[owners] + 1, 0)
    return Timeline(real, tuple(runs), simulated, horizon, working, working_dates)

"""Match a target's times to the fit's steps, by timestamp."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.data import clock
from xstbayes.gaussian.process import segment_slices
from xstbayes.inference.study import Study
from xstbayes.prediction.restarts import stretches
from xstbayes.warn import warn

_FURTHEST = 200_000


@dataclass(frozen=True)
class Run:
    """The consecutive steps of one segment that are simulated. They may pass either end of a fitted one.

    A new segment has no fitted steps, and starts as the fitted `segment` before it did.
    """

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
    def fitted_steps(self) -> Array:
        """Each working step's place among the fitted ones, or -1."""
        places = []
        for run in self.runs:
            numbers = np.arange(run.first, run.stop)
            places.append(np.where((numbers >= 0) & (numbers < run.length), run.fitted.start + numbers, -1))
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


def _steps(study: Study, dates: Array, origin: Array) -> Array:
    """Return the whole steps from the start of a segment to each of its dates."""
    steps = study.clock.offsets(dates, origin)
    if (off := steps != np.rint(steps)).any():
        raise ValueError(
            f"{off.sum()} of the target's times are off the fit's steps (first: {clock.show(dates[off][0])}), "
            f"which are {study.clock} apart from {clock.show(origin)}. {clock.matching_advice('target', study.clock)}"
        )
    if steps.min() < 0 and not study.problem.structure.stationary:
        raise ValueError(
            f"The target starts at {clock.show(dates[steps.argmin()])}, before the data do "
            f"({clock.show(origin)}), and {study.model} only runs forward. Leave the earlier times out, or "
            "use model='separable' with no random-walk term."
        )
    return steps.astype(int)


def _check_reach(study: Study, dates: Array) -> None:
    """Refuse a mistyped date, and warn of days that the target's calendar skips."""
    fitted = study.points.dates
    offsets = study.clock.offsets(dates, fitted[0])
    beyond = np.maximum(-offsets, offsets - study.clock.offsets(fitted[-1:], fitted[0]))
    if beyond.max() > _FURTHEST:
        raise ValueError(
            f"The target's time {clock.show(dates[beyond.argmax()])} is more than {_FURTHEST:,} steps from "
            "the data. Check that it is not mistyped."
        )
    if len(skipped := clock.skipped(fitted, dates)):
        warn(
            f"The target's calendar lacks {len(skipped)} of the data's times (first: {clock.show(skipped[0])}), so "
            "the prediction and its aggregates leave those out. To have them, give the target the data's calendar."
        )


def match(study: Study, table: Array, labels: Array | None, recursive: bool) -> Timeline:
    """Return the timeline of a target's (segment, time) timestamps, whose segments may have `labels`."""
    real = ~clock.missing(table)
    if not real.any():
        raise ValueError("The target holds no time. Check the selection that made it.")
    dates, structure = table[real], study.problem.structure
    _check_reach(study, dates)
    (simulated, horizon), runs, origins, width = np.zeros((2, len(dates)), dtype=int), [], [], 0
    for stretch in stretches(study, dates, np.nonzero(real)[0], labels):
        own, fitted = stretch.members, segment_slices(study.points.lengths)[stretch.segment]
        origins.append(dates[own[0]] if stretch.is_new else study.points.dates[fitted.start])
        steps = _steps(study, dates[own], origins[-1])
        first, stop = int(steps.min()) if structure.stationary else 0, int(steps.max()) + 1
        where = slice(width, width + stop - first)
        runs.append(Run(stretch.segment, first, stop, slice(0, 0) if stretch.is_new else fitted, where))
        simulated[own], width = width + steps - first, where.stop
        horizon[own] = np.ceil(study.clock.offsets(dates[own], study.points.dates[fitted.stop - 1])).clip(0)
    working, firsts, counts = np.unique(simulated, return_index=True, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"The target has the time {clock.show(dates[firsts[counts.argmax()]])} twice. Keep one.")
    working_dates = dates[firsts]
    if recursive and len(working) < width:
        parts = [study.clock.dates(origin, np.arange(run.stop)) for origin, run in zip(origins, runs, strict=True)]
        working_dates = np.concatenate(parts)
        if study.design.variables:
            lacking = np.setdiff1d(np.arange(width), working)
            raise ValueError(
                f"AR needs {list(study.design.variables)} at every step from the segment's start, but the target "
                f"lacks {len(lacking)} of those (first: {clock.show(working_dates[lacking[0]])}). Predict at them "
                "all and select afterwards, or fit model='separable' (Separable), which needs only the target's times."
            )
        working = np.arange(width)
    return Timeline(real, tuple(runs), simulated, horizon, working, working_dates)

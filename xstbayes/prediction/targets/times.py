"""Find a target's timestamps, and match them to the fit's steps.

The result is a `Timeline`, which has three axes of steps:

- The target's steps are its timestamps, in its order.
- The simulated steps are spans of consecutive steps that cover the target's, one for each segment that it touches.
- The working steps are those at which the mean is needed: the target's in order of time, and under a trend with lags
  also the steps before them.
"""

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.components.timeline import Span, Timeline
from xstbayes.components.trend import Trend
from xstbayes.data import clock, layout
from xstbayes.data.layout import TIME_DIMS
from xstbayes.data.steps import factorize
from xstbayes.gaussian.process import segment_slices
from xstbayes.prediction.targets import unread
from xstbayes.prediction.targets.restarts import TimeGroup, time_groups
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.spatial.crs import places
from xstbayes.warn import warn

# A time that is more steps than this from the data is taken for a slip.
_FURTHEST = 200_000


def has_times(labelled: LabelledProblem, target: xr.Dataset) -> bool:
    """Return whether a target says when it is. A bare time dim does, if the fit's times are counted from 0."""
    fitted = labelled.points.dates
    is_counted = clock.is_numeric(fitted) and fitted[0] == 0
    return "date" in target.variables or "time" in target.variables or (is_counted and "time" in target.dims)


def with_times(labelled: LabelledProblem, target: xr.Dataset) -> tuple[xr.Dataset, xr.DataArray]:
    """Return the target and its timestamps. A target with no times gets the fit's."""
    dates = layout.dates_of(target) if has_times(labelled, target) else None
    if dates is None:
        target = _with_fitted_times(labelled, target)
        dates = layout.dates_of(target)
    if dates is None:  # the fit has no time either
        return target, xr.DataArray(labelled.points.dates[0])
    if target.sizes.get("segment", 1) > 1 and "segment" not in dates.dims:
        raise ValueError("The target's segments all have the same times. Give it a date(segment, time) coordinate.")
    # With one segment, its dates may lie on time alone.
    sizes = {dim: target.sizes[dim] for dim in TIME_DIMS if dim in target.dims}
    dates = xr.DataArray(dates.variable.set_dims(sizes))
    return target.assign_coords(date=dates.variable.copy()), dates


def _with_fitted_times(labelled: LabelledProblem, target: xr.Dataset) -> xr.Dataset:
    if any(target.sizes.get(dim, 1) > 1 for dim in TIME_DIMS):
        raise ValueError("The target's time dim has no timestamps. Give it some with target.assign_coords(time=...).")
    if len(labelled.points.dates) > 1:
        unread.warn_of_unread_times(labelled, target, places(target).dims)
    target = target.squeeze([dim for dim in TIME_DIMS if dim in target.dims], drop=True)
    target = target.drop_vars("segment", errors="ignore")
    fitted = {name: coord.variable for name, coord in labelled.data.coords.items() if name in (*TIME_DIMS, "date")}
    return target.assign_coords(fitted)


def segment_labels(target: xr.Dataset, shape: tuple[int, ...]) -> Array | None:
    """Return the (segment, time) labels of a target's times, if it gives each of them one."""
    labels = target.variables.get("segment")
    if labels is None or not set(labels.dims) <= set(TIME_DIMS) or labels.isnull().any():
        return None
    return layout.broadcast(labels, dict(zip(TIME_DIMS, shape, strict=True)))


def match_times(labelled: LabelledProblem, timestamps: Array, labels: Array | None, trend: Trend) -> Timeline:
    """Return the timeline of a target's (segment, time) timestamps, which may each have their segment's label."""
    real = ~clock.missing(timestamps)
    if not real.any():
        raise ValueError("The target holds no time. Check the selection that made it.")
    dates = timestamps[real]
    _check_reach(labelled, dates)

    # Lay a span over each group of times, end to end.
    fitted_segments = segment_slices(labelled.points.lengths)
    simulated = np.zeros(len(dates), dtype=int)
    horizon = np.zeros(len(dates), dtype=int)
    spans = []
    origins = []  # the date of step 0 in each span
    width = 0
    for group in _groups(labelled, dates, real, labels):
        fitted = fitted_segments[group.segment]
        group_dates = dates[group.members]
        origin = group_dates[0] if group.is_new else labelled.points.dates[fitted.start]
        steps = _whole_steps(labelled, group_dates, origin)
        # A process that is not stationary must be run from its segment's start.
        first = int(steps.min()) if labelled.structure.stationary else 0
        stop = int(steps.max()) + 1
        among_fitted = slice(0, 0) if group.is_new else fitted
        among_simulated = slice(width, width + stop - first)
        spans.append(Span(group.segment, first, stop, among_fitted, among_simulated))
        origins.append(origin)
        simulated[group.members] = width + steps - first
        past_the_end = labelled.clock.offsets(group_dates, labelled.points.dates[fitted.stop - 1])
        horizon[group.members] = np.ceil(past_the_end).clip(0)
        width = among_simulated.stop

    wanted, first_members, counts = np.unique(simulated, return_index=True, return_counts=True)
    if counts.max() > 1:
        repeated = dates[first_members[counts.argmax()]]
        raise ValueError(f"The target has the time {clock.show(repeated)} twice. Keep one.")

    # Add the steps that the trend's lags run through.
    is_wanted = np.isin(np.arange(width), wanted)
    span_lengths = tuple(span.stop - span.first for span in spans)
    working = np.flatnonzero(trend.inputs(is_wanted[None], span_lengths))
    lacking = np.setdiff1d(working, wanted)
    if len(lacking):
        working_dates = _simulated_dates(labelled, spans, origins)
        _check_needs_no_covariates(labelled, working_dates[lacking])
    else:
        working_dates = dates[first_members]
    return Timeline(real, tuple(spans), simulated, horizon, working, working_dates, labelled.points.lengths)


def _groups(labelled: LabelledProblem, dates: Array, real: Array, labels: Array | None) -> list[TimeGroup]:
    """Group the dates by the segment of the process. The target's segments are its labels, or else its rows."""
    if labels is None:
        return time_groups(labelled, dates, np.nonzero(real)[0], None)
    target_segments, distinct_labels = factorize(labels[real])
    return time_groups(labelled, dates, target_segments, distinct_labels)


def _whole_steps(labelled: LabelledProblem, dates: Array, origin: Array) -> Array:
    """Return the whole steps from the start of a segment to each of its dates."""
    steps = labelled.clock.offsets(dates, origin)
    is_off = steps != np.rint(steps)
    if is_off.any():
        advice = clock.matching_advice("target", labelled.clock)
        raise ValueError(
            f"{is_off.sum()} of the target's times are off the fit's steps (first: {clock.show(dates[is_off][0])}), "
            f"which are {labelled.clock} apart from {clock.show(origin)}. {advice}"
        )
    if steps.min() < 0 and not labelled.structure.stationary:
        raise ValueError(
            f"The target starts at {clock.show(dates[steps.argmin()])}, before the data do "
            f"({clock.show(origin)}), and {labelled.model} only runs forward. Leave the earlier times out, or "
            "use model='separable' with no random-walk term."
        )
    return steps.astype(int)


def _simulated_dates(labelled: LabelledProblem, spans: list[Span], origins: list[Array]) -> Array:
    """Return the date of every simulated step, where each span starts at its segment's step 0."""
    by_span = [labelled.clock.dates(origin, np.arange(span.stop)) for origin, span in zip(origins, spans, strict=True)]
    return np.concatenate(by_span)


def _check_needs_no_covariates(labelled: LabelledProblem, lacking: Array) -> None:
    """Refuse a mean that needs covariates at dates which the target is `lacking`."""
    variables = labelled.design.variables_of("mean")
    if variables:
        raise ValueError(
            f"AR needs {list(variables)} at every step from the segment's start, but the target "
            f"lacks {len(lacking)} of those (first: {clock.show(lacking[0])}). Predict at them "
            "all and select afterwards, or fit model='separable' (Separable), which needs only the target's times."
        )


def _check_reach(labelled: LabelledProblem, dates: Array) -> None:
    """Refuse a mistyped date, and warn of days that the target's calendar skips."""
    fitted = labelled.points.dates
    offsets = labelled.clock.offsets(dates, fitted[0])
    last_offset = labelled.clock.offsets(fitted[-1:], fitted[0])
    steps_beyond = np.maximum(-offsets, offsets - last_offset)
    if steps_beyond.max() > _FURTHEST:
        raise ValueError(
            f"The target's time {clock.show(dates[steps_beyond.argmax()])} is more than {_FURTHEST:,} steps from "
            "the data. Check that it is not mistyped."
        )
    skipped = clock.skipped(fitted, dates)
    if len(skipped):
        warn(
            f"The target's calendar lacks {len(skipped)} of the data's times (first: {clock.show(skipped[0])}), so "
            "the prediction and its aggregates leave those out. To have them, give the target the data's calendar."
        )

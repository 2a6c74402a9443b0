"""Match a target's times to the fit's steps, by timestamp."""

import numpy as np

from xstbayes._types import Array
from xstbayes.components.timeline import Span, Timeline
from xstbayes.components.trend import Trend
from xstbayes.data import clock
from xstbayes.data.steps import factorize
from xstbayes.gaussian.process import segment_slices
from xstbayes.prediction.restarts import time_groups
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.warn import warn

# A time that is more steps than this from the data is taken for a slip.
_FURTHEST = 200_000


def _steps(labelled: LabelledProblem, dates: Array, origin: Array) -> Array:
    """Return the whole steps from the start of a segment to each of its dates."""
    steps = labelled.clock.offsets(dates, origin)
    if (off := steps != np.rint(steps)).any():
        raise ValueError(
            f"{off.sum()} of the target's times are off the fit's steps (first: {clock.show(dates[off][0])}), "
            f"which are {labelled.clock} apart from {clock.show(origin)}. {clock.matching_advice('target', labelled.clock)}"
        )
    if steps.min() < 0 and not labelled.structure.stationary:
        raise ValueError(
            f"The target starts at {clock.show(dates[steps.argmin()])}, before the data do "
            f"({clock.show(origin)}), and {labelled.model} only runs forward. Leave the earlier times out, or "
            "use model='separable' with no random-walk term."
        )
    return steps.astype(int)


def _check_reach(labelled: LabelledProblem, dates: Array) -> None:
    """Refuse a mistyped date, and warn of days that the target's calendar skips."""
    fitted = labelled.points.dates
    offsets = labelled.clock.offsets(dates, fitted[0])
    beyond = np.maximum(-offsets, offsets - labelled.clock.offsets(fitted[-1:], fitted[0]))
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


def match_times(labelled: LabelledProblem, table: Array, labels: Array | None, trend: Trend) -> Timeline:
    """Return the timeline of a target's (segment, time) timestamps, which may each have their segment's label."""
    real = ~clock.missing(table)
    if not real.any():
        raise ValueError("The target holds no time. Check the selection that made it.")
    dates, segments = table[real], segment_slices(labelled.points.lengths)
    _check_reach(labelled, dates)
    simulated, horizon = np.zeros((2, len(dates)), dtype=int)
    spans, origins, width = [], [], 0
    rows, names = (np.nonzero(real)[0], None) if labels is None else factorize(labels[real])
    for group in time_groups(labelled, dates, rows, names):
        own, fitted = group.members, segments[group.segment]
        origins.append(dates[own[0]] if group.is_new else labelled.points.dates[fitted.start])
        steps = _steps(labelled, dates[own], origins[-1])
        first = int(steps.min()) if labelled.structure.stationary else 0
        stop = int(steps.max()) + 1
        where = slice(width, width + stop - first)
        spans.append(Span(group.segment, first, stop, slice(0, 0) if group.is_new else fitted, where))
        simulated[own] = width + steps - first
        horizon[own] = np.ceil(labelled.clock.offsets(dates[own], labelled.points.dates[fitted.stop - 1])).clip(0)
        width = where.stop
    wanted, firsts, counts = np.unique(simulated, return_index=True, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"The target has the time {clock.show(dates[firsts[counts.argmax()]])} twice. Keep one.")
    is_wanted = np.isin(np.arange(width), wanted)
    working = np.flatnonzero(trend.inputs(is_wanted[None], tuple(span.stop - span.first for span in spans)))
    working_dates = dates[firsts]
    if len(lacking := np.setdiff1d(working, wanted)):
        parts = [
            labelled.clock.dates(origin, np.arange(span.stop)) for origin, span in zip(origins, spans, strict=True)
        ]
        working_dates = np.concatenate(parts)
        if variables := labelled.design.variables_of("mean"):
            raise ValueError(
                f"AR needs {list(variables)} at every step from the segment's start, but the target "
                f"lacks {len(lacking)} of those (first: {clock.show(working_dates[lacking[0]])}). Predict at them "
                "all and select afterwards, or fit model='separable' (Separable), which needs only the target's times."
            )
    return Timeline(real, tuple(spans), simulated, horizon, working, working_dates, labelled.points.lengths)

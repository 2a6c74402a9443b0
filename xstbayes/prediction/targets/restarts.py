"""Decide which of a target's times belong with a fitted segment, and which start a new one.

A time within a fitted segment belongs with it. The other times are cut into runs, and a run either continues the
fitted segment before it, or leads into the one after it, or starts a new segment. Where the target's segments are
labelled as the fit's are, the labels decide. Otherwise a long pause does.
"""

import re
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.problem.labelled import LabelledProblem


@dataclass(frozen=True)
class TimeGroup:
    """Some of the target's times, in order. They belong to the fitted `segment`, or to a new one near it."""

    members: Array  # their indices among the target's dates
    segment: int
    is_new: bool


@dataclass(frozen=True)
class _ByLabel:
    """A run is one of the target's segments. It goes with the fitted segment that has its label."""

    target_segments: Array  # of each date
    date_labels: Array
    fitted_labels: Array

    def cuts(self, members: Array) -> Array:
        """Return whether a run ends between each date and the next."""
        return np.diff(self.target_segments[members]) != 0

    def continues(self, run: Array, segment: int) -> bool:
        return 0 <= segment < len(self.fitted_labels) and self.date_labels[run[0]] == self.fitted_labels[segment]

    def leads_into(self, run: Array, segment: int) -> bool:
        return self.continues(run, segment)


@dataclass(frozen=True)
class _ByPause:
    """A run has no pause above the longest. It goes with a fitted segment that is no further away than that."""

    steps: Array  # of each date, from the fit's first
    starts: Array  # the first step of each fitted segment
    ends: Array  # the last step of each fitted segment
    longest_pause: float

    def cuts(self, members: Array) -> Array:
        """Return whether a run ends between each date and the next."""
        return np.diff(self.steps[members]) > self.longest_pause

    def continues(self, run: Array, segment: int) -> bool:
        return segment >= 0 and self.steps[run[0]] - self.ends[segment] <= self.longest_pause

    def leads_into(self, run: Array, segment: int) -> bool:
        return segment < len(self.starts) and self.starts[segment] - self.steps[run[-1]] <= self.longest_pause


def time_groups(
    labelled: LabelledProblem, dates: Array, target_segments: Array, labels: Array | None
) -> list[TimeGroup]:
    """Group a target's dates in order of time. Each date is in one of the target's segments, which may have labels."""
    fitted_dates = labelled.points.dates
    fitted_labels = labelled.points.data["segment"].values
    lengths = np.array(labelled.points.lengths)
    steps = labelled.clock.offsets(dates, fitted_dates[0])
    starts = labelled.clock.offsets(fitted_dates[lengths.cumsum() - lengths], fitted_dates[0])
    ends = labelled.clock.offsets(fitted_dates[lengths.cumsum() - 1], fitted_dates[0])

    # Each date is first given to the last fitted segment that starts no later, or to -1.
    segment_of = np.searchsorted(starts, steps, side="right") - 1
    is_within = (segment_of >= 0) & (steps <= ends[segment_of])

    has_labels = _is_labelled(fitted_labels) or _is_labelled(labels)
    rule: _ByLabel | _ByPause = _ByPause(steps, starts, ends, _longest_pause(starts, ends, has_labels))
    if labels is not None and _is_labelled(labels) and _is_labelled(fitted_labels):
        date_labels = labels[target_segments]
        look_alike = _forms(date_labels) <= _forms(fitted_labels)
        if look_alike and date_labels[is_within].tolist() == fitted_labels[segment_of[is_within]].tolist():
            rule = _ByLabel(target_segments, date_labels, fitted_labels)

    in_order = np.argsort(steps, kind="stable")
    no_segment = len(fitted_labels)  # marks the dates of new segments
    new_groups = []
    for before in np.unique(segment_of[~is_within]).tolist():
        after = before + 1
        is_between = (segment_of == before) & ~is_within
        between = in_order[is_between[in_order]]
        for run in np.split(between, np.flatnonzero(rule.cuts(between)) + 1):
            continues = rule.continues(run, before)
            if rule.leads_into(run, after) and (before < 0 or labelled.structure.stationary):
                # Days that lead into a fitted season belong with it, not with a long forecast of the one before.
                # A run that is near both seasons goes with the later if only that shares the target's segment.
                reached = segment_of[is_within & np.isin(target_segments, target_segments[run])]
                if not continues or (after in reached and before not in reached):
                    segment_of[run] = after
            elif not continues:
                new_groups.append(TimeGroup(run, max(before, 0), is_new=True))
                segment_of[run] = no_segment

    fitted_groups = [
        TimeGroup(in_order[segment_of[in_order] == segment], segment, is_new=False)
        for segment in np.unique(segment_of[segment_of < no_segment]).tolist()
    ]
    return sorted([*fitted_groups, *new_groups], key=lambda group: steps[group.members[0]])


def _is_labelled(labels: Array | None) -> bool:
    """Return whether labels are more than the 0 that data with no segments get."""
    return labels is not None and labels.tolist() != [0]


def _forms(labels: Array) -> set[str]:
    """Return what labels look like, by which "2020-JJA" is like "2021-DJF" and unlike 2021 or "2021-06"."""
    texts = [f"{label:g}" if isinstance(label, float) else str(label) for label in labels.tolist()]
    without_words = [re.sub(r"[^\W\d]+", "a", text) for text in texts]
    return {re.sub(r"\d+", "0", text) for text in without_words}


def _longest_pause(starts: Array, ends: Array, has_labels: bool) -> float:
    """Return the most steps from one time to the next that do not restart the process.

    That is half the shortest break between two fitted segments.
    """
    breaks = starts[1:] - ends[:-1]
    if (breaks > 1).any():
        return max(breaks[breaks > 1].min() / 2, 1.0)
    # With no break to go by, only a pause longer than a whole segment is one, and only if segments were asked for.
    return float((ends - starts).max() + 1) if has_labels else np.inf

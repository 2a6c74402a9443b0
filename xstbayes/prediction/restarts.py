"""Decide which of a target's times belong with a fitted segment, and which start a new one.

Where the target's segments are labelled as the fit's are, the labels decide. Otherwise a long pause does.
"""

import re
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.problem.labelled import LabelledProblem


@dataclass(frozen=True)
class TimeGroup:
    """Some of the target's times, in order. They belong to the fitted `segment`, or to a new one near it."""

    members: Array
    segment: int
    is_new: bool


def _is_labelled(labels: Array | None) -> bool:
    """Return whether labels are more than the 0 that data with no segments get."""
    return labels is not None and labels.tolist() != [0]


def _forms(labels: Array) -> set[str]:
    """Return what labels look like, by which "2020-JJA" is like "2021-DJF" and unlike 2021 or "2021-06"."""
    texts = [f"{label:g}" if isinstance(label, float) else str(label) for label in labels.tolist()]
    return {re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", text)) for text in texts}


def _longest_pause(starts: Array, ends: Array, has_labels: bool) -> float:
    """Return the most steps from one time to the next that do not restart the process."""
    breaks = starts[1:] - ends[:-1]
    if (breaks > 1).any():
        return max(breaks[breaks > 1].min() / 2, 1.0)
    # With no break to go by, only a pause longer than a whole segment is one, and only if segments were asked for.
    return float((ends - starts).max() + 1) if has_labels else np.inf


def time_groups(labelled: LabelledProblem, dates: Array, rows: Array, labels: Array | None) -> list[TimeGroup]:
    """Group a target's dates in order of time. `rows` are their segments in the target, which may have `labels`."""
    fitted, lengths, names = (
        labelled.points.dates,
        np.array(labelled.points.lengths),
        labelled.points.data["segment"].values,
    )
    steps = labelled.clock.offsets(dates, fitted[0])
    starts, ends = (
        labelled.clock.offsets(fitted[at], fitted[0]) for at in (lengths.cumsum() - lengths, lengths.cumsum() - 1)
    )
    owners = np.searchsorted(starts, steps, side="right") - 1
    inside = (owners >= 0) & (steps <= ends[owners])
    pause = _longest_pause(starts, ends, _is_labelled(names) or _is_labelled(labels))
    own = np.zeros(len(dates)) if labels is None else labels[rows]
    by_label = _is_labelled(names) and _is_labelled(labels) and _forms(own) <= _forms(names)
    by_label = by_label and own[inside].tolist() == names[owners[inside]].tolist()

    order, new = np.argsort(steps, kind="stable"), []
    for before in np.unique(owners[~inside]).tolist():
        between, after = order[((owners == before) & ~inside)[order]], before + 1
        cuts = np.diff(rows[between]) != 0 if by_label else np.diff(steps[between]) > pause
        for members in np.split(between, np.flatnonzero(cuts) + 1):
            if by_label:
                continues, leads = (0 <= at < len(names) and own[members[0]] == names[at] for at in (before, after))
            else:
                continues = before >= 0 and steps[members[0]] - ends[before] <= pause
                leads = after < len(names) and starts[after] - steps[members[-1]] <= pause
            if leads and (before < 0 or labelled.structure.stationary):
                # Days that lead into a fitted season belong with it, not with a long forecast of the one before.
                reached = owners[inside & np.isin(rows, rows[members])]
                owners[members] += not continues or (after in reached and before not in reached)
            elif not continues:
                new.append(TimeGroup(members, max(before, 0), True))
                owners[members] = len(names)
    old = [
        TimeGroup(order[owners[order] == each], each, False) for each in np.unique(owners[owners < len(names)]).tolist()
    ]
    return sorted([*old, *new], key=lambda each: steps[each.members[0]])

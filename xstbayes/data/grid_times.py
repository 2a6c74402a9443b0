"""Take a grid's values at the sites' times: at each instant, or as a mean over each step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock
from xstbayes.data.clock import Clock
from xstbayes.warn import warn

# A grid is finer than the sites if its usual step is under this share of theirs.
_FINER = 0.75
_MEMBER = "grid step"


@dataclass(frozen=True)
class Picks:
    """The grid's steps that make each of the sites'."""

    indexers: dict[Any, xr.Variable]
    found: xr.Variable
    weights: xr.Variable | None = None

    def __call__(self, values: xr.Variable) -> xr.Variable:
        if not (own := {dim: index for dim, index in self.indexers.items() if dim in values.dims}):
            return values
        values = values.isel(own)
        if self.weights is not None:
            values = (values.where(self.weights > 0, 0) * self.weights).sum(_MEMBER, skipna=False)
        if self.found.values.all():
            return values
        return (values.astype(object) if values.dtype.kind in "US" else values).where(self.found)


def _held(dates: xr.DataArray) -> tuple[Array, Array]:
    """Return the flat places that hold a timestamp, and those timestamps."""
    places = np.flatnonzero(~clock.missing(dates.values.ravel()))
    return places, dates.values.ravel()[places]


def _usual_step(dates: Array) -> float:
    gaps = np.diff(np.unique(clock.as_numbers(dates)))
    return float(np.median(gaps)) if len(gaps) else np.nan


def _clock_of(dates: xr.DataArray) -> Clock:
    try:
        return Clock.infer(dates.values)
    except ValueError:  # irregular times can still be matched one by one
        return Clock(None)


def _windows(ticking: Clock, dates: Array) -> tuple[Array, Array]:
    """Return the ordinals at which each date's step starts, and before which it ends."""
    assert ticking.step is not None
    if ticking.unit == "number":
        return clock.ordinals(dates), clock.ordinals(dates + ticking.step)
    ordinals, count = clock.ordinals(dates), int(ticking.step)
    if ticking.unit == "month":
        month = 31 * clock.DAY
        earlier = {"start": 0, "end": count - 1}.get(ticking.anchor, count // 2)
        starts = (ordinals // month - earlier) * month
        return starts, starts + count * month
    # A day that is stamped at noon is that calendar day.
    noon = clock.DAY // 2 * bool(count % clock.DAY == 0 and (ordinals % clock.DAY == clock.DAY // 2).all())
    if count <= clock.DAY and not ((ordinals - noon) % count).any():
        return ordinals - noon, ordinals - noon + count
    ends = np.concatenate([ticking.dates(date, [1]) for date in dates])
    return ordinals - noon, clock.ordinals(ends) - noon


def _report(absent: Array, ours: Array, theirs: Array, lack: str, advice: str) -> None:
    if absent.any():
        problem = (
            f"The grid lacks {lack}{absent.sum()} of the sites' {len(ours)} times (first: "
            f"{clock.show(ours[absent][0])}; the grid starts at {clock.show(theirs[0])})."
        )
        if absent.all():
            raise ValueError(f"{problem} {advice}")
        warn(f"{problem} Those are NaN. {advice}")


def _spread(wanted: xr.DataArray, places: Array, values: Array) -> xr.Variable:
    """Return (held time, ...) values on the dims of `wanted`, with 0 at its padding."""
    table = np.zeros((wanted.size, *values.shape[1:]), values.dtype)
    table[places] = values
    return xr.Variable(wanted.dims + (_MEMBER,) * (values.ndim - 1), table.reshape(wanted.shape + values.shape[1:]))


def _means(ticking: Clock, ours: Array, theirs: Array, offered: xr.DataArray) -> tuple[Array, Array, Array]:
    """Return the grid's steps within each of the sites', their weights, and whether the grid has them all."""
    own = Clock.infer(offered.values)
    if ticking.step is None or own.step is None:
        raise ValueError("average='time' needs regular steps, at the sites and in the grid. Average the grid first.")
    keys, (starts, stops) = clock.ordinals(theirs), _windows(ticking, ours)
    order = np.argsort(keys)
    first = theirs[order[0]]
    due = clock.ordinals(own.dates(first, np.arange(-1, own.offsets(theirs, first).max() + 2)))
    low, high = np.searchsorted(keys[order], [starts, stops])
    counts, members = high - low, np.arange(max((high - low).max(), 1))
    whole = (counts > 0) & (counts >= np.searchsorted(due, stops) - np.searchsorted(due, starts))
    weights = (members < counts[:, None]) / np.maximum(counts, 1)[:, None]
    return order[np.minimum(low[:, None] + members, len(order) - 1)], weights, whole


def match(wanted: xr.DataArray, offered: xr.DataArray, average: bool | None) -> Picks:
    """Match the sites' timestamps with the grid's. With `average` None, a finer grid draws a warning."""
    (needed, ours), (held, theirs) = _held(wanted), _held(offered)
    keys, ticking = pd.Index(clock.ordinals(theirs)), _clock_of(wanted)
    if keys.has_duplicates:
        twice = clock.show(theirs[keys.duplicated()][0])
        raise ValueError(f"The grid holds {twice} twice. Keep one with gridded.drop_duplicates('time').")
    advice, weights = clock.matching_advice("gridded", ticking), None
    if average:
        index, weights, found = _means(ticking, ours, theirs, offered)
        _report(~found, ours, theirs, "all or part of ", "Use a grid that covers each step, in shorter ones.")
    else:
        index = keys.get_indexer(pd.Index(clock.ordinals(ours)))
        step = _usual_step(ticking.dates(ours[0], [0, 1]) if ticking.step else ours)
        found, finer = index >= 0, _usual_step(theirs) < _FINER * step
        if finer:
            advice += " Or pass average='time' for the mean over each step, or average=False for the instants."
        elif len(theirs) == 1:
            advice = "If the grid holds at all times, drop its own with gridded.squeeze().drop_vars('time')."
        _report(~found, ours, theirs, "", advice)
        if finer and average is None:
            warn(
                f"The grid has finer steps than the sites, so each step gets its first instant, not its mean. {advice}"
            )
    if len(skipped := clock.skipped(theirs, ours)) and not (average and ticking.unit == "month"):
        warn(
            f"The sites' calendar lacks {len(skipped)} of the grid's times (first: {clock.show(skipped[0])}), which "
            "are left out. To spread them over the year instead, convert the grid's calendar first."
        )
    places = np.unravel_index(held[index], offered.shape) if offered.ndim else ()
    indexers = {dim: _spread(wanted, needed, each) for dim, each in zip(offered.dims, places, strict=True)}
    return Picks(
        indexers, _spread(wanted, needed, found), None if weights is None else _spread(wanted, needed, weights)
    )

"""Bring a gridded product to the sites' places, and to their times: at each instant, or as a mean over each step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock, incoming
from xstbayes.data.clock import Clock
from xstbayes.data.layout import TIME_DIMS, dates_of
from xstbayes.spatial.cells import Bracket, GridCells
from xstbayes.spatial.crs import Places, places, reproject
from xstbayes.warn import warn

_METHODS = ("nearest", "bilinear")
# A grid is finer than the sites if its usual step is under this share of theirs.
_FINER = 0.75
_MEMBER = "grid step"
_MOST_NAMED = 5  # sites in a message


def _with_time_dim(gridded: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """Make a grid's scalar time a dim, if the sites have that time. Otherwise the grid holds at all of theirs."""
    wanted, offered = dates_of(ds), dates_of(gridded)
    if wanted is None or offered is None or offered.ndim:
        return gridded
    _, ours = _held(wanted)
    timeless = gridded.drop_vars(["time", "date"], errors="ignore")
    if clock.ordinals(offered.values[None])[0] in clock.ordinals(ours):
        return timeless.expand_dims(time=offered.values[None])
    warn(
        f"The grid is for {clock.show(offered.values)}, which is not among the sites' times, so it is taken to hold at "
        "all of them. Confirm that with gridded.squeeze().drop_vars('time')."
    )
    return timeless


def _brackets(ds: xr.Dataset, sites: Places, cells: GridCells) -> tuple[Bracket, Bracket]:
    crs = cells.places.crs
    xy = reproject(sites.xy, sites.crs, crs) if sites.crs and crs else sites.like(cells.places).xy
    rows, columns = cells.locate(xy)
    outside = np.flatnonzero(rows.outside | columns.outside)
    if outside.size:
        labelled = len(sites.dims) == 1 and sites.dims[0] in ds.coords
        names = (ds[sites.dims[0]].values[outside] if labelled else outside)[:_MOST_NAMED].tolist()
        shown = ", ".join(
            f"{name!r} at ({x:.8g}, {y:.8g})" for name, (x, y) in zip(names, sites.xy[outside], strict=False)
        )
        low, high = cells.places.xy.min(axis=0), cells.places.xy.max(axis=0)
        raise ValueError(
            f"{outside.size} of {len(xy)} sites lie outside the grid: {shown}. Its centres run from "
            f"({low[0]:.8g}, {low[1]:.8g}) to ({high[0]:.8g}, {high[1]:.8g}). Check both CRSs, use a wider "
            "grid, or leave those sites out with ds.drop_sel(site=[...])."
        )
    return rows, columns


def _sample(
    variable: xr.Variable, dims: tuple[str, ...], brackets: tuple[Bracket, Bracket], sites: Places, blend: bool
) -> xr.Variable:
    def on_sites(values: Array) -> xr.Variable:
        return xr.Variable(sites.dims, values.reshape(sites.shape))

    def at(row: Array, column: Array) -> xr.Variable:
        return variable.isel({dims[0]: on_sites(row), dims[1]: on_sites(column)})

    rows, columns = brackets
    if not blend or variable.dtype.kind not in "iuf":
        return at(*(np.where(each.weight > 0.5, each.second, each.first) for each in brackets))
    down, along = on_sites(rows.weight), on_sites(columns.weight)
    first, second = (at(row, columns.first) * (1 - along) + at(row, columns.second) * along for row in rows[:2])
    return first * (1 - down) + second * down


@dataclass(frozen=True)
class _GridSteps:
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


def _windows(spacing: Clock, dates: Array) -> tuple[Array, Array]:
    """Return the ordinals at which each date's step starts, and before which it ends."""
    assert spacing.step is not None
    if spacing.unit == "number":
        return clock.ordinals(dates), clock.ordinals(dates + spacing.step)
    ordinals = clock.ordinals(dates)
    count = int(spacing.step)
    if spacing.unit == "month":
        month = clock.LONGEST_MONTH * clock.DAY
        earlier = {"start": 0, "end": count - 1}.get(spacing.anchor, count // 2)
        starts = (ordinals // month - earlier) * month
        return starts, starts + count * month
    # A day that is stamped at noon is that calendar day.
    at_noon = count % clock.DAY == 0 and (ordinals % clock.DAY == clock.DAY // 2).all()
    shift = clock.DAY // 2 if at_noon else 0
    starts = ordinals - shift
    if count <= clock.DAY and not (starts % count).any():
        return starts, starts + count
    ends = np.concatenate([spacing.dates(date, [1]) for date in dates])
    return starts, clock.ordinals(ends) - shift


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


def _means(spacing: Clock, ours: Array, theirs: Array, offered: xr.DataArray) -> tuple[Array, Array, Array]:
    """Return the grid's steps within each of the sites', their weights, and whether the grid has them all."""
    own = Clock.infer(offered.values)
    if spacing.step is None or own.step is None:
        raise ValueError("average='time' needs regular steps, at the sites and in the grid. Average the grid first.")
    keys = clock.ordinals(theirs)
    starts, stops = _windows(spacing, ours)
    order = np.argsort(keys)
    first = theirs[order[0]]
    due = clock.ordinals(own.dates(first, np.arange(-1, own.offsets(theirs, first).max() + 2)))
    low, high = np.searchsorted(keys[order], [starts, stops])
    counts = high - low
    members = np.arange(max(counts.max(), 1))
    whole = (counts > 0) & (counts >= np.searchsorted(due, stops) - np.searchsorted(due, starts))
    weights = (members < counts[:, None]) / np.maximum(counts, 1)[:, None]
    return order[np.minimum(low[:, None] + members, len(order) - 1)], weights, whole


def _match_times(wanted: xr.DataArray, offered: xr.DataArray, average: bool | None) -> _GridSteps:
    """Match the sites' timestamps with the grid's. With `average` None, a finer grid draws a warning."""
    needed, ours = _held(wanted)
    held, theirs = _held(offered)
    try:
        spacing = Clock.infer(wanted.values)
    except ValueError:  # irregular times can still be matched one by one
        spacing = Clock(None)
    keys = pd.Index(clock.ordinals(theirs))
    if keys.has_duplicates:
        twice = clock.show(theirs[keys.duplicated()][0])
        raise ValueError(f"The grid holds {twice} twice. Keep one with gridded.drop_duplicates('time').")
    weights = None
    if average:
        index, shares, found = _means(spacing, ours, theirs, offered)
        weights = _spread(wanted, needed, shares)
        _report(~found, ours, theirs, "all or part of ", "Use a grid that covers each step, in shorter ones.")
    else:
        index = keys.get_indexer(pd.Index(clock.ordinals(ours)))
        step = _usual_step(spacing.dates(ours[0], [0, 1]) if spacing.step else ours)
        found = index >= 0
        finer = _usual_step(theirs) < _FINER * step
        advice = clock.matching_advice("gridded", spacing)
        if finer:
            advice += " Or pass average='time' for the mean over each step, or average=False for the instants."
        elif len(theirs) == 1:
            advice = "If the grid holds at all times, drop its own with gridded.squeeze().drop_vars('time')."
        _report(~found, ours, theirs, "", advice)
        if finer and average is None:
            warn(
                f"The grid has finer steps than the sites, so each step gets its first instant, not its mean. {advice}"
            )
    if len(skipped := clock.skipped(theirs, ours)) and not (average and spacing.unit == "month"):
        warn(
            f"The sites' calendar lacks {len(skipped)} of the grid's times (first: {clock.show(skipped[0])}), which "
            "are left out. To spread them over the year instead, convert the grid's calendar first."
        )
    places = np.unravel_index(held[index], offered.shape) if offered.ndim else ()
    indexers = {dim: _spread(wanted, needed, each) for dim, each in zip(offered.dims, places, strict=True)}
    return _GridSteps(indexers, _spread(wanted, needed, found), weights)


def colocate(
    ds: xr.Dataset, gridded: xr.Dataset | xr.DataArray, method: str = "nearest", average: str | bool | None = None
) -> xr.Dataset:
    """Return the sites' data with a grid's variables added, at each site and timestamp."""
    if method not in _METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {list(_METHODS)}.")
    if not isinstance(average, str | bool | None) or average not in (None, False, True, "time", "mean"):
        raise ValueError(f"average must be 'time', False or None, not {average!r}.")
    if isinstance(gridded, xr.DataArray) and gridded.name is None:
        raise ValueError("The gridded DataArray has no name. Give it one with gridded.rename('name').")
    if not isinstance(gridded, xr.Dataset | xr.DataArray):
        raise TypeError(f"The grid must be a Dataset or a DataArray, not a {type(gridded).__name__}.")
    gridded = incoming.admit(gridded)
    ds = ds if dates_of(gridded) is None else incoming.without_time(ds)
    gridded = _with_time_dim(gridded, ds)
    sites = places(ds)
    cells = GridCells.read(gridded)
    dims = cells.places.dims
    names = [name for name, variable in gridded.data_vars.items() if set(dims) <= set(variable.dims)]
    if not names:
        raise ValueError(f"No variable lies on the grid's dims {dims}. It has {list(gridded.data_vars)}.")
    if taken := [name for name in names if name in ds.variables]:
        raise ValueError(f"The sites already have {taken}. Use gridded.rename(...), or ds.drop_vars({taken}).")
    brackets = _brackets(ds, sites, cells)

    others = {dim for name in names for dim in gridded[name].dims} - set(dims)
    wanted, offered = dates_of(ds), dates_of(gridded)
    picks = None
    if wanted is not None and offered is not None and others & set(TIME_DIMS):
        if not {"time", "date"} & set(gridded.variables):
            raise ValueError("The grid's time has no timestamps. Add them with gridded.assign_coords(time=...).")
        picks = _match_times(wanted, offered, None if average is None else bool(average))
        others -= set(picks.indexers)
    coords = {key: coord.variable for key, coord in gridded.coords.items() if coord.dims and set(coord.dims) <= others}
    if wanted is None and offered is not None and not offered.ndim:
        coords["time"] = offered.variable
    added = {}
    for name in names:
        source = gridded[name].variable
        if average and "time" in source.dims and source.dtype.kind not in "biuf":
            raise TypeError(f"{name!r} holds no numbers, so it has no mean over time. Colocate it on its own.")
        values = _sample(source, dims, brackets, sites, method == "bilinear")
        values = picks(values) if picks else values
        values = values.transpose(*sites.dims, ...)
        attrs = {k: v for k, v in source.attrs.items() if k not in ("grid_mapping", "coordinates")}
        if "spatial_ref" in ds.coords:
            attrs["grid_mapping"] = "spatial_ref"
        added[name] = xr.Variable(values.dims, values.data, attrs)
    return ds.assign(xr.Dataset(added, coords).data_vars)

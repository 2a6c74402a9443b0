"""Bring a gridded product to the sites."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock
from xstbayes.data.layout import dates_of
from xstbayes.spatial.cells import Bracket, Cells
from xstbayes.spatial.crs import Places, places, reproject

_METHODS = ("nearest", "bilinear")
_TIME_DIMS = {"segment", "time"}


def _as_dataset(gridded: Any) -> xr.Dataset:
    if isinstance(gridded, xr.DataArray):
        if gridded.name is None:
            raise ValueError("The gridded DataArray has no name. Give it one with .rename('name').")
        gridded = gridded.to_dataset()
    if not isinstance(gridded, xr.Dataset):
        raise TypeError(f"The grid must be a Dataset or a DataArray, not a {type(gridded).__name__}.")
    dated = [d for d in gridded.dims if isinstance(gridded.indexes.get(d), pd.DatetimeIndex | xr.CFTimeIndex)]
    if "time" not in gridded.dims and len(dated) == 1 and dated != ["segment"]:
        gridded = gridded.drop_vars("time", errors="ignore").rename({dated[0]: "time"})
    return gridded


def _brackets(ds: xr.Dataset, sites: Places, cells: Cells) -> tuple[Bracket, Bracket]:
    crs = cells.places.crs
    xy = reproject(sites.xy, sites.crs, crs) if sites.crs and crs else sites.to(crs).xy
    rows, columns = cells.locate(xy)
    outside = np.flatnonzero(rows.outside | columns.outside)
    if outside.size:
        labelled = len(sites.dims) == 1 and sites.dims[0] in ds.coords
        names = (ds[sites.dims[0]].values[outside[:5]] if labelled else outside[:5]).tolist()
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


def _keys(dates: Array) -> list[Any]:
    """Return keys that are equal for timestamps of the same name, whatever their calendars."""
    if clock.is_numeric(dates):
        return [float(f"{date:.12g}") for date in dates]
    parts = clock.fields(dates)
    return list(zip(parts.year, parts.month, parts.day, np.rint(parts.time_of_day / 1000), strict=True))


def _steps(wanted: xr.DataArray, offered: xr.DataArray) -> tuple[dict[Any, xr.Variable], xr.Variable]:
    """Return the grid's indices for each of the sites' timestamps, and where it has one."""
    ours, theirs = wanted.values.ravel(), offered.values.ravel()
    needed, held = np.flatnonzero(~clock.missing(ours)), np.flatnonzero(~clock.missing(theirs))
    keys = _keys(theirs[held])
    where = dict(zip(keys, held, strict=True))
    if len(where) < len(held):
        twice = next(i for key, i in zip(keys, held, strict=True) if where[key] != i)
        raise ValueError(f"The grid holds {clock.show(theirs[twice])} twice. Use .drop_duplicates('time').")
    index = np.full(ours.size, -1)
    index[needed] = [where.get(key, -1) for key in _keys(ours[needed])]
    absent = needed[index[needed] < 0]
    if absent.size:
        problem = (
            f"The grid lacks {absent.size} of the sites' {needed.size} times (first: "
            f"{clock.show(ours[absent[0]])}; the grid starts at {clock.show(theirs[held[0]])})."
        )
        advice = "If its steps or stamps differ, match them first, as with gridded.resample(time='1D').mean() or 'MS'."
        if absent.size == needed.size:
            raise ValueError(f"{problem} {advice}")
        warnings.warn(f"{problem} Those are NaN. {advice}", stacklevel=3)
    index = index.reshape(wanted.shape)
    indices = np.unravel_index(index.clip(0), offered.shape)
    indexers = {dim: xr.Variable(wanted.dims, each) for dim, each in zip(offered.dims, indices, strict=True)}
    return indexers, xr.Variable(wanted.dims, index >= 0)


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


def colocate(ds: xr.Dataset, gridded: xr.Dataset | xr.DataArray, method: str = "nearest") -> xr.Dataset:
    """Return the sites' data with a grid's variables added, at each site and timestamp.

    The grid may be in any CRS, with any convention for longitude, and may have two-dimensional
    coordinates. Variables backed by Dask stay lazy.

    Parameters
    ----------
    ds : Dataset
        Sites, or another grid. If it has no time, it takes the grid's.
    gridded : Dataset or DataArray
        Each variable that lies on the grid is added. Timestamps must match exactly; where the grid lacks
        some, the result is NaN, with a warning.
    method : {"nearest", "bilinear"}
        The cell that holds the site, or a blend of the four centres around it, which is NaN if one of them
        is. Text and booleans always come from the nearest cell.

    Raises
    ------
    ValueError
        If a site lies outside every cell.

    Examples
    --------
    >>> model = xr.DataArray([[0.0, 4.0], [2.0, 6.0]], {"lat": [50, 51], "lon": [358, 359]}, name="tmax")
    >>> sites = xr.Dataset(coords={"lon": ("site", [-1.25]), "lat": ("site", [50.5])})
    >>> colocate(sites, model, "bilinear").tmax.values
    array([4.])
    """
    if method not in _METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {list(_METHODS)}.")
    gridded = _as_dataset(gridded)
    sites, cells = places(ds), Cells.read(gridded)
    dims = cells.places.dims
    names = [name for name, variable in gridded.data_vars.items() if set(dims) <= set(variable.dims)]
    if not names:
        raise ValueError(f"No variable lies on the grid's dims {dims}. It has {list(gridded.data_vars)}.")
    if taken := [name for name in names if name in ds.variables]:
        raise ValueError(f"The sites already have {taken}. Use gridded.rename(...), or ds.drop_vars({taken}).")
    brackets = _brackets(ds, sites, cells)

    others = {dim for name in names for dim in gridded[name].dims} - set(dims)
    wanted, offered = dates_of(ds), dates_of(gridded) if others & _TIME_DIMS else None
    indexers: dict[Any, xr.Variable] = {}
    if wanted is not None and offered is not None:
        if not {"time", "date"} & set(gridded.variables):
            raise ValueError("The grid's time has no timestamps. Add them with gridded.assign_coords(time=...).")
        indexers, found = _steps(wanted, offered)
        others -= set(indexers)
    coords = {key: coord.variable for key, coord in gridded.coords.items() if coord.dims and set(coord.dims) <= others}
    added = {}
    for name in names:
        source = gridded[name].variable
        values = _sample(source, dims, brackets, sites, method == "bilinear")
        if steps := {dim: index for dim, index in indexers.items() if dim in values.dims}:
            values = values.isel(steps)
            if not found.values.all():
                values = (values.astype(object) if values.dtype.kind in "US" else values).where(found)
        values = values.transpose(*sites.dims, ...)
        attrs = {k: v for k, v in source.attrs.items() if k not in ("grid_mapping", "coordinates")}
        if "spatial_ref" in ds.coords:
            attrs["grid_mapping"] = "spatial_ref"
        added[name] = xr.Variable(values.dims, values.data, attrs)
    return ds.assign(xr.Dataset(added, coords).data_vars)

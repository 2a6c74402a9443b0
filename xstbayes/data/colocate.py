"""Bring a gridded product to the sites."""

from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock, grid_times, incoming
from xstbayes.data.layout import TIME_DIMS, dates_of
from xstbayes.spatial.cells import Bracket, Cells
from xstbayes.spatial.crs import Places, places, reproject
from xstbayes.warn import warn

_METHODS = ("nearest", "bilinear")


def _as_dataset(gridded: Any) -> xr.Dataset:
    if isinstance(gridded, xr.DataArray) and gridded.name is None:
        raise ValueError("The gridded DataArray has no name. Give it one with gridded.rename('name').")
    if not isinstance(gridded, xr.Dataset | xr.DataArray):
        raise TypeError(f"The grid must be a Dataset or a DataArray, not a {type(gridded).__name__}.")
    return incoming.admit(gridded)


def _with_time_dim(gridded: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """Make a grid's scalar time a dim, if the sites have that time. Otherwise the grid holds at all of theirs."""
    wanted, offered = dates_of(ds), dates_of(gridded)
    if wanted is None or offered is None or offered.ndim:
        return gridded
    ours, timeless = wanted.values[~clock.missing(wanted.values)], gridded.drop_vars(["time", "date"], errors="ignore")
    if clock.ordinals(offered.values[None])[0] in clock.ordinals(ours):
        return timeless.expand_dims(time=offered.values[None])
    warn(
        f"The grid is for {clock.show(offered.values)}, which is not among the sites' times, so it is taken to hold at "
        "all of them. Confirm that with gridded.squeeze().drop_vars('time')."
    )
    return timeless


def _brackets(ds: xr.Dataset, sites: Places, cells: Cells) -> tuple[Bracket, Bracket]:
    crs = cells.places.crs
    xy = reproject(sites.xy, sites.crs, crs) if sites.crs and crs else sites.like(cells.places).xy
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


def colocate(
    ds: xr.Dataset, gridded: xr.Dataset | xr.DataArray, method: str = "nearest", average: str | bool | None = None
) -> xr.Dataset:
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
    average : {"time", False}, optional
        For a grid that is finer in time than the sites: its mean over each of their steps, or with False its
        values at their timestamps. By default it gives those, with a warning.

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
    if not isinstance(average, str | bool | None) or average not in (None, False, True, "time", "mean"):
        raise ValueError(f"average must be 'time', False or None, not {average!r}.")
    gridded = _as_dataset(gridded)
    ds = ds if dates_of(gridded) is None else incoming.without_time(ds)
    gridded = _with_time_dim(gridded, ds)
    sites, cells = places(ds), Cells.read(gridded)
    dims = cells.places.dims
    names = [name for name, variable in gridded.data_vars.items() if set(dims) <= set(variable.dims)]
    if not names:
        raise ValueError(f"No variable lies on the grid's dims {dims}. It has {list(gridded.data_vars)}.")
    if taken := [name for name in names if name in ds.variables]:
        raise ValueError(f"The sites already have {taken}. Use gridded.rename(...), or ds.drop_vars({taken}).")
    brackets = _brackets(ds, sites, cells)

    others = {dim for name in names for dim in gridded[name].dims} - set(dims)
    wanted, offered, picks = dates_of(ds), dates_of(gridded), None
    if wanted is not None and offered is not None and others & set(TIME_DIMS):
        if not {"time", "date"} & set(gridded.variables):
            raise ValueError("The grid's time has no timestamps. Add them with gridded.assign_coords(time=...).")
        picks = grid_times.match(wanted, offered, None if average is None else bool(average))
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

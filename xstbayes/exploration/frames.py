"""Datasets as tables: the data themselves with their geometry, and a summary of them."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes import memory
from xstbayes.data import clock, layout
from xstbayes.spatial.crs import places, position_names, read_crs
from xstbayes.spatial.shapes import shapes_in

if TYPE_CHECKING:
    import geopandas

_CELL_BYTES = 16  # a table is copied once while it is built


def to_geodataframe(ds: xr.Dataset | xr.DataArray) -> "geopandas.GeoDataFrame":
    """Return the data as a table with a geometry and a CRS."""
    import geopandas
    import shapely

    if isinstance(ds, xr.DataArray):
        ds = ds.to_dataset(name=ds.name or "value")
    if "geometry" in ds.variables:
        geometry, crs = shapes_in(ds["geometry"].values.ravel()), read_crs(ds)
        sizes = dict(ds["geometry"].sizes)
        in_geometry = ["geometry"]
    else:
        found = places(ds)
        geometry, crs = shapely.points(found.xy), found.crs
        sizes = found.sizes
        in_geometry = [name for name in position_names(ds)[:2] if name not in ds.dims]
    place = xr.Variable(list(sizes), np.arange(len(geometry)).reshape(list(sizes.values())))
    for variable in ds.data_vars.values():
        sizes.update(variable.sizes)
    memory.require(
        _CELL_BYTES * np.prod(list(sizes.values()), dtype=float) * (len(ds.variables) + 1),
        f"A table over {sizes}",
        "Reduce or select first, for example with ds.mean('draw').",
    )
    dates = layout.dates_of(ds)
    columns = {dim: ds[dim].variable for dim in sizes if dim != "time"}
    if dates is not None and set(dates.dims) <= set(sizes):
        columns["date"] = dates.variable
    left_out = {*in_geometry, *columns, "time", "date", "spatial_ref"}
    for name in (*ds.coords, *ds.data_vars):
        if name not in left_out and set(ds[name].dims) <= set(sizes):
            columns[name] = ds[name].variable

    frame = pd.DataFrame({name: layout.broadcast(each, sizes).ravel() for name, each in columns.items()})
    table = geopandas.GeoDataFrame(frame, geometry=geometry[layout.broadcast(place, sizes).ravel()], crs=crs)
    return table[table["date"].notna()].reset_index(drop=True) if "date" in columns else table


def summarize_data(ds: xr.Dataset, by: Hashable | None = None) -> pd.DataFrame:
    """Count each variable's sites, values and gaps, and give its span in time and its range."""
    flat = layout.flatten(layout.canonical(ds))
    if by is not None and (by not in flat.variables or flat[by].dims != ("site",)):
        known = [name for name, v in flat.variables.items() if v.dims == ("site",) and name != "site"]
        raise ValueError(f"by={by!r} must be a variable with one value for each site: one of {known}.")
    groups: list[tuple[Any, Any]] = [("all", slice(None))]
    if by is not None:
        codes, categories = pd.factorize(pd.Series(flat[by].values), sort=True, use_na_sentinel=False)
        groups += [(category, codes == code) for code, category in enumerate(categories)]
    variables = {name: flat[name].compute() for name in flat.data_vars if name != by}
    keys, rows = [], []
    for category, members in groups:
        count = len(flat["site"][members])
        for name, variable in variables.items():
            keys.append((category, name))
            rows.append(_describe(variable.isel(site=members, missing_dims="ignore"), count))
    if by is None:
        return pd.DataFrame(rows, index=list(variables))
    return pd.DataFrame(rows, index=pd.MultiIndex.from_tuples(keys, names=[by, "variable"]))


def _describe(variable: xr.DataArray, sites: int) -> dict[str, Any]:
    held = variable.notnull()

    def along(dim: str) -> Any:
        return held.any([other for other in held.dims if other != dim]).values

    times = variable["time"].values[along("time")] if "time" in held.dims else []
    values = variable.values[held.values]
    numbers = pd.Series(values if clock.is_numeric(values) or values.dtype == bool else [], dtype=float)
    with np.errstate(invalid="ignore"):  # an infinite value shows in the range, and has no sd
        ranges = numbers.agg(["min", "median", "mean", "max", "std"]) if len(numbers) else [np.nan] * 5
    return {
        "sites": int(along("site").sum()) if "site" in held.dims else sites,
        "first": times[0] if len(times) else None,
        "last": times[-1] if len(times) else None,
        "values": len(values),
        "gaps": held.size - len(values),
        **dict(zip(("min", "median", "mean", "max", "sd"), ranges, strict=True)),
    }

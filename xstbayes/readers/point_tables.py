"""A table of points, with or without times, as a target. Its rows keep their order, and its times need no step."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.data import clock, incoming, layout
from xstbayes.readers import pivot, sites, target_times
from xstbayes.readers.columns import Table, of_frame
from xstbayes.readers.tabular import from_dataframe
from xstbayes.readers.time_source import USUAL_NAMES, TimeSource, is_usual
from xstbayes.spatial.crs import axis_names

#: The coordinate that says which places and times had a row, where some had none.
LISTED = "listed"

_LABELS = ("site", "station", "id")
_TAKEN = ("site", "segment", "time", "date", "draw", "spatial_ref", LISTED)


def _time_columns(table: Table) -> list[Hashable]:
    named = table.existing(USUAL_NAMES)
    dated = [name for name, column in table.frame.items() if pd.api.types.infer_dtype(column).startswith("date")]
    if named == [table.lookup("date"), table.lookup("time")] and not set(named) <= set(dated):
        # A time of day in text goes with the date. A number counts the steps of a segment.
        return named[:1] if table.frame[named[1]].dtype.kind in "iuf" else named
    if not named and len(dated) > 1:
        raise ValueError(f"Each of the target's columns {dated} could be the time. Name one 'time', or drop them.")
    return named[:1] or dated


def _has_source(table: Table, source: TimeSource) -> bool:
    """Return whether a table has the columns that the data's times came from, and no others that say the same."""
    columns, usual = table.existing(source.names), table.existing(USUAL_NAMES)
    if not columns or len(columns) < len(source.names) or not set(usual) <= set(columns):
        return False
    if target_times.is_from_dataset(table):
        return False
    # Dates that have a time of day already take no column of hours.
    dated = [table.frame[name] for name in usual if table.frame[name].dtype.kind == "M"]
    return len(columns) == 1 or all(column.dt.normalize().equals(column) for column in dated)


def _segment_labels(table: Table, steps: Array | None) -> xr.Variable | None:
    """Return the segment of each of the rows' `steps`, or of each row if there are none."""
    if (column := table.lookup("segment")) is None:
        return None
    labels = table.frame[column]
    if steps is None:
        return xr.Variable("site", labels.to_numpy())
    by_step = labels.groupby(steps)
    # Labels that differ from place to place are of something else, such as stretches of road.
    return xr.Variable("time", by_step.first().to_numpy()) if (by_step.nunique() == 1).all() else None


def _sites(
    table: Table, column: Hashable | None, xy: pd.DataFrame, index: pd.Index, timed: bool
) -> tuple[Array, Array]:
    """Return each row's site, and the sites' labels in the order in which they first appear."""
    if column is not None:
        codes, labels = sites.row_labels(table, [column])
        codes, order = pd.factorize(codes)
        return codes, labels[order]
    if timed:
        codes = xy.groupby(list(xy), sort=False, dropna=False).ngroup().to_numpy()
        return codes, np.arange(codes.max() + 1)
    rows = np.arange(len(xy))
    return rows, index.to_numpy() if index.is_unique and index.nlevels == 1 else rows


def _label_column(table: Table, positions: list[Hashable], timed: bool, fitted_labels: set[str]) -> Hashable | None:
    """Return the column of labels: one with a usual name, or one that names fitted sites and has a place for each."""
    usual = table.existing(_LABELS)
    if usual:
        return usual[0]
    for name, column in table.frame.items():
        is_text = pd.api.types.infer_dtype(column.astype(object), skipna=False) == "string"
        if is_text and column.isin(fitted_labels).any():
            places = table.frame[positions].groupby(column.to_numpy()).nunique()
            is_repeated = column.duplicated().any()
            if (places <= 1).all(axis=None) and (timed or not is_repeated):
                return name
    return None


def _from_table(frame: pd.DataFrame, data: xr.Dataset | None, fitted_labels: set[str]) -> xr.Dataset:
    source = TimeSource.of(data)
    if (frame.index.dtype.kind == "M" or isinstance(frame.index, pd.PeriodIndex)) and frame.index.name is None:
        frame = frame.rename_axis("time")
    table, pair, crs = sites.without_geometry(of_frame(frame, "the target"), None, named=False)
    columns = sites.position_columns(table, None, None)
    names: Any = (columns or pair) if crs is None else pair
    if names is None or not len(table.frame):
        raise ValueError(
            f"The target has {len(table.frame)} rows, and the columns {table.shown}. It needs "
            "points, in columns called 'lon' and 'lat', or 'x' and 'y', or as a GeoDataFrame's geometry."
        )
    crs = sites.implied_crs(names[0], names[1], crs)
    has_source = _has_source(table, source)
    times = table.existing(source.names) if has_source else _time_columns(table)
    label = _label_column(table, list(names), bool(times), fitted_labels)
    codes, labels = _sites(table, label, table.frame[list(names)], frame.index[-len(table.frame) :], bool(times))
    coords: dict[str, Any] = {"site": pd.Index(labels, dtype=labels.dtype)}
    cells, steps = codes, None
    if times:
        stamps = target_times.read(table, codes, times, data, has_source)
        steps, coords["time"] = pd.factorize(stamps, sort=True)
        cells = codes * len(coords["time"]) + steps
    if (twice := pd.Index(cells).duplicated()).any():
        raise ValueError(
            f"Site {labels.tolist()[codes[twice][0]]!r} is in the target twice{' at one time' if times else ''}, "
            f"as on {table.first(twice)}. Drop one row, or if they differ in time, name that column 'time'."
        )
    shape = tuple(map(len, coords.values()))
    size = int(np.prod(shape))
    left_out = {*names, *(pair or ()), *_TAKEN, *axis_names(crs)}
    # A column that the data's times came from, such as the year, may be a covariate too.
    left_out |= {name for name in times if is_usual(name) or not has_source}
    memory.require(8.0 * size * table.frame.shape[1], f"A target of {shape} places and times", "Predict in parts.")
    variables = {
        str(name): (tuple(coords), pivot.scatter(column.to_numpy(), cells, shape))
        for name, column in table.frame.items()
        if name not in left_out
    }
    ds = xr.Dataset(variables, coords)
    if (segments := _segment_labels(table, steps)) is not None:
        ds["segment"] = segments
    if len(cells) < size:
        listed = np.isin(np.arange(size), cells).reshape(shape)
        ds.coords[LISTED] = xr.Variable(tuple(coords), listed, {"long_name": "whether the target had this row"})
    positions = {name: layout.per_site(name, table.frame[name].to_numpy(), codes, labels) for name in names}
    return sites.located(ds, positions, crs, table.units)


def _with_source_times(ds: xr.Dataset, data: xr.Dataset | None) -> xr.Dataset:
    """Give a Dataset with no times those in the variables that the data's came from, if all its places share them."""
    source = TimeSource.of(data)
    if {"time", "date"} & set(ds.variables) or not source.names or not set(source.names) <= set(ds.variables):
        return ds
    place_dims = {dim for name in incoming.position_variables(ds) for dim in ds[name].dims}
    fields = {}
    for name in source.names:
        variable = ds.variables[name].to_base_variable()
        fields[name] = variable.isel(dict.fromkeys(place_dims, 0), missing_dims="ignore")
        if not variable.broadcast_equals(fields[name]):
            return ds
    sizes = {dim: size for field in fields.values() for dim, size in field.sizes.items()}
    frame = pd.DataFrame({name: field.set_dims(sizes).values.ravel() for name, field in fields.items()})
    if len(sizes) > 1 or "segment" in sizes or clock.missing(frame).any():
        return ds
    stamps = target_times.read(of_frame(frame, "the target"), np.zeros(len(frame), int), list(frame), data, True)
    timed = incoming.as_time(ds, xr.Variable(tuple(sizes), stamps if sizes else stamps[0]), [])
    return timed.assign({name: ("time", frame[name].to_numpy()) for name in sizes if name in fields})


def _is_rows(ds: xr.Dataset) -> bool:
    """Return whether a Dataset is a table's rows, as ``to_xarray()`` gives them from a plain index."""
    return tuple(ds.dims) == ("index",) and set(ds.coords) == {"index"}


def as_data(ds: xr.Dataset) -> xr.Dataset:
    """Return whatever the accessor is called on as sites or a grid."""
    if not (_is_rows(ds) and "site" in ds):
        return incoming.admit(ds)
    rows = incoming.decoded(ds)
    frame = rows.to_dataframe()
    data = from_dataframe(frame, site="site", time=_time_columns(of_frame(frame)) or None)
    return data.assign({name: each.assign_attrs(rows[name].attrs) for name, each in data.items() if name in rows})


def as_target(target: Any, timed: bool, data: xr.Dataset | None = None) -> xr.Dataset:
    """Return anything that can be predicted at as a Dataset. `timed` says whether the data have times to lend it.

    It may have its times under the names that the `data` were read with, and their sites' labels under any name.
    """
    source = TimeSource.of(data)
    if isinstance(target, xr.Dataset) and _is_rows(target) and {"site", "time", "date", *source.names} & set(target):
        target = incoming.decoded(target).to_dataframe()
    if isinstance(target, pd.Series) and target.dtype.name == "geometry":
        target = target.to_frame("geometry")
    if isinstance(target, pd.DataFrame):
        labels = data["site"].values.tolist() if data is not None and "site" in data.dims else []
        return _from_table(target, data, {label for label in labels if isinstance(label, str)})
    if not isinstance(target, xr.Dataset | xr.DataArray):
        raise TypeError(
            f"The target must be a Dataset of sites, a grid (stb.grid) or a DataFrame of points, not a "
            f"{type(target).__name__}."
        )
    admitted = incoming.admit(target)
    if admitted.sizes.get("band") == 1:  # as rioxarray opens any raster
        admitted = admitted.squeeze("band", drop=True)
    return _with_source_times(incoming.without_time(admitted), data) if timed else admitted

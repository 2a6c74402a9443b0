"""The (site, segment, time) layout: bring data into it, split it into segments, and flatten it."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xstbayes._types import Array
from xstbayes.data import clock, seasons, steps

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
#: A calendar rule or a variable's name, a label for each time, or a function from the timestamps to such labels.
Segmenting = Literal["year", "month", "season"] | str | ArrayLike | Callable[[xr.DataArray], ArrayLike]

TIME_DIMS = ("segment", "time")
DIMS = ("site", *TIME_DIMS)
_TIME_NAMES = ("segment", "time", "date")
_VALUES = "__values__"


def dates_of(ds: xr.Dataset | xr.DataArray) -> xr.DataArray | None:
    """Return the timestamps of `ds` as they lie, on (segment, time), on one of the two, or on neither.

    The result is None if `ds` has no time. A `time` dim with no coordinate counts from 0.
    """
    variables = ds.variables if isinstance(ds, xr.Dataset) else ds.coords.variables
    date, time = variables.get("date"), variables.get("time")
    if time is None and date is None and "time" in ds.dims:
        time = xr.Variable("time", np.arange(ds.sizes["time"]))
    date, time = _stamps("date", date), _stamps("time", time)
    if date is not None and time is not None:
        date = _reconciled(date, time, several=ds.sizes.get("segment", 1) > 1)
    found = time if date is None else date
    if found is None:
        return None
    found = found.transpose(*TIME_DIMS, missing_dims="ignore").to_base_variable()
    found.attrs = {}
    coords = {dim: variables[dim] for dim in found.dims if dim in variables}
    return xr.DataArray(found, coords=coords, name="date")


def _stamps(name: str, variable: xr.Variable | None) -> xr.Variable | None:
    if variable is None:
        return None
    if not set(variable.dims) <= set(TIME_DIMS):
        raise ValueError(
            f"{name!r} is the name of the timestamps, which lie on 'segment' and 'time', but here it lies on "
            f"{variable.dims}. If it is the time axis, use stb.from_dataset(ds, time={name!r}) or "
            f"ds.rename({name}='time'); otherwise give it another name."
        )
    return xr.Variable(variable.dims, clock.timestamps(steps.plain(variable).values), variable.attrs)


def _reconciled(date: xr.Variable, time: xr.Variable, several: bool) -> xr.Variable:
    """Check `date` against a `time` that holds timestamps too: xarray changes one and not the other."""
    if clock.is_numeric(time.values):
        counts = several or not clock.is_numeric(date.values) or time.ndim == 0
        if counts or not time.size:
            return date
    sizes = {**date.sizes, **time.sizes}
    date, time = date.set_dims(sizes), time.set_dims(sizes)
    absent = clock.missing(date.values)
    differ = ~absent & (clock.as_numbers(date.values) != clock.as_numbers(time.values))
    if not differ.any():
        # Reindexing in time leaves the new steps with no date.
        return date if several or not absent.any() else time
    # One segment, picked from several, still counts its steps.
    if clock.is_numeric(time.values) and (time.attrs == steps.COUNTER or time.values.min() == 0):
        return date
    raise ValueError(
        f"'time' says {clock.show(time.values[differ][0])} where 'date' says "
        f"{clock.show(date.values[differ][0])}: one was changed without the other. Drop the stale one, "
        "with ds.drop_vars('date') or ds.drop_vars('time')."
    )


def canonical(ds: xr.Dataset) -> xr.Dataset:
    """Return station data on the dims (site, segment, time), with `date(segment, time)`.

    Segments come in order of time. Each is sorted, starts at column 0, has NaN at absent steps, and is
    padded only at its end. Variables are not broadcast, and lazy ones stay lazy. Data with no time get
    one step, whose date is the number 0.

    Examples
    --------
    >>> ds = xr.Dataset({"rain": (("site", "time"), [[5.0, 1.0, 2.0]])}, {"time": [2004, 2001, 2002]})
    >>> canonical(ds).rain.values
    array([[[ 1.,  2., nan,  5.]]])
    """
    ds = _with_sites(ds)
    if dates_of(ds) is None:
        if ds.sizes.get("segment", 1) > 1:
            raise ValueError(
                "The data have several segments but no time. Pick one with ds.isel(segment=0), or make "
                "them the steps with ds.rename(segment='time')."
            )
        ds = ds.assign_coords(date=0)
    dates, labels = _table(ds)
    return _laid_out(ds, steps.arrange(list(dates), labels), dates.shape)


def _with_sites(ds: xr.Dataset) -> xr.Dataset:
    if "site" not in ds.dims:
        if "site" not in ds.coords or ds["site"].ndim:
            raise ValueError(
                f"Station data need a 'site' dim, but the dims are {tuple(ds.dims)}. Use "
                "stb.from_dataset(ds, site=...) to say which dim holds the stations."
            )
        positions = [name for name in ("lon", "lat", "x", "y") if name in ds.coords and not ds[name].ndim]
        ds = ds.reset_coords(positions).expand_dims("site").set_coords(positions)
    if not ds.sizes["site"]:
        raise ValueError("The data hold no site. Check the selection that made them.")
    if "site" not in ds.indexes:
        ds = ds.assign_coords(site=ds["site"].variable.to_base_variable())
    _check_labels(ds.indexes["site"], "site")
    return ds


def _check_labels(labels: pd.Index, dim: str) -> None:
    if labels.has_duplicates:
        raise ValueError(
            f"The {dim} label {labels[labels.duplicated()].tolist()[0]!r} occurs more than once. Give each "
            f"{dim} its own label with ds.assign_coords({dim}=...), or keep one with "
            f"ds.drop_duplicates({dim!r})."
        )


def _table(ds: xr.Dataset) -> tuple[Array, Array]:
    """Return the (segment, time) timestamps as they lie, and the segments' labels."""
    dates = dates_of(ds)
    if dates is None:
        raise ValueError("The data have no time: they need a 'time' or a 'date' coordinate.")
    sizes = {dim: ds.sizes.get(dim, 1) for dim in TIME_DIMS}
    if sizes["segment"] > 1 and "segment" not in dates.dims:
        raise ValueError(
            "The segments overlap, since all have the same times. Give each its own with "
            "ds.assign_coords(date=(('segment', 'time'), dates)), or start from one 'time' dim and "
            "split it with ds.stbayes.segment."
        )
    if "date" not in ds.variables and clock.missing(dates.values).any():
        raise ValueError(
            f"'time' is missing at position {clock.missing(dates.values).argmax()}. Fill it in, or leave "
            "that step out with ds.isel(time=ds.time.notnull())."
        )
    labelled = "segment" in ds.variables or "segment" in ds.dims
    if labelled and ds["segment"].dims not in ((), ("segment",)):
        raise ValueError(
            f"'segment' is the name of a dim, but here it is a variable on {ds['segment'].dims}. "
            "Split the data by it with ds.stbayes.segment('segment'), or give it another name."
        )
    labels = np.atleast_1d(ds["segment"].values) if labelled else np.array([0])
    _check_labels(pd.Index(labels), "segment")
    return dates.variable.set_dims(sizes).values, labels


def _laid_out(ds: xr.Dataset, times: steps.TimeLayout, shape: tuple[int, ...] | None = None) -> xr.Dataset:
    """Move the variables to their places in `times`. Those of a table of `shape` stay if they are in place."""
    in_place = times.columns.shape == shape and times.moves_nothing()
    return _rebuilt(ds, times.with_segment_dim if in_place else times.gather, times.coords())


def _rebuilt(
    ds: xr.Dataset, move: Callable[[Hashable, xr.Variable], xr.Variable], coords: dict[str, xr.Variable]
) -> xr.Dataset:
    """Return `ds` with new time coordinates, and `move` applied to whatever else lies on time."""
    moved = {
        name: move(name, variable)
        for name, variable in ds.variables.items()
        if name not in _TIME_NAMES and set(variable.dims) & set(TIME_DIMS)
    }
    result = ds.drop_vars([*moved, *_TIME_NAMES], errors="ignore").assign_coords(coords).assign(moved)
    result = result.set_coords([name for name in moved if name in ds.coords])
    ordered = {name: result.variables[name] for name in ds.data_vars if name in result.data_vars}
    return xr.Dataset(ordered, result.coords, ds.attrs)


def flatten(ds: Data) -> Data:
    """Join the segments into one `time` dim of timestamps, in order and with no padding."""
    if isinstance(ds, xr.DataArray):
        return flatten(ds.to_dataset(name=_VALUES))[_VALUES].rename(ds.name)
    dates, _ = _table(ds)
    rows, columns = np.nonzero(~clock.missing(dates))
    order = np.argsort(clock.as_numbers(dates[rows, columns]), kind="stable")
    rows, columns = rows[order], columns[order]
    stretches = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows)) + 1)

    def move(name: Hashable, variable: xr.Variable) -> xr.Variable:
        variable = steps.plain(variable)
        if "time" not in variable.dims:
            flat = variable.isel(segment=xr.Variable("time", rows))
        elif "segment" not in variable.dims or not len(rows):
            flat = variable.isel(segment=0, time=columns, missing_dims="ignore")
        else:
            pieces = [variable.isel(segment=rows[at[0]], time=columns[at]) for at in stretches]
            flat = xr.Variable.concat(pieces, "time")
        return xr.Variable(flat.dims, flat.data, variable.attrs)

    return _rebuilt(ds, move, {"time": xr.Variable("time", dates[rows, columns])})


def segment(ds: Data, by: Segmenting) -> Data:
    """Split time into segments, each of which restarts the temporal process."""
    if isinstance(ds, xr.DataArray):
        return segment(ds.to_dataset(name=_VALUES), by)[_VALUES].rename(ds.name)
    if isinstance(by, str) and by in ds.variables and by not in ("time", "month"):
        flat, labels = _labelled(ds, ds[by], by)
        _check_unlabelled(flat.drop_vars(by, errors="ignore"), labels, by)
    elif isinstance(by, xr.DataArray):
        flat, labels = _labelled(ds, by, "by")
    elif (given := np.asarray(by)).ndim == 2:
        flat, labels = _labelled(ds, xr.DataArray(by, dims=TIME_DIMS), "by")
    elif given.shape == (ds.sizes.get("time"),) and ds.sizes.get("segment", 1) == 1:
        flat, labels = _labelled(ds, xr.DataArray(given, dims="time"), "by")
    else:
        flat = flatten(ds)
        labels = seasons.labels_for(flat["time"].values, by)
    times, _ = steps.into_segments(flat["time"].values, labels)
    return _laid_out(flat, times)


def _labelled(ds: xr.Dataset, labels: xr.DataArray, name: str) -> tuple[xr.Dataset, Array]:
    """Return `ds` flattened, and the one label that `labels` gives to each of its times."""
    if "segment" in ds.variables and "segment" not in ds.dims:
        ds = ds.drop_vars("segment")
    if "time" in labels.dims and "segment" not in labels.dims and ds.sizes.get("segment", 1) > 1:
        stamped = "time" in labels.indexes and not labels.indexes["time"].equals(ds.indexes.get("time"))
        ds = flatten(ds) if stamped else ds
    flat = flatten(ds.assign({"__labels__": labels.reset_coords(drop=True)}))
    found = flat["__labels__"]
    if "time" not in found.dims:
        raise ValueError(f"Segments need labels that change with time, but {name!r} lies on {found.dims}.")
    table = found.transpose(..., "time").values.reshape(-1, found.sizes["time"])
    codes, names = steps.factorize(table.ravel())
    codes = codes.reshape(table.shape)
    code = codes.max(axis=0)
    mixed = ((codes >= 0) & (codes != code)).any(axis=0)
    if mixed.any():
        raise ValueError(
            f"{name!r} differs from place to place at {clock.show(flat['time'].values[mixed][0])}. "
            "All places share their segments, so give one label for each time."
        )
    if (code < 0).any():
        names = np.append(names.astype(object), np.nan)
    return flat.drop_vars("__labels__"), names[code]


def _check_unlabelled(flat: xr.Dataset, labels: Array, name: str) -> None:
    """Refuse to lose values to a hole in a variable. An inserted step has no label, and nothing to lose."""
    unlabelled = flat.isel(time=pd.isna(labels))
    for other, values in unlabelled.data_vars.items():
        if "time" in values.dims and values.size and values.notnull().any():
            first = values.dropna("time", how="all")["time"].values[0]
            raise ValueError(
                f"{name!r} is missing at {clock.show(first)}, where {other!r} has values. Fill it in, or "
                f"pass ds[{name!r}] in place of its name to leave such times out."
            )


def per_site(name: Hashable, values: Array, codes: Array, labels: Array) -> Array:
    """Return the one value that each site has, wherever its rows give one."""
    held = ~pd.isna(values)
    rows = np.empty(len(labels), dtype=np.int64)
    rows[codes] = np.arange(len(codes))
    rows[codes[held]] = np.flatnonzero(held)
    found = values[rows]
    differ = held & (values != found[codes])
    if differ.any():
        row = int(differ.argmax())
        raise ValueError(
            f"Site {labels.tolist()[codes[row]]!r} has two values of {name!r}: {values[row]} and "
            f"{found[codes[row]]}, but a site has one position and one description. Correct one. If the "
            "station moved, give each position its own label, as with site=[station, x, y]."
        )
    return found


def per_row(name: Hashable, table: Array, labels: Array) -> Array:
    """Return the one value that each site has in a (site, ...) table, which may repeat it or have gaps."""
    return per_site(name, table.ravel(), np.repeat(np.arange(len(table)), table[0].size), labels)


def at_each_site(axis: xr.Variable, dim: Hashable, ds: xr.Dataset) -> Array:
    """Return one position for each site, from a variable that may repeat it at every step."""
    if dim not in axis.dims and ds.sizes["site"] > 1:
        raise ValueError(f"The positions lie on {axis.dims}, not on the stations' dim {dim!r}. Check site=.")
    values = axis.transpose(dim, ..., missing_dims="ignore").values.reshape(ds.sizes["site"], -1)
    return per_row("position", values, ds["site"].values)


def broadcast(values: xr.Variable | xr.DataArray, sizes: Mapping[Any, int]) -> Array:
    """Return a variable's values on dims of these `sizes`, in their order. The array may be a read-only view."""
    return np.asarray(xr.Variable(values.dims, np.asarray(values.values)).set_dims(sizes).values)

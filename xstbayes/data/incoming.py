"""The one gate for xarray data from outside: it undoes other tools' conventions, and reads nothing that is lazy."""

import re
from collections.abc import Hashable

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xstbayes import packing
from xstbayes.data import categories, clock, steps
from xstbayes.data.layout import TIME_DIMS, at_each_site, dates_of
from xstbayes.spatial.crs import position_names

_ISSUED = ("forecast_reference_time", "reference_time", "reftime", "init_time", "issue_time")
_AHEAD = ("forecast_period", "step", "lead_time", "leadtime", "lead", "prediction_timedelta")
_DURATIONS = re.compile(r"(second|minute|hour|day)s?|s|min|h|hr|d")


def _in_numpy(variable: xr.Variable) -> xr.Variable:
    """Return a variable in one of NumPy's classic types, with text as objects."""
    if isinstance(variable.dtype, np.dtype):
        return variable.to_base_variable().astype(object) if variable.dtype.kind == "T" else variable
    if variable.dtype.name == "geometry" or isinstance(variable.dtype, pd.IntervalDtype):
        return variable
    column = pd.Series(variable.to_index() if isinstance(variable, xr.IndexVariable) else variable.data)
    plain = steps.plain(xr.Variable(variable.dims, steps.plain_column(column).to_numpy()))
    return xr.Variable(plain.dims, plain.data, {**variable.attrs, **categories.recorded(column.dtype)})


def decoded(ds: xr.Dataset) -> xr.Dataset:
    """Return `ds` with gaps for its no-data values, and with plain types.

    Examples
    --------
    >>> decoded(xr.Dataset({"height": ("site", [5, -9999], {"nodata": -9999})})).height.values
    array([ 5., nan])
    """
    changed: dict[Hashable, xr.Variable] = {}
    for name, variable in ds.variables.items():
        new = _in_numpy(variable)
        if new.dtype.kind in "iuf":
            new = packing.unpacked(new, with_gaps=name not in ds.xindexes)
        if new is not variable:
            changed[name] = new
    coords = {name: changed.pop(name) for name in list(changed) if name in ds.coords}
    return ds.assign_coords(coords).assign(changed) if coords or changed else ds


def position_variables(ds: xr.Dataset | xr.DataArray) -> list[Hashable]:
    """Return the names of the x and y positions, or none if the data have none."""
    try:
        return list(position_names(ds)[:2])
    except ValueError:
        return []


def is_time(variable: xr.Variable) -> bool:
    """Return whether a variable holds dates."""
    if variable.dtype == object and variable.ndim <= len(TIME_DIMS) and not variable.chunks:
        held = variable.values[~clock.missing(variable.values)]
        return bool(held.size) and isinstance(held[0], cftime.datetime | pd.Timestamp)
    return variable.dtype.kind == "M"


def _marked(variables: dict[Hashable, xr.Variable], names: tuple[str, ...]) -> list[Hashable]:
    """Return the variables whose CF standard name is the first of `names`, or else those with any of them."""
    standard = [name for name, each in variables.items() if each.attrs.get("standard_name") == names[0]]
    return standard or [name for name in variables if name in names]


def _duration(variable: xr.Variable) -> xr.Variable | None:
    """Return a lead time as durations. xarray leaves some as numbers with units."""
    if variable.dtype.kind == "m":
        return variable.to_base_variable()
    units = str(variable.attrs.get("units")).lower()
    if variable.dtype.kind not in "iuf" or not _DURATIONS.fullmatch(units):
        return None
    durations = pd.to_timedelta(variable.values.ravel(), "D" if units == "d" else units)  # type: ignore[call-overload]
    return xr.Variable(variable.dims, durations.to_numpy().reshape(variable.shape))


def _forecast(coords: dict[Hashable, xr.Variable]) -> tuple[xr.Variable | None, list[Hashable]]:
    """Return the issue time plus the lead time, if there are both, and the variables that hold either."""
    dated = {name: each for name, each in coords.items() if is_time(each)}
    issued = _marked(dated, _ISSUED) or [name for name in dated if name == "time"]
    ahead = {name: lead for name in _marked(coords, _AHEAD) if (lead := _duration(coords[name])) is not None}
    if not issued or not ahead:
        return None, [*issued, *ahead]
    start = steps.plain(dated[issued[0]])
    lead = next(iter(ahead.values()))
    sizes = {**start.sizes, **lead.sizes}
    starts, leads = start.set_dims(sizes).values, lead.set_dims(sizes).values
    if starts.dtype == object:  # cftime adds only Python's own durations
        leads = leads.astype("timedelta64[us]").astype(object)
    return xr.Variable(tuple(sizes), starts + leads), [*issued, *ahead]


def only_time(found: list[Hashable]) -> Hashable | None:
    """Return the one candidate for the time, or None."""
    if len(found) > 1:
        raise ValueError(
            f"Each of {found} could be the time. Say which with time= in stb.from_dataset, or drop the others."
        )
    return found[0] if found else None


def time_by_type(ds: xr.Dataset, variables: dict[Hashable, xr.Variable]) -> Hashable | None:
    """Return the variable that has to be the time, since no other holds dates in the same way."""
    dated = {name: each for name, each in variables.items() if name != "segment" and is_time(each)}
    for found in (
        [name for name, each in variables.items() if each.attrs.get("axis") == "T"],
        [name for name in dated if name in ds.dims],
        [name for name, each in dated.items() if each.ndim and (name in ds.coords or "time" in each.dims)],
        [name for name in dated if name in ds.coords and re.search("time|date|day|^t$", str(name).lower())],
    ):
        if found:
            return only_time(found)
    return None


def _find(ds: xr.Dataset) -> tuple[xr.Variable | None, list[Hashable]]:
    """Return the valid times as they lie, or None, and the names of the variables that they replace."""
    if "date" in ds.variables and set(ds["date"].dims) <= set(TIME_DIMS):
        return None, []
    # Along these dims a date describes a place, such as the day on which a station opened.
    places = {"site", *(ds[name].dims[0] for name in position_variables(ds) if ds[name].ndim == 1)}
    variables = {name: each for name, each in ds.variables.items() if not places & set(each.dims)}
    valid, used = _forecast({name: each for name, each in variables.items() if name in ds.coords})
    if ds.sizes.get("time", 1) > 1:  # a time that does not vary along it came with some static variable
        variables = {name: each for name, each in variables.items() if "time" in each.dims}
        valid = valid if valid is not None and "time" in valid.dims else None
    stated = [name for name, each in variables.items() if each.attrs.get("standard_name") == "time"]
    if "valid_time" in variables and is_time(variables["valid_time"]):
        name: Hashable | None = "valid_time"
    elif stated:
        name = "time" if "time" in stated else only_time([each for each in stated if each in ds.dims] or stated)
    elif valid is not None:
        return valid, used
    else:
        name = "time" if "time" in ds.variables else time_by_type(ds, variables)
    return (None, []) if name in (None, "time") else (steps.plain(ds.variables[name]), [name, *used])


def as_time(ds: xr.Dataset, times: xr.Variable, replaced: list[Hashable]) -> xr.Dataset:
    """Return `ds` with `times` as its time. Times on several dims, as in a set of forecasts, are put in a row."""
    ds = ds.drop_vars({"time", *replaced, *times.dims}, errors="ignore")
    if "time" not in times.dims and ds.sizes.get("time") == 1:
        ds = ds.squeeze("time")
    if times.ndim > 1:
        flat = times.values.ravel()
        order = np.argsort(clock.as_numbers(flat), kind="stable")
        if (twice := pd.Index(flat).duplicated()).any():
            raise ValueError(
                f"The valid_time {clock.show(flat[twice][0])} occurs more than once along {times.dims}, as when "
                f"forecasts overlap. Pick one, as with ds.isel({times.dims[0]}=0)."
            )
        picks = zip(times.dims, np.unravel_index(order, times.shape), strict=True)
        ds = ds.isel({dim: xr.Variable("valid_time", at) for dim, at in picks}, missing_dims="ignore")
        times = xr.Variable("valid_time", flat[order])
    if times.ndim and times.dims[0] != "time" and times.dims[0] in ds.dims:
        ds = ds.rename_dims({times.dims[0]: "time"})
    return ds.assign_coords(time=xr.Variable(("time",) * times.ndim, times.values))


def with_valid_time(ds: xr.Dataset) -> xr.Dataset:
    """Return `ds` with the time that its values are valid for as `time`, whatever it was called.

    That is `valid_time`; or a variable with the CF standard name "time"; or an issue time plus a lead time; or
    `time`; or the one coordinate that holds dates.

    Examples
    --------
    >>> run = xr.Dataset(coords={"time": np.datetime64("2021-06-01"), "step": pd.to_timedelta([1, 2], "D")})
    >>> with_valid_time(run).time.dt.day.values
    array([2, 3])
    """
    times, replaced = _find(ds)
    if times is None or ("time" in ds.variables and ds.variables["time"].to_base_variable().equals(times)):
        return ds
    return as_time(ds, times, replaced)


def _with_fixed_positions(ds: xr.Dataset) -> xr.Dataset:
    """Give each site one position, where ``to_xarray()`` has repeated it at every time."""
    declared = position_variables(ds)
    names = declared or ["x", "y"]
    if not all(name in ds.variables and {"site", "time"} <= set(ds[name].dims) for name in names):
        return ds
    try:
        fixed = {name: ("site", at_each_site(ds.variables[name], "site", ds), ds[name].attrs) for name in names}
    except ValueError:
        if declared:
            raise
        return ds  # data variables called x and y may be anything
    return ds.drop_vars(names).assign_coords(fixed)


def admit(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return station data or a grid with gaps for no-data values, plain types, and its valid time as `time`."""
    if not isinstance(data, xr.Dataset):
        data = data.coords.to_dataset() if data.name in data.coords else data.to_dataset(name=data.name or "value")
    return _with_fixed_positions(with_valid_time(decoded(data)))


def admit_variable(values: xr.DataArray) -> xr.DataArray:
    """Do as `admit` does to one variable."""
    return admit(values.to_dataset(name="__values__"))["__values__"].rename(values.name)


def is_timeless(ds: xr.Dataset) -> bool:
    """Return whether `ds` has no time, or only the step at 0 that a reader gives to data without any."""
    dates = dates_of(ds)
    if dates is None:
        return True
    in_time = any(set(TIME_DIMS) & set(each.dims) for each in ds.data_vars.values())
    return dates.shape == (1, 1) and dates.dtype.kind in "iu" and dates.item() == 0 and not in_time


def without_time(ds: xr.Dataset) -> xr.Dataset:
    """Return timeless data without the step that a reader gave them."""
    return ds.drop_dims(TIME_DIMS) if "date" in ds.variables and is_timeless(ds) else ds

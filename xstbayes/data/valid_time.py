"""Find the time that a Dataset's values are valid for, and make that its `time`."""

import re
from collections.abc import Hashable

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xstbayes.data import clock, steps
from xstbayes.data.layout import TIME_DIMS, position_variables

_ISSUED = ("forecast_reference_time", "reference_time", "reftime", "init_time", "issue_time")
_AHEAD = ("forecast_period", "step", "lead_time", "leadtime", "lead", "prediction_timedelta")
_DURATIONS = re.compile(r"(second|minute|hour|day)s?|s|min|h|hr|d")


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


def only(found: list[Hashable]) -> Hashable | None:
    """Return the one candidate for the time, or None."""
    if len(found) > 1:
        raise ValueError(
            f"Each of {found} could be the time. Say which with time= in stb.from_dataset, or drop the others."
        )
    return found[0] if found else None


def by_type(ds: xr.Dataset, variables: dict[Hashable, xr.Variable]) -> Hashable | None:
    """Return the variable that has to be the time, since no other holds dates in the same way."""
    dated = {name: each for name, each in variables.items() if name != "segment" and is_time(each)}
    for found in (
        [name for name, each in variables.items() if each.attrs.get("axis") == "T"],
        [name for name in dated if name in ds.dims],
        [name for name, each in dated.items() if each.ndim and (name in ds.coords or "time" in each.dims)],
        [name for name in dated if name in ds.coords and re.search("time|date|day|^t$", str(name).lower())],
    ):
        if found:
            return only(found)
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
        name = "time" if "time" in stated else only([each for each in stated if each in ds.dims] or stated)
    elif valid is not None:
        return valid, used
    else:
        name = "time" if "time" in ds.variables else by_type(ds, variables)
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

"""The one gate for xarray data from outside: it undoes other tools' conventions, and reads nothing that is lazy."""

import warnings
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes.data import categories, steps
from xstbayes.data.layout import TIME_DIMS, at_each_site, dates_of, position_variables
from xstbayes.data.valid_time import with_valid_time

_NO_DATA = ("_FillValue", "missing_value", "nodata", "nodatavals", "nodata_value", "NODATA_value")
_PACKING = ("scale_factor", "add_offset")


def _markers(variable: xr.Variable) -> list[Any]:
    """Return the values that stand for no data, in the variable's own type."""
    found = []
    for marker in (each for key in _NO_DATA for each in np.ravel(variable.attrs.get(key, [])).tolist()):
        with suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
            number = marker if isinstance(marker, int) else float(marker)
            typed = variable.dtype.type(number)
            if typed == number or (variable.dtype.kind == "f" and np.isfinite(typed)):
                found.append(typed)
    return found


def _masked(variable: xr.Variable) -> xr.Variable:
    """Return a variable with NaN for no data, and its integers unpacked."""
    coding: dict[str, Any] = {"missing_value": np.unique(markers)} if (markers := _markers(variable)) else {}
    # Floats that still have a scale may well have been unpacked by hand.
    packing = {key: variable.attrs[key] for key in _PACKING if key in variable.attrs and variable.dtype.kind in "iu"}
    if packing.get("scale_factor", 1) != 1 or packing.get("add_offset", 0) != 0:
        coding |= packing
    if not coding:
        return variable
    coded = variable.copy(deep=False)
    coded.attrs, coded.encoding = coding, {}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):  # of several markers
        decoded = xr.decode_cf(xr.Dataset({"values": coded})).variables["values"]
    decoded.attrs = {key: value for key, value in variable.attrs.items() if key not in (*_NO_DATA, *packing)}
    decoded.encoding = {key: value for key, value in variable.encoding.items() if key == "grid_mapping"}
    return decoded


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
        new = _masked(new) if new.dtype.kind in "iuf" and name not in ds.xindexes else new
        if new is not variable:
            changed[name] = new
    coords = {name: changed.pop(name) for name in list(changed) if name in ds.coords}
    return ds.assign_coords(coords).assign(changed) if coords or changed else ds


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

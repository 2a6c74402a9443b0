"""Numbers as files pack them: signed integers that stand for unsigned ones, scales, and values that mean no data."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

_NO_DATA = ("_FillValue", "missing_value", "nodata", "nodatavals", "nodata_value", "NODATA_value")
_SCALING = ("scale_factor", "add_offset")
_UNSIGNED = "_Unsigned"
_LIMITS = ("valid_range", "valid_min", "valid_max")


def _decoded(variable: xr.Variable, coding: dict[str, Any]) -> xr.Variable:
    """Apply only these attributes. xarray's decoder leaves a file's values unread."""
    coded = variable.to_base_variable().copy(deep=False)
    coded.attrs = coding
    coded.encoding = {}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):  # of several markers
        return xr.decode_cf(xr.Dataset({"values": coded})).variables["values"]


def _sign_coding(variable: xr.Variable) -> dict[str, str]:
    """Return `_Unsigned` as xarray spells it, if it says that the integers are of the other kind."""
    stated = variable.attrs.get(_UNSIGNED)
    word = (stated.decode() if isinstance(stated, bytes) else str(stated)).strip().lower()
    return {_UNSIGNED: word} if (variable.dtype.kind, word) in (("i", "true"), ("u", "false")) else {}


def _scale_coding(variable: xr.Variable) -> dict[str, Any]:
    if variable.dtype.kind == "f":  # floats that still have a scale may well have been unpacked by hand
        return {}
    scaling = {key: variable.attrs[key] for key in _SCALING if key in variable.attrs}
    return scaling if scaling.get("scale_factor", 1) != 1 or scaling.get("add_offset", 0) != 0 else {}


def _in_type(value: Any, dtype: np.dtype) -> Any:
    """Return an attribute's number in a type, or None if that type cannot hold it."""
    with suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
        number = value if isinstance(value, int) else float(value)
        typed = dtype.type(number)
        if typed == number or (dtype.kind == "f" and np.isfinite(typed)):
            return typed
    return None


def _numbers(attribute: Any, stored: np.dtype, meant: np.dtype) -> list[Any]:
    """Return an attribute's numbers in the type that is meant. Files write them in either, as -1 or as 65535."""
    numbers = []
    for value in np.ravel(attribute).tolist():
        if (number := _in_type(value, meant)) is not None:
            numbers.append(number)
        elif (number := _in_type(value, stored)) is not None:
            numbers.append(number.astype(meant))
    return numbers


def _unpacked_limits(variable: xr.Variable, meant: np.dtype, scaling: dict[str, Any]) -> dict[str, Any]:
    """Return the limits of the valid values on the unpacked scale. Those that are floats are on it already."""
    names = dict(zip(_LIMITS, _LIMITS, strict=True))
    if scaling.get("scale_factor", 1) < 0:
        names |= {"valid_min": "valid_max", "valid_max": "valid_min"}
    limits = {}
    for key in filter(variable.attrs.__contains__, _LIMITS):
        stated = variable.attrs[key]
        packed = _numbers(stated, variable.dtype, meant)
        if np.asarray(stated).dtype.kind not in "iu" or len(packed) < np.size(stated):
            limits[key] = stated
            continue
        values = np.sort(_decoded(xr.Variable("limit", packed), scaling).values)
        limits[names[key]] = values if np.ndim(stated) else values[0]
    return limits


def unpacked(variable: xr.Variable, with_gaps: bool = True) -> xr.Variable:
    """Return the numbers that a variable stands for. `with_gaps` puts NaN for no data, which an index cannot take.

    Examples
    --------
    >>> attrs = {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.5}
    >>> unpacked(xr.Variable("site", np.int8([100, -56, -1]), attrs)).values
    array([ 50., 100.,  nan])
    """
    sign = _sign_coding(variable)
    scaling = _scale_coding(variable)
    result = _decoded(variable, sign) if sign else variable
    meant = result.dtype
    stated = [variable.attrs[key] for key in _NO_DATA if with_gaps and key in variable.attrs]
    markers = [marker for attribute in stated for marker in _numbers(attribute, variable.dtype, meant)]
    if markers or scaling:
        gaps = {"missing_value": np.unique(markers)} if markers else {}
        result = _decoded(result, gaps | scaling)
    if result is variable:
        return variable
    spent = (*_NO_DATA, *_LIMITS, _UNSIGNED, *(_SCALING if variable.dtype.kind in "iu" else ()))
    result.attrs = {key: value for key, value in variable.attrs.items() if key not in spent}
    result.attrs |= _unpacked_limits(variable, meant, scaling)
    result.encoding = {key: value for key, value in variable.encoding.items() if key in ("grid_mapping", "bounds")}
    return result

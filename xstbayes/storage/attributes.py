"""Attributes and labels that JSON cannot hold, as tagged JSON. Reading them back runs no code."""

import datetime
import math
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

import cftime
import numpy as np
import pandas as pd
import pyproj

_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
# For each tag: the type, what writes it and what reads it. A subclass comes before its parent.
_SCALARS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "complex": (complex, repr, complex),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "path": (PurePath, str, Path),
    "crs": (pyproj.CRS, pyproj.CRS.to_wkt, pyproj.CRS.from_wkt),
    "NA": (type(pd.NA), str, lambda _: pd.NA),
    "NaT": (type(pd.NaT), str, lambda _: pd.NaT),
    "Timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "Timedelta": (pd.Timedelta, pd.Timedelta.isoformat, pd.Timedelta),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "timedelta": (datetime.timedelta, lambda v: [v.days, v.seconds, v.microseconds], lambda v: datetime.timedelta(*v)),
}
_CALENDARS = {
    "standard": cftime.DatetimeGregorian,
    "proleptic_gregorian": cftime.DatetimeProlepticGregorian,
    "julian": cftime.DatetimeJulian,
    "noleap": cftime.DatetimeNoLeap,
    "all_leap": cftime.DatetimeAllLeap,
    "360_day": cftime.Datetime360Day,
}


def is_plain(value: Any) -> bool:
    """Tell whether strict JSON gives `value` back as it is."""
    if type(value) is list:
        return all(map(is_plain, value))
    if type(value) is dict:
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    return value is None or type(value) in (str, int, bool) or (type(value) is float and math.isfinite(value))


def simplify(value: Any) -> Any:
    """Return the nearest plain JSON to `value`, for readers that know nothing of the tags."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufUO":
        value = value.tolist()
    if isinstance(value, tuple | list):
        value = [simplify(item) for item in value]
    return value if is_plain(value) else str(value)


def pack(value: Any, where: str) -> list[Any]:
    """Return `value` as a JSON list that starts with a tag. `where` names it in an error."""
    if is_plain(value):
        return ["plain", value]
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufcmMSUO":
        flat = np.ravel(value)
        items = (flat.astype("int64") if flat.dtype.kind in "mM" else flat).tolist()
        shape = list(value.shape) if isinstance(value, np.ndarray) else None
        return ["numpy", [flat.dtype.str, shape, pack(items, where)]]
    if isinstance(value, dict):
        return ["dict", [[pack(key, where), pack(item, where)] for key, item in value.items()]]
    if isinstance(value, cftime.datetime) and value.calendar in _CALENDARS:
        return ["cftime", [value.calendar, value.isoformat()]]
    for tag, sequence in _SEQUENCES.items():
        if isinstance(value, sequence):
            return [tag, [pack(item, where) for item in value]]
    for tag, (kind, write, _) in _SCALARS.items():
        if isinstance(value, kind):
            return [tag, write(value)]
    raise TypeError(
        f"{where} holds a {type(value).__name__}, which a Zarr store cannot. Turn it into text or numbers, or drop it."
    )


def unpack(packed: list[Any]) -> Any:
    """Invert `pack`."""
    tag, value = packed
    if tag == "plain":
        return value
    if tag == "numpy":
        dtype, shape, items = value
        flat = np.array(unpack(items), dtype=dtype)
        return flat[0] if shape is None else flat.reshape(shape)
    if tag == "dict":
        return {unpack(key): unpack(item) for key, item in value}
    if tag == "cftime":
        return read_cftime(*value)
    if tag in _SEQUENCES:
        return _SEQUENCES[tag](map(unpack, value))
    _, _, read = _SCALARS[tag]
    return read(value)


def read_cftime(calendar: str, text: str) -> Any:
    """Return the date that ``isoformat`` wrote as `text`."""
    date, _, time = text.partition("T")
    seconds, _, fraction = time.partition(".")
    fields = [*date.rsplit("-", 2), *seconds.split(":"), fraction or 0]
    kind: Any = _CALENDARS[calendar]
    return kind(*map(int, fields))

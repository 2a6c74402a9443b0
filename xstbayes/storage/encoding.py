"""Turn a Dataset into one that Zarr holds without loss or warnings, and back.

The stored form follows CF as xarray writes it, so any reader gets the values. What CF cannot say (a name with
a slash, a pandas dtype, a tuple in an attribute) is noted in one attribute of the group, as JSON text.
"""

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.storage.attributes import is_plain, pack, read_cftime, simplify, unpack
from xstbayes.storage.drafts import OWN_ATTRS
from xstbayes.storage.names import safe_keys

NOTES = "xstbayes_encoding"
# xarray writes and acts on these, so a user's own go in the notes.
_ACTIVE = frozenset({"_FillValue", "_ARRAY_DIMENSIONS", "_Encoding", "coordinates", "dtype"})
_ACTIVE_BY_FORM = {"time": _ACTIVE | {"units", "calendar"}, "text": _ACTIVE | {"missing_value"}}
_NUMBER_TYPES = {"bool": (bool, np.bool_), "int": (int, np.integer), "float": (float, np.floating)}


@dataclass
class _Encoded:
    """Values to store, a note that explains them to our reader, and attributes that do so to any other."""

    values: Any
    note: dict[str, Any]
    attrs: dict[str, Any] = field(default_factory=dict)


def encode(ds: xr.Dataset) -> xr.Dataset:
    """Return `ds` as numbers, times and variable-length text under safe names, with no inherited encoding.

    Dask arrays of numbers stay lazy. Whatever could not be read back is refused.
    """
    names: list[Any] = list(dict.fromkeys([*ds.variables, *ds.dims]))
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"The name {name!r} is not text. Rename it: ds.rename({{{name!r}: {str(name)!r}}}).")
        if isinstance(ds.xindexes.get(name), xr.indexes.PandasMultiIndex):
            raise TypeError(f"A Zarr store cannot hold the MultiIndex {name!r}. Use ds.reset_index({name!r}).")
    keys: dict[Any, str] = safe_keys(names, ds.coords)
    variables, notes = {}, {}
    for name, variable in ds.variables.items():
        stored = _encode_values(variable, repr(name))
        note = stored.note
        active = _ACTIVE_BY_FORM.get(note.get("form", ""), _ACTIVE)
        attrs, special = _encode_attrs(variable.attrs, active, repr(name))
        if "grid_mapping" in variable.encoding and "grid_mapping" not in attrs:  # where rioxarray keeps it
            note["grid_mapping"] = variable.encoding["grid_mapping"]
            attrs["grid_mapping"] = keys.get(note["grid_mapping"], note["grid_mapping"])
        variables[keys[name]] = xr.Variable([keys[dim] for dim in variable.dims], stored.values, attrs | stored.attrs)
        notes[keys[name]] = note | ({"attrs": special} if special else {})
    coords = [keys[name] for name in ds.coords]
    inherited = (*OWN_ATTRS, NOTES) if "xstbayes_kind" in ds.attrs else (NOTES,)
    own = {key: value for key, value in ds.attrs.items() if key not in inherited}
    attrs, special = _encode_attrs(own, _ACTIVE | set(OWN_ATTRS), "the Dataset")
    renamed = {key: name for name, key in keys.items() if key != name}
    attrs[NOTES] = json.dumps({"variables": notes, "coords": coords, "names": renamed, "attrs": special})
    return xr.Dataset(variables, attrs=attrs).set_coords(coords)


def _encode_attrs(attrs: Mapping[Any, Any], active: frozenset[str], owner: str) -> tuple[dict[str, Any], list[Any]]:
    plain, special = {}, []
    for key, value in attrs.items():
        shown = isinstance(key, str) and key not in active and not key.lower().startswith("_nc")
        if not (shown and is_plain(value)):
            special.append(pack((key, value), f"The attribute {key!r} of {owner}"))
        # As text, a missing_value of NaN would break xarray's own decoding.
        if shown and not (key == "missing_value" and isinstance(simplify(value), str)):
            plain[key] = simplify(value)
    return plain, special


def _encode_values(variable: xr.Variable, owner: str) -> _Encoded:
    dtype: Any = variable.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        in_utc = pd.array(variable.data).tz_convert(None).to_numpy()
        return _Encoded(in_utc, {"form": "time", "dtype": dtype.base.name, "tz": str(dtype.tz)})
    if not isinstance(dtype, np.dtype):
        stored = _encode_objects(np.asarray(pd.array(variable.data).astype(object)), owner)
        if isinstance(dtype, pd.CategoricalDtype):
            stored.note |= {"categories": pack(dtype.categories.tolist(), owner), "ordered": bool(dtype.ordered)}
        else:
            stored.note["pandas"] = str(dtype)
        return stored
    if dtype.kind in "biufc":
        return _Encoded(variable.data, {"dtype": "bool"} if dtype.kind == "b" else {})
    if dtype.kind in "mM":
        return _Encoded(variable.values, {"form": "time", "dtype": dtype.name})
    values = np.char.decode(variable.values, "latin-1") if dtype.kind == "S" else variable.values
    stored = _encode_objects(values.astype(object), owner)
    stored.note["dtype"] = "T" if dtype.kind == "T" else dtype.str
    return stored


def _encode_objects(values: Array, owner: str) -> _Encoded:
    gaps = np.asarray(pd.isna(values))
    present = values[~gaps].tolist()
    note: dict[str, Any] = {"gap": pack(values[gaps][0], owner)} if gaps.any() else {}
    if present and all(isinstance(item, cftime.datetime) for item in present):
        calendars = {item.calendar for item in present}
        if len(calendars) > 1:
            raise TypeError(f"{owner} mixes the calendars {sorted(calendars)}. Convert it to one of them.")
        note["calendar"] = calendars.pop()
        if not gaps.any():
            return _Encoded(values, note | {"form": "time"})
        # xarray would read a gap among cftime's numbers as the reference date, so these are stored as text.
        present = [item.isoformat() for item in present]
    elif not all(isinstance(item, str) for item in present):
        for kind, types in _NUMBER_TYPES.items():
            if all(isinstance(item, types) and _fits_a_float(item) for item in present):
                return _Encoded(np.where(gaps, np.nan, values).astype(float), note | {"form": "number", "type": kind})
        note["packed"] = True
        present = [json.dumps(pack(item, owner)) for item in present]
    marker, taken = "", set(present)
    while marker in taken:
        marker += "?"
    text = np.full(values.shape, marker, dtype=object)
    text[~gaps] = [str(item) for item in present]
    added = {"missing_value": marker} if gaps.any() else {}
    # xarray takes an empty array of objects for numbers.
    return _Encoded(text if text.size else text.astype("T"), note | {"form": "text"}, added)


def _fits_a_float(number: Any) -> bool:
    return isinstance(number, float | np.floating) or abs(int(number)) < 2**53


def decode(raw: xr.Dataset) -> xr.Dataset:
    """Invert `encode`, given the group as opened with ``decode_cf=False``."""
    if NOTES not in raw.attrs:
        return xr.decode_cf(raw)
    notes = json.loads(raw.attrs[NOTES])
    names: dict[Hashable, str] = notes["names"]
    variables: dict[Hashable, xr.Variable] = {}
    for key, note in notes["variables"].items():
        if key not in raw.variables:
            raise ValueError(f"The store has lost its variable {key!r}. Write it again, with overwrite=True.")
        stored = raw.variables[key]
        active = _ACTIVE_BY_FORM.get(note.get("form", ""), _ACTIVE)
        attrs = {k: v for k, v in stored.attrs.items() if k not in active} | dict(map(unpack, note.get("attrs", [])))
        encoding = {}
        if "grid_mapping" in note:
            attrs.pop("grid_mapping", None)
            encoding["grid_mapping"] = note["grid_mapping"]
        dims = [names.get(dim, dim) for dim in stored.dims]
        if "form" not in note and "dtype" not in note:  # numbers, which stay as lazy as they were opened
            kept = stored.to_base_variable().copy(deep=False)
            kept.dims, kept.attrs, kept.encoding = tuple(dims), attrs, encoding
            variables[names.get(key, key)] = kept
            continue
        values = _decode_values(stored, note)
        # Off the fast path, xarray lets pandas turn None among text into NaN.
        as_is = isinstance(values, np.ndarray) and values.dtype == object
        variables[names.get(key, key)] = xr.Variable(dims, values, attrs, encoding, fastpath=as_is)
    appended = raw.drop_vars(list(notes["variables"]))
    if appended.variables:
        variables |= xr.decode_cf(appended, decode_coords=False).variables
    attrs = {key: value for key, value in raw.attrs.items() if key not in (*_ACTIVE, *OWN_ATTRS, NOTES)}
    ds = xr.Dataset(variables, attrs=attrs | dict(map(unpack, notes["attrs"])))
    return ds.set_coords([names.get(key, key) for key in notes["coords"]])


def _decode_values(stored: xr.Variable, note: dict[str, Any]) -> Any:
    form = note.get("form")
    if form is None:
        return stored.data.astype(bool)
    values = _decode_times(stored, note) if form == "time" else _decode_objects(stored, note)
    if "tz" in note:
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(note["tz"])
    if "categories" in note:
        return pd.Categorical(values, unpack(note["categories"]), ordered=note["ordered"])
    if "pandas" in note:
        return pd.array(values, dtype=note["pandas"])
    if np.dtype(note["dtype"]).kind == "S":
        values = np.char.encode(values.astype(str), "latin-1")
    return values.astype(note["dtype"])


def _decode_times(stored: xr.Variable, note: dict[str, Any]) -> Array:
    stored = stored.to_base_variable().compute()
    if "calendar" in note:
        return xr.coders.CFDatetimeCoder(use_cftime=True).decode(stored).values
    dtype = np.dtype(note["dtype"])
    unit: Any = np.datetime_data(dtype)[0]
    if not stored.size:
        return np.empty(stored.shape, dtype)
    if dtype.kind == "m":
        return xr.coders.CFTimedeltaCoder(time_unit=unit).decode(stored).values
    return xr.coders.CFDatetimeCoder(time_unit=unit).decode(stored).values


def _decode_objects(stored: xr.Variable, note: dict[str, Any]) -> Array:
    values = np.array(stored.values, dtype=object).ravel()
    if note["form"] == "number":
        gaps = pd.isna(values)
        read: Any = _NUMBER_TYPES[note["type"]][0]
    else:
        gaps = values == stored.attrs.get("missing_value")
        read = str
        if "calendar" in note:
            read = partial(read_cftime, note["calendar"])
        elif "packed" in note:
            read = lambda text: unpack(json.loads(text))  # noqa: E731
    values[~gaps] = np.fromiter(map(read, values[~gaps]), dtype=object)
    if "gap" in note:
        values[gaps] = unpack(note["gap"])
    return values.reshape(stored.shape)

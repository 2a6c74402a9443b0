"""What CF asks of a result's coordinates."""

import xarray as xr

from xstbayes.data.incoming import is_time

_NAMES = {
    "draw": {"long_name": "posterior draw", "standard_name": "realization"},
    "site": {"long_name": "site"},
    "segment": {"long_name": "segment of time"},
    "time": {"long_name": "time"},
    "date": {"long_name": "date"},
}
# Attributes that name other variables.
_REFERENCES = ("bounds", "climatology", "ancillary_variables", "coordinates", "grid_mapping")


def conforming(result: xr.Dataset) -> xr.Dataset:
    """Return a result whose coordinates have names and no fill value, and which refers to nothing that it lacks."""
    result = result.copy().assign_attrs(Conventions="CF-1.11")
    for name, variable in result.variables.items():
        for described in (variable.attrs, variable.encoding):
            for key in _REFERENCES:
                if not set(str(described.get(key, "")).split()) <= set(result.variables):
                    del described[key]
        if name not in result.coords:
            continue
        if name in _NAMES:
            dated = {"standard_name": "time"} if name in ("time", "date") and is_time(variable) else {}
            variable.attrs = {**_NAMES[name], **variable.attrs, **dated}
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in ("_FillValue", "missing_value")}
        if variable.dtype.kind == "f":  # which xarray would otherwise give one when it writes a file
            variable.encoding = {**variable.encoding, "_FillValue": None}
    return result

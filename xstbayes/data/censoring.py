"""Values that are only known to be at most a limit."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array


def limits_of(data: xr.Dataset, response: str, censor: Any) -> xr.DataArray:
    """Return the limits that a ``censor=`` argument stands for. They are NaN where there is none."""
    if censor is None:
        return xr.DataArray(np.nan)
    if isinstance(censor, str) and censor in data.variables:
        return data[censor]
    if isinstance(censor, Real) and not isinstance(censor, bool) and np.isfinite(float(censor)):
        return xr.DataArray(float(censor))
    raise ValueError(
        f"censor must be a number or the name of a variable that holds the limits of {response!r}, not {censor!r}."
    )


def at_or_below(values: Array, limit: Array) -> Array:
    """Return which values are censored. A limit of NaN censors nothing."""
    # A limit that went through single precision must still equal the value that was set to it.
    with np.errstate(over="ignore"):
        return (values <= limit) | (values.astype(np.float32) == limit.astype(np.float32))

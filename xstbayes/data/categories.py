"""The order of an ordered Categorical, which outlives its type as an attribute. The first level is the baseline."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
import xarray as xr

_ORDER = "category_order"


def recorded(dtype: Any) -> dict[str, list[Any]]:
    """Return the attributes that keep the order of a column of this type."""
    if not (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered):
        return {}
    levels = dtype.categories
    return {_ORDER: levels.tolist() if levels.dtype.kind in "iuf" else [str(level) for level in levels]}


def orders(ds: xr.Dataset, names: Iterable[str]) -> dict[str, list[Any]]:
    """Return the order of each of these variables that has one."""
    return {name: list(ds[name].attrs[_ORDER]) for name in names if name in ds.variables and _ORDER in ds[name].attrs}

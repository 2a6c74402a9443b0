"""Read a target's time columns as the data's were read, unless they hold the Dataset's own times, which are in UTC."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.readers import dates
from xstbayes.readers.arguments import ReadOptions
from xstbayes.readers.columns import Table
from xstbayes.readers.time_source import TimeSource, is_usual
from xstbayes.warn import warn


def is_from_dataset(table: Table) -> bool:
    """Return whether a table has the columns that ``to_dataframe()`` gives a Dataset: its segments, or else its CRS."""
    kinds = {name: dtype.kind for name, dtype in table.frame.dtypes.items()}
    has_segments = "segment" in kinds and kinds.get("time") in ("i", "M") and kinds.get("date") == "M"
    return has_segments or ("spatial_ref" in kinds and "time" in kinds)


def read(table: Table, sites: Array, columns: list[Hashable], data: xr.Dataset | None, has_source: bool) -> Array:
    """Return each row's timestamp. `has_source` says that the `columns` are those that the data's times came from."""
    source = TimeSource.of(data)
    options = source.options if has_source else ReadOptions(time=columns)
    fitted = _fitted_stamps(data)

    def in_zone(timezone: str | None) -> Array:
        zoned = replace(options, timezone=timezone)
        try:
            return dates.parse_times(table, sites, zoned, fitted)
        except ValueError:
            # A column with a usual name may also be in any form that needs no telling.
            if all(map(is_usual, columns)):
                with suppress(ValueError):
                    return dates.parse_times(table, sites, replace(zoned, date_format=None, dayfirst=None), fitted)
            raise

    if has_source and not all(map(is_usual, columns)):
        return in_zone(source.timezone)
    as_utc = in_zone(None)
    if fitted is None or not source.timezone or as_utc.dtype.kind != "M":
        return as_utc
    if is_from_dataset(table) or _has_same_ends(as_utc, fitted):
        return as_utc
    could_be_copied = columns in (["time"], ["date"]) and table.frame[columns[0]].dtype.kind == "M"
    if has_source and not could_be_copied:
        return in_zone(source.timezone)

    # An hour that the zone skips or repeats has no reading as a wall-clock time.
    with suppress(ValueError):
        as_local = in_zone(source.timezone)
        if (as_local == as_utc).all() or _has_same_ends(as_local, fitted):
            return as_local
    warn(
        f"The target's times in {columns} have no zone, and are read as UTC, like the Dataset's own. But the data were "
        f"read with timezone={source.timezone!r}. Say which these are: make them one column of datetimes, with "
        f".dt.tz_localize({source.timezone!r}) or .dt.tz_localize('UTC')."
    )
    return as_utc


def _fitted_stamps(data: xr.Dataset | None) -> Array | None:
    """Return the data's timestamps, if they are of the kind that can have a zone."""
    stamps = None if data is None else data.variables.get("date", data.variables.get("time"))
    if stamps is None or stamps.dtype.kind != "M":
        return None
    values = np.ravel(stamps.values)
    return values[~np.isnat(values)] if values.dtype.kind == "M" else None


def _has_same_ends(stamps: Array, fitted: Array) -> bool:
    return bool(stamps.min() == fitted.min() and stamps.max() == fitted.max())

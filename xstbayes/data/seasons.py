"""Name the segment that each date belongs to."""

from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock

_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_INITIALS = "JFMAMJJASOND" * 2
_SEASONS = ["DJF", "MAM", "JJA", "SON"]

RULES = '"year", "month", "season", a year from another month such as "YS-OCT", or months such as "NDJFM"'


def is_rule(name: str) -> bool:
    """Return whether `name` is one of the calendar's ways to make segments."""
    return name in ("year", "month", "season") or _span(name) is not None


def labels_for(dates: Array, by: Any) -> Array:
    """Return a segment label for each of a 1-D array of timestamps, from a rule, a function or an array."""
    if isinstance(by, str):
        if not is_rule(by):
            raise ValueError(
                f"Cannot make segments by {by!r}: the data hold nothing of that name. The calendar's rules are {RULES}."
            )
        return _by_rule(dates, by)
    labels = np.asarray(by(xr.DataArray(dates, {"time": dates}, "time")) if callable(by) else by)
    if labels.shape != dates.shape:
        raise ValueError(
            f"Segments need one label for each of the {len(dates):,} times, but the labels have shape "
            f"{labels.shape}. Give that many, a function of the dates, or {RULES}."
        )
    return labels


def _by_rule(dates: Array, rule: str) -> Array:
    """Return the label of each date's segment under a calendar rule, and NaN for a date in none."""
    if clock.is_numeric(dates):
        raise TypeError(
            f"Segments by {rule!r} need dates, but the times are plain numbers (first: "
            f"{clock.show(dates[0])}). Give a label for each time, or a function such as lambda t: t // 10."
        )
    year, month, *_ = clock.fields(dates)
    if rule == "month":
        return np.array([f"{y:04d}-{m:02d}" for y, m in zip(year, month, strict=True)], dtype=object)
    if rule == "season":
        seasons = zip(np.where(month < 3, year - 1, year), month % 12 // 3, strict=True)
        return np.array([f"{y:04d}-{_SEASONS[s]}" for y, s in seasons], dtype=object)
    first, length = _span(rule) or (1, 12)
    start = np.where(month < first, year - 1, year)
    inside = (month - first) % 12 < length
    return start if inside.all() else np.where(inside, start.astype(object), np.nan)


def _span(rule: str) -> tuple[int, int] | None:
    """Return the first month and the number of months of a season that comes once a year."""
    if rule.startswith("YS-") and rule[3:] in _MONTHS:
        return _MONTHS.index(rule[3:]) + 1, 12
    if 2 <= len(rule) <= 12 and rule in _INITIALS:
        return _INITIALS.index(rule) + 1, len(rule)
    return None

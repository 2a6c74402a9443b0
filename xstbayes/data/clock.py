"""Regular time steps, for datetime64, cftime and plain numbers alike."""

import datetime
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import cftime
import numpy as np
import pandas as pd

from xstbayes._types import Array

# Durations are counted in microseconds, which span any date and which cftime counts exactly.
_SECOND = 1_000_000
DAY = 86_400 * _SECOND
_DURATIONS = {"day": DAY, "hour": 3600 * _SECOND, "minute": 60 * _SECOND}
_RESAMPLE_CODES = {"year": "Y", "month": "M", "day": "D", "hour": "h", "minute": "min", "second": "s"}
_YEAR_LENGTHS = {"julian": 365.25, "noleap": 365.0, "all_leap": 366.0, "360_day": 360.0}
_EPOCH = "microseconds since 1970-01-01"
# Times decoded from floats miss their step by a little. This is the share of a step that is forgiven.
_ROUNDING = 1e-4
_MONTH_ROUNDING = 1e-9  # months are counted from whole days, so only the arithmetic rounds
# The most steps that the shorter gaps may span: of one day or one unit, of any other length, and of a step that no
# gap shows. Past these, the times are more likely irregular than sparse.
_SPARSEST_NATURAL, _SPARSEST_OTHER, _SPARSEST_UNSEEN = 31, 12, 5

Unit = Literal["number", "microsecond", "month"]
Anchor = Literal["start", "end", "middle", "midyear"]
#: In `ordinals` every month has this many days, so that dates of one name agree in every calendar.
LONGEST_MONTH = 31
_SHORTEST_MONTH = 28 * DAY
_MID_MONTH = 14, 17  # the days on which files stamp the middle of a month
_MID_YEAR = 0.1  # in months: the middle of a year is this near the first of July
_DENSE_SHARE = 0.25  # of the gaps must be within a few steps, for that step to be the data's


def missing(dates: Any) -> Array:
    """Return where `dates` hold padding (NaT, NaN or None) in place of a timestamp."""
    return np.asarray(pd.isna(np.asarray(dates)))


def timestamps(dates: Any) -> Array:
    """Return `dates` as an array of datetime64, of cftime objects or of numbers."""
    dates = np.asarray(dates)
    if dates.dtype.kind in "Miuf":
        return dates
    held = dates[~missing(dates)]
    if dates.dtype.kind == "O":
        if held.size and all(isinstance(date, cftime.datetime) for date in held):
            return dates
        if pd.api.types.infer_dtype(held) in ("integer", "floating", "mixed-integer-float", "empty"):
            return np.where(missing(dates), np.nan, dates).astype(float)
        if all(isinstance(date, datetime.date | np.datetime64) for date in held):
            return pd.to_datetime(dates.ravel(), utc=True).tz_localize(None).to_numpy().reshape(dates.shape)
    raise TypeError(
        f"Times must be datetime64, cftime dates or numbers, but found {held.ravel()[:1].tolist()} "
        f"of type {dates.dtype}. Convert them, for example with pd.to_datetime."
    )


def is_numeric(dates: Array) -> bool:
    """Return whether timestamps are plain numbers, with no calendar."""
    return dates.dtype.kind in "iuf"


def as_numbers(dates: Any) -> Array:
    """Return days since 1970 for dates, the numbers themselves otherwise, and NaN for padding."""
    dates = timestamps(dates)
    held = ~missing(dates)
    numbers = np.full(dates.shape, np.nan)
    numbers[held] = _ticks(dates[held]) / (1 if is_numeric(dates) else DAY)
    return numbers


def show(date: Any) -> str:
    """Return one timestamp as a message would name it, with no idle zeros."""
    date = timestamps(date).reshape(-1)[0]
    if pd.isna(date):
        return "no date"
    if isinstance(date, np.datetime64):
        text = str(date.astype("datetime64[us]"))
    elif isinstance(date, cftime.datetime):
        text = date.isoformat(timespec="microseconds")
    else:
        return f"{date:.12g}"
    return text.replace("T", " ").removesuffix(".000000").removesuffix(":00").removesuffix(" 00:00")


class CalendarFields(NamedTuple):
    """The calendar fields of some dates."""

    year: Array
    month: Array
    day: Array
    time_of_day: Array  # microseconds
    days_in_month: Array

    @property
    def months(self) -> Array:
        """Whole months since the start of year 0."""
        return self.year * 12 + self.month - 1


def fields(dates: Array) -> CalendarFields:
    """Split a 1-D array of dates, with no padding, into calendar fields."""
    if dates.dtype.kind == "M":
        months = dates.astype("datetime64[M]")
        first = months.astype("datetime64[D]")
        year, month = np.divmod(months.astype(np.int64) + 1970 * 12, 12)
        month += 1
        day = (dates.astype("datetime64[D]") - first).astype(np.int64) + 1
        length = ((months + np.timedelta64(1, "M")).astype("datetime64[D]") - first).astype(np.int64)
    else:
        parts = [(date.year, date.month, date.day, date.daysinmonth) for date in dates]
        year, month, day, length = np.array(parts, dtype=np.int64).reshape(-1, 4).T
    return CalendarFields(year, month, day, _ticks(dates) % DAY, length)


@dataclass(frozen=True)
class Clock:
    """A regular time step.

    Attributes
    ----------
    step : float or None
        The length of a step, in `unit`. None if a single timestamp was all there was to go by.
    unit : {"number", "microsecond", "month"}
        What the step counts.
    anchor : {"start", "end", "middle", "midyear"}
        For steps of months, the point of the month that the stamps keep their distance from.

    Examples
    --------
    >>> dates = np.array(["2020-01-31", "2020-02-29", "2020-05-31"], dtype="datetime64[D]")
    >>> clock = Clock.infer(dates)
    >>> str(clock)
    '1 month'
    >>> clock.offsets(dates, dates[1])
    array([-1.,  0.,  3.])
    """

    step: float | None
    unit: Unit = "number"
    anchor: Anchor = "start"

    @classmethod
    def infer(cls, dates: Any) -> "Clock":
        """Find the step of a (segment, time) or 1-D array of timestamps, in which steps may be absent."""
        dates = np.atleast_2d(timestamps(dates))
        runs = [_distinct(row[~missing(row)]) for row in dates]
        single = len(runs) > 1 and all(len(run) < 2 for run in runs)
        if single:
            runs = [_distinct(dates[~missing(dates)])]
        runs = [run for run in runs if len(run) > 1]
        if not runs:
            return cls(None)
        earlier = np.concatenate([run[:-1] for run in runs])
        later = np.concatenate([run[1:] for run in runs])
        gaps = (_ticks(later) - _ticks(earlier)).astype(float)
        unit: Unit = "number" if is_numeric(dates) else "microsecond"
        clock = _fixed(gaps, unit) if unit == "number" or gaps.min() < _SHORTEST_MONTH else _long(earlier, later, gaps)
        if clock is None and single:  # segments need not be in step with each other
            return cls(float(gaps.min()), unit)
        if clock is None:
            raise ValueError(_irregular(earlier, later, gaps, unit))
        return clock

    def offsets(self, dates: Any, origin: Any) -> Array:
        """Return the steps from `origin` to each date: fractions off the steps, and NaN for padding."""
        dates, origin = timestamps(dates), timestamps(origin).reshape(1)
        held = ~missing(dates)
        offsets = np.full(dates.shape, np.nan)
        if not held.any():
            return offsets
        known = dates[held]
        if is_numeric(known) != is_numeric(origin):
            raise TypeError(
                f"The time {show(known[0])} cannot be compared with {show(origin)}: one is a plain number "
                "and the other is a date. Give both as dates, or both as numbers."
            )
        if self.unit == "month":
            elapsed = _months(known, self.anchor) - _months(origin, self.anchor)
        else:
            elapsed = _ticks(in_calendar_of(known, origin)) - _ticks(origin)
        if self.step is None:
            if elapsed.any():
                raise ValueError(
                    f"The data hold the single time {show(origin)}, so there is no step by which to reach "
                    f"{show(known[elapsed != 0][0])}. Use that time alone, or data with two times or more."
                )
            offsets[held] = 0
            return offsets
        steps = elapsed / self.step
        tolerance = _MONTH_ROUNDING if self.unit == "month" else _ROUNDING
        offsets[held] = np.where(np.abs(steps - np.rint(steps)) <= tolerance, np.rint(steps) + 0.0, steps)
        return offsets

    def dates(self, origin: Any, steps: Any) -> Array:
        """Return the timestamps that lie a 1-D array of whole `steps` after `origin`."""
        origin, steps = timestamps(origin).reshape(1), np.asarray(steps, dtype=np.int64)
        step = self.step or 0
        if is_numeric(origin):
            return origin + steps * (int(step) if step == int(step) else step)
        if self.unit != "month":
            return _from_ticks(_ticks(origin) + steps * int(step), origin)
        start = fields(origin)
        first, length = _month_starts(start.months + steps * int(step), origin)
        day = length - (start.days_in_month - start.day) if self.anchor == "end" else start.day
        return _from_ticks(_ticks(first) + (np.clip(day, 1, length) - 1) * DAY + start.time_of_day, origin)

    def __str__(self) -> str:
        if self.step is None:
            return "no step"
        if self.unit == "number":
            return f"{self.step:.12g}"
        count, name = _in_largest_unit(self.step, self.unit)
        return f"{count:.12g} {name}{'' if count == 1 else 's'}"


def _in_largest_unit(step: float, unit: str) -> tuple[float, str]:
    """Return a step of months or microseconds as a count of the largest unit that divides it, such as (6, "hour")."""
    sizes = {"year": 12, "month": 1} if unit == "month" else _DURATIONS
    return next(((step / size, name) for name, size in sizes.items() if step % size == 0), (step / _SECOND, "second"))


def _ticks(dates: Array) -> Array:
    """Return microseconds since 1970 in the dates' own calendar, or the numbers themselves."""
    if is_numeric(dates) or not dates.size:
        return dates.astype(float)
    if dates.dtype.kind == "M":
        return dates.astype("datetime64[us]").astype(np.int64)
    # This is several times as fast as cftime.date2num.
    epoch = cftime.datetime(1970, 1, 1, calendar=dates[0].calendar).toordinal()
    parts = [(d.toordinal() - epoch, d.hour, d.minute, d.second, d.microsecond) for d in dates]
    return np.array(parts, dtype=np.int64) @ np.array([*_DURATIONS.values(), _SECOND, 1])


def _from_ticks(ticks: Array, like: Array) -> Array:
    if like.dtype.kind != "M":
        return np.asarray(cftime.num2date(ticks, _EPOCH, calendar=like[0].calendar))
    exact = ticks.astype("datetime64[us]")
    same = exact.astype(like.dtype)
    return same if (same.astype(exact.dtype) == exact).all() else exact


def _month_starts(months: Array, like: Array) -> tuple[Array, Array]:
    """Return the first day and the length of each month, counted from year 0, in the calendar of `like`."""
    if like.dtype.kind == "M":
        first = (months - 1970 * 12).astype("datetime64[M]").astype("datetime64[D]")
    else:
        first = np.array([cftime.datetime(m // 12, m % 12 + 1, 1, calendar=like[0].calendar) for m in months], object)
    return first, fields(first).days_in_month


def _calendar(dates: Array) -> str:
    return "proleptic_gregorian" if dates.dtype.kind == "M" else dates[0].calendar


def in_calendar_of(dates: Array, like: Array) -> Array:
    """Return the dates of the same name in the calendar of `like`."""
    if is_numeric(dates) or _calendar(dates) == _calendar(like):
        return dates
    advice = "Bring both to one calendar with ds.convert_calendar."
    if "360_day" in (_calendar(dates), _calendar(like)):
        raise ValueError(f"Days of the {_calendar(dates)} and {_calendar(like)} calendars do not correspond. {advice}")
    parts = fields(dates)
    first, length = _month_starts(parts.months, like)
    if (absent := parts.day > length).any():
        raise ValueError(f"{show(dates[absent][0])} is not a day of the {_calendar(like)} calendar. {advice}")
    return _from_ticks(_ticks(first) + (parts.day - 1) * DAY + parts.time_of_day, like)


def days_in_a_year(dates: Array) -> float:
    """Return the mean length of a year in the dates' calendar."""
    return _YEAR_LENGTHS.get(_calendar(dates), 365.2425)


def share_of_the_year(dates: Array) -> Array:
    """Return how much of its own year has passed at each date."""
    januaries = fields(dates).year * 12
    start, end = (_ticks(_month_starts(months, dates)[0]) for months in (januaries, januaries + 12))
    return (_ticks(dates) - start) / (end - start)


def ordinals(dates: Array) -> Array:
    """Return numbers in order of time that are equal where timestamps have the same name, whatever their calendars."""
    if is_numeric(dates):
        return np.array([float(f"{date:.12g}") for date in dates.tolist()])
    parts = fields(dates)
    milliseconds = np.rint(parts.time_of_day / 1000).astype(np.int64)
    return (parts.months * LONGEST_MONTH + parts.day - 1) * DAY + milliseconds * 1000


def skipped(dates: Array, others: Array) -> Array:
    """Return those `dates` within the span of `others` that do not exist in their calendar."""
    if is_numeric(dates) or is_numeric(others) or _calendar(dates) == _calendar(others):
        return dates[:0]
    parts = fields(dates)
    ours, span = ordinals(dates), ordinals(others)
    _, length = _month_starts(parts.months, others)
    return dates[(parts.day > length) & (ours > span.min()) & (ours < span.max())]


def matching_advice(name: str, wanted: Clock) -> str:
    """Return advice on giving the Dataset `name` these steps."""
    if wanted.unit == "number" or wanted.step is None:
        return "Give both the same times."
    count, unit = _in_largest_unit(wanted.step, wanted.unit)
    code = _RESAMPLE_CODES[unit]
    if wanted.unit == "month":
        code += "E" if wanted.anchor == "end" else "S"
    return f"Give both the same steps, as with {name}.resample(time='{count:g}{code}').mean()."


def _distinct(dates: Array) -> Array:
    return dates[np.unique(_ticks(dates), return_index=True)[1]]


def _months(dates: Array, anchor: Anchor) -> Array:
    """Return months since year 0, with a fraction that is equal for stamps that are in step."""
    parts = fields(dates)
    day = parts.day - 1 + parts.time_of_day / DAY
    if anchor == "end":
        day = day - parts.days_in_month
    elif anchor == "middle":
        day = np.where((parts.day >= _MID_MONTH[0]) & (parts.day <= _MID_MONTH[1]), LONGEST_MONTH // 2, day)
    months = parts.months + day / LONGEST_MONTH
    if anchor == "midyear":
        july = parts.year * 12 + 6
        months = np.where(np.abs(months - july) < _MID_YEAR, july, months)
    return months


def _fixed(gaps: Array, unit: Unit) -> Clock | None:
    """Return the clock of which all gaps are whole steps, unless it would leave most steps empty."""
    shortest = gaps.min()
    natural = 1 if unit == "number" else DAY
    if unit == "microsecond" and shortest > 60 * _SECOND:
        shortest = np.rint(shortest / _SECOND) * _SECOND
    allowed = _SPARSEST_NATURAL if shortest == natural else _SPARSEST_OTHER
    # Days 1, 3 and 6 are daily data, though no two of them are one day apart.
    for step, sparsest in ((shortest, allowed), (natural, _SPARSEST_UNSEEN)):
        counts = np.rint(gaps / step)
        if counts.min() < 1:
            continue
        step = gaps.sum() / counts.sum() if np.abs(gaps - counts * step).max() > 0 else step
        # One stray stamp, a minute after the hour, must not turn hours into minutes.
        dense = np.quantile(counts, _DENSE_SHARE, method="lower") <= sparsest
        if dense and np.abs(np.cumsum(gaps / step - counts)).max() <= _ROUNDING / 2:
            if unit == "number":
                return Clock(float(f"{step:.12g}"), unit)
            return Clock(float(np.round(step, -6 if step > 60 * _SECOND else 0)), unit)
    return None


def _long(earlier: Array, later: Array, gaps: Array) -> Clock | None:
    """Return the clock of dates that are four weeks or more apart: months if they can be."""

    def monthly(anchor: Anchor) -> Clock | None:
        months = _months(later, anchor) - _months(earlier, anchor)
        if np.abs(months - np.rint(months)).max() > _MONTH_ROUNDING or months.min() < 0.5:
            return None
        return Clock(float(np.gcd.reduce(np.rint(months).astype(np.int64))), "month", anchor)

    parts = fields(np.concatenate([earlier, later]))
    if (parts.day == parts.days_in_month).all() and (clock := monthly("end")):
        return clock
    if (2 * ((parts.day - 1) * DAY + parts.time_of_day) == parts.days_in_month * DAY).all():
        return monthly("middle")
    return monthly("start") or monthly("midyear") or _fixed(gaps, "microsecond") or monthly("middle")


def _irregular(earlier: Array, later: Array, gaps: Array, unit: Unit) -> str:
    lengths, counts = np.unique(gaps, return_counts=True)
    usual = lengths[counts.argmax()]
    odd = int(np.argmax(np.abs(gaps / usual - np.rint(gaps / usual))))
    if unit == "number":
        fix = "round the times to a step and average, as in ds.groupby(ds.time.round()).mean()"
    else:
        fix = (
            'resample, as in ds.resample(time="1D").mean(), or for a table round the times with '
            'frame["time"].dt.floor("1D") and pass duplicates="mean"'
        )
    return (
        f"The times are irregular: the usual step is {Clock(usual, unit)}, but {show(later[odd])} comes "
        f"{Clock(gaps[odd], unit)} after {show(earlier[odd])}. Correct that time if it is wrong; or {fix}. "
        "If the steps restart with each season, split the data into segments."
    )

"""Read a table's time columns, and ask where they can be read in two ways."""

import datetime
import re
from collections.abc import Callable, Hashable, Mapping
from typing import NoReturn

import cftime
import numpy as np
import pandas as pd

from xstbayes._types import Array
from xstbayes.readers import date_text, year_spans
from xstbayes.readers.arguments import ReadOptions
from xstbayes.readers.columns import MISSING, Table, TextColumn, fold

_FIELDS = {
    "year": ("year", "yr", "yy", "yyyy", "y", "jahr", "annee", "année", "año", "ano", "anno", "jaar"),
    "month": ("month", "mon", "mo", "mm", "m", "monat", "mois", "mes", "mês", "mese", "maand"),
    "day": ("day", "dy", "dd", "d", "doy", "day of year", "tag", "jour", "dia", "día", "giorno", "dag"),
    "hour": ("hour", "hr", "hh", "h", "stunde", "heure", "hora", "ora", "uur"),
    "minute": ("minute", "min", "mi"),
    "second": ("second", "sec", "ss"),
}
# Each part of a time of day: its seconds, and its highest value.
_SECONDS = {"hour": (3600, 24), "minute": (60, 59), "second": (1, 59)}
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Each kind of serial number: its origin, and the seconds in its unit.
_SERIALS = {"excel": ("1899-12-30", 86_400), "excel1904": ("1904-01-01", 86_400), "unix": ("1970-01-01", 1)}
_SERIAL_RANGE = (10_000, 80_000)  # 1927 to 2119
_DATE_NAME = re.compile(r"date|datum|fecha|timestamp")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?(e[-+]?\d+)?", re.IGNORECASE)


def parse_times(table: Table, sites: Array, options: ReadOptions, fitted: Array | None = None) -> Array:
    """Return each row's timestamp: datetime64 with no zone, a cftime date or a number.

    A target's rows may be too few to show whether they are daily, so the data's `fitted` timestamps have a say.
    """
    names = [table.find(name, "time") for name in options.time_names]
    roles = dict(zip(options.time, names, strict=True)) if isinstance(options.time, Mapping) else _roles(names)
    if unknown := set(roles) - {"date", *_FIELDS}:
        raise ValueError(f"time= has the keys {sorted(unknown)}, but they must be among {['date', *_FIELDS]}.")
    if len(roles) == 1 or "date" in roles:
        local, offsets = _column(table, roles.get("date", names[0]), options)
    else:
        local, offsets = _calendar_fields(table, roles), None
    clock_roles = [role for role in _SECONDS if role in roles and len(roles) > 1]
    if local.dtype.kind != "M":
        if clock_roles or options.timezone:
            raise ValueError(f"{names[0]!r} does not hold dates, so it can take no time of day and no zone.")
        return local
    local = local.astype("datetime64[us]")
    for role in clock_roles:
        local = local + _time_of_day(table, roles[role], role)
    fitted_hours = _hours(local[:0] if fitted is None else fitted)
    is_sub_daily = len(fitted_hours) > 1
    if offsets is None and options.timezone and (is_sub_daily or _hours(local).any()):
        offsets = _zone_offsets(table, local, sites, options.timezone)
    if offsets is not None:
        # Daily values belong to their local day, and in UTC a day would have 23 or 25 hours twice a year.
        hours = _hours(local)
        daily = len(hours) == 1 and (not hours[0] or len(np.unique(offsets)) > 1 or hours[0] in fitted_hours)
        local = local if daily and not is_sub_daily else local - offsets
    # Nanoseconds are xarray's usual unit, but they reach only these years.
    years = local.astype("datetime64[Y]").astype(int) + 1970
    return local.astype("datetime64[ns]") if years.min() > 1677 and years.max() < 2262 else local


def _hours(stamps: Array) -> Array:
    """Return the distinct times of day."""
    return np.unique(stamps - stamps.astype("datetime64[D]"))


def _roles(names: list[Hashable]) -> dict[str, Hashable]:
    if len(names) == 1:
        return {"date": names[0]}
    known = [next((role for role, words in _FIELDS.items() if fold(n) in words), None) for n in names]
    if "year" not in known and len(names) == 2 and known[0] in (None, "day") and known[1] in (None, "hour"):
        return {"date": names[0], "hour": names[1]}
    roles = {role or "date": name for role, name in zip(known, names, strict=True)}
    if len(roles) < len(names) or ("date" in roles and not set(roles) <= {"date", *_SECONDS}):
        raise ValueError(
            f"Cannot tell which part of a date each of {names} holds. Say so with a mapping such as "
            f"time={{'year': ..., 'month': ..., 'day': ...}}, whose keys are among {['date', *_FIELDS]}."
        )
    return roles


def _texts(table: Table, name: Hashable) -> TextColumn:
    cells = TextColumn(table, name)
    _check_present(table, name, np.array([text in MISSING or text == "NaT" for text in cells.texts])[cells.codes])
    return cells


def _check_present(table: Table, name: Hashable, absent: Array) -> None:
    if absent.any():
        raise ValueError(
            f"The time {name!r} is missing in {absent.sum():,} of {len(absent):,} rows (first: "
            f"{table.first(absent)}). Fill it in, or leave such rows out with skip_lines= or frame.dropna."
        )


def _column(table: Table, name: Hashable, options: ReadOptions) -> tuple[Array, Array | None]:
    """Return one column's times as the wall clock shows them, and their offsets from UTC if they have any."""
    column = table.frame[name]
    _check_present(table, name, column.isna().to_numpy())
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        local = column.dt.tz_localize(None).to_numpy()
        return local, local - column.dt.tz_convert(None).to_numpy()
    if column.dtype.kind == "M" or isinstance(column.iloc[0], cftime.datetime):
        return column.to_numpy(), None
    cells = _texts(table, name)
    form = options.date_format
    if form and "%" in form:
        local, offsets = _formatted(cells, form)
    elif form == "season":
        local, offsets = year_spans.first_years(cells.texts, cells.describe), None
    elif form or all(map(_NUMBER.fullmatch, cells.texts)):
        local, offsets = _numbers(cells, form), None
    elif year_spans.are_seasons(cells.texts, cells.describe):
        local, offsets = year_spans.first_years(cells.texts, cells.describe), None
    else:
        local, offsets = date_text.parse_dates(cells.texts, options.dayfirst, cells.describe)
    return local[cells.codes], None if offsets is None else offsets[cells.codes]


def _formatted(cells: TextColumn, form: str) -> tuple[Array, Array | None]:
    stamps = []
    for index, text in enumerate(cells.texts):
        try:
            stamps.append(datetime.datetime.strptime(text, form))
        except ValueError as error:
            raise ValueError(
                f"{cells.describe(index)} is not a date of the form {form!r}. Mend it, or give another "
                "date_format= (a strptime pattern, or 'number' to keep plain numbers)."
            ) from error
    local = np.array([stamp.replace(tzinfo=None) for stamp in stamps], dtype="datetime64[us]")
    offsets = [stamp.utcoffset() for stamp in stamps]
    return local, np.array(offsets, dtype="timedelta64[us]") if "%z" in form else None


def _numbers(cells: TextColumn, form: str | None) -> Array:
    """Read times that are written as numbers: compact dates, serial numbers, years or steps."""
    if form not in (None, "number", *_SERIALS):
        raise ValueError(
            f"date_format={form!r} must be a strptime pattern or one of {['number', 'season', *_SERIALS]}."
        )
    for index, text in enumerate(cells.texts):
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"{cells.describe(index)} is not a number, as date_format={form!r} needs. Mend it.")
    values = np.array([float(text.replace(",", ".")) for text in cells.texts])
    whole = bool((values == np.rint(values)).all() and np.abs(values).max() < 2**53)

    def ask(choices: str) -> NoReturn:
        raise ValueError(
            f"{cells.describe(0)} may be a date or a plain number. Give date_format={choices}, or "
            "date_format='number' to keep it as it is."
        )

    if form is None and whole:
        digits = [f"{value:.0f}" for value in values]
        typical = f"{np.quantile(values, 0.5, method='lower'):.0f}"
        if len(typical) in _COMPACT and "1800" <= typical[:4] <= "2200" and "01" <= typical[4:6] <= "12":
            if year_spans.are_seasons(digits, cells.describe):
                return year_spans.first_years(digits, cells.describe)
            return _compact(digits, len(typical), cells)
        if all(re.fullmatch(r"(19|20)\d\d[0-3]\d\d", one) for one in digits):
            ask("'%Y%j' for a year and its day")
        if all(re.fullmatch(r"[0-3]?\d[0-3]\d(19|20)\d\d", one) for one in digits):
            ask("'%d%m%Y' or '%m%d%Y'")
        if all(re.fullmatch(r"\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", one) for one in cells.texts):
            ask("'%y%m%d' or the like")
    if form is None and _SERIAL_RANGE[0] <= values.min() and values.max() <= _SERIAL_RANGE[1]:
        if not _DATE_NAME.search(fold(cells.name)):
            ask("'excel' for a spreadsheet's serial days")
        form = "excel"
    if form in _SERIALS:
        origin, seconds = _SERIALS[form]
        # A spreadsheet exports a day's fraction to five or six places, which is good to a second.
        elapsed = values * seconds
        minutes = 60 * np.rint(elapsed / 60)
        elapsed = minutes if np.abs(elapsed - minutes).max() < 0.5 else np.rint(elapsed)
        return np.datetime64(origin, "s") + elapsed.astype("timedelta64[s]")
    return values.astype(np.int64) if whole else values


def _compact(digits: list[str], length: int, cells: TextColumn) -> Array:
    padded = [one + "0101000000"[len(one) - 4 :] if len(one) == length else "0" * 14 for one in digits]
    year, month, day, hour, minute, second = np.array(
        [[one[:4], *(one[at : at + 2] for at in range(4, 14, 2))] for one in padded], dtype=np.int64
    ).T
    days = date_text.days(year, month, day)
    bad = np.isnat(days) | (hour > 24) | (minute > 59) | (second > 59)
    if bad.any():
        raise ValueError(
            f"{cells.describe(bad.argmax())} is not a date of the form {_COMPACT[length]!r}, like the others. "
            "Mend it, or give date_format= (a strptime pattern, 'unix' or 'number')."
        )
    return days + (3600 * hour + 60 * minute + second).astype("timedelta64[s]")


def _field(table: Table, name: Hashable, read: Callable[[str], float | None], expected: str) -> Array:
    cells = _texts(table, name)
    values = [read(text) for text in cells.texts]
    if None in values:
        raise ValueError(f"{cells.describe(values.index(None))} is not {expected}. Mend it, or check time=.")
    return np.array(values)[cells.codes]


def _whole(text: str, low: int, high: int) -> int | None:
    found = re.fullmatch(r"(\d{1,9})([.,]0*)?", text)
    return int(found[1]) if found and low <= int(found[1]) <= high else None


def _calendar_fields(table: Table, roles: Mapping[str, Hashable]) -> Array:
    if "year" not in roles or ("day" not in roles and set(roles) & set(_SECONDS)):
        raise ValueError(f"The columns {list(roles.values())} do not make a date. Add the year or the day.")
    year = _field(table, roles["year"], lambda text: _whole(text, 100, 9999), "a year with its century")
    month = day = np.ones_like(year)
    if "month" in roles:
        month = _field(table, roles["month"], lambda t: _whole(t, 1, 12) or date_text.month(t), "a month")
    if "day" in roles:
        day = _field(table, roles["day"], lambda text: _whole(text, 1, 366), "a day")
    if "month" in roles:
        days = date_text.days(year, month, day)
    else:  # the day counts from New Year
        days = date_text.days(year, month, np.ones_like(day)) + (day - 1).astype("timedelta64[D]")
        days[days.astype("datetime64[Y]").astype(int) + 1970 != year] = np.datetime64("NaT", "D")
    if np.isnat(days).any():
        row = int(np.isnat(days).argmax())
        period = f"month {month[row]} of {year[row]}" if "month" in roles else year[row]
        raise ValueError(
            f"There is no day {day[row]} in {period}, as {table.where(row)} has it. Mend that row, or leave it out."
        )
    return days


def _time_of_day(table: Table, name: Hashable, role: str) -> Array:
    size, most = _SECONDS[role]

    def read(text: str) -> float | None:
        count = _whole(text, 0, most)
        return date_text.time_of_day(text) if count is None else count * size

    seconds = _field(table, name, read, f"a time of day, or a whole {role} from 0 to {most}")
    return np.rint(seconds * 1e6).astype("timedelta64[us]")


def _zone_offsets(table: Table, local: Array, sites: Array, timezone: str) -> Array:
    """Return the offsets of wall-clock times. Of a repeated hour, a site's rows must hold both, in order."""
    index = pd.DatetimeIndex(local)

    def offsets(summer: bool) -> Array:
        try:
            zoned = index.tz_localize(timezone, ambiguous=np.full(len(index), summer), nonexistent="NaT")
        except KeyError as error:
            raise ValueError(f"timezone={timezone!r} is unknown. Give a name like 'Europe/Rome'.") from error
        return local - zoned.tz_convert(None).to_numpy()

    before, after = offsets(True), offsets(False)
    if np.isnat(before).any():
        raise ValueError(
            f"{index[np.isnat(before)][0]} on {table.first(np.isnat(before))} does not exist in {timezone}, "
            "where the clocks went forward. If the file keeps standard time all year, drop timezone=."
        )
    rows = np.flatnonzero(before != after)
    repeats = pd.Series(rows).groupby([sites[rows], local[rows]])
    ordered = pd.Series(local).groupby(sites).agg(lambda times: bool(times.iloc[0] <= times.iloc[-1]))
    unclear = (repeats.transform("size") != 2).to_numpy()
    if unclear.any():
        row = int(rows[unclear][0])
        raise ValueError(
            f"{index[row]} on {table.where(row)} happens twice in {timezone}, and the site does not have one "
            "row for each. Write the UTC offset after the times, or leave that row out."
        )
    second = (repeats.cumcount() == 1).to_numpy() == ordered.loc[sites[rows]].to_numpy(dtype=bool)
    before[rows[second]] = after[rows[second]]
    return before

"""Dates written as text. One order of day and month has to fit a whole column."""

import datetime
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple, SupportsIndex

import numpy as np

from xstbayes._types import Array
from xstbayes.warn import warn

Describe = Callable[[SupportsIndex], str]  # says what a cell holds and where it is

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = [
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
]
_TIME = (
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r"\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
_STAMP = re.compile(rf"(?P<date>.+?)(?:(?:t|,?\s+){_TIME}{_ZONE})?", re.IGNORECASE)
_BASIC = re.compile(r"^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b|[年月日]", re.IGNORECASE)
_LONGEST = 64  # no date has more characters, and the patterns are slow on prose
_FORMAT = "Mend it, or give the form with date_format=, such as '%d/%m/%Y'."

Date = tuple[int, int, int]  # year, month and day
_FIRST_SHORT_YEAR = 69  # POSIX reads two digits as 1969 to 2068


class _Readings(NamedTuple):
    """One date, read in each order."""

    day_first: Date
    month_first: Date
    year_first: Date | None = None  # only where a short year could lead


def month(word: str) -> int | None:
    """Return the month that a name or its abbreviation stands for."""
    word = unicodedata.normalize("NFKD", word.casefold()).encode("ascii", "ignore").decode().rstrip(".")
    found = [n for n, names in enumerate(_MONTHS, 1) if any(one.startswith(word) for one in names.split())]
    return found[0] if len(found) == 1 and len(word) >= 3 else None


def days(year: Array, month: Array, day: Array) -> Array:
    """Return datetime64 days, with NaT where the calendar has no such day."""
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    found = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (month >= 1) & (month <= 12) & (found.astype("datetime64[M]") == months)
    return np.where(real, found, np.datetime64("NaT", "D"))


def time_of_day(text: str) -> float | None:
    """Return the seconds since midnight in text such as "13:30" or "1:30 pm"."""
    found = re.fullmatch(_TIME, text, re.IGNORECASE)
    return _seconds(found) if found else None


def _seconds(found: re.Match[str]) -> float | None:
    hour, minute = int(found["hour"] or 0), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if found["half"].lower() == "p" else 0)
    seconds = 3600 * hour + 60 * minute + second
    return seconds if minute < 60 and second < 60 and seconds <= 86_400 else None


def _offset(found: re.Match[str]) -> int | None:
    if not found["sign"]:
        return 0 if found["utc"] else None
    return int(found["sign"] + "1") * (60 * int(found["hours"]) + int(found["minutes"] or 0))


def looks_like_date(text: str) -> bool:
    """Return whether text has the form of a date, in one order or another."""
    found = _split(text)
    return found is not None and _readings(found["date"]) is not None


def _split(text: str) -> re.Match[str] | None:
    if len(text) > _LONGEST:
        return None
    return _STAMP.fullmatch(_BASIC.sub(lambda m: f"{m[1]}-{m[2]}-{m[3]}T{m[4]}:{m[5]}:{m[6] or '00'}", text))


def _year(digits: str) -> int:
    return int(digits) if len(digits) > 2 else int(digits) + (1900 if int(digits) >= _FIRST_SHORT_YEAR else 2000)


def _readings(text: str) -> _Readings | None:
    text = _FILLER.sub(" ", _WEEKDAY.sub("", text))
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if quarter := re.fullmatch(r"(\d{4})[- ]?Q([1-4])", text):
        text = f"{quarter[1]}-{3 * int(quarter[2]) - 2}"
    if re.search(r"[^\w\s/.,-]|\d{5}|_", text):
        return None
    parts = re.findall(r"\d+|[^\W\d]+", text)
    numbers = [part for part in parts if part.isdecimal()]
    words = [part for part in parts if not part.isdecimal()]
    lengths = "".join({1: "n", 2: "n", 4: "Y"}.get(len(number), "?") for number in numbers)
    values = [int(number) for number in numbers]
    if words:
        named = month(words[0]) if len(words) == 1 else None
        if named is None or lengths not in ("Y", "Yn", "nY", "nn"):
            return None
        if lengths == "nn":
            date = (_year(numbers[1]), named, values[0])
            return _Readings(date, date, (_year(numbers[0]), named, values[1]))
        date = (values[lengths.index("Y")], named, values[lengths.index("n")] if "n" in lengths else 1)
    elif lengths in ("Yn", "Ynn", "nY"):
        ordered = values[::-1] if lengths == "nY" else values
        date = (ordered[0], ordered[1], ordered[2] if len(ordered) == 3 else 1)
    elif lengths in ("nnY", "nnn") and len(numbers[2]) > 1:
        year = _year(numbers[2])
        year_first = (_year(numbers[0]), values[1], values[2]) if lengths == "nnn" else None
        return _Readings((year, values[1], values[0]), (year, values[0], values[1]), year_first)
    else:
        return None
    return _Readings(date, date)


def parse_dates(texts: list[str], dayfirst: bool | None, describe: Describe) -> tuple[Array, Array | None]:
    """Return the wall-clock times of distinct cells, and their offsets from UTC if they give any."""
    known: dict[str, _Readings | None] = {}
    readings, seconds, offsets = [], [], []
    for index, text in enumerate(texts):
        found = _split(text)
        if found and found["date"] not in known:
            known[found["date"]] = _readings(found["date"])
        if not found or (reading := known[found["date"]]) is None or (time := _seconds(found)) is None:
            raise ValueError(f"{describe(index)} is not a date that can be read. {_FORMAT}")
        readings.append(reading)
        seconds.append(time)
        offsets.append(_offset(found))
    by_day, by_month, by_year = zip(*readings, strict=True)
    chosen = _choose(days(*np.array(by_day).T), days(*np.array(by_month).T), dayfirst, describe)
    if all(by_year):
        _check_short_years(chosen, days(*np.array(by_year).T), describe)
    local = chosen + np.rint(np.array(seconds) * 1e6).astype("timedelta64[us]")
    if None not in offsets:
        return local, np.array(offsets, dtype="timedelta64[m]")
    if any(offset is not None for offset in offsets):
        raise ValueError(
            f"{describe(offsets.index(None))} has no UTC offset, though other times have one. "
            "Give all of them one, or none."
        )
    return local, None


def _choose(by_day: Array, by_month: Array, dayfirst: bool | None, describe: Describe) -> Array:
    not_day, not_month = np.isnat(by_day), np.isnat(by_month)
    if (not_day & not_month).any():
        raise ValueError(f"{describe((not_day & not_month).argmax())} is not a real date. {_FORMAT}")
    if dayfirst is not None:
        wrong = not_day if dayfirst else not_month
        if wrong.any():
            raise ValueError(
                f"{describe(wrong.argmax())} is not a date with dayfirst={dayfirst}. Mend it, or change dayfirst=."
            )
        return by_day if dayfirst else by_month
    if not_day.any() and not_month.any():
        raise ValueError(
            f"{describe(not_month.argmax())} has the day first, but {describe(not_day.argmax())} "
            "has the month first. Write all dates in one order."
        )
    if not_day.any() or not_month.any() or (by_day == by_month).all():
        return by_month if not_day.any() else by_day
    index = (by_day != by_month).argmax()
    raise ValueError(
        f"{describe(index)} may be {by_day[index]} or {by_month[index]}, and no other date settles it. "
        "Give dayfirst=True or dayfirst=False."
    )


def _check_short_years(chosen: Array, year_first: Array, describe: Describe) -> None:
    """Catch year-month-day with a short year, which read the other way scatters days over decades."""
    if not np.isnat(year_first).any() and np.ptp(year_first) < np.ptp(chosen):
        raise ValueError(
            f"{describe(0)} may be {chosen[0]} or, with the year first, {year_first[0]}. Give the form with "
            "date_format=, such as '%y-%m-%d' or '%d/%m/%y'."
        )
    if chosen.max() > np.datetime64(datetime.date.today()) + np.timedelta64(366, "D"):
        warn(
            f"{describe(chosen.argmax())} was read as {chosen.max()}, since short years run from 1969 "
            "to 2068. If that is the wrong century, write the years in full."
        )

"""A row of units under a table's header, as loggers and data servers write it."""

import re
from collections.abc import Hashable

import pandas as pd

from xstbayes.readers import date_text

_NUMBER = re.compile(r"[-+−<>]?\s*[\d.,' ]*\d[.,]?([eE][-+]?\d+)?")
_GAPS = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "---", "n/d", "n/r", "s/d")
# One cell must surely be a unit. Otherwise the row may be a site's, with words for its gaps.
_UNIT = re.compile(
    r"[°%‰²³]|[^\W\d]\d?\s*/\s*[^\W\d]|\b[^\W\d]{1,4}\^?-\d\b|\b(deg(ree)?s?(_\w+|[cfkne])?|utc|pp[bmt]v?|[µμumnk]g|"
    r"[mck]m|[hk]?pa|mbar|celsius|kelvin|fahrenheit|percent|met(er|re)s?|feet|ft|inch(es)?|knots|volts|db)\b",
    re.IGNORECASE,
)
_ONE_LETTER_UNITS = ("m", "K", "C", "F", "s")
# Campbell loggers add a row that says how each column was sampled.
_PROCESSING = {"Smp", "Avg", "Tot", "Min", "Max", "Std", "WVc", "TMx", "TMn", "Med"}
_ROWS_SAMPLED = 200


def _cells(row: pd.Series) -> dict[Hashable, str]:
    texts = {name: str(cell).strip() for name, cell in row.items() if pd.isna(cell) is not True}
    return {name: text for name, text in texts.items() if text.lower() not in _GAPS}


def _is_value(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or date_text.looks_like_date(text))


def _is_units(cells: dict[Hashable, str], below: pd.DataFrame) -> bool:
    # CF's unit of a pure number is "1".
    if any(_is_value(text) and text != "1" for text in cells.values()):
        return False
    for name, text in cells.items():
        if _UNIT.search(text) or text in _ONE_LETTER_UNITS:
            values = [_is_value(each) for each in _cells(below[name]).values()]
            if sum(values) > len(values) / 2:
                return True
    return False


def split(frame: pd.DataFrame) -> tuple[int, dict[Hashable, str]]:
    """Return how many rows at the top of a table describe its columns, and the units that they give.

    Examples
    --------
    >>> split(pd.DataFrame({"time": ["UTC", "2021-03-10"], "pm10": ["[ug m-3]", "12.5"]}))
    (1, {'time': 'UTC', 'pm10': 'ug m-3'})
    """
    head = frame.iloc[:_ROWS_SAMPLED].loc[:, ~frame.columns.duplicated()]
    if len(head) < 2 or not _is_units(cells := _cells(head.iloc[0]), head.iloc[1:]):
        return 0, {}
    second = set(_cells(head.iloc[1]).values())
    units = {name: re.sub(r"^[\[(]([^\[\]()]*)[\])]$", r"\1", text) for name, text in cells.items()}
    return 1 + bool(second and second <= _PROCESSING), {name: text for name, text in units.items() if text}

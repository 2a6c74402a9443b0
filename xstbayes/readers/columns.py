"""A table as it was given: its columns by name, the units under its header, and where each row came from."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import SupportsIndex

import numpy as np
import pandas as pd

from xstbayes._types import Array
from xstbayes.data import steps
from xstbayes.readers import date_text
from xstbayes.warn import warn

MISSING = frozenset(["", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", "#N/A", "<NA>"])
_NAMES_SHOWN = 30  # more would swamp a message

_NUMBER = re.compile(r"[-+−<>]?\s*[\d.,' ]*\d[.,]?([eE][-+]?\d+)?")
# A row of units may mark a column that has none in more ways than a row of data marks a gap.
_BLANKS = {*map(str.lower, MISSING), "none", "-", "--", "---", "n/d", "n/r", "s/d"}
# One cell must surely be a unit. Otherwise the row may be a site's, with words for its gaps.
_UNIT = re.compile(
    r"[°%‰²³]|[^\W\d]\d?\s*/\s*[^\W\d]|\b[^\W\d]{1,4}\^?-\d\b|\b(deg(ree)?s?(_\w+|[cfkne])?|utc|pp[bmt]v?|[µμumnk]g|"
    r"[mck]m|[hk]?pa|mbar|celsius|kelvin|fahrenheit|percent|met(er|re)s?|feet|ft|inch(es)?|knots|volts|db)\b",
    re.IGNORECASE,
)
_ONE_LETTER_UNITS = ("m", "K", "C", "F", "s")
# Campbell loggers add a row that says how each column was sampled.
_PROCESSING = {"Smp", "Avg", "Tot", "Min", "Max", "Std", "WVc", "TMx", "TMn", "Med"}
_ROWS_SAMPLED = 200  # enough to tell that a column under a unit holds numbers


def fold(name: Hashable) -> str:
    """Return a name with its letter case, padding and kind of word break taken away."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("_", " ").split()).casefold()


def check_spelling(name: Hashable, labels: Iterable[str]) -> None:
    """Warn of labels that differ only as one label does when it is typed twice."""
    seen: dict[str, str] = {}
    for label in labels:
        other = seen.setdefault(fold(label).rstrip("."), label)
        if other != label:
            warn(f"{name!r} holds both {other!r} and {label!r}, which stay apart. If they are one, mend it.")
            return


@dataclass(frozen=True)
class Table:
    """Rows of data, with their provenance.

    Attributes
    ----------
    frame : DataFrame
        The cells, on an index that counts from 0.
    where : callable
        Gives a row's place for a message, such as "line 12 of ozone.csv".
    separator : str or None
        What parted the cells, if they came from a file. They are then all text.
    units : dict
        What a row under the header said of each column.
    files : array or None
        The name of each row's file.
    """

    frame: pd.DataFrame
    where: Callable[[int], str]
    separator: str | None = None
    units: dict[Hashable, str] = field(default_factory=dict)
    files: Array | None = None

    @property
    def shown(self) -> list[Hashable]:
        """The columns' names, for a message."""
        return list(self.frame.columns)[:_NAMES_SHOWN]

    def lookup(self, name: Hashable) -> Hashable | None:
        """Return the column that `name` means, or None. An exact match goes before one that `fold` makes."""
        columns = list(self.frame.columns)
        found = [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} columns answer to {name!r}: {found}. Rename one in the table, or name the "
                "others that you need with columns=."
            )
        return found[0] if found else None

    def existing(self, names: Iterable[Hashable]) -> list[Hashable]:
        """Return the columns that `names` mean, and pass over names that mean none."""
        return [found for found in map(self.lookup, names) if found is not None]

    def find(self, name: Hashable, argument: str) -> Hashable:
        """Return the column that `name` means, or raise an error that names `argument`."""
        found = self.lookup(name)
        if found is None:
            columns = {fold(column): column for column in self.frame.columns}
            close = difflib.get_close_matches(fold(name), columns, n=1)
            hint = f" Did you mean {columns[close[0]]!r}?" if close else ""
            shown = list(columns.values())[:_NAMES_SHOWN]
            more = ", and more" if len(shown) < len(columns) else ""
            raise ValueError(f"{argument}={name!r} is not a column.{hint} The columns are {shown}{more}.")
        return found

    def first(self, rows: Array) -> str:
        """Return the place of the first row that a mask picks."""
        return self.where(int(np.argmax(rows)))

    def take(self, rows: Array) -> "Table":
        """Return the rows at these positions, which keep their places."""
        return Table(self.frame.iloc[rows], lambda row: self.where(rows[row]), self.separator, self.units)


class TextColumn:
    """A column as its distinct `texts`, trimmed and with "" for a missing cell, and each row's code among them.

    Station files repeat themselves, so parsing the distinct cells saves most of the work.
    """

    def __init__(self, table: Table, name: Hashable) -> None:
        self.table = table
        self.name = name
        self.codes, cells = pd.factorize(table.frame[name].to_numpy(dtype=object))
        self.texts = [str(cell).strip() for cell in cells]
        if (self.codes < 0).any():
            self.codes[self.codes < 0] = len(self.texts)
            self.texts.append("")

    def place(self, index: SupportsIndex) -> str:
        """Return where one of the texts first occurs."""
        return self.table.first(self.codes == index)

    def describe(self, index: SupportsIndex) -> str:
        """Return one of the texts with its column and its place, to open a message."""
        return f"{self.texts[index]!r} in {self.name!r} on {self.place(index)}"

    def example(self, picked: Array) -> str:
        """Return the first of the texts that a mask picks, with its place."""
        return f"{self.texts[picked.argmax()]!r} on {self.place(picked.argmax())}"


def of_frame(frame: pd.DataFrame, name: str = "the table") -> Table:
    """Wrap a user's DataFrame. Named levels of its index become columns."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"Expected a pandas DataFrame, but got {type(frame).__name__}. Use stb.read_csv for a file "
            "and stb.from_dataset for xarray data."
        )
    if frame.columns.nlevels > 1:
        raise ValueError("The columns have several levels. Move all but one into the rows with frame.stack(), first.")
    index = frame.index
    levels = [level for level in index.names if level is not None and level not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    frame = frame.set_axis([c.strip() if isinstance(c, str) else c for c in frame.columns], axis=1)
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            frame.isetitem(place, steps.plain_column(frame.iloc[:, place]).array)
    skipped, units = units_rows(frame)

    def where(row: int) -> str:
        row += skipped
        return f"the row at position {row} of {name}" if index.has_duplicates else f"row {index[row]} of {name}"

    return Table(frame.iloc[skipped:].reset_index(drop=True), where, units=units)


def _filled_cells(row: pd.Series) -> dict[Hashable, str]:
    texts = {name: str(cell).strip() for name, cell in row.items() if pd.isna(cell) is not True}
    return {name: text for name, text in texts.items() if text.lower() not in _BLANKS}


def _is_value(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or date_text.looks_like_date(text))


def _is_units(cells: dict[Hashable, str], below: pd.DataFrame) -> bool:
    # CF's unit of a pure number is "1".
    if any(_is_value(text) and text != "1" for text in cells.values()):
        return False
    for name, text in cells.items():
        if _UNIT.search(text) or text in _ONE_LETTER_UNITS:
            values = [_is_value(each) for each in _filled_cells(below[name]).values()]
            if sum(values) > len(values) / 2:
                return True
    return False


def units_rows(frame: pd.DataFrame) -> tuple[int, dict[Hashable, str]]:
    """Return how many rows at the top of a table describe its columns, and the units that they give.

    Examples
    --------
    >>> units_rows(pd.DataFrame({"time": ["UTC", "2021-03-10"], "pm10": ["[ug m-3]", "12.5"]}))
    (1, {'time': 'UTC', 'pm10': 'ug m-3'})
    """
    head = frame.iloc[:_ROWS_SAMPLED].loc[:, ~frame.columns.duplicated()]
    if len(head) < 2 or not _is_units(cells := _filled_cells(head.iloc[0]), head.iloc[1:]):
        return 0, {}
    second = set(_filled_cells(head.iloc[1]).values())
    rows = 2 if second and second <= _PROCESSING else 1
    units = {name: re.sub(r"^[\[(]([^\[\]()]*)[\])]$", r"\1", text) for name, text in cells.items()}
    return rows, {name: text for name, text in units.items() if text}

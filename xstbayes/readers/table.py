"""A table that can find a column by a loosely typed name, and say where a row came from."""

import difflib
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from xstbayes._types import Array
from xstbayes.data import steps
from xstbayes.readers import units_row
from xstbayes.warn import warn


def fold(name: Hashable) -> str:
    """Return a name with its letter case, padding and kind of word break taken away."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("_", " ").split()).casefold()


def listed(names: Any) -> list[Any]:
    """Return None, one name or several as a list."""
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [names]


def distinct_text(column: pd.Series) -> tuple[Array, list[str]]:
    """Return each row's code and the trimmed text that the codes stand for, with "" for a missing cell.

    Station files repeat themselves, so parsing the distinct cells saves most of the work.
    """
    codes, cells = pd.factorize(column.to_numpy(dtype=object))
    texts = [str(cell).strip() for cell in cells]
    if (codes < 0).any():
        return np.where(codes < 0, len(texts), codes), [*texts, ""]
    return codes, texts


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
    """

    frame: pd.DataFrame
    where: Callable[[int], str]
    separator: str | None = None
    units: dict[Hashable, str] = field(default_factory=dict)

    def lookup(self, name: Hashable) -> Hashable | None:
        """Return the column that `name` means, or None. An exact match goes before a loose one."""
        columns = list(self.frame.columns)
        found = [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} columns answer to {name!r}: {found}. Rename one in the table, or name the "
                "others that you need with columns=."
            )
        return found[0] if found else None

    def find(self, name: Hashable, argument: str) -> Hashable:
        """Return the column that `name` means, or raise an error that names `argument`."""
        found = self.lookup(name)
        if found is None:
            columns = {fold(column): column for column in self.frame.columns}
            close = difflib.get_close_matches(fold(name), columns, n=1)
            hint = f" Did you mean {columns[close[0]]!r}?" if close else ""
            more = ", and more" if len(columns) > 30 else ""
            raise ValueError(
                f"{argument}={name!r} is not a column.{hint} The columns are {list(columns.values())[:30]}{more}."
            )
        return found

    def first(self, rows: Array) -> str:
        """Return the place of the first row that a mask picks."""
        return self.where(int(np.argmax(rows)))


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
    described, units = units_row.split(frame)
    index, repeats = index[described:], index.has_duplicates

    def where(row: int) -> str:
        return f"the row at position {row + described} of {name}" if repeats else f"row {index[row]} of {name}"

    return Table(frame.iloc[described:].reset_index(drop=True), where, units=units)

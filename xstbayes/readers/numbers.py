"""Turn columns of text into numbers, and say so when a cell is neither a number nor a gap."""

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xstbayes._types import Array
from xstbayes.readers.arguments import ReadOptions, listed
from xstbayes.readers.columns import MISSING, Table, TextColumn, check_spelling, fold
from xstbayes.warn import warn

# Numbers that agencies write for a gap.
_SENTINELS = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768]
_SENTINELS += [999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999]
_FILL_VALUE = 1e20  # NetCDF's and the climate models' fill values start here
_SPACES = " '’\u00a0\u202f\u2009"
_DIGITS_IN_A_FLOAT = 15
_SURE_SENTINEL = -999  # and below: suspect even where a column has no other value to compare with
_MOST_STRAYS, _MOST_SUSPECTS = 5, 20  # that an error suggests as gaps, and that are warned of


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    # Groups of two are India's.
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}})"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+−–]?(?:{number}|inf|infinity)", re.IGNORECASE)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = {".": str.maketrans("−–", "--", "," + _SPACES), ",": str.maketrans("−–,", "--.", "." + _SPACES)}
_THOUSAND = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


@dataclass(frozen=True)
class _Numbers:
    """A column's distinct cells, read with each decimal mark."""

    column: TextColumn
    gap: Array
    below: Array  # a detection limit, as in "<0.5"
    values: dict[str, Array]  # NaN where the mark does not fit

    def fits(self, mark: str) -> Array:
        return ~np.isnan(self.values[mark]) & ~self.gap

    def only(self, mark: str) -> Array:
        """Return the cells that are numbers with this mark alone."""
        return self.fits(mark) & ~self.fits("," if mark == "." else ".")


def parse_columns(
    table: Table, names: Collection[Hashable], options: ReadOptions
) -> tuple[dict[Hashable, Array], dict[Hashable, Array]]:
    """Return each column as numbers or as text, and the limits of the columns that hold cells like "<0.5"."""
    text = table.existing(listed(options.text))
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal={options.decimal!r} must be '.' or ','.")
    columns: dict[Hashable, Array] = {}
    numeric: dict[Hashable, _Numbers] = {}
    for name in names:
        if name not in text and (typed := _typed(table.frame[name])) is not None:
            columns[name] = typed
            continue
        column = TextColumn(table, name)
        known = {str(marker).strip() for marker in _markers(options.na_values, name)}
        known |= {""} if name in text else MISSING
        gap = np.array([cell in known for cell in column.texts])
        if name not in text and _is_numeric(cells := _read(column, gap)):
            numeric[name] = cells
            continue
        texts = np.array(column.texts, dtype=object)
        if name not in text:
            check_spelling(name, texts[~gap])
        columns[name] = np.where(gap, np.nan, texts)[column.codes]

    shown = {mark for cells in numeric.values() for mark in ".," if cells.only(mark).any()}
    limits = {}
    for name, cells in numeric.items():
        values = cells.values[options.decimal or _mark(cells, shown)]
        _check_text(cells, values, options.below_limit)
        columns[name] = np.where(cells.gap, np.nan, values)[cells.column.codes]
        if cells.below.any():
            limits[name] = np.where(cells.below, values, np.nan)[cells.column.codes]
    for name in names:
        if columns[name].dtype.kind in "if":
            columns[name] = _without_markers(table, name, columns[name], _markers(options.na_values, name))
    return {name: columns[name] for name in names}, limits


def _markers(na_values: Any, name: Hashable) -> list[Any]:
    if isinstance(na_values, Mapping):
        return [one for key, some in na_values.items() if fold(key) == fold(name) for one in listed(some)]
    return listed(na_values)


def _typed(column: pd.Series) -> Array | None:
    """Return a column that needs no parsing as a NumPy array."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy(dtype=object)
    if column.dtype == object:
        column = column.infer_objects()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(None).to_numpy()
    if column.dtype.kind in "biuf" and column.hasnans and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.to_numpy() if column.dtype.kind in "biufmM" else None


def _read(column: TextColumn, gap: Array) -> _Numbers:
    texts = column.texts
    try:
        # Nearly every column is plain, and Python reads that fastest, though it also takes "1_0" for ten.
        point = np.where(gap, "nan", np.array(texts, dtype=object)).astype(float)
        plain = "_" not in "".join(texts)
    except ValueError:
        plain = False
    if plain:
        comma = np.array(["." not in cell for cell in texts])
        values = {".": point, ",": np.where(comma, point, np.nan)}
        if all(_THOUSAND.fullmatch(texts[index]) for index in np.flatnonzero(~comma & ~gap)):
            values[","] = np.where(comma, point, np.rint(1000 * point))
        return _Numbers(column, gap | np.isnan(point), np.zeros_like(gap), values)
    bare = [cell.lstrip("<≤= ") if cell[:1] in "<≤" else cell for cell in texts]
    values = {
        mark: np.array([float(c.translate(_PLAIN[mark])) if fits.fullmatch(c) else np.nan for c in bare])
        for mark, fits in _GRAMMARS.items()
    }
    below = np.array([a != b for a, b in zip(bare, texts, strict=True)]) & ~gap
    return _Numbers(column, gap, below & ~np.isnan(np.fmax(*values.values())), values)


def _is_numeric(cells: _Numbers) -> bool:
    """Return whether a column is numbers with some stray text, rather than text with some numbers."""
    number = cells.fits(".") | cells.fits(",")
    words = ~number & ~cells.gap
    large = np.flatnonzero(number & (np.abs(cells.values["."]) >= 10**_DIGITS_IN_A_FLOAT))
    if large.size and all(cell.isdigit() for cell, gap in zip(cells.column.texts, cells.gap, strict=True) if not gap):
        return False  # identifiers, which a float would round
    if cells.below.any() and number.sum() > cells.below.sum():
        return True
    counts = np.bincount(cells.column.codes)
    return bool(number.sum() >= words.sum() or counts[number].sum() > counts[words].sum())


def _mark(cells: _Numbers, shown: set[str]) -> str:
    """Return a column's decimal mark: from its own cells, else from those that the other columns have `shown`."""
    column = cells.column
    point, comma = cells.only("."), cells.only(",")
    if point.any() and comma.any():
        raise ValueError(
            f"{column.name!r} mixes decimal points, as in {column.example(point)}, with decimal commas, as in "
            f"{column.example(comma)}. Mend one kind, or keep it as text with text=[{column.name!r}]."
        )
    if point.any() or comma.any():
        return "." if point.any() else ","
    # Cells such as "1.234" and "1,234" are smaller where their mark is the decimal one.
    with_point = (np.abs(cells.values["."]) < np.abs(cells.values[","])) & ~cells.gap
    with_comma = (np.abs(cells.values["."]) > np.abs(cells.values[","])) & ~cells.gap
    comma_is_likely = column.table.separator in (";", "\t") or "," in shown
    if not with_comma.any() and not (with_point.any() and comma_is_likely):
        return "."
    if len(shown) == 1:
        return next(iter(shown))
    raise ValueError(
        f"{column.describe((with_point | with_comma).argmax())} may be a fraction or a number of thousands, and no "
        "other cell settles it. Give decimal='.' or decimal=','."
    )


def _check_text(cells: _Numbers, values: Array, below_limit: bool) -> None:
    column, name = cells.column, cells.column.name
    if cells.below.any() and not below_limit:
        raise ValueError(
            f"{name!r} holds {column.example(cells.below)}, a value below a detection limit. Pass below_limit=True "
            f"to read the limits into '{name}_limit', then fit with censor='{name}_limit'."
        )
    stray = np.isnan(values) & ~cells.gap
    if stray.any():
        found = [column.texts[index] for index in np.flatnonzero(stray)[:_MOST_STRAYS]]
        raise ValueError(
            f"{name!r} holds numbers, but also {column.example(stray)} (text in {stray[column.codes].sum():,} of "
            f"{len(column.codes):,} rows). If that marks a gap, pass na_values={found}. Otherwise mend it, check "
            f"decimal=, keep the column as text with text=[{name!r}], or leave it out of columns=."
            + (" A line of units is left out with skip_lines=." if column.table.separator and stray[0] else "")
        )


def _without_markers(table: Table, name: Hashable, values: Array, markers: list[Any]) -> Array:
    numbers = pd.to_numeric(pd.Series([str(m).replace(",", ".") for m in markers]), errors="coerce")
    # A float32 column holds -99.9 only to its own precision.
    like = values.dtype if values.dtype.kind == "f" else float
    marked = np.isin(values, numbers.to_numpy(dtype=like))
    if marked.any():
        values = np.where(marked, np.nan, values)
    finite = values[np.isfinite(values)]
    suspect = np.isin(finite, np.array(_SENTINELS, dtype=like)) | (np.abs(finite) >= _FILL_VALUE)
    rest = finite[~suspect].astype(float)
    for value in np.unique(finite[suspect])[:_MOST_SUSPECTS]:
        if rest.size:
            apart = max(rest.min() - value, value - rest.max()) > max(np.ptp(rest), abs(value)) / 2
        else:
            apart = -_FILL_VALUE < value <= _SURE_SENTINEL
        if apart:
            warn(
                f"{name!r} holds {value:g} (first on {table.first(values == value)}), which looks like a "
                f"marker for a gap but was read as a number. If it is one, pass na_values=[{value!s}]."
            )
            break
    return values

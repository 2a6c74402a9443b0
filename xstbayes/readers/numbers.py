"""Turn columns of text into numbers, and say so when a cell is neither a number nor a gap."""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xstbayes._types import Array
from xstbayes.readers.table import Table, check_spelling, distinct_text, fold, listed
from xstbayes.warn import warn

MISSING = frozenset(["", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", "#N/A", "<NA>"])

_SENTINELS = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768]
_SENTINELS += [999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999]
_FILL_VALUE = 1e20  # NetCDF's and the climate models' fill values start here
_SPACES = " '’\u00a0\u202f\u2009"
_DIGITS_IN_A_FLOAT = 15


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    # Groups of two are India's.
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}})"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+−–]?(?:{number}|inf|infinity)", re.IGNORECASE)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = {".": str.maketrans("−–", "--", "," + _SPACES), ",": str.maketrans("−–,", "--.", "." + _SPACES)}
_THOUSAND = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


class _Cells(NamedTuple):
    """A column's distinct cells, read with each decimal mark."""

    codes: Array  # (row,)
    texts: list[str]
    gap: Array
    below: Array
    values: dict[str, Array]  # NaN where the mark does not fit

    def only(self, mark: str) -> Array:
        """Return the cells that are numbers with this mark alone."""
        return ~np.isnan(self.values[mark]) & np.isnan(self.values["," if mark == "." else "."]) & ~self.gap


def parse_columns(
    table: Table,
    names: Collection[Hashable],
    *,
    decimal: str | None,
    na_values: Any,
    text: Collection[Hashable],
    below_limit: bool,
) -> tuple[dict[Hashable, Array], dict[Hashable, Array]]:
    """Return each column as numbers or as text, and the limits of the columns that hold cells like "<0.5"."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal={decimal!r} must be '.' or ','.")
    columns: dict[Hashable, Array] = {}
    numeric: dict[Hashable, _Cells] = {}
    for name in names:
        column, markers = table.frame[name], _markers(na_values, name)
        if name not in text and (typed := _typed(column)) is not None:
            columns[name] = typed
            continue
        codes, texts = distinct_text(column)
        known = {str(marker).strip() for marker in markers} | ({""} if name in text else MISSING)
        gap = np.array([cell in known for cell in texts])
        cells = None if name in text else _read(codes, texts, gap)
        if cells is not None and _is_numeric(cells):
            numeric[name] = cells
        else:
            check_spelling(name, [] if name in text else np.array(texts, dtype=object)[~gap])
            columns[name] = np.where(gap, np.nan, np.array(texts, dtype=object))[codes]

    shown = {mark for cells in numeric.values() for mark in ".," if cells.only(mark).any()}
    limits = {}
    for name, cells in numeric.items():
        values = cells.values[decimal or _mark(table, name, cells, shown)]
        _check_text(table, name, cells, values, below_limit)
        columns[name] = np.where(cells.gap, np.nan, values)[cells.codes]
        if cells.below.any():
            limits[name] = np.where(cells.below, values, np.nan)[cells.codes]
    for name in names:
        if columns[name].dtype.kind in "if":
            columns[name] = _without_markers(table, name, columns[name], _markers(na_values, name))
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


def _read(codes: Array, texts: list[str], gap: Array) -> _Cells:
    below = np.zeros(len(texts), dtype=bool)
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
        return _Cells(codes, texts, gap | np.isnan(point), below, values)
    bare = [cell.lstrip("<≤= ") if cell[:1] in "<≤" else cell for cell in texts]
    values = {
        mark: np.array([float(c.translate(_PLAIN[mark])) if fits.fullmatch(c) else np.nan for c in bare])
        for mark, fits in _GRAMMARS.items()
    }
    below = np.array([a != b for a, b in zip(bare, texts, strict=True)]) & ~gap
    return _Cells(codes, texts, gap, below & ~np.isnan(np.fmax(*values.values())), values)


def _is_numeric(cells: _Cells) -> bool:
    """Return whether a column is numbers with some stray text, rather than text with some numbers."""
    number = ~np.isnan(np.fmax(*cells.values.values())) & ~cells.gap
    words = ~number & ~cells.gap
    large = np.flatnonzero(number & (np.abs(cells.values["."]) >= 10**_DIGITS_IN_A_FLOAT))
    if large.size and all(cell.isdigit() for cell, gap in zip(cells.texts, cells.gap, strict=True) if not gap):
        return False  # identifiers, which a float would round
    if cells.below.any() and number.sum() > cells.below.sum():
        return True
    counts = np.bincount(cells.codes)
    return bool(number.sum() >= words.sum() or counts[number].sum() > counts[words].sum())


def _mark(table: Table, name: Hashable, cells: _Cells, shown: set[str]) -> str:
    """Return a column's decimal mark: from its own cells, else from those of the other columns."""
    point, comma = cells.only("."), cells.only(",")
    if point.any() and comma.any():
        raise ValueError(
            f"{name!r} mixes decimal points, as in {cells.texts[point.argmax()]!r} on "
            f"{table.first(point[cells.codes])}, with decimal commas, as in {cells.texts[comma.argmax()]!r} "
            f"on {table.first(comma[cells.codes])}. Mend one kind, or keep it as text with text=[{name!r}]."
        )
    if point.any() or comma.any():
        return "." if point.any() else ","
    doubtful = (np.abs(cells.values["."]) < np.abs(cells.values[","])) & ~cells.gap
    with_comma = (np.abs(cells.values["."]) > np.abs(cells.values[","])) & ~cells.gap
    if not with_comma.any() and (not doubtful.any() or (table.separator not in (";", "\t") and "," not in shown)):
        return "."
    if len(shown) == 1:
        return next(iter(shown))
    doubtful |= with_comma
    raise ValueError(
        f"{cells.texts[doubtful.argmax()]!r} in {name!r} on {table.first(doubtful[cells.codes])} may be a "
        "fraction or a number of thousands, and no other cell settles it. Give decimal='.' or decimal=','."
    )


def _check_text(table: Table, name: Hashable, cells: _Cells, values: Array, below_limit: bool) -> None:
    if cells.below.any() and not below_limit:
        raise ValueError(
            f"{name!r} holds {cells.texts[cells.below.argmax()]!r} on {table.first(cells.below[cells.codes])}"
            f", a value below a detection limit. Pass below_limit=True to read the limits into "
            f"'{name}_limit', then fit with censor='{name}_limit'."
        )
    stray = np.isnan(values) & ~cells.gap
    if stray.any():
        found = [cells.texts[index] for index in np.flatnonzero(stray)[:5]]
        raise ValueError(
            f"{name!r} holds numbers, but also {found[0]!r} on {table.first(stray[cells.codes])} (text in "
            f"{stray[cells.codes].sum():,} of {len(cells.codes):,} rows). If that marks a gap, pass "
            f"na_values={found}. Otherwise mend it, check decimal=, keep the column as text with "
            f"text=[{name!r}], or leave it out of columns=."
            + (" A line of units is left out with skip_lines=." if table.separator and stray[0] else "")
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
    for value in np.unique(finite[suspect])[:20]:
        if rest.size:
            apart = max(rest.min() - value, value - rest.max()) > max(np.ptp(rest), abs(value)) / 2
        else:
            apart = -_FILL_VALUE < value <= -999
        if apart:
            warn(
                f"{name!r} holds {value:g} (first on {table.first(values == value)}), which looks like a "
                f"marker for a gap but was read as a number. If it is one, pass na_values=[{value!s}]."
            )
            break
    return values

"""Find the table in a text file: its separator, its header, its rows and its end."""

import csv
import io
import itertools
import re
from array import array
from collections import Counter, deque
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xstbayes.listing import short_list
from xstbayes.readers import date_text, decoding
from xstbayes.readers.columns import Table, fold, units_rows
from xstbayes.warn import warn

# In order of trust: commas and spaces also turn up inside cells.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 1_000_000  # room for a long preamble, and rows to judge it by
_CELLS_PER_BLOCK = 100_000  # bounds the strings that are alive before equal ones are shared
_LONGEST_FOOTER = 50  # rows that are held back, in case they are notes
_NUMBER_LIKE = re.compile(r"\s*[-+−<>]?[.,]?\d")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average)\b", re.IGNORECASE)

Row = tuple[int, list[str]]  # a line number and its cells


class _Header(NamedTuple):
    score: tuple[int, int]  # the wanted names that it has, then the signs that it heads a table
    separator: str
    line: int
    names: list[str]


def read_table(
    path: Any, wanted: Collection[Any], sep: str | None, encoding: str | None, skip_lines: Collection[int]
) -> Table:
    """Read one or many files as one table of text.

    `wanted` holds column names that the header is known to have.
    """
    if sep is not None and len(sep) != 1:
        raise ValueError(f"sep={sep!r} must be one character. Use ' ' for any run of spaces.")
    names, frames, separators = [], [], set()
    spelling: dict[str, str] = {}
    units: dict[Hashable, str] = {}
    for source in decoding.sources(path):
        name, text = decoding.read_text(source, encoding)
        frame, separator = _parse(text, name, {fold(one) for one in wanted}, sep, set(skip_lines))
        # A name is spelt as in an earlier file, unless that would make one column of two, such as "T" and "t".
        respelt = pd.Index([spelling.get(fold(column), column) for column in frame.columns])
        frame.columns = frame.columns.where(respelt.duplicated(keep=False), respelt)
        spelling = {fold(column): column for column in frame.columns} | spelling
        skipped, own = units_rows(frame)
        for column, unit in own.items():
            if units.setdefault(column, unit) != unit:
                raise ValueError(
                    f"{column!r} is in {unit!r} in {name}, and in {units[column]!r} in an earlier file. Read the "
                    "files apart and convert one."
                )
        names.append(name)
        frames.append(frame.iloc[skipped:])
        separators.add(separator)
    for name, frame in zip(names[1:], frames[1:], strict=True):
        if odd := set(frame.columns) ^ set(frames[0].columns):
            warn(
                f"{names[0]} and {name} differ in the columns {sorted(odd)}, which are left missing where a "
                "file lacks them. If they are one column under two names, rename it in the files."
            )
            break
    joined = pd.concat(frames) if len(frames) > 1 else frames[0]
    lines = joined.index.to_numpy()
    files = np.repeat(np.array(names, dtype=object), [len(frame) for frame in frames])
    separator = min(separators, key=lambda one: one in ", ")
    return Table(joined.reset_index(drop=True), lambda r: f"line {lines[r]} of {files[r]}", separator, units, files)


def _rows(lines: Iterable[str], separator: str, skip: Collection[int], strict: bool = False) -> Iterator[Row]:
    """Yield the rows that hold anything."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    if skip:
        lines = ("\n" if number in skip else line for number, line in enumerate(lines, 1))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    for cells in reader:
        if strict and reader.line_num > start:
            _check_quote(cells, separator, start)
        if cells and (cells[0].strip() or "".join(cells).strip()):
            yield start, cells
        start = reader.line_num + 1


def _check_quote(cells: list[str], separator: str, line: int) -> None:
    """Tell a quoted cell with a line break in it from a stray quote that has swallowed whole rows."""
    for cell in cells:
        if any(part.count(separator) >= max(len(cells) - 1, 1) for part in cell.split("\n")[1:]):
            raise csv.Error(f"a quote opens on line {line} and does not close there")


def _filled(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _header(sample: list[str], separator: str, wanted: set[str], skip: Collection[int]) -> _Header | None:
    try:
        rows = list(_rows(sample, separator, skip))
    except csv.Error:  # a wrong separator can make one cell too long
        return None
    if not rows:
        return None
    body = [cells for _, cells in rows if any(map(_NUMBER_LIKE.match, cells))] or [rows[-1][1]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    usual = np.median([len(_filled(cells)) for cells in body])

    def merit(cells: list[str]) -> tuple[int, bool]:
        names = _names(cells, separator)
        unnamed = separator in " \t" or not names[0]  # R gives its column of row numbers no heading
        fits = abs(len(names) - width) <= 1 and len(_filled(names)) >= max(usual - unnamed, min(width, 2))
        return len(wanted & set(map(fold, names))), fits

    best = max(range(len(rows)), key=lambda index: merit(rows[index][1]))
    line, header = rows[best]
    names = _names(header, separator)
    below = [cells for _, cells in rows[best + 1 :]]
    longer = all(len(cells) == len(names) + 1 for cells in below) and any(c[-1].strip() for c in below)
    numbers = {cells[0] for cells in below if cells[0].isdigit()}
    if longer and separator in " \t" and len(numbers) == len(below):
        names = ["", *names]
    agreeing = np.mean([abs(len(cells) - len(names)) <= 1 for cells in below] or [False])
    signs = [len(names) > 1, bool(agreeing > 0.5)]
    return _Header((merit(header)[0], sum(signs)), separator, line, names)


def _names(cells: list[str], separator: str) -> list[str]:
    """Return a header's names, without the sign that makes the line a comment."""
    names = [" ".join(cell.split()) for cell in cells]
    if separator == " " and names[0] == "#" and len(names) > 1:
        return names[1:]
    return [names[0].lstrip("# ") or names[0], *names[1:]]


def _parse(text: str, name: str, wanted: set[str], sep: str | None, skip: set[int]) -> tuple[pd.DataFrame, str]:
    """Return a file's cells, indexed by line number, and its separator."""
    sample = list(itertools.islice(io.StringIO(text[:_SAMPLE_CHARACTERS], newline=None), _SAMPLE_LINES))
    found = [_header(sample, one, wanted, skip) for one in ([sep] if sep else _SEPARATORS)]
    header = max(filter(None, found), key=lambda one: one.score, default=None)
    if header is None:
        raise ValueError(f"{name} holds no table. It needs a header and at least one row.")
    names = header.names
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline=None)
    rows = _rows(lines, header.separator, skip | set(range(1, header.line)), strict=True)
    try:
        frame = _collect(_body(rows, names, name), len(names), name)
    except csv.Error as error:
        raise ValueError(f"{name} cannot be split into cells: {error}. Mend or remove the quote.") from error
    frame.columns = [one or f"column_{index + 1}" for index, one in enumerate(names)]
    used = [bool(one) or any(map(str.strip, frame.iloc[:, index])) for index, one in enumerate(names)]
    return frame.loc[:, used], header.separator


def _body(rows: Iterator[Row], names: list[str], name: str) -> Iterator[Row]:
    """Yield the rows of data, each as wide as the header, without repeated headers and the footer."""
    _, header = next(rows)
    width = len(names)
    named = max((count for count, one in enumerate(names, 1) if one), default=width)

    def checked(line: int, cells: list[str]) -> Iterator[Row]:
        if len(cells) == width and not (cells[0].startswith("#") and _is_note(cells, width)):
            if cells != header:
                yield line, cells
        elif len(cells) >= named and not _filled(cells[width:]):
            yield line, (cells + [""] * width)[:width]
        elif not cells[0].startswith("#") and cells != header:
            raise ValueError(
                f"Line {line} of {name} has {len(cells)} cells where the header has {width}: {short_list(cells)}. "
                f"Mend it, leave it out with skip_lines=[{line}], or give sep= if the separator is wrong."
            )

    waiting = deque(itertools.islice(rows, _LONGEST_FOOTER))
    for row in rows:
        waiting.append(row)
        yield from checked(*waiting.popleft())
    while waiting and _is_footer(*waiting[-1], width, name):
        waiting.pop()
    for row in waiting:
        yield from checked(*row)


def _is_note(cells: list[str], width: int) -> bool:
    """Return whether a row is prose, as a comment or a footer is, and so holds no measurement."""
    filled = _filled(cells)
    if len(filled) == 1 < width:  # unless it is a step with no values
        return not (re.fullmatch(r"[\d.,]+", filled[0]) or date_text.looks_like_date(filled[0]))
    if len(cells) == width:
        return filled[0].endswith(":") or filled[0] == "#"
    return bool(re.match(r"[#*©(]|[^\W\d][^:]*:", filled[0])) or not any(map(_NUMBER_LIKE.match, filled))


def _is_footer(line: int, cells: list[str], width: int, name: str) -> bool:
    if _is_note(cells, width):
        return True
    filled = _filled(cells)
    if _TOTAL.fullmatch(filled[0]) and len(filled) < width:
        warn(f"Line {line} of {name} is a {filled[0]!r} and is left out. Confirm with skip_lines=[{line}].")
        return True
    return False


def _collect(rows: Iterator[Row], width: int, name: str) -> pd.DataFrame:
    lines, blocks = array("q"), []
    while True:
        # Rows are not kept as lists, which the garbage collector would visit again and again.
        block: list[str] = []
        for line, cells in itertools.islice(rows, _CELLS_PER_BLOCK // width + 1):
            lines.append(line)
            block += cells
        if not block:
            break
        # Equal cells share one string, which is most of the memory saved.
        codes, distinct = pd.factorize(np.array(block, dtype=object))
        blocks.append(distinct[codes].reshape(-1, width))
    if not blocks:
        raise ValueError(f"{name} has a header but no rows of data. Check the export that made it.")
    return pd.DataFrame(np.concatenate(blocks), index=np.array(lines), dtype=object)

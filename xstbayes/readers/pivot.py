"""Spread parsed rows over (site, segment, time)."""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.data import clock, seasons, steps
from xstbayes.data.layout import DIMS, TIME_DIMS
from xstbayes.readers import sites
from xstbayes.readers.arguments import Duplicates
from xstbayes.readers.columns import Table

# With rows absent, numbers that agree within groups may do so by chance, unless this many rows repeat a group,
# and this share of the groups have several.
_FEWEST_REPEATS, _REPEATED_SHARE = 3, 0.5


@dataclass(frozen=True)
class Rows:
    """Parsed rows, with the sites and times that they lie on."""

    site: Array  # (row,): a position in `labels`
    step: Array  # (row,): a position in the raveled (segment, time) table
    source: Array  # (row,): a position in the table that was read
    columns: dict[Hashable, Array]
    labels: Array
    times: steps.TimeLayout

    @property
    def cell(self) -> Array:
        """Each row's position in the raveled (site, segment, time) cube."""
        return self.site * self.times.dates.size + self.step

    def take(self, kept: Array) -> "Rows":
        columns = {name: values[kept] for name, values in self.columns.items()}
        return Rows(self.site[kept], self.step[kept], self.source[kept], columns, self.labels, self.times)


def schedule(table: Table, times: Array, segment: Any) -> tuple[steps.TimeLayout, Array]:
    """Return the layout of time, and each row's step in it, or -1 for a row that `segment` leaves out."""
    codes, dates = pd.factorize(times, sort=True)
    if segment is None:
        labels = np.zeros(len(dates), dtype=np.int64)
    elif np.ndim(segment) == 1 and len(segment) == len(times):
        by_row = np.asarray(segment)
        labels = np.empty(len(dates), dtype=by_row.dtype)
        labels[codes] = by_row
        kinds = pd.factorize(np.concatenate([by_row, labels[codes]]).astype(object))[0].reshape(2, -1)
        if (mixed := kinds[0] != kinds[1]).any():
            row = int(mixed.argmax())
            raise ValueError(
                f"The time {clock.show(times[row])} is in segment {by_row[row]} on {table.where(row)}, and "
                f"in {labels[codes[row]]} elsewhere. A time belongs to one segment: if the times restart in "
                "each, add the year to them, as in time=['year', 'day']."
            )
    else:
        labels = seasons.labels_for(dates, segment)
    time_layout, cells = steps.into_segments(dates, labels)
    return time_layout, cells[codes]


def without_duplicates(rows: Rows, how: Duplicates, table: Table, timed: bool) -> tuple[Rows, Array]:
    """Leave one row for each site and step. Also return the site that each site was, since "keep" adds some."""
    keys = pd.Series(rows.cell)
    repeated = keys.duplicated().to_numpy()
    labels = rows.labels
    parents = np.arange(len(labels))
    if not repeated.any():
        return rows, parents
    if how == "first":
        return rows.take(~repeated), parents
    if how == "mean":
        means = rows.take(~repeated)
        for name, values in rows.columns.items():
            groups = pd.Series(values, dtype=values.dtype).groupby(keys, sort=False)
            if values.dtype.kind in "biuf":
                # Rounding in a mean of equal values would make a site's constant look as if it varied.
                least = groups.min().astype(float)
                means.columns[name] = least.where(least == groups.max(), groups.mean()).to_numpy()
        return means, parents
    if how == "keep":
        copy = keys.groupby(keys).cumcount().to_numpy()
        codes, pairs = pd.factorize(copy * len(labels) + rows.site)
        numbered = zip(*np.divmod(pairs, len(labels)), strict=True)
        names = [f"{labels[site]}#{number + 1}" if number else str(labels[site]) for number, site in numbered]
        if len(set(names)) < len(names):
            raise ValueError("duplicates='keep' adds '#2' to labels, which a site has already. Rename it.")
        codes, labels = sites.in_order(codes, np.array(names, dtype=object))
        parents = np.empty(len(labels), dtype=np.int64)
        parents[codes] = rows.site
        return replace(rows, site=codes, labels=labels), parents
    second = int(repeated.argmax())
    first = int((keys == keys[second]).argmax())
    when = f" at {clock.show(rows.times.dates.flat[rows.step[second]])}" if timed else ""
    other = "If a daylight-saving change repeats an hour, give timezone=." if timed else "Or give time=."
    raise ValueError(
        f"Site {labels.tolist()[rows.site[second]]!r} has two rows{when}: {table.where(rows.source[first])} and "
        f"{table.where(rows.source[second])} ({repeated.sum():,} such rows in all). Pass duplicates='mean', "
        "'first' or 'keep' (as co-located sites), or add the column that tells them apart to site=. "
        f"{other}"
    )


def spread(rows: Rows, measured: Collection[Hashable]) -> dict[Any, xr.Variable]:
    """Return each column on the fewest dims that the rows prove it to have.

    A variable on fewer dims fills absent rows when it is broadcast. That is right for an elevation and
    wrong for a response, so numbers keep all three dims in case of doubt, as those in `measured` always do.
    """
    dates = rows.times.dates
    count = len(rows.labels)
    complete = len(rows.site) == count * np.count_nonzero(~clock.missing(dates))
    groups = [_Groups(("site",), (count,), rows.site), _Groups(TIME_DIMS, dates.shape, rows.step)]
    numeric = [name for name, values in rows.columns.items() if values.dtype.kind in "iuf"]
    fewer = {}
    for name, values in rows.columns.items():
        codes, distinct = pd.factorize(values)
        for group in groups:
            proven = group.repeats > 0
            if name in numeric and not complete:
                proven = group.well_repeated and len(distinct) > 1
            if proven and len(distinct) and name not in measured and group.holds(codes):
                fewer[name] = group
                break
    if all(name in fewer for name in numeric) and not complete:  # one of them must be the response
        fewer = {name: group for name, group in fewer.items() if name not in numeric}

    full = len(rows.columns) - len(fewer)
    memory.require(
        8.0 * full * count * dates.size,
        f"{full} variables at {count:,} sites and {dates.size:,} steps",
        "Check site= and time=, and name the columns that you need with columns=.",
    )
    variables = {}
    for name, values in rows.columns.items():
        if own := fewer.get(name):
            variables[name] = xr.Variable(own.dims, scatter(values, own.codes, own.shape))
        else:
            variables[name] = xr.Variable(DIMS, scatter(values, rows.cell, (count, *dates.shape)))
    return variables


class _Groups:
    """Rows that share a site, or a step. Each row's code is its position in a raveled array of this shape."""

    def __init__(self, dims: tuple[str, ...], shape: tuple[int, ...], codes: Array) -> None:
        self.dims, self.shape, self.codes = dims, shape, codes
        sizes = np.bincount(codes)
        sizes = sizes[sizes > 0]
        self.repeats = int((sizes - 1).sum())
        self.well_repeated = self.repeats >= _FEWEST_REPEATS and float(np.mean(sizes > 1)) >= _REPEATED_SHARE
        member = np.empty(math.prod(shape), dtype=np.int64)
        member[codes] = np.arange(len(codes))
        self._peers = member[codes]

    def holds(self, values: Array) -> bool:
        """Return whether the rows of each group have one value."""
        return bool((values == values[self._peers]).all())


def scatter(values: Array, cells: Array, shape: tuple[int, ...]) -> Array:
    """Return an array with `values` at the raveled positions `cells`, and gaps elsewhere."""
    size = math.prod(shape)
    filled = np.zeros(size, dtype=bool)
    filled[cells] = True
    if filled.all():
        out = np.empty(size, dtype=values.dtype)
    elif values.dtype.kind in "mM":
        out = np.full(size, "NaT", dtype=values.dtype)
    else:
        out = np.full(size, np.nan, dtype=values.dtype if values.dtype.kind in "fO" else float)
    out[cells] = values
    return out.reshape(shape)

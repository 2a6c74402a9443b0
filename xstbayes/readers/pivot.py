"""Spread parsed rows over (site, segment, time)."""

from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.data import clock, layout, steps
from xstbayes.readers import sites
from xstbayes.readers.table import Table

DUPLICATES = ("error", "mean", "first", "keep")


class Rows(NamedTuple):
    """Parsed rows. Each has a site and a step, which is a position in the raveled (segment, time) table."""

    site: Array
    step: Array
    columns: dict[Hashable, Array]

    def take(self, rows: Array) -> "Rows":
        """Return some of the rows."""
        return Rows(self.site[rows], self.step[rows], {n: v[rows] for n, v in self.columns.items()})


def schedule(table: Table, times: Array, segment: Any) -> tuple[steps.Plan, Array]:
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
        labels = layout.labels_for(dates, segment)
    plan, cells = layout.split(dates, labels)
    return plan, cells[codes]


def resolve(
    rows: Rows, labels: Array, plan: steps.Plan, how: str, table: Table, source: Array, timed: bool
) -> tuple[Rows, Array, Array]:
    """Leave one row for each site and step. Also return the sites' labels, and the site that each was."""
    keys = pd.Series(rows.site * plan.dates.size + rows.step)
    repeated, same = keys.duplicated().to_numpy(), np.arange(len(labels))
    if not repeated.any():
        return rows, labels, same
    if how == "first":
        return rows.take(~repeated), labels, same
    if how == "mean":
        means = rows.take(~repeated)
        for name, values in rows.columns.items():
            groups = pd.Series(values, dtype=values.dtype).groupby(keys, sort=False)
            if values.dtype.kind in "biuf":
                # Rounding in a mean of equal values would make a site's constant look as if it varied.
                least = groups.min().astype(float)
                means.columns[name] = least.where(least == groups.max(), groups.mean()).to_numpy()
        return means, labels, same
    if how == "keep":
        copy = keys.groupby(keys).cumcount().to_numpy()
        codes, pairs = pd.factorize(copy * len(labels) + rows.site)
        copies, parents = np.divmod(pairs, len(labels))
        names = [f"{labels[p]}#{c + 1}" if c else str(labels[p]) for c, p in zip(copies, parents, strict=True)]
        if len(set(names)) < len(names):
            raise ValueError("duplicates='keep' adds '#2' to labels, which a site has already. Rename it.")
        codes, labels = sites.in_order(codes, np.array(names, dtype=object))
        same = np.empty(len(labels), dtype=np.int64)
        same[codes] = rows.site
        return rows._replace(site=codes), labels, same
    second = int(repeated.argmax())
    first = int((keys == keys[second]).argmax())
    when = f" at {clock.show(plan.dates.flat[rows.step[second]])}" if timed else ""
    other = "If a daylight-saving change repeats an hour, give timezone=." if timed else "Or give time=."
    raise ValueError(
        f"Site {labels.tolist()[rows.site[second]]!r} has two rows{when}: {table.where(source[first])} and "
        f"{table.where(source[second])} ({repeated.sum():,} such rows in all). Pass duplicates='mean', "
        "'first' or 'keep' (as co-located sites), or add the column that tells them apart to site=. "
        f"{other}"
    )


def spread(rows: Rows, count: int, plan: steps.Plan, measured: Collection[Hashable]) -> dict[Any, xr.Variable]:
    """Return each column on the fewest dims that the rows prove it to have.

    A variable on fewer dims fills absent rows when it is broadcast. That is right for an elevation and
    wrong for a response, so numbers keep all three dims in case of doubt, as those in `measured` always do.
    """
    shape = plan.dates.shape
    complete = len(rows.site) == count * np.count_nonzero(~clock.missing(plan.dates))
    groups = {("site",): _Groups(rows.site, count), ("segment", "time"): _Groups(rows.step, plan.dates.size)}
    fewer = {}
    for name, values in rows.columns.items():
        codes, distinct = pd.factorize(values)
        for dims, group in groups.items():
            if values.dtype.kind in "iuf":
                proven = group.repeats > 0 if complete else group.well_repeated and len(distinct) > 1
            else:
                proven = group.repeats > 0
            if proven and len(distinct) and name not in measured and group.holds(codes):
                fewer[name] = dims
                break
    numeric = [name for name, values in rows.columns.items() if values.dtype.kind in "iuf"]
    if all(name in fewer for name in numeric) and not complete:  # one of them must be the response
        fewer = {name: dims for name, dims in fewer.items() if name not in numeric}

    full = len(rows.columns) - len(fewer)
    memory.require(
        8.0 * full * count * plan.dates.size,
        f"{full} variables at {count:,} sites and {plan.dates.size:,} steps",
        "Check site= and time=, and name the columns that you need with columns=.",
    )
    variables = {}
    for name, values in rows.columns.items():
        if name not in fewer:
            cells = scatter(values, rows.site * plan.dates.size + rows.step, count * plan.dates.size)
            variables[name] = xr.Variable(("site", "segment", "time"), cells.reshape(count, *shape))
        elif fewer[name] == ("site",):
            variables[name] = xr.Variable("site", scatter(values, rows.site, count))
        else:
            cells = scatter(values, rows.step, plan.dates.size)
            variables[name] = xr.Variable(("segment", "time"), cells.reshape(shape))
    return variables


class _Groups:
    """Rows that share a site, or a step."""

    def __init__(self, codes: Array, count: int) -> None:
        sizes = np.bincount(codes, minlength=count)
        sizes = sizes[sizes > 0]
        self.repeats = int((sizes - 1).sum())
        self.well_repeated = self.repeats >= 3 and np.mean(sizes > 1) >= 0.5
        member = np.empty(count, dtype=np.int64)
        member[codes] = np.arange(len(codes))
        self._peers = member[codes]

    def holds(self, values: Array) -> bool:
        """Return whether the rows of each group have one value."""
        return bool((values == values[self._peers]).all())


def scatter(values: Array, cells: Array, size: int) -> Array:
    """Return `size` values, with these at `cells` and gaps elsewhere."""
    filled = np.zeros(size, dtype=bool)
    filled[cells] = True
    if filled.all():
        out = np.empty(size, dtype=values.dtype)
    elif values.dtype.kind in "mM":
        out = np.full(size, "NaT", dtype=values.dtype)
    else:
        out = np.full(size, np.nan, dtype=values.dtype if values.dtype.kind in "fO" else float)
    out[cells] = values
    return out

"""From a table of rows to a Dataset: the steps that `read_csv` and `from_dataframe` share."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import categories, layout, seasons
from xstbayes.readers import dates, numbers, pivot, sites, wide
from xstbayes.readers.table import Table, fold, listed
from xstbayes.warn import warn

_RESERVED = ("site", "segment", "time", "date", "spatial_ref")
_DEGREES = ("lon", "lat", "longitude", "latitude")

Pair = tuple[Hashable, Hashable]


@dataclass(frozen=True)
class Options:
    """The readers' arguments, as `from_dataframe` documents them."""

    site: Any
    time: Any
    x: Any
    y: Any
    crs: Any
    segment: Any
    duplicates: str
    columns: Any
    text: Any
    na_values: Any
    below_limit: bool
    decimal: str | None
    dayfirst: bool | None
    date_format: str | None
    timezone: str | None
    site_columns: Any
    time_columns: Any
    value_name: str

    def __post_init__(self) -> None:
        if self.duplicates not in pivot.DUPLICATES:
            raise ValueError(f"duplicates={self.duplicates!r} must be one of {pivot.DUPLICATES}.")
        if (self.x is None) != (self.y is None) or (self.x is not None and self.x == self.y):
            raise ValueError("x= and y= must name two different columns. Give both, or neither.")
        if self.site_columns is not None and (self.time is None or self.time_columns is not None):
            raise ValueError("With site_columns=, each row is a time. Give time=, and no time_columns=.")
        if self.time_columns is not None and self.time is not None:
            raise ValueError("With time_columns=, the headers are the times. Leave time= out.")
        if self.segment is not None and self.time is None and self.time_columns is None:
            raise ValueError("segment= splits time, so it needs time= as well.")


def assemble(table: Table, described: Table | None, options: Options, files: Array | None = None) -> xr.Dataset:
    """Return a table, and perhaps a second one that describes its sites, as a Dataset."""
    if not len(table.frame):
        raise ValueError("The table has no rows. Check the selection that made it.")
    given = [table] if described is None else [table, described]
    attrs = {name: categories.recorded(dtype) for one in given for name, dtype in one.frame.dtypes.items()}
    units = {name: unit for one in given for name, unit in one.units.items()}
    table, described, pair, crs = _find_positions(table, described, options)
    in_described = described is not None and pair is not None and described.lookup(pair[0]) is not None
    site_names = listed(options.site) or ["site"]
    stacked = [] if options.site_columns is None and options.time_columns is None else [options.value_name]
    table, options = _lengthen(table, options, pair)
    if stacked:
        units |= _shared_units(
            options.value_name, {unit for old, unit in given[0].units.items() if old not in table.frame}
        )
    keys = [table.find(name, "site") for name in listed(options.site)]
    times = [table.find(name, "time") for name in dates.time_columns(options.time)]
    # A column of months recurs every year, so "month" always means the calendar's rule.
    by_column = isinstance(options.segment, str) and options.segment != "month"
    by = table.lookup(options.segment) if by_column else None
    own_pair = [name for name in map(table.lookup, pair or ()) if name is not None]
    names = _chosen(table, described, options, [*keys, *times, by, *own_pair], stacked)
    columns, limits = _parsed(table, [*names[0], *([] if in_described else own_pair)], options)
    positions = {name: columns.pop(name) for name in ([] if in_described else own_pair)}
    codes, labels = sites.row_labels(table, keys) if keys else _unnamed(table, positions, files, bool(times))
    positions = {name: layout.per_site(name, values, codes, labels) for name, values in positions.items()}

    constants: dict[Hashable, Array] = {}
    if described is not None:
        key_names = _site_keys(described, site_names)
        rows, owners = sites.match(labels, described, key_names)
        # A list of all of an agency's stations may have faults in rows that are not needed.
        whole = described
        described = Table(whole.frame.iloc[rows], lambda row: whole.where(rows[row]), whole.separator)
        there = list(pair) if pair and in_described else []
        wanted = [name for name in names[1] if name not in (*key_names, *there)]
        facts, bounds = _parsed(described, [*wanted, *there], options)
        _add_limits(facts, bounds)
        for name, values in facts.items():
            (positions if name in there else constants)[name] = layout.per_site(name, values, owners, labels)
        for name in set(constants) & set(columns):
            layout.per_site(name, columns.pop(name), codes, labels)

    stamps = np.zeros(len(codes), dtype=np.int64)
    if times:
        forms: dict[str, Any] = {n: getattr(options, n) for n in ("dayfirst", "date_format", "timezone")}
        stamps = dates.parse_times(table, options.time, codes, **forms)
    plan, cells = pivot.schedule(table, stamps, _segments(table, options.segment, by))

    renamed = _new_names([*columns, *constants], options, crs, bool(positions))
    columns = {renamed[name]: values for name, values in columns.items()}
    measured = _add_limits(columns, {renamed[name]: v for name, v in limits.items() if name in renamed})
    if options.duplicates == "mean" and measured:
        _check_averaged_limits(table, np.where(cells >= 0, codes * plan.dates.size + cells, -1), limits)
    source = np.flatnonzero(cells >= 0)
    found = pivot.Rows(codes, cells, columns)
    found = found if len(source) == len(cells) else found.take(source)
    found, labels, parents = pivot.resolve(found, labels, plan, options.duplicates, table, source, bool(times))
    if times:
        variables = pivot.spread(found, len(labels), plan, [*measured, *stacked])
    else:
        variables = {n: xr.Variable("site", v[np.argsort(found.site)]) for n, v in found.columns.items()}
    variables |= {renamed[name]: xr.Variable("site", values[parents]) for name, values in constants.items()}
    for name, new in renamed.items():
        own = {"units": units[name]} if name in units else {}
        variables[new].attrs = attrs.get(name, {}) | own
        if name in limits:
            variables[f"{new}_limit"].attrs = own
    site = pd.Index(labels, dtype=labels.dtype)
    ds = xr.Dataset(variables, {"site": site, **plan.coords()})
    return sites.located(ds, {n: v[parents] for n, v in positions.items()}, crs, units) if positions else ds


def _shared_units(name: str, units: set[str]) -> dict[Hashable, str]:
    """Return the units of the variable that a wide table's columns make."""
    if len(units) > 1:
        raise ValueError(f"The columns that make {name!r} are in different units: {sorted(units)}. Convert them first.")
    return dict.fromkeys([name], *units) if units else {}


def _find_positions(
    table: Table, described: Table | None, options: Options
) -> tuple[Table, Table | None, Pair | None, Any]:
    """Find the columns of positions and their CRS. The table of sites goes before the table of data."""
    named, crs = options.x is not None, options.crs
    pair: Pair | None = None
    if described is not None:
        described, pair, crs = sites.without_geometry(described, crs, named)
        pair = pair or sites.position_columns(described, options.x, options.y)
    table, points, crs = sites.without_geometry(table, crs, named or pair is not None)
    if pair is None:
        pair = points or sites.position_columns(table, options.x, options.y)
    if pair is None and named:
        for name, argument in ((options.x, "x"), (options.y, "y")):
            (described or table).find(name, argument)
    if pair is None and crs is not None:
        raise ValueError(f"crs= needs positions. Name two of {list(table.frame.columns)[:30]} with x= and y=.")
    return table, described, pair, sites.implied_crs(*pair, crs) if pair else None


def _lengthen(table: Table, options: Options, pair: Pair | None) -> tuple[Table, Options]:
    """Return a wide table as a long one, with the options that read it."""
    keys = [*dates.time_columns(options.time), *(pair or ())]
    if options.site_columns is not None:
        keys += [options.segment] if isinstance(options.segment, str) else []
        found = [table.lookup(name) for name in keys]
        table = wide.by_site(table, options.site_columns, found, options.value_name)
        return table, replace(options, site="site", site_columns=None)
    if options.time_columns is not None:
        if options.site is None:
            numbered = table.frame.assign(**{"row number": np.arange(1, len(table.frame) + 1)})
            table, options = replace(table, frame=numbered), replace(options, site="row number")
        found = [table.lookup(name) for name in [*keys, *listed(options.site)]]
        table = wide.by_step(table, options.time_columns, found, options.value_name)
        return table, replace(options, time="time", time_columns=None)
    return table, options


def _chosen(
    table: Table, described: Table | None, options: Options, used: list[Any], stacked: list[str]
) -> tuple[list[Hashable], list[Hashable]]:
    """Return the columns of each table that become variables."""
    tables = [table] if described is None else [table, described]
    per_column = options.na_values if isinstance(options.na_values, Mapping) else None
    for argument, names in (("columns", options.columns), ("text", options.text), ("na_values", per_column)):
        for name in listed(names):
            if all(one.lookup(name) is None for one in tables):
                table.find(name, argument)
    chosen = []
    for one in tables:
        asked = list(one.frame.columns) if options.columns is None else listed(options.columns)
        found = dict.fromkeys(one.lookup(name) for name in [*asked, *stacked])
        chosen.append([name for name in found if name is not None and (one is not table or name not in used)])
    return chosen[0], chosen[-1]


def _parsed(
    table: Table, names: list[Hashable], options: Options
) -> tuple[dict[Hashable, Array], dict[Hashable, Array]]:
    return numbers.parse_columns(
        table,
        names,
        decimal=options.decimal,
        na_values=options.na_values,
        text=[table.lookup(name) for name in listed(options.text)],
        below_limit=options.below_limit,
    )


def _site_keys(described: Table, names: list[Hashable]) -> list[Hashable]:
    """Return the columns that hold the labels in a table of sites: the data's, or else its first."""
    found = [described.lookup(name) for name in names]
    if len(names) == 1 and found[0] is None:
        return [described.frame.columns[0]]
    return [described.find(name, "site") for name in names]


def _unnamed(table: Table, positions: dict[Hashable, Array], files: Array | None, timed: bool) -> tuple[Array, Array]:
    """Label sites that have no names: by row if there is no time, else by position, else by file."""
    if not timed:
        return np.arange(len(table.frame)), np.arange(1, len(table.frame) + 1)
    if positions:
        frame = pd.DataFrame(positions)
        codes = frame.groupby(list(positions), dropna=False).ngroup().to_numpy()
        return codes, np.arange(1, codes.max() + 2)
    if files is None:
        return np.zeros(len(table.frame), dtype=np.int64), np.array([1])
    codes, names = pd.factorize(files)
    stems = [name.removesuffix(".gz").rsplit(".", 1)[0] for name in names]
    return sites.row_labels(replace(table, frame=pd.DataFrame({"file": np.array(stems)[codes]})), ["file"])


def _segments(table: Table, segment: Any, column: Hashable | None) -> Any:
    """Return `segment` with a column's name replaced by its labels."""
    if column is not None:
        codes, labels = sites.row_labels(table, [column])
        return labels[codes]
    if isinstance(segment, str) and not seasons.is_rule(segment):
        raise ValueError(
            f"segment={segment!r} is neither a column of {list(table.frame.columns)[:30]} nor one of the "
            f"calendar's rules: {seasons.RULES}."
        )
    return segment


def _new_names(names: list[Hashable], options: Options, crs: Any, located: bool) -> dict[Hashable, str]:
    """Name each variable as `columns` spells it, and keep it off the names of the coordinates."""
    asked = options.columns if isinstance(options.columns, Mapping) else {n: n for n in listed(options.columns)}
    spelled = {fold(old): new for old, new in asked.items()}
    renamed: dict[Hashable, str] = {}
    for name in names:
        new = str(asked.get(name, spelled.get(fold(name), name)))
        # Degrees beside an x and a y with no CRS would be taken for the positions.
        if new in _RESERVED or (located and crs is None and new.lower() in _DEGREES):
            warn(
                f"The column {name!r} is called '{new}_column', since {new!r} names a coordinate. "
                f"Choose a name with columns={{{name!r}: ..., ...}}."
            )
            new += "_column"
        elif located and new in sites.axis_names(crs):
            raise ValueError(
                f"The column {name!r} is not a position, but the positions are called {new!r} too. Rename it "
                f"with columns={{{name!r}: ..., ...}}, or leave it out of columns=."
            )
        if new in renamed.values():
            raise ValueError(f"Two columns would both be called {new!r}. Give each its own name in columns=.")
        renamed[name] = new
    return renamed


def _add_limits(columns: dict[Any, Array], limits: Mapping[Any, Array]) -> list[Hashable]:
    """Add each limit beside its values, and return the names of both."""
    for name, values in limits.items():
        if f"{name}_limit" in columns:
            raise ValueError(f"There is a column '{name}_limit' already. Rename it, or omit it, in columns=.")
        columns[f"{name}_limit"] = values
    return [one for name in limits for one in (name, f"{name}_limit")]


def _check_averaged_limits(table: Table, keys: Array, limits: Mapping[Hashable, Array]) -> None:
    repeated = pd.Series(keys).duplicated(keep=False).to_numpy() & (keys >= 0)
    for name, values in limits.items():
        if (both := repeated & ~np.isnan(values)).any():
            raise ValueError(
                f"{name!r} on {table.first(both)} is below a limit, so it has no mean with the other row "
                "for that site and time. Use duplicates='keep' or 'first'."
            )

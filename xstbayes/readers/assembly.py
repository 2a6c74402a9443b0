"""From a table of rows to a Dataset: the steps that `read_csv` and `from_dataframe` share."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import categories, layout, seasons
from xstbayes.readers import date_text, dates, numbers, pivot, sites, time_source, year_spans
from xstbayes.readers.arguments import ReadOptions, listed
from xstbayes.readers.columns import Table, fold
from xstbayes.spatial.crs import axis_names
from xstbayes.warn import warn

_RESERVED = ("site", "segment", "time", "date", "spatial_ref")
_DEGREES = ("lon", "lat", "longitude", "latitude")


def assemble(table: Table, site_table: Table | None, options: ReadOptions) -> xr.Dataset:
    """Return a table, and perhaps a second one that describes its sites, as a Dataset."""
    if not len(table.frame):
        raise ValueError("The table has no rows. Check the selection that made it.")
    dtypes = {name: dtype for one in (table, site_table) if one for name, dtype in one.frame.dtypes.items()}
    site_names = listed(options.site) or ["site"]
    table, site_table, options = _with_positions(table, site_table, options)
    stacked = []
    if options.site_columns is not None or options.time_columns is not None:
        _check_not_stacked(table, site_table, options)
        table, options = _lengthened(table, options)
        stacked = [options.value_name]
    units = table.units | (site_table.units if site_table else {})

    # Sort the columns into those that place a row and those that become variables.
    keys = [table.find(name, "site") for name in listed(options.site)]
    times = [table.find(name, "time") for name in options.time_names]
    # A column of months recurs every year, so "month" always means the calendar's rule.
    by = table.lookup(options.segment) if isinstance(options.segment, str) and options.segment != "month" else None
    xy = table.existing(options.position_names)
    _check_named_columns(table, site_table, options)
    names = [name for name in _asked_columns(table, options, stacked) if name not in (*keys, *times, by, *xy)]
    site_xy = site_table.existing(options.position_names) if site_table else []
    if len(site_xy) == 2:  # both positions come from one table
        xy = []
    else:
        site_xy = []

    # Read the values, then what is known of each site, then the times.
    columns, limits = numbers.parse_columns(table, [*names, *xy], options)
    positions = {name: columns.pop(name) for name in xy}
    codes, labels = sites.row_labels(table, keys) if keys else _unnamed(table, positions, bool(times))
    positions = {name: layout.per_site(name, values, codes, labels) for name, values in positions.items()}
    constants: dict[Hashable, Array] = {}
    if site_table:
        asked = _asked_columns(site_table, options, stacked)
        constants = _site_constants(site_table, site_names, asked, site_xy, labels, options)
        positions |= {name: constants.pop(name) for name in site_xy}
        for name in set(constants) & set(columns):
            layout.per_site(name, columns.pop(name), codes, labels)
    stamps = dates.parse_times(table, codes, options) if times else np.zeros(len(codes), dtype=np.int64)
    time_layout, steps = pivot.schedule(table, stamps, _segments(table, options.segment, by))

    # Lay the variables out under their new names.
    renamed = _new_names([*columns, *constants], options)
    columns = {renamed[name]: values for name, values in columns.items()}
    censored = _add_limits(columns, {renamed[name]: values for name, values in limits.items() if name in renamed})
    rows = pivot.Rows(codes, steps, np.arange(len(codes)), columns, labels, time_layout)
    if (steps < 0).any():
        rows = rows.take(steps >= 0)
    if options.duplicates == "mean" and censored:
        _check_averaged_limits(table, rows, limits)
    rows, parents = pivot.without_duplicates(rows, options.duplicates, table, bool(times))
    if times:
        variables = pivot.spread(rows, [*censored, *stacked])
    else:
        variables = {name: xr.Variable("site", values[np.argsort(rows.site)]) for name, values in rows.columns.items()}
    variables |= {renamed[name]: xr.Variable("site", values[parents]) for name, values in constants.items()}
    for name, new in renamed.items():
        unit = {"units": units[name]} if name in units else {}
        variables[new].attrs = categories.recorded(dtypes.get(name)) | unit
        if name in limits:
            variables[f"{new}_limit"].attrs = unit
    ds = xr.Dataset(variables, {"site": pd.Index(rows.labels, dtype=rows.labels.dtype), **time_layout.coords()})
    ds.attrs = time_source.as_attributes(options)
    return sites.located(ds, {name: values[parents] for name, values in positions.items()}, options.crs, units)


def _with_positions(
    table: Table, site_table: Table | None, options: ReadOptions
) -> tuple[Table, Table | None, ReadOptions]:
    """Settle x, y and crs, and make columns of any geometry. The table of sites goes before the table of data."""
    named = options.x is not None
    pair, crs = None, options.crs
    if site_table:
        site_table, points, crs = sites.without_geometry(site_table, crs, named)
        pair = points or sites.position_columns(site_table, options.x, options.y)
    table, points, crs = sites.without_geometry(table, crs, named or pair is not None)
    pair = pair or points or sites.position_columns(table, options.x, options.y)
    if pair:
        return table, site_table, replace(options, x=pair[0], y=pair[1], crs=sites.implied_crs(*pair, crs))
    for name, argument in zip(options.position_names, "xy", strict=False):
        (site_table or table).find(name, argument)
    if crs is not None:
        raise ValueError(f"crs= needs positions. Name two of {table.shown} with x= and y=.")
    return table, site_table, options


def _check_not_stacked(table: Table, site_table: Table | None, options: ReadOptions) -> None:
    """Refuse a column that places the rows, and is listed among those of values too."""
    argument = "time_columns" if options.site_columns is None else "site_columns"
    if (asked := getattr(options, argument)) is True:
        return
    has_positions = site_table and site_table.existing(options.position_names)
    keys = options.time_names if argument == "site_columns" else listed(options.site)
    placing = table.existing([*keys, *([] if has_positions else options.position_names)])
    if both := [name for name in table.existing(listed(asked)) if name in placing]:
        raise ValueError(f"The column {both[0]!r} gives each row's site, position or time. Take it out of {argument}=.")


def _lengthened(table: Table, options: ReadOptions) -> tuple[Table, ReadOptions]:
    """Return a wide table as a long one, with the options that read it. The headers go into "site" or "time"."""
    if options.site_columns is not None:
        segment = [options.segment] if isinstance(options.segment, str) else []
        keys = table.existing([*options.time_names, *options.position_names, *segment])
        others = [column for column in table.frame.columns if column not in keys]
        long = _stacked(table, "site", options.site_columns, others, options.value_name)
        return long, replace(options, site="site", site_columns=None)
    if options.site is None:
        table = replace(table, frame=table.frame.assign(**{"row number": np.arange(1, len(table.frame) + 1)}))
        options = replace(options, site="row number")
    keys = table.existing([*options.position_names, *listed(options.site)])
    dated = [column for column in table.frame.columns if column not in keys and _is_time(column)]
    long = _stacked(table, "time", options.time_columns, dated, options.value_name)
    return long, replace(options, time="time", time_columns=None)


def _is_time(header: Hashable) -> bool:
    if not isinstance(header, str):
        return True
    is_number = bool(re.fullmatch(r"\d+(\.\d+)?", header))
    return is_number or date_text.looks_like_date(header) or year_spans.looks_like_span(header)


def _stacked(table: Table, key: str, asked: Any, candidates: list[Hashable], value_name: str) -> Table:
    """Stack the columns that are `asked` for, or all `candidates` if that is True."""
    frame = table.frame
    chosen = candidates if asked is True else [table.find(name, f"{key}_columns") for name in listed(asked)]
    if not chosen:
        raise ValueError(
            f"No column of {table.shown} stands for a {key}. List them in {key}_columns=; for "
            "steps whose headers are not dates, map each header to its time."
        )
    for name in frame.columns[frame.columns.duplicated()]:
        table.lookup(name)  # which refuses a name that two columns have
    rest = frame.drop(columns=chosen)
    if clash := {key, value_name} & set(rest.columns):
        raise ValueError(
            f"The table has a column {clash.pop()!r} already, beside those for each {key}. Rename or drop "
            "it, or give another value_name=."
        )
    units = {table.units[name] for name in chosen if name in table.units}
    if len(units) > 1:
        raise ValueError(
            f"The columns that make {value_name!r} are in different units: {sorted(units)}. Convert them first."
        )
    labels = list(asked.values()) if key == "time" and isinstance(asked, Mapping) else chosen
    rows = len(frame)
    long = rest.iloc[np.tile(np.arange(rows), len(chosen))].reset_index(drop=True)
    long[key] = pd.Series(labels).repeat(rows).reset_index(drop=True)
    long[value_name] = frame[chosen].to_numpy().ravel(order="F")
    known = table.units | ({value_name: units.pop()} if units else {})
    return Table(long, lambda r: f"{table.where(r % rows)}, column {chosen[r // rows]!r}", table.separator, known)


def _check_named_columns(table: Table, site_table: Table | None, options: ReadOptions) -> None:
    per_column = options.na_values if isinstance(options.na_values, Mapping) else None
    for argument, names in (("columns", options.columns), ("text", options.text), ("na_values", per_column)):
        for name in listed(names):
            if table.lookup(name) is None and (site_table is None or site_table.lookup(name) is None):
                table.find(name, argument)


def _asked_columns(table: Table, options: ReadOptions, stacked: list[str]) -> list[Hashable]:
    asked = table.frame.columns if options.columns is None else listed(options.columns)
    return list(dict.fromkeys(table.existing([*asked, *stacked])))


def _site_constants(
    site_table: Table, site_names: list, asked: list, xy: list, labels: Array, options: ReadOptions
) -> dict[Hashable, Array]:
    """Return the (site,) variables and positions in a table of sites, whose labels may be in its first column."""
    if len(site_names) == 1 and site_table.lookup(site_names[0]) is None:
        keys: list[Hashable] = [site_table.frame.columns[0]]
    else:
        keys = [site_table.find(name, "site") for name in site_names]
    names = [name for name in asked if name not in (*keys, *xy)]
    rows, owners = sites.match_sites(labels, site_table, keys)
    # A list of all of an agency's stations may have faults in rows that are not needed.
    columns, limits = numbers.parse_columns(site_table.take(rows), [*names, *xy], options)
    _add_limits(columns, limits)
    return {name: layout.per_site(name, values, owners, labels) for name, values in columns.items()}


def _unnamed(table: Table, positions: dict[Hashable, Array], timed: bool) -> tuple[Array, Array]:
    """Label sites that have no names: by row if there is no time, else by position, else by file."""
    if not timed:
        return np.arange(len(table.frame)), np.arange(1, len(table.frame) + 1)
    if positions:
        codes = pd.DataFrame(positions).groupby(list(positions), dropna=False).ngroup().to_numpy()
        return codes, np.arange(1, codes.max() + 2)
    if table.files is None:
        return np.zeros(len(table.frame), dtype=np.int64), np.array([1])
    codes, names = pd.factorize(table.files)
    stems = [name.removesuffix(".gz").rsplit(".", 1)[0] for name in names]
    return sites.row_labels(replace(table, frame=pd.DataFrame({"file": np.array(stems)[codes]})), ["file"])


def _segments(table: Table, segment: Any, column: Hashable | None) -> Any:
    """Return `segment` with a column's name replaced by its labels."""
    if column is not None:
        codes, labels = sites.row_labels(table, [column])
        return labels[codes]
    if isinstance(segment, str) and not seasons.is_rule(segment):
        raise ValueError(
            f"segment={segment!r} is neither a column of {table.shown} nor one of the calendar's rules: "
            f"{seasons.RULES}."
        )
    return segment


def _new_names(names: list[Hashable], options: ReadOptions) -> dict[Hashable, str]:
    """Name each variable as `columns` spells it, and keep it off the names of the coordinates."""
    asked = options.columns if isinstance(options.columns, Mapping) else {n: n for n in listed(options.columns)}
    spelled = {fold(old): new for old, new in asked.items()}
    located = options.x is not None
    renamed: dict[Hashable, str] = {}
    for name in names:
        new = str(asked.get(name, spelled.get(fold(name), name)))
        # Degrees beside an x and a y with no CRS would be taken for the positions.
        if new in _RESERVED or (located and options.crs is None and new.lower() in _DEGREES):
            warn(
                f"The column {name!r} is called '{new}_column', since {new!r} names a coordinate. "
                f"Choose a name with columns={{{name!r}: ..., ...}}."
            )
            new += "_column"
        elif located and new in axis_names(options.crs):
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


def _check_averaged_limits(table: Table, rows: pivot.Rows, limits: Mapping[Hashable, Array]) -> None:
    repeated = rows.source[pd.Index(rows.cell).duplicated(keep=False)]
    for name, values in limits.items():
        if len(both := repeated[~np.isnan(values[repeated])]):
            raise ValueError(
                f"{name!r} on {table.where(both[0])} is below a limit, so it has no mean with the other row "
                "for that site and time. Use duplicates='keep' or 'first'."
            )

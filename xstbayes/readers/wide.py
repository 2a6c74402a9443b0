"""Turn wide tables, with a column for each site or each step, into one row for each value."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xstbayes.readers import date_text
from xstbayes.readers.arguments import ReadOptions, listed
from xstbayes.readers.columns import Table


def lengthen(table: Table, options: ReadOptions) -> tuple[Table, ReadOptions]:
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
    return bool(re.fullmatch(r"\d+(\.\d+)?", header)) or date_text.looks_like_date(header)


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

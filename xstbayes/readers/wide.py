"""Turn wide tables, with a column for each site or each step, into one row for each value."""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from xstbayes.readers import date_text
from xstbayes.readers.table import Table, listed


def by_site(table: Table, site_columns: Any, keys: Collection[Hashable], value_name: str) -> Table:
    """Stack a column for each site. The headers go into the column "site"."""
    if site_columns is True:
        chosen = [column for column in table.frame.columns if column not in keys]
    else:
        chosen = [table.find(name, "site_columns") for name in listed(site_columns)]
    return _stacked(table, chosen, chosen, "site", value_name)


def by_step(table: Table, time_columns: Any, keys: Collection[Hashable], value_name: str) -> Table:
    """Stack a column for each step. The headers, or the times they map to, go into the column "time"."""
    if time_columns is True:
        chosen = [column for column in table.frame.columns if column not in keys and _is_time(column)]
    else:
        chosen = [table.find(name, "time_columns") for name in listed(time_columns)]
    times = list(time_columns.values()) if isinstance(time_columns, Mapping) else chosen
    return _stacked(table, chosen, times, "time", value_name)


def _is_time(header: Hashable) -> bool:
    if not isinstance(header, str):
        return True
    return bool(re.fullmatch(r"\d+(\.\d+)?", header)) or date_text.looks_like_date(header)


def _stacked(table: Table, chosen: list[Hashable], labels: list[Any], key: str, value_name: str) -> Table:
    frame = table.frame
    if not chosen:
        raise ValueError(
            f"No column of {list(frame.columns)[:30]} stands for a {key}. List them in {key}_columns=; for "
            "steps whose headers are not dates, map each header to its time."
        )
    for name in frame.columns[frame.columns.duplicated()]:
        table.lookup(name)
    rest = frame.drop(columns=chosen)
    if clash := {key, value_name} & set(rest.columns):
        raise ValueError(
            f"The table has a column {clash.pop()!r} already, beside those for each {key}. Rename or drop "
            "it, or give another value_name=."
        )
    rows = len(frame)
    long = rest.iloc[np.tile(np.arange(rows), len(chosen))].reset_index(drop=True)
    long[key] = pd.Series(labels).repeat(rows).reset_index(drop=True)
    long[value_name] = frame[chosen].to_numpy().ravel(order="F")
    return Table(long, lambda r: f"{table.where(r % rows)}, column {chosen[r // rows]!r}", table.separator)

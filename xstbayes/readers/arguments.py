"""The arguments that `read_csv` and `from_dataframe` share."""

import zipfile
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, fields
from os import PathLike
from typing import IO, Any, Literal, get_args

import pandas as pd

File = str | PathLike[str] | zipfile.Path | IO[str] | IO[bytes]
ColumnNames = Hashable | Collection[Hashable]
GapMarkers = str | float | Collection[str | float]
Duplicates = Literal["error", "mean", "first", "keep"]


def listed(names: Any) -> list[Any]:
    """Return None, one name or several as a list."""
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [names]


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table, as `from_dataframe` documents it."""

    site: ColumnNames = None
    time: ColumnNames = None
    x: Hashable = None
    y: Hashable = None
    crs: Any = None
    segment: Any = None
    duplicates: Duplicates = "error"
    columns: ColumnNames = None
    text: ColumnNames = None
    na_values: GapMarkers | None = None
    below_limit: bool = False
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    timezone: str | None = None
    site_columns: ColumnNames = None
    time_columns: ColumnNames = None
    value_name: str = "value"

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "ReadOptions":
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    def __post_init__(self) -> None:
        if self.duplicates not in get_args(Duplicates):
            raise ValueError(f"duplicates={self.duplicates!r} must be one of {get_args(Duplicates)}.")
        if (self.x is None) != (self.y is None) or (self.x is not None and self.x == self.y):
            raise ValueError("x= and y= must name two different columns. Give both, or neither.")
        if self.site_columns is not None and (self.time is None or self.time_columns is not None):
            raise ValueError("With site_columns=, each row is a time. Give time=, and no time_columns=.")
        if self.time_columns is not None and self.time is not None:
            raise ValueError("With time_columns=, the headers are the times. Leave time= out.")
        if self.segment is not None and self.time is None and self.time_columns is None:
            raise ValueError("segment= splits time, so it needs time= as well.")

    @property
    def time_names(self) -> list[Hashable]:
        return list(self.time.values()) if isinstance(self.time, Mapping) else listed(self.time)

    @property
    def position_names(self) -> list[Hashable]:
        return [] if self.x is None else [self.x, self.y]

"""The columns that a table's times came from. The data keep them in an attribute, so that a target is read alike."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass

import xarray as xr

from xstbayes.readers.arguments import ReadOptions
from xstbayes.readers.columns import fold

#: A target's column with one of these names holds its times, whatever the data's was called.
USUAL_NAMES = ("valid_time", "date", "time", "datetime", "timestamp")
_ATTRIBUTE = "time_source"


@dataclass(frozen=True)
class TimeSource:
    """The reader's arguments of these names. `time` is empty if nothing was recorded."""

    time: list[str] | dict[str, str]
    date_format: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.options.time_names]

    @property
    def options(self) -> ReadOptions:
        return ReadOptions(time=self.time, date_format=self.date_format, dayfirst=self.dayfirst, timezone=self.timezone)

    @classmethod
    def of(cls, data: xr.Dataset | None) -> "TimeSource":
        return cls(**json.loads(data.attrs[_ATTRIBUTE])) if data is not None and _ATTRIBUTE in data.attrs else cls([])


def is_usual(name: Hashable) -> bool:
    return fold(name) in map(fold, USUAL_NAMES)


def as_attributes(options: ReadOptions) -> dict[str, str]:
    """Return the attributes of data that were read with these options: none, if a target needs no telling."""
    names = [str(name) for name in options.time_names]
    has_options = options.date_format or options.timezone or options.dayfirst is not None
    if not names or (len(names) == 1 and is_usual(names[0]) and not has_options):
        return {}
    time = dict(zip(options.time, names, strict=True)) if isinstance(options.time, Mapping) else names
    dayfirst = None if options.dayfirst is None else bool(options.dayfirst)
    source = TimeSource(time, options.date_format, dayfirst, options.timezone and str(options.timezone))
    return {_ATTRIBUTE: json.dumps(asdict(source))}

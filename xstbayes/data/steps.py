"""Put timestamps in their places on (segment, time), and move variables with them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.data import clock

# Past these, a run of absent steps is far more likely a mistyped date than a pause in sampling.
_LONGEST_GAP = 500_000
_SHORT_SERIES = 10_000
_STEPS_PER_TIME = 10

COUNTER = {"long_name": "step within the segment"}
_VALUE_BYTES = 24  # a value is copied twice while it is laid out


@dataclass(frozen=True)
class TimeLayout:
    """Where every step of the (segment, time) layout comes from."""

    labels: Array  # (segment,), in order of time
    dates: Array  # (segment, time)
    rows: Array  # (segment,): the run that each segment was
    columns: Array  # (segment, time): the place in that run, or -1 for an inserted step or padding

    def coords(self) -> dict[str, xr.Variable]:
        """Return the `segment`, `time` and `date` coordinates."""
        several = len(self.labels) > 1
        time = np.arange(self.dates.shape[1]) if several else self.dates[0]
        return {
            "segment": xr.Variable("segment", self.labels),
            "time": xr.Variable("time", time, COUNTER if several else None),
            "date": xr.Variable(("segment", "time"), self.dates),
        }

    def moves_nothing(self) -> bool:
        """Return whether every step comes from the place that it goes to."""
        in_order = np.where(clock.missing(self.dates), -1, np.arange(self.dates.shape[1]))
        return bool((self.rows == np.arange(len(self.rows))).all() and (self.columns == in_order).all())

    def with_segment_dim(self, name: Hashable, variable: xr.Variable) -> xr.Variable:
        """Do as `gather` does, and faster, where nothing moves."""
        if "time" not in variable.dims or "segment" in variable.dims:
            return variable
        sizes = {dim: variable.sizes.get(dim, len(self.rows)) for dim in _segment_before_time(variable)}
        return plain(variable).set_dims(sizes).copy()

    def gather(self, name: Hashable, variable: xr.Variable) -> xr.Variable:
        """Return `variable` at (rows[segment], columns[segment, time]), with NaN where a column is -1."""
        rows, columns = self.rows, self.columns
        if "time" not in variable.dims:
            return variable.isel(segment=rows) if "segment" in variable.dims else variable
        variable = plain(variable)
        if variable.chunks is None:
            others = [size for dim, size in variable.sizes.items() if dim not in ("segment", "time")]
            memory.require(
                _VALUE_BYTES * float(np.prod(others, dtype=float)) * columns.size,
                f"Laying {name!r} out on {len(rows):,} segments of {columns.shape[1]:,} steps",
                "Select fewer places or times, or make the data lazy with ds.chunk().",
            )
        held = columns >= 0
        # Repeating a neighbour where there is nothing to take keeps Dask's reads in order.
        nearest = np.maximum.accumulate(np.where(held, np.arange(columns.shape[1]), 0), axis=1)
        pieces = [
            variable.isel(segment=row, time=column, missing_dims="ignore")
            for row, column in zip(rows, np.take_along_axis(columns, nearest, axis=1), strict=True)
        ]
        gathered = xr.Variable.concat(pieces, "segment").transpose(*_segment_before_time(variable))
        if not held.all():
            gathered = gathered.astype(float) if gathered.dtype.kind == "b" else gathered
            gathered = gathered.where(xr.Variable(("segment", "time"), held))
        return xr.Variable(gathered.dims, gathered.data, variable.attrs)


def _segment_before_time(variable: xr.Variable) -> list[Hashable]:
    dims = [dim for dim in variable.dims if dim != "segment"]
    dims.insert(dims.index("time"), "segment")
    return dims


def arrange(runs: list[Array], labels: Array) -> TimeLayout:
    """Sort and space out one run of timestamps for each segment. A run may hold padding anywhere."""
    numbers = [clock.as_numbers(run) for run in runs]
    orders = [np.argsort(run, kind="stable")[: np.count_nonzero(~np.isnan(run))] for run in numbers]
    rows = sorted((r for r in range(len(runs)) if orders[r].size), key=lambda r: numbers[r][orders[r][0]])
    if not rows:
        raise ValueError("The data hold no time at all. Check the selection that made them.")
    runs = [runs[r][orders[r]] for r in rows]
    numbers = [numbers[r][orders[r]] for r in rows]
    labels = labels[rows]
    _check_order(runs, numbers, labels)

    spacing = clock.Clock.infer(_padded(runs))
    places = [np.rint(spacing.offsets(run, run[0])).astype(np.int64) for run in runs]
    _check_expansion(runs, places, spacing)
    width = max(place[-1] for place in places) + 1
    columns = np.full((len(rows), width), -1)
    for index, (row, place) in enumerate(zip(rows, places, strict=True)):
        columns[index, place] = orders[row]
        if len(place) <= place[-1]:
            filled = spacing.dates(runs[index][0], np.arange(place[-1] + 1))
            filled = filled.astype(np.result_type(filled, runs[index]))
            filled[place] = runs[index]
            runs[index] = filled
    return TimeLayout(labels, _padded(runs), np.array(rows), columns)


def factorize(labels: Array) -> tuple[Array, Array]:
    """Return each label's code, or -1 if it is missing, and the distinct labels, with text as objects."""
    return pd.factorize(labels.astype(object) if labels.dtype.kind in "US" else labels)


def into_segments(dates: Array, labels: Array) -> tuple[TimeLayout, Array]:
    """Arrange labelled 1-D timestamps in segments. The layout's columns are positions in `dates`.

    Also return each timestamp's position in the raveled (segment, time) table, or -1 if it has no label.
    """
    codes, names = factorize(labels)
    if not len(names):
        raise ValueError("No time falls in any segment. Check the labels or the months asked for.")
    if pd.api.types.infer_dtype(names) == "integer":
        names = names.astype(np.int64)
    order = np.argsort(codes, kind="stable")
    members = np.split(order, np.searchsorted(codes[order], np.arange(len(names))))[1:]
    times = arrange([dates[member] for member in members], names)
    columns = np.stack(
        [np.where(at >= 0, members[row][at], -1) for row, at in zip(times.rows, times.columns, strict=True)]
    )
    cells = np.full(len(dates), -1)
    cells[columns[columns >= 0]] = np.flatnonzero(columns >= 0)
    return replace(times, columns=columns), cells


def _padded(runs: list[Array]) -> Array:
    width = max(len(run) for run in runs)
    if all(len(run) == width for run in runs):
        return np.stack(runs)
    dtype: Any = float if clock.is_numeric(runs[0]) else np.result_type(*{run.dtype for run in runs})
    dates = np.full((len(runs), width), "NaT" if runs[0].dtype.kind == "M" else np.nan, dtype=dtype)
    for row, run in zip(dates, runs, strict=True):
        row[: len(run)] = run
    return dates


def _check_order(runs: list[Array], numbers: list[Array], labels: Array) -> None:
    names = labels.tolist()
    for index, (run, number) in enumerate(zip(runs, numbers, strict=True)):
        if np.isinf(number).any():
            raise ValueError("A time is infinite. Correct it, or leave that step out.")
        repeated = np.flatnonzero(np.diff(number) == 0)
        if repeated.size:
            raise ValueError(
                f"The time {clock.show(run[repeated[0]])} occurs more than once. Keep one with "
                'ds.drop_duplicates("time"), or average them with ds.groupby("time").mean(). '
                "If a daylight-saving change repeats an hour, use UTC."
            )
        if index and number[0] <= numbers[index - 1][-1]:
            raise ValueError(
                f"Segments {names[index - 1]!r} and {names[index]!r} overlap: one runs to "
                f"{clock.show(runs[index - 1][-1])} and the other starts at {clock.show(run[0])}. "
                "Each segment must be one stretch of time, so give each stretch its own label, "
                "for example with the year in it."
            )


def _check_expansion(runs: list[Array], places: list[Array], spacing: clock.Clock) -> None:
    held = sum(len(place) for place in places)
    total = sum(int(place[-1]) + 1 for place in places)
    gaps = [np.diff(place, prepend=0) for place in places]
    row = int(np.argmax([gap.max() for gap in gaps]))
    after = gaps[row].argmax()
    if gaps[row][after] > _LONGEST_GAP or total > max(_SHORT_SERIES, _STEPS_PER_TIME * held):
        raise ValueError(
            f"{held:,} times would spread over {total:,} steps of {spacing}, because nothing lies between "
            f"{clock.show(runs[row][after - 1])} and {clock.show(runs[row][after])}. Correct the date if "
            'it is mistyped. If the pause is real, split the data there, for example with segment="year" '
            'in the reader or ds.stbayes.segment("year").'
        )


def plain(variable: xr.Variable) -> xr.Variable:
    """Return `variable` in a NumPy type, since pandas' own types cannot have two dims."""
    if isinstance(variable.dtype, np.dtype):
        return variable.to_base_variable()
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return xr.Variable(variable.dims, variable.to_index().tz_convert(None).to_numpy(), variable.attrs)
    return xr.Variable(variable.dims, np.asarray(variable.values), variable.attrs)


def plain_column(column: pd.Series) -> pd.Series:
    """Return a column with its Arrow dates and durations in pandas' own types."""
    if not isinstance(column.dtype, pd.ArrowDtype) or column.dtype.kind not in "mM":
        return column
    zone = getattr(column.dtype.pyarrow_dtype, "tz", None)
    if column.dtype.kind == "m":
        return column.astype("timedelta64[us]")
    instants = column.astype("timestamp[us][pyarrow]").astype("datetime64[us]")  # in UTC, if there is a zone
    return instants.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else instants

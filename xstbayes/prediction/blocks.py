"""One block of a target's places, as a task sees it: which can be predicted, and their features."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xstbayes._types import Array
from xstbayes.components.cells import Cells
from xstbayes.components.geometry import Locations
from xstbayes.components.timeline import Timeline
from xstbayes.components.trend import Trend
from xstbayes.data import clock
from xstbayes.data.points import filling_advice
from xstbayes.formula.features import Design, bad_errors, bad_trials, trials_error
from xstbayes.inference.study import Study
from xstbayes.prediction.targets import Targets


@dataclass(frozen=True)
class Block:
    """What is known of a block's places before any covariate is read. Arrays are flat."""

    shape: tuple[int, ...]
    index: Array  # among all the target's places
    where: Locations
    wanted: Array
    labels: Any = None  # of sites, for messages
    shares: Any = None  # the (region, place) weights

    def spread_out(self, values: Array, rows: Array, axis: int) -> Array:
        """Return values over some `rows` on all the block's dims, with NaN at the other places."""
        if len(rows) < len(self.index):
            whole = np.full((*values.shape[:axis], len(self.index), *values.shape[axis + 1 :]), np.nan)
            whole[(slice(None),) * axis + (rows,)] = values
            values = whole
        return values.reshape(*values.shape[:axis], *self.shape, *values.shape[axis + 1 :])


@dataclass(frozen=True)
class ReadBlock:
    """The places of a block that can be predicted."""

    rows: Array  # within the block
    cells: Cells  # whose features are 0 where unknown
    unknown: Array | None  # (cell, working step)
    columns: dict[str, Array]


@dataclass(frozen=True)
class Reader:
    """Turns a block's variables into features. A `lenient` one gives NaN where others raise."""

    design: Design | None
    names: tuple[str, ...]
    added: dict[str, Array]
    timeline: Timeline
    is_grid: bool
    trend: Trend
    lenient: bool
    advice: dict[str, str]  # on filling each variable

    @classmethod
    def of(cls, study: Study, targets: Targets, lenient: bool, with_features: bool = True) -> "Reader":
        timeline, trend = targets.timeline, study.structure.trend
        design, added = None, {}
        if with_features:
            design, added = study.design, study.model.covariates(timeline.dates) | study.design.calendar(timeline.dates)
        # A table of points need not have a row for every place at every time. A trend with lags needs them all.
        lenient |= targets.has_unlisted and not trend.lags
        advice = {
            name: filling_advice("target", name, targets.data) if name in targets.data else "Fill it"
            for name in targets.variables
        }
        return cls(design, tuple(targets.variables), added, timeline, targets.is_grid, trend, lenient, advice)

    def _column(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Return (*place dims, segment, time) values, any of size 1, as (place or 1, working step or 1)."""
        timeline = self.timeline
        if values.shape[-2:] == (1, 1):
            values = values[..., 0]
        else:
            values = np.broadcast_to(values, values.shape[:-2] + timeline.real.shape)[..., timeline.real]
            values = values[..., np.argsort(timeline.simulated)]
        if values.size > values.shape[-1]:
            values = np.broadcast_to(values, (*shape, values.shape[-1]))
        return values.reshape(-1, values.shape[-1])

    def __call__(self, block: Block, parts: tuple[Array, ...]) -> ReadBlock:
        columns = {
            name: self._column(np.asarray(part), block.shape) for name, part in zip(self.names, parts, strict=True)
        }
        shape, wanted = (len(block.index), len(self.timeline.working)), block.wanted
        needed = (*self.design.variables, *self.design.exposures) if self.design else ()
        gaps = {name: np.broadcast_to(pd.isna(columns[name]), shape) for name in needed if name in columns}
        if self.is_grid or self.lenient:
            for each in gaps.values():
                wanted = wanted & ~each.all(axis=1)
        rows = np.flatnonzero(wanted)
        for name, each in gaps.items():
            if not self.lenient and each[rows].any():
                raise ValueError(self._missing(name, each & wanted[:, None], block))
        if self.design and self.design.error:
            errors = np.broadcast_to(columns[self.design.error], shape)
            if (bad := ((errors < 0) | (errors == np.inf)) & wanted[:, None]).any():
                raise bad_errors(self.design.error, errors[bad], f"{self._first(bad, block)} in the target")
        if self.design and isinstance(self.design.trials, str) and self.design.trials in columns:
            trials = np.broadcast_to(columns[self.design.trials], shape)
            if (bad := bad_trials(trials) & wanted[:, None]).any():
                raise trials_error(self.design.trials, trials[bad], f"{self._first(bad, block)} in the target")
        columns = {name: column[rows] if len(column) == shape[0] else column for name, column in columns.items()}
        columns |= {name: values[None] for name, values in self.added.items()}
        features, unknown = np.zeros((0, len(rows), shape[1])), None
        if self.design and len(rows):
            features = self.design.features(columns, (len(rows), shape[1]))
            if self.lenient and np.isnan(features).any():
                unknown = self.trend.affected(np.asarray(np.isnan(features).any(axis=0)), self.timeline.lengths)
                features = np.nan_to_num(features)
        cells = Cells(self.timeline, block.index[rows], block.where[rows], features)
        return ReadBlock(rows, cells, unknown, columns)

    def _first(self, gaps: Array, block: Block) -> str:
        row, step = np.unravel_index(gaps.argmax(), gaps.shape)
        x, y = block.where.xy[row]
        place = f"the cell at ({x:.6g}, {y:.6g})" if block.labels is None else f"site {block.labels[row]!r}"
        return f"{place}, {clock.show(self.timeline.dates[step])}"

    def _missing(self, name: str, gaps: Array, block: Block) -> str:
        other = ", or use model='separable' (Separable) and leave those times out" if self.trend.lags else ""
        return (
            f"{name!r} is missing in the target at {self._first(gaps, block)}. "
            f"{self.advice[name]}{other or ', or leave those times or places out'}."
            + (" A cell is only skipped if it is missing at every time." if self.is_grid else "")
        )

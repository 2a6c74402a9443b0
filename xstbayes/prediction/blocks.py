"""One block of a target's places, as a task sees it: which can be predicted, and their features."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.components.cells import Cells
from xstbayes.components.geometry import Locations
from xstbayes.components.timeline import Timeline
from xstbayes.components.trend import Trend
from xstbayes.data import clock
from xstbayes.data.layout import TIME_DIMS
from xstbayes.data.points import filling_advice
from xstbayes.formula.features import Design, Part, bad_errors, bad_trials, check_defined, trials_error
from xstbayes.gaussian.process import segment_slices
from xstbayes.prediction.targets import Targets
from xstbayes.problem.labelled import LabelledProblem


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
    unknown: Array | None  # (response, cell, working step)
    columns: dict[str, Array]
    caveat: str | None = None  # why some points are NaN, if the user may not expect that


def _on_working_steps(values: Array, shape: tuple[int, ...], timeline: Timeline) -> Array:
    """Return (*place dims, segment, time) values, any of size 1, as (place or 1, working step or 1).

    A step that the target lacks, and that only a trend's lags run through, repeats the target's next.
    """
    if values.shape[-2:] == (1, 1):
        values = values[..., 0]
    else:
        values = np.broadcast_to(values, values.shape[:-2] + timeline.real.shape)[..., timeline.real]
        order = np.argsort(timeline.simulated)
        values = values[..., order[np.searchsorted(timeline.simulated[order], timeline.working)]]
    if values.size > values.shape[-1]:
        values = np.broadcast_to(values, (*shape, values.shape[-1]))
    return values.reshape(-1, values.shape[-1])


def _at(column: Array, rows: Array) -> Array:
    """Return some rows of a (place or 1, working step or 1) column."""
    return column[rows] if len(column) > 1 else column[: len(rows)]


@dataclass(frozen=True)
class Reader:
    """Turns a block's variables into features.

    Where a variable is missing or a formula has no value, that is an error if the point was asked for, and else NaN.
    """

    design: Design
    parts: tuple[Part, ...]
    names: tuple[str, ...]
    added: dict[str, Array]
    timeline: Timeline
    is_grid: bool
    has_link: bool
    trend: Trend
    advice: dict[str, str]  # on filling each variable
    # These are (place or 1, working step or 1), over the whole target.
    unlisted: Array
    unasked: list[Array]  # for each response
    standing: Array | None  # (response, fitted site, working step): the measurements that stand in the draws

    @classmethod
    def of(cls, labelled: LabelledProblem, targets: Targets, standing: Array | None = None) -> "Reader":
        timeline, design, dims = targets.timeline, labelled.design, (*targets.places.dims, *TIME_DIMS)
        added = labelled.model.covariates(timeline.dates) | design.calendar(timeline.dates) if targets.parts else {}
        advice = {
            name: filling_advice("target", name, targets.data) if name in targets.data else "Fill it"
            for name in targets.variables
        }

        def column(mask: xr.Variable) -> Array:
            values = mask.set_dims({dim: mask.sizes.get(dim, 1) for dim in dims}).values
            return _on_working_steps(values, targets.places.shape, timeline)

        return cls(
            design=design,
            parts=targets.parts,
            names=tuple(targets.variables),
            added=added,
            timeline=timeline,
            is_grid=targets.is_grid,
            has_link=bool(labelled.structure.likelihood.family.link),
            trend=labelled.structure.trend,
            advice=advice,
            unlisted=column(targets.unlisted),
            unasked=[column(mask) for mask in targets.unasked],
            standing=standing,
        )

    @cached_property
    def _is_target_step(self) -> Array:
        return np.isin(self.timeline.working, self.timeline.simulated)

    def __call__(self, block: Block, inputs: tuple[Array, ...]) -> ReadBlock:
        rows = np.flatnonzero(block.wanted)
        columns = {
            name: _at(_on_working_steps(np.asarray(values), block.shape, self.timeline), rows)
            for name, values in zip(self.names, inputs, strict=True)
        }
        columns |= {name: values[None] for name, values in self.added.items()}
        shape = len(rows), len(self.timeline.working)
        features, unknown, caveat = np.zeros((0, *shape)), None, None
        if self.parts and len(rows):
            features = self.design.features(columns, shape, self.parts, self.has_link)
            self._check_errors(block, rows, columns)
            if (failed := np.isnan(features)).any():
                features[failed] = 0.0
                unknown, caveat = self._unknown(block, rows, columns, failed)
                kept = np.flatnonzero(~unknown[..., self._is_target_step].all(axis=(0, 2)))
                rows, features, unknown = rows[kept], features[:, kept], unknown[:, kept]
                columns = {name: _at(column, kept) for name, column in columns.items()}
        cells = Cells(self.timeline, block.index[rows], block.where[rows], features)
        return ReadBlock(rows, cells, unknown if unknown is not None and unknown.any() else None, columns, caveat)

    def _check_errors(self, block: Block, rows: Array, columns: dict[str, Array]) -> None:
        """Refuse an impossible standard error. At a point that nobody asked for, it is just missing."""
        if self.design.error and "error" in self.parts:
            errors = np.broadcast_to(columns[self.design.error], (len(rows), len(self.timeline.working)))
            bad = ((errors < 0) | (errors == np.inf)) & ~_at(self.unasked[0], block.index[rows]) & self._is_target_step
            if bad.any():
                raise bad_errors(self.design.error, errors[bad], f"{self._first(bad, block, rows)} in the target")

    def _unknown(self, block: Block, rows: Array, columns: dict[str, Array], failed: Array) -> tuple[Array, str | None]:
        """Return the (response, cell, step) points that depend on features that `failed`, and what to say of them."""
        index, lengths, sites = block.index[rows], self.timeline.lengths, block.where.sites[rows]
        regressions = segment_slices(tuple(len(encoder.terms) for encoder in self.design.mean.by_response))
        in_mean = np.array([failed[terms].any(axis=0) for terms in regressions])
        in_others = failed[regressions[-1].stop :].any(axis=0) & self._is_target_step
        unknown = np.array([self.trend.affected(points, lengths) for points in in_mean]) | in_others
        stands = np.zeros(unknown.shape, dtype=bool)
        if self.standing is not None:
            stands = self.standing[:, sites] & (sites[:, None] >= 0)

        def causes(response: int, excused: Array) -> Array:
            """Return the failures that blank some point which is not excused."""
            return (in_mean[response] & self.trend.inputs(~excused, lengths)) | (in_others & ~excused)

        caveat = None
        for response, unasked in enumerate(self.unasked):
            gaps = self._gaps(response, columns, in_others.shape)
            expected = _at(self.unlisted, index) | stands[response]
            for missing in gaps.values() if self.is_grid else ():
                expected = expected | missing.all(axis=1, keepdims=True)
            # One response's missing covariate does not stop the others.
            is_alone = np.any([*gaps.values()], axis=0) & ~unknown.all(axis=0)
            if (points := causes(response, expected | _at(unasked, index) | is_alone)).any():
                raise ValueError(self._reason(response, points, block, rows, columns))
            if caveat is None and (points := causes(response, expected)).any():
                caveat = self._reason(response, points, block, rows, columns, advises=False)
        return unknown & ~stands, caveat

    def _gaps(self, response: int, columns: dict[str, Array], shape: tuple[int, ...]) -> dict[str, Array]:
        """Return where each of a response's variables is missing."""
        others = self.design.variables_of(*(part for part in self.parts if part not in ("mean", "error")))
        names = [*self.design.mean.by_response[response].variables, *others]
        return {name: np.broadcast_to(pd.isna(columns[name]), shape) for name in names if name in self.names}

    def _reason(
        self, response: int, points: Array, block: Block, rows: Array, columns: dict[str, Array], advises: bool = True
    ) -> str:
        """Say why a response has no features at some (cell, step) points."""
        design = self.design
        for name, gaps in self._gaps(response, columns, points.shape).items():
            if (gaps & points).any():
                place = self._first(gaps & points, block, rows)
                if advises:
                    return f"{name!r} is missing in the target at {place}. {self._filling(name)}"
                return f"{name!r} is missing at {place}. Fill it, and pass the data as the target."
        if isinstance(design.trials, str) and "trials" in self.parts:
            trials = np.broadcast_to(columns[design.trials], points.shape)
            if (bad := bad_trials(trials) & points).any():
                return str(trials_error(design.trials, trials[bad], f"{self._first(bad, block, rows)} in the target"))
        others = [getattr(design, part) for part in ("noise", "offset") if part in self.parts]
        try:
            for encoder in filter(None, [design.mean.by_response[response], *others]):
                check_defined(encoder, columns, points)
        except ValueError as error:
            return f"{error} The first is at {self._first(points, block, rows)}."
        return f"The model has no covariates at {self._first(points, block, rows)}. Leave that time out."

    def _first(self, points: Array, block: Block, rows: Array) -> str:
        cell, step = np.unravel_index(points.argmax(), points.shape)
        x, y = block.where.xy[rows[cell]]
        place = f"the cell at ({x:.6g}, {y:.6g})" if block.labels is None else f"site {block.labels[rows[cell]]!r}"
        return f"{place}, {clock.show(self.timeline.dates[step])}"

    def _filling(self, name: str) -> str:
        has_lags = self.trend.lags and name in self.design.mean.variables
        other = ", or use model='separable' (Separable) and leave those times out" if has_lags else ""
        skipping = " A cell is only skipped if it is missing at every time." if self.is_grid else ""
        return f"{self.advice[name]}{other or ', or leave those times or places out'}.{skipping}"

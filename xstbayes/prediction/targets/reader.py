"""Turn a block's variables into features, and decide what becomes of the points that have none.

A feature has no value where a variable is missing, or where a formula cannot take it. Every point that depends on such
a feature is unknown, and under a trend with lags so are the later steps of its segment. An unknown point is one of:

- Expected, and NaN without a word: a table had no row for it, or it is a grid's cell that lacks a variable at every
  time. A point at which a measurement stands in the draws is expected too, and keeps that value.
- Excused, and NaN with a warning: nobody asked for it, or a missing variable leaves another response known there.
- An error, which says what is missing and where.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.components.cells import Cells
from xstbayes.components.timeline import Timeline
from xstbayes.components.trend import Trend
from xstbayes.data import clock
from xstbayes.data.layout import TIME_DIMS
from xstbayes.data.points import filling_advice
from xstbayes.formula.features import Design, Part, bad_errors, bad_trials, check_defined, trials_error
from xstbayes.gaussian.process import segment_slices
from xstbayes.prediction.targets.blocks import Block, BlockFeatures
from xstbayes.prediction.targets.target import Targets
from xstbayes.problem.labelled import LabelledProblem


@dataclass(frozen=True)
class _WantedRows:
    """The places of a block that are to be predicted, with their variables."""

    block: Block
    rows: Array
    columns: dict[str, Array]  # (row or 1, working step or 1)

    @property
    def index(self) -> Array:
        """Their indices among all the target's places."""
        return self.block.index[self.rows]


@dataclass(frozen=True)
class BlockReader:
    """What it takes to read any block of one target. It holds none of the target's variables."""

    design: Design
    parts: tuple[Part, ...]  # of the design, which are evaluated
    names: tuple[str, ...]  # of the variables, in the order in which a task gets them
    from_dates: dict[str, Array]  # the covariates that the model and the calendar make, at each working step
    timeline: Timeline
    is_grid: bool
    has_link: bool
    trend: Trend
    advice: dict[str, str]  # on filling each variable
    unlisted: Array  # (place or 1, working step or 1), over the whole target
    unasked: list[Array]  # the same shape, for each response
    standing: Array | None  # (response, fitted site, working step): the measurements that stand in the draws

    @classmethod
    def of(cls, labelled: LabelledProblem, targets: Targets, standing: Array | None = None) -> "BlockReader":
        timeline = targets.timeline
        from_dates = {}
        if targets.parts:
            from_dates = labelled.model.covariates(timeline.dates) | labelled.design.calendar(timeline.dates)
        advice = {
            name: filling_advice("target", name, targets.data) if name in targets.data else "Fill it"
            for name in targets.variables
        }

        def as_column(mask: xr.Variable) -> Array:
            sizes = {dim: mask.sizes.get(dim, 1) for dim in (*targets.places.dims, *TIME_DIMS)}
            return _on_working_steps(mask.set_dims(sizes).values, targets.places.shape, timeline)

        return cls(
            design=labelled.design,
            parts=targets.parts,
            names=tuple(targets.variables),
            from_dates=from_dates,
            timeline=timeline,
            is_grid=targets.is_grid,
            has_link=bool(labelled.structure.likelihood.family.link),
            trend=labelled.structure.trend,
            advice=advice,
            unlisted=as_column(targets.unlisted),
            unasked=[as_column(mask) for mask in targets.unasked],
            standing=standing,
        )

    def read(self, block: Block, variables: tuple[Array, ...]) -> BlockFeatures:
        """Return a block's features, given its (*place dims, segment, time) variables."""
        rows = np.flatnonzero(block.wanted)
        columns = self._columns(block, rows, variables)
        shape = (len(rows), len(self.timeline.working))
        if not self.parts or not len(rows):
            return BlockFeatures(rows, self._cells(block, rows, np.zeros((0, *shape))), None, columns)

        features = self.design.features(columns, shape, self.parts, self.has_link)
        wanted = _WantedRows(block, rows, columns)
        self._check_standard_errors(wanted)
        failed = np.isnan(features)
        if not failed.any():
            return BlockFeatures(rows, self._cells(block, rows, features), None, columns)

        # Zeros keep the arithmetic finite. The points that depend on them are blanked in the result.
        features[failed] = 0.0
        unknown, caveat = self._unknown(wanted, failed)
        # A place that is unknown at all the target's times need not be drawn.
        kept = np.flatnonzero(~unknown[..., self._is_target_step].all(axis=(0, 2)))
        rows = rows[kept]
        features = features[:, kept]
        unknown = unknown[:, kept]
        columns = {name: _at_rows(column, kept) for name, column in columns.items()}
        cells = self._cells(block, rows, features)
        return BlockFeatures(rows, cells, unknown if unknown.any() else None, columns, caveat)

    @cached_property
    def _is_target_step(self) -> Array:
        """Which working steps are the target's. Only a trend's lags run through the others."""
        return np.isin(self.timeline.working, self.timeline.simulated)

    def _columns(self, block: Block, rows: Array, variables: tuple[Array, ...]) -> dict[str, Array]:
        """Return each variable as (row or 1, working step or 1)."""
        columns = {
            name: _at_rows(_on_working_steps(np.asarray(values), block.shape, self.timeline), rows)
            for name, values in zip(self.names, variables, strict=True)
        }
        return columns | {name: values[None] for name, values in self.from_dates.items()}

    def _cells(self, block: Block, rows: Array, features: Array) -> Cells:
        return Cells(self.timeline, block.index[rows], block.where[rows], features)

    def _check_standard_errors(self, wanted: _WantedRows) -> None:
        """Refuse an impossible standard error. At a point that nobody asked for, it is just missing."""
        name = self.design.error
        if not name or "error" not in self.parts:
            return
        errors = np.broadcast_to(wanted.columns[name], (len(wanted.rows), len(self.timeline.working)))
        is_asked = ~_at_rows(self.unasked[0], wanted.index) & self._is_target_step
        is_bad = ((errors < 0) | (errors == np.inf)) & is_asked
        if is_bad.any():
            raise bad_errors(name, errors[is_bad], f"{self._first_point(wanted, is_bad)} in the target")

    def _unknown(self, wanted: _WantedRows, failed: Array) -> tuple[Array, str | None]:
        """Return the unknown (response, row, step) points and a warning, given the (feature, row, step) that `failed`.

        Raise an error if an unknown point is neither expected nor excused.
        """
        lengths = self.timeline.lengths
        # The features are those of each response's regression, and then those of the errors and the exposures.
        regressions = segment_slices(tuple(len(encoder.terms) for encoder in self.design.mean.by_response))
        failed_in_mean = np.array([failed[terms].any(axis=0) for terms in regressions])
        failed_elsewhere = failed[regressions[-1].stop :].any(axis=0) & self._is_target_step
        unknown = np.array([self.trend.affected(points, lengths) for points in failed_in_mean]) | failed_elsewhere
        stands = self._stands(wanted, unknown.shape)

        def causes(response: int, allowed: Array) -> Array:
            """Return the failures that blank some point which is not `allowed` to be unknown."""
            through_mean = failed_in_mean[response] & self.trend.inputs(~allowed, lengths)
            return through_mean | (failed_elsewhere & ~allowed)

        caveat = None
        for response, unasked in enumerate(self.unasked):
            gaps = self._gaps(wanted, response, failed_elsewhere.shape)
            expected = _at_rows(self.unlisted, wanted.index) | stands[response]
            if self.is_grid:
                for is_missing in gaps.values():
                    expected = expected | is_missing.all(axis=1, keepdims=True)
            # One response's missing covariate does not stop the others.
            spares_a_response = np.any([*gaps.values()], axis=0) & ~unknown.all(axis=0)
            excused = expected | _at_rows(unasked, wanted.index) | spares_a_response

            points = causes(response, excused)
            if points.any():
                raise ValueError(self._reason(wanted, response, points, is_error=True))
            if caveat is None:
                points = causes(response, expected)
                if points.any():
                    caveat = self._reason(wanted, response, points, is_error=False)
        return unknown & ~stands, caveat

    def _stands(self, wanted: _WantedRows, shape: tuple[int, ...]) -> Array:
        """Return the (response, row, step) points at which a measurement stands in the draws."""
        if self.standing is None:
            return np.zeros(shape, dtype=bool)
        sites = wanted.block.where.sites[wanted.rows]
        return self.standing[:, sites] & (sites[:, None] >= 0)

    def _gaps(self, wanted: _WantedRows, response: int, shape: tuple[int, ...]) -> dict[str, Array]:
        """Return the (row, step) points at which each of a response's variables is missing."""
        shared_parts = [part for part in self.parts if part not in ("mean", "error")]
        names = [*self.design.mean.by_response[response].variables, *self.design.variables_of(*shared_parts)]
        return {name: np.broadcast_to(pd.isna(wanted.columns[name]), shape) for name in names if name in self.names}

    def _reason(self, wanted: _WantedRows, response: int, points: Array, is_error: bool) -> str:
        """Say why a response has no features at some (row, step) points."""
        design = self.design
        for name, is_missing in self._gaps(wanted, response, points.shape).items():
            if (is_missing & points).any():
                place = self._first_point(wanted, is_missing & points)
                if is_error:
                    return f"{name!r} is missing in the target at {place}. {self._advice_on(name)}"
                return f"{name!r} is missing at {place}. Fill it, and pass the data as the target."

        if isinstance(design.trials, str) and "trials" in self.parts:
            trials = np.broadcast_to(wanted.columns[design.trials].astype(float), points.shape)
            is_bad = bad_trials(trials) & points
            if is_bad.any():
                place = self._first_point(wanted, is_bad)
                return str(trials_error(design.trials, trials[is_bad], f"{place} in the target"))

        # Every variable is there, so a formula cannot take one of them.
        encoders = [design.mean.by_response[response]]
        encoders += [getattr(design, part) for part in ("noise", "offset") if part in self.parts]
        try:
            for encoder in filter(None, encoders):
                check_defined(encoder, wanted.columns, points)
        except ValueError as error:
            return f"{error} The first is at {self._first_point(wanted, points)}."
        return f"The model has no covariates at {self._first_point(wanted, points)}. Leave that time out."

    def _first_point(self, wanted: _WantedRows, points: Array) -> str:
        """Name the place and the time of the first of some (row, step) points."""
        row, step = np.unravel_index(points.argmax(), points.shape)
        block = wanted.block
        place = wanted.rows[row]
        date = clock.show(self.timeline.dates[step])
        if block.labels is not None:
            return f"site {block.labels[place]!r}, {date}"
        x, y = block.where.xy[place]
        return f"the cell at ({x:.6g}, {y:.6g}), {date}"

    def _advice_on(self, name: str) -> str:
        """Say what to do about a variable that is missing."""
        if self.trend.lags and name in self.design.mean.variables:
            alternative = "use model='separable' (Separable) and leave those times out"
        else:
            alternative = "leave those times or places out"
        advice = f"{self.advice[name]}, or {alternative}."
        if self.is_grid:
            advice += " A cell is only skipped if it is missing at every time."
        return advice


def _on_working_steps(values: Array, place_shape: tuple[int, ...], timeline: Timeline) -> Array:
    """Return (*place dims, segment, time) values, any of size 1, as (place or 1, working step or 1).

    A step that the target lacks, and that only a trend's lags run through, repeats the target's next.
    """
    if values.shape[-2:] == (1, 1):
        values = values[..., 0]
    else:
        values = np.broadcast_to(values, values.shape[:-2] + timeline.real.shape)[..., timeline.real]
        in_order = np.argsort(timeline.simulated)
        next_target_step = in_order[np.searchsorted(timeline.simulated[in_order], timeline.working)]
        values = values[..., next_target_step]
    steps = values.shape[-1]
    varies_in_space = values.size > steps
    if varies_in_space:
        values = np.broadcast_to(values, (*place_shape, steps))
    return values.reshape(-1, steps)


def _at_rows(column: Array, rows: Array) -> Array:
    """Return some rows of a (place or 1, working step or 1) column. A single row stays single, unless none is taken."""
    return column[rows] if len(column) > 1 else column[: len(rows)]

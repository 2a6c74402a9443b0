"""A prediction's target, checked against the fit: its places, its times and its covariates.

A target is of one of three kinds, which differ in the points that count as asked for. A point that was asked for
and cannot be predicted is an error. Any other such point is NaN.

- The default target is the fitted data, of which no point is asked for.
- Of held-out data, the points that have a value are asked for.
- Of the user's target, every point is asked for. If it has no times it gets the fit's, and then the steps at which no
  site was surveyed are not asked for.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.components.geometry import Locations
from xstbayes.components.timeline import Timeline
from xstbayes.components.trend import Trend
from xstbayes.data.conventions import conforming
from xstbayes.data.incoming import is_timeless
from xstbayes.data.layout import TIME_DIMS
from xstbayes.formula.features import Part
from xstbayes.prediction.targets import locations, times, unread
from xstbayes.prediction.targets.covariates import CovariateSource, parts_to_evaluate, read_variables
from xstbayes.prediction.targets.needs import Needs
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.readers.point_tables import LISTED, as_target
from xstbayes.results.outcome import Outcome
from xstbayes.spatial.crs import Places, places, position_names, read_crs, with_crs
from xstbayes.warn import warn


@dataclass(frozen=True, eq=False)
class Targets:
    """A target that has been checked. Arrays over the places are flat, in C order of `places.dims`."""

    data: xr.Dataset
    places: Places  # in the fit's CRS
    where: Locations
    inside: Array  # which places are to be predicted
    time_dims: tuple[str, ...]  # those of "segment" and "time" that the target has
    timeline: Timeline
    variables: dict[str, xr.Variable]  # all that the prediction reads, which may be lazy
    parts: tuple[Part, ...]  # of the design, which read those variables
    left_out: tuple[str, ...]  # the exposures that the result is without
    unasked: list[xr.Variable]  # for each response, the points that came along without the user's asking

    @property
    def sites(self) -> Array:
        """Each place's index among the fitted sites, or -1."""
        return self.where.sites

    @property
    def is_grid(self) -> bool:
        return len(self.places.dims) == 2

    @property
    def absent_dims(self) -> list[str]:
        """The time dims that the target lacks, and that the result must lack too."""
        return [dim for dim in TIME_DIMS if dim not in self.time_dims]

    @property
    def unlisted(self) -> xr.Variable:
        """The places and times for which a table had no row."""
        if LISTED in self.data.coords:
            return ~self.data.variables[LISTED]
        return xr.Variable((), False)

    @cached_property
    def coords(self) -> xr.Dataset:
        """The coordinates that a result keeps, with the CRS."""
        dims = {*self.places.dims, *self.time_dims}
        kept = {name: coord.variable.compute() for name, coord in self.data.coords.items() if set(coord.dims) <= dims}
        for variable in kept.values():
            variable.encoding = {}
        return xr.Dataset(coords=kept)

    def described(self, subject: str) -> str:
        """Return a result's long name, with what it leaves out."""
        if self.left_out:
            return f"{subject}, without {' and '.join(self.left_out)}"
        return subject

    def warn_if_pooled(self, what: str) -> None:
        """Warn if what is meant for each segment runs over several."""
        if "segment" in self.time_dims:
            return
        labels = times.segment_labels(self.data, self.timeline.real.shape)
        label_count = 0 if labels is None else len(pd.unique(labels.ravel()))
        if label_count > 1:
            spanned = f"{label_count} of its own"
        elif len(self.timeline.spans) > 1:
            spanned = f"{len(self.timeline.spans)} of the fit's"
        else:
            return
        warn(
            f"The target has no 'segment' dim, so each {what} runs over all its times, which span {spanned} "
            "segments. For one value in each, pass target.stbayes.segment('year') or the like, or read a table "
            "with stb.from_dataframe and its segment=."
        )

    def label(self, variables: dict[str, xr.Variable], attrs: dict[str, Any], **extra_coords: Array) -> xr.Dataset:
        """Return a result with the target's coordinates and CRS."""
        dims = {dim for variable in variables.values() for dim in variable.dims}
        on_other_dims = [name for name, coord in self.coords.coords.items() if set(coord.dims) - dims]
        coords = self.coords.drop_vars(on_other_dims)
        coords = coords.drop_vars([name for name in variables if name in coords.coords])
        result = xr.Dataset(variables, coords.coords, attrs)
        if self.time_dims and set(self.time_dims) <= dims:
            result.coords["horizon"] = self._horizon()
        result = result.assign_coords(extra_coords)
        return conforming(with_crs(result, read_crs(self.data) or self.places.crs))

    def _horizon(self) -> xr.Variable:
        horizon = np.zeros(self.timeline.real.shape, dtype=int)
        horizon[self.timeline.real] = self.timeline.horizon
        attrs = {"long_name": "steps past the end of the data"}
        return xr.Variable(TIME_DIMS, horizon, attrs).squeeze(self.absent_dims)


def read_targets(outcome: Outcome, target: Any, needs: Needs, is_held_out: bool = False) -> Targets:
    """Check a target, which is the fitted data if None, and pick out the variables that a prediction `needs`."""
    labelled = outcome.labelled
    is_default = target is None
    target = _as_dataset(labelled, target)

    # Places.
    positions = places(target).like(labelled.places)
    if not len(positions.xy):
        raise ValueError("The target holds no place. Check the selection that made it.")
    sites = locations.fitted_sites(labelled, target, positions)
    # A fitted site takes the fit's very position, which rounding or a reprojection may have moved.
    positions = replace(positions, xy=np.where(sites[:, None] >= 0, labelled.places.xy[sites], positions.xy))
    inside = _inside(labelled, target, positions, is_users=not (is_default or is_held_out))
    locations.warn_if_far(labelled, positions.xy[inside])

    # Timestamps. What was asked for is settled before a target with no times gets the fit's.
    unasked = _unasked(labelled, target, is_default, is_held_out)
    target, dates = times.with_times(labelled, target)
    timestamps = dates.variable.set_dims({dim: dates.sizes.get(dim, 1) for dim in TIME_DIMS}).values
    unread.warn_of_unread_hours(labelled, target, timestamps)

    # Covariates.
    source = CovariateSource(labelled, target, positions, timestamps)
    parts = parts_to_evaluate(source, needs)
    variables = read_variables(outcome, source, parts, needs.extra_variables)
    left_out = labelled.design.variables_of(*(part for part in needs.parts if part not in parts))

    # Heights. A place that has none is not predicted.
    where = locations.with_heights(source, sites)
    for name, heights in where.heights.items():
        has_height = np.isfinite(heights) | ~inside
        if is_default:
            locations.warn_of_missing_heights(name, has_height)
        elif not is_held_out:
            locations.check_heights(target, positions, name, has_height)
        inside = inside & has_height

    # Steps. Only a prediction that evaluates the mean needs the earlier steps that its lags run through.
    trend = labelled.structure.trend if "mean" in parts else Trend()
    timeline = times.match_times(labelled, timestamps, times.segment_labels(target, timestamps.shape), trend)
    return Targets(
        data=target,
        places=positions,
        where=where,
        inside=inside,
        time_dims=tuple(dim for dim in TIME_DIMS if dim in dates.dims),
        timeline=timeline,
        variables=variables,
        parts=parts,
        left_out=left_out,
        unasked=unasked,
    )


def _as_dataset(labelled: LabelledProblem, target: Any) -> xr.Dataset:
    """Return the target as a Dataset, in which even a single place lies along a dim."""
    dataset = labelled.data
    if target is not None:
        has_times_to_lend = not is_timeless(labelled.data)
        dataset = as_target(target, has_times_to_lend, labelled.data)
    if places(dataset).dims:
        return dataset
    names = list(position_names(dataset)[:2])
    dataset = dataset.reset_coords([name for name in names if name in dataset.coords])
    return dataset.expand_dims("site").set_coords(names)


def _inside(labelled: LabelledProblem, target: xr.Dataset, positions: Places, is_users: bool) -> Array:
    """Return the places that the target's coordinate `inside` marks, or all of them."""
    if "inside" in target.coords and target["inside"].dtype == bool:
        return target["inside"].variable.set_dims(positions.sizes).values.ravel()
    if is_users:
        unread.warn_of_unread_inside(labelled, target)
    return np.ones(len(positions.xy), dtype=bool)


def _unasked(labelled: LabelledProblem, target: xr.Dataset, is_default: bool, is_held_out: bool) -> list[xr.Variable]:
    """Return, for each response, the points at which a formula that has no value gives NaN and not an error."""
    everywhere = xr.Variable((), True)
    nowhere = xr.Variable((), False)
    if is_held_out:
        return [target.variables[name].isnull() if name in target else everywhere for name in labelled.responses]
    if is_default:
        return [everywhere] * len(labelled.responses)
    if times.has_times(labelled, target):
        return [nowhere] * len(labelled.responses)
    return _unsurveyed(labelled)


def _unsurveyed(labelled: LabelledProblem) -> list[xr.Variable]:
    """Return the (segment, time) steps at which each response has no value at any site."""
    observed = labelled.table(labelled.problem.frame.observed) == 1  # (response, site, step)
    unsurveyed = np.zeros((len(labelled.responses), *labelled.points.real.shape), dtype=bool)
    unsurveyed[:, labelled.points.real] = ~observed.any(axis=1)
    return [xr.Variable(TIME_DIMS, steps) for steps in unsurveyed]

"""A prediction's target, checked against the fit: its places, its times and its covariates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xstbayes._types import Array
from xstbayes.components.geometry import Locations
from xstbayes.components.timeline import Timeline
from xstbayes.components.trend import Trend
from xstbayes.data import clock, layout
from xstbayes.data.conventions import conforming
from xstbayes.data.incoming import is_timeless
from xstbayes.data.layout import TIME_DIMS
from xstbayes.formula.features import Part
from xstbayes.prediction import unread
from xstbayes.prediction.covariates import height, read_variables
from xstbayes.prediction.needs import Needs
from xstbayes.prediction.times import match_times
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.readers.point_tables import LISTED, as_target
from xstbayes.results.outcome import Outcome
from xstbayes.spatial.crs import Places, places, position_names, read_crs, with_crs
from xstbayes.warn import warn

# A position still matches a site's within these shares of the network, and of its own size.
_REPROJECTION, _SINGLE_PRECISION = 1e-5, 2e-7
# A place that is this many times the network's span from every site is probably in the wrong CRS.
_FAR = 2


@dataclass(frozen=True, eq=False)
class Targets:
    """Arrays over the places are flat, in C order of `places.dims`."""

    data: xr.Dataset
    places: Places  # in the fit's CRS
    where: Locations
    inside: Array
    time_dims: tuple[str, ...]
    timeline: Timeline
    variables: dict[str, xr.Variable]
    parts: tuple[Part, ...]  # of the design, which read them
    left_out: tuple[str, ...]  # the exposures that the result is without
    unasked: list[xr.Variable]  # for each response, the points that came along without the user's asking

    @property
    def sites(self) -> Array:
        return self.where.sites

    @property
    def is_grid(self) -> bool:
        return len(self.places.dims) == 2

    @property
    def unlisted(self) -> xr.Variable:
        """The places and times for which a table had no row."""
        return ~self.data.variables[LISTED] if LISTED in self.data.coords else xr.Variable((), False)

    def described(self, subject: str) -> str:
        """Return a result's long name, with what it leaves out."""
        return f"{subject}, without {' and '.join(self.left_out)}" if self.left_out else subject

    def warn_if_pooled(self, what: str) -> None:
        """Warn if what is meant for each segment runs over several."""
        if "segment" in self.time_dims:
            return
        labels = _segment_labels(self.data, self.timeline.real.shape)
        has_labels = 0 if labels is None else len(pd.unique(labels.ravel()))
        if has_labels > 1 or len(self.timeline.spans) > 1:
            spanned = f"{has_labels} of its own" if has_labels > 1 else f"{len(self.timeline.spans)} of the fit's"
            warn(
                f"The target has no 'segment' dim, so each {what} runs over all its times, which span {spanned} "
                "segments. For one value in each, pass target.stbayes.segment('year') or the like, or read a table "
                "with stb.from_dataframe and its segment=."
            )

    @cached_property
    def coords(self) -> xr.Dataset:
        """The coordinates that a result keeps, with the CRS."""
        dims = {*self.places.dims, *self.time_dims}
        kept = {name: each.variable.compute() for name, each in self.data.coords.items() if set(each.dims) <= dims}
        for variable in kept.values():
            variable.encoding = {}
        return xr.Dataset(coords=kept)

    def label(self, variables: dict[str, xr.Variable], attrs: dict[str, Any], **own: Array) -> xr.Dataset:
        """Return a result with the target's coordinates and CRS, and with coordinates of its `own`."""
        dims = {dim for variable in variables.values() for dim in variable.dims}
        coords = self.coords.drop_vars([name for name, each in self.coords.coords.items() if set(each.dims) - dims])
        coords = coords.drop_vars([name for name in variables if name in coords.coords])
        result = xr.Dataset(variables, coords.coords, attrs)
        if set(self.time_dims) <= dims and self.time_dims:
            horizon = np.zeros(self.timeline.real.shape, dtype=int)
            horizon[self.timeline.real] = self.timeline.horizon
            described = {"long_name": "steps past the end of the data"}
            result.coords["horizon"] = xr.Variable(TIME_DIMS, horizon, described).squeeze(self.absent_dims)
        return conforming(with_crs(result.assign_coords(own), read_crs(self.data) or self.places.crs))

    @property
    def absent_dims(self) -> list[str]:
        return [dim for dim in TIME_DIMS if dim not in self.time_dims]


def _has_times(labelled: LabelledProblem, target: xr.Dataset) -> bool:
    counted = clock.is_numeric(labelled.points.dates) and labelled.points.dates[0] == 0
    return "date" in target.variables or "time" in target.variables or (counted and "time" in target.dims)


def _with_times(labelled: LabelledProblem, target: xr.Dataset) -> tuple[xr.Dataset, xr.DataArray]:
    """Return the target and its timestamps. One with no time gets the fit's."""
    dates = layout.dates_of(target) if _has_times(labelled, target) else None
    if dates is None:
        if any(target.sizes.get(dim, 1) > 1 for dim in TIME_DIMS):
            raise ValueError(
                "The target's time dim has no timestamps. Give it some with target.assign_coords(time=...)."
            )
        if len(labelled.points.dates) > 1:
            unread.warn_of_unread_times(labelled, target, places(target).dims)
        target = target.squeeze([dim for dim in TIME_DIMS if dim in target.dims], drop=True)
        target = target.drop_vars("segment", errors="ignore")
        target = target.assign_coords(
            {n: c.variable for n, c in labelled.data.coords.items() if n in (*TIME_DIMS, "date")}
        )
        dates = layout.dates_of(target)
        if dates is None:
            return target, xr.DataArray(labelled.points.dates[0])
    if target.sizes.get("segment", 1) > 1 and "segment" not in dates.dims:
        raise ValueError("The target's segments all have the same times. Give it a date(segment, time) coordinate.")
    # With one segment, its dates may lie on time alone.
    dates = xr.DataArray(dates.variable.set_dims({dim: target.sizes[dim] for dim in TIME_DIMS if dim in target.dims}))
    return target.assign_coords(date=dates.variable.copy()), dates


def _segment_labels(target: xr.Dataset, shape: tuple[int, ...]) -> Array | None:
    """Return the (segment, time) labels of a target's times, if it gives each of them one."""
    labels = target.variables.get("segment")
    if labels is None or not set(labels.dims) <= set(TIME_DIMS) or labels.isnull().any():
        return None
    return layout.broadcast(labels, dict(zip(TIME_DIMS, shape, strict=True)))


def _tolerance(fitted: Array) -> float:
    return _REPROJECTION * np.ptp(fitted, axis=0).max() + _SINGLE_PRECISION * abs(fitted).max()


def _fitted_sites(labelled: LabelledProblem, target: xr.Dataset, where: Places) -> Array:
    """Return each place's index among the fitted sites, or -1. Its position must match, and so must any label."""
    if where.dims != ("site",):
        return np.full(len(where.xy), -1)
    metric = labelled.structure.metric
    fitted, wanted = metric.embed(labelled.places.xy), metric.embed(where.xy)
    tolerance = _tolerance(fitted)
    if "site" in target.coords:
        labels = pd.Index(labelled.points.data["site"].values.astype(str))
        sites = labels.get_indexer(pd.Index(target["site"].values.astype(str)))
    else:
        distances, nearest = KDTree(fitted).query(wanted, k=2)
        # With no label, nothing says which of several instruments at one place is meant.
        sites = np.where(distances[:, 1] > tolerance, nearest[:, 0], -1)
    return np.where(np.linalg.norm(fitted[sites] - wanted, axis=1) <= tolerance, sites, -1)


def _warn_if_far(labelled: LabelledProblem, xy: Array) -> None:
    metric = labelled.structure.metric
    own = metric.embed(labelled.places.xy)
    extent = float(np.linalg.norm(np.ptp(own, axis=0)))
    nearest = KDTree(own).query(metric.embed(xy))[0]
    if extent and (far := nearest > _FAR * extent).any():
        warn(
            f"{far.sum():,} of the target's places are far from every site: up to {nearest.max():,.4g} "
            f"{metric.unit_label}, where the network spans {extent:,.4g}. Check their CRS and the order of "
            "longitude and latitude. The data say little about such places."
        )


def _locations(labelled: LabelledProblem, target: xr.Dataset, where: Places, table: Array, sites: Array) -> Locations:
    """Return the places with their heights. One at another height than a fitted site's is not that site."""
    heights = {name: height(labelled, target, name, where, table, sites) for name in labelled.structure.heights}
    for name, given in heights.items():
        fitted = labelled.sites.heights[name]
        sites = np.where(abs(given - fitted[sites]) <= _tolerance(fitted), sites, -1)
    exact = {name: np.where(sites >= 0, labelled.sites.heights[name][sites], given) for name, given in heights.items()}
    return Locations(where.xy, sites, exact)


def _with_height(target: xr.Dataset, name: str, where: Places, known: Array) -> Array:
    """Return the places that have a height. A grid's other cells, as over the sea, are skipped."""
    if known.any() and (len(where.dims) == 2 or known.all()):
        return known
    first = int(known.argmin())
    has_labels = where.dims == ("site",) and "site" in target.coords
    place = f"site {target['site'].values.tolist()[first]!r}" if has_labels else f"{where.xy[first].tolist()}"
    raise ValueError(f"{name!r} is missing in the target at {place}. Fill it, or leave that place out.")


def _unsurveyed(labelled: LabelledProblem) -> list[xr.Variable]:
    """Return the (segment, time) steps at which each response has no value at any site."""
    tables = np.zeros((len(labelled.responses), *labelled.points.real.shape), dtype=bool)
    tables[:, labelled.points.real] = ~(labelled.table(labelled.problem.frame.observed) == 1).any(axis=1)
    return [xr.Variable(TIME_DIMS, table) for table in tables]


def _unasked(
    labelled: LabelledProblem, target: xr.Dataset, is_default: bool, is_held_out: bool, has_times: bool
) -> list[xr.Variable]:
    """Return, for each response, the points at which a formula that has no value gives NaN and not an error."""
    if is_held_out:
        return [
            target.variables[name].isnull() if name in target else xr.Variable((), True) for name in labelled.responses
        ]
    if is_default or has_times:
        return [xr.Variable((), is_default)] * len(labelled.responses)
    return _unsurveyed(labelled)


def read_targets(outcome: Outcome, target: Any, needs: Needs, is_held_out: bool = False) -> Targets:
    """Check a target, which is the fitted data if None, and pick out the variables that a prediction `needs`.

    Of data that are held out, only the points with a value are asked for.
    """
    labelled, is_default = outcome.labelled, target is None
    target = labelled.data if is_default else as_target(target, not is_timeless(labelled.data), labelled.data)
    if not places(target).dims:
        positions = list(position_names(target)[:2])
        target = target.reset_coords([name for name in positions if name in target.coords])
        target = target.expand_dims("site").set_coords(positions)
    where = places(target).like(labelled.places)
    if not len(where.xy):
        raise ValueError("The target holds no place. Check the selection that made it.")
    sites = _fitted_sites(labelled, target, where)
    where = replace(where, xy=np.where(sites[:, None] >= 0, labelled.places.xy[sites], where.xy))
    inside = np.ones(len(sites), dtype=bool)
    if "inside" in target.coords and target["inside"].dtype == bool:
        inside = target["inside"].variable.set_dims(where.sizes).values.ravel()
    elif not (is_default or is_held_out):
        unread.warn_of_unread_inside(labelled, target)
    _warn_if_far(labelled, where.xy[inside])

    unasked = _unasked(labelled, target, is_default, is_held_out, _has_times(labelled, target))
    target, dates = _with_times(labelled, target)
    table = dates.variable.set_dims({dim: dates.sizes.get(dim, 1) for dim in TIME_DIMS}).values
    unread.warn_of_unread_hours(labelled, target, table)
    parts, variables = read_variables(outcome, target, needs, where, table)
    left_out = labelled.design.variables_of(*(part for part in needs.parts if part not in parts))
    locations = _locations(labelled, target, where, table, sites)
    for name, heights in locations.heights.items():
        known = np.isfinite(heights) | ~inside
        if is_default and not known.all():
            warn(
                f"{(~known).sum()} sites with no data have no {name!r}, so the prediction is NaN there. Give them one."
            )
        inside = inside & (known if is_default or is_held_out else _with_height(target, name, where, known))
    time_dims = tuple(dim for dim in TIME_DIMS if dim in dates.dims)
    trend = labelled.structure.trend if "mean" in parts else Trend()
    timeline = match_times(labelled, table, _segment_labels(target, table.shape), trend)
    return Targets(target, where, locations, inside, time_dims, timeline, variables, parts, left_out, unasked)

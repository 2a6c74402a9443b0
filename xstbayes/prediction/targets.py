"""A prediction's target, checked against the fit: its places, its times and its covariates."""

from collections.abc import Sequence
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
from xstbayes.data import clock, layout
from xstbayes.data.conventions import conforming
from xstbayes.data.incoming import is_timeless
from xstbayes.data.layout import TIME_DIMS
from xstbayes.inference.study import Study
from xstbayes.prediction.covariates import covariate, exposures, height, known_errors
from xstbayes.prediction.times import match_times
from xstbayes.readers.point_tables import LISTED, as_target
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

    @property
    def sites(self) -> Array:
        return self.where.sites

    @property
    def is_grid(self) -> bool:
        return len(self.places.dims) == 2

    @property
    def has_unlisted(self) -> bool:
        """Whether the target was a table that had no row for some of its places and times."""
        return LISTED in self.data.coords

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


def _with_times(study: Study, target: xr.Dataset) -> tuple[xr.Dataset, xr.DataArray]:
    """Return the target and its timestamps. One with no time gets the fit's."""
    dates = layout.dates_of(target)
    stamped = "date" in target.variables or "time" in target.variables
    counted = clock.is_numeric(study.points.dates) and study.points.dates[0] == 0
    if not stamped and not (counted and dates is not None):
        dates = None
    if dates is None:
        if any(target.sizes.get(dim, 1) > 1 for dim in TIME_DIMS):
            raise ValueError(
                "The target's time dim has no timestamps. Give it some with target.assign_coords(time=...)."
            )
        target = target.squeeze([dim for dim in TIME_DIMS if dim in target.dims], drop=True)
        target = target.assign_coords(
            {n: c.variable for n, c in study.data.coords.items() if n in (*TIME_DIMS, "date")}
        )
        dates = layout.dates_of(target)
        if dates is None:
            return target, xr.DataArray(study.points.dates[0])
    if target.sizes.get("segment", 1) > 1 and "segment" not in dates.dims:
        raise ValueError("The target's segments all have the same times. Give it a date(segment, time) coordinate.")
    # With one segment, its dates may lie on time alone.
    dates = xr.DataArray(dates.variable.set_dims({dim: target.sizes[dim] for dim in TIME_DIMS if dim in target.dims}))
    return target.assign_coords(date=dates.variable.copy()), dates


def _fitted_sites(study: Study, target: xr.Dataset, where: Places) -> Array:
    """Return each place's index among the fitted sites, if both its label and its position match."""
    if where.dims != ("site",) or "site" not in target.coords:
        return np.full(len(where.xy), -1)
    labels = pd.Index(study.points.data["site"].values.astype(str))
    found = labels.get_indexer(pd.Index(target["site"].values.astype(str)))
    metric = study.structure.metric
    own, theirs = metric.embed(study.places.xy), metric.embed(where.xy)
    near = _REPROJECTION * np.ptp(own, axis=0).max() + _SINGLE_PRECISION * abs(own).max()
    return np.where(np.linalg.norm(own[found] - theirs, axis=1) <= near, found, -1)


def _warn_if_far(study: Study, xy: Array) -> None:
    from scipy.spatial import KDTree

    metric = study.structure.metric
    own = metric.embed(study.places.xy)
    extent = float(np.linalg.norm(np.ptp(own, axis=0)))
    nearest = KDTree(own).query(metric.embed(xy))[0]
    if extent and (far := nearest > _FAR * extent).any():
        warn(
            f"{far.sum():,} of the target's places are far from every site: up to {nearest.max():,.4g} "
            f"{metric.unit_label}, where the network spans {extent:,.4g}. Check their CRS and the order of "
            "longitude and latitude. The data say little about such places."
        )


def _check_listed(target: xr.Dataset, variables: dict[str, xr.Variable]) -> None:
    """Refuse a table's rows that lack a covariate, which would pass for places and times that have no row."""
    for name, variable in variables.items():
        gaps = target[LISTED].variable & variable.isnull()
        if gaps.any():
            first = target[LISTED][dict(zip(gaps.dims[:2], np.argwhere(gaps.values)[0], strict=False))]
            raise ValueError(
                f"{name!r} is missing in the target at site {first['site'].item()!r}, "
                f"{clock.show(first['time'].values)}. Fill it, or leave that row out."
            )


def _with_height(target: xr.Dataset, name: str, where: Places, known: Array) -> Array:
    """Return the places that have a height. A grid's other cells, as over the sea, are skipped."""
    if known.any() and (len(where.dims) == 2 or known.all()):
        return known
    first = int(known.argmin())
    labelled = where.dims == ("site",) and "site" in target.coords
    place = f"site {target['site'].values.tolist()[first]!r}" if labelled else f"{where.xy[first].tolist()}"
    raise ValueError(f"{name!r} is missing in the target at {place}. Fill it, or leave that place out.")


def read_targets(study: Study, target: Any, names: Sequence[str], trend: Trend, with_features: bool = True) -> Targets:
    """Check a target, which is the fitted data if None, and pick out the variables called `names` for a `trend`.

    For the features it also picks the exposures, if it has them, and the known errors.
    """
    target = study.data if target is None else as_target(target, timed=not is_timeless(study.data))
    if not places(target).dims:
        positions = list(position_names(target)[:2])
        target = target.reset_coords([name for name in positions if name in target.coords])
        target = target.expand_dims("site").set_coords(positions)
    where = places(target).like(study.places)
    if not len(where.xy):
        raise ValueError("The target holds no place. Check the selection that made it.")
    if "draw" in target.dims:
        target = target.drop_dims("draw")
    sites = _fitted_sites(study, target, where)
    where = replace(where, xy=np.where(sites[:, None] >= 0, study.places.xy[sites], where.xy))
    inside = np.ones(len(sites), dtype=bool)
    if "inside" in target.coords and target["inside"].dtype == bool:
        inside = target["inside"].variable.set_dims(where.sizes).values.ravel()
    _warn_if_far(study, where.xy[inside])

    target, dates = _with_times(study, target)
    table = dates.variable.set_dims({dim: dates.sizes.get(dim, 1) for dim in TIME_DIMS}).values
    if with_features:
        names = [*names, *exposures(study, target)]
    variables = {name: covariate(study, target, name, where, table) for name in names}
    if LISTED in target.coords:
        _check_listed(target, variables)
    if with_features and study.design.error:
        variables[study.design.error] = known_errors(study, target, where, table)
    heights = {name: height(study, target, name, where, table, sites) for name in study.structure.heights}
    for name, own in heights.items():
        inside = inside & _with_height(target, name, where, np.isfinite(own) | ~inside)
    time_dims = tuple(dim for dim in TIME_DIMS if dim in dates.dims)
    labelled = "segment" in target.variables and set(target["segment"].dims) <= {"segment"}
    timeline = match_times(study, table, np.atleast_1d(target["segment"].values) if labelled else None, trend)
    return Targets(target, where, Locations(where.xy, sites, heights), inside, time_dims, timeline, variables)

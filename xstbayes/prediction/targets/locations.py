"""Where a target's places are: which of them are fitted sites, and at what heights they stand."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xstbayes._types import Array
from xstbayes.components.geometry import Locations
from xstbayes.data.layout import TIME_DIMS
from xstbayes.prediction.targets.covariates import CovariateSource
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.spatial.crs import Places
from xstbayes.warn import warn

# A reprojection may move a position by this share of the network's span.
_REPROJECTION = 1e-5
# Storage in single precision may move a position by this share of its size.
_SINGLE_PRECISION = 2e-7
# A place that is this many times the network's span from every site is probably in the wrong CRS.
_FAR = 2


def _tolerance(fitted: Array) -> float:
    """Return how far a position or a height may be from a fitted one, and still match it."""
    return _REPROJECTION * np.ptp(fitted, axis=0).max() + _SINGLE_PRECISION * abs(fitted).max()


def fitted_sites(labelled: LabelledProblem, target: xr.Dataset, positions: Places) -> Array:
    """Return each place's index among the fitted sites, or -1. Its position must match, and so must any label."""
    if positions.dims != ("site",):
        return np.full(len(positions.xy), -1)
    metric = labelled.structure.metric
    fitted = metric.embed(labelled.places.xy)
    wanted = metric.embed(positions.xy)
    tolerance = _tolerance(fitted)
    if "site" in target.coords:
        labels = pd.Index(labelled.points.data["site"].values.astype(str))
        candidates = labels.get_indexer(pd.Index(target["site"].values.astype(str)))
    else:
        distances, nearest = KDTree(fitted).query(wanted, k=2)
        # With no label, nothing says which of several instruments at one place is meant.
        candidates = np.where(distances[:, 1] > tolerance, nearest[:, 0], -1)
    is_there = np.linalg.norm(fitted[candidates] - wanted, axis=1) <= tolerance
    return np.where(is_there, candidates, -1)


def warn_if_far(labelled: LabelledProblem, xy: Array) -> None:
    """Warn of places that are so far from the network that their positions are probably misread."""
    metric = labelled.structure.metric
    fitted = metric.embed(labelled.places.xy)
    extent = float(np.linalg.norm(np.ptp(fitted, axis=0)))
    distances, _ = KDTree(fitted).query(metric.embed(xy))
    is_far = distances > _FAR * extent
    if extent and is_far.any():
        warn(
            f"{is_far.sum():,} of the target's places are far from every site: up to {distances.max():,.4g} "
            f"{metric.unit_label}, where the network spans {extent:,.4g}. Check their CRS and the order of "
            "longitude and latitude. The data say little about such places."
        )


def with_heights(source: CovariateSource, sites: Array) -> Locations:
    """Return the places with their heights. A place at another height than a fitted site's is not that site."""
    labelled = source.labelled
    given = {name: _heights(source, name, sites) for name in labelled.structure.heights}
    for name, heights in given.items():
        fitted = labelled.sites.heights[name]
        is_level = abs(heights - fitted[sites]) <= _tolerance(fitted)
        sites = np.where(is_level, sites, -1)
    # The places that are still fitted sites take the fit's very heights.
    exact = {
        name: np.where(sites >= 0, labelled.sites.heights[name][sites], heights) for name, heights in given.items()
    }
    return Locations(source.positions.xy, sites, exact)


def _heights(source: CovariateSource, name: str, sites: Array) -> Array:
    """Return each place's height, or NaN. A fitted site has the fit's, unless the target gives it another."""
    fitted = np.where(sites >= 0, source.labelled.sites.heights[name][sites], np.nan)
    if name not in source.target.variables and (sites >= 0).all():
        return fitted
    variable = source.variable(name)
    if variable.dtype.kind not in "iuf":
        raise TypeError(f"The target's {name!r} must hold numbers, not {variable.dtype} values. Convert it first.")
    time_dims = [dim for dim in TIME_DIMS if dim in variable.dims]
    lowest = variable.min(time_dims).compute()
    highest = variable.max(time_dims).compute()
    if (lowest < highest).any():
        raise ValueError(f"The target's {name!r} changes in time, but a place has one height. Select one time of it.")
    given = lowest.set_dims(source.positions.sizes).values.ravel()
    return np.where(np.isnan(given), fitted, given)


def warn_of_missing_heights(name: str, has_height: Array) -> None:
    """Warn of sites in the fitted data that have no height. Only a site with no data can lack one."""
    if not has_height.all():
        warn(
            f"{(~has_height).sum()} sites with no data have no {name!r}, so the prediction is NaN there. Give them one."
        )


def check_heights(target: xr.Dataset, positions: Places, name: str, has_height: Array) -> None:
    """Refuse a place that has no height. Some of a grid's cells may have none, as over the sea."""
    is_grid = len(positions.dims) == 2
    if has_height.any() and (is_grid or has_height.all()):
        return
    first = int(has_height.argmin())
    if positions.dims == ("site",) and "site" in target.coords:
        place = f"site {target['site'].values.tolist()[first]!r}"
    else:
        place = f"{positions.xy[first].tolist()}"
    raise ValueError(f"{name!r} is missing in the target at {place}. Fill it, or leave that place out.")

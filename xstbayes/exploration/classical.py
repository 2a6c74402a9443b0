"""Ordinary and universal kriging, one step at a time, with covariance parameters taken as known."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.data import clock, matching
from xstbayes.data.conventions import conforming
from xstbayes.data.incoming import is_timeless
from xstbayes.data.layout import dates_of
from xstbayes.exploration import stations
from xstbayes.exploration.variogram import check_parameters, empirical, fit_variogram
from xstbayes.formula.calendar import DateVariable
from xstbayes.gaussian.kriging import Kriging, kriging_variance
from xstbayes.readers.point_tables import LISTED, as_target
from xstbayes.spatial.correlation import correlation
from xstbayes.spatial.crs import Places, places, position_names, read_crs, with_crs
from xstbayes.spatial.distance import Metric
from xstbayes.warn import warn

_BLOCK = 2**22  # elements in the largest array of one block of targets
# A step's design has no direction under the first share of its largest. A target lies along one beyond the second.
_RANK, _OUTSIDE = 1e-10, 1e-7
# Targets that are all this many times the network's span away are probably in the wrong CRS.
_FAR = 3
# A cell has an estimate and a variance at each step, and a pair of sites is in about five matrices.
_CELL_BYTES, _PAIR_BYTES = 16, 40


def krige_each_step(
    ds: xr.Dataset,
    formula: str,
    target: Any,
    *,
    covariance: str = "exponential",
    parameters: Mapping[str, float] | None = None,
    distance: str | None = None,
    units: str | None = None,
    transform: Any = None,
) -> xr.Dataset:
    """Return what `ds.stbayes.krige` documents."""
    data = stations.read_stations(ds, formula, transform)
    if dated := [name for name in data.formula.variables if isinstance(name, DateVariable)]:
        raise ValueError(f"Each step is kriged with its own coefficients, so {dated[0]} adds nothing. Leave it out.")
    shape = correlation(covariance)
    metric = Metric.choose(data.places.crs, distance, units, smooth=shape.smooth)
    given = dict(parameters or {})
    if len(check_parameters(given, covariance)) > len(given):
        given = fit_variogram(empirical(data, metric), covariance, weights="cressie", **given)
    nugget, sill = float(given["nugget"]), float(given["sill"])

    def field(distances: Array) -> Array:
        return sill * shape(given["decay"] * distances, given.get("smoothness"))

    target, steps = _with_times(target, ds, data)
    cells = places(target).like(data.places)
    if not cells.dims:
        raise ValueError("The target has one position and no dim. Select it with a list, as in .sel(site=['a']).")
    target = _with_covariates(target, data)
    sizes = cells.sizes | matching.time_dims(target)
    count = len(data.values)
    memory.require(
        _CELL_BYTES * len(cells.xy) * len(steps), "The kriged maps", "Select fewer times, or a coarser grid."
    )
    memory.require(
        _PAIR_BYTES * count**2, f"Kriging from {count:,} sites", "Fit a GPP or SPDE model, and use fit.krige."
    )
    among = field(metric.among(data.places.xy)) + nugget * np.eye(count)
    values = data.values.reshape(count, -1)
    design = data.design.reshape(count, values.shape[1], len(data.encoder.terms))
    patterns: dict[bytes, list[int]] = {}
    for at in np.flatnonzero(steps >= 0).tolist():
        patterns.setdefault((~np.isnan(values[:, steps[at]])).tobytes(), []).append(at)

    out = np.full((2, len(cells.xy), len(steps)), np.nan)
    width = math.prod(cells.shape[1:])
    rows = max(_BLOCK // (width * max(count, len(steps) * design.shape[2])), 1)
    nearest, undetermined = np.inf, set()
    for start in range(0, cells.shape[0], rows):
        block = target.isel({cells.dims[0]: slice(start, start + rows)})
        wanted, ours = _design(block, data, cells, {dim: block.sizes[dim] for dim in sizes}, steps >= 0)
        if not wanted.size:
            continue
        wanted += start * width
        apart = metric.between(data.places.xy, cells.xy[wanted])
        nearest, across = min(nearest, apart.min()), field(apart)
        for pattern, columns in patterns.items():
            seen = np.frombuffer(pattern, bool)
            if not seen.any():
                continue
            kriging = Kriging(among[np.ix_(seen, seen)], averages=True)
            weights = kriging.weights(across[seen].T)
            simple = nugget + kriging_variance(sill, weights)
            for at in columns:
                step = steps[at]
                white = kriging.whiten(values[seen, step]), kriging.whiten(design[seen, step])
                estimate, added, free = _universal(*white, weights.T, ours[:, at])
                out[:, wanted, at] = np.where(free, np.nan, [estimate, simple + added])
                undetermined |= {int(step)} if free.any() else set()
    _warn(undetermined, nearest, data, metric)
    return _labelled(out, sizes, target, data).assign_attrs(
        formula=data.formula.text,
        covariance=covariance,
        distance_units=metric.unit_label,
        **{name: float(value) for name, value in given.items()},
    )


def _universal(values: Array, design: Array, weights: Array, ours: Array) -> tuple[Array, Array, Array]:
    """Krige whitened `values`, given whitened (site, term) and (site, target) arrays and the targets' design.

    Return the estimates, the variance that comes of estimating the coefficients, and which targets depend on
    coefficients that this step's data leave free.
    """
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1
    left, singular, right = np.linalg.svd(design / norms, full_matrices=False)
    keep = singular > _RANK * singular.max(initial=0)
    left, singular, right, ours = left[:, keep], singular[keep], right[keep], ours / norms
    within = ours @ right.T
    free = np.linalg.norm(ours - within @ right, axis=1) > _OUTSIDE * np.linalg.norm(ours, axis=1)
    bias = within / singular - weights.T @ left
    return weights.T @ values + bias @ (left.T @ values), (bias**2).sum(axis=1), free


def _with_times(target: Any, ds: xr.Dataset, data: stations.Stations) -> tuple[xr.Dataset, Array]:
    """Return the target with its times, and the data's step for each of them: -1 for padding."""
    target = as_target(target, timed=not is_timeless(ds), data=ds)
    held = data.ds["date"].values.ravel()
    if dates_of(ds) is None:  # one map, which a target with several times cannot share
        if math.prod(matching.time_dims(target).values()) > 1:
            raise ValueError("The target has several times, and the data have none. Select one time of the target.")
        return target, np.zeros(1, int)
    if dates_of(target) is None:
        if "segment" in target.dims:
            raise ValueError("The target has segments but no times. Give it a 'date' coordinate, or select one.")
        times = {
            name: ds[name].variable for name in ("segment", "time", "date") if name in ds.variables or name in ds.dims
        }
        target = target.assign_coords(times)
    wanted = np.asarray(matching.stamps_of(target))
    steps = matching.find_times(wanted, held)
    absent = (steps < 0) & ~clock.missing(wanted)
    if absent.any():
        raise ValueError(
            f"{absent.sum()} of the target's times are not in the data (first: "
            f"{clock.show(wanted[absent][0])}). Kriging takes each step on its own: select the data's "
            "times, or forecast with ds.stbayes.fit. "
            + clock.matching_advice("target", clock.Clock.infer(data.ds["date"].values))
        )
    return target, steps


def _with_covariates(target: xr.Dataset, data: stations.Stations) -> xr.Dataset:
    """Check that the target's covariates mean what the data's do."""
    data.formula.check(target, response=False)
    *ours, crs = position_names(data.ds)
    *theirs, their_crs = position_names(target)
    for name in data.formula.variables:
        if name in ours and name in theirs and None not in (crs, their_crs) and crs != their_crs:
            raise ValueError(
                f"The formula uses the position {name!r}, which is in another CRS in the target. Give the "
                "target in the data's CRS, or copy the covariate to another name in both."
            )
        matching.check_units(data.ds[name], target[name])
    if "inside" in target.variables and target["inside"].dtype != bool:
        raise TypeError("The target's 'inside' must be true or false. Convert it with .astype(bool), or rename it.")
    return target


def _design(
    block: xr.Dataset, data: stations.Stations, cells: Places, sizes: dict[Hashable, int], real: Array
) -> tuple[Array, Array]:
    """Return the positions of a block's cells that are to be kriged, and their (cell, step, term) design."""
    own = {dim: sizes[dim] for dim in cells.dims}
    count = math.prod(own.values())
    inside = stations.column(block["inside"], own) if "inside" in block.variables else np.ones(count, bool)
    used = np.outer(inside, real).ravel()
    if LISTED in block.coords:
        used &= stations.column(block[LISTED], sizes)
    columns = {name: stations.column(block[name], sizes)[used] for name in data.formula.variables}
    longitude = position_names(data.ds)[0]
    if longitude in columns and cells.crs is not None and cells.crs.is_geographic:
        middle = float(data.ds[longitude].mean())  # 0 to 360 on one side and -180 to 180 on the other
        columns[longitude] = (columns[longitude] - middle + 180) % 360 - 180 + middle
    design: Array = np.full((len(used), len(data.encoder.terms)), np.nan)
    design[used] = data.encoder.matrix(columns, int(used.sum()))
    for name in data.formula.variables if cells.dims == ("site",) else ():
        absent = stations.column(block[name].isnull(), sizes) & used
        if absent.any():
            coords = {
                key: block[key].variable for key in ("site", "time", "date") if key in block.coords or key in sizes
            }
            where = xr.DataArray(absent.reshape(tuple(sizes.values())), coords, tuple(sizes))
            raise ValueError(
                f"{name!r} is missing in the target (first: {matching.first_point(where)}). Fill it, or "
                "leave that site or time out."
            )
    design = design.reshape(count, len(real), design.shape[1])
    wanted = np.flatnonzero(inside & ~np.isnan(design.sum(axis=2)).all(axis=1))
    return wanted, design[wanted]


def _warn(undetermined: set[int], nearest: float, data: stations.Stations, metric: Metric) -> None:
    if undetermined:
        first = data.ds["date"].values.ravel()[min(undetermined)]
        warn(
            f"At {len(undetermined)} steps (first: {clock.show(first)}) the observed sites do not determine "
            f"the coefficients of {data.formula.text!r}, so targets that depend on them are NaN. Use fewer "
            "terms."
        )
    if 0 < _FAR * metric.extent(data.places.xy) < nearest < np.inf:
        warn(
            f"Every target is at least {nearest:,.4g} {metric.unit_label} from the nearest site, so the "
            "result is only the trend. Check the target's CRS, and the order of its x and y."
        )


def _labelled(out: Array, sizes: dict[Hashable, int], target: xr.Dataset, data: stations.Stations) -> xr.Dataset:
    dims, out = tuple(sizes), out.reshape(2, *sizes.values())
    estimate, variance = ({"long_name": f"kriged {data.label}"}, {"long_name": f"kriging variance of {data.label}"})
    if data.units:
        estimate["units"], variance["units"] = data.units, stations.squared(data.units)
    kept = target.set_coords(position_names(target)[:2]).coords
    coords = {name: values.variable for name, values in kept.items() if set(values.dims) <= set(dims)}
    result = xr.Dataset({"estimate": (dims, out[0], estimate), "variance": (dims, out[1], variance)}, coords)
    # CF puts a grid's time first.
    ordered = result if "site" in dims else result.transpose(*matching.time_dims(result), ...)
    return conforming(with_crs(ordered, read_crs(target) or data.places.crs))

"""Predictors that need no model, for a model to beat."""

import numpy as np
import xarray as xr
from scipy.ndimage import convolve1d

from xstbayes._types import Array
from xstbayes.data.incoming import position_variables
from xstbayes.data.layout import canonical
from xstbayes.data.matching import on_times_of, stamps_of
from xstbayes.spatial.crs import places
from xstbayes.spatial.distance import Metric


def naive_predictions(truth: xr.DataArray, training: xr.DataArray, window: int) -> dict[str, xr.DataArray]:
    """Predict `truth` from the `training` sites, leaving out each site itself and the rest of its fold.

    "mean" is the mean over those sites at each step, "nearest" the value of the nearest one that has a value,
    and "trend" the same for their running means over `window` steps. The last two need positions, and the
    last needs time.
    """
    allowed = training.indexes["site"].get_indexer(truth.indexes["site"])[:, None] != np.arange(training.sizes["site"])
    if all("fold" in values.coords and values["fold"].dims == ("site",) for values in (truth, training)):
        allowed &= truth["fold"].values[:, None] != training["fold"].values
    table = on_times_of(training, truth)
    with np.errstate(invalid="ignore"):
        found = {"mean": (allowed @ np.nan_to_num(table)) / (allowed @ np.isfinite(table).astype(float))}
    if position_variables(truth) and position_variables(training):
        sources = places(training)
        # Chords put neighbours in the order that geodesics do, at a fraction of the cost.
        distance = Metric.choose(sources.crs, smooth=True).between(places(truth).like(sources).xy, sources.xy)
        ranked = [order[keep[order]] for order, keep in zip(distance.argsort(kind="stable"), allowed, strict=True)]
        needed = truth.notnull().values.reshape(len(ranked), -1)
        found["nearest"] = _nearest(table, ranked, needed)
        stamps = stamps_of(training)
        if stamps is not None and len(stamps) > 1:
            series = canonical(training.to_dataset(name="values"))["values"]
            found["trend"] = _nearest(on_times_of(_running_mean(series, window), truth), ranked, needed)
    return {name: truth.copy(data=values.reshape(truth.shape)) for name, values in found.items()}


def _running_mean(series: xr.DataArray, window: int) -> xr.DataArray:
    """Return the mean of the values within each centred window, inside a segment."""
    axis, kernel = series.get_axis_num("time"), np.ones(window)
    values = series.values
    total = convolve1d(np.nan_to_num(values), kernel, axis, mode="constant")
    count = convolve1d(np.isfinite(values).astype(float), kernel, axis, mode="constant")
    return series.copy(data=total / np.where(count > 0, count, np.nan))


def _nearest(table: Array, ranked: list[Array], needed: Array) -> Array:
    """Fill each site's needed steps from the (source, step) table, trying its sources in their order."""
    out = np.full(needed.shape, np.nan)
    needed = needed & np.isfinite(table).any(axis=0)
    for row, sources, wanted in zip(out, ranked, needed, strict=True):
        steps = np.flatnonzero(wanted)
        for source in sources:
            if not steps.size:
                break
            row[steps] = table[source, steps]
            steps = steps[np.isnan(row[steps])]
    return out

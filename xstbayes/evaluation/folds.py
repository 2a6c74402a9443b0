"""Split sites or times into folds."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from xstbayes._types import Array
from xstbayes.data import clock
from xstbayes.data.layout import per_row
from xstbayes.data.points import Points
from xstbayes.inference.drawing.strata import compact_sets
from xstbayes.warn import warn

_MONTHS = 12
#: What ``folds=`` takes: a count, a scheme, the name of a site variable, or a label for each site.
Folds: TypeAlias = (
    int | Literal["site", "loo", "blocks", "rolling"] | str | xr.DataArray | pd.Series | Mapping | Sequence | Array
)

_FOLDS = 10  # by default, so that each fit sees most of the sites
# Positions are the same within this share of the network's extent, which is rounding.
_SAME_POSITION = 1e-9


def _groups(positions: Array, min_distance: float) -> Array:
    """Label the sets of sites that are chained by distances of at most `min_distance`."""
    if not min_distance >= 0:
        raise ValueError(f"min_distance must be a distance of 0 or more, not {min_distance!r}.")
    pairs = KDTree(positions).query_pairs(min_distance, output_type="ndarray")
    return connected_components(coo_array((np.ones(len(pairs)), pairs.T), (len(positions),) * 2), directed=False)[1]


def _replicates(positions: Array, heights: list[Array]) -> Array:
    """Label the sets of sites that the model cannot tell apart. If that is all of them, each stands alone."""
    relative = [(part - part.min(axis=0)) / (np.ptp(part, axis=0).max() or 1.0) for part in (positions, *heights)]
    groups = _groups(np.column_stack(relative), _SAME_POSITION)
    return groups if groups.any() else np.arange(len(groups))


def _balanced(sizes: Array, count: int, seed: int) -> Array:
    """Deal groups of these sizes at random into `count` folds: the largest first, each to the emptiest fold."""
    shuffled = np.random.default_rng(seed).permutation(len(sizes))
    folds = np.empty(len(sizes), dtype=int)
    filled = np.zeros(count)
    for group in shuffled[np.argsort(-sizes[shuffled], kind="stable")]:
        folds[group] = filled.argmin()
        filled[folds[group]] += sizes[group]
    return folds


def _own_labels(points: Points, folds: Any) -> Array:
    sites = points.data.indexes["site"]
    if isinstance(folds, str):
        if folds not in points.data.variables:
            raise ValueError(
                f"Unknown folds {folds!r}. Give a number of folds, 'site' for one site at a time, 'blocks', "
                "'rolling', the name of a site variable, or a label for each site."
            )
        folds = points.data[folds]
    if isinstance(folds, xr.DataArray):
        if "site" not in folds.dims:
            raise ValueError(f"Labels for folds must lie on 'site', not on {folds.dims}.")
        if folds.ndim > 1:  # as after ds.where(...), which repeats a site's label and masks it at gaps
            own = folds["site"].values
            folds = pd.Series(per_row("folds", folds.transpose("site", ...).values, own), own)
        else:
            folds = folds.to_series() if "site" in folds.coords else folds.values
    if isinstance(folds, Mapping | pd.Series):
        folds = pd.Series(folds).rename(index=str).reindex(sites.astype(str))
    labels = np.asarray(folds)
    if labels.shape != (len(sites),):
        raise ValueError(f"folds has {labels.size} labels, but there are {len(sites)} sites. Give one for each.")
    if (absent := pd.isna(labels)).any():
        raise ValueError(f"folds has no label for site {sites.tolist()[absent.argmax()]!r}. Give each site one.")
    return labels.astype(object) if labels.dtype.kind == "U" else labels


def _count(asked: int, groups: int, sites: int) -> int:
    """Return the number of folds. `sites` is the most that may be asked for."""
    if not 2 <= asked <= sites:
        raise ValueError(
            f"The number of folds must be from 2 to {sites}, the sites or groups of near sites, not {asked}."
        )
    if asked > groups:
        warn(f"Sites at one position share a fold, so there are {groups} folds and not {asked}.")
    return min(asked, groups)


def _check_together(points: Points, labels: Array, groups: Array, min_distance: float | None) -> None:
    """Object to a user's own labels if they split a group."""
    apart = pd.Series(labels).groupby(groups).transform("nunique").to_numpy() > 1
    if not apart.any():
        return
    close = points.data["site"].values[groups == groups[apart.argmax()]].tolist()
    if min_distance is not None:
        raise ValueError(f"The sites {close} are within min_distance, but in different folds. Give them one label.")
    warn(
        f"The sites {close} are at one position, but in different folds. They predict each other, so the scores "
        "flatter a map. Give them one label, unless that is what you mean to test. min_distance=0 makes this an error."
    )


def site_folds(
    points: Points,
    positions: Array,
    heights: list[Array],
    folds: Any,
    blocks: int,
    min_distance: float | None,
    seed: int,
) -> Array:
    """Return each site's fold. `positions` are Cartesian, in the units of `min_distance`."""
    # Working in the order of the labels makes the folds independent of the order of the sites.
    order = np.argsort(points.data["site"].values.astype(str), kind="stable")
    groups = np.empty(len(order), dtype=int)
    if min_distance is None:
        groups[order] = _replicates(positions[order], [each[order] for each in heights])
    else:
        groups[order] = _groups(positions[order], min_distance)
    sizes = np.bincount(groups)
    named = folds if isinstance(folds, str) else None
    folds = min(_FOLDS, len(sizes)) if folds is None else folds
    if named in ("site", "loo"):
        labels = groups
    elif named == "blocks" or isinstance(folds, Integral):
        count = _count(blocks if named else int(folds), len(sizes), len(groups if min_distance is None else sizes))
        if named:
            centres = np.array([positions[groups == group].mean(axis=0) for group in range(len(sizes))])
            labels = compact_sets(centres, count)[groups]
        else:
            labels = _balanced(sizes, count, seed)[groups]
    else:
        labels = _own_labels(points, folds)
        _check_together(points, labels, groups, min_distance)
    if len(pd.unique(labels)) < 2:
        raise ValueError("There is only one fold. Give more, or a smaller min_distance.")
    return labels


def _read_origins(texts: list[str]) -> Array:
    """Return the dates that some texts stand for. Only the year first leaves no doubt which number is the day."""
    try:
        return pd.to_datetime(texts, format="ISO8601").to_numpy()
    except ValueError:
        dates = pd.to_datetime(texts)
    for text, date in zip(texts, dates, strict=True):
        if re.match(r"\s*\d\d?\W+\d\d?\W+\d", text) and date.day <= _MONTHS and date.day != date.month:
            raise ValueError(f"The origin {text!r} may have its day or its month first. Write it as year-month-day.")
    return dates.to_numpy()


def time_folds(points: Points, origins: Any, horizon: int) -> list[Array]:
    """Return the steps that each fold forecasts. `origins` is a count, or the last date of each fold's data."""
    steps = points.shape[1]
    if isinstance(origins, Integral):
        firsts = steps - horizon * np.arange(int(origins), 0, -1)
    else:
        given = np.atleast_1d(origins)
        given = _read_origins(given.tolist()) if given.dtype.kind == "U" else given
        firsts = np.sort(np.searchsorted(clock.as_numbers(points.dates), clock.as_numbers(given), side="right"))
    if not len(firsts) or firsts[0] < 2 or firsts[-1] >= steps:
        raise ValueError(
            f"Each origin must leave two of the {steps} steps to fit and one to forecast. Change origins= or horizon=."
        )
    if (np.diff(firsts) < horizon).any():
        raise ValueError(
            f"The origins must be at least horizon={horizon} steps apart, so that each step is forecast once."
        )
    return [np.arange(first, min(first + horizon, steps)) for first in firsts.tolist()]

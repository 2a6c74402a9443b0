"""Warn of data that are more likely slips than measurements. Nothing is left out."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from xstbayes._types import Array
from xstbayes.data.points import Points
from xstbayes.spatial.crs import places
from xstbayes.spatial.distance import Metric
from xstbayes.warn import warn

# Stations are far if they lie this many times as far from the centre as all the rest, or less at (0, 0).
_FAR, _FAR_AT_ORIGIN = 8.0, 1.5
# With fewer sites there is no network to be far from, and a larger share is a second cluster.
_FEWEST_SITES, _FAR_SHARE = 5, 0.15
# Values are gross if they lie this many times as far from the median as all the rest, or less if they are all nines.
_GROSS, _GROSS_NINES = 4.0, 1.25
# Fewer values show no usual range, and a larger share is a second mode.
_FEWEST_VALUES, _GROSS_SHARE = 20, 0.3


def _beyond_a_gap(distances: Array, ratio: float, share: float) -> Array:
    """Return which distances lie past a gap of this `ratio`, if they are at most this `share` of all."""
    top = np.sort(distances)[-max(int(share * len(distances)), 1) - 1 :]
    gaps = np.flatnonzero((top[1:] / ratio > top[:-1]) & (top[:-1] > 0))
    return distances > top[gaps[0]] if len(gaps) else np.zeros(len(distances), dtype=bool)


def _check_positions(points: Points) -> None:
    where = places(points.data)
    if len(np.unique(where.xy, axis=0)) < _FEWEST_SITES:
        return
    metric = Metric.choose(where.crs, None, None, smooth=True)
    embedded = metric.embed(where.xy)
    distances = np.linalg.norm(embedded - np.median(embedded, axis=0), axis=1)
    far = _beyond_a_gap(distances, _FAR, _FAR_SHARE)
    if where.crs is not None:
        far |= (where.xy == 0).all(axis=1) & _beyond_a_gap(distances, _FAR_AT_ORIGIN, _FAR_SHARE)
    if far.any():
        labels = points.data["site"].values[far].tolist()
        x, y = where.xy[far][0]
        warn(
            f"Site {labels[0]!r}, at ({x:.8g}, {y:.8g}), is {distances[far][0]:,.4g} {metric.unit_label} from the "
            f"middle of the network, and the rest are within {distances[~far].max():,.4g}. Correct its position if "
            f"that is wrong, or leave such sites out with ds.drop_sel(site={labels})."
        )


def _gross(excess: Array, measured: Array, ratio: float) -> Array:
    """Return which values lie far above the rest, given how far each is above the median."""
    gross = _beyond_a_gap(excess, ratio, _GROSS_SHARE)
    if re.fullmatch(r"-?9{3,}(\.9+)?", f"{measured[excess.argmax()]:.7g}"):
        gross |= (excess == excess.max()) & _beyond_a_gap(excess, _GROSS_NINES, _GROSS_SHARE)
    # Among a few distinct values, such as counts, a wide gap is no surprise.
    varied = gross.any() and len(np.unique(excess[~gross & (excess > 0)])) >= _FEWEST_VALUES / 2
    return gross if varied else np.zeros_like(gross)


def _check_values(points: Points, name: str, response: Array, ratio: float) -> None:
    observed = ~np.isnan(response)
    measured = points.values(name)[observed].astype(float)
    excess = response[observed] - np.nanmedian(response)
    if len(excess) < _FEWEST_VALUES:
        return
    gross = _gross(excess, measured, ratio) | _gross(-excess, measured, ratio)
    if gross.any():
        where = np.zeros_like(observed)
        where[observed] = gross
        low, high = measured[~gross].min(), measured[~gross].max()
        first = measured[gross][0]
        # Halfway to the nearest suspect, a limit needs few digits.
        side, edge = (">", low) if first < low else ("<", high)
        same_side = measured[gross & ((measured < low) == (first < low))]
        limit = (edge + same_side[np.abs(same_side - edge).argmin()]) / 2
        warn(
            f"{name!r} has {gross.sum():,} value{'s' if gross.sum() > 1 else ''} far from all the others, which run "
            f"from {low:.6g} to {high:.6g} (first: {first:.6g} at {points.describe(where)}). If such values are "
            "errors or marks for no data, make them gaps with "
            f"ds[{name!r}] = ds[{name!r}].where(ds[{name!r}] {side} {limit:.6g})."
        )


def warn_of_suspects(
    points: Points, responses: Mapping[str, Array], covariates: Iterable[str], may_stray: bool = False
) -> None:
    """Warn of far stations, and of gross outliers in (site, step) `responses`, which are NaN at gaps.

    If their values `may_stray` far, as counts do, only a mark for no data is suspect.
    """
    _check_positions(points)
    for name, response in responses.items():
        _check_values(points, name, response, np.inf if may_stray else _GROSS)
    unused = np.isnan(list(responses.values())).all(axis=0)
    # A covariate such as population may well have a few huge values, so only a mark for no data is suspect.
    for each in covariates:
        if points.data[each].dtype.kind in "iuf":
            _check_values(points, each, np.where(unused, np.nan, points.values(each)), np.inf)

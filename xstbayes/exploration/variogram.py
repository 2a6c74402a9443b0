"""Empirical variograms, and covariance parameters fitted to them."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

from xstbayes._types import Array, CorrelationName
from xstbayes.data.transforms import Transform
from xstbayes.exploration import stations
from xstbayes.spatial.correlation import correlation
from xstbayes.spatial.crs import places
from xstbayes.spatial.distance import Metric
from xstbayes.spatial.plane import Plane, azimuths

_BINS = 12  # few enough that tens of sites leave pairs in each
_MOST_DIRECTIONS = 36  # of 5 degrees each
_SMOOTHNESS = (0.25, 5.0)  # a variogram can hardly tell apart values beyond these
#: What each estimator sums over the pairs' differences.
_TERMS: dict[str, Callable[[Array], Array]] = {
    "classical": np.square,
    "robust": lambda gaps: np.sqrt(np.abs(gaps)),
    "cross": lambda gaps: gaps.real * gaps.imag,
}
_MOST_BINS = 10_000  # a larger number is surely a distance
# Cressie and Hawkins's (1980) estimator is divided by a + b / pairs, which takes out its bias for normal data.
_BIAS_A, _BIAS_B = 0.914, 0.988
# A decay is sought from where the last bin is barely decorrelated, to where the first is past the range.
_SLOWEST, _FASTEST = 0.1, 3
# The misfit has local minima, so the search starts from so many decays, and these shares of the highest bin.
_DECAY_STARTS, _NUGGET_STARTS, _SILL_START = 5, (0.05, 0.5), 0.7
_LEAST_MODEL = 1e-6  # as a share of that bin: Cressie's weights divide by the model
# The misfit is flat along the ridge between sill and decay, so the usual tolerances would stop early.
_SEARCH: dict[str, Any] = {"ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-12, "max_nfev": 200}


def variogram(
    ds: xr.Dataset,
    formula: str | Sequence[str],
    bins: int | Sequence[float] | Array | None = None,
    *,
    estimator: str = "classical",
    lags: int | Sequence[int] | None = None,
    directions: int | Sequence[float] | None = None,
    distance: str | None = None,
    units: str | None = None,
    transform: str | Transform | Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Estimate the semivariance against distance, pooled over time."""
    formulas: list[Any] = list(formula) if isinstance(formula, list | tuple) else [formula]
    every = [stations.read_stations(ds, each, transform) for each in formulas]
    metric = Metric.choose(places(ds).crs, distance, units)
    if len(every) == 1:
        return empirical(every[0], metric, bins, estimator, lags, directions)
    return _crossed(every, metric, bins, estimator, lags, directions)


def _crossed(
    every: list[stations.Stations], metric: Metric, bins: Any, estimator: str, lags: Any, directions: Any
) -> xr.Dataset:
    """Return the variogram of each response, and the cross-variogram of each two."""
    names = np.array([each.formula.response for each in every], dtype=object)
    if len(set(names)) < max(len(names), 2):
        raise ValueError(f"A cross-variogram takes two or more different responses, not {names.tolist()}.")
    if estimator == "robust":
        raise ValueError("A cross-variogram has signs, which the robust estimator loses. Leave estimator= out.")
    seen = np.any([~np.isnan(each.values).all(axis=(1, 2)) for each in every], axis=0)
    edges, found = _edges(bins, metric, every[0].places.xy[seen]), {}
    for one, other in itertools.combinations_with_replacement(range(len(every)), 2):
        if np.isnan(every[one].values + every[other].values).all():
            raise ValueError(
                f"{names[one]!r} and {names[other]!r} are never observed at one site and time, as a cross-variogram "
                "needs. A fit of both needs them only near each other."
            )
        found[one, other] = found[other, one] = empirical(
            every[one], metric, edges, estimator, lags, directions, every[other]
        )
    nested = [[found[one, other] for other in range(len(every))] for one in range(len(every))]
    crossed = xr.combine_nested(nested, ["response", "other_response"], data_vars="all", combine_attrs="override")
    crossed["semivariance"].attrs = {"long_name": "cross-semivariance"}
    formulas = "; ".join(each.formula.text for each in every)
    return (
        crossed.assign_coords(response=names, other_response=names)
        .transpose("response", "other_response", ...)
        .assign_attrs(formula=formulas)
    )


def empirical(
    data: stations.Stations,
    metric: Metric,
    bins: Any = None,
    estimator: str = "classical",
    lags: Any = None,
    directions: Any = None,
    other: stations.Stations | None = None,
) -> xr.Dataset:
    """Return the variogram of data, or their cross-variogram with `other`. Memory is of the order of the data's."""
    if estimator not in ("classical", "robust"):
        raise ValueError(f"estimator must be 'classical' or 'robust', not {estimator!r}.")
    observed = ~np.isnan(data.values).all(axis=(1, 2))
    xy = data.places.xy[observed]
    residuals = data.residuals()[observed]
    if other is not None:  # a difference then holds both responses', as its real and its imaginary part
        residuals = residuals + 1j * other.residuals()[observed]
    edges = _edges(bins, metric, xy)
    steps = _lags(lags, residuals.shape[2])
    angles, term = _directions(directions), _TERMS["cross" if other else estimator]
    sums = _sum_pairs(residuals, xy, metric, edges, steps, angles, term)
    if not sums[0].any():
        raise ValueError(
            f"No two values at one step lie {edges[0]:.4g} to {edges[-1]:.4g} {metric.unit_label} apart. "
            "Give wider edges with bins=, in those units."
        )
    start = 0 if max(steps) else 1
    pairs, lengths, terms = sums[..., start:]
    count = np.where(pairs > 0, pairs, np.nan)
    gamma = terms / count / 2 if estimator == "classical" else (terms / count) ** 4 / (_BIAS_A + _BIAS_B / count)
    dims = ("direction", "lag", "bin")
    length = {"units": metric.unit_label}
    squared = {"units": stations.squared(data.units)} if data.units else {}
    what = data.label if data.encoder.terms == ("Intercept",) else f"residuals of {data.label}"
    result = xr.Dataset(
        {
            "pairs": (dims, pairs.astype(int), {"long_name": "number of pairs"}),
            "distance": (dims, lengths / count, {"long_name": "distance"} | length),
            "semivariance": (dims, gamma, {"long_name": f"semivariance of {what}"} | squared),
        },
        {
            "direction": ("direction", angles, {"long_name": "direction, clockwise from north", "units": "degree"}),
            "lag": ("lag", steps, {"long_name": "lag", "units": "steps"}),
            "lower": ("bin", np.append(0, edges[:-1])[start:], length),
            "upper": ("bin", np.append(0, edges[1:])[start:], length),
        },
        {"formula": data.formula.text, "estimator": estimator, "metric": metric.kind},
    )
    unasked = [dim for dim, given in (("direction", directions), ("lag", lags)) if given is None]
    return result.isel(dict.fromkeys(unasked, 0), drop=True)


def _sum_pairs(
    residuals: Array, xy: Array, metric: Metric, edges: Array, lags: list[int], angles: Array, term: Callable
) -> Array:
    """Return (3, direction, lag, bin) sums over pairs: of 1, their distance, and `term` of their difference.

    Bin 0 pairs a site with itself. A pair at one position counts in every direction.
    """
    sums = np.zeros((3, len(angles), len(lags), len(edges)))
    flat = Plane(metric, xy)(xy) if len(angles) > 1 else xy
    for site, own in enumerate(residuals):
        apart = np.append(0, metric.between(xy[site : site + 1], xy[site + 1 :]) if site + 1 < len(xy) else [])
        near = np.flatnonzero(((apart >= edges[0]) & (apart <= edges[-1])) | (np.arange(len(apart)) == 0))
        which = np.where(near == 0, 0, np.searchsorted(edges, apart[near]).clip(min=1))
        others = residuals[site + near]
        turns = (azimuths(flat[site + near] - flat[site]) - angles[:, None] + 90) % 180 - 90
        half = 90 / len(angles)
        along = ((turns >= -half) & (turns < half)) | (apart[near] == 0)
        for at, lag in enumerate(lags):
            early, late = slice(0, residuals.shape[2] - lag), slice(lag, None)
            # At lag 0 the two orders in time are one pair. A site and itself have one order.
            orders = [(1, early, late), (0, late, early)] if lag else [(1, early, late)]
            for first, ours, theirs in orders:
                gaps = others[first:, :, theirs] - own[:, ours]
                count = np.count_nonzero(~np.isnan(gaps), axis=(1, 2))
                terms = np.nansum(term(gaps), axis=(1, 2))
                for rows, values in zip(sums[:, :, at], (count, count * apart[near[first:]], terms), strict=True):
                    for row, within in zip(rows, along[:, first:], strict=True):
                        row += np.bincount(which[first:], values * within, minlength=len(edges))
    return sums


def _edges(bins: Any, metric: Metric, xy: Array) -> Array:
    if bins is None or (isinstance(bins, int | np.integer) and 1 <= bins <= _MOST_BINS):
        extent = metric.extent(xy)
        if not extent:
            raise ValueError("A variogram needs values at two positions or more. Add sites.")
        return np.linspace(0, extent / 2, (bins or _BINS) + 1)
    edges = np.asarray(bins, dtype=float)
    if edges.ndim != 1 or len(edges) < 2 or edges[0] < 0 or not (np.diff(edges) > 0).all():
        raise ValueError(f"bins must be a count from 1 to 10,000, or edges that rise from 0 or more, not {bins!r}.")
    return edges


def _directions(directions: Any) -> Array:
    """Return the directions. A single one takes in every pair."""
    if directions is None:
        return np.zeros(1)
    given = np.asarray(directions)
    if given.dtype.kind in "iu" and not given.ndim and 2 <= given <= _MOST_DIRECTIONS:
        return np.arange(int(given)) * 180 / given
    if given.dtype.kind not in "iuf" or given.ndim != 1 or not np.isfinite(given).all() or len(set(given % 180)) < 2:
        raise ValueError(
            f"directions must be a count from 2 to {_MOST_DIRECTIONS}, or two or more angles that differ by other than "
            f"180 degrees, not {directions!r}."
        )
    return given.astype(float)


def _lags(lags: Any, steps: int) -> list[int]:
    given = np.atleast_1d(0 if lags is None else lags)
    whole = given.dtype.kind in "iu" and given.ndim == 1 and 0 < len(given) == len(set(given.tolist()))
    if not whole or given.min() < 0 or given.max() >= steps:
        raise ValueError(f"lags must be distinct whole numbers of steps from 0 to {steps - 1}, not {lags!r}.")
    return given.tolist() if np.ndim(lags) else list(range(given[0] + 1))


def check_parameters(parameters: Mapping[str, Any], covariance: str) -> list[str]:
    """Refuse unknown or impossible parameters, and return the names of all that `covariance` has."""
    names = ["nugget", "sill", "decay"]
    if correlation(covariance).shaped:
        names.append("smoothness")
    for name, value in parameters.items():
        if name not in names:
            raise ValueError(f"Unknown parameter {name!r}. The {covariance} covariance has {names}.")
        variance = name in ("nugget", "sill")
        if np.ndim(value) or not np.isfinite(value) or value < 0 or (value == 0 and not variance):
            raise ValueError(f"{name} must be a number {'from 0 up' if variance else 'above 0'}, not {value!r}.")
    if parameters.get("nugget") == parameters.get("sill") == 0:
        raise ValueError("nugget and sill are both 0, so nothing could vary. Raise one of them.")
    return names


def semivariance(distances: Array, covariance: str, parameters: Mapping[str, float]) -> Array:
    """Return a model's semivariance between two different measurements."""
    shape = correlation(covariance)(parameters["decay"] * distances, parameters.get("smoothness"))
    return parameters["nugget"] + parameters["sill"] * (1 - shape)


def fit_variogram(
    variogram: xr.Dataset,
    covariance: CorrelationName = "exponential",
    *,
    weights: Literal["cressie", "pairs"] = "cressie",
    **fixed: float,
) -> dict[str, float]:
    """Fit ``nugget + sill · (1 − C(decay · distance))`` to a variogram, by weighted least squares.

    Parameters
    ----------
    variogram : Dataset
        From ``ds.stbayes.variogram``. If it has lags, lag 0 is fitted.
    covariance : {"exponential", "gaussian", "spherical", "matern", "cubic", "cauchy"}
    weights : {"cressie", "pairs"}
        A bin's pairs over the square of the model's semivariance, which favours short distances; or
        its pairs alone.
    **fixed : float
        Parameters to hold, such as ``nugget=0`` or ``smoothness=1.5``.

    Returns
    -------
    dict
        ``nugget``, ``sill``, ``decay``, and ``smoothness`` if the covariance has one, for ``parameters=``.
        `decay` is per unit of the variogram's distance. The search keeps 1 / `decay` between a third of the
        shortest distance and ten times the longest, and `smoothness` between 0.25 and 5.

    Examples
    --------
    >>> h = np.arange(1.0, 9.0)
    >>> exact = xr.Dataset({"pairs": ("bin", [30] * 8), "distance": ("bin", h)})
    >>> exact["semivariance"] = ("bin", 1 + 4 * (1 - np.exp(-h / 2)))
    >>> {name: round(value, 3) for name, value in fit_variogram(exact).items()}
    {'nugget': 1.0, 'sill': 4.0, 'decay': 0.5}
    """
    names = check_parameters(fixed, covariance)
    if weights not in ("cressie", "pairs"):
        raise ValueError(f"weights must be 'cressie' or 'pairs', not {weights!r}.")
    free = [name for name in names if name not in fixed]
    pairs, apart, gamma = _filled_bins(variogram, len(free))
    # The search is on a scale free of units.
    top, far = gamma.max(), apart.max()
    log_decays = np.log([_SLOWEST, _FASTEST * far / apart[apart > 0].min()])
    bounds = {"nugget": (0, np.inf), "sill": (0, np.inf), "decay": log_decays, "smoothness": np.log(_SMOOTHNESS)}
    between = np.linspace(log_decays[0], log_decays[1], _DECAY_STARTS + 2)[1:-1]
    starts = {"nugget": _NUGGET_STARTS, "sill": [_SILL_START], "decay": between, "smoothness": [0.0]}

    def parameters(point: Array) -> dict[str, float]:
        found = dict(fixed)
        for name, value in zip(free, point, strict=True):
            found[name] = value * top if name in ("nugget", "sill") else np.exp(value)
        if "decay" in free:
            found["decay"] /= far
        return {name: float(found[name]) for name in names}

    def misfit(point: Array) -> Array:
        model = semivariance(apart, covariance, parameters(point))
        scale = np.maximum(model, _LEAST_MODEL * top) if weights == "cressie" else top
        return np.sqrt(pairs / pairs.sum()) * (gamma - model) / scale

    if not free:
        return parameters(np.empty(0))
    limits = np.array([bounds[name] for name in free]).T
    fits = [
        least_squares(misfit, start, bounds=tuple(limits), **_SEARCH)
        for start in itertools.product(*(np.asarray(starts[name]) for name in free))
    ]
    return parameters(min(fits, key=lambda fit: fit.cost).x)


def _filled_bins(variogram: xr.Dataset, needed: int) -> tuple[Array, Array, Array]:
    columns = ("pairs", "distance", "semivariance")
    if not isinstance(variogram, xr.Dataset) or not set(columns) <= set(variogram.variables):
        raise TypeError(f"A variogram is a Dataset of {columns}. Make one with ds.stbayes.variogram.")
    if "response" in variogram.dims:
        raise ValueError(
            "This variogram has several responses. Fit one's own, or fit them together with a list of formulas."
        )
    if "direction" in variogram.dims:
        raise ValueError("This variogram has several directions. Fit one, as with variogram.isel(direction=0).")
    if "lag" in variogram.dims:
        if 0 not in variogram.indexes["lag"]:
            raise ValueError("The covariance in space is fitted at lag 0, which this variogram lacks. Add it to lags=.")
        variogram = variogram.sel(lag=0)
    pairs, apart, gamma = (variogram[name].values.astype(float) for name in columns)
    filled = (pairs > 0) & np.isfinite(gamma)
    if filled.sum() < needed or not (apart[filled] > 0).any():
        raise ValueError(
            f"Only {filled.sum()} bins of the variogram hold pairs, and {needed} parameters are to be "
            "fitted. Use more bins or wider ones, or give some of the parameters."
        )
    if not gamma[filled].any():
        raise ValueError(
            "The semivariance is 0 in every bin: the values do not vary in space, so there is nothing to fit."
        )
    return pairs[filled], apart[filled], gamma[filled]

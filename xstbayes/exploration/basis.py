"""Temporal basis functions: made from the data, judged by cross-validation, and evaluated at any date."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from xstbayes._types import Array
from xstbayes.data import clock, incoming
from xstbayes.data.layout import dates_of
from xstbayes.exploration.patterns import Smoother, patterns, regress, with_constant

Basis = xr.DataArray | Callable[[Any], Any]
_FEWEST_STEPS = 5  # a cubic passes through any four
_DIGITS = 6  # of a standardised series, beyond which rounding must not decide a function's sign
_COLLINEAR = 1e-10  # a singular value under this share of the largest is rounding


@dataclass(frozen=True)
class _SiteSeries:
    values: Array  # (time, site), in order of time
    dates: Array
    sites: dict[Any, Any]  # the coordinates that lie on site


def _order(dates: Array, what: str) -> Array:
    """Return the indices that sort timestamps, with no padding."""
    numbers = clock.as_numbers(dates)
    order = np.argsort(numbers)[: np.count_nonzero(~np.isnan(numbers))]
    twice = np.flatnonzero(np.diff(numbers[order]) == 0)
    if twice.size:
        raise ValueError(f"{what} has the time {clock.show(dates[order[twice[0]]])} twice. Keep one of them.")
    return order


def _series(data: xr.DataArray | xr.Dataset, variable: str | None) -> _SiteSeries:
    data = incoming.admit(data) if isinstance(data, xr.Dataset) else incoming.admit_variable(data)
    if isinstance(data, xr.Dataset):
        names = [name for name, each in data.data_vars.items() if {"site", "time"} <= set(each.dims)]
        if variable not in names and (variable is not None or len(names) != 1):
            raise ValueError(f"Name the variable to use with variable=. Those on site and time are {names}.")
        data = data[variable or names[0]]
    dates = dates_of(data)
    if dates is None or "site" not in data.dims or set(data.dims) != {"site", *dates.dims} or not dates.ndim:
        raise ValueError(f"The series must lie on 'site' and 'time', with timestamps, not on {data.dims}.")
    values = data.transpose(*dates.dims, "site").values.astype(float).reshape(dates.size, -1)
    if np.isinf(values).any():
        raise ValueError(f"{data.name!r} has infinite values. Make them gaps with .where(np.isfinite(...)).")
    order = _order(dates.values.ravel(), "The data")
    sites = {name: each.variable for name, each in data.coords.items() if set(each.dims) <= {"site"}}
    sites = {name: each for name, each in sites.items() if each.dims or name == "spatial_ref"}
    return _SiteSeries(values[order], dates.values.ravel()[order], sites)


def _usable(values: Array, count: int) -> Array:
    """Return which series vary, and are long enough to regress on a constant and `count` functions."""
    varies = np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
    return varies & ((~np.isnan(values)).sum(axis=0) > count + 1)


def _smooth(values: Array, times: Array, count: int, smoothers: dict[bytes, Smoother]) -> Array:
    """Return (time, count) smooth functions. `smoothers` keeps the splines of the latest observed steps."""
    if not count:
        return np.empty((len(times), 0))
    values = values[:, _usable(values, count)]
    seen = ~np.isnan(values).all(axis=1)
    if values.shape[1] < count or seen.sum() < _FEWEST_STEPS:
        raise ValueError(
            f"A basis of {count} functions needs {count} series that vary and have more than {count + 1} "
            f"values, over {_FEWEST_STEPS} steps or more. There are {values.shape[1]}, over {seen.sum()} "
            "steps. Ask for fewer functions."
        )
    if seen.tobytes() not in smoothers:
        smoothers.clear()
        smoothers[seen.tobytes()] = Smoother(times[seen])
    smooth = smoothers[seen.tobytes()](patterns(values[seen], count), times)
    smooth = (smooth - smooth.mean(axis=0)) / smooth.std(axis=0, ddof=1)
    signs = np.sign(smooth[np.abs(smooth).round(_DIGITS).argmax(axis=0), np.arange(count)])
    # The first function follows the sites. The others have no such sense, so their largest swing is upward.
    standard = (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)
    agreement = np.nansum(standard, axis=1) @ smooth[:, 0]
    if abs(agreement) > 10.0**-_DIGITS:
        signs[0] = np.sign(agreement)
    return smooth * signs


def _count(n: Any) -> int:
    if isinstance(n, bool) or not isinstance(n, Integral) or int(n) < 0:
        raise ValueError(f"The number of basis functions must be a whole number, 0 or more, not {n!r}.")
    return int(n)


def _labels(count: int) -> list[str]:
    return [f"V{i + 1}" for i in range(count)]


def smooth_basis(data: xr.DataArray | xr.Dataset, n: int, *, variable: str | None = None) -> xr.DataArray:
    """Return the smooth functions of time that best describe the sites' series.

    Each series is standardised, and its gaps are filled from the leading singular vectors until that
    settles. Those vectors are then smoothed with a spline. A series that is constant, or has no more than
    ``n + 1`` values, says nothing about them and takes no part.

    Parameters
    ----------
    data : DataArray or Dataset
        Series on site and time, or on site, segment and time. Transform them first, as the model will.
    n : int
        The number of functions, not counting the constant.
    variable : str, optional
        Which variable of a Dataset to use, if it has several on site and time.

    Returns
    -------
    DataArray
        On (time, basis), labelled "V1", "V2", ..., each with mean 0 and variance 1. V1 rises when the sites
        do. Before its first date and after its last, each function keeps its value there, which the
        attribute ``extrapolate="hold"`` records.

    Examples
    --------
    >>> wave = np.sin(np.arange(50) / 4)
    >>> series = xr.DataArray(np.outer([1, 2, 3], wave), {"time": np.arange(50)}, ("site", "time"))
    >>> round(float(np.corrcoef(smooth_basis(series, 1).sel(basis="V1"), wave)[0, 1]), 4)
    1.0
    """
    series = _series(data, variable)
    with threadpool_limits(1):  # the matrices are small, and threads would only wait for each other
        functions = _smooth(series.values, clock.as_numbers(series.dates), _count(n), {})
    coords = {"time": series.dates, "basis": np.array(_labels(n), dtype=object)}
    return xr.DataArray(functions, coords, ("time", "basis"), "temporal_basis", {"extrapolate": "hold"})


def basis_scores(
    data: xr.DataArray | xr.Dataset, n: int | Iterable[int] = range(5), *, variable: str | None = None
) -> xr.Dataset:
    """Score each size of basis by leaving each site out, and regressing it on the basis of the others.

    Parameters
    ----------
    data : DataArray or Dataset
        As for `smooth_basis`.
    n : int or iterable of int
        The numbers of functions to try. 0 is the constant alone.
    variable : str, optional
        Which variable of a Dataset to use.

    Returns
    -------
    Dataset
        On ``n``: ``mse`` over all values, ``r2`` as the share of the variance within sites that is
        explained, and ``aic`` and ``bic`` summed over sites. On (n, site): ``site_mse``, ``site_r2``,
        ``site_aic`` and ``site_bic``. For a site with m values and k = n + 1 coefficients, AIC is
        m log(MSE) + 2k and BIC is m log(MSE) + k log m. A site that is constant, or too short for the
        largest basis, is NaN throughout, so that every size is judged on the same sites.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(0, 0.1, (4, 50))
    >>> series = xr.DataArray(np.sin(np.arange(50) / 4) + noise, dims=("site", "time"))
    >>> basis_scores(series, n=range(2)).r2.round(1).values.tolist()
    [0.0, 1.0]
    """
    counts = [_count(each) for each in (n if isinstance(n, Iterable) else [n])]
    if not counts:
        raise ValueError("There are no sizes to score. Give some, as in n=range(5).")
    series = _series(data, variable)
    values = series.values
    times = clock.as_numbers(series.dates)
    usable = np.flatnonzero(_usable(values, max(counts)))
    if not usable.size:
        raise ValueError(f"No series varies and has more than {max(counts) + 1} values. Try smaller sizes.")
    mse = np.full((len(counts), values.shape[1]), np.nan)
    variance, size = np.full((2, values.shape[1]), np.nan)
    smoothers: dict[bytes, Smoother] = {}
    with threadpool_limits(1):
        for site in usable:
            own, others = values[:, [site]], np.delete(values, site, axis=1)
            variance[site] = np.nanvar(own)
            size[site] = np.count_nonzero(~np.isnan(own))
            for row, count in enumerate(counts):
                design = with_constant(_smooth(others, times, count, smoothers))
                mse[row, site] = np.nanmean(np.square(own - design @ regress(design, own)[0].T))
    with np.errstate(divide="ignore"):
        deviance = size * np.log(mse)
    k = np.array(counts)[:, None] + 1
    r2 = (1 - mse / variance).clip(0)
    scores = {"mse": mse, "r2": r2, "aic": deviance + 2 * k, "bic": deviance + k * np.log(size)}
    squares = np.nansum(size * mse, axis=1)
    overall = {
        "mse": ("n", squares / np.nansum(size)),
        "r2": ("n", (1 - squares / np.nansum(size * variance)).clip(0)),
        **{name: ("n", np.nansum(scores[name], axis=1)) for name in ("aic", "bic")},
    }
    by_site = {f"site_{name}": (("n", "site"), each) for name, each in scores.items()}
    return xr.Dataset({**overall, **by_site}, {"n": counts, **series.sites})


def site_coefficients(
    data: xr.DataArray | xr.Dataset, basis: Basis | int, *, variable: str | None = None
) -> xr.Dataset:
    """Regress each site's series on a constant and a basis, by least squares.

    Maps of the coefficients, and plots against site covariates, suggest the regression for each field.

    Parameters
    ----------
    data : DataArray or Dataset
        As for `smooth_basis`.
    basis : DataArray, callable or int
        A (time, basis) DataArray, a function of time, or a number of smooth functions to make.
    variable : str, optional
        Which variable of a Dataset to use.

    Returns
    -------
    Dataset
        ``estimate`` and ``standard_error`` on (site, basis), with "Intercept" first. They are NaN at a site
        whose values do not determine them.

    Examples
    --------
    >>> series = xr.DataArray([[1.0, 3.0, 5.0]], {"time": [0, 1, 2]}, ("site", "time"))
    >>> site_coefficients(series, lambda time: time).estimate.round(9).values.tolist()
    [[1.0, 2.0]]
    """
    series = _series(data, variable)
    seen = ~np.isnan(series.values).all(axis=1)
    given = smooth_basis(data, basis, variable=variable) if isinstance(basis, int | np.integer) else basis
    functions, labels = evaluate_basis(given, series.dates[seen])
    design = with_constant(functions)
    k = design.shape[1]
    estimate, error = np.full((2, series.values.shape[1], k), np.nan)
    for site, own in enumerate(series.values[seen].T):
        x, y = design[~np.isnan(own)], own[~np.isnan(own)]
        scale = np.linalg.norm(x, axis=0)
        if len(y) >= k and scale.all() and np.linalg.matrix_rank(x / scale, rtol=_COLLINEAR) == k:
            inverse = np.linalg.pinv(x / scale) / scale[:, None]
            estimate[site] = inverse @ y
            spread = np.linalg.norm(y - x @ estimate[site]) / np.sqrt(len(y) - k or np.nan)
            error[site] = spread * np.linalg.norm(inverse, axis=1)
    dims = ("site", "basis")
    coords = {"basis": np.array(["Intercept", *labels], dtype=object), **series.sites}
    return xr.Dataset({"estimate": (dims, estimate), "standard_error": (dims, error)}, coords)


def _interpolate(basis: xr.DataArray, dates: Array) -> tuple[Array, list[Any] | None]:
    from scipy.interpolate import CubicSpline

    stamps = dates_of(basis) if {"time", "date"} & set(basis.coords) else None
    extra = [dim for dim in basis.dims if stamps is None or dim not in stamps.dims]
    if stamps is None or len(extra) > 1:
        raise ValueError(f"A basis must lie on (time, basis), with timestamps on time, not on {basis.dims}.")
    own = stamps.values.ravel()
    order = _order(own, "The basis")
    own = own[order]
    table = basis.transpose(*stamps.dims, ...).values.astype(float)
    table = table.reshape(stamps.size, basis.sizes[extra[0]] if extra else 1)[order]
    _check_finite(table, own)
    # Offsets on a clock compare dates by name across calendars, and refuse numbers against dates.
    ticks = clock.Clock(1, "number") if clock.is_numeric(own) else clock.Clock(1e6, "microsecond")
    known, wanted = (ticks.offsets(each, own[0]) for each in (own, dates))
    if clock.is_numeric(own):
        known, wanted = own.astype(float), dates.astype(float)
    outside = (wanted < known[0]) | (wanted > known[-1])
    if outside.any() and basis.attrs.get("extrapolate") != "hold":
        raise ValueError(
            f"The basis runs from {clock.show(own[0])} to {clock.show(own[-1])}, so it has no value at "
            f"{clock.show(dates[outside][0])}. Extend it, give a function of time, or let it keep its end "
            "values with basis.assign_attrs(extrapolate='hold')."
        )
    wanted = wanted.clip(known[0], known[-1])
    index = np.searchsorted(known, wanted).clip(None, len(known) - 1)
    values = table[index]
    between = known[index] != wanted
    if between.any() and table.size:
        values[between] = CubicSpline(known, table, bc_type="natural")(wanted[between])
    return values, basis[extra[0]].values.tolist() if extra and extra[0] in basis.coords else None


def _call(function: Callable[[Any], Any], dates: Array) -> tuple[Array, list[Any] | None]:
    result = function(pd.DatetimeIndex(dates) if dates.dtype.kind == "M" else dates)
    labels = None
    if isinstance(result, dict | pd.DataFrame):
        labels = list(result)
        result = [result[label] for label in labels]
    if isinstance(result, list | tuple) and len(result) and np.ndim(result[0]):
        result = np.column_stack(result)
    values = np.asarray(result, dtype=float)
    if values.ndim not in (1, 2) or len(values) != len(dates):
        raise ValueError(
            f"Given {len(dates)} times, the basis function returned shape {values.shape}. Return one row for "
            "each time, as with np.column_stack([...]), or a dict of named columns."
        )
    values = values[:, None] if values.ndim == 1 else values
    _check_finite(values, dates)
    return values, labels


def _check_finite(values: Array, dates: Array) -> None:
    bad = ~np.isfinite(values).all(axis=1)
    if bad.any():
        raise ValueError(
            f"The basis is not finite at {bad.sum()} times (first: {clock.show(dates[bad][0])}). Fill it in."
        )


def evaluate_basis(basis: Basis, dates: Array) -> tuple[Array, tuple[str, ...]]:
    """Return the (len(dates), k) values of a basis, which are NaN at padding, and the k labels.

    Parameters
    ----------
    basis : DataArray or callable
        A (time, basis) DataArray is exact at its own timestamps and a natural cubic spline between them.
        Outside them it is an error, unless it has the attribute ``extrapolate="hold"``. A function is given
        a DatetimeIndex, or an array of numbers or cftime dates. It returns an array with a row for each, a
        list of columns, or named columns in a dict or a DataFrame.
    dates : 1-D array

    Examples
    --------
    >>> evaluate_basis(lambda time: {"summer": time.month == 7}, np.array(["2020-07-04"], "datetime64[D]"))
    (array([[1.]]), ('summer',))
    """
    dates = clock.timestamps(dates)
    held = ~clock.missing(dates)
    if isinstance(basis, xr.DataArray):
        values, given = _interpolate(basis, dates[held])
    elif callable(basis):
        values, given = _call(basis, dates[held])
    else:
        raise TypeError(f"A basis is a (time, basis) DataArray or a function of time, not {type(basis).__name__}.")
    labels = tuple(map(str, _labels(values.shape[1]) if given is None else given))
    if len({*labels, "Intercept"}) <= len(labels):
        raise ValueError(f"The basis's labels {labels} must differ from each other and from 'Intercept'.")
    out = np.full((len(dates), len(labels)), np.nan)
    out[held] = values
    return out, labels

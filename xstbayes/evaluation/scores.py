"""Scores of a prediction against observations."""

import warnings
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import matching, transforms
from xstbayes.data.censoring import at_or_below
from xstbayes.data.counts import is_whole
from xstbayes.data.layout import broadcast, dates_of
from xstbayes.data.matching import Labelled
from xstbayes.evaluation.log_score import cells, log_scores
from xstbayes.evaluation.naive import naive_predictions

_STATISTICS = ("mean", "median", "crps", "below", "not_above", "log_score", "chance")
_LONG_NAMES = {
    "n": "number of values",
    "mse": "mean squared error",
    "rmse": "root mean squared error",
    "mae": "mean absolute error",
    "mape": "mean absolute percentage error",
    "bias": "mean of predicted minus observed",
    "rbias": "bias relative to the observed mean",
    "rmsep": "relative mean separation",
    "r2": "R²",
    "crps": "continuous ranked probability score",
    "log_score": "minus the log of the predictive density or chance",
    "brier": "Brier score",
    "coverage": "share inside the central interval",
    "width": "mean width of the central interval",
    "interval_score": "interval score",
    "r2_mean": "R² against the mean of the other sites",
    "r2_nearest": "R² against the nearest site",
    "r2_trend": "R² against the nearest site's trend",
}
_IN_UNITS = ("rmse", "mae", "bias", "crps", "width", "interval_score")
_BATCH = 2**21  # draws sorted at once, which bounds the memory
# Equal values leave a spread of rounding error, under this share of their mean square.
_NO_SPREAD = 1e-26


def score(
    prediction: Labelled,
    observed: Labelled | None = None,
    *,
    point: Literal["median", "mean"] = "median",
    by: str | Sequence[str] | None = None,
    variable: str | None = None,
    level: float = 0.95,
    average: Literal["time"] | None = None,
    transform: str | transforms.Transform | None = None,
    training: Labelled | None = None,
    trend_window: int = 7,
    threshold: float | None = None,
) -> xr.Dataset:
    """Score predictive draws against observations, matched by site label and timestamp.

    Gaps are skipped, and so are observations outside the prediction's sites and times. An observation whose
    draws are NaN is skipped with a warning.

    Parameters
    ----------
    prediction : Dataset or DataArray
        From ``fit.predict`` or ``cross_validate``. If it is lazy, it is computed once, block by block.
    observed : Dataset or DataArray, optional
        The data; for an aggregate, the same aggregate of them. A cross-validation holds its own.
    point : {"median", "mean"}
        The point prediction ẑ.
    by : str or list of str, optional
        ``"site"``, ``"time"``, ``"segment"``, ``"fold"``, ``"horizon"``, any other coordinate of the
        prediction, or a variable of the observed sites. Each becomes a dim of the result.
    variable : str, optional
        The variable of the prediction. The default is the response, or each of several on a `response` dim.
    level : float
        The probability of the central interval.
    average : {None, "time"}
        With ``"time"``, score each site's mean over its observed steps. That is within each segment if `by`
        has ``"segment"``, and otherwise over all of them.
    transform : str or Transform, optional
        Score on this scale. It is applied before any average.
    training : Dataset or DataArray, optional
        Other sites' data, for the naive predictors. A cross-validation over sites uses its other folds.
    trend_window : int
        The odd number of steps in the running mean behind ``r2_trend``.
    threshold : float, optional
        Also give the ``brier`` score of the chance that a value is above this, on the original scale.

    Returns
    -------
    Dataset
        With z the observations: ``n``, ``mse``, ``rmse``, ``mae``; ``mape`` = 100 mean(|ẑ − z| / |z|), NaN if
        any z is 0; ``bias`` = mean(ẑ − z); ``rbias`` = bias / mean(z);
        ``rmsep`` = Σ(ẑ − z)² / Σ(mean(ẑ) − z)²; ``r2`` = 1 − mse / mean((z − mean(z))²); ``crps``;
        ``log_score``, estimated from the draws; and the interval's ``coverage``, ``width`` and ``interval_score``.
        The log score takes a chance for whole numbers, censored values and a floor such as 0, and otherwise a density.

        Given other sites, also 1 − mse / (a naive predictor's mse), over the points that it reaches:
        ``r2_mean`` for their mean at each step, ``r2_nearest`` for the nearest one with a value at that step,
        and ``r2_trend`` for the nearest running mean. The last two need positions.

    Examples
    --------
    >>> draws = xr.DataArray([[1.0, 4.0], [2.0, 5.0], [3.0, 9.0]], {"site": ["a", "b"]}, ("draw", "site"))
    >>> observed = xr.DataArray([7.0, 2.0], {"site": ["b", "a"]})
    >>> score(draws, observed, by="site").bias.values
    array([ 0., -2.])
    """
    _check_options(point, level, average, trend_window)
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(threshold)):
        raise ValueError(f"threshold must be one number, not {threshold!r}.")
    if not isinstance(by, str | list | tuple | None):
        raise TypeError("by takes names of coordinates. Add your labels with prediction.assign_coords(...) first.")
    if variable is None and len(several := _responses(prediction, observed)) > 1:
        options = {"point": point, "by": by, "level": level, "average": average, "trend_window": trend_window}
        return _of_each(
            prediction, observed, several, transform=transform, training=training, threshold=threshold, **options
        )
    if observed is None:
        prediction = as_reported(prediction, variable)
    draws, truth = matching.match_to_data(
        prediction, observed, variable or next(iter(_responses(prediction, observed)), None)
    )
    censored = _censored(prediction, truth) if observed is None else np.zeros(truth.shape, dtype=bool)
    if is_whole(truth.fillna(0).values).all():  # a count that is off by rounding would fall outside its own interval
        truth = truth.copy(data=np.rint(truth.values))
    if threshold is not None:  # a value that single precision has put just over it is not above it
        truth = truth.where(~((truth > threshold) & at_or_below(truth.values, np.array(threshold))), threshold)
    scale = transforms.resolve(transform)

    def rescaled(values: xr.DataArray) -> xr.DataArray:
        if scale.name == "identity":
            return values
        options = {"variable": str(draws.name)}
        return xr.apply_ufunc(scale.forward, values, kwargs=options, dask="parallelized", output_dtypes=[float])

    names = [by] if isinstance(by, str) else by or []
    groups = {name: _labels(name, truth, prediction, observed) for name in names}
    original, truth = truth.values, rescaled(truth)
    reach = cells(original, censored, lambda values: scale.forward(values, str(draws.name)))
    others = _other_sites(prediction, training, draws)
    naive = {} if others is None else naive_predictions(truth, rescaled(others.compute()), trend_window)
    over = [dim for dim in matching.time_dims(truth) if average and (dim == "time" or dim not in groups)]
    for name, labels in groups.items():
        if set(labels.dims) & set(over):
            raise ValueError(f"Averages over time cannot be scored by {name!r}, which changes with time. Drop one.")
    # Draws where nothing was observed need not lie in the transform's domain.
    used = draws if scale.name == "identity" else rescaled(draws.where(truth.notnull()))
    limit = np.nan if threshold is None else scale.forward(np.array([threshold]), "threshold").item()
    points = pointwise(used, truth, [(1 - level) / 2, (1 + level) / 2], over, naive, limit, reach)

    scores = _grouped(points, groups, point, level, limit)
    units = truth.attrs.get("units", draws.attrs.get("units")) if scale.name == "identity" else None
    for name in map(str, scores.data_vars):
        scores[name].attrs = {"long_name": _LONG_NAMES[name]}
        if units and name in _IN_UNITS:
            scores[name].attrs["units"] = units
    return scores.assign_attrs(point=point, level=level, transform=scale.name)


def _responses(prediction: Labelled, observed: Labelled | None) -> list[str]:
    """Return those of a prediction's several responses that there are observations of."""
    if not isinstance(prediction, xr.Dataset):
        return []
    held = prediction if observed is None else [observed.name] if isinstance(observed, xr.DataArray) else observed
    return [name for name in prediction.attrs.get("responses", []) if name in prediction and name in held]


def _of_each(prediction: Labelled, observed: Labelled | None, names: list[str], **options: Any) -> xr.Dataset:
    each = [score(prediction, observed, variable=name, **options) for name in names]
    along = xr.DataArray(np.array(names, dtype=object), dims="response")
    scores = xr.concat(each, along, join="outer", combine_attrs="override")
    for variable in scores.data_vars.values():
        variable.attrs.pop("units", None)
    return scores


def as_reported(held_out: Labelled, variable: str | None) -> Labelled:
    """Return one response of a cross-validation, raised to any limit below which no instrument tells values apart."""
    if not isinstance(held_out, xr.Dataset) or "observed" not in held_out:
        return held_out
    name = matching.draws_of(held_out, variable).name
    if "response" in held_out.dims:
        held_out = held_out.sel(response=name, drop=True).assign_attrs(response=name)
    if "censoring_limit" not in held_out:
        return held_out
    limit, observed, draws = (held_out[key].astype(float) for key in ("censoring_limit", "observed", name))
    censored = xr.apply_ufunc(at_or_below, observed, limit, dask="parallelized", output_dtypes=[bool])
    return held_out.assign({"observed": observed.where(~censored, limit), name: draws.where(~(draws < limit), limit)})


def _censored(held_out: Labelled, truth: xr.DataArray) -> Array:
    """Return which of the matched observations are at their limit, once `as_reported`."""
    if not isinstance(held_out, xr.Dataset) or "censoring_limit" not in held_out:
        return np.zeros(truth.shape, dtype=bool)
    observed = held_out["observed"]
    at_limit = (observed == held_out["censoring_limit"]).where(observed.notnull()).drop_attrs(deep=False)
    return matching.match_to_data(held_out, at_limit, truth.name)[1].values == 1


def _check_options(point: str, level: float, average: str | None, window: int) -> None:
    if point not in ("median", "mean"):
        raise ValueError(f"point must be 'median' or 'mean', not {point!r}.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    if average not in (None, "time"):
        raise ValueError(f"average must be None or 'time', not {average!r}.")
    if not isinstance(window, int | np.integer) or window < 1 or window % 2 == 0:
        raise ValueError(f"trend_window must be an odd number of steps, not {window!r}.")


def _other_sites(prediction: Labelled, training: Labelled | None, draws: xr.DataArray) -> xr.DataArray | None:
    if training is None:
        by_site = "fold" in draws.coords and draws["fold"].dims == ("site",)
        if not (by_site and isinstance(prediction, xr.Dataset) and "observed" in prediction):
            return None
        training = prediction["observed"]
        if matching.time_dims(training) != matching.time_dims(draws):
            return None
    others = matching.with_labels(matching.values_of(training, draws.name, "training"), "training data")
    if "site" not in others.dims or "site" not in draws.dims:
        raise ValueError("The naive predictors compare sites with sites. For regions, leave training= out.")
    matching.check_units(draws, others)
    return others


def _labels(name: str, truth: xr.DataArray, prediction: Labelled, observed: Labelled | None) -> xr.Variable:
    """Return the labels of the groups that `by` names."""
    if name in ("time", "date") and (dates := dates_of(truth)) is not None:
        return dates.variable
    if name in truth.coords:
        return truth[name].variable
    place = matching.place_dim(truth)
    known = set(truth.coords)
    for source in (prediction, observed):
        variables = source.variables if isinstance(source, xr.Dataset) else getattr(source, "coords", {})
        of_sites = [key for key in variables if variables[key].dims == (place,)]
        if source is not None and name in of_sites:
            return source[name].sel({place: truth[place].values}).variable
        known.update(of_sites)
    raise ValueError(f"Cannot score by {name!r}. Choose from {sorted(map(str, known - {'spatial_ref'}))}.")


def _summarise(draws: Array, truth: Array, down: Array, up: Array, probabilities: Array, threshold: float) -> Array:
    """Return `_STATISTICS` and then the quantiles on a last axis, given draws on one. Gaps give NaN."""
    truth, down, up = (np.broadcast_to(each, draws.shape[:-1]) for each in (truth, down, up))
    count = draws.shape[-1]
    out = np.full((*truth.shape, len(_STATISTICS) + len(probabilities)), np.nan)
    position = np.array([0.5, *probabilities]) * (count - 1)
    low, high = np.floor(position).astype(int), np.ceil(position).astype(int)
    # Σᵢⱼ |xᵢ − xⱼ| / 2 is a weighted sum of the sorted draws.
    weights = (2 * np.arange(count) - count + 1) / count**2
    points = np.argwhere(~np.isnan(truth))
    for part in np.array_split(points, len(points) * count // _BATCH + 1):
        at = tuple(part.T)
        ordered = np.sort(draws[at].astype(float), axis=-1)
        ordered[~np.isfinite(ordered[:, [0, -1]]).all(axis=1)] = np.nan
        quantiles = ordered[:, low] + (position - low) * (ordered[:, high] - ordered[:, low])
        errors = ordered - truth[at][:, None]
        crps = np.abs(errors).mean(axis=1) - errors @ weights
        ranks = (errors < 0).sum(axis=1), (errors <= 0).sum(axis=1)
        with np.errstate(all="ignore"):
            chances = log_scores(ordered, truth[at], down[at], up[at]), (ordered > threshold).mean(axis=1)
        out[at] = np.column_stack([ordered.mean(axis=1), quantiles[:, 0], crps, *ranks, *chances, quantiles[:, 1:]])
    return out


def pointwise(
    draws: xr.DataArray,
    truth: xr.DataArray,
    probabilities: Sequence[float] | Array,
    over: Sequence[Hashable] = (),
    naive: dict[str, xr.DataArray] | None = None,
    threshold: float = np.nan,
    reach: tuple[Array, Array] | None = None,
) -> xr.Dataset:
    """Summarise matched draws at each observed point, or those of the averages along the dims `over`.

    The result holds `observed`, the draws' `mean`, `median`, `crps`, `log_score` and `quantiles`, their `chance` of
    passing a `threshold`, and the numbers of them `below` and `not_above` the observation.
    `observed` is NaN wherever there is nothing to compare. `reach` holds the observations' `cells`, for the log score.
    """
    ours, theirs = draws.variable, truth.variable
    down, up = (xr.Variable(truth.dims, each) for each in reach or np.full((2, *truth.shape), np.nan))
    if ours.chunks is not None:
        ours = ours.chunk({"draw": -1, **dict.fromkeys(truth.dims[:1], "auto")})
    if over:
        usable = theirs.notnull() & xr.apply_ufunc(np.isfinite, ours, dask="allowed").all("draw")
        count = usable.sum(over)
        count = count.where(count > 0)
        ours, theirs = (values.astype(float).where(usable, 0).sum(over) / count for values in (ours, theirs))
        # An average has a chance if every one of its values is at a limit.
        at_limit = ((down == np.inf) | ~usable).all(over)
        down, up = (xr.where(at_limit, length, np.nan) for length in (np.inf, 0.0))
    summary = xr.apply_ufunc(
        _summarise,
        ours,
        theirs,
        down,
        up,
        input_core_dims=[["draw"], [], [], []],
        output_core_dims=[["statistic"]],
        kwargs={"probabilities": np.asarray(probabilities), "threshold": threshold},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"statistic": len(_STATISTICS) + len(probabilities)}},
    )
    if not over:
        usable = summary.isel(statistic=0).notnull()
    done = xr.Dataset({"summary": summary, "usable": usable, "observed": theirs}).compute().variables
    _report_lost(truth.notnull() & ~done["usable"], bool(done["usable"].any()))
    points = {name: done["summary"].isel(statistic=at) for at, name in enumerate(_STATISTICS)}
    points["observed"] = done["observed"].where(points["mean"].notnull())
    points["quantiles"] = done["summary"].isel(statistic=slice(len(_STATISTICS), None))
    for name, values in (naive or {}).items():
        found = values.variable.where(done["usable"])
        reached = found.notnull().sum(over)
        points[f"r2_{name}"] = found.sum(over) / reached.where((reached > 0) & (reached == count)) if over else found
    return xr.Dataset(points)


def _report_lost(lost: xr.DataArray, any_left: bool) -> None:
    if not lost.any():
        return
    first = matching.first_point(lost)
    what = f"The draws are NaN or infinite at {int(lost.sum())} observed points (first: {first})"
    causes = "Look for a failed fold, missing covariates or an incomplete store."
    if not any_left:
        raise ValueError(f"{what}, which is all of them. {causes}")
    warnings.warn(f"{what}, which are left out. {causes}", stacklevel=4)


def _grouped(
    points: xr.Dataset, groups: dict[str, xr.Variable], point: str, level: float, threshold: float
) -> xr.Dataset:
    sizes = points["observed"].sizes
    kept = points["observed"].notnull().values

    def flat(values: xr.Variable) -> Array:
        return broadcast(values, sizes)[kept]

    code = np.zeros(kept.sum(), int)
    coords = {}
    for name, labels in groups.items():
        codes, coords[name] = pd.factorize(flat(labels), sort=name not in ("site", "region"), use_na_sentinel=False)
        code = code * len(coords[name]) + codes
    shape = tuple(map(len, coords.values()))

    def total(values: Array) -> Array:
        return np.bincount(code, values, minlength=int(np.prod(shape)))

    def ratio(top: Array, bottom: Array) -> Array:
        return top / np.where(bottom == 0, np.nan, bottom)

    def mean(values: Array) -> Array:
        return ratio(total(values), n)

    z, estimate = flat(points.variables["observed"]), flat(points.variables[point])
    lower, upper = (flat(points.variables["quantiles"].isel(statistic=at)) for at in (0, 1))
    n = total(np.ones(len(z)))
    error = estimate - z
    mse = mean(error**2)
    outside = np.maximum(lower - z, 0) + np.maximum(z - upper, 0)
    spread = mean((z - mean(z)[code]) ** 2)
    scores = {
        "n": n.astype(int),
        "mse": mse,
        "rmse": np.sqrt(mse),
        "mae": mean(np.abs(error)),
        "mape": 100 * mean(np.abs(ratio(error, z))),
        "bias": mean(error),
        "rbias": ratio(mean(error), mean(z)),
        "rmsep": ratio(mse, mean((mean(estimate)[code] - z) ** 2)),
        "r2": 1 - ratio(mse, np.where(spread > _NO_SPREAD * mean(z**2), spread, 0)),
        "crps": mean(flat(points.variables["crps"])),
        "log_score": mean(flat(points.variables["log_score"])),
        "coverage": mean(outside == 0),
        "width": mean(upper - lower),
        "interval_score": mean(upper - lower + 2 / (1 - level) * outside),
    }
    if not np.isnan(threshold):
        scores["brier"] = mean((flat(points.variables["chance"]) - (z > threshold)) ** 2)
    for name in [name for name in _LONG_NAMES if name.startswith("r2_") and name in points]:
        theirs = (flat(points.variables[name]) - z) ** 2
        scores[name] = 1 - ratio(total(np.where(np.isnan(theirs), 0, error**2)), total(np.nan_to_num(theirs)))
    return xr.Dataset({name: (tuple(coords), values.reshape(shape)) for name, values in scores.items()}, coords)

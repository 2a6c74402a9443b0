"""Maps of a prediction's mean, spread, quantiles and chances, which stay lazy.

One task finds all the statistics of a block of places, so that its draws are computed only once.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.data.conventions import conforming

#: The default quantiles are the median and the ends of a 95% interval.
QUANTILES = (0.025, 0.5, 0.975)
# A number in a name has at most so many decimals, which are few enough to leave a float's rounding out.
_DECIMALS = 10


def summarize_draws(prediction: xr.Dataset, above: Any = None, quantiles: Any = None) -> xr.Dataset:
    """Replace each variable that has draws by their summaries. `above` may be a dict by variable."""
    drawn = [name for name, variable in prediction.data_vars.items() if "draw" in variable.dims]
    probabilities = _numbers(QUANTILES if quantiles is None else quantiles, "quantiles")
    if not all(0 <= probability <= 1 for probability in probabilities):
        raise ValueError(f"quantiles must lie between 0 and 1, such as {list(QUANTILES)}, unlike {quantiles!r}.")
    thresholds: Mapping[Hashable, Any] = above if isinstance(above, Mapping) else dict.fromkeys(drawn, above)
    unknown = [name for name in thresholds if name not in drawn]
    if unknown:
        raise ValueError(f"above names {unknown[0]!r}, but the prediction holds draws of {drawn}.")

    coords = {name: coord.variable for name, coord in prediction.coords.items() if "draw" not in coord.dims}
    result = prediction.drop_dims("draw").assign_coords(coords)
    for name in drawn:
        result = result.assign(_summaries(prediction[name], probabilities, _numbers(thresholds.get(name), "above")))
    # rioxarray would take an attribute called "transform" for the raster's affine one.
    result.attrs = {"response_transform" if key == "transform" else key: value for key, value in result.attrs.items()}
    return conforming(result)


def _numbers(given: Any, argument: str) -> list[float]:
    """Return an argument as a list of distinct numbers, in their order."""
    values = np.ravel([] if given is None else given)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all() or isinstance(given, xr.DataArray):
        raise ValueError(f"{argument} must be a number or a list of numbers, not {given!r}.")
    return list(dict.fromkeys(values.astype(float).tolist()))


def _summaries(draws: xr.DataArray, probabilities: list[float], thresholds: list[float]) -> dict[str, xr.Variable]:
    """Return a variable for each statistic of one variable's draws."""
    attrs_by_statistic = _statistic_attrs(draws, probabilities, thresholds)
    table = xr.apply_ufunc(
        _statistics,
        _with_whole_draws(draws.variable),
        kwargs={"probabilities": probabilities, "thresholds": thresholds},
        input_core_dims=[["draw"]],
        output_core_dims=[["statistic"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"statistic": len(attrs_by_statistic)}},
    )
    grid_mapping = draws.attrs.get("grid_mapping", draws.encoding.get("grid_mapping"))
    crs_attrs = {"grid_mapping": grid_mapping} if grid_mapping else {}
    return {
        f"{draws.name}_{statistic}": xr.Variable(table.dims[:-1], table.data[..., index], attrs | crs_attrs)
        for index, (statistic, attrs) in enumerate(attrs_by_statistic.items())
    }


def _with_whole_draws(variable: xr.Variable) -> xr.Variable:
    """Return a variable whose chunks each hold all the draws. To make room they may lose places, but never gain any."""
    if not variable.chunks:
        return variable
    automatic = variable.chunk(dict.fromkeys(variable.dims, "auto") | {"draw": -1}).chunksizes
    sizes = {dim: min(automatic[dim][0], max(variable.chunksizes[dim])) for dim in automatic}
    return variable.chunk(sizes | {"draw": -1})


def _statistics(draws: Array, probabilities: Sequence[float], thresholds: Sequence[float]) -> Array:
    """Reduce the last axis to the mean, the sd, the quantiles and the chances. A place with no draws stays NaN."""
    with np.errstate(invalid="ignore"):  # of infinite draws, as on a link's scale where there is no exposure
        mean = draws.mean(axis=-1)
        sd = draws.std(axis=-1, ddof=min(1, draws.shape[-1] - 1))  # which is 0 for a single draw
        quantiles = np.quantile(draws, probabilities, axis=-1)
    is_unknown = np.isnan(mean)
    if np.isinf(draws).any():
        is_unknown = np.isnan(draws).any(axis=-1)
        is_constant = (draws == draws[..., :1]).all(axis=-1)
        sd = np.where(np.isnan(sd) & ~is_unknown, np.where(is_constant, 0.0, np.inf), sd)
        # Whatever lies between an infinite draw and its neighbour is infinite.
        lower = np.quantile(draws, probabilities, axis=-1, method="lower")
        higher = np.quantile(draws, probabilities, axis=-1, method="higher")
        quantiles = np.where(np.isnan(quantiles), np.where(np.isinf(lower), lower, higher), quantiles)
    chances = [np.where(is_unknown, np.nan, (draws > threshold).mean(axis=-1)) for threshold in thresholds]
    return np.stack([mean, sd, *quantiles, *chances], axis=-1)


def _statistic_attrs(
    draws: xr.DataArray, probabilities: list[float], thresholds: list[float]
) -> dict[str, dict[str, str]]:
    """Return each statistic's attributes by its name, in the order of `_statistics`."""
    subject = draws.attrs.get("long_name", draws.name)
    units = draws.attrs.get("units")
    meanings = {"mean": "posterior mean", "sd": "posterior standard deviation"}
    for name, percent in _labels(probabilities, scale=100).items():
        meanings[f"q{name}"] = f"{percent}% quantile"
    unit_attrs = {"units": units} if units else {}
    attrs = {name: {"long_name": f"{meaning} of {subject}", **unit_attrs} for name, meaning in meanings.items()}
    for name, threshold in _labels(thresholds).items():
        meaning = f"chance that {subject} is above {threshold} {units or ''}".rstrip()
        attrs[f"chance_above_{name}"] = {"long_name": meaning, "units": "1"}
    return attrs


def _labels(numbers: Sequence[float], scale: int = 1) -> dict[str, str]:
    """Return `scale` times each number: for a name, in the characters that CF allows, and for a description."""
    positional = [np.format_float_positional(scale * number, _DECIMALS, trim="-") for number in numbers]
    names = [text.replace(".", "_").replace("-", "minus_") for text in _distinct(positional, numbers, scale)]
    descriptions = _distinct([f"{scale * number:g}" for number in numbers], numbers, scale)
    return dict(zip(names, descriptions, strict=True))


def _distinct(rounded: list[str], numbers: Sequence[float], scale: int) -> list[str]:
    """Return the `rounded` texts of `scale` times each number, with every digit where two would be the same."""
    uses = Counter(rounded)
    exact = [f"{(scale * Decimal(repr(number))).normalize():f}" for number in numbers]
    return [short if uses[short] == 1 else full for short, full in zip(rounded, exact, strict=True)]

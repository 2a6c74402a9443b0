"""Maps of a prediction's mean, spread, quantiles and chances, which stay lazy."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.data.conventions import conforming

QUANTILES = (0.025, 0.5, 0.975)
_DECIMALS = 10  # in a name: few enough to hide a float's rounding


def _numbers(given: Any, argument: str) -> list[float]:
    values = np.ravel([] if given is None else given)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all() or isinstance(given, xr.DataArray):
        raise ValueError(f"{argument} must be a number or a list of numbers, not {given!r}.")
    return list(dict.fromkeys(values.astype(float).tolist()))


def _told_apart(rounded: list[str], numbers: Sequence[float], scale: int) -> list[str]:
    """Return the `rounded` texts of `scale` times each number, with every digit where two would be the same."""
    uses = Counter(rounded)
    exact = [f"{(scale * Decimal(repr(number))).normalize():f}" for number in numbers]
    return [short if uses[short] == 1 else full for short, full in zip(rounded, exact, strict=True)]


def _labels(numbers: Sequence[float], scale: int = 1) -> dict[str, str]:
    """Return `scale` times each number: for a name, in the characters that CF allows, and for a description."""
    positional = [np.format_float_positional(scale * number, _DECIMALS, trim="-") for number in numbers]
    names = [text.replace(".", "_").replace("-", "minus_") for text in _told_apart(positional, numbers, scale)]
    descriptions = _told_apart([f"{scale * number:g}" for number in numbers], numbers, scale)
    return dict(zip(names, descriptions, strict=True))


def _statistics(draws: Array, shares: Sequence[float], thresholds: Sequence[float]) -> Array:
    """Reduce the last axis to the mean, the sd, the quantiles and the chances. A place with no draws stays NaN."""
    mean = draws.mean(axis=-1)
    chances = [np.where(np.isnan(mean), np.nan, (draws > each).mean(axis=-1)) for each in thresholds]
    spread = draws.std(axis=-1, ddof=min(1, draws.shape[-1] - 1))
    return np.stack([mean, spread, *np.quantile(draws, shares, axis=-1), *chances], axis=-1)


def _summaries(draws: xr.DataArray, shares: list[float], thresholds: list[float]) -> dict[str, xr.Variable]:
    subject, units = draws.attrs.get("long_name", draws.name), draws.attrs.get("units")
    meanings = {"mean": "posterior mean", "sd": "posterior standard deviation"}
    meanings |= {f"q{name}": f"{percent}% quantile" for name, percent in _labels(shares, 100).items()}
    own = {"units": units} if units else {}
    described = {name: {"long_name": f"{meaning} of {subject}", **own} for name, meaning in meanings.items()}
    for name, threshold in _labels(thresholds).items():
        meaning = f"chance that {subject} is above {threshold} {units or ''}".rstrip()
        described[f"chance_above_{name}"] = {"long_name": meaning, "units": "1"}
    variable = draws.variable
    if variable.chunks:
        # A block needs all its draws, so it gives up places instead. It never gains any.
        whole = variable.chunk(dict.fromkeys(variable.dims, "auto") | {"draw": -1}).chunksizes
        variable = variable.chunk(
            {dim: min(whole[dim][0], max(variable.chunksizes[dim])) for dim in whole} | {"draw": -1}
        )
    table = xr.apply_ufunc(
        _statistics,
        variable,
        kwargs={"shares": shares, "thresholds": thresholds},
        input_core_dims=[["draw"]],
        output_core_dims=[["statistic"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"statistic": len(described)}},
    )
    mapping = draws.attrs.get("grid_mapping", draws.encoding.get("grid_mapping"))
    located = {"grid_mapping": mapping} if mapping else {}
    return {
        f"{draws.name}_{name}": xr.Variable(table.dims[:-1], table.data[..., place], attrs | located)
        for place, (name, attrs) in enumerate(described.items())
    }


def summarize_draws(prediction: xr.Dataset, above: Any = None, quantiles: Any = None) -> xr.Dataset:
    """Replace each variable that has draws by their summaries. `above` may be a dict by variable."""
    drawn = [name for name, each in prediction.data_vars.items() if "draw" in each.dims]
    shares = _numbers(QUANTILES if quantiles is None else quantiles, "quantiles")
    if not all(0 <= share <= 1 for share in shares):
        raise ValueError(f"quantiles must lie between 0 and 1, such as {list(QUANTILES)}, unlike {quantiles!r}.")
    thresholds: Mapping[Hashable, Any] = above if isinstance(above, Mapping) else dict.fromkeys(drawn, above)
    if unknown := [name for name in thresholds if name not in drawn]:
        raise ValueError(f"above names {unknown[0]!r}, but the prediction holds draws of {drawn}.")
    result = prediction.drop_dims("draw").assign_coords(
        {name: each.variable for name, each in prediction.coords.items() if "draw" not in each.dims}
    )
    for name in drawn:
        result = result.assign(_summaries(prediction[name], shares, _numbers(thresholds.get(name), "above")))
    # rioxarray would take an attribute called "transform" for the raster's affine one.
    result.attrs = {"response_transform" if key == "transform" else key: each for key, each in result.attrs.items()}
    return conforming(result)

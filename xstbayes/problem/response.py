"""Read one response from the data, and refuse values that no model can take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.data.censoring import at_or_below, limits_of
from xstbayes.data.counts import without_rounding_error
from xstbayes.data.points import Points
from xstbayes.likelihoods.catalogue import family_for
from xstbayes.problem.specification import Specification

# Variation under this share of the response's size is rounding.
_CONSTANT = 1e-14


@dataclass(frozen=True)
class Response:
    """One response's (site, step) values, and how it is to be fitted."""

    name: str
    spec: Specification  # what it would be fitted with alone
    values: Array  # on the model's scale: the limit where censored, and NaN at a gap
    is_censored: Array

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.values)

    def at_sites(self, sites: Array) -> "Response":
        return replace(self, values=self.values[sites], is_censored=self.is_censored[sites])


def _check_dims(ds: xr.Dataset, points: Points, name: str) -> None:
    """Refuse a response that would be counted many times over."""
    lacking = [dim for dim in points.dims if dim not in ds[name].dims and ds.sizes.get(dim, 1) > 1]
    if lacking:
        raise ValueError(
            f"The response {name!r} has no {lacking[0]!r} dim, so each of its values would count "
            f"{ds.sizes[lacking[0]]} times. Fit it without that dim, as in ds.isel({lacking[0]}=0)."
        )


def _check_response(name: str, exact: Array) -> None:
    if len(exact) < 2:
        raise ValueError(
            f"{name!r} has {len(exact)} observed values that are not censored, and a fit needs more. Check the "
            "selection, the missing-value markers and censor=."
        )
    if np.ptp(exact) <= _CONSTANT * np.abs(exact).max():
        raise ValueError(
            f"{name!r} is constant, so there is no variation to model. Check that it is the right variable."
        )


def _limits(points: Points, name: str, censor: Any) -> Array:
    """Return the (site, step) limits, which are NaN where there is none."""
    limits = limits_of(points.data, name, censor)
    return points.numbers(censor) if isinstance(censor, str) else np.full(points.shape, float(limits))


def read_response(ds: xr.Dataset, points: Points, name: str, spec: Specification) -> Response:
    """Return a response of `ds`, whose canonical layout is `points`, censored and transformed."""
    _check_dims(ds, points, name)
    values = points.numbers(name)
    is_censored = np.zeros(points.shape, dtype=bool)
    if spec.censor is not None:
        limits = _limits(points, name, spec.censor)
        is_censored = at_or_below(values, limits)
        values = np.where(is_censored, limits, values)
    is_infinite = np.isinf(values)
    if is_infinite.any():
        raise ValueError(
            f"{name!r} is infinite at {is_infinite.sum()} points (first: {points.describe(is_infinite)}). "
            f"Make them gaps with ds[{name!r}] = ds[{name!r}].where(np.isfinite(ds[{name!r}]))."
        )
    values = spec.transform.forward(values, name)
    if family_for(spec.family).is_count:
        values = without_rounding_error(values)
    _check_response(name, values[~is_censored & ~np.isnan(values)])
    return Response(name, spec, values, is_censored)


def first_guess_at_signal(points: Points, response: Response, given: dict[str, Array]) -> Array:
    """Return a rough signal, less any offset, where the response is observed. Refuse what its family cannot take.

    `given` holds any "trials" and "offset" at those points.
    """
    family = family_for(response.spec.family)
    values = response.values[response.observed]
    trials = given.get("trials", np.ones(1))
    for reason, is_impossible in family.impossible(values, trials).items():
        if is_impossible.any():
            where = np.zeros(points.shape, dtype=bool)
            where[response.observed] = is_impossible
            raise ValueError(
                f"{response.name!r} is {values[is_impossible][0]:.12g} at {points.describe(where)}, and "
                f"family={family.name!r} cannot take {is_impossible.sum():,} of its values: {reason}."
            )
    return family.roughly_linked(values, trials) - given.get("offset", 0.0)

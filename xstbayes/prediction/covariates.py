"""Find a covariate for a target, meaning the same as it did in the fit."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock
from xstbayes.data.layout import TIME_DIMS
from xstbayes.inference.outcome import Outcome
from xstbayes.inference.study import Study
from xstbayes.spatial.crs import Places, position_names
from xstbayes.warn import warn


def _from_fit(study: Study, name: str, table: Array) -> xr.Variable | None:
    """Return a covariate of time alone, taken from the fitted data, if that has it at all the target's times."""
    if name not in study.points.data or "site" in study.points.data[name].dims:
        return None
    real, fitted = ~clock.missing(table), study.points.dates
    # Counted from one origin, dates of two calendars match by name.
    ours, theirs = (study.clock.offsets(each, fitted[0]) for each in (fitted, table.ravel()))
    found = pd.Index(ours).get_indexer(pd.Index(theirs))
    if (found.reshape(table.shape)[real] < 0).any():
        return None
    return xr.Variable(TIME_DIMS, study.points.values(name)[0][found].reshape(table.shape))


def _spelling(units: Any) -> str:
    text = str(units).replace("°", "deg").replace("degrees", "deg").replace("degree", "deg").replace("µ", "u")
    return "".join(letter for letter in text if letter not in " _^*.")


def _like(longitudes: Any, fitted: Array) -> Any:
    """Return longitudes in the fit's convention: from 0 to 360, or from −180 to 180."""
    return longitudes % 360 if np.nanmax(fitted) > 180 else 180 - (180 - longitudes) % 360


def _position(study: Study, name: str, axis: int, where: Places) -> xr.Variable:
    """Return a position as the fit had it, whatever the target's own CRS, units or names."""
    fitted, values = study.points.data[name].values.astype(float), where.xy[:, axis]
    own = study.places.xy[:, axis]
    if where.crs is not None and where.crs.is_geographic and not axis:
        values = _like(values, own)
    if own[furthest := abs(own).argmax()]:  # the data may give km on a projection that is defined in metres
        values = values * (fitted[furthest] / own[furthest])
    return xr.Variable(where.dims, values.reshape(where.shape))


def _label_in_time(study: Study, name: str, table: Array) -> xr.Variable:
    """Return `segment` or `time` as the fit had it. The target's own depend on how it happens to be split."""
    if np.array_equal(study.points.values(name)[0], study.points.dates):
        return xr.Variable(TIME_DIMS, table)
    if (found := _from_fit(study, name, table)) is None:
        raise ValueError(
            f"The formula uses {name!r}, which has no value beyond the fitted times. To forecast, fit a variable "
            "of your own instead, such as ds.assign(year=ds.date.dt.year), and give the target one too."
        )
    return found


def covariate(study: Study, target: xr.Dataset, name: str, where: Places, table: Array) -> xr.Variable:
    """Return a variable for the places `where`, in the fit's CRS, at the (segment, time) timestamps `table`."""
    data, positions = study.points.data, position_names(study.points.data)[:2]
    if name in positions:
        return _position(study, name, positions.index(name), where)
    if name in TIME_DIMS:
        return _label_in_time(study, name, table)
    if name not in target.variables:
        if (borrowed := _from_fit(study, name, table)) is not None:
            return borrowed
        raise ValueError(
            f"The target lacks {name!r}, which the prediction needs at all its places and times. It has "
            f"{list(map(str, target.variables))}. Add it with target.assign(...) or target.stbayes.colocate(...)."
        )
    if name in ("x", "y") and name in data.data_vars and name in position_names(target)[:2]:
        raise ValueError(f"{name!r} is a covariate in the fit, but a position in the target. Rename the covariate.")
    variable = target.variables[name].to_base_variable()
    if name in ("lon", "longitude") and name in data.variables:
        variable = _like(variable, data[name].values)
    if extra := [dim for dim in variable.dims if dim not in (*where.dims, *TIME_DIMS)]:
        raise ValueError(
            f"The target's {name!r} has the dim {extra[0]!r}. If that is time, give it a coordinate 'valid_time' "
            f"that holds the dates. Otherwise pick one, as with target.isel({{{extra[0]!r}: 0}})."
        )
    fitted = data[name].attrs.get("units") if name in data.variables else None
    given = variable.attrs.get("units")
    if fitted and given and _spelling(fitted) != _spelling(given):
        raise ValueError(
            f"{name!r} is in {fitted!r} in the fit, but in {given!r} in the target. Convert it, or if they are "
            f"the same unit set target[{name!r}].attrs['units'] = {fitted!r}."
        )
    return variable


def height(study: Study, target: xr.Dataset, name: str, where: Places, table: Array, sites: Array) -> Array:
    """Return each place's height, or NaN. A fitted site has its own."""
    fitted = np.where(sites >= 0, study.sites.heights[name][sites], np.nan)
    if name not in target.variables and (sites >= 0).all():
        return fitted
    variable = covariate(study, target, name, where, table)
    if variable.dtype.kind not in "iuf":
        raise TypeError(f"The target's {name!r} must hold numbers, not {variable.dtype} values. Convert it first.")
    in_time = [dim for dim in TIME_DIMS if dim in variable.dims]
    low, high = variable.min(in_time).compute(), variable.max(in_time).compute()
    if (low < high).any():
        raise ValueError(f"The target's {name!r} changes in time, but a place has one height. Select one time of it.")
    own = low.set_dims(where.sizes).values.ravel()
    return np.where(sites >= 0, fitted, own)


def known_errors(study: Study, target: xr.Dataset, where: Places, table: Array) -> xr.Variable:
    """Return the standard errors of the readings to be predicted. With none given, they have only the nugget."""
    name = str(study.design.error)
    return covariate(study, target, name, where, table) if name in target.variables else xr.Variable((), 0.0)


def exposures(study: Study, target: xr.Dataset) -> tuple[str, ...]:
    """Return the variables of the offset and of the trials, unless the target has none of them."""
    return study.design.exposures if any(name in target.variables for name in study.design.exposures) else ()


def with_instruments(outcome: Outcome, target: Any) -> Any:
    """Give a target that does not say what would measure it the kind of instrument with the least error."""
    study, problem = outcome.study, outcome.study.problem
    if target is None or study.design.noise is None or not isinstance(target, xr.Dataset | pd.DataFrame):
        return target
    names = [name for name in study.design.noise.variables if name in study.design.variables and name not in target]
    names = [name for name in names if study.data[name].dtype.kind in "OUSTb" and name not in TIME_DIMS]
    if not names:
        return target
    variance = study.structure.likelihood.variance(outcome.typical(), problem.features, np.zeros(1, int))
    best = np.unravel_index(np.where(problem.frame.observed, variance, np.inf).argmin(), problem.response.shape)
    chosen = {name: study.points.values(name)[best] for name in names}
    chosen = {name: each.item() if isinstance(each, np.generic) else each for name, each in chosen.items()}
    warn(
        f"The target lacks {names}, so the prediction is of what would be read with {chosen}, which has the least "
        f"error. Say so with target.assign(**{chosen})."
    )
    return target.assign(**chosen)

"""Find a covariate for a target, meaning the same as it did in the fit."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock
from xstbayes.data.layout import TIME_DIMS
from xstbayes.formula.features import Part
from xstbayes.prediction.needs import Needs
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.results.outcome import Outcome
from xstbayes.spatial.crs import Places, position_names
from xstbayes.warn import warn


def _in_time_alone(labelled: LabelledProblem, name: str) -> Array | None:
    """Return a fitted variable at each step, if it depends on time alone."""
    if name not in labelled.points.data:
        return None
    values = labelled.points.values(name)
    if "site" not in labelled.points.data[name].dims:
        return values[0]
    if len(values) == 1 or "time" not in labelled.points.data[name].dims:
        return None
    # ``ds.where`` copies such a variable to every site, and blanks some of the copies.
    held = ~pd.isna(values)
    series = values[held.argmax(axis=0), np.arange(values.shape[1])]
    is_shared = (held.sum(axis=0) > 1).any() and (values == series)[held].all()
    return series if is_shared and len(pd.unique(values[held])) > 1 else None


def _from_fit(labelled: LabelledProblem, name: str, table: Array) -> xr.Variable | None:
    """Return a covariate of time alone, taken from the fitted data, if that has it at all the target's times."""
    if (series := _in_time_alone(labelled, name)) is None:
        return None
    real, fitted = ~clock.missing(table), labelled.points.dates
    # Counted from one origin, dates of two calendars match by name.
    ours, theirs = (labelled.clock.offsets(each, fitted[0]) for each in (fitted, table.ravel()))
    found = pd.Index(ours).get_indexer(pd.Index(theirs))
    if (found.reshape(table.shape)[real] < 0).any():
        return None
    return xr.Variable(TIME_DIMS, series[found].reshape(table.shape))


def _spelling(units: Any) -> str:
    text = str(units).replace("°", "deg").replace("degrees", "deg").replace("degree", "deg").replace("µ", "u")
    return "".join(letter for letter in text if letter not in " _^*.")


def _like(longitudes: Any, fitted: Array) -> Any:
    """Return longitudes in the fit's convention: from 0 to 360, or from −180 to 180."""
    return longitudes % 360 if np.nanmax(fitted) > 180 else 180 - (180 - longitudes) % 360


def _position(labelled: LabelledProblem, name: str, axis: int, where: Places) -> xr.Variable:
    """Return a position as the fit had it, whatever the target's own CRS, units or names."""
    fitted, values = labelled.points.data[name].values.astype(float), where.xy[:, axis]
    own = labelled.places.xy[:, axis]
    if where.crs is not None and where.crs.is_geographic and not axis:
        values = _like(values, own)
    if own[furthest := abs(own).argmax()]:  # the data may give km on a projection that is defined in metres
        values = values * (fitted[furthest] / own[furthest])
    return xr.Variable(where.dims, values.reshape(where.shape))


def _label_in_time(labelled: LabelledProblem, name: str, table: Array) -> xr.Variable:
    """Return `segment` or `time` as the fit had it. The target's own depend on how it happens to be split."""
    if np.array_equal(labelled.points.values(name)[0], labelled.points.dates):
        return xr.Variable(TIME_DIMS, table)
    if (found := _from_fit(labelled, name, table)) is None:
        raise ValueError(
            f"The formula uses {name!r}, which has no value beyond the fitted times. To forecast, fit a variable "
            "of your own instead, such as ds.assign(year=ds.date.dt.year), and give the target one too."
        )
    return found


def covariate(labelled: LabelledProblem, target: xr.Dataset, name: str, where: Places, table: Array) -> xr.Variable:
    """Return a variable for the places `where`, in the fit's CRS, at the (segment, time) timestamps `table`."""
    data, positions = labelled.points.data, position_names(labelled.points.data)[:2]
    if name in positions:
        return _position(labelled, name, positions.index(name), where)
    if name in TIME_DIMS:
        return _label_in_time(labelled, name, table)
    if name not in target.variables:
        if (borrowed := _from_fit(labelled, name, table)) is not None:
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


def height(
    labelled: LabelledProblem, target: xr.Dataset, name: str, where: Places, table: Array, sites: Array
) -> Array:
    """Return each place's height, or NaN. A fitted site has its own, unless the target gives it another."""
    fitted = np.where(sites >= 0, labelled.sites.heights[name][sites], np.nan)
    if name not in target.variables and (sites >= 0).all():
        return fitted
    variable = covariate(labelled, target, name, where, table)
    if variable.dtype.kind not in "iuf":
        raise TypeError(f"The target's {name!r} must hold numbers, not {variable.dtype} values. Convert it first.")
    in_time = [dim for dim in TIME_DIMS if dim in variable.dims]
    low, high = variable.min(in_time).compute(), variable.max(in_time).compute()
    if (low < high).any():
        raise ValueError(f"The target's {name!r} changes in time, but a place has one height. Select one time of it.")
    given = low.set_dims(where.sizes).values.ravel()
    return np.where(np.isnan(given), fitted, given)


def _instruments(outcome: Outcome, target: xr.Dataset, table: Array) -> dict[str, Any]:
    """Return the kind of instrument with the least error, for a target that does not say what would measure it."""
    labelled, problem, design = outcome.labelled, outcome.labelled.problem, outcome.labelled.design

    def is_instrument(name: str) -> bool:
        if name in target.variables or name in TIME_DIMS or labelled.data[name].dtype.kind not in "OUSTb":
            return False
        # A day of the week is not the user's to choose, unless it only sets the error and the fit lacks those days.
        is_chosen = name not in design.variables_of("mean") and _from_fit(labelled, name, table) is None
        return is_chosen or _in_time_alone(labelled, name) is None

    names = list(filter(is_instrument, design.variables_of("noise")))
    if not names:
        return {}
    variance = labelled.structure.likelihood.variance(outcome.typical(), problem.features, np.zeros(1, int))
    best = np.unravel_index(np.where(problem.frame.observed, variance, np.inf).argmin(), problem.response.shape)
    chosen = {name: labelled.points.values(name)[best] for name in names}
    return {name: each.item() if isinstance(each, np.generic) else each for name, each in chosen.items()}


def _parts(labelled: LabelledProblem, target: xr.Dataset, needs: Needs, table: Array) -> tuple[Part, ...]:
    """Return the parts of the design to evaluate. Optional ones are left out if the target has no exposure at all."""
    design, has_link = labelled.design, bool(labelled.structure.likelihood.family.link)
    if any(name in target.variables for name in design.exposures):
        return needs.parts
    anyway = {*design.variables_of("mean"), *position_names(labelled.points.data)[:2], *TIME_DIMS}

    def is_known(name: str) -> bool:
        # Under a link, leaving an exposure out is how to ask for a rate, so none is borrowed.
        return name in anyway or (not has_link and _from_fit(labelled, name, table) is not None)

    left_out = [part for part in needs.optional if not all(map(is_known, design.variables_of(part)))]
    if left_out and not has_link:
        warn(
            f"The target lacks {[name for name in design.exposures if not is_known(name)]}, so the result leaves the "
            "offset out. Give the target those variables, to predict the response itself."
        )
    return tuple(part for part in needs.parts if part not in left_out)


def read_variables(
    outcome: Outcome, target: xr.Dataset, needs: Needs, where: Places, table: Array
) -> tuple[tuple[Part, ...], dict[str, xr.Variable]]:
    """Return the parts of the design to evaluate, and every variable that the prediction reads."""
    labelled, design = outcome.labelled, outcome.labelled.design
    parts = _parts(labelled, target, needs, table)
    names = [*design.variables_of(*(part for part in parts if part != "error")), *needs.others]
    chosen = {name: kind for name, kind in _instruments(outcome, target, table).items() if name in names}
    if chosen:
        warn(
            f"The target lacks {list(chosen)}, so the prediction is of what would be read with {chosen}, which has the "
            f"least error. Say so with target.assign(**{chosen})."
        )
    variables = {name: xr.Variable((), kind) for name, kind in chosen.items()}
    if design.error and "error" in parts:
        if design.error in target.variables:
            names.append(design.error)
        elif design.error not in names:  # the readings then have only the nugget
            variables[design.error] = xr.Variable((), 0.0)
    return parts, {
        name: covariate(labelled, target, name, where, table) for name in names if name not in chosen
    } | variables

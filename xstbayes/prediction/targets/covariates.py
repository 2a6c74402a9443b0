"""Find each covariate for a target, meaning the same as it did in the fit.

A position is taken from the target's places, in the fit's CRS and units. A variable that depends on time alone may
be borrowed from the fitted data. Every other variable must be in the target.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock
from xstbayes.data.layout import TIME_DIMS
from xstbayes.formula.features import Part
from xstbayes.prediction.targets.needs import Needs
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.results.outcome import Outcome
from xstbayes.spatial.crs import Places, position_names
from xstbayes.warn import warn

# NumPy's kinds of objects, text and booleans, which a formula takes as categories.
_CATEGORICAL_KINDS = "OUSTb"


@dataclass(frozen=True, eq=False)
class CovariateSource:
    """A target and the fit, between which a covariate is looked for."""

    labelled: LabelledProblem
    target: xr.Dataset
    positions: Places  # of the target's places, in the fit's CRS
    timestamps: Array  # (segment, time), of the target

    def variable(self, name: str) -> xr.Variable:
        """Return a covariate at the target's places and times. It has only the dims along which it varies."""
        position_axes = position_names(self.labelled.points.data)[:2]
        if name in position_axes:
            return self._position(name, position_axes.index(name))
        if name in TIME_DIMS:
            return self._label_in_time(name)
        if name in self.target.variables:
            return self._from_target(name)
        borrowed = self.from_fit(name)
        if borrowed is None:
            raise ValueError(
                f"The target lacks {name!r}, which the prediction needs at all its places and times. It has "
                f"{list(map(str, self.target.variables))}. Add it with target.assign(...) or "
                "target.stbayes.colocate(...)."
            )
        return borrowed

    def from_fit(self, name: str) -> xr.Variable | None:
        """Return a covariate of time alone, taken from the fitted data, if those have it at all the target's times."""
        labelled = self.labelled
        series = _in_time_alone(labelled, name)
        if series is None:
            return None
        shape = self.timestamps.shape
        has_time = ~clock.missing(self.timestamps)
        # Counted from one origin, dates of two calendars match by name.
        origin = labelled.points.dates[0]
        fitted_offsets = labelled.clock.offsets(labelled.points.dates, origin)
        target_offsets = labelled.clock.offsets(self.timestamps.ravel(), origin)
        fitted_steps = pd.Index(fitted_offsets).get_indexer(pd.Index(target_offsets))
        if (fitted_steps.reshape(shape)[has_time] < 0).any():
            return None
        return xr.Variable(TIME_DIMS, series[fitted_steps].reshape(shape))

    def _from_target(self, name: str) -> xr.Variable:
        """Return one of the target's variables, once it is checked against the fit's."""
        data = self.labelled.points.data
        if name in ("x", "y") and name in data.data_vars and name in position_names(self.target)[:2]:
            raise ValueError(f"{name!r} is a covariate in the fit, but a position in the target. Rename the covariate.")
        variable = self.target.variables[name].to_base_variable()
        if name in ("lon", "longitude") and name in data.variables:
            variable = _longitudes_like(variable, data[name].values)
        extra_dims = [dim for dim in variable.dims if dim not in (*self.positions.dims, *TIME_DIMS)]
        if extra_dims:
            dim = extra_dims[0]
            raise ValueError(
                f"The target's {name!r} has the dim {dim!r}. If that is time, give it a coordinate 'valid_time' "
                f"that holds the dates. Otherwise pick one, as with target.isel({{{dim!r}: 0}})."
            )
        if name in data.variables:
            _check_units(name, data[name].attrs.get("units"), variable.attrs.get("units"))
        return variable

    def _position(self, name: str, axis: int) -> xr.Variable:
        """Return a position as the fit had it, whatever the target's CRS, units or names."""
        positions = self.positions
        fitted_as_given = self.labelled.points.data[name].values.astype(float)
        fitted_in_crs = self.labelled.places.xy[:, axis]
        values = positions.xy[:, axis]
        if positions.crs is not None and positions.crs.is_geographic and axis == 0:
            values = _longitudes_like(values, fitted_in_crs)
        # The data may give km on a projection that is defined in metres.
        furthest = abs(fitted_in_crs).argmax()
        if fitted_in_crs[furthest]:
            values = values * (fitted_as_given[furthest] / fitted_in_crs[furthest])
        return xr.Variable(positions.dims, values.reshape(positions.shape))

    def _label_in_time(self, name: str) -> xr.Variable:
        """Return `segment` or `time` as the fit had it. The target's labels depend on how it happens to be split."""
        points = self.labelled.points
        if np.array_equal(points.values(name)[0], points.dates):
            return xr.Variable(TIME_DIMS, self.timestamps)
        borrowed = self.from_fit(name)
        if borrowed is None:
            raise ValueError(
                f"The formula uses {name!r}, which has no value beyond the fitted times. To forecast, fit a variable "
                "of your own instead, such as ds.assign(year=ds.date.dt.year), and give the target one too."
            )
        return borrowed


def parts_to_evaluate(source: CovariateSource, needs: Needs) -> tuple[Part, ...]:
    """Return the parts of the design to evaluate. Optional ones are left out if the target has no exposure at all."""
    labelled = source.labelled
    design = labelled.design
    if any(name in source.target.variables for name in design.exposures):
        return needs.parts
    has_link = bool(labelled.structure.likelihood.family.link)
    read_anyway = {*design.variables_of("mean"), *position_names(labelled.points.data)[:2], *TIME_DIMS}

    def is_known(name: str) -> bool:
        # Under a link, leaving an exposure out is how to ask for a rate, so none is borrowed.
        return name in read_anyway or (not has_link and source.from_fit(name) is not None)

    left_out = [part for part in needs.optional if not all(map(is_known, design.variables_of(part)))]
    if left_out and not has_link:
        lacking = [name for name in design.exposures if not is_known(name)]
        warn(
            f"The target lacks {lacking}, so the result leaves the offset out. Give the target those variables, "
            "to predict the response itself."
        )
    return tuple(part for part in needs.parts if part not in left_out)


def read_variables(
    outcome: Outcome, source: CovariateSource, parts: tuple[Part, ...], extra_variables: tuple[str, ...]
) -> dict[str, xr.Variable]:
    """Return every variable that the prediction reads: those of these `parts` of the design, and the extra ones."""
    design = outcome.labelled.design
    names = [*design.variables_of(*(part for part in parts if part != "error")), *extra_variables]
    instrument = {name: kind for name, kind in _best_instrument(outcome, source).items() if name in names}
    if instrument:
        warn(
            f"The target lacks {list(instrument)}, so the prediction is of what would be read with {instrument}, "
            f"which has the least error. Say so with target.assign(**{instrument})."
        )
    constants = {name: xr.Variable((), kind) for name, kind in instrument.items()}
    if design.error and "error" in parts:
        if design.error in source.target.variables:
            names.append(design.error)
        elif design.error not in names:
            # With no standard error, a reading has only the nugget.
            constants[design.error] = xr.Variable((), 0.0)
    variables = {name: source.variable(name) for name in names if name not in instrument}
    return variables | constants


def _best_instrument(outcome: Outcome, source: CovariateSource) -> dict[str, Any]:
    """Return the kind of instrument with the least error, for a target that does not say what would measure it."""
    labelled = outcome.labelled
    names = [name for name in labelled.design.variables_of("noise") if _describes_instrument(source, name)]
    if not names:
        return {}
    problem = labelled.problem
    variance = labelled.structure.likelihood.variance(outcome.typical(), problem.features, np.zeros(1, int))
    flat_index = np.where(problem.frame.observed, variance, np.inf).argmin()
    best_point = np.unravel_index(flat_index, problem.response.shape)
    kinds = {name: labelled.points.values(name)[best_point] for name in names}
    return {name: kind.item() if isinstance(kind, np.generic) else kind for name, kind in kinds.items()}


def _describes_instrument(source: CovariateSource, name: str) -> bool:
    """Return whether a variable of the nugget's formula is a category that the target lacks and is free to choose."""
    labelled = source.labelled
    if name in source.target.variables or name in TIME_DIMS:
        return False
    if labelled.data[name].dtype.kind not in _CATEGORICAL_KINDS:
        return False
    # A day of the week is not the user's to choose, unless it only sets the error and the fit lacks those days.
    if name not in labelled.design.variables_of("mean") and source.from_fit(name) is None:
        return True
    return _in_time_alone(labelled, name) is None


def _in_time_alone(labelled: LabelledProblem, name: str) -> Array | None:
    """Return a fitted variable at each step, if it depends on time alone."""
    points = labelled.points
    if name not in points.data:
        return None
    values = points.values(name)  # (site, step)
    if "site" not in points.data[name].dims:
        return values[0]
    if len(values) == 1 or "time" not in points.data[name].dims:
        return None
    # ``ds.where`` copies such a variable to every site, and blanks some of the copies.
    has_value = ~pd.isna(values)
    series = values[has_value.argmax(axis=0), np.arange(values.shape[1])]
    has_copies = (has_value.sum(axis=0) > 1).any()
    is_shared = has_copies and (values == series)[has_value].all()
    if is_shared and len(pd.unique(values[has_value])) > 1:
        return series
    return None


def _longitudes_like(longitudes: Any, fitted: Array) -> Any:
    """Return longitudes in the fit's convention: from 0 to 360, or from −180 to 180."""
    if np.nanmax(fitted) > 180:
        return longitudes % 360
    return 180 - (180 - longitudes) % 360


def _check_units(name: str, fitted: Any, given: Any) -> None:
    if fitted and given and _plain_spelling(fitted) != _plain_spelling(given):
        raise ValueError(
            f"{name!r} is in {fitted!r} in the fit, but in {given!r} in the target. Convert it, or if they are "
            f"the same unit set target[{name!r}].attrs['units'] = {fitted!r}."
        )


def _plain_spelling(units: Any) -> str:
    """Return text that is the same for the usual spellings of one unit, such as "°C" and "degrees_C"."""
    text = str(units)
    for spelling, plain in [("°", "deg"), ("degrees", "deg"), ("degree", "deg"), ("µ", "u")]:
        text = text.replace(spelling, plain)
    return "".join(letter for letter in text if letter not in " _^*.")

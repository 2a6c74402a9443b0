"""Warn of variables that a target plainly offers, and that the prediction does not take as they seem to be meant."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock
from xstbayes.data.incoming import is_time
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.readers.columns import fold
from xstbayes.readers.date_text import looks_like_date
from xstbayes.readers.time_source import USUAL_NAMES, TimeSource
from xstbayes.warn import warn

# These names suggest the time of day.
_HOUR_NAMES = {"hour", "hr"}
# These names suggest a part of a date.
_CALENDAR_NAMES = {"year", "yr", "season", "quarter", "month", "week", "day", "doy", "day of year", "dayofyear"}
# These names suggest a time of any kind.
_TIME_NAMES = {*_HOUR_NAMES, *_CALENDAR_NAMES, *map(fold, USUAL_NAMES), "t", "period", "time step", "timestep"}
# So many of a variable's values tell whether it holds dates.
_SAMPLED = 20


def warn_of_unread_times(labelled: LabelledProblem, target: xr.Dataset, place_dims: Collection[str]) -> None:
    """Warn if a target that gets the fit's times seems to bring times with it."""
    time_names = _TIME_NAMES | _fitted_time_names(labelled)
    covariates = _covariates(labelled)

    def is_unread(name: str) -> bool:
        if name == "segment":
            return _picks_segments(labelled, target)
        if name == "site" or name in covariates:
            return False
        return fold(name) in time_names or _holds_dates(target.variables[name], place_dims)

    unread = [str(name) for name in target.variables if is_unread(str(name))]
    if unread:
        example = clock.show(labelled.points.dates[-1])
        warn(
            f"The target's {unread} may hold times, but are not read as such, so the prediction is at all the fit's "
            f"times. To choose some, give the target a 'time', with values like {example}. "
            "Otherwise drop those variables."
        )


def warn_of_unread_hours(labelled: LabelledProblem, target: xr.Dataset, timestamps: Array) -> None:
    """Warn if the fit's steps are shorter than a day, and the target has its hours in a variable beside its dates."""
    dates = timestamps[~clock.missing(timestamps)]
    is_sub_daily = labelled.clock.unit == "microsecond" and (labelled.clock.step or clock.DAY) < clock.DAY
    if not is_sub_daily or clock.is_numeric(dates):
        return
    hour_names = _HOUR_NAMES - _fitted_time_names(labelled)
    hours = [str(name) for name in target.variables if fold(name) in hour_names]
    if not hours or clock.fields(dates).time_of_day.any():
        return
    if np.any(target[hours[0]].fillna(0) != 0):
        warn(
            f"The target's times are all at midnight, and its {hours[0]!r} is not read as part of them. Put the dates "
            "and the hours together in one 'time'."
        )


def warn_of_unread_inside(labelled: LabelledProblem, target: xr.Dataset) -> None:
    """Warn of a variable called `inside`, in a target that has no such mask."""
    if "inside" in target.variables and "inside" not in _covariates(labelled):
        warn(
            "The target's 'inside' is not a coordinate of booleans, so every place is predicted. Make it one, or "
            "leave the places that are outside out."
        )


def _covariates(labelled: LabelledProblem) -> tuple[str, ...]:
    return (*labelled.design.variables, *labelled.design.exposures)


def _fitted_time_names(labelled: LabelledProblem) -> set[str]:
    """Return the names of the columns that the fit's times were read from."""
    return set(map(fold, TimeSource.of(labelled.data).names))


def _holds_dates(variable: xr.Variable, place_dims: Collection[str]) -> bool:
    """Return whether a variable seems to hold the dates of a prediction."""
    if is_time(variable):
        # A station file's dates that lie along its places describe those, as the day of opening does.
        return not set(variable.dims) & set(place_dims)
    if variable.dtype.kind not in "OU" or variable.chunks:
        return False
    values = variable.values.ravel()[:_SAMPLED].tolist()
    return all(isinstance(value, pd.Period) or (isinstance(value, str) and looks_like_date(value)) for value in values)


def _picks_segments(labelled: LabelledProblem, target: xr.Dataset) -> bool:
    """Return whether a target's labels say something else than all of the fit's segments."""
    fitted = labelled.points.data["segment"].values.tolist()
    return fitted != [0] and set(target["segment"].values.ravel().tolist()) != set(fitted)

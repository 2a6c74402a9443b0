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

_OF_THE_DAY = {"hour", "hr"}
_OF_THE_CALENDAR = {"year", "yr", "season", "quarter", "month", "week", "day", "doy", "day of year", "dayofyear"}
_OF_TIME = {*_OF_THE_DAY, *_OF_THE_CALENDAR, *map(fold, USUAL_NAMES), "t", "period", "time step", "timestep"}
# So many of a variable's values tell whether it holds dates.
_SAMPLED = 20


def _holds_dates(variable: xr.Variable, place_dims: Collection[str]) -> bool:
    """A station file's dates that lie along its places describe those, as the day of opening does."""
    if is_time(variable):
        return not set(variable.dims) & set(place_dims)
    if variable.dtype.kind not in "OU" or variable.chunks:
        return False
    values = variable.values.ravel()[:_SAMPLED].tolist()
    return all(isinstance(value, pd.Period) or (isinstance(value, str) and looks_like_date(value)) for value in values)


def _picks_segments(labelled: LabelledProblem, target: xr.Dataset) -> bool:
    """Return whether a target's labels say something else than all of the fit's segments."""
    fitted = labelled.points.data["segment"].values.tolist()
    return fitted != [0] and set(target["segment"].values.ravel().tolist()) != set(fitted)


def warn_of_unread_times(labelled: LabelledProblem, target: xr.Dataset, place_dims: Collection[str]) -> None:
    """Warn if a target that gets the fit's times seems to have some of its own."""
    source, covariates = TimeSource.of(labelled.data), (*labelled.design.variables, *labelled.design.exposures)
    words = _OF_TIME | set(map(fold, source.names))
    unread = []
    for name in (str(name) for name in target.variables if name == "segment" or name not in covariates):
        if name == "segment":
            is_unread = _picks_segments(labelled, target)
        else:
            is_unread = name != "site" and (fold(name) in words or _holds_dates(target.variables[name], place_dims))
        unread += [name] * is_unread
    if unread:
        warn(
            f"The target's {unread} may hold times, but are not read as such, so the prediction is at all the fit's "
            f"times. To choose some, give the target a 'time', with values like {clock.show(labelled.points.dates[-1])}. "
            "Otherwise drop those variables."
        )


def warn_of_unread_hours(labelled: LabelledProblem, target: xr.Dataset, table: Array) -> None:
    """Warn if the fit's steps are shorter than a day, and the target keeps its hours apart from its dates."""
    dates = table[~clock.missing(table)]
    if (
        labelled.clock.unit != "microsecond"
        or (labelled.clock.step or clock.DAY) >= clock.DAY
        or clock.is_numeric(dates)
    ):
        return
    words = _OF_THE_DAY - set(map(fold, TimeSource.of(labelled.data).names))
    hours = [str(name) for name in target.variables if fold(name) in words]
    if hours and not clock.fields(dates).time_of_day.any() and np.any(target[hours[0]].fillna(0) != 0):
        warn(
            f"The target's times are all at midnight, and its {hours[0]!r} is not read as part of them. Put the dates "
            "and the hours together in one 'time'."
        )


def warn_of_unread_inside(labelled: LabelledProblem, target: xr.Dataset) -> None:
    if "inside" in target.variables and "inside" not in (*labelled.design.variables, *labelled.design.exposures):
        warn(
            "The target's 'inside' is not a coordinate of booleans, so every place is predicted. Make it one, or "
            "leave the places that are outside out."
        )

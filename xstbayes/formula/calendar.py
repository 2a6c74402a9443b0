"""Terms that come from the dates: ``cycle(period, k)`` and ``elapsed(unit)``.

Each reads one date variable, which is made from the timestamps of the data or of a target.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.data import clock

#: Each function's arguments, in order.
ARGUMENTS = {"cycle": ("period", "k"), "elapsed": ("unit",)}
_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0}
_YEARS = {"month": 1 / 12, "year": 1.0, "decade": 10.0, "century": 100.0}
_PERIODS = ("day", "week", "year")
_MOST_HARMONICS = 100
_ROUNDING = 1e-6  # in harmonics: the one with two steps a cycle must count as too many


class DateVariable(str):
    """The name of a date variable: the call that reads it. No variable of the data is taken for one."""

    function: str
    length: str | float  # the period or the unit
    harmonics: int

    @classmethod
    def of(cls, function: str, length: Any = None, harmonics: Any = 1) -> "DateVariable":
        names = list(_PERIODS) if function == "cycle" else [*_DAYS, *_YEARS]
        is_number = type(length) in (int, float) and 0 < length < np.inf
        if not is_number and length not in names:
            raise ValueError(
                f"{function}(...) needs one of {names} first, or a number of days or of the times' own units, "
                f"not {length!r}."
            )
        if type(harmonics) is not int or not 1 <= harmonics <= _MOST_HARMONICS:
            raise ValueError(f"cycle(...) takes from 1 to {_MOST_HARMONICS} harmonics, not {harmonics!r}.")
        made = cls(f"cycle({length!r}, {harmonics})" if function == "cycle" else f"elapsed({length!r})")
        made.function, made.length, made.harmonics = function, length, harmonics
        return made

    def columns(self, values: Array) -> Array | dict[str, Array]:
        """Return the term's column or columns, given this variable."""
        if self.function == "elapsed":
            return values
        waves = (("sin", np.sin), ("cos", np.cos))
        return {
            f"{name}{k}": wave(2 * np.pi * k * values) for k in range(1, self.harmonics + 1) for name, wave in waves
        }


@dataclass(frozen=True)
class Calendar:
    """Makes the date variables at any dates. `span` holds the first and the last of the fitted ones."""

    variables: tuple[DateVariable, ...]
    span: Array

    @classmethod
    def of(cls, names: Iterable[str], dates: Array) -> "Calendar":
        """Return the calendar for whichever of the `names` are date variables, if the fitted `dates` suit them."""
        made = cls(tuple(dict.fromkeys(name for name in names if isinstance(name, DateVariable))), dates[[0, -1]])
        for each in made.variables:
            if len(dates) < 2:
                raise ValueError(f"{each} needs two steps or more, and the data have one. Leave it out.")
            if clock.is_numeric(dates) and isinstance(each.length, str):
                raise ValueError(
                    f"{each} needs dates, but the times are plain numbers. Give its length in their own units, as in "
                    f"{each.function}(12), or make the times dates."
                )
            most = int(np.ceil(made._length(each) / np.diff(clock.as_numbers(dates)).min() / 2 - _ROUNDING)) - 1
            if each.function == "cycle" and each.harmonics > most:
                advice = f"Use at most {most}" if most > 0 else "Leave it out"
                raise ValueError(f"{each} has more harmonics than the data's steps can show. {advice}.")
        return made

    def _length(self, variable: DateVariable) -> float:
        """Return a period or a unit in days, or in the units of times that are numbers."""
        if not isinstance(variable.length, str):
            return variable.length
        return _DAYS.get(variable.length) or _YEARS[variable.length] * clock.days_in_a_year(self.span)

    def _values(self, variable: DateVariable, dates: Array) -> Array:
        if variable.function == "cycle" and variable.length == "year":
            return clock.share_of_the_year(dates)
        own = clock.as_numbers(clock.in_calendar_of(dates, self.span))
        if variable.function == "cycle":
            # Weeks start on Monday, and 5 January 1970 was one.
            return (own - (4 if variable.length == "week" else 0)) / self._length(variable) % 1
        return (own - clock.as_numbers(self.span).mean()) / self._length(variable)

    def __call__(self, dates: Array) -> dict[str, Array]:
        return {each: self._values(each, dates) for each in self.variables}

"""Share what a user gives by name, such as priors or starting values, among a model's parameters."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xstbayes.parameters.parameter import Parameter, key_of
from xstbayes.parameters.priors import InverseWishart, Prior, covariance_matrix

#: Values by the parameters' names. One for several is shared out by position, by label, or by a dict of labels.
Settings = Mapping[str, ArrayLike | Mapping[Any, float]]
_OnePrior = Prior | InverseWishart | ArrayLike
Priors = Mapping[str, _OnePrior | Sequence[_OnePrior] | Mapping[Any, _OnePrior]]

# An error that would list more names than this leaves their labels out.
_MOST_LISTED = 30


class Given(NamedTuple):
    value: Any
    is_range: bool  # whether it was given for a decay's range


def unknown(name: Any, known: Iterable[str], argument: str) -> ValueError:
    """Return the error for a parameter that the model does not have."""
    known = list(dict.fromkeys(known))
    close = difflib.get_close_matches(str(name), known, 1)
    listed = known if len(known) <= _MOST_LISTED else [each for each in known if "[" not in each]
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return ValueError(f"Unknown parameter {name!r} in {argument}. This model has {listed}.{hint}")


def share_out(parameters: list[Parameter], given: Mapping[str, Any], argument: str) -> dict[Parameter, Given]:
    """Return what `given` sets for each parameter."""
    takers: dict[str, list[Parameter]] = {}
    for parameter in parameters:
        for name in parameter.spellings():
            takers.setdefault(name, []).append(parameter)
    for name in given:
        if name not in takers:
            raise unknown(name, takers, argument)
    found = {}
    for parameter in parameters:
        names = [name for name in parameter.spellings() if name in given]
        if len(names) > 1 and names[0].partition("[")[2] == names[1].partition("[")[2]:
            raise ValueError(f"{argument} sets both {names[0]!r} and {names[1]!r}. Give one of them.")
        if names:
            value = _pick(given[names[0]], parameter, takers[names[0]], names[0])
            found[parameter] = Given(value, parameter.spellings()[names[0]])
    return found


def _pick(given: Any, parameter: Parameter, siblings: list[Parameter], name: str) -> Any:
    """Return one parameter's part of what was given for all of that name."""
    if isinstance(given, xr.DataArray):
        given = given.sel({dim: label for dim, label in parameter.coords if dim in given.indexes}).values
    if parameter.role == "matrix" and name != parameter.key and not isinstance(given, Prior | InverseWishart):
        return covariance_matrix(given, math.isqrt(len(siblings)), name).flat[siblings.index(parameter)]
    if not isinstance(given, list | tuple | np.ndarray):
        return given
    each = np.asarray(given, dtype=object)
    if parameter.lies_on("other_response") and each.ndim == 2 and np.array_equal(each, each.T):
        upper = each[np.triu_indices(len(each), 1)]
        each = np.tile(upper, max(len(siblings) // max(len(upper), 1), 1))
    each = each.ravel()
    if len(each) not in (1, len(siblings)):
        raise ValueError(f"{name!r} has {len(siblings)} values, but {len(each)} were given. Give one, or one each.")
    return each[siblings.index(parameter) % len(each)]


def spelt_out(given: Mapping[str, Any]) -> dict[str, Any]:
    """Write ``{"beta": {"tmax": 1}}`` as ``{"beta[tmax]": 1}``."""
    flat = {}
    for name, value in given.items():
        parts = value.items() if isinstance(value, Mapping) else ()
        flat.update({key_of(name, [label]): part for label, part in parts} or {name: value})
    return flat

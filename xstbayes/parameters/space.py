"""Hyperparameters: their names, their priors, and the unconstrained scale on which they are explored."""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.data.clock import show
from xstbayes.gaussian.process import from_partial, to_partial
from xstbayes.parameters.constraints import Axis, DiscreteAxis, MatrixEntry
from xstbayes.parameters.priors import Discrete, InverseWishart, PCRange, Prior, covariance_matrix
from xstbayes.spatial.correlation import Correlation

Values = dict[str, float]
# "field" needs a new factorisation and "site" does not. "local" ones are many, and each touches a few
# steps of the field. "matrix" ones are the entries of a covariance, drawn together.
Role = Literal["field", "site", "local", "matrix"]


def key_of(name: str, labels: Iterable[Any]) -> str:
    """Return a parameter's one name, such as ``field_sill[tmax]``."""
    texts = [str(label) if isinstance(label, str | Real) else show(label) for label in labels]
    return f"{name}[{', '.join(texts)}]" if texts else name


@dataclass(frozen=True, eq=False)
class Parameter:
    """One number. A decay has a `correlation`, and its default and start are those of its range."""

    name: str
    default: Any
    start: float
    coords: tuple[tuple[str, Any], ...] = ()
    bounds: tuple[float, float] = (0.0, math.inf)
    role: Role = "field"
    correlation: Correlation | None = None
    unit: float = 1.0  # the size of a large change, if it is unbounded

    @cached_property
    def key(self) -> str:
        return key_of(self.name, (label for _, label in self.coords))

    def spellings(self) -> list[tuple[str, bool]]:
        """Return the names that may set it, the most specific first, and whether each means the range."""
        first = key_of(self.name, (label for _, label in self.coords[:1]))
        names = list(dict.fromkeys([self.key, first, self.name]))
        ranges = [self.name.replace("decay", "range") + name.removeprefix(self.name) for name in names]
        pairs = [[(a, False), (b, True)] for a, b in zip(names, ranges, strict=True)]
        return [each for pair in pairs for each in (pair if self.correlation else pair[:1])]


def unknown(name: Any, known: Iterable[str], argument: str) -> ValueError:
    """Return the error for a parameter that the model does not have."""
    known = list(dict.fromkeys(known))
    close = difflib.get_close_matches(str(name), known, 1)
    listed = known if len(known) <= 30 else [each for each in known if "[" not in each]
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return ValueError(f"Unknown parameter {name!r} in {argument}. This model has {listed}.{hint}")


def share_out(
    parameters: list[Parameter], given: Mapping[str, Any], argument: str
) -> dict[Parameter, tuple[Any, bool]]:
    """Return what `given` sets for each parameter, and whether that is for its range."""
    takers: dict[str, list[Parameter]] = {}
    for parameter in parameters:
        for name, _ in parameter.spellings():
            takers.setdefault(name, []).append(parameter)
    for name in given:
        if name not in takers:
            raise unknown(name, takers, argument)
    found = {}
    for parameter in parameters:
        names = [each for each in parameter.spellings() if each[0] in given]
        if len(names) > 1 and names[0][0].partition("[")[2] == names[1][0].partition("[")[2]:
            raise ValueError(f"{argument} sets both {names[0][0]!r} and {names[1][0]!r}. Give one of them.")
        if names:
            name, as_range = names[0]
            found[parameter] = _pick(given[name], parameter, takers[name], name), as_range
    return found


def _pick(given: Any, parameter: Parameter, family: list[Parameter], name: str) -> Any:
    """Return one parameter's part of what was given for its whole family."""
    if isinstance(given, xr.DataArray):
        given = given.sel({dim: label for dim, label in parameter.coords if dim in given.indexes}).values
    if parameter.role == "matrix" and name != parameter.key and not isinstance(given, Prior | InverseWishart):
        return covariance_matrix(given, math.isqrt(len(family)), name).flat[family.index(parameter)]
    if not isinstance(given, list | tuple | np.ndarray):
        return given
    each = np.asarray(given, dtype=object).ravel()
    if len(each) not in (1, len(family)):
        raise ValueError(f"{name!r} has {len(family)} values, but {len(each)} were given. Give one, or one each.")
    return each[family.index(parameter) % len(each)]


class Space:
    """The hyperparameters of one model, under the user's priors.

    The free ones make a vector `z`. A decay is explored as its range if its prior is on that, and an
    autoregression as its partial autocorrelations, so that every `z` is stationary.
    """

    def __init__(self, parameters: list[Parameter], priors: Mapping[str, Any], argument: str = "priors") -> None:
        self.parameters = parameters
        self.fixed: Values = {}
        self.free: list[Parameter] = []
        self.axes: list[Axis] = []
        self.ranges: list[Parameter] = []
        self.wishart: InverseWishart | None = None
        self.priors: dict[str, Any] = {}
        given = share_out(parameters, priors, argument)
        for parameter in parameters:
            prior, as_range = given.get(parameter, (parameter.default, parameter.correlation is not None))
            if as_range or (isinstance(prior, PCRange) and parameter.correlation):
                self.ranges.append(parameter)
            self._add(parameter, prior)
        entries = [each.key in self.fixed for each in parameters if each.role == "matrix"]
        if any(entries) and not all(entries):
            raise ValueError("Fix the whole of 'step_covariance' or none of it.")
        if self.wishart:
            covariance_matrix(self.wishart.scale, math.isqrt(len(entries)), "InverseWishart's scale")
        alike: dict[tuple, list[int]] = {}
        for place, axis in enumerate(self.axes):
            alike.setdefault((axis.prior, self.free[place].bounds, self.free[place].unit), []).append(place)
        self._batches = [(self.axes[own[0]], own, [self.free[i].key for i in own]) for own in alike.values()]
        self._lags = self._lag_groups()

    def _add(self, parameter: Parameter, prior: Any) -> None:
        key, (low, high) = parameter.key, parameter.bounds
        if isinstance(prior, Discrete) and len(prior.values) == 1:
            prior = prior.values[0]
        self.priors[key] = prior
        if isinstance(prior, Real) and not isinstance(prior, bool):
            # A field's own noise may be absent. A floor above zero only binds a sampler.
            absent = prior == 0 and parameter.name in ("site_nugget", "field_nugget")
            lagged = len(parameter.coords) and parameter.coords[-1][0] == "lag"
            if not (absent or lagged or min(low, 0.0) < float(prior) < high):
                raise ValueError(
                    f"{key!r} cannot be {prior}: it must lie strictly between {min(low, 0.0):g} and {high:g}. "
                    "Use a value just inside, or a model without that term."
                )
            self.fixed[key] = float(prior)
            return
        if not isinstance(prior, InverseWishart if parameter.role == "matrix" else Prior):
            needed = "InverseWishart" if parameter.role == "matrix" else "a prior of one number from stb.priors"
            raise TypeError(f"{key!r} takes {needed}, or a value that fixes it, not {prior!r}.")
        if isinstance(prior, InverseWishart):
            self.wishart, axis = prior, Axis(MatrixEntry(), (-math.inf, math.inf))
        elif isinstance(prior, Discrete):
            axis = DiscreteAxis(prior)
            if not (min(low, 0.0) < prior.values[0] and prior.values[-1] < high):
                raise ValueError(f"The values for {key!r} must lie strictly between {min(low, 0.0):g} and {high:g}.")
        else:
            axis = Axis(prior, parameter.bounds, parameter.unit)
            if axis.low >= axis.high:
                raise ValueError(f"{prior} allows no value of {key!r}, which lies between {low:g} and {high:g}.")
        self.free.append(parameter)
        self.axes.append(axis)

    def _lag_groups(self) -> list[list[str]]:
        """Return the keys of each free autoregression that has lags, and check the fixed ones."""
        groups: dict[tuple, list[str]] = {}
        for each in self.parameters:
            if each.coords and each.coords[-1][0] == "lag":
                groups.setdefault((each.name, each.coords[:-1]), []).append(each.key)
        for keys in groups.values():
            fixed = [self.fixed[key] for key in keys if key in self.fixed]
            if fixed and len(fixed) < len(keys):
                raise ValueError(f"Fix all of {keys} or none: priors are on the partial autocorrelations.")
            if fixed and not (abs(to_partial(np.array(fixed))) < 1).all():
                raise ValueError(f"{keys} = {fixed} is not a stationary autoregression. Use smaller values.")
        return [keys for keys in groups.values() if keys[0] not in self.fixed]

    def spelt_out(self) -> dict[str, Any]:
        """Return the priors that make this space again, whatever the defaults."""
        ranges = {each.key: each.spellings()[1][0] for each in self.ranges}
        return {ranges.get(key, key): prior for key, prior in self.priors.items()}

    def indices(self, *roles: Role) -> Array:
        """Return the places in `z` of the free parameters with these roles."""
        return np.array([i for i, each in enumerate(self.free) if each.role in roles], dtype=int)

    def decode(self, z: Array, relaxed: bool = False) -> tuple[Values, float]:
        """Return every parameter's value, and the log prior of `z`."""
        values, log_prior = dict(self.fixed), 0.0
        positions = z.tolist()
        for axis, places, keys in self._batches:
            if len(places) > 3 and not relaxed:  # a value for each step
                own = axis.value(z[places])
                values.update(zip(keys, own.tolist(), strict=True))
                log_prior += np.sum(axis.log_prior(z[places], own))
                continue
            for place, key in zip(places, keys, strict=True):
                between = relaxed and isinstance(axis, DiscreteAxis)
                values[key] = value = (axis.relaxed if between else axis.value)(positions[place])  # type: ignore[attr-defined]
                log_prior += axis.log_prior(positions[place], value)
        for keys in self._lags:
            values.update(zip(keys, from_partial(np.array([values[key] for key in keys])), strict=True))
        for parameter in self.ranges:
            values[parameter.key] = reach(parameter, values) / values[parameter.key]
        return values, float(log_prior)

    def log_priors(self, points: Array, places: Array) -> Array:
        """Return the log prior of each row of `points`, which holds the parameters at these `places`."""
        total = np.zeros(len(points))
        for axis, z in zip([self.axes[place] for place in places], points.T, strict=True):
            try:
                total += axis.log_prior(z, axis.value(z))
            except (TypeError, ValueError):  # a user's prior may take one number at a time
                total += np.vectorize(axis.log_prior, otypes=[float])(z, axis.value(z))
        return total

    def start(self, initial: Mapping[str, Any] | None = None) -> Array:
        """Return the position of the `initial` values, and of typical ones for the rest."""
        given = share_out(self.parameters, initial or {}, "initial")
        raw = {**{each.key: each.start for each in self.free}, **self.fixed}
        for parameter, (value, _) in given.items():
            if not isinstance(value, Real) or parameter not in self.free:
                raise ValueError(f"initial needs a number for a parameter that is not fixed, unlike {parameter.key!r}.")
            raw[parameter.key] = float(value)
        for keys in self._lags:
            raw.update(zip(keys, to_partial(np.array([raw[key] for key in keys])), strict=True))
        z = []
        for parameter, axis in zip(self.free, self.axes, strict=True):
            value, is_range = raw[parameter.key], given.get(parameter, (None, True))[1]
            if parameter.correlation and is_range != (parameter in self.ranges) and value > 0:
                value = reach(parameter, raw) / value
            if parameter in given and not axis.allows(value):
                raise ValueError(f"The initial value of {parameter.key!r} is outside its prior, {axis.prior}.")
            z.append(axis.start(value))
        return np.array(z)


def reach(decay: Parameter, values: Mapping[str, float]) -> float:
    """Return a decay times its range."""
    assert decay.correlation is not None
    return decay.correlation.reach(values.get("smoothness", 1.0))

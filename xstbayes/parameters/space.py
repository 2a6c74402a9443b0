"""The unconstrained scale on which the hyperparameters are explored, under the user's priors."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.process import from_partial, to_partial
from xstbayes.parameters.constraints import Constraint, DiscreteConstraint, MatrixEntry
from xstbayes.parameters.couplings import couplings
from xstbayes.parameters.given import Given, share_out
from xstbayes.parameters.parameter import Parameter, Role, Values
from xstbayes.parameters.priors import LKJ, Discrete, InverseWishart, PCRange, Prior, covariance_matrix
from xstbayes.parameters.responses import correlation_matrix, from_partial_correlations, pairs, to_partial_correlations

# Up to this many parameters are quicker to decode one at a time than as an array.
_FEW = 3


class Space:
    """The hyperparameters of one model, under the user's priors.

    The free ones make a vector `z`. A decay is explored as its range if its prior is on that, and an
    autoregression as its partial autocorrelations, so that every `z` is stationary. So too a correlation matrix
    is explored as its partial correlations.
    """

    def __init__(self, parameters: list[Parameter], priors: Mapping[str, Any], argument: str = "priors") -> None:
        self.parameters = parameters
        self.fixed: Values = {}
        self.free: list[Parameter] = []
        self.constraints: list[Constraint] = []
        self.ranges: list[Parameter] = []
        self.wishart: InverseWishart | None = None
        self.priors: dict[str, Any] = {}
        given = share_out(parameters, priors, argument)
        for parameter in parameters:
            prior, as_range = given.get(parameter, Given(parameter.default, bool(parameter.correlation)))
            if as_range or (isinstance(prior, PCRange) and parameter.correlation):
                self.ranges.append(parameter)
            self._add(parameter, prior)
        entries = [each.key in self.fixed for each in parameters if each.role == "matrix"]
        if any(entries) and not all(entries):
            raise ValueError("Fix the whole of 'step_covariance' or none of it.")
        if self.wishart:
            covariance_matrix(self.wishart.scale, math.isqrt(len(entries)), "InverseWishart's scale")
        self._matrices = self._correlation_groups()
        keys = [each.key for each in self.free]
        self._couplings = {each: list(map(keys.index, each.keys)) for each in couplings(self.free, self.priors)}
        self._coupled = {place for places in self._couplings.values() for place in places}
        alike: dict[tuple, list[int]] = {}
        for place, constraint in enumerate(self.constraints):
            if place in self._coupled:
                continue
            alike.setdefault((constraint.prior, self.free[place].bounds, self.free[place].unit), []).append(place)
        self._batches = [(self.constraints[own[0]], own, [self.free[i].key for i in own]) for own in alike.values()]
        self._lags = self._lag_groups()
        self.discrete = {at: each for at, each in enumerate(self.constraints) if isinstance(each, DiscreteConstraint)}

    def _add(self, parameter: Parameter, prior: Any) -> None:
        key, (low, high) = parameter.key, parameter.bounds
        if isinstance(prior, Discrete) and len(prior.values) == 1:
            prior = prior.values[0]
        self.priors[key] = prior
        if isinstance(prior, Real) and not isinstance(prior, bool):
            # A floor above zero only binds a sampler.
            absent = prior == 0 and parameter.may_be_zero
            lagged = parameter.lies_on("lag")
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
            self.wishart, constraint = prior, Constraint(MatrixEntry(), (-math.inf, math.inf))
        elif isinstance(prior, Discrete):
            constraint = DiscreteConstraint(prior)
            if not (min(low, 0.0) < prior.values[0] and prior.values[-1] < high):
                raise ValueError(f"The values for {key!r} must lie strictly between {min(low, 0.0):g} and {high:g}.")
        else:
            constraint = Constraint(prior, parameter.bounds, parameter.unit)
            if constraint.low >= constraint.high:
                raise ValueError(f"{prior} allows no value of {key!r}, which lies between {low:g} and {high:g}.")
        self.free.append(parameter)
        self.constraints.append(constraint)

    def _lag_groups(self) -> list[list[str]]:
        """Return the keys of each free autoregression that has lags, and check the fixed ones."""
        groups: dict[tuple, list[str]] = {}
        for each in self.parameters:
            if each.lies_on("lag"):
                groups.setdefault((each.name, each.coords[:-1]), []).append(each.key)
        for keys in groups.values():
            fixed = [self.fixed[key] for key in keys if key in self.fixed]
            if fixed and len(fixed) < len(keys):
                raise ValueError(f"Fix all of {keys} or none: priors are on the partial autocorrelations.")
            if fixed and not (abs(to_partial(np.array(fixed))) < 1).all():
                raise ValueError(f"{keys} = {fixed} is not a stationary autoregression. Use smaller values.")
        return [keys for keys in groups.values() if keys[0] not in self.fixed]

    def _correlation_groups(self) -> list[list[str]]:
        """Return the keys of each free correlation matrix with several entries, and give those their priors."""
        groups: dict[tuple, list[Parameter]] = {}
        for each in self.parameters:
            if each.lies_on("other_response"):
                groups.setdefault((each.name, each.coords[:-2]), []).append(each)
        found = []
        for group in (each for each in groups.values() if len(each) > 1):
            keys = [each.key for each in group]
            if all(key in self.fixed for key in keys):
                if np.linalg.eigvalsh(correlation_matrix(np.array([self.fixed[key] for key in keys])))[0] <= 0:
                    raise ValueError(f"No variables can have the correlations given for {keys}. Use weaker ones.")
                continue
            prior, *others = (self.priors[key] for key in keys)
            if not isinstance(prior, LKJ) or any(each != prior for each in others):
                raise ValueError(f"Give {keys} one LKJ prior, or fix them all: they make one matrix.")
            held = pairs(len(keys))[0]
            for each, count in zip(group, held, strict=True):
                own = LKJ(prior.eta + (held[-1] - count) / 2)
                self.constraints[self.free.index(each)] = Constraint(own, each.bounds)
            found.append(keys)
        return found

    def spelt_out(self) -> dict[str, Any]:
        """Return the priors that make this space again, whatever the defaults."""
        ranges = {each.key: each.range_key for each in self.ranges}
        return {ranges.get(key, key): prior for key, prior in self.priors.items()}

    def indices(self, *roles: Role) -> Array:
        """Return the places in `z` of the free parameters with these roles."""
        return np.array([i for i, each in enumerate(self.free) if each.role in roles], dtype=int)

    def decode(self, z: Array, relaxed: bool = False) -> tuple[Values, float]:
        """Return every parameter's value, and the log prior of `z`."""
        values, log_prior = dict(self.fixed), 0.0
        positions = z.tolist()
        for constraint, places, keys in self._batches:
            if len(places) > _FEW and not relaxed:
                own = constraint.value(z[places])
                values.update(zip(keys, own.tolist(), strict=True))
                log_prior += np.sum(constraint.log_prior(z[places], own))
                continue
            for place, key in zip(places, keys, strict=True):
                values[key] = value = (constraint.relaxed if relaxed else constraint.value)(positions[place])
                log_prior += constraint.log_prior(positions[place], value)
        for coupling, places in self._couplings.items():
            own, density = coupling.decode(z[places])
            values.update(zip(coupling.keys, own.tolist(), strict=True))
            log_prior += float(density)
        for keys in self._lags:
            values.update(zip(keys, from_partial(np.array([values[key] for key in keys])), strict=True))
        for keys in self._matrices:
            values.update(zip(keys, from_partial_correlations(np.array([values[key] for key in keys])), strict=True))
        for parameter in self.ranges:
            values[parameter.key] = parameter.reach(values) / values[parameter.key]
        return values, float(log_prior)

    def explored_values(self, points: Array) -> dict[str, Array]:
        """Return every parameter's (point,) values at (point, parameter) positions, in the form that is explored.

        That is a range for some decays, and a partial correlation for a lag or a pair of responses.
        """
        values = {key: np.full(len(points), value) for key, value in self.fixed.items()}
        for constraint, places, keys in self._batches:
            values.update(zip(keys, constraint.value(points[:, places].T), strict=True))
        for coupling, places in self._couplings.items():
            coupled_values, _ = coupling.decode(points[:, places])
            values.update(zip(coupling.keys, coupled_values.T, strict=True))
        return values

    def log_priors(self, points: Array) -> Array:
        """Return the log prior of each of the (point, parameter) positions."""
        total = np.zeros(len(points))
        for coupling, places in self._couplings.items():
            total += coupling.decode(points[:, places])[1]
        for constraint, places, _ in self._batches:
            z = points[:, places]
            try:
                log_priors = constraint.log_prior(z, constraint.value(z))
            except (TypeError, ValueError):  # a user's prior may take one number at a time
                log_priors = np.vectorize(constraint.log_prior, otypes=[float])(z, constraint.value(z))
            total += np.broadcast_to(log_priors, z.shape).sum(axis=1)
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
        for keys in self._matrices:
            raw.update(zip(keys, to_partial_correlations(np.array([raw[key] for key in keys])), strict=True))
        z = np.empty(len(self.free))
        for place, (parameter, constraint) in enumerate(zip(self.free, self.constraints, strict=True)):
            value, is_range = raw[parameter.key], parameter not in given or given[parameter].is_range
            if parameter.correlation and is_range != (parameter in self.ranges) and value > 0:
                value = parameter.reach(raw) / value
            if place in self._coupled:
                z[place] = value
            elif parameter in given and not constraint.allows(value):
                raise ValueError(f"The initial value of {parameter.key!r} is outside its prior, {constraint.prior}.")
            else:
                z[place] = constraint.start(value)
        for coupling, places in self._couplings.items():
            z[places] = coupling.position(z[places])
        return z

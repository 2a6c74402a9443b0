"""A parameter that each step or segment has, moved at all of them at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xstbayes._types import Array
from xstbayes.parameters.constraints import Constraint
from xstbayes.parameters.parameter import Parameters, Values, gather
from xstbayes.parameters.space import Space

#: The best step of a random walk in one dimension, in standard deviations.
STRIDE = 2.2
# A value may vanish if it has this chance of being under this share of its median.
_CHANCE, _FAR_BELOW = 0.01, 0.1


class Positions(NamedTuple):
    """(..., step) positions on the unconstrained scale, with their values and log priors."""

    z: Array
    values: Array
    log_prior: Array


class PerStep:
    """One parameter over all the steps, with its positions on the unconstrained scale."""

    def __init__(self, space: Space, parameters: Parameters) -> None:
        self._parameters = parameters
        place = {each: i for i, each in enumerate(space.free) if each.role == "local"}
        self.free = np.array([each in place for each in parameters])
        self._places = [place[each] for each in parameters if each in place]
        self._is_range = np.array([each in place and each in space.ranges for each in parameters])
        groups: dict[object, tuple[Constraint, list[int]]] = {}
        for step in np.flatnonzero(self.free).tolist():
            constraint = space.constraints[place[parameters[step]]]
            groups.setdefault(constraint.prior, (constraint, []))[1].append(step)
        self._groups = list(groups.values())
        self._whole = self._groups[0][0] if len(groups) == 1 and self.free.all() else None

    def load(self, z: Array, values: Values) -> None:
        """Take up the positions and the values of all the model's parameters."""
        self.z = np.zeros(len(self.free))
        self.z[self.free] = z[self._places]
        self.values = gather(self._parameters, values)
        self._reach = self._parameters[0].reach(values) if self._is_range.any() else None
        self.log_prior = self.decode(self.z).log_prior

    def store(self, z: Array) -> None:
        z[self._places] = self.z[self.free]

    def decode(self, z: Array) -> Positions:
        if self._whole:
            values = self._whole.value(z)
            log_prior = self._whole.log_prior(z, values)
        else:
            values, log_prior = self.values + np.zeros(z.shape), np.zeros(z.shape)
            for constraint, steps in self._groups:
                values[..., steps] = own = constraint.value(z[..., steps])
                log_prior[..., steps] = constraint.log_prior(z[..., steps], own)
        if self._reach:
            values = np.where(self._is_range, self._reach / values, values)
        return Positions(z, values, log_prior)

    def propose(self, jump: Array) -> Positions:
        return self.decode(self.z + jump * self.free)

    def may_vanish(self) -> bool:
        """Whether the prior lets some step's value be far below its median."""
        return any(
            constraint.prior.quantile(_CHANCE) < _FAR_BELOW * constraint.prior.quantile(0.5)
            for constraint, _ in self._groups
        )

    def middles(self) -> Array:
        """Return each step's position in the middle of its prior."""
        middles = np.zeros(len(self.free))
        for constraint, steps in self._groups:
            middles[steps] = constraint.start(constraint.prior.quantile(0.5))
        return middles

    def accept(self, where: Array, proposed: Positions) -> None:
        for own, new in zip((self.z, self.values, self.log_prior), proposed, strict=True):
            np.copyto(own, new, where=where)

    def metropolis(self, log_likelihood: Callable[[Array], Array], jumps: Array, rng: np.random.Generator) -> None:
        """Make a move for each row of `jumps`."""
        current = log_likelihood(self.values) + self.log_prior
        for jump, slack in zip(jumps, rng.standard_exponential(jumps.shape), strict=True):
            proposed = self.propose(jump)
            density = log_likelihood(proposed.values) + proposed.log_prior
            accepted = density - current > -slack
            self.accept(accepted, proposed)
            np.copyto(current, density, where=accepted)


def any_scale(shape: tuple[int, ...], least: float, most: float, rng: np.random.Generator) -> Array:
    """Draw random-walk steps on many scales at once, which needs no tuning."""
    return rng.standard_normal(shape) * least * (most / least) ** rng.random(shape)

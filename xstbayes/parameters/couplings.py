"""Parameters that share their coordinates on the unconstrained scale. Arrays here are (..., parameter)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.parameters.parameter import Parameter
from xstbayes.parameters.priors import LogRayleigh, Prior


class Coupling(ABC):
    def __init__(self, members: Sequence[Parameter], priors: Sequence[Prior]) -> None:
        self.keys, self._priors = [each.key for each in members], priors

    @abstractmethod
    def decode(self, z: Array) -> tuple[Array, Array]:
        """Return the values, and the log prior of `z`."""

    @abstractmethod
    def position(self, values: Array) -> Array: ...


class Ellipse(Coupling):
    """An anisotropy and its angle, as the vector `log(anisotropy) · (cos 2·angle, sin 2·angle)`.

    The likelihood is smooth in that, even at isotropy, where the angle means nothing. The prior is normal.
    """

    def decode(self, z: Array) -> tuple[Array, Array]:
        prior = self._priors[0]
        assert isinstance(prior, LogRayleigh)
        length = np.linalg.norm(z, axis=-1)
        angle = np.degrees(np.arctan2(z[..., 1], z[..., 0])) / 2 % 180
        log_prior = -0.5 * (length / prior.sigma) ** 2 - math.log(2 * math.pi * prior.sigma**2)
        return np.stack([np.exp(length), angle], axis=-1), log_prior

    def position(self, values: Array) -> Array:
        if not values[0] >= 1:
            raise ValueError(f"The initial value of {self.keys[0]!r} must be at least 1.")
        twice = math.radians(2 * values[1])
        return math.log(values[0]) * np.array([math.cos(twice), math.sin(twice)])


class Descending(Coupling):
    """The ranges of like parts, each a share of the one before, so that the parts cannot swap."""

    def decode(self, z: Array) -> tuple[Array, Array]:
        logs = np.cumsum(np.concatenate([z[..., :1], special.log_expit(z[..., 1:])], axis=-1), axis=-1)
        values = np.exp(logs)
        log_slope = logs.sum(axis=-1) + special.log_expit(-z[..., 1:]).sum(axis=-1)
        return values, log_slope + sum(prior.logpdf(values[..., k]) for k, prior in enumerate(self._priors))

    def position(self, values: Array) -> Array:
        if not (values[-1] > 0 and (np.diff(values) < 0).all()):
            raise ValueError(f"The initial values of {self.keys} must give each part a shorter range than the last.")
        return np.append(math.log(values[0]), special.logit(values[1:] / values[:-1]))


def couplings(free: Sequence[Parameter], priors: dict[str, Prior]) -> list[Coupling]:
    """Return the couplings among some free parameters. A prior of the user's own leaves a parameter to itself."""
    chains: list[list[Parameter]] = []
    for each in free:
        if each.follows not in free or priors[each.key] != each.default:
            continue
        leader = each.follows
        assert leader is not None
        if priors[leader.key] == leader.default or isinstance(priors[leader.key], LogRayleigh):
            if not any(chain[-1] is leader for chain in chains):
                chains.append([leader])
            next(chain for chain in chains if chain[-1] is leader).append(each)
    return [
        (Ellipse if chain[-1].period else Descending)(chain, [priors[each.key] for each in chain]) for chain in chains
    ]

"""What a family of observations provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from xstbayes._types import Array
from xstbayes.parameters.defaults import Defaults
from xstbayes.parameters.parameter import Parameters


class Tilted(NamedTuple):
    """The moments of a tilted distribution: a normal distribution of the predictor, times one value's likelihood."""

    log_mass: Array  # the log of that product's integral, less the family's `log_constant`
    shift: Array  # the tilted mean, less the normal's mean
    shrink: Array  # the tilted variance, as a share of the normal's variance
    skewness: Array
    kurtosis: Array  # the excess over a normal's


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of observations, at known parameters. A subclass has a field for each of its `parameters`.

    The signal is the trend plus every component. The predictor is the signal plus an error of `normal_variance`.
    Arrays broadcast against each other, and `below` marks the values that are only upper limits.
    """

    nugget: Array
    trials: Array

    #: What ``fit(family=...)`` calls it.
    name: ClassVar[str]
    #: The scale of the signal. A family with a link takes no transform and no censoring, and by default no nugget.
    link: ClassVar[str | None] = None
    #: Whether every observation is a whole number.
    is_count: ClassVar[bool] = False
    #: Whether an observation is a number of successes among its `trials`.
    takes_trials: ClassVar[bool] = False
    #: How many standard normals make one observation, given the predictor.
    noises: ClassVar[int] = 1

    @classmethod
    def parameters(cls, defaults: Defaults) -> Parameters:
        """Return the family's parameters other than the nugget, with their default priors."""
        return ()

    @classmethod
    def impossible(cls, values: Array, trials: Array) -> dict[str, Array]:
        """Return where the values are impossible, by a phrase that says why and what to do."""
        return {}

    @classmethod
    def roughly_linked(cls, values: Array, trials: Array) -> Array:
        """Return a first guess at the signal, which sets the default priors' scales."""
        return values

    def at(self, points: Array, shape: tuple[int, ...]) -> Self:
        """Return the family at some flat indices into arrays of this shape."""
        nugget = np.broadcast_to(self.nugget, shape).flat[points]
        trials = np.broadcast_to(self.trials, shape).flat[points]
        return replace(self, nugget=nugget, trials=trials)

    @property
    def normal_variance(self) -> Array:
        """The variance of the normal error between the signal and the predictor."""
        return self.nugget

    @property
    def error_variance(self) -> Array:
        """The variance of the errors that lie on the signal's own scale."""
        return self.nugget

    def mean(self, signal: Array) -> Array:
        """Return the mean of an observation."""
        return signal

    @abstractmethod
    def variance(self, signal: Array) -> Array:
        """Return the variance of an observation."""

    @abstractmethod
    def observe(self, predictor: Array, white: list[Array]) -> Array:
        """Return observations, given an array of standard normals in `white` for each of the `noises`.

        Nothing else is random, so chunks cannot change the observations.
        """

    def observe_below(self, signal: Array, limit: Array, log_uniform: Array) -> Array:
        """Return observations that are at most `limit`, made from the logs of uniform numbers."""
        raise NotImplementedError

    def has_chance(self, values: Array) -> Array:
        """Return which values have a positive probability, as counts do. The others have a density, with units."""
        return np.full(values.shape, self.is_count)

    def log_constant(self, values: Array) -> Array | float:
        """Return the part of the log density that does not depend on the signal."""
        return 0.0

    @abstractmethod
    def log_density(self, values: Array, below: Array, signal: Array) -> Array:
        """Return each value's log density, or the log chance of being below it."""

    @abstractmethod
    def tilted(self, values: Array, below: Array, mean: Array, variance: Array) -> Tilted:
        """Condition normal predictors on their values. The arrays are flat."""

    @abstractmethod
    def describe_values(
        self, values: Array, below: Array, mean: Array, variance: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Return each value's `standardized` residual given a normal predictor, and whatever else users should see."""

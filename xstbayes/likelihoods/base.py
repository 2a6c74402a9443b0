"""What a family of observations provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from xstbayes._types import Array
from xstbayes.parameters.parameter import Parameters, Values


@dataclass(frozen=True)
class Likelihood(ABC):
    """The distribution of an observation given its signal, which is the trend plus every component.

    Arrays are (place, step), or broadcast to that. `censored` holds flat indices, where the response is its limit.
    """

    parameters: Parameters
    features: tuple[int, ...] = ()  # those that its parameters are the coefficients of

    @property
    def reads(self) -> list[int]:
        """All the features that it depends on."""
        return list(self.features)

    @abstractmethod
    def variance(self, values: Values, features: Array, steps: Array) -> Array:
        """Return the variance of the system's noise, given every feature and the steps' numbers in their segments.

        It has size 1 along an axis on which it is constant, which opens the way to faster solvers.
        """

    @abstractmethod
    def observe(self, signal: Array, variance: Array, white: Array, spare: Array | None = None) -> Array:
        """Overwrite the signal with observations, made from standard normal noise. `spare` is room to work in."""

    @abstractmethod
    def observe_below(self, signal: Array, variance: Array, limit: Array, log_uniform: Array) -> Array:
        """Return observations that are at most `limit`, made from the logs of uniform numbers."""

    @abstractmethod
    def log_density(self, response: Array, signal: Array, variance: Array, censored: Array) -> Array:
        """Return each value's log density, or if it is censored the log chance of being at most its limit."""

    @abstractmethod
    def replicate_error(self, response: Array, signal: Array, variance: Array, censored: Array) -> tuple[Array, Array]:
        """Return the mean and the mean square of a new observation less the response."""

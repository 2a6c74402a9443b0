"""A family, with the parameters and the features that it takes in one model."""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.system import ErrorCovariance
from xstbayes.likelihoods.base import Family
from xstbayes.likelihoods.gaussian import Gaussian
from xstbayes.parameters.parameter import Parameters, Values, gather


@dataclass(frozen=True)
class Likelihood:
    """There is no nugget, or one, or one for each step; or the `nuggets` are those of a log variance in `features`."""

    nuggets: Parameters
    features: tuple[int, ...] = ()
    family: type[Family] = Gaussian
    shape: Parameters = ()  # the family's own
    # The features that hold a known variance, the offset and the trials.
    known: int | None = None
    offset: int | None = None
    trials: int | None = None
    correlation: Parameters = ()  # between the errors of several responses

    @property
    def parameters(self) -> Parameters:
        return (*self.nuggets, *self.correlation, *self.shape)

    @property
    def reads(self) -> list[int]:
        """The features that the family depends on."""
        return [*self.features, *(each for each in (self.known, self.trials) if each is not None)]

    def offsets(self, features: Array) -> Array | float:
        """Return what adds to the signal with no coefficient."""
        return 0.0 if self.offset is None else features[self.offset]

    def variance(self, values: Values, features: Array, steps: Array) -> Array:
        """Return the nugget, given the (feature, place, step) values and the steps' numbers in their segments.

        It has size 1 along an axis on which it is constant, which opens the way to faster solvers.
        """
        own = gather(self.nuggets, values) if self.nuggets else np.zeros(1)
        if self.features:
            nugget = np.exp(np.tensordot(own, features[list(self.features)], 1))
        else:
            nugget = own[None, np.clip(steps, 0, len(own) - 1)] if len(own) > 1 else own[None]
        return nugget if self.known is None else nugget + features[self.known]

    def given(self, values: Values, features: Array, steps: Array) -> Family:
        """Return the family at these values of the parameters."""
        trials = np.ones((1, 1)) if self.trials is None else features[self.trials]
        shape = {each.name: values[each.key] for each in self.shape}
        return self.family(self.variance(values, features, steps), trials, **shape)

    def error_covariance(self, values: Values) -> ErrorCovariance | None:
        """Return the errors' covariance, if they are not independent."""
        return None

    def dependence(self, values: Values, errors: Array) -> float:
        """Return what that adds to the log density of (site, step) errors, which are NaN where they are unknown."""
        return 0.0

    def redraw_below(
        self, values: Values, nugget: Array, errors: Array, bounds: Array, rng: np.random.Generator
    ) -> Array:
        """Draw those of such normal errors that have upper `bounds`, given the rest.

        If `errors` holds the last such draws, the new ones may depend on them, as a chain's do.
        """
        below = np.flatnonzero(~np.isnan(bounds))
        normal = Gaussian(nugget, np.ones(1)).at(below, bounds.shape)
        return normal.observe_below(np.zeros(1), bounds.flat[below], -rng.standard_exponential(len(below)))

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
    """Builds a model's `Family` from the values of its parameters.

    The nugget follows one of four rules. With `features`, the `nuggets` are the coefficients of its logarithm on those
    features. Otherwise they are variances: none, one for all the steps, or one for each step of a segment.
    """

    nuggets: Parameters
    features: tuple[int, ...] = ()
    family: type[Family] = Gaussian
    shape: Parameters = ()  # the family's other parameters, such as a dispersion
    known: int | None = None  # the feature that holds a known variance, which adds to the nugget
    offset: int | None = None  # the feature that holds the offset
    trials: int | None = None  # the feature that holds the trials
    correlation: Parameters = ()  # between the errors of several responses

    @property
    def parameters(self) -> Parameters:
        return (*self.nuggets, *self.correlation, *self.shape)

    @property
    def reads(self) -> list[int]:
        """The features that the family depends on."""
        optional = [feature for feature in (self.known, self.trials) if feature is not None]
        return [*self.features, *optional]

    def offsets(self, features: Array) -> Array | float:
        """Return what adds to the signal with no coefficient."""
        return 0.0 if self.offset is None else features[self.offset]

    def variance(self, values: Values, features: Array, steps: Array) -> Array:
        """Return the (place, step) nugget, given (feature, place, step) values and the steps' numbers in a segment.

        It has size 1 along an axis on which it is constant, which opens the way to faster solvers.
        """
        nuggets = gather(self.nuggets, values) if self.nuggets else np.zeros(1)
        if self.features:
            nugget = np.exp(np.tensordot(nuggets, features[list(self.features)], 1))
        elif len(nuggets) > 1:
            # A step beyond either end of the fitted ones takes the nearest nugget.
            nugget = nuggets[None, np.clip(steps, 0, len(nuggets) - 1)]
        else:
            nugget = nuggets[None]
        return nugget if self.known is None else nugget + features[self.known]

    def given(self, values: Values, features: Array, steps: Array) -> Family:
        """Return the family at these values of the parameters."""
        trials = np.ones((1, 1)) if self.trials is None else features[self.trials]
        shape = {parameter.name: values[parameter.key] for parameter in self.shape}
        return self.family(self.variance(values, features, steps), trials, **shape)

    def error_covariance(self, values: Values) -> ErrorCovariance | None:
        """Return the errors' covariance, if they are not independent."""
        return None

    def dependence(self, values: Values, errors: Array) -> float:
        """Return what their correlation adds to the log density of (site, step) errors, which are NaN if unknown."""
        return 0.0

    def redraw_below(
        self, values: Values, nugget: Array, errors: Array, bounds: Array, rng: np.random.Generator
    ) -> Array:
        """Draw the normal errors that have upper `bounds`, given the others. The (site, step) bounds are NaN elsewhere.

        If `errors` holds the last such draws, the new ones may depend on them, as a chain's do.
        """
        below = np.flatnonzero(~np.isnan(bounds))
        normal = Gaussian(nugget, np.ones(1)).at(below, bounds.shape)
        log_uniform = -rng.standard_exponential(len(below))
        return normal.observe_below(np.zeros(1), bounds.flat[below], log_uniform)

"""Normal measurement errors."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods.base import Likelihood
from xstbayes.parameters.parameter import Values, gather


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """There is one nugget, or one for each step, or the parameters are those of a log variance in `features`."""

    known: int | None = None  # the feature that holds a known variance, which is added

    @property
    def reads(self) -> list[int]:
        return [*self.features, *([] if self.known is None else [self.known])]

    def variance(self, values: Values, features: Array, steps: Array) -> Array:
        own = gather(self.parameters, values)
        if self.features:
            nugget = np.exp(np.tensordot(own, features[list(self.features)], 1))
        else:
            nugget = own[None, np.clip(steps, 0, len(own) - 1)] if len(own) > 1 else own[None]
        return nugget if self.known is None else nugget + features[self.known]

    def observe(self, signal: Array, variance: Array, white: Array, spare: Array | None = None) -> Array:
        signal += np.multiply(white, np.sqrt(variance), out=spare)
        return signal

    def observe_below(self, signal: Array, variance: Array, limit: Array, log_uniform: Array) -> Array:
        # On the log scale this holds however far into the tail the limit is.
        sd = np.sqrt(variance)
        log_share = special.log_ndtr((limit - signal) / sd) + log_uniform
        return np.minimum(signal + sd * special.ndtri_exp(log_share), limit)

    def log_density(self, response: Array, signal: Array, variance: Array, censored: Array) -> Array:
        standard = (response - signal) / np.sqrt(variance)
        density = -0.5 * (standard**2 + np.log(2 * np.pi * variance))
        density.flat[censored] = special.log_ndtr(standard.flat[censored])
        return density

    def replicate_error(self, response: Array, signal: Array, variance: Array, censored: Array) -> tuple[Array, Array]:
        mean = signal - response
        square = mean**2 + variance
        # A replicate below the limit would be reported just as the censored value was, with no error.
        sd = np.sqrt(np.broadcast_to(variance, mean.shape).flat[censored])
        above = mean.flat[censored] / sd
        chance, density = special.ndtr(above), np.exp(-0.5 * above**2) / np.sqrt(2 * np.pi)
        mean.flat[censored] = sd * (above * chance + density)
        square.flat[censored] = sd**2 * ((above**2 + 1) * chance + above * density)
        return mean, square

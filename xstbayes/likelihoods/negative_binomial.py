"""Counts that vary more than Poisson ones.

With the predictor η, the mean μ = exp(η) and the `size` k, a count y has the chance

    p(y) = Γ(y + k) / (Γ(k) y!) · πʸ (1 − π)ᵏ,   where π = μ / (μ + k).

Its variance is μ + μ² / k.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods import quantiles, tails
from xstbayes.likelihoods.poisson import Poisson
from xstbayes.parameters.defaults import Defaults
from xstbayes.parameters.parameter import Parameter, Parameters
from xstbayes.parameters.priors import LogNormal

# The sizes from 0.15 to 370 hold 95% of the prior: from very clumped counts to nearly Poisson ones.
_SIZE_PRIOR = LogNormal(2, 2)
# A search starts from moderate clumping, near the prior's median.
_SIZE_START = 5.0


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """A Poisson count whose mean is multiplied by a gamma variable of mean 1 and shape k.

    The log kernel is y η − (y + k) log(1 + μ / k).
    """

    size: float
    name = "negative_binomial"
    noises = 2  # for the count, and for its gamma factor

    @classmethod
    def parameters(cls, defaults: Defaults) -> Parameters:
        return (Parameter("size", _SIZE_PRIOR, _SIZE_START),)

    def log_constant(self, values: Array) -> Array:
        return -special.betaln(self.size, values + 1) - np.log(self.size + values) - values * np.log(self.size)

    def log_kernel(self, values: Array, predictor: Array) -> Array:
        return values * predictor - (values + self.size) * np.log1p(np.exp(predictor) / self.size)

    def derivatives(self, values: Array, predictor: Array) -> tuple[Array, Array]:
        chance = special.expit(predictor - np.log(self.size))  # π
        gradient = values - (values + self.size) * chance
        curvature = (values + self.size) * chance * (1 - chance)
        return gradient, curvature

    def log_tail(self, values: Array, predictor: Array, upper: bool) -> Array:
        # A count is at least j if a Beta(j, k) variable is below π.
        logit = predictor - np.log(self.size)
        if upper:
            return tails.log_beta_below(values + 1, self.size, logit)
        return tails.log_beta_below(self.size, values, -logit)

    def variance_about(self, mean: Array) -> Array:
        return mean + mean**2 / self.size

    def observe(self, predictor: Array, white: list[Array]) -> Array:
        mean = np.exp(predictor) * quantiles.standard_gamma(self.size, white[1]) / self.size
        return quantiles.poisson(mean, white[0])

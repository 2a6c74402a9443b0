"""Counts that vary more than Poisson ones: the variance is μ + μ² / `size`."""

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
_PRIOR, _START = LogNormal(2, 2), 5.0


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """A Poisson count whose mean has a gamma factor of its own."""

    size: float
    name, noises = "negative_binomial", 2

    @classmethod
    def parameters(cls, defaults: Defaults) -> Parameters:
        return (Parameter("size", _PRIOR, _START),)

    def log_constant(self, values: Array) -> Array:
        return -special.betaln(self.size, values + 1) - np.log(self.size + values) - values * np.log(self.size)

    def log_kernel(self, values: Array, predictor: Array) -> Array:
        return values * predictor - (values + self.size) * np.log1p(np.exp(predictor) / self.size)

    def derivatives(self, values: Array, predictor: Array) -> tuple[Array, Array]:
        share = special.expit(predictor - np.log(self.size))
        return values - (values + self.size) * share, (values + self.size) * share * (1 - share)

    def log_tail(self, values: Array, predictor: Array, upper: bool) -> Array:
        logit = predictor - np.log(self.size)
        if upper:
            return tails.log_beta_below(values + 1, self.size, logit)
        return tails.log_beta_below(self.size, values, -logit)

    def variance_about(self, mean: Array) -> Array:
        return mean + mean**2 / self.size

    def observe(self, predictor: Array, white: list[Array]) -> Array:
        return quantiles.poisson(
            np.exp(predictor) * quantiles.standard_gamma(self.size, white[1]) / self.size, white[0]
        )

"""Counts whose variance is their mean.

With the predictor η and the mean μ = exp(η), a count y has the chance

    p(y) = μʸ exp(−μ) / y!.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods import quantiles, tails
from xstbayes.likelihoods.linked import Linked


@dataclass(frozen=True)
class Poisson(Linked):
    """The log kernel is y η − μ."""

    name = "poisson"
    is_count = True

    @classmethod
    def impossible(cls, values: Array, trials: Array) -> dict[str, Array]:
        return {
            "a count cannot be negative. Correct it, or make it a gap": values < 0,
            "a count is a whole number. For a rate, give the counts and an offset in the formula": values % 1 > 0,
        }

    @classmethod
    def roughly_linked(cls, values: Array, trials: Array) -> Array:
        # Half a count gives a zero a logarithm.
        return np.log(values + 0.5)

    def log_constant(self, values: Array) -> Array:
        return -special.gammaln(values + 1)

    def log_kernel(self, values: Array, predictor: Array) -> Array:
        return values * predictor - np.exp(predictor)

    def derivatives(self, values: Array, predictor: Array) -> tuple[Array, Array]:
        mean = np.exp(predictor)
        return values - mean, mean

    def log_tail(self, values: Array, predictor: Array, upper: bool) -> Array:
        # A count is at least k if the k-th arrival of a process of rate 1 comes before the time μ.
        arrival = values + 1 if upper else values
        return tails.log_gamma_tail(arrival, np.exp(predictor), not upper)

    def variance_about(self, mean: Array) -> Array:
        return mean

    def observe(self, predictor: Array, white: list[Array]) -> Array:
        return quantiles.poisson(np.exp(predictor), white[0])

"""Positive amounts whose standard deviation is in proportion to their mean.

With the predictor η, the mean μ = exp(η), the `dispersion` φ and the shape a = 1 / φ, an amount y has the density

    p(y) = (a y / μ)ᵃ exp(−a y / μ) / (y Γ(a)).

Its variance is φ μ².
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods import quantiles, tails
from xstbayes.likelihoods.linked import Linked
from xstbayes.parameters.defaults import Defaults
from xstbayes.parameters.parameter import Parameter, Parameters
from xstbayes.parameters.priors import PCVariance

# The dispersion is the squared coefficient of variation. That coefficient is unlikely to be over 3.
_DISPERSION_PRIOR = PCVariance(3, 0.05)
# A search starts with a standard deviation of about half the mean.
_DISPERSION_START = 0.3


@dataclass(frozen=True)
class GammaFamily(Linked):
    """The log kernel is −(η + y / μ) / φ."""

    dispersion: float
    name = "gamma"

    @classmethod
    def parameters(cls, defaults: Defaults) -> Parameters:
        return (Parameter("dispersion", _DISPERSION_PRIOR, _DISPERSION_START),)

    @classmethod
    def impossible(cls, values: Array, trials: Array) -> dict[str, Array]:
        return {
            "an amount cannot be negative. Correct it, or make it a gap": values < 0,
            "a gamma amount is above 0. For amounts with zeros, use family='tweedie'": values == 0,
        }

    @classmethod
    def roughly_linked(cls, values: Array, trials: Array) -> Array:
        return np.log(values)

    def log_constant(self, values: Array) -> Array:
        shape = 1 / self.dispersion
        return shape * np.log(shape * values) - np.log(values) - special.gammaln(shape)

    def log_kernel(self, values: Array, predictor: Array) -> Array:
        return -(predictor + values * np.exp(-predictor)) / self.dispersion

    def derivatives(self, values: Array, predictor: Array) -> tuple[Array, Array]:
        ratio = values * np.exp(-predictor)
        gradient = (ratio - 1) / self.dispersion
        curvature = ratio / self.dispersion
        return gradient, curvature

    def log_tail(self, values: Array, predictor: Array, upper: bool) -> Array:
        at_unit_scale = values * np.exp(-predictor) / self.dispersion
        return tails.log_gamma_tail(1 / self.dispersion, at_unit_scale, upper)

    def variance_about(self, mean: Array) -> Array:
        return self.dispersion * mean**2

    def observe(self, predictor: Array, white: list[Array]) -> Array:
        return np.exp(predictor) * self.dispersion * quantiles.standard_gamma(1 / self.dispersion, white[0])

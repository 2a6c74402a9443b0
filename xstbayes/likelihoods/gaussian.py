"""Normal measurement errors.

With the signal s and the `nugget` τ², an observation y has the density

    p(y) = exp(−(y − s)² / 2τ²) / √(2π τ²).

A censored value, which is only known to be below the limit y, has the chance Φ((y − s) / τ).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods.base import Family, Tilted

# Below this many standard deviations, rounding spoils the differences that give a truncated normal's moments.
_FAR_TAIL = -30
# A normal that is truncated so far out is an exponential, running downward from its limit.
_EXPONENTIAL_SKEWNESS = -2
_EXPONENTIAL_KURTOSIS = 6


def log_normal(errors: Array, variance: Array) -> Array:
    """Return the log density of normal errors of mean 0."""
    return -0.5 * (errors**2 / variance + np.log(2 * np.pi * variance))


def truncated(standard: Array) -> Tilted:
    """Condition standard normals on being at most the limits z (`standard`).

    The mass is Φ(z). With the `hazard` h = φ(z) / Φ(z), the first four cumulants are −h, 1 + h′, −h″ and h‴, where

        h′ = −h (z + h),   h″ = −h′ (z + 2h) − h,   h‴ = −h″ (z + 2h) − 2h′ (1 + h′).
    """
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-standard / np.sqrt(2))
    first_derivative = -hazard * (standard + hazard)
    second_derivative = -first_derivative * (standard + 2 * hazard) - hazard
    third_derivative = -second_derivative * (standard + 2 * hazard) - 2 * first_derivative * (1 + first_derivative)

    far = standard < _FAR_TAIL
    # Far out, the variance is 1 / z² − 6 / z⁴ + ..., with which this agrees to both terms.
    variance = np.where(far, 1 / (standard**2 + 6), 1 + first_derivative)
    skewness = np.where(far, _EXPONENTIAL_SKEWNESS, -second_derivative / variance**1.5)
    kurtosis = np.where(far, _EXPONENTIAL_KURTOSIS, third_derivative / variance**2)
    return Tilted(special.log_ndtr(standard), -hazard, variance, skewness, kurtosis)


@dataclass(frozen=True)
class Gaussian(Family):
    """The observation is the predictor itself."""

    name = "gaussian"
    noises = 0

    def variance(self, signal: Array) -> Array:
        return self.nugget

    def observe(self, predictor: Array, white: list[Array]) -> Array:
        return predictor

    def observe_below(self, signal: Array, limit: Array, log_uniform: Array) -> Array:
        """Return s + τ Φ⁻¹(u Φ((limit − s) / τ)). On the log scale, that holds however far out the limit is."""
        sd = np.sqrt(self.nugget)
        log_share = special.log_ndtr((limit - signal) / sd) + log_uniform
        return np.minimum(signal + sd * special.ndtri_exp(log_share), limit)

    def log_density(self, values: Array, below: Array, signal: Array) -> Array:
        log_density = log_normal(values - signal, self.nugget)
        if below.any():
            log_density[below] = special.log_ndtr(((values - signal) / np.sqrt(self.nugget))[below])
        return log_density

    def tilted(self, values: Array, below: Array, mean: Array, variance: Array) -> Tilted:
        """Truncate each predictor at its limit, since the predictor is the observation."""
        assert below.all(), "an exact value needs no approximation"
        standard = truncated((values - mean) / np.sqrt(variance))
        return standard._replace(shift=standard.shift * np.sqrt(variance))

    def describe_values(
        self, values: Array, below: Array, mean: Array, variance: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        return {"standardized": (values - mean) / np.sqrt(variance)}

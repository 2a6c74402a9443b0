"""Normal measurement errors."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods.base import Family, Tilted

_FAR_TAIL = -30  # standard deviations


def log_normal(errors: Array, variance: Array) -> Array:
    return -0.5 * (errors**2 / variance + np.log(2 * np.pi * variance))


def truncated(standard: Array) -> Tilted:
    """Condition standard normals on being at most these limits."""
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-standard / np.sqrt(2))
    first = -hazard * (standard + hazard)
    second = -first * (standard + 2 * hazard) - hazard
    third = -second * (standard + 2 * hazard) - 2 * first * (1 + first)
    # Far into the tail those differences are lost to rounding, and what is left is an exponential.
    far = standard < _FAR_TAIL
    variance = np.where(far, 1 / (standard**2 + 6), 1 + first)
    shape = np.where(far, -2, -second / variance**1.5), np.where(far, 6, third / variance**2)
    return Tilted(special.log_ndtr(standard), -hazard, variance, *shape)


@dataclass(frozen=True)
class Gaussian(Family):
    """The observation is the predictor itself."""

    name, noises = "gaussian", 0

    def variance(self, signal: Array) -> Array:
        return self.nugget

    def observe(self, predictor: Array, white: list[Array]) -> Array:
        return predictor

    def observe_below(self, signal: Array, limit: Array, log_uniform: Array) -> Array:
        # On the log scale this holds however far into the tail the limit is.
        sd = np.sqrt(self.nugget)
        log_share = special.log_ndtr((limit - signal) / sd) + log_uniform
        return np.minimum(signal + sd * special.ndtri_exp(log_share), limit)

    def log_density(self, values: Array, below: Array, signal: Array) -> Array:
        density = log_normal(values - signal, self.nugget)
        if below.any():
            density[below] = special.log_ndtr(((values - signal) / np.sqrt(self.nugget))[below])
        return density

    def tilted(self, values: Array, below: Array, mean: Array, variance: Array) -> Tilted:
        assert below.all(), "an exact value needs no approximation"
        standard = truncated((values - mean) / np.sqrt(variance))
        return standard._replace(shift=standard.shift * np.sqrt(variance))

    def describe_values(
        self, values: Array, below: Array, mean: Array, variance: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        return {"standardized": (values - mean) / np.sqrt(variance)}

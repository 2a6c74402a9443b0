"""Amounts with exact zeros, such as catches.

Take the predictor η, the mean μ = exp(η), the `dispersion` φ and the `power` p, which lies between 1 and 2. An
observation y is the sum of n gamma amounts, where n is a Poisson count:

    the mean count     λ = μ^(2 − p) / (φ (2 − p))    `_rate`
    an amount's shape  α = (2 − p) / (p − 1)          `_shape`
    an amount's scale  γ = φ (p − 1) μ^(p − 1)        `_scale`

So the variance is φ μᵖ. A zero has the chance exp(−λ), and a positive y has the density

    Σₙ Poisson(n; λ) Gamma(y; n α, γ) = exp(−λ − y / γ) · (1 / y) Σₙ zⁿ / (n! Γ(n α)),   where z = λ (y / γ)^α.

The mean cancels from z. So the log kernel is −λ − y / γ, and the series belongs to the constant.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods import quantiles, tails
from xstbayes.likelihoods.linked import Linked
from xstbayes.parameters.defaults import Defaults
from xstbayes.parameters.parameter import Parameter, Parameters
from xstbayes.parameters.priors import LogNormal, Uniform

# The series is summed over so many terms about its largest, which reach far down both sides of its peak.
_TERMS = 48
# Those terms are at most this many standard deviations of the peak apart, so that skipping the others loses nothing.
_WIDEST_STRIDE = 2 / 3
# A tail's terms spread as the Poisson number does. This many of its sds apart, they reach about four either way.
_TAIL_STRIDE = 1 / 6
# A first guess at the signal adds this share of the mean, so that a zero has a logarithm.
_ADDED_SHARE = 0.1
# At a power of 1 the density is a row of spikes, and at 2 it has no zeros, so the prior stops short of both.
_POWER_PRIOR = Uniform(1.01, 1.99)
# A search starts in the middle of that prior.
_POWER_START = 1.5
# The dispersion's prior is wide, since its centre is only right for a power of 1.5.
_LOG_DISPERSION_SD = 3


@dataclass(frozen=True)
class Tweedie(Linked):
    """A Poisson number of gamma amounts."""

    dispersion: float
    power: float
    name = "tweedie"
    noises = 2  # for the count, and for the sum of its amounts

    def __post_init__(self) -> None:
        if not np.all((self.power > 1) & (self.power < 2)):
            raise ValueError(f"'power' must lie strictly between 1 and 2, not at {self.power}. Check its prior.")

    @classmethod
    def parameters(cls, defaults: Defaults) -> Parameters:
        # The dispersion has the response's units to the power 2 − `power`.
        typical = float(np.sqrt(defaults.level))
        dispersion = Parameter("dispersion", LogNormal(np.log(typical), _LOG_DISPERSION_SD), typical)
        power = Parameter("power", _POWER_PRIOR, _POWER_START, bounds=(1.0, 2.0))
        return dispersion, power

    @classmethod
    def impossible(cls, values: Array, trials: Array) -> dict[str, Array]:
        return {"an amount cannot be negative. Correct it, or make it a gap": values < 0}

    @classmethod
    def roughly_linked(cls, values: Array, trials: Array) -> Array:
        return np.log(values + _ADDED_SHARE * values.mean())

    @property
    def _shape(self) -> float:
        """The shape α of each gamma amount."""
        return (2 - self.power) / (self.power - 1)

    def _rate(self, mean: Array) -> Array:
        """Return the mean count λ of amounts."""
        return mean ** (2 - self.power) / (self.dispersion * (2 - self.power))

    def _scale(self, mean: Array) -> Array:
        """Return the scale γ of each gamma amount."""
        return self.dispersion * (self.power - 1) * mean ** (self.power - 1)

    def _series(self, positive: Array, least_stride: Array | float = 1.0) -> tuple[Array, Array]:
        """Return the (term, value) counts n at which to sum a series, and the (value,) stride between them.

        The terms peak near n* = λ(y), the mean count if μ were y, with a variance of about n* / (1 + α). A wide peak
        needs only every few terms, each of which then stands for a stride of them.
        """
        likeliest = self._rate(positive)
        stride = np.floor(np.maximum(_WIDEST_STRIDE * np.sqrt(likeliest / (1 + self._shape)), least_stride))
        first = np.maximum(np.rint(likeliest) - _TERMS // 2 * stride, 1)
        return first + np.arange(_TERMS)[:, None] * stride, stride

    def has_chance(self, values: Array) -> Array:
        return values == 0

    def log_constant(self, values: Array) -> Array:
        """Return the log of (1 / y) Σₙ zⁿ / (n! Γ(n α)), where z = n*^(1 + α) α^α (Dunn and Smyth 2005)."""
        positive = values[values > 0]
        shape = self._shape
        likeliest = self._rate(positive)
        counts, stride = self._series(positive)
        log_z = (1 + shape) * np.log(likeliest) + shape * np.log(shape)
        log_terms = counts * log_z - special.gammaln(counts + 1) - special.gammaln(counts * shape)
        constant = np.zeros(values.shape)
        constant[values > 0] = special.logsumexp(log_terms, axis=0) + np.log(stride / positive)
        return constant

    def _kernel_terms(self, values: Array, predictor: Array) -> tuple[Array, Array]:
        """Return y μ^(1 − p) / φ, which falls as the predictor grows, and μ^(2 − p) / φ, which rises."""
        falling = values * (np.exp((1 - self.power) * predictor) / self.dispersion)
        rising = np.exp((2 - self.power) * predictor) / self.dispersion
        return falling, rising

    def log_kernel(self, values: Array, predictor: Array) -> Array:
        falling, rising = self._kernel_terms(values, predictor)
        return falling / (1 - self.power) - rising / (2 - self.power)

    def derivatives(self, values: Array, predictor: Array) -> tuple[Array, Array]:
        falling, rising = self._kernel_terms(values, predictor)
        gradient = falling - rising
        curvature = (self.power - 1) * falling + (2 - self.power) * rising
        return gradient, curvature

    def _log_outer_tail(self, positive: Array, mean: Array, upper: bool) -> Array:
        """Return the log of Σₙ Poisson(n; λ) times the tail of Gamma(n α, γ) beyond y.

        The tail must be the one that leads away from the mean, since its terms peak where the density's do.
        """
        rate = self._rate(mean)
        least_stride = 1 + _TAIL_STRIDE * np.sqrt(self._rate(positive))
        counts, stride = self._series(positive, least_stride)
        log_terms = special.xlogy(counts, rate) - rate - special.gammaln(counts + 1)
        log_terms += tails.log_gamma_tail(counts * self._shape, positive / self._scale(mean), upper)
        log_tail = special.logsumexp(log_terms, axis=0) + np.log(stride)
        # The lower tail holds the zeros too.
        return log_tail if upper else np.logaddexp(log_tail, -rate)

    def log_tail(self, values: Array, predictor: Array, upper: bool) -> Array:
        mean = np.exp(predictor)
        # These are the tails of a zero. The loop replaces them for the positive values.
        log_tail = np.log(-np.expm1(-self._rate(mean))) if upper else np.full(values.shape, -np.inf)
        for is_high in (False, True):
            side = (values > 0) & ((values > mean) == is_high)
            log_outer = np.minimum(self._log_outer_tail(values[side], mean[side], is_high), 0)
            # The tail that leads toward the mean is one less the outer tail.
            log_tail[side] = log_outer if is_high == upper else np.log(-np.expm1(log_outer))
        return log_tail

    def variance_about(self, mean: Array) -> Array:
        return self.dispersion * mean**self.power

    def observe(self, predictor: Array, white: list[Array]) -> Array:
        mean = np.exp(predictor)
        counts = quantiles.poisson(self._rate(mean), white[0])
        return self._scale(mean) * quantiles.standard_gamma(self._shape * counts, white[1])

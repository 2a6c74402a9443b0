"""Amounts with exact zeros, such as catches: a Poisson number of gamma amounts."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods import quantiles, tails
from xstbayes.likelihoods.linked import Linked
from xstbayes.parameters.defaults import Defaults
from xstbayes.parameters.parameter import Parameter, Parameters
from xstbayes.parameters.priors import LogNormal, Uniform

# The series is summed over so many terms about its largest. They are at most this many standard deviations apart.
_TERMS, _WIDEST_STRIDE = 48, 2 / 3
# A tail's terms spread as the Poisson number does. This many of its sds apart, they reach about four either way.
_TAIL_STRIDE = 1 / 6
# A first guess at the signal adds this share of the mean, so that a zero has a logarithm.
_ADDED = 0.1
# At a power of 1 the density is a row of spikes, and at 2 it has no zeros, so the prior stops short of both.
_POWERS = Uniform(1.01, 1.99)
_LOG_DISPERSION_SD = 3  # wide, since its centre is only right for a power of 1.5


@dataclass(frozen=True)
class Tweedie(Linked):
    """The variance is `dispersion` · μ^`power`."""

    dispersion: float
    power: float
    name, noises = "tweedie", 2

    def __post_init__(self) -> None:
        if not 1 < self.power < 2:
            raise ValueError(f"'power' must lie strictly between 1 and 2, not at {self.power:g}. Check its prior.")

    @classmethod
    def parameters(cls, defaults: Defaults) -> Parameters:
        # The dispersion has the response's units to the power 2 − `power`.
        usual = float(np.sqrt(defaults.level))
        power = Parameter("power", _POWERS, 1.5, bounds=(1.0, 2.0))
        return Parameter("dispersion", LogNormal(np.log(usual), _LOG_DISPERSION_SD), usual), power

    @classmethod
    def impossible(cls, values: Array, trials: Array) -> dict[str, Array]:
        return {"an amount cannot be negative. Correct it, or make it a gap": values < 0}

    @classmethod
    def roughly_linked(cls, values: Array, trials: Array) -> Array:
        return np.log(values + _ADDED * values.mean())

    @property
    def _shape(self) -> float:
        """That of each gamma amount."""
        return (2 - self.power) / (self.power - 1)

    def _rate(self, mean: Array) -> Array:
        """Return the mean number of amounts."""
        return mean ** (2 - self.power) / (self.dispersion * (2 - self.power))

    def _scale(self, mean: Array) -> Array:
        """Return that of each gamma amount."""
        return self.dispersion * (self.power - 1) * mean ** (self.power - 1)

    def _series(self, positive: Array, least_stride: Array | float = 1.0) -> tuple[Array, Array]:
        """Return (term, value) numbers of amounts, and their strides. A wide peak needs only every few terms."""
        likeliest = self._rate(positive)
        stride = np.floor(np.maximum(_WIDEST_STRIDE * np.sqrt(likeliest / (1 + self._shape)), least_stride))
        return np.maximum(np.rint(likeliest) - _TERMS // 2 * stride, 1) + np.arange(_TERMS)[:, None] * stride, stride

    def has_chance(self, values: Array) -> Array:
        return values == 0

    def log_constant(self, values: Array) -> Array:
        """Sum over the number of amounts (Dunn and Smyth 2005)."""
        positive, shape = values[values > 0], self._shape
        likeliest = self._rate(positive)
        numbers, stride = self._series(positive)
        each = (1 + shape) * np.log(likeliest) + shape * np.log(shape)
        terms = numbers * each - special.gammaln(numbers + 1) - special.gammaln(numbers * shape)
        constant = np.zeros(values.shape)
        constant[values > 0] = special.logsumexp(terms, axis=0) + np.log(stride / positive)
        return constant

    def _parts(self, values: Array, predictor: Array) -> tuple[Array, Array]:
        falling, rising = (np.exp((each - self.power) * predictor) / self.dispersion for each in (1, 2))
        return values * falling, rising

    def log_kernel(self, values: Array, predictor: Array) -> Array:
        falling, rising = self._parts(values, predictor)
        return falling / (1 - self.power) - rising / (2 - self.power)

    def derivatives(self, values: Array, predictor: Array) -> tuple[Array, Array]:
        falling, rising = self._parts(values, predictor)
        return falling - rising, (self.power - 1) * falling + (2 - self.power) * rising

    def _log_outer_tail(self, positive: Array, mean: Array, upper: bool) -> Array:
        """Return the log chance of the tail that leads away from the mean, whose terms peak where the density's do."""
        rate = self._rate(mean)
        numbers, stride = self._series(positive, 1 + _TAIL_STRIDE * np.sqrt(self._rate(positive)))
        terms = special.xlogy(numbers, rate) - rate - special.gammaln(numbers + 1)
        terms += tails.log_gamma_tail(numbers * self._shape, positive / self._scale(mean), upper)
        log_tail = special.logsumexp(terms, axis=0) + np.log(stride)
        return log_tail if upper else np.logaddexp(log_tail, -rate)

    def log_tail(self, values: Array, predictor: Array, upper: bool) -> Array:
        mean = np.exp(predictor)
        log_tail = np.log(-np.expm1(-self._rate(mean))) if upper else np.full(values.shape, -np.inf)
        for is_high in (False, True):
            side = (values > 0) & ((values > mean) == is_high)
            outer = np.minimum(self._log_outer_tail(values[side], mean[side], is_high), 0)
            log_tail[side] = outer if is_high == upper else np.log(-np.expm1(outer))
        return log_tail

    def variance_about(self, mean: Array) -> Array:
        return self.dispersion * mean**self.power

    def observe(self, predictor: Array, white: list[Array]) -> Array:
        mean = np.exp(predictor)
        amounts = quantiles.poisson(self._rate(mean), white[0])
        return self._scale(mean) * quantiles.standard_gamma(self._shape * amounts, white[1])

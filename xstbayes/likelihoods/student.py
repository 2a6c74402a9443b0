"""Student's t errors: normal ones whose precision has a gamma weight for each value."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from xstbayes._types import Array
from xstbayes.gaussian.linalg import TINY
from xstbayes.likelihoods.base import Family, Tilted
from xstbayes.likelihoods.gaussian import log_normal, truncated
from xstbayes.parameters.defaults import Defaults
from xstbayes.parameters.parameter import Parameter, Parameters
from xstbayes.parameters.priors import Gamma

# A first guess at the signal ignores what lies over this many interquartile ranges from the median.
_FENCE = 4
# Each value's log weight is integrated over so many points, out to where its log density has fallen by this.
_POINTS, _DROP = 32, 12.0
# Juárez and Steel's (2010) prior for the degrees of freedom reaches from heavy tails to nearly normal ones.
_PRIOR, _START = Gamma(2, 0.1), 6.0


@dataclass(frozen=True)
class Student(Family):
    """The nugget is the square of the errors' scale. With over 2 degrees of freedom they have a variance."""

    dof: float
    name, noises = "student", 2

    @classmethod
    def parameters(cls, defaults: Defaults) -> Parameters:
        return (Parameter("dof", _PRIOR, _START, bounds=(2.0, np.inf)),)

    @classmethod
    def roughly_linked(cls, values: Array, trials: Array) -> Array:
        low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
        reach = _FENCE * (high - low) or np.inf
        return np.clip(values, middle - reach, middle + reach)

    @property
    def normal_variance(self) -> Array:
        return np.zeros((1,) * self.nugget.ndim)

    @property
    def error_variance(self) -> Array:
        return self.nugget * (self.dof / (self.dof - 2) if self.dof > 2 else np.inf)

    def variance(self, signal: Array) -> Array:
        return self.error_variance

    def observe(self, predictor: Array, white: list[Array]) -> Array:
        # A pair of normals, stretched along its radius, is a pair of t's (Bailey 1994).
        along, radius = white[0].astype(float), white[0].astype(float) ** 2 + white[1] ** 2
        return predictor + along * np.sqrt(self.nugget * special.exprel(radius / self.dof))

    def observe_below(self, signal: Array, limit: Array, log_uniform: Array) -> Array:
        scale = np.sqrt(self.nugget)
        share = special.stdtr(self.dof, (limit - signal) / scale) * np.exp(log_uniform)
        return np.minimum(signal + scale * special.stdtrit(self.dof, share), limit)

    def log_density(self, values: Array, below: Array, signal: Array) -> Array:
        standard = (values - signal) / np.sqrt(self.nugget)
        density = -(self.dof + 1) / 2 * np.log1p(standard**2 / self.dof) - 0.5 * np.log(self.dof * self.nugget)
        density -= special.betaln(0.5, self.dof / 2)
        if below.any():
            density[below] = stats.t.logcdf(standard[below], self.dof)
        return density

    def weights_at(self, quantiles: Array) -> Array:
        """Return the weights that lie at these quantiles of their prior."""
        return special.gammaincinv(self.dof / 2, quantiles) / (self.dof / 2)

    def draw_quantiles(self, errors: Array, rng: np.random.Generator) -> Array:
        """Draw each weight given its error, and return its place in the prior."""
        weights = rng.gamma((self.dof + 1) / 2, 2 / (self.dof + errors**2 / self.nugget))
        return np.clip(special.gammainc(self.dof / 2, weights * self.dof / 2), TINY, np.nextafter(1, 0))

    def _mixture(self, errors: Array, variance: Array) -> tuple[Array, Array, Array]:
        """Return (point, value) weights, the log of their prior mass, and the variance of the error given each."""
        half, share = self.dof / 2, 2 * _DROP / self.dof
        # A value far from its predictor has a second peak, at a small weight.
        least = np.log((self.dof + 1) / (self.dof + 1 + errors**2 / self.nugget)) - share - np.sqrt(2 * share)
        most = np.log1p(share + np.sqrt(2 * share))
        logs = least + np.linspace(0, 1, _POINTS)[:, None] * (most - least)
        weights = np.exp(logs)
        mass = half * (logs - weights + np.log(half)) - special.gammaln(half) + np.log((most - least) / (_POINTS - 1))
        return weights, mass, variance + self.nugget / weights

    def _conditioned(self, values: Array, below: Array, mean: Array, variance: Array) -> tuple[Array, ...]:
        """Return the log mass; and the weights, their chances, and the log mass's slope and bend at each."""
        errors = values - mean
        weights, logs, total = self._mixture(errors, variance)
        each, slope, bend = log_normal(errors, total), errors / total, 1 / total
        if below.any():
            sd = np.sqrt(total[:, below])
            cut = truncated(errors[below] / sd)
            each[:, below], slope[:, below], bend[:, below] = cut.log_mass, cut.shift / sd, (1 - cut.shrink) / sd**2
        logs += each
        top = logs.max(axis=0)
        chances = np.exp(logs - top)
        mass = chances.sum(axis=0)
        return top + np.log(mass), weights, chances / mass, slope, bend

    def tilted(self, values: Array, below: Array, mean: Array, variance: Array) -> Tilted:
        log_mass, _, chances, slopes, bends = self._conditioned(values, below, mean, variance)
        slope = (chances * slopes).sum(axis=0)
        bend = (chances * (bends - (slopes - slope) ** 2)).sum(axis=0)
        # With two peaks, higher moments would mislead a correction that takes them as small.
        return Tilted(log_mass, variance * slope, 1 - variance * bend, *np.zeros((2, len(values))))

    def describe_values(
        self, values: Array, below: Array, mean: Array, variance: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        errors, (_, weights, chances, *_) = values - mean, self._conditioned(values, below, mean, variance)
        _, logs, total = self._mixture(errors, variance)
        log_tail = special.logsumexp(logs + special.log_ndtr(-abs(errors) / np.sqrt(total)), axis=0)
        return {
            "standardized": -np.sign(errors) * special.ndtri_exp(log_tail),
            "weight": (chances * weights).sum(axis=0),
        }

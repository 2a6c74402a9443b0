"""Student's t errors.

With the signal s, the `nugget` τ² and the degrees of freedom ν (`dof`), the error e = y − s has the density

    p(e) = (1 + e² / ντ²)^(−(ν + 1) / 2) / (√(ντ²) B(1/2, ν/2)).

That is a mixture of normal errors, in which each value's precision has a weight w:

    e | w ~ N(0, τ² / w),   w ~ Gamma(ν/2, rate ν/2).

MCMC draws the weights (`draw_quantiles`). The other methods need a value's likelihood times a normal signal, of mean m
and variance v. Given w, the value is then N(m, v + τ² / w), so only w needs quadrature (`_weight_prior`, and then
`_weight_posterior`).
"""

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
# Each value's log weight is integrated over so many points, which must resolve up to two peaks.
_POINTS = 32
# Those points reach to where the log density has fallen by this, which leaves out a few millionths of the mass.
_DROP = 12.0
# Juárez and Steel's (2010) prior for the degrees of freedom reaches from heavy tails to nearly normal ones.
_DOF_PRIOR = Gamma(2, 0.1)
# A search starts from tails that are heavy enough for outliers not to lead it astray.
_DOF_START = 6.0


@dataclass(frozen=True)
class _WeightPrior:
    """The quadrature's points for each value's weight w. The arrays are (point, value)."""

    weights: Array
    log_masses: Array  # the prior mass that each point stands for
    variances: Array  # v + τ² / w


@dataclass(frozen=True)
class _WeightPosterior:
    """Those points, given the values. Each has a likelihood L(m), and the arrays but the first are (point, value)."""

    log_mass: Array  # (value,): the log of L, averaged over the prior
    weights: Array
    chances: Array  # they sum to 1 over the points
    gradients: Array  # of log L in m
    curvatures: Array  # minus the second derivative of log L in m


@dataclass(frozen=True)
class Student(Family):
    """The nugget is the square of the errors' scale. With over 2 degrees of freedom they have a variance."""

    dof: float
    name = "student"
    noises = 2

    @classmethod
    def parameters(cls, defaults: Defaults) -> Parameters:
        return (Parameter("dof", _DOF_PRIOR, _DOF_START, bounds=(2.0, np.inf)),)

    @classmethod
    def roughly_linked(cls, values: Array, trials: Array) -> Array:
        lower_quartile, median, upper_quartile = np.quantile(values, [0.25, 0.5, 0.75])
        # Where most values are equal, the quartiles give no scale, and nothing is clipped.
        reach = _FENCE * (upper_quartile - lower_quartile) or np.inf
        return np.clip(values, median - reach, median + reach)

    @property
    def normal_variance(self) -> Array:
        """The predictor is the signal itself, since the nugget belongs to the t error."""
        return np.zeros((1,) * self.nugget.ndim)

    @property
    def error_variance(self) -> Array:
        inflation = self.dof / (self.dof - 2) if self.dof > 2 else np.inf
        return self.nugget * inflation

    def variance(self, signal: Array) -> Array:
        return self.error_variance

    def observe(self, predictor: Array, white: list[Array]) -> Array:
        """Stretch a pair of normals along its radius r, which makes a pair of t's (Bailey 1994).

        The first normal z gives the error τ z √((exp(r² / ν) − 1) / (r² / ν)).
        """
        normal = white[0].astype(float)
        squared_radius = normal**2 + white[1] ** 2
        return predictor + normal * np.sqrt(self.nugget * special.exprel(squared_radius / self.dof))

    def observe_below(self, signal: Array, limit: Array, log_uniform: Array) -> Array:
        """Return s + τ F⁻¹(u F((limit − s) / τ)), where F is the t distribution function."""
        scale = np.sqrt(self.nugget)
        share = special.stdtr(self.dof, (limit - signal) / scale) * np.exp(log_uniform)
        return np.minimum(signal + scale * special.stdtrit(self.dof, share), limit)

    def log_density(self, values: Array, below: Array, signal: Array) -> Array:
        standard = (values - signal) / np.sqrt(self.nugget)
        log_density = -(self.dof + 1) / 2 * np.log1p(standard**2 / self.dof) - 0.5 * np.log(self.dof * self.nugget)
        log_density -= special.betaln(0.5, self.dof / 2)
        if below.any():
            log_density[below] = stats.t.logcdf(standard[below], self.dof)
        return log_density

    def weights_at(self, quantiles: Array) -> Array:
        """Return the weights that lie at these quantiles of their prior."""
        return special.gammaincinv(self.dof / 2, quantiles) / (self.dof / 2)

    def draw_quantiles(self, errors: Array, rng: np.random.Generator) -> Array:
        """Draw w | e ~ Gamma((ν + 1) / 2, rate (ν + e² / τ²) / 2), and return each weight's place in its prior."""
        weights = rng.gamma((self.dof + 1) / 2, 2 / (self.dof + errors**2 / self.nugget))
        quantiles = special.gammainc(self.dof / 2, weights * self.dof / 2)
        return np.clip(quantiles, TINY, np.nextafter(1, 0))

    def _weight_prior(self, errors: Array, variance: Array) -> _WeightPrior:
        """Lay even points along x = log w, for the errors y − m and the signal's variance v.

        With a = ν/2 (`shape`), the log density of x is a (x − eˣ + log a) − log Γ(a). It has fallen from its peak
        by `_DROP` where eˣ − 1 − x is c = `_DROP` / a (`drop`). That happens between −c − √(2c) and
        log(1 + c + √(2c)).
        """
        shape = self.dof / 2
        drop = 2 * _DROP / self.dof
        # A value far from its predictor has a second peak, at a small weight, so the lower end is measured from that.
        outlier_peak = np.log((self.dof + 1) / (self.dof + 1 + errors**2 / self.nugget))
        low = outlier_peak - drop - np.sqrt(2 * drop)
        high = np.log1p(drop + np.sqrt(2 * drop))
        log_weights = low + np.linspace(0, 1, _POINTS)[:, None] * (high - low)
        weights = np.exp(log_weights)
        log_spacing = np.log((high - low) / (_POINTS - 1))
        log_masses = shape * (log_weights - weights + np.log(shape)) - special.gammaln(shape) + log_spacing
        return _WeightPrior(weights, log_masses, variance + self.nugget / weights)

    def _weight_posterior(self, errors: Array, below: Array, variance: Array) -> _WeightPosterior:
        """Weigh each point by L = N(y; m, v + τ² / w), or for a censored value by that normal's chance below y."""
        prior = self._weight_prior(errors, variance)
        log_likelihoods = log_normal(errors, prior.variances)
        gradients = errors / prior.variances
        curvatures = 1 / prior.variances
        if below.any():
            sd = np.sqrt(prior.variances[:, below])
            censored = truncated(errors[below] / sd)
            log_likelihoods[:, below] = censored.log_mass
            gradients[:, below] = censored.shift / sd
            curvatures[:, below] = (1 - censored.shrink) / sd**2

        log_masses = np.add(prior.log_masses, log_likelihoods, out=prior.log_masses)
        log_largest = log_masses.max(axis=0)
        masses = np.exp(log_masses - log_largest)
        total = masses.sum(axis=0)
        return _WeightPosterior(log_largest + np.log(total), prior.weights, masses / total, gradients, curvatures)

    def tilted(self, values: Array, below: Array, mean: Array, variance: Array) -> Tilted:
        """Return the tilted mean m + v g and variance v (1 − v h).

        The gradient g of the log mass in m is the mean of the points' gradients. Its curvature h is the mean of their
        curvatures, less the variance of their gradients.
        """
        posterior = self._weight_posterior(values - mean, below, variance)
        gradient = (posterior.chances * posterior.gradients).sum(axis=0)
        curvature = (posterior.chances * (posterior.curvatures - (posterior.gradients - gradient) ** 2)).sum(axis=0)
        return Tilted(
            log_mass=posterior.log_mass,
            shift=variance * gradient,
            shrink=1 - variance * curvature,
            # With two peaks, higher moments would mislead a correction that takes them as small.
            skewness=np.zeros(len(values)),
            kurtosis=np.zeros(len(values)),
        )

    def _log_outer_tail(self, errors: Array, variance: Array) -> Array:
        """Return the log of Φ(−|y − m| / √(v + τ² / w)), averaged over the prior of w."""
        prior = self._weight_prior(errors, variance)
        return special.logsumexp(prior.log_masses + special.log_ndtr(-abs(errors) / np.sqrt(prior.variances)), axis=0)

    def describe_values(
        self, values: Array, below: Array, mean: Array, variance: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Return the normal quantile that has the same tail as each value, and the value's mean `weight`."""
        errors = values - mean
        standardized = -np.sign(errors) * special.ndtri_exp(self._log_outer_tail(errors, variance))
        posterior = self._weight_posterior(errors, below, variance)
        return {"standardized": standardized, "weight": (posterior.chances * posterior.weights).sum(axis=0)}

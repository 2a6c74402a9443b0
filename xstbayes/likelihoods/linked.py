"""What the families with a link share.

The predictor η is the signal plus a normal error whose variance is the nugget, which is 0 by default. Given η, an
observation y has the mean μ = `inverse_link`(η) and the variance `variance_about`(μ), and

    log p(y | η) = `log_constant`(y) + `log_kernel`(y, η).

The kernel must be concave in η. A subclass gives those functions, and this class derives the rest: the moments of y
given the signal, its density over a normal η (by `quadrature`), and its residual.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods.base import Family, Tilted
from xstbayes.likelihoods.gaussian import log_normal
from xstbayes.likelihoods.quadrature import TiltedDensity

# The inverse link is smooth, so this few of Hermite's points average it over the nugget's error.
_NUGGET_POINTS = 12
# A tail's chance is integrated over so many of Legendre's points, which places a residual to 0.01.
_TAIL_POINTS = 32
# That sum may pass 1 by its own error, so this much is always left for the opposite tail.
_LEAST_OPPOSITE_TAIL = 1e-6
# Under a family with no `log_tail`, a value is ranked among so many replicates.
_REPLICATES = 1000


@dataclass(frozen=True)
class Linked(Family):
    """A family with a link. The link is the logarithm, unless a subclass has another."""

    link = "log"

    @abstractmethod
    def log_kernel(self, values: Array, predictor: Array) -> Array:
        """Return the log density, less its `log_constant`."""

    @abstractmethod
    def derivatives(self, values: Array, predictor: Array) -> tuple[Array, Array]:
        """Return the log density's gradient in the predictor, and its curvature: minus its second derivative."""

    @abstractmethod
    def variance_about(self, mean: Array) -> Array:
        """Return the variance of an observation, given the mean that its predictor stands for."""

    def log_tail(self, values: Array, predictor: Array, upper: bool) -> Array:
        """Return the log chance of an observation below each value, or if `upper` above it. Neither takes in a tie.

        A family may do without this method, and its residuals are then limited to about 3.
        """
        raise NotImplementedError

    def inverse_link(self, predictor: Array) -> Array:
        """Return the mean of an observation, given its predictor."""
        return np.exp(predictor)

    def _means_over_nugget(self, signal: Array) -> tuple[Array, Array]:
        """Return the (point, ...) means μ at Hermite's points of the nugget's error, and the points' weights."""
        if not self.nugget.any():
            return self.inverse_link(signal)[None], np.ones(1)
        points, weights = special.roots_hermitenorm(_NUGGET_POINTS)
        errors = np.multiply.outer(points, np.broadcast_to(np.sqrt(self.nugget), signal.shape))
        return self.inverse_link(signal + errors), weights / weights.sum()

    def mean(self, signal: Array) -> Array:
        """Return E[μ], over the nugget's error."""
        means, weights = self._means_over_nugget(signal)
        return np.tensordot(weights, means, 1)

    def variance(self, signal: Array) -> Array:
        """Return E[Var(y | μ) + (μ − E[μ])²], over the nugget's error."""
        means, weights = self._means_over_nugget(signal)
        mean_squares = self.variance_about(means) + (means - np.tensordot(weights, means, 1)) ** 2
        return np.tensordot(weights, mean_squares, 1)

    def log_density(self, values: Array, below: Array, signal: Array) -> Array:
        """Return log p(y | signal), with the nugget's error integrated out wherever there is one."""
        log_kernel = self.log_kernel(values, signal)
        has_nugget = np.broadcast_to(self.nugget > 0, signal.shape)
        if has_nugget.any():
            # The 1 only keeps the quadrature finite at the points whose result is not used.
            tilted = self.tilted(values, below, signal, np.where(has_nugget, self.nugget, 1))
            log_kernel = np.where(has_nugget, tilted.log_mass, log_kernel)
        return log_kernel + self.log_constant(values)

    def tilted(self, values: Array, below: Array, mean: Array, variance: Array) -> Tilted:
        return TiltedDensity(self, values, mean, variance).moments()

    def describe_values(
        self, values: Array, below: Array, mean: Array, variance: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Return randomised quantile residuals (Dunn and Smyth 1996)."""
        if type(self).log_tail is Linked.log_tail:
            return {"standardized": self._residuals_by_rank(values, mean, variance, rng)}
        return {"standardized": self._residuals_by_tail(values, mean, variance, rng)}

    def _residuals_by_tail(self, values: Array, mean: Array, variance: Array, rng: np.random.Generator) -> Array:
        """Return Φ⁻¹(P(Y < y) + u P(Y = y)), with a uniform u (`tie_share`).

        A high value takes the mirror image of that from the upper tail, whose small chances keep their digits.
        """
        tie_share = rng.random(len(values))
        residuals = np.empty(len(values))
        is_high = values > self.inverse_link(mean)
        for upper in (False, True):
            side = np.flatnonzero(is_high == upper)
            family = self.at(side, values.shape)
            with np.errstate(all="ignore"):
                log_tail = family._log_mean_tail(values[side], mean[side], variance[side], tie_share[side], upper)
            sign = -1 if upper else 1
            residuals[side] = sign * special.ndtri_exp(np.minimum(log_tail, -_LEAST_OPPOSITE_TAIL))
        return residuals

    def _log_mean_tail(self, values: Array, mean: Array, variance: Array, tie_share: Array, upper: bool) -> Array:
        """Return log ∫ T(η) N(η; `mean`, `variance`) dη, where T is a tail's chance plus a share of the tie's.

        The slope of T follows the value's likelihood. So outside the bulk of the tilted density, either T is flat or
        the normal has no mass to speak of. Only the bulk needs quadrature.
        """
        log_tie_factor = np.where(self.has_chance(values), np.log(tie_share) + self.log_constant(values), -np.inf)

        def log_chance(predictor: Array) -> Array:
            log_tie = log_tie_factor + self.log_kernel(values, predictor)
            return np.logaddexp(self.log_tail(values, predictor, upper), log_tie)

        bulk = TiltedDensity(self, values, mean, variance).bulk()
        low, high = bulk.mode + bulk.ends
        # T is taken as flat beyond the end at which it is largest, and as 0 beyond the opposite end.
        edge = high if upper else low
        distance = high - mean if upper else mean - low
        log_total = log_chance(edge) + special.log_ndtr(-distance / np.sqrt(variance))
        for point, weight in zip(*special.roots_sh_legendre(_TAIL_POINTS), strict=True):
            predictor = low + point * (high - low)
            log_mass = np.log(weight * (high - low)) + log_normal(predictor - mean, variance)
            log_total = np.logaddexp(log_total, log_mass + log_chance(predictor))
        return log_total

    def _residuals_by_rank(self, values: Array, mean: Array, variance: Array, rng: np.random.Generator) -> Array:
        """Return Φ⁻¹ of each value's rank among its replicates, as a share. Ties are broken at random."""
        smaller = np.zeros(len(values))
        ties = np.zeros(len(values))
        for _ in range(_REPLICATES):
            error, *white = rng.standard_normal((1 + self.noises, len(values)))
            replicates = self.observe(mean + np.sqrt(variance) * error, white)
            smaller += replicates < values
            ties += replicates == values
        ranks = smaller + rng.random(len(values)) * (ties + 1)
        return special.ndtri(ranks / (_REPLICATES + 1))

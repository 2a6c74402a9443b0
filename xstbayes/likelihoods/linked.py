"""What the families with a link share. Their log densities are concave in the predictor."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods.base import Family, Tilted
from xstbayes.likelihoods.gaussian import log_normal

# A predictor is integrated over so many even points, out to where its density has fallen by this on the log scale.
_POINTS, _DROP = 24, 15.0
# Newton's steps to its mode are at most this long, and end within this many standard deviations.
_LONGEST_STEP, _CLOSE, _MOST_STEPS = 2.0, 0.01, 200
# So many more steps find the two ends.
_END_STEPS = 2
# A tail's chance is integrated over so many of Legendre's points between those ends, which places a residual to 0.01.
_TAIL_POINTS = 32
# That sum may pass 1 by its own error, so this much is always left for the other tail.
_LEAST_REST = 1e-6
# Under a family with no `log_tail`, a value is ranked among so many replicates.
_REPLICATES = 1000


@dataclass(frozen=True)
class Linked(Family):
    """The link is the logarithm, unless a subclass has another."""

    link = "log"

    @abstractmethod
    def log_kernel(self, values: Array, predictor: Array) -> Array:
        """Return the log density, less its `log_constant`."""

    @abstractmethod
    def derivatives(self, values: Array, predictor: Array) -> tuple[Array, Array]:
        """Return its slope in the predictor, and minus its second derivative."""

    @abstractmethod
    def variance_about(self, mean: Array) -> Array:
        """Return the variance of an observation, given the mean that its predictor stands for."""

    def log_tail(self, values: Array, predictor: Array, upper: bool) -> Array:
        """Return the log chance of an observation below each value, or if `upper` above it. Neither takes in a tie.

        A family may do without, and its residuals are then limited to about 3.
        """
        raise NotImplementedError

    def inverse_link(self, predictor: Array) -> Array:
        return np.exp(predictor)

    def _over_nugget(self, signal: Array) -> tuple[Array, Array]:
        """Return the (point, ...) means that a signal's normal error leads to, and the points' weights."""
        if not self.nugget.any():
            return self.inverse_link(signal)[None], np.ones(1)
        points, weights = special.roots_hermitenorm(_POINTS // 2)
        errors = np.multiply.outer(points, np.broadcast_to(np.sqrt(self.nugget), signal.shape))
        return self.inverse_link(signal + errors), weights / weights.sum()

    def mean(self, signal: Array) -> Array:
        means, weights = self._over_nugget(signal)
        return np.tensordot(weights, means, 1)

    def variance(self, signal: Array) -> Array:
        means, weights = self._over_nugget(signal)
        return np.tensordot(weights, self.variance_about(means) + (means - np.tensordot(weights, means, 1)) ** 2, 1)

    def log_density(self, values: Array, below: Array, signal: Array) -> Array:
        kernel = self.log_kernel(values, signal)
        if (noisy := np.broadcast_to(self.nugget > 0, signal.shape)).any():
            kernel = np.where(
                noisy, self.tilted(values, below, signal, np.where(noisy, self.nugget, 1)).log_mass, kernel
            )
        return kernel + self.log_constant(values)

    def _mode(self, values: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the tilted distribution's mode, and its standard deviation by the curvature there."""
        mode, (low, high) = mean.copy(), np.full((2, len(mean)), [[-np.inf], [np.inf]])
        for _ in range(_MOST_STEPS):
            slope, bend = self.derivatives(values, mode)
            bend = bend + 1 / variance
            step = (slope - (mode - mean) / variance) / bend
            if not (step**2 * bend > _CLOSE**2).any():
                break
            low, high = np.where(step > 0, mode, low), np.where(step < 0, mode, high)
            mode = mode + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
            # Newton's steps can go to and fro. Halving what is left cannot.
            strayed = np.isfinite(high - low) & ((mode <= low) | (mode >= high)) & (step != 0)
            np.copyto(mode, (low + high) / 2, where=strayed)
        return mode, bend**-0.5

    def _log_tilted(self, values: Array, mean: Array, variance: Array, predictor: Array) -> Array:
        return self.log_kernel(values, predictor) - (predictor - mean) ** 2 / (2 * variance)

    def _span(self, values: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """Return the tilted distribution's mode, its log density there, and the (2, value) offsets of its ends."""
        mode, sd = self._mode(values, mean, variance)
        top = self._log_tilted(values, mean, variance, mode)
        ends = np.array([[-1], [1]]) * np.sqrt(2 * _DROP) * sd
        for _ in range(_END_STEPS):
            # The log of the drop is nearly straight in the log of the distance.
            drop = top - self._log_tilted(values, mean, variance, mode + ends)
            power = ends * ((mode + ends - mean) / variance - self.derivatives(values, mode + ends)[0]) / drop
            ends *= np.nan_to_num((_DROP / drop) ** (1 / np.maximum(power, 1)), nan=0.5)
        return mode, top, ends

    def tilted(self, values: Array, below: Array, mean: Array, variance: Array) -> Tilted:
        """Integrate by the trapezoid rule. Unlike Hermite's, it copes with a cliff on one side of the mode."""
        mode, top, ends = self._span(values, mean, variance)
        offsets = ends[0] + np.linspace(0, 1, _POINTS)[:, None] * (ends[1] - ends[0])
        masses = np.exp(self._log_tilted(values, mean, variance, mode + offsets) - top)
        total = masses.sum(axis=0)
        centre = np.einsum("pv,pv->v", masses, offsets) / total
        offsets -= centre
        masses *= offsets / total
        second, third, fourth = (np.multiply(masses, offsets, out=masses).sum(axis=0) for _ in range(3))
        width = (ends[1] - ends[0]) / (_POINTS - 1) / np.sqrt(2 * np.pi * variance)
        shape = third / second**1.5, fourth / second**2 - 3
        return Tilted(top + np.log(total * width), mode + centre - mean, second / variance, *shape)

    def _log_mean_tail(self, values: Array, mean: Array, variance: Array, tie_share: Array, upper: bool) -> Array:
        """Return the log of a tail's chance, with a share of the value's own, averaged over a normal predictor.

        The tail's slope in the predictor follows the value's likelihood. So beyond the tilted distribution's ends,
        either the tail is flat or the normal has no mass to speak of.
        """
        log_tie_factor = np.where(self.has_chance(values), np.log(tie_share) + self.log_constant(values), -np.inf)

        def log_chance(predictor: Array) -> Array:
            log_tie = log_tie_factor + self.log_kernel(values, predictor)
            return np.logaddexp(self.log_tail(values, predictor, upper), log_tie)

        mode, _, ends = self._span(values, mean, variance)
        low, high = mode + ends
        edge, distance = (high, high - mean) if upper else (low, mean - low)
        total = log_chance(edge) + special.log_ndtr(-distance / np.sqrt(variance))
        for point, weight in zip(*special.roots_sh_legendre(_TAIL_POINTS), strict=True):
            predictor = low + point * (high - low)
            log_mass = np.log(weight * (high - low)) + log_normal(predictor - mean, variance)
            total = np.logaddexp(total, log_mass + log_chance(predictor))
        return total

    def _ranked(self, values: Array, mean: Array, variance: Array, rng: np.random.Generator) -> Array:
        """Return the residuals from each value's rank among its replicates."""
        under, equal = np.zeros((2, len(values)))
        for _ in range(_REPLICATES):
            error, *white = rng.standard_normal((1 + self.noises, len(values)))
            replicates = self.observe(mean + np.sqrt(variance) * error, white)
            under += replicates < values
            equal += replicates == values
        return special.ndtri((under + rng.random(len(values)) * (equal + 1)) / (_REPLICATES + 1))

    def describe_values(
        self, values: Array, below: Array, mean: Array, variance: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Randomised quantile residuals (Dunn and Smyth 1996). Each comes from the tail that its value lies in."""
        if type(self).log_tail is Linked.log_tail:
            return {"standardized": self._ranked(values, mean, variance, rng)}
        tie_share = rng.random(len(values))
        standardized = np.empty(len(values))
        is_high = values > self.inverse_link(mean)
        for upper in (False, True):
            side = np.flatnonzero(is_high == upper)
            family = self.at(side, values.shape)
            with np.errstate(all="ignore"):
                log_tail = family._log_mean_tail(values[side], mean[side], variance[side], tie_share[side], upper)
            standardized[side] = (-1 if upper else 1) * special.ndtri_exp(np.minimum(log_tail, -_LEAST_REST))
        return {"standardized": standardized}

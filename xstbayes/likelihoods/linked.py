"""What the families with a link share. Their log densities are concave in the predictor."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods.base import Family, Tilted

# A predictor is integrated over so many even points, out to where its density has fallen by this on the log scale.
_POINTS, _DROP = 24, 15.0
# Newton's steps to its mode are at most this long, and end within this many standard deviations.
_LONGEST_STEP, _CLOSE, _MOST_STEPS = 2.0, 0.01, 200
# So many more steps find the two ends.
_END_STEPS = 2
# A residual ranks its value among as many replicates as make this many in all, within these limits.
_REPLICATED_VALUES, _REPLICATES = 4_000_000, (200, 4000)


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

    def tilted(self, values: Array, below: Array, mean: Array, variance: Array) -> Tilted:
        """Integrate by the trapezoid rule. Unlike Hermite's, it copes with a cliff on one side of the mode."""

        def height(predictor: Array) -> Array:
            return self.log_kernel(values, predictor) - (predictor - mean) ** 2 / (2 * variance)

        mode, sd = self._mode(values, mean, variance)
        top, ends = height(mode), np.array([[-1], [1]]) * np.sqrt(2 * _DROP) * sd
        for _ in range(_END_STEPS):
            # The log of the drop is nearly straight in the log of the distance.
            drop = top - height(mode + ends)
            power = ends * ((mode + ends - mean) / variance - self.derivatives(values, mode + ends)[0]) / drop
            ends *= np.nan_to_num((_DROP / drop) ** (1 / np.maximum(power, 1)), nan=0.5)
        offsets = ends[0] + np.linspace(0, 1, _POINTS)[:, None] * (ends[1] - ends[0])
        masses = np.exp(height(mode + offsets) - top)
        total = masses.sum(axis=0)
        centre = np.einsum("pv,pv->v", masses, offsets) / total
        offsets -= centre
        masses *= offsets / total
        second, third, fourth = (np.multiply(masses, offsets, out=masses).sum(axis=0) for _ in range(3))
        width = (ends[1] - ends[0]) / (_POINTS - 1) / np.sqrt(2 * np.pi * variance)
        shape = third / second**1.5, fourth / second**2 - 3
        return Tilted(top + np.log(total * width), mode + centre - mean, second / variance, *shape)

    def describe_values(
        self, values: Array, below: Array, mean: Array, variance: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Randomised quantile residuals (Dunn and Smyth 1996), from each value's rank among its replicates."""
        count = int(np.clip(_REPLICATED_VALUES // len(values), *_REPLICATES))
        under, equal = np.zeros((2, len(values)))
        for _ in range(count):
            own, *white = rng.standard_normal((1 + self.noises, len(values)))
            replicates = self.observe(mean + np.sqrt(variance) * own, white)
            under += replicates < values
            equal += replicates == values
        return {"standardized": special.ndtri((under + rng.random(len(values)) * (equal + 1)) / (count + 1))}

"""A mixture of Student t distributions, fitted to the posterior and conditioned block by block.

    q(x) = Σₖ wₖ t(x | μₖ, Cₖ, ν)

A `Mixture` holds the `weights` w, the `means` μ and the `covariances` C. It is fitted and summarised as a mixture of
normals. It gets its heavy tails, with ν = `_DEGREES`, only as a `StudentMixture`, which takes each C as a scale matrix.
A `ParameterBlock` makes the proposal for some of the parameters given the others, and `refit` learns a mixture.
"""

import math
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import TINY
from xstbayes.inference.optimise.newton import Peak
from xstbayes.parameters.per_step import STRIDE

# The posterior's tails on the log scale are exponential at worst, and with these degrees of freedom a t's are heavier.
_DEGREES = 8.0
# A t's covariance is larger than its scale matrix, so the scale matrix is this share of the fitted covariance.
_SCALE_SHARE = 0.9
# By default a widened mixture has this many times the standard deviations.
_WIDER = 1.5
# A low peak keeps this weight, relative to the highest, in case it is wide.
_LEAST_WEIGHT = 0.02
# In a refit, the old mixture is worth this many points for each parameter.
_OLD_WORTH = 3
# A component needs this many effective points to be worth fitting.
_POINTS_A_COMPONENT = 10
# It needs this many more for each parameter.
_POINTS_A_PARAMETER = 8
# A proposal need not be the best fit, so EM stops after this many steps.
_EM_STEPS = 25
# A component is narrower than the whole, so EM shrinks its covariance toward this share of the whole's.
_COMPONENT_SHARE = 0.7
# Every point counts for at least this much in every component, so that none is left with no points.
_LEAST_COUNT = 1e-12


@dataclass(frozen=True)
class Mixture:
    weights: Array  # (component,)
    means: Array  # (component, parameter)
    covariances: Array  # (component, parameter, parameter)

    @classmethod
    def at(cls, peaks: list[Peak], places: Array | slice = slice(None)) -> "Mixture":
        """Return the normal approximation at each peak, whose curvature is for the parameters at these `places`."""
        log_densities = np.array([peak.log_density for peak in peaks])
        weights = np.exp(log_densities - log_densities.max()) + _LEAST_WEIGHT
        means = np.array([peak.z[places] for peak in peaks])
        covariances = np.array([peak.covariance for peak in peaks])
        return cls(weights / weights.sum(), means, covariances)

    def marginal(self, places: Array) -> "Mixture":
        """Return the mixture of the parameters at these places alone."""
        return Mixture(self.weights, self.means[:, places], self.covariances[:, places][:, :, places])

    def moments(self) -> tuple[Array, Array]:
        """Return the mean m = Σₖ wₖ μₖ, and the covariance Σₖ wₖ (Cₖ + (μₖ − m)(μₖ − m)ᵀ)."""
        mean = self.weights @ self.means
        offsets = self.means - mean
        within = np.tensordot(self.weights, self.covariances, 1)
        between = (offsets.T * self.weights) @ offsets
        return mean, within + between

    def mixed_with(self, other: "Mixture", share: float) -> "Mixture":
        """Return the mixture that draws from `other` this share of the time."""
        return Mixture(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.covariances, other.covariances]),
        )

    def widened(self, factor: float = _WIDER) -> "Mixture":
        """Return one component with the mixture's mean, and its standard deviations multiplied by `factor`."""
        mean, covariance = self.moments()
        return Mixture(np.ones(1), mean[None], factor**2 * covariance[None])

    def whole(self) -> "StudentMixture":
        """Return the proposal for all the parameters at once."""
        every_parameter = np.arange(self.means.shape[1])
        return ParameterBlock(self, every_parameter).given(self.means[0])


@dataclass(frozen=True)
class _ComponentRoots:
    """The Cholesky factor L of each component's covariance."""

    lower: Array  # (component, parameter, parameter)
    inverses: Array  # L⁻¹
    log_determinants: Array  # log |L|, which is half the covariance's

    @classmethod
    def of(cls, covariances: Array) -> "_ComponentRoots":
        lower = np.linalg.cholesky(covariances)
        log_determinants = np.log(lower.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return cls(lower, np.linalg.inv(lower), log_determinants)

    def squared_distances(self, offsets: Array) -> Array:
        """Return |L⁻¹ (x − μ)|² on (component, point), for (component, point, parameter) offsets x − μ."""
        white = offsets @ self.inverses.mT
        return (white * white).sum(axis=2)

    def log_t_kernels(self, offsets: Array) -> Array:
        """Return −(ν + d) / 2 · log(1 + |L⁻¹ (x − μ)|² / ν) on (component, point), for offsets in d parameters."""
        return -0.5 * (_DEGREES + offsets.shape[2]) * np.log1p(self.squared_distances(offsets) / _DEGREES)


@dataclass(frozen=True)
class StudentMixture:
    """A mixture of t distributions that is ready to draw from."""

    weights: Array  # (component,)
    means: Array  # (component, parameter)
    roots: _ComponentRoots

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return (count, parameter) points, each μ + L ε √(ν / χ²) for a random component and standard normal ε."""
        components = self.weights.cumsum()[:-1].searchsorted(rng.random(count))
        white = rng.standard_normal((count, self.means.shape[1], 1))
        stretch = np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        return self.means[components] + (self.roots.lower[components] @ white)[..., 0] * stretch

    def log_density(self, points: Array) -> Array:
        """Return the log density at (point, parameter) values, up to a constant of the dimension."""
        return np.logaddexp.reduce(self._log_parts(points), axis=0)

    def step_from(self, points: Array, step_sizes: Array, rng: np.random.Generator) -> Array:
        """Move (point, parameter) values in a way that is reversible for the mixture (Kamatani 2018).

        A point x draws its component, and that t's stretch s, from their distribution given x. With the step size β,

            x′ = μ + √(1 − β²) (x − μ) + β s L ε.

        At β = 1 that is a fresh draw from the component.
        """
        count, dimension = points.shape
        components = (self._log_parts(points) + rng.gumbel(size=(len(self.weights), count))).argmax(axis=0)
        offsets = points - self.means[components]
        squared_distances = (np.matvec(self.roots.inverses[components], offsets) ** 2).sum(axis=1)
        stretches = np.sqrt((_DEGREES + squared_distances) / rng.chisquare(_DEGREES + dimension, count))
        noise = np.matvec(self.roots.lower[components], rng.standard_normal(points.shape))
        kept_offsets = np.sqrt(1 - step_sizes**2)[:, None] * offsets
        return self.means[components] + kept_offsets + (step_sizes * stretches)[:, None] * noise

    def _log_parts(self, points: Array) -> Array:
        """Return log wₖ t(x | μₖ, Cₖ, ν) on (component, point)."""
        log_kernels = self.roots.log_t_kernels(points - self.means[:, None])
        log_factors = np.log(self.weights) - self.roots.log_determinants
        return log_kernels + log_factors[:, None]


class ParameterBlock:
    """The mixture's distribution of the parameters `inside` a block, i, given those outside it, o.

    Each component is conditioned as a normal would be. With the slopes B = Cᵢₒ Cₒₒ⁻¹,

        mean = μᵢ + B (xₒ − μₒ),    covariance = Cᵢᵢ − B Cₒᵢ,    weight ∝ w t(xₒ | μₒ, Cₒₒ, ν).

    Attributes
    ----------
    walk_root : the root of the covariance of a random walk's step. It follows the mean of those covariances.
    """

    def __init__(self, mixture: Mixture, inside: Array) -> None:
        outside = np.setdiff1d(np.arange(mixture.means.shape[1]), inside)
        self.inside = inside
        self._outside = outside
        self._weights = mixture.weights
        self._inside_means = mixture.means[:, inside]
        self._outside_means = mixture.means[:, outside]

        self._outside_roots = _ComponentRoots.of(mixture.marginal(outside).covariances)
        self._outside_log_factors = np.log(mixture.weights) - self._outside_roots.log_determinants

        cross_covariances = mixture.covariances[:, inside][:, :, outside]
        self._slopes = cross_covariances @ self._outside_roots.inverses.mT @ self._outside_roots.inverses
        covariances = mixture.marginal(inside).covariances - self._slopes @ cross_covariances.mT
        self._roots = _ComponentRoots.of(covariances)

        mean_covariance = np.tensordot(mixture.weights, covariances, 1)
        self.walk_root = np.linalg.cholesky(mean_covariance) * STRIDE / math.sqrt(len(inside))

    def given(self, point: Array) -> StudentMixture:
        """Return the proposal for the block, given the values outside it of a point that has all the parameters."""
        if not len(self._outside):
            return StudentMixture(self._weights, self._inside_means, self._roots)
        offsets = (point[self._outside] - self._outside_means)[:, None]  # (component, 1, outside)
        log_weights = self._outside_log_factors + self._outside_roots.log_t_kernels(offsets)[:, 0]
        weights = np.exp(log_weights - log_weights.max()) + TINY
        means = self._inside_means + (offsets @ self._slopes.mT)[:, 0]
        return StudentMixture(weights / weights.sum(), means, self._roots)


def refit(
    previous: Mixture,
    points: Array,
    weights: Array,
    effective_count: float,
    most_components: int,
    rng: np.random.Generator,
) -> Mixture:
    """Fit a mixture to weighted (point, parameter) points that are worth `effective_count` independent ones.

    The points' mean and covariance are averaged with the previous mixture's, so a short or stuck run cannot collapse
    them. That is the fit, unless the points are enough for several components, which EM then finds.
    """
    dimension = points.shape[1]
    weights = weights / weights.sum()
    mean = weights @ points
    offsets = points - mean

    old_mean, old_covariance = previous.moments()
    trust = effective_count / (effective_count + _OLD_WORTH * dimension)
    covariance = trust * ((offsets.T * weights) @ offsets) + (1 - trust) * old_covariance

    components = int(min(most_components, effective_count // (_POINTS_A_PARAMETER * dimension + _POINTS_A_COMPONENT)))
    if components > 1:
        # Each component starts half way from the mean to a random point.
        chosen = points[rng.choice(len(points), components, p=weights)]
        covariances = np.repeat(covariance[None], components, axis=0)
        mixture = Mixture(np.full(components, 1 / components), (chosen + mean) / 2, covariances)
        for _ in range(_EM_STEPS):
            mixture = _em_step(mixture, points, weights * effective_count, covariance)
    else:
        shrunk_mean = trust * mean + (1 - trust) * old_mean
        mixture = Mixture(np.ones(1), shrunk_mean[None], covariance[None])
    return Mixture(mixture.weights, mixture.means, mixture.covariances * _SCALE_SHARE)


def _em_step(mixture: Mixture, points: Array, counts: Array, whole_covariance: Array) -> Mixture:
    """Take one step of EM for a mixture of normals, in which each point counts as `counts` independent ones.

    Each component's weight and covariance also get d + 2 imaginary points, for d parameters. Their covariance is
    `_COMPONENT_SHARE` of the whole's.
    """
    # The E step divides each point's count among the components, in proportion to wₖ N(x | μₖ, Cₖ).
    roots = _ComponentRoots.of(mixture.covariances)
    log_factors = np.log(mixture.weights) - roots.log_determinants
    log_densities = log_factors[:, None] - 0.5 * roots.squared_distances(points - mixture.means[:, None])
    responsibilities = np.exp(log_densities - np.logaddexp.reduce(log_densities, axis=0))
    divided_counts = responsibilities * counts + _LEAST_COUNT  # (component, point)

    # The M step takes each component's moments under its counts.
    totals = divided_counts.sum(axis=1)
    means = divided_counts @ points / totals[:, None]
    offsets = points - means[:, None]
    prior_count = points.shape[1] + 2.0
    prior_squares = _COMPONENT_SHARE * prior_count * whole_covariance
    squares = (offsets * divided_counts[..., None]).mT @ offsets + prior_squares
    totals = totals + prior_count
    return Mixture(totals / totals.sum(), means, squares / totals[:, None, None])

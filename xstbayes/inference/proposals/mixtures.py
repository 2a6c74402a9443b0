"""Proposals: a mixture of Student t distributions, fitted to the posterior and conditioned block by block."""

import math
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import TINY
from xstbayes.inference.optimise.newton import Peak
from xstbayes.parameters.per_step import STRIDE

# The posterior's tails on the log scale are exponential at worst, so these are heavier.
_DEGREES = 8.0
# A t's covariance is larger than its scale matrix, so that is this share of the fitted one.
_SCALE_SHARE = 0.9
# By default a widened mixture has this many times the spread.
_WIDER = 1.5
# A low peak keeps this weight, relative to the highest, in case it is wide.
_LEAST_WEIGHT = 0.02
# In a refit, the old mixture is worth so many points for each parameter.
_OLD_WORTH = 3
# A component needs so many effective points, and so many more for each parameter.
_POINTS_A_COMPONENT, _POINTS_A_PARAMETER = 10, 8
# EM takes so many steps, and pulls each component's covariance toward this share of the whole's.
_EM_STEPS, _COMPONENT_SHARE = 25, 0.7
_LEAST_SHARE = 1e-12  # of a point in a component, so that none is left with no points


@dataclass(frozen=True)
class Mixture:
    weights: Array  # (component,)
    means: Array  # (component, parameter)
    covariances: Array  # (component, parameter, parameter)

    @classmethod
    def at(cls, peaks: list[Peak], places: Array | slice = slice(None)) -> "Mixture":
        """Return the normal approximation at each peak, for the parameters at these `places`."""
        log_densities = np.array([peak.log_density for peak in peaks])
        weights = np.exp(log_densities - log_densities.max()) + _LEAST_WEIGHT
        means, covariances = [peak.z[places] for peak in peaks], [peak.covariance for peak in peaks]
        return cls(weights / weights.sum(), np.array(means), np.array(covariances))

    def marginal(self, places: Array) -> "Mixture":
        return Mixture(self.weights, self.means[:, places], self.covariances[:, places][:, :, places])

    def moments(self) -> tuple[Array, Array]:
        mean = self.weights @ self.means
        apart = self.means - mean
        return mean, np.tensordot(self.weights, self.covariances, 1) + apart.T * self.weights @ apart

    def mixed_with(self, other: "Mixture", share: float) -> "Mixture":
        return Mixture(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.covariances, other.covariances]),
        )

    def widened(self, factor: float = _WIDER) -> "Mixture":
        """Return one component with the mixture's mean, and its spread multiplied by `factor`."""
        mean, covariance = self.moments()
        return Mixture(np.ones(1), mean[None], factor**2 * covariance[None])

    def whole(self) -> "Proposal":
        return ParameterBlock(self, np.arange(self.means.shape[1])).given(self.means[0])


def _whiteners(covariances: Array) -> tuple[Array, Array, Array]:
    """Return the covariances' roots, their inverses, and half their log determinants."""
    roots = np.linalg.cholesky(covariances)
    return roots, np.linalg.inv(roots), np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)


def _log_kernels(inverses: Array, apart: Array) -> Array:
    """Return each component's log t density, up to its scale, at (component, point, parameter) offsets."""
    white = apart @ inverses.mT
    return -0.5 * (_DEGREES + apart.shape[2]) * np.log1p((white * white).sum(axis=2) / _DEGREES)


class ParameterBlock:
    """The mixture's distribution of some parameters, `inside`, given the others."""

    def __init__(self, mixture: Mixture, inside: Array) -> None:
        self.inside, self._outside = inside, np.setdiff1d(np.arange(mixture.means.shape[1]), inside)
        self._mixture, covariances = mixture, mixture.covariances
        cross = covariances[:, inside][:, :, self._outside]
        _, self._other_inverses, other_logdets = _whiteners(mixture.marginal(self._outside).covariances)
        self._other_levels = np.log(mixture.weights) - other_logdets
        self._slopes = cross @ self._other_inverses.mT @ self._other_inverses
        within = covariances[:, inside][:, :, inside] - self._slopes @ cross.mT
        self.roots, self.inverses, self.logdets = _whiteners(within)
        self._means, self._other_means = mixture.means[:, inside], mixture.means[:, self._outside]
        #: The root of a random walk's covariance.
        self.walk = np.linalg.cholesky(np.tensordot(mixture.weights, within, 1)) * STRIDE / math.sqrt(len(inside))

    def given(self, x: Array) -> "Proposal":
        if not len(self._outside):
            return Proposal(self, self._mixture.weights, self._means)
        apart = (x[self._outside] - self._other_means)[:, None]
        levels = self._other_levels + _log_kernels(self._other_inverses, apart)[:, 0]
        weights = np.exp(levels - levels.max()) + TINY
        return Proposal(self, weights / weights.sum(), self._means + (apart @ self._slopes.mT)[:, 0])


@dataclass(frozen=True)
class Proposal:
    block: ParameterBlock
    weights: Array
    means: Array

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return (count, parameter) points."""
        which = self.weights.cumsum()[:-1].searchsorted(rng.random(count))
        white = rng.standard_normal((count, self.means.shape[1], 1))
        stretch = np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        return self.means[which] + (self.block.roots[which] @ white)[..., 0] * stretch

    def log_density(self, points: Array) -> Array:
        """Return the log density at (point, parameter) values, up to a constant of the dimension."""
        kernels = _log_kernels(self.block.inverses, points - self.means[:, None])
        return np.logaddexp.reduce(kernels + (np.log(self.weights) - self.block.logdets)[:, None], axis=0)


def refit(
    previous: Mixture, points: Array, weights: Array, effective: float, most: int, rng: np.random.Generator
) -> Mixture:
    """Fit up to `most` components to weighted points that are worth `effective` independent ones.

    Each covariance is pulled toward what was known before, so a short or stuck run cannot collapse it.
    """
    size = points.shape[1]
    weights = weights / weights.sum()
    old_mean, old = previous.moments()
    trust = effective / (effective + _OLD_WORTH * size)
    mean = weights @ points
    apart = points - mean
    spread = trust * (apart.T * weights @ apart) + (1 - trust) * old
    mixture = Mixture(np.ones(1), (trust * mean + (1 - trust) * old_mean)[None], spread[None])
    count = int(min(most, effective // (_POINTS_A_PARAMETER * size + _POINTS_A_COMPONENT)))
    if count > 1:
        seeds = points[rng.choice(len(points), count, p=weights)]
        mixture = Mixture(np.full(count, 1 / count), (seeds + mean) / 2, np.repeat(spread[None], count, axis=0))
        for _ in range(_EM_STEPS):
            mixture = _improve(mixture, points, weights * effective, spread)
    return Mixture(mixture.weights, mixture.means, mixture.covariances * _SCALE_SHARE)


def _improve(mixture: Mixture, points: Array, counts: Array, spread: Array) -> Mixture:
    """Take one step of EM for a normal mixture."""
    _, inverses, logdets = _whiteners(mixture.covariances)
    white = (points - mixture.means[:, None]) @ inverses.mT
    levels = (np.log(mixture.weights) - logdets)[:, None] - 0.5 * (white * white).sum(axis=2)
    shares = np.exp(levels - np.logaddexp.reduce(levels, axis=0)) * counts + _LEAST_SHARE
    totals, pull = shares.sum(axis=1), points.shape[1] + 2.0
    means = shares @ points / totals[:, None]
    apart = points - means[:, None]
    squares, worth = (apart * shares[..., None]).mT @ apart + _COMPONENT_SHARE * pull * spread, totals + pull
    return Mixture(worth / worth.sum(), means, squares / worth[:, None, None])

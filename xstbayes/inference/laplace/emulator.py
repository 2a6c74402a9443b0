"""A cheap stand-in for the log posterior, fitted to points at which it was computed.

The prior is known, so only the likelihood is fitted. That is a quadratic in a power of each parameter: a
variance near zero is normal on its own scale, and a well-determined one on nearly the log scale. A smooth
regression on each term's parameters, and one on them all, takes what the quadratic leaves.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist
from scipy.special import exprel

from xstbayes._types import Array
from xstbayes.inference.laplace.offsets import offsets_from
from xstbayes.inference.objective import Objective
from xstbayes.inference.optimise.newton import Peak
from xstbayes.inference.proposals.penalised import depth_scales, penalised_regression

# Each smooth has at most this many knots, and a length scale of this many standard deviations.
_MOST_KNOTS, _LENGTH = 80, 4.0
# A power of 1 must earn this much accuracy, so that the log scale stands where the points cannot tell.
_POWER_PENALTY = 0.02
# Beyond the points, the emulator falls away over this many standard deviations, and never rises this far above them.
_MARGIN, _HEADROOM = 1.0, 3.0
# Points from the normal approximation stay in the fit with this weight, to settle what the exact ones leave open.
_TRUST_IN_NORMAL = 0.1
# Two peaks within this many standard deviations share a hill.
_SAME = 3.0
# No posterior reaches this far from its peak on the unconstrained scale.
_FURTHEST = 25.0
# Knots stop when every point is this near one. Points with less than this weight do not count as covered ground.
_COVERED, _LEAST_SCALE = 0.05, 0.05
# A point's claim to be a knot grows as its weight to this power, so that the tails get some knots too.
_WEIGHT_POWER = 0.25
# Floors that keep a direction with no spread from being divided by: in a column, among rows, and among knots.
_LEAST_NORM, _LEAST_SINGULAR_VALUE, _LEAST_EIGENVALUE = 1e-12, 1e-6, 1e-10
_RIDGE = 1e-9  # does the same for the quadratic
# The powers need only be rough, since the bends mend what they leave.
_ROUGH_SEARCH: dict[str, Any] = {"diff_step": 1e-4, "max_nfev": 8, "ftol": 1e-2}


def _powers(offsets: Array, exponents: Array) -> Array:
    """Return the Box–Cox transform of `exp(offsets)`."""
    offsets = np.clip(offsets, -_FURTHEST, _FURTHEST)
    return offsets * exprel(offsets * exponents)


def _quadratic(values: Array) -> Array:
    first, second = np.triu_indices(values.shape[1])
    return np.hstack([np.ones((len(values), 1)), values, values[:, first] * values[:, second]])


def _whitener(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean of weighted rows, and a matrix that gives them unit covariance."""
    mean = weights @ values / weights.sum()
    apart = (values - mean) * np.sqrt(weights / weights.sum())[:, None]
    scale = np.linalg.norm(apart, axis=0) + _LEAST_NORM
    _, sizes, axes = np.linalg.svd(apart / scale, full_matrices=False)
    return mean, axes.T / np.maximum(sizes, _LEAST_SINGULAR_VALUE) / scale[:, None]


class _Smooth:
    """Matérn features of some of the parameters, scaled so that a ridge on them is a Gaussian process."""

    def __init__(self, offsets: Array, weights: Array, places: Array) -> None:
        self._places = places
        self._mean, self._whiten = _whitener(offsets[:, places], weights)
        white = (offsets[:, places] - self._mean) @ self._whiten
        # Each new knot is the point that the others cover worst, for its weight.
        chosen, gaps = [int(weights.argmax())], np.full(len(white), np.inf)
        while len(chosen) < _MOST_KNOTS:
            gaps = np.minimum(gaps, np.linalg.norm(white - white[chosen[-1]], axis=1) * weights**_WEIGHT_POWER)
            if gaps.max() < _COVERED:
                break
            chosen.append(int(gaps.argmax()))
        self._knots = white[chosen]
        sizes, axes = np.linalg.eigh(self.kernel(offsets[chosen]))
        self.scaling = axes / np.sqrt(np.maximum(sizes, _LEAST_EIGENVALUE))

    def kernel(self, offsets: Array) -> Array:
        apart = cdist((offsets[:, self._places] - self._mean) @ self._whiten, self._knots) * (5**0.5 / _LENGTH)
        return (1 + apart * (1 + apart / 3)) * np.exp(-apart)


class _Hill:
    """The log likelihood around one peak, as a function of the offsets from it."""

    def __init__(self, offsets: Array, likelihoods: Array, scales: Array, groups: list[Array]) -> None:
        self._level, self._ceiling = likelihoods[scales.argmax()], likelihoods.max() + _HEADROOM
        size = offsets.shape[1]
        values = (likelihoods - self._level) * scales

        def errors(exponents: Array) -> Array:
            powers = _powers(offsets, exponents)
            mean, whiten = _whitener(powers, scales**2)
            design = _quadratic((powers - mean) @ whiten) * scales[:, None]
            gram = design.T @ design
            fitted = design @ np.linalg.solve(gram + _RIDGE * np.eye(len(gram)), design.T @ values)
            return np.append(fitted - values, _POWER_PENALTY * exponents)

        self._exponents = least_squares(errors, np.zeros(size), bounds=(-1, 1), **_ROUGH_SEARCH).x
        powers = _powers(offsets, self._exponents)
        self._mean, self._whiten = _whitener(powers, scales**2)
        white = (powers - self._mean) @ self._whiten
        self._radius = np.linalg.norm(white[scales > _LEAST_SCALE], axis=1).max()
        everything = [np.arange(size)] if len(groups) > 1 else []
        self._smooths = [_Smooth(offsets, scales**2, places) for places in groups + everything]
        plain = _quadratic(white)
        bends = np.hstack([each.kernel(offsets) @ each.scaling for each in self._smooths])
        weights = penalised_regression(plain * scales[:, None], bends * scales[:, None], values)
        ends = np.cumsum([plain.shape[1]] + [len(each.scaling) for each in self._smooths])
        self._plain, *parts = np.split(weights, ends[:-1])
        self._bends = [each.scaling @ part for each, part in zip(self._smooths, parts, strict=True)]

    def __call__(self, offsets: Array) -> Array:
        white = (_powers(offsets, self._exponents) - self._mean) @ self._whiten
        values = self._level + _quadratic(white) @ self._plain
        for smooth, weights in zip(self._smooths, self._bends, strict=True):
            values += smooth.kernel(offsets) @ weights
        beyond = np.maximum(np.linalg.norm(white, axis=1) - self._radius - _MARGIN, 0) / _MARGIN
        return np.minimum(values, self._ceiling) - beyond**2


class Emulator:
    """The log posterior of the costly parameters. Each peak serves the points that are nearest to it."""

    def __init__(self, objective: Objective, peaks: list[Peak]) -> None:
        places = objective.costly
        self._prior = partial(objective.problem.space.log_priors, places=places)
        self._offsets = partial(offsets_from, objective)
        own = [np.flatnonzero(np.isin(places, group)) for group in objective.groups]
        self._groups = [group for group in own if len(group)]
        self._centres: list[Array] = []
        self._whiteners: list[Array] = []
        self._points, self._heights = np.zeros((0, len(places))), np.zeros(0)
        first, second = np.triu_indices(len(places), 1)
        unit = np.eye(len(places))
        star = np.vstack(
            [0 * unit[:1], unit, -unit, (unit[first] + unit[second]) / 2, -(unit[first] + unit[second]) / 2]
        )
        for peak in peaks:
            # Peaks that differ only in the cheap parameters are one here.
            if self._centres and self._distances(peak.z[None, places]).min() < _SAME:
                continue
            root = np.linalg.cholesky(peak.covariance[np.ix_(places, places)])
            self._centres.append(peak.z[places])
            self._whiteners.append(np.linalg.inv(root).T)
            self._points = np.concatenate([self._points, peak.z[places] + star @ root.T])
            self._heights = np.concatenate([self._heights, peak.log_density - (star**2).sum(axis=1) / 2])
        self._trust = np.full(len(self._points), _TRUST_IN_NORMAL)
        self._hills: list[_Hill] = []

    def _distances(self, points: Array) -> Array:
        """Return the (peak, point) distances, in each peak's standard deviations."""
        pairs = zip(self._centres, self._whiteners, strict=True)
        return np.linalg.norm([(points - centre) @ whiten for centre, whiten in pairs], axis=2)

    def learn(self, points: Array, log_densities: Array) -> None:
        """Refit, with the exact density at more points."""
        possible = np.isfinite(log_densities)
        self._points = np.concatenate([self._points, points[possible]])
        self._heights = np.concatenate([self._heights, log_densities[possible]])
        self._trust = np.concatenate([self._trust, np.ones(possible.sum())])
        likelihoods, nearest = self._heights - self._prior(self._points), self._distances(self._points).argmin(axis=0)
        self._hills = []
        for number, centre in enumerate(self._centres):
            own = nearest == number
            depths = self._heights[own].max() - self._heights[own]
            scales = self._trust[own] * depth_scales(depths / (len(centre) / 2 + 2))
            self._hills.append(_Hill(self._offsets(self._points[own], centre), likelihoods[own], scales, self._groups))

    def __call__(self, points: Array) -> Array:
        distances = self._distances(points)
        nearest = distances.argmin(axis=0)
        if not self._hills:
            tops = self._heights[:: len(self._heights) // len(self._centres)]
            return tops[nearest] - distances.min(axis=0) ** 2 / 2
        log_densities = self._prior(points)
        for number, (centre, hill) in enumerate(zip(self._centres, self._hills, strict=True)):
            log_densities[nearest == number] += hill(self._offsets(points[nearest == number], centre))
        return log_densities

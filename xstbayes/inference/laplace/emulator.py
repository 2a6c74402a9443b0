"""A cheap stand-in for the log posterior of the costly parameters, fitted to points at which it was computed.

Until it has learnt any point, it is the normal approximation at the nearest peak. After that, the prior is known, so
only the log likelihood ℓ is fitted, as one *hill* around each peak. Let d be the `offsets` of a point from that peak.
Then

    uᵢ   = (exp(λᵢdᵢ) − 1) / λᵢ        the `powers`, with `exponents` λ
    w    = u, centred and whitened
    ℓ(d) = level + quadratic(w) + Σ smooth(d)

The powers are Box–Cox transforms, since most offsets are logs: a variance near zero is normal on its own scale, where
λ = 1, and a well-determined one on nearly the log scale, where λ = 0. The smooths take what the quadratic leaves. There
is one on each group of parameters, and one on them all. Beyond the points, the hill is made to fall away.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist
from scipy.special import exprel

from xstbayes._types import Array
from xstbayes.inference.laplace.offsets import offsets_from
from xstbayes.inference.objective import Objective
from xstbayes.inference.optimise.newton import Peak
from xstbayes.inference.proposals.penalised import depth_scales, penalised_regression

# Two peaks within this many standard deviations share a hill.
_SAME_PEAK_DISTANCE = 3.0
# Points from the normal approximation stay in the fit with this trust, to settle what the exact ones leave open.
_TRUST_IN_NORMAL = 0.1
# The posterior's bulk reaches about this much further down the log density than its typical point.
_BULK_MARGIN = 2

# A point whose residual has less than this scale does not count as covered ground.
_LEAST_COVERED_SCALE = 0.05
# Beyond that ground, a hill goes on for this many standard deviations, and then falls away over as many.
_MARGIN = 1.0
# A hill never rises further than this above its highest point, so that a wild fit cannot draw all the mass.
_HEADROOM = 3.0

# No posterior reaches this far from its peak on the unconstrained scale, and the powers would overflow.
_FURTHEST_OFFSET = 25.0
# An exponent of 1 must earn this much accuracy, so that the log scale stands where the points cannot tell.
_EXPONENT_PENALTY = 0.02
# The exponents need only be rough, since the smooths mend what they leave. These are options of `least_squares`.
_ROUGH_SEARCH: dict[str, Any] = {"diff_step": 1e-4, "max_nfev": 8, "ftol": 1e-2}

# A smooth has at most this many knots, which keeps a refit quick.
_MOST_KNOTS = 80
# Its length scale is this many standard deviations, since what a quadratic leaves changes slowly.
_LENGTH_SCALE = 4.0
# No more knots are needed once every point is this near one, for its weight.
_COVERED_GAP = 0.05
# A point's claim to be a knot grows as its weight to this power, so that the tails get some knots too.
_WEIGHT_POWER = 0.25

# This floor keeps a column with no spread from being divided by.
_LEAST_SD = 1e-12
# This one does the same for a direction in which the points have no spread.
_LEAST_SINGULAR_VALUE = 1e-6
# This one does the same for knots that nearly coincide.
_LEAST_EIGENVALUE = 1e-10
# This ridge keeps the quadratic's normal equations solvable with few points.
_RIDGE = 1e-9


@dataclass(frozen=True)
class _Whitening:
    """Coordinates in which some distribution has mean 0 and unit covariance."""

    centre: Array
    matrix: Array

    @classmethod
    def of_points(cls, points: Array, weights: Array) -> Self:
        """Return the coordinates for weighted (point, column) values."""
        mean = weights @ points / weights.sum()
        deviations = (points - mean) * np.sqrt(weights / weights.sum())[:, None]
        sds = np.linalg.norm(deviations, axis=0) + _LEAST_SD
        _, singular_values, axes = np.linalg.svd(deviations / sds, full_matrices=False)
        return cls(mean, axes.T / np.maximum(singular_values, _LEAST_SINGULAR_VALUE) / sds[:, None])

    def whiten(self, points: Array) -> Array:
        return (points - self.centre) @ self.matrix


class Emulator:
    """The log posterior of the costly parameters. Each peak serves the points that are nearest to it."""

    def __init__(self, objective: Objective, peaks: list[Peak]) -> None:
        self._objective = objective
        costly = objective.costly
        columns_by_group = [np.flatnonzero(np.isin(costly, group)) for group in objective.groups]
        self._groups = [columns for columns in columns_by_group if len(columns)]

        # These have an entry for each peak. There are no hills until some points are learnt.
        self._normals: list[_Whitening] = []
        self._peak_log_densities: list[float] = []
        self._hills: list[_Hill] = []
        # These have an entry for each point that the hills are fitted to.
        self._points = np.zeros((0, len(costly)))
        self._log_densities = np.zeros(0)
        self._trust = np.zeros(0)

        star = _star(len(costly))
        for peak in peaks:
            centre = peak.z[costly]
            # Peaks that differ only in the cheap parameters are one here.
            if self._normals and self._distances(centre[None]).min() < _SAME_PEAK_DISTANCE:
                continue
            root = np.linalg.cholesky(peak.covariance[np.ix_(costly, costly)])
            self._normals.append(_Whitening(centre, np.linalg.inv(root).T))
            self._peak_log_densities.append(peak.log_density)
            normal_log_densities = peak.log_density - (star**2).sum(axis=1) / 2
            self._add_points(centre + star @ root.T, normal_log_densities, _TRUST_IN_NORMAL)

    def __call__(self, points: Array) -> Array:
        """Return the emulated log posterior at (point, costly parameter) values."""
        distances = self._distances(points)
        nearest = distances.argmin(axis=0)
        if not self._hills:
            return np.array(self._peak_log_densities)[nearest] - distances.min(axis=0) ** 2 / 2

        log_densities = self._log_priors(points)
        for number, (normal, hill) in enumerate(zip(self._normals, self._hills, strict=True)):
            on_hill = nearest == number
            log_densities[on_hill] += hill(offsets_from(self._objective, points[on_hill], normal.centre))
        return log_densities

    def learn(self, points: Array, log_densities: Array) -> None:
        """Refit every hill, with the exact log densities at more (point, costly parameter) values."""
        is_possible = np.isfinite(log_densities)
        self._add_points(points[is_possible], log_densities[is_possible], trust=1.0)
        log_likelihoods = self._log_densities - self._log_priors(self._points)
        nearest = self._distances(self._points).argmin(axis=0)
        # A typical point of a normal in n dimensions lies n / 2 below its top.
        bulk_depth = self._points.shape[1] / 2 + _BULK_MARGIN

        self._hills = []
        for number, normal in enumerate(self._normals):
            on_hill = nearest == number
            depths = self._log_densities[on_hill].max() - self._log_densities[on_hill]
            scales = self._trust[on_hill] * depth_scales(depths / bulk_depth)
            offsets = offsets_from(self._objective, self._points[on_hill], normal.centre)
            self._hills.append(_Hill(offsets, log_likelihoods[on_hill], scales, self._groups))

    def _add_points(self, points: Array, log_densities: Array, trust: float) -> None:
        self._points = np.concatenate([self._points, points])
        self._log_densities = np.concatenate([self._log_densities, log_densities])
        self._trust = np.concatenate([self._trust, np.full(len(points), trust)])

    def _log_priors(self, points: Array) -> Array:
        return self._objective.problem.space.log_priors(points, places=self._objective.costly)

    def _distances(self, points: Array) -> Array:
        """Return the (peak, point) distances, in each peak's standard deviations."""
        return np.linalg.norm([normal.whiten(points) for normal in self._normals], axis=2)


def _star(size: int) -> Array:
    """Return enough (point, parameter) values about the origin to fix a quadratic: 0, ±eᵢ and ±(eᵢ + eⱼ) / 2."""
    axes = np.eye(size)
    first, second = np.triu_indices(size, 1)
    midpoints = (axes[first] + axes[second]) / 2
    return np.vstack([np.zeros((1, size)), axes, -axes, midpoints, -midpoints])


class _Hill:
    """The log likelihood around one peak, as a function of the offsets from it."""

    def __init__(self, offsets: Array, log_likelihoods: Array, scales: Array, groups: list[Array]) -> None:
        """Fit the hill to (point, costly parameter) `offsets`, by least squares with each residual times its scale."""
        self._level = log_likelihoods[scales.argmax()]
        self._ceiling = log_likelihoods.max() + _HEADROOM
        targets = (log_likelihoods - self._level) * scales
        weights = scales**2

        self._exponents = _best_exponents(offsets, targets, scales)
        powers = _powers(offsets, self._exponents)
        self._whitening = _Whitening.of_points(powers, weights)
        white = self._whitening.whiten(powers)
        self._radius = np.linalg.norm(white[scales > _LEAST_COVERED_SCALE], axis=1).max()

        self._smooths = [_Smooth(offsets, weights, columns) for columns in groups]
        if len(groups) > 1:
            self._smooths.append(_Smooth(offsets, weights, np.arange(offsets.shape[1])))

        quadratic_terms = _quadratic_terms(white)
        smooth_terms = np.hstack([smooth.correlations(offsets) @ smooth.knot_whitener for smooth in self._smooths])
        coefficients = penalised_regression(quadratic_terms * scales[:, None], smooth_terms * scales[:, None], targets)

        term_counts = [quadratic_terms.shape[1]] + [len(smooth.knot_whitener) for smooth in self._smooths]
        self._quadratic_coefficients, *by_smooth = np.split(coefficients, np.cumsum(term_counts)[:-1])
        self._knot_coefficients = [
            smooth.knot_whitener @ white_coefficients
            for smooth, white_coefficients in zip(self._smooths, by_smooth, strict=True)
        ]

    def __call__(self, offsets: Array) -> Array:
        """Return min(ℓ, ceiling) − b², where b is how many margins a point lies beyond the points and one margin."""
        white = self._whitening.whiten(_powers(offsets, self._exponents))
        log_likelihoods = self._level + _quadratic_terms(white) @ self._quadratic_coefficients
        for smooth, coefficients in zip(self._smooths, self._knot_coefficients, strict=True):
            log_likelihoods += smooth.correlations(offsets) @ coefficients
        beyond = np.maximum(np.linalg.norm(white, axis=1) - self._radius - _MARGIN, 0) / _MARGIN
        return np.minimum(log_likelihoods, self._ceiling) - beyond**2


def _powers(offsets: Array, exponents: Array) -> Array:
    """Return u = (exp(λd) − 1) / λ, the Box–Cox transform of exp(d). It is d itself where λ = 0."""
    offsets = np.clip(offsets, -_FURTHEST_OFFSET, _FURTHEST_OFFSET)
    return offsets * exprel(offsets * exponents)


def _quadratic_terms(white: Array) -> Array:
    """Return the (point, term) design of a quadratic: 1, each wᵢ, and each wᵢwⱼ."""
    first, second = np.triu_indices(white.shape[1])
    return np.hstack([np.ones((len(white), 1)), white, white[:, first] * white[:, second]])


def _best_exponents(offsets: Array, targets: Array, scales: Array) -> Array:
    """Return the exponents λ in [−1, 1] with which a quadratic alone best fits the `targets`, which are scaled."""

    def penalised_residuals(exponents: Array) -> Array:
        powers = _powers(offsets, exponents)
        white = _Whitening.of_points(powers, scales**2).whiten(powers)
        design = _quadratic_terms(white) * scales[:, None]
        gram = design.T @ design
        fitted = design @ np.linalg.solve(gram + _RIDGE * np.eye(len(gram)), design.T @ targets)
        return np.append(fitted - targets, _EXPONENT_PENALTY * exponents)

    return least_squares(penalised_residuals, np.zeros(offsets.shape[1]), bounds=(-1, 1), **_ROUGH_SEARCH).x


class _Smooth:
    """A predictive process over some `columns` of the offsets, with a Matérn correlation of smoothness 5/2.

    Let c(d) be a point's correlations with the knots, and C those among the knots. The `knot_whitener` W has
    WWᵀ = C⁻¹, so a ridge regression on the terms c(d)ᵀW is kriging from the knots.
    """

    def __init__(self, offsets: Array, weights: Array, columns: Array) -> None:
        self._columns = columns
        self._whitening = _Whitening.of_points(offsets[:, columns], weights)
        white = self._whitening.whiten(offsets[:, columns])
        knot_rows = _choose_knots(white, weights)
        self._knots = white[knot_rows]
        eigenvalues, axes = np.linalg.eigh(self.correlations(offsets[knot_rows]))
        self.knot_whitener = axes / np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))

    def correlations(self, offsets: Array) -> Array:
        """Return the (point, knot) correlations (1 + h + h² / 3) exp(−h), where h = √5 · distance / length scale."""
        white = self._whitening.whiten(offsets[:, self._columns])
        h = cdist(white, self._knots) * (5**0.5 / _LENGTH_SCALE)
        return (1 + h * (1 + h / 3)) * np.exp(-h)


def _choose_knots(points: Array, weights: Array) -> list[int]:
    """Return the rows of the knots. Each is the point that the earlier knots cover worst, for its weight."""
    rows = [int(weights.argmax())]
    gaps = np.full(len(points), np.inf)
    while len(rows) < _MOST_KNOTS:
        to_newest = np.linalg.norm(points - points[rows[-1]], axis=1)
        gaps = np.minimum(gaps, to_newest * weights**_WEIGHT_POWER)
        if gaps.max() < _COVERED_GAP:
            break
        rows.append(int(gaps.argmax()))
    return rows

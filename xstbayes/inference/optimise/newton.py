"""Climb a log density that is dear to evaluate and has no derivatives, asking for its points in batches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array

LogDensities = Callable[[Array], Array]
#: Gives a point's height, having moved it higher if that is cheap.
Settle = Callable[[Array], tuple[Array, float]]

# On the unconstrained scale: the longest step, the widest difference, and the sd of a direction with no curvature.
_LONGEST, _WIDEST_DIFFERENCE, _WIDEST_SD = 2.0, 0.3, 3.0
# The difference that is taken before any curvature is known, and the least curvature that is divided by.
_FIRST_DIFFERENCE, _FLATTEST = 0.1, 1e-4
# A cheap climb stops at steps that gain less than this. A peak has converged if a step promises less than this.
_CLOSE, _CONVERGED = 0.05, 0.01
# A step that fails is cut to between these shares of itself.
_CUTS = 0.1, 0.5
# An update keeps at least this share of the curvature along its step.
_LEAST_CURVATURE = 0.2
# A step did as it promised if its gain is within this share of that.
_AS_PROMISED = 0.3
#: In standard deviations, the span of a slope where the density is exact.
SLOPE_SPAN = 0.01
# Far more than a climb takes, so that one on a density with no top still ends.
_MOST_ASCENTS, _MOST_NEWTON_STEPS, _MOST_CUTS = 100, 25, 5
# A step that is too long is damped this many times more, until it is not.
_MORE_DAMPING = 1.5
# A gain counts as near the tolerance within this factor of it.
_NEAR_TOLERANCE = 10


@dataclass(frozen=True)
class Precision:
    """How near the top to get, and how to take differences there."""

    tolerance: float  # of the height
    difference: float  # in standard deviations
    central: bool  # whether mixed derivatives are taken on both sides, which nearly doubles their cost


#: For a posterior, whose shape matters over a standard deviation or so.
ROUGH = Precision(0.3, 1.0, False)
#: For estimates and standard errors: above the rounding, and below the skew.
FINE = Precision(1e-5, 0.05, True)


@dataclass(frozen=True)
class Peak:
    """A local maximum. `curvature` is minus the Hessian over the parameters that moved."""

    z: Array
    log_density: float
    curvature: Array
    converged: bool = True

    @property
    def covariance(self) -> Array:
        """The normal approximation's covariance, made proper."""
        values, vectors = np.linalg.eigh(self.curvature)
        return vectors / np.maximum(abs(values), _WIDEST_SD**-2) @ vectors.T


def _moved(z: Array, moving: Array, steps: Array) -> Array:
    points = np.tile(z, (len(steps), 1))
    points[:, moving] += steps
    return points


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0)


def _step(gradient: Array, curvature: Array) -> Array:
    """Return Newton's step, made to go uphill and damped until it is short enough."""
    values, vectors = np.linalg.eigh(curvature)
    along, values, damping = vectors.T @ gradient, abs(values), _FLATTEST
    while abs(step := vectors @ (along / (values + damping))).max() > _LONGEST:
        damping *= _MORE_DAMPING
    return step


def _search(
    settle: Settle, z: Array, log_density: float, moving: Array, step: Array, slope: float, persists: bool = True
) -> tuple[Array, float]:
    """Return a higher point along `step`, or `z` if there is none. `slope` is the density's along the whole step."""
    share = 1.0
    for _ in range(_MOST_CUTS if persists else 1):
        point, found = settle(_moved(z, moving, share * step[None])[0])
        if found > log_density:
            return point, found
        # Cut to the top of the parabola through the two heights.
        share *= np.clip(share * slope / (2 * (share * slope + log_density - found)), *_CUTS)
    return z, log_density


def _slopes(
    log_densities: LogDensities, z: Array, log_density: float, moving: Array, curvature: Array, span: float
) -> Array:
    """Return the gradient from one more point for each parameter, `span` standard deviations away."""
    widths = np.minimum(span / np.sqrt(curvature.diagonal()), _FIRST_DIFFERENCE)
    rises = _finite(log_densities(_moved(z, moving, np.diag(widths))) - log_density)
    return rises / widths + curvature.diagonal() * widths / 2


def ascend(
    log_densities: LogDensities,
    settle: Settle,
    z: Array,
    moving: Array,
    enough: float,
    span: float,
    curvature: Array | None = None,
) -> Peak:
    """Take quasi-Newton (BFGS) steps until one gains less than `enough`, from a guess at the `curvature` if any."""
    z, log_density = settle(z)
    unit = np.eye(len(moving))
    if not len(moving) or not np.isfinite(log_density):
        return Peak(z, log_density, unit)
    if curvature is None:
        up, down = log_densities(_moved(z, moving, _FIRST_DIFFERENCE * np.vstack([unit, -unit]))).reshape(2, -1)
        gradient = _finite(up - down) / (2 * _FIRST_DIFFERENCE)
        bends = abs(_finite(2 * log_density - up - down)) / _FIRST_DIFFERENCE**2
        curvature = np.diag(np.maximum(bends, abs(gradient) / _LONGEST + _WIDEST_SD**-2))
    else:
        gradient = _slopes(log_densities, z, log_density, moving, curvature, span)
    for _ in range(_MOST_ASCENTS):
        step = _step(gradient, curvature)
        slope = float(gradient @ step)
        point, found = _search(settle, z, log_density, moving, step, slope)
        moved, gained = (point - z)[moving], found - log_density
        z, log_density = point, found
        if not gained or max(gained, slope / 2) < enough:
            break
        slopes = _slopes(log_densities, z, log_density, moving, curvature, span)
        curvature, gradient = _updated(curvature, moved, gradient - slopes), slopes
    return Peak(z, log_density, curvature)


def climb_cheaply(log_densities: LogDensities, z: Array, moving: Array) -> Peak:
    """Get close to the top of a density that costs little to evaluate."""
    return ascend(
        log_densities, lambda point: (point, log_densities(point[None]).item()), z, moving, _CLOSE, SLOPE_SPAN
    )


def _updated(curvature: Array, moved: Array, change: Array) -> Array:
    """Return the BFGS update, damped so that it stays positive definite (Powell 1978)."""
    expected = curvature @ moved
    if (ratio := moved @ change / (moved @ expected)) < _LEAST_CURVATURE:
        change = expected + (1 - _LEAST_CURVATURE) / (1 - ratio) * (change - expected)
    return curvature + np.outer(change, change) / (moved @ change) - np.outer(expected, expected) / (moved @ expected)


def _directions(curvature: Array, blocks: list[Array], difference: float) -> Array:
    """Return rows that each span `difference` sd along an axis of the curvature, within one of the blocks."""
    directions = np.zeros(curvature.shape)
    for block in filter(len, blocks):
        values, vectors = np.linalg.eigh(curvature[np.ix_(block, block)])
        lengths = np.minimum(difference / np.sqrt(abs(values) + _FLATTEST), _WIDEST_DIFFERENCE * difference**0.5)
        directions[np.ix_(block, block)] = (vectors * lengths).T
    return directions


def _derivatives(
    log_densities: LogDensities, peak: Peak, moving: Array, directions: Array, central: bool
) -> tuple[Array, Array]:
    """Return the gradient and the curvature, by differences along the directions and their pairs."""
    first, second = np.triu_indices(len(directions), 1)
    pairs = directions[first] + directions[second]
    steps = np.vstack([directions, -directions, pairs, -pairs] if central else [directions, -directions, pairs])
    found = log_densities(_moved(peak.z, moving, steps)) - peak.log_density
    up, down, mixed = np.split(found, [len(directions), 2 * len(directions)])
    bends = np.diag(-up - down)
    if central:
        across = -(mixed.reshape(2, -1).sum(axis=0) + bends[first, first] + bends[second, second]) / 2
    else:
        across = up[first] + up[second] - mixed
    bends[first, second] = bends[second, first] = across
    inverse = np.linalg.inv(directions)
    return inverse @ _finite(up - down) / 2, inverse @ _finite(bends) @ inverse.T


def refine(
    log_densities: LogDensities, settle: Settle, peak: Peak, moving: Array, blocks: list[Array], precision: Precision
) -> Peak:
    """Take Newton steps from a rough `peak`. No difference mixes the `blocks`, which are places in `moving`."""
    if not len(moving) or not np.isfinite(peak.log_density):
        return Peak(peak.z, peak.log_density, peak.curvature, not len(moving))
    for _ in range(_MOST_NEWTON_STEPS):
        directions = _directions(peak.curvature, blocks, precision.difference)
        gradient, curvature = _derivatives(log_densities, peak, moving, directions, precision.central)
        step = _step(gradient, curvature)
        promised = gradient @ step / 2
        z, log_density = _search(
            settle, peak.z, peak.log_density, moving, step, 2 * promised, promised > precision.tolerance
        )
        gained = log_density - peak.log_density
        peak = Peak(z, log_density, curvature, bool(promised < max(precision.tolerance, _CONVERGED)))
        # A short step that does as it promised ends very near the top, and leaves the curvature as it was.
        kept = promised < _NEAR_TOLERANCE * precision.tolerance and abs(gained / promised - 1) < _AS_PROMISED
        if promised < precision.tolerance or gained < precision.tolerance / _NEAR_TOLERANCE or kept:
            return Peak(z, log_density, curvature, peak.converged or kept)
    return peak

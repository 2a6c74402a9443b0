"""Climb a log density that is dear to evaluate and has no derivatives, asking for its points in batches.

Write f for the log density at `z`, g for its `gradient` and H for its `curvature`, which is minus its Hessian. Both
are taken by finite differences, over the places in `z` that are `moving`. Newton's `step` is s = H⁻¹g. If f is
quadratic, that step gains gᵀs / 2, which is called its promised gain.

A climb has two stages. For n moving parameters:

1. `ascend` takes quasi-Newton steps. Each costs n points for g, and learns H from the change in g.
2. `refine` takes Newton steps near the top. Each costs n² / 2 to n² points, and measures H.

Differences are measured in standard deviations of the normal whose precision is H, so that they suit any amount of
data.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array

# No step moves a parameter further than this on the unconstrained scale, since the quadratic fails far away.
_LONGEST_STEP = 2.0
# A step that is too long is damped this many times more, until it is short enough.
_MORE_DAMPING = 1.5
# This much is added to a curvature before it is divided by, since a direction may be flat.
_LEAST_DAMPING = 1e-4
# A direction with no curvature is given this standard deviation, so that the normal approximation is proper.
_WIDEST_SD = 3.0
# On the unconstrained scale, this difference is taken before any curvature is known.
_FIRST_DIFFERENCE = 0.1
# On the same scale, this bounds a difference of one standard deviation, which would be vast in a flat direction.
_WIDEST_DIFFERENCE = 0.3
#: Where the density is exact, a gradient's differences span this many standard deviations.
SLOPE_SPAN = 0.01
# A step that fails is cut to no less than this share of itself, since the parabola that says where is rough.
_DEEPEST_CUT = 0.1
# It is cut to no more than this share, so that a few cuts are enough.
_SHALLOWEST_CUT = 0.5
# A direction that gains nothing in so many tries is given up.
_MOST_TRIES = 5
# A BFGS update keeps at least this share of the curvature along its step, and so stays positive definite.
_LEAST_CURVATURE_KEPT = 0.2
# A climb on a cheap density stops at steps that gain less than this.
_CHEAP_TOLERANCE = 0.05
# However fine the tolerance, a peak has converged if a step from it promises less than this.
_CONVERGED_GAIN = 0.01
# A step did as it promised if its gain is within this share of the promised gain.
_AS_PROMISED = 0.3
# A gain counts as near the tolerance within this factor of it.
_NEAR_TOLERANCE = 10
# This is far more quasi-Newton steps than a climb takes, so that one on a density with no top still ends.
_MOST_ASCENTS = 100
# This does the same for Newton steps.
_MOST_NEWTON_STEPS = 25


@dataclass(frozen=True)
class Iterate:
    """A point on the way up, and the log density there."""

    z: Array
    log_density: float


#: Gives the log density at each row of (point, parameter) values.
LogDensities = Callable[[Array], Array]
#: Evaluates one point, having first moved it higher in any parameters for which that is cheap.
Settle = Callable[[Array], Iterate]


@dataclass(frozen=True)
class Precision:
    """How near the top to get, and how to take differences there."""

    tolerance: float  # of the log density
    difference: float  # in standard deviations
    central: bool  # whether mixed derivatives are taken on both sides, which nearly doubles their cost
    least_gain: float  # a Newton step that gains less is the last


#: For a posterior, whose shape matters over a standard deviation or so. Any point of a nearly level ridge will do.
ROUGH = Precision(tolerance=0.3, difference=1.0, central=False, least_gain=1.0)
#: For estimates and standard errors, whose differences must be above the rounding and below the skew.
FINE = Precision(tolerance=1e-5, difference=0.05, central=True, least_gain=1e-6)


@dataclass(frozen=True)
class Peak:
    """A local maximum. `curvature` is minus the Hessian over the parameters that moved."""

    z: Array
    log_density: float
    curvature: Array
    converged: bool = True

    @property
    def covariance(self) -> Array:
        """The normal approximation's covariance H⁻¹, made proper."""
        eigenvalues, axes = np.linalg.eigh(self.curvature)
        return axes / np.maximum(abs(eigenvalues), _WIDEST_SD**-2) @ axes.T


def _moved(z: Array, moving: Array, steps: Array) -> Array:
    """Return the (point, parameter) values that (point, moving parameter) `steps` lead to from `z`."""
    points = np.tile(z, (len(steps), 1))
    points[:, moving] += steps
    return points


def _finite(differences: Array) -> Array:
    """Return the differences, with zero for any that reached an impossible point."""
    return np.nan_to_num(differences, posinf=0, neginf=0)


def newton_step(gradient: Array, curvature: Array) -> Array:
    """Return s = (|H| + λI)⁻¹g, with the `damping` λ raised until s is short enough.

    |H| has the absolute eigenvalues of H, so that the step goes uphill even from a saddle.
    """
    eigenvalues, axes = np.linalg.eigh(curvature)
    gradient_on_axes = axes.T @ gradient

    def damped_step(damping: float) -> Array:
        return axes @ (gradient_on_axes / (abs(eigenvalues) + damping))

    damping = _LEAST_DAMPING
    step = damped_step(damping)
    while abs(step).max() > _LONGEST_STEP:
        damping *= _MORE_DAMPING
        step = damped_step(damping)
    return step


def _line_search(settle: Settle, start: Iterate, moving: Array, step: Array, slope: float, tries: int) -> Iterate:
    """Return a higher point z + ts, or the `start` if there is none. The `slope` is gᵀs.

    The `step_size` t is 1 at first. After a failure it is cut to the top of the parabola that has this slope and
    passes through both points:

        t ← t · t gᵀs / (2 (t gᵀs + f(z) − f(z + ts)))
    """
    step_size = 1.0
    for _ in range(tries):
        trial = settle(_moved(start.z, moving, step_size * step[None])[0])
        if trial.log_density > start.log_density:
            return trial
        linear_gain = step_size * slope
        shortfall = linear_gain + start.log_density - trial.log_density
        step_size *= np.clip(linear_gain / (2 * shortfall), _DEEPEST_CUT, _SHALLOWEST_CUT)
    return start


def _first_derivatives(log_densities: LogDensities, start: Iterate, moving: Array) -> tuple[Array, Array]:
    """Return the gradient and a diagonal curvature, by central differences of a fixed width."""
    identity = np.eye(len(moving))
    steps = _FIRST_DIFFERENCE * np.vstack([identity, -identity])
    forward, backward = log_densities(_moved(start.z, moving, steps)).reshape(2, -1)
    gradient = _finite(forward - backward) / (2 * _FIRST_DIFFERENCE)
    measured = abs(_finite(2 * start.log_density - forward - backward)) / _FIRST_DIFFERENCE**2
    # With less curvature than this, the first step would be too long.
    least = abs(gradient) / _LONGEST_STEP + _WIDEST_SD**-2
    return gradient, np.diag(np.maximum(measured, least))


def _forward_gradient(log_densities: LogDensities, at: Iterate, moving: Array, curvature: Array, span: float) -> Array:
    """Return the gradient from one more point for each parameter, `span` standard deviations away.

    The curvature takes out the bias of a forward difference of width h:

        gᵢ = (f(z + hᵢeᵢ) − f(z)) / hᵢ + Hᵢᵢ hᵢ / 2
    """
    widths = np.minimum(span / np.sqrt(curvature.diagonal()), _FIRST_DIFFERENCE)
    rises = _finite(log_densities(_moved(at.z, moving, np.diag(widths))) - at.log_density)
    return rises / widths + curvature.diagonal() * widths / 2


def _bfgs_update(curvature: Array, step: Array, fall: Array) -> Array:
    """Return H + yyᵀ / sᵀy − (Hs)(Hs)ᵀ / sᵀHs, where y is the gradient's `fall` over the `step` s.

    If y shows too little curvature, it is moved toward Hs so that the result is positive definite (Powell 1978).
    """
    expected_fall = curvature @ step
    ratio = step @ fall / (step @ expected_fall)
    if ratio < _LEAST_CURVATURE_KEPT:
        fall = expected_fall + (1 - _LEAST_CURVATURE_KEPT) / (1 - ratio) * (fall - expected_fall)
    seen = np.outer(fall, fall) / (step @ fall)
    expected = np.outer(expected_fall, expected_fall) / (step @ expected_fall)
    return curvature + seen - expected


def ascend(
    log_densities: LogDensities,
    settle: Settle,
    z: Array,
    moving: Array,
    tolerance: float,
    span: float,
    curvature: Array | None = None,
) -> Peak:
    """Take quasi-Newton (BFGS) steps from `z`, until one both promises and gains less than `tolerance`.

    A gradient's differences `span` so many standard deviations. `curvature` is a first guess at H, if there is one.
    """
    current = settle(z)
    if not len(moving) or not np.isfinite(current.log_density):
        return Peak(current.z, current.log_density, np.eye(len(moving)))
    if curvature is None:
        gradient, curvature = _first_derivatives(log_densities, current, moving)
    else:
        gradient = _forward_gradient(log_densities, current, moving, curvature, span)

    for _ in range(_MOST_ASCENTS):
        step = newton_step(gradient, curvature)
        slope = float(gradient @ step)
        previous = current
        current = _line_search(settle, previous, moving, step, slope, _MOST_TRIES)
        gained = current.log_density - previous.log_density
        if not gained or max(gained, slope / 2) < tolerance:
            break
        previous_gradient = gradient
        gradient = _forward_gradient(log_densities, current, moving, curvature, span)
        curvature = _bfgs_update(curvature, (current.z - previous.z)[moving], previous_gradient - gradient)
    return Peak(current.z, current.log_density, curvature)


def climb_cheaply(log_densities: LogDensities, z: Array, moving: Array) -> Peak:
    """Get close to the top of a density that costs little to evaluate."""

    def evaluate(point: Array) -> Iterate:
        return Iterate(point, log_densities(point[None]).item())

    return ascend(log_densities, evaluate, z, moving, _CHEAP_TOLERANCE, SLOPE_SPAN)


def directions_along(curvature: Array, blocks: list[Array], difference: float) -> Array:
    """Return (direction, moving parameter) steps along the axes of each block of the curvature.

    A step is `difference` standard deviations long.
    """
    longest = _WIDEST_DIFFERENCE * difference**0.5
    directions = np.zeros(curvature.shape)
    for block in filter(len, blocks):
        eigenvalues, axes = np.linalg.eigh(curvature[np.ix_(block, block)])
        lengths = np.minimum(difference / np.sqrt(abs(eigenvalues) + _LEAST_DAMPING), longest)
        directions[np.ix_(block, block)] = (axes * lengths).T
    return directions


def derivatives(
    log_densities: LogDensities, at: Iterate, moving: Array, directions: Array, central: bool
) -> tuple[Array, Array]:
    """Return the gradient and the curvature, by differences along the `directions` and their pairs.

    Let dᵢ be the rows of the directions D, and r(d) = f(z + d) − f(z) the rise along d. Then g = D⁻¹a and H = D⁻¹BD⁻ᵀ,
    where B is the matrix of `bends` and

        aᵢ  = (r(dᵢ) − r(−dᵢ)) / 2
        Bᵢᵢ = −r(dᵢ) − r(−dᵢ)
        Bᵢⱼ = −(r(dᵢ + dⱼ) + r(−dᵢ − dⱼ) + Bᵢᵢ + Bⱼⱼ) / 2    if `central`,
        Bᵢⱼ = r(dᵢ) + r(dⱼ) − r(dᵢ + dⱼ)                     if not.
    """
    count = len(directions)
    first, second = np.triu_indices(count, 1)
    pairs = directions[first] + directions[second]
    steps = [directions, -directions, pairs]
    if central:
        steps.append(-pairs)
    rises = log_densities(_moved(at.z, moving, np.vstack(steps))) - at.log_density
    forward, backward, paired = np.split(rises, [count, 2 * count])

    bends = np.diag(-forward - backward)
    if central:
        mixed = -(paired.reshape(2, -1).sum(axis=0) + bends[first, first] + bends[second, second]) / 2
    else:
        mixed = forward[first] + forward[second] - paired
    bends[first, second] = mixed
    bends[second, first] = mixed

    inverse = np.linalg.inv(directions)
    gradient = inverse @ _finite(forward - backward) / 2
    curvature = inverse @ _finite(bends) @ inverse.T
    return gradient, curvature


def refine(
    log_densities: LogDensities, settle: Settle, peak: Peak, moving: Array, blocks: list[Array], precision: Precision
) -> Peak:
    """Take Newton steps from a rough `peak`. Each direction of a difference lies in one of the `blocks` of `moving`."""
    if not len(moving) or not np.isfinite(peak.log_density):
        return Peak(peak.z, peak.log_density, peak.curvature, converged=not len(moving))
    tolerance = precision.tolerance
    for _ in range(_MOST_NEWTON_STEPS):
        start = Iterate(peak.z, peak.log_density)
        directions = directions_along(peak.curvature, blocks, precision.difference)
        gradient, curvature = derivatives(log_densities, start, moving, directions, precision.central)

        step = newton_step(gradient, curvature)
        promised = gradient @ step / 2
        tries = _MOST_TRIES if promised > tolerance else 1
        end = _line_search(settle, start, moving, step, 2 * promised, tries)
        gained = end.log_density - start.log_density

        # A short step that does as it promised ends very near the top, and leaves the curvature as it was.
        has_landed = promised < _NEAR_TOLERANCE * tolerance and abs(gained / promised - 1) < _AS_PROMISED
        has_stalled = gained < precision.least_gain
        converged = bool(promised < max(tolerance, _CONVERGED_GAIN) or has_landed)
        peak = Peak(end.z, end.log_density, curvature, converged)
        if promised < tolerance or has_stalled or has_landed:
            break
    return peak

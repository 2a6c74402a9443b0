"""The mode of the hyperparameters' density, and its curvature there."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import minimize

from xstbayes._types import Array
from xstbayes.inference import augment
from xstbayes.inference.target import State, Target
from xstbayes.models.axes import DiscreteAxis

# A direction with no curvature is taken to have this standard deviation on the unconstrained scale.
_WIDEST = 3.0


@dataclass(frozen=True)
class Peak:
    """A local maximum. `curvature` is minus the Hessian over the explored parameters."""

    z: Array
    height: float
    curvature: Array
    converged: bool = True
    evaluations: int = 0

    @property
    def covariance(self) -> Array:
        """The normal approximation's covariance, made proper."""
        values, vectors = np.linalg.eigh(self.curvature)
        return vectors / np.maximum(abs(values), _WIDEST**-2) @ vectors.T


class Slice:
    """The log density as a function of some parameters, the others held as they are in `z`."""

    def __init__(self, target: Target, response: Array, z: Array, moving: Array, relaxed: bool) -> None:
        self._target, self._response, self._z, self._moving, self._relaxed = (target, response, z, moving, relaxed)
        self._anchor: State | None = None
        self.evaluations = 0

    def full(self, x: Array) -> Array:
        z = self._z.copy()
        z[self._moving] = x
        return z

    def __call__(self, x: Array, anchor: bool = False) -> float:
        """Evaluate at `x`. Later points reuse the factorisation of the last `anchor` where they can."""
        self.evaluations += 1
        state = self._target.evaluate(self.full(x), self._response, self._anchor, self._relaxed)
        if anchor:
            self._anchor = state
        return self._target.density(state)


def _derivatives(density: Slice, x: Array, steps: Array) -> tuple[float, Array, Array, Array]:
    """Return the height, the gradient, minus the Hessian, and steps that suit the curvature."""
    height, size = density(x, anchor=True), len(x)
    unit, steps = np.eye(size), steps.copy()
    up, down = np.empty(size), np.empty(size)
    for i in range(size):
        for attempt in range(4):
            up[i], down[i] = density(x + steps[i] * unit[i]), density(x - steps[i] * unit[i])
            drop = 2 * height - up[i] - down[i]
            # About a tenth of a standard deviation: above the rounding, and below the skew.
            better = min(steps[i] * np.sqrt(0.01 / np.clip(abs(drop), 1e-6, 100)), 0.1)
            if attempt == 3 or 1 / 3 < better / steps[i] < 3:
                break
            steps[i] = better
    curvature = np.diag(2 * height - up - down)
    for i, j in itertools.combinations(range(size), 2):
        both = steps[i] * unit[i] + steps[j] * unit[j]
        drop = 2 * height - density(x + both) - density(x - both)
        curvature[i, j] = curvature[j, i] = (drop - curvature[i, i] - curvature[j, j]) / 2
    gradient, curvature = (up - down) / (2 * steps), curvature / np.outer(steps, steps)
    return (height, np.nan_to_num(gradient, posinf=0, neginf=0), np.nan_to_num(curvature, posinf=0, neginf=0), steps)


def _ascend(density: Slice, x: Array, tolerance: float) -> Array:
    """Climb by quasi-Newton steps, until two in a row gain less than `tolerance`."""
    first, heights = density(x), []

    def loss(point: Array) -> tuple[float, Array]:
        height = density(point, anchor=True)
        if not np.isfinite(height):
            return 1e3 + abs(first), np.zeros(len(point))
        moved = np.array([density(point + step) for step in 1e-5 * np.eye(len(point))])
        return first - height, np.nan_to_num((height - moved) / 1e-5, posinf=0)

    def watch(intermediate_result: object) -> None:
        heights.append(intermediate_result.fun)  # type: ignore[attr-defined]
        if len(heights) > 3 and heights[-3] - heights[-1] < tolerance:
            raise StopIteration

    options = {"maxiter": 200, "maxcor": 20, "ftol": 1e-14}
    return minimize(loss, x, jac=True, method="L-BFGS-B", callback=watch, options=options).x


def climb(target: Target, response: Array, z: Array, moving: Array, relaxed: bool, tolerance: float) -> Peak:
    """Return the peak above `z`, to within `tolerance` of its height."""
    density, x = Slice(target, response, z, moving, relaxed), z[moving]
    if not len(moving) or not np.isfinite(density(x)):
        return Peak(z, density(x), np.eye(len(x)), not len(moving))
    x, steps = _ascend(density, x, max(tolerance, 1e-3)), np.full(len(x), 0.01)
    for _ in range(8):
        height, gradient, curvature, steps = _derivatives(density, x, steps)
        peak = Peak(density.full(x), height, curvature)
        newton = peak.covariance @ gradient
        if gradient @ newton / 2 < tolerance:
            break
        better = next(
            (x + share * newton for share in (1, 0.5, 0.2, 0.05) if density(x + share * newton) > height), None
        )
        if better is None:
            break
        x = better
    return Peak(peak.z, height, curvature, bool(gradient @ newton / 2 < max(tolerance, 0.01)), density.evaluations)


def candidates(target: Target, response: Array, given: list[Array], count: int) -> list[Array]:
    """Return the `given` starts, then the best of some typical ones, `count` in all if there are so many."""
    space, explored = target.problem.space, target.explored
    typical, rng = space.start(), np.random.default_rng(0)
    trials = [typical]
    for _ in range(4 + 4 * count if len(explored) else 0):
        trials.append(typical.copy())
        trials[-1][explored] += rng.uniform(-2, 2, len(explored))
    heights = np.array([target.density(target.evaluate(z, response, relaxed=True)) for z in trials])
    if not np.isfinite(heights).any() and not given:
        raise target.failure()
    best = [trials[place] for place in np.argsort(-heights) if np.isfinite(heights[place])]
    return given + best[: max(count - len(given), 0)]


def peaks(target: Target, response: Array, z: Array, tolerance: float) -> list[Peak]:
    """Return the peak above `z`; with discrete parameters, the peaks at the values around it, the best first."""
    explored, axes = target.explored, target.problem.space.axes
    smooth = climb(target, response, z, explored, True, tolerance)
    discrete = {place: axis for place in explored if isinstance(axis := axes[place], DiscreteAxis)}
    if not discrete or len(discrete) > 4:
        return [smooth]
    moving = ~np.isin(explored, list(discrete))
    around = []
    for place, axis in discrete.items():
        lower = min(int(special.expit(smooth.z[place]) * (len(axis.values) - 1)), len(axis.values) - 2)
        around.append(axis.middles[lower : lower + 2])
    found = []
    for middles in itertools.product(*around):
        start = smooth.z.copy()
        start[list(discrete)] = middles
        peak = climb(target, response, start, explored[moving], False, tolerance)
        curvature = np.zeros_like(smooth.curvature)
        curvature[np.ix_(moving, moving)] = peak.curvature
        # A value's share of the axis is about this wide.
        counts, shares = np.array([len(axis.values) for axis in discrete.values()]), special.expit(middles)
        curvature[~moving, ~moving] = 12 * (counts * shares * (1 - shares)) ** 2
        found.append(Peak(peak.z, peak.height, curvature, peak.converged, smooth.evaluations + peak.evaluations))
    found.sort(key=lambda peak: -peak.height)
    # The other values may matter too, so one more component spreads over them as widely as their prior.
    covariance = smooth.covariance
    covariance[~moving, ~moving] += 2.0
    return [*found, Peak(found[0].z, found[0].height, np.linalg.inv(covariance))]


def posterior_peaks(target: Target, given: list[Array], rng: np.random.Generator) -> tuple[list[Peak], Array]:
    """Return the posterior's peaks, and the response at which they were found.

    Hidden values are drawn and the peak is found again in turn, which is stochastic EM.
    """
    response = augment.first_guess(target)
    starts = given + candidates(target, response, [], 1)
    z = max(starts, key=lambda start: target.density(target.evaluate(start, response, relaxed=True)))
    for _ in range(2 if len(target.hidden) and len(target.explored) else 0):
        density = Slice(target, response, z, target.explored, False)
        z = density.full(_ascend(density, z[target.explored], 1.0))
        state = target.require(z, response)
        for draw in range(10 if len(target.problem.censored) else 1):
            state = augment.refresh(target, state, rng, careful=draw == 0)
        response = state.response
    found = [peak for peak in peaks(target, response, z, 0.05) if np.isfinite(peak.height)]
    if not found:
        raise target.failure()
    return found, response

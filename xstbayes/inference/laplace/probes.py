"""Correct an estimated likelihood for the error of its random probes.

The iterative solver estimates a log determinant from a few random probes. A fit keeps the same probes throughout, so
its density is smooth, and their error is very nearly linear across the posterior. It is measured like this:

1. At a few points x of the posterior, each fresh probe k gives the `gain` that the log density would have with it:
   gₖ(x) = (the fit's log determinant − that probe's) / 2.
2. A plane gₖ(x) ≈ aₖ + bₖᵀx is fitted for each probe. The correction's `slopes` are the mean of the bₖ.
3. The `scatter` v is the variance of bₖᵀx between the probes, averaged over the centred posterior. With m probes the
   correction errs by √(v / m), so probes are added until that is small.
4. The error that is reported is √(v / m + r), where the `misfit` r is the residual variance of the mean plane.
"""

import math
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import IndefiniteError
from xstbayes.inference.density import Density
from xstbayes.inference.objective import Objective
from xstbayes.inference.streams import Stage

# Probes are added until the correction has this standard error, in the log density. The emulator may err by more.
_AIMED_ERROR = 0.075
# Fewer probes than this cannot judge their scatter.
_FEWEST_FRESH_PROBES = 16
# So many probes cost as much as the rest of a fit.
_MOST_FRESH_PROBES = 200
# There are so many points beyond those that fix a plane, to show how far the gains are from one.
_SPARE_POINTS = 3


@dataclass(frozen=True)
class ProbeCorrection:
    """The log density gains `costly parameters @ slopes`. That leaves an `error` with this standard deviation."""

    slopes: Array
    error: float = 0.0


def probe_correction(density: Density, peak: Array, sample: Array, seed: int) -> ProbeCorrection:
    """Return the correction over a (point, costly parameter) `sample` of the posterior about a `peak`.

    If the probes fail at too many points, there is no correction and the error is infinite.
    """
    costly = density.objective.costly
    centred = sample - sample.mean(axis=0)
    point_count = 1 + len(costly) + _SPARE_POINTS
    points = np.tile(peak, (point_count, 1))
    points[:, costly] = sample[:point_count]
    design = np.column_stack([np.ones(point_count), centred[:point_count]])

    gains = np.zeros((point_count, 0))  # (point, probe)
    probes_needed = _FEWEST_FRESH_PROBES
    while gains.shape[1] < probes_needed:
        gains = _with_more_probes(density, points, gains, probes_needed, seed)
        is_possible = np.isfinite(gains).all(axis=1)
        points = points[is_possible]
        design = design[is_possible]
        gains = gains[is_possible]
        spare_count = len(points) - design.shape[1]
        if spare_count < 1:
            return ProbeCorrection(np.zeros(len(costly)), math.inf)

        planes = np.linalg.lstsq(design, gains)[0]  # (1 + costly parameter, probe)
        slopes = planes[1:]
        scatter = (centred @ slopes).var(axis=1, ddof=1).mean()
        probes_needed = min(math.ceil(scatter / _AIMED_ERROR**2), _MOST_FRESH_PROBES)

    mean_residuals = (gains - design @ planes).mean(axis=1)
    misfit = (mean_residuals**2).sum() / spare_count
    return ProbeCorrection(slopes.mean(axis=1), math.sqrt(scatter / gains.shape[1] + misfit))


def _with_more_probes(density: Density, points: Array, gains: Array, count: int, seed: int) -> Array:
    """Return the (point, probe) `gains`, extended to `count` probes. Every point takes the same probes."""
    earlier_count = gains.shape[1]
    arguments = [(z, count - earlier_count, [seed, Stage.PROBES, earlier_count]) for z in points]
    seconds = len(points) * density.objective.choice.seconds
    new_gains = list(density.journal.map(_gains, arguments, seconds=seconds))
    density.journal.factorisations += len(points)
    return np.hstack([gains, new_gains])


def _gains(objective: Objective, z: Array, count: int, seed: list[int]) -> Array:
    """Return what the log density at `z` would gain from each of `count` fresh probes, in place of the fit's."""
    problem = objective.problem
    try:
        values, _ = problem.space.decode(z)
        solver = objective.choice.solver(problem.system(values))
        return (solver.logdet - solver.fresh_logdets(count, seed)) / 2
    except (np.linalg.LinAlgError, ArithmeticError, IndefiniteError):  # as at a point from the far tail
        return np.full(count, np.nan)

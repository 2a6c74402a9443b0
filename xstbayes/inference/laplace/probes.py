"""Correct an estimated likelihood for the error of its random probes.

A fit keeps a few probes throughout, so its density is smooth, and their error is very nearly linear across the
posterior. Many fresh probes at a few points measure that slope, and their scatter says how well.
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
# So many judge their own scatter, and the most cost as much as the rest of a fit.
_FEWEST_FRESH_PROBES, _MOST_FRESH_PROBES = 16, 200
# The points beyond those that fix a plane, which show how far the error is from one.
_SPARE_POINTS = 3


@dataclass(frozen=True)
class ProbeCorrection:
    """The log density gains `costly parameters @ slopes`. That leaves an error with this standard deviation."""

    slopes: Array
    error: float = 0.0


def _gains(objective: Objective, z: Array, count: int, seed: list[int]) -> Array:
    """Return what the log density at `z` would gain from each of `count` fresh probes, in place of the fit's own."""
    problem = objective.problem
    try:
        solver = objective.choice.solver(problem.system(problem.space.decode(z)[0]))
        return (solver.logdet - solver.fresh_logdets(count, seed)) / 2
    except (np.linalg.LinAlgError, ArithmeticError, IndefiniteError):  # as at a point from the far tail
        return np.full(count, np.nan)


def probe_correction(density: Density, peak: Array, sample: Array, seed: int) -> ProbeCorrection:
    """Return the correction over a (point, costly parameter) `sample` of the posterior about a `peak`."""
    objective, centred = density.objective, sample - sample.mean(axis=0)
    points = np.tile(peak, (1 + len(objective.costly) + _SPARE_POINTS, 1))
    points[:, objective.costly] = sample[: len(points)]
    plane = np.column_stack([np.ones(len(points)), centred[: len(points)]])
    gains, wanted = np.zeros((len(points), 0)), _FEWEST_FRESH_PROBES
    while (done := gains.shape[1]) < wanted:
        arguments = [(z, wanted - done, [seed, Stage.PROBES, done]) for z in points]
        seconds = len(points) * objective.choice.seconds
        gains = np.hstack([gains, list(density.journal.map(_gains, arguments, seconds=seconds))])
        density.journal.factorisations += len(points)
        possible = np.isfinite(gains).all(axis=1)
        points, plane, gains = points[possible], plane[possible], gains[possible]
        if (spare := len(points) - plane.shape[1]) < 1:
            return ProbeCorrection(np.zeros(len(objective.costly)), math.inf)
        planes = np.linalg.lstsq(plane, gains)[0]
        scatter = (centred @ planes[1:]).var(axis=1, ddof=1).mean()
        wanted = min(math.ceil(scatter / _AIMED_ERROR**2), _MOST_FRESH_PROBES)
    bend = ((gains - plane @ planes).mean(axis=1) ** 2).sum() / spare
    return ProbeCorrection(planes[1:].mean(axis=1), math.sqrt(scatter / done + bend))

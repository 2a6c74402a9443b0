"""The log density at many points at once, shared among the workers. Points share a factorisation where they can."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import IndefiniteError
from xstbayes.inference.journal import Journal, batches
from xstbayes.inference.objective import Objective, State


@dataclass(frozen=True)
class Conditions:
    """What the density depends on, beside the point."""

    auxiliary: Array  # see `objective`
    relaxed: bool = False  # whether a discrete parameter may lie between its values
    shares_factors: bool = True  # which holds any pseudo-data as they are while only the cheap parameters change


class LocalDensity:
    """Evaluates (point, parameter) values in this process, and keeps the `last` factorisation."""

    def __init__(self, objective: Objective, conditions: Conditions) -> None:
        self._objective = objective
        self._conditions = conditions
        self.last: State | None = None

    def __call__(self, points: Array) -> Array:
        objective = self._objective
        auxiliary = self._conditions.auxiliary
        log_densities = []
        for z in points:
            if not (self.last and self._conditions.shares_factors and objective.shares_factor(self.last, z, auxiliary)):
                self.last = None  # so that two factorisations are never in memory
            state = objective.evaluate(z, auxiliary, self.last, self._conditions.relaxed)
            self.last = state or self.last
            log_densities.append(objective.log_density(state))
        return np.array(log_densities)


@dataclass(frozen=True)
class _Evaluated:
    log_densities: Array
    was_indefinite: bool


def _evaluate(objective: Objective, conditions: Conditions, points: Array) -> _Evaluated:
    """This is one worker's task."""
    log_densities = LocalDensity(objective, conditions)(points)
    return _Evaluated(log_densities, bool(objective.indefinite))


class Density:
    """Evaluates (point, parameter) values on the workers."""

    def __init__(self, objective: Objective, journal: Journal, conditions: Conditions) -> None:
        self.objective = objective
        self.journal = journal
        self.conditions = conditions
        self._highest = -np.inf
        self._batches: list[tuple[Array, Array]] = []

    def restart_from(self, auxiliary: Array, log_density: float) -> None:
        """Seek pseudo-data from where they ended at the highest point so far, near which the next points lie."""
        if log_density > self._highest:
            self.conditions = replace(self.conditions, auxiliary=auxiliary)
            self._highest = log_density

    def history(self) -> tuple[Array, Array]:
        """Return all the (point, parameter) values that have been evaluated, and their log densities."""
        points, log_densities = zip(*self._batches, strict=True)
        return np.concatenate(points), np.concatenate(log_densities)

    def _sharing_a_factor(self, points: Array) -> list[list[int]]:
        """Group the rows of the points that have the same costly parameters."""
        if not self.conditions.shares_factors:
            return [[row] for row in range(len(points))]
        groups: dict[bytes, list[int]] = {}
        for row, z in enumerate(points):
            groups.setdefault(z[self.objective.costly].tobytes(), []).append(row)
        return list(groups.values())

    def __call__(self, points: Array) -> Array:
        """Return the log densities."""
        choice = self.objective.choice
        groups = self._sharing_a_factor(points)
        seconds = len(groups) * choice.seconds + (len(points) - len(groups)) * choice.site_seconds
        tasks = [list(itertools.chain(*groups[batch])) for batch in batches(len(groups), seconds)]
        arguments = [(self.conditions, points[rows]) for rows in tasks]

        log_densities = np.empty(len(points))
        for rows, result in zip(tasks, self.journal.map(_evaluate, arguments, seconds=seconds), strict=True):
            log_densities[rows] = result.log_densities
            if result.was_indefinite:  # which the worker only noted on its own copy
                self.objective.indefinite = IndefiniteError()
        self.journal.factorisations += len(groups)
        self._batches.append((points, log_densities))
        return log_densities

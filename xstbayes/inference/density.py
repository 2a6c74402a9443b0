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
    """What else the density depends on."""

    auxiliary: Array  # see `Objective`
    relaxed: bool = False  # whether a discrete parameter may lie between its values


class LocalDensity:
    """Evaluates in this process, and keeps the last factorisation."""

    def __init__(self, objective: Objective, conditions: Conditions) -> None:
        self._objective, self._conditions = objective, conditions
        self.last: State | None = None

    def __call__(self, points: Array) -> Array:
        objective, conditions, log_densities = self._objective, self._conditions, []
        for z in points:
            if self.last is not None and not objective.shares_factor(self.last, z, conditions.auxiliary):
                self.last = None  # so that two factorisations are never in memory
            state = objective.evaluate(z, conditions.auxiliary, self.last, conditions.relaxed)
            self.last = state or self.last
            log_densities.append(objective.log_density(state))
        return np.array(log_densities)


@dataclass(frozen=True)
class _Evaluated:
    log_densities: Array
    indefinite: bool


def _evaluate(objective: Objective, conditions: Conditions, points: Array, share_factors: bool) -> _Evaluated:
    if not share_factors:
        objective = objective.with_costly_sites()
    return _Evaluated(LocalDensity(objective, conditions)(points), bool(objective.indefinite))


class Density:
    """Evaluates on the workers."""

    def __init__(self, objective: Objective, journal: Journal, conditions: Conditions) -> None:
        self.objective, self.journal, self.conditions = objective, journal, conditions
        self._highest = -np.inf

    def restart_from(self, auxiliary: Array, log_density: float) -> None:
        """Start an approximation from where it ended at the highest point so far, near which the next ones lie."""
        if log_density > self._highest:
            self.conditions, self._highest = replace(self.conditions, auxiliary=auxiliary), log_density

    def __call__(self, points: Array, share_factors: bool = True) -> Array:
        objective = self.objective
        groups: dict[bytes | int, list[int]] = {}
        for place, z in enumerate(points):
            groups.setdefault(z[objective.costly].tobytes() if share_factors else place, []).append(place)
        members = list(groups.values())
        seconds = len(members) * objective.choice.seconds + (len(points) - len(members)) * objective.choice.site_seconds
        tasks = [list(itertools.chain(*members[part])) for part in batches(len(members), seconds)]
        arguments = [(self.conditions, points[task], share_factors) for task in tasks]
        log_densities = np.empty(len(points))
        for task, found in zip(tasks, self.journal.map(_evaluate, arguments, seconds=seconds), strict=True):
            log_densities[task] = found.log_densities
            if found.indefinite:
                objective.indefinite = IndefiniteError()
        self.journal.factorisations += len(members)
        return log_densities

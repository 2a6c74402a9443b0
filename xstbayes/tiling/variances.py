"""Climb one tile's likelihood in its variances. There are hundreds of tiles, so it takes few factorisations.

In the log z of a variance, a log likelihood has the form −a z − b e⁻ᶻ. If Newton's step is s, the top then lies
−log(1 − s) away, however far that is. So one such step lands near it, and a second is usually the last.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.density import Conditions, LocalDensity
from xstbayes.inference.objective import Criterion, Objective, State
from xstbayes.inference.optimise.newton import Iterate, Peak, derivatives, directions_along, newton_step
from xstbayes.inference.pseudo_data.objective import objective_for
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.problem.problem import Problem
from xstbayes.tiling.evidence import Evidence

#: Before the tiles are compared, the log of a tile's variance is within about this of the network's.
LOOSE_SD = 1.5
# Before any curvature is known, each value is taken to add this much to a field's, and each site this to a site term's.
_CURVATURE_A_VALUE = 0.02
_CURVATURE_A_SITE = 0.1
# Newton's step is cut to this, so that no variance grows by over seven times at once.
_LONGEST_RISE = 0.85
# A step under this, or under a standard deviation, ends within a few percent of the top. It is taken on trust.
_SHORT_STEP = 0.25
# This is far more steps than a climb takes, so that one which swings to and fro still ends.
_MOST_STEPS = 10
# A step that leads down is halved up to so many times.
_MOST_HALVINGS = 4


def _near_the_network(centre: Array, problem: Problem, state: State) -> float:
    """Return the log likelihood, with the loose prior about the network's `centre`."""
    departures = (state.z - centre) / LOOSE_SD
    return state.conditional.log_likelihood + state.correction - departures @ departures / 2


def _around(objective: Objective, state: State, points: Array) -> Array:
    """Return the log density at points near a state, taken in an order in which they share its factorisation."""
    density = LocalDensity(objective, Conditions(state.auxiliary))
    density.last = state
    moves = (points - state.z)[:, objective.costly]
    order = np.lexsort([*moves.T, moves.any(axis=1)])
    log_densities = np.empty(len(points))
    log_densities[order] = density(points[order])
    return log_densities


def _higher(objective: Objective, state: State, step: Array) -> State | None:
    """Return the state at the end of a step, or of a part of it, if that is higher."""
    for halvings in range(_MOST_HALVINGS + 1):
        reached = objective.evaluate(state.z + step / 2**halvings, state.auxiliary)
        if objective.log_density(reached) > objective.log_density(state):
            return reached
    return None


def _climb(objective: Objective, start: Array, places: Array) -> Peak:
    frame = objective.problem.frame
    is_cheap = np.isin(places, objective.cheap)
    blocks = [np.flatnonzero(is_cheap), np.flatnonzero(~is_cheap)]
    curvature = np.diag(np.where(is_cheap, _CURVATURE_A_SITE * len(frame.observed), _CURVATURE_A_VALUE * frame.count))
    state = objective.require(start)
    for _ in range(_MOST_STEPS):
        if state.restart is not None:  # the points nearby seek their pseudo-data from this one's
            state = replace(state, auxiliary=state.restart)
        at = Iterate(state.z, objective.log_density(state))
        directions = directions_along(curvature, blocks, difference=1.0)
        gradient, curvature = derivatives(partial(_around, objective, state), at, places, directions, central=False)
        peak = Peak(at.z, at.log_density, curvature)

        step = np.zeros(len(start))
        step[places] = -np.log1p(-np.minimum(newton_step(gradient, curvature), _LONGEST_RISE))
        if (abs(step[places]) < np.maximum(np.sqrt(peak.covariance.diagonal()), _SHORT_STEP)).all():
            return replace(peak, z=at.z + step)
        higher = _higher(objective, state, step)
        if higher is None:
            break
        state = higher
    return peak


def climb_variances(problem: Problem, centre: Array, places: Array) -> tuple[Array, Evidence]:
    """Return a tile's best `z`, and its evidence on how far these `places` lie from the network's `centre`."""
    criterion = Criterion(partial(_near_the_network, centre), integrates_coefficients=True, is_maximised=False)
    peak = _climb(objective_for(problem, choose_solver(problem), criterion), centre, places)
    loose_precision = np.eye(len(places)) / LOOSE_SD**2
    return peak.z, Evidence.behind((peak.z - centre)[places], peak.curvature, loose_precision)

"""Find values that bound the coefficients on one side only, as a year of zero counts does.

The likelihood then rises for ever along some direction of the coefficients (Albert and Anderson 1984). Such a direction
leaves the signal as it is at every ordinary value, and moves it only outward at the values that lie at a bound.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog

from xstbayes._types import Array
from xstbayes.likelihoods.base import Family

# With columns of unit size, a smaller singular value is rounding.
_NULL = 1e-9
# So is a smaller move of the signal.
_STILL = 1e-6
# The linear programme takes on at most this many more values at a time. A few hundred nearly always settle it.
_MORE_VALUES = 200


def _outward_moves(slopes: Array) -> Array:
    """Return each value's move along a direction that takes none inward, given its (value, direction) `slopes`."""
    mean_slope = slopes.mean(axis=0)
    binding = slopes[:0]
    while True:
        direction = linprog(-mean_slope, A_ub=-binding, b_ub=np.zeros(len(binding)), bounds=(-1, 1)).x
        moves = slopes @ direction
        worst = np.argsort(moves)[:_MORE_VALUES]
        inward = worst[moves[worst] < -_STILL]
        if not len(inward):
            return moves
        binding = np.concatenate([binding, slopes[inward]])


def separated(design: Array, sides: Array) -> Array:
    """Return which values the coefficients of a (value, column) design can fit ever better, at no cost to the rest.

    `sides` is −1 where a value is at the bottom of its range or censored, 1 where it is at the top, and otherwise 0.
    """
    is_separated = np.zeros(len(design), dtype=bool)
    if not sides.any() or not design.shape[1]:
        return is_separated
    columns = np.linalg.qr(design)[0] * np.sqrt(len(design))
    ordinary = columns[sides == 0]
    free = null_space(np.linalg.qr(ordinary, mode="r"), _NULL) if len(ordinary) else np.eye(design.shape[1])
    at_bounds = np.flatnonzero(sides)
    # One direction need not move all that can be moved, so each round sets aside those that it did.
    while free.size and len(at_bounds):
        moved = _outward_moves(sides[at_bounds, None] * (columns[at_bounds] @ free)) > _STILL
        if not moved.any():
            break
        is_separated[at_bounds[moved]] = True
        at_bounds = at_bounds[~moved]
    return is_separated


def bounded_sides(family: type[Family], response: Array, censored: Array, trials: Array | None) -> Array:
    """Return the `sides` of some values, with NaN for one that has no trials and so says nothing."""
    sides = np.where(response == 0 if family.link else censored, -1.0, 0.0)
    if family.takes_trials:
        most = 1.0 if trials is None else trials
        sides = np.where(most == 0, np.nan, sides + (response == most))
    return sides

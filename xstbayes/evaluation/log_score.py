"""The log score, estimated from draws.

A chance has no units and a density has, so two forecasts only compare if the same observations are scored by chances
under both. The observations therefore decide, and not the draws. One that is scored by a chance has a cell: the values
that would have been reported as it was.
"""

from collections.abc import Callable

import numpy as np

from xstbayes._types import Array
from xstbayes.data.counts import is_whole
from xstbayes.gaussian.linalg import TINY

# A value that so many observations or draws equal is no accident of a continuous distribution.
_FEWEST_TIES = 10
# Equal values, and their averages, differ by under this share of themselves.
_ROUNDING = 1e-12
_KERNEL_PEAK = 3 / 8  # the density at 0 of Student's t with 4 degrees of freedom
# Fewer draws than this have no quartiles.
_FEWEST_SMOOTHED = 4
# What no draw reaches has at most the chance of this share of a draw.
_UNSEEN = 0.5


def cells(observed: Array, censored: Array, forward: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return how far each observation's cell reaches down and up, after a transform, or NaN if it has a density.

    Whole numbers stand for what rounds to them. A censored value stands for everything up to it, and so does the least
    value if it is 0 or recurs, as on dry days. So too the greatest stands for everything above it, if it recurs.
    """
    down, up = np.full((2, *observed.shape), np.nan)
    is_exact = ~np.isnan(observed) & ~censored
    values = observed[is_exact]
    if len(values):
        least, most = values.min(), values.max()
        if is_whole(values).all():
            has_lower = is_exact & ((observed != 0) | (least < 0))
            up[is_exact] = forward(values + 0.5) - forward(values)
            down[is_exact] = np.inf
            down[has_lower] = forward(observed[has_lower]) - forward(observed[has_lower] - 0.5)
        else:
            if (values == most).sum() >= _FEWEST_TIES:
                down[observed == most], up[observed == most] = 0.0, np.inf
            if least == 0 or ((values == least).sum() >= _FEWEST_TIES and not censored.any()):
                censored = censored | (observed == least)
    down[censored], up[censored] = np.inf, 0.0
    return down, up


def _lump(ordered: Array) -> Array:
    """Return how many draws share the least value, as dry ones do. They are a chance apart from the density."""
    lumped = (ordered == ordered[:, :1]).sum(axis=1)
    return np.where((lumped < 2) | (lumped == ordered.shape[1]), 0, lumped)


def _lattice_step(ordered: Array, lumped: Array) -> Array:
    """Return the mean step between draws that mostly repeat each other, as averages of counts do, and otherwise 0."""
    steps = (np.diff(ordered, axis=1) > _ROUNDING * abs(ordered[:, 1:])).sum(axis=1)
    repeats = (steps > 0) & (2 * steps < ordered.shape[1] - lumped)
    return np.where(repeats, (ordered[:, -1] - ordered[:, 0]) / np.maximum(steps, 1), 0.0)


def _bandwidth(ordered: Array, lumped: Array) -> Array:
    """Return the width that Silverman's rule gives this kernel."""
    smoothed = ordered.shape[1] - lumped
    low, high = (np.take_along_axis(ordered, (lumped + smoothed * k // 4)[:, None], 1)[:, 0] for k in (1, 3))
    low = np.where(smoothed < _FEWEST_SMOOTHED, ordered[:, 0], low)
    return np.maximum(0.5 * (high - low) * smoothed**-0.2, _ROUNDING * abs(high) + TINY)


def _density(errors: Array, width: Array, lumped: Array) -> Array:
    """Smooth by a t with 4 degrees of freedom, so that one value beyond every draw does not decide the mean."""
    kernel = 1 / (1 + (errors / (2 * width[:, None])) ** 2)
    kernels = kernel**2 * np.sqrt(kernel) * (np.arange(errors.shape[1]) >= lumped[:, None])
    return _KERNEL_PEAK * kernels.mean(axis=1) / width


def log_scores(ordered: Array, observed: Array, down: Array, up: Array) -> Array:
    """Return minus the log of each observation's chance or density, given (point, draw) sorted draws and `cells`."""
    count, errors = ordered.shape[1], ordered - observed[:, None]
    rounding, lumped = _ROUNDING * abs(observed), _lump(ordered)
    step = _lattice_step(ordered, lumped)
    width = np.maximum(_bandwidth(ordered, lumped), step / 2)
    # Draws that are all the same say nothing of a scale, and none of them came near.
    is_flat = ordered[:, 0] == ordered[:, -1]
    width = np.where(is_flat, np.maximum(width, abs(errors[:, 0])), width)
    density = _density(errors, width, lumped) * np.where(is_flat, _UNSEEN / count, 1.0)

    # An observation that equals many of the draws, and not for lying on their lattice, is a limit of some other kind.
    ties = (abs(errors) <= rounding[:, None]).sum(axis=1)
    on_lump = (abs(errors[:, 0]) <= rounding) & ((lumped > 0) | is_flat)
    is_limit = np.isnan(up) & (step == 0) & (on_lump | (ties >= _FEWEST_TIES))
    down, up = (np.where(is_limit, 0.0, reach) for reach in (down, up))

    inside = ((errors >= -(down + rounding)[:, None]) & (errors <= (up + rounding)[:, None])).sum(axis=1)
    smoothed = density * np.minimum(down + up, width)
    counted = np.where(inside > 0, inside / count, np.minimum(smoothed, _UNSEEN / count))
    # A cell that is narrower than the kernel holds too few draws to count them.
    chance = np.where((down + up >= width) | is_limit | on_lump, counted, smoothed)
    return -np.log(np.where(np.isnan(up), density, chance))

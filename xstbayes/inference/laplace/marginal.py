"""The exact log density of the costly parameters, with the cheap ones integrated out.

Write x for the costly parameters, s for the cheap ones, and (x₀, s₀) for the highest peak. Then

    ∫ p(x, s | y) ds  ∝  E[p(x, s | y) / p(x₀, s | y)],

where the mean is over the posterior of s at x₀. The two kinds of parameter hardly interact, so the ratio varies little
with s, and a few points give its mean. All the points at one x share a factorisation.
"""

import numpy as np
from scipy.special import logsumexp

from xstbayes._types import Array
from xstbayes.inference.density import Density
from xstbayes.inference.laplace.site_parameters import SiteProposal
from xstbayes.inference.optimise.newton import Peak

#: The first check takes the mean over so many points for each cheap parameter.
POINTS_PER_CHEAP_PARAMETER = 10
#: Errors in a log density beyond this are all equally bad.
WORST_ERROR = 3.0
# The error of holding the pseudo-data is measured at so many points. Fewer cannot judge an error.
_HELD_POINTS = 16


def marginal_log_densities(
    density: Density,
    peak: Peak,
    costly_points: Array,
    sites: SiteProposal | None,
    earlier_checks: int,
    rng: np.random.Generator,
) -> Array:
    """Return f at (point, costly parameter) values, on the level of the `peak`. With m cheap points sⱼ,

        f(x) = log p(x₀, s₀ | y) + log (1/m) Σⱼ p(x, sⱼ | y) / p(x₀, sⱼ | y).

    Each check takes new cheap points, so that their error shows in it, and more of them, so that this error falls.
    """
    objective = density.objective
    cheap_points = np.zeros((1, 0))
    if sites:
        first_count = POINTS_PER_CHEAP_PARAMETER * len(objective.cheap)
        cheap_points = sites.representatives(first_count + earlier_checks * first_count // 2, rng)

    # The grid is (costly point, cheap point, parameter), and its first row is at the peak.
    grid = np.tile(peak.z, (1 + len(costly_points), len(cheap_points), 1))
    grid[1:, :, objective.costly] = costly_points[:, None]
    grid[:, :, objective.cheap] = cheap_points
    log_densities = _evaluate_staggered(density, grid)
    log_ratios = log_densities[1:] - log_densities[0]
    return peak.log_density + logsumexp(log_ratios, axis=1) - np.log(len(cheap_points))


def _evaluate_staggered(density: Density, grid: Array) -> Array:
    """Return the (costly point, cheap point) log densities on a `grid`, starting each row at a different column.

    An estimated likelihood or pseudo-data are only exact in the site terms at the first point of a factorisation. If
    every row started at one column, they would all share that column's bias.
    """
    row_count, column_count = grid.shape[:2]
    rows = np.arange(row_count)[:, None]
    columns = (rows + np.arange(column_count)) % column_count
    points = grid[rows, columns].reshape(columns.size, -1)
    log_densities = np.empty((row_count, column_count))
    log_densities[rows, columns] = density(points).reshape(columns.shape)
    return log_densities


def held_pseudo_data_error(density: Density, peak: Peak, sites: SiteProposal, rng: np.random.Generator) -> float:
    """Return the standard deviation of the error from keeping the `peak`'s pseudo-data at other cheap parameters.

    Where a site's values say little, as a few zeros do, pseudo-data that are held make its variance too certain.
    """
    cheap_points = sites.representatives(_HELD_POINTS, rng)
    # The peak comes first, so that its pseudo-data are the ones that are held.
    points = np.tile(peak.z, (1 + len(cheap_points), 1))
    points[1:, density.objective.cheap] = cheap_points
    held = density(points)
    exact = density(points, share_factors=False)
    errors = np.clip(np.nan_to_num(exact - held), -WORST_ERROR, WORST_ERROR)
    return float(errors[1:].std())

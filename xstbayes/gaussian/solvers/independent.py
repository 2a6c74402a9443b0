"""The solver for steps that are independent: any gaps, and a nugget that is constant in time.

If no field has a memory in time, V has one block for each step. Every step with no gaps has the same block C, the
fields' covariance among the sites plus the errors', and so the same inverse `K = C⁻¹`. For a step with gaps g,

    the inverse is  K − K_·g K_gg⁻¹ K_g·        the log determinant is  log |C| + log |K_gg|

So the sites are factorised once, and each step only factorises a matrix the size of its gaps. With `K_gg = L Lᵀ`, the
array called `whiten` is L⁻¹, and the inverse is `K − Hᵀ H` for `H = L⁻¹ K_g·`.

A loop over the steps would be slow in Python, so steps with about as many gaps as each other are padded to one width,
and factorised together as a stack.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import (
    backward,
    cholesky,
    forward,
    invert,
    invert_lower_stack,
    left_product,
    log_determinant,
)
from xstbayes.gaussian.solvers.base import Products, Solver, draw_by_kriging, inner, site_sums
from xstbayes.gaussian.system import Frame, GaussianSystem, LatentDraw

# So many groups share each doubling of the count of gaps, so that little is padding.
_GROUPS_A_DOUBLING = 1.5
# Steps with up to this many gaps all share the first group, since padding so few costs less than another group.
_FEW_GAPS = 4
# In counting the cost, padding is taken to add up to a half to a step's gaps.
_PADDING = 1.5
# With this many matrices for each of their rows, a pass over the rows beats a LAPACK call for each matrix.
_MATRICES_A_ROW = 4


@dataclass(frozen=True)
class _GapGroup:
    """Steps with about as many gaps as each other, padded with observed sites to one width."""

    steps: Array  # (step,)
    pattern_of_step: Array  # (step,)
    sites: Array  # (pattern, width): the gaps, and then the padding
    is_gap: Array  # (pattern, width): False for padding


@dataclass(frozen=True)
class _GapFactors:
    """The factors of K_gg for each step of a group."""

    steps: Array  # (step, 1)
    sites: Array  # (step, width)
    whiten: Array  # (step, width, width): L⁻¹, with zeros for the padding


# The groups depend on the frame alone, so every likelihood of a fit shares them.
_GROUPS: WeakKeyDictionary[Frame, list[_GapGroup]] = WeakKeyDictionary()


def _gap_groups(frame: Frame) -> list[_GapGroup]:
    """Return the frame's groups, which are worked out once."""
    if frame not in _GROUPS:
        _GROUPS[frame] = list(_group_steps(frame))
    return _GROUPS[frame]


def _group_steps(frame: Frame) -> Iterator[_GapGroup]:
    """Group the steps that have both values and gaps, by the logarithm of their count of gaps."""
    patterns, pattern_of_step = frame.patterns
    gap_counts = (~patterns).sum(axis=1)
    is_partial = (gap_counts > 0) & (gap_counts < patterns.shape[1])
    doublings = np.log2(np.maximum(gap_counts, _FEW_GAPS))
    group_of_pattern = np.where(is_partial, np.ceil(_GROUPS_A_DOUBLING * doublings), 0)
    for group in np.unique(group_of_pattern[is_partial]):
        members = np.flatnonzero(group_of_pattern == group)
        steps = np.flatnonzero(np.isin(pattern_of_step, members))
        width = gap_counts[members].max()
        # False sorts first, so a pattern's gaps come before its observed sites.
        sites = np.argsort(patterns[members], axis=1, kind="stable")[:, :width]
        is_gap = np.arange(width) < gap_counts[members, None]
        yield _GapGroup(steps, np.searchsorted(members, pattern_of_step[steps]), sites, is_gap)


def _invert_triangles(lowers: Array) -> Array:
    """Invert a stack of lower-triangular matrices: if they are many and small, all together a row at a time."""
    count, width, _ = lowers.shape
    if count < _MATRICES_A_ROW * width:
        return invert_lower_stack(lowers)
    inverse_pivots = 1 / lowers.diagonal(axis1=1, axis2=2)
    scaled = lowers * -inverse_pivots[:, :, None]
    inverses = np.zeros(lowers.shape)
    inverses[:, range(width), range(width)] = inverse_pivots
    for row in range(1, width):
        inverses[:, row, :row] = np.einsum("pk,pkj->pj", scaled[:, row, :row], inverses[:, :row, :row])
    return inverses


class Independent(Solver):
    """The factor of C, and those of K_gg at the steps with gaps."""

    name = "independent"
    with_diagonal = 2.0

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        if not system.separable or system.nugget.shape[1] > 1:
            return False
        return all(field.autoregression.order == 0 for field in system.fields)

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        sites = size.sites
        patterns, pattern_of_step = system.frame.patterns
        # Modulo the sites, a step with no values has no width, and so costs nothing.
        widths = (~patterns).sum(axis=1) % sites * _PADDING
        rows = widths[pattern_of_step].sum()
        squares = (widths[pattern_of_step] ** 2).sum()

        on_complete_data = 2 * sites**3 + 4 * sites * size.points * size.columns
        products = on_complete_data + 10 * (widths**3).sum() + rows * size.site_columns**2
        passes = 3 * size.points * size.columns + 15 * squares + 4 * rows * size.site_columns
        return Cost(
            factorise=seconds(products, passes),
            solve=seconds(4 * sites * size.points, passes=4 * size.points + squares),
            held=5 * sites**2 + 3 * squares + 3 * rows * size.site_columns,
        )

    def __init__(self, system: GaussianSystem) -> None:
        self.system = system
        covariance = np.sum([field.covariance.matrix for field in system.fields], axis=0)
        if system.error_covariance:
            system.error_covariance.add_to(covariance)
        covariance.flat[:: len(covariance) + 1] += system.nugget[:, 0]
        self._lower = cholesky(covariance)
        steps_with_values = int(system.frame.observed.any(axis=0).sum())
        self.logdet = log_determinant(self._lower) * steps_with_values

        self._gap_factors: list[_GapFactors] = []
        for group in _gap_groups(system.frame):
            factors, logdet = self._factorise_gaps(group)
            self._gap_factors.append(factors)
            self.logdet += logdet

    @cached_property
    def _precision(self) -> Array:
        """The (site, site) matrix K."""
        return invert(self._lower)

    def _factorise_gaps(self, group: _GapGroup) -> tuple[_GapFactors, float]:
        """Factorise K_gg for each pattern of a group. Return each step's factors, and the sum of their `log |K_gg|`."""
        both_are_gaps = group.is_gap[:, :, None] & group.is_gap[:, None, :]
        blocks = self._precision[group.sites[:, :, None], group.sites[:, None, :]]
        # The identity in the padding changes neither the gaps' factor nor the determinant.
        lowers = np.linalg.cholesky(np.where(both_are_gaps, blocks, np.eye(group.sites.shape[1])))
        logdet = 2 * float(np.log(lowers.diagonal(axis1=1, axis2=2))[group.pattern_of_step].sum())
        whiten = (_invert_triangles(lowers) * both_are_gaps)[group.pattern_of_step]
        return _GapFactors(group.steps[:, None], group.sites[group.pattern_of_step], whiten), logdet

    def solve(self, values: Array) -> Array:
        """Fill each step's gaps with their conditional means, `−K_gg⁻¹ K_g· values`, and apply K."""
        observed = self.system.frame.observed
        values = values * observed
        if not self._gap_factors and values[:, 0].size < len(observed):
            # With few columns, the inverse would cost more than the solves.
            solved = backward(self._lower, forward(self._lower, np.hstack(list(values))))
            return solved.reshape(len(observed), len(values), -1).swapaxes(0, 1)

        solved = left_product(self._precision, values)
        if self._gap_factors:
            by_point = solved.transpose(1, 2, 0)
            for gaps in self._gap_factors:
                negated_means = gaps.whiten.mT @ (gaps.whiten @ by_point[gaps.sites, gaps.steps])
                values[:, gaps.sites, gaps.steps] -= negated_means.transpose(2, 0, 1)
            solved = left_product(self._precision, values)
            solved *= observed
        return solved

    def _corrections(self) -> list[tuple[Array, Array]]:
        """Return each group's steps, and their (step, gap, site) matrices H."""
        return [(gaps.steps[:, 0], gaps.whiten @ self._precision[gaps.sites]) for gaps in self._gap_factors]

    def diagonal(self) -> Array:
        diagonal = self._precision.diagonal()[:, None] * self.system.frame.observed
        for steps, corrections in self._corrections():
            diagonal[:, steps] -= np.einsum("tgs,tgs->st", corrections, corrections)
        return diagonal

    def step_blocks(self) -> Iterator[tuple[slice, Array]]:
        frame = self.system.frame
        correction_at: dict[int, Array] = {}
        for steps, corrections in self._corrections():
            correction_at.update(zip(steps, corrections, strict=True))
        for step in np.flatnonzero(frame.observed.any(axis=0)).tolist():
            block = self._precision
            if step in correction_at:
                observed = frame.observed[:, step]
                block = (block - correction_at[step].T @ correction_at[step])[np.ix_(observed, observed)]
            yield frame.values_of(step), block

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        if self._gap_factors and not loadings:
            xx = self._column_products(columns)
            return Products(xx, gx=np.zeros((0, len(columns))), gg=np.zeros((0, 0)))
        solved = self.solve(columns)
        gg = self._site_products(loadings) if loadings else np.zeros((0, 0))
        return Products(inner(columns, solved), site_sums(solved, loadings), gg)

    def _column_products(self, columns: Array) -> Array:
        """Return `Xᵀ V⁻¹ X = Xᵀ K X − (H X)ᵀ (H X)`, which takes half the work of a solve."""
        columns = columns * self.system.frame.observed
        solved = self._precision @ columns
        by_point = solved.transpose(1, 2, 0)
        halves = [
            (gaps.whiten @ by_point[gaps.sites, gaps.steps]).reshape(-1, len(columns)) for gaps in self._gap_factors
        ]
        return inner(columns, solved) - sum(half.T @ half for half in halves)

    def _site_products(self, loadings: list[Array]) -> Array:
        """Return `Gᵀ V⁻¹ G`: the sum over the steps of `K − Hᵀ H`, with its rows and columns times their loadings."""
        terms = len(loadings)
        # The loadings as (term · site, step), with 0 at the gaps.
        stacked = np.concatenate([loading * self.system.frame.observed for loading in loadings])
        products = np.tile(self._precision, (terms, terms)) * (stacked @ stacked.T)
        for steps, corrections in self._corrections():
            loaded = (np.tile(corrections, terms) * stacked.T[steps, None, :]).reshape(-1, len(products))
            products -= loaded.T @ loaded
        return products

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        return draw_by_kriging(self, residuals, rng)

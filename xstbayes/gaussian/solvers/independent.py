"""The solver for steps that are independent: any gaps, and a nugget that is constant in time.

Every step shares K, the inverse covariance of all the sites. A step with gaps `g` has the inverse
`K − K[:, g] K[g, g]⁻¹ K[g, :]`, so its cost grows with the gaps and not with the sites.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import backward, cholesky, forward, invert, invert_each, left_product, log_determinant
from xstbayes.gaussian.solvers.base import Products, Solver, draw_by_kriging, inner, site_sums
from xstbayes.gaussian.system import Frame, GaussianSystem, LatentDraw

# So many groups share each doubling of the count of gaps, so that little is padding. The first takes up to this many.
_GROUPS_A_DOUBLING, _FEW_GAPS = 1.5, 4
# With this many matrices for each of their rows, a pass over the rows beats a LAPACK call for each matrix.
_MATRICES_A_ROW = 4


@dataclass(frozen=True)
class _GapGroup:
    """Steps with about as many gaps as each other, padded with observed sites to one width."""

    steps: Array  # (step,)
    which: Array  # (step,): each one's pattern
    sites: Array  # (pattern, width)
    real: Array  # (pattern, width): False for padding


_GROUPS: WeakKeyDictionary[Frame, list[_GapGroup]] = WeakKeyDictionary()


def _group_gaps(frame: Frame) -> list[_GapGroup]:
    if frame not in _GROUPS:
        patterns, which = frame.patterns
        counts = (~patterns).sum(axis=1)
        partial = (counts > 0) & (counts < patterns.shape[1])
        classes = np.where(partial, np.ceil(_GROUPS_A_DOUBLING * np.log2(np.maximum(counts, _FEW_GAPS))), 0)
        groups = []
        for members in (np.flatnonzero(classes == size) for size in np.unique(classes[partial])):
            steps = np.flatnonzero(np.isin(which, members))
            sites = np.argsort(patterns[members], axis=1, kind="stable")[:, : counts[members].max()]
            real = np.arange(sites.shape[1]) < counts[members, None]
            groups.append(_GapGroup(steps, np.searchsorted(members, which[steps]), sites, real))
        _GROUPS[frame] = groups
    return _GROUPS[frame]


def _invert(lowers: Array) -> Array:
    """Invert triangular matrices: if they are many and small, all together a row at a time."""
    count, width, _ = lowers.shape
    if count < _MATRICES_A_ROW * width:
        return invert_each(lowers)
    inverses, pivots = np.zeros(lowers.shape), 1 / lowers.diagonal(axis1=1, axis2=2)
    scaled = lowers * -pivots[:, :, None]
    inverses[:, range(width), range(width)] = pivots
    for row in range(1, width):
        inverses[:, row, :row] = np.einsum("pk,pkj->pj", scaled[:, row, :row], inverses[:, :row, :row])
    return inverses


class Independent(Solver):
    name = "independent"
    with_diagonal = 2.0

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        if not system.separable or system.nugget.shape[1] > 1:
            return False
        return all(field.autoregression.order == 0 for field in system.fields)

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        sites, loaded = size.sites, size.site_columns
        patterns, which = system.frame.patterns
        # A step with no values costs nothing, and the others are padded by up to a half.
        gaps = (~patterns).sum(axis=1) % sites * 1.5
        rows, squares = gaps[which].sum(), (gaps[which] ** 2).sum()
        products = 2 * sites**3 + 4 * sites * size.points * size.columns + 10 * (gaps**3).sum() + rows * loaded**2
        passes = 3 * size.points * size.columns + 15 * squares + 4 * rows * loaded
        solve = seconds(4 * sites * size.points, 4 * size.points + squares)
        return Cost(seconds(products, passes), solve, 5 * sites**2 + 3 * squares + 3 * rows * loaded)

    def __init__(self, system: GaussianSystem) -> None:
        self.system = system
        covariance = np.sum([field.covariance.matrix for field in system.fields], axis=0)
        if system.error_covariance:
            system.error_covariance.add_to(covariance)
        covariance.flat[:: len(covariance) + 1] += system.nugget[:, 0]
        self._lower = cholesky(covariance)
        self.logdet = log_determinant(self._lower) * int(system.frame.observed.any(axis=0).sum())
        self._gaps: list[tuple[Array, Array, Array]] = []
        for group in _group_gaps(system.frame):
            real = group.real[:, :, None] & group.real[:, None, :]
            block = self._inverse[group.sites[:, :, None], group.sites[:, None, :]]
            lower = np.linalg.cholesky(np.where(real, block, np.eye(real.shape[1])))
            self.logdet += 2 * float(np.log(lower.diagonal(axis1=1, axis2=2))[group.which].sum())
            whiten = (_invert(lower) * real)[group.which]
            self._gaps.append((group.steps[:, None], group.sites[group.which], whiten))

    @cached_property
    def _inverse(self) -> Array:
        return invert(self._lower)

    def solve(self, values: Array) -> Array:
        observed = self.system.frame.observed
        values = values * observed
        if not self._gaps and values[:, 0].size < len(observed):
            # With few columns, the inverse would cost more than the solves.
            solved = backward(self._lower, forward(self._lower, np.hstack(list(values))))
            return solved.reshape(len(observed), len(values), -1).swapaxes(0, 1)
        solved = left_product(self._inverse, values)
        if self._gaps:
            by_point = solved.transpose(1, 2, 0)
            for steps, sites, whiten in self._gaps:
                change = whiten.mT @ (whiten @ by_point[sites, steps])
                values[:, sites, steps] -= change.transpose(2, 0, 1)
            solved = left_product(self._inverse, values)
            solved *= observed
        return solved

    def _corrections(self) -> list[tuple[Array, Array]]:
        """Return each group's steps, and (step, gap, site) H such that a step's inverse is K − HᵀH."""
        return [(steps[:, 0], whiten @ self._inverse[sites]) for steps, sites, whiten in self._gaps]

    def diagonal(self) -> Array:
        diagonal = self._inverse.diagonal()[:, None] * self.system.frame.observed
        for steps, rows in self._corrections():
            diagonal[:, steps] -= np.einsum("tgs,tgs->st", rows, rows)
        return diagonal

    def step_blocks(self) -> Iterator[tuple[int, Array]]:
        lost = {step: rows for steps, each in self._corrections() for step, rows in zip(steps, each, strict=True)}
        for step in np.flatnonzero(self.system.frame.observed.any(axis=0)).tolist():
            yield step, self._inverse - lost[step].T @ lost[step] if step in lost else self._inverse

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        gg = np.zeros((0, 0))
        if self._gaps and not loadings:  # half of each solve is then enough
            seen = columns * self.system.frame.observed
            solved = self._inverse @ seen
            halves = [
                (whiten @ solved.transpose(1, 2, 0)[sites, steps]).reshape(-1, len(seen))
                for steps, sites, whiten in self._gaps
            ]
            return Products(inner(seen, solved) - sum(half.T @ half for half in halves), site_sums(solved, []), gg)
        solved = self.solve(columns)
        if loadings:
            stacked = np.concatenate([loading * self.system.frame.observed for loading in loadings])
            gg = np.tile(self._inverse, (len(loadings), len(loadings))) * (stacked @ stacked.T)
            for steps, rows in self._corrections():
                loaded = (np.tile(rows, len(loadings)) * stacked.T[steps, None, :]).reshape(-1, len(gg))
                gg -= loaded.T @ loaded
        return Products(inner(columns, solved), site_sums(solved, loadings), gg)

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        return draw_by_kriging(self, residuals, rng)

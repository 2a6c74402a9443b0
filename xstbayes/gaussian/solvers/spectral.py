"""The spectral solver: complete data and one nugget.

The field's root B is rotated so that BᵀB is diagonal. Each of its coordinates is then a series of its
own, with a banded precision `Q + λ / nugget`.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.covariance import AtSites
from xstbayes.gaussian.linalg import left_product
from xstbayes.gaussian.solvers.base import LowRank, Products, Solver, inner, noise_products, site_sums
from xstbayes.gaussian.solvers.series import Series
from xstbayes.gaussian.system import Latent, System, TermDraw

# So many values stay in the processor's cache.
_CACHED_VALUES = 2**16
# A matrix product does about this many times the work of a loop over picked rows, in the same time.
_PRODUCT_GAIN = 50


def _keeps_low_rank(terms: int, sites: int, rank: int) -> bool:
    """Whether the products of site terms with uniform loadings are left as a `LowRank` matrix."""
    return terms == 1 and 3 * rank <= sites


class Spectral(Solver):
    name = "spectral"
    separates = True

    @classmethod
    def takes(cls, system: System) -> bool:
        return system.frame.complete and system.nugget.size == 1 and system.separable and len(system.fields) == 1

    @classmethod
    def rewards_filling(cls, filled: System) -> bool:
        return cls.takes(filled)

    @classmethod
    def cost(cls, system: System, size: Size) -> Cost:
        sites, steps, rank, loaded = size.sites, size.steps, size.rank, size.site_columns
        products = 6 * rank**3 + 2 * size.points * rank * size.columns
        if not isinstance(system.fields[0].covariance, AtSites):  # its root has to be rotated
            products += 4 * sites * rank**2
        passes = 50 * rank**2 + 3 * size.points * size.columns
        passes += rank * steps * (12 + 6 * size.columns + 8 * len(system.site_terms))
        held = 4 * sites * rank + 6 * rank * steps
        if not all(term.uniform for term in system.site_terms):
            products += 2 * loaded**2 * rank * steps
            passes += 10 * loaded * rank * steps
            held += 3 * loaded * rank * steps
        solve = seconds(4 * size.points * rank, 3 * size.points + 6 * rank * steps)
        return Cost(seconds(products, passes, 30), solve, held, _keeps_low_rank(len(system.site_terms), sites, rank))

    def __init__(self, system: System) -> None:
        self.system, (self.field,) = system, system.fields
        self.nugget = system.nugget.item()
        self._uniform = all(term.uniform for term in system.site_terms)
        self.basis, self._norms = self.field.covariance.principal()
        bands, prior = self.field.autoregression.precision(system.frame.lengths)
        self.series = Series(bands, self._norms[:, None] / self.nugget)
        self.logdet = self.series.logdet - len(self._norms) * prior + system.noise_logdet

    def _pieces(self, values: Array) -> list[slice]:
        """Split (column, site, step) values into pieces that stay in the cache, unless the basis would not."""
        size = max(_CACHED_VALUES, self.basis.size) // values[0].size or 1
        return [slice(start, start + size) for start in range(0, len(values), size)]

    @cached_property
    def _scaled(self) -> Array:
        return self.basis.T / self.nugget

    def solve(self, values: Array) -> Array:
        solved = np.empty(values.shape)
        for piece in self._pieces(values):
            explained = left_product(self.basis, self.series.solve(left_product(self._scaled, values[piece])))
            np.subtract(values[piece], explained, out=solved[piece])
            solved[piece] /= self.nugget
        return solved

    def solve_at(self, values: Array, sites: Array, steps: Array) -> Array:
        """Return what `solve` gives at some points, as (point, column)."""
        solved = np.empty((len(sites), len(values)))
        few = len(sites) * _PRODUCT_GAIN < values[0].size
        for piece in self._pieces(values):
            rotated = self.series.solve(left_product(self._scaled, values[piece]))
            if few:
                explained = np.einsum("pr,krp->kp", self.basis[sites], rotated[:, :, steps])
            else:
                explained = left_product(self.basis, rotated)[:, sites, steps]
            solved[:, piece] = (values[piece, sites, steps] - explained).T / self.nugget
        return solved

    def responses(self, loadings: list[Array]) -> Array:
        """Return `(Q + λ / nugget)⁻¹ loading / nugget`, as (term, rank, step), for uniform loadings."""
        return self.series.solve(np.repeat(np.stack(loadings) / self.nugget, len(self._norms), axis=1))

    def site_products(self, loadings: list[Array], responses: Array) -> Array | LowRank:
        """Return Gᵀ V⁻¹ G for uniform loadings. They keep the rotation, so their products are diagonal in it."""
        basis, series, terms = self.basis, np.concatenate(loadings), range(len(loadings))
        dips, levels = responses @ series.T / self.nugget, series @ series.T / self.nugget
        blocks = [[LowRank(levels[i, j], basis, dips[i, :, j], self._norms) for j in terms] for i in terms]
        if _keeps_low_rank(len(loadings), *basis.shape):
            return blocks[0][0]
        return np.block([[each.dense() for each in row] for row in blocks])

    def _project(self, columns: Array) -> Array:
        """Return `Bᵀ columns / nugget`. A column that is the same at every site needs no matrix product."""
        regression, scaled = self.system.regression, self._scaled
        uniform = np.zeros(len(columns), dtype=bool)
        uniform[len(columns) - 1 - len(regression.columns) : -1] = regression.uniform
        projected = np.empty((len(columns), len(scaled), columns.shape[2]))
        for column, same, out in zip(columns, uniform, projected, strict=True):
            if same:
                np.multiply(scaled.sum(axis=1)[:, None], column[0], out=out)
            else:
                np.matmul(scaled, column, out=out)
        return projected

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        nugget, basis, projected = self.nugget, self.basis, self._project(columns)
        solved = self.series.solve(projected)
        xx = inner(columns, columns) / nugget - inner(projected, solved)
        if not loadings:
            return Products(xx, np.zeros((0, len(columns))), np.zeros((0, 0)))
        if self._uniform:
            explained = np.concatenate([basis @ (solved @ loading[0]).T for loading in loadings])
            gx = (site_sums(columns, loadings) - explained) / nugget
            return Products(xx, gx, self.site_products(loadings, self.responses(loadings)))
        stacked = np.concatenate([basis[:, :, None] * loading[:, None, :] for loading in loadings])
        gg = noise_products(self.system.weights, loadings) - inner(stacked, self.series.solve(stacked)) / nugget**2
        return Products(xx, site_sums(columns - basis @ solved, loadings) / nugget, gg)

    def separable_parts(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[tuple[Array, ...]]:
        """Yield `separable_products` for uniform loadings, and the two factors of the columns in the basis."""
        nugget, projected, lengths = self.nugget, space @ self._scaled.T, np.vecdot(space, space)
        for series in time:
            response = self.responses([series[None]])[0]
            squares = lengths * (series @ series) / nugget - projected**2 @ (response @ series) * nugget
            sums = [
                space.T * (loading[0] @ series / nugget) - self.basis @ (projected * (response @ loading[0])).T
                for loading in loadings
            ]
            yield squares, np.concatenate([np.zeros((0, len(space))), *sums]), projected, response

    def separable_products(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[tuple[Array, Array]]:
        if not self._uniform:
            return super().separable_products(space, time, loadings)
        return ((squares, sums) for squares, sums, *_ in self.separable_parts(space, time, loadings))

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[Latent]:
        lift, prior = self.field.covariance.lift_principal, self.field.prior(self.system.frame, rng)
        latents = []
        for piece in self._pieces(residuals):
            rotated = self.series.draw(left_product(self._scaled, residuals[piece]), rng)
            fields = zip(rotated, left_product(self.basis, rotated), strict=True)
            latents += [Latent(at_sites, [TermDraw(lift(each, prior, at_sites))]) for each, at_sites in fields]
        return latents

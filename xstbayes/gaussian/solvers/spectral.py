"""The spectral solver: complete data and one nugget.

The field's root B is rotated so that BᵀB is diagonal. Each of its coordinates is then a series of its
own, with a banded precision `Q + λ / nugget`.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import left_product
from xstbayes.gaussian.process import Autoregression
from xstbayes.gaussian.solvers.base import Factor, LowRank, Products, inner, noise_products, site_sums
from xstbayes.gaussian.solvers.series import Series
from xstbayes.gaussian.system import Latent, System

_CACHED_VALUES = 2**16
# A matrix product does about this many times the work of a loop over picked rows, in the same time.
_PRODUCT_GAIN = 50


def keeps_low_rank(terms: int, sites: int, rank: int) -> bool:
    """Whether the products of site terms with uniform loadings are left as a `LowRank` matrix."""
    return terms == 1 and 3 * rank <= sites


class Spectral(Factor):
    separates = True

    def __init__(self, system: System) -> None:
        self.system, process = system, system.field.process
        assert isinstance(process, Autoregression) and system.frame.complete
        self.nugget = nugget = system.nugget.item()
        self.basis, self._norms = system.field.covariance.principal()
        bands, prior = process.precision(system.frame.lengths)
        self.series = Series(bands, self._norms[:, None] / nugget)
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
        solved, few = np.empty((len(sites), len(values))), len(sites) * _PRODUCT_GAIN < values[0].size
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
        if keeps_low_rank(len(loadings), *basis.shape):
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
        if all(len(loading) == 1 for loading in loadings):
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
        if any(len(loading) > 1 for loading in loadings):
            return super().separable_products(space, time, loadings)
        return ((squares, sums) for squares, sums, *_ in self.separable_parts(space, time, loadings))

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[Latent]:
        lift, prior = self.system.field.covariance.lift_principal, partial(self.system.field_prior, rng=rng)
        latents = []
        for piece in self._pieces(residuals):
            rotated = self.series.draw(left_product(self._scaled, residuals[piece]), rng)
            fields = zip(rotated, left_product(self.basis, rotated), strict=True)
            latents += [Latent(lift(each, prior, at_sites), [], [], at_sites) for each, at_sites in fields]
        return latents

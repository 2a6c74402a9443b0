"""The spectral solver: complete data, and errors whose precision W is the same at every step.

The field's root B is rotated so that Bᵀ W B is diagonal. Each of its coordinates is then a series of its
own, with a banded precision `Q + λ`.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.covariance import AtSites, WhiteDraws
from xstbayes.gaussian.linalg import cholesky, invert, left_product, log_determinant
from xstbayes.gaussian.solvers.base import LowRank, Products, Solver, inner, noise_products, site_sums
from xstbayes.gaussian.solvers.series import Series
from xstbayes.gaussian.system import GaussianSystem, LatentDraw, TermDraw

# So many values stay in the processor's cache.
_CACHED_VALUES = 2**16
# A matrix product does about this many times the work of a loop over picked rows, in the same time.
_PRODUCT_GAIN = 50
# With this many sites for each coordinate of the field, a low-rank matrix is cheaper than a dense one.
_SITES_A_COORDINATE = 3


def _keeps_low_rank(system: GaussianSystem, sites: int, rank: int) -> bool:
    """Whether the products of site terms with uniform loadings are left as a `LowRank` matrix."""
    return len(system.site_terms) == system.nugget.size == 1 and _SITES_A_COORDINATE * rank <= sites


class Spectral(Solver):
    name = "spectral"
    separates = True

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        return system.frame.complete and system.nugget.shape[1] == 1 and system.separable and len(system.fields) == 1

    @classmethod
    def rewards_filling(cls, filled: GaussianSystem) -> bool:
        return cls.takes(filled) and not filled.error_covariance

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        sites, steps, rank, loaded = size.sites, size.steps, size.rank, size.site_columns
        products = 6 * rank**3 + 2 * size.points * rank * size.columns
        if system.nugget.size > 1 or not isinstance(system.fields[0].covariance, AtSites):
            products += 4 * sites * rank**2  # its root has to be rotated
        if system.error_covariance:
            products += sites**2 * (2 * sites + 4 * rank + 2 * steps * size.columns)
        passes = 50 * rank**2 + 3 * size.points * size.columns
        passes += rank * steps * (12 + 6 * size.columns + 8 * len(system.site_terms))
        held = 4 * sites * rank + 6 * rank * steps
        if not all(term.uniform for term in system.site_terms):
            products += 2 * loaded**2 * rank * steps
            passes += 10 * loaded * rank * steps
            held += 3 * loaded * rank * steps
        solve = seconds(4 * size.points * rank, 3 * size.points + 6 * rank * steps)
        return Cost(seconds(products, passes, 30), solve, held, _keeps_low_rank(system, sites, rank))

    def __init__(self, system: GaussianSystem) -> None:
        self.system, (self.field,) = system, system.fields
        self._uniform, covariance = all(term.uniform for term in system.site_terms), self.field.covariance
        self._linked, noise_logdet = None, system.noise_logdet
        if system.error_covariance:
            lower = cholesky(system.error_covariance.add_to(np.diag(system.nugget[:, 0])))
            self._linked, noise_logdet = invert(lower), sum(system.frame.lengths) * log_determinant(lower)
        if system.nugget.size == 1:
            self._rotation, (self.basis, self._norms) = None, covariance.principal()
            shifts = self._norms / system.nugget.item()
        else:
            shifts, self._rotation = np.linalg.eigh(covariance.root.T @ self.weigh(covariance.root))
            self.basis = covariance.root @ self._rotation
        #: W times the basis.
        self.weighted = self.weigh(self.basis)
        bands, prior = self.field.autoregression.precision(system.frame.lengths)
        self.series = Series(bands, np.maximum(shifts, 0.0)[:, None])
        self.logdet = self.series.logdet - len(shifts) * prior + noise_logdet

    def weigh(self, values: Array) -> Array:
        """Return W times (..., site, column) values."""
        return values / self.system.nugget if self._linked is None else self._linked @ values

    @cached_property
    def noise_precision(self) -> Array:
        return self.weigh(np.eye(len(self.basis))) if self._linked is None else self._linked

    def _pieces(self, values: Array) -> list[slice]:
        """Split (column, site, step) values into pieces that stay in the cache, unless the basis would not."""
        size = max(_CACHED_VALUES, self.basis.size) // values[0].size or 1
        return [slice(start, start + size) for start in range(0, len(values), size)]

    def solve(self, values: Array) -> Array:
        solved = np.empty(values.shape)
        for piece in self._pieces(values):
            explained = left_product(self.basis, self.series.solve(left_product(self.weighted.T, values[piece])))
            solved[piece] = self.weigh(np.subtract(values[piece], explained, out=explained))
        return solved

    def solve_at(self, values: Array, sites: Array, steps: Array) -> Array:
        """Return what `solve` gives at some points, as (point, column)."""
        solved = np.empty((len(sites), len(values)))
        few = len(sites) * _PRODUCT_GAIN < values[0].size
        for piece in self._pieces(values):
            rotated = self.series.solve(left_product(self.weighted.T, values[piece]))
            if few:
                explained = np.einsum("pr,krp->kp", self.weighted[sites], rotated[:, :, steps])
            else:
                explained = left_product(self.weighted, rotated)[:, sites, steps]
            solved[:, piece] = (self.weigh(values[piece])[:, sites, steps] - explained).T
        return solved

    def responses(self, loadings: list[Array]) -> Array:
        """Return `(Q + λ)⁻¹ loading`, as (term, rank, step), for uniform loadings."""
        return self.series.solve(np.repeat(np.stack(loadings), self.basis.shape[1], axis=1))

    def site_products(self, loadings: list[Array], responses: Array) -> Array | LowRank:
        """Return Gᵀ V⁻¹ G for uniform loadings. They keep the rotation, so their products are diagonal in it."""
        weighted, series, terms = self.weighted, np.concatenate(loadings), range(len(loadings))
        dips, levels = responses @ series.T, series @ series.T
        if _keeps_low_rank(self.system, *weighted.shape):
            nugget = self.system.nugget.item()
            return LowRank(levels.item() / nugget, self.basis, dips[0, :, 0] / nugget**2, self._norms)
        precision = self.noise_precision
        return np.block(
            [[levels[i, j] * precision - weighted * dips[i, :, j] @ weighted.T for j in terms] for i in terms]
        )

    def _project(self, columns: Array) -> Array:
        """Return `Bᵀ W columns`. A column that is the same at every site needs no matrix product."""
        regression, scaled = self.system.regression, self.weighted.T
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
        weighted, projected, nugget = self.weighted, self._project(columns), self.system.nugget
        solved = self.series.solve(projected)
        whole = inner(columns, columns) / nugget.item() if nugget.size == 1 else inner(columns, self.weigh(columns))
        xx = whole - inner(projected, solved)
        if not loadings:
            return Products(xx, np.zeros((0, len(columns))), np.zeros((0, 0)))
        if self._uniform:
            sums = [self.weigh((columns @ each[0]).T) - weighted @ (solved @ each[0]).T for each in loadings]
            return Products(xx, np.concatenate(sums), self.site_products(loadings, self.responses(loadings)))
        stacked = np.concatenate([weighted[:, :, None] * loading[:, None, :] for loading in loadings])
        gg = noise_products(self.system.weights, loadings) - inner(stacked, self.series.solve(stacked))
        return Products(xx, site_sums(self.weigh(columns) - weighted @ solved, loadings), gg)

    def separable_parts(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[tuple[Array, ...]]:
        """Yield `separable_products` for uniform loadings, and the two factors of the columns in the basis."""
        projected, pulled = space @ self.weighted, self.weigh(space.T)
        lengths = np.vecdot(space, pulled.T)
        for series in time:
            response = self.responses([series[None]])[0]
            squares = lengths * (series @ series) - projected**2 @ (response @ series)
            sums = [
                pulled * (each[0] @ series) - self.weighted @ (projected * (response @ each[0])).T for each in loadings
            ]
            yield squares, np.concatenate([np.zeros((0, len(space))), *sums]), projected, response

    def separable_products(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[tuple[Array, Array]]:
        if not self._uniform:
            return super().separable_products(space, time, loadings)
        return ((squares, sums) for squares, sums, *_ in self.separable_parts(space, time, loadings))

    def _latent(self, rotated: Array, prior: WhiteDraws, at_sites: Array) -> LatentDraw:
        covariance = self.field.covariance
        if self._rotation is None:
            return LatentDraw(at_sites, [TermDraw(covariance.lift_principal(rotated, prior, at_sites))])
        return LatentDraw(at_sites, [TermDraw(covariance.lift(self._rotation @ rotated, prior, at_sites))])

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        prior, latents = self.field.prior(self.system.frame, rng), []
        for piece in self._pieces(residuals):
            rotated = self.series.draw(left_product(self.weighted.T, residuals[piece]), rng)
            fields = zip(rotated, left_product(self.basis, rotated), strict=True)
            latents += [self._latent(each, prior, at_sites) for each, at_sites in fields]
        return latents

"""The spectral solver: complete data, and errors whose precision W is the same at every step.

The data are `y_t = B z_t + errors`, and each of the field's coordinates z is a series with the precision Q in time.
Any rotation of the root B is a root too. The *basis* is the rotation for which

    Bᵀ W B = diag(λ)

Given the data, the coordinates are then still independent series, and the k-th has the banded precision `Q + λ_k I`.
`Series` factorises them all, and `(Q + λ)⁻¹` below means a solve for each coordinate with its λ. Then

    log |V| = Σ_k log |Q + λ_k I| − rank · log |Q| − steps · log |W|
    V⁻¹ y = W (y − B (Q + λ)⁻¹ Bᵀ W y)

and the coordinates have the mean `(Q + λ)⁻¹ Bᵀ W y`.

A column that is a product `a ⊗ f` of a pattern in space and a series in time needs no full solve. With
`r_k = (Q + λ_k I)⁻¹ f`, the *smoothed* series, and `p = Bᵀ W a`,

    (a′ ⊗ f′)ᵀ V⁻¹ (a ⊗ f) = (a′ᵀ W a) (f′ᵀ f) − Σ_k p′_k p_k (f′ᵀ r_k)

The columns of a site term with a uniform loading are of that kind, and so are a field's covariances with a target.
"""

from collections.abc import Iterator
from dataclasses import dataclass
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


@dataclass(frozen=True)
class SeparableProducts:
    """The products of the columns `c = a ⊗ f`, for one series f and the pattern a of each target."""

    squares: Array  # (target,): cᵀ V⁻¹ c
    sums: Array  # (term · site, target): Gᵀ V⁻¹ c
    projected: Array  # (target, rank): p = Bᵀ W a
    smoothed: Array  # (rank, step): r = (Q + λ)⁻¹ f


class Spectral(Solver):
    """The basis, and the factors of its coordinates' precisions in time."""

    name = "spectral"
    separates = True

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        # The products of a loading that differs between sites take the errors as independent.
        if system.error_covariance and not all(term.uniform for term in system.site_terms):
            return False
        has_one_separable_field = len(system.fields) == 1 and system.separable
        nugget_is_constant_in_time = system.nugget.shape[1] == 1
        return system.frame.complete and nugget_is_constant_in_time and has_one_separable_field

    @classmethod
    def rewards_filling(cls, filled: GaussianSystem) -> bool:
        return cls.takes(filled) and not filled.error_covariance

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        sites = size.sites
        steps = size.steps
        rank = size.rank
        products = 6 * rank**3 + 2 * size.points * rank * size.columns
        if system.nugget.size > 1 or not isinstance(system.fields[0].covariance, AtSites):
            products += 4 * sites * rank**2  # its root has to be rotated
        if system.error_covariance:
            products += sites**2 * (2 * sites + 4 * rank + 2 * steps * size.columns)
        passes = 50 * rank**2 + 3 * size.points * size.columns
        passes += rank * steps * (12 + 6 * size.columns + 8 * len(system.site_terms))
        held = 4 * sites * rank + 6 * rank * steps
        if not all(term.uniform for term in system.site_terms):
            # Each column of G is then solved for in the basis.
            products += 2 * size.site_columns**2 * rank * steps
            passes += 10 * size.site_columns * rank * steps
            held += 3 * size.site_columns * rank * steps
        return Cost(
            factorise=seconds(products, passes, calls=30),
            solve=seconds(4 * size.points * rank, passes=3 * size.points + 6 * rank * steps),
            held=held,
            low_rank=_keeps_low_rank(system, sites, rank),
        )

    # The factorisation

    def __init__(self, system: GaussianSystem) -> None:
        self.system = system
        (self.field,) = system.fields
        self._loadings_are_uniform = all(term.uniform for term in system.site_terms)

        #: W as a (site, site) matrix if the errors are correlated, and otherwise None.
        self._error_precision: Array | None = None
        noise_logdet = system.noise_logdet
        if system.error_covariance:
            lower = cholesky(system.error_covariance.add_to(np.diag(system.nugget[:, 0])))
            self._error_precision = invert(lower)
            noise_logdet = sum(system.frame.lengths) * log_determinant(lower)

        covariance = self.field.covariance
        #: What takes coordinates in the basis to those in the field's root, or None if the basis is its principal root.
        self._rotation: Array | None = None
        if system.nugget.size == 1:
            # W is a multiple of the identity, so any root with orthogonal columns will do.
            self.basis, self._squared_norms = covariance.principal()
            eigenvalues = self._squared_norms / system.nugget.item()
        else:
            eigenvalues, self._rotation = np.linalg.eigh(covariance.root.T @ self.weigh(covariance.root))
            self.basis = covariance.root @ self._rotation
        #: W B, as (site, rank).
        self.weighted_basis = self.weigh(self.basis)

        bands, prior_logdet = self.field.autoregression.precision(system.frame.lengths)
        self.series = Series(bands, shifts=np.maximum(eigenvalues, 0.0)[:, None])
        self.logdet = self.series.logdet - len(eigenvalues) * prior_logdet + noise_logdet

    def weigh(self, values: Array) -> Array:
        """Return W times (..., site, column) values."""
        if self._error_precision is None:
            return values / self.system.nugget
        return self._error_precision @ values

    @cached_property
    def noise_precision(self) -> Array:
        """W as a (site, site) matrix."""
        if self._error_precision is None:
            return self.weigh(np.eye(len(self.basis)))
        return self._error_precision

    # Solves

    def _batches(self, values: Array) -> list[slice]:
        """Split (column, site, step) values into batches that stay in the cache, unless the basis would not."""
        batch_values = max(_CACHED_VALUES, self.basis.size)
        batch_size = max(batch_values // values[0].size, 1)
        return [slice(start, start + batch_size) for start in range(0, len(values), batch_size)]

    def _coordinate_means(self, values: Array) -> Array:
        """Return `(Q + λ)⁻¹ Bᵀ W values` as (column, rank, step), for (column, site, step) values."""
        return self.series.solve(left_product(self.weighted_basis.T, values))

    def solve(self, values: Array) -> Array:
        solved = np.empty(values.shape)
        for batch in self._batches(values):
            field = left_product(self.basis, self._coordinate_means(values[batch]))
            solved[batch] = self.weigh(np.subtract(values[batch], field, out=field))
        return solved

    def solve_at(self, values: Array, sites: Array, steps: Array) -> Array:
        """Return what `solve` gives at some points, as (point, column)."""
        solved = np.empty((len(sites), len(values)))
        points_are_few = len(sites) * _PRODUCT_GAIN < values[0].size
        for batch in self._batches(values):
            coordinates = self._coordinate_means(values[batch])
            if points_are_few:
                weighted_field = np.einsum("pr,krp->kp", self.weighted_basis[sites], coordinates[:, :, steps])
            else:
                weighted_field = left_product(self.weighted_basis, coordinates)[:, sites, steps]
            solved[:, batch] = (self.weigh(values[batch])[:, sites, steps] - weighted_field).T
        return solved

    # Products

    def smoothed_loadings(self, loadings: list[Array]) -> Array:
        """Return `(Q + λ)⁻¹ loading`, as (term, rank, step), for uniform (1, step) loadings."""
        rank = self.basis.shape[1]
        return self.series.solve(np.repeat(np.stack(loadings), rank, axis=1))

    def site_products(self, loadings: list[Array], smoothed_loadings: Array) -> Array | LowRank:
        """Return Gᵀ V⁻¹ G for uniform loadings f, given their `smoothed_loadings` r.

        The block of terms i and j is `(f_iᵀ f_j) W − W B diag(f_jᵀ r_i) Bᵀ W`.
        """
        weighted_basis = self.weighted_basis
        in_time = np.concatenate(loadings)
        levels = in_time @ in_time.T  # (term, term)
        dips = smoothed_loadings @ in_time.T  # (term, rank, term)
        if _keeps_low_rank(self.system, *weighted_basis.shape):
            nugget = self.system.nugget.item()
            return LowRank(levels.item() / nugget, self.basis, dips[0, :, 0] / nugget**2, self._squared_norms)

        def block(i: int, j: int) -> Array:
            return levels[i, j] * self.noise_precision - weighted_basis * dips[i, :, j] @ weighted_basis.T

        terms = range(len(loadings))
        return np.block([[block(i, j) for j in terms] for i in terms])

    def _project(self, columns: Array) -> Array:
        """Return `Bᵀ W X`, as (column, rank, step). A column that is the same at every site needs no matrix product."""
        regression = self.system.regression
        is_uniform = np.zeros(len(columns), dtype=bool)
        # The regression's columns come just before the response, which is the last.
        is_uniform[len(columns) - 1 - len(regression.columns) : -1] = regression.uniform
        projection = self.weighted_basis.T
        projected = np.empty((len(columns), len(projection), columns.shape[2]))
        for column, uniform, out in zip(columns, is_uniform, projected, strict=True):
            if uniform:
                np.multiply(projection.sum(axis=1)[:, None], column[0], out=out)
            else:
                np.matmul(projection, column, out=out)
        return projected

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        """Return the products under W, less those of the projections `Bᵀ W [X, G]` under `(Q + λ)⁻¹`."""
        weighted_basis = self.weighted_basis
        nugget = self.system.nugget
        projected = self._project(columns)
        coordinates = self.series.solve(projected)
        if nugget.size == 1:
            under_noise = inner(columns, columns) / nugget.item()
        else:
            under_noise = inner(columns, self.weigh(columns))
        xx = under_noise - inner(projected, coordinates)
        if not loadings:
            return Products(xx, gx=np.zeros((0, len(columns))), gg=np.zeros((0, 0)))

        if self._loadings_are_uniform:
            # Summing over the steps first leaves one small product with the basis.
            sums = [
                self.weigh((columns @ loading[0]).T) - weighted_basis @ (coordinates @ loading[0]).T
                for loading in loadings
            ]
            return Products(
                xx, gx=np.concatenate(sums), gg=self.site_products(loadings, self.smoothed_loadings(loadings))
            )

        # This is Bᵀ W G, as (term · site, rank, step).
        projected_sites = np.concatenate([weighted_basis[:, :, None] * loading[:, None, :] for loading in loadings])
        gg = noise_products(self.system.weights, loadings) - inner(projected_sites, self.series.solve(projected_sites))
        gx = site_sums(self.weigh(columns) - weighted_basis @ coordinates, loadings)
        return Products(xx, gx, gg)

    def separable_parts(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[SeparableProducts]:
        """Yield the products for each row f of `time`, given the (target, site) patterns a and uniform loadings."""
        projected = space @ self.weighted_basis
        weighted_space = self.weigh(space.T)
        space_squares = np.vecdot(space, weighted_space.T)
        for series in time:
            smoothed = self.smoothed_loadings([series[None]])[0]
            squares = space_squares * (series @ series) - projected**2 @ (smoothed @ series)
            sums = [
                weighted_space * (loading[0] @ series) - self.weighted_basis @ (projected * (smoothed @ loading[0])).T
                for loading in loadings
            ]
            yield SeparableProducts(squares, np.concatenate([np.zeros((0, len(space))), *sums]), projected, smoothed)

    def separable_products(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[tuple[Array, Array]]:
        if not self._loadings_are_uniform:
            return super().separable_products(space, time, loadings)
        return ((parts.squares, parts.sums) for parts in self.separable_parts(space, time, loadings))

    # Draws

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        """Draw each coordinate with the precision `Q + λ` and the mean `(Q + λ)⁻¹ Bᵀ W residuals`."""
        prior = self.field.prior(self.system.frame, rng)
        latents = []
        for batch in self._batches(residuals):
            drawn = self.series.draw(left_product(self.weighted_basis.T, residuals[batch]), rng)
            for coordinates, at_sites in zip(drawn, left_product(self.basis, drawn), strict=True):
                nodes = self._at_nodes(coordinates, prior, at_sites)
                latents.append(LatentDraw(at_sites, [TermDraw(nodes)]))
        return latents

    def _at_nodes(self, coordinates: Array, prior: WhiteDraws, at_sites: Array) -> Array:
        """Draw the field at its nodes, given its (rank, step) coordinates in the basis."""
        covariance = self.field.covariance
        if self._rotation is None:
            return covariance.lift_principal(coordinates, prior, at_sites)
        return covariance.lift(self._rotation @ coordinates, prior, at_sites)

"""What a solver provides: a factorisation of V, the covariance of what varies in time.

The solvers share this notation.

    V   The covariance, among the observed points, of the fields, the noise and any terms that the solver holds.
    W   The precision of the noise. Unless the errors are correlated it is diagonal: `system.weights`.
    B   A field's root in space, which takes its whitened coordinates to the sites.
    Q   The precision in time of those coordinates.
    X   All the dense columns, each a (site, step) array, with the response last. `conditional` calls them D.
    G   The site terms' columns, one for each term and site: the term's loading at that site, and 0 elsewhere.

A likelihood needs `logdet`, which is `log |V|`, and the `products` of X and G under V⁻¹. `Conditional` does the rest.
G is never written out, since it is nearly all zeros: it is passed as `loadings`, a (site or 1, step) array for each
term.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from scipy import sparse

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import left_product
from xstbayes.gaussian.process import Autoregression
from xstbayes.gaussian.solvers.series import Series
from xstbayes.gaussian.system import Frame, GaussianSystem, LatentDraw, StepTerm, TermDraw

# Columns are solved for, and fields drawn, in batches of about this many values.
_MOST_VALUES = 2**22
# For up to this many pairs of long rows, BLAS spends longer packing them than multiplying.
_FEW_PAIRS = 16


@dataclass(frozen=True)
class LowRank:
    """The matrix `level · I − basis diag(dips) basisᵀ`. The basis is orthogonal, of squared `norms`."""

    level: float
    basis: Array  # (site, rank)
    dips: Array  # (rank,)
    norms: Array  # (rank,)

    def __matmul__(self, right: Array) -> Array:
        coordinates = (right.T @ self.basis) * self.dips
        return self.level * right - self.basis @ coordinates.T

    def dense(self) -> Array:
        """Return the (site, site) matrix."""
        return self.level * np.eye(len(self.basis)) - self.basis * self.dips @ self.basis.T


@dataclass
class Products:
    """Products under V⁻¹ of the dense columns X and of G, which has a column for each site term and site."""

    xx: Array  # (column, column): Xᵀ V⁻¹ X
    gx: Array  # (term · site, column): Gᵀ V⁻¹ X
    gg: Array | LowRank  # (term · site, term · site): Gᵀ V⁻¹ G
    halves: Array | None = None  # (column, ...): what `draw_given_halves` takes for each column of X, if it is kept


class ColumnsAtValues:
    """The matrix [X, G], with a row for each value. G is written out on demand, with a `floor` for its zeros."""

    def __init__(self, frame: Frame, columns: Array, loadings: list[Array], floor: float = 0.0) -> None:
        site_count = len(frame.observed)
        sites, _ = frame.values
        self._floor = floor
        self._site_columns = len(loadings) * site_count
        self.width = len(columns) + self._site_columns
        #: X, as (value, column).
        self.dense = frame.at_values(columns).T
        #: The (value, term) entries of G, and their columns in it.
        self._entries = np.reshape([frame.at_values(loading) for loading in loadings], (len(loadings), len(sites))).T
        self._places = sites[:, None] + site_count * np.arange(len(loadings))

    def rows(self, values: slice) -> Array:
        """Return some (value, column) rows."""
        dense = self.dense[values]
        count, dense_width = dense.shape
        rows = np.full((count, self.width), self._floor)
        rows[:, :dense_width] = dense
        rows[np.arange(count)[:, None], dense_width + self._places[values]] = self._entries[values]
        return rows

    def site_sums(self, right: Array) -> Array:
        """Return `Gᵀ right`, for (value, column) values."""
        count, terms = self._entries.shape
        if not terms:
            return np.zeros((0, right.shape[1]))
        stored = (self._entries.ravel(), self._places.ravel(), terms * np.arange(count + 1))
        return sparse.csc_array(stored, shape=(self._site_columns, count)) @ right


class Solver(ABC):
    """A factorisation of V, which covers the noise, the fields, and any other terms that the solver holds."""

    #: What ``fit(solver=...)`` calls it.
    name: ClassVar[str]
    #: Whether V covers the step terms. If not, each of their innovations is a dense column.
    holds_step_terms: ClassVar[bool] = False
    #: Whether V covers the site terms. If so, G has no columns.
    holds_site_terms: ClassVar[bool] = False
    #: Whether it overrides `separable_products` with a way that needs no solve for each column.
    separates: ClassVar[bool] = False
    #: If it has a `diagonal`, the cost of a likelihood with each value's precision, over that of a likelihood.
    with_diagonal: ClassVar[float | None] = None
    #: Whether it forms covariances among the sites, or their roots.
    dense_in_space: ClassVar[bool] = True
    #: How many times cheaper it must be than drawing the gaps, for MCMC to prefer it.
    handicap_in_a_chain: ClassVar[float] = 1.0
    system: GaussianSystem
    #: The log determinant of V.
    logdet: float

    @abstractmethod
    def __init__(self, system: GaussianSystem) -> None:
        """Factorise V, and set `system` and `logdet`."""

    @classmethod
    @abstractmethod
    def takes(cls, system: GaussianSystem) -> bool:
        """Whether it can factorise this system."""

    @classmethod
    def rewards_filling(cls, filled: GaussianSystem) -> bool:
        """Whether it is so quick on this system with no gaps that a sampler may do well to draw them."""
        return False

    @classmethod
    @abstractmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        """Count the work and the memory that it would take on this system."""

    @classmethod
    def holds(cls, term: StepTerm) -> bool:
        """Whether V covers a step term. A filter spreads each of its values over later steps, which no state holds."""
        return cls.holds_step_terms and not term.filter.order

    @abstractmethod
    def solve(self, values: Array) -> Array:
        """Return V⁻¹ values for (column, site, step) values. Gaps are ignored, and come back as 0."""

    def solve_values(self, right: Array) -> Array:
        """Return `V⁻¹ right`, for (value, column) values, which it may overwrite."""
        frame = self.system.frame
        return frame.at_values(self.solve(frame.at_points(right.T))).T

    @abstractmethod
    def products(self, columns: Array, loadings: list[Array]) -> Products:
        """Return the products of the site terms' loadings and of (column, site, step) columns.

        The last columns are the regression's and the response.
        """

    @abstractmethod
    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        """Draw the terms that V covers, given each of the (draw, site, step) responses less every other term."""

    def draw_given_halves(self, halves: Array, rng: np.random.Generator) -> list[LatentDraw]:
        """Do as `draw` does, for residuals that are sums of columns, given the same sums of the products' `halves`."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """Return the (site, step) diagonal of V⁻¹, which is only meaningful where observed."""
        raise NotImplementedError

    def step_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield the values of one or more whole steps, with their block of V⁻¹, until all the values are covered.

        It yields nothing unless the blocks cost about as little as the diagonal.
        """
        yield from ()

    def separable_products(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[tuple[Array, Array]]:
        """For each row of `time`, yield cᵀ V⁻¹ c and Gᵀ V⁻¹ c for the columns c = outer(row of `space`, that row).

        They are (target,) and (term · site, target). Kriging variances are made of them.
        """
        batch_count = min(len(space), 1 + space.size * time.shape[1] // _MOST_VALUES)
        batches = np.array_split(space, batch_count)
        for series in time:
            squares = []
            sums = []
            for batch in batches:
                solved = self.solve(batch[:, :, None] * series)
                squares.append(np.vecdot(solved @ series, batch))
                sums.append(site_sums(solved, loadings))
            yield np.concatenate(squares), np.hstack(sums)


class ValueSolver(Solver):
    """A solver of separable fields that works on the values alone, so that a gap costs it nothing."""

    @abstractmethod
    def solve_values(self, right: Array) -> Array: ...

    def solve(self, values: Array) -> Array:
        frame = self.system.frame
        right = np.ascontiguousarray(frame.at_values(values).T, dtype=float)
        return frame.at_points(self.solve_values(right).T)

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        return draw_by_kriging(self, residuals, rng)


def kriging_draw_seconds(size: Size) -> float:
    """Return what `draw_by_kriging` takes beyond its solve and its fields' normals: the noise, the roots and Q⁻¹."""
    return seconds(products=6 * size.points * size.rank, passes=10 * size.points + 15 * size.rank * size.steps)


def draw_by_kriging(solver: Solver, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
    """Draw the fields as a prior draw, plus the kriging of what that leaves of the data (Matheron's rule).

    With each field's whitened coordinates z* and the noise e* drawn from their prior, a field's coordinates are

        z = z* + Q⁻¹ Bᵀ V⁻¹ (residuals − Σ B z* − e*)

    This serves any solver of separable fields, since it only calls `solve`. Any root serves as B, so it takes the
    `wide` one, whose coordinates give the nodes with no further draw.
    """
    width = sum(field.covariance.wide.shape[1] for field in solver.system.fields)
    batch_size = max(_MOST_VALUES // (width * residuals.shape[2]), 1)
    latents = []
    for start in range(0, len(residuals), batch_size):
        latents += _draw_batch_by_kriging(solver, residuals[start : start + batch_size], rng)
    return latents


def _draw_batch_by_kriging(solver: Solver, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
    system = solver.system
    roots = [field.covariance.wide for field in system.fields]
    priors = [field.prior(system.frame, rng) for field in system.fields]
    # Each field's z*, as (draw, coordinate, step).
    whites = [np.stack([prior(root.shape[1]) for _ in residuals]) for root, prior in zip(roots, priors, strict=True)]
    simulated = sum(map(left_product, roots, whites)) + system.draw_noise(residuals.shape, rng)
    solved = solver.solve(residuals - simulated)

    latents = [LatentDraw(np.zeros(residuals.shape[1:])) for _ in residuals]
    for field, root, white in zip(system.fields, roots, whites, strict=True):
        in_time = partial(times_covariance_in_time, field.autoregression, system.frame.lengths)
        # Q⁻¹ and Bᵀ act on different axes, so Q⁻¹ goes where the series are fewer.
        if root.shape[1] <= len(root):
            white += in_time(left_product(root.T, solved))
        else:
            white += left_product(root.T, in_time(solved))
        for latent, coordinates, at_sites in zip(latents, white, left_product(root, white), strict=True):
            latent.fields.append(TermDraw(field.covariance.at_nodes(coordinates, at_sites)))
            latent.total += at_sites
    return latents


def times_covariance_in_time(process: Autoregression, lengths: tuple[int, ...], values: Array) -> Array:
    """Apply Q⁻¹ along the steps of (draw, coordinate, step) values."""
    if not process.order:
        return values
    bands, _ = process.precision(lengths)
    series = Series(bands, shifts=np.zeros((1, 1)))
    return series.solve(values.reshape(-1, 1, values.shape[2])).reshape(values.shape)


def site_sums(values: Array, loadings: list[Array]) -> Array:
    """Return Gᵀ values, as (term · site, column), for (column, site, step) values."""
    if not loadings:
        return np.zeros((0, len(values)))
    sums = []
    for loading in loadings:
        if len(loading) == 1:
            sums.append(values @ loading[0])
        else:
            sums.append(np.einsum("kst,st->ks", values, loading))
    return np.concatenate(sums, axis=1).T


def inner(left: Array, right: Array) -> Array:
    """Return the (left, right) inner products of two stacks of arrays."""
    left = left.reshape(len(left), -1)
    right = right.reshape(len(right), -1)
    if len(left) * len(right) <= _FEW_PAIRS:
        return np.vecdot(left[:, None], right)
    return left @ right.T


def noise_products(weights: Array, loadings: list[Array]) -> Array:
    """Return Gᵀ W G for (site, step) weights. Its block for each pair of terms is diagonal."""
    sites = len(weights)
    terms = len(loadings)
    products = np.zeros((terms, sites, terms, sites))
    diagonal = np.arange(sites)
    for i, row_loading in enumerate(loadings):
        for j, column_loading in enumerate(loadings):
            products[i, diagonal, j, diagonal] = (weights * (row_loading * column_loading)).sum(axis=1)
    return products.reshape(terms * sites, terms * sites)


def split_products(products: Array, column_count: int) -> Products:
    """Return the blocks of `[X, G]ᵀ V⁻¹ [X, G]`, where X has `column_count` columns."""
    dense = slice(None, column_count)
    by_site = slice(column_count, None)
    return Products(products[dense, dense], products[by_site, dense], products[by_site, by_site])

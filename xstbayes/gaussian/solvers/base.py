"""What a solver provides: a factorisation of V, the covariance of what varies in time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size
from xstbayes.gaussian.linalg import left_product
from xstbayes.gaussian.solvers.series import Series
from xstbayes.gaussian.system import GaussianSystem, LatentDraw, StepTerm, TermDraw

# Columns are solved for in batches of about this many values.
_MOST_VALUES = 2**22
# For up to this many pairs of long rows, BLAS spends longer packing them than multiplying.
_FEW_PAIRS = 16


@dataclass(frozen=True)
class LowRank:
    """The matrix `level · I − basis diag(dips) basisᵀ`. The basis is orthogonal, of squared `norms`."""

    level: float
    basis: Array
    dips: Array
    norms: Array

    def __matmul__(self, right: Array) -> Array:
        return self.level * right - self.basis @ ((right.T @ self.basis) * self.dips).T

    def dense(self) -> Array:
        return self.level * np.eye(len(self.basis)) - self.basis * self.dips @ self.basis.T


@dataclass
class Products:
    """Products under V⁻¹ of the dense columns X and of G, which has a column for each site term and site."""

    xx: Array
    gx: Array
    gg: Array | LowRank


class Solver(ABC):
    """V covers the noise and the fields, and whichever other terms the solver says it holds."""

    #: What ``fit(solver=...)`` calls it.
    name: ClassVar[str]
    holds_step_terms: ClassVar[bool] = False
    holds_site_terms: ClassVar[bool] = False
    #: Whether `logdet` is computed, and not estimated.
    exact: ClassVar[bool] = True
    #: Whether it has a `separable_products` of its own, which needs no solve for each column.
    separates: ClassVar[bool] = False
    #: If it has a `diagonal`, the cost of a likelihood with each value's precision, over that of a likelihood.
    with_diagonal: ClassVar[float | None] = None
    #: Whether it forms covariances among the sites, or their roots.
    dense_in_space: ClassVar[bool] = True
    #: How many times cheaper it must be than drawing the gaps, for MCMC to prefer it.
    handicap_in_a_chain: ClassVar[float] = 1.0
    system: GaussianSystem
    logdet: float

    @abstractmethod
    def __init__(self, system: GaussianSystem) -> None: ...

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
    def cost(cls, system: GaussianSystem, size: Size) -> Cost: ...

    @classmethod
    def holds(cls, term: StepTerm) -> bool:
        """Whether V covers a step term. A filter spreads each of its values over later steps, which no state holds."""
        return cls.holds_step_terms and not term.filter.order

    @abstractmethod
    def solve(self, values: Array) -> Array:
        """Return V⁻¹ values for (column, site, step) values. Gaps are ignored, and come back as 0."""

    @abstractmethod
    def products(self, columns: Array, loadings: list[Array]) -> Products:
        """Return the products of the site terms' loadings and of (column, site, step) columns.

        The last columns are the regression's and the response.
        """

    @abstractmethod
    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        """Draw the terms that V covers, given each of the (draw, site, step) responses less every other term."""

    def fresh_logdets(self, count: int, seed: list[int]) -> Array:
        """Return `count` independent estimates of `logdet`, for a solver that is not `exact`."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """Return the (site, step) diagonal of V⁻¹, which is only meaningful where observed."""
        raise NotImplementedError

    def step_blocks(self) -> Iterator[tuple[int, Array]]:
        """Yield steps, each with its (site, site) block of V⁻¹, if those cost about as little as the diagonal."""
        yield from ()

    def separable_products(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[tuple[Array, Array]]:
        """For each row of `time`, yield cᵀ V⁻¹ c and Gᵀ V⁻¹ c for the columns c = outer(row of `space`, that row).

        Kriging variances are made of these.
        """
        parts = np.array_split(space, min(len(space), 1 + space.size * time.shape[1] // _MOST_VALUES))
        for series in time:
            squares, sums = [], []
            for part in parts:
                solved = self.solve(part[:, :, None] * series)
                squares.append(np.vecdot(solved @ series, part))
                sums.append(site_sums(solved, loadings))
            yield np.concatenate(squares), np.hstack(sums)


def draw_by_kriging(solver: Solver, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
    """Draw the fields as a prior draw, plus the kriging of what that leaves of the data (Matheron's rule)."""
    system = solver.system
    roots = [field.covariance.root for field in system.fields]
    priors = [field.prior(system.frame, rng) for field in system.fields]
    whites = [np.stack([prior(root.shape[1]) for _ in residuals]) for root, prior in zip(roots, priors, strict=True)]
    simulated = sum(map(left_product, roots, whites)) + system.draw_noise(residuals.shape, rng)
    solved = solver.solve(residuals - simulated)
    latents = [LatentDraw(np.zeros(residuals.shape[1:])) for _ in residuals]
    for number, (field, root, white) in enumerate(zip(system.fields, roots, whites, strict=True)):
        pulled = left_product(root.T, solved)
        if field.autoregression.order:
            in_time = Series(field.autoregression.precision(system.frame.lengths)[0], np.zeros((1, 1)))
            pulled = in_time.solve(pulled.reshape(-1, 1, pulled.shape[2])).reshape(pulled.shape)
        white += pulled
        for latent, own, at_sites in zip(latents, white, left_product(root, white), strict=True):
            latent.fields.append(TermDraw(field.covariance.lift(own, priors[number], at_sites)))
            latent.signal += at_sites
    return latents


def site_sums(values: Array, loadings: list[Array]) -> Array:
    """Return Gᵀ values, as (term · site, column), for (column, site, step) values."""
    sums = [
        values @ loading[0] if len(loading) == 1 else np.einsum("kst,st->ks", values, loading) for loading in loadings
    ]
    return np.concatenate(sums, axis=1).T if sums else np.zeros((0, len(values)))


def inner(left: Array, right: Array) -> Array:
    """Return the inner products of two stacks of arrays."""
    left, right = left.reshape(len(left), -1), right.reshape(len(right), -1)
    return np.vecdot(left[:, None], right) if len(left) * len(right) <= _FEW_PAIRS else left @ right.T


def noise_products(weights: Array, loadings: list[Array]) -> Array:
    """Return Gᵀ W G, whose blocks are diagonal."""
    sites = len(weights)
    products = np.zeros((len(loadings), sites, len(loadings), sites))
    diagonal = np.arange(sites)
    for i, left in enumerate(loadings):
        for j, right in enumerate(loadings):
            products[i, diagonal, j, diagonal] = (weights * (left * right)).sum(axis=1)
    return products.reshape(len(loadings) * sites, len(loadings) * sites)

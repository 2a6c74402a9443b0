"""What a solver provides: a factorisation of V, the covariance of what varies in time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import left_product
from xstbayes.gaussian.system import Latent, System

# Columns are solved for in batches of about this many values.
_MOST_VALUES = 2**22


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


class Factor(ABC):
    """V covers the noise and the field, and whichever other terms the solver says it holds."""

    holds_paths: ClassVar[bool] = False
    holds_site_terms: ClassVar[bool] = False
    #: Whether `logdet` is computed, and not estimated.
    exact: ClassVar[bool] = True
    separates: ClassVar[bool] = False
    system: System
    logdet: float

    @abstractmethod
    def __init__(self, system: System) -> None: ...

    @abstractmethod
    def solve(self, values: Array) -> Array:
        """Return V⁻¹ values for (column, site, step) values. Gaps are ignored, and come back as 0."""

    @abstractmethod
    def products(self, columns: Array, loadings: list[Array]) -> Products:
        """Return the products of the site terms' loadings and of (column, site, step) columns.

        The last columns are the regression's and the response.
        """

    @abstractmethod
    def draw(self, residuals: Array, rng: np.random.Generator) -> list[Latent]:
        """Draw the terms that V covers, given each of the (draw, site, step) responses less every other term."""

    def separable_products(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[tuple[Array, Array]]:
        """For each row of `time`, yield cᵀ V⁻¹ c and Gᵀ V⁻¹ c for the columns c = outer(row of `space`, that row).

        Kriging variances are made of these. A solver that `separates` finds them with no solve for each column.
        """
        parts = np.array_split(space, min(len(space), 1 + space.size * time.shape[1] // _MOST_VALUES))
        for series in time:
            squares, sums = [], []
            for part in parts:
                solved = self.solve(part[:, :, None] * series)
                squares.append(np.vecdot(solved @ series, part))
                sums.append(site_sums(solved, loadings))
            yield np.concatenate(squares), np.hstack(sums)


def draw_by_kriging(
    factor: Factor, residuals: Array, rng: np.random.Generator, in_time: Array | None = None
) -> list[Latent]:
    """Draw the field as a prior draw, plus the kriging of what that leaves of the data (Matheron's rule).

    `in_time` is the field's (step, step) covariance, unless the steps are independent.
    """
    system, covariance = factor.system, factor.system.field.covariance
    root, prior = covariance.root, partial(system.field_prior, rng=rng)
    whites = np.stack([prior(root.shape[1]) for _ in residuals])
    simulated = left_product(root, whites) + np.sqrt(system.nugget) * rng.standard_normal(residuals.shape)
    pulled = left_product(root.T, factor.solve(residuals - simulated))
    whites += pulled if in_time is None else pulled @ in_time
    fields = zip(whites, left_product(root, whites), strict=True)
    return [Latent(covariance.lift(white, prior, at_sites), [], [], at_sites) for white, at_sites in fields]


def site_sums(values: Array, loadings: list[Array]) -> Array:
    """Return Gᵀ values, as (term · site, column), for (column, site, step) values."""
    sums = [
        values @ loading[0] if len(loading) == 1 else np.einsum("kst,st->ks", values, loading) for loading in loadings
    ]
    return np.concatenate(sums, axis=1).T if sums else np.zeros((0, len(values)))


def inner(left: Array, right: Array) -> Array:
    """Return the inner products of two stacks of arrays."""
    left, right = left.reshape(len(left), -1), right.reshape(len(right), -1)
    # For a few long rows, BLAS spends longer packing them than multiplying.
    return np.vecdot(left[:, None], right) if len(left) * len(right) <= 16 else left @ right.T


def noise_products(weights: Array, loadings: list[Array]) -> Array:
    """Return Gᵀ W G, whose blocks are diagonal."""
    sites = len(weights)
    products = np.zeros((len(loadings), sites, len(loadings), sites))
    diagonal = np.arange(sites)
    for i, left in enumerate(loadings):
        for j, right in enumerate(loadings):
            products[i, diagonal, j, diagonal] = (weights * (left * right)).sum(axis=1)
    return products.reshape(len(loadings) * sites, len(loadings) * sites)

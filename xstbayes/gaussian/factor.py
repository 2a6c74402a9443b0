"""What a solver provides: a factorisation of V, the covariance of what varies in time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.system import Latent, System


@dataclass(frozen=True)
class LowRank:
    """The matrix `level · I − basis diag(dips) basisᵀ`. The basis is orthogonal, of squared `norms`."""

    level: float
    basis: Array
    dips: Array
    norms: Array

    def __matmul__(self, right: Array) -> Array:
        return self.level * right - self.basis @ ((right.T @ self.basis) * self.dips).T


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
    def draw(self, residual: Array, rng: np.random.Generator) -> Latent:
        """Draw the terms that V covers, given the response less every other term."""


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

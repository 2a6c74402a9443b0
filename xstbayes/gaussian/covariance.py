"""Covariances among the sites, each with a root and a way back to the nodes that hold the field.

The nodes are the sites themselves, knots, or the vertices of a mesh. Solvers work on the whitened
coordinates `z` of `root @ z`; the field at the nodes is what a fit keeps for prediction.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property, reduce
from operator import iadd, imul
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from xstbayes._types import Array
from xstbayes.gaussian.cost import seconds
from xstbayes.gaussian.linalg import (
    INDEFINITE,
    TINY,
    IndefiniteError,
    any_root,
    backward,
    check_info,
    forward,
    pivoted_root,
)

#: Draws so many rows of whitened coordinates from their prior.
WhiteDraws = Callable[[int], Array]
# An element of a correlation matrix takes about this many passes over memory.
_CORRELATION_PASSES = 4
# Up to this many vertices a mesh's operator is quicker as a band than as a general sparse matrix.
_MOST_BANDED = 4000


class Covariance:
    """A field whose values at the sites are `wide @ w`, and at the nodes `to_nodes(w)`, for white `w`."""

    node_count: int

    def seconds(self, sites: int) -> float:
        """Estimate the cost of the covariance among the sites."""
        rank = min(sites, self.node_count)
        products = 2 * sites * rank**2 if rank < sites else 0
        return seconds(products, _CORRELATION_PASSES * sites * rank)

    @cached_property
    def wide(self) -> Array:
        raise NotImplementedError

    def to_nodes(self, white: Array) -> Array:
        raise NotImplementedError

    def draw(self, prior: WhiteDraws) -> tuple[Array, Array]:
        """Draw the field at the nodes and at the sites."""
        white = prior(self.wide.shape[1])
        return self.to_nodes(white), self.wide @ white

    @cached_property
    def matrix(self) -> Array:
        """The (site, site) covariance."""
        return self.wide @ self.wide.T

    @cached_property
    def _narrowed(self) -> tuple[Array, Array | None]:
        sites, width = self.wide.shape
        return pivoted_root(self.matrix) if width > sites else (self.wide, None)

    @property
    def root(self) -> Array:
        """A (site, rank) root with no more columns than sites."""
        return self._narrowed[0]

    def lift(self, z: Array, prior: WhiteDraws, at_sites: Array) -> Array:
        """Draw the field at the nodes given `at_sites = root @ z`."""
        root, pivots = self._narrowed
        if pivots is None:
            return self.to_nodes(z)
        wide, lower = self.wide[pivots], root[pivots]
        white = prior(wide.shape[1])
        return self.to_nodes(white + wide.T @ backward(lower, z - forward(lower, wide @ white)))

    @cached_property
    def _rotated(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.root.T @ self.root)

    def principal(self) -> tuple[Array, Array]:
        """Return a (site, rank) root whose columns are orthogonal, and their squared lengths."""
        norms, rotation = self._rotated
        return self.root @ rotation, np.maximum(norms, 0.0)

    def lift_principal(self, z: Array, prior: WhiteDraws, at_sites: Array) -> Array:
        """Do as `lift` does, for coordinates in the principal root."""
        return self.lift(self._rotated[1] @ z, prior, at_sites)


class AtSites(Covariance):
    """A field held at the sites themselves. `nodes` picks one site for each distinct position."""

    def __init__(self, matrix: Array, nodes: Array) -> None:
        self.matrix, self._nodes, self.node_count = matrix, nodes, len(nodes)

    @cached_property
    def wide(self) -> Array:
        return any_root(self.matrix)

    def to_nodes(self, white: Array) -> Array:
        return self.wide[self._nodes] @ white

    def principal(self) -> tuple[Array, Array]:
        norms, vectors = np.linalg.eigh(self.matrix)
        if norms[0] < -INDEFINITE * self.matrix.diagonal().max():
            raise IndefiniteError
        norms = np.maximum(norms, 0.0)
        return vectors * np.sqrt(norms), norms

    def lift(self, z: Array, prior: WhiteDraws, at_sites: Array) -> Array:
        return at_sites[self._nodes]

    lift_principal = lift


class Projected(Covariance):
    """A field given by its (site, k) and (node, k) loadings on white noise."""

    def __init__(self, wide: Array, node_root: Array) -> None:
        self.wide, self._node_root, self.node_count = wide, node_root, len(node_root)

    def to_nodes(self, white: Array) -> Array:
        return self._node_root @ white


class Mixed(Covariance):
    """Several responses. Each part is a covariance, and the (response, copy) matrix that mixes copies of its field."""

    def __init__(self, parts: list[tuple[Covariance, Array]], site_of: Array, response_of: Array) -> None:
        self._parts, self._site_of = [(covariance, mixing[response_of]) for covariance, mixing in parts], site_of
        self.node_count = sum(covariance.node_count * len(mixing) for covariance, mixing in parts)

    def seconds(self, sites: int) -> float:
        own = (covariance.seconds(self._site_of[-1] + 1) for covariance, _ in self._parts)
        return sum(own) + seconds(passes=_CORRELATION_PASSES * len(self._parts) * sites**2)

    @cached_property
    def matrix(self) -> Array:
        sites = self._site_of
        # Without the copy NumPy takes its symmetric product, which is slower for so few columns.
        return reduce(iadd, (imul(each.matrix.take(sites, 1)[sites], own @ own.T.copy()) for each, own in self._parts))

    @cached_property
    def wide(self) -> Array:
        return np.hstack([own[:, None] * each.wide[self._site_of] for each, mixing in self._parts for own in mixing.T])

    @cached_property
    def _narrowed(self) -> tuple[Array, Array | None]:
        if self.wide.shape[1] <= len(self.wide):
            return self.wide, None
        # The responses' units must not decide which directions count as empty.
        sds = np.sqrt(self.matrix.diagonal())[:, None] + TINY
        root, pivots = pivoted_root(self.matrix / sds / sds.T)
        return sds * root, pivots

    def to_nodes(self, white: Array) -> Array:
        copies = [each for each, mixing in self._parts for _ in mixing.T]
        own = np.split(white, np.cumsum([each.wide.shape[1] for each in copies[:-1]]))
        return np.concatenate([each.to_nodes(part) for each, part in zip(copies, own, strict=True)])


class Elements:
    """The finite-element matrices of a mesh, and the (site, vertex) weights of the sites in it."""

    def __init__(self, vertices: Array, triangles: Array, mass: Array, stiffness: Any, projection: Any) -> None:
        self.vertices, self.mass, self.projection = vertices, mass, sparse.csr_array(projection)
        corners = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
        #: Where the stiffness is not zero, however the mesh is stretched.
        self.neighbours = sparse.csr_array((np.ones(len(corners[0])), corners))
        self.order = reverse_cuthill_mckee(self.neighbours, symmetric_mode=True)
        self.rank = np.argsort(self.order)
        #: The mesh before any stretch, and what solvers have worked out for it and others.
        self.original: Elements = self
        self.layouts: dict[tuple[Elements, ...], Any] = {}
        self._take(stiffness)

    def _take(self, stiffness: Any) -> None:
        self.stiffness = sparse.csr_array(stiffness)
        lower = sparse.tril(self.stiffness[self.order][:, self.order]).tocoo()
        self._band_entries = (lower.row - lower.col, lower.col), lower.data

    def with_stiffness(self, stiffness: Any) -> "Elements":
        changed = copy(self)
        changed._take(stiffness)
        return changed

    def factorise(self, kappa: float) -> tuple[Callable[[Array], Array], float]:
        """Return what solves with `κ² M + G`, and its log determinant."""
        if len(self.mass) > _MOST_BANDED:
            operator = (self.stiffness + sparse.diags_array(kappa**2 * self.mass)).tocsc()
            factor = splu(operator, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            pivots = factor.U.diagonal()
            check_info(not pivots.min() > 0)
            return factor.solve, float(np.log(pivots).sum())
        where, values = self._band_entries
        bands = np.zeros((where[0].max() + 1, len(self.mass)), order="F")
        bands[where] = values
        bands[0] += kappa**2 * self.mass[self.order]
        lower, info = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
        check_info(info)

        def solve(right: Array) -> Array:
            return lapack.dpbtrs(lower, right[self.order], lower=1)[0][self.rank]

        return solve, 2 * float(np.log(lower[0]).sum())

    def entries(self, rows: Array, columns: Array) -> Array:
        """Return M, G and G M⁻¹ G at some entries."""
        squared = self.stiffness @ sparse.diags_array(1 / self.mass) @ self.stiffness
        mass = np.where(rows == columns, self.mass[rows], 0.0)
        return np.array([mass, self.stiffness[rows, columns], squared[rows, columns]])


class Markov(Covariance):
    """The Matérn field of smoothness 1 on a mesh: precision `K M⁻¹ K / (4π κ² sill)`, `K = κ² M + G`."""

    def __init__(self, elements: Elements, kappa: float, sill: float) -> None:
        self.elements, self.kappa, self.node_count = elements, kappa, len(elements.mass)
        self.variance = 4 * np.pi * kappa**2 * sill

    def seconds(self, sites: int) -> float:
        # A banded solve for each site.
        return seconds(2 * sites**2 * self.node_count, 1.5 * sites * self.node_count**1.5)

    @cached_property
    def _operator(self) -> tuple[Callable[[Array], Array], float]:
        return self.elements.factorise(self.kappa)

    def _solve(self, right: Array) -> Array:
        return self._operator[0](right)

    def loadings(self, projection: sparse.csr_array) -> Array:
        """Return the (place, vertex) loadings on white noise of the places with these weights."""
        return self._solve(projection.T.toarray()).T * np.sqrt(self.variance * self.elements.mass)

    @cached_property
    def wide(self) -> Array:
        return self.loadings(self.elements.projection)

    def to_nodes(self, white: Array) -> Array:
        return self._solve((white.T * np.sqrt(self.variance * self.elements.mass)).T)

    def draw(self, prior: WhiteDraws) -> tuple[Array, Array]:
        nodes = self.to_nodes(prior(self.node_count))
        return nodes, self.elements.projection @ nodes

    def precision(self, entries: Array) -> tuple[Array, float]:
        """Return the precision where the elements have these `entries`, and its log determinant."""
        mass = self.elements.mass
        values = np.array([self.kappa**4, 2 * self.kappa**2, 1.0]) @ entries
        logdet = 2 * self._operator[1] - np.log(mass * self.variance).sum()
        return values / self.variance, float(logdet)

"""Covariances among the sites, each with a root and a way back to the nodes that hold the field.

The nodes are the sites themselves, knots, or the vertices of a mesh. A field is white noise w, seen in two places:

    at the sites:  wide @ w        at the nodes:  to_nodes(w)

`wide` may have more columns than there are sites, as on a fine mesh. Solvers want no more, so they work on the
coordinates z of a narrower `root @ z`. The field at the nodes is what a fit keeps for prediction, and `lift` draws it
given z.

    AtSites      The nodes are the sites, and the covariance among them is given.
    Projected    The nodes are knots, and the sites' loadings are given.
    Mixed        Several responses mix copies of other fields.
    Markov       The nodes are the vertices of a mesh, whose matrices are its `Elements`.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd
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


@dataclass(frozen=True)
class _NarrowRoot:
    """A root with no more columns than sites."""

    root: Array  # (site, rank)
    pivots: Array | None = None  # the sites at which it is triangular, or None if it is the wide root itself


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
        """The (site, noise) loadings of the sites on the white noise."""
        raise NotImplementedError

    def to_nodes(self, white: Array) -> Array:
        """Return the field at the nodes, given (noise, ...) white noise."""
        raise NotImplementedError

    def at_nodes(self, white: Array, at_sites: Array) -> Array:
        """Do as `to_nodes` does, when `at_sites = wide @ white` is known too."""
        return self.to_nodes(white)

    def draw(self, prior: WhiteDraws) -> tuple[Array, Array]:
        """Draw the field at the nodes and at the sites."""
        white = prior(self.wide.shape[1])
        at_sites = self.wide @ white
        return self.at_nodes(white, at_sites), at_sites

    @cached_property
    def matrix(self) -> Array:
        """The (site, site) covariance."""
        return self.wide @ self.wide.T

    @cached_property
    def _narrowed(self) -> _NarrowRoot:
        sites, width = self.wide.shape
        if width <= sites:
            return _NarrowRoot(self.wide)
        return _NarrowRoot(*pivoted_root(self.matrix))

    @property
    def root(self) -> Array:
        """A (site, rank) root with no more columns than sites."""
        return self._narrowed.root

    @cached_property
    def _at_pivots(self) -> tuple[Array, Array]:
        """The pivots' rows of the wide root and of the narrow one, which every draw shares."""
        pivots = self._narrowed.pivots
        return self.wide[pivots], np.asfortranarray(self.root[pivots])

    def lift(self, z: Array, prior: WhiteDraws, at_sites: Array) -> Array:
        """Draw the field at the nodes given `at_sites = root @ z`.

        If the root was narrowed, z fixes only a part of w. At the pivots `L z = wide @ w` with L triangular, so
        `z = H w` for `H = L⁻¹ wide`, whose rows are orthonormal. A draw w* from the prior becomes `w* + Hᵀ (z − H w*)`.
        """
        if self._narrowed.pivots is None:
            return self.to_nodes(z)
        wide, lower = self._at_pivots
        white = prior(wide.shape[1])
        return self.to_nodes(white + wide.T @ backward(lower, z - forward(lower, wide @ white)))

    @cached_property
    def _principal_axes(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of `rootᵀ root`."""
        return np.linalg.eigh(self.root.T @ self.root)

    def principal(self) -> tuple[Array, Array]:
        """Return a (site, rank) root whose columns are orthogonal, and their squared lengths."""
        eigenvalues, rotation = self._principal_axes
        return self.root @ rotation, np.maximum(eigenvalues, 0.0)

    def lift_principal(self, z: Array, prior: WhiteDraws, at_sites: Array) -> Array:
        """Do as `lift` does, for coordinates in the principal root."""
        _, rotation = self._principal_axes
        return self.lift(rotation @ z, prior, at_sites)


class AtSites(Covariance):
    """A field held at the sites themselves. `nodes` picks one site for each distinct position.

    Its matrix is only made when it is used, so that to count a solver's cost takes none.
    """

    def __init__(self, make_matrix: Callable[[], Array], nodes: Array) -> None:
        self._make_matrix = make_matrix
        self._nodes = nodes
        self.node_count = len(nodes)

    @cached_property
    def matrix(self) -> Array:
        return self._make_matrix()

    @cached_property
    def wide(self) -> Array:
        return any_root(self.matrix)

    def to_nodes(self, white: Array) -> Array:
        return (self.wide @ white)[self._nodes]

    def at_nodes(self, white: Array, at_sites: Array) -> Array:
        return at_sites[self._nodes]

    def principal(self) -> tuple[Array, Array]:
        eigenvalues, eigenvectors = np.linalg.eigh(self.matrix)
        if eigenvalues[0] < -INDEFINITE * self.matrix.diagonal().max():
            raise IndefiniteError
        eigenvalues = np.maximum(eigenvalues, 0.0)
        return eigenvectors * np.sqrt(eigenvalues), eigenvalues

    def lift(self, z: Array, prior: WhiteDraws, at_sites: Array) -> Array:
        return at_sites[self._nodes]

    lift_principal = lift


class Projected(Covariance):
    """A field given by its (site, k) and (node, k) loadings on white noise."""

    def __init__(self, wide: Array, node_root: Array) -> None:
        self.wide = wide
        self._node_root = node_root
        self.node_count = len(node_root)

    def to_nodes(self, white: Array) -> Array:
        return self._node_root @ white


@dataclass(frozen=True)
class _MixedField:
    """A field whose independent copies the responses mix."""

    covariance: Covariance
    mixing: Array  # (row, copy): the weight of each copy in each row's response


class Mixed(Covariance):
    """Several responses. Each part is a covariance, and the (response, copy) matrix that mixes copies of its field.

    A row is a pair of a site and a response. With C a part's covariance and A its mixing matrix, the rows (s, r) and
    (s′, r′) have the covariance `Σ_parts C[s, s′] (A Aᵀ)[r, r′]`. The nodes are those of every copy, end to end.
    """

    def __init__(self, parts: list[tuple[Covariance, Array]], site_of: Array, response_of: Array) -> None:
        self._parts = [_MixedField(covariance, mixing[response_of]) for covariance, mixing in parts]
        self._site_of = site_of
        self.node_count = sum(covariance.node_count * len(mixing) for covariance, mixing in parts)

    def seconds(self, sites: int) -> float:
        distinct_sites = self._site_of[-1] + 1
        on_parts = sum(part.covariance.seconds(distinct_sites) for part in self._parts)
        return on_parts + seconds(passes=_CORRELATION_PASSES * len(self._parts) * sites**2)

    def _part_matrix(self, part: _MixedField) -> Array:
        """Return a part's (row, row) covariance."""
        matrix = part.covariance.matrix.take(self._site_of, axis=1)[self._site_of]
        # Without the copy NumPy takes its symmetric product, which is slower for so few columns.
        matrix *= part.mixing @ part.mixing.T.copy()
        return matrix

    @cached_property
    def matrix(self) -> Array:
        return reduce(iadd, map(self._part_matrix, self._parts))

    @cached_property
    def wide(self) -> Array:
        by_copy = [
            weights[:, None] * part.covariance.wide[self._site_of] for part in self._parts for weights in part.mixing.T
        ]
        return np.hstack(by_copy)

    @cached_property
    def _narrowed(self) -> _NarrowRoot:
        rows, width = self.wide.shape
        if width <= rows:
            return _NarrowRoot(self.wide)
        # The responses' units must not decide which directions count as empty.
        sds = np.sqrt(self.matrix.diagonal())[:, None] + TINY
        root, pivots = pivoted_root(self.matrix / sds / sds.T)
        return _NarrowRoot(sds * root, pivots)

    def to_nodes(self, white: Array) -> Array:
        fields = [part.covariance for part in self._parts for _ in part.mixing.T]
        ends = np.cumsum([field.wide.shape[1] for field in fields[:-1]])
        noises = np.split(white, ends)
        return np.concatenate([field.to_nodes(noise) for field, noise in zip(fields, noises, strict=True)])


@dataclass(frozen=True)
class _FactorisedOperator:
    """The operator `K = κ² M + G` of a mesh."""

    solve: Callable[[Array], Array]  # applies K⁻¹ to (vertex, ...) values
    logdet: float


class Elements:
    """The finite-element matrices of a mesh, and the (site, vertex) weights of the sites in it.

    The `mass` M is diagonal, and held as a vector. The `stiffness` G is sparse.
    """

    def __init__(self, vertices: Array, triangles: Array, mass: Array, stiffness: Any, projection: Any) -> None:
        self.vertices = vertices
        self.mass = mass
        self.projection = sparse.csr_array(projection)
        # These list every pair of corners of every triangle.
        rows = np.repeat(triangles, 3, axis=1).ravel()
        columns = np.tile(triangles, 3).ravel()
        #: Where the stiffness is not zero, however the mesh is stretched.
        self.neighbours = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
        #: An order of the vertices in which G has a narrow band.
        self._band_order = reverse_cuthill_mckee(self.neighbours, symmetric_mode=True)
        self._to_mesh_order = np.argsort(self._band_order)
        #: The mesh before any stretch.
        self.original: Elements = self
        #: What solvers have worked out for sets of meshes of which this is the first.
        self.layouts: dict[tuple[Elements, ...], Any] = {}
        self._set_stiffness(stiffness)

    def _set_stiffness(self, stiffness: Any) -> None:
        """Keep G, and the places of its lower triangle in LAPACK's band storage."""
        self.stiffness = sparse.csr_array(stiffness)
        lower = sparse.tril(self.stiffness[self._band_order][:, self._band_order]).tocoo()
        self._band_offsets = lower.row - lower.col
        self._band_columns = lower.col
        self._band_values = lower.data

    def with_stiffness(self, stiffness: Any) -> "Elements":
        """Return the elements of the same mesh under a stretch, which changes only G."""
        changed = copy(self)
        changed._set_stiffness(stiffness)
        return changed

    def factorise(self, kappa: float) -> _FactorisedOperator:
        """Factorise `κ² M + G`."""
        if len(self.mass) > _MOST_BANDED:
            return self._factorise_sparse(kappa)
        return self._factorise_banded(kappa)

    def _factorise_sparse(self, kappa: float) -> _FactorisedOperator:
        operator = (self.stiffness + sparse.diags_array(kappa**2 * self.mass)).tocsc()
        # With no pivoting off the diagonal, U's diagonal is positive just when the operator is positive definite.
        factor = splu(operator, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        pivots = factor.U.diagonal()
        check_info(not pivots.min() > 0)
        return _FactorisedOperator(factor.solve, float(np.log(pivots).sum()))

    def _factorise_banded(self, kappa: float) -> _FactorisedOperator:
        bands = np.zeros((self._band_offsets.max() + 1, len(self.mass)), order="F")
        bands[self._band_offsets, self._band_columns] = self._band_values
        bands[0] += kappa**2 * self.mass[self._band_order]
        lower, info = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
        check_info(info)

        def solve(right: Array) -> Array:
            solved, _ = lapack.dpbtrs(lower, right[self._band_order], lower=1)
            return solved[self._to_mesh_order]

        return _FactorisedOperator(solve, 2 * float(np.log(lower[0]).sum()))

    def entries(self, rows: Array, columns: Array) -> Array:
        """Return M, G and G M⁻¹ G at some entries, as (3, entry)."""
        squared = self.stiffness @ sparse.diags_array(1 / self.mass) @ self.stiffness
        mass = np.where(rows == columns, self.mass[rows], 0.0)
        return np.array([mass, self.stiffness[rows, columns], squared[rows, columns]])


class Markov(Covariance):
    """The Matérn field of smoothness 1 on a mesh.

    With `K = κ² M + G`, and `variance` for `v = 4π κ² sill`, the field at the vertices is `K⁻¹ √(v M) w` for white w.
    Its precision is therefore sparse:

        K M⁻¹ K / v = (κ⁴ M + 2 κ² G + G M⁻¹ G) / v
    """

    def __init__(self, elements: Elements, kappa: float, sill: float) -> None:
        self.elements = elements
        self.kappa = kappa
        self.node_count = len(elements.mass)
        self.variance = 4 * np.pi * kappa**2 * sill

    def seconds(self, sites: int) -> float:
        # The covariance takes a banded solve for each site.
        return seconds(2 * sites**2 * self.node_count, passes=1.5 * sites * self.node_count**1.5)

    @cached_property
    def _operator(self) -> _FactorisedOperator:
        return self.elements.factorise(self.kappa)

    @property
    def _noise_sds(self) -> Array:
        """The diagonal of √(v M)."""
        return np.sqrt(self.variance * self.elements.mass)

    def loadings(self, projection: sparse.csr_array) -> Array:
        """Return the (place, vertex) loadings on white noise of the places with these weights."""
        return self._operator.solve(projection.T.toarray()).T * self._noise_sds

    @cached_property
    def wide(self) -> Array:
        return self.loadings(self.elements.projection)

    def to_nodes(self, white: Array) -> Array:
        return self._operator.solve((white.T * self._noise_sds).T)

    def draw(self, prior: WhiteDraws) -> tuple[Array, Array]:
        nodes = self.to_nodes(prior(self.node_count))
        return nodes, self.elements.projection @ nodes

    def precision(self, entries: Array) -> tuple[Array, float]:
        """Return the precision where the elements have these `entries`, and its log determinant."""
        mass = self.elements.mass
        values = np.array([self.kappa**4, 2 * self.kappa**2, 1.0]) @ entries
        logdet = 2 * self._operator.logdet - np.log(mass * self.variance).sum()
        return values / self.variance, float(logdet)

"""The sparse solver: fields on meshes, with many sites.

A field on a mesh has a sparse precision R among the vertices, and reaches the sites through the sparse projection A.
With Q its precision in time and W that of the errors, the values x at the vertices have, given the data, the precision

    P = R ⊗ Q + Aᵀ W A = L Lᵀ

which `frontal` factorises. As in the banded solver,

    log |V| = log |P| − log |R ⊗ Q| − log |W|
    V⁻¹ = W − W A P⁻¹ Aᵀ W
    a draw of x = L⁻ᵀ (L⁻¹ Aᵀ W data + white noise)

P takes one of two forms.

*Rotated steps.* With one field, complete data, one nugget τ² and no site term, the steps are rotated by the
eigenvectors of Q. For each eigenvalue q that leaves a separate sparse matrix, `q R + Aᵀ A / τ²`.

*Blocks.* Otherwise each vertex of each field's mesh has a block of *slots*: one for its value at every step, and one
for every site term. One matrix holds them all. A site's (step, slot) `design` D takes its slots to its steps: it is
the identity, beside the site terms' loadings. So the site adds `Dᵀ W D` to the block of each pair of its vertices,
times its share of that entry of Aᵀ A. A site term's independent noise has no vertex, so it joins the errors, and W
then has a dense (step, step) block for each site.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.covariance import Covariance, Elements, Markov
from xstbayes.gaussian.frontal import Dissection, SparseCholesky
from xstbayes.gaussian.process import segment_slices
from xstbayes.gaussian.solvers.base import Products, Solver, inner
from xstbayes.gaussian.system import GaussianSystem, LatentDraw, TermDraw


def _can_rotate_steps(system: GaussianSystem) -> bool:
    """Whether a rotation of the steps leaves a separate system for each."""
    return system.frame.complete and system.nugget.size == 1 and len(system.fields) == 1 and not system.site_terms


def _markov(covariance: Covariance) -> Markov:
    """Return a covariance that is known to be on a mesh."""
    assert isinstance(covariance, Markov)
    return covariance


@dataclass(frozen=True)
class _MeshPrecision:
    """A term's precision R among the vertices of its mesh."""

    entries: Array  # which of the layout's entries lie within the mesh
    values: Array  # R at those entries
    logdet: float


class _MeshLayout:
    """The vertices of some meshes end to end, and the entries at which P may be other than 0.

    None of this depends on the hyperparameters, so it is worked out once for a set of meshes.
    """

    def __init__(self, meshes: tuple[Elements, ...]) -> None:
        self.meshes = meshes
        #: Each mesh's place among the vertices.
        self.places = segment_slices(tuple(len(mesh.mass) for mesh in meshes))
        #: The (site, vertex) matrix A.
        self.projection = sparse.hstack([mesh.projection for mesh in meshes], format="csr")

        # R couples a vertex to its neighbours' neighbours, and a site couples the vertices around it in all the meshes.
        prior_pattern = sparse.block_diag([mesh.neighbours @ mesh.neighbours for mesh in meshes], format="csr")
        positions = np.concatenate([mesh.vertices for mesh in meshes])
        coarseness = np.concatenate([np.full(len(mesh.mass), -len(mesh.mass)) for mesh in meshes])
        self.dissection = Dissection(prior_pattern + self.projection.T @ self.projection, positions, coarseness)

        rows = self.dissection.rows
        columns = self.dissection.columns
        by_vertex = self.projection.T.tocsr()
        #: Each site's share of each entry of Aᵀ A, as (entry, site).
        self.site_shares = by_vertex[rows].multiply(by_vertex[columns]).tocsr()
        first_vertex = np.minimum(rows, columns)
        last_vertex = np.maximum(rows, columns)
        self._entries_of_mesh = [
            np.flatnonzero((first_vertex >= place.start) & (last_vertex < place.stop)) for place in self.places
        ]
        #: For each mesh, the elements last seen and their matrices. They change only when the mesh is stretched.
        self._element_matrices: dict[int, tuple[Elements, Array]] = {}

    @classmethod
    def of(cls, system: GaussianSystem) -> "_MeshLayout":
        """Return the layout of the fields' meshes, which the first of them keeps."""
        meshes = tuple(_markov(field.covariance).elements.original for field in system.fields)
        if meshes not in meshes[0].layouts:
            meshes[0].layouts[meshes] = cls(meshes)
        return meshes[0].layouts[meshes]

    def mesh_of(self, covariance: Covariance) -> int:
        """Return the number of the mesh that a term lives on."""
        return self.meshes.index(_markov(covariance).elements.original)

    def precision(self, mesh: int, covariance: Covariance) -> _MeshPrecision:
        """Return the precision in space of a term on a mesh."""
        markov = _markov(covariance)
        entries = self._entries_of_mesh[mesh]
        last_elements, matrices = self._element_matrices.get(mesh, (None, np.zeros(0)))
        if last_elements is not markov.elements:
            start = self.places[mesh].start
            rows = self.dissection.rows[entries] - start
            columns = self.dissection.columns[entries] - start
            matrices = markov.elements.entries(rows, columns)
            self._element_matrices[mesh] = markov.elements, matrices
        return _MeshPrecision(entries, *markov.precision(matrices))


@dataclass(frozen=True)
class _MeshValues:
    """Values of the terms on the meshes. With rotated steps, the slots are the steps."""

    at_vertices: Array  # (vertex, slot, column)
    at_sites: Array  # (site, slot, column)
    signal: Array  # (site, step, column): the sum of the terms' effects


class Sparse(Solver):
    """The sparse Cholesky factor of the vertices' precision, given the data."""

    name = "sparse"
    holds_site_terms = True
    separates = True
    with_diagonal = 2.5
    dense_in_space = False

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        on_meshes = all(isinstance(field.covariance, Markov) for field in system.fields)
        return on_meshes and system.separable and not system.error_covariance

    @classmethod
    def rewards_filling(cls, filled: GaussianSystem) -> bool:
        return cls.takes(filled) and _can_rotate_steps(filled)

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        dissection = _MeshLayout.of(system).dissection
        if _can_rotate_steps(system):
            matrices = size.steps
            slots = 1
        else:
            matrices = 1
            slots = size.steps + len(system.site_terms)
        operations, stored = dissection.size()
        held = matrices * slots**2 * (3 * stored + 2 * len(dissection.rows) + 4 * size.sites)
        products = matrices * slots**2 * (1.5 * operations * slots + 2 * stored * size.columns) + 25 * size.steps**3
        solve_passes = 30 * matrices * slots * len(dissection.order) + 10 * size.points
        return Cost(
            factorise=seconds(products, passes=3 * held, calls=100 * len(dissection.fronts)),
            solve=seconds(8 * matrices * slots**2 * stored, solve_passes),
            held=held,
        )

    # Assembling and factorising P. Each stage adds its part to `logdet`.

    def __init__(self, system: GaussianSystem) -> None:
        self.system = system
        self._layout = _MeshLayout.of(system)
        self._projection = self._layout.projection
        self._step_count = sum(system.frame.lengths)
        self.logdet = system.noise_logdet

        in_space = []
        in_time = []
        for mesh, field in enumerate(system.fields):
            space_precision = self._layout.precision(mesh, field.covariance)
            time_precision, time_logdet = field.autoregression.dense_precision(system.frame.lengths)
            self.logdet -= self._step_count * space_precision.logdet + field.covariance.node_count * time_logdet
            in_space.append(space_precision)
            in_time.append(time_precision)

        #: The eigenvectors of Q if the steps are rotated, and None if P has blocks.
        self._rotation: Array | None = None
        if _can_rotate_steps(system):
            eigenvalues, self._rotation = np.linalg.eigh(in_time[0])
            entries = self._rotated_entries(in_space[0], eigenvalues)
        else:
            entries = self._block_entries(in_space, in_time)
        self._cholesky = SparseCholesky(self._layout.dissection, entries)
        self.logdet += self._cholesky.logdet

    def _rotated_entries(self, in_space: _MeshPrecision, eigenvalues: Array) -> Array:
        """Return the (step, entry, 1, 1) values of `q R + Aᵀ A / τ²`."""
        from_data = self._layout.site_shares.sum(axis=1) / self.system.nugget.item()
        return (eigenvalues[:, None] * in_space.values + from_data)[..., None, None]

    def _block_entries(self, in_space: list[_MeshPrecision], in_time: list[Array]) -> Array:
        """Return the (1, entry, slot, slot) blocks of P, given each field's R and Q."""
        self._set_design_and_errors()
        by_site = self._design.mT @ self._error_precision @ self._design
        blocks = (self._layout.site_shares @ by_site.reshape(len(by_site), -1)).reshape(1, -1, *by_site.shape[1:])
        self._add_site_term_priors(blocks[0])
        steps = slice(self._step_count)
        for space_precision, time_precision in zip(in_space, in_time, strict=True):
            blocks[0, space_precision.entries, steps, steps] += space_precision.values[:, None, None] * time_precision
        return blocks

    def _set_design_and_errors(self) -> None:
        """Set each site's (step, slot) design D, and the (step, step) precision W of its errors.

        A site term with the loading f and the nugget ν adds `ν f fᵀ` to the errors' covariance. That multiplies its
        determinant by `1 + ν fᵀ W f`, and takes `ν W f fᵀ W / (1 + ν fᵀ W f)` off W.
        """
        weights = self.system.weights
        sites, steps = weights.shape
        terms = self.system.site_terms
        self._error_precision = weights[:, :, None] * np.eye(steps)
        self._design = np.zeros((sites, steps, steps + len(terms)))
        self._design[:, :, :steps] = np.eye(steps)
        for slot, term in enumerate(terms, steps):
            self._design[:, :, slot] = term.loading
            weighted_loading = self._error_precision @ self._design[:, :, slot, None]
            growth = 1 + term.nugget * (weighted_loading[:, :, 0] * term.loading).sum(axis=1)
            self._error_precision -= weighted_loading * weighted_loading.mT * (term.nugget / growth)[:, None, None]
            self.logdet += float(np.log(growth).sum())

    def _add_site_term_priors(self, blocks: Array) -> None:
        """Add each site term's R to its slot of the (entry, slot, slot) blocks.

        A site term lives on one of the meshes. On the others its slot is idle: it has unit precision, and no coupling.
        """
        layout = self._layout
        rows = layout.dissection.rows
        columns = layout.dissection.columns
        vertex_count = self._projection.shape[1]
        #: False at the idle slots, as (vertex, slot, 1).
        self._in_use = np.ones((vertex_count, blocks.shape[1], 1), dtype=bool)
        for slot, term in enumerate(self.system.site_terms, self._step_count):
            mesh = layout.mesh_of(term.covariance)
            is_idle = np.ones(vertex_count, dtype=bool)
            is_idle[layout.places[mesh]] = False
            self._in_use[is_idle, slot] = False
            blocks[is_idle[rows], slot, :] = 0.0
            blocks[is_idle[columns], :, slot] = 0.0
            blocks[is_idle[rows] & (rows == columns), slot, slot] = 1.0

            precision = layout.precision(mesh, term.covariance)
            blocks[precision.entries, slot, slot] += precision.values
            self.logdet -= precision.logdet

    # The two halves of a solve with P

    def _weigh(self, values: Array) -> Array:
        """Return W times (site, step, column) values."""
        if self._rotation is None:
            return self._error_precision @ values
        return values / self.system.nugget.item()

    def _half_solve(self, weighted: Array) -> Array:
        """Return `L⁻¹ Aᵀ weighted` as (matrix, vertex, slot, column), for (site, step, column) values."""
        to_slots = self._design.mT if self._rotation is None else self._rotation.T
        at_sites = to_slots @ weighted
        at_vertices = (self._projection.T @ at_sites.reshape(len(at_sites), -1)).reshape(-1, *at_sites.shape[1:])
        if self._rotation is None:
            return self._cholesky.forward((at_vertices * self._in_use)[None])
        return self._cholesky.forward(at_vertices.swapaxes(0, 1)[:, :, None])

    def _back_solve(self, half: Array) -> _MeshValues:
        """Return `L⁻ᵀ half`, and what it comes to at the sites. It overwrites `half`."""
        solved = self._cholesky.backward(half)
        if self._rotation is None:
            at_vertices = solved[0] * self._in_use
        else:
            at_vertices = self._rotation @ solved[:, :, 0].swapaxes(0, 1)
        at_sites = (self._projection @ at_vertices.reshape(len(at_vertices), -1)).reshape(-1, *at_vertices.shape[1:])
        signal = self._design @ at_sites if self._rotation is None else at_sites
        return _MeshValues(at_vertices, at_sites, signal)

    # Solves and products

    def solve(self, values: Array) -> Array:
        """Return `W (values − A P⁻¹ Aᵀ W values)`."""
        values = values.transpose(1, 2, 0)
        signal = self._back_solve(self._half_solve(self._weigh(values))).signal
        return self._weigh(values - signal).transpose(2, 0, 1)

    def _diagonal_of_rotated_steps(self, rotation: Array) -> Array:
        """Return `(1 − v / τ²) / τ²`, where v is the signal's variance given the data."""
        dissection = self._layout.dissection
        # An entry off the diagonal stands for its mirror image too.
        entries = self._cholesky.selected_inverse()[..., 0, 0] * np.where(dissection.rows == dissection.columns, 1, 2)
        variances = self._layout.site_shares.T @ entries.T @ (rotation**2).T
        nugget = self.system.nugget.item()
        return (1 - variances / nugget) / nugget

    def diagonal(self) -> Array:
        """Return the diagonal of `W − W D C Dᵀ W`, where C is the covariance of a site's slots given the data."""
        if self._rotation is not None:
            return self._diagonal_of_rotated_steps(self._rotation)
        rows = self._layout.dissection.rows
        columns = self._layout.dissection.columns
        blocks = self._cholesky.selected_inverse()[0] * self._in_use[rows] * self._in_use[columns].mT
        # A block off the diagonal stands for its mirror image too.
        blocks[rows != columns] *= 2
        covariances = (self._layout.site_shares.T @ blocks.reshape(len(blocks), -1)).reshape(-1, *blocks.shape[1:])
        weighted_design = self._error_precision @ self._design
        explained = np.vecdot(weighted_design @ covariances, weighted_design)
        return self._error_precision.diagonal(axis1=1, axis2=2) - explained

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        """Return `Xᵀ W X` less the products of `L⁻¹ Aᵀ W X`. V holds the site terms, so G has no columns."""
        weighted = self._weigh(columns.transpose(1, 2, 0))
        half = self._half_solve(weighted).reshape(-1, len(columns))
        xx = inner(columns, weighted.transpose(2, 0, 1)) - half.T @ half
        return Products(xx, gx=np.zeros((0, len(columns))), gg=np.zeros((0, 0)))

    def separable_products(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[tuple[Array, Array]]:
        if self._rotation is None:
            return super().separable_products(space, time, loadings)
        # The rotated steps are independent, so one half solve for each row of `space` serves every series.
        nugget = self.system.nugget.item()
        at_vertices = (self._projection.T @ space.T / nugget)[None, :, None]
        half = self._cholesky.forward(np.broadcast_to(at_vertices, (self._step_count, *at_vertices.shape[1:])))
        by_rotated_step = np.vecdot(space, space) / nugget - np.einsum("tvwc,tvwc->tc", half, half)
        by_series = (time @ self._rotation) ** 2 @ by_rotated_step
        return ((squares, np.zeros((0, len(space)))) for squares in by_series)

    # Draws

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        """Draw the terms at the vertices, and then the site terms' independent noise given those."""
        residuals = residuals.transpose(1, 2, 0)
        half = self._half_solve(self._weigh(residuals))
        drawn = self._back_solve(half + rng.standard_normal(half.shape))
        noises = self._draw_site_noise(residuals - drawn.signal, rng) if self.system.site_terms else []

        places = self._layout.places
        latents = []
        for number in range(residuals.shape[2]):
            fields = [TermDraw(drawn.at_vertices[place, : self._step_count, number]) for place in places]
            latents.append(LatentDraw(drawn.signal[..., number], fields))
        for slot, (term, term_noises) in enumerate(zip(self.system.site_terms, noises, strict=True), self._step_count):
            place = places[self._layout.mesh_of(term.covariance)]
            for number, latent in enumerate(latents):
                noise = term_noises[:, number]
                at_sites = drawn.at_sites[:, slot, number] + noise
                latent.site_terms.append(TermDraw(drawn.at_vertices[place, slot, number], noise, at_sites))
                latent.total += term.loading * noise[:, None]
        return latents

    def _draw_site_noise(self, errors: Array, rng: np.random.Generator) -> list[Array]:
        """Draw each site term's (site, draw) noise, given the (site, step, draw) errors, which it overwrites.

        It draws the noise and the errors from their prior, and adds the kriging `ν fᵀ W (errors − simulated errors)`.
        """
        terms = self.system.site_terms
        sites, _, count = errors.shape
        priors = [np.sqrt(term.nugget) * rng.standard_normal((sites, count)) for term in terms]
        errors -= np.sqrt(self.system.nugget)[..., None] * rng.standard_normal(errors.shape)
        for term, prior in zip(terms, priors, strict=True):
            errors -= term.loading[..., None] * prior[:, None]
        weighted = self._weigh(errors)
        return [
            prior + term.nugget * (weighted * term.loading[..., None]).sum(axis=1)
            for term, prior in zip(terms, priors, strict=True)
        ]

"""The sparse solver: fields on meshes, with many sites.

With one field, complete data, one nugget and no site term, the steps are rotated so that the precision in time
is diagonal, which leaves one sparse system for each step. Otherwise each vertex of each field's mesh has a block with
its value at every step and in every site term, and one system holds them all.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.covariance import Covariance, Elements, Markov
from xstbayes.gaussian.frontal import Dissection, SparseCholesky
from xstbayes.gaussian.process import segment_slices
from xstbayes.gaussian.solvers.base import Products, Solver, inner
from xstbayes.gaussian.system import GaussianSystem, LatentDraw, TermDraw


def _rotates_apart(system: GaussianSystem) -> bool:
    """Whether the steps can be rotated apart."""
    return system.frame.complete and system.nugget.size == 1 and len(system.fields) == 1 and not system.site_terms


def _markov(covariance: Covariance) -> Markov:
    assert isinstance(covariance, Markov)
    return covariance


class _Layout:
    """The vertices of some meshes end to end, and the entries of their joint precision."""

    def __init__(self, meshes: tuple[Elements, ...]) -> None:
        self.meshes, self.places = meshes, segment_slices(tuple(len(each.mass) for each in meshes))
        self.projection = sparse.hstack([each.projection for each in meshes], format="csr")
        pattern = sparse.block_diag([each.neighbours @ each.neighbours for each in meshes], format="csr")
        coarseness = np.concatenate([np.full(len(each.mass), -len(each.mass)) for each in meshes])
        positions = np.concatenate([each.vertices for each in meshes])
        self.dissection = Dissection(pattern + self.projection.T @ self.projection, positions, coarseness)
        rows, columns, by_vertex = self.dissection.rows, self.dissection.columns, self.projection.T.tocsr()
        #: Each site's share of each entry of AᵀA.
        self.shares = by_vertex[rows].multiply(by_vertex[columns]).tocsr()
        first, last = np.minimum(rows, columns), np.maximum(rows, columns)
        self._within = [np.flatnonzero((first >= own.start) & (last < own.stop)) for own in self.places]
        self._last: dict[int, tuple[Elements, Array]] = {}

    @classmethod
    def of(cls, system: GaussianSystem) -> "_Layout":
        meshes = tuple(_markov(field.covariance).elements.original for field in system.fields)
        if meshes not in meshes[0].layouts:
            meshes[0].layouts[meshes] = cls(meshes)
        return meshes[0].layouts[meshes]

    def mesh_of(self, covariance: Covariance) -> int:
        return self.meshes.index(_markov(covariance).elements.original)

    def precision(self, mesh: int, covariance: Covariance) -> tuple[Array, Array, float]:
        """Return the entries within a mesh, a field's precision at them, and its log determinant."""
        within, start, field = self._within[mesh], self.places[mesh].start, _markov(covariance)
        elements, entries = self._last.get(mesh, (None, np.zeros(0)))
        if elements is not field.elements:
            entries = field.elements.entries(
                self.dissection.rows[within] - start, self.dissection.columns[within] - start
            )
            self._last[mesh] = field.elements, entries
        return within, *field.precision(entries)


class Sparse(Solver):
    name = "sparse"
    holds_site_terms = separates = True
    with_diagonal = 2.5
    dense_in_space = False

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        return (
            system.separable
            and not system.error_covariance
            and all(isinstance(field.covariance, Markov) for field in system.fields)
        )

    @classmethod
    def rewards_filling(cls, filled: GaussianSystem) -> bool:
        return cls.takes(filled) and _rotates_apart(filled)

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        dissection, steps = _Layout.of(system).dissection, size.steps
        batch, width = (steps, 1) if _rotates_apart(system) else (1, steps + len(system.site_terms))
        operations, stored = dissection.size()
        held = batch * width**2 * (3 * stored + 2 * len(dissection.rows) + 4 * size.sites)
        products = batch * width**2 * (1.5 * operations * width + 2 * stored * size.columns) + 25 * steps**3
        solve = seconds(8 * batch * width**2 * stored, 30 * batch * width * len(dissection.order) + 10 * size.points)
        return Cost(seconds(products, 3 * held, 100 * len(dissection.fronts)), solve, held)

    def __init__(self, system: GaussianSystem) -> None:
        self.system, self._layout, self._steps = system, _Layout.of(system), sum(system.frame.lengths)
        self._projection, shares, steps = self._layout.projection, self._layout.shares, self._steps
        self.logdet = system.noise_logdet
        priors = []
        for mesh, field in enumerate(system.fields):
            within, in_space, space_logdet = self._layout.precision(mesh, field.covariance)
            in_time, time_logdet = field.autoregression.dense_precision(system.frame.lengths)
            self.logdet -= steps * space_logdet + field.covariance.node_count * time_logdet
            priors.append((within, in_space, in_time))
        self._rotation: Array | None = None
        if _rotates_apart(system):
            scales, self._rotation = np.linalg.eigh(in_time)
            blocks = (scales[:, None] * in_space + shares.sum(axis=1) / system.nugget.item())[..., None, None]
        else:
            by_site = self._site_blocks()
            blocks = (shares @ by_site.reshape(len(by_site), -1)).reshape(1, -1, *by_site.shape[1:])
            self._add_site_terms(blocks[0])
            for within, in_space, in_time in priors:
                blocks[0, within, :steps, :steps] += in_space[:, None, None] * in_time
        self._cholesky = SparseCholesky(self._layout.dissection, blocks)
        self.logdet += self._cholesky.logdet

    def _add_site_terms(self, blocks: Array) -> None:
        """A site term lives on one of the meshes. On the others its place is idle, with unit precision."""
        layout, rows, columns = self._layout, self._layout.dissection.rows, self._layout.dissection.columns
        self._used = np.ones((self._projection.shape[1], blocks.shape[1], 1), dtype=bool)
        for place, term in enumerate(self.system.site_terms, self._steps):
            mesh = layout.mesh_of(term.covariance)
            idle = np.ones(len(self._used), dtype=bool)
            idle[layout.places[mesh]] = False
            self._used[idle, place] = False
            blocks[idle[rows], place, :] = blocks[idle[columns], :, place] = 0.0
            blocks[idle[rows] & (rows == columns), place, place] = 1.0
            within, values, logdet = layout.precision(mesh, term.covariance)
            blocks[within, place, place] += values
            self.logdet -= logdet

    def _site_blocks(self) -> Array:
        """Return what each site's data adds to the precision of the terms there."""
        weights = self.system.weights
        (sites, steps), terms = weights.shape, self.system.site_terms
        # A site's own noise, being constant in time, joins its errors: one rank-one change to their precision.
        self._noise = weights[:, :, None] * np.eye(steps)
        self._design = np.zeros((sites, steps, steps + len(terms)))
        self._design[:, :, :steps] = np.eye(steps)
        for place, term in enumerate(terms, steps):
            self._design[:, :, place] = term.loading
            pulled = self._noise @ self._design[:, :, place, None]
            gain = 1 + term.nugget * (pulled[:, :, 0] * term.loading).sum(axis=1)
            self._noise -= pulled * pulled.mT * (term.nugget / gain)[:, None, None]
            self.logdet += float(np.log(gain).sum())
        return self._design.mT @ self._noise @ self._design

    def _weigh(self, values: Array) -> Array:
        """Apply the precision of the errors to (site, step, column) values."""
        return self._noise @ values if self._rotation is None else values / self.system.nugget.item()

    def _half_solve(self, weighted: Array) -> Array:
        loaded = (self._design.mT if self._rotation is None else self._rotation.T) @ weighted
        at_vertices = (self._projection.T @ loaded.reshape(len(loaded), -1)).reshape(-1, *loaded.shape[1:])
        right = (at_vertices * self._used)[None] if self._rotation is None else at_vertices.swapaxes(0, 1)[:, :, None]
        return self._cholesky.forward(right)

    def _finish(self, half: Array) -> tuple[Array, Array, Array]:
        """Return the terms at the vertices and at the sites, and their (site, step, column) sum."""
        solved = self._cholesky.backward(half)
        nodes = solved[0] * self._used if self._rotation is None else self._rotation @ solved[:, :, 0].swapaxes(0, 1)
        at_sites = (self._projection @ nodes.reshape(len(nodes), -1)).reshape(-1, *nodes.shape[1:])
        return nodes, at_sites, self._design @ at_sites if self._rotation is None else at_sites

    def solve(self, values: Array) -> Array:
        values = values.transpose(1, 2, 0)
        explained = self._finish(self._half_solve(self._weigh(values)))[2]
        return self._weigh(values - explained).transpose(2, 0, 1)

    def diagonal(self) -> Array:
        assert self._rotation is None
        rows, columns = self._layout.dissection.rows, self._layout.dissection.columns
        blocks = self._cholesky.selected_inverse()[0] * self._used[rows] * self._used[columns].mT
        # A block off the diagonal stands for its mirror image too.
        blocks[rows != columns] *= 2
        at_sites = (self._layout.shares.T @ blocks.reshape(len(blocks), -1)).reshape(-1, *blocks.shape[1:])
        weighted = self._noise @ self._design
        return self._noise.diagonal(axis1=1, axis2=2) - np.vecdot(weighted @ at_sites, weighted)

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        weighted = self._weigh(columns.transpose(1, 2, 0))
        half = self._half_solve(weighted).reshape(-1, len(columns))
        xx = inner(columns, weighted.transpose(2, 0, 1)) - half.T @ half
        return Products(xx, np.zeros((0, len(columns))), np.zeros((0, 0)))

    def separable_products(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[tuple[Array, Array]]:
        if self._rotation is None:
            return super().separable_products(space, time, loadings)
        # The rotated steps are independent, so one half solve for each row of `space` serves every series.
        nugget = self.system.nugget.item()
        at_vertices = (self._projection.T @ space.T / nugget)[None, :, None]
        half = self._cholesky.forward(np.broadcast_to(at_vertices, (self._steps, *at_vertices.shape[1:])))
        each = np.vecdot(space, space) / nugget - np.einsum("tvwc,tvwc->tc", half, half)
        return ((squares, np.zeros((0, len(space)))) for squares in (time @ self._rotation) ** 2 @ each)

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        system, steps, count = self.system, self._steps, len(residuals)
        residuals = residuals.transpose(1, 2, 0)
        half = self._half_solve(self._weigh(residuals))
        nodes, at_sites, signal = self._finish(half + rng.standard_normal(half.shape))
        noises = self._draw_site_noise(residuals - signal, rng) if system.site_terms else []
        places = self._layout.places
        latents = [
            LatentDraw(signal[..., k], [TermDraw(nodes[own, :steps, k]) for own in places]) for k in range(count)
        ]
        for place, (term, noise) in enumerate(zip(system.site_terms, noises, strict=True), steps):
            own = places[self._layout.mesh_of(term.covariance)]
            for k, latent in enumerate(latents):
                latent.site_terms.append(
                    TermDraw(nodes[own, place, k], noise[:, k], at_sites[:, place, k] + noise[:, k])
                )
                latent.signal += term.loading * noise[:, k, None]
        return latents

    def _draw_site_noise(self, left: Array, rng: np.random.Generator) -> list[Array]:
        """Draw each site term's (site, draw) noise, given the (site, step, draw) values that the fields leave."""
        system, (sites, _, count) = self.system, left.shape
        priors = [np.sqrt(term.nugget) * rng.standard_normal((sites, count)) for term in system.site_terms]
        left -= np.sqrt(system.nugget)[..., None] * rng.standard_normal(left.shape)
        for term, prior in zip(system.site_terms, priors, strict=True):
            left -= term.loading[..., None] * prior[:, None]
        pulled = self._weigh(left)
        return [
            prior + term.nugget * (pulled * term.loading[..., None]).sum(axis=1)
            for term, prior in zip(system.site_terms, priors, strict=True)
        ]

"""The sparse solver: fields on a mesh, with many sites.

With complete data, one nugget and no site term, the steps are rotated so that the precision in time
is diagonal, which leaves one sparse system for each step. Otherwise each vertex carries a block with
its value at every step and in every site term, and one system holds them all.
"""

from collections.abc import Iterator

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.covariance import Covariance, Markov
from xstbayes.gaussian.frontal import SparseCholesky
from xstbayes.gaussian.solvers.base import Products, Solver, inner
from xstbayes.gaussian.system import Latent, System, TermDraw


def _rotates_apart(system: System) -> bool:
    """Whether the steps can be rotated apart."""
    return system.frame.complete and system.nugget.size == 1 and not system.site_terms


def _markov(covariance: Covariance) -> Markov:
    assert isinstance(covariance, Markov)
    return covariance


class Sparse(Solver):
    name = "sparse"
    holds_site_terms = separates = True
    dense_in_space = False

    @classmethod
    def takes(cls, system: System) -> bool:
        return len(system.fields) == 1 and system.separable and isinstance(system.fields[0].covariance, Markov)

    @classmethod
    def rewards_filling(cls, filled: System) -> bool:
        return cls.takes(filled) and _rotates_apart(filled)

    @classmethod
    def cost(cls, system: System, size: Size) -> Cost:
        dissection, steps = _markov(system.fields[0].covariance).elements.dissection, size.steps
        batch, width = (steps, 1) if _rotates_apart(system) else (1, steps + len(system.site_terms))
        operations, stored = dissection.size()
        held = batch * width**2 * (3 * stored + 2 * len(dissection.rows) + 4 * size.sites)
        products = batch * width**2 * (1.5 * operations * width + 2 * stored * size.columns) + 25 * steps**3
        solve = seconds(8 * batch * width**2 * stored, 30 * batch * width * len(dissection.order) + 10 * size.points)
        return Cost(seconds(products, 3 * held, 100 * len(dissection.fronts)), solve, held)

    def __init__(self, system: System) -> None:
        self.system = system
        field, process = _markov(system.fields[0].covariance), system.fields[0].autoregression
        self._projection, shares = field.elements.projection, field.elements.entries[1]
        in_space, space_logdet = field.precision()
        in_time, time_logdet = process.dense_precision(system.frame.lengths)
        self._steps = steps = len(in_time)
        self.logdet = system.noise_logdet
        self.logdet -= steps * space_logdet + self._projection.shape[1] * time_logdet
        self._rotation: Array | None = None
        if _rotates_apart(system):
            scales, self._rotation = np.linalg.eigh(in_time)
            blocks = (scales[:, None] * in_space + shares.sum(axis=1) / system.nugget.item())[..., None, None]
        else:
            by_site = self._site_blocks()
            blocks = (shares @ by_site.reshape(len(by_site), -1)).reshape(1, -1, *by_site.shape[1:])
            blocks[0, :, :steps, :steps] += in_space[:, None, None] * in_time
            for place, term in enumerate(system.site_terms, steps):
                values, logdet = _markov(term.covariance).precision()
                blocks[0, :, place, place] += values
                self.logdet -= logdet
        self._cholesky = SparseCholesky(field.elements.dissection, blocks)
        self.logdet += self._cholesky.logdet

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
        right = at_vertices[None] if self._rotation is None else at_vertices.swapaxes(0, 1)[:, :, None]
        return self._cholesky.forward(right)

    def _finish(self, half: Array) -> tuple[Array, Array, Array]:
        """Return the terms at the vertices and at the sites, and their (site, step, column) sum."""
        solved = self._cholesky.backward(half)
        nodes = solved[0] if self._rotation is None else self._rotation @ solved[:, :, 0].swapaxes(0, 1)
        at_sites = (self._projection @ nodes.reshape(len(nodes), -1)).reshape(-1, *nodes.shape[1:])
        return nodes, at_sites, self._design @ at_sites if self._rotation is None else at_sites

    def solve(self, values: Array) -> Array:
        values = values.transpose(1, 2, 0)
        explained = self._finish(self._half_solve(self._weigh(values)))[2]
        return self._weigh(values - explained).transpose(2, 0, 1)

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

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[Latent]:
        system, steps, residuals = self.system, self._steps, residuals.transpose(1, 2, 0)
        half = self._half_solve(self._weigh(residuals))
        nodes, at_sites, signal = self._finish(half + rng.standard_normal(half.shape))
        noises = self._draw_site_noise(residuals - signal, rng) if system.site_terms else []
        latents = [Latent(signal[..., k], [TermDraw(nodes[:, :steps, k])]) for k in range(signal.shape[2])]
        for place, (term, noise) in enumerate(zip(system.site_terms, noises, strict=True), steps):
            for k, latent in enumerate(latents):
                latent.site_terms.append(TermDraw(nodes[:, place, k], noise[:, k], at_sites[:, place, k] + noise[:, k]))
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

"""The banded solver: any gaps, any weights, step terms, and fields whose covariance changes each step.

The state at a step is each field's whitened coordinates, followed by the step terms'. Given the data, its
precision `P = Q + Bᵀ W B` is banded, and `V⁻¹ = W − W B P⁻¹ Bᵀ W`.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.linalg import lapack

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import backward, check_info, forward, invert_lower
from xstbayes.gaussian.process import segment_slices
from xstbayes.gaussian.solvers.base import Products, Solver, inner, noise_products, site_sums
from xstbayes.gaussian.system import GaussianSystem, LatentDraw, TermDraw

# From this many values a step, a loop of matrix solves beats LAPACK's one column at a time.
_MANY = 300
# Patterns of gaps are turned into blocks this many values at a time.
_BATCH = 2**17
# From this many values in the root, a call for each pattern costs less than the arithmetic that it saves.
_LARGE_ROOT = 4000
# After a site's last value its column dies away. This keeps it from the subnormal numbers, which are very slow.
_FLOOR = 1e-100
# With more sites than this for each node, a step's block among the sites costs far more than its factor.
_MOST_SITES_A_NODE = 4


@lru_cache(maxsize=8)
def _upper(size: int) -> Array:
    return np.ascontiguousarray(np.tri(size).T)


def _weighted_squares(root: Array, weights: Array) -> Array:
    """Return `rootᵀ diag(w) root` for each row w of the weights."""
    rank, batch = root.shape[1], max(1, _BATCH // root.size)
    blocks = np.empty((len(weights), rank, rank))
    for start in range(0, len(weights), batch):
        weighted = root.T * weights[start : start + batch, None, :]
        np.matmul(weighted.reshape(-1, len(root)), root, out=blocks[start : start + batch].reshape(-1, rank))
    return blocks


def _squares_less_gaps(root: Array, patterns: Array) -> Array:
    """Return the same for weights of 0 or 1, from the observed rows or from the missing ones, whichever are fewer."""
    if root.size < _LARGE_ROOT:
        return _weighted_squares(root, 1.0 * patterns)
    root = np.ascontiguousarray(root)
    whole, blocks = root.T @ root, np.empty((len(patterns), root.shape[1], root.shape[1]))
    for block, seen in zip(blocks, patterns, strict=True):
        mostly = 2 * np.count_nonzero(seen) > len(seen)
        rows = root[seen ^ mostly]
        np.matmul(rows.T, rows, out=block)
        if mostly:
            np.subtract(whole, block, out=block)
    return blocks


class Banded(Solver):
    name = "banded"
    holds_step_terms = True
    with_diagonal = 3.5

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        return system.error_covariance is None

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        state = size.rank + sum(len(term.root) for term in system.step_terms if cls.holds(term))
        reach = max(field.process.bandwidth(state) for field in system.fields)
        columns, rows = size.columns + size.site_columns, size.steps * state
        seen = system.frame.count / size.points
        if system.nugget.shape[1] > 1:
            summed = float(size.points)
        else:
            summed = len(system.frame.patterns[0]) * size.sites * min(seen, 1 - seen)
        products = 2 * summed * size.rank**2 + rows * (3 * reach**2 + columns * (4 * reach + columns))
        passes = rows * (100 + 6 * reach + 5 * columns) + 3 * summed * size.rank
        calls = 8 * size.steps if size.site_columns else 0
        solve = seconds(8 * rows * reach + 4 * size.points * size.rank, 6 * size.points + 10 * rows)
        return Cost(seconds(products, passes, calls), solve, rows * (reach + 2 * size.rank + columns))

    def __init__(self, system: GaussianSystem) -> None:
        self.system = system
        sites, steps = system.frame.observed.shape
        self._step_terms = [term for term in system.step_terms if self.holds(term)]
        roots = [field.covariance.root for field in system.fields]
        self._root = roots[0] if len(roots) == 1 else np.hstack(roots)
        self._loadings = np.concatenate([np.zeros((0, sites, steps))] + [t.white_loading for t in self._step_terms])
        #: Each term's place in the state.
        self._parts = segment_slices((*(root.shape[1] for root in roots), *(len(t.root) for t in self._step_terms)))
        self._size = size = self._parts[-1].stop
        processes = [field.process for field in system.fields] + [term.process for term in self._step_terms]
        self._reach = max(process.bandwidth(size) for process in processes)

        # The spare step keeps the skewed view of the last step inside the buffer.
        self._buffer = np.zeros((steps + 1, size, self._reach + 1))
        self._add_data()
        prior = sum(
            process.add_precision(partial(self._blocks, part), system.frame.lengths)
            for process, part in zip(processes, self._parts, strict=True)
        )
        bands = self._buffer[:-1].reshape(steps * size, -1).T
        self._lower, info = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
        check_info(info)
        self.logdet = float(2 * np.log(self._lower[0]).sum()) - prior + system.noise_logdet

    def _rows(self, width: int) -> Array:
        """View the bands as (step, row, column from the step's first). Only the upper part is real."""
        item = self._buffer.itemsize
        shape = (len(self._buffer) - 1, self._size, width)
        # On a small network, NumPy's as_strided would take a twentieth of a likelihood's time.
        return np.ndarray(shape, float, self._buffer, strides=(self._buffer.strides[0], self._reach * item, item))

    def _blocks(self, part: slice, lag: int) -> Array:
        """View the blocks that link a part of the state to itself, `lag` steps later."""
        return self._rows((lag + 1) * self._size)[:, part, lag * self._size :][..., part]

    def _add_data(self) -> None:
        system, root = self.system, self._root
        rank = root.shape[1]
        if system.nugget.shape[1] > 1:
            blocks, which = _weighted_squares(root, system.weights.T), np.arange(system.nugget.shape[1])
        else:
            patterns, which = system.frame.patterns
            blocks = _squares_less_gaps(root / np.sqrt(system.nugget), patterns)
        blocks *= _upper(rank)
        rows = self._rows(self._size)
        batch = max(_BATCH // rank**2, 1)
        for start in range(0, len(rows), batch):
            rows[start : start + batch, :rank, :rank] = blocks[which[start : start + batch]]
        if len(self._loadings):
            weighted = self._loadings * system.weights
            rows[:, :rank, rank:] = (root.T @ weighted).T
            rows[:, rank:, rank:] = np.einsum("ist,jst->tij", weighted, self._loadings) * _upper(len(weighted))

    def _project(self, weighted: Array) -> Array:
        """Return Bᵀ weighted, as (column, step, state)."""
        field = weighted.mT @ self._root
        if not len(self._loadings):
            return field
        return np.concatenate([field, np.einsum("kst,jst->ktj", weighted, self._loadings)], axis=2)

    def _expand(self, states: Array) -> Array:
        """Return B states, as (column, site, step)."""
        rank = self._root.shape[1]
        values = self._root @ states[..., :rank].mT
        if len(self._loadings):
            values += np.einsum("ktj,jst->kst", states[..., rank:], self._loadings)
        return values

    def _triangular(self, states: Array, transposed: bool = False) -> Array:
        """Return L⁻¹ states or L⁻ᵀ states, for (column, step, state) values."""
        right = states.reshape(len(states), -1).T
        if self._size * len(states) < _MANY:
            solved = lapack.dtbtrs(self._lower, right, uplo="L", trans="T" if transposed else "N")[0]
        else:
            solved = (self._backward_by_steps if transposed else self._forward_by_steps)(np.ascontiguousarray(right))
        return solved.T.reshape(states.shape)

    @cached_property
    def _in_band(self) -> Array:
        width = self._size + self._reach
        offsets = np.arange(width) - np.arange(self._size)[:, None]
        return 1.0 * ((offsets >= 0) & (offsets <= self._reach))

    def _panels(self, right: Array, order: slice) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield each step's diagonal block of L, the block below it, and the rows of `right` that each meets."""
        size, rows = self._size, self._rows(self._size + self._reach)
        for step in range(len(rows))[order]:
            panel, stop = (rows[step] * self._in_band).T, (step + 1) * size
            later = right[stop : stop + self._reach]
            yield panel[:size], panel[size : size + len(later)], right[stop - size : stop], later

    def _forward_by_steps(self, right: Array) -> Array:
        """Return L⁻¹ right, in place, for (step · state, column) values."""
        for diagonal, below, own, later in self._panels(right, slice(None)):
            own[:] = forward(diagonal, own)
            later -= below @ own
        return right

    def _backward_by_steps(self, right: Array) -> Array:
        """Return L⁻ᵀ right, in the same way."""
        for diagonal, below, own, later in self._panels(right, slice(None, None, -1)):
            own[:] = backward(diagonal, own - below.T @ later)
        return right

    def solve(self, values: Array) -> Array:
        weights = self.system.weights
        states = self._triangular(self._triangular(self._project(values * weights)), transposed=True)
        return weights * (values - self._expand(states))

    def _states(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield each step, its loading and its block of P⁻¹, from the last to the first (Takahashi et al. 1973)."""
        size, steps, later = self._size, len(self._buffer) - 1, np.zeros((0, 0))
        panels = self._panels(np.empty((steps * size, 0)), slice(None, None, -1))
        for step, (diagonal, below, _, _) in zip(reversed(range(steps)), panels, strict=True):
            inverse = invert_lower(diagonal)
            gain = below @ inverse
            across = later @ gain
            own = inverse.T @ inverse + gain.T @ across
            yield step, np.hstack([self._root, self._loadings[:, :, step].T]), own
            if self._reach > size:
                own = np.block([[own, -across.T], [-across, later]])
            later = own[: self._reach, : self._reach]

    def diagonal(self) -> Array:
        variances = np.column_stack([np.vecdot(loading @ own, loading) for _, loading, own in self._states()][::-1])
        return self.system.weights * (1 - self.system.weights * variances)

    def step_blocks(self) -> Iterator[tuple[int, Array]]:
        for step, loading, own in self._states() if len(self._root) <= _MOST_SITES_A_NODE * self._size else ():
            weights = self.system.weights[:, step]
            weighted = weights[:, None] * loading
            yield step, np.diag(weights) - weighted @ own @ weighted.T

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        weights, count = self.system.weights, len(columns)
        (sites, steps), rank = weights.shape, self._root.shape[1]
        weighted = columns * weights
        right = np.empty((steps, self._size, count + len(loadings) * sites))
        right[..., :count] = self._project(weighted).transpose(1, 2, 0)
        for number, loading in enumerate(loadings):
            block = right[..., count + number * sites : count + (number + 1) * sites]
            by_step = (weights * loading).T[:, None, :]
            np.multiply(np.ascontiguousarray(by_step), np.ascontiguousarray(self._root.T), out=block[:, :rank])
            block[:, rank:] = by_step * self._loadings.transpose(2, 0, 1)
        if loadings:
            right += _FLOOR
        half = self._triangular(right.transpose(2, 0, 1)).reshape(right.shape[2], -1)
        explained = half @ half.T
        return Products(
            inner(weighted, columns) - explained[:count, :count],
            site_sums(weighted, loadings) - explained[count:, :count],
            noise_products(weights, loadings) - explained[count:, count:],
        )

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        half = self._triangular(self._project(residuals * self.system.weights))
        half += rng.standard_normal(half.shape)
        states = np.ascontiguousarray(self._triangular(half, transposed=True))
        return [self._latent(each.T, rng) for each in states]

    def _latent(self, white: Array, rng: np.random.Generator) -> LatentDraw:
        """Return the terms that (state, step) values stand for."""
        frame, parts = self.system.frame, iter(self._parts)
        latent = LatentDraw(np.zeros(frame.observed.shape))
        for field in self.system.fields:
            own = white[next(parts)]
            at_sites = field.covariance.root @ own
            latent.fields.append(TermDraw(field.covariance.lift(own, field.prior(frame, rng), at_sites)))
            latent.signal += at_sites
        for term in self._step_terms:
            latent.step_terms.append(TermDraw(term.root @ white[next(parts)]))
            latent.signal += term.effect(latent.step_terms[-1], frame)
        return latent

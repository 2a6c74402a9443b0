"""The banded solver: any gaps, any weights, paths, and fields whose covariance changes each step.

The state at a step is the field's whitened coordinates followed by the paths'. Given the data, its
precision `P = Q + Bᵀ W B` is banded, and `V⁻¹ = W − W B P⁻¹ Bᵀ W`.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from xstbayes._types import Array
from xstbayes.gaussian.linalg import backward, check, forward
from xstbayes.gaussian.process import Walk, segment_slices
from xstbayes.gaussian.solvers.base import Factor, Products, inner, noise_products, site_sums
from xstbayes.gaussian.system import Latent, System

# From this many values a step, a loop of matrix solves beats LAPACK's one column at a time.
_MANY = 300
# Patterns of gaps are turned into blocks this many values at a time.
_BATCH = 2**17
# From this many values in the root, a call for each pattern costs less than the arithmetic that it saves.
_LARGE_ROOT = 4000
# After a site's last value its column dies away. This keeps it from the subnormal numbers, which are very slow.
_FLOOR = 1e-100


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


class Banded(Factor):
    holds_paths = True

    def __init__(self, system: System) -> None:
        self.system = system
        frame, process = system.frame, system.field.process
        self._root = system.field.covariance.root
        self._paths = [path for path in system.paths if path.through is None]
        sites, steps = frame.observed.shape
        rank = self._root.shape[1]
        self._loadings = np.concatenate([np.zeros((0, sites, steps))] + [p.white_loading for p in self._paths])
        self._size = size = rank + len(self._loadings)
        reach = 2 * size - 1 if isinstance(process, Walk) else max(process.order, 1) * size
        self._reach = max([reach] + [path.process.order * size for path in self._paths])

        # The spare step keeps the skewed view of the last step inside the buffer.
        self._buffer = np.zeros((steps + 1, size, self._reach + 1))
        self._add_data()
        prior = self._add_prior()
        bands = self._buffer[:-1].reshape(steps * size, -1).T
        self._lower, info = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
        check(info)
        self.logdet = float(2 * np.log(self._lower[0]).sum()) - prior + system.noise_logdet

    def _rows(self, width: int) -> Array:
        """View the bands as (step, row, column from the step's first). Only the upper part is real."""
        item = self._buffer.itemsize
        shape = (len(self._buffer) - 1, self._size, width)
        return as_strided(self._buffer, shape, (self._buffer.strides[0], self._reach * item, item))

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
        for start in range(0, len(rows), batch := _BATCH // rank**2 or 1):
            rows[start : start + batch, :rank, :rank] = blocks[which[start : start + batch]]
        if len(self._loadings):
            weighted = self._loadings * system.weights
            rows[:, :rank, rank:] = (root.T @ weighted).T
            rows[:, rank:, rank:] = np.einsum("ist,jst->tij", weighted, self._loadings) * _upper(len(weighted))

    def _add_prior(self) -> float:
        """Add Q to the bands, and return its log determinant."""
        process, lengths, rank = self.system.field.process, self.system.frame.lengths, self._root.shape[1]
        parts = [(path.process, len(path.root)) for path in self._paths]
        if isinstance(process, Walk):
            start, logdet = rank, self._add_walk(process)
        else:
            start, logdet = 0, 0.0
            parts.insert(0, (process, rank))
        for part, count in parts:
            bands, each = part.precision(lengths)
            for lag, band in enumerate(bands):
                self._buffer[:-1, start : start + count, lag * self._size] += band[:, None]
            start, logdet = start + count, logdet + count * each
        return logdet

    def _add_walk(self, walk: Walk) -> float:
        rank, size = self._root.shape[1], self._size
        rows, lengths = self._rows(2 * size), self.system.frame.lengths
        segments = [rows[steps, :rank] for steps in segment_slices(lengths)]
        precisions = walk.inverses.mT @ walk.inverses
        for own in segments:
            own[:-1, :, size : size + rank] -= precisions[1 : len(own)]
        precisions *= _upper(rank)
        for own in segments:
            own[..., :rank] += precisions[: len(own)]
            own[:-1, :, :rank] += precisions[1 : len(own)]
        logdets = -2 * np.log(walk.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return float(sum(logdets[:length].sum() for length in lengths))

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

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[Latent]:
        half = self._triangular(self._project(residuals * self.system.weights))
        half += rng.standard_normal(half.shape)
        states = np.ascontiguousarray(self._triangular(half, transposed=True))
        return [self._latent(each.T, rng) for each in states]

    def _latent(self, white: Array, rng: np.random.Generator) -> Latent:
        """Return the terms that (state, step) values stand for."""
        system, rank = self.system, self._root.shape[1]
        at_sites = self._root @ white[:rank]
        latent = Latent(
            system.field.covariance.lift(white[:rank], partial(system.field_prior, rng=rng), at_sites), [], [], at_sites
        )
        rest = white[rank:]
        for path in self._paths:
            latent.paths.append(path.root @ rest[: len(path.root)])
            latent.signal += path.effect(latent.paths[-1], system.frame.lengths)
            rest = rest[len(path.root) :]
        return latent

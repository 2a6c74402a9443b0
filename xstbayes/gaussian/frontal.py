"""Sparse Cholesky by nested dissection (George 1973), with dense frontal matrices (Liu 1992).

The matrices have a (width, width) block for each pair of neighbouring vertices of a mesh, and come
in batches. Nearly all the work is in dense matrix products.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xstbayes._types import Array
from xstbayes.gaussian.linalg import cholesky, invert_lower

# Under this many vertices, a dense factorisation beats another cut.
_LEAF = 40


@dataclass
class _Front:
    own: slice  # the vertices eliminated here, in elimination order
    border: Array  # the later vertices that they touch
    entries: slice  # the entries of the matrix that enter here
    places: tuple[Array, Array]  # and where
    children: list[list[tuple[int, int, int]]]  # runs of each child's border: (from, to, length)


class Dissection:
    """An elimination order for a symmetric pattern whose vertices have positions.

    A matrix is given by its blocks at `(rows, columns)`: one triangle, and the diagonal. Where meshes overlap, a
    vertex of the one with more `coarseness` links to many of the other's, so it is the better one to cut at.
    """

    def __init__(self, pattern: sparse.csr_array, positions: Array, coarseness: Array) -> None:
        pattern = sparse.csr_array(pattern)
        groups: list[tuple[Array, int]] = []
        _dissect(pattern, positions, coarseness, np.arange(len(positions)), groups)
        self.order = np.concatenate([vertices for vertices, _ in groups])
        self.rank = np.argsort(self.order)
        lower = sparse.tril(pattern[self.order][:, self.order]).tocsc()
        rows, columns = lower.indices, np.repeat(np.arange(len(positions)), np.diff(lower.indptr))
        self.rows, self.columns = self.order[rows], self.order[columns]

        self.fronts: list[_Front] = []
        waiting: list[Array] = []
        stop = 0
        for vertices, count in groups:
            start, stop = stop, stop + len(vertices)
            entries = slice(lower.indptr[start], lower.indptr[stop])
            borders = [waiting.pop() for _ in range(count)]
            front = np.unique(np.concatenate([np.arange(start, stop), rows[entries], *borders]))
            places = np.searchsorted(front, rows[entries]), columns[entries] - start
            runs = [_runs(np.searchsorted(front, border)) for border in borders]
            waiting.append(front[stop - start :])
            self.fronts.append(_Front(slice(start, stop), waiting[-1], entries, places, runs))

    def size(self) -> tuple[float, float]:
        """Return the operations and the stored values of one factorisation of width 1."""
        own, border = np.array([(f.own.stop - f.own.start, len(f.border)) for f in self.fronts], float).T
        return float((own * (own + border) ** 2).sum()), float((own * (own + border)).sum())


def _dissect(pattern: sparse.csr_array, positions: Array, coarseness: Array, vertices: Array, groups: list) -> None:
    """Append (vertices, number of children) for a subtree, children first."""
    best: tuple[Array, ...] | None = None
    if len(vertices) > _LEAF:
        for direction in ([1, 0], [0, 1], [1, 1], [1, -1]):
            along = vertices[np.argsort(positions[vertices] @ direction, kind="stable")]
            left, right = np.array_split(along, 2)
            links = pattern[left][:, right].tocoo()
            ends = left[links.row], right[links.col]
            cut = np.unique(np.where(coarseness[ends[1]] > coarseness[ends[0]], ends[1], ends[0]))
            if len(cut) and (best is None or len(cut) < len(best[0])):
                # Sorted along the cut, a child's border falls into a few runs of its parent's front.
                cut = cut[np.lexsort((positions[cut] @ [-direction[1], direction[0]], coarseness[cut]))]
                best = cut, left[~np.isin(left, cut)], right[~np.isin(right, cut)]
    parts = [part for part in best[1:] if len(part)] if best else []
    for part in parts:
        _dissect(pattern, positions, coarseness, part, groups)
    groups.append((best[0] if best else vertices, len(parts)))


def _runs(places: Array) -> list[tuple[int, int, int]]:
    starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
    lengths = np.diff(starts, append=len(places))
    return list(zip(starts.tolist(), places[starts].tolist(), lengths.tolist(), strict=True))


class SparseCholesky:
    """The factors of a batch of matrices, given as (batch, entry, width, width) blocks."""

    def __init__(self, dissection: Dissection, blocks: Array) -> None:
        self._dissection = dissection
        batch, _, width, _ = blocks.shape
        self._factors: list[tuple[Array, Array]] = []
        self.logdet = 0.0
        updates: list[Array] = []
        for front in dissection.fronts:
            count = front.own.stop - front.own.start
            size, own = count + len(front.border), count * width
            # Only the lower triangle of a front is kept right.
            dense = np.zeros((batch, size, width, size, width))
            dense[:, front.places[0], :, front.places[1]] = blocks[:, front.entries].swapaxes(0, 1)
            dense = dense.reshape(batch, size * width, size * width)
            for runs in front.children:
                _add_runs(dense, updates.pop(), runs, width)
            inverse = np.stack([invert_lower(cholesky(item[:own, :own].T)) for item in dense])
            below = dense[:, own:, :own] @ inverse.mT
            update = below @ below.mT
            updates.append(np.subtract(dense[:, own:, own:], update, out=update))
            self._factors.append((inverse, below))
            self.logdet -= 2 * float(np.log(inverse.diagonal(axis1=1, axis2=2)).sum())

    def forward(self, right: Array) -> Array:
        """Return L⁻¹ right, in elimination order, for (batch, vertex, width, column) values."""
        values = right[:, self._dissection.order]
        batch, _, width, columns = values.shape
        for front, (inverse, below) in zip(self._dissection.fronts, self._factors, strict=True):
            own = inverse @ values[:, front.own].reshape(batch, -1, columns)
            values[:, front.own] = own.reshape(batch, -1, width, columns)
            values[:, front.border] -= (below @ own).reshape(batch, -1, width, columns)
        return values

    def backward(self, values: Array) -> Array:
        """Return L⁻ᵀ values, in the vertices' own order. It overwrites `values`."""
        batch, _, width, columns = values.shape
        for front, (inverse, below) in zip(self._dissection.fronts[::-1], self._factors[::-1], strict=True):
            own = values[:, front.own].reshape(batch, -1, columns)
            own = own - below.mT @ values[:, front.border].reshape(batch, -1, columns)
            values[:, front.own] = (inverse.mT @ own).reshape(batch, -1, width, columns)
        return values[:, self._dissection.rank]

    def selected_inverse(self) -> Array:
        """Return the blocks of the inverse at the matrices' own entries (Takahashi et al. 1973)."""
        fronts, (batch, own, _) = self._dissection.fronts, self._factors[0][0].shape
        width = own // (fronts[0].own.stop - fronts[0].own.start)
        blocks, borders = np.empty((batch, len(self._dissection.rows), width, width)), [np.zeros((batch, 0, 0))]
        for front, (inverse, below) in zip(fronts[::-1], self._factors[::-1], strict=True):
            later, gain = borders.pop(), below @ inverse
            across = -later @ gain
            dense = np.block([[inverse.mT @ inverse - gain.mT @ across, across.mT], [across, later]])
            by_vertex = dense.reshape(batch, -1, width, dense.shape[2] // width, width)
            blocks[:, front.entries] = by_vertex[:, front.places[0], :, front.places[1]].swapaxes(0, 1)
            for runs in front.children[::-1]:
                rows = np.concatenate([np.zeros(0, int), *(np.arange(b * width, (b + n) * width) for _, b, n in runs)])
                borders.append(dense[:, rows[:, None], rows])
        return blocks


def _add_runs(dense: Array, update: Array, runs: list[tuple[int, int, int]], width: int) -> None:
    spans = [(slice(a * width, (a + n) * width), slice(b * width, (b + n) * width)) for a, b, n in runs]
    for number, (from_rows, to_rows) in enumerate(spans):
        for from_columns, to_columns in spans[: number + 1]:
            dense[:, to_rows, to_columns] += update[:, from_rows, from_columns]

"""Sparse Cholesky by nested dissection (George 1973), with dense frontal matrices (Liu 1992).

The matrices have a (width, width) block for each pair of neighbouring vertices of a mesh, and come in batches.

`Dissection` orders the vertices, once for a mesh. It finds a short *cut* that splits the vertices in two, and does the
same within each half, which makes a tree. A cut is eliminated after both of its halves, so the halves never fill in
between each other.

`SparseCholesky` then goes up the tree. Each node has a dense *front* F, among the vertices that it eliminates (1) and
their *border* (2), the later vertices that those touch. F is the matrix's entries plus the children's updates, and

    L₁₁ L₁₁ᵀ = F₁₁        L₂₁ = F₂₁ L₁₁⁻ᵀ        the update for its parent = F₂₂ − L₂₁ L₂₁ᵀ

So nearly all the work is in dense matrix products.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xstbayes._types import Array
from xstbayes.gaussian.linalg import cholesky, invert_lower

# Under this many vertices, a dense factorisation beats another cut.
_LEAF = 40
# A cut is tried across each axis and each diagonal.
_DIRECTIONS = ([1, 0], [0, 1], [1, 1], [1, -1])


@dataclass(frozen=True)
class _Cut:
    """Vertices whose removal leaves two sides with no entry between them."""

    vertices: Array
    sides: tuple[Array, Array]


@dataclass(frozen=True)
class _TreeNode:
    """Vertices that are eliminated together: a cut, or a leaf."""

    vertices: Array
    child_count: int


@dataclass(frozen=True)
class _BorderRun:
    """Consecutive vertices of a child's border that are consecutive in its parent's front too."""

    child_start: int
    parent_start: int
    length: int

    def in_child(self, width: int) -> slice:
        """Return its rows in the child's update."""
        return slice(self.child_start * width, (self.child_start + self.length) * width)

    def in_parent(self, width: int) -> slice:
        """Return its rows in the parent's front."""
        return slice(self.parent_start * width, (self.parent_start + self.length) * width)


@dataclass
class _Front:
    """Where a node's front comes from. Vertices are numbered in the order of elimination."""

    eliminated: slice  # the vertices eliminated here
    border: Array  # the later vertices that they touch
    entries: slice  # the entries of the matrix that enter here
    entry_rows: Array  # those entries' rows in the front
    entry_columns: Array  # and their columns
    children: list[list[_BorderRun]]  # each child's border, the last child first

    @property
    def eliminated_count(self) -> int:
        return self.eliminated.stop - self.eliminated.start


@dataclass(frozen=True)
class _FrontFactor:
    """A front's columns of L, for a batch of matrices."""

    inverse: Array  # (batch, eliminated · width, eliminated · width): L₁₁⁻¹
    below: Array  # (batch, border · width, eliminated · width): L₂₁


class Dissection:
    """An elimination order for a symmetric pattern whose vertices have positions.

    A matrix is given by its blocks at `(rows, columns)`: one triangle, and the diagonal. Where meshes overlap, a
    vertex of the one with more `coarseness` touches many of the other's, so it is the better one to cut at.
    """

    def __init__(self, pattern: sparse.csr_array, positions: Array, coarseness: Array) -> None:
        pattern = sparse.csr_array(pattern)
        tree = _dissect(pattern, positions, coarseness, np.arange(len(positions)))
        #: The vertices in the order of elimination.
        self.order = np.concatenate([node.vertices for node in tree])
        #: Each vertex's place in that order.
        self.rank = np.argsort(self.order)

        lower = sparse.tril(pattern[self.order][:, self.order]).tocsc()
        rows = lower.indices
        columns = np.repeat(np.arange(len(positions)), np.diff(lower.indptr))
        self.rows = self.order[rows]
        self.columns = self.order[columns]

        self.fronts: list[_Front] = []
        # Children come just before their parent, so a stack holds the borders that no parent has taken yet.
        waiting_borders: list[Array] = []
        start = 0
        for node in tree:
            stop = start + len(node.vertices)
            entries = slice(lower.indptr[start], lower.indptr[stop])
            child_borders = [waiting_borders.pop() for _ in range(node.child_count)]
            vertices = np.unique(np.concatenate([np.arange(start, stop), rows[entries], *child_borders]))
            front = _Front(
                eliminated=slice(start, stop),
                border=vertices[len(node.vertices) :],
                entries=entries,
                entry_rows=np.searchsorted(vertices, rows[entries]),
                entry_columns=columns[entries] - start,
                children=[_runs(np.searchsorted(vertices, border)) for border in child_borders],
            )
            self.fronts.append(front)
            waiting_borders.append(front.border)
            start = stop

    def size(self) -> tuple[float, float]:
        """Return the operations and the stored values of one factorisation of width 1."""
        eliminated = np.array([front.eliminated_count for front in self.fronts], float)
        front_sizes = eliminated + np.array([len(front.border) for front in self.fronts])
        return float((eliminated * front_sizes**2).sum()), float((eliminated * front_sizes).sum())


def _dissect(pattern: sparse.csr_array, positions: Array, coarseness: Array, vertices: Array) -> list[_TreeNode]:
    """Return the nodes of the tree over some vertices, with children before their parent."""
    cut = _shortest_cut(pattern, positions, coarseness, vertices) if len(vertices) > _LEAF else None
    if cut is None:
        return [_TreeNode(vertices, child_count=0)]
    sides = [side for side in cut.sides if len(side)]
    descendants = [node for side in sides for node in _dissect(pattern, positions, coarseness, side)]
    return [*descendants, _TreeNode(cut.vertices, len(sides))]


def _shortest_cut(pattern: sparse.csr_array, positions: Array, coarseness: Array, vertices: Array) -> _Cut | None:
    """Halve the vertices in each direction, and return the shortest cut, or None if no halves touch."""
    best: _Cut | None = None
    for direction in _DIRECTIONS:
        in_order = vertices[np.argsort(positions[vertices] @ direction, kind="stable")]
        near_half, far_half = np.array_split(in_order, 2)
        crossings = pattern[near_half][:, far_half].tocoo()
        near_ends = near_half[crossings.row]
        far_ends = far_half[crossings.col]
        # One end of every entry between the halves has to go.
        cut = np.unique(np.where(coarseness[far_ends] > coarseness[near_ends], far_ends, near_ends))
        if len(cut) and (best is None or len(cut) < len(best.vertices)):
            # Sorted along the cut, a child's border falls into a few runs of its parent's front.
            along_cut = positions[cut] @ [-direction[1], direction[0]]
            cut = cut[np.lexsort((along_cut, coarseness[cut]))]
            best = _Cut(cut, sides=(near_half[~np.isin(near_half, cut)], far_half[~np.isin(far_half, cut)]))
    return best


def _runs(places: Array) -> list[_BorderRun]:
    """Split a child's border into runs, given its vertices' places in the parent's front."""
    starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
    lengths = np.diff(starts, append=len(places))
    return list(map(_BorderRun, starts.tolist(), places[starts].tolist(), lengths.tolist()))


def _add_update(dense: Array, update: Array, runs: list[_BorderRun], width: int) -> None:
    """Add the lower triangle of a child's update to its parent's front. Slices are far quicker than indices."""
    spans = [(run.in_child(width), run.in_parent(width)) for run in runs]
    for number, (child_rows, parent_rows) in enumerate(spans):
        for child_columns, parent_columns in spans[: number + 1]:
            dense[:, parent_rows, parent_columns] += update[:, child_rows, child_columns]


class SparseCholesky:
    """The factors of a batch of matrices, given as (batch, entry, width, width) blocks."""

    def __init__(self, dissection: Dissection, blocks: Array) -> None:
        self._dissection = dissection
        batch, _, width, _ = blocks.shape
        self._batch = batch
        self._width = width
        self._factors: list[_FrontFactor] = []
        #: The sum of the matrices' log determinants.
        self.logdet = 0.0

        waiting_updates: list[Array] = []
        for front in dissection.fronts:
            # Only the lower triangle of a front is kept right.
            size = front.eliminated_count + len(front.border)
            dense: Array = np.zeros((batch, size, width, size, width))
            dense[:, front.entry_rows, :, front.entry_columns] = blocks[:, front.entries].swapaxes(0, 1)
            dense = dense.reshape(batch, size * width, size * width)
            for runs in front.children:
                _add_update(dense, waiting_updates.pop(), runs, width)

            split = front.eliminated_count * width
            inverse = np.stack([invert_lower(cholesky(matrix[:split, :split].T)) for matrix in dense])
            below = dense[:, split:, :split] @ inverse.mT
            update = below @ below.mT
            np.subtract(dense[:, split:, split:], update, out=update)
            waiting_updates.append(update)
            self._factors.append(_FrontFactor(inverse, below))
            self.logdet -= 2 * float(np.log(inverse.diagonal(axis1=1, axis2=2)).sum())

    def forward(self, right: Array) -> Array:
        """Return L⁻¹ right, in elimination order, for (batch, vertex, width, column) values."""
        values = right[:, self._dissection.order]
        batch, _, width, columns = values.shape
        for front, factor in zip(self._dissection.fronts, self._factors, strict=True):
            solved = factor.inverse @ values[:, front.eliminated].reshape(batch, -1, columns)
            values[:, front.eliminated] = solved.reshape(batch, -1, width, columns)
            values[:, front.border] -= (factor.below @ solved).reshape(batch, -1, width, columns)
        return values

    def backward(self, values: Array) -> Array:
        """Return L⁻ᵀ values, back in the mesh's order of the vertices. It overwrites `values`."""
        batch, _, width, columns = values.shape
        for front, factor in zip(self._dissection.fronts[::-1], self._factors[::-1], strict=True):
            right = values[:, front.eliminated].reshape(batch, -1, columns)
            right = right - factor.below.mT @ values[:, front.border].reshape(batch, -1, columns)
            values[:, front.eliminated] = (factor.inverse.mT @ right).reshape(batch, -1, width, columns)
        return values[:, self._dissection.rank]

    def selected_inverse(self) -> Array:
        """Return the blocks of the inverse C at the matrices' entries (Takahashi et al. 1973).

        It goes down the tree, and each parent hands its children C₂₂ among their borders. With `J = L₂₁ L₁₁⁻¹`,

            C₂₁ = −C₂₂ J        C₁₁ = L₁₁⁻ᵀ L₁₁⁻¹ − Jᵀ C₂₁
        """
        batch = self._batch
        width = self._width
        blocks = np.empty((batch, len(self._dissection.rows), width, width))
        waiting_borders = [np.zeros((batch, 0, 0))]
        for front, factor in zip(self._dissection.fronts[::-1], self._factors[::-1], strict=True):
            among_border = waiting_borders.pop()
            gain = factor.below @ factor.inverse
            across = -among_border @ gain
            dense = np.block(
                [[factor.inverse.mT @ factor.inverse - gain.mT @ across, across.mT], [across, among_border]]
            )
            by_vertex = dense.reshape(batch, -1, width, dense.shape[2] // width, width)
            blocks[:, front.entries] = by_vertex[:, front.entry_rows, :, front.entry_columns].swapaxes(0, 1)
            for runs in front.children[::-1]:
                spans = [run.in_parent(width) for run in runs]
                rows = np.concatenate([np.zeros(0, int), *(np.arange(span.start, span.stop) for span in spans)])
                waiting_borders.append(dense[:, rows[:, None], rows])
        return blocks

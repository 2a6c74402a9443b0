"""The places at which a prediction is wanted, and the kriging of fields to them.

At a cell, a field is its kriging from the nodes plus a remainder, which is independent of the data. The remainder is
drawn in one of three ways:

- A pointwise remainder is drawn for each cell by itself, with the kriging variance.
- A merged remainder is pointwise and white in time. Its variance adds to the errors', so one normal serves both.
- A joint remainder is correlated between the cells, and comes from `remainder`.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from xstbayes._types import Array
from xstbayes.components.geometry import Locations
from xstbayes.components.nodes import Interpolation, Nodes
from xstbayes.components.remainder import ExactRemainder, JointPlaces, WaveRemainder
from xstbayes.components.timeline import Timeline


@dataclass(frozen=True)
class Cells:
    """Some of a target's places: grid cells, or sites old and new."""

    timeline: Timeline
    index: Array  # each cell's index among all the target's places
    where: Locations
    features: Array  # (feature, cell, working step)
    response: int = 0  # the response whose covariance with the data is wanted

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: slice | Array) -> "Cells":
        return replace(self, index=self.index[rows], where=self.where[rows], features=self.features[:, rows])


class CellWeights(NamedTuple):
    """The kriging of one field to some cells."""

    weights: Any  # (cell, coordinate), dense or sparse
    remainder_sd: Array  # (cell, 1): that of a pointwise remainder, and else 0


class Kriger:
    """Takes draw after draw to some cells. It keeps what the draws share, since fresh memory is slow to touch.

    The draws are joint if `together` is given. The kriger `merges` white remainders if errors are added to the draws.
    """

    def __init__(self, cells: Cells, together: JointPlaces | None, merges: bool) -> None:
        self.cells = cells
        self.together = together
        self.merges = merges
        self._recent: dict[Hashable, tuple[Interpolation, CellWeights]] = {}

        # These two depend on the nodes alone, so every draw shares them, as do the components on those nodes.
        @cache
        def located(nodes: Nodes) -> Any:
            return nodes.locate(cells.where)

        @cache
        def joint_remainder(nodes: Nodes) -> ExactRemainder | WaveRemainder:
            assert together is not None
            return together.remainder(nodes, cells.index, cells.where)

        self._located = located
        self._joint_remainder = joint_remainder

    @cached_property
    def room(self) -> Array:
        """Two (cell, simulated step) arrays to work in."""
        return np.empty((2, len(self.cells), self.cells.timeline.width))

    def is_pointwise(self, nodes: Nodes) -> bool:
        """Whether a field on these nodes has a remainder that each cell draws by itself."""
        return nodes.has_remainder and not (self.together and nodes.has_correlated_remainder)

    def weights(self, owner: Hashable, nodes: Nodes, interpolation: Interpolation) -> CellWeights:
        """Return the cells' kriging weights. A component, the `owner`, reuses them until its interpolation changes."""
        if owner in self._recent:
            last_interpolation, last_weights = self._recent[owner]
            if last_interpolation is interpolation:
                return last_weights
        weights = interpolation.weights_at(self._located(nodes))
        variance = interpolation.remainder_variance(weights) if self.is_pointwise(nodes) else np.zeros(len(self.cells))
        cell_weights = CellWeights(weights, np.sqrt(variance)[:, None])
        self._recent[owner] = interpolation, cell_weights
        return cell_weights

    def remainder(
        self, owner: Hashable, nodes: Nodes, interpolation: Interpolation, white: Array, rng: Any, out: Array
    ) -> Array:
        """Return (cell, column) draws of the remainder, with as many independent columns as `out` has.

        A pointwise remainder scales the `white` noise into `out`. A joint one draws from `rng`.
        """
        weights, remainder_sd = self.weights(owner, nodes, interpolation)
        if self.is_pointwise(nodes):
            return np.multiply(white, remainder_sd, out=out)
        return self._joint_remainder(nodes).draw(interpolation, weights, out.shape[1], rng)

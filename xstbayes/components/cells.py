"""The places at which a prediction is wanted, and the kriging of fields to them."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.components.geometry import Locations
from xstbayes.components.nodes import Interpolation, Nodes
from xstbayes.components.remainder import Together
from xstbayes.components.timeline import Timeline


@dataclass(frozen=True)
class Cells:
    """Some of a target's places: grid cells, or sites old and new."""

    timeline: Timeline
    index: Array  # among all the target's places
    where: Locations
    features: Array  # (feature, cell, working step)
    response: int = 0  # whose covariance with the data is wanted

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: slice) -> "Cells":
        return Cells(self.timeline, self.index[rows], self.where[rows], self.features[:, rows])


class Kriger:
    """Takes draw after draw to some cells. It keeps what they share, since fresh memory is slow to touch.

    Where errors are added to the draws, it `merges` a remainder that is white with them, and one normal serves both.
    """

    def __init__(self, cells: Cells, together: Together | None, merges: bool) -> None:
        self.cells, self.together, self.merges = cells, together, merges
        self._located = cache(lambda nodes: nodes.locate(cells.where))
        self._joint: Any = cache(lambda nodes: together and together.remainder(nodes, cells.index, cells.where))
        self._recent: dict[Hashable, tuple[Interpolation, Any, Array]] = {}

    @cached_property
    def room(self) -> Array:
        """Two (cell, simulated step) arrays to work in."""
        return np.empty((2, len(self.cells), self.cells.timeline.width))

    def is_pointwise(self, nodes: Nodes) -> bool:
        """Whether each cell draws a remainder of its own."""
        return nodes.has_remainder and not (self.together and nodes.joins_remainders)

    def weights(self, owner: Hashable, nodes: Nodes, interpolation: Interpolation) -> tuple[Any, Array]:
        """Return the kriging weights and the (cell, 1) sd of a pointwise remainder. An `owner`'s last are reused."""
        if owner not in self._recent or self._recent[owner][0] is not interpolation:
            weights, left = interpolation.weights_at(self._located(nodes)), np.zeros(len(self.cells))
            if self.is_pointwise(nodes):
                left = interpolation.remainder_variance(weights)
            self._recent[owner] = interpolation, weights, np.sqrt(left)[:, None]
        return self._recent[owner][1:]

    def remainder(
        self, owner: Hashable, nodes: Nodes, interpolation: Interpolation, white: Array, rng: Any, out: Array
    ) -> Array:
        """Return independent columns of the remainder, as many as `out` has. A pointwise one scales `white` noise."""
        weights, sd = self.weights(owner, nodes, interpolation)
        if not self.is_pointwise(nodes):
            return self._joint(nodes).draw(interpolation, weights, out.shape[1], rng)
        return np.multiply(white, sd, out=out)

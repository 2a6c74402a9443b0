"""Small problems whose log likelihoods add up to nearly that of the network.

The sites are cut into compact *blocks* that do not overlap. To add up the blocks' likelihoods would count the weather
that they share once for each, and would see nothing beyond a block's width. So each block gives a few spread-out sites,
its *anchors*, to one more problem that spans the network. With y_k a block's values, a_k its anchors' and a all those,

    log p(y) ≈ log p(a) + Σ_k (log p(y_k) − log p(a_k))

The k-th term is the density of the rest of a block given its anchors, so the whole is a true density of the data: a
Vecchia (1988) approximation. Given their anchors, the blocks are nearly independent.
"""

import math
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.problem.problem import Problem
from xstbayes.tiling.cutting import Cutter
from xstbayes.tiling.layout import compact_groups, spread_sample

# A block has at least so many anchors, which show its level and its slopes.
_FEWEST_ANCHORS = 4
# It has fewer only to keep all the anchors to about so many, since their cost grows with their cube.
_MOST_IN_ALL = 400
#: The piece of all the anchors has this in place of a block's number.
NO_BLOCK = -1


@dataclass(frozen=True)
class Piece:
    """One term of the sum."""

    problem: Problem
    sign: int
    block: int


@dataclass(frozen=True)
class Blocks:
    """Some blocks of a network, each as the indices of its sites."""

    sites: list[Array]
    points: Array  # (site, 3): the network's positions
    value_counts: Array  # (site,)

    @classmethod
    def of(cls, points: Array, value_counts: Array, size: int) -> "Blocks":
        """Cut a whole network into blocks of up to `size` sites."""
        return cls(compact_groups(points, math.ceil(len(points) / size)), points, value_counts)

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def all_sites(self) -> Array:
        return np.sort(np.concatenate(self.sites))

    def sample(self, count: int) -> "Blocks":
        """Return up to `count` of the blocks, spread over the network."""
        middles = np.array([np.median(self.points[sites], axis=0) for sites in self.sites])
        return Blocks([self.sites[block] for block in spread_sample(middles, count)], self.points, self.value_counts)

    def _anchors(self, sites: Array) -> Array:
        """Return the site with the most values in each of a few parts of a block. All the anchors then fill a block."""
        fewest = min(_FEWEST_ANCHORS, math.ceil(_MOST_IN_ALL / len(self)))
        groups = compact_groups(self.points[sites], max(len(sites) // len(self), fewest))
        return np.sort([sites[group[self.value_counts[sites[group]].argmax()]] for group in groups])

    def pieces(self, cutter: Cutter) -> list[Piece]:
        pieces = [Piece(cutter.problem_at(sites), +1, block) for block, sites in enumerate(self.sites)]
        if len(self) == 1:
            return pieces
        anchors = [self._anchors(sites) for sites in self.sites]
        pieces += [Piece(cutter.problem_at(sites), -1, block) for block, sites in enumerate(anchors)]
        return [*pieces, Piece(cutter.problem_at(np.sort(np.concatenate(anchors))), +1, NO_BLOCK)]

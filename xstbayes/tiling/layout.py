"""Where the tiles lie, which sites each has, and how much each counts at any place.

The sites are cut into compact sets of equal size, and the site at the middle of each set is a tile's *centre*. A place
is *at home* in the tile with the nearest centre, at the distance d₀. A tile whose centre is at d has the weight

    w ∝ ((reach − d) / (reach − d₀))²,    where reach = 5/3 d₀,

and none beyond that reach. The weights are continuous everywhere, so a blend has no seams. They have no scale of their
own, so they follow the network's density. Positions are Cartesian, and on the globe geocentric, so the date line and
the poles are like any other place.

A tile has every site at which it has weight, and a margin of further sites around those. If those have few values at
some steps, as where stations close for the winter, it also borrows the nearest sites that have values then.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xstbayes._types import Array
from xstbayes.inference.drawing.strata import compact_sets
from xstbayes.spatial.distance import Metric

# A tile has this many times the sites that are at home in it. The rest give those at its edge their neighbours.
_OVERLAP = 3
# Between two centres, this reach blends the middle quarter of the way.
_REACH = 5 / 3
# Far from the network every centre is within reach, but no more than so many tiles are blended.
_MOST_BLENDED = 6
# However unevenly the sites fall, a tile has this many times those at which it has weight.
_LEAST_MARGIN = 1.25
# A tile borrows sites for a step that has under this share of the values of its fullest step.
_THIN_SHARE = 0.25
# It borrows no more than this share of its own sites, which about doubles its cost.
_MOST_BORROWED = 1 / 3


def compact_groups(points: Array, count: int) -> list[Array]:
    """Return the indices of some (point, 3) positions in up to `count` compact groups of about equal size."""
    labels = compact_sets(points, min(count, len(points)))
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _middle(points: Array) -> int:
    """Return the index of the point that is nearest to their median, which one far point does not move."""
    return int(np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin())


def spread_sample(points: Array, count: int) -> Array:
    """Return the indices of up to `count` of some (point, 3) positions, spread over them all."""
    return np.array([group[_middle(points[group])] for group in compact_groups(points, count)])


@dataclass(frozen=True)
class Blend:
    """The tiles' weights. They only take the tiles' (tile, 3) `centres`, so they are small to send."""

    metric: Metric
    centres: Array

    def weights(self, xy: Array) -> sparse.csc_array:
        """Return the (place, tile) weights at some positions. Each place's add up to 1."""
        # A rank beyond the last centre comes back at an infinite distance.
        distances, tiles = KDTree(self.centres).query(self.metric.embed(xy), k=_MOST_BLENDED + 1)
        nearest = distances[:, :1]
        reach = np.minimum(_REACH * nearest, distances[:, -1:])
        is_blended = distances < reach
        closeness = np.divide(reach - distances, reach - nearest, where=is_blended, out=np.zeros(distances.shape))
        closeness[:, 0] = 1.0
        weights = closeness**2 / (closeness**2).sum(axis=1, keepdims=True)
        places, ranks = np.nonzero(weights)
        return sparse.csc_array((weights[places, ranks], (places, tiles[places, ranks])), (len(xy), len(self.centres)))

    def shares(self, xy: Array) -> dict[int, "Share"]:
        """Return the share of each tile that has weight at some of these positions."""
        weights = self.weights(xy)
        shares = {}
        for tile in np.flatnonzero(np.diff(weights.indptr)).tolist():
            entries = slice(weights.indptr[tile], weights.indptr[tile + 1])
            shares[tile] = Share(weights.indices[entries], weights.data[entries])
        return shares

    def homes(self, xy: Array) -> Array:
        """Return the tile in which each position is at home."""
        return KDTree(self.centres).query(self.metric.embed(xy), k=_MOST_BLENDED + 1)[1][:, 0]


@dataclass(frozen=True)
class Share:
    """The places at which one tile has weight, in order, and its weights there."""

    places: Array
    weights: Array


@dataclass(frozen=True)
class Layout:
    """The tiles of one network, whose sites are at `xy`."""

    metric: Metric
    xy: Array
    centre_sites: Array  # (tile,)

    @classmethod
    def of(cls, metric: Metric, xy: Array, size: int) -> Self:
        """Lay out tiles of about `size` sites. A network with no more than that is one tile."""
        points = metric.embed(xy)
        count = round(_OVERLAP * len(xy) / size) if len(xy) > size else 1
        centres = spread_sample(points, count)
        # Many sites at one position may have given it two centres.
        _, distinct = np.unique(points[centres], axis=0, return_index=True)
        return cls(metric, xy, centres[np.sort(distinct)])

    def __len__(self) -> int:
        return len(self.centre_sites)

    @cached_property
    def points(self) -> Array:
        """The (site, 3) positions."""
        return self.metric.embed(self.xy)

    @cached_property
    def blend(self) -> Blend:
        return Blend(self.metric, self.points[self.centre_sites])

    @cached_property
    def homes(self) -> Array:
        """The tile in which each site is at home."""
        return self.blend.homes(self.xy)

    @cached_property
    def ranks(self) -> Array:
        """Each site's place in an order that keeps a tile's sites in a few runs."""
        return np.argsort(np.argsort(self.homes, kind="stable"))

    @cached_property
    def _shares(self) -> dict[int, Share]:
        return self.blend.shares(self.xy)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def sites_of(self, tile: int, size: int) -> Array:
        """Return about `size` sites for a tile, in order.

        Two rankings of the margin take turns. That by distance reaches across an empty area. That by neighbours keeps a
        dense cluster on one side from taking the whole margin.
        """
        weighted = self._shares[tile].places
        count = min(max(size, math.ceil(_LEAST_MARGIN * len(weighted))), len(self.xy))

        # This is about twice a site's distance from the tile's home ground.
        centres = self.blend.centres
        beyond = np.linalg.norm(self.points - centres[tile], axis=1)
        beyond -= np.linalg.norm(self.points - centres[self.homes], axis=1)
        turns = np.argsort(np.argsort(beyond, kind="stable"))

        _, neighbours = self._tree.query(self.points[self.homes == tile], k=np.arange(1, count + 1))
        # Every home site's nearest neighbour comes before any site's second nearest.
        candidates, first_mentions = np.unique(neighbours.T, return_index=True)
        turns[candidates] = np.minimum(turns[candidates], np.argsort(np.argsort(first_mentions)))

        turns[weighted] = -1
        return np.sort(np.argsort(turns, kind="stable")[:count])

    def with_borrowed(self, tile: int, sites: Array, observed: Array) -> Array:
        """Return a tile's sites with those that best fill its thin steps, given where (site, step) values are."""
        counts = observed[sites].sum(axis=0)
        lacking = math.ceil(_THIN_SHARE * counts.max()) - counts
        if (lacking <= 0).all():
            return sites
        others = np.setdiff1d(np.arange(len(self.xy)), sites)
        others = others[np.argsort(np.linalg.norm(self.points[others] - self.blend.centres[tile], axis=1))]
        at_thin_steps = observed[np.ix_(others, lacking > 0)]
        is_among_the_nearest = at_thin_steps.cumsum(axis=0) <= lacking[lacking > 0]
        steps_filled = (at_thin_steps & is_among_the_nearest).sum(axis=1)
        best = np.argsort(-steps_filled, kind="stable")[: math.ceil(_MOST_BORROWED * len(sites))]
        return np.union1d(sites, others[best[steps_filled[best] > 0]])

    def describe(self, tile: int) -> str:
        """Name a tile for a message."""
        x, y = self.xy[self.centre_sites[tile]]
        return f"tile {tile}, around ({x:.6g}, {y:.6g})"

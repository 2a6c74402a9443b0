"""The cells of a `sketch`: a few scales in space, and a few bands of frequency in time.

Each holds some contrasts among the values, which are scaled so that white noise gives them a variance of 1.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from xstbayes._types import Array
from xstbayes.gaussian.system import Frame

# Each scale has groups of about this many times as many sites as the last.
_GROWTH = 3
# The neighbours of about so many sites are enough to show a typical distance.
_SAMPLED_SITES = 200
# The bands lie between these shares of the highest frequency. A persistent field needs the narrow ones.
_BAND_EDGES = np.array([0, 0.02, 0.06, 0.15, 0.35, 0.65, 0.88, 1.0])
# A persistence is kept this far inside ±1, where the formulas would divide by 0.
_GREATEST_RHO = 0.9999


@dataclass(frozen=True)
class SiteScales:
    """The sites, as groups within larger groups. The contrasts at one scale set its groups apart, within the next.

    The first scales join only the few closest pairs, since those are all that can see a very short range.
    """

    sizes: Array  # (scale,): the mean number of sites in a group, from 1 up to the whole network
    distances: Array  # (scale − 1,): between the groups that each scale sets apart

    @classmethod
    def of(cls, positions: Array) -> Self:
        """Return the scales of some (site, axis) positions."""
        count = len(positions)
        if count == 1:
            return cls(np.ones(1), np.zeros(0))
        tree = KDTree(positions)
        scale_count = int(np.ceil(np.log(count) / np.log(_GROWTH)))

        pair_counts = _GROWTH ** np.arange(max(scale_count - 2, 0))
        nearest = np.sort(tree.query(positions, k=[2])[0].ravel())
        sizes = np.geomspace(1, count, scale_count + 1)
        ranks = np.round(np.sqrt(sizes[1:] * sizes[:-1])).astype(int).clip(2, count)
        neighbours, _ = tree.query(positions[:: 1 + count // _SAMPLED_SITES], k=ranks.tolist())
        return cls(
            sizes=np.concatenate([[1], count / (count - pair_counts), sizes[1:]]),
            distances=np.concatenate([nearest[pair_counts], np.median(neighbours, axis=0)]),
        )

    @property
    def shares(self) -> Array:
        """The share of all the contrasts that each scale has. The last scale's one contrast is the network's mean."""
        return 1 / self.sizes - np.append(1 / self.sizes[1:], 0)

    def rises(self, heights: Array) -> Array:
        """Return the differences in height that go with the `distances`, as if heights were a third axis."""
        return heights.std() * self.distances / self.distances[-1]

    def variances(self, correlations: Array) -> Array:
        """Return the (scale, point) variances Σ_{j ≤ scale} sizeⱼ (cⱼ₋₁ − cⱼ), given the correlations c."""
        falls = -np.diff(correlations, axis=0, prepend=1, append=0)
        return np.cumsum(self.sizes[:, None] * falls, axis=0)


@dataclass(frozen=True)
class Bands:
    """A site's series: first its mean, then its first value, and then its waves in a few bands of frequency."""

    length: float  # how many values a series has
    stride: int  # how many steps apart the network's values usually are
    edges: Array  # of the bands, as shares of the highest frequency

    @classmethod
    def of(cls, frame: Frame, has_memory: bool) -> Self:
        """Return the bands of a frame. If nothing `has_memory` in time, one band holds all the waves."""
        strides = np.diff(np.flatnonzero(frame.observed.any(axis=0)))
        edges = _BAND_EDGES if has_memory else _BAND_EDGES[[0, -1]]
        if not len(strides):
            return cls(1.0, 1, edges[:1])
        return cls(max(frame.count / len(frame.observed), 1.0), int(np.median(strides)), edges)

    @property
    def counts(self) -> Array:
        """How many contrasts a site has in each."""
        return np.concatenate([[1, min(self.length - 1, 1)], np.diff(self.edges) * max(self.length - 2, 0)])

    def of_constant(self) -> Array:
        """Return the (band, 1) variances of a standard normal that holds at every step."""
        return np.concatenate([[self.length, 1], np.zeros(len(self.edges) - 1)])[:, None]

    def of_autoregression(self, rho: Array, initial_variance: Array | None = None) -> Array:
        """Return the (band, point) variances of an AR(1) whose innovations have a variance of 1.

        It is stationary, unless it starts from a state with an `initial_variance`. Over a stride it has the persistence
        r, and then the spectrum (1 − r²) / (1 + r² − 2r cos ω), relative to its variance.
        """
        rho = rho.clip(-_GREATEST_RHO, _GREATEST_RHO)
        variance = 1 / (1 - rho**2)
        persistence = rho**self.stride
        cosines = np.cos(np.pi * (self.edges[1:] + self.edges[:-1]) / 2)[:, None]
        of_waves = variance * (1 - persistence**2) / (1 + persistence**2 - 2 * persistence * cosines)

        # This is Σ rᵗ over the series, which is what its first value adds to its total.
        lasting = (1 - np.maximum(persistence, 0) ** self.length) / (1 - persistence)
        of_mean = variance * (1 + persistence - 2 * persistence * lasting / self.length) / (1 - persistence)
        of_first = variance if initial_variance is None else 1 + rho**2 * initial_variance
        of_mean = of_mean + (of_first - variance) * lasting**2 / self.length
        return np.vstack([of_mean, of_first, of_waves])

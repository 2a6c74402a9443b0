"""Where a field lives: at the sites, at knots, or on the vertices of a mesh."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.gaussian.covariance import AtSites, Covariance, Elements, Markov, Projected
from xstbayes.gaussian.kriging import Kriging
from xstbayes.gaussian.linalg import cholesky_each, forward, pivoted_root
from xstbayes.spatial.correlation import Correlation, correlation
from xstbayes.spatial.distance import METRES, Metric
from xstbayes.spatial.meshes import Mesh

# Fields are kept in single precision, so kriging leaves out directions with less variance than this.
_KEPT = 1e-10
# Sites nearer than this share of the network are at one position.
_COINCIDENT = 1e-12


@dataclass(frozen=True)
class Kernel:
    """A covariance as a function of distance."""

    correlation: Correlation
    sill: float
    decay: float
    smoothness: float

    def correlate(self, distances: Array) -> Array:
        return self.correlation(self.decay * distances, self.smoothness)


class Interpolation(Kriging):
    """Takes a field with this kernel from its nodes to places that they have located."""

    def __init__(self, kernel: Kernel, among_nodes: Array) -> None:
        super().__init__(kernel.correlate(among_nodes), _KEPT, kernel.sill)
        self.kernel = kernel

    def weights_at(self, located: Any) -> Any:
        return self.weights(self.kernel.correlate(located))

    def innovations(self, steps: int, rng: np.random.Generator) -> Array:
        """Draw the (coordinate, step) values of new fields."""
        return rng.standard_normal((steps, self.rank)).T


class _LinearInterpolation(Interpolation):
    """On a mesh the coordinates are the vertices' own values."""

    def __init__(self, kernel: Kernel, covariance: Markov) -> None:
        self.kernel, self._covariance = kernel, covariance

    def whiten(self, at_nodes: Array) -> Array:
        return at_nodes

    def weights_at(self, located: Any) -> Any:
        return located

    def innovations(self, steps: int, rng: np.random.Generator) -> Array:
        return self._covariance.to_nodes(rng.standard_normal((steps, self._covariance.node_count)).T)


class Nodes(ABC):
    """The points at which a field is held, and how the sites and other places depend on them."""

    #: Whether the field at a new place has a part that the nodes do not explain.
    has_remainder: ClassVar[bool] = False
    #: The only correlation that they can hold, if there is one. Its smoothness is 1.
    correlation: Correlation | None = None
    triangles: Array | None = None
    metric: Metric
    xy: Array  # (node, 2), in the sites' CRS
    distances: Array  # (node, node)
    _sites: Any  # located

    def __len__(self) -> int:
        return len(self.xy)

    @property
    def dense_weights(self) -> int:
        """How many weights a place has, if they are not sparse."""
        return len(self)

    @abstractmethod
    def covariance(self, kernel: Kernel) -> Covariance:
        """Return a field's covariance among the sites."""

    @abstractmethod
    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        """Return a field's (place, site) covariance for places that are `located`, and its variance at them."""

    def locate(self, xy: Array) -> Any:
        """Return what interpolation needs to know of some places. Its rows can be indexed."""
        return self.metric.between(xy, self.xy)

    def check_reach(self, xy: Array) -> None:  # noqa: B027
        """Raise if the field does not extend to these places."""

    def interpolation(self, kernel: Kernel) -> Interpolation:
        return Interpolation(kernel, self.distances)

    def at_sites(self, kernel: Kernel, at_nodes: Array) -> Array:
        """Return a field at the sites, given it at the nodes."""
        interpolation = self.interpolation(kernel)
        return interpolation.weights_at(self._sites) @ interpolation.whiten(at_nodes)


class Sites(Nodes):
    """The sites' distinct positions are the nodes."""

    has_remainder = True

    def __init__(self, xy: Array, metric: Metric) -> None:
        memory.require(
            100 * len(xy) ** 2,
            f"A field carried by all {len(xy):,} sites",
            "Use model=stb.SPDE() or model=stb.GPP(knots=100), which carry it on fewer nodes.",
        )
        self.metric, self._among_sites = metric, metric.among(xy)
        twins = (self._among_sites <= _COINCIDENT * self._among_sites.max()).argmax(axis=1)
        self._firsts, self.node_of = np.unique(twins, return_inverse=True)
        self.xy = xy[self._firsts]
        distinct = len(self.xy) == len(xy)
        self.distances = self._among_sites if distinct else self._among_sites[np.ix_(self._firsts, self._firsts)]

    def covariance(self, kernel: Kernel) -> Covariance:
        matrix = kernel.correlate(self._among_sites)
        matrix *= kernel.sill
        covariance = AtSites(matrix, self._firsts)
        if kernel.correlation.smooth and self.metric.kind == "geodetic":
            _ = covariance.root  # which raises if the matrix is indefinite
        return covariance

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        return kernel.sill * kernel.correlate(located)[:, self.node_of], np.full(len(located), kernel.sill)

    def at_sites(self, kernel: Kernel, at_nodes: Array) -> Array:
        return at_nodes[self.node_of]

    def correlation_roots(self, kernel: Kernel, decays: Array) -> tuple[Array, Array]:
        """Return the (decay, node, node) Cholesky factors of the correlation at other decays, and which exist."""
        return cholesky_each(kernel.correlation(decays[:, None, None] * self.distances, kernel.smoothness))


class Knots(Nodes):
    """The field is what kriging from the knots gives, and no more."""

    def __init__(self, xy: Array, metric: Metric, knots: Array) -> None:
        self.metric, self.xy, self.distances = metric, knots, metric.among(knots)
        self._sites = metric.between(knots, xy).T

    def covariance(self, kernel: Kernel) -> Covariance:
        root, pivots = pivoted_root(kernel.correlate(self.distances))
        scale = np.sqrt(kernel.sill)
        wide = forward(root[pivots] / scale, kernel.correlate(self._sites.T[pivots])).T
        return Projected(wide, scale * root)

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        at_places, at_sites = map(self.interpolation(kernel).weights_at, (located, self._sites))
        return at_places @ at_sites.T, np.vecdot(at_places, at_places)


class Vertices(Nodes):
    """The field is linear on each triangle of a mesh."""

    correlation = correlation("matern")
    dense_weights = 0

    def __init__(self, xy: Array, metric: Metric, mesh: Mesh) -> None:
        self.metric, self._mesh = metric, mesh
        self.xy, self.triangles, self._sites = mesh.positions(metric.crs), mesh.triangles, self.locate(xy)
        self._elements = Elements(mesh.vertices, *mesh.matrices(), self._sites)
        # A mesh is in km, whatever the unit of the decay.
        self._per_km = METRES["km"] / METRES[metric.units] if metric.units else 1.0

    def covariance(self, kernel: Kernel) -> Markov:
        return Markov(self._elements, 2 * kernel.decay * self._per_km, kernel.sill)

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        covariance = self.covariance(kernel)
        loadings = covariance.loadings(located)
        return (self._sites @ covariance.to_nodes(loadings.T)).T, np.vecdot(loadings, loadings)

    def locate(self, xy: Array) -> Any:
        return self._mesh.project(xy, self.metric.crs)

    def check_reach(self, xy: Array) -> None:
        self.locate(xy)

    def interpolation(self, kernel: Kernel) -> Interpolation:
        return _LinearInterpolation(kernel, self.covariance(kernel))

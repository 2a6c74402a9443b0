"""Where a model's fields live: at the sites, at knots, or on a mesh."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.gaussian.covariance import AtSites, Covariance, Elements, Markov, Projected
from xstbayes.gaussian.linalg import forward, invert_lower, pivoted_root
from xstbayes.spatial.correlation import Correlation
from xstbayes.spatial.distance import METRES, Metric

if TYPE_CHECKING:
    from xstbayes.spatial.meshes import Mesh

# Fields are kept in single precision, so kriging leaves out directions with less variance than this.
_KEPT = 1e-10


@dataclass(frozen=True)
class Kernel:
    """A covariance as a function of distance."""

    correlation: Correlation
    sill: float
    decay: float
    smoothness: float | None

    def correlate(self, distances: Array) -> Array:
        return self.correlation(self.decay * distances, self.smoothness)


class Kriging:
    """Carries a field from its nodes to other places, through whitened coordinates."""

    def __init__(self, kernel: Kernel, among_nodes: Array) -> None:
        root, pivots = pivoted_root(kernel.correlate(among_nodes), _KEPT)
        self.kernel, self._inverse = kernel, np.zeros(root.shape)
        self._inverse[pivots] = invert_lower(root[pivots]).T * np.sqrt(kernel.sill)

    def whiten(self, at_nodes: Array) -> Array:
        """Return the coordinates of (node, ...) values."""
        return self._inverse.T @ at_nodes / self.kernel.sill

    def innovations(self, steps: int, rng: np.random.Generator) -> Array:
        """Draw the (coordinate, step) values of new fields."""
        return rng.standard_normal((steps, len(self._inverse.T))).T

    def weights(self, located: Any) -> Any:
        """Return the (place, coordinate) weights at places that the support has located."""
        return self.kernel.correlate(located) @ self._inverse


class MeshKriging(Kriging):
    """On a mesh the coordinates are the vertices' own values."""

    def __init__(self, kernel: Kernel, covariance: Markov) -> None:
        self.kernel, self._covariance = kernel, covariance

    def whiten(self, at_nodes: Array) -> Array:
        return at_nodes

    def innovations(self, steps: int, rng: np.random.Generator) -> Array:
        return self._covariance.to_nodes(rng.standard_normal((steps, len(self._covariance.elements.mass))).T)

    def weights(self, located: Any) -> Any:
        return located


class Support(ABC):
    """The nodes that carry a field, and how the sites and other places depend on them."""

    #: Whether the field at a new place has a part that the nodes do not carry.
    has_remainder: ClassVar[bool] = False
    #: Whether the field is built from a correlation among the nodes, as on anything but a mesh.
    is_dense: ClassVar[bool] = True
    metric: Metric
    nodes: Array  # (node, 2), in the sites' CRS
    among_nodes: Array

    @abstractmethod
    def covariance(self, kernel: Kernel) -> Covariance:
        """Return a field's covariance among the sites."""

    def locate(self, xy: Array) -> Any:
        """Return what kriging needs to know of some places. Its rows can be indexed."""
        return self.metric.between(xy, self.nodes)

    def kriging(self, kernel: Kernel) -> Kriging:
        return Kriging(kernel, self.among_nodes)

    @abstractmethod
    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        """Return a field's (place, site) covariance for places that are `located`, and its variance at them."""

    def at_sites(self, xy: Array) -> Callable[[Kernel, Array], Array]:
        """Return the function that gives a field at the sites, whose positions are `xy`, from its nodes."""
        located = self.locate(xy)

        def carry(kernel: Kernel, at_nodes: Array) -> Array:
            kriging = self.kriging(kernel)
            return kriging.weights(located) @ kriging.whiten(at_nodes)

        return carry


class Sites(Support):
    """The sites' distinct positions are the nodes."""

    has_remainder = True

    def __init__(self, xy: Array, metric: Metric) -> None:
        memory.require(
            100 * len(xy) ** 2,
            f"A field carried by all {len(xy):,} sites",
            "Use model=stb.SPDE() or model=stb.GPP(knots=100), which carry it on fewer nodes.",
        )
        self.metric, self._among_sites = metric, metric.among(xy)
        twins = (self._among_sites <= 1e-12 * self._among_sites.max()).argmax(axis=1)
        self._firsts, self.node_of = np.unique(twins, return_inverse=True)
        self.nodes = xy[self._firsts]
        distinct = len(self.nodes) == len(xy)
        self.among_nodes = self._among_sites if distinct else self._among_sites[np.ix_(self._firsts, self._firsts)]

    def covariance(self, kernel: Kernel) -> Covariance:
        matrix = kernel.correlate(self._among_sites)
        matrix *= kernel.sill
        covariance = AtSites(matrix, self._firsts)
        if kernel.correlation.smooth and self.metric.kind == "geodetic":
            _ = covariance.root  # which raises if the matrix is indefinite
        return covariance

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        return kernel.sill * kernel.correlate(located)[:, self.node_of], np.full(len(located), kernel.sill)

    def at_sites(self, xy: Array) -> Callable[[Kernel, Array], Array]:
        return lambda kernel, at_nodes: at_nodes[self.node_of]


class Knots(Support):
    """The field is what kriging from the knots gives, and no more."""

    def __init__(self, xy: Array, metric: Metric, knots: Array) -> None:
        self.metric, self.nodes, self.among_nodes = metric, knots, metric.among(knots)
        self._to_sites = metric.between(knots, xy)

    def covariance(self, kernel: Kernel) -> Covariance:
        root, pivots = pivoted_root(kernel.correlate(self.among_nodes))
        scale = np.sqrt(kernel.sill)
        wide = forward(root[pivots] / scale, kernel.correlate(self._to_sites[pivots])).T
        return Projected(wide, scale * root)

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        at_places, at_sites = map(self.kriging(kernel).weights, (located, self._to_sites.T))
        return at_places @ at_sites.T, np.vecdot(at_places, at_places)


class Vertices(Support):
    """The field is linear on each triangle of a mesh."""

    is_dense = False

    def __init__(self, xy: Array, metric: Metric, mesh: "Mesh") -> None:
        self.metric, self._mesh, self.nodes = metric, mesh, mesh.positions(metric.crs)
        self._elements = Elements(mesh.vertices, *mesh.matrices(), self.locate(xy))
        # A mesh is in km, whatever the unit of the decay.
        self._per_km = METRES["km"] / METRES[metric.units] if metric.units else 1.0

    def covariance(self, kernel: Kernel) -> Markov:
        return Markov(self._elements, 2 * kernel.decay * self._per_km, kernel.sill)

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        covariance = self.covariance(kernel)
        loadings = covariance.loadings(located)
        return (self._elements.projection @ covariance.to_nodes(loadings.T)).T, np.vecdot(loadings, loadings)

    def locate(self, xy: Array) -> Any:
        return self._mesh.project(xy, self.metric.crs)

    def kriging(self, kernel: Kernel) -> Kriging:
        return MeshKriging(kernel, self.covariance(kernel))

"""Where a field lives: at the sites, at knots, on the vertices of a mesh, or with no distance at all."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.components.geometry import Geometry, Locations, Stretch
from xstbayes.gaussian.covariance import AtSites, Covariance, Elements, Markov, Projected
from xstbayes.gaussian.kriging import Kriging, kriging_variance
from xstbayes.gaussian.linalg import cholesky_each, forward, pivoted_root
from xstbayes.spatial.correlation import Correlation, correlation
from xstbayes.spatial.distance import METRES
from xstbayes.spatial.meshes import Mesh

# Fields are kept in single precision, so kriging leaves out directions with less variance than this.
_KEPT = 1e-10
# Sites nearer than this share of the network are at one position.
_COINCIDENT = 1e-12
# A remainder below this share of the sill is rounding: the place is on a node.
_ZERO = 1e-11
# A dense solver holds about a dozen (site, site) matrices at once.
_PAIR_BYTES = 100


@dataclass(frozen=True)
class Kernel:
    """A covariance as a function of separation. On nodes that know no distance it is just a sill."""

    sill: float
    correlation: Any = None
    decay: float = 0.0
    smoothness: float = 1.0
    stretch: Stretch | None = None

    def distances(self, separations: Any) -> Array:
        return self.stretch.distances(separations) if self.stretch else separations

    def correlate(self, separations: Any) -> Array:
        return self.correlation(self.decay * self.distances(separations), self.smoothness)


class Interpolation(Kriging):
    """Takes a field with this kernel from its nodes to places that they have located."""

    def __init__(self, kernel: Kernel, among_nodes: Any) -> None:
        super().__init__(kernel.correlate(among_nodes), _KEPT, kernel.sill)
        self.kernel = kernel

    def weights_at(self, located: Any) -> Any:
        return self.weights(self.kernel.correlate(located))

    def remainder_variance(self, weights: Any) -> Array:
        return kriging_variance(self.kernel.sill * (1 - _ZERO), weights)

    def innovations(self, steps: int, rng: np.random.Generator) -> Array:
        """Draw the (coordinate, step) values of new fields."""
        return rng.standard_normal((steps, self.rank)).T


class _FixedWeights(Interpolation):
    """The coordinates are the nodes' own values, and a place's weights do not depend on the kernel."""

    def __init__(self, kernel: Kernel, nodes: "_SparseNodes") -> None:
        self.kernel, self._nodes = kernel, nodes

    def whiten(self, at_nodes: Array) -> Array:
        return at_nodes

    def weights_at(self, located: Any) -> Any:
        return located

    def remainder_variance(self, weights: Any) -> Array:
        return self.kernel.sill * (1 - weights.sum(axis=1))

    def innovations(self, steps: int, rng: np.random.Generator) -> Array:
        return self._nodes.colour(self.kernel, rng.standard_normal((steps, len(self._nodes))).T)


class Nodes(ABC):
    """The points at which a field is held, and how the sites and other places depend on them."""

    #: Whether the field at a new place has a part that the nodes do not explain, and whether that is correlated.
    has_remainder: ClassVar[bool] = False
    joins_remainders: ClassVar[bool] = False
    #: The only correlation that they can hold, if there is one. Its smoothness is 1.
    correlation: Correlation | None = None
    triangles: Array | None = None
    geometry: Geometry
    where: Locations  # in the sites' CRS
    _among: Any  # their separations
    _sites: Any  # located

    def __len__(self) -> int:
        return len(self.where)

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

    def locate(self, where: Locations) -> Any:
        """Return what interpolation needs to know of some places."""
        return self.geometry.between(where, self.where)

    def check_reach(self, where: Locations) -> None:  # noqa: B027
        """Raise if the field does not extend to these places."""

    def interpolation(self, kernel: Kernel) -> Interpolation:
        return Interpolation(kernel, self._among)

    def at_sites(self, kernel: Kernel, at_nodes: Array) -> Array:
        """Return a field at the sites, given it at the nodes."""
        interpolation = self.interpolation(kernel)
        return interpolation.weights_at(self._sites) @ interpolation.whiten(at_nodes)


def _require_memory(sites: Locations) -> None:
    memory.require(
        _PAIR_BYTES * len(sites) ** 2,
        f"A field carried by all {len(sites):,} sites",
        "Use model=stb.SPDE() or model=stb.GPP(knots=100), which carry it on fewer nodes.",
    )


class Sites(Nodes):
    """The sites' distinct positions are the nodes."""

    has_remainder = joins_remainders = True

    def __init__(self, sites: Locations, geometry: Geometry) -> None:
        _require_memory(sites)
        self.geometry, self._among_sites = geometry, geometry.among(sites)
        distances = geometry.distances(self._among_sites)
        twins = (distances <= _COINCIDENT * distances.max()).argmax(axis=1)
        self._firsts, self.node_of = np.unique(twins, return_inverse=True)
        self.where = sites[self._firsts]
        self._among = self._among_sites if len(self) == len(sites) else geometry.among(self.where)

    def covariance(self, kernel: Kernel) -> Covariance:
        matrix = kernel.correlate(self._among_sites)
        matrix *= kernel.sill
        covariance = AtSites(matrix, self._firsts)
        if kernel.correlation.smooth and self.geometry.metric.kind == "geodetic":
            _ = covariance.root  # which raises if the matrix is indefinite
        return covariance

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        across = kernel.sill * kernel.correlate(located)[:, self.node_of]
        return across, np.full(len(across), kernel.sill)

    def at_sites(self, kernel: Kernel, at_nodes: Array) -> Array:
        return at_nodes[self.node_of]

    def correlation_roots(self, kernel: Kernel, decays: Array) -> tuple[Array, Array]:
        """Return the (decay, node, node) Cholesky factors of the correlation at other decays, and which exist."""
        scaled = decays[:, None, None] * kernel.distances(self._among)
        return cholesky_each(kernel.correlation(scaled, kernel.smoothness))


class Knots(Nodes):
    """The field is what kriging from the knots gives, and no more. Each is at the height of its nearest site."""

    def __init__(self, sites: Locations, geometry: Geometry, knots: Array) -> None:
        nearest = KDTree(geometry.metric.embed(sites.xy)).query(geometry.metric.embed(knots))[1]
        self.geometry, self.where = geometry, Locations(knots, np.full(len(knots), -1), sites[nearest].heights)
        self._among, self._sites = geometry.among(self.where), self.locate(sites)
        self._to_sites = geometry.between(self.where, sites)

    def covariance(self, kernel: Kernel) -> Covariance:
        root, pivots = pivoted_root(kernel.correlate(self._among))
        scale = np.sqrt(kernel.sill)
        wide = forward(root[pivots] / scale, kernel.correlate(self._to_sites)[pivots]).T
        return Projected(wide, scale * root)

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        at_places, at_sites = map(self.interpolation(kernel).weights_at, (located, self._sites))
        return at_places @ at_sites.T, np.vecdot(at_places, at_places)


class _SparseNodes(Nodes):
    """Nodes on which a place is located by its sparse weights."""

    dense_weights = 0

    def colour(self, kernel: Kernel, white: Array) -> Array:
        """Turn (node, ...) white noise into the field at the nodes."""
        return np.sqrt(kernel.sill) * white

    def interpolation(self, kernel: Kernel) -> Interpolation:
        return _FixedWeights(kernel, self)


class Vertices(_SparseNodes):
    """The field is linear on each triangle of a mesh."""

    correlation = correlation("matern")

    def __init__(self, sites: Locations, geometry: Geometry, mesh: Mesh) -> None:
        metric, self.geometry, self._mesh = geometry.metric, geometry, mesh
        self.where = Locations(mesh.positions(metric.crs), np.full(len(mesh.vertices), -1))
        self.triangles, self._sites = mesh.triangles, self.locate(sites)
        self._elements = Elements(mesh.vertices, mesh.triangles, *mesh.matrices(), self._sites)
        self._last: tuple[Stretch | None, Elements] = None, self._elements
        # A mesh is in km, whatever the unit of the decay.
        self._per_km = METRES["km"] / METRES[metric.units] if metric.units else 1.0

    def covariance(self, kernel: Kernel) -> Markov:
        stretch, elements = self._last
        if kernel.stretch and kernel.stretch != stretch:
            # A stretch keeps the triangles' areas, so only their stiffness changes.
            stretched = Mesh(self._mesh.vertices @ kernel.stretch.matrix[:2, :2], self._mesh.triangles)
            elements = self._elements.with_stiffness(stretched.matrices()[1])
            self._last = kernel.stretch, elements
        return Markov(elements, 2 * kernel.decay * self._per_km, kernel.sill)

    def colour(self, kernel: Kernel, white: Array) -> Array:
        return self.covariance(kernel).to_nodes(white)

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        covariance = self.covariance(kernel)
        loadings = covariance.loadings(located)
        return (self._sites @ covariance.to_nodes(loadings.T)).T, np.vecdot(loadings, loadings)

    def locate(self, where: Locations) -> Any:
        return self._mesh.project(where.xy, self.geometry.metric.crs)

    def check_reach(self, where: Locations) -> None:
        self.locate(where)


class Unrelated(_SparseNodes):
    """Each site has a series of its own, even beside another. So does each new place."""

    has_remainder = True

    def __init__(self, sites: Locations, geometry: Geometry) -> None:
        _require_memory(sites)
        self.geometry, self.where, self._sites = geometry, sites, sparse.eye_array(len(sites), format="csr")

    def covariance(self, kernel: Kernel) -> Covariance:
        return AtSites(kernel.sill * np.eye(len(self)), np.arange(len(self)))

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        return kernel.sill * located.toarray(), np.full(located.shape[0], kernel.sill)

    def locate(self, where: Locations) -> Any:
        fitted = np.flatnonzero(where.sites >= 0)
        return sparse.csr_array((np.ones(len(fitted)), (fitted, where.sites[fitted])), (len(where), len(self)))


class Everywhere(_SparseNodes):
    """One series holds at every place."""

    def __init__(self, sites: Locations, geometry: Geometry) -> None:
        self.geometry, self.where, self._sites = geometry, sites[:1], self.locate(sites)

    def covariance(self, kernel: Kernel) -> Covariance:
        return Projected(np.sqrt(kernel.sill) * self._sites, np.full((1, 1), np.sqrt(kernel.sill)))

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        return kernel.sill * located @ self._sites.T, np.full(len(located), kernel.sill)

    def locate(self, where: Locations) -> Any:
        return np.ones((len(where), 1))


#: The covariances that have no distance, and so no decay.
WITHOUT_DISTANCE: dict[str, type[Unrelated | Everywhere]] = {"independent": Unrelated, "constant": Everywhere}

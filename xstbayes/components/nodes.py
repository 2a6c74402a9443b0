"""The points that hold a field, and the kriging from them to other places.

A field u has the covariance σ² C, where σ² is the `sill`. With S the correlation among the nodes and c(s) that between
a place s and the nodes, the field at s is

    u(s) = c(s)ᵀ S⁻¹ u(nodes) + r(s),

where the remainder r has the variance σ² (1 − c(s)ᵀ S⁻¹ c(s)). An `Interpolation` splits the first term in two. With
S = L Lᵀ, the nodes' *coordinates* are L⁻¹ u(nodes) / σ, which are standard normal, and a place's *weights* are
σ L⁻¹ c(s).

| Nodes        | They are                      | A place is `located` by        | Remainder                 |
| ------------ | ----------------------------- | ------------------------------ | ------------------------- |
| `Sites`      | the sites' distinct positions | its separations from the nodes | correlated between places |
| `Knots`      | a few chosen points           | its separations from the nodes | none                      |
| `Vertices`   | a mesh's vertices             | its barycentric weights        | none                      |
| `Unrelated`  | the sites, with no distance   | which site it is, if any       | independent at each place |
| `Everywhere` | one value for all places      | a weight of 1                  | none                      |

The last three need no kriging. Their weights do not depend on the kernel, and their coordinates are the nodes' values.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.components.geometry import Geometry, Locations, Stretch
from xstbayes.gaussian.covariance import AtSites, Covariance, Elements, Markov, Projected
from xstbayes.gaussian.kriging import Kriging, kriging_variance
from xstbayes.gaussian.linalg import cholesky_stack, forward, pivoted_root
from xstbayes.spatial.correlation import Correlation, correlation
from xstbayes.spatial.distance import METRES
from xstbayes.spatial.meshes import Mesh

# Fields are kept in single precision, so kriging leaves out directions with less than this share of the variance.
_LEAST_VARIANCE = 1e-10
# Sites nearer than this share of the network are at one position.
_COINCIDENT = 1e-12
# A remainder below this share of the sill is rounding: the place is on a node.
_ROUNDING = 1e-11
# A dense solver holds about a dozen (site, site) matrices at once.
_PAIR_BYTES = 100
# A few arrays of so many distances fit in the processor's cache.
_CACHED_DISTANCES = 2**14


@dataclass(frozen=True)
class Kernel:
    """A covariance as a function of separation. On nodes that know no distance it is just a sill."""

    sill: float
    correlation: Any = None
    decay: float = 0.0
    smoothness: float = 1.0
    stretch: Stretch | None = None

    def distances(self, separations: Any) -> Array:
        """Return the distances that a geometry's separations stand for."""
        return self.stretch.distances(separations) if self.stretch else separations

    def correlate(self, separations: Any) -> Array:
        """Return the correlation C at these separations, without the sill."""
        distances = self.distances(separations)
        if np.size(distances) <= _CACHED_DISTANCES:
            return self.correlation(self.decay * distances, self.smoothness)
        # A block at a time, the function's temporary arrays stay in the cache.
        flat = distances.reshape(-1)
        correlations = np.empty(len(flat))
        for start in range(0, len(flat), _CACHED_DISTANCES):
            block = slice(start, start + _CACHED_DISTANCES)
            correlations[block] = self.correlation(self.decay * flat[block], self.smoothness)
        return correlations.reshape(distances.shape)


class Interpolation(Kriging):
    """Takes a field with this kernel from its nodes to places that they have located."""

    def __init__(self, kernel: Kernel, among_nodes: Any) -> None:
        super().__init__(kernel.correlate(among_nodes), _LEAST_VARIANCE, kernel.sill)
        self.kernel = kernel

    def weights_at(self, located: Any) -> Any:
        """Return the (place, coordinate) weights."""
        return self.weights(self.kernel.correlate(located))

    def remainder_variance(self, weights: Any) -> Array:
        """Return the (place,) variance of the remainder: the sill, less the sum of a place's squared weights."""
        return kriging_variance(self.kernel.sill * (1 - _ROUNDING), weights)


class _FixedWeights(Interpolation):
    """An interpolation whose coordinates are the nodes' values, and whose weights do not depend on the kernel."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def whiten(self, at_nodes: Array) -> Array:
        return at_nodes

    def weights_at(self, located: Any) -> Any:
        return located

    def remainder_variance(self, weights: Any) -> Array:
        # The weights sum to 1 at a place that the nodes determine, and to 0 at any other.
        return self.kernel.sill * (1 - weights.sum(axis=1))


class Nodes(ABC):
    """The points at which a field is held, and how the sites and other places depend on them."""

    #: Whether the field at a new place has a part that the nodes do not explain.
    has_remainder: ClassVar[bool] = False
    #: Whether that remainder is correlated between places, so that joint draws must draw it for all of them together.
    has_correlated_remainder: ClassVar[bool] = False
    #: The only correlation that they can hold, if there is one. Its smoothness is 1.
    correlation: Correlation | None = None
    #: The (triangle, 3) indices of the nodes, if they are a mesh's vertices.
    triangles: Array | None = None
    geometry: Geometry
    where: Locations  # in the sites' CRS
    _among: Any  # the separations among the nodes
    _sites: Any  # the sites, as `locate` gives them

    def __len__(self) -> int:
        return len(self.where)

    @property
    def dense_weights(self) -> int:
        """How many weights a place has, or 0 if they are sparse."""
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

    def prepare(self) -> None:  # noqa: B027
        """Make what all its covariances share, so that workers need not each make it. Raise if that is too large."""

    @cached_property
    def origin(self) -> Array:
        """A point among the nodes, in the geometry's coordinates, from which the phases of plane waves count."""
        return self.geometry.embed(self.where).mean(axis=0)

    def interpolation(self, kernel: Kernel) -> Interpolation:
        """Factorise the correlation among the nodes, for kriging from them."""
        return Interpolation(kernel, self._among)

    def innovations(self, interpolation: Interpolation, steps: int, rng: np.random.Generator) -> Array:
        """Draw the (coordinate, step) values of new fields, which are independent from step to step."""
        return rng.standard_normal((steps, interpolation.rank)).T

    def at_sites(self, kernel: Kernel, at_nodes: Array) -> Array:
        """Return a field's (site, ...) values, given its (node, ...) values."""
        interpolation = self.interpolation(kernel)
        return interpolation.weights_at(self._sites) @ interpolation.whiten(at_nodes)


def _require_memory(sites: Locations) -> None:
    """Raise if dense matrices among these sites would not fit in memory."""
    memory.require(
        _PAIR_BYTES * len(sites) ** 2,
        f"A field carried by all {len(sites):,} sites",
        "Use model=stb.SPDE() or model=stb.GPP(knots=100), which carry it on fewer nodes.",
    )


def _first_at_each_position(points: Array) -> Array:
    """Return, for each of some (point, 3) coordinates, the first point that coincides with it."""
    tolerance = _COINCIDENT * np.linalg.norm(np.ptp(points, axis=0))
    earlier, later = KDTree(points).query_pairs(tolerance, output_type="ndarray").T
    first = np.arange(len(points))
    np.minimum.at(first, later, earlier)
    return first


class Sites(Nodes):
    """The sites' distinct positions are the nodes. `node_of` holds each site's node.

    Nothing of the size of sites² is made until it is used, since a network in tiles never uses it.
    """

    has_remainder = True
    has_correlated_remainder = True

    def __init__(self, sites: Locations, geometry: Geometry) -> None:
        self.geometry = geometry
        self._site_locations = sites
        # The first site at each position stands for its node.
        first_at_position = _first_at_each_position(geometry.embed(sites))
        self._site_of_node, self.node_of = np.unique(first_at_position, return_inverse=True)
        self.where = sites[self._site_of_node]

    @cached_property
    def _among_sites(self) -> Any:
        _require_memory(self._site_locations)
        return self.geometry.among(self._site_locations)

    @cached_property
    def _among(self) -> Any:  # type: ignore[override]
        return self._among_sites if len(self) == len(self.node_of) else self.geometry.among(self.where)

    def prepare(self) -> None:
        _ = self._among_sites

    def _matrix(self, kernel: Kernel) -> Array:
        matrix = kernel.correlate(self._among_sites)
        matrix *= kernel.sill
        return matrix

    def covariance(self, kernel: Kernel) -> Covariance:
        covariance = AtSites(partial(self._matrix, kernel), self._site_of_node)
        if kernel.correlation.smooth and self.geometry.metric.kind == "geodetic":
            # A smooth correlation may be indefinite on geodesics. Taking the root raises if it is.
            _ = covariance.root
        return covariance

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        across = kernel.sill * kernel.correlate(located)[:, self.node_of]
        return across, np.full(len(across), kernel.sill)

    def at_sites(self, kernel: Kernel, at_nodes: Array) -> Array:
        return at_nodes[self.node_of]

    def correlation_roots(self, kernel: Kernel, decays: Array) -> tuple[Array, Array]:
        """Return the (decay, node, node) Cholesky factors of the correlation at other decays, and which exist."""
        scaled = decays[:, None, None] * kernel.distances(self._among)
        return cholesky_stack(kernel.correlation(scaled, kernel.smoothness))


class Knots(Nodes):
    """A predictive process: the field is what kriging from the knots gives, and no more."""

    def __init__(self, sites: Locations, geometry: Geometry, knots: Array) -> None:
        self.geometry = geometry
        # Each knot is at the height of its nearest site.
        _, nearest = KDTree(geometry.metric.embed(sites.xy)).query(geometry.metric.embed(knots))
        self.where = Locations(knots, np.full(len(knots), -1), sites[nearest].heights)
        self._among = geometry.among(self.where)
        self._sites = self.locate(sites)
        self._to_sites = geometry.between(self.where, sites)

    def covariance(self, kernel: Kernel) -> Covariance:
        """Return the sites' loadings σ L⁻¹ c(s) on the coordinates, and the knots' loadings σ L."""
        root, pivots = pivoted_root(kernel.correlate(self._among))
        sd = np.sqrt(kernel.sill)
        site_loadings = forward(root[pivots] / sd, kernel.correlate(self._to_sites)[pivots]).T
        return Projected(site_loadings, sd * root)

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        interpolation = self.interpolation(kernel)
        place_weights = interpolation.weights_at(located)
        site_weights = interpolation.weights_at(self._sites)
        return place_weights @ site_weights.T, np.vecdot(place_weights, place_weights)


class _SparseNodes(Nodes):
    """Nodes on which a place is located by its sparse weights."""

    dense_weights = 0

    def colour(self, kernel: Kernel, white: Array) -> Array:
        """Turn (node, ...) white noise into the field at the nodes."""
        return np.sqrt(kernel.sill) * white

    def interpolation(self, kernel: Kernel) -> Interpolation:
        return _FixedWeights(kernel)

    def innovations(self, interpolation: Interpolation, steps: int, rng: np.random.Generator) -> Array:
        return self.colour(interpolation.kernel, rng.standard_normal((steps, len(self))).T)


class Vertices(_SparseNodes):
    """A Matérn field of smoothness 1, which is Markov on a mesh's vertices and linear on each triangle."""

    correlation = correlation("matern")

    def __init__(self, sites: Locations, geometry: Geometry, mesh: Mesh) -> None:
        metric = geometry.metric
        self.geometry = geometry
        self._mesh = mesh
        self.where = Locations(mesh.positions(metric.crs), np.full(len(mesh.vertices), -1))
        self.triangles = mesh.triangles
        self._sites = self.locate(sites)
        self._elements = Elements(mesh.vertices, mesh.triangles, *mesh.matrices(), self._sites)
        # The last stretch and its elements are kept as one value, so that threads never see a mismatched pair.
        self._last: tuple[Stretch | None, Elements] = None, self._elements
        # A mesh is in km, whatever the unit of the decay.
        self._per_km = METRES["km"] / METRES[metric.units] if metric.units else 1.0

    def covariance(self, kernel: Kernel) -> Markov:
        stretch, elements = self._last
        if kernel.stretch and kernel.stretch != stretch:
            # A stretch keeps the triangles' areas, so only their stiffness changes.
            stretched = Mesh(self._mesh.vertices @ kernel.stretch.matrix[:2, :2], self._mesh.triangles)
            _, stiffness = stretched.matrices()
            elements = self._elements.with_stiffness(stiffness)
            self._last = kernel.stretch, elements
        kappa = 2 * kernel.decay * self._per_km
        return Markov(elements, kappa, kernel.sill)

    def colour(self, kernel: Kernel, white: Array) -> Array:
        return self.covariance(kernel).to_nodes(white)

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        covariance = self.covariance(kernel)
        loadings = covariance.loadings(located)  # of the places, on white noise
        across = (self._sites @ covariance.to_nodes(loadings.T)).T
        return across, np.vecdot(loadings, loadings)

    def locate(self, where: Locations) -> Any:
        return self._mesh.project(where.xy, self.geometry.metric.crs)

    def check_reach(self, where: Locations) -> None:
        # Locating a place outside the mesh raises.
        self.locate(where)


class Unrelated(_SparseNodes):
    """Each site has an independent series, even beside another site. So does each new place."""

    has_remainder = True

    def __init__(self, sites: Locations, geometry: Geometry) -> None:
        self.geometry = geometry
        self.where = sites
        self._sites = sparse.eye_array(len(sites), format="csr")

    def prepare(self) -> None:
        _require_memory(self.where)

    def covariance(self, kernel: Kernel) -> Covariance:
        return AtSites(partial(np.diag, np.full(len(self), kernel.sill)), np.arange(len(self)))

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        return kernel.sill * located.toarray(), np.full(located.shape[0], kernel.sill)

    def locate(self, where: Locations) -> Any:
        """Return (place, node) weights, which are 1 where the place is that fitted site."""
        fitted = np.flatnonzero(where.sites >= 0)
        return sparse.csr_array((np.ones(len(fitted)), (fitted, where.sites[fitted])), (len(where), len(self)))


class Everywhere(_SparseNodes):
    """One series holds at every place."""

    def __init__(self, sites: Locations, geometry: Geometry) -> None:
        self.geometry = geometry
        self.where = sites[:1]
        self._sites = self.locate(sites)

    def covariance(self, kernel: Kernel) -> Covariance:
        sd = np.sqrt(kernel.sill)
        return Projected(sd * self._sites, np.full((1, 1), sd))

    def with_sites(self, kernel: Kernel, located: Any) -> tuple[Array, Array]:
        return kernel.sill * located @ self._sites.T, np.full(len(located), kernel.sill)

    def locate(self, where: Locations) -> Any:
        return np.ones((len(where), 1))


#: The covariances that have no distance, and so no decay.
WITHOUT_DISTANCE: dict[str, type[Unrelated | Everywhere]] = {"independent": Unrelated, "constant": Everywhere}

"""Triangular meshes, on which the SPDE model holds its field."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from xstbayes._types import Array, CRSLike
from xstbayes.spatial import shapes
from xstbayes.spatial.crs import as_crs
from xstbayes.spatial.distance import METRES, Metric
from xstbayes.spatial.shapes import Geometries, PointsLike
from xstbayes.spatial.units import unit_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ON_EDGE = -1e-9  # a barycentric weight above this is rounding
_FLAT = 1e-12  # and so is an area under this share of a triangle's squared sides
# As shares of the inner area's extent: a rim that holds targets just beyond the sites, and a margin that keeps
# the field's boundary effect from them.
_RIM = 0.04
_MARGIN = 0.6
# Also as shares of it: detail that a polygon loses, the room around a site, and the least edge of the margin.
_DETAIL, _AROUND_SITE, _LEAST_OUTER_EDGE = 1e-4, 0.01, 0.3
_LONE_EXTENT = 10  # edges, which a mesh spans if its sites are all at one position
# The triangle with the nearest centre nearly always holds a point. For the rest, the search widens to so many.
_NEAREST = 1, 6, 48
_PAIRS = 2**16  # of a point and a triangle that are tried at once


def _km(crs: pyproj.CRS | None) -> float:
    return 1.0 if crs is None else unit_size(crs) / METRES["km"]


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A triangulation of a plane. Make one with `mesh`.

    Attributes
    ----------
    vertices : (m, 2) array
        In km, whatever the units of `crs`. With no CRS, in the coordinates' own units.
    triangles : (k, 3) array
        Indices of vertices.
    crs : pyproj.CRS or None
        The projection that defines the plane.

    Examples
    --------
    >>> square = Mesh(np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), np.array([[0, 1, 2], [0, 2, 3]]), None)
    >>> square.project(np.array([[0.75, 0.25]]), None).toarray().tolist()
    [[0.25, 0.5, 0.25, 0.0]]
    """

    vertices: Array
    triangles: Array
    crs: pyproj.CRS | None = None

    def __repr__(self) -> str:
        plane = "no CRS" if self.crs is None else self.crs.name
        return f"<Mesh: {len(self.vertices):,} vertices, {len(self.triangles):,} triangles, {plane}>"

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Mesh)
            and self.crs == other.crs
            and np.array_equal(self.vertices, other.vertices)
            and np.array_equal(self.triangles, other.triangles)
        )

    def __hash__(self) -> int:
        return hash(self.vertices.tobytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return Mesh, (self.vertices, self.triangles, self.crs)  # without the cached search tree

    def matrices(self) -> tuple[Array, sparse.csr_array]:
        """Return the finite-element matrices: the (m,) lumped mass, in km², and the (m, m) stiffness."""
        m = len(self.vertices)
        corners = self.vertices[self.triangles]
        opposite = np.roll(corners, -1, axis=1) - np.roll(corners, 1, axis=1)
        areas = np.abs(_cross(opposite[:, 0], opposite[:, 1])) / 2
        mass = np.bincount(self.triangles.ravel(), np.repeat(areas / 3, 3), m)
        local = np.einsum("kid,kjd->kij", opposite, opposite) / (4 * areas[:, None, None])
        rows, columns = np.repeat(self.triangles, 3, axis=1), np.tile(self.triangles, 3)
        return mass, sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), shape=(m, m))

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(self.vertices[self.triangles].mean(axis=1))

    def _weights(self, points: Array, triangles: Array) -> Array:
        """Return the (point, candidate, 3) barycentric weights of points in (point, candidate) triangles."""
        spokes = self.vertices[self.triangles[triangles]] - points[:, None, None]
        areas = _cross(np.roll(spokes, -1, axis=2), np.roll(spokes, 1, axis=2))
        return areas / areas.sum(axis=2, keepdims=True)

    def project(self, xy: Array, crs: "CRSLike | None") -> sparse.csr_array:
        """Return the (n, m) barycentric weights that carry values at the vertices to (n, 2) positions."""
        xy = np.asarray(xy, dtype=float)
        points = shapes.move(xy, as_crs(crs), self.crs) * _km(self.crs)
        n, total = len(points), len(self.triangles)
        holder = np.zeros(n, dtype=np.intp)
        weights = np.full((n, 3), -1.0)
        for count in sorted({min(size, total) for size in (*_NEAREST, total)}):
            lost = np.flatnonzero(weights.min(axis=1) < _ON_EDGE)
            step = max(_PAIRS // count, 1)
            for start in range(0, len(lost), step):
                part = lost[start : start + step]
                near = self._centres.query(points[part], count)[1].reshape(len(part), count)
                tried = self._weights(points[part], near)
                best = np.arange(len(part)), tried.min(axis=2).argmax(axis=1)
                holder[part], weights[part] = near[best], tried[best]
                if count == total and weights[part].min() < _ON_EDGE:
                    raise self._outside(xy, points, np.flatnonzero(weights.min(axis=1) < _ON_EDGE))
        weights = weights.clip(0)
        weights /= weights.sum(axis=1, keepdims=True)
        entries = weights.ravel(), self.triangles[holder].ravel(), 3 * np.arange(n + 1)
        return sparse.csr_array(entries, shape=(n, len(self.vertices))).sorted_indices()

    def _outside(self, xy: Array, points: Array, lost: Array) -> ValueError:
        gaps = KDTree(self.vertices).query(points[lost])[0]
        x, y = xy[lost[gaps.argmax()]]
        units = "units" if self.crs is None else "km"
        return ValueError(
            f"{len(lost):,} of {len(xy):,} positions lie outside the mesh (farthest: ({x:.8g}, {y:.8g}), "
            f"{gaps.max():.4g} {units} from a vertex). Widen it with stb.mesh(sites, offset=...), or build "
            "it on a polygon that holds the sites and the targets, and fit again with stb.SPDE(mesh)."
        )

    def positions(self, crs: "CRSLike | None") -> Array:
        """Return the (m, 2) vertices in a CRS, and in its units."""
        return shapes.move(self.vertices / _km(self.crs), self.crs, as_crs(crs))

    def to_dataset(self) -> xr.Dataset:
        """Return the mesh as plain arrays, which Zarr and NetCDF can hold."""
        arrays = {
            "vertices": (("vertex", "axis"), self.vertices),
            "triangles": (("triangle", "corner"), self.triangles),
        }
        return xr.Dataset(arrays, attrs={} if self.crs is None else {"crs_wkt": self.crs.to_wkt()})

    @classmethod
    def from_dataset(cls, ds: xr.Dataset) -> "Mesh":
        """Return the mesh that `to_dataset` described."""
        vertices = ds["vertices"].transpose("vertex", "axis").values.astype(float)
        triangles = ds["triangles"].transpose("triangle", "corner").values
        if not (np.isfinite(vertices).all() and np.array_equal(np.unique(triangles), range(len(vertices)))):
            raise ValueError("The stored mesh is damaged: its triangles and vertices do not match. Rebuild it.")
        return cls(vertices, triangles.astype(np.int64), as_crs(ds.attrs.get("crs_wkt")))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the triangles in the mesh's own plane, and return the matplotlib axes."""
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("Plots need matplotlib. Install xstbayes with its 'plot' extra.") from error
        ax = plt.subplots()[1] if ax is None else ax
        ax.triplot(*self.vertices.T, self.triangles, color="0.45", linewidth=0.5)
        units = "" if self.crs is None else " (km)"
        ax.set(xlabel=f"x{units}", ylabel=f"y{units}", aspect="equal")
        return ax


def _lengths(name: str, given: Any, most: int) -> list[float]:
    """Return an option as a list of up to `most` lengths."""
    values = np.atleast_1d([] if given is None else given)
    good = values.ndim == 1 and len(values) <= most and values.dtype.kind in "iuf"
    if not (good and np.isfinite(values).all() and (values > 0 if name == "max_edge" else values >= 0).all()):
        pair = " or a pair (inner, outer)" if most == 2 else ""
        raise ValueError(f"{name} must be a positive length{pair}, not {given!r}.")
    return values.astype(float).tolist()


def _plane(xy: Array, crs: pyproj.CRS | None) -> pyproj.CRS | None:
    if crs is None or not crs.is_geographic:
        return crs
    plane, angle = shapes.local_plane(xy, crs)
    problem = f"The positions reach {angle:.0f} degrees from their centre, and a mesh is flat"
    advice = "Model regions separately, or use GPP or Separable, which measure distance on the globe."
    if stretch := shapes.stretch_beyond(angle, f"{problem}. {advice}"):
        warnings.warn(f"{problem}, so distances stretch by up to {stretch:.0%}. {advice}", stacklevel=3)
    return plane


def _given_mesh(vertices: Any, triangles: Any, crs: "CRSLike | None") -> Mesh:
    given = shapes.read_shapes(vertices, crs)
    if given.polygon is not None:
        raise ValueError("triangles= goes with vertices, and the first argument is a polygon.")
    wanted = as_crs(crs) or given.crs
    plane = _plane(given.points_in(wanted), wanted)
    points, corners = given.points_in(plane) * _km(plane), np.asarray(triangles)
    if corners.ndim != 2 or corners.shape[1] != 3 or corners.dtype.kind not in "iuf" or (corners % 1 != 0).any():
        raise ValueError(f"triangles must be a (k, 3) table of whole numbers, not {corners.shape} of {corners.dtype}.")
    corners, numbers = corners.astype(np.int64), np.arange(len(points))
    if len(unknown := np.setdiff1d(corners, numbers)):
        hint = " They count from 0, so subtract 1 from R's." if corners.min() == 1 else ""
        raise ValueError(f"triangles names the vertex {unknown[0]}, but there are {len(points):,}.{hint}")
    if len(unused := np.setdiff1d(numbers, corners)):
        raise ValueError(f"The vertex {unused[0]} is in no triangle. Leave it out, and number the rest again.")
    sides = points[corners[:, 1:]] - points[corners[:, :1]]
    if (flat := abs(_cross(sides[:, 0], sides[:, 1])) <= _FLAT * (sides**2).sum(axis=(1, 2))).any():
        raise ValueError(f"The triangle {flat.argmax()} has no area. Leave it out.")
    edges = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    shared = np.unique(edges, axis=0, return_counts=True)[1].max()
    if shared > 2 or len(np.unique(np.sort(corners, axis=1), axis=0)) < len(corners):
        raise ValueError("Some of the triangles overlap, or are given twice. Give each part of the plane once.")
    return Mesh(points, corners, plane)


def mesh(
    sites_or_polygon: "PointsLike | Geometries",
    max_edge: float | tuple[float, float] | None = None,
    cutoff: float | None = None,
    offset: float | tuple[float, float] | None = None,
    crs: "CRSLike | None" = None,
    sites: PointsLike | None = None,
    *,
    triangles: ArrayLike | None = None,
) -> Mesh:
    """Triangulate the area of some sites or a polygon, with a coarser margin around it.

    The margin keeps the field's boundary effect away from the data. No angle is below 25 degrees.
    Lengths are in km, or in the coordinates' own units if there is no CRS.

    Parameters
    ----------
    sites_or_polygon : Dataset, GeoDataFrame, GeoSeries, shapely polygon or (n, 2) array
        The inner area is the polygon, or the convex hull of the sites.
    max_edge : float or (float, float), optional
        The longest edge in the inner area, or in that and in the margin. Keep the first below about a fifth
        of the field's range. The default gives a few hundred vertices for tens of sites, and more for more.
    cutoff : float, optional
        Sites become vertices, but none within this distance of another. For up to 200 sites the default is a
        hundredth of the inner edge, so that near sites can differ. For more it is a third of that edge or
        more, and sites that outnumber an even mesh's vertices are given that even mesh.
    offset : float or (float, float), optional
        The width of the margin, or the widths of a finely meshed rim and of the margin beyond it. The
        defaults are 4% and 60% of the inner area's extent.
    crs : optional
        The CRS of an input that has none. One that has its own is reprojected to this. Longitude and
        latitude go to an equidistant projection about their centre.
    sites : Dataset, GeoDataFrame or (n, 2) array, optional
        With a polygon, sites that become vertices too. Detail finer than the edges between near sites
        is otherwise taken for measurement error.
    triangles : (k, 3) array, optional
        For a mesh that was made elsewhere. The first argument is then its vertices, which count from 0.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> sites = xr.Dataset(coords={"lon": ("site", [8.0, 9.0, 8.5]), "lat": ("site", [45.0, 45.2, 46.0])})
    >>> coarse, fine = mesh(sites, max_edge=(20, 50)), mesh(sites, max_edge=(5, 50))
    >>> len(coarse.vertices) < len(fine.vertices)
    True
    """
    if triangles is not None:
        if any(each is not None for each in (max_edge, cutoff, offset, sites)):
            raise ValueError(
                "With triangles= the mesh is taken as it is. Leave max_edge, cutoff, offset and sites out."
            )
        return _given_mesh(sites_or_polygon, triangles, crs)

    import shapely

    from xstbayes.spatial.triangulation import MOST_VERTICES, default_edge, lattice_count, seeds_among, triangulate

    edges = _lengths("max_edge", max_edge, 2)
    cutoffs = _lengths("cutoff", cutoff, 1)
    offsets = _lengths("offset", offset, 2)
    if edges != sorted(edges):
        raise ValueError(f"max_edge is (inner, outer), with the shorter edge first, but it is {max_edge!r}.")
    given = shapes.read_shapes(sites_or_polygon, crs)
    wanted = as_crs(crs) or given.crs
    plane = _plane(given.points_in(wanted), wanted)
    xy = given.points_in(plane)
    points = xy * _km(plane)
    extent = Metric.choose(None).extent(points) or (_LONE_EXTENT * edges[0] if edges else 0.0)
    if not extent:
        raise ValueError("All the sites are at one position, which sets no scale for a mesh. Give max_edge=.")

    # From here on lengths are shares of the extent, so that the units cannot matter.
    origin = (points.min(axis=0) + points.max(axis=0)) / 2
    edges, cutoffs, offsets = (shapes.snap(np.divide(v, extent)).tolist() for v in (edges, cutoffs, offsets))

    def scaled(xy: Array) -> Array:
        return shapes.snap((xy * _km(plane) - origin) / extent)

    if given.polygon is None:
        if sites is not None:
            raise ValueError("sites= goes with a polygon, and the first argument holds sites already.")
        network = np.unique(scaled(xy), axis=0)
        region = shapely.multipoints(network).convex_hull
    else:
        flat = shapes.move_polygon(given.polygon, given.crs, plane)
        region = shapes.valid(shapely.transform(flat, scaled)).simplify(_DETAIL)
        network = np.empty((0, 2))
        if sites is not None:
            network = np.unique(scaled(shapes.read_shapes(sites, wanted).points_in(plane)), axis=0)
            # A site just off a coarse coastline must still be inside.
            region = region.union(shapely.multipoints(network).buffer(_AROUND_SITE, quad_segs=2))
    rim = offsets[0] if len(offsets) == 2 else _RIM
    margin = offsets[-1] if offsets else _MARGIN
    region = region.buffer(max(rim, _DETAIL), quad_segs=4)
    inner = edges[0] if edges else default_edge(region.area, len(network))
    outer = edges[1] if len(edges) == 2 else max(2 * inner, _LEAST_OUTER_EDGE, margin / 2)

    whole = region.convex_hull.buffer(margin).area
    even = lattice_count(region.area + region.length * inner, inner) if inner else np.inf
    if not inner or even + lattice_count(whole, outer) > MOST_VERTICES:
        raise ValueError(
            f"With max_edge={max_edge!r} over an extent of {extent:.4g}, the mesh would have more than "
            f"{MOST_VERTICES:,} vertices. With a CRS, lengths are in km. Raise max_edge, or lower offset."
        )
    seeds = seeds_among(network, cutoffs[0] if cutoffs else None, inner, even)
    vertices, corners = triangulate(region, seeds, inner, outer, margin)
    return Mesh(vertices * extent + origin, corners, plane)

"""Distances between positions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyproj
from scipy.spatial.distance import cdist, pdist, squareform

from xstbayes import memory
from xstbayes._types import Array, CRSLike
from xstbayes.spatial.crs import as_crs, lonlat_crs, reproject
from xstbayes.spatial.units import unit_size

KINDS = ("geodetic", "euclidean", "chordal")
METRES = {"km": 1000.0, "m": 1.0, "mile": 1609.344}
_BLOCK = 2**18  # pairs handed to pyproj at once, which needs seven arrays of that length
_FEW = 200  # positions, up to which it is quick to measure every pair
_DIRECTIONS = 1000  # in which extreme points are sought: enough for an extent within 0.5%
_ROWS = 500  # of a hull's distances at once, which bounds their memory
# A pair takes this many bytes with its work space. Up to this many pairs, memory is not worth asking about.
_PAIR_BYTES, _FEW_PAIRS = 12, 10**7


@dataclass(frozen=True)
class Metric:
    """How far apart positions in one CRS are. Make one with `Metric.choose`.

    Attributes
    ----------
    crs : pyproj.CRS or None
    kind : {"geodetic", "euclidean", "chordal"}
        Along the ellipsoid, straight in the coordinates, or straight through the Earth.
    units : {"km", "m", "mile"} or None
        None where distances are in the coordinates' own units.

    Examples
    --------
    >>> Metric.choose("EPSG:4326").among(np.array([[0.0, 0.0], [1.0, 0.0]])).round(3).tolist()
    [[0.0, 111.319], [111.319, 0.0]]
    """

    crs: pyproj.CRS | None
    kind: str
    units: str | None

    @classmethod
    def choose(
        cls, crs: "CRSLike | None", distance: str | None = None, units: str | None = None, smooth: bool = False
    ) -> "Metric":
        """Check a user's options and fill in the defaults.

        `smooth` says that the correlation is smooth at zero, which geodetic distance can make indefinite.
        """
        crs = as_crs(crs)
        if distance is not None and distance not in KINDS:
            raise ValueError(f"Unknown distance {distance!r}. Choose from {list(KINDS)}.")
        if units is not None and units not in METRES:
            raise ValueError(f"Unknown units {units!r}. Choose from {list(METRES)}.")
        geographic = crs is not None and crs.is_geographic
        on_globe = "chordal" if smooth else "geodetic"
        kind = distance or (on_globe if geographic else "euclidean")
        if kind != "euclidean" and (crs is None or crs.geodetic_crs is None):
            raise ValueError(
                f"distance={kind!r} needs positions on the Earth, and these have no such CRS. Declare one "
                "with crs= when reading the data, or use distance='euclidean'."
            )
        if crs is not None and not (geographic and kind == "euclidean"):
            return cls(crs, kind, units or "km")
        if units is not None:
            raise ValueError(
                f"Euclidean distance between longitudes and latitudes is in degrees, not in {units}. "
                "Leave units= out, or use distance='geodetic'."
                if geographic
                else f"The positions have no CRS, so their units are unknown and cannot become {units}. "
                "Declare a CRS with crs= when reading the data, or leave units= out."
            )
        return cls(crs, kind, None)

    @property
    def unit_label(self) -> str:
        """The unit of distance, for axes and messages."""
        return self.units or ("coordinate units" if self.crs is None else "degrees")

    @cached_property
    def _geod(self) -> pyproj.Geod:
        geod = self.crs.get_geod() if self.crs else None
        assert geod is not None
        return geod

    @cached_property
    def _base(self) -> pyproj.CRS:
        assert self.crs is not None
        return lonlat_crs(self.crs) or self.crs

    def lonlat(self, xy: Array) -> Array:
        """Return (n, 2) positions as degrees of longitude and latitude on the CRS's own ellipsoid."""
        assert self.crs is not None
        return reproject(np.asarray(xy, dtype=float), self.crs, self._base) * unit_size(self._base)

    def embed(self, xy: Array) -> Array:
        """Return (n, 3) Cartesian coordinates in the metric's units: geocentric, or with z = 0."""
        xy = np.asarray(xy, dtype=float)
        metres = METRES[self.units] if self.units else 1.0
        if self.kind == "euclidean":
            scale = 1.0 if self.crs is None else unit_size(self.crs) / metres
            return np.column_stack([xy * scale, np.zeros(len(xy))])
        lonlat = self.lonlat(xy)
        lon, lat = np.radians(lonlat[:, 0] % 360), np.radians(lonlat[:, 1])
        normal = self._geod.a / metres / np.sqrt(1 - self._geod.es * np.sin(lat) ** 2)
        ring = normal * np.cos(lat)
        height = normal * (1 - self._geod.es) * np.sin(lat)
        return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), height])

    def _geodesics(self, a: Array, b: Array) -> Array:
        """Return the distances between matching rows of two arrays of degrees."""
        columns = np.hstack([a, b]).T
        lengths = self._geod.inv(*(columns.tolist() if len(a) == 1 else columns))[2]
        return np.asarray(lengths) / METRES[self.units or "m"]

    def between(self, a: Array, b: Array) -> Array:
        """Return the (len(a), len(b)) distances between two sets of positions."""
        _require_memory(len(a), len(b))
        if self.kind != "geodetic":
            return cdist(self.embed(a), self.embed(b))
        a, b = self.lonlat(a), self.lonlat(b)
        out = np.empty(len(a) * len(b))
        for start in range(0, out.size, _BLOCK):
            rows, columns = np.divmod(np.arange(start, min(start + _BLOCK, out.size)), len(b))
            out[start : start + _BLOCK] = self._geodesics(a[rows], b[columns])
        return out.reshape(len(a), len(b))

    def among(self, a: Array) -> Array:
        """Return the symmetric (n, n) distances within one set of positions."""
        n = len(a)
        _require_memory(n, n)
        if n < 2:
            return np.zeros((n, n))
        if self.kind != "geodetic":
            return squareform(pdist(self.embed(a)))
        a = self.lonlat(a)
        out = np.zeros((n, n))
        step = max(_BLOCK // n, 1)
        for start in range(0, n - 1, step):
            rows, columns = np.triu_indices(min(step, n - start), start + 1, n)
            rows += start
            out[rows, columns] = out[columns, rows] = self._geodesics(a[rows], a[columns])
        return out

    def extent(self, xy: Array) -> float:
        """Return the largest distance among positions: within 0.5% if they are many and span the globe."""
        xy = np.unique(np.asarray(xy, dtype=float), axis=0)
        if len(xy) <= _FEW:
            return float(self.among(xy).max(initial=0.0))
        if self.kind == "euclidean":
            import shapely

            hull = shapely.get_coordinates(shapely.convex_hull(shapely.linestrings(xy)))
            rim = np.unique(hull, axis=0)
            points = self.embed(rim)
            return float(max(cdist(part, points).max() for part in np.array_split(points, len(rim) // _ROWS + 1)))
        return float(self.among(xy[_ends_of_long_chords(self.embed(xy))]).max())


def _ends_of_long_chords(points: Array) -> Array:
    """Return a few indices of (n, 3) points. The ends of the longest chord are extreme along it, so among them."""
    points = points - points.mean(axis=0)
    axes = np.linalg.eigh(points.T @ points)[1]
    # A Fibonacci spiral spreads directions evenly over the sphere.
    turn = np.arange(_DIRECTIONS)
    height = 1 - (2 * turn + 1) / _DIRECTIONS
    ring = np.sqrt(1 - height**2) * np.exp(1j * turn * np.pi * (3 - np.sqrt(5)))
    directions = np.column_stack([ring.real, ring.imag, height]) @ axes.T
    ends = np.unique([(points @ direction).argmax() for direction in directions])
    if len(ends) > _FEW:
        partners = cdist(points[ends], points[ends])
        longest = np.argsort(partners.max(axis=1))[-(_FEW // 2) :]
        ends = ends[np.union1d(longest, partners.argmax(axis=1)[longest])]
    return np.union1d(ends, [cdist(points[end, None], points).argmax() for end in ends])


def _require_memory(rows: int, columns: int) -> None:
    if rows * columns > _FEW_PAIRS:
        memory.require(
            _PAIR_BYTES * rows * columns,
            f"The distances between {rows:,} and {columns:,} positions",
            "Use fewer sites, or a model made for many: GPP or SPDE.",
        )

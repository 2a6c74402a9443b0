"""Points and polygons as users give them, moved between CRSs and across the date line."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xstbayes._types import Array, CRSLike
from xstbayes.spatial.crs import Places, as_crs, check_positions, lonlat_crs, places, reproject
from xstbayes.spatial.distance import Metric
from xstbayes.spatial.units import unit_scale, unit_size

if TYPE_CHECKING:  # shapely is imported on use, since most fits do without it
    import geopandas
    import shapely

#: Sites, a table, or (n, 2) numbers. A GeoDataFrame is a DataFrame, and a GeoSeries a Series.
PointsLike: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series | Array | Sequence[Sequence[float]]
Geometries: TypeAlias = "geopandas.GeoDataFrame | geopandas.GeoSeries | shapely.Geometry"
# In degrees from the centre, where a flat map stretches distances by a tenth and by a third.
_STRETCHED = 45
_TOO_STRETCHED = 75
# Longitudes go all the way round if no gap exceeds this many usual ones by this share of a turn: 5 degrees.
_USUAL_GAPS, _STANDS_OUT = 1.5, 1 / 72
_FEWEST_GAPS = 9  # with fewer, none is usual
_SNAP = 2**26  # half of a float's digits
_CENTRING_STEPS = 100  # each moves a projection's centre less, and the last by a hundredth of the way
_PIECES = 200  # into which a polygon's width is cut, so that its edges can bend


@dataclass(frozen=True, eq=False)
class Shapes:
    """(n, 2) points in a CRS. If they came as a polygon, they trace its outline."""

    xy: Array
    crs: pyproj.CRS | None
    polygon: "shapely.Geometry | None" = None

    def points_in(self, crs: pyproj.CRS | None) -> Array:
        """Return the points in another CRS."""
        return move(self.xy, self.crs, crs)


def shapes_in(values: Array) -> Array:
    """Return the values of a `geometry` coordinate as shapely's. A stored one holds them as text."""
    import shapely

    values = values.astype(object)
    return values if shapely.is_geometry(values).all() else shapely.from_wkt(values)


def turn(crs: pyproj.CRS | None) -> float | None:
    """Return one turn of longitude in the CRS's units, or None if it is not geographic."""
    return 360 / unit_size(crs) if crs is not None and crs.is_geographic else None


def unwrap(lon: Array, period: float) -> Array:
    """Return longitudes shifted by whole turns into one unbroken span. Unbroken ones stay as they are."""
    ordered = np.unique(lon)
    outside = period - (ordered[-1] - ordered[0])
    around = np.unique(lon % period)
    gaps = np.diff(around, append=around[0] + period)
    usual_gap = 0 if len(gaps) < _FEWEST_GAPS else _USUAL_GAPS * np.median(gaps)
    if outside >= 0 and gaps.max() <= max(outside, usual_gap) + period * _STANDS_OUT:
        return lon
    cut = around[gaps.argmax()] + gaps.max() / 2
    shifted = lon - period * np.floor((lon - cut) / period)
    return shifted - period * np.floor(shifted.min() / period + 0.5)


def box(xy: Array, crs: pyproj.CRS | None) -> tuple[float, float, float, float]:
    """Return (xmin, ymin, xmax, ymax). Across the date line xmax passes 180."""
    x = unwrap(xy[:, 0], period) if (period := turn(crs)) else xy[:, 0]
    return x.min(), xy[:, 1].min(), x.max(), xy[:, 1].max()


def move(xy: Array, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Array:
    """Return (n, 2) positions in another CRS, by the rules of `Places.to`."""
    return Places(xy, source, ("site",), (len(xy),)).to(target).xy


def snap(values: Any) -> Any:
    """Round numbers near 1 in size, so that a change of units cannot break a tie the other way."""
    return np.round(np.asarray(values) * _SNAP) / _SNAP


def directions(lonlat: Array) -> Array:
    """Return the (..., 3) unit vectors of (..., 2) longitudes and latitudes in degrees."""
    lon, lat = np.radians(lonlat[..., 0]), np.radians(lonlat[..., 1])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def degrees(vectors: Array) -> Array:
    """Return the (..., 2) longitudes and latitudes at which (..., 3) vectors point."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def local_plane(xy: Array, crs: pyproj.CRS) -> tuple[pyproj.CRS, float]:
    """Return an equidistant projection centred on geographic positions, and the farthest one's angle."""
    vectors = directions(Metric.choose(crs).lonlat(np.unique(xy, axis=0)))
    centre = vectors.mean(axis=0)
    # It moves toward the middle of the smallest cap, which a cluster cannot drag aside.
    for step in range(2, _CENTRING_STEPS):
        centre += (vectors[snap(vectors @ centre).argmin()] - centre) / step
    lon, lat = degrees(centre).round(3)
    conversion = pyproj.crs.coordinate_operation.AzimuthalEquidistantConversion(lat, lon)
    base = (lonlat_crs(crs) or crs).to_2d()
    plane = pyproj.crs.ProjectedCRS(conversion, f"Equidistant from {lon:g}, {lat:g}", geodetic_crs=base)
    cosine = (vectors @ directions(np.array([lon, lat]))).min()
    return pyproj.CRS(plane.to_wkt()), float(np.degrees(np.arccos(cosine.clip(-1, 1))))


def stretch_beyond(angle: float, refusal: str) -> float:
    """Return the share by which that plane stretches distances at such an angle, or 0 if it is slight."""
    if angle > _TOO_STRETCHED:
        raise ValueError(refusal)
    return float(np.radians(angle) / np.sin(np.radians(angle)) - 1) if angle > _STRETCHED else 0.0


def _table_points(frame: pd.DataFrame, crs: pyproj.CRS | None) -> tuple[Array, pyproj.CRS | None]:
    names = {str(name).lower(): name for name in frame.columns}
    for pair in (("lon", "lat"), ("longitude", "latitude"), ("x", "y")):
        if set(pair) <= set(names):
            as_given = pair[0] == "x" or turn(crs)
            return frame[[names[name] for name in pair]].to_numpy(float), crs if as_given else as_crs(4326)
    raise ValueError(f"No positions among the columns {list(frame.columns)}. Name them lon and lat, or x and y.")


def geometries_of(given: Geometries) -> Array:
    """Return a table's geometries, or a single one, as an array."""
    return np.atleast_1d(np.asarray(getattr(given, "geometry", given), dtype=object))


def read_shapes(given: Any, crs: "CRSLike | None") -> Shapes:
    """Return points or polygons in any of the forms that users give. `crs` is for those that have none."""
    import shapely

    crs = as_crs(crs)
    polygon = None
    if isinstance(given, xr.Dataset | xr.DataArray):
        located = places(given)
        crs = located.crs or crs
        xy = located.xy * unit_scale("x", located.units, crs)
    elif isinstance(given, shapely.Geometry) or hasattr(given, "total_bounds"):
        crs = getattr(given, "crs", None) or crs
        parts = geometries_of(given)
        kinds = set(shapely.get_dimensions(parts))
        if kinds not in ({0}, {2}) or shapely.is_empty(parts).any():
            raise ValueError(
                "The geometries must be all points or all polygons, with none missing or empty. Select those "
                "of one kind, or widen lines with .buffer(...)."
            )
        xy = shapely.get_coordinates(parts)
        if kinds == {2}:
            check_positions(xy, crs)
            polygon = shapely.union_all([valid(part) for part in parts])
            if not polygon.area:
                raise ValueError("The polygon has no area. Check the order of its corners.")
            xy = shapely.get_coordinates(_densified(polygon))
    elif isinstance(given, pd.DataFrame):
        xy, crs = _table_points(given, crs)
    else:
        xy = np.asarray(given)
        if xy.ndim != 2 or xy.shape[1] != 2 or xy.dtype.kind not in "iuf":
            raise ValueError(
                f"Positions must be (n, 2) numbers, a Dataset, a table or geometries, not a "
                f"{type(given).__name__} of shape {xy.shape}. Stack x and y with np.column_stack([x, y])."
            )
    if not len(xy):
        raise ValueError("There are no positions. Give at least one.")
    xy = xy.astype(float)
    check_positions(xy, crs)
    return Shapes(xy, crs, polygon)


def valid(polygon: Any) -> Any:
    """Return a polygon whose rings do not cross, as overlays need."""
    import shapely

    return polygon if polygon.is_valid else shapely.make_valid(polygon, method="structure", keep_collapsed=False)


def _densified(polygon: Any) -> Any:
    """Add corners along the edges, which are straight in the polygon's own CRS and bend in any other."""
    xmin, ymin, xmax, ymax = polygon.bounds
    return polygon.segmentize(max(xmax - xmin, ymax - ymin) / _PIECES)


def _ring(xy: Array, period: float | None) -> Any:
    import shapely

    if period:
        xy = np.column_stack([np.unwrap(xy[:, 0], period=period), xy[:, 1]])
        if abs(xy[-1, 0] - xy[0, 0]) > period / 2:  # it goes round a pole, so close it along that
            pole = np.copysign(period / 4, xy[:, 1].mean())
            xy = np.vstack([xy, [xy[-1, 0], pole], [xy[0, 0], pole]])
    return valid(shapely.Polygon(xy))


def move_polygon(polygon: Any, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Any:
    """Return a polygon in another CRS, empty if it has no image there. Longitudes run on past 180."""
    import shapely

    move(np.empty((0, 2)), source, target)  # refuses a CRS on one side only
    if source is None or target is None or polygon.is_empty or source.equals(target, ignore_axis_order=True):
        return polygon
    period = turn(target)
    pieces = []
    for part in shapely.get_parts(_densified(polygon)):
        rings = [reproject(shapely.get_coordinates(ring), source, target) for ring in shapely.get_rings(part)]
        if not rings or not all(np.isfinite(ring).all() for ring in rings):
            return shapely.Polygon()
        piece = _ring(rings[0], period)
        for hole in rings[1:]:
            piece = piece.difference(shapely.union_all(copies(_ring(hole, period), period)))
        pieces.append(piece)
    return shapely.union_all(pieces)


def copies(polygon: Any, period: float | None) -> list[Any]:
    """Return a polygon under every convention for longitude: as it is, and whole turns to either side."""
    from shapely.affinity import translate

    return [translate(polygon, turns * period) for turns in range(-2, 3)] if period else [polygon]


def covered(polygon: Any, x: Array, y: Array, period: float | None) -> Array:
    """Return whether each point lies in a polygon or on its edge, under any convention for longitude."""
    import shapely

    inside = np.zeros(np.broadcast_shapes(x.shape, y.shape), dtype=bool)
    for copy in copies(polygon, period):
        if copy.bounds[0] <= x.max() and copy.bounds[2] >= x.min():
            shapely.prepare(copy)
            inside |= shapely.intersects_xy(copy, x, y)
    return inside

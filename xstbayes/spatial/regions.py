"""How much of each cell lies in each polygon."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from scipy import sparse

from xstbayes._types import Array
from xstbayes.listing import first_few
from xstbayes.spatial import shapes
from xstbayes.spatial.cells import GridCells
from xstbayes.spatial.crs import Places, check_positions, places, reproject
from xstbayes.spatial.distance import METRES, Metric
from xstbayes.spatial.units import unit_size

_WELL_COVERED = 0.9  # the share of a region below which its mean may mislead
# A step of about a metre in degrees, or ten in metres, is flat ground and still far above rounding.
_STEP_DEGREES, _STEP_METRES = 1e-5, 10
_SLIVER = 1e-9  # an overlap under this share of a cell or a region is a shared edge's rounding


@dataclass(frozen=True)
class _Overlap:
    """The cells or sites in one polygon, their weights, and the share of it that they cover."""

    indices: Array
    weights: Array
    share: float = 1.0


def _ground_area(xy: Array, crs: pyproj.CRS | None) -> Array:
    """Return the km² of ground that one square unit of the coordinates stands for, at each position."""
    if crs is None or crs.geodetic_crs is None:
        return np.full(len(xy), 1.0 if crs is None else (unit_size(crs) / METRES["km"]) ** 2)
    embed = Metric.choose(crs, "chordal").embed
    step = (_STEP_DEGREES if crs.is_geographic else _STEP_METRES) / unit_size(crs)
    east, north = (embed(xy + shift) - embed(xy - shift) for shift in np.eye(2) * step / 2)
    return np.linalg.norm(np.cross(east, north), axis=1) / step**2


def _cell_overlaps(target: xr.Dataset, polygons: list[Any], source: pyproj.CRS | None) -> Iterator[_Overlap]:
    import shapely

    corners, crs = GridCells.read(target).outlines()
    left, bottom = corners.min(axis=1).T.copy()
    right, top = corners.max(axis=1).T.copy()
    for polygon in polygons:
        moved = shapes.move_polygon(polygon, source, crs)
        indices, pieces = [np.empty(0, dtype=int)], [np.empty(0, dtype=object)]
        for copy in shapes.copies(moved, shapes.turn(crs)):
            xmin, ymin, xmax, ymax = copy.bounds
            near = np.flatnonzero((right > xmin) & (left < xmax) & (top > ymin) & (bottom < ymax))
            shapely.prepare(copy)
            cells = shapely.polygons(corners[near])
            touched = shapely.intersects(copy, cells)
            near, cells = near[touched], cells[touched]
            whole = shapely.area(cells)
            cut = ~shapely.covers(copy, cells)
            cells[cut] = shapely.intersection(cells[cut], copy)
            real = shapely.area(cells) > _SLIVER * np.minimum(whole, copy.area)
            indices.append(near[real])
            pieces.append(cells[real])
        parts = np.concatenate(pieces)
        areas = shapely.area(parts)
        middles = shapely.get_coordinates(shapely.centroid(parts))
        share = areas.sum() / moved.area if len(parts) else 0.0
        yield _Overlap(np.concatenate(indices), areas * _ground_area(middles, crs), share)


def _site_overlaps(sites: Places, polygons: list[Any], source: pyproj.CRS | None) -> Iterator[_Overlap]:
    if source is None or sites.crs is None:
        shapes.move(np.empty((0, 2)), source, sites.crs)  # refuses a CRS on one side only
        xy = sites.xy
    else:
        xy = reproject(sites.xy, sites.crs, source)
    for polygon in polygons:
        inside = np.flatnonzero(shapes.covered(polygon, xy[:, 0], xy[:, 1], shapes.turn(source)))
        yield _Overlap(inside, np.ones(len(inside)))


def _names(regions: Any, rows: Array) -> str:
    column = next((c for c in getattr(regions, "columns", ()) if str(c).lower() == "name"), None)
    labels = (regions.index if column is None else regions[column]).tolist()
    return first_few((repr(labels[row]) for row in rows), ", ")


def region_weights(target: xr.Dataset, regions: Any) -> sparse.csr_array:
    """Return the (region, cell) area of each cell that lies in each polygon.

    Parameters
    ----------
    target : Dataset
        A grid, whose cells reach halfway to their neighbours unless it has CF bounds; or sites, each of
        which counts as 1 in a polygon that holds it. Cells are in the order of ``places(target)``.
    regions : GeoDataFrame or GeoSeries
        Polygons in any CRS.

    Returns
    -------
    scipy.sparse.csr_array
        Areas on the ellipsoid in km², or in squared coordinate units if there is no CRS.

    Examples
    --------
    >>> import geopandas, shapely
    >>> cells = xr.Dataset(coords={"y": [0.5, 1.5], "x": [0.5, 1.5]})
    >>> region_weights(cells, geopandas.GeoSeries([shapely.box(0, 0, 1.5, 1)])).toarray().tolist()
    [[1.0, 0.5, 0.0, 0.0]]
    """
    import shapely

    if not hasattr(regions, "total_bounds"):
        raise TypeError(f"regions must be a GeoDataFrame of polygons, not a {type(regions).__name__}.")
    if not len(regions):
        raise ValueError("regions has no rows. Give at least one polygon.")
    geometries = shapes.geometries_of(regions)
    wrong = np.flatnonzero((shapely.get_dimensions(geometries) != 2) | shapely.is_empty(geometries))
    if wrong.size:
        raise ValueError(f"The region {_names(regions, wrong)} is not a polygon. Leave it out, or .buffer(...) it.")
    check_positions(shapely.get_coordinates(geometries), regions.crs)
    polygons = [shapes.valid(geometry) for geometry in geometries]
    found = places(target)
    gridded = len(found.dims) == 2
    if gridded:
        overlaps = list(_cell_overlaps(target, polygons, regions.crs))
    else:
        overlaps = list(_site_overlaps(found, polygons, regions.crs))
    counts = np.array([len(each.indices) for each in overlaps])
    if not counts.all():
        raise ValueError(
            f"The region {_names(regions, np.flatnonzero(counts == 0))} covers no "
            f"{'cell' if gridded else 'site'} of the target. Check its CRS, leave it out, or predict on "
            "stb.grid(regions, ...)."
        )
    shares = np.array([each.share for each in overlaps])
    partial = np.flatnonzero(shares < _WELL_COVERED)
    if partial.size:
        warnings.warn(
            f"The grid covers only part of the region {_names(regions, partial)} (as little as "
            f"{min(shares):.0%}), and only that part counts. Widen the grid to cover all of it.",
            stacklevel=2,
        )
    weights = np.concatenate([each.weights for each in overlaps])
    rows = np.repeat(np.arange(len(counts)), counts)
    columns = np.concatenate([each.indices for each in overlaps])
    return sparse.csr_array((weights, (rows, columns)), shape=(len(counts), len(found.xy)))

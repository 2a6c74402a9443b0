"""The knots on which a predictive process holds its field."""

from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pyproj
from scipy.spatial import KDTree

from xstbayes._types import Array, CRSLike
from xstbayes.spatial import shapes
from xstbayes.spatial.crs import as_crs
from xstbayes.spatial.units import unit_size

#: What ``knots=`` takes: a count, the (nx, ny) shape of a lattice, or points.
KnotsLike: TypeAlias = int | tuple[int, int] | shapes.PointsLike

_MOST = 20_000  # knots, whose dense correlation matrix then takes 3 GB
_ROUNDS = 30  # of k-means, whose centres need only be well spread
_CANDIDATES = 10  # points of a lattice for each knot, from which those between the sites are picked
_THINNEST = 1e-9  # a box's width over its length, so that sites along a line have one


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def _lattice(bounds: Any, nx: int, ny: int) -> Array:
    x, y = (
        np.linspace(low, high, count) if count > 1 else [(low + high) / 2]
        for low, high, count in zip(bounds[:2], bounds[2:], (nx, ny), strict=True)
    )
    return np.column_stack([np.tile(x, ny), np.repeat(y, nx)])


def _farthest(candidates: Array, gaps: Array, count: int) -> list[int]:
    """Pick candidates in turn, each the farthest from all so far. `gaps` are the distances at the start."""
    picked = []
    for _ in range(count):
        picked.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[picked[-1]], axis=1))
    return picked


def _centres(points: Array, count: int) -> Array:
    """Return k-means centres from a farthest-point start, which leaves no outlying site without a knot."""
    outermost = np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()
    rest = _farthest(points, np.linalg.norm(points - points[outermost], axis=1), count - 1)
    centres = points[[outermost, *rest]]
    for _ in range(_ROUNDS):
        nearest = KDTree(centres).query(points)[1]
        sizes = np.bincount(nearest, minlength=count)
        sums = np.zeros_like(centres)
        np.add.at(sums, nearest, points)
        centres[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
    return centres


def _spread(count: int, xy: Array, crs: pyproj.CRS | None) -> Array:
    """Return k-means centres of the sites, or if those are too few, the sites and points between them."""
    period = shapes.turn(crs)
    unit = unit_size(crs) if period and crs else 1.0
    space = shapes.directions(xy * unit) if period else xy
    low = space.min(axis=0)
    size = np.ptp(space, axis=0).max() or 1.0
    points, first = np.unique(shapes.snap((space - low) / size), axis=0, return_index=True)
    if count < len(points):
        centres = _centres(points, count) * size + low
        return shapes.degrees(centres) / unit if period else centres
    if count == len(points):
        return xy[first]
    if len(points) == 1:
        raise ValueError(f"All the sites are at one position, so {count} knots have no area to fill. Use 1.")
    bounds = np.array(shapes.box(xy, crs))
    width, height = bounds[2:] - bounds[:2]
    total = _CANDIDATES * count
    width, height = width + _THINNEST * height, height + _THINNEST * width
    nx = int(np.clip(np.sqrt(total * width / height), 1, total))
    spare = _lattice(bounds, nx, total // nx)
    candidates = shapes.snap(((shapes.directions(spare * unit) if period else spare) - low) / size)
    picked = _farthest(candidates, KDTree(points).query(candidates)[0], count - len(points))
    return np.vstack([xy[first], spare[picked]])


def place_knots(knots: Any, xy: Array, crs: "CRSLike | None") -> Array:
    """Return the (m, 2) positions of knots, in the CRS of the sites.

    Parameters
    ----------
    knots : int, (int, int), or points
        A count gives k-means centres of the sites; past the number of sites, it gives the sites and points
        that fill the gaps between them. ``(nx, ny)`` gives a lattice over the sites' bounding box, edge to
        edge, with x varying fastest. Points are an (m, 2) array, a DataFrame, a Dataset or a GeoDataFrame.
    xy : (n, 2) array
        The positions of the sites.
    crs : pyproj.CRS or None

    Examples
    --------
    >>> place_knots((3, 1), np.array([[0.0, 0.0], [4.0, 2.0]]), None).tolist()
    [[0.0, 1.0], [2.0, 1.0], [4.0, 1.0]]
    """
    xy, crs = np.asarray(xy, dtype=float), as_crs(crs)
    pair = isinstance(knots, tuple | list) and len(knots) == 2 and all(isinstance(n, Real) for n in knots)
    if not (pair or np.isscalar(knots) or knots is None):
        given = shapes.read_shapes(knots, crs)
        if given.polygon is not None:
            raise ValueError("Knots must be points, not polygons. Take their centroids, or give a count.")
        return given.points_in(crs)
    counts = list(knots) if pair else [knots]
    if not all(map(_is_count, counts)) or np.prod(counts, dtype=float) > _MOST:
        raise ValueError(
            f"knots must be a count from 1 to {_MOST:,}, a shape (nx, ny) with no more than that, or points; "
            f"not {knots!r}. For a finer field, use SPDE."
        )
    if pair:
        bounds = shapes.box(xy, crs)
        for axis, count in enumerate(counts):
            if count > 1 and bounds[axis] == bounds[axis + 2]:
                raise ValueError(
                    f"All the sites have the same {'xy'[axis]}, so knots={knots!r} would stack knots on each "
                    "other. Use 1 along that axis, or give a count."
                )
        placed = _lattice(bounds, *counts)
    else:
        placed = _spread(int(knots), xy, crs)
    if period := shapes.turn(crs):  # longitudes follow the sites' convention
        west = 0 if xy[:, 0].max() > period / 2 else -period / 2
        beyond = (placed[:, 0] < west) | (placed[:, 0] > west + period)
        placed[beyond, 0] = (placed[beyond, 0] - west) % period + west
    return placed

"""Regular grids to predict on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xstbayes import memory
from xstbayes._types import Array, CRSLike
from xstbayes.spatial import shapes
from xstbayes.spatial.crs import as_crs, axis_names, check_positions, places, with_crs
from xstbayes.spatial.shapes import Geometries, PointsLike, Shapes

_CELLS = 100  # along the longer side by default: a smooth map that is quick to predict
_ROUNDING = 1e-9  # a side that is longer by this share gets no further cell
_CELL_BYTES = 16  # its x and its y


def _pair(name: str, given: Any, kinds: str) -> Array:
    values = np.asarray(given)
    if values.shape not in ((), (2,)) or values.dtype.kind not in kinds or not ((values > 0) & (values < np.inf)).all():
        what = "number" if "f" in kinds else "whole number"
        raise ValueError(f"{name} must be a {what} above 0, or one for x and one for y, not {given!r}.")
    return np.broadcast_to(values, 2).astype(float)


def _area(given: Any, crs: pyproj.CRS | None) -> Shapes:
    """Return the lower and upper corners, and the polygon if there is one, in the grid's CRS."""
    if isinstance(given, tuple | list | np.ndarray) and np.ndim(given) == 1:
        if len(given) != 4:
            raise ValueError(f"Bounds are four numbers, (xmin, ymin, xmax, ymax), not {given!r}.")
        corners = np.array(given, dtype=float).reshape(2, 2)
        check_positions(corners, crs)
        west, east = corners[:, 0]
        if (period := shapes.turn(crs)) and west > period / 4 and west - east > period / 2:
            corners[1, 0] += period  # the bounds cross the date line
        return Shapes(corners, crs)
    area = shapes.read_shapes(given, crs)
    crs = crs or area.crs
    xy = area.points_in(crs)
    polygon = None
    if area.polygon is not None:
        polygon = shapes.move_polygon(area.polygon, area.crs, crs)
        if (period := shapes.turn(crs)) and max(np.abs(polygon.bounds[1::2])) == period / 4:
            xy = np.vstack([xy, np.reshape(polygon.bounds, (2, 2))])  # its outline need not reach its pole
    return Shapes(np.reshape(shapes.box(xy, crs), (2, 2)), crs, polygon)


def grid(
    bounds_or_polygon: "Sequence[float] | PointsLike | Geometries",
    resolution: float | tuple[float, float] | None = None,
    shape: int | tuple[int, int] | None = None,
    crs: "CRSLike | None" = None,
) -> xr.Dataset:
    """Return the cell centres of a regular grid, as a target for prediction.

    Parameters
    ----------
    bounds_or_polygon : (xmin, ymin, xmax, ymax), Dataset, shapely polygon or GeoDataFrame
        The area that the cells cover. Sites stand for their bounding box. Across the date line, as in
        ``(170, -50, -170, -30)``, the grid's longitudes run on past 180.
    resolution : float or (float, float), optional
        The size of a cell, or its width and height, in the units of the grid's CRS: degrees if that is
        geographic. Cells start at (xmin, ymin), and the last may overhang.
    shape : int or (int, int), optional
        The number of cells along x and along y, in place of `resolution`. With neither, there are 100
        along the longer side.
    crs : optional
        The grid's CRS. An input with a CRS of its own is reprojected, and any other is taken to be in it.

    Returns
    -------
    Dataset
        Ascending coordinates (lat, lon) or (y, x). From a polygon there is also a boolean coordinate,
        ``inside``, which marks the cells whose centres lie in it. Predictions are NaN at the others.

    Examples
    --------
    >>> cells = grid((5, 50, 8, 52), resolution=1, crs="EPSG:4326")
    >>> cells.lon.values.tolist(), cells.lat.values.tolist()
    ([5.5, 6.5, 7.5], [50.5, 51.5])
    """
    if resolution is not None and shape is not None:
        raise ValueError("Give resolution= or shape=, not both: each sets the size of the cells.")
    area = _area(bounds_or_polygon, as_crs(crs))
    low, high = area.xy
    if (high <= low).any():
        raise ValueError(
            f"The bounds {(*low.tolist(), *high.tolist())} enclose no area. Give (xmin, ymin, xmax, ymax), "
            "with each minimum below its maximum."
        )
    if shape is not None:
        counts = _pair("shape", shape, "iu")
        steps = (high - low) / counts
    else:
        steps = _pair("resolution", (high - low).max() / _CELLS if resolution is None else resolution, "iuf")
        counts = np.ceil((high - low) / steps * (1 - _ROUNDING))
    period = shapes.turn(area.crs)
    units = "those of the coordinates"
    if area.crs:
        units = "degrees" if period else area.crs.axis_info[0].unit_name
    if resolution is not None and (steps > high - low).all():
        raise ValueError(
            f"With resolution={resolution!r}, one cell is larger than the whole area. The grid's units are "
            f"{units}. Lower the resolution, or give shape=."
        )
    memory.require(
        _CELL_BYTES * counts.prod(),
        f"The positions of {counts[0]:,.0f} × {counts[1]:,.0f} cells",
        f"Use larger cells. The grid's units are {units}.",
    )
    if period:  # an overhanging row must not pass the pole
        low[1] = max(min(low[1], period / 4 - counts[1] * steps[1]), -period / 4)
    x, y = (start + (np.arange(n) + 0.5) * step for start, n, step in zip(low, counts, steps, strict=True))
    if period:
        y = y[y <= period / 4]
    dims = axis_names(area.crs)[::-1]
    ds = xr.Dataset(coords=dict(zip(dims, (y, x), strict=True)))
    if area.crs is None and isinstance(bounds_or_polygon, xr.Dataset | xr.DataArray):
        stated = places(bounds_or_polygon).units
        for dim in dims if stated else ():
            ds[dim].attrs["units"] = stated
    if area.polygon is not None:
        inside = shapes.covered(area.polygon, x[None, :], y[:, None], period)
        if not inside.any():
            raise ValueError(f"None of the {inside.size} cell centres lies in the polygon. Use smaller cells.")
        ds = ds.assign_coords(inside=(dims, inside))
    return with_crs(ds, area.crs)

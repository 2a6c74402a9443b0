"""Draw sites, grids, regions and boundaries in one coordinate reference system."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import shapely
import xarray as xr

from xstbayes._types import Array
from xstbayes.plotting import style
from xstbayes.plotting.style import Axes
from xstbayes.spatial.cells import corners_of
from xstbayes.spatial.crs import places, position_names, read_crs, reproject
from xstbayes.spatial.shapes import Geometries, geometries_of, shapes_in
from xstbayes.spatial.units import unit_size


@dataclass(frozen=True)
class Canvas:
    """Axes that show a map. Longitudes are drawn around `middle`, so the date line splits nothing."""

    ax: Axes
    crs: pyproj.CRS | None
    middle: float | None

    @classmethod
    def around(cls, ax: Axes | None, xy: Array, crs: pyproj.CRS | None, like: Any = None) -> "Canvas":
        """Set up axes, with their names and aspect, for a map of (n, 2) positions.

        With no CRS, the names come from the coordinates of `like`.
        """
        ax = style.axes(ax)
        from matplotlib.ticker import FuncFormatter, MaxNLocator

        middle = None
        aspect = 1.0
        divisor = 1
        names = ["x", "y"]
        if crs is not None and crs.is_geographic:
            middle = _middle_longitude(xy[:, 0])
            aspect = 1 / max(np.cos(np.radians((xy[:, 1].min() + xy[:, 1].max()) / 2)), 0.1)
            rotated = "rotated " if crs.is_derived else ""
            names = [f"{rotated}longitude [°E]", f"{rotated}latitude [°N]"]
        elif crs is not None:
            divisor = 1000 if unit_size(crs) == 1 else 1
            unit = "km" if unit_size(crs) * divisor == 1000 else crs.axis_info[0].unit_name
            names = [f"easting [{unit}]", f"northing [{unit}]"]
        elif like is not None:
            names = [style.label(like[name]) for name in position_names(like)[:2]]
        # matplotlib's own count of ticks leaves room for about four digits each.
        long = np.abs(xy[:, 0]).max() / divisor >= 1000 or np.ptp(xy[:, 0]) / divisor < 1
        counts: list[Any] = [4 if long else "auto", "auto"]
        for axis, count in zip((ax.xaxis, ax.yaxis), counts, strict=True):
            axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(
                FuncFormatter(lambda at, _: f"{round(at / divisor, 12) + 0:.10g}".replace("-", "−"))
            )
        ax.set(xlabel=names[0], ylabel=names[1])
        # A transect would leave axes of no width, so there the limits give way in place of the box.
        width, height = np.ptp(_unwrapped(xy, middle), axis=0) * [1, aspect]
        ax.set_aspect(aspect, adjustable="box" if width / 3 < height < 2 * width else "datalim")
        return cls(ax, crs, middle)

    def place(self, xy: Array) -> Array:
        """Return (n, 2) positions in the canvas's CRS as they are drawn."""
        return _unwrapped(xy, self.middle)

    def points(self, xy: Array, **options: Any) -> Any:
        """Draw sites."""
        defaults: dict[str, Any] = {"s": marker_size(len(xy)), "edgecolors": "black", "linewidths": 0.4, "zorder": 3}
        return self.ax.scatter(*self.place(xy).T, **defaults | options)

    def cells(self, xy: Array, values: Array, **options: Any) -> Any:
        """Draw a grid, from its cells' positions in C order and its (row, column) values."""
        x, y = self.place(xy).T.reshape(2, *values.shape)
        if min(values.shape) < 2:  # such cells have no known width
            return self.points(xy, c=values.ravel(), marker="s", **options)
        for axis in (0, 1):
            for along in (x, y):
                line = np.moveaxis(along, axis, 0)
                if (line == line[:, :1]).all() and np.ptp(line):  # a plain axis, in whatever order
                    x, y, values = (each.take(line[:, 0].argsort(), axis) for each in (x, y, values))
                    break
        return self.ax.pcolormesh(corners_of(x), corners_of(y), values, shading="flat", rasterized=True, **options)

    def regions(self, shapes: Array, values: Array, **options: Any) -> Any:
        """Fill polygons, which may have holes and several parts."""
        from matplotlib.collections import PatchCollection
        from matplotlib.patches import PathPatch
        from matplotlib.path import Path

        patches = []
        for shape in shapely.orient_polygons(shapes):  # a hole must run against its shell
            rings = shapely.get_rings(shapely.get_parts(shape))
            paths = [Path(self._line(shapely.get_coordinates(ring)), closed=True) for ring in rings]
            patches.append(PathPatch(Path.make_compound_path(*paths)))
        limits = (options.pop("vmin", None), options.pop("vmax", None))
        filled = PatchCollection(patches, **{"edgecolor": "white", "linewidth": 0.5, **options})
        filled.set_array(values)
        filled.set_clim(*limits)
        self.ax.add_collection(filled)
        self.ax.autoscale_view()
        return filled

    def _line(self, xy: Array) -> Array:
        if self.middle is None or not len(xy):
            return xy
        lon = np.unwrap(xy[:, 0], period=360)
        return np.column_stack([lon - 360 * np.round((lon.mean() - self.middle) / 360), xy[:, 1]])

    def overlay(self, stations: xr.Dataset | xr.DataArray | None, boundary: "Geometries | None") -> None:
        """Mark stations and outline a boundary, each brought to the canvas's CRS."""
        from matplotlib.collections import LineCollection

        if boundary is not None:
            crs = getattr(boundary, "crs", None)
            shapes = geometries_of(boundary)
            if not shapely.is_geometry(shapes).any():
                raise TypeError(
                    "boundary= takes a GeoDataFrame or shapely geometry. Read a file with geopandas.read_file."
                )
            parts = shapely.get_parts(shapely.get_parts(shapes))
            lines = [*shapely.get_rings(parts), *parts[shapely.get_dimensions(parts) == 1]]
            paths = [shapely.get_coordinates(line) for line in lines]
            if crs is not None and self.crs is not None:
                paths = [reproject(path, crs, self.crs) for path in paths]
            self.ax.use_sticky_edges = False
            self.ax.add_collection(
                LineCollection(list(map(self._line, paths)), colors="black", linewidths=0.8, zorder=2)
            )
            self.ax.autoscale_view()
        if stations is not None:
            xy = places(stations).to(self.crs).xy
            self.points(xy, color="white", marker="^", s=float(np.clip(2000 / len(xy), 6, 28)), linewidths=0.7)


def marker_size(count: int) -> float:
    """Return the area of a site's marker on a map of `count` sites."""
    return float(np.clip(3000 / count, 6, 45))


def _middle_longitude(lon: Array) -> float:
    """Return the middle of the shortest arc that holds all the longitudes."""
    ordered = np.unique(lon % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if np.ptp(lon) <= 360 - gaps.max() + 1e-6:
        return float(lon.min() + lon.max()) / 2
    middle = ordered[gaps.argmax()] + gaps.max() / 2
    return float(middle % 360 - 180 if abs(middle % 360 - 180) < 90 else (middle + 180) % 360)


def _unwrapped(xy: Array, middle: float | None) -> Array:
    if middle is None:
        return xy
    return np.column_stack([xy[:, 0] - 360 * np.round((xy[:, 0] - middle) / 360), xy[:, 1]])


def draw(values: xr.DataArray, label: str, ax: Axes | None, **options: Any) -> Canvas:
    """Colour sites, cells or regions by `values`, which lie on their spatial dims alone."""
    if "region" in values.dims:
        if "geometry" not in values.coords:
            raise ValueError(
                "A map of regions needs their 'geometry' coordinate, as fit.predict(regions=...) gives it."
            )
        shapes = shapes_in(values["geometry"].values)
        canvas = Canvas.around(ax, shapely.get_coordinates(shapes), read_crs(values))
        drawn = canvas.regions(shapes, values.values, **options)
    else:
        where = places(values)
        table = np.atleast_1d(values.transpose(*where.dims).values)
        canvas = Canvas.around(ax, where.xy, where.crs, values)
        if table.ndim == 2:
            drawn = canvas.cells(where.xy, table, **options)
        else:
            if np.isnan(table).any():  # a site with no value is an empty ring
                canvas.points(where.xy[np.isnan(table)], facecolors="none")
            drawn = canvas.points(where.xy, c=table, **options)
    canvas.ax.figure.colorbar(drawn, ax=canvas.ax, label=label, pad=0.03)
    return canvas

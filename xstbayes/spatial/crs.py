"""Where a Dataset's sites or cells are, and in which coordinate reference system."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import pyproj
import xarray as xr

from xstbayes import packing
from xstbayes._types import Array, CRSLike
from xstbayes.spatial.units import in_common_units, is_stated, length_in_metres, projected_metres, unit_scale, unit_size

Data = TypeVar("Data", xr.Dataset, xr.DataArray)


@dataclass(frozen=True)
class _AxisNames:
    """An axis's usual names, and the CF standard names and units that mark it."""

    names: tuple[str, ...]
    standard_names: tuple[str, ...]
    units: tuple[str, ...] = ()

    def marked_in(self, attrs: Mapping[Any, Any]) -> bool:
        return attrs.get("standard_name") in self.standard_names or str(attrs.get("units")).lower() in self.units


_LON = _AxisNames(("lon", "longitude"), ("longitude",), ("degrees_east", "degree_east", "degrees_e", "degree_e"))
_LAT = _AxisNames(("lat", "latitude"), ("latitude",), ("degrees_north", "degree_north", "degrees_n", "degree_n"))
_X = _AxisNames(("x", "rlon"), ("projection_x_coordinate", "grid_longitude", "projection_x_angular_coordinate"))
_Y = _AxisNames(("y", "rlat"), ("projection_y_coordinate", "grid_latitude", "projection_y_angular_coordinate"))
_OFFSETS = ("false_easting", "false_northing")
_POLE = 90 + 1e-6  # with room for rounding
_FARTHEST_LONGITUDE = 540  # a grid that crosses the date line runs on for up to a turn past 180


def as_crs(crs: "CRSLike | None") -> pyproj.CRS | None:
    """Return anything that pyproj understands as a CRS. None stays None."""
    if crs is None or isinstance(crs, pyproj.CRS):
        return crs
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(
            f"{crs!r} is not a coordinate reference system. Give a code such as 'EPSG:4326' "
            "(longitude and latitude), a PROJ string or WKT."
        ) from error


def lonlat_crs(crs: pyproj.CRS) -> pyproj.CRS | None:
    """Return the CRS of true longitude and latitude on which a projection or a rotated pole is defined."""
    return crs.source_crs if crs.is_geographic and crs.is_derived else crs.geodetic_crs


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> pyproj.Transformer | None:
    if pyproj.CRS(source).equals(pyproj.CRS(target), ignore_axis_order=True):
        return None
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def reproject(xy: Array, source: pyproj.CRS, target: pyproj.CRS) -> Array:
    """Return (n, 2) positions in another CRS. One that has no image there is infinite."""
    transformer = _transformer(source.srs, target.srs)
    if transformer is None:
        return xy
    # pyproj reads an array of one element as a scalar, but keeps a list whole.
    columns = xy.T.tolist() if len(xy) == 1 else xy.T
    return np.column_stack(transformer.transform(*columns))


def _variables(ds: xr.Dataset | xr.DataArray) -> Mapping[Hashable, xr.Variable]:
    return ds.variables if isinstance(ds, xr.Dataset) else ds.coords.variables


def _find(ds: xr.Dataset | xr.DataArray, axis: _AxisNames) -> str | None:
    # A data variable called x or y is more often a covariate or a response than a position.
    variables = _variables(ds) if axis in (_LON, _LAT) else ds.coords.variables
    lowered = {str(name).lower(): str(name) for name in variables}
    for name in axis.names:
        if name in variables or name in lowered:
            return name if name in variables else lowered[name]
    bounds = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in variables.values()}
    return next((str(key) for key, v in variables.items() if axis.marked_in(v.attrs) and key not in bounds), None)


def _pairs(ds: xr.Dataset | xr.DataArray) -> tuple[tuple[str, str] | None, tuple[str, str] | None]:
    """Return the names of the (longitude, latitude) pair and of the (x, y) pair, where they exist."""
    lon, lat, x, y = (_find(ds, axis) for axis in (_LON, _LAT, _X, _Y))
    if x and y and lon and lon not in ds.coords and ds[lon].ndim < 2:
        lon = None  # beside coordinates x and y, a site's longitude that is a data variable is a covariate
    return ((lon, lat) if lon and lat else None), ((x, y) if x and y else None)


def _is_lonlat(crs: pyproj.CRS) -> bool:
    return crs.is_geographic and not crs.is_derived


def axis_names(crs: pyproj.CRS | None) -> tuple[str, str]:
    """Return what positions in this CRS are called."""
    return ("lon", "lat") if crs is not None and _is_lonlat(crs) else ("x", "y")


def geometry_indexes(ds: xr.Dataset | xr.DataArray) -> list[str]:
    """Return the names of the coordinates that xvec indexes."""
    return [str(name) for name, index in ds.xindexes.items() if type(index).__name__ == "GeometryIndex"]


def _offsets_in_metres(mapping: dict[Any, Any], ds: xr.Dataset | xr.DataArray) -> dict[Any, Any]:
    """Return a grid mapping with its false origin in metres. CF gives that in the units of x and y."""
    mapping = dict(mapping)
    for key, name in zip(_OFFSETS, _pairs(ds)[1] or ("x", "y"), strict=True):
        if key in mapping and name in _variables(ds):
            size = projected_metres(ds[name].attrs.get("units"), mapping.get("perspective_point_height"))
            mapping[key] = float(mapping[key]) * (size or 1.0)
    return mapping


def _declared(ds: xr.Dataset | xr.DataArray) -> pyproj.CRS | None:
    variables = _variables(ds)
    holders: list[Any] = [*ds.data_vars.values(), ds] if isinstance(ds, xr.Dataset) else [ds]
    named = [holder.attrs.get("grid_mapping", holder.encoding.get("grid_mapping")) for holder in holders]
    # CF's long form is "name: x y".
    names = ["spatial_ref", *(str(name).split(":")[0].strip() for name in named if name)]
    names += [str(name) for name, variable in variables.items() if "grid_mapping_name" in variable.attrs]
    for name in names:
        attrs = variables[name].attrs if name in variables else {}
        if text := attrs.get("crs_wkt", attrs.get("spatial_ref")):
            return as_crs(text)
        if "grid_mapping_name" in attrs:
            try:
                return pyproj.CRS.from_cf(_offsets_in_metres(attrs, ds))
            except (pyproj.exceptions.CRSError, KeyError) as error:
                raise ValueError(
                    f"The grid mapping {name!r} does not describe a CRS ({error}). Set its 'crs_wkt' "
                    "attribute, or drop it to use longitude and latitude."
                ) from error
    geometries = geometry_indexes(ds)
    return as_crs(getattr(ds.xindexes[geometries[0]], "crs", None)) if geometries else None


def read_crs(ds: xr.Dataset | xr.DataArray) -> pyproj.CRS | None:
    """Return the CRS from ``spatial_ref``, a grid mapping or an xvec index.

    Longitude and latitude with none of those are in EPSG:4326.

    Examples
    --------
    >>> read_crs(xr.Dataset(coords={"lon": [3.0], "lat": [50.0]})).to_epsg()
    4326
    """
    return _declared(ds) or (pyproj.CRS.from_epsg(4326) if _pairs(ds)[0] else None)


def position_names(ds: xr.Dataset | xr.DataArray) -> tuple[str, str, pyproj.CRS | None]:
    """Return the names of the x and y positions, and the CRS that their values are in."""
    crs = read_crs(ds)
    lonlat, plane = _pairs(ds)
    if plane and not (lonlat and crs is not None and crs.is_geographic):
        return *plane, crs
    if lonlat and crs is not None:
        base = crs if _is_lonlat(crs) else lonlat_crs(crs)
        return *lonlat, base or pyproj.CRS.from_epsg(4326)
    raise ValueError(
        f"There are no positions among the coordinates {[str(name) for name in ds.coords]}. Name them 'lon' "
        "and 'lat', or 'x' and 'y', with ds.rename(...), and make them coordinates with ds.set_coords(...)."
    )


def with_crs(ds: Data, crs: "CRSLike | None") -> Data:
    """Return a copy that declares its CRS as CF and rioxarray do. No position is changed.

    Examples
    --------
    >>> read_crs(with_crs(xr.Dataset(coords={"x": [5e5], "y": [4e6]}), "EPSG:32618")).name
    'WGS 84 / UTM zone 18N'
    """
    crs = as_crs(crs)
    if crs is None:
        return ds
    # The WKT holds the whole CRS, so nothing is lost where CF's own attributes cannot.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            attrs = crs.to_cf()
        except KeyError:
            attrs = {"crs_wkt": crs.to_wkt()}
    attrs["spatial_ref"] = attrs["crs_wkt"]
    out = ds.drop_vars("spatial_ref", errors="ignore").copy(deep=False)
    out = out.assign_coords(spatial_ref=xr.Variable((), 0, attrs))
    lonlat, plane = _pairs(out)
    pair = (lonlat or plane) if _is_lonlat(crs) else plane
    axes = {axis.get("axis"): axis for axis in crs.cs_to_cf()}
    for name, axis, offset in zip(pair or (), "XY", _OFFSETS, strict=False):
        described = {"axis": axis, **axes.get(axis, {})}
        if out[name].ndim > 1:
            del described["axis"]
        units = out[name].attrs.get("units")
        if (scale := unit_scale(name, units, crs)) != 1 or (crs.is_projected and is_stated(units)):
            described.pop("units", None)
            if offset in attrs:
                out["spatial_ref"].attrs[offset] = attrs[offset] / scale
        out[name].attrs = {**out[name].attrs, **described}
    located = {dim for name in pair or lonlat or () for dim in out[name].dims}
    for variable in out.data_vars.values() if isinstance(out, xr.Dataset) else [out]:
        if located <= set(variable.dims) and variable.ndim:
            # In attrs, not in encoding, it keeps spatial_ref a coordinate when a file is opened plainly.
            variable.encoding = {k: v for k, v in variable.encoding.items() if k != "grid_mapping"}
            variable.attrs = {**variable.attrs, "grid_mapping": "spatial_ref"}
    return out


def _show(point: Array) -> str:
    return f"({point[0]:.10g}, {point[1]:.10g})"


def _within(xy: Array, area: Any) -> Array:
    width = (area.east - area.west) % 360 or 360
    return ((xy[:, 0] - area.west) % 360 <= width) & (xy[:, 1] >= area.south) & (xy[:, 1] <= area.north)


def check_positions(xy: Array, crs: pyproj.CRS | None) -> None:
    """Raise `ValueError` if (n, 2) positions are not finite, or cannot be in the CRS."""
    xy, crs = np.asarray(xy, dtype=float), as_crs(crs)
    bad = np.flatnonzero(~np.isfinite(xy).all(axis=1))
    if bad.size:
        raise ValueError(
            f"{bad.size} of {len(xy)} positions are missing or not finite (first: {_show(xy[bad[0]])}, at "
            f"index {bad[0]}). Give them coordinates, or leave them out."
        )
    if crs is None or not len(xy):
        return
    size = np.abs(xy) * (unit_size(crs) if crs.is_geographic else 1)
    if not crs.is_geographic:
        area, base = crs.area_of_use, crs.geodetic_crs
        if area and base and size.max() <= 180 and _within(xy, area).all():
            back = reproject(xy, crs, base)
            if np.isfinite(back).all() and not _within(back, area).any():
                raise ValueError(
                    f"Positions such as {_show(xy[0])} look like degrees, but the CRS {crs.name!r} is "
                    "projected. For longitude and latitude give crs='EPSG:4326'."
                )
    elif size.max() > _FARTHEST_LONGITUDE or (size[:, 1].max() > _POLE and size[:, 0].max() > 90):
        raise ValueError(
            f"The position {_show(xy[(size / [360, 90]).max(axis=1).argmax()])} is not a longitude and "
            f"latitude in degrees, but the CRS {crs.name!r} is geographic. If these are metres or km, give "
            "their projected CRS, or call them x and y and give no CRS."
        )
    elif size[:, 1].max() > _POLE:
        raise ValueError(
            f"The position {_show(xy[size[:, 1].argmax()])} has a latitude beyond 90 degrees, so longitude "
            "and latitude may be swapped. Give the longitude as x and the latitude as y."
        )


@dataclass(frozen=True, eq=False)
class Places:
    """Positions with their labels stripped.

    Attributes
    ----------
    xy : (n, 2) array
        x or longitude, then y or latitude, in C order of `dims`.
    crs : pyproj.CRS or None
    dims, shape : tuple
        The dims that were flattened, and their sizes.
    units : str or None
        Those of positions that have no CRS, if they say.
    """

    xy: Array
    crs: pyproj.CRS | None
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    units: str | None = None

    @property
    def sizes(self) -> dict[Any, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def like(self, other: "Places") -> "Places":
        """Return the same places in the CRS of `other`, or if neither has one, in its units."""
        if self.crs or other.crs or not (self.units and other.units) or self.units == other.units:
            return self.to(other.crs)
        ours, theirs = length_in_metres(self.units), length_in_metres(other.units)
        if not (ours and theirs):
            raise ValueError(
                f"Positions in {self.units!r} cannot be matched with positions in {other.units!r}. Convert one "
                "set, or correct its 'units' attribute."
            )
        return replace(self, xy=self.xy * (ours / theirs), units=other.units)

    def to(self, crs: "CRSLike | None") -> "Places":
        """Return the same places in another CRS. With no CRS, x and y only change units for a projected one."""
        crs = as_crs(crs)
        if self.crs is None:
            if crs is not None and crs.is_geographic:
                raise ValueError(
                    f"These x and y have no CRS, so they cannot be matched with positions in {crs.name!r}. "
                    "Name them 'lon' and 'lat' if they are degrees, or declare their CRS with crs=."
                )
            scaled = self.xy * unit_scale("x", self.units, crs)
            return replace(self, xy=scaled, crs=crs, units=None if crs else self.units)
        if crs is None:
            raise ValueError(
                f"These positions are in {self.crs.name!r}, but those to match them with have no CRS. "
                "Declare a CRS for both with crs=, or give both as x and y with none."
            )
        xy = reproject(self.xy, self.crs, crs)
        bad = np.flatnonzero(~np.isfinite(xy).all(axis=1))
        if bad.size:
            raise ValueError(
                f"{bad.size} positions in {self.crs.name!r} lie outside {crs.name!r} (first: "
                f"{_show(self.xy[bad[0]])}). Check both CRSs, or leave those places out."
            )
        return replace(self, xy=xy, crs=crs)


def positions(ds: xr.Dataset | xr.DataArray) -> tuple[xr.Variable, xr.Variable, pyproj.CRS | None]:
    """Return x and y as float64 on their own dims, in the units of their CRS, and that CRS.

    With no CRS both are in the `units` of x.
    """
    geometry = next(iter(geometry_indexes(ds)), None)
    if geometry and not any(_pairs(ds)):
        import shapely

        points = ds[geometry].variable
        if (shapely.get_type_id(points.values) != shapely.GeometryType.POINT).any():
            raise ValueError(f"{geometry!r} must hold points. Take the centroids of other shapes.")
        x, y = (xr.Variable(points.dims, get(points.values)) for get in (shapely.get_x, shapely.get_y))
        return x, y, read_crs(ds)
    *names, crs = position_names(ds)
    axes = []
    for name, opposite in zip(names, (_LAT, _LON), strict=True):
        if opposite.marked_in(ds[name].attrs):
            raise ValueError(
                f"The attributes of {name!r} say that it is a {opposite.standard_names[0]}, so longitude and latitude "
                "may be swapped. Correct the names or the attributes."
            )
        if ds[name].dtype.kind not in "iuf":
            raise TypeError(f"The position {name!r} is not numeric. Convert it with .astype(float).")
        units = ds[name].attrs.get("units")
        # A grid, a mesh or knots may be made from a file that is still packed.
        position = packing.unpacked(ds[name].variable, with_gaps=False)
        values = position.values.astype(float) * unit_scale(name, units, crs)
        axes.append(xr.Variable(ds[name].dims, values, {"units": units} if not crs and is_stated(units) else {}))
    x, y = axes
    if (scale := in_common_units(x.attrs.get("units"), y.attrs.get("units"))) != 1:
        y = xr.Variable(y.dims, y.values * scale, x.attrs)
    return x, y, crs


def cell_bounds(ds: xr.Dataset) -> list[xr.Variable | None]:
    """Return the CF bounds of a rectangular grid's x and y, in the units that `positions` gives, or None for each."""
    *names, crs = position_names(ds)
    units = [ds[name].attrs.get("units") for name in names]
    scales = [unit_scale(name, unit, crs) for name, unit in zip(names, units, strict=True)]
    if crs is None:
        scales[1] = in_common_units(*units)
    bounds = []
    for name, scale in zip(names, scales, strict=True):
        key = ds[name].attrs.get("bounds", ds[name].encoding.get("bounds"))
        usable = key in ds.variables and ds[name].ndim == 1 and ds[key].ndim == 2
        bounds.append(ds.variables[key].transpose(*ds[name].dims, ...).astype(float) * scale if usable else None)
    return bounds


def places(ds: xr.Dataset | xr.DataArray) -> Places:
    """Return the positions of sites, or of a grid's cells row by row.

    Examples
    --------
    >>> found = places(xr.Dataset(coords={"lon": [3, 4], "lat": [51, 50]}))
    >>> found.dims, found.xy.tolist()
    (('lat', 'lon'), [[3.0, 51.0], [4.0, 51.0], [3.0, 50.0], [4.0, 50.0]])
    """
    x, y, crs = positions(ds)
    sizes = {**y.sizes, **x.sizes}
    if len(sizes) > 2 or {"time", "segment"} & set(sizes):
        raise ValueError(
            f"Positions vary along {tuple(sizes)}, but a site or a cell must stay in one place. Select one "
            "position for each, or treat each new position as a site of its own."
        )
    if len(sizes) == 2:
        first, second = sizes
        plane = _pairs(ds)[1] or ("x", "y")
        if x.ndim == 2 and (first == plane[0] or second == plane[1]):
            sizes = {second: sizes[second], first: sizes[first]}
    xy = np.column_stack([np.ravel(axis.set_dims(sizes).values) for axis in (x, y)])
    check_positions(xy, crs)
    if crs is not None and crs.is_geographic:
        pole = 90 / unit_size(crs)
        xy[:, 1] = xy[:, 1].clip(-pole, pole)  # rounding can put a global grid's last row past the pole
    return Places(xy, crs, tuple(map(str, sizes)), tuple(sizes.values()), x.attrs.get("units"))

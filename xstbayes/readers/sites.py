"""Which site each row of a table belongs to, and where that site is."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xstbayes._types import Array
from xstbayes.readers.columns import Table, TextColumn, check_spelling, fold
from xstbayes.spatial.crs import as_crs, axis_names, check_positions, with_crs
from xstbayes.spatial.units import unit_scale

_LON, _LAT = ("lon", "longitude", "long", "lng"), ("lat", "latitude")
_EAST, _NORTH = ("x", "easting", "utmx"), ("y", "northing", "utmy")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def row_labels(table: Table, names: list[Hashable]) -> tuple[Array, Array]:
    """Return each row's code and the labels that the codes stand for. Several columns are joined by "-"."""
    codes, labels = _one_column(table, names[0])
    for name in names[1:]:
        more, parts = _one_column(table, name)
        codes, pairs = pd.factorize(codes * len(parts) + more)
        joined = [f"{labels[pair // len(parts)]}-{parts[pair % len(parts)]}" for pair in pairs]
        if len(set(joined)) < len(joined):
            raise ValueError(f"Joining {names} with '-' gives two sites one label. Make one column of them.")
        labels = np.array(joined, dtype=object)
    return in_order(codes, labels)


def _one_column(table: Table, name: Hashable) -> tuple[Array, Array]:
    column = table.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans:
        column = column.astype(column.dtype.categories.dtype)
    column = column.infer_objects() if table.separator is None else column
    if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all():
        column = column.astype("Int64")
    cells = TextColumn(replace(table, frame=column.to_frame(name)), name)
    if "" in cells.texts:
        raise ValueError(
            f"{name!r} is empty on {cells.place(cells.texts.index(''))}. Fill it in, or leave that row "
            "out. If pandas took a name such as 'NA' for a gap, read the file with stb.read_csv."
        )
    merged, labels = pd.factorize(np.array(cells.texts, dtype=object))
    # Only text that an integer gives back exactly becomes one, so "007" stays apart from "7".
    if (table.separator is not None or column.dtype.kind in "iu") and all(map(_INTEGER.fullmatch, labels)):
        return merged[cells.codes], labels.astype(np.int64)
    check_spelling(name, labels)
    return merged[cells.codes], labels


def in_order(codes: Array, labels: Array) -> tuple[Array, Array]:
    """Sort labels as people do, with "S2" before "S10", so that the order of rows leaves no trace."""

    def key(index: int) -> tuple[list[Any], str]:
        parts: list[Any] = re.split(r"([0-9]+)", labels[index])
        parts[1::2] = [(len(digits.lstrip("0")), digits.lstrip("0")) for digits in parts[1::2]]
        return parts, labels[index]

    order = np.array(sorted(range(len(labels)), key=key)) if labels.dtype == object else np.argsort(labels)
    return np.argsort(order)[codes], labels[order]


def match_sites(labels: Array, table: Table, names: list[Hashable]) -> tuple[Array, Array]:
    """Return the rows of a table of sites that describe `labels`, and the site that each describes."""
    codes, known = row_labels(table, names)
    sites = pd.Index(labels.astype(str)).get_indexer(pd.Index(known.astype(str)))[codes]
    absent = np.setdiff1d(np.arange(len(labels)), sites)
    if absent.size:
        raise ValueError(
            f"{absent.size} of {len(labels)} sites are not in sites= (first: {labels[absent].tolist()[0]!r}"
            f"), whose labels are like {known[:3].tolist()}. Add them, or spell both alike: leading "
            "zeros and letter case count."
        )
    return np.flatnonzero(sites >= 0), sites[sites >= 0]


def _says(name: Hashable, words: tuple[str, ...]) -> bool:
    return any(word in words for word in re.findall(r"[a-z]+", fold(name)))


def position_columns(table: Table, x: Any, y: Any) -> tuple[Hashable, Hashable] | None:
    """Return a table's columns of positions: those named, or else those with the usual names."""
    if x is not None:
        found = table.lookup(x), table.lookup(y)
        return None if None in found else found
    for east, north in ((_LON, _LAT), (_EAST[:1], _NORTH[:1])):
        xs, ys = ([c for c in table.frame.columns if fold(c) in words] for words in (east, north))
        if len(xs) == len(ys) == 1:
            return xs[0], ys[0]
    return None


def implied_crs(x: Hashable, y: Hashable, crs: Any) -> pyproj.CRS | None:
    """Return `crs`, or EPSG:4326 if the names say degrees. Refuse names that say they are swapped."""
    if (
        (_says(x, _LAT) and not _says(x, _LON))
        or (_says(y, _LON) and not _says(y, _LAT))
        or (fold(x) in _NORTH[1:] and fold(y) in _EAST[1:])
    ):
        raise ValueError(
            f"x={x!r} and y={y!r} look swapped: x is the longitude or easting, and y the latitude or "
            "northing. Swap the arguments, or rename the columns if their names are wrong."
        )
    return as_crs("EPSG:4326" if crs is None and _says(x, _LON) and _says(y, _LAT) else crs)


def agreed_crs(declared: pyproj.CRS | None, crs: Any) -> pyproj.CRS | None:
    """Return the CRS that the data or the user declare, if they do not contradict each other."""
    crs = as_crs(crs)
    if crs is not None and declared is not None and not crs.equals(declared, ignore_axis_order=True):
        raise ValueError(
            f"crs= says {crs.name!r}, but the data declare {declared.name!r}. crs= does not reproject: leave "
            "it out, or correct the data's own CRS."
        )
    return crs or declared


def without_geometry(table: Table, crs: Any, named: bool) -> tuple[Table, tuple[str, str] | None, Any]:
    """Replace a GeoDataFrame's points by two columns, unless columns are `named` for the positions."""
    frame = table.frame
    shapes = [name for name, dtype in frame.dtypes.items() if dtype.name == "geometry"]
    if not shapes:
        return table, None, crs
    plain = pd.DataFrame(frame.drop(columns=shapes))
    if named:
        return replace(table, frame=plain), None, crs
    import shapely

    points = frame[getattr(frame, "active_geometry_name", None) or shapes[0]].array
    other = ~np.isin(shapely.get_type_id(points), [shapely.GeometryType.POINT, shapely.GeometryType.MISSING])
    if other.any():
        raise ValueError(
            f"The geometry on {table.first(other)} is not a point. Use one point for each site, as with "
            "frame.set_geometry(frame.representative_point())."
        )
    names = "geometry.x", "geometry.y"
    plain[names[0]], plain[names[1]] = points.x, points.y
    return replace(table, frame=plain), names, agreed_crs(points.crs, crs)


def located(
    ds: xr.Dataset, positions: Mapping[Any, Array], crs: pyproj.CRS | None, units: Mapping[Any, Any]
) -> xr.Dataset:
    """Return `ds` with its sites' x and y, which are checked, as coordinates that carry the CRS.

    Positions that have `units` are converted to those of the CRS. With no CRS they keep them.
    """
    if not positions:
        return ds
    for name, values in positions.items():
        if values.dtype.kind not in "iuf":
            raise ValueError(f"The position {name!r} holds text such as {values[0]!r}. Give plain numbers.")
        if not np.isfinite(values).all():
            raise ValueError(
                f"Site {ds['site'].values[~np.isfinite(values)].tolist()[0]!r} has no {name!r}. Give it a "
                "position, or leave it out."
            )
    stated = {name: units.get(name) for name in positions}
    xy = np.column_stack(
        [values.astype(float) * unit_scale(name, stated[name], crs) for name, values in positions.items()]
    )
    check_positions(xy, crs)
    attrs = [{"units": unit} if unit and crs is None else {} for unit in stated.values()]
    coords = {name: ("site", values, own) for name, values, own in zip(axis_names(crs), xy.T, attrs, strict=True)}
    return with_crs(ds.assign_coords(coords), crs)

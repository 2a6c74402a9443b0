"""The units in which files give positions, and those of their CRSs."""

import math
import re
from typing import Any

import pyproj

_METRES = {
    "m|met(er|re)s?": 1.0,
    "km|kilomet(er|re)s?": 1000.0,
    "hm|hectomet(er|re)s?": 100.0,
    "cm|centimet(er|re)s?": 0.01,
    "mm|millimet(er|re)s?": 0.001,
    "(international )?(ft|foot|feet)": 0.3048,
    "(us|survey|us survey) ?(ft|foot|feet)|(ft|foot|feet) ?us": 1200 / 3937,
    "yd|yards?": 0.9144,
    "mi|(statute )?miles?": 1609.344,
    "nmi|nautical miles?": 1852.0,
}
_DEGREES = {
    "deg(rees?)?": 1.0,
    "rad(ians?)?": math.degrees(1.0),
    "mrad|millirad(ians?)?": math.degrees(1e-3),
    "[uµμ]rad|microrad(ians?)?": math.degrees(1e-6),
}
_SAME_UNIT = 1e-5  # relative: the two feet differ by less, so a foot is the CRS's own kind of foot


def is_stated(units: Any) -> bool:
    """Return whether a `units` attribute says anything."""
    return str(units).strip().lower() not in ("none", "", "unknown", "-")


def _size(units: Any, sizes: dict[str, float]) -> float | None:
    """Look up a unit, which may have a factor before it, as in "100 km"."""
    parts = re.fullmatch(r"(?:(\d*\.?\d+(?:e[-+]?\d+)?)[ *]*)?(.*)", str(units).strip().lower(), re.DOTALL)
    assert parts is not None
    word = re.sub("[ _-]+", " ", parts[2])
    return next((float(parts[1] or 1) * size for names, size in sizes.items() if re.fullmatch(names, word)), None)


def length_in_metres(units: Any) -> float | None:
    """Return a unit of length in metres, or None if it is not one.

    Examples
    --------
    >>> length_in_metres("100 km"), length_in_metres("rad")
    (100000.0, None)
    """
    return _size(units, _METRES)


def angle_in_degrees(units: Any) -> float | None:
    """Return a unit of angle in degrees, or None if it is not one."""
    return _size(units, _DEGREES)


def projected_metres(units: Any, satellite_height: float | None) -> float | None:
    """Return a unit on a projection in metres. A geostationary one is the scanning angle times the height."""
    angle = angle_in_degrees(units)
    return math.radians(angle) * float(satellite_height) if angle and satellite_height else length_in_metres(units)


def unit_size(crs: pyproj.CRS) -> float:
    """Return one unit of the CRS's coordinates: in degrees if it is geographic, otherwise in metres."""
    factor = crs.axis_info[0].unit_conversion_factor
    return round(math.degrees(factor), 12) if crs.is_geographic else float(factor)


def unit_scale(name: Any, units: Any, crs: pyproj.CRS | None) -> float:
    """Return what turns the position `name`, in `units`, into the units of its CRS."""
    if crs is None or not is_stated(units):
        return 1.0
    if crs.is_geographic:
        # Files spell degrees in many ways, so only what is surely something else counts.
        size = None if length_in_metres(units) else angle_in_degrees(units) or unit_size(crs)
    else:
        size = projected_metres(units, _satellite_height(crs))
    if size is None:
        raise ValueError(
            f"The position {name!r} is in {units!r}, which cannot be converted to the {crs.axis_info[0].unit_name}s "
            f"of its CRS, {crs.name!r}. Correct the CRS or the 'units' attribute, or convert the position."
        )
    return 1.0 if abs(size / unit_size(crs) - 1) < _SAME_UNIT else size / unit_size(crs)


def _satellite_height(crs: pyproj.CRS) -> float | None:
    operation = (crs.source_crs if crs.is_bound and crs.source_crs else crs).coordinate_operation
    heights = [each for each in operation.params if each.name.lower() == "satellite height"] if operation else []
    return float(heights[0].value) * heights[0].unit_conversion_factor if heights else None

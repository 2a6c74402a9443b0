"""The units in which files give positions, and those of their CRSs."""

import math
import re
from typing import Any

import pyproj

from xstbayes.warn import warn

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
    "millideg(rees?)?": 1e-3,
    "microdeg(rees?)?": 1e-6,
    "(arc|angular) ?min(ute)?s?": 1 / 60,
    "(arc|angular) ?sec(ond)?s?": 1 / 3600,
    "gons?|gradians?": 0.9,
    "rad(ians?)?": math.degrees(1.0),
    "mrad|millirad(ians?)?": math.degrees(1e-3),
    "[uµμ]rad|microrad(ians?)?": math.degrees(1e-6),
}
# The direction after a unit of angle, as in "radians_east".
_DIRECTION = re.compile(r"[ _-]+(east|north|e|n)$", re.IGNORECASE)
# Files spell degrees in many ways and languages, and some give only a direction, a datum or CF's "1".
_LIKE_DEGREES = re.compile(r"deg|grad|grau|graad|dec|[°º˚]|wgs|east|north|^\W*(dd|e|n|1)\W*$", re.IGNORECASE)
_ANY_FOOT = ("ft", "foot", "feet")
_SAME_FOOT = 1e-5  # relative: the two feet differ by less, so a plain foot is the CRS's own kind of foot
_SAME_UNIT = 1e-9  # relative: rounding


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
    if re.fullmatch(r"deg(rees?)?[ _-]+\w+", str(units).strip().lower()):
        return None  # pyproj labels every geographic CRS "degrees_east", even one in grads
    return _size(_DIRECTION.sub("", str(units).strip()), _DEGREES)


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
        size = _degrees_on_the_globe(name, units, crs)
    else:
        size = projected_metres(units, _satellite_height(crs))
    if size is None:
        raise ValueError(
            f"The position {name!r} is in {units!r}, which cannot be converted to the {crs.axis_info[0].unit_name}s "
            f"of its CRS, {crs.name!r}. Correct the CRS or the 'units' attribute, or convert the position."
        )
    scale = size / unit_size(crs)
    tolerance = _SAME_FOOT if str(units).strip().lower() in _ANY_FOOT else _SAME_UNIT
    return 1.0 if abs(scale - 1) < tolerance else scale


def _degrees_on_the_globe(name: Any, units: Any, crs: pyproj.CRS) -> float | None:
    """Return the unit of a longitude or latitude in degrees, or None if it is a length."""
    if length_in_metres(units):
        return None
    if angle := angle_in_degrees(units):
        return angle
    if not _LIKE_DEGREES.search(str(units)):
        warn(
            f"The position {name!r} is in {units!r}, which is no known angle, so it is taken to be in "
            f"{crs.axis_info[0].unit_name}s. Correct its 'units' attribute, or convert the position."
        )
    return unit_size(crs)


def in_common_units(x_units: Any, y_units: Any) -> float:
    """Return what turns y into the units of x, where there is no CRS to give both theirs."""
    if not (is_stated(x_units) and is_stated(y_units)):
        return 1.0
    x_metres = length_in_metres(x_units)
    y_metres = length_in_metres(y_units)
    return y_metres / x_metres if x_metres and y_metres else 1.0


def _satellite_height(crs: pyproj.CRS) -> float | None:
    operation = (crs.source_crs if crs.is_bound and crs.source_crs else crs).coordinate_operation
    heights = [each for each in operation.params if each.name.lower() == "satellite height"] if operation else []
    return float(heights[0].value) * heights[0].unit_conversion_factor if heights else None

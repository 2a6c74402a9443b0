"""The units in which files give positions."""

import math
import re
from typing import Any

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


def is_stated(units: Any) -> bool:
    """Return whether a `units` attribute says anything."""
    return str(units).strip().lower() not in ("none", "", "unknown", "-")


def _size(units: Any, sizes: dict[str, float]) -> float | None:
    """Look up a unit, which may have a factor before it, as in "100 km"."""
    parts = re.fullmatch(r"(?:(\d*\.?\d+(?:e[-+]?\d+)?)[ *]*)?(.*)", str(units).strip().lower(), re.DOTALL)
    assert parts is not None
    word = re.sub("[ _-]+", " ", parts[2])
    return next((float(parts[1] or 1) * size for names, size in sizes.items() if re.fullmatch(names, word)), None)


def metres(units: Any) -> float | None:
    """Return a unit of length in metres, or None if it is not one.

    Examples
    --------
    >>> metres("100 km"), metres("rad")
    (100000.0, None)
    """
    return _size(units, _METRES)


def degrees(units: Any) -> float | None:
    """Return a unit of angle in degrees, or None if it is not one."""
    return _size(units, _DEGREES)


def projected_metres(units: Any, satellite_height: float | None) -> float | None:
    """Return a unit on a projection in metres. A geostationary one is the scanning angle times the height."""
    angle = degrees(units)
    return math.radians(angle) * float(satellite_height) if angle and satellite_height else metres(units)

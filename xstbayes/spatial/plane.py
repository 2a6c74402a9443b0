"""A flat map of a network, on which directions mean the same everywhere."""

import numpy as np

from xstbayes._types import Array
from xstbayes.spatial import shapes
from xstbayes.spatial.crs import as_crs
from xstbayes.spatial.distance import METRES, Metric
from xstbayes.warn import warn


class Plane:
    """Positions in a metric's units. On the globe they are projected about the sites' centre, where y is north."""

    def __init__(self, metric: Metric, sites: Array) -> None:
        self._metric, self._lonlat, self._projection = metric, as_crs(4326), None
        if metric.kind != "euclidean":
            assert self._lonlat is not None
            self._projection, angle = shapes.local_plane(metric.lonlat(sites), self._lonlat)
            problem = f"The sites reach {angle:.0f} degrees from their centre, and directions need a flat map"
            if stretch := shapes.stretch_beyond(angle, f"{problem}. Take a smaller region at a time."):
                warn(f"{problem}, so distances stretch by up to {stretch:.0%}. Take a smaller region at a time.")

    def __call__(self, xy: Array) -> Array:
        if self._projection is None or not len(xy):
            return self._metric.embed(xy)[:, :2]
        flat = shapes.move(self._metric.lonlat(xy), self._lonlat, self._projection)
        return flat / METRES[self._metric.units or "m"]


def azimuths(offsets: Array) -> Array:
    """Return the directions of (n, 2) offsets, in degrees clockwise from north, from 0 to 180."""
    return np.degrees(np.arctan2(offsets[:, 0], offsets[:, 1])) % 180

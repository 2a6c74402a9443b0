"""How a field measures distance: as the metric does, or stretched by parameters that are learnt.

Let a be a separation along the long axis, b that across it, and z that in height. With the `anisotropy` r and the
`vertical_scale` v, the stretched distance d has

    d² = a² / r + r b² + v² z².

The stretch changes with the parameters. So a geometry gives *separations*, which do not, and a `Kernel` turns those
into distances. With nothing to learn, the separations are the distances. Otherwise they are two sets of coordinates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from xstbayes._types import Array
from xstbayes.parameters.parameter import Parameter, Parameters, Values
from xstbayes.spatial.distance import Metric
from xstbayes.spatial.plane import Plane


@dataclass(frozen=True)
class Locations:
    """Places, with all that a field may need to know of them."""

    xy: Array  # (place, 2)
    sites: Array  # each place's index among the fitted sites, or -1
    heights: Mapping[str, Array] = field(default_factory=dict)  # elevations, by the variable's name

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, rows: Any) -> "Locations":
        heights = {name: values[rows] for name, values in self.heights.items()}
        return Locations(self.xy[rows], self.sites[rows], heights)

    def as_network(self, rows: Array) -> "Locations":
        """Return some of the places as all the fitted sites of a network of their own."""
        return replace(self[rows], sites=np.arange(len(rows)))


@dataclass(frozen=True)
class Stretch:
    """A linear map of (east, north, up) after which a field is isotropic. It keeps areas on the ground."""

    anisotropy: float = 1.0
    angle: float = 0.0  # of the long axis, in degrees clockwise from north
    vertical_scale: float = 0.0

    @cached_property
    def matrix(self) -> Array:
        """The (3, 3) matrix that takes a row of coordinates to (a / √r, b √r, v z)."""
        sine = np.sin(np.radians(self.angle))
        cosine = np.cos(np.radians(self.angle))
        axes = np.array([[sine, cosine, 0.0], [cosine, -sine, 0.0], [0.0, 0.0, 1.0]])
        return axes * [self.anisotropy**-0.5, self.anisotropy**0.5, self.vertical_scale]

    def distances(self, pair: tuple[Array, Array]) -> Array:
        """Return the (place, place) stretched distances between two sets of (place, 3) coordinates."""
        return cdist(pair[0] @ self.matrix, pair[1] @ self.matrix)


class Geometry:
    """Distance as the metric has it. The separations are the distances themselves."""

    parameters: Parameters = ()
    vertical: str | None = None  # the variable that holds the heights

    def __init__(self, metric: Metric) -> None:
        self.metric = metric

    def stretch(self, values: Values) -> Stretch | None:
        """Return the stretch at these values of the parameters, if there is one."""
        return None

    def embed(self, where: Locations) -> Array:
        """Return (place, 3) Cartesian coordinates, before any stretch."""
        return self.metric.embed(where.xy)

    def between(self, rows: Locations, columns: Locations) -> Any:
        """Return the separations between two sets of places."""
        return self.metric.between(rows.xy, columns.xy)

    def among(self, where: Locations) -> Any:
        """Return the separations among one set of places."""
        return self.metric.among(where.xy)


class LearntGeometry(Geometry):
    """Distance on a flat map, stretched in one direction or with height. Separations are pairs of coordinates."""

    def __init__(self, metric: Metric, sites: Array, parameters: Mapping[str, Parameter], vertical: str | None) -> None:
        """`parameters` go by the names that a `Stretch` has for them."""
        self.metric = metric
        self.vertical = vertical
        self.parameters = tuple(parameters.values())
        self._by_name = dict(parameters)
        self._plane = Plane(metric, sites)

    def stretch(self, values: Values) -> Stretch:
        return Stretch(**{name: values[parameter.key] for name, parameter in self._by_name.items()})

    def embed(self, where: Locations) -> Array:
        heights = where.heights[self.vertical] if self.vertical else np.zeros(len(where))
        return np.column_stack([self._plane(where.xy), heights])

    def between(self, rows: Locations, columns: Locations) -> tuple[Array, Array]:
        return self.embed(rows), self.embed(columns)

    def among(self, where: Locations) -> tuple[Array, Array]:
        coordinates = self.embed(where)
        return coordinates, coordinates

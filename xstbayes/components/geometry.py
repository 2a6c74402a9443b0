"""How a field measures distance: as the metric does, or stretched by parameters that are learnt."""

from collections.abc import Mapping
from dataclasses import dataclass, field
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

    xy: Array
    sites: Array  # each one's index among the fitted sites, or -1
    heights: Mapping[str, Array] = field(default_factory=dict)  # by the variable's name

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, rows: Any) -> "Locations":
        return Locations(self.xy[rows], self.sites[rows], {name: each[rows] for name, each in self.heights.items()})


@dataclass(frozen=True)
class Stretch:
    """A linear map of (east, north, up) after which a field is isotropic. It keeps areas on the ground."""

    anisotropy: float = 1.0
    angle: float = 0.0  # of the long axis, in degrees clockwise from north
    vertical_scale: float = 0.0

    @cached_property
    def matrix(self) -> Array:
        """Rows of coordinates times this are along the long axis, along the short one, and up."""
        sine, cosine = np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))
        axes = np.array([[sine, cosine, 0.0], [cosine, -sine, 0.0], [0.0, 0.0, 1.0]])
        return axes * [self.anisotropy**-0.5, self.anisotropy**0.5, self.vertical_scale]

    def distances(self, pair: tuple[Array, Array]) -> Array:
        return cdist(pair[0] @ self.matrix, pair[1] @ self.matrix)


class Geometry:
    """Distance as the metric has it. Separations, from `between` and `among`, are then the distances themselves."""

    parameters: Parameters = ()
    vertical: str | None = None

    def __init__(self, metric: Metric) -> None:
        self.metric = metric

    def stretch(self, values: Values) -> Stretch | None:
        return None

    def embed(self, where: Locations) -> Array:
        """Return (place, 3) Cartesian coordinates, before any stretch."""
        return self.metric.embed(where.xy)

    def between(self, one: Locations, other: Locations) -> Any:
        return self.metric.between(one.xy, other.xy)

    def among(self, where: Locations) -> Any:
        return self.metric.among(where.xy)

    def distances(self, separations: Any) -> Array:
        """Return distances that are 0 only between places that no stretch can part."""
        return separations


class LearntGeometry(Geometry):
    """Distance on a flat map, stretched in one direction or with height. Separations are pairs of coordinates."""

    def __init__(self, metric: Metric, sites: Array, parameters: Mapping[str, Parameter], vertical: str | None) -> None:
        """`parameters` go by the names that a `Stretch` has for them."""
        self.metric, self.vertical, self._plane = metric, vertical, Plane(metric, sites)
        self._by_name, self.parameters = dict(parameters), tuple(parameters.values())

    def stretch(self, values: Values) -> Stretch:
        return Stretch(**{name: values[each.key] for name, each in self._by_name.items()})

    def embed(self, where: Locations) -> Array:
        heights = where.heights[self.vertical] if self.vertical else np.zeros(len(where))
        return np.column_stack([self._plane(where.xy), heights])

    def between(self, one: Locations, other: Locations) -> tuple[Array, Array]:
        return self.embed(one), self.embed(other)

    def among(self, where: Locations) -> tuple[Array, Array]:
        return (self.embed(where),) * 2

    def distances(self, separations: Any) -> Array:
        return self.stretch({each.key: each.start for each in self.parameters}).distances(separations)

"""One number of a model: its name, its labels and its default prior."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np

from xstbayes._types import Array
from xstbayes.data.clock import show
from xstbayes.spatial.correlation import Correlation

Values = dict[str, float]
#: A parameter's label along each of its dims.
Coords = tuple[tuple[str, Any], ...]
# "field" needs a new factorisation and "site" does not. "local" ones are many, and each touches a few
# steps of the field. "matrix" ones are the entries of a covariance, drawn together.
Role = Literal["field", "site", "local", "matrix"]


def key_of(name: str, labels: Iterable[Any]) -> str:
    """Return a parameter's one name, such as ``field_sill[tmax]``."""
    texts = [str(label) if isinstance(label, str | Real) else show(label) for label in labels]
    return f"{name}[{', '.join(texts)}]" if texts else name


@dataclass(frozen=True, eq=False)
class Parameter:
    """One number. A decay has a `correlation`, and its default and start are those of its range."""

    name: str
    default: Any
    start: float
    coords: Coords = ()
    bounds: tuple[float, float] = (0.0, math.inf)
    role: Role = "field"
    correlation: Correlation | None = None
    smoothness: "Parameter | None" = None  # of that correlation, unless it is 1
    unit: float = 1.0  # the size of a large change if it is unbounded; for a variance, that of the residuals
    may_be_zero: bool = False  # whether fixing it at 0 leaves a model
    is_variance: bool = False  # whether it grows with the square of the response's scale
    period: float | None = None  # of an angle
    #: For an angle, the anisotropy that it turns. For a decay, that of the like part whose range is longer.
    follows: "Parameter | None" = None

    @cached_property
    def key(self) -> str:
        return key_of(self.name, (label for _, label in self.coords))

    def lies_on(self, dim: str) -> bool:
        return dim in dict(self.coords)

    def spellings(self) -> dict[str, bool]:
        """Return the names that may set it, the most specific first, and whether each means the range."""
        found = {}
        # Among several responses, either label of two may stand alone.
        second = self.coords[1:] if self.lies_on("response") and not self.lies_on("other_response") else ()
        for coords in (*filter(None, (self.coords, self.coords[:1], second)), ()):
            labels = [label for _, label in coords]
            found[key_of(self.name, labels)] = False
            if self.correlation:
                found[key_of(self.name.replace("decay", "range"), labels)] = True
        return found

    @property
    def range_key(self) -> str:
        return self.key.replace("decay", "range", 1)

    def smoothness_in(self, values: Mapping[str, Any]) -> Any:
        return values[self.smoothness.key] if self.smoothness else 1.0

    def reach(self, values: Mapping[str, float]) -> float:
        """Return a decay times its range."""
        assert self.correlation is not None
        return self.correlation.reach(self.smoothness_in(values))


Parameters = tuple[Parameter, ...]


def gather(parameters: Parameters, values: Values) -> Array:
    """Return the values of some parameters."""
    return np.array([values[parameter.key] for parameter in parameters], dtype=float)

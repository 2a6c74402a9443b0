"""What a model is told about the data, and the parameters that it makes from that, with scaled priors."""

import math
from dataclasses import dataclass
from typing import Any

from xstbayes._types import Array
from xstbayes.models.structure import Parameters
from xstbayes.parameters.priors import PCRange, PCVariance, Uniform
from xstbayes.parameters.space import Parameter, Role
from xstbayes.spatial.correlation import Correlation
from xstbayes.spatial.distance import Metric

Coords = tuple[tuple[str, Any], ...]
# Under this share of the residual variance, a nugget's likelihood is lost to rounding.
_LEAST_NUGGET = 1e-9


@dataclass(frozen=True)
class Setting:
    """The sites, the steps, the regression and the scales of one data set."""

    xy: Array
    metric: Metric
    extent: float  # the largest distance between sites
    spread: float  # the standard deviation of least-squares residuals
    segments: Array  # their labels
    steps: Array  # the labels of a segment's steps
    terms: tuple[str, ...]  # the regression's, then the noise's
    sizes: Array  # each one's root mean square
    spatial: tuple[int, ...]
    dynamic: tuple[tuple[int, int | None], ...]
    noise_terms: int
    added: tuple[str, ...]  # the covariates that the model itself supplies
    has_own_site_means: bool  # the formula gives each site a mean, or no site has two values

    @property
    def coefficients(self) -> range:
        return range(len(self.terms) - self.noise_terms)

    def variance(
        self, name: str, share: float, coords: Coords = (), role: Role = "field", feature: int | None = None
    ) -> Parameter:
        """A variance on the scale of the residuals, or of a `feature`'s coefficient, that starts at a `share`."""
        scale = self.spread / (1.0 if feature is None else self.sizes[feature])
        bounds = (_LEAST_NUGGET * scale**2 if name == "nugget" else 0.0, math.inf)
        return Parameter(name, PCVariance(3 * scale, 0.05), share * scale**2, coords, bounds, role)

    def decay(self, name: str, correlation: Correlation, coords: Coords = (), role: Role = "field") -> Parameter:
        return Parameter(
            name, PCRange(self.extent / 20, 0.05), self.extent / 2, coords, role=role, correlation=correlation
        )

    def rho(self, name: str, order: int, coords: Coords = (), lagged: bool = False) -> Parameters:
        """The coefficients of an autoregression, each partial autocorrelation uniform."""
        if order > 1 and order >= len(self.steps):
            raise ValueError(
                f"An autoregression of order {order} needs longer segments than these, of {len(self.steps)} "
                "steps. Lower the order."
            )
        lags: list[Coords] = [(("lag", lag),) for lag in range(1, order + 1)] if lagged or order > 1 else [()]
        starts = [0.5] + [0.0] * (order - 1)
        return tuple(
            Parameter(name, Uniform(-1, 1), start, coords + lag, (-1.0, 1.0))
            for lag, start in zip(lags, starts, strict=True)
        )

    def each(self, dim: str) -> tuple[list[Coords], Role]:
        """Return the coordinates of a parameter that each segment or step has, and how it is sampled."""
        labels = self.segments if dim == "segment" else self.steps
        if dim == "segment" and len(labels) == 1:
            return [()], "field"
        return [((dim, label),) for label in labels], "local" if len(labels) > 2 else "field"

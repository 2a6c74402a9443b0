"""Parameters with default priors and starts. They follow the data's scales, so that units do not matter."""

import math
from dataclasses import dataclass

from xstbayes._types import Array
from xstbayes.parameters.parameter import Coords, Parameter, Parameters, Role
from xstbayes.parameters.priors import LogNormal, Normal, PCRange, PCVariance, Uniform
from xstbayes.spatial.correlation import Correlation

# It is this unlikely that a standard deviation is over so many times the residuals', or a range under this share
# of the network.
_UNLIKELY, _LARGE_SD, _SHORT_RANGE = 0.05, 3, 1 / 20
# Under this share of the residual variance, a nugget's likelihood is lost to rounding.
_LEAST_NUGGET = 1e-9
# A log nugget is centred on this share of the residual variance, give or take so much for each covariate.
_USUAL_NUGGET, _LOG_NUGGET_SD = 0.1, 3
#: Every correlation of a model that takes a smoothness takes this one.
SMOOTHNESS = Parameter("smoothness", LogNormal(0, 0.5), 1.0)


@dataclass(frozen=True)
class Defaults:
    """The scales and the labels of one data set."""

    extent: float  # the largest distance between sites
    spread: float  # the standard deviation of least-squares residuals
    segments: Array  # their labels
    steps: Array  # the labels of a segment's steps
    terms: tuple[str, ...]  # of the features: the regression's, then the nugget's
    sizes: Array  # each one's root mean square

    def variance(
        self, name: str, share: float, coords: Coords = (), role: Role = "field", feature: int | None = None
    ) -> Parameter:
        """A variance on the scale of the residuals, or of a `feature`'s coefficient, that starts at a `share`."""
        scale = self.spread / (1.0 if feature is None else self.sizes[feature])
        bounds = (_LEAST_NUGGET * scale**2 if name == "nugget" else 0.0, math.inf)
        return Parameter(name, PCVariance(_LARGE_SD * scale, _UNLIKELY), share * scale**2, coords, bounds, role)

    def decay(self, name: str, correlation: Correlation, coords: Coords = (), role: Role = "field") -> Parameter:
        """A decay whose range starts at half the network."""
        prior = PCRange(_SHORT_RANGE * self.extent, _UNLIKELY)
        smoothness = SMOOTHNESS if correlation.shaped else None
        return Parameter(
            name, prior, self.extent / 2, coords, role=role, correlation=correlation, smoothness=smoothness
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

    def log_nugget(self, feature: int) -> Parameter:
        """A feature's coefficient in the log of the error's variance."""
        term, unit = self.terms[feature], 1 / self.sizes[feature]
        centre = math.log(_USUAL_NUGGET * self.spread**2) if term == "Intercept" else 0.0
        prior = Normal(centre, _LOG_NUGGET_SD * unit)
        return Parameter("log_nugget", prior, centre, (("nugget_term", term),), (-math.inf, math.inf), unit=unit)

    def each(self, dim: str) -> tuple[list[Coords], Role]:
        """Return the coordinates of a parameter that each segment or step has, and how it is sampled."""
        labels = self.segments if dim == "segment" else self.steps
        if dim == "segment" and len(labels) == 1:
            return [()], "field"
        return [((dim, label),) for label in labels], "local" if len(labels) > 2 else "field"

"""Parameters with default priors and starts. They follow the data's scales, so that units do not matter."""

import math
from dataclasses import dataclass
from functools import cached_property

from xstbayes._types import Array
from xstbayes.parameters.parameter import Coords, Parameter, Parameters, Role
from xstbayes.parameters.priors import LogNormal, LogRayleigh, Normal, PCRange, PCVariance, Uniform
from xstbayes.spatial.correlation import Correlation

# It is this unlikely that a standard deviation is over so many times the residuals', or a range under this share
# of the network.
_UNLIKELY, _LARGE_SD, _SHORT_RANGE = 0.05, 3, 1 / 20
# Under this share of the residual variance, a nugget's likelihood is lost to rounding.
_LEAST_NUGGET = 1e-9
# A log nugget is centred on this share of the residual variance, give or take so much for each covariate.
_USUAL_NUGGET, _LOG_NUGGET_SD = 0.1, 3
# Half of all anisotropies are under 2.3 by this, and one in fourteen is over 5.
_ANISOTROPY_SD = 0.7
# The sites' whole span of heights counts for about this share of the network, give or take this on the log scale.
_HEIGHTS_SHARE, _VERTICAL_SD = 0.25, 2.0
# Each later part of a sum is expected to have a range this many times shorter, and starts this much less persistent.
_SHORTER, _LESS_PERSISTENT = 5, 0.7
# A smoothness is within a factor of e of 1, nineteen times in twenty: data say little about it.
_LOG_SMOOTHNESS_SD = 0.5
_FIRST_RHO = 0.5  # where the search starts


@dataclass(frozen=True)
class Part:
    """Which of a sum's parts is being described. A model that is not a sum is its own only part."""

    coords: Coords = ()
    scale: int = 0  # how many parts with a range come before it
    place: int = 0
    count: int = 1
    lagged: bool = False  # whether some part has several lags, so that `rho` has that dim in all


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """The scales and the labels of one data set."""

    extent: float  # the largest distance between sites
    spread: float  # the standard deviation of least-squares residuals
    level: float  # the response's mean size
    segments: Array  # their labels
    steps: Array  # the labels of a segment's steps
    terms: tuple[str, ...]  # of the features: the regression's, then the nugget's
    sizes: Array  # each one's root mean square
    part: Part = Part()
    shows_sign_of_rho: bool = True  # false if no two values are an odd number of steps apart

    def _labels(self, coords: Coords, role: Role) -> Coords:
        """Site terms belong to the whole model, and all else to the part."""
        return coords if role == "site" else self.part.coords + coords

    @cached_property
    def smoothness(self) -> Parameter:
        """Every correlation of a part that takes a smoothness takes this one."""
        return Parameter("smoothness", LogNormal(0, _LOG_SMOOTHNESS_SD), 1.0, self.part.coords)

    def variance(
        self, name: str, share: float, coords: Coords = (), role: Role = "field", feature: int | None = None
    ) -> Parameter:
        """A variance on the scale of the residuals, or of a `feature`'s coefficient, that starts at a `share`."""
        scale = self.spread / (1.0 if feature is None else self.sizes[feature])
        bounds = (_LEAST_NUGGET * scale**2 if name == "nugget" else 0.0, math.inf)
        start = share * scale**2 / (1 if role == "site" else self.part.count)
        prior, optional = PCVariance(_LARGE_SD * scale, _UNLIKELY), name.endswith("_nugget")
        coords = self._labels(coords, role)
        return Parameter(
            name, prior, start, coords, bounds, role, unit=scale**2, may_be_zero=optional, is_variance=True
        )

    def decay(self, name: str, correlation: Correlation, coords: Coords = (), role: Role = "field") -> Parameter:
        """A decay whose range starts at half the network, or at less in a later part."""
        extent = self.extent / (1 if role == "site" else _SHORTER**self.part.scale)
        prior, coords = PCRange(_SHORT_RANGE * extent, _UNLIKELY), self._labels(coords, role)
        smoothness = self.smoothness if correlation.shaped else None
        return Parameter(name, prior, extent / 2, coords, role=role, correlation=correlation, smoothness=smoothness)

    def ellipse(self) -> tuple[Parameter, Parameter]:
        """The long axis over the short, and the long axis's direction in degrees clockwise from north."""
        ratio = Parameter("anisotropy", LogRayleigh(_ANISOTROPY_SD), 1.0, self.part.coords, (1.0, math.inf))
        anywhere = -math.inf, math.inf
        angle = Parameter(
            "angle", Uniform(0, 180), 90.0, self.part.coords, anywhere, unit=45.0, period=180, follows=ratio
        )
        return ratio, angle

    def vertical_scale(self, heights: Array) -> Parameter:
        """The distance across that counts the same as one unit up."""
        usual = _HEIGHTS_SHARE * self.extent / (heights.max() - heights.min())
        prior = LogNormal(math.log(usual), _VERTICAL_SD)
        return Parameter("vertical_scale", prior, usual, self.part.coords, may_be_zero=True)

    def rho(self, name: str, order: int, coords: Coords = (), lagged: bool = False) -> Parameters:
        """The coefficients of an autoregression, each partial autocorrelation uniform."""
        if order > 1 and order >= len(self.steps):
            raise ValueError(
                f"An autoregression of order {order} needs longer segments than these, of {len(self.steps)} "
                "steps. Lower the order."
            )
        lagged |= self.part.lagged
        lags: list[Coords] = [(("lag", lag),) for lag in range(1, order + 1)] if lagged or order > 1 else [()]
        starts = [_FIRST_RHO * _LESS_PERSISTENT**self.part.place] + [0.0] * (order - 1)
        # If the data fit either sign as well, a field is taken to persist, and not to flip between the surveys.
        priors = [Uniform(-1 if self.shows_sign_of_rho else 0, 1)] + [Uniform(-1, 1)] * (order - 1)
        return tuple(
            Parameter(name, prior, start, self.part.coords + coords + lag, (-1.0, 1.0))
            for lag, prior, start in zip(lags, priors, starts, strict=True)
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

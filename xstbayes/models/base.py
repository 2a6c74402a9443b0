"""What every model shares: its options, and the components that any model can take."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, ClassVar, Literal

import xarray as xr

from xstbayes._types import Array, CorrelationName
from xstbayes.components.base import Component, VariogramParameters
from xstbayes.components.field import Field
from xstbayes.components.geometry import Geometry, LearntGeometry
from xstbayes.components.nodes import WITHOUT_DISTANCE, Nodes, Sites
from xstbayes.components.structure import ModelStructure
from xstbayes.components.surface import Surface
from xstbayes.components.time_series import TimeSeries
from xstbayes.likelihoods.likelihood import Likelihood
from xstbayes.models.setting import DataSetting
from xstbayes.parameters.parameter import Parameters
from xstbayes.spatial.correlation import Correlation, correlation

# Methods that were released under other names. A subclass may override either, and call either on `super()`.
_RELEASED_AS = {"nodes": "support", "time_series": "drifts"}
#: Every model's class, by its module and its name.
MODELS: dict[str, type["Model"]] = {}
# The search starts each variance at a share of the residuals'. The field takes most, and lesser terms little.
_FIELD_SHARE, _NUGGET_SHARE = 0.4, 0.2
MINOR_SHARE = 0.1
_STEP_SHARE = 0.01  # of a coefficient's steps, which add up over time


@dataclass(frozen=True, kw_only=True, repr=False)
class Model:
    """A list of components and a likelihood. A subclass gives `field`, and overrides what else differs.

    Parameters
    ----------
    covariance : {"exponential", "gaussian", "spherical", "matern", "cubic", "cauchy", "independent", "constant"}
        The correlation in space. The last two have no decay: no correlation between sites, and one series for all.
    site_effect : bool, optional
        Whether each site has an offset, constant in time. By default it has one wherever the data can identify
        it and no other term does its job. False gives the published model.
    anisotropic : bool
        Learn a direction in which the correlation reaches further. `anisotropy` is the long axis over the short,
        and `angle` the long axis's direction, in degrees clockwise from north. `range` is the axes' geometric mean.
    vertical : str, optional
        A variable that holds each site's height, which then counts in distances. `vertical_scale` is the distance
        across that equals one unit up. Every target needs the variable too.
    """

    covariance: CorrelationName | Literal["independent", "constant"] = "exponential"
    site_effect: bool | None = None
    anisotropic: bool = False
    vertical: str | None = None

    #: Whether the model gives the sites means of their own with no site effect.
    has_site_means: ClassVar[bool] = False
    needs_time: ClassVar[bool] = True
    #: Whether it takes several responses. Its components must then be fields, and the site effect.
    takes_several: ClassVar[bool] = False
    #: Whether its field is built on distance, so that it cannot be independent or constant.
    needs_distance: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        MODELS[f"{cls.__module__}.{cls.__name__}"] = cls
        for names in _RELEASED_AS.items():
            for name, other in (names, names[::-1]):
                if name in vars(cls) and other not in vars(cls):
                    setattr(cls, other, vars(cls)[name])

    def __post_init__(self) -> None:
        self._correlation()
        if self.site_effect not in (None, True, False):
            raise ValueError(f"site_effect must be True, False or None, not {self.site_effect!r}.")
        if self.anisotropic not in (True, False):
            raise ValueError(f"anisotropic must be True or False, not {self.anisotropic!r}. Fix its values in priors=.")
        if not isinstance(self.vertical, str | None):
            raise TypeError(f"vertical must be the name of the variable that holds heights, not {self.vertical!r}.")
        if not self.has_distance and (self.needs_distance or self.anisotropic or self.vertical):
            raise ValueError(
                f"covariance={self.covariance!r} has no distance, which {self} needs. Use it in a plain GP, "
                "Separable or AR, which may be a part of a Sum."
            )

    @property
    def has_distance(self) -> bool:
        return not (isinstance(self.covariance, str) and self.covariance in WITHOUT_DISTANCE)

    def _correlation(self) -> Correlation:
        """Where the field has no distance, the site effect and the coefficients' fields take the default."""
        return correlation(self.covariance if self.has_distance else Model.covariance)

    def __repr__(self) -> str:
        shown = []
        for each in sorted(fields(self), key=lambda each: bool(each.kw_only)):
            value = getattr(self, each.name)
            if hasattr(value, "shape") and value.shape:
                shown.append(f"{each.name}=<{' × '.join(map(str, value.shape))} values>")
            elif repr(value) != repr(each.default):
                shown.append(f"{each.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def correlations(self) -> list[Correlation]:
        """Return the correlation functions in use, the field's first."""
        return [self._correlation()]

    def heights(self) -> list[str]:
        """Return the variables that it takes as heights."""
        return [self.vertical] if self.vertical else []

    def resolved(self, sites: xr.Dataset, response: xr.DataArray) -> "Model":
        """Return the model with whatever it takes from the data made concrete, such as its knots."""
        return self

    def storable(self, dates: Array, ahead: Array) -> "Model":
        """Return the model with any code in it replaced by its values at the fitted dates, and `ahead`."""
        return self

    def formulas(self, formula: str, added: Sequence[str]) -> tuple[str, str | None]:
        """Return the formula of the mean with the `added` covariates, and that of the log nugget if any."""
        return formula, None

    def covariates(self, dates: Array) -> dict[str, Array]:
        """Return the functions of time that the model adds to the data."""
        return {}

    def geometry(self, setting: DataSetting) -> Geometry:
        """Return how the fields measure distance."""
        learnt = list(setting.ellipse()) if self.anisotropic else []
        if self.vertical:
            learnt.append(setting.vertical_scale(setting.sites.heights[self.vertical]))
        if not learnt:
            return Geometry(setting.metric)
        return LearntGeometry(setting.metric, setting.xy, {each.name: each for each in learnt}, self.vertical)

    def nodes(self, setting: DataSetting) -> Nodes:
        """Return the points at which the fields are held. The methods below find them in `setting.nodes`."""
        return Sites(setting.sites, self.geometry(setting))

    def field(self, setting: DataSetting) -> Field:
        """Return the space-time field: here, independent at each step."""
        sill = setting.variance("sill", _FIELD_SHARE)
        if not self.has_distance:
            nodes = WITHOUT_DISTANCE[self.covariance](setting.sites, Geometry(setting.metric))
            return Field(nodes, VariogramParameters(sill))
        return Field(setting.nodes, VariogramParameters(sill, setting.decay("decay", self.correlations()[0])))

    def field_from_state(self, setting: DataSetting, order: int) -> Field:
        """Return an autoregressive field that starts each segment from a state of its own."""
        coords, role = setting.each("segment")
        initial = tuple(setting.variance("initial_sill", 0.5, each, role) for each in coords)
        return replace(Model.field(self, setting), rho=setting.rho("rho", order), start="state", initial_sills=initial)

    def surfaces(self, setting: DataSetting) -> tuple[Surface, ...]:
        """Return the site effect, and a surface for each ``spatial()`` term."""
        own, surfaces = self._correlation(), []
        covered = setting.has_own_site_means or "Intercept" in [setting.terms[k] for k in setting.spatial]
        if self.site_effect or (self.site_effect is None and not (covered or self.has_site_means)):
            sill, nugget = (setting.variance(name, MINOR_SHARE, role="site") for name in ("site_sill", "site_nugget"))
            decay = setting.decay("site_decay", own, role="site")
            surfaces.append(Surface(setting.nodes, VariogramParameters(sill, decay, nugget)))
        # Where some terms share their parameters, those cannot lie on the terms' own dim.
        dim = "spatial_term" if len(set(setting.groups)) == len(setting.groups) else "spatial_group"
        variograms: dict[str, VariogramParameters] = {}
        for feature, group in zip(setting.spatial, setting.groups, strict=True):
            if group not in variograms:
                sill = setting.variance("field_sill", MINOR_SHARE, ((dim, group),), "site", feature)
                variograms[group] = VariogramParameters(sill, setting.decay("field_decay", own, sill.coords, "site"))
            surfaces.append(Surface(setting.nodes, variograms[group], feature))
        return tuple(surfaces)

    def time_series(self, setting: DataSetting) -> tuple[TimeSeries, ...]:
        """Return a series for each ``dynamic()`` term."""
        lagged, series = any((order or 0) > 1 for _, order in setting.dynamic), []
        for feature, order in setting.dynamic:
            coords = (("dynamic_term", setting.terms[feature]),)
            variance = setting.variance("step_variance", _STEP_SHARE, coords, feature=feature)
            rho = setting.rho("step_rho", order, coords, lagged) if order else ()
            series.append(TimeSeries((variance,), (feature,), rho))
        return tuple(series)

    def components(self, setting: DataSetting) -> list[Component]:
        return [self.field(setting), *self.surfaces(setting), *self.time_series(setting)]

    def nuggets(self, setting: DataSetting) -> Parameters:
        """Return the parameters of the errors' variance."""
        if setting.nugget_features:
            return tuple(map(setting.log_nugget, setting.nugget_features))
        return (replace(setting.variance("nugget", _NUGGET_SHARE), may_be_zero=not setting.needs_nugget),)

    def likelihood(self, setting: DataSetting) -> Likelihood:
        nuggets, family = self.nuggets(setting) if setting.has_nugget else (), setting.family
        features = setting.known_variance, setting.offset, setting.trials
        return Likelihood(nuggets, setting.nugget_features, family, family.parameters(setting), *features)

    def structure(self, setting: DataSetting) -> ModelStructure:
        """Lay the model out on a data set."""
        setting = setting.on(self.nodes(setting))
        return ModelStructure(self.components(setting), self.likelihood(setting), setting.metric)

    support, drifts = nodes, time_series


def check_order(order: Any) -> None:
    """Raise unless `order` can be that of an autoregression."""
    if isinstance(order, bool) or not isinstance(order, Integral) or order < 1:
        raise ValueError(f"order must be a whole number from 1, not {order!r}. With no autoregression, use GP.")

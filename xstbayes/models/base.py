"""What every model shares: its options, and the components that any model can take."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, ClassVar

import xarray as xr

from xstbayes._types import Array, CorrelationName
from xstbayes.components.base import Component, VariogramParameters
from xstbayes.components.field import Field
from xstbayes.components.nodes import Nodes, Sites
from xstbayes.components.structure import Structure
from xstbayes.components.surface import Surface
from xstbayes.components.time_series import TimeSeries
from xstbayes.likelihoods.base import Likelihood
from xstbayes.likelihoods.gaussian import Gaussian
from xstbayes.models.setting import Setting
from xstbayes.spatial.correlation import Correlation, correlation

# Methods that were released under other names. A subclass may override either, and call either on `super()`.
_RELEASED_AS = {"nodes": "support", "time_series": "drifts"}
#: Every model's class, by its module and its name.
MODELS: dict[str, type["Model"]] = {}


@dataclass(frozen=True, kw_only=True, repr=False)
class Model:
    """A list of components and a likelihood. A subclass gives `field`, and overrides what else differs.

    Parameters
    ----------
    covariance : {"exponential", "gaussian", "spherical", "matern", "cubic", "cauchy"}
        The correlation in space.
    site_effect : bool, optional
        Whether each site has an offset, constant in time. By default it has one wherever the data can identify
        it and no other term does its job. False gives the published model.
    """

    covariance: CorrelationName = "exponential"
    site_effect: bool | None = None

    #: Whether the model gives the sites means of their own with no site effect.
    has_site_means: ClassVar[bool] = False
    needs_time: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        MODELS[f"{cls.__module__}.{cls.__name__}"] = cls
        for names in _RELEASED_AS.items():
            for name, other in (names, names[::-1]):
                if name in vars(cls) and other not in vars(cls):
                    setattr(cls, other, vars(cls)[name])

    def __post_init__(self) -> None:
        correlation(self.covariance)
        if self.site_effect not in (None, True, False):
            raise ValueError(f"site_effect must be True, False or None, not {self.site_effect!r}.")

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
        return [correlation(self.covariance)]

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

    def nodes(self, setting: Setting) -> Nodes:
        """Return the points at which the fields are held. The methods below find them in `setting.nodes`."""
        return Sites(setting.xy, setting.metric)

    def field(self, setting: Setting) -> Field:
        """Return the space-time field: here, independent at each step."""
        variogram = VariogramParameters(setting.variance("sill", 0.4), setting.decay("decay", self.correlations()[0]))
        return Field(setting.nodes, variogram)

    def field_from_state(self, setting: Setting, order: int) -> Field:
        """Return an autoregressive field that starts each segment from a state of its own."""
        coords, role = setting.each("segment")
        initial = tuple(setting.variance("initial_sill", 0.5, each, role) for each in coords)
        return replace(Model.field(self, setting), rho=setting.rho("rho", order), start="state", initial_sills=initial)

    def surfaces(self, setting: Setting) -> tuple[Surface, ...]:
        """Return the site effect, and a surface for each ``spatial()`` term."""
        own, surfaces = correlation(self.covariance), []
        covered = setting.has_own_site_means or "Intercept" in [setting.terms[k] for k in setting.spatial]
        if self.site_effect or (self.site_effect is None and not (covered or self.has_site_means)):
            sill, nugget = (setting.variance(name, 0.1, role="site") for name in ("site_sill", "site_nugget"))
            decay = setting.decay("site_decay", own, role="site")
            surfaces.append(Surface(setting.nodes, VariogramParameters(sill, decay, nugget)))
        for feature in setting.spatial:
            coords = (("spatial_term", setting.terms[feature]),)
            sill = setting.variance("field_sill", 0.1, coords, "site", feature)
            decay = setting.decay("field_decay", own, coords, "site")
            surfaces.append(Surface(setting.nodes, VariogramParameters(sill, decay), feature))
        return tuple(surfaces)

    def time_series(self, setting: Setting) -> tuple[TimeSeries, ...]:
        """Return a series for each ``dynamic()`` term."""
        lagged, series = any((order or 0) > 1 for _, order in setting.dynamic), []
        for feature, order in setting.dynamic:
            coords = (("dynamic_term", setting.terms[feature]),)
            variance = setting.variance("step_variance", 0.01, coords, feature=feature)
            rho = setting.rho("step_rho", order, coords, lagged) if order else ()
            series.append(TimeSeries((variance,), (feature,), rho))
        return tuple(series)

    def components(self, setting: Setting) -> list[Component]:
        return [self.field(setting), *self.surfaces(setting), *self.time_series(setting)]

    def likelihood(self, setting: Setting) -> Likelihood:
        if setting.nugget_features:
            return Gaussian(tuple(map(setting.log_nugget, setting.nugget_features)), setting.nugget_features)
        return Gaussian((setting.variance("nugget", 0.2),))

    def structure(self, setting: Setting) -> Structure:
        """Lay the model out on a data set."""
        setting = setting.on(self.nodes(setting))
        return Structure(self.components(setting), self.likelihood(setting), setting.metric)

    support, drifts = nodes, time_series


def check_order(order: Any) -> None:
    """Raise unless `order` can be that of an autoregression."""
    if isinstance(order, bool) or not isinstance(order, Integral) or order < 1:
        raise ValueError(f"order must be a whole number from 1, not {order!r}. With no autoregression, use GP.")

"""What every model shares: its options, and the terms that any model can take."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar

from xstbayes._types import Array
from xstbayes.models.setting import Setting
from xstbayes.models.structure import Drift, FieldTerm, Noise, Structure, Surface
from xstbayes.models.supports import Sites, Support
from xstbayes.parameters.priors import LogNormal
from xstbayes.parameters.space import Parameter
from xstbayes.spatial.correlation import Correlation, correlation

if TYPE_CHECKING:
    import xarray as xr

#: Every model's class, by its module and its name.
MODELS: dict[str, type["Model"]] = {}


@dataclass(frozen=True, kw_only=True, repr=False)
class Model:
    """A description of the linear-Gaussian system. A subclass gives `field`, and overrides what else differs.

    Parameters
    ----------
    covariance : {"exponential", "gaussian", "spherical", "matern", "cubic", "cauchy"}
        The correlation in space.
    site_effect : bool, optional
        Whether each site has a lasting offset. By default it has one wherever the data can identify
        it and no other term does its job. False gives the published model.
    """

    covariance: str = "exponential"
    site_effect: bool | None = None

    #: Whether the model has lasting differences between sites with no site effect.
    has_site_means: ClassVar[bool] = False
    needs_time: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        MODELS[f"{cls.__module__}.{cls.__name__}"] = cls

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

    def resolved(self, sites: "xr.Dataset", response: "xr.DataArray") -> "Model":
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

    def support(self, setting: Setting) -> Support:
        return Sites(setting.xy, setting.metric)

    def field(self, setting: Setting) -> FieldTerm:
        """Return the space-time field: here, independent at each step."""
        return FieldTerm((setting.variance("sill", 0.4),), (setting.decay("decay", self.correlations()[0]),))

    def field_from_state(self, setting: Setting, order: int) -> FieldTerm:
        """Return an autoregressive field that starts each segment from a state of its own."""
        coords, role = setting.each("segment")
        initial = tuple(setting.variance("initial_sill", 0.5, each, role) for each in coords)
        return replace(Model.field(self, setting), rho=setting.rho("rho", order), start="state", initial_sills=initial)

    def surfaces(self, setting: Setting) -> tuple[Surface, ...]:
        own, surfaces = correlation(self.covariance), []
        covered = setting.has_own_site_means or "Intercept" in [setting.terms[k] for k in setting.spatial]
        if self.site_effect or (self.site_effect is None and not (covered or self.has_site_means)):
            sill, nugget = (setting.variance(name, 0.1, role="site") for name in ("site_sill", "site_nugget"))
            surfaces.append(Surface(None, sill, setting.decay("site_decay", own, role="site"), nugget))
        for column in setting.spatial:
            coords = (("spatial_term", setting.terms[column]),)
            sill = setting.variance("field_sill", 0.1, coords, "site", column)
            surfaces.append(Surface(column, sill, setting.decay("field_decay", own, coords, "site")))
        return tuple(surfaces)

    def drifts(self, setting: Setting) -> tuple[Drift, ...]:
        lagged, drifts = any((order or 0) > 1 for _, order in setting.dynamic), []
        for column, order in setting.dynamic:
            coords = (("dynamic_term", setting.terms[column]),)
            variance = setting.variance("step_variance", 0.01, coords, feature=column)
            rho = setting.rho("step_rho", order, coords, lagged) if order else ()
            drifts.append(Drift((column,), (variance,), rho))
        return tuple(drifts)

    def structure(self, setting: Setting) -> Structure:
        shaped = any(each.shaped for each in self.correlations())
        return Structure(
            self.support(setting),
            self.field(setting),
            Noise((setting.variance("nugget", 0.2),)),
            self.surfaces(setting),
            self.drifts(setting),
            (SMOOTHNESS,) if shaped else (),
        )


SMOOTHNESS = Parameter("smoothness", LogNormal(0, 0.5), 1.0)


def check_order(order: Any) -> None:
    """Raise unless `order` can be that of an autoregression."""
    if isinstance(order, bool) or not isinstance(order, Integral) or order < 1:
        raise ValueError(f"order must be a whole number from 1, not {order!r}. With no autoregression, use GP.")

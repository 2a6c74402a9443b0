"""A stationary autoregressive field around the regression."""

from dataclasses import dataclass, replace

from xstbayes.components.field import Field
from xstbayes.models.base import Model, check_order
from xstbayes.models.setting import DataSetting


@dataclass(frozen=True, repr=False)
class Separable(Model):
    """``y = xβ + u_t + ε`` with ``u_t = Σ ρ_k u_{t−k} + η_t``, stationary (Cameletti et al. 2013).

    It is the default model.

    Parameters
    ----------
    order : int
        The number of lags.

    Examples
    --------
    >>> Separable(2, site_effect=False)
    Separable(order=2, site_effect=False)
    """

    order: int = 1
    takes_several = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order(self.order)

    def field(self, setting: DataSetting) -> Field:
        return replace(super().field(setting), rho=setting.rho("rho", self.order))

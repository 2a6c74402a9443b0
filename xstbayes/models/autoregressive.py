"""An autoregression on the true level, covariates included."""

from dataclasses import dataclass, replace

from xstbayes.components.field import Field
from xstbayes.components.structure import ModelStructure
from xstbayes.components.trend import Trend
from xstbayes.gaussian.system import FieldTerm
from xstbayes.models.base import Model, check_order
from xstbayes.models.setting import DataSetting


@dataclass(frozen=True, repr=False)
class AR(Model):
    """``y = O_t + ε`` with ``O_t = Σ ρ_k O_{t−k} + xβ + η_t`` (Sahu, Gelfand and Holland 2007).

    The covariates run through the recursion, so they are needed at every step from a segment's start,
    in the data and in every target. Each segment has its own `initial_mean` and `initial_sill`.

    Parameters
    ----------
    order : int
        The number of lags.

    Examples
    --------
    >>> AR(order=2)
    AR(order=2)
    """

    order: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order(self.order)

    def field(self, setting: DataSetting) -> Field:
        return self.field_from_state(setting, self.order)

    def structure(self, setting: DataSetting) -> ModelStructure:
        structure = super().structure(setting)
        field, *_ = structure.of(FieldTerm)
        return replace(structure, trend=Trend(field.rho, setting.each("segment")[0]))

"""Fields that add up."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import xarray as xr

from xstbayes.components.base import Component
from xstbayes.components.field import Field
from xstbayes.components.structure import ModelStructure
from xstbayes.models.base import Model
from xstbayes.models.gp import GP
from xstbayes.models.gpp import GPP
from xstbayes.models.separable import Separable
from xstbayes.models.setting import DataSetting
from xstbayes.models.spde import SPDE
from xstbayes.parameters.defaults import Part
from xstbayes.spatial.correlation import Correlation

_KINDS = GP | Separable | GPP | SPDE
# `fit.components` has variables and coordinates of these names.
_TAKEN = (
    "trend",
    "site_effect",
    "time_effect",
    "error",
    "draw",
    "site",
    "segment",
    "time",
    "date",
    "horizon",
    "response",
)
_EXAMPLE = "stb.Sum(regional=stb.Separable(), local=stb.Separable(covariance='independent'))"


@dataclass(frozen=True, repr=False, init=False)
class Sum(Model):
    """``y = xβ + Σ u_k + ε``: independent fields, each with its own nodes, correlation and autoregression.

    Name the parts from the longest range to the shortest. Their names label their parameters, as in
    ``sill[regional]``. With default priors, a part has a shorter range than any like part before it.

    Parameters
    ----------
    **parts : GP, Separable, GPP or SPDE
        The fields, by name. They may also be given as one dict.
    site_effect : bool, optional
        As for any model. It and the ``spatial()`` terms take the nodes, the correlation and the distance of the
        first part that has the most nodes, among those with a range.

    Examples
    --------
    >>> Sum(regional=Separable(), local=Separable(covariance="independent"))
    Sum(regional=Separable(), local=Separable(covariance='independent'))
    """

    parts: Mapping[str, Model]
    takes_several = True

    def __init__(self, parts: Mapping[str, Model] | None = None, *, site_effect: bool | None = None, **named: Any):
        if not isinstance(parts, Mapping | None):
            raise TypeError(f"Each part of a Sum needs a name, as in {_EXAMPLE}.")
        for option in (each for each in fields(Model) if each.name != "site_effect"):
            if named.pop(option.name, option.default) != option.default:
                raise ValueError(f"{option.name}= belongs to a part of a Sum, as in {_EXAMPLE}.")
        object.__setattr__(self, "parts", {**(parts or {}), **named})
        object.__setattr__(self, "site_effect", site_effect)
        self.__post_init__()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.parts:
            raise ValueError(f"A Sum needs parts, as in {_EXAMPLE}.")
        for name, part in self.parts.items():
            if not isinstance(name, str) or not name.isidentifier() or name in _TAKEN:
                raise ValueError(f"{name!r} cannot name a part. Use a word that is not one of {list(_TAKEN)}.")
            if not isinstance(part, _KINDS):
                raise TypeError(f"The part {name!r} must be a GP, Separable, GPP or SPDE model, not {part!r}.")
            if part.site_effect is not None:
                raise ValueError(f"site_effect= belongs to the Sum, not to its part {name!r}. Move it there.")

    def __repr__(self) -> str:
        shown = {**self.parts, **({} if self.site_effect is None else {"site_effect": self.site_effect})}
        return f"Sum({', '.join(f'{name}={each!r}' for name, each in shown.items())})"

    def __hash__(self) -> int:
        return hash(tuple(self.parts))

    @property
    def needs_time(self) -> bool:  # type: ignore[override]
        return any(part.needs_time for part in self.parts.values())

    def correlations(self) -> list[Correlation]:
        return [each for part in self.parts.values() for each in part.correlations()]

    def heights(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts.values() for name in part.heights()))

    def resolved(self, sites: xr.Dataset, response: xr.DataArray) -> "Sum":
        return replace(self, parts={name: part.resolved(sites, response) for name, part in self.parts.items()})

    def _fields(self, setting: DataSetting) -> list[tuple[Model, DataSetting, Field]]:
        found: list[tuple[Model, DataSetting, Field]] = []
        lagged = any(getattr(part, "order", 1) > 1 for part in self.parts.values())
        for place, (name, part) in enumerate(self.parts.items()):
            scale = sum(earlier.has_distance for earlier, _, _ in found)
            own = replace(setting, part=Part((("component", name),), scale, place, len(self.parts), lagged))
            own = own.on(part.nodes(own)) if part.has_distance else own
            field = replace(part.field(own), label=name)
            alike = [other for earlier, _, other in found if _kind(earlier) == _kind(part)]
            if alike and field.variogram.decay:
                decay = replace(field.variogram.decay, follows=alike[-1].variogram.decay)
                field = replace(field, variogram=replace(field.variogram, decay=decay))
            found.append((part, own, field))
        return found

    def components(self, setting: DataSetting) -> list[Component]:
        found = self._fields(setting)
        hosts = [(part, own) for part, own, _ in found if part.has_distance]
        host, own = (
            max(hosts, key=lambda each: len(each[1].nodes)) if hosts else (GP(), setting.on(self.nodes(setting)))
        )
        surfaces = replace(host, site_effect=self.site_effect).surfaces(own)
        return [*(field for _, _, field in found), *surfaces, *self.time_series(setting)]

    def structure(self, setting: DataSetting) -> ModelStructure:
        return ModelStructure(self.components(setting), self.likelihood(setting), setting.metric)


def _kind(part: Model) -> tuple[Any, ...]:
    """Parts of one kind could swap their parameters."""
    return type(part), part.covariance, getattr(part, "order", None), part.anisotropic, part.vertical

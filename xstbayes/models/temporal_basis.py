"""Smooth temporal trends whose coefficients vary in space."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array, CorrelationName
from xstbayes.components.base import Component
from xstbayes.components.structure import ModelStructure
from xstbayes.components.surface import Surface
from xstbayes.components.time_series import TimeSeries
from xstbayes.exploration.basis import evaluate_basis, smooth_basis
from xstbayes.formula.parsing import parse
from xstbayes.gaussian.system import SiteTerm
from xstbayes.models.base import MINOR_SHARE, Model
from xstbayes.models.gp import GP
from xstbayes.models.setting import DataSetting
from xstbayes.spatial.correlation import Correlation, correlation
from xstbayes.warn import warn

# A coefficient's nugget starts at this share of the residual variance, well under its sill.
_NUGGET_SHARE = 0.02


@dataclass(frozen=True, repr=False)
class TemporalBasis(Model):
    """``y = xβ + Σ b_i(s) f_i(t) + η_t + ε``, with ``f_0 = 1`` (Lindström et al. 2014).

    Each coefficient field `b_i` is a ``spatial(f_i)`` term, and its regression is a set of interactions.

    Parameters
    ----------
    basis : int, DataArray or callable
        How many smooth functions to estimate; a (time, basis) array of them; or a function of the dates.
    fields : list of str, optional
        The right-hand side of each field's regression, the constant's first. By default, ``"~ 1"``.
    nugget : str, optional
        A right-hand side in site covariates, for the log of the error's variance.
    time_effect : bool
        Whether to add noise that all sites share at a step.
    residual : Model, optional
        The model of `η`, such as ``Separable()`` for one that is correlated in time. By default, `GP`.
    field_nugget : bool or list of bool
        Whether each field has independent noise of its own.
    field_covariance : str or list of str, optional
        Each field's correlation function. By default, `covariance`.

    Examples
    --------
    >>> TemporalBasis(2, ["~ road + coast", "~ coast", "~ coast"]).fields[0]
    '~ road + coast'
    """

    basis: int | xr.DataArray | Callable[[Array], Any] = 2
    fields: Sequence[str] | None = None
    nugget: str | None = None
    time_effect: bool = False
    residual: Model | None = None
    field_nugget: bool | Sequence[bool] = False
    field_covariance: CorrelationName | Sequence[CorrelationName] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.fields, str):
            raise TypeError(f"fields is a list with a right-hand side for each field, such as [{self.fields!r}].")
        for text in [*(self.fields or ()), *filter(None, [self.nugget])]:
            parse(text, response=False)
        if not isinstance(self.residual, Model | None) or (self.residual and self.residual.has_site_means):
            raise TypeError(f"residual must be a model such as stb.GP() or stb.Separable(), not {self.residual!r}.")
        if self.residual and {self.site_effect, self.residual.site_effect} == {True, False}:
            warn(f"site_effect={self.site_effect} overrides the residual's own site_effect. Give only one of them.")
        if self.residual and (self.anisotropic or self.vertical):
            raise ValueError("The fields measure distance as the residual does. Give anisotropic= and vertical= to it.")
        self.correlations()

    has_site_means = needs_distance = True

    @property
    def _residual(self) -> Model:
        residual = self.residual or GP(covariance=self.covariance, anisotropic=self.anisotropic, vertical=self.vertical)
        return replace(
            residual, site_effect=bool(residual.site_effect if self.site_effect is None else self.site_effect)
        )

    def _for_each(self, option: str, count: int, default: Any) -> list[Any]:
        given = getattr(self, option)
        each = [given or default] * count if np.ndim(given) == 0 else list(given)
        if len(each) != count:
            raise ValueError(
                f"{option} has {len(each)} entries, but there are {count} fields: the constant's, and one for "
                "each basis function."
            )
        return each

    def correlations(self) -> list[Correlation]:
        names = np.atleast_1d(self.field_covariance or self.covariance).tolist()
        return [*self._residual.correlations(), *map(correlation, names)]

    def heights(self) -> list[str]:
        return self._residual.heights()

    def resolved(self, sites: xr.Dataset, response: xr.DataArray) -> "TemporalBasis":
        basis: Any = self.basis
        if isinstance(basis, Integral) and basis:
            if response.isnull().all():
                raise ValueError("A basis cannot be estimated with no data. Give it as a function or a DataArray.")
            basis = smooth_basis(response, int(basis))
        return replace(self, basis=basis, residual=self.residual and self.residual.resolved(sites, response))

    def storable(self, dates: Array, ahead: Array) -> "TemporalBasis":
        if not callable(self.basis):
            return self
        # A function may refuse dates that its author never meant it for. It is then kept for the fit's alone.
        with suppress(Exception), np.errstate(all="ignore"):
            evaluate_basis(self.basis, ahead)
            dates = np.concatenate([dates, ahead])
        values, labels = evaluate_basis(self.basis, dates)
        return replace(self, basis=xr.DataArray(values, {"time": dates, "basis": list(labels)}, ("time", "basis")))

    def covariates(self, dates: Array) -> dict[str, Array]:
        if isinstance(self.basis, Integral | int):
            return {}
        values, labels = evaluate_basis(self.basis, dates)
        return dict(zip(map(str, labels), values.T, strict=True))

    def formulas(self, formula: str, added: Sequence[str]) -> tuple[str, str | None]:
        parts = [formula]
        for name, text in zip(["1", *added], self._for_each("fields", len(added) + 1, "~ 1"), strict=True):
            right, function = text.split("~", 1)[-1], name if name == "1" else f"`{name}`"
            parts.append(f"spatial({function})")
            if parse(text, response=False).variables:
                parts.append(f"({right})" if name == "1" else f"{function}:({right})")
        varies = self.nugget and parse(self.nugget, response=False).variables
        return " + ".join(parts), self.nugget if varies else None

    def structure(self, setting: DataSetting) -> ModelStructure:
        structure = self._residual.structure(setting)
        names = ["Intercept", *setting.added]
        noisy = dict(zip(names, self._for_each("field_nugget", len(names), False), strict=True))
        kinds = dict(zip(names, self._for_each("field_covariance", len(names), self.covariance), strict=True))
        setting = setting.on(structure.of(SiteTerm)[0].nodes)
        # The fields take the residual's smoothness, if it has one.
        smoothness = next((each for each in structure.parameters() if each.name == "smoothness"), setting.smoothness)
        if self.field_covariance and setting.nodes.correlation:
            warn("field_covariance has no effect on a mesh, which carries only its own Matérn. Leave it out.")

        def with_own_options(component: Component) -> Component:
            if not isinstance(component, Surface) or component.feature is None:
                return component
            if (name := setting.terms[component.feature]) not in names:
                return component
            coords = component.variogram.sill.coords
            decay = setting.decay("field_decay", correlation(kinds[name]), coords, "site")
            decay = replace(decay, smoothness=decay.smoothness and smoothness)
            nugget = setting.variance("field_nugget", _NUGGET_SHARE, coords, "site", component.feature)
            nugget = nugget if noisy[name] else replace(nugget, default=0.0)
            return replace(component, variogram=replace(component.variogram, decay=decay, nugget=nugget))

        components = list(map(with_own_options, structure.components))
        if self.time_effect:
            components.append(TimeSeries((setting.variance("time_variance", MINOR_SHARE),)))
        return replace(structure, components=components)

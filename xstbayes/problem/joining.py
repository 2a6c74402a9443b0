"""Lay one response, or several, into one problem."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.components.structure import ModelStructure
from xstbayes.formula.encoding import Encoder
from xstbayes.formula.features import Design
from xstbayes.gaussian.process import segment_slices
from xstbayes.models.base import Model
from xstbayes.models.coregionalisation import coregionalise
from xstbayes.models.setting import DataSetting
from xstbayes.parameters.coefficients import coefficient_parameters
from xstbayes.parameters.given import unknown
from xstbayes.parameters.parameter import Parameter
from xstbayes.parameters.responses import Responses
from xstbayes.parameters.space import Space
from xstbayes.warn import warn

# Two values are near each other within this share of the network, and so many steps.
_NEAR_SHARE, _NEAR_STEPS = 0.25, 3


@dataclass(frozen=True)
class Laid:
    """One response on all the sites. Arrays are (site, step)."""

    name: str
    setting: DataSetting
    design: Design
    observed: Array
    features: Array


@dataclass(frozen=True)
class Joined:
    structure: ModelStructure
    design: Design
    features: Array  # (feature, row, step)
    linear: list[Parameter]

    def rows(self, by_response: list[Array]) -> Array:
        """Return each response's (site, step) values as the system's (row, step) ones."""
        return self.structure.responses.rows(np.array(by_response)) if self.structure.responses else by_response[0]

    def split(self, given: Mapping[str, Any], argument: str) -> tuple[Space, dict[str, Any]]:
        """Return the hyperparameters under what is `given` for them, and what is given for the coefficients."""
        others = self.structure.parameters()
        known = [name for each in self.linear + others for name in each.spellings()]
        for name in set(given) - set(known):
            raise unknown(name, known, argument)
        own = {name for each in self.linear for name in each.spellings()}
        space = Space(others, {name: prior for name, prior in given.items() if name not in own}, argument)
        return space, {name: prior for name, prior in given.items() if name in own}


@dataclass(frozen=True, eq=False)
class _Encoders(Encoder):
    """Several regressions, side by side."""

    each: tuple[Encoder, ...] = ()

    @property
    def by_response(self) -> tuple[Encoder, ...]:
        return self.each

    def matrix(self, columns: Mapping[str, Array], rows: int, lenient: bool = False) -> Array:
        return np.hstack([encoder.matrix(columns, rows, lenient) for encoder in self.each])


def _design(designs: list[Design]) -> Design:
    encoders = tuple(each.mean for each in designs)
    terms, variables = (
        tuple(itertools.chain(*(getattr(each, name) for each in encoders))) for name in ("terms", "variables")
    )
    mean = _Encoders(terms, tuple(dict.fromkeys(variables)), (), (), (), (), (), {}, {}, (), encoders)
    dated = tuple(dict.fromkeys(name for each in designs for name in each.calendar.variables))
    return replace(designs[0], mean=mean, calendar=replace(designs[0].calendar, variables=dated))


def join(model: Model, laid: list[Laid]) -> Joined:
    if len(laid) == 1:
        (only,), structure = laid, model.structure(laid[0].setting)
        linear = coefficient_parameters(only.design.mean.terms, structure.trend.initial)
        return Joined(structure, only.design, only.features, linear)
    sites, owners = np.nonzero(np.array([each.observed.any(axis=1) for each in laid]).T)
    counts = tuple(len(each.features) for each in laid)
    responses = Responses(tuple(each.name for each in laid), sites, owners, counts)
    features = np.concatenate(
        [np.where((owners == own)[:, None], each.features[:, sites], 0.0) for own, each in enumerate(laid)]
    )
    linear = [
        replace(parameter, coords=(("response", each.name), *parameter.coords))
        for each in laid
        for parameter in coefficient_parameters(each.design.mean.terms, ())
    ]
    structure = coregionalise(model, [each.setting for each in laid], responses)
    return Joined(structure, _design([each.design for each in laid]), features, linear)


def check_nearness(laid: list[Laid], lengths: tuple[int, ...]) -> None:
    """Warn of two responses whose correlation the data cannot show."""
    setting = laid[0].setting
    for one, other in itertools.combinations(laid, 2):
        reached = one.observed.astype(np.float32)
        for steps, _ in itertools.product(segment_slices(lengths), range(_NEAR_STEPS)):
            own = reached[:, steps]
            own[:, 1:] += own[:, :-1]
            own[:, :-1] += own[:, 1:]
        together = reached @ other.observed.T.astype(np.float32) > 0
        if not (together & (setting.metric.among(setting.xy) <= _NEAR_SHARE * setting.extent)).any():
            warn(
                f"{one.name!r} and {other.name!r} are never observed near each other in space and time, so the data "
                "say nothing of their correlation, and neither can help to predict the other. Check their sites and "
                "dates, or fit each alone."
            )

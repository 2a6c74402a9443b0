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

# Two values are near each other within this share of the network.
_NEAR_SHARE = 0.25
# They must also be within this many steps.
_NEAR_STEPS = 3
# Such a pair is sought for so many sites at a time. The first few usually have one.
_SITES_AT_ONCE = 50


@dataclass(frozen=True)
class ResponseDesign:
    """One response on all the sites. Arrays are (site, step)."""

    name: str
    setting: DataSetting
    design: Design
    observed: Array
    features: Array


@dataclass(frozen=True)
class JoinedDesign:
    """The responses together. A row of the system is a site, or with several responses a site and a response."""

    structure: ModelStructure
    design: Design
    features: Array  # (feature, row, step)
    linear: list[Parameter]  # the coefficients

    def rows(self, by_response: list[Array]) -> Array:
        """Return each response's (site, step) values as the system's (row, step) ones."""
        return self.structure.responses.rows(np.array(by_response)) if self.structure.responses else by_response[0]

    def split(self, given: Mapping[str, Any], argument: str) -> tuple[Space, dict[str, Any]]:
        """Return the hyperparameters under what is `given` for them, and what is given for the coefficients."""
        hyperparameters = self.structure.parameters()
        known = [name for parameter in self.linear + hyperparameters for name in parameter.spellings()]
        for name in set(given) - set(known):
            raise unknown(name, known, argument)
        coefficient_names = {name for parameter in self.linear for name in parameter.spellings()}
        for_coefficients = {name: prior for name, prior in given.items() if name in coefficient_names}
        for_the_rest = {name: prior for name, prior in given.items() if name not in coefficient_names}
        return Space(hyperparameters, for_the_rest, argument), for_coefficients


@dataclass(frozen=True, eq=False)
class _Encoders(Encoder):
    """Several regressions, side by side."""

    encoders: tuple[Encoder, ...] = ()

    @property
    def by_response(self) -> tuple[Encoder, ...]:
        return self.encoders

    def matrix(self, columns: Mapping[str, Array], rows: int, lenient: bool = False) -> Array:
        return np.hstack([encoder.matrix(columns, rows, lenient) for encoder in self.encoders])


def _side_by_side(designs: list[Design]) -> Design:
    """Return one design with all the regressions' columns. Several responses have no other kind of feature."""
    encoders = tuple(design.mean for design in designs)
    terms = tuple(term for encoder in encoders for term in encoder.terms)
    variables = tuple(dict.fromkeys(name for encoder in encoders for name in encoder.variables))
    mean = _Encoders(terms, variables, (), (), (), (), (), {}, {}, (), encoders)
    from_dates = tuple(dict.fromkeys(name for design in designs for name in design.calendar.variables))
    return replace(designs[0], mean=mean, calendar=replace(designs[0].calendar, variables=from_dates))


def _join_several(model: Model, parts: list[ResponseDesign]) -> JoinedDesign:
    is_measured = np.array([part.observed.any(axis=1) for part in parts])
    site_of, response_of = np.nonzero(is_measured.T)
    term_counts = tuple(len(part.features) for part in parts)
    responses = Responses(tuple(part.name for part in parts), site_of, response_of, term_counts)
    features = []
    coefficients = []
    for number, part in enumerate(parts):
        # A response's features are 0 on the other responses' rows.
        features.append(np.where((response_of == number)[:, None], part.features[:, site_of], 0.0))
        for parameter in coefficient_parameters(part.design.mean.terms, ()):
            coefficients.append(replace(parameter, coords=(("response", part.name), *parameter.coords)))
    structure = coregionalise(model, [part.setting for part in parts], responses)
    design = _side_by_side([part.design for part in parts])
    return JoinedDesign(structure, design, np.concatenate(features), coefficients)


def join(model: Model, parts: list[ResponseDesign]) -> JoinedDesign:
    """Lay the model out on one response, or on several."""
    if len(parts) > 1:
        return _join_several(model, parts)
    (only,) = parts
    structure = model.structure(only.setting)
    coefficients = coefficient_parameters(only.design.mean.terms, structure.trend.initial)
    return JoinedDesign(structure, only.design, only.features, coefficients)


def _widened_in_time(observed: Array, lengths: tuple[int, ...]) -> Array:
    """Return (site, step) numbers that are above 0 within `_NEAR_STEPS` of a value, inside its segment."""
    reached = observed.astype(np.float32)
    for steps in segment_slices(lengths):
        segment = reached[:, steps]
        for _ in range(_NEAR_STEPS):
            segment[:, 1:] += segment[:, :-1]
            segment[:, :-1] += segment[:, 1:]
    return reached


def _are_ever_near(first: ResponseDesign, second: ResponseDesign, lengths: tuple[int, ...]) -> bool:
    setting = first.setting
    reached = _widened_in_time(first.observed, lengths)
    observed = second.observed.T.astype(np.float32)
    for start in range(0, len(reached), _SITES_AT_ONCE):
        sites = slice(start, start + _SITES_AT_ONCE)
        near_in_time = reached[sites] @ observed > 0
        near_in_space = setting.metric.between(setting.xy[sites], setting.xy) <= _NEAR_SHARE * setting.extent
        if (near_in_time & near_in_space).any():
            return True
    return False


def check_nearness(parts: list[ResponseDesign], lengths: tuple[int, ...]) -> None:
    """Warn of two responses whose correlation the data cannot show."""
    for first, second in itertools.combinations(parts, 2):
        if not _are_ever_near(first, second, lengths):
            warn(
                f"{first.name!r} and {second.name!r} are never observed near each other in space and time, so the data "
                "say nothing of their correlation, and neither can help to predict the other. Check their sites and "
                "dates, or fit each alone."
            )

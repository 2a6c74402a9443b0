"""The features of a model: its regression's columns, then those of the log nugget, then any known variance."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from xstbayes._types import Array
from xstbayes.data import categories
from xstbayes.data.points import Points, missing_covariate
from xstbayes.formula.calendar import Calendar
from xstbayes.formula.encoding import Encoder
from xstbayes.formula.parsing import parse

# Site and step levels that fill a feature's gaps settle in so many passes.
_PASSES = 4


def _encode(encoder: Encoder, columns: dict[str, Array], shape: tuple[int, int]) -> Array:
    """Return the (term, place, step) design of columns that broadcast to `shape`. NaN stays NaN."""
    needed = {name: columns[name] for name in encoder.variables}
    small = np.broadcast_shapes((1, 1), *(column.shape for column in needed.values()))
    flat = {name: np.broadcast_to(column, small).ravel() for name, column in needed.items()}
    design = encoder.matrix(flat, small[0] * small[1]).T.reshape(-1, *small)
    return np.broadcast_to(design, (len(design), *shape))


@dataclass(frozen=True)
class Design:
    """Formulas that have learnt their levels and scales."""

    mean: Encoder
    noise: Encoder | None
    added: tuple[str, ...]  # the variables that the model supplies
    calendar: Calendar
    error: str | None  # the variable of known standard errors

    @property
    def encoders(self) -> list[Encoder]:
        return [self.mean, self.noise] if self.noise else [self.mean]

    @property
    def terms(self) -> tuple[str, ...]:
        terms = tuple(term for encoder in self.encoders for term in encoder.terms)
        return (*terms, f"{self.error}²") if self.error else terms

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that the data, and every target, must hold."""
        names = (name for encoder in self.encoders for name in encoder.variables)
        return tuple(dict.fromkeys(name for name in names if name not in (*self.added, *self.calendar.variables)))

    def features(self, columns: dict[str, Array], shape: tuple[int, int]) -> Array:
        """Return (feature, place, step) values, which are NaN where a variable is missing. A missing error is 0."""
        features = [_encode(encoder, columns, shape) for encoder in self.encoders]
        if self.error:
            features.append(np.broadcast_to(np.nan_to_num(columns[self.error].astype(float)) ** 2, (1, *shape)))
        return np.concatenate(features)


def bad_errors(name: str, errors: Array, where: str) -> ValueError:
    """Return the error for standard errors that are missing or negative."""
    return ValueError(
        f"The standard error {name!r} is {errors[0]:g} at {where}, and {len(errors):,} of its values are missing, "
        "infinite or negative. Give each measurement one, with 0 where none is known."
    )


def _known_errors(points: Points, name: object, observed: Array) -> Array:
    if not isinstance(name, str) or name not in points.data.variables:
        known = [str(each) for each in points.data.data_vars]
        raise ValueError(f"error= must name a variable of standard errors, not {name!r}. The data has {known}.")
    errors = points.numbers(name)
    if (bad := observed & ~((errors >= 0) & (errors < np.inf))).any():
        raise bad_errors(name, errors[bad], points.describe(bad))
    return errors


def learn(
    points: Points,
    mean: str,
    noise: str | None,
    error: str | None,
    added: dict[str, Array],
    observed: Array,
    response: str,
) -> tuple[Design, dict[str, Array]]:
    """Return the design, learnt where the response is `observed`, and the (site, step) columns that it reads.

    The formulas may also use the functions of time that the model has `added`.
    """
    formulas = [parse(mean), *([parse(noise, response=False)] if noise else [])]
    calendar = Calendar.of((name for each in formulas for name in each.variables), points.dates)
    columns = {name: np.broadcast_to(each, points.shape) for name, each in (added | calendar(points.dates)).items()}
    encoders = []
    for each in formulas:
        each.check(points.data.assign(dict.fromkeys(added, 0)), response=False)
        for name in set(each.variables) - set(columns):
            columns[name] = points.values(name)
        for name in each.variables:
            gaps = pd.isna(columns[name]) & observed
            if gaps.any():
                raise missing_covariate(points, name, response, gaps)
        rows = {name: columns[name][observed] for name in each.variables}
        encoders.append(each.learn(rows, int(observed.sum()), categories.orders(points.data, each.variables)))
    if noise and (encoders[1].spatial or encoders[1].dynamic or response in encoders[1].variables):
        raise ValueError(f"The nugget's formula, {noise!r}, takes plain terms of covariates. Take the others out.")
    if error is not None:
        columns[error] = _known_errors(points, error, observed)
    return Design(encoders[0], encoders[1] if noise else None, tuple(added), calendar, error), columns


def fitted_features(design: Design, columns: dict[str, Array], needed: Array) -> Array:
    """Return features that are finite everywhere, and right wherever they are `needed`."""
    try:
        features = design.features(columns, needed.shape)
    except ValueError:
        # Perhaps only a gap has a new category, or a value outside a function's domain.
        some = {name: column[needed][None] for name, column in columns.items()}
        features = np.full((len(design.terms), *needed.shape), np.nan)
        features[:, needed] = design.features(some, (1, int(needed.sum())))[:, 0]
    for feature in features:
        if np.isnan(feature).any():
            _fill_smoothly(feature)
    return features


def _fill_smoothly(feature: Array) -> None:
    """Fill NaN with a site's level plus a step's.

    The likelihood ignores these values. But a chain that draws the gaps would learn the coefficients
    from any jump that they made, and then mix slowly.
    """
    known = ~np.isnan(feature)
    least, most = np.fmin.reduce(feature, axis=0), np.fmax.reduce(feature, axis=0)
    if np.array_equal(least, most, equal_nan=True):  # a function of time stays one, exactly
        feature[:] = np.where(np.isnan(least), np.nanmedian(least), least)
        return
    left, filled = np.where(known, feature, 0.0), np.zeros_like(feature)
    for axis in (1, 0) * _PASSES:
        level = left.sum(axis, keepdims=True) / np.maximum(known.sum(axis, keepdims=True), 1)
        filled += level
        left -= level * known
    feature[~known] = filled[~known]

"""The features of a model: its regression's columns, then those of the log nugget, then those that are given."""

from bisect import bisect
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from xstbayes._types import Array
from xstbayes.data import categories
from xstbayes.data.counts import is_whole
from xstbayes.data.points import Points, missing_covariate
from xstbayes.formula.calendar import Calendar
from xstbayes.formula.encoding import Encoder
from xstbayes.formula.parsing import Formula, parse

# Site and step levels that fill a feature's gaps settle in so many passes.
_PASSES = 4


#: What a design is made of. Only the mean runs through a trend's lags.
Part = Literal["mean", "noise", "error", "offset", "trials"]
PARTS: tuple[Part, ...] = get_args(Part)


def _by_point(
    function: Callable[[dict[str, Array], int], Array],
    encoder: Encoder,
    columns: dict[str, Array],
    shape: tuple[int, int],
) -> Array:
    """Return what a function of an encoder's flat columns gives, as (term, place, step). They broadcast to `shape`."""
    needed = {name: columns[name] for name in encoder.variables}
    small = np.broadcast_shapes((1, 1), *(column.shape for column in needed.values()))
    flat = {name: np.broadcast_to(column, small).ravel() for name, column in needed.items()}
    design = function(flat, small[0] * small[1]).T.reshape(-1, *small)
    return np.broadcast_to(design, (len(design), *shape))


def check_defined(encoder: Encoder, columns: dict[str, Array], where: Array) -> None:
    """Raise if a formula has no value at some of these (place, step) points, though it has its variables."""
    encoder.matrix(
        {name: np.broadcast_to(columns[name], where.shape)[where] for name in encoder.variables}, where.sum()
    )


@dataclass(frozen=True)
class Formulas:
    """What the features are to be made of."""

    mean: str
    noise: str | None = None
    error: str | None = None  # the variable of known standard errors
    trials: str | float | None = None  # their variable, or their number


@dataclass(frozen=True)
class Design:
    """Formulas that have learnt their levels and scales."""

    mean: Encoder
    noise: Encoder | None
    offset: Encoder | None
    added: tuple[str, ...]  # the variables that the model supplies
    calendar: Calendar
    error: str | None
    trials: str | float | None

    @property
    def encoders(self) -> list[Encoder]:
        return [self.mean, self.noise] if self.noise else [self.mean]

    @property
    def given(self) -> dict[str, int]:
        """The places of the features that have no coefficient."""
        count, parts = sum(len(each.terms) for each in self.encoders), ("error", "offset", "trials")
        return {name: place for place, name in enumerate(filter(lambda name: getattr(self, name), parts), count)}

    @property
    def terms(self) -> tuple[str, ...]:
        return (*(term for encoder in self.encoders for term in encoder.terms), *self.given)

    def _from_data(self, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for name in names if name not in (*self.added, *self.calendar.variables)))

    def variables_of(self, *parts: Part) -> tuple[str, ...]:
        """Return the variables of the data that these parts read."""
        sources = [getattr(self, part) for part in parts]
        names = [[source] if isinstance(source, str) else getattr(source, "variables", ()) for source in sources]
        return self._from_data(chain(*names))

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables of the regression and of the nugget."""
        return self.variables_of("mean", "noise")

    @property
    def exposures(self) -> tuple[str, ...]:
        """The variables of the offset and of the trials. A mean can do without them: it is then a rate or a chance."""
        return self.variables_of("offset", "trials")

    def features(
        self, columns: dict[str, Array], shape: tuple[int, int], parts: Collection[Part] = PARTS, has_link: bool = False
    ) -> Array:
        """Return (feature, place, step) values, which are NaN where a variable is missing or a formula has no value.

        Under a link, an offset is −inf where there is no exposure, which makes the mean 0. A standard error that is
        missing or impossible is 0. The parts that are not asked for are not evaluated: they are 0, but for one trial.
        """

        def encoded(encoder: Encoder) -> Array:
            return _by_point(partial(encoder.matrix, lenient=True), encoder, columns, shape)

        features: list[Any] = [encoded(self.mean)]
        if self.noise:
            features.append(encoded(self.noise) if "noise" in parts else np.zeros((len(self.noise.terms), *shape)))
        given: list[Any] = []
        if self.error:
            errors = columns[self.error].astype(float) if "error" in parts else np.zeros(1)
            given.append(np.where((errors >= 0) & (errors < np.inf), errors, 0.0) ** 2)
        if self.offset:
            offset = _by_point(self.offset.total, self.offset, columns, shape) if "offset" in parts else np.zeros(1)
            given.append(offset if has_link else np.where(np.isinf(offset), np.nan, offset))
        if isinstance(self.trials, str):
            trials = columns[self.trials].astype(float) if "trials" in parts else np.ones(1)
            given.append(np.where(bad_trials(trials), np.nan, np.rint(trials)))
        elif self.trials:
            given.append(self.trials)
        return np.concatenate([*features, *(np.broadcast_to(np.asarray(each, float), (1, *shape)) for each in given)])


def bad_trials(trials: Array) -> Array:
    """Return where trials are given, and are no whole number from 0."""
    return (trials < 0) | ~(is_whole(trials) | np.isnan(trials))


def trials_error(name: str, trials: Array, where: str) -> ValueError:
    return ValueError(f"{name!r} is {trials[0]:.12g} at {where}, but trials are a whole number from 0. Correct it.")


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


def _trials(points: Points, name: str, observed: Array, response: str) -> Array:
    if name not in points.data.variables:
        raise ValueError(f"trials={name!r} is not a variable of the data, which has {list(points.data.data_vars)}.")
    trials = points.numbers(name)
    if (gaps := np.isnan(trials) & observed).any():
        raise missing_covariate(points, name, response, gaps)
    if (bad := bad_trials(trials) & observed).any():
        raise trials_error(name, trials[bad], points.describe(bad))
    return trials


def _check_offset(points: Points, offsets: Formula, columns: dict[str, Array], observed: Array) -> None:
    """Name the first point at which an offset cannot be worked out, by halving the points that may hold it."""

    def failure(count: int) -> ValueError | None:
        try:
            offsets.learn({name: columns[name][observed][:count] for name in offsets.variables}, count)
        except ValueError as error:
            return error
        return None

    if error := failure(count := int(observed.sum())):
        where = np.zeros_like(observed)
        where.flat[np.flatnonzero(observed)[bisect(range(1, count + 1), False, key=lambda n: bool(failure(n)))]] = True
        raise ValueError(f"The offset fails at {points.describe(where)}: {error}") from None


def learn_features(
    points: Points, texts: Formulas, added: dict[str, Array], observed: Array, response: str
) -> tuple[Design, dict[str, Array]]:
    """Return the design, learnt where the response is `observed`, and the (site, step) columns that it reads.

    The formulas may also use the functions of time that the model has `added`.
    """
    (of_mean, offsets), of_noise = parse(texts.mean).apart(), parse(texts.noise, False) if texts.noise else None
    formulas = [each for each in (of_mean, of_noise, offsets) if each]
    calendar = Calendar.of((name for each in formulas for name in each.variables), points.dates)
    columns = {name: np.broadcast_to(each, points.shape) for name, each in (added | calendar(points.dates)).items()}
    for each in formulas:
        each.check(points.data.assign(dict.fromkeys(added, 0)), response=False)
        for name in set(each.variables) - set(columns):
            columns[name] = points.values(name)
        for name in each.variables:
            if (gaps := pd.isna(columns[name]) & observed).any():
                raise missing_covariate(points, name, response, gaps)
    if offsets:
        _check_offset(points, offsets, columns, observed)

    def learnt(formula: Formula) -> Encoder:
        rows = {name: columns[name][observed] for name in formula.variables}
        return formula.learn(rows, int(observed.sum()), categories.orders(points.data, formula.variables))

    noise, offset = (learnt(each) if each else None for each in (of_noise, offsets))
    if noise and (noise.spatial or noise.dynamic or response in noise.variables):
        raise ValueError(
            f"The nugget's formula, {texts.noise!r}, takes plain terms of covariates. Take the others out."
        )
    if offset and not all(term.endswith(")") for term in offset.terms):
        raise ValueError(f"An offset in {texts.mean!r} is not one number at each point. Give it a variable of numbers.")
    if texts.error is not None:
        columns[texts.error] = _known_errors(points, texts.error, observed)
    if isinstance(texts.trials, str):
        columns[texts.trials] = _trials(points, texts.trials, observed, response)
    return Design(learnt(of_mean), noise, offset, tuple(added), calendar, texts.error, texts.trials), columns


def fitted_features(design: Design, columns: dict[str, Array], needed: Array) -> Array:
    """Return features that are finite everywhere, and right at the data and wherever the mean is `needed`."""
    features = design.features(columns, needed.shape)
    check_defined(design.mean, columns, needed & np.isnan(features[: len(design.mean.terms)]).any(axis=0))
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

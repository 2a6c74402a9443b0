"""Look over a new fit's input for what would give a wrong answer in silence. A stored fit is not screened again."""

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import suspect
from xstbayes.data.censoring import at_or_below
from xstbayes.data.points import Points
from xstbayes.listing import first_few
from xstbayes.problem.describing import shows_sign_of_rho
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.separation import bounded_sides, separated
from xstbayes.problem.specification import Specification
from xstbayes.warn import warn

# Known errors are too large if the values would scatter at least this many times as much as they do.
_TOO_LARGE = 2.0
_FEWEST_JUDGED = 20  # fewer values may scatter that little by chance
_DIMENSIONLESS = ("", "1")
# Errors are in proportion to the values if dividing by those leaves at most this share of their logs' spread.
_PROPORTIONAL = 0.5
# A prior is firm if a usual effect under it is at most this many times the values' scatter.
_FIRM = 5.0


def _check_limits(ds: xr.Dataset, response: str, censor: object) -> None:
    """Refuse flags where limits are wanted. Gaps turn True and False into numbers, so 0 and 1 are suspect too."""
    if not isinstance(censor, str) or not {censor, response} <= ds.variables.keys():
        return
    points = Points.of(ds)
    kind = pd.api.types.infer_dtype(points.values(censor).ravel())
    complaint = (
        f"censor= takes detection limits, but {censor!r} looks like flags. If the non-detects hold their limits, use "
        f"ds['limit'] = ds[{response!r}].where(ds[{censor!r}] == 1) and censor='limit'."
    )
    if kind == "boolean":
        raise ValueError(complaint)
    values = points.numbers(response)
    marks = points.numbers(censor)[~np.isnan(values)]
    values = values[~np.isnan(values)]
    is_marked = marks == 1
    is_censored = at_or_below(values, marks)
    if not is_marked.any() or is_marked.all() or not np.isin(marks[~np.isnan(marks)], (0, 1)).all():
        return
    if (values[is_marked] == 1).all() or is_censored[marks == 0].any():  # both readings agree, or 0 is a true limit
        return
    if (marks == 0).any() and not (values[is_marked] == 1).any():
        raise ValueError(f"{complaint} If they are limits of 1, write NaN where there is none.")
    if (marks == 0).any() or not is_censored.any():
        warn(f"{complaint} It is read as limits of 1.")


def _are_proportional(errors: Array, log_values: Array) -> bool:
    if not errors.all():
        return False
    return bool((np.log(errors) - log_values).std() < _PROPORTIONAL * np.log(errors).std())


def _check_known_errors(labelled: LabelledProblem) -> None:
    """Warn of standard errors that seem to be on another scale than the model's."""
    problem = labelled.problem
    name = labelled.spec.error
    if name is None:
        return
    (response,) = labelled.responses
    units = labelled.data[name].attrs.get("units", "")
    scale = labelled.scale(response)
    has_raw_units = units not in _DIMENSIONLESS and units == labelled.data[response].attrs.get("units")
    errors = labelled.points.numbers(name)[problem.uncensored]
    values = problem.response[problem.uncensored]
    usual = float(np.median(errors))
    spread = float(problem.spread.max())
    can_judge = len(errors) >= _FEWEST_JUDGED and not len(problem.censored)
    if scale != "identity" and has_raw_units:
        finding = f"{name!r} is in {units!r}, as {response!r} is"
    elif can_judge and usual > _TOO_LARGE * spread:
        finding = f"{name!r} is about {usual:.3g}, and the values scatter by only {spread:.3g} there"
    elif can_judge and labelled.transforms[0].name == "log" and _are_proportional(errors, values):
        finding = f"{name!r} is in proportion to {response!r}, as errors in its own units are"
    else:
        return
    if scale == "log":
        advice = f"Make them relative, with ds[{name!r}] = (ds[{name!r}] / ds[{response!r}]).drop_attrs()."
    elif scale == "identity":
        advice = "Check that they are not variances or percentages, and that their units are the response's."
    else:
        advice = f"Multiply each by the slope of {scale} at its value, and drop their units."
    warn(f"error= takes standard errors on the model's scale ({scale}), but {finding}. {advice}")


def _check_signs(labelled: LabelledProblem) -> None:
    """Warn if a prior allows an autocorrelation both signs, and the data cannot tell them apart."""
    space = labelled.problem.space
    if shows_sign_of_rho(labelled.problem.frame.observed, labelled.problem.frame.lengths):
        return
    for parameter, constraint in zip(space.free, space.constraints, strict=True):
        is_first_lag = parameter.name.endswith("rho") and dict(parameter.coords).get("lag", 1) == 1
        if is_first_lag and constraint.low < 0 < constraint.high:
            warn(
                f"No two values are an odd number of steps apart, so the data cannot tell the sign of "
                f"{parameter.key!r}, and its prior allows both. The steps between may then be predicted as flat. "
                "Leave that prior out: the default is then positive."
            )


def prepare_checked(ds: xr.Dataset, spec: Specification) -> LabelledProblem:
    """Return the problem, with an error or a warning for any input that looks like a slip."""
    for response, alone in spec.by_response().items():
        _check_limits(ds, response, alone.censor)
    labelled = prepare_problem(ds, spec)
    problem = labelled.problem
    exact = labelled.table(np.where(problem.uncensored, problem.response, np.nan))
    by_name = dict(zip(labelled.responses, exact, strict=True))
    suspect.warn_of_suspects(
        labelled.points, by_name, labelled.design.variables, may_stray=not problem.has_normal_errors
    )
    _check_known_errors(labelled)
    _check_signs(labelled)
    return labelled


def _levels_that_hold(labelled: LabelledProblem, apart: Array, observed: Array) -> str:
    """Name the levels of one variable whose values are just those that are `apart`, or else the first such value."""
    for name in labelled.design.mean.variables:
        if name in labelled.design.variables:
            labels = labelled.points.values(name)
            levels = pd.unique(labels[apart])
            is_category = len(pd.unique(labels[observed])) <= observed.sum() / 2
            if is_category and not pd.Series(labels[observed & ~apart]).isin(levels).any():
                return f"wherever {name!r} is {first_few(map(repr, sorted(levels.tolist())), ' or ')}"
    return f"at {apart.sum():,} values that the formula sets apart (first: {labelled.points.describe(apart)})"


def _is_loose(labelled: LabelledProblem) -> Array:
    """Return which of the regression's coefficients are free, and have no firm prior of the user's own."""
    problem = labelled.problem
    coefficients = problem.coefficients
    is_loose = ~coefficients.fixed[: coefficients.terms]
    for place in np.flatnonzero(is_loose):
        prior = coefficients.given.get(coefficients.parameters[place].key)
        if prior is not None and not labelled.spec.flat:
            column = problem.features[place][problem.frame.observed]
            is_loose[place] = prior.sd * (np.ptp(column) or 1.0) > _FIRM * problem.spread.max()
    return is_loose


def check_separation(labelled: LabelledProblem) -> None:
    """Name any values that bound the coefficients on one side only. The likelihood then has no maximum."""
    problem = labelled.problem
    coefficients = problem.coefficients
    likelihood = problem.structure.likelihood
    trials = None if likelihood.trials is None else problem.features[likelihood.trials]
    sides = bounded_sides(likelihood.family, problem.response, problem.below, trials)
    informative = problem.frame.observed & ~np.isnan(sides)
    apart = np.zeros_like(informative)
    design = problem.features[: coefficients.terms, informative][_is_loose(labelled)].T
    apart[informative] = separated(design, sides[informative])

    tables = (labelled.table(np.where(mask, sides, np.nan)) for mask in (apart, informative))
    for response, apart_sides, all_sides in zip(labelled.responses, *tables, strict=True):
        if np.isnan(apart_sides).all():
            continue
        bottom = "0" if likelihood.family.link else "below its limit"
        bounds = [words for side, words in ((-1, bottom), (1, "all successes")) if (apart_sides == side).any()]
        where = _levels_that_hold(labelled, ~np.isnan(apart_sides), ~np.isnan(all_sides))
        finding = f"{response!r} is {' or '.join(bounds)} {where}"
        remedy = "merge such a level with another, leave its values out, or simplify the formula"
        if labelled.spec.flat:
            raise ValueError(
                f"{finding}, so the likelihood has no maximum: a coefficient would be infinite. Leave method= out, so "
                f"that a prior keeps it finite; or {remedy}."
            )
        warn(
            f"{finding}, so the data bound the signal there on one side only, and the prior decides how far it goes. "
            "Do not quote those coefficients. The default prior keeps predictions there near the bound, and a very "
            f"wide one does not. Give them a firm prior, or {remedy}."
        )

"""From a Dataset and a `Specification` to a `LabelledProblem`. Labels are stripped here, and bad input is refused.

`prepare_problem` reads each response, learns each one's design, joins them, and gives the parameters their priors.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.components.structure import ModelStructure
from xstbayes.data.points import Points
from xstbayes.formula.encoding import check_rank
from xstbayes.formula.features import Design, fitted_features
from xstbayes.formula.parsing import Formula, parse
from xstbayes.gaussian.system import Frame
from xstbayes.likelihoods.catalogue import family_for
from xstbayes.models.base import Model
from xstbayes.models.catalogue import model_for
from xstbayes.parameters.coefficients import Coefficients, RegressionData
from xstbayes.problem.describing import learn_design, setting_of, shows_sign_of_rho
from xstbayes.problem.joining import JoinedDesign, ResponseDesign, check_nearness, join
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.problem import Problem
from xstbayes.problem.response import Response, first_guess_at_signal, read_response
from xstbayes.problem.separation import separated
from xstbayes.problem.specification import Specification
from xstbayes.spatial.crs import Places, geometry_indexes, places, position_names, read_crs, with_crs

# Residuals under this share of the response's spread are rounding: the regression fits exactly.
_EXACT_FIT = 1e-7
# On a link's scale, values that are mostly 0 vary much less than their signal may. It is taken to vary this much.
_LEAST_LINKED_SPREAD = 1.0
# A fit holds about this many bytes for each value of a response.
_VALUE_BYTES = 96
# It holds this many more for each of its covariates.
_COVARIATE_BYTES = 32


@dataclass(frozen=True)
class _Learnt:
    """What the data say of one response, before any parameter is estimated."""

    design: ResponseDesign
    columns: dict[str, Array]  # the (site, step) variables that its formulas read
    regression: RegressionData


def select(ds: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Return the variables called `names`, with the coordinates, the positions and the CRS."""
    if "site" not in ds.variables and "site" not in ds.dims:
        return ds  # the layout's own error says what to do
    ds = ds.set_coords(list(position_names(ds)[:2]))
    unused = [name for name in ds.data_vars if name not in [*names, "date"]]
    foreign = [name for name, coord in ds.coords.items() if set(coord.dims) - {"site", "segment", "time"}]
    return with_crs(ds.drop_vars([*unused, *foreign, *geometry_indexes(ds)]), read_crs(ds))


def _require_memory(points: Points, formulas: list[Formula]) -> None:
    sites, steps = points.shape
    bytes_each = sum(_VALUE_BYTES + _COVARIATE_BYTES * len(formula.variables) for formula in formulas)
    memory.require(
        sites * steps * len(formulas) * bytes_each,
        f"A fit to {sites:,} sites × {steps:,} steps",
        "Fit fewer steps at a time, or average them with ds.resample(...).",
    )


def _spread(design: Array, signal: Array) -> float:
    """Return the standard deviation of least-squares residuals, or of the signal if they vanish."""
    orthogonal = np.linalg.qr(design)[0]
    residuals = signal - orthogonal @ (orthogonal.T @ signal)
    degrees_of_freedom = max(len(signal) - design.shape[1], 1)
    spread = float(np.sqrt(residuals @ residuals / degrees_of_freedom))
    return spread if spread > _EXACT_FIT * signal.std() else float(signal.std())


def _moderate_scale(spec: Specification, design: Array, signal: Array, censored: Array) -> float | None:
    """Return the scale of the moderate prior, or None for a wide or flat one.

    The prior is moderate under any link, and otherwise only if censored values are separated.
    """
    if spec.flat or spec.wide_priors:
        return None
    if family_for(spec.family).link:
        return max(float(signal.std()), _LEAST_LINKED_SPREAD)
    if separated(design, -1.0 * censored).any():
        return float(max(signal.std(), signal[~censored].std()))
    return None


def _learn(points: Points, where: Places, model: Model, response: Response, shows_sign: bool) -> _Learnt:
    """Learn a response's design, and the scales that its default priors follow."""
    spec = response.spec
    observed = response.observed
    design, columns = learn_design(points, spec, model, observed)
    features = fitted_features(design, columns, observed)
    rows = features[:, observed].T
    terms = len(design.mean.terms)
    regressors = rows[:, :terms]
    check_rank(regressors, design.mean.terms)
    if design.noise:
        check_rank(rows[:, terms : terms + len(design.noise.terms)], design.noise.terms)

    signal = first_guess_at_signal(points, response, {name: rows[:, place] for name, place in design.given.items()})
    spread = _spread(regressors, signal)
    if family_for(spec.family).link:
        spread = max(spread, _LEAST_LINKED_SPREAD)
    level = abs(response.values[observed]).mean()
    setting = setting_of(points, where, model, spec, design, rows, observed, spread, level)
    setting = replace(setting, shows_sign_of_rho=shows_sign)

    scale = _moderate_scale(spec, regressors, signal, response.is_censored[observed])
    regression = RegressionData(regressors, signal, scale)
    return _Learnt(ResponseDesign(response.name, setting, design, observed, features), columns, regression)


def _features_with_history(points: Points, design: Design, columns: dict[str, Array], needed: Array) -> Array:
    """Return features that are also right at the gaps that a trend with lags runs through."""
    for name in (name for name in columns if name in design.mean.variables and name in design.variables):
        gaps = pd.isna(columns[name]) & needed
        if gaps.any():
            raise ValueError(
                f"AR needs {name!r} at every step from a segment's start, gaps included, but it is missing at "
                f"{gaps.sum()} points (first: {points.describe(gaps)}). Fill it, or use model='separable', "
                "which needs it only where the response is observed."
            )
    return fitted_features(design, columns, needed)


def _fill_features_of_errors(structure: ModelStructure, features: Array, observed: Array) -> None:
    """Give a site's gaps its first value of each feature of the errors. One that is constant in time then is so."""
    sites = np.arange(len(observed))
    first_steps = observed.argmax(axis=1)
    for place in structure.likelihood.reads:
        feature = features[place]
        np.copyto(feature, feature[sites, first_steps][:, None], where=~observed)


def _problem(
    points: Points, spec: Specification, responses: list[Response], learnt: list[_Learnt], joined: JoinedDesign
) -> Problem:
    """Lay the responses into the rows of one system, and give the parameters their priors."""
    observed = joined.rows([response.observed for response in responses])
    features = joined.features
    needed = joined.structure.trend.inputs(observed, points.lengths)
    if (needed != observed).any():  # only a single response has lags
        features = _features_with_history(points, joined.design, learnt[0].columns, needed)
    _fill_features_of_errors(joined.structure, features, observed)

    space, coefficient_priors = joined.split(spec.priors_by_key(spec.priors), "priors")
    regressions = [part.regression for part in learnt]
    values = joined.rows([response.values for response in responses])
    is_censored = joined.rows([response.is_censored for response in responses])
    spreads = [np.full((points.shape[0], 1), part.design.setting.spread) for part in learnt]
    return Problem(
        structure=joined.structure,
        space=space,
        coefficients=Coefficients.of_each(joined.linear, regressions, coefficient_priors, spec.flat),
        frame=Frame(observed, points.lengths),
        features=features,
        response=np.where(observed, values, 0.0),
        censored=np.flatnonzero(is_censored),
        spread=joined.rows(spreads),
    )


def _variables_read(responses: list[Response], design: Design, model: Model) -> list[str]:
    """Return the names of the variables that a fit keeps. A limit that is a number names none."""
    names = [*design.variables, *design.exposures, *model.heights()]
    for response in responses:
        names += [response.name, str(response.spec.censor), str(response.spec.error)]
    return names


def prepare_problem(ds: xr.Dataset, spec: Specification) -> LabelledProblem:
    """Check the data against the specification, and return the problem to solve."""
    specs_alone = spec.by_response()
    formulas = [parse(text) for text in spec.formulas]
    for formula in formulas:
        if formula.response not in ds.variables:
            formula.check(ds)
    whole = Points.of(ds)
    model = model_for(spec.model, has_time=max(whole.lengths) > 1, responses=len(formulas))
    _require_memory(whole, formulas)

    responses = [read_response(ds, whole, name, alone) for name, alone in specs_alone.items()]
    has_data = np.any([response.observed for response in responses], axis=(0, 2))
    points = whole if has_data.all() else replace(whole, data=whole.data.isel(site=has_data))
    responses = [response.at_sites(has_data) for response in responses]

    # Sites with no data still shape a mesh or the knots, so that they can be predicted.
    model = model.resolved(whole.data, points.to_xarray(responses[0].values, ("site",)))
    where = places(points.data)
    shows_sign = shows_sign_of_rho(np.concatenate([response.observed for response in responses]), points.lengths)
    learnt = [_learn(points, where, model, response, shows_sign) for response in responses]
    designs = [part.design for part in learnt]
    joined = join(model, designs)
    check_nearness(designs, points.lengths)
    problem = _problem(points, spec, responses, learnt, joined)

    kept = select(whole.data, _variables_read(responses, joined.design, model)).compute()
    return LabelledProblem(
        spec=replace(spec, model=model, priors=dict(spec.priors)),
        responses=specs_alone,
        everywhere=replace(whole, data=kept),
        points=replace(whole, data=kept.isel(site=has_data)),
        places=where,
        sites=designs[0].setting.sites,
        design=joined.design,
        problem=problem,
    )

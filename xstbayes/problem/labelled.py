"""From a Dataset, a formula and a model to a `Problem`. Labels are stripped here, and bad input is refused."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.components.geometry import Locations
from xstbayes.components.structure import ModelStructure
from xstbayes.data import transforms
from xstbayes.data.censoring import at_or_below, limits_of
from xstbayes.data.clock import Clock
from xstbayes.data.layout import per_row
from xstbayes.data.points import Points
from xstbayes.formula.encoding import check_rank
from xstbayes.formula.features import Design, Formulas, fitted_features, learn_features
from xstbayes.formula.parsing import parse
from xstbayes.gaussian.process import segment_slices
from xstbayes.gaussian.system import Frame
from xstbayes.likelihoods.base import Family
from xstbayes.likelihoods.binomial import Binomial
from xstbayes.likelihoods.catalogue import family_for
from xstbayes.likelihoods.poisson import Poisson
from xstbayes.models.base import Model
from xstbayes.models.catalogue import model_for
from xstbayes.models.setting import DataSetting
from xstbayes.parameters.coefficients import Coefficients, RegressionData
from xstbayes.problem.joining import Laid, check_nearness, join
from xstbayes.problem.problem import Problem
from xstbayes.problem.separation import separated
from xstbayes.problem.specification import Specification
from xstbayes.spatial.crs import Places, geometry_indexes, places, position_names, read_crs, with_crs
from xstbayes.spatial.distance import Metric

# Variation under these shares, of the response's size and of its spread, is rounding.
_CONSTANT, _EXACT_FIT = 1e-14, 1e-7
# A count is whole if it is within this share of that, which allows for single precision, and within this much.
_ROUNDING, _MOST_ROUNDING = 1e-6, 0.1
# A fit holds about this many bytes for each value of a response, and this many more for each of its covariates.
_VALUE_BYTES, _COVARIATE_BYTES = 96, 32


@dataclass(frozen=True, eq=False)
class LabelledProblem:
    """A problem with its labels. `points` leaves out the sites that have no data; `everywhere` does not."""

    spec: Specification
    responses: dict[str, Specification]  # what each would be fitted with alone
    everywhere: Points
    points: Points
    places: Places
    sites: Locations
    design: Design
    problem: Problem

    @property
    def model(self) -> Model:
        return self.spec.model

    @property
    def transforms(self) -> list[transforms.Transform]:
        return [each.transform for each in self.responses.values()]

    def scale(self, response: str) -> str:
        """Return the name of the link or the transform that leads to a response's signal."""
        return self.structure.likelihood.family.link or self.responses[response].transform.name

    def signal_attrs(self, original: bool = False) -> tuple[str, dict[str, str]]:
        """Return the words for what is on the model's scale, or on the `original` one, and its units if it has any."""
        (name, *others), attrs = self.responses, self.data[next(iter(self.responses))].attrs
        if others:
            return "the response" if original else "the response, on the model's scale", {}
        if not original and self.scale(name) != "identity":
            return f"{self.scale(name)} {name}", {}
        return attrs.get("long_name", name), {"units": attrs["units"]} if "units" in attrs else {}

    def by_response(self, result: xr.Dataset) -> xr.Dataset:
        """Label a result's `response` dim, or drop it if there is one response."""
        if not self.structure.responses:
            return result.squeeze("response", drop=True)
        leading = [dim for dim in ("draw", "response") if dim in result.dims]
        return result.assign_coords(response=np.array(list(self.responses), dtype=object)).transpose(*leading, ...)

    def table(self, by_row: Array) -> Array:
        """Return the problem's (row, step) values as (response, site, step)."""
        return self.structure.responses.table(by_row) if self.structure.responses else by_row[None]

    @property
    def description(self) -> dict[str, Any]:
        """The attributes that say what a result comes from."""
        names = list(self.responses)
        which = {"responses": names} if self.structure.responses else {"response": names[0]}
        return {**which, "formula": "; ".join(self.spec.formulas), "model": repr(self.model)}

    @property
    def structure(self) -> ModelStructure:
        return self.problem.structure

    @cached_property
    def data(self) -> xr.Dataset:
        """The variables that the model reads, on the dims that they came with."""
        return self.everywhere.as_given(self.everywhere.data)

    @cached_property
    def clock(self) -> Clock:
        return Clock.infer(self.points.data["date"].transpose("segment", "time").values)


def _linked_response(
    points: Points, name: str, family: type[Family], response: Array, given: dict[str, Array]
) -> Array:
    """Return a first guess at the signal where the response is observed, if the family allows its values."""
    observed = ~np.isnan(response)
    values, trials = response[observed], given.get("trials", np.ones(1))
    for reason, bad in family.impossible(values, trials).items():
        if bad.any():
            where = np.zeros_like(observed)
            where[observed] = bad
            raise ValueError(
                f"{name!r} is {values[bad][0]:.12g} at {points.describe(where)}, and family={family.name!r} cannot "
                f"take {bad.sum():,} of its values: {reason}."
            )
    return family.roughly_linked(values, trials) - given.get("offset", 0.0)


def _without_rounding_error(counts: Array) -> Array:
    """Make counts whole that only rounding keeps from it, as when they are rebuilt from shares."""
    whole = np.rint(counts)
    return np.where(abs(counts - whole) <= np.minimum(_ROUNDING * whole, _MOST_ROUNDING), whole, counts)


def read_response(ds: xr.Dataset, points: Points, name: str, spec: Specification) -> tuple[Array, Array]:
    """Return the (site, step) response on the model's scale, with its limit where censored, and where that is."""
    _check_dims(ds, points, name)
    values = points.numbers(name)
    censored = np.zeros(points.shape, dtype=bool)
    if (censor := spec.censor) is not None:
        limits = limits_of(points.data, name, censor)
        limit = points.numbers(censor) if isinstance(censor, str) else np.full(points.shape, float(limits))
        censored = at_or_below(values, limit)
        values = np.where(censored, limit, values)
    if np.isinf(values).any():
        raise ValueError(
            f"{name!r} is infinite at {np.isinf(values).sum()} points (first: {points.describe(np.isinf(values))}). "
            f"Make them gaps with ds[{name!r}] = ds[{name!r}].where(np.isfinite(ds[{name!r}]))."
        )
    values = spec.transform.forward(values, name)
    if issubclass(family_for(spec.family), Poisson | Binomial):
        values = _without_rounding_error(values)
    _check_response(name, values[~censored & ~np.isnan(values)])
    return values, censored


def select(ds: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Return the variables called `names`, with the coordinates, the positions and the CRS."""
    if "site" not in ds.variables and "site" not in ds.dims:
        return ds  # the layout's own error says what to do
    ds = ds.set_coords(list(position_names(ds)[:2]))
    others = [name for name in ds.data_vars if name not in [*names, "date"]]
    foreign = [name for name, each in ds.coords.items() if set(each.dims) - {"site", "segment", "time"}]
    return with_crs(ds.drop_vars([*others, *foreign, *geometry_indexes(ds)]), read_crs(ds))


def prepare_problem(ds: xr.Dataset, spec: Specification) -> LabelledProblem:
    """Check the data against the options, and return the problem to solve."""
    alone = spec.by_response()
    formulas = [parse(each) for each in spec.formulas]
    for formula in formulas:
        if formula.response not in ds.variables:
            formula.check(ds)
    whole = Points.of(ds)
    model, (sites, steps) = model_for(spec.model, max(whole.lengths) > 1, len(alone)), whole.shape
    bytes_each = sum(_VALUE_BYTES + _COVARIATE_BYTES * len(formula.variables) for formula in formulas)
    memory.require(
        sites * steps * len(alone) * bytes_each,
        f"A fit to {sites:,} sites × {steps:,} steps",
        "Fit fewer steps at a time, or average them with ds.resample(...).",
    )
    read = [read_response(ds, whole, name, own) for name, own in alone.items()]
    has_data = ~np.isnan([values for values, _ in read]).all(axis=(0, 2))
    points = whole if has_data.all() else replace(whole, data=whole.data.isel(site=has_data))
    responses, censored = ([each[has_data] for each in part] for part in zip(*read, strict=True))

    # Sites with no data still shape a mesh or the knots, so that they can be predicted.
    model, where = model.resolved(whole.data, points.to_xarray(responses[0], ("site",))), places(points.data)
    each_response = zip(alone, alone.values(), responses, censored, strict=True)
    learnt = [_learn(points, where, model, *each) for each in each_response]
    has_sign = shows_sign_of_rho(~np.isnan(np.concatenate(responses)), points.lengths)
    laid = [replace(each.laid, setting=replace(each.laid.setting, shows_sign_of_rho=has_sign)) for each in learnt]
    joined = join(model, laid)
    check_nearness(laid, points.lengths)
    structure, design, features = joined.structure, joined.design, joined.features
    response, observed = joined.rows(responses), joined.rows([each.observed for each in laid])
    needed = structure.trend.inputs(observed, points.lengths)
    if (needed != observed).any():
        columns = learnt[0].columns
        _check_history(points, needed, {name: each for name, each in columns.items() if name in design.mean.variables})
        features = fitted_features(design, columns, needed)
    settle_noise(structure, features, observed)

    space, given = joined.split(spec.priors_by_key(spec.priors), "priors")
    problem = Problem(
        structure,
        space,
        Coefficients.of_each(joined.linear, [each.regression for each in learnt], given, spec.flat),
        Frame(observed, points.lengths),
        features,
        np.where(observed, response, 0.0),
        np.flatnonzero(joined.rows(censored)),
        joined.rows([np.full((len(where.xy), 1), each.setting.spread) for each in laid]),
    )
    limits = [str(each.censor) for each in alone.values()]
    kept = select(
        whole.data, [*alone, *design.variables, *design.exposures, *model.heights(), *limits, str(spec.error)]
    )
    everywhere = replace(whole, data=kept.compute())
    points = replace(whole, data=everywhere.data.isel(site=has_data))
    spec = replace(spec, model=model, priors=dict(spec.priors))
    return LabelledProblem(spec, alone, everywhere, points, where, laid[0].setting.sites, design, problem)


@dataclass(frozen=True)
class _Learnt:
    laid: Laid
    columns: dict[str, Array]
    regression: RegressionData


def shows_sign_of_rho(observed: Array, lengths: tuple[int, ...]) -> bool:
    """Return whether some two (row, step) values of a segment are an odd number of steps apart."""
    has_values = observed.sum(axis=0) > 0
    return any(has_values[steps][::2].any() and has_values[steps][1::2].any() for steps in segment_slices(lengths))


def _moderate_scale(spec: Specification, design: Array, signal: Array, censored: Array) -> float | None:
    """Return the size of a usual effect, if values may bound a coefficient on one side only."""
    if spec.flat or spec.wide_priors:
        return None
    if family_for(spec.family).link:
        return max(float(signal.std()), 1.0)
    if separated(design, -1.0 * censored).any():
        return float(max(signal.std(), signal[~censored].std()))
    return None


def _learn(
    points: Points, where: Places, model: Model, name: str, spec: Specification, response: Array, censored: Array
) -> _Learnt:
    observed, family = ~np.isnan(response), family_for(spec.family)
    design, columns = learn_design(points, spec, model, observed)
    features = fitted_features(design, columns, observed)
    rows, terms = features[:, observed].T, len(design.mean.terms)
    check_rank(rows[:, :terms], design.mean.terms)
    if design.noise:
        check_rank(rows[:, terms : terms + len(design.noise.terms)], design.noise.terms)
    linked = _linked_response(points, name, family, response, {key: rows[:, k] for key, k in design.given.items()})
    # On a link's scale, values that are mostly 0 vary much less than their signal may.
    spread = max(_spread(rows[:, :terms], linked), 1.0 if family.link else 0.0)
    setting = setting_of(points, where, model, spec, design, rows, observed, spread, abs(response[observed]).mean())
    scale = _moderate_scale(spec, rows[:, :terms], linked, censored[observed])
    regression = RegressionData(rows[:, :terms], linked, scale)
    return _Learnt(Laid(name, setting, design, observed, features), columns, regression)


def learn_design(points: Points, spec: Specification, model: Model, observed: Array) -> tuple[Design, dict[str, Array]]:
    """Return the design of a formula with whatever the model adds to it, and the columns that it reads."""
    (formula,), added = spec.formulas, model.covariates(points.dates)
    parsed = parse(formula)
    if clashes := [name for name in added if name in parsed.variables and name in points.data]:
        raise ValueError(f"{clashes[0]!r} is both a variable and a basis function. Rename the variable.")
    mean, noise = model.formulas(formula, list(added))
    if spec.nugget is not None:
        if not isinstance(spec.nugget, str):
            raise TypeError(
                f"nugget= is a formula for the log of the error's variance, such as '~ instrument', not "
                f"{spec.nugget!r}. To fix the nugget or give it a prior, use priors={{'nugget': ...}}."
            )
        if noise:
            raise ValueError("Both the model and the fit have a formula for the nugget. Give only one of them.")
        noise = spec.nugget if parse(spec.nugget, response=False).variables else None
    return learn_features(points, Formulas(mean, noise, spec.error, spec.trials), added, observed, str(parsed.response))


def _heights(points: Points, name: str) -> Array:
    """Return each site's height."""
    if name not in points.data.variables:
        known = [str(each) for each in points.data.variables if "site" in points.data[each].dims]
        raise ValueError(f"vertical={name!r} is not a variable of the data. The sites have {known}.")
    labels = points.data["site"].values
    heights = per_row(name, points.numbers(name), labels)
    if (absent := ~np.isfinite(heights)).any():
        raise ValueError(f"Site {labels.tolist()[absent.argmax()]!r} has no {name!r}. Give it one, or leave it out.")
    if not np.ptp(heights):
        raise ValueError(f"All the sites have the same {name!r}, so its scale cannot be learnt. Leave vertical= out.")
    return heights


def _check_dims(ds: xr.Dataset, points: Points, name: str) -> None:
    """Refuse a response that would be counted many times over."""
    lacking = [dim for dim in points.dims if dim not in ds[name].dims and ds.sizes.get(dim, 1) > 1]
    if lacking:
        raise ValueError(
            f"The response {name!r} has no {lacking[0]!r} dim, so each of its values would count "
            f"{ds.sizes[lacking[0]]} times. Fit it without that dim, as in ds.isel({lacking[0]}=0)."
        )


def _check_response(name: str, exact: Array) -> None:
    if len(exact) < 2:
        raise ValueError(
            f"{name!r} has {len(exact)} observed values that are not censored, and a fit needs more. Check the "
            "selection, the missing-value markers and censor=."
        )
    if np.ptp(exact) <= _CONSTANT * np.abs(exact).max():
        raise ValueError(
            f"{name!r} is constant, so there is no variation to model. Check that it is the right variable."
        )


def _spread(design: Array, response: Array) -> float:
    """Return the standard deviation of least-squares residuals, or of the response if they vanish."""
    orthogonal = np.linalg.qr(design)[0]
    residuals = response - orthogonal @ (orthogonal.T @ response)
    spread = float(np.sqrt(residuals @ residuals / max(len(response) - design.shape[1], 1)))
    return spread if spread > _EXACT_FIT * response.std() else float(response.std())


def setting_of(
    points: Points,
    where: Places,
    model: Model,
    spec: Specification,
    design: Design,
    rows: Array,
    observed: Array,
    spread: float = 1.0,
    level: float = 1.0,
) -> DataSetting:
    """Return what the model needs to know of the data. `rows` are the features where it is observed."""
    smooth = any(each.smooth for each in model.correlations())
    metric = Metric.choose(where.crs, spec.distance, spec.units, smooth)
    if design.mean.dynamic and max(points.lengths) < 2:
        raise ValueError("dynamic(...) needs two steps or more, and the data have one. Use the plain term.")
    terms, noise = len(design.mean.terms), len(design.noise.terms) if design.noise else 0
    family, given = family_for(spec.family), design.given
    return DataSetting(
        sites=Locations(where.xy, np.arange(len(where.xy)), {name: _heights(points, name) for name in model.heights()}),
        metric=metric,
        extent=metric.extent(where.xy) or 1.0,
        spread=spread,
        level=float(level),
        segments=points.data["segment"].values,
        steps=points.data["time"].values[: max(points.lengths)],
        terms=design.terms,
        sizes=np.sqrt(np.mean(rows**2, axis=0)),
        spatial=design.mean.spatial,
        dynamic=design.mean.dynamic,
        groups=design.mean.groups,
        coefficients=range(terms),
        nugget_features=tuple(range(terms, terms + noise)),
        family=family,
        known_variance=given.get("error"),
        offset=given.get("offset"),
        trials=given.get("trials"),
        has_nugget=not family.link or spec.nugget is not None,
        needs_nugget=not (family.link or (design.error and rows[:, given["error"]].all())),
        added=design.added,
        has_own_site_means=_spans_sites(design, rows, observed) or (observed.sum(axis=1) > 1).sum() < 2,
    )


def _spans_sites(design: Design, rows: Array, observed: Array) -> bool:
    """Return whether the regression gives each site a mean of its own, as ``C(site)`` does."""
    columns, counts = rows[:, : len(design.mean.terms)], observed.sum(axis=1)
    if "site" not in design.variables or columns.shape[1] < len(observed):
        return False
    firsts = columns[counts.cumsum() - counts]
    constant = (columns == np.repeat(firsts, counts, axis=0)).all(axis=0)
    return bool(constant.any()) and np.linalg.matrix_rank(firsts[:, constant]) == len(observed)


def _check_history(points: Points, needed: Array, columns: dict[str, Array]) -> None:
    """Check that the covariates are there at the gaps that a trend with lags runs through."""
    for name, column in columns.items():
        if (gaps := pd.isna(column) & needed).any():
            raise ValueError(
                f"AR needs {name!r} at every step from a segment's start, gaps included, but it is missing at "
                f"{gaps.sum()} points (first: {points.describe(gaps)}). Fill it, or use model='separable', "
                "which needs it only where the response is observed."
            )


def settle_noise(structure: ModelStructure, features: Array, observed: Array) -> None:
    """Give a site's gaps its first value of each feature of the errors. One that is constant in time then is so."""
    for own in (features[feature] for feature in structure.likelihood.reads):
        np.copyto(own, own[np.arange(len(observed)), observed.argmax(axis=1)][:, None], where=~observed)

"""Predict each fold from a fit that never saw its values."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from tqdm.auto import tqdm

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.arguments import check_count, settle_seed
from xstbayes.data import layout
from xstbayes.data.censoring import limits_of
from xstbayes.data.conventions import conforming
from xstbayes.data.layout import per_row
from xstbayes.data.points import Points
from xstbayes.evaluation import folds as folding
from xstbayes.evaluation import reusing
from xstbayes.inference import fitting
from xstbayes.inference.planning import CHAINS, FitOptions
from xstbayes.inference.solver_choice import HELD_AT_ONCE, choose_solver
from xstbayes.parallel import Workers
from xstbayes.prediction.predict import Request, predict
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.screening import prepare_checked
from xstbayes.problem.specification import Specification
from xstbayes.results.draws import KEPT
from xstbayes.results.outcome import Outcome
from xstbayes.spatial.crs import places, read_crs, with_crs
from xstbayes.tiling.choice import route_for
from xstbayes.tiling.network import RegionalValues, largest_problem
from xstbayes.warn import ConvergenceWarning, warn

# A held-out draw is in memory twice: as its fold returns it, and in the whole.
_DRAW_BYTES = 16


@dataclass(frozen=True)
class Folding:
    """How to split the data."""

    folds: Any = None
    min_distance: float | None = None
    blocks: int = 5
    origins: Any = 5
    horizon: int = 1
    hide: str | Sequence[str] | None = None


@dataclass(frozen=True)
class _Work:
    points: Points
    hidden: list[str]
    spec: Specification
    options: FitOptions
    fixed: dict[str, float]
    regional: RegionalValues | None  # if those come from a tiled fit
    draws: int


def _first_steps(points: Points, count: int) -> xr.Dataset:
    """Return the data up to a step, in their segments."""
    kept = np.zeros_like(points.real)
    kept[points.real] = np.arange(points.shape[1]) < count
    data = points.data.assign_coords(date=points.data["date"].where(xr.DataArray(kept, dims=("segment", "time"))))
    return layout.canonical(data.isel(segment=kept.any(axis=1), time=kept.any(axis=0)))


@dataclass(frozen=True)
class _Fold:
    """A fold holds out some sites at every step, or every site at the `steps` that follow its data."""

    name: Any
    sites: Array
    steps: Array | None = None


def _predict_fold(work: _Work, fold: _Fold, seed: int) -> Array:
    """Return (response, draw, site, step) predictions."""
    data, spec = work.points.data, work.spec
    if fold.steps is None:
        # The sites stay, with no values, so that a mesh still covers them.
        training, target, kept = data, data.isel(site=fold.sites), xr.DataArray(~fold.sites, dims="site")
    else:
        # The responses that are not hidden are known through the forecast too.
        known = fold.steps[0] if len(work.hidden) == len(spec.formulas) else fold.steps[-1] + 1
        training, target = _first_steps(work.points, known), _first_steps(work.points, fold.steps[-1] + 1)
        real = Points(training, work.points.dims).real
        kept = xr.DataArray(np.cumsum(real).reshape(real.shape) <= fold.steps[0], dims=("segment", "time"))
    training = training.assign({name: training[name].where(kept) for name in work.hidden})
    if work.fixed:
        own = {each.key for each in prepare_problem(training, spec).problem.space.parameters}
        priors = {k: v for k, v in spec.priors_by_key(spec.priors).items() if k.startswith(("beta", "initial_mean"))}
        spec = replace(spec, priors=priors | {k: v for k, v in work.fixed.items() if k in own})
    outcome = fitting.fit(route_for(prepare_problem(training, spec), work.options), seed)
    if work.regional and outcome.tiles is not None:
        outcome = work.regional.given_to(outcome)
    lazy = predict(outcome, target, Request(draws=work.draws, lenient=True), seed)[work.hidden].to_dataarray()
    values = lazy.transpose("variable", "draw", "site", "segment", "time").compute(scheduler="synchronous").values
    values = values[..., Points(target, work.points.dims).real]
    return values if fold.steps is None else values[..., fold.steps]


def _attempt(work: _Work, fold: _Fold, seed: int) -> tuple[Array | str, list[str]]:
    """Return a fold's predictions or its error, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result: Array | str = _predict_fold(work, fold, seed)
        except Exception as error:  # whatever goes wrong in one fold must not lose the others
            result = f"{type(error).__name__}: {error}"
    return result, [str(each.message) for each in caught if issubclass(each.category, UserWarning)]


def _split(
    ds: xr.Dataset, labelled: LabelledProblem, how: Folding, seed: int
) -> tuple[list[_Fold], dict[str, xr.Variable]]:
    """Return the folds, and the coordinates that label the result with them."""
    points, (sites, steps) = labelled.everywhere, labelled.everywhere.shape
    if not (isinstance(how.folds, str) and how.folds == "rolling"):
        site_labels = points.data["site"].values
        positions = labelled.structure.metric.embed(places(points.data).xy)
        heights = [np.nan_to_num(per_row(name, points.numbers(name), site_labels)) for name in labelled.model.heights()]
        labels = folding.site_folds(Points.of(ds), positions, heights, how.folds, how.blocks, how.min_distance, seed)
        folds = [_Fold(name, labels == name) for name in sorted(pd.unique(labels).tolist())]
        return folds, {"fold": xr.Variable("site", labels)}
    if how.min_distance is not None:
        raise ValueError("min_distance applies to folds of sites, not to folds='rolling'.")
    check_count("horizon", how.horizon, 1)
    folds, (numbers, horizons) = [], np.full((2, steps), np.nan)
    for number, window in enumerate(folding.time_folds(points, how.origins, how.horizon)):
        folds.append(_Fold(number, np.ones(sites, dtype=bool), window))
        numbers[window], horizons[window] = number, np.arange(1, len(window) + 1)
    fold, horizon = points.to_xarray(numbers, ()).fillna(-1), points.to_xarray(horizons, ()).fillna(0)
    return folds, {"fold": fold.astype(int).variable, "horizon": horizon.astype(int).variable}


def _run_folds(workers: Workers, work: _Work, folds: list[_Fold], seed: int, progress: bool) -> tuple[Array, str]:
    """Return the (response, draw, site, step) predictions, and an account of the folds that failed."""
    seeds = np.random.default_rng(seed).integers(2**32, size=len(folds)).tolist()
    results = workers.map(_attempt, list(zip(folds, seeds, strict=True)))
    values, failures, notes = np.full((len(work.hidden), work.draws, *work.points.shape), np.nan), [], {}
    shown = tqdm(results, total=len(folds), unit="fold", disable=not progress, leave=False)
    for fold, (result, messages) in zip(folds, shown, strict=True):
        if isinstance(result, str):
            failures.append(f"fold {fold.name!r}: {result}")
        elif fold.steps is None:
            values[:, :, fold.sites] = result
        else:
            values[..., fold.steps] = result
        if messages:
            notes[fold.name] = messages[0]
    if len(failures) == len(folds):
        raise ValueError(f"Every fold failed. The first was {failures[0]}")
    if failures:
        warn(f"{len(failures)} of {len(folds)} folds failed, and their predictions are NaN. {'; '.join(failures)}")
    if notes:
        warn(f"The folds {list(notes)} gave warnings. The first: {next(iter(notes.values()))}", ConvergenceWarning)
    return values, "; ".join(failures)


def _read_options(
    formula: str | Sequence[str], model: Any, given: dict[str, Any], reuse: Outcome | None
) -> tuple[Specification, FitOptions]:
    of_run = [each.name for each in fields(FitOptions)]
    of_model = ["priors", *reusing.OPTIONS]
    known = [*of_model, *of_run, "seed", "progress"]
    if unknown := [name for name in given if name not in known]:
        raise TypeError(f"cross_validate has no option {unknown[0]!r}. It passes these on to each fit: {known}.")
    given = {name: value for name, value in given.items() if value is not None}
    options = FitOptions(**{name: given[name] for name in of_run if name in given})
    stated = {name: given[name] for name in of_model if name in given}
    spec = Specification(formula, model, flat=options.maximises, **stated)
    return spec if reuse is None else reusing.completed(spec, stated, reuse.labelled), options


def _hidden(labelled: LabelledProblem, hide: Any) -> list[str]:
    names = list(labelled.responses) if hide is None else list(dict.fromkeys([hide] if isinstance(hide, str) else hide))
    if not names or set(names) - set(labelled.responses):
        raise ValueError(f"hide= takes one or more of the responses, {list(labelled.responses)}, not {hide!r}.")
    return names


def _observed(labelled: LabelledProblem, hidden: list[str]) -> dict[str, xr.DataArray]:
    """Return the observations and any limits. Several responses lie along a dim."""
    found = {"observed": [labelled.data[name] for name in hidden]}
    if any(labelled.responses[name].censor is not None for name in hidden):
        found["censoring_limit"] = [limits_of(labelled.data, name, labelled.responses[name].censor) for name in hidden]
    if len(hidden) == 1:
        return {name: each for name, (each,) in found.items()}
    along = xr.DataArray(np.array(hidden, dtype=object), dims="response")
    return {
        name: xr.concat(xr.broadcast(*each), along, coords="minimal", compat="override", combine_attrs="drop")
        for name, each in found.items()
    }


def _options_to_refit(route: fitting.Route, draws: int) -> FitOptions:
    """Return the folds' options. They all take tiles or none does, as the whole network would."""
    options = replace(route.options, tiles=route.tiles)
    if route.method != "laplace" or options.draws is not None:
        return options
    # Only the draws that keep their fields are used.
    return replace(options, method="laplace", draws=math.ceil(draws / route.chains))


def _options_to_reuse(reuse: Outcome, options: FitOptions, draws: int) -> FitOptions:
    """Nothing is left to explore, so the draws are independent, unless a chain is asked to draw censored values."""
    if options.method == "mcmc" and len(reuse.labelled.problem.not_normal):
        return options
    if options.maximises:
        return FitOptions("ml", draws, chains=1)
    tiles = reuse.facts.get("tiles", False) if options.tiles is None else options.tiles
    return FitOptions("laplace", draws, chains=1, tiles=tiles)


def cross_validate(
    ds: xr.Dataset,
    formula: str | Sequence[str],
    model: Any,
    how: Folding,
    refit: bool,
    reuse: Outcome | None,
    fit_options: dict[str, Any],
) -> xr.Dataset:
    """Return the held-out draws with the observations and their folds."""
    spec, options = _read_options(formula, model, fit_options, reuse)
    progress = fit_options.get("progress", True)
    seed = settle_seed(fit_options.get("seed"))
    labelled = prepare_checked(ds, spec)
    if reuse is not None:
        reusing.check_agreement(labelled, reuse)
    # With a fit to reuse nothing is explored, so a method's limits on the hyperparameters do not bind.
    route = route_for(labelled, options) if reuse is None else None
    hidden = _hidden(labelled, how.hide)
    points, (sites, steps) = labelled.everywhere, labelled.everywhere.shape
    folds, coords = _split(ds, labelled, how, seed)
    draws = min(KEPT, (options.draws or KEPT) * (options.chains or CHAINS))
    memory.require(
        _DRAW_BYTES * len(hidden) * draws * sites * steps,
        f"{draws} held-out draws at every point",
        "Ask for fewer draws=.",
    )
    if route and not refit:
        reuse = fitting.fit(route, seed, progress=progress)
    if reuse is None:
        assert route is not None
        work = _Work(points, hidden, spec, _options_to_refit(route, draws), {}, None, draws)
        workers = Workers(work, len(folds), np.inf, route.bytes)
        route.announce(workers.count, len(folds))
    else:
        regional = None if reuse.tiles is None else RegionalValues.of(reuse)
        work = _Work(points, hidden, spec, _options_to_reuse(reuse, options, draws), reuse.typical(), regional, draws)
        solver = choose_solver(largest_problem(reuse) if regional else labelled.problem)
        workers = Workers(work, len(folds), np.inf, HELD_AT_ONCE * solver.bytes)
    values, report = _run_folds(workers, work, folds, seed, progress)
    held_out = (points.to_xarray(each, ("draw", "site")) for each in values)
    predicted = {
        name: each.assign_attrs(labelled.data[name].attrs) for name, each in zip(hidden, held_out, strict=True)
    }
    result = xr.Dataset(predicted | _observed(labelled, hidden))
    attrs: dict[str, Any] = {"response": hidden[0]} if len(hidden) == 1 else {"responses": hidden}
    attrs |= {key: labelled.description[key] for key in ("formula", "model")} | {"seed": seed, "failed_folds": report}
    result = result.assign_coords({"draw": np.arange(draws), **coords}).assign_attrs(attrs)
    return conforming(with_crs(result, read_crs(labelled.data)))

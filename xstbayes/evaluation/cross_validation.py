"""Predict each fold from a fit that never saw its values."""

import warnings
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from tqdm.auto import tqdm

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.data import layout
from xstbayes.data.points import Points
from xstbayes.evaluation import folds as folding
from xstbayes.inference import fitting
from xstbayes.inference.result import Fitted
from xstbayes.models.setup import Options, prepare, spelt_out
from xstbayes.parallel import Workers
from xstbayes.prediction.predict import Request, predict
from xstbayes.spatial.crs import places, with_crs
from xstbayes.warn import ConvergenceWarning, warn


@dataclass(frozen=True)
class Folding:
    """How to split the data."""

    folds: Any = None
    min_distance: float | None = None
    blocks: int = 5
    origins: Any = 5
    horizon: int = 1


@dataclass(frozen=True)
class _Work:
    points: Points
    response: str
    options: Options
    run: fitting.Run
    fixed: dict[str, float]
    draws: int


def _first_steps(points: Points, count: int) -> xr.Dataset:
    """Return the data up to a step, in their segments."""
    kept = np.zeros_like(points.real)
    kept[points.real] = np.arange(points.shape[1]) < count
    data = points.data.assign_coords(date=points.data["date"].where(xr.DataArray(kept, dims=("segment", "time"))))
    return layout.canonical(data.isel(segment=kept.any(axis=1), time=kept.any(axis=0)))


def _fold(work: _Work, sites: Array | None, steps: Array | None, seed: int) -> tuple[Array | str, list[str]]:
    """Return (draw, site, step) predictions or the error, and the warnings."""
    data, options = work.points.data, work.options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            if steps is None:
                # The sites stay, with no values, so that a mesh still covers them.
                training = data.assign({work.response: data[work.response].where(xr.DataArray(~sites, dims="site"))})  # type: ignore[operator]
                target, wanted = data.isel(site=sites), slice(None)
            else:
                training, target, wanted = (
                    _first_steps(work.points, steps[0]),
                    _first_steps(work.points, steps[-1] + 1),
                    steps,
                )  # type: ignore[assignment]
            if work.fixed:
                own = {each.key for each in prepare(training, options).problem.space.parameters}
                priors = {k: v for k, v in spelt_out(options.priors).items() if k.startswith(("beta", "initial_mean"))}
                options = replace(options, priors=priors | {k: v for k, v in work.fixed.items() if k in own})
            fitted = fitting.fit(training, options, work.run, seed)
            lazy = predict(fitted, target, Request(draws=work.draws, lenient=True), seed)[work.response]
            values = lazy.transpose("draw", "site", "segment", "time").compute(scheduler="synchronous").values
            result: Array | str = values[:, :, Points(target, work.points.dims).real][:, :, wanted]
        except Exception as error:  # whatever goes wrong in one fold must not lose the others
            result = f"{type(error).__name__}: {error}"
    return result, [str(each.message) for each in caught if issubclass(each.category, UserWarning)]


def _read_options(formula: str, model: Any, given: dict[str, Any]) -> tuple[Options, fitting.Run]:
    of_run, of_model = (
        [each.name for each in fields(fitting.Run)],
        ["transform", "priors", "distance", "units", "censor"],
    )
    known = [*of_model, *of_run, "seed", "progress"]
    if unknown := [name for name in given if name not in known]:
        raise TypeError(f"cross_validate has no option {unknown[0]!r}. It passes these on to each fit: {known}.")
    given = {name: value for name, value in given.items() if value is not None}
    run = fitting.Run(**{name: given[name] for name in of_run if name in given})
    return Options(formula, model, flat=run.maximises, **{name: given[name] for name in of_model if name in given}), run


def cross_validate(
    ds: xr.Dataset,
    formula: str,
    model: Any,
    how: Folding,
    refit: bool,
    reuse: Fitted | None,
    fit_options: dict[str, Any],
) -> xr.Dataset:
    """Return the held-out draws with the observations and their folds."""
    (options, run), progress = _read_options(formula, model, fit_options), fit_options.get("progress", True)
    seed, setup = fitting.settle_seed(fit_options.get("seed")), prepare(ds, options)
    fitting.target_for(setup, run)
    fitting.check_count("horizon", how.horizon, 1)
    points, (sites, steps) = setup.everywhere, setup.everywhere.shape
    if isinstance(how.folds, str) and how.folds == "rolling":
        if how.min_distance is not None:
            raise ValueError("min_distance applies to folds of sites, not to folds='rolling'.")
        windows = folding.time_folds(points, how.origins, how.horizon)
        names, parts = list(range(len(windows))), [(None, window) for window in windows]  # type: list[Any], list[tuple[Any, Any]]
        fold, horizon = np.full(steps, -1), np.zeros(steps, dtype=int)
        for number, window in enumerate(windows):
            fold[window], horizon[window] = number, np.arange(1, len(window) + 1)
        coords = {
            name: points.labelled(1.0 * v, ()).fillna(pad).astype(int).variable
            for name, v, pad in (("fold", fold, -1), ("horizon", horizon, 0))
        }
    else:
        positions = setup.problem.structure.support.metric.embed(places(points.data).xy)
        labels = folding.site_folds(Points.of(ds), positions, how.folds, how.blocks, how.min_distance, seed)
        names = sorted(pd.unique(labels).tolist())
        parts, coords = [(labels == name, None) for name in names], {"fold": xr.Variable("site", labels)}
    draws = min(1000, (run.draws or 1000) * (run.chains or 4))
    memory.require(16 * draws * sites * steps, f"{draws} held-out draws at every point", "Ask for fewer draws=.")
    if reuse is None and not refit:
        reuse = fitting.fit(ds, options, run, seed, progress=progress)
    fixed = {} if reuse is None else reuse.typical()
    if reuse is not None:
        if lacking := [each.key for each in setup.problem.space.parameters if each.key not in fixed]:
            raise ValueError(f"The fit to reuse has no {lacking[0]!r}. It must be of the same model and formula.")
        if not len(setup.problem.censored):  # nothing is left to explore, so the draws are independent
            run = fitting.Run("ml" if run.maximises else "laplace", draws, solver=None)
    workers = Workers(_Work(points, setup.response, options, run, fixed, draws), len(parts), np.inf)
    seeds = np.random.default_rng(seed).integers(2**32, size=len(parts)).tolist()
    results = workers.map(_fold, [(*part, own) for part, own in zip(parts, seeds, strict=True)])

    values, failures, notes = np.full((draws, sites, steps), np.nan), {}, {}  # type: ignore[var-annotated]
    for name, (held, window), (result, messages) in zip(
        names, parts, tqdm(results, total=len(parts), unit="fold", disable=not progress, leave=False), strict=True
    ):
        if isinstance(result, str):
            failures[name] = result
        else:
            values[:, slice(None) if held is None else held, slice(None) if window is None else window] = result
        if messages:
            notes[name] = messages[0]
    report = "; ".join(f"fold {name!r}: {error}" for name, error in failures.items())
    if len(failures) == len(parts):
        raise ValueError(f"Every fold failed. The first was fold {names[0]!r}: {failures[names[0]]}")
    if failures:
        warn(f"{len(failures)} of {len(parts)} folds failed, and their predictions are NaN. {report}")
    if notes:
        warn(f"The folds {list(notes)} gave warnings. The first: {next(iter(notes.values()))}", ConvergenceWarning)
    observed = setup.data[setup.response]
    result = xr.Dataset(
        {setup.response: points.labelled(values, ("draw", "site")).assign_attrs(observed.attrs), "observed": observed}
    )
    attrs = {
        "response": setup.response,
        "formula": options.formula,
        "model": repr(setup.model),
        "seed": seed,
        "failed_folds": report,
    }
    return with_crs(result.assign_coords(draw=np.arange(draws), **coords).assign_attrs(attrs), setup.places.crs)

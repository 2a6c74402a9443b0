"""Closed-form means and variances, at one value of the hyperparameters."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.components.cells import Cells
from xstbayes.components.cross_covariance import CrossCovariance
from xstbayes.components.timeline import Timeline
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.linalg import forward
from xstbayes.gaussian.solvers.base import inner
from xstbayes.gaussian.solvers.choice import Choice
from xstbayes.gaussian.system import FieldTerm, SiteTerm
from xstbayes.inference.conditioning import conditioned
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.likelihoods.correlated import CorrelatedErrors, patterns, regression
from xstbayes.parallel import one_thread
from xstbayes.parameters.parameter import Values
from xstbayes.prediction.blocks import Block, ReadBlock, Reader
from xstbayes.prediction.chunking import arranged, check_places
from xstbayes.prediction.graph import Graph, Output, chunk_sizes
from xstbayes.prediction.needs import Needs
from xstbayes.prediction.targets import read_targets
from xstbayes.problem.problem import Problem
from xstbayes.results.outcome import Outcome

ESTIMATORS = ("ml", "unbiased", "minimum")
# The largest arrays of a block hold about this many values, but a block has at least so many cells.
_VALUES, _FEWEST_CELLS = 2**22, 16
# A cell's steps are solved for up to so many at a time, since the covariance among them is formed too.
_MOST_STEPS = 64
# The sites' own directions are only solved for if they fit in so many batches.
_MOST_BATCHES = 8
_MEANINGS = {
    "estimate": "kriging mean",
    "variance": "kriging variance",
    "trend": "regression",
    "structured": "regression and coefficient fields",
    "original": "estimate",
    "original_mspe": "mean squared prediction error",
}
# Besides one for each variogram, about this many (step, step) matrices are held at once.
_WORK_MATRICES = 4


@dataclass(frozen=True)
class _KrigingJob:
    problem: Problem
    values: Values
    choice: Choice
    timeline: Timeline
    reader: Reader
    noisy: bool
    average: bool
    estimator: str
    shifts: tuple[float | None, ...]  # what is added to each response's exponential, if its scale is logarithmic
    names: tuple[str, ...]
    response: int = 0

    @property
    def shift(self) -> float | None:
        return self.shifts[self.response]


@dataclass(frozen=True)
class _Solved:
    conditional: Conditional
    coefficients: Array
    lower: Array  # the factor of the coefficients' precision
    weights: Array  # Σ⁻¹ of the residuals, then of each column


def _solve(job: _KrigingJob) -> _Solved:
    problem = job.problem
    with one_thread():
        mean, conditional = problem.mean(job.values), conditioned(problem, job.values, job.choice)
        gamma, lower = conditional.coefficient_moments()
        residuals = conditional.response - conditional.trend(gamma)
        weights = conditional.solve(np.concatenate([residuals[None], mean.regression.columns]))
    return _Solved(conditional, mean.origin + problem.coefficients.basis @ gamma, lower, weights)


def _covariance(
    conditional: Conditional, terms: list[CrossCovariance], cell: int, functionals: Array
) -> tuple[Array, Array]:
    """Return the prior covariance of weighted sums of one cell's steps, and that with the coefficients known."""
    columns = sum(term.columns(cell, functionals) for term in terms)
    prior = np.sum([term.prior(cell, functionals) for term in terms], axis=0)
    return prior, prior - inner(columns, conditional.solve(columns))  # type: ignore[arg-type]


def _at_steps(conditional: Conditional, terms: list[CrossCovariance], cell: int, steps: Array) -> Array:
    """Return the same two variances, at some of one cell's steps."""
    batch, found = min(max(_VALUES // terms[0].at_sites.size, 1), _MOST_STEPS), []
    for part in np.array_split(steps, math.ceil(len(steps) / batch)):
        picks = 1.0 * (part[:, None] == np.arange(terms[0].at_cells.shape[1]))
        found.append([each.diagonal() for each in _covariance(conditional, terms, cell, picks)])
    return np.hstack(found)


def _variances(conditional: Conditional, terms: list[CrossCovariance]) -> tuple[Array, Array]:
    """Return the (cell, step) prior variance, and that given the data with the coefficients known."""
    field, *others = terms
    if conditional.separates and len(others) == len(conditional.system.site_terms):
        assert field.space is not None

        def with_sites(step: int) -> Array:
            return np.hstack([term.at_cells[:, step, None] * term.space for term in others]).T

        prior = np.sum([term.prior_variances() for term in terms], axis=0)
        return prior, prior - conditional.explained(field.space, field.time, with_sites)
    (cells, steps), (sites, fitted) = terms[0].at_cells.shape, terms[0].at_sites.shape
    rank = sum(1 if term.space is None else sites for term in terms)
    batch = max(_VALUES // (sites * fitted), 1)
    prior, known = np.empty((2, cells, steps))
    few = cells <= rank or rank > _MOST_BATCHES * batch
    if any(term.filter.order for term in terms) or (few and cells <= steps):
        for cell in range(cells):
            prior[cell], known[cell] = _at_steps(conditional, terms, cell, np.arange(steps))
        return prior, known
    prior[:] = np.sum([term.prior_variances() for term in terms], axis=0)
    if few:
        for step, part in itertools.product(range(steps), np.array_split(np.arange(cells), math.ceil(cells / batch))):
            columns = np.sum([term.columns_at(part, step) for term in terms], axis=0)
            known[part, step] = prior[part, step] - (columns * conditional.solve(columns)).sum(axis=(1, 2))
        return prior, known
    # Many cells share the few directions that the sites span, so those are solved for instead.
    for step in range(steps):
        spans = [np.ones((1, sites)) if term.space is None else np.eye(sites) for term in terms]
        columns = np.concatenate(
            [span[:, :, None] * (t.at_sites * t.time[step]) for span, t in zip(spans, terms, strict=True)]
        )
        loadings = np.hstack([t.at_cells[:, step, None] * (1.0 if t.space is None else t.space) for t in terms])
        known[:, step] = prior[:, step] - (loadings @ inner(columns, conditional.solve(columns)) * loadings).sum(axis=1)
    return prior, known


def _log_normal(estimator: str, mean: Array, known: Array, unknown: Array, bias: Array) -> tuple[Array, Array]:
    """Return the estimate of exp(y), and the level by which its error scales."""
    if estimator == "ml":
        return np.exp(mean + known / 2), np.exp(mean + known / 2)
    level = np.exp(mean + unknown / 2 - bias)
    return level * np.exp(-bias) if estimator == "minimum" else level, level


def _relative_error(estimator: str, prior: Array, known: Array, unknown: Array, bias: Array, mirrored: Array) -> Array:
    """Return the errors' covariance over the product of their levels. `mirrored` is `bias` transposed."""
    if estimator == "unbiased":
        return np.exp(prior) * (1 - (np.exp(bias) + np.exp(mirrored) - np.exp(bias + mirrored)) * np.exp(-unknown))
    return -np.exp(prior) * np.expm1(-known if estimator == "ml" else -unknown)


def _errors(job: _KrigingJob, cells: Cells) -> tuple[Array, list[CrossCovariance]]:
    """Return the (cell, step) variance of errors that are new, and the covariance of any others with the data.

    No error is new at a fitted site and step where only some responses were measured. The gaps' errors depend on
    the measured ones, and a replicate's depends on the gaps', as in the draws.
    """
    problem, timeline, shape = job.problem, job.timeline, cells.features.shape[1:]
    likelihood, steps = problem.structure.likelihood, timeline.fitted_steps
    if not job.noisy:
        return np.zeros(shape), []
    if not isinstance(likelihood, CorrelatedErrors):
        family = likelihood.given(job.values, cells.features, timeline.numbers[timeline.working])
        return np.broadcast_to(family.error_variance, shape), []
    rows, covariance, sites = likelihood.responses, likelihood.covariance(job.values), cells.where.sites
    seen = (rows.table(problem.frame.observed) == 1)[:, sites][..., steps] & (sites[:, None] >= 0) & (steps >= 0)
    variance = np.full(len(cells), covariance[job.response, job.response])
    time, at_sites = 1.0 * (steps[:, None] == np.arange(problem.response.shape[1])), np.ones(problem.response.shape)
    linked = []
    for measured, points in patterns(seen.reshape(len(seen), -1)):
        if measured.any() and not measured.all():
            slopes, _ = regression(covariance, np.array([job.response]), ~measured)
            space = (sites[:, None] == rows.site_of) * (slopes[0] @ covariance[~measured])[rows.response_of]
            at_cells = np.zeros(shape)
            at_cells.flat[points] = 1.0
            linked.append(CrossCovariance(timeline, space, variance, time, np.eye(len(steps)), at_cells, at_sites))
    return variance[:, None] * (seen.all(axis=0) | ~seen.any(axis=0)), linked


def _moments(job: _KrigingJob, solved: _Solved, read: ReadBlock) -> dict[str, Array]:
    """Return each variable as (cell, segment) averages, or as (cell, segment, time)."""
    structure, timeline, conditional, cells = job.problem.structure, job.timeline, solved.conditional, read.cells
    if structure.responses:
        own_terms, features = structure.responses.terms[job.response], np.zeros(cells.features.shape)
        features[own_terms] = cells.features[own_terms]
        cells = replace(cells, features=features, response=job.response)
    covariates = structure.trend.covariates(job.values, cells.features, timeline.lengths)
    design = structure.trend.columns(covariates, job.problem.coefficients.terms, timeline.starts_as)
    trend = structured = np.tensordot(solved.coefficients, design, 1) + structure.likelihood.offsets(cells.features)
    terms, total = [], np.zeros((len(solved.weights), *trend.shape))
    for component, term in zip(structure.components, conditional.system.terms, strict=True):
        own = component.cross_covariances(job.values, term, cells, covariates)
        kriged = np.sum([each.contract(solved.weights) for each in own], axis=0)
        terms += own
        total += kriged
        if component.features or component.kind is SiteTerm:
            structured = structured + kriged[0]
    noise, linked = _errors(job, cells)
    for each in linked:
        total += each.contract(solved.weights)
    results = {"estimate": trend + total[0], "trend": trend, "structured": structured}
    # Whitened by the coefficients' precision: the design, and what kriging leaves of it.
    free = np.tensordot(job.problem.coefficients.basis.T, design, 1)
    whole, left = (
        forward(solved.lower, each.reshape(len(each), trend.size)).reshape(each.shape)
        for each in (free, free - total[1:])
    )
    if read.unknown is not None:
        results = {name: np.where(read.unknown[job.response], np.nan, values) for name, values in results.items()}
    if job.average:
        return _averages(job, conditional, terms + linked, results, whole, left, noise)
    prior, known = _variances(conditional, terms)
    is_linked = sum((term.at_cells for term in linked), np.zeros(trend.shape))
    for cell in np.flatnonzero(is_linked.any(axis=1)).tolist():
        steps = np.flatnonzero(is_linked[cell])
        prior[cell, steps], known[cell, steps] = _at_steps(conditional, terms + linked, cell, steps)
    prior, known = (np.maximum(each, 0.0) + noise for each in (prior, known))
    unknown, bias = known + (left**2).sum(axis=0), (left * whole).sum(axis=0)
    results["variance"] = np.where(np.isnan(results["estimate"]), np.nan, known if job.estimator == "ml" else unknown)
    if job.shift is not None:
        original, level = _log_normal(job.estimator, results["estimate"], known, unknown, bias)
        results["original"] = original + job.shift
        results["original_mspe"] = level**2 * _relative_error(job.estimator, prior, known, unknown, bias, bias)
    return {name: timeline.unfold(values) for name, values in results.items()}


def _averages(
    job: _KrigingJob,
    conditional: Conditional,
    terms: list[CrossCovariance],
    means: dict[str, Array],
    whole: Array,
    left: Array,
    noise: Array,
) -> dict[str, Array]:
    cells, steps = noise.shape
    results = {name: np.full((cells, len(job.timeline.segments)), np.nan) for name in job.names}
    for segment, own in enumerate(job.timeline.segments):
        if not len(own):
            continue
        for name, values in means.items():
            results[name][:, segment] = values[:, own].mean(axis=1)
        # The original scale needs the covariance of every two steps. Otherwise their mean alone will do.
        picks = 1.0 * (own[:, None] == np.arange(steps))
        functionals = picks.mean(axis=0, keepdims=True) if job.shift is None else picks
        for cell in np.flatnonzero(~np.isnan(results["estimate"][:, segment])).tolist():
            errors = functionals * noise[cell] @ functionals.T
            prior, known = (each + errors for each in _covariance(conditional, terms, cell, functionals))
            own_left = left[:, cell] @ functionals.T
            unknown, bias = known + own_left.T @ own_left, own_left.T @ (whole[:, cell] @ functionals.T)
            results["variance"][cell, segment] = max((known if job.estimator == "ml" else unknown).mean(), 0.0)
            if job.shift is not None:
                diagonals = (each.diagonal() for each in (known, unknown, bias))
                original, level = _log_normal(job.estimator, means["estimate"][cell, own], *diagonals)
                error = level @ _relative_error(job.estimator, prior, known, unknown, bias, bias.T) @ level
                results["original"][cell, segment] = original.mean() + job.shift
                results["original_mspe"][cell, segment] = error / len(own) ** 2
    return results


def _krige_block(job: _KrigingJob, solved: _Solved, block: Block, *parts: Array) -> dict[str, Array]:
    read, shape = job.reader(block, parts), job.timeline.real.shape[: 1 if job.average else 2]
    results = {name: np.full((len(read.rows), len(job.shifts), *shape), np.nan) for name in job.names}
    with one_thread():
        for response in range(len(job.shifts)) if len(read.rows) else ():
            for name, values in _moments(replace(job, response=response), solved, read).items():
                results[name][:, response] = values
    return {name: block.spread_out(values, read.rows, 0) for name, values in results.items()}


def krige(outcome: Outcome, target: Any, latent: bool, average: Any, estimator: str, chunks: Any) -> xr.Dataset:
    """Return the lazy moments."""
    labelled, problem = outcome.labelled, outcome.labelled.problem
    if estimator not in ESTIMATORS:
        raise ValueError(f"Unknown estimator {estimator!r}. Choose from {list(ESTIMATORS)}.")
    if not isinstance(average, str | bool | None) or average not in (None, False, True, "time", "segment", "mean"):
        raise ValueError(
            f"average must be 'time' or None, not {average!r}. It averages over each of the target's segments."
        )
    if len(problem.censored):
        raise ValueError("Censored values leave no closed form. Use fit.predict, and take the draws' moments.")
    targets = read_targets(outcome, target, Needs.of_signal(noisy=not latent))
    if average:
        targets.warn_if_pooled("average")
    shifts = tuple({"log": 0.0, "log1p": -1.0}.get(each.name) for each in labelled.transforms)
    names = tuple(name for name in _MEANINGS if set(shifts) != {None} or not name.startswith("original"))
    reader, timeline = Reader.of(labelled, targets), targets.timeline
    choice = choose_solver(problem, kriged=int(targets.inside.sum()) * len(timeline.working))
    job = _KrigingJob(
        problem, outcome.typical(), choice, timeline, reader, not latent, bool(average), estimator, shifts, names
    )
    variograms = sum(len(each.variograms) for each in labelled.structure.of(FieldTerm))
    steps = max(span.reach for span in timeline.spans) + problem.response.shape[1]
    memory.require(8 * (variograms + _WORK_MATRICES) * steps**2, "Kriging over these times", "Use fit.predict instead.")
    values_a_cell = (timeline.width + len(problem.response)) * (len(problem.coefficients.fixed) + 1) * variograms
    sizes = chunk_sizes(targets, max(_VALUES // values_a_cell, _FEWEST_CELLS), chunks, {})
    graph = Graph(targets, sizes, targets.inside)
    check_places(outcome, graph, reader)
    shared = graph.share("job", job)
    solved = graph.add("solve", (), _solve, shared)
    results = {
        number: graph.add("krige", number, _krige_block, shared, solved, *inputs) for number, inputs in graph.inputs()
    }

    dims = ("response", "segment") if average else ("response", "segment", "time")
    after, outputs = dict(zip(dims, (len(shifts), *timeline.real.shape), strict=False)), {}
    for name in names:
        subject, units = labelled.signal_attrs(original=name.startswith("original"))
        if units and name in ("variance", "original_mspe"):
            units = {"units": f"({units['units']})^2"}
        outputs[name] = Output({}, after, {"long_name": targets.described(f"{_MEANINGS[name]} of {subject}"), **units})
    variables = arranged(graph.variables(results, outputs), targets)
    return labelled.by_response(targets.label(variables, {"estimator": estimator, "latent": int(latent)}))

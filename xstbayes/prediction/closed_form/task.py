"""A kriging task: from the data and a block of places to their means and variances in closed form.

This is universal kriging, at one value of the hyperparameters. For a point with the design x, the prior variance K
and the covariance k with the data:

    mean                 m = xᵀβ + o + kᵀ Σ⁻¹ e
    simple variance      v = K − kᵀ Σ⁻¹ k
    universal variance   w = v + dᵀ P⁻¹ d,    where d = x − Xᵀ Σ⁻¹ k
    bias                 Λ = dᵀ P⁻¹ x,        which only the log-normal estimators need

Notation, with the names in the code:

    Σ    the data's covariance, with which the `conditional` solves
    X    the data's design
    β    the `coefficients`, at their mean given the data
    P    their precision, Xᵀ Σ⁻¹ X plus that of their prior, and L its Cholesky factor, `precision_root`
    e    the data's `residuals` from their trend
    o    the offset
    k    a sum of `terms`, each a product of space and time
    d    the part of the design that kriging leaves `unexplained`

In P, d and Λ, the design is that of the free coefficients, in the basis in which the solvers see them.
In `gaussian.conditional`, this Σ is called C, and this L is L_ββ.

A *cell* is a place to predict at. The *working* steps are the target's, with any earlier ones that a trend with lags
needs. The *nodes* are the sites, the knots or the vertices that hold a field.

The stages are:

1. `solve_data` finds β, Σ⁻¹ e and Σ⁻¹ X. That does not depend on the places, so all the blocks share one such task.
2. `krige_block` reads a block's features, and takes each response through the stages below.
3. `_kriged_means` finds m, L⁻¹ x and L⁻¹ d.
4. `_at_each_step` adds the variances. Or `_averaged_in_time` gives the same for the mean over each segment.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.components.cells import Cells
from xstbayes.components.cross_covariance import CrossCovariance
from xstbayes.components.timeline import Timeline
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.linalg import forward
from xstbayes.gaussian.solvers.choice import Choice
from xstbayes.gaussian.system import SiteTerm
from xstbayes.inference.conditioning import conditioned
from xstbayes.parallel import one_thread
from xstbayes.parameters.parameter import Values
from xstbayes.prediction.closed_form import log_normal, variances
from xstbayes.prediction.closed_form.errors import TargetErrors
from xstbayes.prediction.closed_form.log_normal import KrigingMoments
from xstbayes.prediction.targets.blocks import Block, BlockFeatures
from xstbayes.prediction.targets.reader import BlockReader
from xstbayes.problem.problem import Problem


@dataclass(frozen=True)
class KrigingJob:
    """All that a task needs but the data and its block. It is in the graph once."""

    timeline: Timeline
    reader: BlockReader
    noisy: bool  # whether the moments are of an observation, and not of the signal
    average: bool  # whether they are of the mean over each segment
    estimator: str  # "ml" reports the simple variance v, and the others the universal one, w
    shifts: tuple[float | None, ...]  # exp(y) + shift undoes a response's transform: 0 for log, −1 for log1p, else None
    names: tuple[str, ...]  # of the results

    @property
    def shape_at_a_place(self) -> tuple[int, ...]:
        """That of each result: (response, segment[, time])."""
        segments, times = self.timeline.real.shape
        return (len(self.shifts), segments) if self.average else (len(self.shifts), segments, times)


@dataclass(frozen=True)
class SolvedData:
    """What kriging needs of the data, at whatever places."""

    problem: Problem
    values: Values  # of the hyperparameters
    conditional: Conditional
    coefficients: Array  # β
    precision_root: Array  # L
    weights: Array  # (1 + free coefficient, site, fitted step): Σ⁻¹ e, and then Σ⁻¹ X


@dataclass(frozen=True)
class _KrigedMeans:
    """One response's means at a block's cells, with what its variances are made from."""

    means: dict[str, Array]  # (cell, working step), by the name of their result
    terms: list[CrossCovariance]  # of the components
    errors: TargetErrors
    whitened_design: Array  # (free coefficient, cell, working step): L⁻¹ x
    whitened_unexplained: Array  # the same shape: L⁻¹ d
    shift: float | None  # what is added to the exponential, if the scale is logarithmic


def solve_data(
    problem: Problem,
    values: Values,
    choice: Choice,
    coefficient_moments: Callable[[Conditional], tuple[Array, Array]] = Conditional.coefficient_moments,
) -> SolvedData:
    """Stage 1: factorise Σ, estimate the coefficients, and solve for the residuals and the design.

    A tile has `coefficient_moments` of its own, since the whole network informs its coefficients.
    """
    with one_thread():
        mean = problem.mean(values)
        conditional = conditioned(problem, values, choice)
        free_coefficients, precision_root = coefficient_moments(conditional)
        residuals = conditional.response - conditional.trend(free_coefficients)
        weights = conditional.solve(np.concatenate([residuals[None], mean.regression.columns]))
    coefficients = mean.origin + problem.coefficients.basis @ free_coefficients
    return SolvedData(problem, values, conditional, coefficients, precision_root, weights)


def krige_block(job: KrigingJob, solved: SolvedData, block: Block, *variables: Array) -> dict[str, Array]:
    """Stage 2: return each result's (*place dims, response, segment[, time]) block, given the target's `variables`."""
    features = job.reader.read(block, variables)
    results = {name: np.full((len(features.rows), *job.shape_at_a_place), np.nan) for name in job.names}
    if len(features.rows):
        with one_thread():
            for response in range(len(job.shifts)):
                for name, values in _krige_response(job, solved, features, response).items():
                    results[name][:, response] = values
    return {name: block.spread_out(values, features.rows, axis=0) for name, values in results.items()}


def _krige_response(job: KrigingJob, solved: SolvedData, features: BlockFeatures, response: int) -> dict[str, Array]:
    kriged = _kriged_means(job, solved, features, response)
    if job.average:
        return _averaged_in_time(job, solved.conditional, kriged)
    return _at_each_step(job, solved.conditional, kriged)


def _kriged_means(job: KrigingJob, solved: SolvedData, features: BlockFeatures, response: int) -> _KrigedMeans:
    """Stage 3: return m = xᵀβ + o + kᵀ Σ⁻¹ e, with L⁻¹ x and L⁻¹ d."""
    problem = solved.problem
    structure = problem.structure
    cells = _for_response(problem, features.cells, response)
    covariates = structure.trend.covariates(solved.values, cells.features, job.timeline.lengths)
    design = structure.trend.columns(covariates, problem.coefficients.terms, job.timeline.starts_as)
    trend = np.tensordot(solved.coefficients, design, 1) + structure.likelihood.offsets(cells.features)

    # Krige the residuals and the design's columns together: kᵀ Σ⁻¹ e, and then kᵀ Σ⁻¹ X.
    kriged = np.zeros((len(solved.weights), *trend.shape))
    terms = []
    structured = trend  # which gains the varying coefficients and the terms that are constant in time
    for component, system_term in zip(structure.components, solved.conditional.system.terms, strict=True):
        component_terms = component.cross_covariances(solved.values, system_term, cells, covariates)
        through_component = np.sum([term.contract(solved.weights) for term in component_terms], axis=0)
        terms += component_terms
        kriged += through_component
        if component.features or component.kind is SiteTerm:
            structured = structured + through_component[0]
    errors = TargetErrors.of(problem, solved.values, cells) if job.noisy else TargetErrors.none(cells)
    for term in errors.with_data:
        kriged += term.contract(solved.weights)
    kriged_residuals = kriged[0]
    kriged_design = kriged[1:]

    means = {"estimate": trend + kriged_residuals, "trend": trend, "structured": structured}
    if features.unknown is not None:
        means = {name: np.where(features.unknown[response], np.nan, values) for name, values in means.items()}

    def whitened(columns: Array) -> Array:
        """Return L⁻¹ times (free coefficient, cell, working step) columns."""
        flat = columns.reshape(len(columns), trend.size)
        return forward(solved.precision_root, flat).reshape(columns.shape)

    free_design = np.tensordot(problem.coefficients.basis.T, design, 1)
    return _KrigedMeans(
        means=means,
        terms=terms,
        errors=errors,
        whitened_unexplained=whitened(free_design - kriged_design),
        whitened_design=whitened(free_design),
        shift=job.shifts[response],
    )


def _for_response(problem: Problem, cells: Cells, response: int) -> Cells:
    """Return the cells as one of several responses sees them, with the other responses' features at 0."""
    responses = problem.structure.responses
    if not responses:
        return cells
    terms = responses.terms[response]
    features = np.zeros(cells.features.shape)
    features[terms] = cells.features[terms]
    return replace(cells, features=features, response=response)


def _at_each_step(job: KrigingJob, conditional: Conditional, kriged: _KrigedMeans) -> dict[str, Array]:
    """Stage 4: return each result as (cell, segment, time)."""
    moments = _moments_at_points(conditional, kriged)
    mean = kriged.means["estimate"]
    results = dict(kriged.means)
    results["variance"] = np.where(np.isnan(mean), np.nan, moments.variance(job.estimator))
    if kriged.shift is not None:
        original, level = log_normal.estimate(job.estimator, mean, moments)
        results["original"] = original + kriged.shift
        results["original_mspe"] = level**2 * log_normal.relative_error(job.estimator, moments, among_steps=False)
    return {name: job.timeline.unfold(values) for name, values in results.items()}


def _moments_at_points(conditional: Conditional, kriged: _KrigedMeans) -> KrigingMoments:
    """Return K, v, w = v + |L⁻¹ d|² and Λ = (L⁻¹ d)ᵀ L⁻¹ x, each as (cell, working step)."""
    errors = kriged.errors
    at_points = variances.at_points(conditional, kriged.terms)
    # The points whose errors are correlated with the data are solved for again, with those errors' terms.
    is_correlated = np.zeros(errors.new_variance.shape, dtype=bool)
    for term in errors.with_data:
        is_correlated |= term.at_cells != 0
    for cell in np.flatnonzero(is_correlated.any(axis=1)).tolist():
        steps = np.flatnonzero(is_correlated[cell])
        variances.fill_cell(at_points, conditional, kriged.terms + errors.with_data, cell, steps)

    # Rounding may leave a variance just below 0, as at a fitted site.
    prior = np.maximum(at_points.prior, 0.0) + errors.new_variance
    simple = np.maximum(at_points.simple, 0.0) + errors.new_variance
    universal = simple + (kriged.whitened_unexplained**2).sum(axis=0)
    bias = (kriged.whitened_unexplained * kriged.whitened_design).sum(axis=0)
    return KrigingMoments(prior, simple, universal, bias)


def _averaged_in_time(job: KrigingJob, conditional: Conditional, kriged: _KrigedMeans) -> dict[str, Array]:
    """Stage 4 for averages: return each result as (cell, segment).

    The variance of a mean over n steps is the mean of their n × n covariance, on either scale.
    """
    cell_count, step_count = kriged.errors.new_variance.shape
    results = {name: np.full((cell_count, len(job.timeline.segments)), np.nan) for name in job.names}
    for segment, steps in enumerate(job.timeline.segments):
        if not len(steps):
            continue
        for name, values in kriged.means.items():
            results[name][:, segment] = values[:, steps].mean(axis=1)
        # The original scale needs the covariance of every two steps. Otherwise their mean alone will do.
        functionals = variances.picking(steps, step_count)
        if kriged.shift is None:
            functionals = functionals.mean(axis=0, keepdims=True)

        known_cells = np.flatnonzero(~np.isnan(results["estimate"][:, segment]))
        for cell in known_cells.tolist():
            moments = _moments_of_sums(conditional, kriged, cell, functionals)
            results["variance"][cell, segment] = max(moments.variance(job.estimator).mean(), 0.0)
            if kriged.shift is not None:
                mean = kriged.means["estimate"][cell, steps]
                original, level = log_normal.estimate(job.estimator, mean, moments.diagonals())
                error_of_sum = level @ log_normal.relative_error(job.estimator, moments, among_steps=True) @ level
                results["original"][cell, segment] = original.mean() + kriged.shift
                results["original_mspe"][cell, segment] = error_of_sum / len(steps) ** 2
    return results


def _moments_of_sums(conditional: Conditional, kriged: _KrigedMeans, cell: int, functionals: Array) -> KrigingMoments:
    """Return K, v, w and Λ as matrices among weighted sums of one cell's steps, given their (sum, step) weights."""
    new_errors = (functionals * kriged.errors.new_variance[cell]) @ functionals.T
    among_sums = variances.of_sums(conditional, kriged.terms + kriged.errors.with_data, cell, functionals)
    unexplained = kriged.whitened_unexplained[:, cell] @ functionals.T
    design = kriged.whitened_design[:, cell] @ functionals.T
    simple = among_sums.simple + new_errors
    return KrigingMoments(
        prior=among_sums.prior + new_errors,
        simple=simple,
        universal=simple + unexplained.T @ unexplained,
        bias=unexplained.T @ design,
    )

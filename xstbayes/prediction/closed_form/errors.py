"""What the errors of an observation add to its kriging moments.

An error is usually new: it is independent of the data, and only adds its variance.

Among several responses, no error is new at a fitted site and step where only some of them were measured. There the
gaps' errors depend on the measured ones, and a replicate's error depends on the gaps', as in the draws. With T the
errors' covariance between the responses and g the gaps, the error of response j then has the covariance

    T[j, g] T[g, g]⁻¹ T[g, i]

with the data's error of response i. That is kriged like one more component.
"""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.components.cells import Cells
from xstbayes.components.cross_covariance import CrossCovariance
from xstbayes.likelihoods.correlated import CorrelatedErrors, patterns, regression
from xstbayes.parameters.parameter import Values
from xstbayes.prediction.closed_form.variances import picking
from xstbayes.problem.problem import Problem


@dataclass(frozen=True)
class TargetErrors:
    """The errors of one response at some cells."""

    new_variance: Array  # (cell, working step), which is 0 where the error is not new
    with_data: list[CrossCovariance]  # of the errors that are not new, with a term for each pattern of gaps

    @classmethod
    def none(cls, cells: Cells) -> "TargetErrors":
        """Return the errors of a latent prediction."""
        return cls(np.zeros(cells.features.shape[1:]), [])

    @classmethod
    def of(cls, problem: Problem, values: Values, cells: Cells) -> "TargetErrors":
        """Return the errors of an observation of `cells.response`, at these `values` of the hyperparameters."""
        likelihood = problem.structure.likelihood
        if isinstance(likelihood, CorrelatedErrors):
            return _among_responses(problem, likelihood, values, cells)
        timeline = cells.timeline
        family = likelihood.given(values, cells.features, timeline.numbers[timeline.working])
        return cls(np.broadcast_to(family.error_variance, cells.features.shape[1:]), [])


def _among_responses(problem: Problem, likelihood: CorrelatedErrors, values: Values, cells: Cells) -> TargetErrors:
    rows = likelihood.responses  # which says the site and the response of each row of the data
    covariance = likelihood.covariance(values)
    variance = np.full(len(cells), covariance[cells.response, cells.response])
    sites = cells.where.sites
    steps = cells.timeline.fitted_steps

    # Where each response was measured, as (response, cell, working step).
    observed = rows.table(problem.frame.observed) == 1
    is_measured = observed[:, sites][..., steps] & (sites[:, None] >= 0) & (steps >= 0)

    # An error is only correlated with those at the same site and step.
    same_step = picking(steps, problem.response.shape[1])
    at_sites = np.ones(problem.response.shape)
    with_data = []
    for measured, points in patterns(is_measured.reshape(len(is_measured), -1)):
        if measured.all() or not measured.any():
            continue
        gaps = ~measured
        slopes, _ = regression(covariance, np.array([cells.response]), gaps)
        through_gaps = slopes[0] @ covariance[gaps]
        space = (sites[:, None] == rows.site_of) * through_gaps[rows.response_of]
        at_cells = np.zeros(cells.features.shape[1:])
        at_cells.flat[points] = 1.0
        among_steps = np.eye(len(steps))
        with_data.append(CrossCovariance(cells.timeline, space, variance, same_step, among_steps, at_cells, at_sites))

    is_new = is_measured.all(axis=0) | ~is_measured.any(axis=0)
    return TargetErrors(variance[:, None] * is_new, with_data)

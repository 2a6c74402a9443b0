"""The coordinates in which the emulator takes the likelihood to be nearly quadratic.

They are offsets from a peak on the unconstrained scale, except where errors are correlated between responses. The
data see only the covariances of those errors, so the covariances are nearly normal, while the correlation of a small
variance is far from it. So the nuggets and their correlations are replaced by the entries of their covariance matrix.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.objective import Objective
from xstbayes.likelihoods.likelihood import Likelihood
from xstbayes.parameters.parameter import Parameter
from xstbayes.parameters.responses import from_partial_correlations, pairs


def offsets_from(objective: Objective, points: Array, centre: Array) -> Array:
    """Return how far the (point, costly parameter) values are from a `centre`."""
    space = objective.problem.space
    likelihood = objective.problem.structure.likelihood
    column_of = {space.free[place]: column for column, place in enumerate(objective.costly)}
    if not any(parameter in column_of for parameter in likelihood.correlation):
        return points - centre

    rows = np.vstack([centre, points])
    values = {}
    for parameter in likelihood.parameters:
        if parameter in column_of:
            constraint = space.constraints[space.free.index(parameter)]
            values[parameter] = constraint.value(rows[:, column_of[parameter]])
        else:
            values[parameter] = np.full(len(rows), space.fixed.get(parameter.key, np.nan))

    entries = _relative_covariances(likelihood, values)
    for entry, parameter in enumerate(likelihood.parameters):
        if parameter in column_of:
            rows[:, column_of[parameter]] = entries[:, entry]
    return rows[1:] - rows[0]


def _relative_covariances(likelihood: Likelihood, values: dict[Parameter, Array]) -> Array:
    """Return the errors' (row, entry) variances and then covariances, in the standard deviations of the first row.

    `values` has each parameter's value in every row. A correlation's value is its partial correlation.
    """
    variances = np.column_stack([values[nugget] / values[nugget][0] for nugget in likelihood.nuggets])
    partials = np.column_stack([values[parameter] for parameter in likelihood.correlation])
    first, second = pairs(len(likelihood.correlation))
    covariances = from_partial_correlations(partials) * np.sqrt(variances[:, first] * variances[:, second])
    return np.hstack([variances, covariances])

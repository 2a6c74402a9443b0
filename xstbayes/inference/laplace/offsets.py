"""The coordinates in which the emulator takes the likelihood to be nearly quadratic."""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.objective import Objective
from xstbayes.parameters.responses import from_partial_correlations, pairs


def offsets_from(objective: Objective, points: Array, centre: Array) -> Array:
    """Return how far the (point, costly parameter) values are from a `centre`.

    Errors that are correlated between responses count by their covariances. The data see only those, so they are
    nearly normal, where the correlation of a small variance is far from it.
    """
    space, likelihood = objective.problem.space, objective.problem.structure.likelihood
    columns = {space.free[place]: column for column, place in enumerate(objective.costly)}
    if not columns.keys() & set(likelihood.correlation):
        return points - centre
    rows = np.vstack([centre, points])
    values = {each: np.full(len(rows), space.fixed.get(each.key, np.nan)) for each in likelihood.parameters}
    free = [each for each in likelihood.parameters if each in columns]
    values |= {each: space.constraints[space.free.index(each)].value(rows[:, columns[each]]) for each in free}
    variances = np.column_stack([values[each] / values[each][0] for each in likelihood.nuggets])
    correlations = from_partial_correlations(np.column_stack([values[each] for each in likelihood.correlation]))
    first, second = pairs(len(likelihood.correlation))
    entries = np.hstack([variances, correlations * np.sqrt(variances[:, first] * variances[:, second])])
    for each in free:
        rows[:, columns[each]] = entries[:, likelihood.parameters.index(each)]
    return rows[1:] - rows[0]

"""The estimates at a maximum of the likelihood, with their standard errors and confidence limits.

The estimates θ(z) are the reported hyperparameters at `z`, followed by the best coefficients there. Let J = ∂θ/∂z be
their `jacobian`, H the `curvature` of the log likelihood in z, and RRᵀ the coefficients' covariance with z known.
The delta method gives

    cov θ = J H⁻¹ Jᵀ + RRᵀ,

where the last term is only in the coefficients' block. Under maximum likelihood, this is what the Hessian in all the
parameters would give. The limits are normal ones, on a scale on which they keep inside each parameter's bounds.
"""

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.gaussian.linalg import backward
from xstbayes.inference.objective import Objective
from xstbayes.problem.problem import Problem
from xstbayes.results.diagnostics import LOWER, UPPER
from xstbayes.results.draws import report, reported

# With less curvature than this on the unconstrained scale, the likelihood is flat in that direction.
_FLAT_CURVATURE = 1e-3
# A hyperparameter has no standard error if more than this share of its gradient lies along flat directions.
_GREATEST_FLAT_SHARE = 0.1
# The Jacobian is taken by forward differences of this width on the unconstrained scale.
_DIFFERENCE = 1e-4
# A density with noise needs wider differences, to stand above that noise.
_NOISY_DIFFERENCE = 1e-2


def estimates_and_errors(objective: Objective, z: Array, auxiliary: Array, curvature: Array) -> Array:
    """Return two rows: the estimates at the maximum `z`, and their standard errors."""
    estimates, coefficient_root = _estimates_at(objective, z, auxiliary)
    jacobian = _jacobian(objective, z, auxiliary, estimates)
    hyperparameter_count = len(estimates) - len(coefficient_root)

    eigenvalues, axes = np.linalg.eigh(curvature)
    is_curved = eigenvalues > _FLAT_CURVATURE
    variances = ((jacobian @ axes[:, is_curved]) ** 2 / eigenvalues[is_curved]).sum(axis=1)
    variances[hyperparameter_count:] += (coefficient_root**2).sum(axis=1)

    along_flat = np.linalg.norm(jacobian @ axes[:, ~is_curved], axis=1)
    is_undetermined = along_flat > _GREATEST_FLAT_SHARE * np.linalg.norm(jacobian, axis=1)
    is_undetermined[hyperparameter_count:] = False
    variances[is_undetermined] = np.nan
    return np.array([estimates, np.sqrt(variances)])


def _estimates_at(objective: Objective, z: Array, auxiliary: Array) -> tuple[Array, Array]:
    """Return θ(z), and the (coefficient, free coefficient) root R of the coefficients' covariance."""
    problem = objective.problem
    basis = problem.coefficients.basis
    state = objective.require(z, auxiliary)
    gamma, precision_root = state.conditional.coefficient_moments()
    coefficients = state.mean.origin + basis @ gamma
    covariance_root = basis @ backward(precision_root, np.eye(len(gamma)))
    return np.concatenate([report(problem, state.values), coefficients]), covariance_root


def _jacobian(objective: Objective, z: Array, auxiliary: Array, estimates: Array) -> Array:
    """Return the (estimate, free parameter) derivatives J, given the `estimates` at `z`."""
    difference = _NOISY_DIFFERENCE if objective.is_rough else _DIFFERENCE
    jacobian = np.zeros((len(estimates), len(z)))
    for place, step in enumerate(difference * np.eye(len(z))):
        stepped, _ = _estimates_at(objective, z + step, auxiliary)
        changes = stepped - estimates
        for row, parameter in enumerate(objective.problem.space.parameters):
            if parameter.period:  # An angle may have come round.
                changes[row] -= parameter.period * np.rint(changes[row] / parameter.period)
        jacobian[:, place] = changes / difference
    return jacobian


def confidence_limits(problem: Problem, estimates: Array, errors: Array) -> tuple[Array, Array]:
    """Return the lower and the upper 95% limit of each estimate.

    For an estimate θ, let m be its `margin`: its standard error times a normal quantile. The limit is

        θ exp(m / θ)                      for a positive parameter, by way of its log,
        tanh(artanh θ + m / (1 − θ²))     for a correlation, by way of Fisher's transform,
        θ + m                             for any other.
    """
    is_positive = np.zeros(len(estimates), bool)
    for row, parameter in enumerate(reported(problem)):
        is_positive[row] = parameter.bounds[0] >= 0 and estimates[row] > 0
    is_correlation = np.zeros(len(estimates), bool)
    for row, parameter in enumerate(problem.space.parameters):
        is_correlation[row] = parameter.bounds == (-1, 1) and not parameter.lies_on("lag")
    positives = estimates[is_positive]
    correlations = estimates[is_correlation]
    least, greatest = _bounds(problem, estimates)

    def limits_at(probability: float) -> Array:
        margins = special.ndtri(probability) * errors
        limits = estimates + margins
        with np.errstate(over="ignore"):
            limits[is_positive] = positives * np.exp(margins[is_positive] / positives)
        limits[is_correlation] = np.tanh(np.arctanh(correlations) + margins[is_correlation] / (1 - correlations**2))
        return np.clip(limits, least, greatest)

    return limits_at(LOWER), limits_at(UPPER)


def _bounds(problem: Problem, estimates: Array) -> Array:
    """Return two rows: the least and the greatest value of each estimate, under the model and under the priors."""
    space = problem.space
    row_of = {parameter.key: row for row, parameter in enumerate(reported(problem))}
    values = dict(zip(row_of, estimates.tolist(), strict=False))
    bounds = np.tile([-np.inf, np.inf], (len(estimates), 1))
    for parameter, constraint in zip(space.free, space.constraints, strict=True):
        # An angle comes round, and a lag's bounds are on its partial autocorrelation.
        if parameter.period or parameter.lies_on("lag"):
            continue
        explored_bounds = np.array(constraint.bounds)
        if not parameter.correlation:
            bounds[row_of[parameter.key]] = explored_bounds
            continue

        # A decay is explored as itself or as its range, and their product is the correlation's reach.
        with np.errstate(divide="ignore"):
            reciprocal_bounds = parameter.reach(values) / explored_bounds[::-1]
        is_explored_as_range = parameter in space.ranges
        bounds[row_of[parameter.key]] = reciprocal_bounds if is_explored_as_range else explored_bounds
        if parameter.range_key in row_of:
            bounds[row_of[parameter.range_key]] = explored_bounds if is_explored_as_range else reciprocal_bounds
    return bounds.T

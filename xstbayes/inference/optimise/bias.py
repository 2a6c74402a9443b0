"""How far Laplace's approximation over the latent terms moves the estimates of maximum likelihood.

Where values are not normal, maximum likelihood integrates the latent terms by a normal about their mode. Expectation
propagation is more accurate, so the bias is taken to be how far the estimates would move under it.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import backward
from xstbayes.inference.density import Conditions, LocalDensity
from xstbayes.inference.objective import State
from xstbayes.inference.optimise.newton import Peak
from xstbayes.inference.pseudo_data.objective import ApproximateObjective
from xstbayes.problem.problem import Problem

# With less curvature than this on the unconstrained scale, a direction is too flat to trust a Newton step along it.
_LEAST_CURVATURE = 1
# A difference reaches this many standard errors to each side, to stand above the noise of expectation propagation.
_DIFFERENCE = 0.25


def latent_mode_bias(objective: ApproximateObjective, peak: Peak, auxiliary: Array) -> float:
    """Return the most standard errors by which an estimate would move under expectation propagation."""
    propagation = objective.with_propagation()
    propagated = propagation.require(peak.z)
    assert propagated.restart is not None
    hyperparameter_moves = _hyperparameter_moves(LocalDensity(propagation, Conditions(propagated.restart)), peak)
    coefficient_moves = _coefficient_moves(objective.problem, objective.require(peak.z, auxiliary), propagated)
    # The zero is for a model in which nothing is free.
    moves = np.concatenate([[0.0], hyperparameter_moves, coefficient_moves])
    return float(abs(moves).max())


def _hyperparameter_moves(density: LocalDensity, peak: Peak) -> Array:
    """Return one Newton step on a better `density` from the `peak`, in standard errors.

    Let aᵢ be the axes of the peak's curvature H, each one standard error long. Then H⁻¹ = Σ aᵢaᵢᵀ, so for the gradient
    g the step is H⁻¹g = Σ (aᵢᵀg) aᵢ. Each slope aᵢᵀg is a central difference.
    """
    eigenvalues, unit_axes = np.linalg.eigh(peak.curvature)
    axes = (unit_axes / np.sqrt(abs(eigenvalues))).T[eigenvalues > _LEAST_CURVATURE]  # (axis, parameter)
    rises = density(peak.z + _DIFFERENCE * axes) - density(peak.z - _DIFFERENCE * axes)
    slopes = np.nan_to_num(rises, posinf=0, neginf=0) / (2 * _DIFFERENCE)
    return slopes @ axes / np.sqrt(peak.covariance.diagonal())


def _coefficient_moves(problem: Problem, at_mode: State, propagated: State) -> Array:
    """Return how the free coefficients differ between two states at the same hyperparameters, in standard errors."""
    gamma, precision_root = at_mode.conditional.coefficient_moments()
    better_gamma, _ = propagated.conditional.coefficient_moments()
    basis = problem.coefficients.basis[~problem.coefficients.fixed]
    errors = np.linalg.norm(basis @ backward(precision_root, np.eye(len(gamma))), axis=1)
    return basis @ (better_gamma - gamma) / errors

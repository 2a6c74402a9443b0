"""Laplace's approximation over the latent terms: Newton's method, as a series of weighted normal systems.

At a predictor f, let g be the gradient of log p(y | f), and w minus its second derivative. The pseudo-value
ỹ = f + g / w, with the variance ṽ = 1 / w, has those same two derivatives. So the posterior mean of f given the
pseudo-data is Newton's next point, and at the mode their likelihood has Laplace's determinant in it.
"""

from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.inference.pseudo_data.base import Approximation, PseudoDataFit, Unsettled
from xstbayes.likelihoods.gaussian import log_normal
from xstbayes.likelihoods.linked import Linked
from xstbayes.problem.problem import Problem

# A lighter value says nothing, and its variance would swamp the others' digits.
_LEAST_WEIGHT = 1e-8
# No predictor moves further in one step, on the link's scale, since the exponential would overshoot.
_LONGEST_STEP = 2.0
# After a step shorter than this the weights have hardly changed, so the factorisation serves again.
_SHORT_STEP = 0.3
# It serves at most this many more steps.
_STEPS_ON_A_FACTOR = 3
# The log determinant errs in proportion to the last step, and an optimiser needs many of its digits.
_TOLERANCE = 1e-7
# Far more than a search takes, so that one with no mode still ends.
_MOST_FACTORISATIONS = 60
# The difference by which the weights' slopes are taken.
_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class _Linearised:
    """The system given the pseudo-data of one predictor."""

    conditional: Conditional
    pseudo_value: Array
    pseudo_variance: Array
    weights: Array
    determinant_gradient: Array  # in the coefficients


class LatentMode(Approximation):
    """A start holds the predictors."""

    _family: Linked

    @classmethod
    def first_start(cls, problem: Problem) -> Array:
        points = problem.not_normal
        family = problem.family(problem.starting_values).at(points, problem.response.shape)
        return family.roughly_linked(problem.response.flat[points], family.trials)

    def _determinant_gradient(self, conditional: Conditional, predictor: Array, pseudo_variance: Array) -> Array:
        """Return the gradient of −½ log |H| in the coefficients β, where H is the Hessian in the latent terms.

        ML maximises over β outside Laplace's integral, so this moves them off the mode that they share with the latent
        terms. It is −½ Σ Var(f) · dw/df · df/dβ, over the values.
        """
        columns = self._system.regression.columns
        if self._integrated or not len(columns):
            return np.zeros(len(columns))
        _, weights_above = self._family.derivatives(self._observed, predictor + _DIFFERENCE)
        _, weights_below = self._family.derivatives(self._observed, predictor - _DIFFERENCE)
        precisions = conditional.precisions(integrated=False).flat[self._points]
        posterior_variance = pseudo_variance * (1 - pseudo_variance * precisions)
        predictor_slopes = conditional.solve(columns).reshape(len(columns), -1)[:, self._points] * pseudo_variance
        return predictor_slopes @ (posterior_variance * (weights_below - weights_above)) / (4 * _DIFFERENCE)

    def _linearise(self, predictor: Array) -> _Linearised:
        """Factorise the system at ỹ = f + g / w and ṽ = 1 / w."""
        gradient, weights = self._family.derivatives(self._observed, predictor)
        pseudo_variance = 1 / np.maximum(weights, _LEAST_WEIGHT)
        pseudo_value = predictor + gradient * pseudo_variance
        # Only the determinant's gradient needs each value's precision.
        conditional = self._factorise(pseudo_value, pseudo_variance, keeps_solves=not self._integrated)
        determinant_gradient = self._determinant_gradient(conditional, predictor, pseudo_variance)
        return _Linearised(conditional, pseudo_value, pseudo_variance, weights, determinant_gradient)

    def _with_old_weights(self, system: _Linearised, predictor: Array) -> _Linearised:
        """Take the gradient at a new predictor, and keep the factorisation."""
        gradient, _ = self._family.derivatives(self._observed, predictor)
        pseudo_value = predictor + gradient * system.pseudo_variance
        conditional = system.conditional.with_response(self._response(pseudo_value))
        return replace(system, conditional=conditional, pseudo_value=pseudo_value)

    def _newton_step(self, system: _Linearised, predictor: Array) -> Array:
        """Return the way from f to its posterior mean, ỹ − ṽ · K⁻¹ (ỹ − trend), where K is the covariance of ỹ."""
        conditional = system.conditional.with_coefficient_gradient(system.determinant_gradient)
        weighted_residuals = conditional.weighted_residuals().flat[self._points]
        return system.pseudo_value - system.pseudo_variance * weighted_residuals - predictor

    def _result(self, system: _Linearised, mode: Array) -> PseudoDataFit:
        """Give each pseudo-value the constant c = p(y | f) / N(ỹ | f, ṽ), at the mode."""
        log_densities = self._family.log_kernel(self._observed, mode) + self._family.log_constant(self._observed)
        log_constants = log_densities - log_normal(system.pseudo_value - mode, system.pseudo_variance)
        conditional = system.conditional.with_coefficient_gradient(system.determinant_gradient)
        return PseudoDataFit(conditional, correction=float(log_constants.sum()), restart=mode)

    def run(self, start: Array, precise: bool) -> PseudoDataFit:
        predictor = start
        for _ in range(_MOST_FACTORISATIONS):
            system = self._linearise(predictor)
            step = self._newton_step(system, predictor)
            # A value with almost no weight adds almost nothing to the determinant.
            if (abs(step) * np.minimum(system.weights, 1)).max() < _TOLERANCE:
                return self._result(system, predictor)
            predictor = predictor + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)

            for _ in range(_STEPS_ON_A_FACTOR):
                if not _TOLERANCE < abs(step).max() < _SHORT_STEP:
                    break
                system = self._with_old_weights(system, predictor)
                step = self._newton_step(system, predictor)
                predictor = predictor + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        raise Unsettled

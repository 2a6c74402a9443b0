"""Laplace's approximation over the latent terms: Newton's method, as a series of weighted normal systems."""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.inference.pseudo_data.base import Approximated, Approximation, Unsettled
from xstbayes.likelihoods.gaussian import log_normal
from xstbayes.likelihoods.linked import Linked
from xstbayes.problem.problem import Problem

# A lighter value says nothing, and its variance would swamp the others' digits.
_LEAST_WEIGHT = 1e-8
# On the link's scale: the longest step, and one short enough for the same weights to serve so many more.
_LONGEST_STEP, _SHORT_STEP, _STEPS_ON_A_FACTOR = 2.0, 0.3, 3
# The log determinant errs in proportion to the last step, and an optimiser needs many of its digits.
_TOLERANCE, _MOST_FACTORISATIONS = 1e-7, 60
# The difference by which the weights' slopes are taken.
_DIFFERENCE = 1e-4


class LatentMode(Approximation):
    """A start holds the predictors."""

    _family: Linked

    @classmethod
    def first_start(cls, problem: Problem) -> Array:
        points = problem.not_normal
        family = problem.family(problem.starting_values).at(points, problem.response.shape)
        return family.roughly_linked(problem.response.flat[points], family.trials)

    def _determinant_pull(self, conditional: Conditional, predictor: Array, variances: Array) -> Array:
        """Return the slope in the coefficients of −½ log |H|, which moves their best values off the joint mode."""
        columns = self._system.regression.columns
        if self._integrated or not len(columns):
            return np.zeros(len(columns))
        up, down = (self._family.derivatives(self._values, predictor + each)[1] for each in (_DIFFERENCE, -_DIFFERENCE))
        posterior = variances * (1 - variances * conditional.precisions(integrated=False).flat[self._points])
        slopes = conditional.solve(columns).reshape(len(columns), -1)[:, self._points] * variances
        return slopes @ (posterior * (down - up)) / (4 * _DIFFERENCE)

    def run(self, start: Array, precise: bool) -> Approximated:
        family, values, predictor = self._family, self._values, start
        for _ in range(_MOST_FACTORISATIONS):
            slopes, weights = family.derivatives(values, predictor)
            variances = 1 / np.maximum(weights, _LEAST_WEIGHT)
            pseudo = predictor + slopes * variances
            conditional = self._conditional(pseudo, variances)
            pull = self._determinant_pull(conditional, predictor, variances)
            for turn in range(_STEPS_ON_A_FACTOR + 1):
                pulled = conditional.with_coefficients_pulled(pull)
                step = pseudo - variances * pulled.weighted_residuals().flat[self._points] - predictor
                # A value with almost no weight adds almost nothing to the determinant.
                if not turn and (abs(step) * np.minimum(weights, 1)).max() < _TOLERANCE:
                    each = family.log_kernel(values, predictor) + family.log_constant(values)
                    return Approximated(
                        pulled, float((each - log_normal(pseudo - predictor, variances)).sum()), predictor
                    )
                predictor = predictor + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
                if turn == _STEPS_ON_A_FACTOR or not _TOLERANCE < abs(step).max() < _SHORT_STEP:
                    break
                pseudo = predictor + family.derivatives(values, predictor)[0] * variances
                conditional = conditional.with_response(self._response(pseudo))
        raise Unsettled

"""The objective of a problem some of whose values are not normal."""

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.solvers.choice import Choice
from xstbayes.inference.objective import POSTERIOR, Criterion, Objective, State
from xstbayes.inference.pseudo_data.base import NOT_SETTLED, Approximation, Unsettled
from xstbayes.inference.pseudo_data.latent_mode import LatentMode
from xstbayes.inference.pseudo_data.propagation import Propagation
from xstbayes.parameters.parameter import Values
from xstbayes.problem.problem import Problem

# With fewer values at a site, its pseudo-data depend too much on the site terms for those to move without them.
_FEWEST_AT_A_SITE = 3


class ApproximateObjective(Objective):
    """Finds pseudo-data anew for each value of the costly parameters, starting from the auxiliary numbers."""

    def __init__(self, problem: Problem, choice: Choice, criterion: Criterion = POSTERIOR) -> None:
        super().__init__(problem, choice, criterion)
        # An optimiser needs a smooth density, which Laplace's approximation gives. That needs a concave likelihood.
        takes_mode = criterion.is_maximised and problem.structure.likelihood.family.link
        self.approximation: type[Approximation] = LatentMode if takes_mode else Propagation
        is_sparse = problem.frame.count < _FEWEST_AT_A_SITE * len(problem.frame.observed)
        if criterion.is_maximised or is_sparse:
            self.cheap = np.zeros(0, int)
        self._was_unsettled = False

    def with_propagation(self) -> Self:
        """Return the objective whose pseudo-data match the latent terms' means and variances, and not their mode."""
        changed = copy(self)
        changed.approximation = Propagation
        changed.first_auxiliary = Propagation.first_start(self.problem)
        return changed

    def for_part(self, part: Problem, choice: Choice) -> Objective:
        return objective_for(part, choice, self.criterion)

    @property
    def has_pseudo_data(self) -> bool:
        return True

    @property
    def is_rough(self) -> bool:
        return self.approximation is Propagation

    @cached_property
    def first_auxiliary(self) -> Array:
        return self.approximation.first_start(self.problem)

    def failure(self) -> ValueError:
        if self._was_unsettled and not self.indefinite:
            return ValueError(NOT_SETTLED)
        return super().failure()

    def factorise(self, z: Array, values: Values, log_prior: float, auxiliary: Array) -> State:
        mean = self.problem.mean(values)
        search = self.approximation(self.problem, values, self.choice.solver, self.criterion.integrates_coefficients)
        try:
            result = search.run(auxiliary, precise=self.criterion.is_maximised)
        except Unsettled:
            self._was_unsettled = True
            raise
        return State(z, values, log_prior, mean, auxiliary, result.conditional, result.correction, result.restart)


def objective_for(problem: Problem, choice: Choice, criterion: Criterion = POSTERIOR) -> Objective:
    """Return the exact objective if every value is normal, and otherwise the approximate one."""
    kind = ApproximateObjective if len(problem.not_normal) else Objective
    return kind(problem, choice, criterion)

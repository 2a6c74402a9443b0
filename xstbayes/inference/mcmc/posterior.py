"""The posterior that a chain explores, given its draws of what the data leave out."""

from dataclasses import replace

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.solvers.choice import Choice
from xstbayes.inference.objective import Objective, State
from xstbayes.likelihoods.student import Student
from xstbayes.parameters.parameter import Values
from xstbayes.problem.problem import Problem


class AugmentedPosterior(Objective):
    """The auxiliary numbers are the response at `drawn`, and then the quantiles of the weights at `weighted`.

    Attributes
    ----------
    gaps : the flat indices of the gaps, if the solver needs them filled.
    drawn : those, and then the censored values'.
    weighted : the flat indices of the values with Student's errors, each of which is normal given a weight.
    """

    def __init__(self, problem: Problem, choice: Choice) -> None:
        super().__init__(problem, choice)
        none = np.zeros(0, int)
        self.gaps = np.flatnonzero(~problem.frame.observed) if choice.fills else none
        self.drawn = np.concatenate([self.gaps, problem.censored])
        self.weighted = none if problem.has_normal_errors else problem.not_normal
        # The components themselves update the parameters that each step or segment has.
        self.explored = problem.space.indices("field", "site")

    def for_part(self, part: Problem, choice: Choice) -> "AugmentedPosterior":
        return AugmentedPosterior(part, choice)

    @property
    def depends_on_draws(self) -> bool:
        return bool(len(self.drawn) or len(self.weighted))

    def response(self, auxiliary: Array) -> Array:
        """Return the (site, step) response with its drawn values."""
        if not len(self.drawn):
            return self.problem.response
        response = self.problem.response.copy()
        response.flat[self.drawn] = auxiliary[: len(self.drawn)]
        return response

    def weighted_nugget(self, values: Values, auxiliary: Array) -> Array:
        """Return the (site, step) variance of Student's errors, given their weights."""
        family = self.problem.family(values)
        assert isinstance(family, Student)
        weights = np.ones(self.problem.response.shape)
        weights.flat[self.weighted] = family.weights_at(auxiliary[len(self.drawn) :])
        return family.nugget / weights

    def with_drawn(self, state: State, drawn: Array) -> State:
        """Return a state whose first auxiliary numbers are other drawn values. That needs no new factorisation."""
        auxiliary = np.concatenate([drawn, state.auxiliary[len(drawn) :]])
        conditional = state.conditional.with_response(self.response(auxiliary) - state.mean.shift)
        return replace(state, auxiliary=auxiliary, conditional=conditional)

    def factorise(self, z: Array, values: Values, log_prior: float, auxiliary: Array) -> State:
        mean = self.problem.mean(values)
        system = self.problem.system(values)
        if len(self.weighted):
            system = replace(system, nugget=self.weighted_nugget(values, auxiliary))
        if self.choice.fills:
            system = system.filled()
        conditional = Conditional(system, self.response(auxiliary) - mean.shift, self.choice.solver)
        return State(z, values, log_prior, mean, auxiliary, conditional)

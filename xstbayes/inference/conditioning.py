"""Condition a problem on its data at one value of the hyperparameters, as kriging and the checks of a fit do."""

import numpy as np

from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.solvers.choice import Choice
from xstbayes.inference.pseudo_data.base import NOT_SETTLED, PseudoDataFit
from xstbayes.inference.pseudo_data.propagation import Propagation
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.parallel import one_thread
from xstbayes.parameters.parameter import Values
from xstbayes.problem.problem import Problem


def propagated(problem: Problem, values: Values) -> PseudoDataFit:
    """Return the pseudo-data and the cavities of the values that are not normal."""
    propagation = Propagation(problem, values, choose_solver(problem).solver, integrated=True)
    try:
        with one_thread(), np.errstate(all="ignore"):
            return propagation.run(Propagation.first_start(problem), precise=False)
    except np.linalg.LinAlgError:
        raise ValueError(NOT_SETTLED) from None


def conditioned(problem: Problem, values: Values, choice: Choice | None = None) -> Conditional:
    """Return the system given the data, or given their pseudo-data."""
    if len(problem.not_normal):
        return propagated(problem, values).conditional
    response = problem.response - problem.mean(values).shift
    choice = choice or choose_solver(problem)
    return Conditional(problem.system(values), response, choice.solver)

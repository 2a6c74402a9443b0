"""Where expectation propagation stops."""

import numpy as np
import pytest

from tests.reference.small_problems import OPTIONS, small_problem
from xstbayes.inference.pseudo_data.propagation import Propagation
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.specification import Specification


@pytest.mark.parametrize("option", ["student", "poisson", "binomial", "censor"])
def test_stopping_early_costs_the_log_likelihood_little(option):
    case = small_problem(OPTIONS.index(option))
    problem = prepare_problem(case.ds, Specification(**case.options)).problem
    solver = choose_solver(problem).solver

    def search(z, start, precise):
        result = Propagation(problem, problem.space.decode(z)[0], solver, integrated=True).run(start, precise)
        return result.conditional.log_likelihood + result.correction, result.restart

    z = problem.space.start()
    _, restart = search(z, Propagation.first_start(problem), precise=False)
    near = z + 0.05 * np.random.default_rng(0).standard_normal(len(z))
    early, _ = search(near, restart, precise=False)
    settled, _ = search(near, restart, precise=True)
    assert early == pytest.approx(settled, abs=0.03)

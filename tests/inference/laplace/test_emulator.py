import numpy as np

from tests.reference import networks
from xstbayes.inference.laplace import emulator
from xstbayes.inference.laplace.sketch import Sketch
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.specification import Specification


def test_points_that_bend_upward_do_not_draw_the_mass_to_where_the_sketch_rules_it_out(monkeypatch):
    problem = prepare_problem(networks.scattered(20, 100), Specification("z ~ 1")).problem
    space, rng = problem.space, np.random.default_rng(0)
    centre = space.start()
    points = centre + rng.normal(0, 0.03, (80, len(centre)))
    log_densities = space.log_priors(points) + 100 * (points - centre)[:, 0] ** 2
    # The nugget of these 2,000 values is twenty times too small there.
    far = centre - 3 * np.eye(len(centre))[:1]

    def height_there():
        fitted = emulator.Emulator(space, Sketch(problem), points, log_densities, points)
        return fitted(far).item() - log_densities.max()

    assert height_there() < -20
    monkeypatch.setattr(emulator, "_ROOF_SHARE", 0.0)
    assert height_there() > -5

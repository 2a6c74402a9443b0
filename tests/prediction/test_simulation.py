import numpy as np
import pytest

import xstbayes as stb
from tests.helpers import network
from tests.oracle import MODELS, TERMS, World, assert_moments, name


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_simulated_data_have_the_covariance_of_the_equations(kind, rho):
    world = World(kind, rho, TERMS[-1], lengths=(4,), fitted=3, ahead=0)
    parameters = {key: 0.5 if key in ("beta", "initial_mean") else value for key, value in world.priors.items()}
    ds = world.dataset(False)
    draws = [ds.stbayes.simulate(world.formula, world.model, parameters=parameters, seed=seed) for seed in range(150)]
    values = np.array([world.flat(each.z) for each in draws])
    assert_moments(values, 0.5 * world.design.sum(axis=1), world.covariance + np.diag(world.nugget))


def test_coefficients_are_matched_by_name_and_the_transform_is_undone():
    ds, tiny = network(3, 4), {"nugget": 1e-12, "sill": 1e-12, "range": 50}
    made = ds.stbayes.simulate(
        "z ~ a", "gp", parameters={"beta": {"a": 2, "Intercept": 1}, **tiny}, transform="log", seed=1
    )
    np.testing.assert_allclose(made.z, np.exp(1 + 2 * ds.a), rtol=1e-4)
    assert made.z.dims == ("site", "time")


def test_a_missing_parameter_is_named():
    with pytest.raises(ValueError, match=r"needs a number for each of \['rho'\]"):
        network(3, 4).stbayes.simulate(
            "z ~ 1", stb.Separable(), parameters={"beta": 0, "nugget": 1, "sill": 1, "decay": 1}
        )


def test_the_response_cannot_replace_a_position():
    with pytest.raises(ValueError, match="'y' would replace a coordinate"):
        network(3, 4).stbayes.simulate("y ~ 1", "gp", parameters={})

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from xstbayes.spatial.correlation import CORRELATIONS, Correlation, correlation


def matern(h, nu):
    u = 2 * np.sqrt(nu) * h
    return 2 ** (1 - nu) * u**nu * special.kv(nu, u) / special.gamma(nu)


DEFINITIONS = {
    "exponential": lambda h, nu: np.exp(-h),
    "gaussian": lambda h, nu: np.exp(-(h**2)),
    "spherical": lambda h, nu: (h < 1) * (1 - 1.5 * h + h**3 / 2),
    "cubic": lambda h, nu: (h < 1) * (1 - 7 * h**2 + 35 * h**3 / 4 - 7 * h**5 / 2 + 3 * h**7 / 4),
    "cauchy": lambda h, nu: (1 + h**2) ** -nu,
    "matern": matern,
}
CASES = [
    (name, nu)
    for name, each in CORRELATIONS.items()
    for nu in ((0.1, 0.5, 1, 1.5, 2.5, 3.7, 24, 30) if each.shaped else (None,))
]


@pytest.mark.parametrize(("name", "nu"), CASES)
@pytest.mark.parametrize("rows", [10, 5000])
def test_values_match_the_definition(name, nu, rows):
    h = np.geomspace(1e-8, 50, 4 * rows).reshape(4, rows).T
    h.flags.writeable = False
    assert_allclose(correlation(name)(h, nu), DEFINITIONS[name](h, nu), rtol=0, atol=1e-10)


@pytest.mark.parametrize(("name", "nu"), [*CASES, ("matern", 1e6)])
@pytest.mark.parametrize("copies", [1, 1000])
def test_the_ends_are_exact_and_quiet(name, nu, copies):
    values = correlation(name)(np.tile([0, 1e-300, 1e300, np.inf], (copies, 1)), nu)
    assert_array_equal(values[:, :2], 1)
    assert_allclose(values[:, 2:], 0, atol=1e-29)


@pytest.mark.parametrize(("name", "nu"), CASES)
def test_correlation_at_the_reach_is_five_percent(name, nu):
    reach = pickle.loads(pickle.dumps(correlation(name))).reach(nu)
    assert_allclose(DEFINITIONS[name](reach, nu), 0.05)


@pytest.mark.parametrize(("name", "nu"), [case for case in CASES if case[1] in (None, 0.1, 1.5, 30)])
def test_wavenumbers_reproduce_the_correlation(name, nu):
    k = correlation(name).wavenumbers((np.arange(50_000) + 0.5) / 50_000, nu)
    h = np.array([0.001, 0.03, 0.3, 0.9, 3])
    assert_allclose(np.sinc(np.outer(h, k) / np.pi).mean(axis=1), DEFINITIONS[name](h, nu), atol=5e-5)


@pytest.mark.parametrize("nu", [0.3, 1, 4])
def test_wavenumbers_hold_far_into_the_tail(nu):
    u = 1 - 2.0 ** -np.array([1, 10, 40])
    expected = np.sqrt(4 * nu * (1 / stats.beta.ppf(1 - u, nu, 1.5) - 1))
    assert_allclose(correlation("matern").wavenumbers(u, nu), expected, rtol=1e-3)


def test_a_new_correlation_needs_only_its_function():
    stable = Correlation("stable", lambda h, _: np.exp(-np.sqrt(h)))
    assert_allclose(stable.reach(), np.log(20) ** 2)
    with pytest.raises(NotImplementedError, match="no spectrum"):
        stable.wavenumbers(np.array([0.5]))


def test_bad_arguments_say_what_is_allowed():
    with pytest.raises(ValueError, match="exponential"):
        correlation("exp")
    with pytest.raises(ValueError, match="smoothness above 0"):
        correlation("matern")(np.ones(2))

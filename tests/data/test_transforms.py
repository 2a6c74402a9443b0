import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xstbayes.data.transforms import power, resolve

CASES = [
    (None, 8.0),
    ("sqrt", 8**0.5),
    ("log", 2.0794415416798357),
    ("log1p", 2.1972245773362196),
    (power(1 / 3), 2.0),
    (power(2), 64.0),
]


@pytest.mark.parametrize(("given", "of_eight"), CASES)
def test_a_transform_and_its_inverse_have_known_values(given, of_eight):
    transform, values = resolve(given), np.array([8.0, np.nan])
    assert_allclose(transform.forward(values, "y"), [of_eight, np.nan])
    assert values[0] == 8
    assert_allclose(transform.inverse(np.array([of_eight, np.nan])), values)
    assert transform.inverse(np.ones(2, np.float32)).dtype == np.float32
    assert (np.diff(transform.inverse(np.arange(-3, 4))) >= 0).all()


@pytest.mark.parametrize("given", [*(case[0] for case in CASES), power(1e-5)])
def test_a_transform_survives_as_its_name_and_as_a_pickle(given):
    transform = resolve(given)
    assert resolve(transform.name) == transform == pickle.loads(pickle.dumps(transform))


@pytest.mark.parametrize("given", ["sqrt", power(1 / 3), power(0.4)])
def test_negative_draws_become_exactly_zero(given):
    assert_array_equal(resolve(given).inverse(np.broadcast_to([-2.0, -1e-9], (2, 2))), 0)


@pytest.mark.parametrize(
    ("name", "message"),
    [("log", r"3 values.*first: 0\)"), ("sqrt", r"2 values.*first: -0.5"), ("log1p", r"1 value .*first: -3")],
)
def test_values_outside_the_domain_are_counted_and_one_is_shown(name, message):
    with pytest.raises(ValueError, match=f"'pm' has {message}"):
        resolve(name).forward(np.array([1, np.nan, 0, -0.5, -3]), "pm")


def test_bad_arguments_say_what_is_allowed():
    with pytest.raises(ValueError, match="must be finite"):
        resolve(None).forward(np.array([np.inf]), "pm")
    with pytest.raises(ValueError, match="log1p"):
        resolve("ln")
    with pytest.raises(TypeError, match="sqrt"):
        resolve(np.log)
    with pytest.raises(ValueError, match="transform='log'"):
        power(0)

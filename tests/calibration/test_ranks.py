"""The check of calibration can fail."""

import numpy as np
import pytest
from scipy import special

from tests.calibration.ranks import overall, p_values, replicate


@pytest.mark.parametrize(("width", "least", "most"), [(1.0, 0.0, 0.05), (0.8, 0.95, 1.0), (1.25, 0.95, 1.0)])
def test_it_is_seldom_a_false_alarm_and_seldom_misses_a_fifth(width, least, most):
    places = special.ndtr(np.random.default_rng(0).normal(size=(100, 200, 8)) / width)
    assert least <= np.mean([overall(p_values(each)) < 0.01 for each in places]) <= most


@pytest.mark.slow
def test_a_sampler_whose_intervals_are_a_fifth_too_narrow_is_caught():
    assert overall(p_values([replicate("discrete", seed, "narrow") for seed in range(200)])) < 0.01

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
def test_a_sampler_whose_intervals_are_half_as_wide_is_caught():
    """This shows that a fault in a fit reaches the ranks. The test above shows that 200 of them reveal a fifth.

    The two together take a sixth of the time of `python -m tests.calibration discrete --fault narrow`.
    """
    assert overall(p_values([replicate("discrete", seed, "half") for seed in range(30)])) < 0.01

import numpy as np
from scipy import stats

from xstbayes.noise import PlaceNoise


def test_the_noise_is_standard_normal_and_independent():
    noise = np.hstack(PlaceNoise(np.arange(4000), [3, 50])(np.random.default_rng(0)))
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.001
    for values in (noise, noise**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(53)).max() < 4.5 / np.sqrt(4000)
    some = np.array([5, 6, 9, 3000])
    np.testing.assert_array_equal(np.hstack(PlaceNoise(some, [3, 50])(np.random.default_rng(0))), noise[some])

import numpy as np
from scipy import stats

from tests.helpers import assert_mean
from xstbayes.likelihoods.gaussian import Gaussian


def test_draws_far_into_the_tail_have_the_truncated_mean():
    log_uniform = np.log(np.random.default_rng(0).random((1, 4000)))
    draws = Gaussian(()).observe_below(np.full(1, 50.0), np.ones(1), np.zeros(1), log_uniform)
    assert_mean(draws, stats.truncnorm(-np.inf, -50, 50).mean())


def test_a_replicate_of_a_censored_value_errs_only_above_the_limit():
    rng, limit, signal, variance = np.random.default_rng(0), np.ones((1, 2)), np.full((1, 2), 0.6), np.full((1, 1), 2.0)
    mean, square = Gaussian(()).replicate_error(limit, signal, variance, censored=np.array([1]))
    errors = Gaussian(()).observe(np.full((1, 20_000), 0.6), variance, rng.standard_normal((1, 20_000))) - 1
    for place, reported in enumerate([errors, np.maximum(errors, 0)]):
        assert_mean(reported, mean[0, place])
        assert_mean(reported**2, square[0, place])

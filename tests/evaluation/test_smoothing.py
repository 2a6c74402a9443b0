import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special

from xstbayes.evaluation.smoothing import smooth
from xstbayes.results.diagnostics import hill_estimate


@pytest.mark.parametrize("draws", [25, 200, 1000])
def test_many_values_at_once_match_arviz(draws):
    scales = np.geomspace(1e-3, 10, 30)[:, None]
    log_likelihood = -scales * np.random.default_rng(0).normal(1, 1, (30, draws)) ** 2
    log_weights, pareto_k = array_stats.psislw(log_likelihood)
    smoothed = smooth(log_likelihood)
    np.testing.assert_allclose(smoothed.elpd, special.logsumexp(log_likelihood + log_weights, axis=1), atol=1e-8)
    np.testing.assert_allclose(smoothed.pareto_k, pareto_k, atol=1e-6)
    np.testing.assert_allclose(smoothed.heaviest, draws * np.exp(log_weights.max(axis=1)))


@pytest.mark.parametrize("draws", [2, 24])
def test_too_few_draws_for_a_tail_give_the_harmonic_mean(draws):
    log_likelihood = np.random.default_rng(0).normal(size=(3, draws))
    smoothed = smooth(log_likelihood)
    np.testing.assert_allclose(smoothed.elpd, -np.log(np.exp(-log_likelihood).mean(axis=1)))
    np.testing.assert_allclose(smoothed.pareto_k, [hill_estimate(-row) for row in log_likelihood])


def test_equal_weights_need_no_smoothing():
    smoothed = smooth(np.full((1, 100), -2000.0))
    np.testing.assert_allclose([smoothed.elpd, smoothed.pareto_k, smoothed.heaviest], [[-2000], [0], [1]])


def test_weights_that_underflow_leave_a_finite_result():
    log_likelihood = -1e4 * np.random.default_rng(0).normal(size=(3, 100)) ** 2
    assert np.isfinite(smooth(log_likelihood).elpd).all()

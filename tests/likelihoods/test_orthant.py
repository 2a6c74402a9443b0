import numpy as np
import pytest
from scipy import stats

from xstbayes.likelihoods.orthant import draw_below

COUNT = 10_000


def drawn(covariance, limits):
    """Return draws, and the number of proposals that they took."""
    rng = np.random.default_rng(0)
    proposals = []

    def noise(attempt, points):
        proposals.append(len(points))
        return rng.standard_normal((len(points), len(covariance) + 1))

    return draw_below(np.array(covariance), limits, np.arange(len(limits)), noise), sum(proposals)


@pytest.mark.parametrize(
    ("covariance", "limits"),
    [
        ([[1, 0.9], [0.9, 1]], [1, -0.5]),
        ([[4, -1.8], [-1.8, 1]], [0, 0.3]),
        ([[1, 0.7, -0.5], [0.7, 2, 0.1], [-0.5, 0.1, 1]], [0.5, -0.5, 0]),
    ],
)
def test_draws_are_distributed_as_the_normals_that_happen_to_fall_below_the_limits(covariance, limits):
    free = np.random.default_rng(1).multivariate_normal(np.zeros(len(limits)), covariance, 10 * COUNT)
    expected = free[(free < limits).all(axis=1)]
    values, _ = drawn(covariance, np.tile(limits, (COUNT, 1)).astype(float))
    for direction in (*np.eye(len(limits)), np.ones(len(limits))):
        assert stats.ks_2samp(values @ direction, expected @ direction).pvalue > 0.001


def test_far_into_the_tail_each_depth_is_exponential():
    """Its rate is the slope of the log density at the corner, here 30 / (1 - 0.9)."""
    values, _ = drawn([[1, -0.9], [-0.9, 1]], np.full((COUNT, 2), -30.0))
    np.testing.assert_allclose(300 * (-30 - values).mean(axis=0), 1, atol=4 / np.sqrt(COUNT))


@pytest.mark.parametrize("size", [2, 3, 4])
def test_most_proposals_are_accepted_whatever_the_limits(size):
    rng = np.random.default_rng(size)
    for _ in range(10):
        root = rng.normal(size=(size, size)) * 10 ** rng.uniform(-2, 0, size)
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        limits = rng.normal(size=(300, size)) * 10 ** rng.uniform(-1, 1.3, (300, 1))
        assert drawn(root @ root.T + 0.01 * np.eye(size), limits)[1] < 2 * len(limits)

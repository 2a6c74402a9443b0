"""Kernels at the nodes."""

import numpy as np
import pytest

from xstbayes.components.nodes import Kernel
from xstbayes.spatial.correlation import CORRELATIONS


@pytest.mark.parametrize("name", CORRELATIONS)
def test_many_distances_correlate_in_blocks_as_they_do_at_once(name):
    distances = np.random.default_rng(0).uniform(0, 300, (150, 230)).T
    kernel = Kernel(sill=2.0, correlation=CORRELATIONS[name], decay=0.01, smoothness=0.8)
    np.testing.assert_allclose(kernel.correlate(distances), CORRELATIONS[name](0.01 * distances, 0.8), atol=1e-10)

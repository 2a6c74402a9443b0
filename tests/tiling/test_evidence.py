import numpy as np
import pytest

from xstbayes.tiling.evidence import Departures, Evidence


def test_the_spreads_are_the_closed_form_where_every_tile_has_the_same_error():
    rng = np.random.default_rng(0)
    estimates = rng.normal(size=(200, 2)) * [2.0, 0.3]
    found = Departures.of([Evidence(4 * estimate, 4 * np.eye(2)) for estimate in estimates], np.ones(2))
    # Each estimate has an error of variance 1/4, which explains all the second one's spread.
    variance = np.mean(estimates[:, 0] ** 2) - 0.25
    assert found.spreads == pytest.approx([variance**0.5, 0], abs=1e-6)
    np.testing.assert_allclose(found.means[:, 0], estimates[:, 0] * variance / (variance + 0.25))


def test_a_tile_with_no_evidence_stays_with_the_network():
    tiles = [Evidence(np.array([score]), np.eye(1)) for score in (5.0, -5.0)]
    found = Departures.of([*tiles, Evidence.none(1)], np.ones(1))
    assert found.means[:, 0] == pytest.approx([4.8, -4.8, 0])

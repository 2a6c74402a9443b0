import pickle

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xstbayes.spatial.distance import Metric

QUADRANT = 10_001.965_729  # km from the equator to a pole on WGS 84


@pytest.mark.parametrize(
    ("crs", "options", "a", "b", "expected", "label"),
    [
        (4326, {}, [20, 0], [20, 90], QUADRANT, "km"),
        (4326, {"units": "mile"}, [20, 0], [20, 90], QUADRANT / 1.609344, "mile"),
        (4326, {}, [179.5, 0], [-179.5, 0], 6378.137 * np.pi / 180, "km"),
        (4326, {"smooth": True}, [0, 0], [0, 90], np.hypot(6378.137, 6356.752314), "km"),
        (4326, {"distance": "euclidean"}, [0, 0], [3, 4], 5, "degrees"),
        (32618, {}, [5e5, 0], [503e3, 4e3], 5, "km"),
        (32618, {"distance": "geodetic", "units": "m"}, [5e5, 0], [5e5, 9996], 10_000, "m"),
        (2263, {}, [0, 0], [3937, 0], 1.2, "km"),
        ("+proj=utm +zone=32 +units=km", {}, [500, 0], [503, 4], 5, "km"),
        (None, {"smooth": True}, [0, 0], [3, 4], 5, "coordinate units"),
    ],
)
def test_distances_have_known_values(crs, options, a, b, expected, label):
    metric = pickle.loads(pickle.dumps(Metric.choose(crs, **options)))
    assert_allclose(metric.between(np.array([a]), np.array([b])), [[expected]], rtol=1e-9)
    assert_allclose(metric.among(np.array([a, b])), [[0, expected], [expected, 0]], rtol=1e-9)
    assert metric.unit_label == label
    assert Metric.choose(crs, metric.kind, metric.units) == metric


def test_among_equals_between_across_blocks():
    xy, metric = np.random.default_rng(0).uniform(-60, 60, (530, 2)), Metric.choose(4326)
    among = metric.among(xy)
    assert_array_equal(among, among.T)
    assert_allclose(among, metric.between(xy, xy))


def test_the_embedding_is_geocentric():
    xy = np.array([[-74.0, 41.0], [150.0, -35.0]])
    expected = pyproj.Transformer.from_crs(4979, 4978, always_xy=True).transform(*xy.T, [0, 0])
    assert_allclose(Metric.choose(4326, units="m").embed(xy), np.transpose(expected))


@pytest.mark.parametrize(("spread", "tolerance"), [([3, 1], 1e-12), ([5, 0], 1e-12), ([180, 90], 5e-3)])
@pytest.mark.parametrize("kind", ["geodetic", "chordal", "euclidean"])
def test_extent_is_the_largest_distance(kind, spread, tolerance):
    xy, metric = np.random.default_rng(1).uniform(-1, 1, (400, 2)) * spread, Metric.choose(4326, kind)
    assert_allclose(metric.extent(xy), metric.among(xy).max(), rtol=tolerance)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((4326, "haversine"), "geodetic"),
        ((4326, None, "feet"), "mile"),
        ((None, "geodetic"), "crs="),
        ((None, None, "km"), "no CRS"),
        ((4326, "euclidean", "km"), "degrees"),
        (("nowhere",), "EPSG:4326"),
    ],
)
def test_options_that_cannot_hold_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Metric.choose(*arguments)

import numpy as np
import pytest

from xstbayes.spatial.distance import Metric
from xstbayes.tiling.layout import Layout

FLAT = Metric.choose(None)


def awkward_networks():
    rng = np.random.default_rng(0)
    even = rng.uniform(0, 100, (400, 2))
    on_the_globe = np.column_stack([rng.uniform(-180, 180, 400), np.degrees(np.arcsin(rng.uniform(-1, 1, 400)))])
    return {
        "even": (FLAT, even),
        "a city": (FLAT, np.vstack([even[:150], rng.normal(50, 1, (250, 2))])),
        "one far site": (FLAT, np.vstack([even, [[5000, 0]]])),
        "a line": (FLAT, even * [1, 0]),
        "a lattice": (FLAT, np.indices((20, 20)).reshape(2, -1).T.astype(float)),
        "many at one place": (FLAT, np.vstack([even[:300], np.full((100, 2), 50.0)])),
        "the globe": (Metric.choose("EPSG:4326"), on_the_globe),
    }


@pytest.mark.parametrize("name", awkward_networks())
def test_a_tile_has_every_site_at_which_it_has_weight_and_stays_small(name):
    metric, xy = awkward_networks()[name]
    layout = Layout.of(metric, xy, 60)
    weights = layout.blend.weights(xy).toarray()
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert (weights[np.arange(len(xy)), layout.homes] == weights.max(axis=1)).all()
    sizes = []
    for tile in range(len(layout)):
        sites = layout.sites_of(tile, 60)
        assert set(np.flatnonzero(weights[:, tile])) <= set(sites)
        sizes.append(len(sites))
    assert np.median(sizes) == pytest.approx(60, rel=0.1)
    assert max(sizes) < 200


@pytest.mark.parametrize("name", ["even", "a city", "one far site"])
def test_the_weights_are_continuous_inside_the_network_and_far_beyond_it(name):
    metric, xy = awkward_networks()[name]
    blend = Layout.of(metric, xy, 60).blend

    def largest_step(count):
        path = np.linspace([-300, -170], [400, 260], count)
        return abs(np.diff(blend.weights(path).toarray(), axis=0)).max()

    assert largest_step(200_000) < largest_step(20_000) / 5


def test_a_tile_reaches_across_the_date_line():
    metric, xy = awkward_networks()["the globe"]
    blend = Layout.of(metric, xy, 60).blend
    east, west = blend.weights(np.array([[179.999, 10], [-179.999, 10]])).toarray()
    np.testing.assert_allclose(east, west, atol=1e-3)


def test_a_tile_whose_stations_close_for_a_season_borrows_the_nearest_that_stay_open():
    metric, xy = awkward_networks()["even"]
    layout = Layout.of(metric, xy, 60)
    tile = xy[layout.centre_sites, 0].argmax()
    own = layout.sites_of(tile, 60)
    observed = np.ones((400, 4), bool)
    np.testing.assert_array_equal(layout.with_borrowed(tile, own, observed), own)
    observed[xy[:, 0] > 40, 2:] = False
    borrowed = np.setdiff1d(layout.with_borrowed(tile, own, observed), own)
    assert len(borrowed) == 15
    assert ((xy[borrowed, 0] > 25) & (xy[borrowed, 0] <= 40)).all()


def test_a_network_no_larger_than_a_tile_is_one_tile():
    layout = Layout.of(*awkward_networks()["even"], 400)
    assert len(layout) == 1
    assert len(layout.sites_of(0, 400)) == 400

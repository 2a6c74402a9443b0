import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist

from xstbayes.spatial.knots import place_knots

SITES = np.random.default_rng(0).random((200, 2))


@pytest.mark.parametrize("count", [1, 7, 25, 200, 260])
def test_a_count_gives_that_many_knots_spread_over_the_sites(count):
    knots = place_knots(count, SITES, None)
    assert len(np.unique(knots, axis=0)) == len(knots) == count
    assert cdist(SITES, knots).min(axis=1).max() < 1 / np.sqrt(count)


@pytest.mark.parametrize("sites", [SITES, np.indices((6, 5)).reshape(2, -1).T * 1.0])
@pytest.mark.parametrize("knots", [9, 40, (3, 2)])
def test_site_order_and_units_do_not_move_the_knots(knots, sites):
    moved = place_knots(knots, sites[::-1] * 0.3048 + 500, None)
    assert_allclose((moved - 500) / 0.3048, place_knots(knots, sites, None), atol=1e-7)


def test_sites_on_a_line_can_have_more_knots_than_sites():
    assert pdist(place_knots(5, np.array([[0, 1], [4, 1]]), None)).min() > 0.9


def test_knots_stay_with_sites_across_the_date_line():
    sites = np.array([[178.0, -20], [-176, -10], [179, -15], [-179, -12]])
    assert_allclose(place_knots((3, 2), sites, 4326)[[0, 1, 5]], [[178, -20], [-179, -20], [-176, -10]])
    for count in (2, 9):
        assert np.abs(place_knots(count, sites, 4326)[:, 0]).min() >= 176


@pytest.mark.parametrize(
    "points",
    [
        [[5e5, 0]],
        pd.DataFrame({"y": [0], "x": [5e5]}),
        pd.DataFrame({"Latitude": [0], "Longitude": [-75]}),
        xr.Dataset(coords={"lon": ("knot", [-75]), "lat": ("knot", [0])}),
        geopandas.GeoDataFrame(geometry=geopandas.points_from_xy([-75], [0]), crs=4326),
    ],
)
def test_points_arrive_in_the_crs_of_the_sites(points):
    assert_allclose(place_knots(points, SITES, 32618), [[5e5, 0]], atol=1e-6)


@pytest.mark.parametrize("knots", [0, 2.5, True, "many", None, (0, 3), (1000, 1000)])
def test_impossible_counts_are_refused(knots):
    with pytest.raises(ValueError, match="knots must be"):
        place_knots(knots, SITES, None)

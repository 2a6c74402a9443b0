import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

from xstbayes.spatial.crs import places, read_crs
from xstbayes.spatial.grids import grid


def test_cells_tile_the_bounds():
    cells = grid((0, 10, 4, 13), shape=(2, 3))
    assert (cells.x.values.tolist(), cells.y.values.tolist()) == ([1, 3], [10.5, 11.5, 12.5])
    assert read_crs(cells) is None
    assert_allclose(grid((0.1, 0, 0.4, 0.25), 0.1).x, [0.15, 0.25, 0.35])
    assert_allclose(grid((0.1, 0, 0.4, 0.25), 0.1).y, [0.05, 0.15, 0.25])
    assert_allclose(grid((0, 80, 20, 90), 7, crs=4326).lat, [79.5, 86.5])
    assert dict(grid((0, 0, 2, 1)).sizes) == {"y": 50, "x": 100}


def test_a_polygon_marks_the_cells_inside_it():
    ring = shapely.box(0, 0, 3, 3).difference(shapely.box(1, 1, 2, 2))
    cells = grid(geopandas.GeoDataFrame(geometry=[ring], crs=4269), resolution=1)
    assert cells.coords["inside"].dims == ("lat", "lon") and read_crs(cells).to_epsg() == 4269
    assert cells.inside.values.tolist() == [[True] * 3, [True, False, True], [True] * 3]


def test_a_polygon_is_reprojected_to_the_crs_asked_for():
    cells = grid(geopandas.GeoSeries([shapely.box(0, 40, 6, 44)], crs=4326), resolution=20_000, crs=25831)
    lon, lat = places(cells).to(4326).xy.T
    assert (cells.inside.values.ravel() == ((abs(lon - 3) < 3) & (abs(lat - 42) < 2))).all()
    assert not cells.inside.all()


@pytest.mark.parametrize(
    "area",
    [
        (178, 0, -178, 2),
        xr.Dataset(coords={"lon": ("site", [178, -178]), "lat": ("site", [0, 2])}),
        shapely.union(shapely.box(178, 0, 180, 2), shapely.box(-180, 0, -178, 2)),
    ],
)
def test_a_grid_runs_on_across_the_date_line(area):
    cells = grid(area, resolution=1, crs=4326)
    assert_allclose(cells.lon, [178.5, 179.5, 180.5, 181.5])
    assert np.all(cells.get("inside", True))


def test_the_globe_and_a_polar_cap_are_covered_whole():
    assert_allclose(grid(shapely.box(-180, -90, 180, 90), 90, crs=4326).lon, [-135, -45, 45, 135])
    cap = grid(geopandas.GeoSeries([shapely.Point(0, 0).buffer(1e6)], crs=3031), shape=(36, 4), crs=4326)
    assert cap.inside.all() and cap.lat.min() < -88 and np.ptp(cap.lon.values) > 349


@pytest.mark.parametrize(
    ("bounds", "options", "error", "message"),
    [
        ((0, 0, 1, 1), {"resolution": 0.1, "shape": 3}, ValueError, "not both"),
        ((1, 0, 0, 1), {}, ValueError, "no area"),
        ((0, 0, 1), {}, ValueError, "four numbers"),
        ((0, 0, 1, 1), {"shape": 2.5}, ValueError, "whole number"),
        ((0, 0, 1, 1), {"resolution": 5000, "crs": 4326}, ValueError, "degrees"),
        ((4e5, 4e6, 9e5, 5e6), {"resolution": 0.1, "crs": 32618}, MemoryError, "metre"),
    ],
)
def test_impossible_grids_are_refused(bounds, options, error, message):
    with pytest.raises(error, match=message):
        grid(bounds, **options)

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

from xstbayes.spatial.crs import places, with_crs
from xstbayes.spatial.grids import grid
from xstbayes.spatial.regions import region_weights

GLOBE = xr.Dataset(coords={"lat": np.arange(90, -91, -2), "lon": np.arange(0, 360, 2)})
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +datum=WGS84"


def regions(*polygons, crs=4326):
    return geopandas.GeoDataFrame({"name": list("AB")[: len(polygons)]}, geometry=list(polygons), crs=crs)


def true_area(frame):
    outline = frame.segmentize(frame.union_all().length / 2000).to_crs(4326).orient_polygons()
    return [pyproj.Geod(ellps="WGS84").geometry_area_perimeter(each)[0] / 1e6 for each in outline]


def curved():
    ds = with_crs(xr.Dataset(coords={"y": np.arange(-8, 8, 0.5), "x": np.arange(-8, 8, 0.5)}), ROTATED)
    lon, lat = places(ds).to(4326).xy.T.reshape(2, 32, 32)
    return ds, xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})


def test_cells_count_by_their_share_of_holes_and_parts():
    cells = xr.Dataset(coords={"x": [0.5, 1.5, 2.5], "y": [1.5, 0.5]})
    holed = shapely.box(0, 0, 1.5, 1).difference(shapely.box(0.25, 0.25, 0.75, 0.75))
    split = shapely.union(shapely.box(0, 1, 0.1, 2), shapely.Polygon([(2, 0), (3, 0), (3, 1)]))
    weights = region_weights(cells, regions(holed, split, crs=None))
    assert_allclose(weights.toarray(), [[0, 0, 0, 0.75, 0.5, 0], [0.1, 0, 0, 0, 0, 0.5]])
    assert weights.nnz == 4


@pytest.mark.parametrize(
    "target",
    [GLOBE, grid((0, 5e6, 2e6, 8e6), 5e4, crs=3857), grid((0, 45e5, 1e6, 65e5), 5e4, crs=25832), *curved()],
    ids=["global", "mercator", "utm", "rotated", "two-dimensional"],
)
@pytest.mark.parametrize("crs", [4326, 3035])
def test_weights_add_up_to_the_true_area_in_the_right_place(target, crs):
    frame = regions(shapely.Point(10, 50).buffer(3), shapely.box(7.3, 46.1, 9.2, 48.4)).to_crs(crs)
    weights = region_weights(target, frame)
    assert_allclose(weights.sum(axis=1), true_area(frame), rtol=1e-3)
    centres = weights @ places(target).to(4326).xy / weights.sum(axis=1)[:, None]
    assert_allclose(centres, [[10, 50], [8.25, 47.25]], atol=0.25)


@pytest.mark.parametrize(
    "frame",
    [
        regions(shapely.box(-5, 10, 5, 70)),
        regions(shapely.box(5e5, 1e6, 12e5, 2e6), crs=32660),
        regions(shapely.Point(0, 0).buffer(1e6).difference(shapely.box(1e5, 1e5, 4e5, 4e5)), crs=3031),
    ],
    ids=["seam", "date line", "pole"],
)
@pytest.mark.parametrize("west", [0, -180])
def test_a_global_grid_covers_every_polygon_once(frame, west):
    target = GLOBE.assign_coords(lon=np.arange(west, west + 361, 2))
    assert_allclose(region_weights(target, frame).sum(axis=1), true_area(frame), rtol=1e-3)


def test_cf_bounds_set_the_cells():
    cells = xr.Dataset(
        {"edges": (("x", "side"), [[0, 3], [3, 4]])}, {"x": ("x", [1, 3.5], {"bounds": "edges"}), "y": [0, 1]}
    )
    weights = region_weights(cells, regions(shapely.box(0, -0.5, 4, 0.5), crs=None))
    assert_allclose(weights.toarray(), [[3, 1, 0, 0]])


def test_sites_count_once_each():
    sites = xr.Dataset(coords={"lon": ("site", [359, 1, 5]), "lat": ("site", [50, 50, 50])})
    frame = regions(shapely.box(-2, 49, 2, 51), shapely.box(0, 49, 6, 51))
    for each in (frame, frame.to_crs(3035)):
        assert region_weights(sites, each).toarray().tolist() == [[1, 1, 0], [0, 1, 1]]


def test_a_region_that_the_grid_misses_is_named():
    cells, good = grid((0, 0, 4, 4), 1, crs=4326), shapely.box(1, 1, 2, 2)
    with pytest.raises(ValueError, match="'B' covers no cell"):
        region_weights(cells, regions(good, shapely.box(4, 0, 5, 1)))
    with pytest.warns(UserWarning, match="'B'.*50%"):
        region_weights(cells, regions(good, shapely.box(3, 0, 5, 1)))
    with pytest.raises(ValueError, match="'B' is not a polygon"):
        region_weights(cells, regions(good, None))
    with pytest.raises(ValueError, match="no CRS"):
        region_weights(cells, regions(good, crs=None))

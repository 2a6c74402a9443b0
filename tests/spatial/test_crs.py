import numpy as np
import pyproj
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
import xvec  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

from xstbayes.spatial.crs import check_positions, places, read_crs, with_crs

POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}


def sites(**coords):
    return xr.Dataset(coords={name: ("site", values) for name, values in coords.items()})


@pytest.mark.parametrize("store", ["memory", "netcdf", "zarr"])
@pytest.mark.parametrize(("dims", "epsg"), [(("lat", "lon"), 4326), (("y", "x"), 32618)])
def test_rioxarray_reads_the_crs_and_the_transform(tmp_path, store, dims, epsg):
    plain = xr.Dataset({"v": (dims, np.ones((2, 3)))}, {dims[0]: [41.0, 40.0], dims[1]: [10.0, 12.0, 14.0]})
    ds = with_crs(plain, epsg)
    assert not plain.v.attrs and not plain[dims[0]].attrs
    if store == "netcdf":
        ds.to_netcdf(tmp_path / "a.nc")
        ds = xr.load_dataset(tmp_path / "a.nc")
    if store == "zarr":
        ds.to_zarr(tmp_path / "a", consolidated=False)
        ds = xr.open_zarr(tmp_path / "a", consolidated=False)
    assert ds.v.rio.crs.to_epsg() == read_crs(ds).to_epsg() == read_crs(ds.v).to_epsg() == epsg
    assert ds.v.rio.bounds() == (9, 39.5, 15, 41.5)


def test_the_crs_is_found_wherever_it_is_declared():
    assert read_crs(sites(x=[1], y=[2])) is None
    assert read_crs(sites(x=[1], y=[2]).rio.write_crs(25830)).to_epsg() == 25830
    named = sites(x=[1], y=[2]).assign(
        v=("site", [1], {"grid_mapping": "proj"}), proj=((), 0, pyproj.CRS(27700).to_cf())
    )
    assert read_crs(named).to_epsg() == 27700
    cube = xr.Dataset(coords={"station": [shapely.Point(4e5, 3e5)]}).xvec.set_geom_indexes("station", crs=27700)
    found = places(cube)
    assert (found.crs.to_epsg(), found.dims, found.xy.tolist()) == (27700, ("station",), [[4e5, 3e5]])


def test_a_grid_is_flattened_row_by_row_whatever_its_names_and_order():
    ds = xr.Dataset(
        {"v": (("i", "j"), np.zeros((2, 2)))},
        {"i": ("i", [350, 355], {"units": "degrees_east"}), "j": ("j", [5, 0], {"standard_name": "latitude"})},
    )
    found = places(ds.v)
    assert (found.dims, found.shape) == (("j", "i"), (2, 2))
    assert_array_equal(found.xy, [[350, 5], [355, 5], [350, 0], [355, 0]])


def test_a_rotated_grid_gives_true_positions_with_or_without_its_longitudes():
    ds = xr.Dataset(coords={"rlon": [0.0], "rlat": [0.0, 1.0], "pole": ((), 0, POLE)})
    expected = [[10, 50], [10, 51]]
    assert_allclose(places(ds).to(4326).xy, expected)
    ds = ds.assign_coords(lon=(("rlon", "rlat"), [[10, 10]]), lat=(("rlat", "rlon"), [[50], [51]]))
    assert places(ds).dims == ("rlat", "rlon")
    assert_allclose(places(ds).to(4326).xy, expected)


def test_places_move_between_crss():
    assert_allclose(places(sites(lon=[285.0], lat=[0.0])).to(32618).xy, [[500_000, 0]], atol=1e-6)
    assert places(sites(x=[5e5], y=[1.0])).to(32618).xy.tolist() == [[5e5, 1]]
    with pytest.raises(ValueError, match="no CRS"):
        places(sites(x=[1], y=[2])).to(4326)
    with pytest.raises(ValueError, match="no CRS"):
        places(sites(lon=[1], lat=[2])).to(None)


def test_longitudes_that_are_covariates_do_not_displace_x_and_y():
    found = places(sites(x=[300], y=[20]).assign(lon=("site", [1]), lat=("site", [2])))
    assert (found.crs, found.xy.tolist()) == (None, [[300, 20]])


def test_a_crs_that_cf_cannot_describe_is_kept_whole():
    assert read_crs(with_crs(sites(x=[26e5], y=[12e5]), 2056)).to_epsg() == 2056


def test_km_on_a_projection_in_metres_are_converted():
    ds = xr.Dataset(coords={"x": ("x", [500], {"units": "km"}), "y": ("y", [4000], {"units": "km"})})
    assert places(with_crs(ds, 32618)).xy.tolist() == [[5e5, 4e6]]


@pytest.mark.parametrize(
    ("point", "crs", "message"),
    [
        ([1, np.nan], None, "not finite"),
        ([34, -118], 4326, "swapped"),
        ([5e5, 4e6], 4326, "metres"),
        ([-75, 42], 32618, "look like degrees"),
    ],
)
def test_impossible_positions_name_the_likely_mistake(point, crs, message):
    with pytest.raises(ValueError, match=message):
        check_positions(np.array([point]), crs)


def test_absent_moving_or_contradictory_positions_are_refused():
    with pytest.raises(ValueError, match="no positions"):
        places(sites(east=[1], north=[2]))
    with pytest.raises(ValueError, match="one place"):
        places(xr.Dataset(coords={"lon": ("time", [1, 2]), "lat": ("time", [1, 2])}))
    with pytest.raises(ValueError, match="swapped"):
        places(sites(lat=[1]).assign_coords(lon=("site", [2], {"units": "degrees_north"})))

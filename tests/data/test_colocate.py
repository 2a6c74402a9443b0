import dask
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xstbayes.data.colocate import colocate
from xstbayes.spatial.crs import with_crs

DAYS = pd.date_range("2020-02-27", periods=5)


def sites(lon=(-73.3, -75.9), lat=(41.2, 43.6), **coords):
    names = list("ABC")[: len(lon)]
    return xr.Dataset(coords={"site": names, "lon": ("site", list(lon)), "lat": ("site", list(lat)), **coords})


def product(time=DAYS):
    ds = xr.Dataset(coords={"time": time, "lat": np.arange(45.0, 39, -1), "lon": np.arange(280.0, 290)})
    step = xr.DataArray(1000.0 * np.arange(len(time)), dims="time")
    return ds.assign(v=(step + ds.lon + 10 * ds.lat).assign_attrs(units="K"))


@pytest.mark.parametrize("method", ["nearest", "bilinear"])
def test_values_match_xarrays_own_interpolation(method):
    gridded = product()
    gridded["v"] = gridded.v.copy(data=np.random.default_rng(0).random(gridded.v.shape)).T
    ds = sites(time=DAYS[[3, 1]])
    out = colocate(ds, gridded.v, method, average=False)
    expected = gridded.v.sel(time=ds.time).interp(lon=ds.lon + 360, lat=ds.lat, method=method.removeprefix("bi"))
    assert_allclose(out.v, expected.transpose("site", "time"))
    assert out.v.attrs == {"units": "K"}
    xr.testing.assert_identical(out.drop_vars("v"), ds)


def test_segments_are_matched_by_timestamp_and_nothing_is_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    dates = np.array([DAYS[[0, 1]], DAYS[[4, 4]]])
    dates[1, 1] = np.datetime64("NaT", "us")
    gridded = product().rename(time="valid_time").chunk(valid_time=2, lon=4)
    with dask.config.set(scheduler=refuse):
        out = colocate(sites(date=(("segment", "time"), dates)), gridded, "bilinear")
    assert_allclose(out.v.sel(site="A"), 698.7 + np.array([[0, 1000], [4000, np.nan]]))


def test_a_day_that_the_grids_calendar_lacks_is_nan_with_a_warning():
    gridded = product(xr.date_range("2020-02-27", periods=4, calendar="noleap", use_cftime=True))
    with pytest.warns(UserWarning, match="lacks 1 .*2020-02-29"):
        out = colocate(sites(time=DAYS), gridded)
    assert_array_equal(out.v.sel(site="A") - 697, [0, 1000, np.nan, 2000, 3000])


def test_sites_with_no_time_take_the_grids():
    assert_array_equal(colocate(sites(), product()).time, DAYS)


@pytest.mark.parametrize("lon", [np.arange(0, 360, 10), np.arange(0, 361, 10), np.arange(-180, 180, 10)])
def test_the_seam_of_a_global_grid_is_closed(lon):
    gridded = xr.DataArray(np.tile(lon % 360, (2, 1)), {"lat": [0, 10], "lon": lon}, name="v")
    ds = sites([-2.5, 177.5], [5, 5])
    assert_allclose(colocate(ds, gridded, "bilinear").v, [87.5, 177.5])
    assert_array_equal(colocate(ds, gridded).v, [0, 180])


def test_a_regional_grid_across_greenwich_is_not_taken_for_a_global_one():
    gridded = xr.DataArray([[0, 1, -2, -1]] * 2, {"lat": [0, 1], "lon": [0, 1, 358, 359]}, name="v")
    assert_allclose(colocate(sites([-0.25, 1.4], [0, 0]), gridded, "bilinear").v, [-0.25, 1])
    with pytest.raises(ValueError, match=r"1 of 2 sites lie outside the grid: 'B' at \(1.6, 0\)"):
        colocate(sites([0, 1.6], [0, 0]), gridded)


@pytest.mark.parametrize("declared", [True, False])
def test_projected_and_curved_grids_are_read_in_their_own_plane(declared):
    x, y = np.meshgrid(np.arange(3e5, 8e5, 2e4), np.arange(44e5, 50e5, 2e4))
    utm = pyproj.Proj(32618)
    gridded = xr.Dataset({"east": (("y", "x"), x), "north": (("y", "x"), y)})
    if declared:
        gridded = with_crs(gridded.assign_coords(x=x[0], y=y[:, 0]), 32618)
    else:
        lon, lat = utm(x, y, inverse=True)
        gridded = gridded.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    expected = np.array(utm(sites().lon.values, sites().lat.values))
    assert_allclose(colocate(sites(), gridded, "bilinear").to_dataarray(), expected, atol=1)
    assert_allclose(colocate(sites(), gridded).to_dataarray(), np.round(expected / 2e4) * 2e4)
    with pytest.raises(ValueError, match=r"2 of 3 sites.*'B'.*'C'"):
        colocate(sites([-75, -78, 105], [42, 42, -42]), gridded)


def test_text_is_not_blended_and_a_nan_with_no_weight_does_not_spread():
    dims = ("lat", "lon")
    gridded = xr.Dataset(
        {"cover": (dims, [["town", "sea"]] * 2), "v": (dims, [[1, np.nan], [3, np.nan]])},
        {"lat": [0, 1], "lon": [0, 1]},
    )
    out = colocate(sites([0, 0.6], [0.5, 0.5]), gridded, "bilinear")
    assert out.cover.values.tolist() == ["town", "sea"]
    assert_array_equal(out.v, [2, np.nan])


@pytest.mark.parametrize(
    ("ds", "gridded", "method", "message"),
    [
        (sites(), product(), "cubic", "bilinear"),
        (sites(), product().v.rename(None), "nearest", "no name"),
        (sites().assign(v=1), product(), "nearest", "already have"),
        (sites(time=DAYS), product(DAYS + pd.Timedelta("12h")), "nearest", "lacks 5 .*resample"),
        (sites(time=DAYS), product(DAYS[[0, 0, 1]]), "nearest", "twice"),
        (sites(), sites().assign(v=("site", [1, 2])), "nearest", "two spatial dims"),
    ],
)
def test_bad_input_is_named(ds, gridded, method, message):
    with pytest.raises(ValueError, match=message):
        colocate(ds, gridded, method)

import dask
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

from xstbayes.data.layout import canonical
from xstbayes.readers.cf import from_dataset
from xstbayes.spatial.crs import read_crs

DAYS = pd.date_range("2019-12-30", periods=4)


@pytest.fixture
def file():
    return xr.Dataset(
        {
            "rain": (("t", "gauge"), np.arange(8.0).reshape(4, 2), {"units": "mm"}),
            "name": ("gauge", [b"b  ", b"007"], {"cf_role": "timeseries_id"}),
            "east": ("gauge", [4.0, 5.0], {"units": "degrees_east"}),
            "north": ("gauge", [50.0, 51.0], {"standard_name": "latitude"}),
        },
        {"t": DAYS},
    )


def test_names_come_from_cf_attributes(file):
    ds = from_dataset(file)
    assert ds.site.values.tolist() == ["b", "007"]
    assert ds.rain.dims == ("site", "segment", "time")
    assert ds.rain.sel(site="007").values.tolist() == [[1, 3, 5, 7]]
    assert (ds.lon.values.tolist(), ds.lat.values.tolist(), read_crs(ds).to_epsg()) == ([4, 5], [50, 51], 4326)
    assert (list(ds.data_vars), ds.rain.attrs["units"]) == (["rain"], "mm")
    xr.testing.assert_identical(from_dataset(file, site="gauge", time="t", x="east", y="north"), ds)
    assert file.name.values[0] == b"b  "


@pytest.mark.parametrize("segment", [None, "year"])
def test_reading_twice_changes_nothing(file, segment):
    ds = from_dataset(file, segment=segment)
    xr.testing.assert_identical(from_dataset(ds), ds)


def test_lazy_data_stay_lazy(file):
    def refuse(*_, **__):
        raise AssertionError("lazy data were computed")

    lazy = file.assign(rain=file.rain.chunk(t=1)).isel(t=[3, 0, 1, 2]).transpose()
    with dask.config.set(scheduler=refuse):
        ds = from_dataset(lazy, segment="year")
    xr.testing.assert_identical(ds.compute(), from_dataset(file, segment="year"))


def test_undecoded_times_and_fill_values_are_decoded(file):
    raw = file.assign_coords(t=("t", [58, 59, 60, 61], {"units": "days since 2020-01-01", "calendar": "noleap"}))
    raw["rain"].attrs["_FillValue"] = 2.0
    ds = from_dataset(raw)
    assert ds.time.dt.day.values.tolist() == [28, 1, 2, 3]
    np.testing.assert_array_equal(ds.rain.sel(site="b"), [[0, np.nan, 4, 6]])


def test_a_grid_mapping_gives_the_crs_and_km_become_its_metres(file):
    projected = file.assign(
        east=("gauge", [500.0, 600.0], {"standard_name": "projection_x_coordinate", "units": "km"}),
        north=("gauge", [5500.0, 5600.0], {"standard_name": "projection_y_coordinate", "units": "km"}),
        utm=((), 0, pyproj.CRS(32631).to_cf()),
    ).set_coords(["east", "north"])
    projected["rain"].encoding["grid_mapping"] = "utm"
    for ds in (from_dataset(projected), from_dataset(projected, x="east", y="north")):
        assert (read_crs(ds).to_epsg(), ds.x.values.tolist()) == (32631, [5e5, 6e5])
    with pytest.raises(ValueError, match="does not reproject"):
        from_dataset(projected, crs=4326)


def test_an_xvec_index_gives_positions_and_crs():
    pytest.importorskip("xvec")
    points = shapely.points([5e5, 6e5], [55e5, 56e5])
    cube = xr.DataArray(np.eye(2, 4), {"geom": points, "date": DAYS}, name="rain")
    ds = from_dataset(cube.xvec.set_geom_indexes("geom", crs=32631))
    assert (read_crs(ds).to_epsg(), ds.y.values.tolist()) == (32631, [55e5, 56e5])
    assert ds.rain.sel(site=1).values.tolist() == [[0, 1, 0, 0]]


def test_a_single_station_with_scalar_coordinates(file):
    xr.testing.assert_equal(from_dataset(file.isel(gauge=1)), from_dataset(file).isel(site=[1]))


@pytest.mark.parametrize("kind", ["contiguous", "indexed", "incomplete"])
def test_stations_with_times_of_their_own(file, kind):
    base, times, rain = file.drop_dims("t"), DAYS.values[[0, 1, 3, 1, 2]], [0.0, 2, 6, 3, 5]
    if kind == "incomplete":
        times, rain = np.append(times, np.datetime64("NaT", "s")), [*rain, np.nan]
        dims = ("gauge", "obs")
        ragged = base.assign(time=(dims, times.reshape(2, 3)), rain=(dims, np.reshape(rain, (2, 3))))
    else:
        ragged = base.assign(time=("obs", times), rain=("obs", rain))
        ragged["size"] = {
            "contiguous": ("gauge", [3, 2], {"sample_dimension": "obs"}),
            "indexed": ("obs", [0, 0, 0, 1, 1], {"instance_dimension": "gauge"}),
        }[kind]
    xr.testing.assert_equal(from_dataset(ragged), from_dataset(file.assign(rain=file.rain.where(file.rain.isin(rain)))))


def test_a_grid_stays_a_grid():
    coords = {"valid_time": DAYS, "latitude": [51.0, 50.0], "longitude": [350.0, 351.0, 352.0]}
    grid = from_dataset(xr.DataArray(np.arange(24.0).reshape(4, 2, 3), coords, name="v"), segment="year")
    assert grid.v.sel(lat=50, lon=351, segment=2020).values.tolist() == [16, 22]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"x": "north", "y": "east"}, "swapped"),
        ({}, {"site": "station"}, "site='station' is not among"),
        ({"name": ("gauge", ["a", "a"], {"cf_role": "timeseries_id"})}, {}, "more than once"),
        ({"east": (("t", "gauge"), np.eye(4, 2), {"units": "degrees_east"})}, {}, "two values"),
        ({"north": ("gauge", [50, np.nan], {"units": "degrees_north"})}, {}, "Site '007' has no 'lat'"),
    ],
)
def test_mistakes_are_named(file, change, options, message):
    with pytest.raises(ValueError, match=message):
        from_dataset(file.assign(change), **options)


@pytest.mark.parametrize("cftime", [False, True])
def test_netcdf_gives_back_what_was_put_in(file, tmp_path, cftime):
    pytest.importorskip("netCDF4")
    file = file.convert_calendar("noleap", dim="t") if cftime else file
    ds = from_dataset(file)
    ds.to_netcdf(tmp_path / "stations.nc")
    xr.testing.assert_equal(canonical(xr.load_dataset(tmp_path / "stations.nc")), ds)

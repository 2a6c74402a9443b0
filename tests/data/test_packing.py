"""Packed integers mean the same numbers at every door."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstbayes as stb
from tests.advice.following import fitted, grid, stations
from xstbayes.data.incoming import decoded

DS = stations()
SCALING = {"scale_factor": 0.5, "add_offset": -100.0}


def packed(values):
    """Return values to the nearest 1/4096 as a GOES file holds them. Those above 0 have the top bit set."""
    counts = ((values + 8) * 4096).round().fillna(65_535).astype("uint16")
    attrs = {"_Unsigned": "true", "_FillValue": np.int16(-1), "scale_factor": 1 / 4096, "add_offset": -8.0}
    return counts.astype("int16").assign_attrs(attrs)


def rounded(values):
    return (values * 4096).round() / 4096


@pytest.mark.parametrize(
    ("dtype", "attrs", "expected"),
    [
        ("int8", {"_Unsigned": "true"}, [100, 200, 255]),
        ("int8", {"_Unsigned": "True", "_FillValue": np.int8(-1)}, [100, 200, np.nan]),
        ("int8", {"_Unsigned": b"true", "_FillValue": 255}, [100, 200, np.nan]),
        ("int8", {"_Unsigned": True, "missing_value": [-56, 255]}, [100, np.nan, np.nan]),
        ("int8", {"_Unsigned": "true", "nodata": -1.0, **SCALING}, [-50, 0, np.nan]),
        ("int8", {"_Unsigned": "false", "_FillValue": 255}, [100, -56, -1]),
        ("uint8", {"_Unsigned": "true", "_FillValue": -1}, [100, 200, 255]),
        ("uint8", {"_Unsigned": "false"}, [100, -56, -1]),
        ("uint8", {"_Unsigned": "false", "_FillValue": np.uint8(255), **SCALING}, [-50, -128, np.nan]),
    ],
)
def test_integers_have_the_sign_that_the_file_states(dtype, attrs, expected):
    raw = xr.Dataset({"v": ("site", np.uint8([100, 200, 255]).view(dtype), attrs)})
    for ds in (decoded(raw), decoded(decoded(raw)), stb.from_dataset(raw), stb.from_dataset(raw.chunk())):
        np.testing.assert_array_equal(ds.v.values.ravel(), expected)


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"valid_range": np.int8([0, -6]), **SCALING}, {"valid_range": [-100, 25]}),
        ({"valid_max": np.int8(-6), "scale_factor": -0.5}, {"valid_min": -125}),
        ({"valid_range": [-90.0, 20.0], **SCALING}, {"valid_range": [-90, 20]}),
    ],
)
def test_valid_limits_are_unpacked_with_the_values(attrs, expected):
    ds = decoded(xr.Dataset({"v": ("site", np.int8([100, -56]), {"_Unsigned": "true", **attrs})}))
    np.testing.assert_equal(ds.v.attrs, {key: np.array(limits) for key, limits in expected.items()})


def test_unsigned_stations_are_fitted_and_scored():
    z = DS.a.where(DS.z > 3)
    raw = DS.assign(z=packed(z))
    plain = DS.assign(z=rounded(z))
    fit = fitted(plain, "z ~ 1")
    pd.testing.assert_frame_equal(fitted(raw, "z ~ 1").summary(), fit.summary())
    draws = fit.predict(seed=1).compute()
    xr.testing.assert_allclose(stb.score(draws, raw), stb.score(draws, plain))


def test_an_unsigned_grid_is_a_lazy_target_and_is_colocated():
    cells = grid(DS.time.values).g
    weather = (cells / 2 - cells.x / 50).rename("a").where(cells.y < 100)
    raw = packed(weather).chunk()
    fit = fitted(DS)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        kriged = fit.krige(raw)
        sampled = DS.drop_vars("a").stbayes.colocate(raw)
    xr.testing.assert_allclose(kriged, fit.krige(weather))
    xr.testing.assert_allclose(sampled, DS.drop_vars("a").stbayes.colocate(weather))


@pytest.mark.parametrize("unsigned", ["true", "True", b"true"])
def test_a_grids_packed_axes_are_unpacked(unsigned):
    cells = grid().assign(g=lambda ds: ds.g * ds.x)
    attrs = {"_Unsigned": unsigned, "scale_factor": 0.5}
    raw = cells.assign_coords({name: (name, np.uint8([0, 100, 200]).view("int8"), attrs) for name in "xy"})
    fit = fitted(DS, "z ~ 1")
    xr.testing.assert_allclose(fit.krige(raw), fit.krige(cells))
    xr.testing.assert_allclose(DS.stbayes.colocate(raw, "bilinear"), DS.stbayes.colocate(cells, "bilinear"))
    xr.testing.assert_equal(stb.from_dataset(raw), stb.from_dataset(cells))
    xr.testing.assert_equal(stb.grid(raw, shape=2), stb.grid(cells, shape=2))


def test_a_file_reads_the_same_whether_or_not_xarray_unpacks_it(tmp_path):
    DS.assign(z=packed(DS.a.where(DS.z > 3))).to_netcdf(tmp_path / "goes.nc")
    with xr.open_dataset(tmp_path / "goes.nc", mask_and_scale=False) as raw:
        assert raw.z.dtype == "int16"
        xr.testing.assert_allclose(stb.from_dataset(raw), stb.from_dataset(xr.load_dataset(tmp_path / "goes.nc")))

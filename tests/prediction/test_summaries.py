"""Maps of summaries, and files that other tools read."""

import dask
import netCDF4
import numpy as np
import pytest
import rioxarray
import xarray as xr

from tests.advice.following import KNOWN
from tests.helpers import quick_fit


def test_summaries_are_lazy_and_match_the_draws(ozone_fit, weather):
    draws = ozone_fit.predict(
        weather.where(weather.lon > weather.lon[0]), aggregate="max", keep_draws=True, chunks={"draw": 30}, seed=1
    )
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        maps = draws.stbayes.summarize(above={"max": [60, 70.5]}, quantiles=0.9)
    maps, peaks = maps.compute(), draws["max"].compute()
    expected = {
        "max_mean": peaks.mean("draw"),
        "max_sd": peaks.reduce(np.std, "draw", ddof=1),
        "max_q90": peaks.quantile(0.9, "draw", skipna=False),
        "max_chance_above_70_5": (peaks > 70.5).mean("draw").where(peaks[0].notnull()),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(maps[name], values)
    assert maps.max_mean.isnull().any()
    assert (maps.max_sd.units, maps.ozone_q90.units, maps.max_chance_above_60.units) == ("ppb", "ppb", "1")
    assert "ozone_chance_above_60" not in maps


@pytest.mark.parametrize(
    "names",
    [
        {1e-11: "0_00000000001", 4e-11: "0_00000000004", 0: "0", 0.1 + 0.2: "0_3"},
        {0.3: "0_3", 0.1 + 0.2: "0_30000000000000004", -1e-12: "minus_0_000000000001", -2e-12: "minus_0_000000000002"},
        {1_000_001: "1000001", 1_000_002: "1000002", 1 / 3: "0_3333333333"},
    ],
)
def test_each_threshold_has_a_name_and_a_description_of_its_own(names):
    draws = xr.Dataset({"so2": ("draw", [-1.5e-12, 5e-12, 2e-11, 0.1 + 0.2, 1_000_001.5])})
    maps = draws.stbayes.summarize(above=list(names))
    for threshold, name in names.items():
        assert maps[f"so2_chance_above_{name}"] == (draws.so2 > threshold).mean()
    assert len({variable.long_name for variable in maps.values()}) == len(maps)


def test_each_quantile_has_a_name_of_its_own():
    names = {0: "q0", 1e-14: "q0_000000000001", 0.07: "q7", 1 - 1e-14: "q99_999999999999", 1: "q100"}
    maps = xr.Dataset({"z": ("draw", [0, 1.0])}).stbayes.summarize(quantiles=list(names), above=0.5)
    for share, name in names.items():
        assert maps[f"z_{name}"] == share
    assert maps.z_chance_above_0_5 == 0.5


# These are rioxarray's own uses of affine and of xarray.
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore:Dataset.to_array is deprecated")
def test_summaries_go_straight_to_geotiff_and_netcdf(ozone_fit, weather, tmp_path):
    maps = ozone_fit.predict(weather, aggregate="mean", seed=1).stbayes.summarize(above=50).squeeze()
    maps.rio.to_raster(tmp_path / "maps.tif")
    maps.to_netcdf(tmp_path / "maps.nc")
    with rioxarray.open_rasterio(tmp_path / "maps.tif") as raster, xr.open_dataset(tmp_path / "maps.nc") as file:
        assert raster.rio.crs.to_epsg() == 4326
        np.testing.assert_allclose(raster[0], maps.mean_mean)
        np.testing.assert_allclose(file.mean_chance_above_50, maps.mean_chance_above_50)


def test_summaries_refuse_what_they_cannot_mean(ozone, ozone_fit):
    draws = ozone_fit.predict(seed=1)
    for data, options in [
        (ozone, {"above": 1}),
        (draws, {"quantiles": 95}),
        (draws, {"above": {"pm": 1}}),
        (draws, {"above": "x"}),
    ]:
        with pytest.raises(ValueError, match=next(iter(options))):
            data.stbayes.summarize(**options)


def test_every_result_follows_cf(ozone, weather, tmp_path):
    target = weather.isel(time=slice(20)).assign(lat_bnds=(("lat", "nv"), weather.lat.values[:, None] + [-0.1, 0.1]))
    target["lat"] = target.lat.assign_attrs(bounds="lat_bnds", _FillValue=np.nan)
    fit = quick_fit(ozone, "ozone ~ spatial(tmax)", "gp")
    results = [
        fit.predict(target),
        fit.predict(target).stbayes.summarize(),
        fit.krige(target),
        fit.coefficients(target),
        fit.residuals(),
        ozone.stbayes.krige("ozone", target, parameters=KNOWN),
        ozone.stbayes.cross_validate("ozone ~ 1", "gp", folds=2, reuse=fit, draws=4),
    ]
    fit.predict(target, store=(store := {}))
    assert "_FillValue" not in xr.open_zarr(store, decode_cf=False).lat.attrs
    for result in results:
        result.to_netcdf(tmp_path / "result.nc")
        with netCDF4.Dataset(tmp_path / "result.nc") as file:
            for name in result.coords:
                assert not {"_FillValue", "bounds"} & set(file[name].ncattrs()), name
            for name in {"draw", "date", "time"} & set(result.coords):
                assert {"standard_name", "long_name"} <= set(file[name].ncattrs()), name


def test_infinite_draws_have_summaries():
    draws = [[-np.inf] * 3, [-np.inf, 1, 2], [1, 2, np.inf], [1, 2, 3], [np.nan] * 3]
    summary = xr.Dataset({"z": (("site", "draw"), draws)}).stbayes.summarize(above=0, quantiles=[0.25, 0.5, 0.75])
    expected = {
        "z_mean": [-np.inf, -np.inf, np.inf, 2, np.nan],
        "z_sd": [0, np.inf, np.inf, 1, np.nan],
        "z_q25": [-np.inf, -np.inf, 1.5, 1.5, np.nan],
        "z_q50": [-np.inf, 1, 2, 2, np.nan],
        "z_q75": [-np.inf, 1.5, np.inf, 2.5, np.nan],
        "z_chance_above_0": [0, 2 / 3, 1, 1, np.nan],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(summary[name], values)

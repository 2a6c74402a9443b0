"""Other tools' conventions mean the same wherever data come in."""

import cftime
import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstbayes as stb
from tests.advice.following import KNOWN, fitted, grid, stations

DS = stations().assign_coords(site=list("fedcba"))
DAYS = DS.time.values
WEATHER = grid(DAYS).rename(g="a")
LEADS = DAYS - DAYS[0]


@pytest.fixture(scope="module")
def fit():
    return fitted(DS)


def on(dim):
    return WEATHER.drop_vars("time").rename(time=dim)


def two_runs():
    first = on("step").isel(step=slice(4)).assign_coords(step=LEADS[:4])
    return xr.concat([first + 4, first], xr.DataArray(DAYS[[4, 0]], dims="time"))


TIME_AXES = {
    "valid_time": WEATHER.rename(time="valid_time"),
    "date": WEATHER.rename(time="date"),
    "standard name": on("k").assign_coords(t=("k", DAYS, {"standard_name": "time"}), made=("k", DAYS[::-1])),
    "issue and step": on("step").assign_coords(time=DAYS[0], step=LEADS),
    "GRIB": on("step").assign_coords(time=DAYS[0], step=LEADS, valid_time=("step", DAYS)),
    "one issue as a dim": on("step").assign_coords(step=LEADS).expand_dims(time=DAYS[:1]),
    "hours not decoded": on("step").assign_coords(time=DAYS[0], step=("step", 24 * np.arange(8), {"units": "hours"})),
    "a day ahead": WEATHER.assign_coords(time=DAYS - LEADS[1], step=LEADS[1]),
    "CF forecast": on("k").assign_coords(
        run=((), DAYS[0], {"standard_name": "forecast_reference_time"}),
        ahead=("k", LEADS, {"standard_name": "forecast_period"}),
    ),
    "a static field's own time": WEATHER.assign_coords(valid_time=np.datetime64("1979-01-01")),
    "two runs": two_runs(),
}


@pytest.mark.parametrize("form", TIME_AXES)
def test_a_grid_is_read_at_its_valid_times(fit, form):
    weather, bare = TIME_AXES[form], DS.drop_vars("a")
    np.testing.assert_array_equal(bare.stbayes.colocate(weather).a, np.tile(np.arange(8), (6, 1)))
    np.testing.assert_array_equal(stb.from_dataset(weather).time, DAYS)
    for krige in (fit.krige, lambda target: DS.stbayes.krige("z ~ a", target, parameters=KNOWN)):
        xr.testing.assert_allclose(
            krige(weather).estimate.reset_coords(drop=True), krige(WEATHER).estimate.reset_coords(drop=True)
        )


@pytest.mark.parametrize("name", ["time", "valid_time"])
def test_one_day_of_a_grid_is_for_that_day(fit, name):
    day = WEATHER.rename(time=name).isel({name: 3})
    np.testing.assert_allclose(fit.krige(day).estimate, fit.krige(WEATHER).estimate[3])
    with pytest.warns(UserWarning, match="lacks 7 of the sites' 8 times"):
        found = DS.drop_vars("a").stbayes.colocate(day).a
    np.testing.assert_array_equal(found[0], np.where(np.arange(8) == 3, 3, np.nan))
    assert DS.drop_dims("time").stbayes.colocate(day).time == DAYS[3]


def test_a_lead_time_is_added_in_any_calendar(fit):
    run = on("step").assign_coords(time=cftime.DatetimeNoLeap(2020, 1, 1), step=LEADS).expand_dims(band=[1])
    np.testing.assert_allclose(fit.krige(run).estimate, fit.krige(WEATHER).estimate)


def test_a_tables_only_dates_are_its_times(fit):
    rows = pd.DataFrame({"x": 5, "y": 5, "a": 1, "day": pd.to_datetime(DAYS[[4, 2]]).date})
    np.testing.assert_array_equal(fit.krige(rows).time, DAYS[[2, 4]])


def test_a_date_that_describes_a_site_is_not_its_time(fit):
    sites = DS.isel(time=0, drop=True).assign_coords(opened=("site", DAYS[:6]))
    assert fit.krige(sites).sizes["time"] == 8


HOURLY = grid(pd.date_range(DAYS[0], periods=8 * 24, freq="h"))


def test_a_finer_grid_is_averaged_on_request_and_sampled_aloud():
    with pytest.warns(UserWarning, match=r"resample\(time='1D'\)"):
        sampled = DS.stbayes.colocate(HOURLY).g
    xr.testing.assert_identical(DS.stbayes.colocate(HOURLY, average=False).g, sampled)
    means = DS.stbayes.colocate(HOURLY.chunk(time=50), average="time").g
    assert means.chunks
    np.testing.assert_allclose(means, sampled + 11.5)
    at_noon = DS.assign_coords(time=DAYS + np.timedelta64(12, "h"))
    np.testing.assert_allclose(at_noon.stbayes.colocate(HOURLY, average="time").g, means)


def test_a_step_that_the_grid_covers_in_part_has_no_mean():
    with pytest.warns(UserWarning, match="all or part of 3 of"):
        means = DS.stbayes.colocate(HOURLY.drop_isel(time=[0, 60, -1]), average="time").g[0]
    assert np.flatnonzero(means.isnull()).tolist() == [0, 2, 7]


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize(("stamps", "shift"), [("MS", 0), ("ME", 0), ("MS", 14)])
def test_days_are_averaged_over_calendar_months(stamps, shift, calendar):
    daily = grid(xr.date_range("2019-10-01", "2020-06-10", calendar=calendar))
    months = DS.assign_coords(time=pd.date_range("2019-10-01", periods=8, freq=stamps) + pd.Timedelta(days=shift))
    found = months.stbayes.segment("year").stbayes.colocate(daily, average="time").stbayes.flatten().g[0]
    np.testing.assert_allclose(found, daily.g.resample(time="MS").mean()[0, 0, :8])


def test_a_date_that_the_other_calendar_lacks_is_named():
    days = xr.date_range("2020-02-25", periods=8, calendar="noleap")
    with pytest.warns(UserWarning, match="lacks 1 of the grid's times .first: 2020-02-29"):
        DS.assign_coords(time=days).stbayes.colocate(grid(pd.date_range("2020-02-01", periods=60)))
    ds = DS.assign_coords(time=pd.date_range("2020-02-25", periods=8)).assign(b=("time", np.arange(8.0) ** 2))
    fit, target = fitted(ds, "z ~ b"), ds.drop_dims("time").assign_coords(time=days[:7])
    with pytest.warns(UserWarning, match="lacks 1 of the data's times .first: 2020-02-29"):
        kriged = fit.krige(target)
    assert kriged.time[4] == cftime.DatetimeNoLeap(2020, 3, 1)
    np.testing.assert_allclose(kriged.trend, fit.krige().trend.drop_isel(time=4))


@pytest.mark.parametrize(
    ("dtype", "marker", "attrs"),
    [
        ("int16", -9999, {"_FillValue": -9999}),
        ("uint8", 255, {"nodata": 255.0, "scale_factor": 1.0, "add_offset": 0.0}),
        ("float32", -9999.9, {"missing_value": -9999.9}),
        ("float32", -3.4028235e38, {"nodatavals": (-3.4028234663852886e38,)}),
        ("float64", -1, {"missing_value": [-1, -2], "_FillValue": np.nan}),
    ],
)
def test_a_no_data_value_is_a_gap_everywhere(fit, dtype, marker, attrs):
    def marked(values, keep):
        return values.where(keep), values.where(keep, marker).astype(dtype).assign_attrs(attrs)

    masked, raw = marked(WEATHER.a, WEATHER.x > 0)
    xr.testing.assert_allclose(fit.krige(raw.chunk()), fit.krige(masked))
    bare = DS.drop_vars("a")
    xr.testing.assert_equal(bare.stbayes.colocate(raw, "bilinear"), bare.stbayes.colocate(masked, "bilinear"))
    masked, raw = (DS.assign(z=each) for each in marked(abs(DS.z).round(), DS.a > -1))
    pd.testing.assert_frame_equal(fitted(raw).summary(), fitted(masked).summary())
    pd.testing.assert_frame_equal(raw.stbayes.summarize(), masked.stbayes.summarize())
    assert stb.score(fit.predict(seed=1), raw).n == stb.from_dataset(raw).z.count() == masked.z.count()


def test_packed_integers_are_unpacked(fit):
    packed = (10 * WEATHER.a - 20).astype("int16").assign_attrs(scale_factor=0.1, add_offset=2.0)
    xr.testing.assert_allclose(fit.krige(packed), fit.krige(WEATHER))


def test_text_labels_from_zarr_work_like_the_originals(fit):
    labelled = DS.assign_coords(site=DS.site.values.astype(np.dtypes.StringDType()))
    xr.testing.assert_allclose(fitted(labelled).krige(labelled), fit.krige(DS))
    assert stb.score(fit.predict(seed=1), labelled).n == 48


@pytest.mark.parametrize("index", [["site", "time"], ["time", "site"], None])
def test_a_table_from_to_xarray_is_fitted(index):
    rows = DS.assign(kind=("site", ["u", "v"] * 3)).to_dataframe().reset_index().iloc[1:]
    ds = (rows.set_index(index) if index else rows).to_xarray()
    right = fitted(stb.from_dataframe(rows, site="site", time="time"), "z ~ a + kind").summary()
    pd.testing.assert_frame_equal(fitted(ds, "z ~ a + kind").summary()[["mean", "sd"]], right[["mean", "sd"]])


def test_an_ordered_categorical_keeps_its_baseline():
    levels = pd.Categorical(["low", "high", "mid"] * 2, ["none", "low", "mid", "high"], ordered=True)
    rows = DS.to_dataframe().reset_index().assign(level=levels.repeat(8))
    for ds in (DS.assign(level=("site", levels)), stb.from_dataframe(rows, site="site", time="time")):
        fitted(ds, "z ~ level").to_zarr(store := {})
        assert stb.open_fit(store).posterior.term.values.tolist() == ["Intercept", "level[T.mid]", "level[T.high]"]


def test_a_table_of_points_is_a_target_in_its_own_order(fit):
    homes = pd.DataFrame({"address": ["12 Elm St", "7"], "x": [90.0, 10], "y": 5, "a": [1.0, 2]}, index=["q", "b"])
    right = fit.krige(homes.rename_axis("site").to_xarray().set_coords(["x", "y"])).estimate
    points = geopandas.GeoDataFrame(homes[["a"]], geometry=geopandas.points_from_xy(homes.x, homes.y))
    for target in (homes, points, homes.reset_index(names="ID")):
        xr.testing.assert_allclose(fit.krige(target).estimate, right)
    read = stb.from_dataframe(homes.reset_index(), site="index", text=["address"])
    xr.testing.assert_allclose(fit.krige(read).estimate.sel(site=["q", "b"]), right)
    assert read.stbayes.colocate(grid(DAYS)).g.sizes == {"site": 2, "time": 8}


def test_a_table_with_times_gives_its_rows_and_no_others(fit):
    rows = DS.to_dataframe().reset_index().iloc[[45, 2, 7, 20]].assign(time=lambda each: each.time.astype(str))
    at = {"site": xr.DataArray(rows.site.tolist()), "time": xr.DataArray(pd.to_datetime(rows.time).to_numpy())}
    for krige in (fit.krige, lambda target: DS.stbayes.krige("z ~ a", target, parameters=KNOWN)):
        found = krige(rows).estimate
        np.testing.assert_allclose(found.sel(at), krige(DS).estimate.sel(at))
        assert found.count() == found.listed.sum() == 4
    with pytest.raises(ValueError, match="'a' is missing in the target at site 'f', 2020-01-03"):
        fit.predict(rows.assign(a=rows.a.where(rows.index != 2)))
    with pytest.raises(ValueError, match="Site 'f' is in the target twice"):
        fit.predict(rows.drop(columns="time"))


@pytest.mark.parametrize(
    ("value", "transform", "count"), [(-999, None, 1), (400, None, 2), (9999, "log", 9), (1e5, "sqrt", 1)]
)
def test_gross_outliers_are_named(value, transform, count):
    ds = stations(8, 10)
    ds["z"] = np.exp(ds.z / 1.5) if transform else ds.z
    fitted(ds, transform=transform)
    ds.z[2, 1 : 1 + count] = value
    with pytest.warns(UserWarning, match=rf"has {count} values? far .* {value:g} at site 2, 2020-01-02"):
        fitted(ds, transform=transform)


def test_a_mark_for_no_data_in_a_covariate_is_named():
    ds = stations(8, 10)
    ds.a[3, 2] = 500
    fitted(ds)
    ds.a[3, 2] = -9999
    with pytest.warns(UserWarning, match="'a' has 1 value far .* -9999 at site 3, 2020-01-03"):
        fitted(ds)


def test_a_station_at_the_origin_is_named_even_in_a_wide_network():
    ds = stations(12).rename(x="lon", y="lat")
    ds = ds.assign_coords(lon=ds.lon * 0.3, lat=40 + ds.lat * 0.2)
    fitted(ds)
    lost = ds.assign_coords({name: ds[name].where(ds.site != 4, 0) for name in ("lon", "lat")})
    with pytest.warns(UserWarning, match=r"Site 4, at \(0, 0\)") as caught:
        options = {"folds": np.arange(12) % 2, "method": "ml", "priors": KNOWN, "draws": 4}
        lost.stbayes.cross_validate("z ~ a", stb.GP(site_effect=False), **options)
    assert len(caught) == 1

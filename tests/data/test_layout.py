import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xstbayes.data.layout import canonical, dates_of, flatten, segment


def stations(times):
    values = np.arange(2.0 * len(times)).reshape(2, -1)
    return xr.Dataset(
        {"v": (("site", "time"), values, {"units": "K"}), "height": ("site", [10, 20])},
        {"site": ["a", "b"], "time": times, "x": ("site", [0.0, 1.0]), "y": ("site", [2.0, 3.0])},
    )


@pytest.fixture
def days():
    return stations(pd.date_range("2019-12-29", periods=7))


def refuse(*_, **__):
    raise AssertionError("lazy data were computed")


def test_absent_steps_are_inserted_and_nothing_is_broadcast(days):
    found = canonical(days.isel(time=[4, 0, 1]))
    assert (found.time == days.time.values[:5]).all()
    assert (found.date.values == found.time.values).all()
    np.testing.assert_array_equal(found.v.sel(site="a"), [[0, 1, np.nan, np.nan, 4]])
    assert found.height.dims == ("site",)
    assert found.v.attrs == {"units": "K"}


@pytest.mark.parametrize("seed", range(8))
def test_order_dims_and_chunks_change_nothing(seed):
    rng = np.random.default_rng(seed)
    times = xr.date_range("2019-11-20", periods=60, freq="3D", use_cftime=bool(seed % 2))
    ds = stations(times).drop_isel(time=rng.choice(60, 12))
    expected = canonical(segment(ds, "month"))
    shuffled = ds.isel(time=rng.permutation(ds.sizes["time"])).transpose().chunk(time=int(rng.integers(1, 30)))
    with dask.config.set(scheduler=refuse):
        split = segment(shuffled, "month")
        found = canonical(split.isel(segment=slice(None, None, -1), time=rng.permutation(split.sizes["time"])))
        flat = flatten(found)
    xr.testing.assert_identical(found.transpose("site", "segment", "time").compute(), expected)
    xr.testing.assert_equal(flat.v.transpose("site", "time").dropna("time"), ds.v)


def test_selections_keep_their_dates(days):
    split = segment(days, "year")
    assert canonical(split.sel(segment=2019)).v.values[0].tolist() == [[0, 1, 2]]
    assert (canonical(split.sel(segment=[2020])).time == days.time.values[3:]).all()
    assert canonical(split.isel(time=1)).date.dt.day.values.tolist() == [[30], [2]]
    assert canonical(split.isel(time=slice(3, None))).segment.values.tolist() == [2020]
    one = canonical(canonical(days).sel(site="b", time="2020-01-01"))
    assert (one.v.item(), one.x.dims, one.date.dt.day.item()) == (10, ("site",), 1)


def test_data_with_no_time_get_step_zero(days):
    found = canonical(days.isel(time=0, drop=True))
    assert found.date.values.tolist() == [[0]]
    assert found.date.dtype.kind == "i"
    assert dates_of(days.height) is None


def test_dates_are_given_as_they_lie(days):
    split = segment(days, "year")
    assert dates_of(split.transpose()).dims == ("segment", "time")
    assert dates_of(split.v.isel(time=0)).dims == ("segment",)
    assert dates_of(days.isel(time=2)) == days.time[2]
    assert dates_of(days.isel(time=[3, 1])).dt.day.values.tolist() == [1, 30]


@pytest.mark.parametrize("times", [pd.date_range("2020", periods=3), np.array([2001, 2002, 2003])])
def test_a_stale_date_is_not_misread(times):
    ds = canonical(stations(times))
    step = times[1] - times[0]
    with pytest.raises(ValueError, match=r"'time' says .* where 'date' says .*drop_vars"):
        canonical(ds.assign_coords(time=times + step))
    longer = canonical(ds.reindex(time=[*times, times[-1] + step]))
    assert longer.date.values[0, -1] == times[-1] + step


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ds: ds.isel(site=[0, 0]), "site label 'a' occurs more than once"),
        (lambda ds: ds.isel(time=[0, 1, 1]), "2019-12-30 occurs more than once"),
        (lambda ds: ds.rename(site="station"), "stb.from_dataset"),
        (lambda ds: ds.rename(time="date"), "time='date'"),
        (lambda ds: ds.expand_dims(segment=2), "segments overlap"),
        (lambda ds: ds.isel(time=[]), "no time at all"),
        (lambda ds: ds.isel(site=[]), "no site"),
        (lambda ds: ds.assign_coords(time=ds.time.where(ds.time.dt.day != 1)), "missing at position 3"),
        (lambda ds: segment(ds, [1, 2, 1, 2, 1, 2, 1]), "Segments 1 and 2 overlap"),
        (lambda ds: segment(ds, [1, 2]), "one label for each of the 7 times"),
        (lambda ds: segment(ds, "week"), "nothing of that name"),
        (lambda ds: segment(ds, "v"), "differs from place to place"),
        (lambda ds: segment(ds, "JJA"), "No time falls in any segment"),
        (lambda ds: segment(ds.assign(k=ds.time.dt.year.where(ds.time.dt.day != 2)), "k"), "'k' is missing"),
    ],
)
def test_bad_layouts_are_named(days, spoil, message):
    with pytest.raises(ValueError, match=message):
        canonical(spoil(days))


def test_a_mistyped_year_is_refused():
    hours = np.append(pd.date_range("2019", periods=8760, freq="h").values, np.datetime64("2219-06-01"))
    with pytest.raises(ValueError, match="between 2019-12-31 23:00 and 2219-06-01"):
        canonical(stations(hours))


@pytest.mark.parametrize(
    ("by", "labels", "lengths"),
    [
        ("year", [2019, 2020, 2021], [92, 366, 59]),
        ("YS-OCT", [2019, 2020], [366, 151]),
        ("NDJFM", [2019, 2020], [152, 120]),
        ("season", ["2019-SON", "2019-DJF", "2020-MAM", "2020-JJA", "2020-SON", "2020-DJF"], [61, 91, 92, 92, 91, 90]),
        (lambda date: date.dt.year // 10, [201, 202], [92, 425]),
    ],
)
def test_segments_follow_the_calendar(by, labels, lengths):
    found = segment(stations(pd.date_range("2019-10-01", "2021-02-28")), by)
    assert found.segment.values.tolist() == labels
    assert found.date.count("time").values.tolist() == lengths
    assert found.v.sel(site="a").count("time").values.tolist() == lengths


def test_labels_come_from_a_variable_or_an_array(days):
    labels = np.array(["early"] * 2 + ["late"] * 5)
    expected = segment(days, labels)
    assert expected.v.values[0, 1].tolist() == [2, 3, 4, 5, 6]
    backwards = days.isel(time=slice(None, None, -1))
    labelled = xr.DataArray(labels, {"time": days.time})
    xr.testing.assert_equal(segment(backwards, labels[::-1]), expected)
    xr.testing.assert_equal(segment(backwards, labelled), expected)
    xr.testing.assert_equal(segment(segment(days, "year"), labelled), expected)
    xr.testing.assert_equal(segment(segment(days.assign(part=labelled), "year"), "part").v, expected.v)


def test_grids_and_draws_split_and_flatten():
    values = np.random.default_rng(0).normal(size=(5, 2, 3, 4))
    coords = {"time": pd.date_range("2019-12-30", periods=5), "lat": [1, 0], "lon": [0, 1, 2]}
    grid = xr.DataArray(values, coords, ("time", "lat", "lon", "draw"), name="v")
    split = segment(grid, "year")
    np.testing.assert_array_equal(split.sel(segment=2020), values[2:])
    xr.testing.assert_identical(flatten(split), grid)
    flat = flatten(xr.Dataset({"v": split, "top": split.max("time")}))
    np.testing.assert_array_equal(flat.top[1], values[:2].max(axis=0))


def test_zoned_times_are_taken_in_utc():
    found = canonical(stations(pd.date_range("2020-10-25 01:00", periods=4, freq="h", tz="Europe/Rome")))
    assert found.date.dt.hour.values.tolist() == [[23, 0, 1, 2]]

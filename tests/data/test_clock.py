import pickle

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xstbayes.data import clock
from xstbayes.data.clock import Clock


def dates(*texts):
    return np.array(texts, dtype="datetime64[s]")


@pytest.mark.parametrize("calendar", [None, "noleap", "360_day", "julian"])
@pytest.mark.parametrize(
    ("freq", "name"),
    [
        ("10min", "10 minutes"),
        ("h", "1 hour"),
        ("D", "1 day"),
        ("3D", "3 days"),
        ("14D", "14 days"),
        ("MS", "1 month"),
        ("ME", "1 month"),
        ("QS", "3 months"),
        ("YS", "1 year"),
        ("YE", "1 year"),
    ],
)
def test_step_is_found_despite_absent_steps(calendar, freq, name):
    full = xr.date_range(
        "1999-11-01", periods=30, freq=freq, calendar=calendar or "standard", use_cftime=bool(calendar)
    ).values
    held = np.delete(np.arange(30), [1, 7, 8, 20])
    found = Clock.infer(full[held])
    assert str(found) == name
    assert found.offsets(full, full[5]).tolist() == list(range(-5, 25))
    assert (found.dates(full[0], np.arange(30)) == full).all()
    assert pickle.loads(pickle.dumps(found)) == found


@pytest.mark.parametrize("freq", ["MS", "YS"])
def test_midpoints_of_unequal_periods_are_in_step(freq):
    edges = pd.date_range("1999", periods=15, freq=freq)
    middles = (edges[:-1] + (edges[1:] - edges[:-1]) / 2).values
    assert Clock.infer(middles).offsets(middles, middles[0]).tolist() == list(range(14))


def test_thirty_days_are_not_a_month():
    assert str(Clock.infer(pd.date_range("2020-01-15", periods=5, freq="30D"))) == "30 days"


def test_seasons_need_not_be_in_phase():
    table = np.stack([dates("2019-05-01", "2019-05-04", "2019-05-07"), dates("2020-05-02", "2020-05-05", "NaT")])
    found = Clock.infer(table)
    assert str(found) == "3 days"
    np.testing.assert_allclose(found.offsets(table[1], table[0, 0]), [367 / 3, 370 / 3, np.nan])


def test_segments_of_one_step_give_the_step_between_them():
    assert str(Clock.infer(dates("2019-01-01", "2020-01-01", "2021-01-01")[:, None])) == "1 year"


def test_a_single_time_has_no_step():
    found = Clock.infer(dates("2020-01-01"))
    assert found.offsets(dates("2020-01-01"), np.datetime64("2020-01-01")).tolist() == [0]
    with pytest.raises(ValueError, match=r"single time 2020-01-01.*2020-01-02"):
        found.offsets(dates("2020-01-02"), np.datetime64("2020-01-01"))


def test_times_off_the_steps_are_fractions():
    monthly = dates("2020-01-01", "2020-02-01")
    assert 1.4 < Clock.infer(monthly).offsets(dates("2020-02-15"), monthly[0])[0] < 1.5
    assert Clock.infer([2000, 2002]).offsets([2003], 2000).tolist() == [1.5]


def test_rounding_in_floats_is_forgiven():
    months = 2000 + np.arange(600) / 12
    assert Clock.infer(months).offsets(months, months[0]).tolist() == list(range(600))
    noise = np.random.default_rng(0).integers(-5000, 5000, 48).astype("timedelta64[us]")
    hours = pd.date_range("2020", periods=48, freq="h").values + noise
    assert Clock.infer(hours).offsets(hours, hours[0]).tolist() == list(range(48))


@pytest.mark.parametrize(
    "times",
    [
        dates("2020-01-01T00", "2020-01-01T01", "2020-01-01T02:17", "2020-01-01T03", "2020-01-01T04"),
        dates(*(f"2020-01-01T{hour:02d}" for hour in range(10)), "2020-01-01T05:01"),
        np.datetime64("2020-01-01") + np.cumsum([7, 8, 6, 7, 7, 9]),
        [0.0, 1.0, 2.5, 3.7],
    ],
)
def test_irregular_times_say_how_to_resample(times):
    with pytest.raises(ValueError, match=r"irregular.*(resample|groupby)"):
        Clock.infer(times)


def test_other_resolutions_and_calendars_are_matched_by_date():
    daily = Clock.infer(dates("2020-02-27", "2020-02-28"))
    march, origin = np.array(["2020-03-01"], dtype="datetime64[ns]"), np.datetime64("2020-02-27")
    assert daily.offsets(march, origin).tolist() == [3]
    assert daily.offsets(march, cftime.DatetimeNoLeap(2020, 2, 27)).tolist() == [2]
    assert daily.offsets([cftime.DatetimeNoLeap(2020, 3, 1)], origin).tolist() == [3]
    with pytest.raises(ValueError, match="2020-02-29 is not a day of the noleap"):
        daily.offsets(dates("2020-02-29"), cftime.DatetimeNoLeap(2020, 2, 27))
    with pytest.raises(ValueError, match="convert_calendar"):
        daily.offsets(march, cftime.Datetime360Day(2020, 2, 27))
    with pytest.raises(TypeError, match="plain number"):
        daily.offsets([2020], origin)


def test_padding_numbers_and_names():
    padded = np.array([cftime.DatetimeNoLeap(1971, 1, 1, 12), None, np.nan])
    assert clock.missing(padded).tolist() == [False, True, True]
    np.testing.assert_array_equal(clock.as_numbers(padded), [365.5, np.nan, np.nan])
    shown = [clock.show(one) for one in (padded[0], np.datetime64("2020-01-01", "ns"), 2015.0, np.nan)]
    assert shown == ["1971-01-01 12:00", "2020-01-01", "2015", "no date"]
    with pytest.raises(TypeError, match="to_datetime"):
        clock.as_numbers(["2020-01-01"])

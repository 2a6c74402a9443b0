"""A target's times are read as the data's were, and the Dataset's own times are never shifted."""

import numpy as np
import pandas as pd
import pytest

import xstbayes as stb
from xstbayes.readers.point_tables import as_target

ROME = "Europe/Rome"
HOURS = pd.date_range("2020-07-01", periods=30, freq="h")
IN_UTC = HOURS - pd.Timedelta(hours=2)


def table(name, times):
    return pd.DataFrame({"site": "A", "lon": 12.0, "lat": 42.0, name: times, "z": 1.0})


def read(frame, name, **options):
    return stb.from_dataframe(frame, site="site", time=name, **options)


def times_of(target, ds):
    return list(as_target(target, True, ds).time.to_index())


@pytest.mark.parametrize("name", ["when", "date", "time", "timestamp", "valid_time"])
@pytest.mark.parametrize("times", [HOURS, HOURS.astype(str)], ids=["datetimes", "text"])
@pytest.mark.parametrize("segment", [None, "month"])
def test_the_table_and_its_dataset_are_targets_at_the_same_times(name, times, segment):
    frame = table(name, times)
    ds = read(frame, name, timezone=ROME, segment=segment)
    own = ds.to_dataframe().dropna()
    assert times_of(frame, ds) == times_of(own, ds) == list(IN_UTC)
    assert times_of(own[5:9], ds) == list(IN_UTC[5:9])
    assert times_of(table(name if name != "when" else "time", IN_UTC), ds) == list(IN_UTC)


@pytest.mark.parametrize("rows", [slice(5, 9), slice(24, 25)], ids=["morning", "midnight"])
@pytest.mark.parametrize(("name", "times"), [("date", HOURS.astype(str)), ("timestamp", HOURS), ("when", HOURS)])
def test_a_few_rows_are_read_as_the_whole_table_was(rows, name, times):
    frame = table(name, times)
    ds = read(frame, name, timezone=ROME)
    assert times_of(frame[rows], ds) == list(IN_UTC[rows])
    assert times_of(table("time", HOURS[rows].tz_localize(ROME)), ds) == list(IN_UTC[rows])


def test_a_few_daily_rows_keep_their_local_time_as_the_data_did():
    noons = pd.date_range("2020-03-27 12:00", periods=6)
    frame = table("date", noons)
    assert times_of(frame[:2], read(frame, "date", timezone=ROME)) == list(noons[:2])


@pytest.mark.parametrize("name", ["time", "date"])
def test_times_that_could_be_on_either_clock_draw_a_warning(name):
    ds = read(table(name, HOURS), name, timezone=ROME)
    target = table(name, HOURS[5:9])
    with pytest.warns(UserWarning, match="read as UTC.*tz_localize"):
        assert times_of(target, ds) == list(HOURS[5:9])
    assert times_of(table(name, target[name].dt.tz_localize(ROME)), ds) == list(IN_UTC[5:9])
    assert times_of(table(name, target[name].dt.tz_localize("UTC")), ds) == list(HOURS[5:9])


@pytest.mark.parametrize(
    ("form", "options"),
    [("%d/%m/%Y", {"dayfirst": True}), ("%Y-%d-%m", {"date_format": "%Y-%d-%m"}), ("%Y%j", {"date_format": "%Y%j"})],
)
def test_a_usual_column_is_read_in_the_form_of_the_data_or_in_a_plain_one(form, options):
    days = pd.date_range("2020-02-01", periods=4)
    frame = table("date", days.strftime(form))
    ds = read(frame, "date", **options)
    assert times_of(frame, ds) == times_of(table("date", days.strftime("%d %B %Y")), ds) == list(days)


def test_a_column_called_time_holds_hours_if_it_did_in_the_data():
    frame = table("date", HOURS.normalize()).assign(time=np.asarray(HOURS.hour))
    assert times_of(frame[5:6], read(frame, ["date", "time"])) == [HOURS[5]]

"""Seasons that span years are not months, and months are not seasons."""

import numpy as np
import pandas as pd
import pytest

import xstbayes as stb


def times(labels, **options):
    frame = pd.DataFrame({"when": labels, "catch": np.arange(len(labels), dtype=float)})
    return stb.from_dataframe(frame, time="when", **options).dropna("time").time.values


@pytest.mark.parametrize(
    ("labels", "years"),
    [
        (["2005/06", "2006/07", "2007/08"], [2005, 2006, 2007]),
        (["2007-08", "2005-06", "2008-09"], [2005, 2007, 2008]),
        (["2005/2006", "2006/2007"], [2005, 2006]),
        (["1998/99", "1999/00", "2000/01"], [1998, 1999, 2000]),
        (["1999-2000", "2000-01"], [1999, 2000]),
        (["2011\N{EN DASH}12", "2012 / 13"], [2011, 2012]),
        (["2005/6", "2006/7", "2007/8"], [2005, 2006, 2007]),
        ([200506, 200607, 200708], [2005, 2006, 2007]),
        (["2001-03", "2004-06", "2007-09"], [2001, 2004, 2007]),
        (["2019/20"], [2019]),
    ],
)
def test_a_season_is_the_year_of_its_start(labels, years):
    assert times(labels).tolist() == years


@pytest.mark.parametrize(
    "months",
    [
        ["2005-06"],
        ["2005-06", "2005-07", "2005-08"],
        ["2005-06", "2006-06", "2007-06"],
        ["1990-01", "2000-01", "2010-01"],
        ["2005-07", "2006-08"],
    ],
)
@pytest.mark.parametrize("form", ["{0}-{1:02}", "{0}/{1:02}", "{0}/{1}", "{0}{1:02}"])
def test_a_month_is_still_a_month(months, form):
    labels = [form.format(*map(int, month.split("-"))) for month in months]
    np.testing.assert_array_equal(times(labels), pd.to_datetime(months))


@pytest.mark.parametrize(("separator", "reading"), [("/", "season"), ("-", "month"), ("", "month")])
def test_two_labels_that_fit_both_readings_draw_a_warning_whose_advice_settles_it(separator, reading):
    labels = [f"2005{separator}06", f"2006{separator}07"]
    forms = {"season": "season", "month": f"%Y{separator}%m"}
    with pytest.warns(
        UserWarning, match=f"read as a {reading}.*date_format='season' or date_format='{forms['month']}'"
    ):
        guessed = times(labels)
    np.testing.assert_array_equal(guessed, times(labels, date_format=forms[reading]))
    assert times(labels, date_format="season").tolist() == [2005, 2006]
    np.testing.assert_array_equal(times(labels, date_format=forms["month"]), pd.to_datetime(["2005-06", "2006-07"]))


def test_a_cell_that_is_no_season_is_named():
    with pytest.raises(ValueError, match=r"'2006' in 'when'.* is not a season"):
        times(["2005/06", "2006"], date_format="season")


@pytest.mark.parametrize("headers", ["2005/06,2006/07,2007/08", "2005/2006,2006/2007,2007/2008"])
def test_seasons_may_head_the_columns_of_a_file(headers, tmp_path):
    (tmp_path / "wide.csv").write_text(f"site,{headers}\na,1,2,3\nb,4,5,6\n")
    ds = stb.read_csv(tmp_path / "wide.csv", site="site", time_columns=True, value_name="catch")
    assert ds.catch.sel(site="b").squeeze().to_series().to_dict() == {2005: 4, 2006: 5, 2007: 6}

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xstbayes import memory
from xstbayes.readers.tabular import read_csv

CLEAN = """station,date,lon,lat,pm10
007,2020-01-12,4.35,50.85,1012.5
007,2020-01-13,4.35,50.85,-3.25
007,2020-01-15,4.35,50.85,7
NA,2020-01-12,5.5,51.25,
NA,2020-01-13,5.5,51.25,0.5
Liège,2020-01-15,5.57,50.63,20
"""
HEADER, *LINES = CLEAN.splitlines()


def read(content, **options):
    content = content if isinstance(content, bytes) else content.encode()
    return read_csv(io.BytesIO(content), **{"site": "station", "time": "date"} | options)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def series(*cells, sep=",", **options):
    lines = [sep.join(["A", str(2000 + index), cell]) for index, cell in enumerate(cells)]
    return read("\n".join([sep.join(["station", "date", "v"]), *lines]), **options)


def times(*cells, header="date", **options):
    text = f"station;{header};v\n" + "".join(f"A;{cell};{index}\n" for index, cell in enumerate(cells))
    ds = read(text, **{"time": header.split(";")} | options)
    found = ds.v.squeeze(["site", "segment"]).dropna("time")
    return found.sortby(found).time.values


def test_a_clean_file_gives_its_values():
    ds = read(CLEAN)
    assert ds.site.values.tolist() == ["007", "Liège", "NA"]
    assert ds.site.dtype == object
    assert ds.time.dt.day.values.tolist() == [12, 13, 14, 15]
    nan = np.nan
    expected = [[1012.5, -3.25, nan, 7], [nan, nan, nan, 20], [nan, 0.5, nan, nan]]
    np.testing.assert_array_equal(ds.pm10.isel(segment=0), expected)
    assert ds.lat.values.tolist() == [50.85, 50.63, 51.25]
    assert ds.spatial_ref.attrs["geographic_crs_name"] == "WGS 84"


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "decomposed accent": CLEAN.replace("Liège", "Lie\u0300ge"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands by point": EUROPEAN.replace("1012,5", "1.012,5"),
    "thousands by space": EUROPEAN.replace("1012,5", "1\u202f012,5"),
    "thousands by comma": CLEAN.replace("1012.5", '"1,012.5"'),
    "true minus": CLEAN.replace("-3.25", "\u22123.25"),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(data=CLEAN),
    "titles": 'Air quality, Belgium\n"Exported: 2020"\n\n' + CLEAN,
    "padded title": "Air quality,,,,\n,,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\nNA", "\n\n,,,,\nNA"),
    "footers": CLEAN + "\nSource: the agency, 2020\n6 rows,,,,\n",
    "comments": "# " + CLEAN.replace("\nNA", "\n# a remark\nNA"),
    "repeated header": CLEAN.replace("\nLiège", f"\n{HEADER}\nLiège"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "padding": CLEAN.replace(",", " , "),
    "letter case": CLEAN.replace("station,date,lon,lat", "STATION,Date,Longitude,LATITUDE"),
    "day first": CLEAN.replace("2020-01-12", "12/01/2020")
    .replace("2020-01-13", "13/01/2020")
    .replace("2020-01-15", "15/01/2020"),
}


@pytest.mark.parametrize("kind", VARIANTS)
def test_an_ordinary_file_reads_as_the_clean_one(kind):
    xr.testing.assert_identical(read(VARIANTS[kind]), read(CLEAN))


@pytest.mark.parametrize("seed", range(5))
def test_row_order_changes_nothing(seed):
    lines = np.random.default_rng(seed).permutation(LINES)
    xr.testing.assert_identical(read("\n".join([HEADER, *lines])), read(CLEAN))


def test_a_code_page_is_guessed_aloud():
    with pytest.warns(UserWarning, match="cp1252, which gives 'Liège' on line 7"):
        xr.testing.assert_identical(read(CLEAN.encode("cp1252")), read(CLEAN))
    russian = CLEAN.replace("Liège", "Москва").encode("cp1251")
    assert "Москва" in read(russian, encoding="cp1251").site


def test_a_total_is_left_out_aloud():
    with pytest.warns(UserWarning, match=r"skip_lines=\[8\]"):
        xr.testing.assert_identical(read(CLEAN + "Total,,,,1036.75\n"), read(CLEAN))


def test_a_line_of_units_is_read_or_can_be_skipped():
    text = CLEAN.replace("pm10\n", "pm10\n-,-,deg,deg,ug/m3\n")
    assert read(text).pm10.units == "ug/m3"
    xr.testing.assert_identical(read(text, skip_lines=[2]), read(CLEAN))


def test_a_label_that_looks_like_a_comment_is_data():
    ds = read("station,date,v,w\nA,2001,1,2\n#3,2001,4,\n")
    assert ds.v.sel(site="#3").item() == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no table"),
        (HEADER, "no rows of data"),
        (CLEAN.replace("5.5,51.25,0.5", "5.5"), "Line 6 .* has 3 cells where the header has 5"),
        (CLEAN.replace("1012.5", "1012,5"), "Line 2 .* has 6 cells"),
        (CLEAN.replace("NA,2020-01-12", '"NA,2020-01-12'), "a quote opens on line 5"),
        (CLEAN.replace("station", "statoin"), "Did you mean 'statoin'"),
        (CLEAN.replace("lon,lat", "pm10,lat"), "2 columns answer to 'pm10'"),
        (CLEAN.replace("Liège", ""), "'station' is empty on line 7"),
        (CLEAN.replace("2020-01-15", ""), r"'date' is missing in 2 of 6 rows \(first: line 4"),
        (CLEAN.replace("2020-01-15", "2920-01-15"), "between 2020-01-13 and 2920-01-15"),
        (CLEAN.replace("Liège", "Éléphantèsé").encode() + b"\xff", "stray byte on line 8"),
        (gzip.compress(CLEAN.encode())[:-9], "cannot be unpacked"),
        (zipped(a=CLEAN, b=CLEAN), "zipfile.Path"),
        (zipped(**{"[Content_Types].xml": ""}), "pd.read_excel"),
        (b"\x89HDF\r\n", "stb.from_dataset"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "bytes",
)
def test_a_broken_file_is_named(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_an_archive_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "limit", lambda: 10**6)
    with pytest.raises(MemoryError, match="usecols"):
        read(gzip.compress(CLEAN.encode() * 1000))


def test_many_files_are_one_table(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join([HEADER, *LINES[:3]]), encoding="utf-8")
    (tmp_path / "b.csv").write_text("\n".join([HEADER.upper(), *LINES[3:]]).replace(",", ";"), "utf-8")
    archive = zipfile.ZipFile(io.BytesIO(zipped(data=CLEAN, notes="x")))
    for path in (tmp_path / "*.csv", sorted(tmp_path.iterdir()), zipfile.Path(archive, "data")):
        xr.testing.assert_identical(read_csv(path, site="station", time="date"), read(CLEAN))
    with pytest.raises(FileNotFoundError, match=r"c\.csv"):
        read_csv(tmp_path / "c.csv")


def test_files_with_no_site_column_are_sites(tmp_path):
    for name, value in (("north", 1), ("south", 2)):
        (tmp_path / f"{name}.txt").write_text(f"year v\n2001 {value}\n2002 5\n")
    assert read_csv(tmp_path / "*", time="year").v.sel(site="south", time=2001).item() == 2


def test_row_names_from_r_do_not_shift_the_columns():
    ds = read('"station" "date" "v"\n"1" "A b" 2001 5\n"2" "A b" 2002 6\n')
    assert ds.v.sel(site="A b").values.tolist() == [[5, 6]]


@pytest.mark.parametrize(
    ("cells", "labels"),
    [(["10", "9"], [9, 10]), (["007", "7"], ["007", "7"]), (["10V", "2V", "3"], ["2V", "3", "10V"])],
)
def test_labels_are_integers_only_if_nothing_is_lost(cells, labels):
    ds = read("station,date,v\n" + "".join(f"{cell},2001,1\n" for cell in cells))
    assert ds.site.values.tolist() == labels


def test_labels_that_differ_by_case_draw_a_warning():
    with pytest.warns(UserWarning, match="both 'NA' and 'na'"):
        assert read(CLEAN.replace("NA,2020-01-13", "na,2020-01-13")).sizes["site"] == 4


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1.234", "2"], {}, [1.234, 2]),
        (["1.234", "2"], {"sep": ";", "decimal": ","}, [1234, 2]),
        (["1.234", "2,5"], {"sep": ";"}, [1234, 2.5]),
        (["1,234", "0,125"], {"sep": ";"}, [1.234, 0.125]),
        (["1,234", "1,234,567"], {"sep": ";"}, [1234, 1234567]),
        (["1e-3", "inf", "N/A"], {}, [0.001, np.inf, np.nan]),
        (["-999.0", "ND", "2"], {"na_values": [-999, "ND"]}, [np.nan, np.nan, 2]),
        (["-99,9", "2,5"], {"sep": ";", "na_values": {"V": -99.9}}, [np.nan, 2.5]),
        (["999", "998", "990"], {}, [999, 998, 990]),
    ],
)
def test_numbers_are_read(cells, options, values):
    np.testing.assert_array_equal(series(*cells, **options).v.squeeze(), values)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.234", "2"], "decimal='.' or decimal=','"),
        (["1,234", "2"], "decimal='.' or decimal=','"),
        (["1.5", "2,5"], "mixes decimal points"),
        (["1.5", "ND", "ND", "ND"], r"'ND' on line 3 .*na_values=\['ND'\]"),
        (["1.5", "<0.5"], "'<0.5' on line 3 .*below_limit=True"),
        (["1.5", ">100", "2"], "'>100' on line 3"),
        (["15", "1_5", "2"], "'1_5' on line 3"),
    ],
)
def test_doubtful_numbers_are_named(cells, message):
    with pytest.raises(ValueError, match=message):
        series(*cells, sep=";")


@pytest.mark.parametrize("marker", ["-999", "9999", "-99.9", "1e20"])
def test_an_undeclared_marker_draws_a_warning(marker):
    with pytest.warns(UserWarning, match=r"line 3 .*na_values=") as caught:
        assert series("1.5", marker, "12").v.values[0, 0, 1] == float(marker)
    assert caught[0].filename == __file__


def test_a_value_below_a_limit_gives_the_limit():
    ds = series("1,5", "< 0,5", "<0,25", "", sep=";", below_limit=True)
    np.testing.assert_array_equal(ds.v.squeeze(), [1.5, 0.5, 0.25, np.nan])
    np.testing.assert_array_equal(ds.v_limit.squeeze(), [np.nan, 0.5, 0.25, np.nan])
    with pytest.raises(ValueError, match="no mean"):
        read("station,date,v\nA,2001,<1\nA,2001,3\n", below_limit=True, duplicates="mean")


def test_a_limit_outside_every_segment_is_not_taken_for_a_duplicate():
    text = "station,date,v\nA,2020-01-01,1\nA,2020-01-02,<0.5\nA,2020-01-03,3\nA,2020-06-01,<0.5\nA,2020-06-02,2\n"
    ds = read(text, segment="DJF", below_limit=True, duplicates="mean")
    assert ds.v.values.ravel().tolist() == [1, 0.5, 3]


def test_codes_can_stay_text():
    assert series("01", "NA", text=["v"]).v.values.ravel().tolist() == ["01", "NA"]
    assert series("12345678901234567", "1").v.values[0, 0, 0] == "12345678901234567"


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["2020/3/12", "2020/3/13"], {}),
        (["12.03.2020", "13.03.2020"], {}),
        (["3/12/2020", "3/13/2020"], {}),
        (["12/03/20", "13/03/20"], {}),
        (["20200312", "20200313"], {}),
        (["2020031200", "2020031224"], {}),
        (["12-Mar-2020", "13 March 2020"], {}),
        (["Thu, March 12th, 2020", "13. März 2020"], {}),
        (["12MAR2020", "13 de marzo de 2020"], {}),
        (["43902", "43903"], {}),
        (["42440", "42441"], {"date_format": "excel1904"}),
        (["1583971200", "1584057600"], {"date_format": "unix"}),
        (["20-03-12", "20-03-13"], {"date_format": "%y-%m-%d"}),
        (["2020-03-12T00:00:00Z", "2020-03-12 24:00 UTC"], {}),
        (["3/12/2020 12:00 AM", "3/13/2020 12:00:00 am"], {}),
        (["2020-03-12T00:00+09:00", "2020-03-13T00:00+09:00"], {}),
        (["2020;3;12", "2020;Mar;13"], {"header": "Year;Month;Day"}),
        (["12;3;2020", "13;3;2020"], {"header": "Tag;Monat;Jahr"}),
        (["2020;72", "2020;73"], {"header": "year;doy"}),
        (["2020;3;12", "2020;3;13"], {"header": "a;b;c", "time": {"year": "a", "month": "b", "day": "c"}}),
        (["2020-03-12;0", "2020-03-12;24"], {"header": "date;hour"}),
        (["2020-03-12;00:00", "2020-03-13;00:00"], {"header": "date;time"}),
    ],
)
def test_dates_are_read(cells, options):
    assert (times(*cells, **options) == pd.to_datetime(["2020-03-12", "2020-03-13"])).all()


def test_years_stay_numbers_and_months_become_dates():
    assert times("2015", "2016").tolist() == [2015, 2016]
    assert times("20001", "20002", header="step", date_format="number").tolist() == [20001, 20002]
    for cells in (["2020-01", "2020-02"], ["Jan 2020", "Feb 2020"], ["202001", "202002"]):
        assert (times(*cells) == pd.to_datetime(["2020-01-01", "2020-02-01"])).all()


def test_dayfirst_settles_a_tie():
    assert str(times("01/02/2020", "01/03/2020", dayfirst=True)[1])[:10] == "2020-03-01"
    assert str(times("01/02/2020", "01/03/2020", dayfirst=False)[1])[:10] == "2020-01-03"


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["01/02/2020", "01/03/2020"], {}, "dayfirst=True or dayfirst=False"),
        (["13/01/2020", "01/14/2020"], {}, "line 2 .* day first, but .*line 3 .* month first"),
        (["13/01/2020"], {"dayfirst": False}, "not a date with dayfirst=False"),
        (["19-07-01", "19-07-02"], {}, "with the year first"),
        (["2021-02-28", "2021-02-29"], {}, "line 3 .* not a real date"),
        (["20210227", "20210228", "2021031"], {}, "line 4 .* not a date"),
        (["2021;2;29"], {"header": "year;month;day"}, "no day 29 in month 2 of 2021"),
        (["2021;2"], {"header": "year;quarter"}, "Cannot tell which part"),
        (["43902", "43903"], {"header": "t"}, "date_format='excel'"),
        (["01032020", "02032020"], {}, "date_format='%d%m%Y'"),
        (["2020-01-01", "yesterday"], {}, "'yesterday' in 'date' on line 3"),
        (["2020-01-01 01:00Z", "2020-01-01 02:00"], {}, "no UTC offset"),
        (["2020-01-01 01:00", "2020-01-01 02:00", "2020-01-01 03:17"], {}, "irregular.*resample"),
        (["2020-10-25 02:00", "2020-10-25 02:00"], {}, "timezone="),
        (["2020-10-25 01:00", "2020-10-25 02:00"], {"timezone": "Europe/Rome"}, "happens twice"),
        (["2020-03-29 01:00", "2020-03-29 02:00"], {"timezone": "Europe/Rome"}, "does not exist"),
        (["2020-03-29 01:00"], {"timezone": "Europe/Roma"}, "is unknown"),
    ],
)
def test_doubtful_dates_are_named(cells, options, message):
    with pytest.raises(ValueError, match=message):
        times(*cells, **options)


@pytest.mark.parametrize("start", ["2020-03-28 22:00", "2020-10-24 22:00"])
def test_daylight_saving_leaves_hours_and_days_regular(start):
    utc = pd.date_range(start, periods=6, freq="h")
    local = utc.tz_localize("UTC").tz_convert("Europe/Rome")
    wall = local.strftime("%Y-%m-%d %H:%M")
    assert (times(*local.astype(str)) == utc).all()
    assert (times(*wall, timezone="Europe/Rome") == utc).all()
    assert (times(*wall[::-1], timezone="Europe/Rome") == utc[::-1]).all()
    days = pd.date_range(start[:10], periods=4)
    assert (times(*days.tz_localize("Europe/Rome").astype(str)) == days).all()


def test_wide_files_read_as_long_ones(tmp_path):
    (tmp_path / "sites.csv").write_text("id;lon;lat\n007;4,35;50,85\nNA;5,5;51,25\nLiège;5,57;50,63\nZ;?;?", "utf-8")
    by_site = "date,007,NA,Liège\n2020-01-12,1012.5,,\n2020-01-13,-3.25,0.5,\n2020-01-15,7,,20\n"
    found = read(by_site, site=None, site_columns=True, value_name="pm10", sites=tmp_path / "sites.csv")
    xr.testing.assert_identical(found, read(CLEAN))
    by_step = (
        "station,lon,lat,12/01/2020,13/01/2020,15/01/2020\n"
        "007,4.35,50.85,1012.5,-3.25,7\nNA,5.5,51.25,,0.5,\nLiège,5.57,50.63,,,20\n"
    )
    xr.testing.assert_identical(read(by_step, time=None, time_columns=True, value_name="pm10"), read(CLEAN))
    with pytest.raises(ValueError, match=r"'x' on line 3 .*column '13/01/2020'"):
        read(by_step.replace(",0.5,", ",x,"), time=None, time_columns=True)


def test_a_title_is_passed_over_with_no_column_named():
    ds = read("My data, 2020\nlon,lat,v\n1,2,3\n4,5,6\n", site=None, time=None)
    assert (ds.lat.values.tolist(), ds.v.values.tolist()) == ([2, 5], [3, 6])


def test_a_month_of_another_year_is_another_segment():
    ds = read("station,date,Month,v\nA,2001-07-01,7,5\nA,2001-07-02,7,5\nA,2002-07-01,7,6\n", segment="month")
    assert ds.segment.values.tolist() == ["2001-07", "2002-07"]

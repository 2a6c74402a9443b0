"""Rows of units, Arrow's types and old code pages."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstbayes as stb

ROWS = "A,2021-03-10,500,4000,12.5\nA,2021-03-11,500,4000,20\nB,2021-03-10,510,4020,8.25\nB,2021-03-11,510,4020,9.5\n"
HEADER = "station,time,x,y,pm10\n"


def read(text, **options):
    return stb.read_csv(io.StringIO(text), site="station", time="time", **options)


@pytest.mark.parametrize(
    "units", [",UTC,km,km,ug m-3\n", "-,yyyy-mm-dd,[km],[km],(ug m-3)\n", ",TS,km,km,ug m-3\n,,Smp,Smp,Avg\n"]
)
def test_a_row_of_units_becomes_attributes(units):
    frame = pd.read_csv(io.StringIO(HEADER + units + ROWS))
    for ds in (
        read(HEADER + units + ROWS, crs=32631),
        stb.from_dataframe(frame, site="station", time="time", crs=32631),
    ):
        assert ds.pm10.values.ravel().tolist() == [12.5, 20, 8.25, 9.5]
        assert ds.pm10.units == "ug m-3"
        assert ds.x.values.tolist() == [500e3, 510e3]


@pytest.mark.parametrize("gap", ["NA", "<NA>", "NULL", "#N/A"])
def test_gaps_do_not_hide_a_row_of_units(gap):
    ds = read(f"station,time,pm10\n,,ppb\nA,2021-03-10,1\nA,2021-03-11,{gap}\nA,2021-03-12,{gap}\n")
    assert ds.pm10.units == "ppb"


def test_a_wide_tables_units_go_to_its_one_variable():
    text = "time,A,B\n,ppb,{}\n2021-03-10,1,2\n2021-03-11,3,4\n"
    assert stb.read_csv(io.StringIO(text.format("ppb")), time="time", site_columns=True).value.units == "ppb"
    with pytest.raises(ValueError, match="different units"):
        stb.read_csv(io.StringIO(text.format("ppm")), time="time", site_columns=True)


def test_columns_that_differ_only_in_case_stay_apart_in_every_file():
    files = [
        io.StringIO(f"station,time,T,t\n{site},2021-03-10,{low + 1},{low}\n") for site, low in (("A", 1), ("B", 3))
    ]
    ds = stb.read_csv(files, site="station", time="time")
    assert ds["T"].values.ravel().tolist() == [2, 4]
    assert ds["t"].values.ravel().tolist() == [1, 3]


def test_files_in_different_units_are_refused():
    files = [io.StringIO(f"{HEADER},,m,m,{units}\n{ROWS}") for units in ("ppb", "ppm")]
    with pytest.raises(ValueError, match="'pm10' is in 'ppm'"):
        stb.read_csv(files, site="station", time="time")


def test_a_first_site_with_only_gaps_is_no_row_of_units():
    ds = stb.read_csv(io.StringIO("site,pm10\nC,N/A\nD,2\nE,3\n"), site="site")
    np.testing.assert_array_equal(ds.pm10, [np.nan, 2, 3])


@pytest.mark.parametrize("dtype", ["date32", "timestamp[s]", "timestamp[us, tz=Asia/Tokyo]"])
@pytest.mark.parametrize("as_index", [False, True])
def test_arrow_dates_are_the_same_times(dtype, as_index):
    frame = pd.read_csv(io.StringIO(HEADER + ROWS), parse_dates=["time"])
    frame["time"] = frame.time.dt.tz_localize("Asia/Tokyo") if "tz" in dtype else frame.time
    arrow = frame.convert_dtypes(dtype_backend="pyarrow").assign(time=frame.time.astype(f"{dtype}[pyarrow]"))
    found = stb.from_dataframe(arrow.set_index("time") if as_index else arrow, site="station", time="time")
    xr.testing.assert_identical(found, stb.from_dataframe(frame, site="station", time="time"))


def test_duplicates_in_joined_tables_are_named_by_position():
    frame = pd.read_csv(io.StringIO(HEADER + ROWS))
    with pytest.raises(ValueError, match="position 2 of the table and the row at position 4 "):
        stb.from_dataframe(pd.concat([frame, frame[2:]]), site="station", time="time")


NAMES = {
    "cp1251": ["Москва", "Казань", "Нижний Новгород", "Омск"],
    "koi8-r": ["Москва", "Казань", "Нижний Новгород", "Омск"],
    "cp866": ["Москва", "Казань", "Нижний Новгород", "Омск"],
    "cp1253": ["Αθήνα", "Θεσσαλονίκη", "Πάτρα", "Βόλος"],
    "gb18030": ["东四", "天坛", "官园", "万寿西宫", "奥体中心", "农展馆"],
    "cp950": ["臺北", "新竹", "高雄", "花蓮", "基隆"],
    "cp949": ["서울특별시", "부산광역시", "대구", "인천", "강릉", "제주"],
    "cp932": ["東京", "さいたま", "大阪", "札幌"],
}


def listing(names, encoding):
    return io.BytesIO("\n".join(["site,pm", *(f"{name},1" for name in names)]).encode(encoding))


@pytest.mark.parametrize("encoding", NAMES)
def test_a_code_page_is_told_from_its_words(encoding):
    with pytest.warns(UserWarning, match=f"read as {encoding}"):
        assert set(stb.read_csv(listing(NAMES[encoding], encoding), site="site").site.values) == set(NAMES[encoding])


@pytest.mark.parametrize("encoding", NAMES)
@pytest.mark.filterwarnings("ignore:.*was read as")
def test_one_word_is_read_right_or_refused(encoding):
    for name in NAMES[encoding]:
        try:
            found = stb.read_csv(listing([name], encoding), site="site").site.item()
        except ValueError as error:
            found = name if "encoding=" in str(error) else error
        assert found == name

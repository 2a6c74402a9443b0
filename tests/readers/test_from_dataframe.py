import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xstbayes import memory
from xstbayes.data.layout import canonical
from xstbayes.readers.tabular import from_dataframe
from xstbayes.spatial.crs import read_crs


@pytest.fixture
def frame():
    days = pd.date_range("2019-12-30", periods=5)
    return pd.DataFrame(
        {
            "id": np.repeat(["a", "b", "c"], 5),
            "day": np.tile(days, 3),
            "lon": np.repeat([4.0, 5.0, 6.0], 5),
            "lat": np.repeat([50.0, 51.0, 52.0], 5),
            "height": np.repeat([10, 20, 30], 5),
            "kind": np.repeat(["town", "farm", "town"], 5),
            "index": np.tile([0.1, 0.2, 0.3, 0.4, 0.5], 3),
            "v": np.arange(15.0),
        }
    )


def read(frame, **options):
    return from_dataframe(frame, **{"site": "id", "time": "day"} | options)


def test_columns_lie_on_the_dims_that_they_depend_on(frame):
    ds = read(frame.drop(index=[1, 7]))
    assert ds.height.values.tolist() == [10, 20, 30]
    assert ds.kind.values.tolist() == ["town", "farm", "town"]
    assert ds.kind.dtype == object
    assert ds["index"].values.tolist() == [[0.1, 0.2, 0.3, 0.4, 0.5]]
    np.testing.assert_array_equal(ds.v.sel(site="a"), [[0, np.nan, 2, 3, 4]])
    xr.testing.assert_identical(canonical(ds), ds)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda frame: frame.iloc[[0, 6, 12]],
        lambda frame: frame.iloc[[0, 1, 2, 8, 9]],
        lambda frame: frame.drop(index=3).assign(v=1.0),
        lambda frame: frame.drop(index=3).assign(v=frame["height"])[["id", "day", "v"]],
    ],
    ids=["one row a site", "one row a time", "constant", "the only numbers"],
)
def test_broadcasting_invents_no_response(frame, spoil):
    rows = spoil(frame)
    ds = read(rows)
    assert ds.v.broadcast_like(ds.date).broadcast_like(ds.site).count() == len(rows)


@pytest.mark.parametrize("seed", range(5))
def test_every_value_lands_at_its_own_labels(frame, seed):
    rows = frame.sample(11, random_state=seed)
    ds = read(rows, segment="year")
    found = ds.v.to_dataframe().dropna(subset="v").reset_index()
    expected = rows.sort_values("v")
    assert list(zip(found.site, found.date, found.v, strict=True)) == list(
        zip(expected.id, expected.day, expected.v, strict=True)
    )
    xr.testing.assert_identical(ds, read(expected[expected.columns[::-1]], segment="year"))


def test_segments_come_from_a_rule_a_column_or_labels(frame):
    expected = read(frame, segment="year")
    assert expected.date.count("time").values.tolist() == [2, 3]
    years = frame["day"].dt.year
    xr.testing.assert_identical(read(frame.assign(part=years), segment="part"), expected)
    xr.testing.assert_identical(read(frame, segment=years), expected)
    xr.testing.assert_identical(read(frame, segment=lambda date: date.dt.year), expected)
    assert read(frame, segment="JF").v.sel(site="a").values.tolist() == [[2, 3, 4]]


def test_the_pause_between_seasons_is_not_filled():
    days = pd.DatetimeIndex([f"{year}-07-0{day}" for year in range(1980, 2020) for day in (1, 4, 7)])
    ds = from_dataframe(pd.DataFrame({"v": np.arange(120.0)}, index=days), segment="year")
    assert ds.v.shape == (1, 40, 3)


def test_duplicates_are_settled_as_asked(frame):
    twice = pd.concat([frame, frame.iloc[[6]].assign(v=10.0)], ignore_index=True)
    with pytest.raises(ValueError, match=r"'b' has two rows at 2019-12-31: row 6 .* row 15 .*duplicates="):
        read(twice)
    at = {"site": "b", "time": "2019-12-31"}
    assert read(twice, duplicates="first").v.sel(at).item() == 6
    mean = read(twice, duplicates="mean")
    assert (mean.v.sel(at).item(), mean.height.dims) == (8, ("site",))
    kept = read(twice, duplicates="keep")
    assert kept.site.values.tolist() == ["a", "b", "b#2", "c"]
    assert kept.lon.values.tolist() == [4, 5, 5, 6]
    np.testing.assert_array_equal(kept.v.sel(site="b#2"), [[np.nan, 10, np.nan, np.nan, np.nan]])
    joined = read(twice.assign(tube=[1] * 15 + [2]), site=["id", "tube"])
    assert joined.v.sel(site="b-2").sum() == 10


def test_a_second_table_describes_the_sites(frame):
    sites = frame.drop_duplicates("id")[["id", "lon", "lat", "height", "kind"]].iloc[::-1]
    data = frame[["id", "day", "index", "v"]]
    points = geopandas.points_from_xy(sites.lon, sites.lat, crs=4326)
    shapes = geopandas.GeoDataFrame(sites[["id", "height", "kind"]], geometry=points)
    for table in (sites, sites.set_index("id"), sites.set_index("id").rename_axis(None), shapes):
        xr.testing.assert_equal(read(data, sites=table), read(frame))
    with pytest.raises(ValueError, match=r"not in sites= \(first: 'c'\)"):
        read(data, sites=sites.iloc[1:])


def test_a_geodataframe_brings_its_crs(frame):
    points = geopandas.points_from_xy(frame.pop("lon"), frame.pop("lat"), crs=4326).to_crs(32631)
    shapes = geopandas.GeoDataFrame(frame, geometry=points)
    ds = read(shapes)
    assert read_crs(ds).to_epsg() == 32631
    np.testing.assert_array_equal(ds.x, points.x[::5])
    with pytest.raises(ValueError, match="does not reproject"):
        read(shapes, crs=4326)
    with pytest.raises(ValueError, match="not a point"):
        read(shapes.set_geometry(shapes.buffer(1)))


def test_names_decide_between_degrees_and_a_plane(frame):
    plane = read(frame.rename(columns={"lon": "x", "lat": "y"}))
    assert (read_crs(plane), plane.x.values.tolist()) == (None, [4, 5, 6])
    named = read(frame.rename(columns={"lon": "SITE_LONGITUDE"}), x="site longitude", y="lat")
    assert (read_crs(named).to_epsg(), named.lon.values.tolist()) == (4326, [4, 5, 6])
    with pytest.warns(UserWarning, match="l(on|at)_column"):
        both = read(frame.assign(e=frame.height, n=0), x="e", y="n")
    assert (read_crs(both), both.x.values.tolist()) == (None, [10, 20, 30])


def test_date_line_and_pole_are_ordinary_places(frame):
    ds = read(frame.assign(lon=np.repeat([179.5, -179.5, 200], 5), lat=np.repeat([89.9, 90, -90], 5)))
    assert ds.lon.values.tolist() == [179.5, -179.5, 200]


def test_tables_with_no_time_no_labels_or_no_positions(frame):
    once = from_dataframe(frame.iloc[[10, 0, 5]][["lon", "lat", "v"]])
    assert (once.site.values.tolist(), once.v.values.tolist()) == ([1, 2, 3], [10, 0, 5])
    assert (once.lon.values.tolist(), once.date.values.tolist()) == ([6, 4, 5], [[0]])
    np.testing.assert_array_equal(read(frame.drop(columns="id"), site=None).v, read(frame).v)
    assert "lon" not in read(frame.drop(columns=["lon", "lat"])).coords


def test_pandas_types_are_read(frame):
    typed = frame.astype({"id": "category", "kind": "category", "height": "Int64", "v": "Float32"})
    typed["day"] = frame["day"].dt.to_period("D")
    typed.loc[3, "v"] = pd.NA
    expected = read(frame.assign(v=frame["v"].where(frame.index != 3)))
    xr.testing.assert_equal(read(typed.set_index(["id", "day"])), expected)
    xr.testing.assert_equal(read(frame.assign(day=frame["day"].dt.date)), read(frame))
    xr.testing.assert_equal(read(frame.assign(day=frame["day"].dt.tz_localize("Asia/Tokyo"))), read(frame))
    assert read(frame.assign(id=frame["height"] * 1.0)).site.values.tolist() == [10, 20, 30]
    assert read(frame.assign(id=frame["height"].astype(str))).site.values.tolist() == ["10", "20", "30"]
    noleap = xr.date_range("2020-02-27", periods=5, calendar="noleap", use_cftime=True)
    assert read(frame.assign(day=np.tile(noleap, 3))).indexes["time"].equals(noleap)


def test_a_wide_frame_on_an_index_of_dates(frame):
    wide = frame.pivot(index="day", columns="id", values="v")
    ds = from_dataframe(wide, site_columns=True, value_name="v")
    xr.testing.assert_equal(ds.v, read(frame[["id", "day", "v"]]).v)
    xr.testing.assert_equal(from_dataframe(wide.T, site="id", time_columns=True, value_name="v"), ds)


@pytest.mark.parametrize(
    ("options", "column"),
    [
        ({"site": "id", "time_columns": {"x": 2000, "2001": 2001}}, "x"),
        ({"site": "id", "time_columns": ["id", "2001"]}, "id"),
        ({"time": "id", "site_columns": ["id", "2001"]}, "id"),
    ],
)
def test_a_column_cannot_both_place_the_rows_and_hold_values(options, column):
    wide = pd.DataFrame({"id": [1, 2], "x": [1.0, 2.0], "y": [3.0, 4.0], "2001": [5.0, 6.0]})
    with pytest.raises(ValueError, match=f"{column!r} gives each row's site, position or time"):
        from_dataframe(wide, **options)


def test_columns_are_chosen_and_renamed_and_the_frame_is_untouched(frame):
    before = frame.copy()
    assert list(read(frame, columns={"V": "ozone", "height": "h"}, na_values=3).data_vars) == ["ozone", "h"]
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"x": "lat", "y": "lon"}, "look swapped"),
        ({"lat": 120.0}, {}, "latitude beyond 90"),
        ({"lon": 5e5, "lat": 4e6}, {}, "not a longitude and latitude"),
        ({"lon": np.arange(15.0)}, {}, "Site 'a' has two values of 'lon'"),
        ({"lon": np.repeat([4, np.nan, 6], 5)}, {}, "Site 'b' has no 'lon'"),
        ({"lon": np.inf}, {}, "Site 'a' has no 'lon'"),
        ({"v": ["<1", *range(14)]}, {}, "below_limit=True"),
        ({"y": 1.0}, {"x": "height", "y": "lat", "columns": ["y"]}, "positions are called 'y' too"),
        ({}, {"x": "lon"}, "Give both"),
        ({}, {"x": "east", "y": "north"}, "x='east' is not a column"),
        ({}, {"columns": ["w"]}, "columns='w' is not a column"),
        ({}, {"duplicates": "last"}, "must be one of"),
        ({}, {"segment": "week"}, "neither a column"),
        ({}, {"segment": "kind"}, "belongs to one segment"),
        ({}, {"time": None}, "give time="),
    ],
)
def test_mistakes_are_named(frame, change, options, message):
    with pytest.raises(ValueError, match=message):
        read(frame.assign(**change), **options)


def test_a_cube_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "limit", lambda: 10**6)
    diagonal = pd.DataFrame({"id": range(1000), "day": range(1000), "v": 1.0})
    with pytest.raises(MemoryError, match="1,000 sites and 1,000 steps"):
        read(diagonal)


def test_limits_in_the_table_of_sites_are_kept(frame):
    soil = pd.DataFrame({"id": ["a", "b", "c"], "lead": ["<2", "5", "7"]})
    np.testing.assert_array_equal(read(frame, sites=soil, below_limit=True).lead_limit, [2, np.nan, np.nan])

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from xstbayes.data.layout import segment
from xstbayes.exploration.frames import summarize_data, to_geodataframe
from xstbayes.readers.tabular import from_dataframe
from xstbayes.spatial.crs import with_crs


@pytest.fixture
def ds():
    values = [[1.0, 2.0, 3.0], [np.nan, 10.0, 20.0], [np.nan] * 3]
    ds = xr.Dataset(
        {"v": (("site", "time"), values), "kind": ("site", np.array(["town", "farm", "town"], dtype=object))},
        {
            "site": ["a", "b", "c"],
            "time": pd.date_range("2019-12-31", periods=3),
            "x": ("site", [5e5, 6e5, 7e5]),
            "y": ("site", [55e5, 56e5, 57e5]),
        },
    )
    return with_crs(segment(ds, "year"), 32631)


def test_points_give_the_data_back(ds):
    table = to_geodataframe(ds)
    assert (len(table), table.crs.to_epsg()) == (9, 32631)
    assert table.set_index("v").geometry[20] == shapely.Point(6e5, 56e5)
    xr.testing.assert_equal(from_dataframe(table, site="site", time="date", segment="segment"), ds)
    assert to_geodataframe(ds.v.max(["segment", "time"])).v.tolist()[:2] == [3, 20]


def test_regions_become_polygons():
    boxes = [shapely.box(0, 0, 1, 1), shapely.box(1, 0, 3, 1)]
    coords = {"region": ["west", "east"], "geometry": ("region", shapely.to_wkt(boxes))}
    table = to_geodataframe(with_crs(xr.Dataset({"v": (("draw", "region"), [[1, 2], [3, 4]])}, coords), 32631))
    assert table.crs.to_epsg() == 32631
    assert list(zip(table.region, table.v, table.area, strict=True)) == [
        ("west", 1, 1),
        ("west", 3, 1),
        ("east", 2, 2),
        ("east", 4, 2),
    ]


def test_a_grid_becomes_its_cell_centres():
    grid = xr.DataArray([[1, 2], [3, 4]], {"lon": [4, 5], "lat": [51, 50]}, name="v")
    assert to_geodataframe(grid).set_index("v").geometry[2] == shapely.Point(4, 50)


def test_summary_counts_gaps_but_not_padding(ds):
    row = summarize_data(ds.chunk()).loc["v"]
    assert row[["sites", "values", "gaps", "min", "median", "mean", "max"]].tolist() == [2, 5, 4, 1, 3, 7.2, 20]
    assert (row["first"], row["last"]) == (pd.Timestamp("2019-12-31"), pd.Timestamp("2020-01-02"))
    assert row["sd"] == pytest.approx(np.std([1, 2, 3, 10, 20], ddof=1))


def test_summary_by_a_site_category(ds):
    table = summarize_data(ds, by="kind").xs("v", level="variable")
    assert table["mean"].to_dict() == {"all": 7.2, "farm": 15, "town": 2}
    assert table["gaps"].to_dict() == {"all": 4, "farm": 1, "town": 3}
    assert table.loc["farm", "first"] == pd.Timestamp("2020-01-01")
    with pytest.raises(ValueError, match="one value for each site"):
        summarize_data(ds, by="v")


def test_one_region_picked_by_its_label_makes_one_row():
    box = shapely.box(0, 0, 1, 1)
    ds = xr.Dataset({"v": ("region", [3.0])}, {"region": ["west"], "geometry": ("region", [box.wkt])})
    assert to_geodataframe(ds.sel(region="west")).geometry.tolist() == [box]

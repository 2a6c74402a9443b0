import datetime
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

from xstbayes.storage.stores import open_dataset, open_tree, write_dataset

DAYS = [cftime.Datetime360Day(2001, 2, 29), cftime.Datetime360Day(2001, 2, 30, 1, 2, 3, 40)]
VALUES = {
    "float32": np.array([1.5, np.nan, np.inf], "float32"),
    "int": np.array([0, -1, 2**62]),
    "bool": np.array([True, False, True]),
    "fixed": np.array(["007", "NA", "é"]),
    "bytes": np.array([b"a", b"\xff", b""]),
    "variable": np.array(["a", "", "c"], "T"),
    "objects": np.array(["a", None, ""], object),
    "objects_nan": np.array([np.nan, "b", "nan"], object),
    "nothing": np.array([None] * 3, object),
    "mixed": np.array([1, "1", 2.5], object),
    "flags": np.array([True, None, False], object),
    "dates": np.array(["NaT", "2006-07-01", "2006-07-02T03"], "M8[s]"),
    "fine": np.array(["2006-07-01T00:00:00.000000001", "NaT", "1990"], "M8[ns]"),
    "no_dates": np.array(["NaT"] * 3, "M8[us]"),
    "spans": np.array([1, "NaT", 3], "m8[s]"),
    "cftime": np.array([*DAYS, cftime.Datetime360Day(2002, 1, 1)]),
    "standard": np.array([cftime.DatetimeGregorian(2000, 1, day) for day in (1, 2, 3)]),
    "padded": np.array([*DAYS, None]),
    "string": pd.array(["a", None, "c"], dtype="string"),
    "str": pd.array(["a", None, "c"], dtype="str"),
    "Int64": pd.array([2**60 + 1, None, 3], dtype="Int64"),
    "category": pd.Categorical(["b", None, "a"], ["b", "unused", "a"], ordered=True),
    "codes": pd.Categorical([3, 1, 3]),
    "zoned": pd.date_range("2020-03-28", periods=3, tz="Europe/Rome"),
}


@pytest.fixture(scope="module")
def awkward():
    ds = xr.Dataset({name: ("site", values) for name, values in VALUES.items()})
    store = {}
    write_dataset(ds, store)
    # Loading turns Arrow's text into objects, on both sides alike.
    return ds.compute(), open_dataset(store).load(), xr.open_zarr(store).load()


@pytest.mark.parametrize("name", VALUES)
def test_values_come_back_with_their_types(awkward, name):
    given, read, _ = awkward
    assert read[name].dtype == given[name].dtype
    assert list(map(repr, read[name].data)) == list(map(repr, given[name].data))


def test_plain_xarray_reads_the_same_values_and_gaps(awkward):
    given, _, plain = awkward
    for name in ["float32", "int", "bool", "dates", "fine", "spans", "cftime"]:
        xr.testing.assert_equal(plain[name], given[name])
    assert plain["fixed"].values.tolist() == ["007", "NA", "é"]
    for name in ["objects", "category", "string"]:
        assert plain[name].isnull().values.tolist() == [False, True, False]
    assert plain["padded"].values[0] == "2001-02-29T00:00:00"
    assert plain["padded"].isnull().values.tolist() == [False, False, True]


def test_awkward_names_come_back_and_stay_inside_the_store(tmp_path):
    names = ["NO2 (µg/m³)", "NO2 (µg_m³)", "../up", "..", "zarr.json", "_xstbayes", "", "T", "t", "b[x]", "x" * 300]
    ds = xr.Dataset(
        {name: ("a/b", [float(i), 0]) for i, name in enumerate(names)},
        {"a/b": ["p", "q"], "site name": ("a/b", [1, 2]), "scalar": "text", "empty": np.array([], str)},
    )
    write_dataset(ds, tmp_path / "a.zarr")
    read = open_dataset(tmp_path / "a.zarr")
    xr.testing.assert_identical(read, ds)
    assert list(read) == names
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]
    plain = xr.open_zarr(tmp_path / "a.zarr")
    assert len({name.lower() for name in plain}) == len(names)
    assert plain["NO2 (µg_m³)"][0] == 1 and "site_name" in plain.coords


def test_attributes_come_back_with_their_types():
    attrs = {
        "plain": {"a": [1, None, "b"]},
        "tuple": (1, (2.5, "c")),
        "array": np.arange(4, dtype="int16").reshape(2, 2),
        "scalar": np.float32(0.1),
        "nan": float("nan"),
        "times": [pd.Timestamp("2020-01-01"), np.datetime64("2020-01-02"), datetime.date(2020, 1, 3), DAYS[1]],
        "others": {1: b"\x00", "path": Path("a/b"), "set": {3}},
        "complete": "mostly",
        "coordinates": "from a survey",
        "_FillValue": -999.0,
        "missing_value": np.nan,
        "units": "days since the start",
    }
    store = {}
    write_dataset(xr.Dataset({"v": ("site", [-999.0, 1], attrs)}, attrs=attrs), store)
    read = open_tree(store, "data")
    assert read["v"].values.tolist() == [-999, 1]
    for found in (read.attrs, read["v"].attrs):
        assert {key: repr(value) for key, value in found.items()} == {k: repr(v) for k, v in attrs.items()}


def test_the_crs_survives_and_stale_encodings_do_not(tmp_path):
    pytest.importorskip("rioxarray")
    ds = xr.Dataset({"v": (("y", "x"), np.full((2, 5), 0.123))}, {"x": np.arange(5.0), "y": [1.0, 0]})
    ds = ds.rio.write_crs(32632, grid_mapping_name="projection").chunk(x=(1, 3, 1))
    ds.v.encoding |= {"chunks": (7, 7), "dtype": "int16", "scale_factor": 10, "zlib": True}
    write_dataset(ds, tmp_path / "a.zarr")
    for read in (open_dataset(tmp_path / "a.zarr"), xr.open_zarr(tmp_path / "a.zarr")):
        xr.testing.assert_equal(read, ds)
        assert pyproj.CRS(read.v.rio.crs).to_epsg() == 32632
        read.to_netcdf(tmp_path / "a.nc")


@pytest.mark.parametrize(
    ("ds", "message"),
    [
        (xr.Dataset({"shape": ("site", [shapely.Point(0, 0)])}), "'shape' holds a Point"),
        (xr.Dataset(attrs={"f": len}), "attribute 'f' of the Dataset"),
        (xr.Dataset({1: 2.0}), "name 1 is not text"),
        (xr.Dataset(coords={"a": [1], "b": [2]}).stack(cell=["a", "b"]), "reset_index"),
    ],
)
def test_what_cannot_come_back_is_refused_before_anything_is_written(tmp_path, ds, message):
    with pytest.raises(TypeError, match=message):
        write_dataset(ds, tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())

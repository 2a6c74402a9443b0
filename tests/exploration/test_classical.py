import tracemalloc

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from tests.exploration import piemonte
from xstbayes.data.layout import flatten, segment
from xstbayes.exploration import classical
from xstbayes.exploration.classical import krige_each_step
from xstbayes.exploration.variogram import fit_variogram, variogram
from xstbayes.spatial.crs import read_crs, with_crs

KNOWN = {"nugget": 0.2, "sill": 1.5, "decay": 0.3}
DAYS = pd.date_range("2020-12-30", periods=3)


def test_piemonte_agrees_with_gstat(data_folder):
    ds = piemonte.one_day(data_folder / "Piemonte_data_byday.csv")
    target = piemonte.one_day(data_folder / "Piemonte_data_byday_validation.csv")
    options = {"parameters": {"sill": 0.12, "decay": 1 / 200, "nugget": 0.03}, "transform": "log"}
    found = [krige_each_step(ds, formula, target, **options).to_dataarray() for formula in ("PM10", "PM10 ~ A")]
    np.testing.assert_allclose(np.vstack(found).T, piemonte.KRIGING, rtol=1e-6)


@pytest.fixture
def ds():
    rng = np.random.default_rng(3)
    v, w = rng.normal(size=(2, 12, 3))
    v[[0, 4], 1] = np.nan
    coords = {"x": ("site", rng.uniform(0, 9, 12)), "y": ("site", rng.uniform(0, 9, 12)), "time": DAYS}
    return xr.Dataset({"v": (("site", "time"), v), "w": (("site", "time"), w)}, coords)


@pytest.fixture
def grid():
    w = np.random.default_rng(4).normal(size=(4, 3, 3))
    return xr.Dataset({"w": (("x", "time", "y"), w)}, {"x": [1.0, 3, 5, 7], "y": [8.0, 5, 2], "time": DAYS})


def lagrange(day, x, y, w):
    """Solve the textbook system, with its multipliers, for one point."""
    day = day.dropna("site")
    xy, design = np.column_stack([day.x, day.y]), np.column_stack([np.ones(day.sizes["site"]), day.w])
    among = 1.5 * np.exp(-0.3 * cdist(xy, xy)) + 0.2 * np.eye(len(xy))
    right = np.r_[1.5 * np.exp(-0.3 * cdist(xy, [[x, y]]))[:, 0], 1, w]
    weights = np.linalg.solve(np.block([[among, design], [design.T, np.zeros((2, 2))]]), right)
    return weights[:-2] @ day.v.values, 1.7 - weights @ right


def test_each_step_and_cell_equals_the_lagrange_system(ds, grid, monkeypatch):
    monkeypatch.setattr(classical, "_BLOCK", 1)
    grid = grid.assign_coords(inside=(grid.x > 1) & (grid.y < 8)).isel(time=[2, 1])
    grid.w[3, 0, 2] = np.nan
    found = krige_each_step(segment(ds, "year"), "v ~ w", grid.chunk(), parameters=KNOWN)
    assert found.estimate.dims == ("time", "y", "x")
    for at in np.ndindex(2, 3, 4):
        at = dict(zip(found.estimate.dims, at, strict=True))
        cell = grid.isel(at)
        expected = lagrange(ds.sel(time=cell.time), cell.x, cell.y, cell.w) if cell.inside else [np.nan] * 2
        np.testing.assert_allclose(found.isel(at).to_dataarray(), expected)


def test_a_target_with_no_time_takes_the_datas(ds, grid):
    bare = grid.drop_dims("time")
    ds.v[:, 0] = np.nan
    found = krige_each_step(segment(ds, "year"), "v", bare, parameters=KNOWN)
    assert found.estimate.dims == ("segment", "time", "y", "x")
    xr.testing.assert_allclose(flatten(found), krige_each_step(ds, "v", grid, parameters=KNOWN))
    assert found.estimate.notnull().all(["y", "x"]).values.tolist() == [[False, True], [True, False]]
    one = krige_each_step(ds.isel(time=2), "v", bare, parameters=KNOWN)
    np.testing.assert_allclose(one.estimate, found.estimate[1, 0])


def test_with_no_nugget_stations_are_interpolated_and_twins_averaged(ds):
    day = ds.isel(time=0, site=[0, 0, 1, 2]).assign(v=("site", [1.0, 3, 5, 7]))
    found = krige_each_step(day, "v", day, parameters=KNOWN | {"nugget": 0})
    np.testing.assert_allclose(found.to_dataarray(), [[2, 2, 5, 7], [0] * 4], atol=1e-10)


def test_a_target_in_another_crs_gives_the_same_values(ds):
    ds = with_crs(ds.assign_coords(x=5e5 + 1e3 * ds.x, y=5e6 + 1e3 * ds.y), 32632)
    lon, lat = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(ds.x.values, ds.y.values)
    found = krige_each_step(ds, "v", xr.Dataset(coords={"lon": ("site", lon), "lat": ("site", lat)}), parameters=KNOWN)
    np.testing.assert_allclose(found.estimate, krige_each_step(ds, "v", ds, parameters=KNOWN).estimate, atol=1e-7)
    assert read_crs(found).to_epsg() == 4326


def test_parameters_left_out_come_from_the_variogram(ds, grid):
    fitted = fit_variogram(variogram(ds, "v ~ w"), nugget=0.2)
    found = krige_each_step(ds, "v ~ w", grid, parameters={"nugget": 0.2})
    xr.testing.assert_identical(found, krige_each_step(ds, "v ~ w", grid, parameters=fitted))


def test_a_covariate_that_is_constant_at_a_step_matters_only_where_the_target_differs(ds, grid):
    ds.w[:, 1] = grid.w[:2, 1] = 2
    with pytest.warns(UserWarning, match=r"At 1 steps \(first: 2020-12-31\)"):
        found = krige_each_step(ds, "v ~ w", grid, parameters=KNOWN).isel(time=1)
    xr.testing.assert_allclose(found, krige_each_step(ds, "v", grid, parameters=KNOWN).isel(time=1).where(grid.x < 4))


def test_a_far_target_is_warned_of(ds, grid):
    with pytest.warns(UserWarning, match="Check the target's CRS"):
        krige_each_step(ds, "v", grid.assign_coords(x=grid.x + 500), parameters=KNOWN)


def test_a_large_grid_never_holds_all_its_distances(monkeypatch):
    monkeypatch.setattr(classical, "_BLOCK", 2**16)
    v, x, y = np.random.default_rng(5).random((3, 150))
    ds = xr.Dataset({"v": ("site", v)}, {"x": ("site", x), "y": ("site", y)})
    grid = xr.Dataset(coords={"x": np.linspace(0, 1, 200), "y": np.linspace(0, 1, 200)})
    krige_each_step(ds, "v", ds, parameters=KNOWN)
    tracemalloc.start()
    try:
        krige_each_step(ds, "v", grid, parameters=KNOWN)
        assert tracemalloc.get_traced_memory()[1] < 8 * 150 * 200**2 / 4
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds, grid: (ds, grid.drop_vars("w")), "Unknown variable 'w'"),
        (lambda ds, grid: (ds, grid.assign_coords(time=DAYS.shift(1))), r"not in the data \(first: 2021-01-02"),
        (lambda ds, grid: (ds, ds.assign(w=ds.v)), r"'w' is missing in the target \(first: site 0, 2020-12-31"),
        (lambda ds, grid: (ds.isel(time=0, drop=True), grid), "the data have none"),
        (
            lambda ds, grid: (ds.assign(w=ds.w.assign_attrs(units="K")), grid.assign(w=grid.w.assign_attrs(units="C"))),
            "'K'",
        ),
    ],
)
def test_bad_targets_are_refused(ds, grid, change, message):
    ds, target = change(ds, grid)
    with pytest.raises(ValueError, match=message):
        krige_each_step(ds, "v ~ w", target, parameters=KNOWN)

"""Networks of the sizes that people have, real and simulated, for the tests and the benchmarks."""

import functools
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xstbayes as stb

TRUTH = {"beta": 5, "nugget": 0.01, "sill": 0.1, "decay": 0.003}
SITE_EFFECT = {"site_sill": 0.05, "site_decay": 0.005, "site_nugget": 0.02}
DEFAULT_TRUTH = {**TRUTH, "rho": 0.7, **SITE_EFFECT}


def data_path(name):
    return Path(os.environ["XSTBAYES_DATA"], name)


def _r_table(name):
    import rdata

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        (table,) = rdata.read_rda(data_path(name)).values()
    return table.rename(columns=str)


@functools.cache
def _central_us():
    return stb.datasets.central_us().stbayes.flatten()


def noaa(variable="Tmax", years=(1993,), months=range(1, 13), beside=()):
    """Return the stations to fit, and every fifth from the third to hold out. Other variables may stand `beside`."""
    ds = _central_us()[[variable, *beside]]
    ds = ds.isel(time=ds.time.dt.year.isin(years) & ds.time.dt.month.isin(months))
    ds = ds.isel(site=ds[variable].notnull().any("time")).sortby("site")
    held_out = ds.site.values[2::5]
    return ds.drop_sel(site=held_out), ds.sel(site=held_out)


def beijing():
    return stb.datasets.beijing(hidden=True).stbayes.flatten()


def beijing_gaps():
    """Return the values that were hidden in March, June, September and December."""
    seen, measured = beijing(), stb.datasets.beijing().stbayes.flatten()
    return measured.where(seen.pm25.isnull() & (seen.time.dt.month % 3 == 0))


def modis():
    """Return the cells that were seen, and those that clouds of another day hide."""
    rows = pd.read_csv(data_path("extracts/heaton_satellite.csv.gz")).dropna(subset="TrueTemp")
    coords = {"site": rows.index, "x": ("site", rows.Lon), "y": ("site", rows.Lat)}
    ds, seen = xr.Dataset({"temperature": ("site", rows.TrueTemp)}, coords), rows.MaskTemp.notna().to_numpy()
    return ds.isel(site=seen), ds.isel(site=~seen)


def under_mirrored_clouds(ds):
    """Split MODIS's seen cells as if the clouds that hide the others lay mirrored from north to south."""
    columns, rows = (np.unique(ds[name], return_inverse=True)[1] for name in ("x", "y"))
    seen = np.zeros((columns.max() + 1, rows.max() + 1), dtype=bool)
    seen[columns, rows] = True
    return ds.isel(site=seen[columns, -1 - rows]), ds.isel(site=~seen[columns, -1 - rows])


def pacific_cod():
    """Return the trawls of four surveys, each at a place of its own."""
    rows = _r_table("pcod_2011.rda").reset_index(drop=True).rename_axis("trawl").reset_index()
    rows = rows.assign(year=rows.year.astype(int))[["trawl", "year", "X", "Y", "density"]]
    return stb.from_dataframe(rows, site="trawl", time="year", x="X", y="Y")


def cod_mesh():
    vertices, triangles = (
        pd.read_csv(data_path(f"extracts/pcod_mesh_{each}.csv")) for each in ("vertices", "triangles")
    )
    return stb.mesh(vertices, triangles=triangles)


def rongelap():
    rows = pd.read_csv(data_path("extracts/rongelap.csv")).rename(columns={"time": "seconds"}).rename_axis("site")
    return rows.to_xarray().set_coords(["x", "y"])


def with_long_gaps(ds, variable, share, seed=3):
    """Remove runs of a tenth to a third of the steps, until that share of the values is missing."""
    ds, rng = ds.copy(deep=True), np.random.default_rng(seed)
    sites, steps = ds.sizes["site"], ds.sizes["time"]
    while ds[variable].isnull().mean() < share:
        length = rng.integers(steps // 10, steps // 3)
        start = rng.integers(steps - length)
        ds[variable][{"site": rng.integers(sites), "time": slice(start, start + length)}] = np.nan
    return ds


def at_positions(xy, days):
    coords = {"x": ("site", xy[:, 0]), "y": ("site", xy[:, 1]), "time": pd.date_range("2020-01-01", periods=days)}
    return xr.Dataset(coords={"site": np.arange(len(xy)), **coords})


def scattered(sites, days, truth=DEFAULT_TRUTH, model=None):
    """Simulate complete data at random sites on a square of side 1,000."""
    xy = np.random.default_rng(2).uniform(0, 1000, (sites, 2))
    return at_positions(xy, days).stbayes.simulate("z ~ 1", model, parameters=truth, seed=2)


def opening_and_closing(sites, days):
    """Simulate stations that each run for a quarter to three quarters of the days, and miss 2% of those."""
    ds, rng, steps = scattered(sites, days), np.random.default_rng(4), np.arange(days)
    lengths = rng.integers(days // 4, 3 * days // 4, (sites, 1))
    starts = np.clip(rng.integers(-days // 4, days - lengths + days // 4), 0, days - lengths)
    running = (starts <= steps) & (steps < starts + lengths) & (rng.random((sites, days)) > 0.02)
    return ds.assign(z=ds.z.where(xr.DataArray(running, dims=("site", "time"))))


def every_third_day(sites, days):
    """Simulate a network in which a third of the sites sample every third day, and 5% more is lost at random."""
    ds, rng = scattered(sites, days), np.random.default_rng(5)
    sampled = (np.arange(sites)[:, None] % 3 > 0) | (np.arange(days) % 3 == 0)
    return ds.assign(z=ds.z.where(xr.DataArray(sampled & (rng.random(sampled.shape) > 0.05), dims=("site", "time"))))

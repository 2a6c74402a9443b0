"""National networks, with the splits of their published scores."""

import numpy as np
import pandas as pd
import xarray as xr

import xstbayes as stb
from tests.reference.networks import data_path

SEASONAL = "~ (elev + lat) * cycle('year', 2)"
SCORED_MONTHS = slice(None, None, 7)


def every_fifth(ds, first):
    """Return the sites to fit, and every fifth from the one at this position to hold out."""
    is_held_out = np.arange(ds.sizes["site"]) % 5 == first
    return ds.isel(site=~is_held_out), ds.isel(site=is_held_out)


def us_monthly(kind, years=("1968", "1997")):
    """Return the stations that have a value in those years. The kind is "tmax" or "precip"."""
    with xr.open_dataset(data_path(f"networks/us_monthly_{kind}_1968_1997.nc")) as stored:
        ds = stored.sel(time=slice(*years)).load()
    (name,) = (name for name in ds.data_vars if "time" in ds[name].dims)
    return ds.isel(site=ds[name].notnull().any("time"))


def us_rain_1981():
    rows = pd.read_csv(data_path("networks/us_annual_precip_1981.csv.gz"))
    return rows.rename_axis("site").to_xarray().set_coords(["lon", "lat"])


def pacific_sst():
    return stb.from_dataset(xr.load_dataset(data_path("networks/pacific_sst_anomaly.nc")))

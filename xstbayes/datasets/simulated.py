"""Simulated ozone, made on the spot."""

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import layout
from xstbayes.prediction.simulation import simulate
from xstbayes.problem.specification import Specification
from xstbayes.spatial import grids
from xstbayes.spatial.crs import with_crs

_BOUNDS = (-79.0, 41.0, -73.0, 45.0)
#: The parameters from which the square root of the ozone is drawn, under the default model.
TRUTH = {
    "beta": {"Intercept": 4.0, "tmax": 0.14, "wind": -0.08},
    "nugget": 0.05,
    "sill": 0.3,
    "decay": 0.005,
    "rho": 0.5,
    "site_sill": 0.1,
    "site_decay": 0.01,
    "site_nugget": 0.02,
}


def _weather(lon: xr.DataArray, lat: xr.DataArray, days: int, seed: int) -> xr.Dataset:
    """Return weather that is smooth in space, and the same wherever it is asked for."""
    time = pd.date_range("2024-07-01", periods=days)
    shocks = np.random.default_rng([seed, 0]).standard_normal((days + 2, 6))
    spells: Array = (shocks[2:] + shocks[1:-1] + shocks[:-2]) / np.sqrt(3)
    warm, west, front, windy, north, gust = (xr.DataArray(each, {"time": time}) for each in spells.T)
    east, up = (lon + 76) / 3, (lat - 43) / 2
    tmax = 27 - 2.5 * up + 3 * warm + 1.2 * west * east + front * np.sin(2 * east + up)
    wind = xr.DataArray(np.exp(1.3 + 0.3 * windy + 0.15 * north * up + 0.15 * gust * np.cos(3 * east)))
    return xr.Dataset(
        {
            "tmax": tmax.assign_attrs(long_name="maximum temperature", units="degC"),
            "wind": wind.assign_attrs(long_name="wind speed", units="m s-1"),
        }
    )


def simulated_ozone(sites: int = 30, days: int = 62, seed: int = 0) -> xr.Dataset:
    """Return a summer of daily `ozone`, `tmax` and `wind` at scattered sites. One value in twenty is a gap.

    Examples
    --------
    >>> dict(simulated_ozone().ozone.sizes)
    {'site': 30, 'segment': 1, 'time': 62}
    """
    rng = np.random.default_rng([seed, 1])
    lon, lat = (xr.DataArray(each, dims="site") for each in rng.uniform(_BOUNDS[:2], _BOUNDS[2:], (sites, 2)).T)
    labels = np.array([f"S{number:02d}" for number in range(1, sites + 1)], dtype=object)
    ds = _weather(lon, lat, days, seed).assign_coords(site=labels, lon=lon, lat=lat).transpose("site", "time")
    ds = layout.segment(with_crs(ds, "EPSG:4326"), np.full(days, 2024))
    ds = simulate(ds, Specification("ozone ~ tmax + wind", "separable", "sqrt"), TRUTH, seed, latent=False)
    ds["ozone"] = ds["ozone"].where(rng.random(ds["ozone"].shape) > 0.05)
    ds["ozone"].attrs = {"long_name": "ozone", "units": "ppb"}
    return with_crs(ds, "EPSG:4326")


def simulated_weather(shape: tuple[int, int] = (24, 24), days: int = 62, seed: int = 0) -> xr.Dataset:
    """Return the `tmax` and `wind` of `simulated_ozone`, with the same `days` and `seed`, on a grid.

    Examples
    --------
    >>> dict(simulated_weather().tmax.sizes)
    {'time': 62, 'lat': 24, 'lon': 24}
    """
    cells = grids.grid(_BOUNDS, shape=shape, crs="EPSG:4326")
    weather = _weather(cells["lon"], cells["lat"], days, seed).transpose("time", "lat", "lon")
    return with_crs(weather.assign_coords(cells.coords), "EPSG:4326")

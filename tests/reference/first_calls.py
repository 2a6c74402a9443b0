"""First calls that a user might make on public data. Each returns the data, and the arguments of `fit`."""

import numpy as np
import pandas as pd
import xarray as xr

import xstbayes as stb
from tests.reference import networks


def _table(name, **options):
    return pd.read_csv(networks.data_path(f"networks/{name}.csv.gz"), **options)


def toluene():
    rows = _table("groundwater_comprehensive").query("Constituent == 'Toluene'").dropna(subset="XCoord")
    milligrams = rows.Result.str.removeprefix("ND<").astype(float) * np.where(rows.Units == "ug/l", 1e-3, 1.0)
    rows = rows.assign(toluene=milligrams, limit=milligrams.where(rows.Result.str.startswith("ND")))
    rows = rows[["WellName", "SampleDate", "XCoord", "YCoord", "toluene", "limit"]]
    ds = stb.from_dataframe(rows, site="WellName", time="SampleDate", x="XCoord", y="YCoord")
    return ds, {"formula": "toluene ~ 1", "transform": "log", "censor": "limit"}


def cod_presence():
    ds = networks.pacific_cod()
    ds["present"] = (ds.density > 0).where(ds.density.notnull())
    return ds, {"formula": "present ~ 1", "family": "binomial"}


def western_rain():
    rows = _table("western_us_precip_1997").rename(columns={"annual.ppt": "rain"})
    return stb.from_dataframe(rows[["longitude", "latitude", "rain"]]), {"formula": "rain ~ 1", "transform": "log"}


def national_rain():
    rows = _table("conus_precip_wy2018")[["longitude", "latitude", "elevation", "PR"]]
    return stb.from_dataframe(rows), {"formula": "PR ~ elevation", "transform": "log"}


def jura():
    ds = stb.datasets.jura()
    ds["Cu"] = ds.Cu.where(~ds.validation)
    return ds, {"formula": [f"{metal} ~ 1" for metal in ("Cu", "Pb", "Ni", "Zn")], "transform": "log"}


def simulated_ozone(model):
    ds = stb.datasets.simulated_ozone(sites=50, days=100)
    return ds, {"formula": "ozone ~ tmax + wind", "transform": "sqrt", "model": model}


def eastern_ozone():
    rows = _table("eastern_us_ozone_stations")
    ds = stb.from_dataframe(rows, site="s.index", time=["year", "month", "day"], x="long", y="lat", crs=4326)
    return ds, {"formula": "obsO8hrmax ~ cmaqO8hrmax", "transform": "sqrt"}


def atlanta(**options):
    rows = _table("atlanta_pm25_stations")[["space_id", "date", "x", "y", "pm25", "ctm"]]
    ds = stb.from_dataframe(rows, site="space_id", time="date")
    return ds, {"formula": "pm25 ~ log(ctm)", "transform": "log", **options}


def ushcn():
    rows = _table("ushcn_summer_maxima", dtype={"site": str})
    rows["date"] = pd.to_datetime(rows.pop("year").astype(str))
    sites = _table("ushcn_sites", dtype={"site": str})[["site", "lon", "lat", "elevation"]]
    ds = stb.from_dataframe(rows, site="site", time="date", sites=sites)
    return ds, {"formula": "tmax ~ elevation + spatial(elapsed('decade'))"}


def million():
    """Knots whose field starts as it goes on, and not from the state of its own that `GPP` allows for."""
    line, rng = np.linspace(0, 1000, 55), np.random.default_rng(1)
    xy = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    model, rho = stb.GPP((10, 10), site_effect=False), 0.2
    truth = {**networks.TRUTH, "rho": rho, "initial_sill": networks.TRUTH["sill"] / (1 - rho**2)}
    ds = networks.at_positions(xy, 365).stbayes.simulate("z ~ 1", model, parameters=truth, seed=1)
    return ds.where(xr.DataArray(rng.random(ds.z.shape) > 0.05, dims=ds.z.dims)), {"formula": "z ~ 1", "model": model}


#: The models are made late, so that an earlier commit can import this too.
FIRST_CALLS = {
    "toluene": toluene,
    "cod_presence": cod_presence,
    "western_rain": western_rain,
    "national_rain": national_rain,
    "jura": jura,
    "gp": lambda: simulated_ozone(stb.GP()),
    "needless_part": lambda: simulated_ozone(
        stb.Sum(regional=stb.Separable(), local=stb.Separable(covariance="independent"))
    ),
    "eastern_ozone": eastern_ozone,
    "atlanta_sum": lambda: atlanta(model=stb.Sum(regional=stb.Separable(), local=stb.Separable())),
    "atlanta_student": lambda: atlanta(family="student"),
    "atlanta_anisotropy": lambda: atlanta(model=stb.Separable(covariance="matern", anisotropic=True)),
    "ushcn": ushcn,
    "million": million,
}

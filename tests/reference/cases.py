"""The published cases, shared by the tests and the benchmarks. The CSV files hold independent values."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xstbayes as stb

NEW_YORK = "o8hrmax ~ cMAXTMP + WDSP + RH"
PIEMONTE = "PM10 ~ A + x + y + WS + TEMP + HMIX + PREC + EMI"


def table(name, **options):
    return pd.read_csv(Path(__file__).with_name(f"{name}.csv"), **options)


def new_york_split():
    ds, held_out = stb.datasets.new_york().isel(time=slice(60)), [8, 11, 12, 14, 18, 21, 24, 28]
    return ds.drop_sel(site=held_out), ds.sel(site=held_out)


def new_york_case(case):
    """Return the model and spTimer's priors."""
    model = {
        "gp": stb.GP(site_effect=False),
        "ar": stb.AR(site_effect=False),
        "gpp": stb.GPP((4, 4), site_effect=False),
        "separable": stb.Separable(site_effect=False),
        "separable_site_effect": stb.Separable(),
    }[case]
    variance, wide = stb.priors.InverseGamma(2, 1), stb.priors.Normal(0, 1e5)
    own = {
        "ar": {"initial_mean": wide, "initial_sill": variance},
        "gpp": {"initial_sill": variance},
        "separable_site_effect": {
            "site_nugget": stb.priors.InverseGamma(2, 0.1),
            "site_sill": stb.priors.InverseGamma(2, 0.1),
            "site_decay": stb.priors.LogNormal(np.log(0.01), 1),
        },
    }
    priors = {"beta": wide, "nugget": variance, "sill": variance, "decay": stb.priors.Gamma(2, 1), **own.get(case, {})}
    return {"formula": NEW_YORK, "model": model, "transform": "sqrt", "priors": priors}


def new_england_case():
    """Return the 34 stations with ten values of the fifth held out, and the options of their fit."""
    ds = stb.datasets.new_england()
    ds = ds.isel(site=((ds.x > 5500) & (ds.y > 3000)).values, time=slice(24)).copy(deep=True)
    steps = table("new_england").query("parameter == 'held_out'").step.to_numpy() - 1
    ds["temperature"][{"site": 4, "time": steps}] = np.nan
    priors = {
        "beta": stb.priors.Normal(0, 1000**0.5),
        "sill": stb.priors.InverseGamma(2, 10),
        "nugget": stb.priors.InverseGamma(2, 5),
        "decay": stb.priors.Uniform(3 / (0.9 * 646.46), 3 / (0.05 * 646.46)),
        "step_covariance": stb.priors.InverseWishart(2, 0.001 * np.eye(2)),
    }
    return ds, {"formula": "temperature ~ elev", "model": stb.DynamicLM(), "priors": priors}


def los_angeles_case():
    """Return the data, with `nox` in ppb, and SpatioTemporal's tutorial model with its own basis."""
    ds = stb.datasets.los_angeles()
    basis = table("los_angeles_basis", index_col="date", parse_dates=True)
    model = stb.TemporalBasis(
        xr.DataArray(basis.rename_axis(index="time", columns="basis")),
        ["~ log10_m_to_a1 + s2000_pop_div_10000 + km_to_coast", "~ km_to_coast", "~ km_to_coast"],
        nugget="~ type",
    )
    options = {"formula": "nox ~ lax_conc_1500", "model": model, "transform": "log", "method": "ml"}
    return ds.assign(nox=np.exp(ds.log_nox)), options


def los_angeles_estimates():
    """Return SpatioTemporal's estimates and standard errors in our names, and which are logarithms."""
    rows = {}
    for name, estimate, sd in table("los_angeles_estimates").itertuples(index=False):
        name = name.replace("(Intercept)", "Intercept").replace("const", "Intercept").removesuffix(".exp")
        kind, _, rest = name.partition(".")
        first, _, last = rest.partition(".")
        if kind == "gamma":
            key = f"beta[{rest.replace('.', '_')}]"
        elif kind == "alpha":
            parts = [part for part in (first, last.replace(".", "_")) if part != "Intercept"]
            key = f"beta[{':'.join(parts) or 'Intercept'}]"
        elif kind == "log":
            key = f"field_{first.replace('range', 'decay')}[{last}]"
        else:
            nuggets = {"nugget.Intercept": "log_nugget[Intercept]", "nugget.typeFIXED": "log_nugget[type[T.FIXED]]"}
            key = nuggets.get(last, last.replace("range", "decay"))
        rows[key] = (-estimate if "decay" in key else estimate, sd, "decay" in key or "sill" in key)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "sd", "log"])

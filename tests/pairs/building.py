"""The data and the call that a case of options stands for. The data come from none of the models."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import xstbayes as stb
from tests.pairs.options import LINKED

# The sites and the steps that are fitted. The others are new places, and a forecast.
SITES, STEPS, NEW_SITES, NEW_STEPS = 9, 9, 3, 2
_FIRST_SEGMENT = 5
_COUNTS = ("poisson", "negative_binomial", "binomial")


@dataclass(frozen=True)
class Units:
    """What multiplies the responses, the covariate, the heights and planar positions."""

    response: float = 1.0
    covariate: float = 1.0
    height: float = 1.0
    position: float = 1.0


def other_units(case):
    return Units(1.0 if case["family"] in _COUNTS else 1000.0, 0.01, 3.28, 1000.0)


def on_models_scale(case, units):
    """Return the factor and the shift that a change of units gives the signal."""
    if case["transform"] == "log" or case["family"] in LINKED:
        return 1.0, np.log(units.response)
    return np.sqrt(units.response) if case["transform"] == "sqrt" else units.response, 0.0


def responses(case):
    return ["z", "w"][: case["responses"]]


def _values(case, signal, trials, rng):
    mean = np.exp(signal)
    if case["family"] in LINKED:
        return {
            "poisson": lambda: rng.poisson(3 * mean),
            "negative_binomial": lambda: rng.negative_binomial(4, 4 / (4 + 3 * mean)),
            "binomial": lambda: rng.binomial(trials, special.expit(signal)),
            "gamma": lambda: rng.gamma(4, mean / 4),
            "tweedie": lambda: rng.gamma(2 * rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 4),
        }[case["family"]]().astype(float)
    noisy = signal + rng.normal(0, 0.3, signal.shape)
    return {None: noisy, "log": np.exp(noisy), "sqrt": (8 + noisy) ** 2}[case["transform"]]


def _with_gaps(ds, case, rng):
    if case["gaps"] is None:
        return ds
    for name in responses(case):
        ds[name] = ds[name].where(rng.random(ds[name].shape) > 0.2)
    if case["gaps"] == "whole":  # a site and a step with no values, and a site that lacks the first response
        for name in responses(case):
            ds[name][2], ds[name][:, 3] = np.nan, np.nan
        ds["z"][5] = np.nan
    return ds


def _in_units(ds, case, units):
    factor = on_models_scale(case, units)[0]
    factors = {"a": units.covariate, "height": units.height, "shift": factor, "sd": factor}
    factors |= dict.fromkeys([*responses(case), "limit"], units.response)
    ds = ds.assign({name: ds[name] * each for name, each in factors.items() if name in ds})
    if case["geometry"] == "globe":
        return ds.assign_coords(x=ds.x / 50 - 1, y=ds.y / 100 + 50).rename(x="lon", y="lat")
    return ds.assign_coords(x=ds.x * units.position, y=ds.y * units.position)


def _covariates(sizes, places, rng):
    """Return every input that any option reads, on the dims of some places and on time."""
    dims, shape = (*sizes, "time"), (*sizes.values(), STEPS + NEW_STEPS)
    variables = {
        "a": (dims, rng.normal(size=shape)),
        "shift": (dims, rng.uniform(-0.5, 0.5, shape)),
        "sd": (dims, rng.uniform(0.05, 0.2, shape)),
        "tested": (dims, rng.integers(3, 12, shape)),
        "height": (dims[:-1], rng.uniform(0, 500, shape[:-1])),
        "kind": (dims[:-1], np.resize(np.array(["rural", "urban"], dtype=object), shape[:-1])),
    }
    return xr.Dataset(variables, {**places, "time": pd.date_range("2020-01-01", periods=shape[-1])})


def in_segments(ds, case):
    return ds.stbayes.segment(1 * (np.arange(ds.sizes["time"]) >= _FIRST_SEGMENT)) if case["segments"] > 1 else ds


def network(case, units):
    """Return all the sites and steps. The new sites lie among the others."""
    rng, sites = np.random.default_rng(0), SITES + NEW_SITES
    x, y = np.hstack([rng.uniform(0, 100, (2, SITES)), rng.uniform(35, 65, (2, NEW_SITES))])
    places = {"site": [f"s{number:02}" for number in range(sites)], "x": ("site", x), "y": ("site", y)}
    ds = _covariates({"site": sites}, places, rng)
    for number, name in enumerate(responses(case)):
        field = 0.6 * np.sin(x[:, None] / 30 + np.arange(ds.sizes["time"]) / 2 + number / 2)
        signal = field + 0.3 * ds.a.values + ds["shift"].values * case["offset"]
        ds[name] = ds.a.dims, _values(case, signal, ds.tested.values, rng)
    # Single precision holds a limit with few digits only nearly, as it does a real one.
    limit = float(f"{float(ds.z.quantile(0.2)):.3g}")
    limits = {"number": np.full(sites, limit), "variable": np.resize([limit, np.nan, 1.05 * limit], sites)}
    ds["limit"] = "site", limits.get(case["censor"], np.full(sites, np.nan))
    for name in responses(case):
        ds[name] = np.fmax(ds[name], ds.limit)
    return _in_units(_with_gaps(ds, case, rng), case, units)


def fitted_part(whole, case):
    ds = whole.isel(site=slice(SITES), time=slice(STEPS))
    if case["gaps"] == "whole" and case["model"] != "ar":  # a visit that was not made has no inputs either
        visited = ds.z.notnull()
        ds = ds.assign(ds[["a", "shift", "sd"]].where(visited)).assign(tested=ds.tested.where(visited, 0))
    return in_segments(ds, case)


def grid(case):
    places = {"y": [40.0, 60.0], "x": [40.0, 50.0, 60.0]}
    return in_segments(_in_units(_covariates({"y": 2, "x": 3}, places, np.random.default_rng(1)), case, Units()), case)


def model(case):
    geometry = {"anisotropic": {"anisotropic": True}, "vertical": {"vertical": "height"}}.get(case["geometry"], {})
    return {
        "separable": lambda: stb.Separable(**geometry),
        "gp": lambda: stb.GP(**geometry),
        "ar": lambda: stb.AR(**geometry),
        "gpp": lambda: stb.GPP((3, 2), **geometry),
        "spde": lambda: stb.SPDE(**geometry),
        "dynamic_lm": lambda: stb.DynamicLM(**geometry),
        "temporal_basis": lambda: stb.TemporalBasis(lambda dates: np.sin(dates.day / 3), **geometry),
        "sum": lambda: stb.Sum(wide=stb.Separable(**geometry), near=stb.GP(covariance="independent")),
    }[case["model"]]()


def arguments(case, ds):
    """Return what `fit` and `cross_validate` take, but for the priors and the method."""
    terms = {None: "a", "spatial": "spatial(a)", "dynamic": "dynamic(a)"}[case["varying"]]
    formulas = [f"z ~ {terms}" + " + offset(shift)" * case["offset"], "w ~ height"]
    return {
        "formula": formulas if case["responses"] > 1 else formulas[0],
        "model": model(case),
        "family": case["family"],
        "trials": "tested" if case["family"] == "binomial" else None,
        "transform": case["transform"],
        "censor": {None: None, "number": float(ds.limit.max()), "variable": "limit"}[case["censor"]],
        "nugget": "~ kind" if case["nugget"] else None,
        "error": "sd" if case["error"] else None,
    }

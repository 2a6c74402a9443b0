"""Seeded small problems, over shapes, gaps, options and truths. None has over 10,000 values or 100 sites."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

import xstbayes as stb
from tests.reference import networks

MOST_VALUES, MOST_SITES = 10_000, 100
FAMILIES = {
    "student": {"dof": 4},
    "poisson": {},
    "negative_binomial": {"size": 3},
    "binomial": {},
    "gamma": {"dispersion": 0.3},
    "tweedie": {"dispersion": 1.5, "power": 1.5},
}
MODELS = {
    "plain": stb.Separable,
    "GP": stb.GP,
    "AR": stb.AR,
    "GPP": stb.GPP,
    "SPDE": stb.SPDE,
    "sum": lambda: stb.Sum(regional=stb.Separable(), local=stb.Separable()),
    "sum with a local series": lambda: stb.Sum(regional=stb.Separable(), local=stb.Separable(covariance="independent")),
    "matern": lambda: stb.Separable(covariance="matern"),
    "anisotropy": lambda: stb.Separable(anisotropic=True),
    "heights": lambda: stb.Separable(vertical="height"),
}
OPTIONS = [*FAMILIES, *MODELS, "censor", "two responses"]
GAPS = ["none", "scattered", "long", "every third step"]
TRUTHS = ["ordinary", "no nugget", "no site effect", "no field", "long range", "short range", "persistent", "misfit"]


@dataclass(frozen=True)
class SmallProblem:
    label: str
    ds: xr.Dataset
    options: dict


def _parameters(truth, rng):
    usual = {"beta": [1.0, 0.3], "nugget": 0.1, "sill": 0.3, "decay": 0.005, "rho": 0.6, **networks.SITE_EFFECT}
    usual |= {name: usual[name] * rng.lognormal(0, 0.5) for name in ("nugget", "sill", "decay", "site_sill")}
    changes = {
        "no nugget": {"nugget": 1e-6},
        "no site effect": {"site_sill": 1e-6, "site_nugget": 1e-6},
        "no field": {"sill": 1e-6},
        "long range": {"decay": 1e-4},
        "short range": {"decay": 0.2},
        "persistent": {"rho": 0.98, "sill": 0.02},
    }
    return usual | changes.get(truth, {})


def _observed(gaps, shape, rng):
    sites, steps = np.indices(shape)
    starts = rng.integers(-shape[1] // 3, shape[1], (shape[0], 1))
    return {
        "none": np.ones(shape, bool),
        "scattered": rng.random(shape) > 0.2,
        "long": (steps < starts) | (steps >= starts + shape[1] // 3),
        "every third step": (sites % 3 == 0) | (steps % 3 == 0),
    }[gaps]


def small_problem(seed, largest=False):
    """Return the problem of one seed, or its `largest` shape. Seeds in a row go through the options in turn."""
    rng = np.random.default_rng(seed)
    option, gaps, truth = OPTIONS[seed % len(OPTIONS)], rng.choice(GAPS), rng.choice(TRUTHS)
    names = ["z", "w"] if option == "two responses" else ["z"]
    sites = round(np.exp(rng.uniform(np.log(10), np.log(MOST_SITES))))
    values = np.exp(rng.uniform(np.log(500), np.log(MOST_VALUES)))
    if largest:
        sites, values, gaps = MOST_SITES, MOST_VALUES, "none"
    steps = max(int(values / sites / len(names)), 4)

    ds = networks.at_positions(rng.uniform(0, 1000, (sites, 2)), steps)
    ds["a"] = ("site", "time"), rng.normal(size=(sites, steps))
    ds["height"] = "site", rng.uniform(0, 2000, sites)
    parameters = _parameters(truth, rng)
    formula = "{} ~ a"
    if truth == "misfit":
        # A season, and a few wild values, of which the fit is told nothing.
        wild = rng.normal(0, 2, (sites, steps)) * (rng.random((sites, steps)) < 0.02)
        ds["unknown"] = ("site", "time"), wild + np.sin(2 * np.pi * np.arange(steps) / steps)
        parameters["beta"] = [*parameters["beta"], 0.7]
        formula += " + unknown"

    options = {"formula": [f"{name} ~ a" for name in names] if len(names) > 1 else "z ~ a"}
    family = option if option in FAMILIES else "gaussian"
    if family not in ("gaussian", "student"):
        del parameters["nugget"]
    parameters |= FAMILIES.get(option, {})
    for number, name in enumerate(names):
        ds = ds.stbayes.simulate(formula.format(name), parameters=parameters, family=family, seed=2 * seed + number)
        ds[name] = ds[name].where(xr.DataArray(_observed(gaps, (sites, steps), rng), dims=("site", "time")))

    options |= {"family": family, "model": MODELS.get(option, stb.Separable)()}
    if option == "two responses":
        ds["w"] = ds.w + ds.z.fillna(0) / 2
    if option == "censor":
        options["censor"] = float(ds.z.quantile(rng.uniform(0.1, 0.7)))
    return SmallProblem(f"{option}, {sites} × {steps}, gaps: {gaps}, truth: {truth}", ds, options)

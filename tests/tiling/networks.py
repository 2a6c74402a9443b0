"""Small networks that are cut into tiles all the same."""

import numpy as np

import xstbayes as stb
from tests.helpers import network

FIELD = {"nugget": 0.1, "sill": 0.5, "decay": 0.04}
SITES = {"site_sill": 0.3, "site_decay": 0.05, "site_nugget": 0.05}
DEFAULT = {**FIELD, "rho": 0.6, **SITES}
CORRELATIONS = {name: value for name, value in DEFAULT.items() if name.endswith(("decay", "rho"))}


def simulated(sites, steps, formula="z ~ a", model=None, known=DEFAULT, beta=(1.0, 0.5), seed=0, **options):
    """Return data with a fifth missing, on a square of side 100."""
    ds = network(sites, steps, seed)
    ds = ds.stbayes.simulate(formula, model, parameters={"beta": beta, **known}, seed=seed, **options)
    rng = np.random.default_rng(seed + 1)
    names = [name for name in ds.data_vars if name != "a"]
    return ds.assign({name: ds[name].where(rng.random(ds[name].shape) > 0.2) for name in names})


def split(ds, held_out):
    return ds.isel(site=slice(held_out, None)), ds.isel(site=slice(held_out))


def tiled(ds, formula="z ~ a", model=None, tiles=30, **options):
    return ds.stbayes.fit(formula, model, **{"tiles": tiles, "draws": 100, "seed": 1, "progress": False, **options})


def two_fields():
    model = stb.Sum(
        wide=stb.Separable(), own=stb.GP(covariance="independent"), shared=stb.Separable(covariance="constant")
    )
    sills = {"wide": 0.5, "own": 0.1, "shared": 0.2}
    return model, {**DEFAULT, "sill": sills, "rho": {"wide": 0.6, "shared": 0.3}}

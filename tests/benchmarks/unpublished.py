"""Held-out scores, beside GPBoost's, on the real data that have no published ones. Every fifth site is held out."""

import numpy as np

import xstbayes as stb
from tests.benchmarks import rival
from tests.benchmarks.measuring import fitted
from tests.benchmarks.skill import scores
from tests.reference import networks


def _cod():
    ds = networks.pacific_cod()
    return ds.assign(log_density=np.log1p(ds.density))


def _rongelap():
    ds = networks.rongelap()
    return ds.assign(log_seconds=np.log(ds.seconds))


#: The data, the response, the covariates and the family.
SETS = {
    "spain": (stb.datasets.spain, "pm25", [], "gaussian"),
    "new_england": (lambda: stb.datasets.new_england().isel(time=slice(24)), "temperature", ["elev"], "gaussian"),
    "australia": (stb.datasets.australia, "tmax", ["grid", "soi"], "gaussian"),
    "cod": (_cod, "log_density", [], "gaussian"),
    "wrens": (lambda: stb.datasets.carolina_wrens(), "wrens", [], "negative_binomial"),
    "rongelap": (_rongelap, "count", ["log_seconds"], "poisson"),
}


def _split(name):
    ds = SETS[name][0]()
    return ds.drop_sel(site=ds.site[2::5]), ds.sel(site=ds.site[2::5])


def by_default(name):
    (training, held_out), (_, response, covariates, family) = _split(name), SETS[name]
    fit, figures = fitted(training, formula=f"{response} ~ {' + '.join(covariates) or 1}", family=family)
    return figures | scores(fit.predict(held_out, seed=1), held_out, "n", "rmse", "coverage", point="mean")


def by_gpboost(name):
    training, held_out = _split(name)
    axes = ("x", "y") if "x" in training.coords else ("lon", "lat")
    return rival.held_out_error(training, held_out, *SETS[name][1:], axes)

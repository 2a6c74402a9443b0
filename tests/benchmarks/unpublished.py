"""Held-out scores, beside GPBoost's, on the real data that have no published ones. Every fifth site is held out."""

import numpy as np
import xarray as xr

import xstbayes as stb
from tests.benchmarks.measuring import fitted, timed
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
    """Exponential in space and time, by Vecchia's approximation with 20 neighbours."""
    import gpboost

    (training, held_out), (_, response, covariates, family) = _split(name), SETS[name]
    has_time, axes = "time" in training.dims, ["x", "y"] if "x" in training.coords else ["lon", "lat"]

    def arrays(ds):
        ds = ds.assign(step=xr.DataArray(np.arange(ds.sizes["time"]), dims="time")) if has_time else ds
        rows = ds.to_dataframe().dropna(subset=response)
        design = rows[covariates].assign(intercept=1.0)
        return rows[["step"] * has_time + axes].to_numpy(float), design.to_numpy(float), rows[response].to_numpy(float)

    (where, design, values), (new, new_design, truth) = arrays(training), arrays(held_out)
    options = {"cov_function": "matern_space_time" if has_time else "matern", "cov_fct_shape": 0.5}

    def work():
        settings = {"gp_approx": "vecchia", "num_neighbors": 20, "num_parallel_threads": 1, **options}
        return gpboost.GPModel(gp_coords=where, likelihood=family, **settings).fit(y=values, X=design)

    model, seconds = timed(work)
    predicted = model.predict(gp_coords_pred=new, X_pred=new_design, predict_response=True)["mu"]
    return {"seconds": seconds, "n": len(truth), "rmse": np.sqrt(np.mean((predicted - truth) ** 2))}

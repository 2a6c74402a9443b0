"""What is measured. Each side is a function that returns its figures. Imports and making the data are not timed."""

import json
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import xstbayes as stb
from tests.reference import cases
from xstbayes.prediction.streams import PlaceNoise

TRUTH = {"beta": 5, "nugget": 0.01, "sill": 0.1, "decay": 0.003}
STARTED = {"rho": 0.2, "initial_sill": 0.5}
LASTING = {"rho": 0.7, "site_sill": 0.05, "site_decay": 0.005, "site_nugget": 0.02}


@dataclass(frozen=True)
class Benchmark:
    sides: dict
    cores: int = 1
    peer: tuple | None = None  # the R package, and its stated figures
    real_data: bool = False


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def write_for_peer(ds, name="data"):
    ds.stbayes.flatten().to_dataframe(["site", "time"]).to_csv(f"{name}.csv")


def fitted(ds, truth=None, **options):
    fit, seconds = timed(lambda: ds.stbayes.fit(**options, seed=1, progress=False))
    figures, summary = {"seconds": seconds}, fit.summary()
    if fit.method == "mcmc":
        figures |= {"ESS": summary.ess_bulk.min(), "R-hat": summary.r_hat.max()}
    if truth:
        known = pd.Series(truth).rename({"beta": "beta[Intercept]"})
        figures["worst z"] = ((summary["mean"] - known) / summary.sd).abs().max()
    return fit, figures


def network(xy, days):
    coords = {"x": ("site", xy[:, 0]), "y": ("site", xy[:, 1]), "time": pd.date_range("2020-01-01", periods=days)}
    return xr.Dataset(coords={"site": np.arange(len(xy)), **coords})


def published_design(kind):
    """Bakar and Sahu's simulation: a square lattice, some of whose sites are fitted, with 5% gaps."""
    side, count, model, truth = {
        "gp": (12, 129, stb.GP(site_effect=False), TRUTH),
        "ar": (12, 129, stb.AR(site_effect=False), {**TRUTH, **STARTED, "initial_mean": 5}),
        "gpp": (55, 2725, stb.GPP((10, 10), site_effect=False), {**TRUTH, **STARTED}),
    }[kind]
    rng, line = np.random.default_rng(1), np.linspace(0, 1000, side)
    xy = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)[np.sort(rng.permutation(side**2)[:count])]
    ds = network(xy, 365).stbayes.simulate("z ~ 1", model, parameters=truth, seed=1)
    return ds.where(xr.DataArray(rng.random(ds.z.shape) > 0.05, dims=ds.z.dims)), model, truth


def scattered(sites, days, truth, model=None):
    xy = np.random.default_rng(2).uniform(0, 1000, (sites, 2))
    return network(xy, days).stbayes.simulate("z ~ 1", model, parameters=truth, seed=2)


def new_york(case, method="mcmc"):
    ds = cases.new_york_split()[0]
    write_for_peer(ds)
    options = {"formula": cases.NEW_YORK, "transform": "sqrt"} if case == "default" else cases.new_york_case(case)
    return fitted(ds, method=method, **options)[1]


def varying(terms):
    ds = cases.new_york_split()[0]
    write_for_peer(ds)
    return fitted(ds, **{**cases.new_york_case("gp"), "formula": f"o8hrmax ~ {terms} + RH"})[1]


def simulation(kind):
    ds, model, truth = published_design(kind)
    if kind != "gpp":
        write_for_peer(ds)
    return fitted(ds, truth, formula="z ~ 1", model=model)[1]


def long_gaps(sites, days):
    ds, rng = scattered(sites, days, TRUTH | LASTING), np.random.default_rng(3)
    while ds.z.isnull().mean() < 0.1:
        length = rng.integers(days // 10, days // 3)
        start = rng.integers(days - length)
        ds.z.values[rng.integers(sites), start : start + length] = np.nan
    return fitted(ds, TRUTH | LASTING, formula="z ~ 1")[1]


def growth(days, segments):
    ds = scattered(30, days * segments, TRUTH | LASTING).stbayes.segment(np.arange(days * segments) // days)
    ds = ds.where(xr.DataArray(np.random.default_rng(4).random(ds.z.shape) > 0.05, dims=ds.z.dims))
    return {"seconds": fitted(ds, formula="z ~ 1", draws=200, chains=2)[1]["seconds"]}


def new_york_prediction(aggregate, side=32):
    """The weather grid, made finer, as sites over the fitted days."""
    ds, weather = cases.new_york_split()[0], stb.datasets.new_york_grid().isel(time=slice(60))
    finer = {name: np.linspace(*weather[name].values[[0, -1]], side) for name in ("lat", "lon")}
    cells = weather.interp(finer).stack(site=["lat", "lon"]).reset_index("site")
    cells = cells.assign_coords(site=np.arange(side**2) + 1000)
    write_for_peer(ds)
    write_for_peer(cells, "target")
    fit = fitted(ds, **cases.new_york_case("gp"))[0]
    seconds = timed(lambda: fit.predict(cells, aggregate=aggregate, seed=1).compute())[1]
    return {"seconds": seconds, "values": 1000 * cells.RH.size}


def year_fit(days=365):
    """A fit of the default kind to 129 sites, with a covariate."""
    ds = scattered(129, days, TRUTH | LASTING)
    ds["heat"] = xr.DataArray(np.random.default_rng(5).normal(size=ds.z.shape), dims=ds.z.dims)
    return ds.stbayes.fit("z ~ heat", method="laplace", seed=1, progress=False)


def lazy_grid(fit, side):
    cells, days = stb.grid((0, 0, 1000, 1000), shape=side), fit.data.time
    heat = da.random.default_rng(6).normal(size=(len(days), side, side), chunks=(-1, 10, -1))
    return cells.assign(heat=xr.DataArray(heat, {"time": days}, ("time", "y", "x")))


def stored_fit(days):
    path = Path(f"fit{days}.zarr")
    if not path.exists():
        # In a process of its own, which the measure of memory leaves out.
        code = f"from tests.benchmarks.suite import year_fit; year_fit({days}).to_zarr({str(path)!r})"
        subprocess.run([sys.executable, "-c", code], check=True)
        Path("prepared").touch()
    return stb.open_fit(path)


def maps(side, draws=1000, days=365, workers=0, **options):
    fit = stored_fit(days)
    aggregate = {"mean": "mean", "fourth": stb.aggregates.nth_highest(4)}
    work = partial(fit.predict, lazy_grid(fit, side), aggregate=aggregate, draws=draws, seed=1, **options)
    if workers:
        import distributed

        client = distributed.Client(n_workers=workers, threads_per_worker=1, dashboard_address=None)
        fit.predict(lazy_grid(fit, 30), aggregate="mean", draws=10).compute()  # the workers import
    seconds = timed(lambda: work(store="maps.zarr", overwrite=True))[1]
    if workers:
        client.shutdown()
    return {"seconds": seconds, "values": side**2 * days * draws}


def floor(side, draws, days=365, sites=129):
    """Only a prediction's random numbers and matrix products: two sets of kriging weights, and the field."""
    rng, block = np.random.default_rng(0), 350
    cross, inverse, field = (rng.random(shape) for shape in ((block, sites), (sites, sites), (sites, days)))
    noise, repeats = PlaceNoise(np.arange(block), [days, days]), side**2 * draws // block

    def work():
        for _ in range(repeats):
            noise(rng), cross @ inverse, cross @ inverse @ field

    seconds = timed(work)[1]
    return {"seconds": seconds, "values": repeats * block * days}


def many_sites(model, sites, edge=None):
    truth = {**TRUTH, "decay": 0.008, "smoothness": 1, "rho": 0.7}
    ds = scattered(sites + 300, 10, truth, stb.Separable(covariance="matern"))
    training, held_out = ds.isel(site=slice(sites)), ds.isel(site=slice(sites, None))
    if model == "spde":
        mesh = stb.mesh(ds, max_edge=edge, cutoff=edge and edge / 2)
        options = {"model": stb.SPDE(mesh, site_effect=False)}
    else:
        options = {"model": stb.Separable(covariance="matern", site_effect=False), "priors": {"smoothness": 1}}
    fit, figures = fitted(training, formula="z ~ 1", method="ml", starts=1, draws=100, **options)
    figures["RMSE"] = float(((fit.krige(held_out).estimate - held_out.z) ** 2).mean() ** 0.5)
    return figures | ({"vertices": len(mesh.vertices)} if model == "spde" else {})


def new_england(whole=False):
    ds, options = cases.new_england_case()
    if whole:
        return fitted(stb.datasets.new_england(), **options, draws=25, warmup=10, chains=2)[1]
    write_for_peer(ds)
    return fitted(ds, **options)[1]


def los_angeles():
    ds, options = cases.los_angeles_case()
    write_for_peer(ds[["nox"]])
    return fitted(ds, **options, starts=2)[1]


def against(work, package, **stated):
    return Benchmark({"xstbayes": work}, peer=(package, stated), real_data=work.func is not simulation)


BENCHMARKS = {
    "new_york_gp": against(partial(new_york, "gp"), "spTimer", seconds=11, ESS=198),
    "new_york_ar": against(partial(new_york, "ar"), "spTimer", seconds=14, ESS=420),
    "new_york_default": Benchmark({"xstbayes": partial(new_york, "default")}, 2, real_data=True),
    "simulation_gp": against(partial(simulation, "gp"), "spTimer", seconds=537, ESS=12.4, GB=2.5),
    "simulation_ar": against(partial(simulation, "ar"), "spTimer", seconds=564, ESS=13.0, GB=3.8),
    "simulation_gpp": Benchmark({"xstbayes": partial(simulation, "gpp")}, 2),
    "long_gaps_wide": Benchmark({"150 × 90": partial(long_gaps, 150, 90)}, 2),
    "long_gaps_long": Benchmark({"70 × 365": partial(long_gaps, 70, 365)}, 2),
    "growth": Benchmark(
        {
            "100 steps": partial(growth, 100, 1),
            "1,000 steps": partial(growth, 1000, 1),
            "10 segments": partial(growth, 100, 10),
        }
    ),
    "prediction": Benchmark(
        {
            "4th highest": partial(new_york_prediction, stb.aggregates.nth_highest(4)),
            "every draw in memory": partial(new_york_prediction, None),
        },
        peer=("spTimer", {"seconds": 1, "values": 0.8e6}),
        real_data=True,
    ),
    "floor": Benchmark({"floor": partial(floor, 50, 300), "xstbayes": partial(maps, 50, 300)}),
    "maps": Benchmark({"10,000 cells": partial(maps, 100)}, 2),
    "maps_growth": Benchmark({"10,000 cells": partial(maps, 100, 100), "99,856 cells": partial(maps, 316, 100)}, 2),
    "workers": Benchmark({f"{n} workers": partial(maps, 100, 100, workers=n) for n in (2, 1)}, 2),
    "joint": Benchmark({"pointwise": partial(maps, 100, 200, 60), "joint": partial(maps, 100, 200, 60, joint=True)}, 2),
    "laplace": Benchmark({m: partial(new_york, "separable", m) for m in ("laplace", "mcmc")}, real_data=True),
    "spde": Benchmark({model: partial(many_sites, model, 3000) for model in ("spde", "separable")}),
    "spde_growth": Benchmark(
        {"500 sites": partial(many_sites, "spde", 500, 80), "5,000 sites": partial(many_sites, "spde", 5000, 21)}
    ),
    "varying_space": against(partial(varying, "spatial(cMAXTMP) + WDSP"), "spTDyn", seconds=8, ESS=175),
    "varying_time": against(partial(varying, "cMAXTMP + dynamic(WDSP)"), "spTDyn", seconds=8, ESS=175),
    "varying_both": against(partial(varying, "spatial(cMAXTMP) + dynamic(WDSP)"), "spTDyn", seconds=8, ESS=175),
    "new_england": against(partial(new_england), "spBayes", seconds=106, ESS=13.8),
    "new_england_whole": Benchmark({"356 × 129, 70 sweeps": partial(new_england, True)}, 2, real_data=True),
    "los_angeles": against(partial(los_angeles), "SpatioTemporal", seconds=471),
}


def run(name, side):
    """Measure one side in this process, and leave its figures in the current folder."""
    warnings.simplefilter("ignore", stb.ConvergenceWarning)
    # A tiny job first, so that what is imported on first use is not timed.
    tiny = stb.datasets.simulated_ozone(sites=4, days=4)
    tiny.stbayes.fit("ozone ~ tmax", "gp", draws=8, warmup=0, chains=1, progress=False).predict(draws=1).compute()
    figures = BENCHMARKS[name].sides[side]()
    Path("result.json").write_text(json.dumps({key: float(value) for key, value in figures.items()}))

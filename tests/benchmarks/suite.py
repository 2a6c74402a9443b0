"""What is measured. Each side is a function that returns its figures. Imports and making the data are not timed."""

import json
import subprocess
import sys
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr

import xstbayes as stb
from tests.benchmarks import cliffs, continents, rival, skill, unpublished
from tests.benchmarks.choices import CHOICES, choice
from tests.benchmarks.measuring import fitted, timed
from tests.distant import Distant
from tests.reference import cases, networks
from tests.reference.first_calls import FIRST_CALLS
from tests.reference.networks import DEFAULT_TRUTH, TRUTH, scattered

MODIS_MODELS = "one field", "two fields"
STARTED = {"rho": 0.2, "initial_sill": 0.5}


@dataclass(frozen=True)
class Benchmark:
    sides: dict
    cores: int = 1
    peer: tuple | None = None  # the R package, and its stated figures
    real_data: bool = False


def write_for_peer(ds, name="data"):
    ds.stbayes.flatten().to_dataframe(["site", "time"]).to_csv(f"{name}.csv")


def published_design(kind):
    """Bakar and Sahu's simulation: a square lattice, some of whose sites are fitted, with 5% gaps."""
    side, count, model, truth = {
        "gp": (12, 129, stb.GP(site_effect=False), TRUTH),
        "ar": (12, 129, stb.AR(site_effect=False), {**TRUTH, **STARTED, "initial_mean": 5}),
        "gpp": (55, 2725, stb.GPP((10, 10), site_effect=False), {**TRUTH, **STARTED}),
    }[kind]
    rng, line = np.random.default_rng(1), np.linspace(0, 1000, side)
    xy = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)[np.sort(rng.permutation(side**2)[:count])]
    ds = networks.at_positions(xy, 365).stbayes.simulate("z ~ 1", model, parameters=truth, seed=1)
    return ds.where(xr.DataArray(rng.random(ds.z.shape) > 0.05, dims=ds.z.dims)), model, truth


def new_york(case, method="mcmc"):
    ds = cases.new_york_split()[0]
    write_for_peer(ds)
    options = {"formula": cases.NEW_YORK, "transform": "sqrt"} if case == "default" else cases.new_york_case(case)
    return fitted(ds, **options, **({} if case == "default" else {"method": method}))[1]


def varying(terms):
    ds = cases.new_york_split()[0]
    write_for_peer(ds)
    return fitted(ds, **{**cases.new_york_case("gp"), "formula": f"o8hrmax ~ {terms} + RH"}, method="mcmc")[1]


def simulation(kind):
    ds, model, truth = published_design(kind)
    if kind != "gpp":
        write_for_peer(ds)
    # The R package samples, so beside it we do too.
    return fitted(ds, truth, formula="z ~ 1", model=model, **({} if kind == "gpp" else {"method": "mcmc"}))[1]


def long_gaps(sites, days):
    ds = networks.with_long_gaps(scattered(sites, days), "z", 0.1)
    return fitted(ds, DEFAULT_TRUTH, formula="z ~ 1")[1]


def growth(days, segments):
    ds = scattered(30, days * segments).stbayes.segment(np.arange(days * segments) // days)
    ds = ds.where(xr.DataArray(np.random.default_rng(4).random(ds.z.shape) > 0.05, dims=ds.z.dims))
    return {"seconds": fitted(ds, formula="z ~ 1", method="mcmc", draws=200, chains=2)[1]["seconds"]}


def new_york_prediction(aggregate, side=32):
    """The weather grid, made finer, as sites over the fitted days."""
    ds, weather = cases.new_york_split()[0], stb.datasets.new_york_grid().isel(time=slice(60))
    finer = {name: np.linspace(*weather[name].values[[0, -1]], side) for name in ("lat", "lon")}
    cells = weather.interp(finer).stack(site=["lat", "lon"]).reset_index("site")
    cells = cells.assign_coords(site=np.arange(side**2) + 1000)
    write_for_peer(ds)
    write_for_peer(cells, "target")
    fit = fitted(ds, **cases.new_york_case("gp"), method="mcmc")[0]
    seconds = timed(lambda: fit.predict(cells, aggregate=aggregate, seed=1).compute())[1]
    return {"seconds": seconds, "values": 1000 * cells.RH.size}


def year_fit(days=365):
    """A fit of the default kind to 129 sites, with a covariate."""
    ds = scattered(129, days)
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


def overwrite(plainly):
    """Replace a stored fit where every request takes 30 ms."""
    fit = stb.datasets.simulated_ozone(sites=10, days=20).stbayes.fit("ozone ~ tmax", "gp", seed=1, progress=False)
    store, tree = Distant(zarr.storage.MemoryStore(), 0.03), fit.to_datatree(log_likelihood=False)
    write = partial(tree.to_zarr, store, mode="w") if plainly else partial(fit.to_zarr, store, overwrite=True)
    with warnings.catch_warnings(action="ignore"):
        write()
        return {"seconds": timed(write)[1]}


def many_blocks():
    """Write a prediction of 1,000 blocks where every request takes 30 ms, and time what follows the last block."""
    ds, store = stb.datasets.simulated_ozone(sites=10, days=20), Distant(zarr.storage.MemoryStore(), 0.03)
    fit = ds.stbayes.fit("ozone ~ tmax", "gp", seed=1, progress=False)
    with dask.config.set(num_workers=32):
        seconds = timed(lambda: fit.predict(aggregate="mean", chunks={"draw": 1}, store=store))[1]
    last = max(when for when, key in store.log if "/done/" in key and key.startswith("set"))
    return {"seconds": seconds, "seconds to finish": store.log[-1][0] - last}


def floor(side, draws, days=365, sites=129):
    """Only a prediction's random numbers and matrix products: two sets of kriging weights, and the field."""
    from xstbayes.noise import PlaceNoise  # here, so that older commits can run the others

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
    figures["rmse"] = float(((fit.krige(held_out).estimate - held_out.z) ** 2).mean() ** 0.5)
    return figures | ({"vertices": len(mesh.vertices)} if model == "spde" else {})


def kriging(model, missing=0.0, **own):
    """Means and variances at 300 sites and 10 steps, from 3,000 sites at known parameters."""
    known = {key: value for key, value in {**TRUTH, "rho": 0.7, **own}.items() if key != "beta"}
    ds = scattered(3300, 10, known | {"beta": 5})
    ds["z"] = ds.z.where(xr.DataArray(np.random.default_rng(7).random(ds.z.shape) >= missing, dims=ds.z.dims))
    model = stb.SPDE(stb.mesh(ds), site_effect=False) if model == "spde" else model
    fit = ds.isel(site=slice(3000)).stbayes.fit("z ~ 1", model, priors=known, method="ml", draws=2, progress=False)
    return {"seconds": timed(lambda: fit.krige(ds.isel(site=slice(3000, None))).compute())[1]}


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


def noaa(*years):
    training, held_out = networks.noaa(years=years)
    fit, figures = fitted(training, formula="Tmax ~ lat")
    return figures | {"rmse": float(stb.score(fit.predict(held_out, seed=1), held_out, point="mean").rmse)}


def noaa_by_gpboost():
    """The same year, in km from the middle of the network."""
    km = 111.2  # in a degree of latitude
    parts = (ds.assign(x=(ds.lon + 90) * km * np.cos(np.radians(39)), y=(ds.lat - 39) * km) for ds in networks.noaa())
    return rival.held_out_error(*parts, "Tmax", ["lat"])


def by_default(make, formula, truth=None, **options):
    return fitted(make(), truth, formula=formula, **options)[1]


def new_england_with_gaps():
    return networks.with_long_gaps(stb.datasets.new_england(), "temperature", 1 / 7)


def default_fit(*arguments, real_data=True, **options):
    return Benchmark({"xstbayes": partial(by_default, *arguments, **options)}, 2, real_data=real_data)


def on_real_data(work, *arguments, **options):
    return Benchmark({"xstbayes": partial(work, *arguments, **options)}, 2, real_data=True)


def against(work, package, **stated):
    return Benchmark({"xstbayes": work}, peer=(package, stated), real_data=work.func is not simulation)


BENCHMARKS = {
    "noaa_year": Benchmark({"xstbayes": partial(noaa, 1993)}, 2, real_data=True),
    "noaa_gpboost": Benchmark({"xstbayes": partial(noaa, 1993), "GPBoost": noaa_by_gpboost}, real_data=True),
    "noaa_four_years": Benchmark({"xstbayes": partial(noaa, 1990, 1991, 1992, 1993)}, 2, real_data=True),
    "beijing": default_fit(networks.beijing, "pm25 ~ 1", transform="sqrt"),
    "beijing_gaps": Benchmark({"xstbayes": skill.beijing_gaps}, 2, real_data=True),
    "modis_choice": Benchmark({name: partial(skill.modis, name, True) for name in MODIS_MODELS}, real_data=True),
    "modis": Benchmark(
        {"xstbayes": partial(skill.modis, MODIS_MODELS[-1]), "GPBoost": skill.modis_by_gpboost}, real_data=True
    ),
    "noaa_forecasts": Benchmark({"xstbayes": skill.noaa_forecasts}, real_data=True),
    "rain_summer": Benchmark({"xstbayes": partial(skill.rain, (6, 7, 8))}, 2, real_data=True),
    "rain_year": Benchmark({"xstbayes": partial(skill.rain, range(1, 13))}, 2, real_data=True),
    "counts": Benchmark({"xstbayes": skill.counts, "GPBoost": skill.counts_by_gpboost}),
    "two_responses": Benchmark({"xstbayes": partial(skill.responses, "Tmax", "Tmin")}, 2, real_data=True),
    "three_responses": Benchmark({"xstbayes": partial(skill.responses, "Tmax", "Tmin", "TDP")}, 2, real_data=True),
    "dew_point": Benchmark(
        {"alone": skill.dew_point, "with Tmin": partial(skill.dew_point, "Tmin")}, 2, real_data=True
    ),
    **{
        f"held_out_{name}": Benchmark(
            {"xstbayes": partial(unpublished.by_default, name), "GPBoost": partial(unpublished.by_gpboost, name)},
            real_data=True,
        )
        for name in unpublished.SETS
    },
    **{name: Benchmark({"xstbayes": partial(cliffs.first_call, name)}, 2, real_data=True) for name in FIRST_CALLS},
    "small_problems": Benchmark({"xstbayes": partial(cliffs.small_problems, cliffs.SEEDS)}, 2),
    "largest_problems": Benchmark({"xstbayes": partial(cliffs.small_problems, cliffs.DEAREST_SEEDS, True)}, 2),
    "posteriors": Benchmark({str(case): partial(cliffs.accuracy, case) for case in cliffs.SKEWED}, 2, real_data=True),
    "us_temperature": Benchmark(
        {"xstbayes": partial(continents.monthly, "tmax", "tmax"), "GPBoost": continents.temperature_by_gpboost},
        2,
        real_data=True,
    ),
    "us_temperature_1968": on_real_data(continents.monthly, "tmax", "tmax", years=("1968", "1977")),
    "us_temperature_map": on_real_data(continents.temperature_map),
    "us_rain": on_real_data(continents.monthly, "precip", "ppt", "sqrt"),
    "us_rain_whole": on_real_data(continents.all_the_rain),
    "us_rain_1981": on_real_data(continents.rain_in_1981),
    "pacific_sst": on_real_data(continents.pacific_sst),
    **{f"tiled_{case}": Benchmark({case: partial(continents.simulated, case)}, 2) for case in continents.SIMULATED},
    "tiled_coverage": Benchmark({"xstbayes": continents.coverage}, 2),
    "tiled_agreement": Benchmark({f"{n:,} sites": partial(continents.agreement, n, 6) for n in (400, 1000)}, 2),
    "tiled_growth": Benchmark({f"{sites:,} sites": partial(continents.growth, sites) for sites in (500, 5000)}, 2),
    "tiled_workers": Benchmark({f"{n} workers": partial(continents.growth, 5000, n) for n in (2, 1)}, 2),
    "choices": Benchmark({name: partial(choice, name) for name in CHOICES}, 2),
    "opening_and_closing": default_fit(
        partial(networks.opening_and_closing, 70, 4400), "z ~ 1", DEFAULT_TRUTH, real_data=False
    ),
    "new_england_gaps": default_fit(new_england_with_gaps, "temperature ~ elev"),
    "pacific_cod": default_fit(networks.pacific_cod, "density ~ 1", transform="log1p"),
    "every_third_day": default_fit(
        partial(networks.every_third_day, 1000, 365), "z ~ 1", DEFAULT_TRUTH, real_data=False
    ),
    "dynamic_lm": default_fit(lambda: cases.new_england_case()[0], "temperature ~ elev", model=stb.DynamicLM()),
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
    "object_store": Benchmark({"xstbayes": partial(overwrite, False), "xarray": partial(overwrite, True)}, 2),
    "many_blocks": Benchmark({"xstbayes": many_blocks}, 2),
    "joint": Benchmark({"pointwise": partial(maps, 100, 200, 60), "joint": partial(maps, 100, 200, 60, joint=True)}, 2),
    "laplace": Benchmark({m: partial(new_york, "separable", method=m) for m in ("laplace", "mcmc")}, real_data=True),
    "spde": Benchmark({model: partial(many_sites, model, 3000) for model in ("spde", "separable")}),
    "kriging": Benchmark(
        {
            "SPDE": partial(kriging, "spde"),
            "Separable": partial(kriging, stb.Separable(site_effect=False)),
            "with gaps and a site effect": partial(kriging, stb.Separable(), 0.05, **networks.SITE_EFFECT),
        }
    ),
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

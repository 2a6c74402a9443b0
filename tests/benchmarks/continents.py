"""Networks of thousands of stations, which the default fits in tiles."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import xstbayes as stb
from tests.benchmarks import rival
from tests.benchmarks.measuring import timed
from tests.reference import continents, networks
from tests.reference.continents import SCORED_MONTHS, SEASONAL, every_fifth

DECADE = ("1988", "1997")
#: Coverage is judged in boxes of so many degrees that have at least so many held-out sites.
BOX_DEGREES, FEWEST_IN_A_BOX = 10, 30
SUM_TRUTH = {
    "beta": 5,
    "nugget": 0.01,
    "sill": {"regional": 0.1, "local": 0.05},
    "decay": {"regional": 0.002, "local": 0.03},
    "rho": {"regional": 0.8, "local": 0.3},
    **networks.SITE_EFFECT,
}
PAIR_TRUTH = {**networks.DEFAULT_TRUTH, "correlation": 0.6, "site_correlation": 0.3, "nugget_correlation": 0.2}
#: The options of each simulated fit, and its truth.
SIMULATED = {
    "default": ({}, networks.DEFAULT_TRUTH),
    "sum": ({"model": stb.Sum(regional=stb.Separable(), local=stb.Separable())}, SUM_TRUTH),
    "rain": ({"censor": 5.0}, networks.DEFAULT_TRUTH),
    "student": ({"family": "student"}, {**networks.DEFAULT_TRUTH, "dof": 4}),
    "two_responses": ({"formula": ["z ~ 1", "w ~ 1"]}, PAIR_TRUTH),
}


def fitted(ds, formula, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", stb.ConvergenceWarning)
        fit, seconds = timed(lambda: ds.stbayes.fit(formula, seed=1, progress=False, **options))
    warned = sum(issubclass(warning.category, stb.ConvergenceWarning) for warning in caught)
    tiles = fit.tiles.sizes["tile"]
    return fit, {"seconds": seconds, "tiles": tiles, "error": fit.approximation_error, "warnings": warned}


def _boxes(ds):
    return (ds.lon // BOX_DEGREES * 100 + ds.lat // BOX_DEGREES).astype(int)


def _by_box(covered, held_out):
    """Return the least and the greatest coverage among the boxes, given whether each (site, time) value is covered."""
    boxes = _boxes(held_out).rename("box")
    shares = covered.groupby(boxes).mean(...)
    shares = shares.where(boxes.groupby(boxes).count() >= FEWEST_IN_A_BOX)
    return {"least coverage": shares.min(), "greatest coverage": shares.max()}


def _covered(draws, observed):
    low, high = np.quantile(draws.transpose("draw", *observed.dims).values, [0.025, 0.975], axis=0)
    return ((low <= observed) & (observed <= high)).where(observed.notnull())


def monthly(kind, name, transform=None, years=DECADE):
    """Fit ten years, and draw all their months at the held-out stations. Every seventh month is scored."""
    training, held_out = every_fifth(continents.us_monthly(kind, years), 2)
    fit, figures = fitted(training, f"{name} {SEASONAL}", transform=transform)
    draws, seconds = timed(lambda: fit.predict(held_out, seed=1).isel(time=SCORED_MONTHS).compute())
    scored = held_out.isel(time=SCORED_MONTHS)
    scores = stb.score(draws, scored, point="mean", transform=transform)
    figures |= {"fit seconds": figures["seconds"], "seconds": figures["seconds"] + seconds}
    figures |= {name: scores[name] for name in ("n", "rmse", "crps", "coverage")}
    return figures | _by_box(_covered(draws[name], scored[name]), held_out)


def temperature_by_gpboost():
    """Each of the 120 months is fitted and predicted alone, in km on a flat map."""
    training, held_out = every_fifth(continents.us_monthly("tmax", DECADE), 2)

    def arrays(ds):
        where = 111.2 * np.column_stack([(ds.lon + 97) * np.cos(np.radians(ds.lat)), ds.lat])
        return where, np.column_stack([np.ones(len(where)), ds.elev, ds.lat])

    def predict(month):
        seen = training.isel(time=month).dropna("site")
        (where, design), (new, new_design) = arrays(seen), arrays(held_out)
        model = rival.model_at(where, has_time=False, threads=2)
        model.fit(y=seen.tmax.values, X=design)
        predicted = model.predict(gp_coords_pred=new, X_pred=new_design, predict_var=True)
        return predicted["mu"], np.sqrt(predicted["var"])

    moments, seconds = timed(lambda: np.array([predict(month) for month in range(training.sizes["time"])]))
    mean, sd = moments[SCORED_MONTHS].transpose(1, 2, 0)
    errors = held_out.tmax.isel(time=SCORED_MONTHS) - mean
    z = errors / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    covered = (abs(z) < stats.norm.ppf(0.975)).where(z.notnull())
    return {"seconds": seconds, "rmse": (errors**2).mean() ** 0.5, "crps": crps.mean(), **_by_box(covered, held_out)}


def all_the_rain():
    return fitted(continents.us_monthly("precip"), f"ppt {SEASONAL}", transform="sqrt")[1]


def rain_in_1981():
    training, held_out = every_fifth(continents.us_rain_1981(), 4)
    figures = {
        "seconds for all the sites": fitted(continents.us_rain_1981(), "ppt_mm ~ elev", transform="log")[1]["seconds"]
    }
    fit, of_fit = fitted(training, "ppt_mm ~ elev", transform="log", tiles=True)
    draws = fit.predict(held_out, seed=1).compute()
    covered = _covered(draws.ppt_mm, held_out.ppt_mm)
    is_east = held_out.lon > -100
    crps = stb.score(draws, held_out, transform="log").crps
    return of_fit | figures | {"crps": crps, "east": covered[is_east].mean(), "west": covered[~is_east].mean()}


def pacific_sst():
    return fitted(continents.pacific_sst(), "sst_anomaly ~ 1")[1]


def simulated_network(case, sites=1000, days=365, seed=2):
    """Return data with a quarter missing, at one site to each 1,000 km², and the options that fit them."""
    options, truth = SIMULATED[case]
    options = {"formula": "z ~ 1"} | options
    rng = np.random.default_rng(seed)
    ds = networks.at_positions(rng.uniform(0, (1000 * sites) ** 0.5, (sites, 2)), days)
    ds = ds.stbayes.simulate(**{key: options[key] for key in options.keys() - {"censor"}}, parameters=truth, seed=seed)
    for name in ds.data_vars:
        ds[name] = ds[name].where(xr.DataArray(rng.random(ds[name].shape) > 0.25, dims=ds[name].dims))
    return ds, options


def misses_of_the_truth(fit, truth):
    """Return how far each parameter's truth is from its draws, as the normal score of the share below it."""
    scores = {}
    for name, values in truth.items():
        draws = fit.posterior[name]
        if "other_response" in draws.dims:
            draws = draws.isel(response=0, other_response=1)
        true = xr.DataArray(pd.Series(values).rename_axis("component")) if isinstance(values, dict) else values
        shares = (draws < true).mean(["chain", "draw"]).values.ravel()
        count = draws.sizes["chain"] * draws.sizes["draw"]
        scores |= {
            f"{name}{place or ''}": stats.norm.ppf(np.clip(share, 1 / count, 1 - 1 / count))
            for place, share in enumerate(shares)
        }
    return pd.Series(scores)


def simulated(case):
    ds, options = simulated_network(case)
    Path("prepared").touch()
    fit, figures = fitted(ds, **options)
    return figures | {"worst z": misses_of_the_truth(fit, SIMULATED[case][1]).abs().max()}


def coverage(replicates=20, sites=600, days=30):
    """Return the share of the network's 95% intervals that hold their truth, and that of the worst parameter."""
    scores, seconds = [], 0.0
    for seed in range(100, 100 + replicates):
        ds, options = simulated_network("default", sites, days, seed)
        fit, figures = fitted(ds, **options, tiles=True)
        scores.append(misses_of_the_truth(fit, networks.DEFAULT_TRUTH))
        seconds += figures["seconds"]
    covered = pd.DataFrame(scores).abs() < stats.norm.ppf(0.975)
    print(covered.mean().to_dict())
    return {"seconds": seconds, "coverage": covered.mean(axis=None), "least coverage": covered.mean().min()}


def agreement(sites, days):
    """Compare the tiled fit with the exact one, each at its own estimates, at a fifth of the sites."""
    training, held_out = every_fifth(simulated_network("default", sites * 5 // 4, days)[0], 2)
    tiled, figures = fitted(training, "z ~ 1", tiles=True)
    exact, seconds = timed(lambda: training.stbayes.fit("z ~ 1", tiles=False, seed=1, progress=False))
    ours, theirs = (fit.krige(held_out).compute() for fit in (tiled, exact))
    crps, exact_crps = (stb.score(fit.predict(held_out, draws=500, seed=1), held_out).crps for fit in (tiled, exact))
    return figures | {
        "exact seconds": seconds,
        "means": ((ours.estimate - theirs.estimate) ** 2 / theirs.variance).mean() ** 0.5,
        "sds": (((ours.variance / theirs.variance) ** 0.5 - 1) ** 2).mean() ** 0.5,
        "crps ratio": crps / exact_crps,
    }


def growth(sites, workers=0):
    ds, options = simulated_network("default", sites, days=120)
    Path("prepared").touch()
    if workers:
        import distributed

        client = distributed.Client(n_workers=workers, threads_per_worker=1, dashboard_address=None)
        client.run(exec, "import xstbayes.tiling.route")
    figures = fitted(ds, **options, tiles=True)[1]
    if workers:
        client.shutdown()
    return figures


def store_temperature(path):
    fitted(every_fifth(continents.us_monthly("tmax", DECADE), 2)[0], f"tmax {SEASONAL}")[0].to_zarr(path)


def temperature_grid(data, rows, columns):
    """Return a grid over the stations in 1997. A cell has the height of its nearest station."""
    from scipy.spatial import KDTree

    lat, lon = np.linspace(25, 49, rows), np.linspace(-124.5, -67, columns)
    cells = np.stack(np.meshgrid(lon, lat), axis=-1)
    heights = data.elev.values[KDTree(np.column_stack([data.lon, data.lat])).query(cells)[1]]
    return xr.Dataset({"elev": (("lat", "lon"), heights)}, {"lat": lat, "lon": lon, "time": data.time[-12:]})


def temperature_map():
    # In a process of its own, which the measure of memory leaves out.
    code = "from tests.benchmarks.continents import store_temperature; store_temperature('fit.zarr')"
    subprocess.run([sys.executable, "-c", code], check=True)
    Path("prepared").touch()
    fit = stb.open_fit("fit.zarr")
    grid = temperature_grid(fit.data, 250, 400)
    return {"seconds": timed(lambda: fit.predict(grid, draws=200, seed=1, store="map.zarr"))[1]}

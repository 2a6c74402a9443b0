"""Held-out skill on real data, beside a peer or a naive forecast where there is one."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import stats

import xstbayes as stb
from tests.benchmarks.measuring import fitted, timed
from tests.reference import networks


def scores(prediction, observed, *names, **options):
    found = stb.score(prediction, observed, **options)
    return {name: float(found[name]) for name in names}


def beijing_gaps():
    model = stb.Sum(regional=stb.Separable(), local=stb.Separable(covariance="independent"))
    fit, figures = fitted(networks.beijing(), formula="pm25 ~ 1", model=model, transform="sqrt")
    hidden = networks.beijing_gaps().dropna("time", how="all")
    return figures | scores(fit.predict(hidden, seed=1), hidden, "n", "mae", "crps", "coverage")


def _modis_model(name, *every):
    cells = xr.concat(every, "site")
    area = shapely.box(*(extreme(cells[axis].values) for extreme in (np.min, np.max) for axis in ("x", "y")))
    coarse, fine = stb.mesh(area, max_edge=(0.2, 0.8)), stb.mesh(area, max_edge=(0.025, 0.3), offset=(0.02, 0.3))
    return stb.SPDE(fine) if name == "one field" else stb.Sum(broad=stb.SPDE(coarse), fine=stb.SPDE(fine))


def modis(name, choosing=False):
    """While `choosing`, only the competition's training cells are used. The time includes the prediction."""
    seen, hidden = networks.modis()
    if choosing:
        seen, hidden = networks.under_mirrored_clouds(seen)

    def work():
        options = {"method": "ml", "starts": 1, "draws": 200} if choosing else {}
        fit = seen.stbayes.fit("temperature ~ x + y", _modis_model(name, seen, hidden), seed=1, **options)
        return fit.predict(hidden, seed=1).compute()

    prediction, seconds = timed(work)
    return {"seconds": seconds} | scores(prediction, hidden, "rmse", "crps", "coverage", point="mean")


def modis_by_gpboost():
    """Exponential, by Vecchia's approximation with 20 neighbours, and 60 to predict."""
    import gpboost

    seen, hidden = networks.modis()
    (where, design), (new, new_design) = (
        (np.column_stack([ds.x, ds.y]), np.column_stack([np.ones(len(ds.x)), ds.x, ds.y])) for ds in (seen, hidden)
    )

    def work():
        options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
        model = gpboost.GPModel(gp_coords=where, num_parallel_threads=1, **options)
        model.fit(y=seen.temperature.values, X=design)
        model.set_prediction_data(num_neighbors_pred=60)
        return model.predict(gp_coords_pred=new, X_pred=new_design, predict_var=True)

    predicted, seconds = timed(work)
    errors, sd = hidden.temperature.values - predicted["mu"], np.sqrt(predicted["var"])
    z = errors / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    covered = abs(z) < stats.norm.ppf(0.975)
    return {"seconds": seconds, "rmse": np.mean(errors**2) ** 0.5, "crps": crps.mean(), "coverage": covered.mean()}


def noaa_forecasts(horizons=14):
    """Fit 1990 to 1992. From origins 15 days apart through 1993, condition on the data so far, and forecast."""
    ds = xr.concat(networks.noaa(years=(1990, 1991, 1992, 1993)), "site").stbayes.flatten()
    past = ds.sel(time=slice("1992")).dropna("site", how="all")
    ds, formula = ds.sel(site=past.site), "Tmax ~ lat * cycle('year', 2)"
    fit, figures = fitted(past, formula=formula)
    origins = pd.date_range("1993-01-01", "1993-12-17", freq="15D")
    options = {"folds": "rolling", "origins": origins, "horizon": horizons, "reuse": fit, "draws": 25}
    forecasts = ds.stbayes.cross_validate(formula, **options, seed=1, progress=False).stbayes.flatten()

    # Climatology is each station's own regression on the same harmonics.
    angles = 2 * np.pi * ds.time.dt.dayofyear.values / 365.25
    waves = np.column_stack([np.ones(len(angles)), *(wave(k * angles) for k in (1, 2) for wave in (np.sin, np.cos))])
    values, known = ds.Tmax.transpose("site", "time").values, (ds.time <= past.time[-1]).values
    normals = np.array(
        [waves @ np.linalg.lstsq(waves[own], row[own])[0] for row in values for own in [known & (row == row)]]
    )
    means, starts = (
        forecasts.Tmax.mean("draw").transpose("site", "time").values,
        ds.indexes["time"].get_indexer(origins),
    )
    for horizon in range(1, horizons + 1):
        rivals = np.array([means[:, starts + horizon], values[:, starts], normals[:, starts + horizon]])
        squares = (rivals - values[:, starts + horizon]) ** 2
        ours, persistence, climatology = np.sqrt(squares[:, np.isfinite(squares).all(axis=0)].mean(axis=1))
        figures[f"day {horizon}: rmse"] = ours
        figures |= {
            f"{horizon}: over persistence": ours / persistence,
            f"{horizon}: over climatology": ours / climatology,
        }
    return figures

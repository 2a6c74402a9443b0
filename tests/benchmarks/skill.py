"""Held-out skill on real data, beside a peer or a naive forecast where there is one."""

import numpy as np
import shapely
import xarray as xr
from scipy import stats

import xstbayes as stb
from tests.benchmarks import rival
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
    """It predicts from 60 neighbours."""
    seen, hidden = networks.modis()
    (where, design), (new, new_design) = (
        (np.column_stack([ds.x, ds.y]), np.column_stack([np.ones(len(ds.x)), ds.x, ds.y])) for ds in (seen, hidden)
    )

    def work():
        model = rival.model_at(where, has_time=False)
        model.fit(y=seen.temperature.values, X=design)
        model.set_prediction_data(num_neighbors_pred=60)
        return model.predict(gp_coords_pred=new, X_pred=new_design, predict_var=True)

    predicted, seconds = timed(work)
    errors, sd = hidden.temperature.values - predicted["mu"], np.sqrt(predicted["var"])
    z = errors / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    covered = abs(z) < stats.norm.ppf(0.975)
    return {"seconds": seconds, "rmse": np.mean(errors**2) ** 0.5, "crps": crps.mean(), "coverage": covered.mean()}


def noaa_forecasts(horizons=14, recent=45):
    """Fit 1990 to 1992. From an origin every fifth day of 1993, forecast from the `recent` days at that fit."""
    ds = xr.concat(networks.noaa(years=(1990, 1991, 1992, 1993)), "site")
    past = ds.sel(time=slice("1992")).dropna("site", how="all")
    # Weather systems, which are smooth and last for days, on a few knots; and what is local.
    model = stb.Sum(systems=stb.GPP((4, 4), covariance="gaussian"), local=stb.Separable())
    ds, formula = ds.sel(site=past.site), "Tmax ~ lat * cycle('year', 2)"
    fit, figures = fitted(past, formula=formula, model=model)
    known = {key: value for key, value in fit.summary().q50.items() if not key.startswith("range")}

    # Climatology is each station's own regression on the same harmonics.
    angles = 2 * np.pi * ds.time.dt.dayofyear.values / 365.25
    waves = np.column_stack([np.ones(len(angles)), *(wave(k * angles) for k in (1, 2) for wave in (np.sin, np.cos))])
    values, count = ds.Tmax.transpose("site", "time").values, past.sizes["time"]
    fits = [np.linalg.lstsq(waves[:count][row == row], row[row == row])[0] for row in values[:, :count]]
    normals, squares = np.array(fits) @ waves.T, []
    for origin in range(count, ds.sizes["time"] - horizons, 5):
        ahead, window = slice(origin + 1, origin + 1 + horizons), ds.isel(time=slice(origin + 1 - recent, origin + 1))
        given = window.stbayes.fit(formula, fit.model, priors=known, method="ml", draws=200, seed=1, progress=False)
        ours = given.predict(ds.isel(time=ahead), latent=True, seed=1).Tmax.mean("draw").values
        rivals = np.broadcast_arrays(ours, values[:, [origin]], normals[:, ahead])
        squares.append(np.where(np.isnan(rivals[1]), np.nan, rivals - values[:, ahead]) ** 2)
    ours, persistence, climatology = np.sqrt(np.nanmean(squares, axis=(0, 2)))
    figures |= {"rmse at 1 day": ours[0], "over climatology at 1 day": ours[0] / climatology[0]}
    return figures | {f"over persistence at {day}": each for day, each in enumerate(ours / persistence, 1)}


def rain(months):
    """The reference for the summer is a long MCMC run."""
    training, held_out = networks.noaa("Precip", months=months)
    fit, figures = fitted(training, formula="Precip ~ 1", transform="sqrt", censor=0)
    if len(months) == 3:
        reference = {
            "nugget": (0.0463, 0.0064),
            "sill": (0.569, 0.033),
            "decay": (0.00245, 0.00016),
            "rho": (0.155, 0.022),
        }
        figures |= {f"{name}'s z": (fit.summary().q50[name] - mean) / sd for name, (mean, sd) in reference.items()}
    return figures | scores(fit.predict(held_out, seed=1), held_out, "crps", "brier", "coverage", threshold=0)


def _counts():
    """Return 100 sites × 200 days to fit, and 25 more sites."""
    truth = {"beta": 1, "sill": 0.3, "range": 500, "rho": 0.7}
    xy = np.random.default_rng(2).uniform(0, 1000, (125, 2))
    ds = networks.at_positions(xy, 200).stbayes.simulate("z ~ 1", parameters=truth, family="poisson", seed=2)
    return ds.isel(site=slice(100)), ds.isel(site=slice(100, None))


def counts():
    training, held_out = _counts()
    fit, figures = fitted(training, formula="z ~ 1", model=stb.Separable(site_effect=False), family="poisson")
    return figures | scores(fit.predict(held_out, latent=True, seed=1), held_out, "rmse", point="mean")


def counts_by_gpboost():
    return rival.held_out_error(*_counts(), "z", family="poisson")


def responses(*names):
    """A year at 106 stations."""
    training = networks.noaa(names[0], beside=names[1:])[0]
    return fitted(training, formula=[f"{name} ~ lat" for name in names])[1]


def dew_point(*others):
    """The held-out stations keep the `others`."""
    training, held_out = networks.noaa("TDP", beside=["Tmin"])
    ds = xr.concat([training, held_out.assign(TDP=held_out.TDP * np.nan)], "site")
    fit, figures = fitted(ds, formula=[f"{name} ~ lat" for name in ("TDP", *others)])
    return figures | scores(fit.predict(held_out, seed=1), held_out.TDP, "n", "rmse", "crps", "coverage")

"""Small things that many tests need."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

import xstbayes as stb

_LEAST_ESS = 100


def quick_fit(ds, formula, model=None, **options):
    """Fit with chains that are too short to converge, for tests of something else."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stb.ConvergenceWarning)
        return ds.stbayes.fit(
            formula, model, **{"draws": 20, "warmup": 10, "chains": 1, "seed": 1, "progress": False, **options}
        )


def network(sites, steps, seed=0):
    """Return scattered sites on a square of side 100, with a covariate `a`."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 100, (2, sites))
    coords = {
        "site": np.arange(sites),
        "x": ("site", x),
        "y": ("site", y),
        "time": pd.date_range("2020-01-01", periods=steps),
    }
    return xr.Dataset({"a": (("site", "time"), rng.normal(size=(sites, steps)))}, coords)


def z_scores(fit, truth):
    """Return how many posterior standard deviations each mean is from the truth."""
    summary = fit.summary().loc[list(truth)]
    return ((summary["mean"] - pd.Series(truth)) / summary.sd).abs()


def assert_mean(draws, expected, error=0.0):
    """Assert that (chain, draw) values have this mean, within four Monte Carlo standard errors."""
    draws = np.asarray(draws, dtype=float)
    # Draws that hardly move would otherwise earn themselves a wide tolerance.
    assert not np.ptp(draws) or array_stats.ess(draws, method="mean") > _LEAST_ESS
    assert abs(draws.mean() - expected) < 4 * np.hypot(array_stats.mcse(draws, method="mean"), error)


def assert_same_posterior(one, other):
    """Assert that two sets of (chain, draw) values agree below each quartile, within Monte Carlo error."""
    one, other = np.asarray(one), np.asarray(other)
    for limit in np.quantile(other, [0.25, 0.5, 0.75]):
        assert array_stats.ess(1.0 * (other <= limit), method="mean") > _LEAST_ESS
        assert_mean(one <= limit, np.mean(other <= limit), array_stats.mcse(1.0 * (other <= limit), method="mean"))


def local_cluster(workers=2):
    """Return a cluster of processes on the loopback address, on ports that other tests do not take."""
    import distributed

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    return distributed.LocalCluster(n_workers=workers, processes=True, scheduler_kwargs={"dashboard": False}, **options)

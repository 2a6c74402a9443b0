"""Posteriors of two parameters, by quadrature of the dense likelihood."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import xstbayes as stb
from tests.helpers import assert_mean, network
from tests.oracle import stationary

PLAIN = stb.Separable(site_effect=False)
TRUTH = {"beta": 0.0, "nugget": 0.2, "sill": 1.0, "decay": 0.03, "rho": 0.6}
SHARES = (np.arange(60) + 0.5) / 60
#: The emulator's greatest error, as the manual states it. No tolerance here follows the package or a fit.
PROMISED = 0.12


def simulated(sites, steps, model=PLAIN, **changes):
    return network(sites, steps).stbayes.simulate("z ~ 1", model, parameters=TRUTH | changes, seed=1)


def fit_of(ds, model=PLAIN, **options):
    return ds.stbayes.fit("z ~ 1", model, **{"method": "laplace", "seed": 1, "progress": False, **options})


def dense_likelihood(ds, values):
    xy, z = np.column_stack([ds.x, ds.y]), ds.z.transpose("site", "time").values
    apart, lasting = cdist(xy, xy), np.ones((z.shape[1],) * 2)
    decay = values["decay"] if "decay" in values else -np.log(0.05) / values["range"]
    covariance = values["sill"] * np.kron(np.exp(-decay * apart), stationary([values["rho"]], z.shape[1]))
    if "site_sill" in values:
        sites = values["site_sill"] * np.exp(-values["site_decay"] * apart) + values["site_nugget"] * np.eye(len(z))
        covariance += np.kron(sites, lasting)
    seen = ~np.isnan(z.ravel())
    lower = np.linalg.cholesky((covariance + values["nugget"] * np.eye(z.size))[np.ix_(seen, seen)])
    return stats.norm.logpdf(np.linalg.solve(lower, z.ravel()[seen])).sum() - np.log(lower.diagonal()).sum()


def assert_matches_quadrature(ds, fixed, priors, model=PLAIN, error=PROMISED, **options):
    """Fit two free parameters, and compare each one's distribution with a grid of their priors' quantiles."""
    fit, (first, second) = fit_of(ds, model, priors=fixed | priors, **options), priors
    grids = [prior.quantile(SHARES) for prior in priors.values()]
    heights = np.array([[dense_likelihood(ds, {**fixed, first: a, second: b}) for b in grids[1]] for a in grids[0]])
    weights = np.exp(heights - heights.max()) / np.exp(heights - heights.max()).sum()
    for axis, (name, prior) in enumerate(priors.items()):
        below = weights.sum(axis=1 - axis).cumsum()
        for edge in np.searchsorted(below[:-2], [0.03, 0.25, 0.5, 0.75, 0.95]):
            # Beside Monte Carlo error, an emulator may move a share by so many of its standard deviations.
            allowed = 0.0 if name.startswith("site") else error * np.sqrt(below[edge] * (1 - below[edge]))
            assert_mean(fit.posterior[name] <= prior.quantile((edge + 1) / len(SHARES)), below[edge], allowed / 4)
    return fit


def without(*names):
    return {name: value for name, value in TRUTH.items() if name not in names}


def never_pass(monkeypatch):
    """Make the emulator fail its checks, so that exact weights take over."""
    monkeypatch.setattr("xstbayes.inference.laplace.costs._MOST_POINTS", 40)
    monkeypatch.setattr("xstbayes.inference.laplace.integration.total_ess", lambda checks: 1.0)

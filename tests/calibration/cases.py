"""Simulation-based calibration (Talts et al. 2018): draw from the prior, simulate, fit, and rank the truth."""

from dataclasses import dataclass, field
from unittest import mock

import numpy as np
from scipy import stats

import xstbayes as stb
from tests.helpers import network, quick_fit
from xstbayes.gaussian.process import from_partial
from xstbayes.inference.study import Specification, prepare
from xstbayes.parameters.constraints import Axis
from xstbayes.parameters.priors import Discrete, InverseGamma, InverseWishart, LogNormal, Normal, PCVariance, Uniform
from xstbayes.prediction.drawing import Drawer

RANKS, NEW = 25, 2
PRIORS = {
    "beta": Normal(0.5, 0.5),
    "initial_mean": Normal(0, 1),
    "nugget": PCVariance(1, 0.05),
    "sill": InverseGamma(4, 3),
    "decay": LogNormal(np.log(0.03), 0.6),
    "smoothness": Uniform(0.4, 2),
    "rho": Uniform(-0.3, 0.9),
    "log_nugget": Normal(-0.7, 0.5),
    "step_covariance": InverseWishart(5, 0.3),
}
FAULTS = {
    # The change of scale is forgotten.
    "jacobian": lambda: mock.patch.object(Axis, "log_slope", lambda self, z: 0.0 * z),
    # The remainder at a new site is drawn afresh at each step.
    "remainder": lambda: mock.patch.object(Drawer, "_colour", lambda self, draw, innovations: innovations),
}


@dataclass(frozen=True)
class Case:
    model: object
    formula: str = "z ~ a"
    options: dict = field(default_factory=dict)
    priors: dict = field(default_factory=dict)
    sites: int = 8
    lengths: tuple = (10,)
    # The test takes the thinned draws as independent. Where they are not, it fails a correct sampler.
    thinning: int = 8
    warmup: int = 80


def wave(dates):
    return np.sin(dates.day / 2)


PLAIN = {"site_effect": False}
MESH = stb.mesh(np.array([[0.0, 0], [100, 0], [0, 100], [100, 100]]), max_edge=(45, 90), offset=30)
CASES = {
    "gp": Case(stb.GP(covariance="matern", **PLAIN)),
    "discrete": Case(stb.GP(**PLAIN), priors={"decay": Discrete([0.01, 0.02, 0.05, 0.1])}),
    "separable": Case(stb.Separable(), priors={"rho": Uniform(0.6, 0.95)}, thinning=6),
    "spectral": Case(stb.Separable(2, **PLAIN), options={"solver": "spectral"}),
    "ar": Case(stb.AR(**PLAIN)),
    "ar_segments": Case(stb.AR(2, **PLAIN), lengths=(4, 3, 4)),
    "gpp": Case(stb.GPP((2, 2)), options={"solver": "spectral"}, sites=12, thinning=6),
    "spde": Case(stb.SPDE(MESH, **PLAIN), options={"solver": "sparse"}, lengths=(4,), thinning=6),
    "varying": Case(stb.GP(**PLAIN), "z ~ spatial(a) + dynamic(1, ar=1)", thinning=30, warmup=250),
    "dynamic_lm": Case(stb.DynamicLM(), lengths=(3, 2), thinning=12),
    "temporal_basis": Case(stb.TemporalBasis(wave, nugget="~ kind", time_effect=True), thinning=6),
    "censored": Case(stb.Separable(**PLAIN), options={"censor": 0.0}, thinning=10),
    "laplace": Case(stb.Separable(), options={"method": "laplace"}, thinning=2),
}


def prior_for(name, case):
    kinds = {"decay": "decay", "rho": "rho"}
    own = {**PRIORS, **case.priors}
    return own.get(name) or own.get(kinds.get(name.rpartition("_")[2])) or PCVariance(1, 0.05)


def draw_truth(parameters, case, rng):
    truth = {}
    for name in dict.fromkeys(each.name for each in parameters):
        keys, prior = [each.key for each in parameters if each.name == name], prior_for(name, case)
        if isinstance(prior, InverseWishart):
            values = stats.invwishart(prior.df, prior.scale * np.eye(2)).rvs(random_state=rng).ravel()
        else:
            values = prior.quantile(rng.random(len(keys)))
        truth |= zip(keys, (from_partial(values) if name == "rho" else values).tolist(), strict=True)
    return truth


def replicate(name, seed, fault=None):
    """Return, for each quantity, the truth's place in its posterior, which is uniform on (0, 1) if all is well."""
    case, rng = CASES[name], np.random.default_rng([seed, 1])
    steps = sum(case.lengths)
    labels = np.repeat(np.arange(len(case.lengths)), [*case.lengths[:-1], case.lengths[-1] + 1])
    ds = network(case.sites + NEW, steps + 1, seed).assign(kind=("site", ["a", "b"] * (case.sites // 2 + 1)))
    ds = ds.stbayes.segment(labels)
    problem = prepare(ds.assign(z=ds.a**2), Specification(case.formula, case.model)).problem
    parameters = problem.coefficients.parameters + problem.space.parameters
    truth = draw_truth(parameters, case, rng)
    world = ds.stbayes.simulate(case.formula, case.model, parameters=truth, seed=seed + 10**6).stbayes.flatten()

    seen = world.isel(site=slice(case.sites), time=slice(steps))
    seen = seen.assign(z=seen.z.where(rng.random(seen.z.shape) > 0.1)).stbayes.segment(labels[:steps])
    options = {"priors": {each.name: prior_for(each.name, case) for each in parameters}, **case.options}
    with FAULTS[fault]() if fault else mock.patch.dict({}):
        fit = quick_fit(
            seen, case.formula, case.model, draws=RANKS * case.thinning, warmup=case.warmup, seed=seed, **options
        )
        z = fit.predict(world, draws=RANKS, joint=True, seed=seed).z.compute(scheduler="synchronous").values
    latent = fit.to_datatree(log_likelihood=False)["latent"]
    order = np.argsort(latent["draw_of"].values)[:: case.thinning]
    draws = np.hstack([latent["values"].values, latent["coefficients"].values])[order].T
    draws = dict(zip([*latent["parameter"].values, *latent["coefficient"].values], draws, strict=True))
    for label, pick in {
        "a new site's mean": lambda z: z[..., -1, :].mean(axis=-1),
        "a new site's roughness": lambda z: np.diff(z[..., -1, :]).var(axis=-1),
        "two new sites' difference": lambda z: z[..., -1, 1] - z[..., -2, 1],
        "a forecast": lambda z: z[..., 0, -1],
    }.items():
        draws[label], truth[label] = pick(z), pick(world.z.values)
    # Ties, as under a discrete prior, are broken at random.
    return {
        key: (np.sum(draws[key] < value) + rng.random() * (1 + np.sum(draws[key] == value))) / (RANKS + 1)
        for key, value in truth.items()
    }


def p_value(places):
    """Neyman's smooth test of uniformity, which looks for a shift and for a wrong spread."""
    centred = 2 * np.asarray(places) - 1
    parts = np.sqrt(3) * centred.mean(), np.sqrt(5) * np.mean(1.5 * centred**2 - 0.5)
    return stats.chi2.sf(len(centred) * (parts[0] ** 2 + parts[1] ** 2), 2)

"""The models whose calibration is checked, their priors, and faults to plant."""

from dataclasses import dataclass, field
from unittest import mock

import numpy as np

import xstbayes as stb
from xstbayes.inference.objective import Objective
from xstbayes.parameters import priors
from xstbayes.parameters.constraints import Constraint
from xstbayes.parameters.priors import Discrete, InverseGamma, InverseWishart, LogNormal, Normal, PCVariance, Uniform

#: By a parameter's name, or else by its last word. Any other is a variance.
PRIORS = {
    "beta": Normal(0.5, 0.5),
    "initial_mean": Normal(0, 1),
    "sill": InverseGamma(4, 3),
    "decay": LogNormal(np.log(0.03), 0.6),
    "smoothness": Uniform(0.4, 2),
    "rho": Uniform(-0.3, 0.9),
    "log_nugget": Normal(-0.7, 0.5),
    "step_covariance": InverseWishart(5, 0.3),
    "correlation": priors.LKJ(2),
    "dof": LogNormal(np.log(6), 0.25),
    "size": LogNormal(1.5, 0.6),
    "dispersion": LogNormal(-0.7, 0.4),
    "power": Uniform(1.2, 1.8),
}


def _narrowed(share, density=Objective.log_density):
    """A normal density to this power has intervals of this share of their width."""
    return mock.patch.object(Objective, "log_density", lambda self, state: density(self, state) / share**2)


FAULTS = {
    "narrow": lambda: _narrowed(0.8),
    "half": lambda: _narrowed(0.5),
    # The change of scale is forgotten.
    "jacobian": lambda: mock.patch.object(Constraint, "log_slope", lambda self, z: 0.0 * z),
}


@dataclass(frozen=True)
class Case:
    model: object
    formula: object = "z ~ a"
    options: dict = field(default_factory=dict)  # of the fit
    family: dict = field(default_factory=dict)  # of the fit and of the simulation
    priors: dict = field(default_factory=dict)
    sites: int = 8
    lengths: tuple = (10,)

    def prior(self, name):
        own, last = PRIORS | self.priors, name.rpartition("_")[2]
        return own.get(name) or own.get(last if last in ("decay", "rho", "correlation") else "") or PCVariance(1, 0.05)


def wave(dates):
    return np.sin(dates.day / 2)


def by_mcmc(model, formula="z ~ a", solver=None, censor=None, **others):
    return Case(model, formula, {"method": "mcmc", "warmup": 100, "solver": solver, "censor": censor}, **others)


def by_laplace(model, formula="z ~ a", censor=None, **others):
    """This is what the default runs, but for small normal data."""
    return Case(model, formula, {"method": "laplace", "censor": censor}, **others)


PLAIN = {"site_effect": False}
# A variance that may be zero needs a long run. The other cases have such variances, and these save the time.
FIRM = dict.fromkeys(["nugget", "step_variance", "time_variance", "initial_sill"], InverseGamma(4, 1))
# Knots and vertices are fixed. A grid that spans the sites would differ between the simulation and the fit.
KNOTS = np.array([[20.0, 20], [80, 20], [20, 80], [80, 80]])
MESH = stb.mesh(np.array([[0.0, 0], [100, 0], [0, 100], [100, 100]]), max_edge=(45, 90), offset=30)
LINKED = {"poisson": None, "negative_binomial": None, "binomial": 1, "gamma": None, "tweedie": None}
CASES = {
    "gp": by_mcmc(stb.GP(covariance="matern", **PLAIN)),
    "discrete": by_mcmc(stb.GP(**PLAIN), priors={"decay": Discrete([0.01, 0.02, 0.05, 0.1])}),
    "separable": by_mcmc(stb.Separable(), priors={"rho": Uniform(0.6, 0.95)}),
    "spectral": by_mcmc(stb.Separable(2, **PLAIN), solver="spectral"),
    "ar": by_mcmc(stb.AR(**PLAIN)),
    "ar_segments": by_mcmc(stb.AR(2, **PLAIN), lengths=(4, 3, 4), priors=FIRM),
    "gpp": by_mcmc(stb.GPP(KNOTS), solver="spectral", sites=12),
    "spde": by_mcmc(stb.SPDE(MESH, **PLAIN), solver="sparse", lengths=(4,)),
    "varying": by_mcmc(stb.GP(**PLAIN), "z ~ spatial(a) + dynamic(1, ar=1)", priors=FIRM),
    "dynamic_lm": by_mcmc(stb.DynamicLM(), lengths=(3, 2)),
    "temporal_basis": by_mcmc(stb.TemporalBasis(wave, nugget="~ kind", time_effect=True), priors=FIRM),
    "censored_mcmc": by_mcmc(stb.Separable(**PLAIN), censor=0.0),
    "student_mcmc": by_mcmc(stb.GP(**PLAIN), family={"family": "student"}),
    "default": by_laplace(stb.Separable()),
    "sum": by_laplace(stb.Sum(a=stb.GP(), b=stb.Separable(covariance="independent"), **PLAIN)),
    "responses": by_laplace(stb.GP(**PLAIN), ["z ~ a", "w ~ 1"], priors=FIRM),
    "censored": by_laplace(stb.GP(**PLAIN), censor=0.0, priors=FIRM),
    "student": by_laplace(stb.GP(**PLAIN), family={"family": "student"}, priors=FIRM),
    **{name: by_laplace(stb.GP(**PLAIN), family={"family": name, "trials": trials}) for name, trials in LINKED.items()},
}

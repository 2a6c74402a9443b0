"""What each choice of a model costs, on one network of 50 sites × 100 days."""

import numpy as np

import xstbayes as stb
from tests.benchmarks.measuring import fitted
from xstbayes.datasets.simulated import TRUTH

FORMULA = "ozone ~ tmax + wind"


def two_scales():
    return stb.Sum(regional=stb.Separable(), local=stb.Separable(covariance="independent"))


# Models are made late, since under --beside an earlier commit imports this too.
CHOICES = {
    "default": {},
    "censor": {"censor": 45},
    "student": {"family": "student"},
    "poisson": {"formula": "cases ~ tmax", "family": "poisson", "transform": None},
    "instruments": {"nugget": "~ instrument"},
    "two responses": {"formula": ["one ~ tmax", "other ~ tmax"], "transform": None},
    "Sum": {"formula": "two_scales ~ tmax", "model": two_scales, "transform": None},
    "Sum with a needless part": {"model": two_scales},
    "cycle": {"formula": FORMULA + " + cycle('week', 3)"},
    "spatial": {"formula": "ozone ~ spatial(center(tmax)) + wind"},
    "dynamic": {"formula": "ozone ~ tmax + dynamic(wind)"},
    "anisotropic": {"model": lambda: stb.Separable(anisotropic=True)},
    "ml": {"method": "ml"},
    "GP": {"model": lambda: stb.GP()},
    "AR": {"model": lambda: stb.AR()},
    "GPP": {"model": lambda: stb.GPP(20)},
    "SPDE": {"model": lambda: stb.SPDE()},
    "TemporalBasis": {"model": lambda: stb.TemporalBasis(1)},
}


def choice(name):
    ds = stb.datasets.simulated_ozone(sites=50, days=100)
    ds["instrument"] = "site", np.resize(["monitor", "sensor"], 50)
    field = {key: value for key, value in TRUTH.items() if key not in ("beta", "nugget")} | {"beta": [0, 0.05]}
    ds = ds.stbayes.simulate("cases ~ tmax", parameters=field, family="poisson", seed=1)
    both = field | {"beta": 0.1, "nugget": 0.05, "correlation": 0.6, "site_correlation": 0.6, "nugget_correlation": 0.2}
    ds = ds.stbayes.simulate(CHOICES["two responses"]["formula"], parameters=both, seed=1)
    local = {"nugget": 0.05, "sill[local]": 0.1, "rho[local]": 0.7}
    ds = ds.stbayes.simulate("two_scales ~ tmax", two_scales(), parameters=field | local, seed=1)
    options = {"formula": FORMULA, "transform": "sqrt", "model": stb.Separable, **CHOICES[name]}
    return fitted(ds, **options | {"model": options["model"]()})[1]

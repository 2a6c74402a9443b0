"""Each model written straight from its equations, as one dense covariance. It shares no code with the package.

A world has all the sites and steps, fitted or not. Points are ordered by site, then segment, then step.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag, solve_discrete_lyapunov, toeplitz
from scipy.spatial.distance import cdist

import xstbayes as stb

BETA_SD = 2.0
KNOTS = np.array([[10.0, 10], [90, 15], [50, 50], [15, 85], [85, 90]])


def response_matrix(rho, steps):
    return np.linalg.inv(np.eye(steps) - sum(r * np.eye(steps, k=-k) for k, r in enumerate(rho, 1)))


def stationary(rho, steps):
    companion = np.vstack([rho, np.eye(len(rho))[:-1]])
    gamma = list(solve_discrete_lyapunov(companion, np.diag(np.eye(len(rho))[0]))[0])
    while len(gamma) < steps:
        gamma.append(np.dot(rho, gamma[: -len(rho) - 1 : -1]))
    return toeplitz(gamma[:steps])


def from_start(rho, steps):
    series = [1.0] * len(rho)
    for _ in range(steps):
        series.append(np.dot(rho, series[: -len(rho) - 1 : -1]))
    return np.array(series[len(rho) :])


def walk(steps):
    return np.minimum.outer(np.arange(steps), np.arange(steps)) + 1.0


@dataclass
class World:
    """`fitted` sites are seen for `lengths` steps. Three more sites and `ahead` more steps are not."""

    kind: str
    rho: tuple = ()
    terms: tuple = ()  # of "site", "spatial", "walk", "ar"
    lengths: tuple = (6, 4)
    fitted: int = 7
    ahead: int = 2
    gaps: float = 0.2
    priors: dict = field(default_factory=dict)

    def __post_init__(self):
        rng = np.random.default_rng(5)
        self.sites, self.whole = self.fitted + 3, [n + self.ahead for n in self.lengths]
        self.xy = rng.uniform(0, 100, (self.sites, 2))
        self.xy[1] = self.xy[0]  # two instruments at one position
        self.xy[-1] = self.xy[2]  # a new site on top of a fitted one
        self.steps = sum(self.whole)
        self.a, self.b, self.y = rng.normal(1, 1, (3, self.sites, self.steps))
        self.number = np.concatenate([np.arange(n) for n in self.whole])
        self.segment = np.repeat(np.arange(len(self.whole)), self.whole)
        self.past = self.number < np.array(self.lengths)[self.segment]
        self.seen = (rng.random(self.y.shape) >= self.gaps) & self.past
        self.seen[self.fitted :] = False
        self.seen[: self.fitted, 0] = True
        if self.gaps:
            self.seen[:, 2] = False
        self.mesh = stb.mesh(self.xy, max_edge=(25, 50), offset=40) if self.kind == "spde" else None
        self.covariance, self.design = self._moments()

    def dataset(self, training):
        steps = self.past if training else np.ones(self.steps, dtype=bool)
        dates = pd.to_datetime([f"{2000 + each}-06-01" for each in self.segment]) + pd.to_timedelta(self.number, "D")
        values = {"a": self.a, "b": self.b, "z": np.where(self.seen, self.y, np.nan)}
        coords = {
            "site": np.arange(self.sites),
            "time": dates,
            "x": ("site", self.xy[:, 0]),
            "y": ("site", self.xy[:, 1]),
        }
        ds = xr.Dataset({name: (("site", "time"), each) for name, each in values.items()}, coords)
        return ds.isel(time=steps, site=slice(self.fitted if training else None)).stbayes.segment("year")

    def flat(self, values):
        """Return (..., site, segment, time) results as (..., point)."""
        table = values.transpose(..., "site", "segment", "time").values[..., self.segment, self.number]
        return table.reshape(*table.shape[:-2], -1)

    @property
    def formula(self):
        a = "spatial(a)" if "spatial" in self.terms else "a"
        return f"z ~ {a} + " + (
            "dynamic(b)" if "walk" in self.terms else "dynamic(b, ar=2)" if "ar" in self.terms else "b"
        )

    @property
    def model(self):
        site, order = {"site_effect": "site" in self.terms}, len(self.rho)
        return {
            "gp": lambda: stb.GP(**site),
            "separable": lambda: stb.Separable(order, **site),
            "ar": lambda: stb.AR(order, **site),
            "gpp": lambda: stb.GPP(KNOTS, **site),
            "spde": lambda: stb.SPDE(self.mesh, **site),
            "dlm": lambda: stb.DynamicLM(**site),
        }[self.kind]()

    def fit(self, method="laplace", **options):
        options = {"priors": self.priors, "seed": 1, "progress": False, **options}
        return self.dataset(True).stbayes.fit(self.formula, self.model, method=method, **options)

    def space(self, decay):
        if self.kind == "spde":
            mass, stiffness = self.mesh.matrices()
            kappa, g, weights = 2 * decay, stiffness.toarray(), self.mesh.project(self.xy, None).toarray()
            precision = (kappa**4 * np.diag(mass) + 2 * kappa**2 * g + g / mass @ g) / (4 * np.pi * kappa**2)
            return weights @ np.linalg.solve(precision, weights.T)
        if self.kind == "gpp":
            cross = np.exp(-decay * cdist(self.xy, KNOTS))
            return cross @ np.linalg.solve(np.exp(-decay * cdist(KNOTS, KNOTS)), cross.T)
        return np.exp(-decay * cdist(self.xy, self.xy))

    def _field(self):
        priors, rho, whole = self.priors, list(self.rho), self.whole
        if self.kind == "dlm":
            count = max(self.lengths)
            own = {
                "nugget": np.linspace(0.2, 0.4, count),
                "sill": np.linspace(0.5, 0.2, count),
                "decay": np.linspace(0.01, 0.03, count),
            }
            priors.update(own)
            self.nugget = np.tile(own["nugget"][np.minimum(self.number, count - 1)], self.sites)
            total = 0
            for step in range(max(whole)):
                reached = block_diag(*[np.outer(np.arange(n) >= step, np.arange(n) >= step) for n in whole])
                k = min(step, count - 1)
                total = total + own["sill"][k] * np.kron(self.space(own["decay"][k]), reached)
            return total
        priors.update(nugget=0.3, sill=0.7, decay=0.02, **({"rho": rho} if rho else {}))
        self.nugget = np.full(self.y.size, 0.3)
        if self.kind in ("ar", "gpp"):
            priors["initial_sill"] = initial = np.linspace(0.4, 1.5, len(whole))
            blocks = [
                0.7 * response_matrix(rho, n) @ response_matrix(rho, n).T
                + v * np.outer(from_start(rho, n), from_start(rho, n))
                for n, v in zip(whole, initial, strict=True)
            ]
        else:
            blocks = [0.7 * (stationary(rho, n) if rho else np.eye(n)) for n in whole]
        return np.kron(self.space(0.02), block_diag(*blocks))

    def _moments(self):
        priors, sites, whole = self.priors, self.sites, self.whole
        covariance, inner = self._field(), np.zeros((self.y.size,) * 2)
        design = np.column_stack([np.ones(self.y.size), self.a.ravel(), self.b.ravel()])
        lasting, shared = np.ones((self.steps,) * 2), np.ones((sites, sites))
        priors["beta"] = stb.priors.Normal(0.5, BETA_SD)
        if "site" in self.terms:
            priors.update(site_sill=0.4, site_decay=0.03, site_nugget=0.25)
            covariance = covariance + np.kron(0.4 * self.space(0.03) + 0.25 * np.eye(sites), lasting)
        if "spatial" in self.terms:
            priors.update(field_sill=0.3, field_decay=0.015)
            inner += np.outer(self.a, self.a) * np.kron(0.3 * self.space(0.015), lasting)
        if dynamic := {"walk", "ar"} & set(self.terms):
            priors.update(step_variance=0.1, **({"step_rho": [0.5, -0.3]} if "ar" in dynamic else {}))
            blocks = [stationary([0.5, -0.3], n) if "ar" in dynamic else walk(n) for n in whole]
            inner += np.outer(self.b, self.b) * np.kron(shared, 0.1 * block_diag(*blocks))
        if self.kind == "dlm":
            walking = design[:, : 2 if dynamic else 3]
            priors["step_covariance"] = sigma = 0.1 * np.eye(walking.shape[1]) - 0.02
            inner += walking @ sigma @ walking.T * np.kron(shared, block_diag(*map(walk, whole)))
        if self.kind == "ar":
            priors["initial_mean"] = stb.priors.Normal(0.5, BETA_SD)
            through = np.kron(np.eye(sites), block_diag(*[response_matrix(self.rho, n) for n in whole]))
            starts = np.tile(block_diag(*[from_start(self.rho, n)[:, None] for n in whole]), (sites, 1))
            inner, design = through @ inner @ through.T, np.hstack([through @ design, starts])
        return covariance + inner, design

    def prior(self):
        """Return the signal's mean and covariance, with the coefficients integrated out."""
        return 0.5 * self.design.sum(axis=1), self.covariance + BETA_SD**2 * self.design @ self.design.T

    def posterior(self):
        """Return the log likelihood, and the signal's mean and covariance given the data."""
        (mean, covariance), seen = self.prior(), self.seen.ravel()
        among, residual = ((covariance + np.diag(self.nugget))[np.ix_(seen, seen)], (self.y.ravel() - mean)[seen])
        gain = np.linalg.solve(among, covariance[seen]).T
        misfit = residual @ np.linalg.solve(among, residual)
        log_likelihood = -0.5 * (seen.sum() * np.log(2 * np.pi) + np.linalg.slogdet(among)[1] + misfit)
        return log_likelihood, mean + gain @ residual, covariance - gain @ covariance[seen]


MODELS = [
    ("gp", ()),
    ("separable", (0.6,)),
    ("separable", (0.5, -0.3, 0.2)),
    ("ar", (0.6,)),
    ("ar", (0.7, -0.4)),
    ("gpp", (0.6,)),
    ("spde", (0.6,)),
    ("dlm", ()),
]
TERMS = [(), ("site",), ("spatial",), ("walk",), ("ar",), ("site", "spatial", "walk"), ("site", "spatial", "ar")]


def name(value):
    """An id for a parametrised test."""
    return "+".join(map(str, value)) or "none" if isinstance(value, tuple) else None


def assert_moments(draws, mean, covariance, limit=5.0):
    """Assert that (draw, point) values have these moments, to within `limit` Monte Carlo standard errors."""
    count, variance = len(draws), covariance.diagonal()
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(variance / count)).max() < limit
    errors = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert np.abs((np.cov(draws.T) - covariance) / errors).max() < limit + 0.5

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
RATIO, ANGLE, VERTICAL = 2.5, 30.0, 0.05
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


@dataclass(frozen=True)
class Part:
    """One field of a sum. Its `options` are "independent", "constant", "anisotropic" or "vertical"."""

    kind: str
    rho: tuple = ()
    options: tuple = ()

    @property
    def has_range(self):
        return not {"independent", "constant"} & set(self.options)


@dataclass
class World:
    """`fitted` sites are seen for `lengths` steps. Three more sites and `ahead` more steps are not."""

    kind: str
    rho: tuple = ()
    terms: tuple = ()  # of "site", "spatial", "walk", "ar", and for the errors "nugget", "drifting", "error"
    lengths: tuple = (6, 4)
    fitted: int = 7
    ahead: int = 2
    gaps: float = 0.2
    priors: dict = field(default_factory=dict)
    parts: tuple = ()  # if the `kind` is "sum"
    options: tuple = ()  # otherwise, those of its one part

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
        self.height, self.sd = rng.uniform(0, 900, self.sites), rng.uniform(0.1, 0.8, self.y.shape)
        self.cheap = np.arange(self.sites) % 2
        self.parts = self.parts or (Part(self.kind, self.rho, self.options),)
        self.meshes = {
            place: stb.mesh(self.xy, max_edge=(25 + 15 * place, 50 + 10 * place), offset=40)
            for place, part in enumerate(self.parts)
            if part.kind == "spde"
        }
        self.covariance, self.design = self._moments()

    def dataset(self, training):
        steps = self.past if training else np.ones(self.steps, dtype=bool)
        dates = pd.to_datetime([f"{2000 + each}-06-01" for each in self.segment]) + pd.to_timedelta(self.number, "D")
        values = {"a": self.a, "b": self.b, "sd": self.sd, "z": np.where(self.seen, self.y, np.nan)}
        coords = {
            "site": np.arange(self.sites),
            "time": dates,
            "x": ("site", self.xy[:, 0]),
            "y": ("site", self.xy[:, 1]),
            "height": ("site", self.height),
            "instrument": ("site", np.array(["monitor", "sensor"], dtype=object)[self.cheap]),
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

    def _model(self, place, **options):
        part = self.parts[place]
        stretches = {"anisotropic": True, "vertical": "height"}
        for option in part.options:
            options |= {option: stretches[option]} if option in stretches else {"covariance": option}
        return {
            "gp": lambda: stb.GP(**options),
            "separable": lambda: stb.Separable(len(part.rho), **options),
            "ar": lambda: stb.AR(len(part.rho), **options),
            "gpp": lambda: stb.GPP(KNOTS, **options),
            "spde": lambda: stb.SPDE(self.meshes[place], **options),
            "dlm": lambda: stb.DynamicLM(**options),
        }[part.kind]()

    @property
    def model(self):
        if self.kind != "sum":
            return self._model(0, site_effect="site" in self.terms)
        return stb.Sum({f"p{k}": self._model(k) for k in range(len(self.parts))}, site_effect="site" in self.terms)

    @property
    def errors(self):
        """The arguments that describe the errors."""
        given = {"nugget": {"nugget": "~ instrument"}, "drifting": {"nugget": "~ a"}, "error": {"error": "sd"}}
        return {key: value for term in self.terms for key, value in given.get(term, {}).items()}

    def fit(self, method="laplace", **options):
        options = {"priors": self.priors, "seed": 1, "progress": False, **self.errors, **options}
        return self.dataset(True).stbayes.fit(self.formula, self.model, method=method, **options)

    def _stretched(self, xy, heights, part):
        """The long axis points `ANGLE` degrees east of north."""
        if "anisotropic" in part.options:
            along = np.array([np.sin(np.radians(ANGLE)), np.cos(np.radians(ANGLE))])
            xy = np.column_stack([xy @ along / RATIO**0.5, xy @ [along[1], -along[0]] * RATIO**0.5])
        return np.column_stack([xy, VERTICAL * heights]) if "vertical" in part.options else xy

    def space(self, decay, place=None):
        """The correlation of a part, or by default of the site terms, which the first part with a range holds."""
        if place is None:
            place = next((k for k, part in enumerate(self.parts) if part.has_range), None)
        part = Part("gp") if place is None else self.parts[place]
        if not part.has_range:
            return np.eye(self.sites) if "independent" in part.options else np.ones((self.sites, self.sites))
        xy = self._stretched(self.xy, self.height, part)
        if part.kind == "spde":
            mesh = self.meshes[place]
            mass, stiffness = type(mesh)(self._stretched(mesh.vertices, None, part), mesh.triangles).matrices()
            kappa, g, weights = 2 * decay, stiffness.toarray(), mesh.project(self.xy, None).toarray()
            precision = (kappa**4 * np.diag(mass) + 2 * kappa**2 * g + g / mass @ g) / (4 * np.pi * kappa**2)
            return weights @ np.linalg.solve(precision, weights.T)
        if part.kind == "gpp":
            knots = self._stretched(KNOTS, self.height[cdist(KNOTS, self.xy[: self.fitted]).argmin(axis=1)], part)
            cross = np.exp(-decay * cdist(xy, knots))
            return cross @ np.linalg.solve(np.exp(-decay * cdist(knots, knots)), cross.T)
        return np.exp(-decay * cdist(xy, xy))

    def _walking_field(self):
        count, whole = max(self.lengths), self.whole
        sills, decays = np.linspace(0.5, 0.2, count), np.linspace(0.01, 0.03, count)
        self.priors.update(sill=sills, decay=decays)
        total = 0
        for step in range(max(whole)):
            reached = block_diag(*[np.outer(np.arange(n) >= step, np.arange(n) >= step) for n in whole])
            k = min(step, count - 1)
            total = total + sills[k] * np.kron(self.space(decays[k]), reached)
        return total

    def _field(self, place):
        part, whole = self.parts[place], self.whole
        rho, sill, decay = list(part.rho), 0.7 / (1 + place), 0.02 * (1 + place)
        own = {"anisotropy": RATIO, "angle": ANGLE} if "anisotropic" in part.options else {}
        own |= {"vertical_scale": VERTICAL} if "vertical" in part.options else {}
        if part.kind == "dlm":
            self.priors.update(own)
            return self._walking_field()
        own |= {"sill": sill} | ({"decay": decay} if part.has_range else {}) | ({"rho": rho} if rho else {})
        if part.kind in ("ar", "gpp"):
            own["initial_sill"] = initial = np.linspace(0.4, 1.5, len(whole))
            blocks = [
                sill * response_matrix(rho, n) @ response_matrix(rho, n).T
                + v * np.outer(from_start(rho, n), from_start(rho, n))
                for n, v in zip(whole, initial, strict=True)
            ]
        else:
            blocks = [sill * (stationary(rho, n) if rho else np.eye(n)) for n in whole]
        self.priors.update({f"{key}[p{place}]" if self.kind == "sum" else key: value for key, value in own.items()})
        return np.kron(self.space(decay, place), block_diag(*blocks))

    def _nugget(self):
        if "nugget" in self.errors:
            self.priors["log_nugget"] = [-1.5, 0.8]
            nugget = np.exp(-1.5 + 0.8 * (self.a if "drifting" in self.terms else self.cheap[:, None]))
        elif self.kind == "dlm" and not self.errors:
            self.priors["nugget"] = each = np.linspace(0.2, 0.4, max(self.lengths))
            nugget = each[np.minimum(self.number, len(each) - 1)]
        else:
            self.priors["nugget"] = nugget = 0.3
        return (nugget + self.sd**2 * ("error" in self.terms)).ravel()

    def _moments(self):
        priors, sites, whole = self.priors, self.sites, self.whole
        self.fields, self.nugget = [self._field(place) for place in range(len(self.parts))], self._nugget()
        covariance, inner = sum(self.fields), np.zeros((self.y.size,) * 2)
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

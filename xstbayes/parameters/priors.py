"""Prior distributions, for ``fit(priors={...})``. A plain number fixes a parameter instead.

Examples
--------
>>> import xstbayes as stb
>>> priors = {"decay": stb.priors.Gamma(2, 1), "rho": stb.priors.PCCorrelation(0, 0.9), "nugget": 0.1}
>>> round(float(stb.priors.PCVariance(3, 0.05).quantile(0.95)), 6)
9.0
"""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import special

from xstbayes._types import Array

__all__ = [
    "LKJ",
    "Discrete",
    "Gamma",
    "InverseGamma",
    "InverseWishart",
    "LogNormal",
    "LogRayleigh",
    "Normal",
    "PCCorrelation",
    "PCRange",
    "PCVariance",
    "Prior",
    "Uniform",
]

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
# A penalised-complexity rate is sought between these, which reach to within this of the least possible alpha.
_RATES, _ALPHA_MARGIN = (1e-9, 1e12), 1e-6


@dataclass(frozen=True)
class Prior:
    """A distribution of one number, with a log density and a quantile function."""

    _positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            value, low = getattr(self, field.name), 0 if field.name in self._positive else -math.inf
            high = 1 if field.name == "alpha" else math.inf
            if not isinstance(value, Real) or not low < float(value) < high:
                raise ValueError(
                    f"{type(self).__name__} needs {field.name} to be a number in ({low}, {high}), not {value!r}."
                )
            object.__setattr__(self, field.name, float(value))

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest possible value."""
        return 0.0, math.inf

    def logpdf(self, x: Any) -> Any:
        """Return the log density at values inside the support."""
        raise NotImplementedError

    def quantile(self, p: Any) -> Any:
        """Return the values below which the shares `p` of the prior lie."""
        raise NotImplementedError


@dataclass(frozen=True)
class Normal(Prior):
    """The normal distribution. On a bounded parameter it is cut off at the bounds."""

    mean: float
    sd: float
    _positive = ("sd",)

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def logpdf(self, x: Any) -> Any:
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - math.log(self.sd) - _HALF_LOG_2PI

    def quantile(self, p: Any) -> Any:
        return self.mean + self.sd * special.ndtri(p)


@dataclass(frozen=True)
class LogNormal(Prior):
    """The logarithm is normal, with mean `mu` and standard deviation `sigma`."""

    mu: float
    sigma: float
    _positive = ("sigma",)

    def logpdf(self, x: Any) -> Any:
        log = np.log(x)
        return -0.5 * ((log - self.mu) / self.sigma) ** 2 - log - math.log(self.sigma) - _HALF_LOG_2PI

    def quantile(self, p: Any) -> Any:
        return np.exp(self.mu + self.sigma * special.ndtri(p))


@dataclass(frozen=True)
class LogRayleigh(Prior):
    """For a ratio of at least 1, whose logarithm is the length of two normals with standard deviation `sigma`."""

    sigma: float
    _positive = ("sigma",)

    @property
    def support(self) -> tuple[float, float]:
        return 1.0, math.inf

    def logpdf(self, x: Any) -> Any:
        log = np.log(x)
        return np.log(log / self.sigma**2) - 0.5 * (log / self.sigma) ** 2 - log

    def quantile(self, p: Any) -> Any:
        return np.exp(self.sigma * np.sqrt(-2 * np.log1p(-np.asarray(p))))


@dataclass(frozen=True)
class Gamma(Prior):
    """The gamma distribution, of mean ``shape / rate``."""

    shape: float
    rate: float
    _positive = ("shape", "rate")

    def logpdf(self, x: Any) -> Any:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return (self.shape - 1) * np.log(x) - self.rate * x + constant

    def quantile(self, p: Any) -> Any:
        return special.gammaincinv(self.shape, p) / self.rate


@dataclass(frozen=True)
class InverseGamma(Prior):
    """The reciprocal is ``Gamma(shape, rate=scale)``."""

    shape: float
    scale: float
    _positive = ("shape", "scale")

    def logpdf(self, x: Any) -> Any:
        constant = self.shape * math.log(self.scale) - math.lgamma(self.shape)
        return -(self.shape + 1) * np.log(x) - self.scale / x + constant

    def quantile(self, p: Any) -> Any:
        return self.scale / special.gammainccinv(self.shape, p)


@dataclass(frozen=True)
class Uniform(Prior):
    """Every value from `low` to `high` is as likely."""

    low: float
    high: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low >= self.high:
            raise ValueError(f"Uniform needs low below high, not {self.low} and {self.high}.")

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def logpdf(self, x: Any) -> Any:
        return 0.0 * x - math.log(self.high - self.low)

    def quantile(self, p: Any) -> Any:
        return self.low + (self.high - self.low) * np.asarray(p)


@dataclass(frozen=True)
class Discrete(Prior):
    """Each of the `values` is as likely."""

    values: Any

    def __post_init__(self) -> None:
        values = np.asarray(self.values, dtype=float)
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise ValueError(f"Discrete needs a list of numbers, not {self.values!r}.")
        if len(np.unique(values)) < len(values):
            raise ValueError("Discrete has a value twice. List each once.")
        object.__setattr__(self, "values", tuple(np.sort(values).tolist()))

    @property
    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    def logpdf(self, x: Any) -> Any:
        return np.where(np.isin(x, self.values), -math.log(len(self.values)), -np.inf)

    def quantile(self, p: Any) -> Any:
        count = len(self.values)
        return np.take(self.values, np.minimum((np.asarray(p) * count).astype(int), count - 1))


@dataclass(frozen=True)
class PCVariance(Prior):
    """For a variance whose standard deviation is exponential, with ``P(sd > u) = alpha`` (Simpson et al. 2017)."""

    u: float
    alpha: float
    _positive = ("u", "alpha")

    def logpdf(self, x: Any) -> Any:
        rate = -math.log(self.alpha) / self.u
        return math.log(rate / 2) - rate * x**0.5 - 0.5 * np.log(x)

    def quantile(self, p: Any) -> Any:
        return (self.u * np.log1p(-np.asarray(p)) / math.log(self.alpha)) ** 2


@dataclass(frozen=True)
class PCRange(Prior):
    """For a range whose reciprocal is exponential, with ``P(range < r) = alpha`` (Fuglstad et al. 2019)."""

    r: float
    alpha: float
    _positive = ("r", "alpha")

    def logpdf(self, x: Any) -> Any:
        rate = -math.log(self.alpha) * self.r
        return math.log(rate) - rate / x - 2 * np.log(x)

    def quantile(self, p: Any) -> Any:
        return self.r * math.log(self.alpha) / np.log(p)


@dataclass(frozen=True)
class PCCorrelation(Prior):
    """For ρ where √(1 − ρ) is exponential, cut off at √2, with ``P(ρ > u) = alpha`` (Sørbye and Rue 2017)."""

    u: float
    alpha: float
    _positive = ("alpha",)

    def __post_init__(self) -> None:
        from scipy.optimize import brentq

        super().__post_init__()
        if not -1 < self.u < 1:
            raise ValueError(f"PCCorrelation needs u between -1 and 1, not {self.u}.")
        least = math.sqrt((1 - self.u) / 2)
        if self.alpha <= least + _ALPHA_MARGIN:
            raise ValueError(
                f"PCCorrelation shrinks toward 1, so with u={self.u} alpha must exceed {least:.3f}. "
                "Raise alpha or u, or use Uniform(-1, 1)."
            )
        near, far = math.sqrt(1 - self.u), math.sqrt(2)
        rate = brentq(lambda r: math.expm1(-r * near) / math.expm1(-r * far) - self.alpha, *_RATES)
        self._rate: float
        object.__setattr__(self, "_rate", rate)

    @property
    def support(self) -> tuple[float, float]:
        return -1.0, 1.0

    def logpdf(self, x: Any) -> Any:
        mass = -math.expm1(-self._rate * math.sqrt(2))
        return math.log(self._rate / (2 * mass)) - self._rate * (1 - x) ** 0.5 - 0.5 * np.log1p(-x)

    def quantile(self, p: Any) -> Any:
        share = (1 - np.asarray(p)) * math.expm1(-self._rate * math.sqrt(2))
        return 1 - (np.log1p(share) / self._rate) ** 2


@dataclass(frozen=True)
class LKJ(Prior):
    """For a correlation matrix, with a density in proportion to its determinant to the power ``eta − 1``.

    At 1 every matrix is as likely, and more favours weak correlations (Lewandowski, Kurowicka and Joe 2009).
    """

    eta: float
    _positive = ("eta",)

    @property
    def support(self) -> tuple[float, float]:
        return -1.0, 1.0

    def logpdf(self, x: Any) -> Any:
        return special.xlog1py(self.eta - 1, -np.square(x)) - special.betaln(0.5, self.eta)

    def quantile(self, p: Any) -> Any:
        return 2 * special.betaincinv(self.eta, self.eta, p) - 1


@dataclass(frozen=True)
class InverseWishart:
    """For a covariance matrix. `scale` is a matrix, its diagonal, or a number times the identity."""

    df: float
    scale: Any

    def __post_init__(self) -> None:
        scale = np.asarray(self.scale, dtype=float)
        covariance_matrix(scale, len(scale) if scale.ndim else 1, "InverseWishart's scale")
        if not isinstance(self.df, Real) or not 0 < float(self.df) < math.inf:
            raise ValueError(f"InverseWishart needs df to be a number above 0, not {self.df!r}.")
        object.__setattr__(self, "scale", scale.tolist())


def covariance_matrix(given: Any, size: int, name: str) -> Array:
    """Return a (size, size) covariance from itself, its diagonal or a multiple of the identity."""
    given = np.asarray(given, dtype=float)
    if given.shape not in ((), (size,), (size, size)):
        raise ValueError(f"{name} must be a number, {size} numbers or a {size} × {size} matrix, not {given.shape}.")
    matrix = given if given.ndim == 2 else given * np.eye(size)
    if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError(f"{name} must be symmetric and positive definite.")
    return matrix

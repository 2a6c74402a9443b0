"""Correlation functions of h = decay × distance, and their spectra."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from xstbayes._types import Array

Curve = Callable[[Array, Any], Array]

_NEGLIGIBLE = 0.05  # the correlation at the range, by convention
_STEP = 1 / 32  # the spacing of the Matérn table, in log u
_LOWEST = -14.0  # its start, below which so few distances fall that each can have a Bessel function
_BLOCK = 2**14  # elements that stay in the processor's cache
_TABLE_FROM = 2000  # elements, from which building the table costs less than a Bessel function for each
_BESSEL_UP_TO = 25.0  # smoothness, above which K overflows where the correlation is not yet 1
# The range is first sought between these log distances, which hold it for the usual correlations, then out to this.
_USUAL_LOG_REACH, _FARTHEST_LOG_REACH = (-0.5, 1.25), 500
_REACH_TOLERANCE = 1e-13  # so that a range turned into a decay comes back the same
# Distances are capped where the correlation is already 0, so that their squares and products stay finite.
_GAUSSIAN_CAP, _MATERN_CAP, _LARGEST_SQUARED = 40.0, 1000.0, 1e150
# The Matérn is 1, to rounding, below these distances: at a smoothness of 1 or more, and at any other.
_SMOOTH_FLOOR, _ROUGH_FLOOR = 1e-10, 1e-150
_HIGHEST = 5.0  # the end of the Matérn table, in log u, beyond which the correlation is 0
# The trapezium rule's points, in standard deviations of log t. Its lower tail is the longer.
_MIXTURE_POINTS = np.arange(-12, 9, 0.6)
# The edges of a spectrum's table, in log k: fine where spectra oscillate, and wider out to the heaviest tails.
_LOG_WAVENUMBERS = 2 + 2.5 * np.sinh(np.linspace(-5, 5, 2**14 + 1))


@dataclass(frozen=True)
class Correlation:
    """A correlation function that is valid in three dimensions.

    Attributes
    ----------
    name : str
    function : callable
        ``function(h, smoothness)``, which falls from 1 at h = 0.
    smooth : bool
        Whether it is smooth at zero, and so needs chordal distance on a sphere.
    shaped : bool
        Whether it takes a smoothness.
    spectrum : callable, optional
        ``spectrum(k, smoothness)``, proportional to the density of the wavenumber in three dimensions.

    Examples
    --------
    >>> correlation("spherical")(np.array([0.0, 0.5, 2.0])).tolist()
    [1.0, 0.3125, 0.0]
    """

    name: str
    function: Curve
    smooth: bool = False
    shaped: bool = False
    spectrum: Curve | None = None

    def __call__(self, h: Array, smoothness: float | None = None) -> Array:
        """Return the correlation at h = decay × distance, as a new array."""
        return self.function(h, self._shape(smoothness))

    def _shape(self, smoothness: float | None) -> float | None:
        if not self.shaped:
            return None
        if smoothness is None or not 0 < smoothness < math.inf:
            raise ValueError(f"The {self.name} correlation needs a smoothness above 0, not {smoothness}.")
        return float(smoothness)

    def reach(self, smoothness: float | None = None) -> float:
        """Return the h at which the correlation falls to 0.05, so that range = reach / decay."""
        return _reach(self.function, self._shape(smoothness))

    def wavenumbers(self, u: Array, smoothness: float | None = None) -> Array:
        """Return the quantiles at `u` of the wavenumber k for which C(h) = E[sin(kh) / kh]."""
        if self.spectrum is None:
            raise NotImplementedError(
                f"The {self.name} correlation has no spectrum, which joint draws at many places need. "
                "Give it one, or predict at fewer places."
            )
        log_odds, log_k = _quantiles(self.spectrum, self._shape(smoothness))
        return np.exp(np.interp(special.logit(u), log_odds, log_k))


@lru_cache(maxsize=4096)
def _reach(function: Curve, smoothness: float | None) -> float:
    from scipy.optimize import brentq

    def excess(log_h: float) -> float:
        return float(function(np.array([math.exp(log_h)]), smoothness)[0]) - _NEGLIGIBLE

    low, high = _USUAL_LOG_REACH
    while excess(low) < 0:
        low, high = 2 * low, low
        if low < -_FARTHEST_LOG_REACH:
            return math.exp(high)
    while excess(high) > 0:
        low, high = high, 2 * high
        if high > _FARTHEST_LOG_REACH:
            return math.exp(low)
    return math.exp(brentq(excess, low, high, xtol=_REACH_TOLERANCE))


@lru_cache(maxsize=32)
def _quantiles(spectrum: Curve, smoothness: float | None) -> tuple[Array, Array]:
    """Tabulate log k against the log odds of a smaller wavenumber, which keeps both tails accurate."""
    edges = _LOG_WAVENUMBERS
    k = np.exp((edges[1:] + edges[:-1]) / 2)
    with np.errstate(all="ignore"):
        mass = np.nan_to_num(spectrum(k, smoothness) * k * np.diff(edges), posinf=0.0)
        log_odds = np.log(np.cumsum(mass)[:-1]) - np.log(np.cumsum(mass[::-1])[-2::-1])
    keep = np.isfinite(log_odds)
    return log_odds[keep], edges[1:-1][keep]


def _exponential(h: Array, _: None) -> Array:
    return np.exp(-h)


def _gaussian(h: Array, _: None) -> Array:
    return np.exp(-np.square(np.minimum(h, _GAUSSIAN_CAP)))


def _spherical(h: Array, _: None) -> Array:
    h = np.minimum(h, 1.0)
    return np.square(1 - h) * (1 + h / 2)


def _cubic(h: Array, _: None) -> Array:
    # Factored, the polynomial is exactly 0 at 1 and never negative.
    h = np.minimum(h, 1.0)
    return np.square(np.square(1 - h)) * (1 + h * (4 + h * (3 + 0.75 * h)))


def _cauchy(h: Array, smoothness: float) -> Array:
    return np.exp(-smoothness * np.log1p(np.square(np.minimum(h, _LARGEST_SQUARED))))


def _matern(h: Array, smoothness: float) -> Array:
    if smoothness > _BESSEL_UP_TO:
        return _matern_mixture(h, smoothness)
    scale = 2 * math.sqrt(smoothness)
    u = np.minimum(h, _MATERN_CAP / scale, dtype=float) * scale
    if smoothness == 0.5:
        return np.exp(-u)
    if smoothness == 1.5:
        return (1 + u) * np.exp(-u)
    if smoothness == 2.5:
        return (1 + u * (1 + u / 3)) * np.exp(-u)
    if smoothness == 1 or u.size < _TABLE_FROM:
        return _matern_bessel(u, smoothness)
    flat = u.reshape(-1)
    for start in range(0, flat.size, _BLOCK):
        flat[start : start + _BLOCK] = _look_up(flat[start : start + _BLOCK], smoothness)
    return flat.reshape(u.shape)


def _matern_bessel(u: Array, smoothness: float) -> Array:
    floor = _SMOOTH_FLOOR if smoothness >= 1 else _ROUGH_FLOOR
    safe = np.maximum(u, floor)
    if smoothness == 1:
        values = safe * special.k1(safe)
    else:
        values = 2 / math.gamma(smoothness) * (safe / 2) ** smoothness * special.kv(smoothness, safe)
    return np.where(u <= floor, 1.0, np.minimum(values, 1.0))


def _matern_mixture(h: Array, smoothness: float) -> Array:
    """Return E[exp(−h² ν / t)] for t ~ Gamma(ν), by the trapezium rule in log t."""
    nodes = _MIXTURE_POINTS / math.sqrt(smoothness)
    weights = np.exp(smoothness * (nodes - np.expm1(nodes)))
    squares = np.square(np.minimum(h, _MATERN_CAP, dtype=float))
    total = sum(w * np.exp(-math.exp(-node) * squares) for node, w in zip(nodes, weights, strict=True))
    return np.asarray(total) / sum(weights)


@lru_cache(maxsize=64)
def _matern_table(smoothness: float) -> Array:
    """Return the (6, interval) coefficients of quintics in log u that match C and two derivatives."""
    u = np.exp(np.arange(_LOWEST, _HIGHEST, _STEP))
    value = _matern_bessel(u, smoothness)
    # Bessel's recurrence gives the first derivative, and his differential equation the second.
    first = 2 * smoothness * (value - _matern_bessel(u, smoothness + 1))
    second = 2 * smoothness * first + u**2 * value
    first, second = first * _STEP, second * _STEP**2
    start = np.array([value[:-1], first[:-1], second[:-1] / 2])
    left = [np.diff(value) - start[1] - start[2], np.diff(first) - second[:-1], np.diff(second)]
    table = np.vstack([start, np.array([[10, -4, 0.5], [-15, 7, -1], [6, -3, 0.5]]) @ left])
    table[:, -1] = 0  # the last interval stands for every larger u
    return table


def _look_up(u: Array, smoothness: float) -> Array:
    table = _matern_table(smoothness)
    lowest = math.exp(_LOWEST)
    place = (np.log(np.fmax(u, lowest)) - _LOWEST) / _STEP
    index = np.minimum(place.astype(np.intp), table.shape[1] - 1)
    place -= index
    out = table[5].take(index)
    for row in table[4::-1]:
        out *= place
        out += row.take(index)
    below = np.flatnonzero(~(u >= lowest))
    out[below] = _matern_bessel(u[below], smoothness)
    return out


def _exponential_spectrum(k: Array, _: None) -> Array:
    return np.square(k / (1 + k**2))


def _gaussian_spectrum(k: Array, _: None) -> Array:
    return k**2 * np.exp(-(k**2) / 4)


def _spherical_spectrum(k: Array, _: None) -> Array:
    return np.square(special.spherical_jn(1, k / 2))


def _cubic_spectrum(k: Array, _: None) -> Array:
    return np.square(special.spherical_jn(2, k / 2) / k)


def _cauchy_spectrum(k: Array, smoothness: float) -> Array:
    power = (smoothness + 0.5) * np.log(k / 2) - k - math.lgamma(smoothness)
    return np.exp(power + np.log(special.kve(smoothness - 1.5, k)))


def _matern_spectrum(k: Array, smoothness: float) -> Array:
    return np.exp(2 * np.log(k) - (smoothness + 1.5) * np.log1p(k**2 / (4 * smoothness)))


CORRELATIONS = {
    each.name: each
    for each in (
        Correlation("exponential", _exponential, spectrum=_exponential_spectrum),
        Correlation("gaussian", _gaussian, smooth=True, spectrum=_gaussian_spectrum),
        Correlation("spherical", _spherical, spectrum=_spherical_spectrum),
        Correlation("matern", _matern, smooth=True, shaped=True, spectrum=_matern_spectrum),
        Correlation("cubic", _cubic, smooth=True, spectrum=_cubic_spectrum),
        Correlation("cauchy", _cauchy, smooth=True, shaped=True, spectrum=_cauchy_spectrum),
    )
}


def correlation(name: str) -> Correlation:
    """Return the correlation function of that name.

    Examples
    --------
    >>> round(correlation("exponential").reach(), 3)
    2.996
    """
    if not isinstance(name, str) or name not in CORRELATIONS:
        raise ValueError(f"Unknown covariance {name!r}. Choose from {list(CORRELATIONS)}.")
    return CORRELATIONS[name]

"""Smooth temporal patterns of gappy series, on plain arrays."""

import numpy as np
from scipy import linalg

from xstbayes._types import Array

_MOST_KNOTS = 400  # enough for a smooth function, and the cost grows with their cube
_SETTLED = 1e-4  # the largest change in a filled gap, in standard deviations
_MOST_ROUNDS = 200  # after which the gaps change too slowly to matter
_RANK = 1e-12  # an eigenvalue under this share of the largest is rounding
_PENALTIES = np.geomspace(1e-2, 1e10, 241)[:, None]  # that are tried: from nearly none, to a straight line


def regress(design: Array, series: Array) -> tuple[Array, Array]:
    """Regress each column of (time, site) series, with gaps, on a (time, k) design.

    Return the (site, k) coefficients, and the (site, k, k) Gram matrices of each site's observed steps.
    """
    seen = ~np.isnan(series)
    k = design.shape[1]
    grams = (seen.T @ (design[:, :, None] * design[:, None, :]).reshape(-1, k * k)).reshape(-1, k, k)
    moments = np.where(seen, series, 0).T @ design
    return (np.linalg.pinv(grams, _RANK, hermitian=True) @ moments[..., None])[..., 0], grams


def with_constant(columns: Array) -> Array:
    """Return (time, k) columns with a column of ones before them."""
    return np.column_stack([np.ones(len(columns)), columns])


def _leading(matrix: Array, count: int) -> Array:
    """Return the leading left singular vectors, by way of the smaller Gram matrix."""
    tall = matrix.shape[0] > matrix.shape[1]
    gram = matrix.T @ matrix if tall else matrix @ matrix.T
    squares, vectors = linalg.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))
    if squares[0] < _RANK * squares[-1]:
        raise ValueError(f"The series hold fewer than {count} distinct patterns. Ask for fewer functions.")
    vectors = matrix @ vectors / np.sqrt(squares) if tall else vectors
    return vectors[:, ::-1]


def patterns(series: Array, count: int) -> Array:
    """Return the (time, count) leading singular vectors of standardised (time, site) series with gaps.

    Every step must have a value. Gaps are filled by regression on the vectors, until that settles.
    """
    series = (series - np.nanmean(series, axis=0)) / np.nanstd(series, axis=0, ddof=1)
    gaps = np.isnan(series)
    vectors = np.nanmean(series, axis=1, keepdims=True)
    filled = np.where(gaps, 0, series)
    for _ in range(_MOST_ROUNDS):
        design = with_constant(vectors)
        previous, filled = filled, np.where(gaps, design @ regress(design, series)[0].T, series)
        vectors = _leading(filled, count)
        if design.shape[1] > count and np.abs(filled - previous).max() < _SETTLED:
            break
    return vectors


class Smoother:
    """Cubic smoothing splines through values at given times, as smooth as generalised cross-validation asks.

    One eigendecomposition serves every series and every amount of smoothing.
    """

    def __init__(self, times: Array) -> None:
        from scipy.interpolate import BSpline

        self._start, self._span = times[0], times[-1] - times[0]
        x = (times - self._start) / self._span
        breaks = x[np.linspace(0, len(x) - 1, min(len(x), _MOST_KNOTS)).round().astype(int)]
        self._knots = np.pad(breaks, 3, mode="edge")
        self._design = BSpline.design_matrix(x, self._knots, 3)
        # Second derivatives are linear between knots, so two Gauss points integrate their products exactly.
        widths = np.diff(breaks)[:, None]
        nodes = breaks[:-1, None] + widths * (0.5 + np.array([-1, 1]) / np.sqrt(12))
        bends = BSpline(self._knots, np.eye(len(breaks) + 2), 3)(nodes, nu=2) * np.sqrt(widths / 2)[..., None]
        bends = bends.reshape(-1, len(breaks) + 2)
        gram = (self._design.T @ self._design).toarray()
        penalty = bends.T @ bends
        penalty *= np.trace(gram) / np.trace(penalty)
        shares, self._modes = linalg.eigh(gram, gram + penalty)
        self._shares = shares.clip(0, 1)

    def __call__(self, values: Array, times: Array) -> Array:
        """Return (time, k) values smoothed, at other times. Past either end they keep the end's value."""
        from scipy.interpolate import BSpline

        loads = self._modes.T @ (self._design.T @ values)
        shares = self._shares
        gains = 1 / (shares + _PENALTIES * (1 - shares))
        squares = np.square(values).sum(axis=0) - (2 * gains - shares * gains**2) @ np.square(loads)
        freedom = gains @ shares
        best = (squares.clip(0) / np.square(len(values) - freedom)[:, None]).argmin(axis=0)
        spline = BSpline(self._knots, self._modes @ (gains[best].T * loads), 3)
        return spline(((times - self._start) / self._span).clip(0, 1))

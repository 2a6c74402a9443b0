"""Many independent series, each with the banded precision `P = Q + diag(shift)`.

Q is the precision of a process in time, and a series' shift is the precision that its data add at each step. The
series are laid end to end as one banded matrix, so that one LAPACK call factorises them all as `P = L D Lᵀ`. L has a
unit diagonal, and D holds the *pivots*. The bands are zero where one series meets the next.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from xstbayes._types import Array
from xstbayes.gaussian.linalg import check_info


class Series:
    """The factors L D Lᵀ of all the precisions.

    `bands` are those of Q, with `bands[k, t] = Q[t, t + k]`, and `shifts` is (series, step or 1).
    """

    def __init__(self, bands: Array, shifts: Array) -> None:
        self._bands = bands
        self._shape = (len(shifts), bands.shape[1])
        self._diagonal = (bands[0] + shifts).ravel()
        self.order = len(bands) - 1 if self._diagonal.size > 1 else 0
        # L is held as (lag, series · step): `_below[k − 1, t] = L[t + k, t]`.
        if self.order == 0:
            self._pivots = self._diagonal
            self._below = np.zeros((0, self._diagonal.size))
        elif self.order == 1:
            self._pivots, below, info = lapack.dpttrf(self._diagonal, self._off_diagonal())
            check_info(info)
            self._below = np.append(below, 0.0)[None]
        else:
            all_bands = np.tile(bands, len(shifts))
            all_bands[0] = self._diagonal
            self._cholesky, info = lapack.dpbtrf(all_bands, lower=1)
            check_info(info)
            self._pivots = self._cholesky[0] ** 2
            self._below = self._cholesky[1:] / self._cholesky[0]
        self.logdet = float(np.log(self._pivots).sum())

    def _off_diagonal(self) -> Array:
        """Return the band next to the diagonal, through all the series."""
        series_count, _ = self._shape
        return np.tile(self._bands[1], series_count)[:-1]

    def solve(self, values: Array) -> Array:
        """Return `P⁻¹ values`, for (column, series, step) values."""
        right = values.reshape(len(values), -1)
        if self.order == 0:
            solved = right / self._pivots
        elif self.order == 1:
            solved = lapack.dpttrs(self._pivots, self._below[0, :-1], right.T)[0].T
        else:
            solved = lapack.dpbtrs(self._cholesky, right.T, lower=1)[0].T
        return solved.reshape(values.shape)

    @cached_property
    def _root_pivots(self) -> Array:
        return np.sqrt(self._pivots)

    def draw(self, weighted_data: Array, rng: np.random.Generator) -> Array:
        """Draw (column, series, step) values that have the precision P, and the mean `P⁻¹ weighted_data`.

        The draw is `P⁻¹ (weighted_data + L √D e)` for white e, since `L √D e` has the covariance P.
        """
        noise = rng.standard_normal((len(weighted_data), len(self._pivots)))
        noise *= self._root_pivots
        right = weighted_data.reshape(noise.shape) + noise
        for lag, below in enumerate(self._below, 1):
            right[:, lag:] += below[:-lag] * noise[:, :-lag]
        return self.solve(right).reshape(weighted_data.shape)

    def covariances(self) -> tuple[Array, Array]:
        """Return `C = P⁻¹` for series of order 0 or 1, as (series, step) variances and ratios.

        For t < u, `C[t, u] = ratio[t] · C[t + 1, u]`.
        """
        assert self.order <= 1
        if self.order == 0:
            return 1 / self._pivots.reshape(self._shape), np.zeros(self._shape)
        # A pivot is the diagonal less what the earlier steps take. Taking the later steps' part too leaves 1 / C[t, t].
        pivots_from_end = lapack.dpttrf(self._diagonal[::-1], self._off_diagonal()[::-1])[0][::-1]
        variances = 1 / (self._pivots + pivots_from_end - self._diagonal).reshape(self._shape)
        return variances, -self._below.reshape(self._shape)

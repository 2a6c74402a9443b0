"""Many independent series, each with the banded precision `Q + diag(shift)`."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from xstbayes._types import Array
from xstbayes.gaussian.linalg import check_info


class Series:
    """The factors L D Lᵀ of all the precisions, laid end to end as one banded matrix.

    `bands` are those of Q, and `shifts` is (series, step or 1).
    """

    def __init__(self, bands: Array, shifts: Array) -> None:
        self._diagonal = (bands[0] + shifts).ravel()
        self._bands, self._shape = bands, (len(shifts), bands.shape[1])
        self.order = len(bands) - 1 if self._diagonal.size > 1 else 0
        if self.order == 0:
            self._pivots, self._below = self._diagonal, np.zeros((0, self._diagonal.size))
        elif self.order == 1:
            self._pivots, below, info = lapack.dpttrf(self._diagonal, self._beside())
            check_info(info)
            self._below = np.append(below, 0.0)[None]
        else:
            stacked = np.tile(bands, len(shifts))
            stacked[0] = self._diagonal
            self._lower, info = lapack.dpbtrf(stacked, lower=1)
            check_info(info)
            self._pivots, self._below = self._lower[0] ** 2, self._lower[1:] / self._lower[0]
        self.logdet = float(np.log(self._pivots).sum())

    def _beside(self) -> Array:
        return np.tile(self._bands[1], self._shape[0])[:-1]

    def solve(self, values: Array) -> Array:
        """Solve for (column, series, step) values."""
        right = values.reshape(len(values), -1)
        if self.order == 0:
            solved = right / self._pivots
        elif self.order == 1:
            solved = lapack.dpttrs(self._pivots, self._below[0, :-1], right.T)[0].T
        else:
            solved = lapack.dpbtrs(self._lower, right.T, lower=1)[0].T
        return solved.reshape(values.shape)

    @cached_property
    def _by_step(self) -> tuple[Array, Array]:
        below = self._below.reshape(self.order, *self._shape).mT
        return np.ascontiguousarray(below), np.ascontiguousarray(1 / self._pivots.reshape(self._shape).T)

    def solve_by_step(self, values: Array) -> Array:
        """Solve in place for (step, column, series) values, in their own precision.

        It takes all the series a step at a time, which is several times faster than `solve` when they are many.
        """
        below, scales = (each.astype(values.dtype, copy=False) for each in self._by_step)
        steps, product = len(values), np.empty_like(values[0])
        for step in range(steps):
            for lag in range(1, min(self.order, step) + 1):
                values[step] -= np.multiply(below[lag - 1, step - lag], values[step - lag], out=product)
        for step in reversed(range(steps)):
            values[step] *= scales[step]
            for lag in range(1, min(self.order, steps - 1 - step) + 1):
                values[step] -= np.multiply(below[lag - 1, step], values[step + lag], out=product)
        return values

    def draw(self, pulls: Array, rng: np.random.Generator) -> Array:
        """Draw (column, series, step) values that have this precision P, and the mean `P⁻¹ pulls`."""
        white = rng.standard_normal((len(pulls), len(self._pivots)))
        white *= self._roots
        right = pulls.reshape(white.shape) + white
        for lag, below in enumerate(self._below, 1):
            right[:, lag:] += below[:-lag] * white[:, :-lag]
        return self.solve(right).reshape(pulls.shape)

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self._pivots)

    def covariances(self) -> tuple[Array, Array]:
        """Return the inverse C of series of order 0 or 1, as (series, step) variances and ratios.

        For t < u, `C[t, u] = ratio[t] · C[t + 1, u]`.
        """
        assert self.order <= 1
        if self.order == 0:
            return 1 / self._pivots.reshape(self._shape), np.zeros(self._shape)
        # Eliminating from both ends leaves each step's own precision.
        from_end = lapack.dpttrf(self._diagonal[::-1], self._beside()[::-1])[0][::-1]
        return 1 / (self._pivots + from_end - self._diagonal).reshape(self._shape), -self._below.reshape(self._shape)

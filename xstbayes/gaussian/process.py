"""Processes in time. Steps lie on the last axis, with the segments end to end."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import invert_each

_BLOCK = 32
_LAGS = np.arange(_BLOCK) - np.arange(_BLOCK)[:, None]


def segment_slices(lengths: tuple[int, ...]) -> list[slice]:
    """Return each segment's place on the step axis."""
    slices, start = [], 0
    for length in lengths:
        slices.append(slice(start, start + length))
        start += length
    return slices


def step_numbers(lengths: tuple[int, ...]) -> Array:
    """Return each step's number within its segment, from 0."""
    return np.concatenate([np.arange(length) for length in lengths])


class Recursion:
    """The filter `x_t += Σ ρ_k x_{t−k}`, applied a block of steps at a time as matrix products."""

    def __init__(self, rho: Array) -> None:
        self.rho = rho
        self.order = order = len(rho)
        if order == 1:
            impulse = rho ** np.arange(_BLOCK)
        else:
            impulse = np.eye(1, _BLOCK)[0]
            for step in range(1, _BLOCK):
                impulse[step] = rho[:step] @ impulse[step - 1 :: -1][:order]
        within = np.concatenate([impulse, np.zeros(_BLOCK)])[_LAGS]
        # A value k steps before the block feeds the block's step j through ρ_{k+j}.
        carried = [rho[None, k - 1 : k - 1 + _BLOCK] @ within[: order - k + 1] for k in range(order, 0, -1)]
        self._response = np.concatenate([*carried, within])

    def __call__(self, values: Array, known: int = 0) -> Array:
        """Filter (row, step) values in place. The first `known` steps are already final."""
        if self.order:
            for start in range(known, values.shape[1], _BLOCK):
                size, past = min(_BLOCK, values.shape[1] - start), min(self.order, start)
                response = self._response[self.order - past : self.order + size, :size]
                values[:, start : start + size] = values[:, start - past : start + size] @ response
        return values

    def by_segment(self, values: Array, lengths: tuple[int, ...]) -> Array:
        """Return a filtered copy of (..., step) values, restarting at each segment."""
        rows = np.array(values, dtype=float, order="C").reshape(-1, values.shape[-1])
        for steps in segment_slices(lengths):
            self(rows[:, steps])
        return rows.reshape(values.shape)


def from_partial(partial: Array) -> Array:
    """Return the coefficients that have these partial autocorrelations (Durbin and Levinson)."""
    rho = partial[:1]
    for value in partial[1:]:
        rho = np.append(rho - value * rho[::-1], value)
    return rho


def to_partial(rho: Array) -> Array:
    """Return the partial autocorrelations; all lie in (−1, 1) only if the process is stationary."""
    partial = np.ones(len(rho))
    for lag in reversed(range(len(rho))):
        partial[lag] = last = rho[-1]
        if abs(last) >= 1:
            break
        rho = (rho[:-1] + last * rho[-2::-1]) / (1 - last**2)
    return partial


@dataclass(frozen=True)
class Autoregression:
    """An AR(p) process with innovations of variance 1.

    `start` is the (segment, p, p) lower-triangular matrix that whitens a segment's first p values.
    One matrix serves every segment.
    """

    rho: Array
    start: Array

    @classmethod
    def stationary(cls, rho: Array) -> "Autoregression":
        """Start in the stationary distribution."""
        if len(rho) == 1 and abs(rho[0]) < 1:
            return cls(rho, np.sqrt(1 - rho**2)[None, None])
        partial = to_partial(rho)
        if (abs(partial) >= 1).any():
            raise np.linalg.LinAlgError("the autoregression is not stationary")
        start = np.eye(len(rho))
        for step in range(len(rho)):
            start[step, :step] = -from_partial(partial[:step])[::-1]
            start[step] *= np.sqrt(np.prod(1 - partial[step:] ** 2))
        return cls(rho, start[None])

    @classmethod
    def from_state(cls, rho: Array, variance: Array) -> "Autoregression":
        """Start from one state, of this variance in each segment, held for the p steps before the first."""
        if len(rho) == 1:
            return cls(rho, (1 + variance * rho**2)[:, None, None] ** -0.5)
        carry = np.cumsum(rho[::-1])[::-1]
        innovations = np.eye(len(rho)) + variance[:, None, None] * np.outer(carry, carry)
        difference = np.eye(len(rho)) - sum(r * np.eye(len(rho), k=-k) for k, r in enumerate(rho, 1))
        return cls(rho, np.tril(np.linalg.solve(np.linalg.cholesky(innovations), difference[None])))

    @property
    def order(self) -> int:
        return len(self.rho)

    @cached_property
    def recursion(self) -> Recursion:
        return Recursion(self.rho)

    def start_of(self, segment: int) -> Array:
        return self.start[segment if len(self.start) > 1 else 0]

    def precision(self, lengths: tuple[int, ...]) -> tuple[Array, float]:
        """Return the precision's bands, `bands[k, t] = Q[t, t + k]`, and its log determinant."""
        order, steps = self.order, sum(lengths)
        # whiten[k, t] multiplies the value k steps before t, to give the innovation at t.
        whiten = np.zeros((order + 1, steps + order))
        whiten[0, :steps] = 1.0
        whiten[1:, :steps] = -self.rho[:, None]
        for segment, where in enumerate(segment_slices(lengths)):
            for step in range(min(order, lengths[segment])):
                whiten[:, where.start + step] = 0.0
                whiten[: step + 1, where.start + step] = self.start_of(segment)[step, step::-1]
        bands = np.zeros((order + 1, steps))
        for lag in range(order + 1):
            for k in range(lag, order + 1):
                bands[lag] += whiten[k, k : k + steps] * whiten[k - lag, k : k + steps]
        return bands, 2.0 * float(np.log(whiten[0, :steps]).sum())

    def dense_precision(self, lengths: tuple[int, ...]) -> tuple[Array, float]:
        """Return the (step, step) precision and its log determinant."""
        bands, logdet = self.precision(lengths)
        matrix = np.diag(bands[0])
        for lag in range(1, len(bands)):
            rows = np.arange(len(matrix) - lag)
            matrix[rows, rows + lag] = matrix[rows + lag, rows] = bands[lag, rows]
        return matrix, logdet

    def colour(self, noise: Array, segment: int, known: int = 0) -> Array:
        """Turn one segment's (row, step) white noise into the process, in place.

        The first `known` steps are values of the process already, and the rest continue them.
        """
        head = min(self.order, noise.shape[1])
        start = self.start_of(segment)
        for step in range(known, head):
            noise[:, step] = (noise[:, step] - noise[:, :step] @ start[step, :step]) / start[step, step]
        return self.recursion(noise, max(head, known)) if self.order else noise

    def colour_all(self, noise: Array, lengths: tuple[int, ...]) -> Array:
        """Turn (row, step) white noise over all the segments into the process, in place."""
        for segment, steps in enumerate(segment_slices(lengths)):
            self.colour(noise[:, steps], segment)
        return noise


WHITE_NOISE = Autoregression(np.zeros(0), np.zeros((1, 0, 0)))
RANDOM_WALK = Autoregression(np.ones(1), np.ones((1, 1, 1)))


@dataclass(frozen=True)
class Walk:
    """A vector random walk from 0 whose increments have a covariance of their own at each step.

    `roots` holds their (step within a segment, m, m) lower Cholesky factors.
    """

    roots: Array

    @cached_property
    def inverses(self) -> Array:
        return invert_each(self.roots)

    def colour_all(self, noise: Array, lengths: tuple[int, ...]) -> Array:
        """Turn (m, step) white noise over all the segments into the process, in place."""
        for length, steps in zip(lengths, segment_slices(lengths), strict=True):
            noise[:, steps] = np.einsum("tij,jt->it", self.roots[:length], noise[:, steps]).cumsum(axis=1)
        return noise

"""Processes in time, which a term's whitened coordinates follow.

    Autoregression    x_t = Σ_k ρ_k x_{t−k} + e_t      Each coordinate is a series by itself. ρ is `rho`.
    Walk              x_t = x_{t−1} + R_t e_t          The increments have another root R_t at each step.

The innovations e are white. A `Process` can be used both ways: it colours innovations, for draws, and it gives its
precision Q, for the solvers. `Recursion` is the autoregression's filter alone.

Steps lie on the last axis, with the segments end to end. Segments are independent, so a process starts afresh in each.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

from xstbayes._types import Array
from xstbayes.gaussian.linalg import UNDERFLOW_FLOOR, invert_lower_stack, log_determinants

# A recursion takes this many steps in one matrix product: fewer waste time in Python, and more in zeros.
_BLOCK = 32
# The lag from each row's step to each column's step, within a block.
_LAGS = np.arange(_BLOCK) - np.arange(_BLOCK)[:, None]


def segment_slices(lengths: tuple[int, ...]) -> list[slice]:
    """Return each segment's place on the step axis."""
    slices = []
    start = 0
    for length in lengths:
        slices.append(slice(start, start + length))
        start += length
    return slices


def step_numbers(lengths: tuple[int, ...]) -> Array:
    """Return each step's number within its segment, from 0."""
    return np.concatenate([np.arange(length) for length in lengths])


def _impulse_response(rho: Array) -> Array:
    """Return the filter's output over one block, after an input of 1 at the block's first step."""
    if len(rho) == 1:
        return rho ** np.arange(_BLOCK)
    response = np.eye(1, _BLOCK)[0]
    for step in range(1, _BLOCK):
        latest_first = response[step - 1 :: -1]
        response[step] = rho[:step] @ latest_first[: len(rho)]
    return response


class Recursion:
    """The filter `x_t += Σ ρ_k x_{t−k}`, applied a block of steps at a time as matrix products."""

    def __init__(self, rho: Array) -> None:
        self.rho = rho
        self.order = len(rho)
        # A negative lag wraps round into the zeros, so that no step feeds an earlier one.
        from_block = np.concatenate([_impulse_response(rho), np.zeros(_BLOCK)])[_LAGS]
        # A value k steps before the block feeds the block's step j through ρ_{k+j}.
        from_earlier = [
            rho[None, k - 1 : k - 1 + _BLOCK] @ from_block[: self.order - k + 1] for k in range(self.order, 0, -1)
        ]
        #: The (order + block, block) weights of the outputs just before a block, and of its inputs, on its outputs.
        self._weights = np.concatenate([*from_earlier, from_block])

    def __call__(self, values: Array, known: int = 0) -> Array:
        """Filter (row, step) values in place. The first `known` steps are already final."""
        if not self.order:
            return values
        steps = values.shape[1]
        for start in range(known, steps, _BLOCK):
            size = min(_BLOCK, steps - start)
            earlier = min(self.order, start)
            weights = self._weights[self.order - earlier : self.order + size, :size]
            values[:, start : start + size] = values[:, start - earlier : start + size] @ weights
        return values

    def by_segment(self, values: Array, lengths: tuple[int, ...]) -> Array:
        """Return (..., step) values filtered, restarting at each segment. The values are left alone."""
        if not self.order:
            return values
        rows = np.array(values, dtype=float, order="C").reshape(-1, values.shape[-1])
        for steps in segment_slices(lengths):
            self(rows[:, steps])
        return rows.reshape(values.shape)

    def transposed(self, values: Array, lengths: tuple[int, ...]) -> Array:
        """Apply the transpose of `by_segment`, which is the same filter backward in time."""
        return self.by_segment(values[..., ::-1], lengths[::-1])[..., ::-1]

    def start_response(self, steps: int) -> Array:
        """Return what a state of 1 before a segment adds to each of its steps: ρᵗ at order 1."""
        series = np.concatenate([np.ones(self.order), np.zeros(steps)])
        return self(series[None], self.order)[0, self.order :]


NO_FILTER = Recursion(np.zeros(0))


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
        last = rho[-1]
        partial[lag] = last
        if abs(last) >= 1:
            break
        rho = (rho[:-1] + last * rho[-2::-1]) / (1 - last**2)
    return partial


class Process(ABC):
    """How the coordinates of a term move from step to step."""

    #: Whether the coordinates are independent, and all follow one law.
    separable: ClassVar[bool]

    @abstractmethod
    def colour_all(self, noise: Array, lengths: tuple[int, ...]) -> Array:
        """Turn (coordinate, step) white noise over all the segments into the process, in place."""

    def draw(self, rows: int, lengths: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draw (row, step) values of the process."""
        return self.colour_all(rng.standard_normal((rows, sum(lengths))), lengths)

    @abstractmethod
    def bandwidth(self, state: int) -> int:
        """Return how far from its diagonal the precision reaches, when each step has a `state` of this size."""

    @abstractmethod
    def add_precision(self, blocks: Callable[[int], Array], lengths: tuple[int, ...]) -> float:
        """Add the precision to the upper triangle of a matrix, and return its log determinant.

        `blocks(lag)` views the (step, coordinate, coordinate) blocks that couple each step to the one `lag` later.
        """


@dataclass(frozen=True)
class Autoregression(Process):
    """An AR(p) process with innovations of variance 1.

    `start` is the (segment, p, p) lower-triangular matrix that whitens a segment's first p values.
    One matrix serves every segment.
    """

    rho: Array
    start: Array
    separable = True

    @classmethod
    def stationary(cls, rho: Array) -> "Autoregression":
        """Start in the stationary distribution."""
        if len(rho) == 1 and abs(rho[0]) < 1:
            return cls(rho, np.sqrt(1 - rho**2)[None, None])
        partial = to_partial(rho)
        if (abs(partial) >= 1).any():
            raise np.linalg.LinAlgError("the autoregression is not stationary")
        # Each row takes from a step its best prediction by the earlier steps, and divides by that error's sd.
        start = np.eye(len(rho))
        for step in range(len(rho)):
            start[step, :step] = -from_partial(partial[:step])[::-1]
            start[step] *= np.sqrt(np.prod(1 - partial[step:] ** 2))
        return cls(rho, start[None])

    @classmethod
    def from_state(cls, rho: Array, variance: Array) -> "Autoregression":
        """Start from one state, of this variance in each segment, held for the p steps before the first.

        Let D take from each of the first p values what the earlier ones in the segment predict. Then `D x = e + c x₀`,
        where x₀ is the state and c sums the ρ that reach back to it. With `L Lᵀ = I + variance · c cᵀ`, the start
        is `L⁻¹ D`.
        """
        order = len(rho)
        if order == 1:
            return cls(rho, (1 + variance * rho**2)[:, None, None] ** -0.5)
        on_state = np.cumsum(rho[::-1])[::-1]
        covariances = np.eye(order) + variance[:, None, None] * np.outer(on_state, on_state)
        prediction = sum(coefficient * np.eye(order, k=-lag) for lag, coefficient in enumerate(rho, 1))
        difference = np.eye(order) - prediction
        start = np.linalg.solve(np.linalg.cholesky(covariances), difference[None])
        return cls(rho, np.tril(start))

    @property
    def order(self) -> int:
        return len(self.rho)

    @cached_property
    def recursion(self) -> Recursion:
        return Recursion(self.rho)

    def start_of(self, segment: int) -> Array:
        """Return the (p, p) matrix that whitens a segment's first values."""
        return self.start[segment if len(self.start) > 1 else 0]

    def _whitening_bands(self, lengths: tuple[int, ...]) -> Array:
        """Return the bands of the matrix A that takes the values to their innovations, with p spare steps of zeros.

        Entry [k, t] multiplies the value k steps before t, to give the innovation at t.
        """
        steps = sum(lengths)
        whiten = np.zeros((self.order + 1, steps + self.order))
        whiten[0, :steps] = 1.0
        whiten[1:, :steps] = -self.rho[:, None]
        for segment, place in enumerate(segment_slices(lengths)):
            for step in range(min(self.order, lengths[segment])):
                whiten[:, place.start + step] = 0.0
                whiten[: step + 1, place.start + step] = self.start_of(segment)[step, step::-1]
        return whiten

    def precision(self, lengths: tuple[int, ...]) -> tuple[Array, float]:
        """Return the bands of the precision `Q = Aᵀ A`, as `bands[k, t] = Q[t, t + k]`, and its log determinant."""
        steps = sum(lengths)
        whiten = self._whitening_bands(lengths)
        bands = np.zeros((self.order + 1, steps))
        for lag in range(self.order + 1):
            # The steps t and t + lag both enter the innovation at t + k.
            for k in range(lag, self.order + 1):
                bands[lag] += whiten[k, k : k + steps] * whiten[k - lag, k : k + steps]
        return bands, 2.0 * float(np.log(whiten[0, :steps]).sum())

    def covariance_among(self, steps: Array, lengths: tuple[int, ...]) -> Array:
        """Return the covariance `A⁻¹ A⁻ᵀ` among some steps, at a cost that is linear in all the others."""
        count = sum(lengths)
        units = np.full((count, len(steps)), UNDERFLOW_FLOOR, order="F")
        units[steps, np.arange(len(steps))] = 1.0
        # With the diagonal last, A's bands are those of Aᵀ as LAPACK stores an upper triangle.
        half, _ = lapack.dtbtrs(self._whitening_bands(lengths)[::-1, :count], units, uplo="U", overwrite_b=1)
        return half.T @ half

    def dense_precision(self, lengths: tuple[int, ...]) -> tuple[Array, float]:
        """Return the (step, step) precision and its log determinant."""
        bands, logdet = self.precision(lengths)
        matrix = np.diag(bands[0])
        for lag in range(1, len(bands)):
            rows = np.arange(len(matrix) - lag)
            matrix[rows, rows + lag] = bands[lag, rows]
            matrix[rows + lag, rows] = bands[lag, rows]
        return matrix, logdet

    def colour(self, noise: Array, segment: int, known: int = 0) -> Array:
        """Turn one segment's (row, step) white noise into the process, in place.

        The first `known` steps are values of the process already, and the rest continue them.
        """
        starting_steps = min(self.order, noise.shape[1])
        start = self.start_of(segment)
        for step in range(known, starting_steps):
            noise[:, step] = (noise[:, step] - noise[:, :step] @ start[step, :step]) / start[step, step]
        if not self.order:
            return noise
        return self.recursion(noise, known=max(starting_steps, known))

    def colour_all(self, noise: Array, lengths: tuple[int, ...]) -> Array:
        for segment, steps in enumerate(segment_slices(lengths)):
            self.colour(noise[:, steps], segment)
        return noise

    def bandwidth(self, state: int) -> int:
        return max(self.order, 1) * state

    def add_precision(self, blocks: Callable[[int], Array], lengths: tuple[int, ...]) -> float:
        bands, logdet = self.precision(lengths)
        for lag, band in enumerate(bands):
            diagonals = np.einsum("tii->ti", blocks(lag))
            diagonals += band[:, None]
        return diagonals.shape[1] * logdet


WHITE_NOISE = Autoregression(np.zeros(0), np.zeros((1, 0, 0)))
RANDOM_WALK = Autoregression(np.ones(1), np.ones((1, 1, 1)))


@dataclass(frozen=True)
class Walk(Process):
    """A random walk of the values at the nodes, from 0, whose increments have another covariance at each step.

    `roots` holds their (step within a segment, node, node) lower Cholesky factors.
    """

    roots: Array
    separable = False

    @cached_property
    def inverses(self) -> Array:
        """The inverses of the roots, which whiten the increments."""
        return invert_lower_stack(self.roots)

    def colour_all(self, noise: Array, lengths: tuple[int, ...]) -> Array:
        for length, steps in zip(lengths, segment_slices(lengths), strict=True):
            increments = np.einsum("tij,jt->it", self.roots[:length], noise[:, steps])
            noise[:, steps] = increments.cumsum(axis=1)
        return noise

    def bandwidth(self, state: int) -> int:
        return 2 * state - 1

    def add_precision(self, blocks: Callable[[int], Array], lengths: tuple[int, ...]) -> float:
        """With P_t the precision of the increment into step t, add `P_t + P_{t+1}` at lag 0 and `−P_{t+1}` at 1."""
        precisions = self.inverses.mT @ self.inverses
        for length, steps in zip(lengths, segment_slices(lengths), strict=True):
            blocks(1)[steps][:-1] -= precisions[1:length]
        # The blocks at lag 0 lie on the diagonal, so they only take the upper triangle.
        precisions *= np.tri(len(self.roots[0])).T
        for length, steps in zip(lengths, segment_slices(lengths), strict=True):
            blocks(0)[steps] += precisions[:length]
            blocks(0)[steps][:-1] += precisions[1:length]
        logdets = -log_determinants(self.roots)
        return float(sum(logdets[:length].sum() for length in lengths))

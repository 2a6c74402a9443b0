"""Processes in time. Steps lie on the last axis, with the segments end to end."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.covariance import Covariance
from xstbayes.gaussian.linalg import invert_each, log_determinants

# A recursion takes this many steps in one matrix product: fewer waste time in Python, and more in zeros.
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
        earlier = [rho[None, k - 1 : k - 1 + _BLOCK] @ within[: order - k + 1] for k in range(order, 0, -1)]
        self._response = np.concatenate([*earlier, within])

    def __call__(self, values: Array, known: int = 0) -> Array:
        """Filter (row, step) values in place. The first `known` steps are already final."""
        if self.order:
            for start in range(known, values.shape[1], _BLOCK):
                size, past = min(_BLOCK, values.shape[1] - start), min(self.order, start)
                response = self._response[self.order - past : self.order + size, :size]
                values[:, start : start + size] = values[:, start - past : start + size] @ response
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
        partial[lag] = last = rho[-1]
        if abs(last) >= 1:
            break
        rho = (rho[:-1] + last * rho[-2::-1]) / (1 - last**2)
    return partial


@dataclass(frozen=True)
class GivenNeighbours:
    """A field's distribution at each step, given its values at all the others."""

    mean: Array  # (site, step)
    classes: Array  # (step,): steps of one class have one covariance
    covariance: Callable[[int], Array]  # (site, site), at a step


class Process(ABC):
    """How the coordinates of a term move from step to step."""

    #: Whether the coordinates are independent, and all follow one law.
    separable: ClassVar[bool]

    @abstractmethod
    def colour_all(self, noise: Array, lengths: tuple[int, ...]) -> Array:
        """Turn (coordinate, step) white noise over all the segments into the process, in place."""

    def draw(self, rows: int, lengths: tuple[int, ...], rng: np.random.Generator) -> Array:
        return self.colour_all(rng.standard_normal((rows, sum(lengths))), lengths)

    @abstractmethod
    def bandwidth(self, state: int) -> int:
        """Return how far from its diagonal the precision reaches, when each step has a `state` of this size."""

    @abstractmethod
    def add_precision(self, blocks: Callable[[int], Array], lengths: tuple[int, ...]) -> float:
        """Add the precision to the upper triangle of a matrix, and return its log determinant.

        `blocks(lag)` views the (step, coordinate, coordinate) blocks that link each step to the one `lag` later.
        """

    @abstractmethod
    def given_neighbours(
        self, covariance: Covariance, nodes: Array, at_sites: Array, lengths: tuple[int, ...]
    ) -> GivenNeighbours:
        """Condition each step of a field on the others, given a draw of it."""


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
        reach = np.cumsum(rho[::-1])[::-1]
        innovations = np.eye(len(rho)) + variance[:, None, None] * np.outer(reach, reach)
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

    def given_earlier(self, segment: int, number: int) -> tuple[Array, float]:
        """Return a step's coefficients on the steps before it, the latest first, and the variance that they leave."""
        if number >= self.order:
            return self.rho, 1.0
        *earlier, own = self.start_of(segment)[number, : number + 1]
        return -np.array(earlier[::-1]) / own, own**-2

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

    def given_neighbours(
        self, covariance: Covariance, nodes: Array, at_sites: Array, lengths: tuple[int, ...]
    ) -> GivenNeighbours:
        own, *links = self.precision(lengths)[0]
        pull = np.zeros_like(at_sites)
        for lag, link in enumerate(links, 1):
            pull[:, :-lag] += link[:-lag] * at_sites[:, lag:]
            pull[:, lag:] += link[:-lag] * at_sites[:, :-lag]
        return GivenNeighbours(-pull / own, own, lambda step: covariance.matrix / own[step])


WHITE_NOISE = Autoregression(np.zeros(0), np.zeros((1, 0, 0)))
RANDOM_WALK = Autoregression(np.ones(1), np.ones((1, 1, 1)))


@dataclass(frozen=True)
class Walk(Process):
    """A random walk of the nodes' own values, from 0, whose increments have another covariance at each step.

    `roots` holds their (step within a segment, node, node) lower Cholesky factors.
    """

    roots: Array
    separable = False

    @cached_property
    def inverses(self) -> Array:
        return invert_each(self.roots)

    def colour_all(self, noise: Array, lengths: tuple[int, ...]) -> Array:
        for length, steps in zip(lengths, segment_slices(lengths), strict=True):
            noise[:, steps] = np.einsum("tij,jt->it", self.roots[:length], noise[:, steps]).cumsum(axis=1)
        return noise

    def bandwidth(self, state: int) -> int:
        return 2 * state - 1

    def add_precision(self, blocks: Callable[[int], Array], lengths: tuple[int, ...]) -> float:
        precisions = self.inverses.mT @ self.inverses
        for length, steps in zip(lengths, segment_slices(lengths), strict=True):
            blocks(1)[steps][:-1] -= precisions[1:length]
        precisions *= np.tri(len(self.roots[0])).T
        for length, steps in zip(lengths, segment_slices(lengths), strict=True):
            blocks(0)[steps] += precisions[:length]
            blocks(0)[steps][:-1] += precisions[1:length]
        logdets = -log_determinants(self.roots)
        return float(sum(logdets[:length].sum() for length in lengths))

    def given_neighbours(
        self, covariance: Covariance, nodes: Array, at_sites: Array, lengths: tuple[int, ...]
    ) -> GivenNeighbours:
        numbers, to_sites = step_numbers(lengths), covariance.wide
        from_before = (self.inverses.mT @ self.inverses)[numbers]
        has_before = (numbers > 0)[:, None, None]
        from_after = np.roll(from_before * has_before, -1, axis=0)
        before, after = (np.roll(nodes.T[:, :, None], shift, axis=0) for shift in (1, -1))
        own = np.linalg.inv(from_before + from_after)
        mean = own @ (from_before @ (before * has_before) + from_after @ after)
        steps = np.arange(len(numbers))
        return GivenNeighbours(to_sites @ mean[:, :, 0].T, steps, lambda step: to_sites @ own[step] @ to_sites.T)

"""The Kalman filter: any gaps, any errors, and any number of fields, held at the sites.

The state at a step is each autoregressive field at its last few steps. The filter whitens a step's values given the
earlier ones, which is a Cholesky factorisation of V. It never divides by the nugget, so that may vanish.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import cholesky, invert_lower
from xstbayes.gaussian.process import step_numbers
from xstbayes.gaussian.solvers.base import Products, Solver, draw_by_kriging
from xstbayes.gaussian.system import FieldTerm, GaussianSystem, LatentDraw

# After a site's last value its column dies away. This keeps it from the subnormal numbers, which are very slow.
_FLOOR = 1e-100
# Whitened columns are multiplied about this many values at a time, which stay in the cache.
_BATCH = 2**16


class _Transition:
    """What takes the state into a step: a (lag, lag) matrix that acts at every site, and the innovations."""

    def __init__(self, fields: list[FieldTerm], segment: int, number: int, sites: int) -> None:
        lags = sum(field.autoregression.order for field in fields)
        self._matrix, innovations, head = np.zeros((lags, lags)), np.zeros((lags, sites, lags, sites)), 0
        for field in fields:
            order = field.autoregression.order
            rho, variance = field.autoregression.given_earlier(segment, number)
            self._matrix[head, head : head + len(rho)] = rho
            self._matrix[head + 1 : head + order, head : head + order - 1] = np.eye(order - 1) * (number > 0)
            innovations[head, :, head] = variance * field.covariance.matrix
            head += order
        self._innovations = innovations.reshape(lags * sites, lags * sites)
        self._scales = np.repeat(self._matrix.diagonal(), sites)[:, None] if lags == len(fields) else None
        self._squares = None if self._scales is None else self._scales * self._scales.T

    def of_columns(self, columns: Array, transposed: bool = False) -> Array:
        """Return the matrix times (state, column) values, which it may overwrite."""
        if self._scales is not None:
            return np.multiply(columns, self._scales, out=columns)
        matrix = self._matrix.T if transposed else self._matrix
        return (matrix @ columns.reshape(len(matrix), -1)).reshape(columns.shape)

    def of_square(self, square: Array, transposed: bool = False) -> Array:
        """Do the same on both sides of a symmetric matrix."""
        if self._squares is not None:
            return np.multiply(square, self._squares, out=square)
        return self.of_columns(self.of_columns(square, transposed).T, transposed)

    def forecast(self, covariance: Array) -> Array:
        covariance = self.of_square(covariance)
        covariance += self._innovations
        return covariance


@dataclass(frozen=True, slots=True)
class _Step:
    transition: _Transition
    whiten: Array  # (value, site): whitens the errors of the forecast, and ignores gaps
    gain: Array  # (value, state): their covariance with the state


class Kalman(Solver):
    name = "kalman"
    with_diagonal = 2.6

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        return system.separable

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        sites, columns = size.sites, size.columns + size.site_columns
        state = sites * sum(field.autoregression.order for field in system.fields)
        counts = system.frame.observed.sum(axis=0).astype(float)
        held = float(counts.sum() * (sites + state))
        products = 4 * (counts**3).sum() + counts.sum() * (state * (2 * sites + 1.5 * state) + columns**2)
        passes = size.steps * (2 * state**2 + 2 * sites**2 + 3 * (sites + state) * columns) + held
        factorise = seconds(float(products) + 2 * held * columns, passes, 24 * size.steps)
        mixing = 4 * size.points * size.rank
        return Cost(factorise, seconds(6 * held + mixing, 25 * size.steps * (sites + state), size.steps / 2), held)

    def __init__(self, system: GaussianSystem) -> None:
        self.system, self._sites = system, len(system.frame.observed)
        self._fields = [field for field in system.fields if field.autoregression.order]
        edges = self._sites * np.cumsum([0, *(field.autoregression.order for field in self._fields)])
        #: Where the state has each field's latest values.
        self._heads, self._size = [slice(edge, edge + self._sites) for edge in edges[:-1]], edges[-1]
        self._steps = list(self._factorise())

    def _transitions(self) -> Iterator[_Transition]:
        lengths, made = self.system.frame.lengths, {}
        settled = max((field.autoregression.order for field in self._fields), default=0)
        segments = np.repeat(np.arange(len(lengths)), lengths).tolist()
        for segment, number in zip(segments, step_numbers(lengths).tolist(), strict=True):
            key = (segment, number) if number < settled else (0, settled)
            if key not in made:
                made[key] = _Transition(self._fields, segment, number, self._sites)
            yield made[key]

    def _at_sites(self, state: Array) -> Array:
        """Return the fields' sum, given (state, column) values."""
        if not self._heads:
            return np.zeros((self._sites, state.shape[1]))
        total = state[self._heads[0]]
        for head in self._heads[1:]:
            total = total + state[head]
        return total

    def _factorise(self) -> Iterator[_Step]:
        system, sites = self.system, self._sites
        white = np.zeros((sites, sites))
        if system.error_covariance:
            system.error_covariance.add_to(white)
        for field in system.fields:
            if not field.autoregression.order:
                white += field.covariance.matrix
        patterns, which = system.frame.patterns
        seen_in = [np.flatnonzero(pattern) for pattern in patterns]
        nuggets = np.broadcast_to(system.nugget, system.frame.observed.shape).T
        covariance, pivots = np.zeros((self._size, self._size)), []
        for transition, pattern, nugget in zip(self._transitions(), which.tolist(), nuggets, strict=True):
            covariance, seen = transition.forecast(covariance), seen_in[pattern]
            across = self._at_sites(covariance)
            among = self._at_sites(across.T) + white
            among.reshape(-1)[:: sites + 1] += nugget
            if len(seen) == sites:
                whiten = invert_lower(cholesky(among, overwrite=True))
                pivots.append(whiten.diagonal())
            else:
                whiten = np.zeros((len(seen), sites))
                if len(seen):
                    whiten[:, seen] = own = invert_lower(cholesky(among.take(seen, 0).take(seen, 1), overwrite=True))
                    pivots.append(own.diagonal().copy())
            gain = whiten @ across
            covariance -= gain.T @ gain
            yield _Step(transition, whiten, gain)
        self.logdet = -2 * float(np.log(np.concatenate(pivots)).sum())

    def _whitened(self, values_at: Callable[[int], Array], columns: int) -> Iterator[Array]:
        """Yield each step's (value, column) part of L⁻¹ values, given its (site, column) values."""
        mean = np.zeros((self._size, columns))
        for number, step in enumerate(self._steps):
            mean = step.transition.of_columns(mean)
            white = step.whiten @ (values_at(number) - self._at_sites(mean))
            mean += step.gain.T @ white
            yield white

    def solve(self, values: Array) -> Array:
        by_step = np.ascontiguousarray(values.T)
        whites = list(self._whitened(by_step.__getitem__, len(values)))
        solved, pull = np.empty_like(by_step), np.zeros((self._size, len(values)))
        for step, own in zip(self._steps[::-1], solved[::-1], strict=True):
            np.matmul(step.whiten.T, whites.pop() + step.gain @ pull, out=own)
            for head in self._heads:
                pull[head] -= own
            pull = step.transition.of_columns(pull, transposed=True)
        return np.ascontiguousarray(solved.T)

    def diagonal(self) -> Array:
        return np.column_stack([block.diagonal().copy() for _, block in self.step_blocks()][::-1])

    def step_blocks(self) -> Iterator[tuple[int, Array]]:
        """Follow the variances of what `solve` carries back through the steps (de Jong 1989)."""
        variance = np.zeros((self._size, self._size))
        for number, step in reversed(list(enumerate(self._steps))):
            gain = step.whiten.T @ step.gain
            across = gain @ variance
            among = step.whiten.T @ step.whiten + across @ gain.T
            yield number, among
            for head in self._heads:
                across[:, head] -= among / 2
            for head in self._heads:
                variance[head] -= across
                variance[:, head] -= across.T
            variance = step.transition.of_square(variance, transposed=True)

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        count, sites = len(columns), self._sites
        room = np.full((sites, count + len(loadings) * sites), _FLOOR)
        diagonals = [np.einsum("ii->i", room[:, start : start + sites]) for start in range(count, room.shape[1], sites)]

        def values_at(step: int) -> Array:
            room[:, :count] = columns[:, :, step].T
            for diagonal, loading in zip(diagonals, loadings, strict=True):
                diagonal[:] = loading[:, step]
            return room

        products, waiting = np.zeros((room.shape[1],) * 2), []
        for number, white in enumerate(self._whitened(values_at, room.shape[1]), 1):
            waiting.append(white)
            if len(waiting) * room.size >= _BATCH or number == len(self._steps):
                stacked, waiting = np.concatenate(waiting), []
                products += stacked.T @ stacked
        return Products(products[:count, :count], products[count:, :count], products[count:, count:])

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        return draw_by_kriging(self, residuals, rng)

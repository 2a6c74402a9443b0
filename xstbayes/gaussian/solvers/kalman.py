"""The Kalman filter: any gaps, any errors, and any number of fields, held at the sites.

The *state* x at a step is each autoregressive field at its last few steps, laid out as (lag, site):

    x_t = T x_{t−1} + innovations        y_t = H x_t + noise

H adds up the fields' latest values. The innovations have the covariance Σ. The noise has the covariance R, which
takes in the nugget, correlated errors, and any field with no memory in time.

The filter whitens a step's values given the earlier ones, which is a Cholesky factorisation `V = L Lᵀ`. It never
divides by the nugget, so that may vanish. The covariances do not depend on the data, so `_factorise` runs their
recursion once. With C the state's covariance, each step is

    C ← T C Tᵀ + Σ            the forecast
    F = H C Hᵀ + R            the covariance of the forecast's errors, of which only the observed sites count
    A F Aᵀ = I                A, called `whiten`, is the inverse of F's Cholesky factor, with zeros for the gaps
    K = A H C                 K, `gain`, is the whitened errors' covariance with the state: Kalman's is Kᵀ A
    C ← C − Kᵀ K              the update

and `log |V|` is the sum of each `log |F|`. `_whitened` then runs the state's mean forward for any columns, which
gives L⁻¹. `solve` follows that with the smoother's backward pass, which gives L⁻ᵀ.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import cholesky, invert_lower
from xstbayes.gaussian.process import step_numbers
from xstbayes.gaussian.solvers.base import UNDERFLOW_FLOOR, Products, Solver, draw_by_kriging, split_products
from xstbayes.gaussian.system import FieldTerm, GaussianSystem, LatentDraw

# Whitened columns are multiplied about this many values at a time, which stay in the cache.
_BATCH = 2**16


class _Transition:
    """What takes the state into one step: T, held as a (lag, lag) matrix that acts alike at every site, and Σ."""

    def __init__(self, fields: list[FieldTerm], segment: int, step_number: int, sites: int) -> None:
        lags = sum(field.autoregression.order for field in fields)
        self._matrix = np.zeros((lags, lags))
        innovations = np.zeros((lags, sites, lags, sites))
        latest = 0  # the row of a field's latest value
        for field in fields:
            order = field.autoregression.order
            rho, variance = field.autoregression.given_earlier(segment, step_number)
            self._matrix[latest, latest : latest + len(rho)] = rho
            if step_number > 0:
                # The earlier values move back by one lag. A segment's first step forgets them.
                self._matrix[latest + 1 : latest + order, latest : latest + order - 1] = np.eye(order - 1)
            innovations[latest, :, latest] = variance * field.covariance.matrix
            latest += order
        self._innovations = innovations.reshape(lags * sites, lags * sites)

        # If every field has order 1 then T is diagonal, and scaling in place does for a matrix product.
        self._scales: Array | None = None
        self._scale_products: Array | None = None
        if lags == len(fields):
            self._scales = np.repeat(self._matrix.diagonal(), sites)[:, None]
            self._scale_products = self._scales * self._scales.T

    def of_columns(self, columns: Array, transposed: bool = False) -> Array:
        """Return `T columns`, or `Tᵀ columns`, for (state, column) values, which it may overwrite."""
        if self._scales is not None:
            return np.multiply(columns, self._scales, out=columns)
        matrix = self._matrix.T if transposed else self._matrix
        return (matrix @ columns.reshape(len(matrix), -1)).reshape(columns.shape)

    def of_square(self, square: Array, transposed: bool = False) -> Array:
        """Return `T square Tᵀ`, or `Tᵀ square T`, for a symmetric matrix, which it may overwrite."""
        if self._scale_products is not None:
            return np.multiply(square, self._scale_products, out=square)
        return self.of_columns(self.of_columns(square, transposed).T, transposed)

    def forecast(self, covariance: Array) -> Array:
        """Return `T C Tᵀ + Σ`. It may overwrite C."""
        covariance = self.of_square(covariance)
        covariance += self._innovations
        return covariance


@dataclass(frozen=True, slots=True)
class _FilterStep:
    """What the filter keeps of one step."""

    transition: _Transition
    whiten: Array  # (value, site): A, which whitens the errors of the forecast, and ignores gaps
    gain: Array  # (value, state): K, the whitened errors' covariance with the state


def _whitening(among_sites: Array, observed_sites: Array) -> tuple[Array, Array]:
    """Return the (value, site) matrix A for a step's (site, site) F, which it may overwrite, and A's pivots."""
    sites = len(among_sites)
    if len(observed_sites) == sites:
        whiten = invert_lower(cholesky(among_sites, overwrite=True))
        return whiten, whiten.diagonal()
    whiten = np.zeros((len(observed_sites), sites))
    if not len(observed_sites):
        return whiten, np.zeros(0)
    among_values = among_sites.take(observed_sites, 0).take(observed_sites, 1)
    inverse = invert_lower(cholesky(among_values, overwrite=True))
    whiten[:, observed_sites] = inverse
    # A view of the diagonal would keep the whole inverse alive.
    return whiten, inverse.diagonal().copy()


class Kalman(Solver):
    """The filter's whitening matrices and gains, for every step."""

    name = "kalman"
    with_diagonal = 2.6

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        return system.separable

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        sites = size.sites
        columns = size.columns + size.site_columns
        state_size = sites * sum(field.autoregression.order for field in system.fields)
        values_by_step = system.frame.observed.sum(axis=0).astype(float)
        values = values_by_step.sum()

        held = float(values * (sites + state_size))
        products = 4 * (values_by_step**3).sum() + values * (state_size * (2 * sites + 1.5 * state_size) + columns**2)
        passes = size.steps * (2 * state_size**2 + 2 * sites**2 + 3 * (sites + state_size) * columns) + held
        products_with_roots = 4 * size.points * size.rank
        return Cost(
            factorise=seconds(float(products) + 2 * held * columns, passes, calls=24 * size.steps),
            solve=seconds(6 * held + products_with_roots, 25 * size.steps * (sites + state_size), calls=size.steps / 2),
            held=held,
        )

    # The recursion of the covariances

    def __init__(self, system: GaussianSystem) -> None:
        self.system = system
        self._site_count = len(system.frame.observed)
        self._state_fields = [field for field in system.fields if field.autoregression.order]
        #: Where the state has each field's latest values.
        self._latest: list[slice] = []
        self._state_size = 0
        for field in self._state_fields:
            self._latest.append(slice(self._state_size, self._state_size + self._site_count))
            self._state_size += field.autoregression.order * self._site_count
        self._steps, self.logdet = self._factorise()

    def _transitions(self) -> Iterator[_Transition]:
        """Yield the transition into each step. After a segment's first few steps, one transition serves them all."""
        lengths = self.system.frame.lengths
        longest_order = max((field.autoregression.order for field in self._state_fields), default=0)
        segments = np.repeat(np.arange(len(lengths)), lengths).tolist()
        transitions = {}
        for segment, step_number in zip(segments, step_numbers(lengths).tolist(), strict=True):
            key = (segment, step_number) if step_number < longest_order else (0, longest_order)
            if key not in transitions:
                transitions[key] = _Transition(self._state_fields, segment, step_number, self._site_count)
            yield transitions[key]

    def _at_sites(self, state: Array) -> Array:
        """Return `H state`, the fields' sum, for (state, column) values."""
        if not self._latest:
            return np.zeros((self._site_count, state.shape[1]))
        total = state[self._latest[0]]
        for latest in self._latest[1:]:
            total = total + state[latest]
        return total

    def _noise_covariance(self) -> Array:
        """Return R without the nugget, which may change with the step."""
        covariance = np.zeros((self._site_count, self._site_count))
        if self.system.error_covariance:
            self.system.error_covariance.add_to(covariance)
        for field in self.system.fields:
            if not field.autoregression.order:
                covariance += field.covariance.matrix
        return covariance

    def _factorise(self) -> tuple[list[_FilterStep], float]:
        """Run the recursion in the module's docstring. Return its steps, and `log |V|`."""
        frame = self.system.frame
        noise_covariance = self._noise_covariance()
        nuggets = np.broadcast_to(self.system.nugget, frame.observed.shape).T
        patterns, pattern_of_step = frame.patterns
        sites_of_pattern = [np.flatnonzero(pattern) for pattern in patterns]

        steps = []
        pivots = []
        covariance = np.zeros((self._state_size, self._state_size))
        for transition, pattern, nugget in zip(self._transitions(), pattern_of_step.tolist(), nuggets, strict=True):
            covariance = transition.forecast(covariance)
            sites_with_state = self._at_sites(covariance)
            among_sites = self._at_sites(sites_with_state.T) + noise_covariance
            among_sites.reshape(-1)[:: self._site_count + 1] += nugget
            whiten, step_pivots = _whitening(among_sites, sites_of_pattern[pattern])
            gain = whiten @ sites_with_state
            covariance -= gain.T @ gain
            steps.append(_FilterStep(transition, whiten, gain))
            pivots.append(step_pivots)
        return steps, -2 * float(np.log(np.concatenate(pivots)).sum())

    # The recursions of the means

    def _whitened(self, values_at: Callable[[int], Array], columns: int) -> Iterator[Array]:
        """Yield each step's (value, column) part u of L⁻¹ values, given its (site, column) values y.

        With m the state's mean, a step is `m ← T m`, then `u = A (y − H m)`, then `m ← m + Kᵀ u`.
        """
        mean = np.zeros((self._state_size, columns))
        for number, step in enumerate(self._steps):
            mean = step.transition.of_columns(mean)
            white = step.whiten @ (values_at(number) - self._at_sites(mean))
            mean += step.gain.T @ white
            yield white

    def solve(self, values: Array) -> Array:
        """Whiten the values, and apply the transpose of that recursion, from the last step to the first.

        With r the adjoint of the state's mean, a step's part of the solution is `s = Aᵀ (u + K r)`, and then
        `r ← Tᵀ (r − Hᵀ s)`.
        """
        by_step = np.ascontiguousarray(values.T)
        whites = list(self._whitened(by_step.__getitem__, len(values)))
        solved = np.empty_like(by_step)
        adjoint = np.zeros((self._state_size, len(values)))
        for step, solved_at_step in zip(self._steps[::-1], solved[::-1], strict=True):
            np.matmul(step.whiten.T, whites.pop() + step.gain @ adjoint, out=solved_at_step)
            for latest in self._latest:
                adjoint[latest] -= solved_at_step
            adjoint = step.transition.of_columns(adjoint, transposed=True)
        return np.ascontiguousarray(solved.T)

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        """Whiten the columns of [X, G] a step at a time, and add up their products."""
        count = len(columns)
        width = count + len(loadings) * self._site_count
        # One buffer holds each step's rows of [X, G] in turn. A term's block of G is diagonal.
        rows = np.full((self._site_count, width), UNDERFLOW_FLOOR)
        term_starts = range(count, width, self._site_count)
        diagonals = [np.einsum("ii->i", rows[:, start : start + self._site_count]) for start in term_starts]

        def values_at(step: int) -> Array:
            rows[:, :count] = columns[:, :, step].T
            for diagonal, loading in zip(diagonals, loadings, strict=True):
                diagonal[:] = loading[:, step]
            return rows

        products = np.zeros((width, width))
        batch = []
        for steps_done, white in enumerate(self._whitened(values_at, width), 1):
            batch.append(white)
            if len(batch) * rows.size >= _BATCH or steps_done == len(self._steps):
                stacked = np.concatenate(batch)
                batch = []
                products += stacked.T @ stacked
        return split_products(products, count)

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        return draw_by_kriging(self, residuals, rng)

    # The blocks of V⁻¹ at each step

    def step_blocks(self) -> Iterator[tuple[int, Array]]:
        """Follow the variances of what `solve` carries back through the steps (de Jong 1989).

        Let N be the variance of the adjoint r, and `J = Aᵀ K`. The step's block of V⁻¹ is the variance of s, which is
        `D = Aᵀ A + J N Jᵀ`. Then `N ← Tᵀ (N − Hᵀ E − Eᵀ H) T`, where `E = J N − D H / 2`.
        """
        adjoint_variance = np.zeros((self._state_size, self._state_size))
        for number, step in reversed(list(enumerate(self._steps))):
            site_gain = step.whiten.T @ step.gain
            across = site_gain @ adjoint_variance
            block = step.whiten.T @ step.whiten + across @ site_gain.T
            yield number, block
            for latest in self._latest:
                across[:, latest] -= block / 2
            for latest in self._latest:
                adjoint_variance[latest] -= across
                adjoint_variance[:, latest] -= across.T
            adjoint_variance = step.transition.of_square(adjoint_variance, transposed=True)

    def diagonal(self) -> Array:
        last_first = [block.diagonal().copy() for _, block in self.step_blocks()]
        return np.column_stack(last_first[::-1])

"""The Kalman filter: any gaps, any errors, and any number of fields, held at the sites.

The filter takes a *panel* of consecutive steps at a time, so that its matrices are large enough to be worth a call of
NumPy. A panel is one step where the sites are many, and dozens of steps where the values are few.

The *state* x is each autoregressive field at a panel's first step and the few before it, laid out as (lag, site). The
panel's values y, and the next panel's state x′, follow from it:

    y = H x + e        x′ = T x + d

H and T carry the fields forward in time. The later innovations make up d, and with the noise they make up e.

The filter whitens a panel's values given the earlier ones, which is a Cholesky factorisation `V = L Lᵀ`. It never
divides by the nugget, so that may vanish. The covariances do not depend on the data, so `_factorise` runs their
recursion once. With C the state's covariance, each panel is

    F = H C Hᵀ + Var e                 the covariance of the forecast's errors
    A F Aᵀ = I                         A, called `whiten`, is the inverse of F's Cholesky factor
    K = A (H C Tᵀ + Cov(e, d))         K, `gain`, is the whitened errors' covariance with x′: Kalman's is Kᵀ A
    C ← T C Tᵀ + Var d − Kᵀ K          the forecast, and the update

and `log |V|` is the sum of each `log |F|`. `_whitened` then runs the state's mean forward for any columns, which
gives L⁻¹. `solve_values` follows that with the smoother's backward pass, which gives L⁻ᵀ.

`panels` divides the steps, and gives H, T and the covariances of e and d.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import UNDERFLOW_FLOOR, cholesky, invert_lower
from xstbayes.gaussian.solvers.base import ColumnsAtValues, Products, ValueSolver, kriging_draw_seconds, split_products
from xstbayes.gaussian.solvers.panels import Dynamics, Forecast, Transition, panels_of
from xstbayes.gaussian.system import GaussianSystem

# Whitened columns are multiplied about this many values at a time, which stay in the cache.
_BATCH = 2**16


@dataclass(frozen=True, slots=True)
class _Filtered:
    """What the filter keeps of one panel."""

    values: slice
    transition: Transition  # T
    forecast: Forecast  # H
    whiten: Array  # (value, value): A, which whitens the errors of the forecast
    gain: Array  # (value, state): K, the whitened errors' covariance with the next state


class Kalman(ValueSolver):
    """The filter's whitening matrices and gains, for every panel."""

    name = "kalman"
    with_diagonal = 2.0

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        return system.separable

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        columns = size.columns + size.site_columns
        parts = len(system.fields) + bool(system.error_covariance)
        state_size = size.sites * sum(field.autoregression.order for field in system.fields)
        panels = panels_of(system.frame)
        widths = np.array([len(panel.sites) for panel in panels], dtype=float)
        lengths = np.array([panel.steps for panel in panels])
        values = system.frame.count

        # These count the entries of every A, of every K, and of every panel's state for one column.
        in_whitening = float((widths**2).sum())
        in_gains = values * state_size
        in_states = len(panels) * state_size
        held = in_whitening + in_gains
        on_covariances = 2.5 * float((widths**3).sum()) + state_size * (2 * in_whitening + 1.2 * in_gains)
        products = on_covariances + 2 * held * columns + values * columns**2
        passes = 2 * held + 1.5 * in_states * state_size + (values + in_states) * columns
        calls = 20 * len(panels) + 100 * parts

        # A panel of several steps also has a dense H, and each part's innovations among its values.
        long_widths = widths[lengths > 1]
        products += 2 * float(long_widths.sum()) * state_size * (state_size + columns)
        calls += 10 * parts * len(long_widths)
        in_passages = 2 * len(np.unique(lengths)) * state_size**2

        solve = seconds(6 * held, passes=4 * size.points + 6 * in_states, calls=len(panels) / 2)
        return Cost(
            factorise=seconds(products, passes, calls),
            solve=solve,
            held=held + float(long_widths.sum()) * state_size + in_passages,
            draw=solve + kriging_draw_seconds(size),
        )

    # The recursion of the covariances

    def __init__(self, system: GaussianSystem) -> None:
        self.system = system
        dynamics = Dynamics(system)
        self._state_size = dynamics.state_size
        self._panels = list(self._factorise(dynamics))
        pivots = np.concatenate([panel.whiten.diagonal() for panel in self._panels])
        self.logdet = -2 * float(np.log(pivots).sum())

    def _factorise(self, dynamics: Dynamics) -> Iterator[_Filtered]:
        """Run the recursion in the module's docstring, and yield each panel."""
        frame = self.system.frame
        nuggets = frame.at_values(self.system.nugget)
        for panel in panels_of(frame):
            if not panel.earlier_steps:
                covariance = dynamics.first_covariance(panel.segment)
            passage = dynamics.passage(panel)
            forecast = passage.forecast(panel)
            with_state = forecast.of_columns(covariance)
            among_values = forecast.of_rows(with_state)
            with_next_state = passage.transition.of_rows(with_state)
            passage.add_innovations(panel, among_values, with_next_state)
            among_values.reshape(-1)[:: len(among_values) + 1] += nuggets[panel.values]

            whiten = invert_lower(cholesky(among_values, overwrite=True)) if len(among_values) else among_values
            gain = whiten @ with_next_state
            covariance = passage.transition.of_square(covariance)
            covariance += passage.state_innovations
            covariance -= gain.T @ gain
            yield _Filtered(panel.values, passage.transition, forecast, whiten, gain)

    # The recursions of the means

    def _whitened(self, rows_of: Callable[[slice], Array], columns: int) -> Iterator[Array]:
        """Yield each panel's (value, column) part u of L⁻¹ y, given a function that returns its rows of y.

        With m the state's mean, a panel is `u = A (y − H m)`, and then `m ← T m + Kᵀ u`.
        """
        mean = np.zeros((self._state_size, columns))
        for panel in self._panels:
            white = panel.whiten @ (rows_of(panel.values) - panel.forecast.of_columns(mean))
            mean = panel.transition.of_columns(mean)
            mean += panel.gain.T @ white
            yield white

    def solve_values(self, right: Array) -> Array:
        """Whiten the values, and apply the transpose of that recursion, from the last panel to the first.

        With r the adjoint of the state's mean, a panel's part of the solution is `s = Aᵀ (u + K r)`, and then
        `r ← Tᵀ r − Hᵀ s`.
        """
        columns = right.shape[1]
        for panel, white in zip(self._panels, self._whitened(right.__getitem__, columns), strict=True):
            right[panel.values] = white
        adjoint = np.zeros((self._state_size, columns))
        for panel in reversed(self._panels):
            solved = right[panel.values]
            np.matmul(panel.whiten.T, solved + panel.gain @ adjoint, out=solved)
            adjoint = panel.transition.of_columns(adjoint, transposed=True)
            panel.forecast.subtract_from_columns(adjoint, solved)
        return right

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        """Whiten the columns of [X, G] a panel at a time, and add up their products."""
        right = ColumnsAtValues(self.system.frame, columns, loadings, floor=UNDERFLOW_FLOOR)
        products = np.zeros((right.width, right.width))
        batch = []
        for panels_done, white in enumerate(self._whitened(right.rows, right.width), 1):
            batch.append(white)
            if len(batch) * white.size >= _BATCH or panels_done == len(self._panels):
                stacked = np.concatenate(batch)
                batch = []
                products += stacked.T @ stacked
        return split_products(products, len(columns))

    # The blocks of V⁻¹ on its diagonal

    @cached_property
    def _inverse_blocks(self) -> list[tuple[slice, Array]]:
        """Each panel's values and its block of V⁻¹, from the variances of what a solve carries back (de Jong 1989).

        Let N be the variance of the adjoint r, and `J = Aᵀ K`. The panel's block is the variance of s, which is
        `D = Aᵀ A + J N Jᵀ`. Then `N ← Tᵀ N T − Hᵀ E − Eᵀ H`, where `E = J N T − D H / 2`.
        """
        blocks = []
        adjoint_variance = np.zeros((self._state_size, self._state_size))
        for panel in reversed(self._panels):
            value_gain = panel.whiten.T @ panel.gain
            across = value_gain @ adjoint_variance
            block = panel.whiten.T @ panel.whiten
            block += across @ value_gain.T
            blocks.append((panel.values, block))

            across = panel.transition.of_rows(across, transposed=True)
            panel.forecast.subtract_from_rows(across, block / 2)
            adjoint_variance = panel.transition.of_square(adjoint_variance, transposed=True)
            panel.forecast.subtract_from_columns(adjoint_variance, across)
            panel.forecast.subtract_from_rows(adjoint_variance, across.T)
        return blocks[::-1]

    def step_blocks(self) -> Iterator[tuple[slice, Array]]:
        return iter(self._inverse_blocks)

    def diagonal(self) -> Array:
        return self.system.frame.at_points(np.concatenate([block.diagonal() for _, block in self._inverse_blocks]))

"""Panels of consecutive steps, and how the fields move through one. `kalman` has the notation.

Every site of a field follows one autoregression. So a field's part of H and T acts alike at each site, and each
covariance within a panel is a product of one in space and one in time:

    Cov(u[s, t], u[s′, t′] | x) = in_space[s, s′] · in_time[t, t′]

What depends on time alone is a `Span`. Nearly all the panels of one length share theirs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from xstbayes._types import Array
from xstbayes.gaussian.process import WHITE_NOISE, Autoregression, segment_slices
from xstbayes.gaussian.system import Frame, GaussianSystem

# A panel of several steps holds at most this many values. Fewer waste time in Python, and more in factorising F.
_MOST_VALUES = 56
# It spans at most this many steps, since its covariance in time is written out.
_MOST_STEPS = 64
# From this many entries, H is quicker to multiply by as a sparse matrix.
_SPARSE_FROM = 6000


@dataclass(frozen=True, slots=True)
class Panel:
    """Consecutive steps of one segment, and the values at them."""

    segment: int
    earlier_steps: int  # those of its segment that come before it
    steps: int
    values: slice  # among the frame's
    sites: Array  # (value,)
    offsets: Array  # (value,): each value's step, counted from the panel's first


# The panels depend on the frame alone, so every likelihood of a fit shares them.
_PANELS: WeakKeyDictionary[Frame, list[Panel]] = WeakKeyDictionary()


def panels_of(frame: Frame) -> list[Panel]:
    """Return the frame's panels, which are worked out once."""
    if frame not in _PANELS:
        _PANELS[frame] = _divide(frame)
    return _PANELS[frame]


def _divide(frame: Frame) -> list[Panel]:
    """Make each panel as long as the limits allow, and at least one step."""
    sites, steps = frame.values
    first_values = frame.first_values
    panels = []
    for segment, place in enumerate(segment_slices(frame.lengths)):
        start = place.start
        while start < place.stop:
            full_at = int(first_values.searchsorted(first_values[start] + _MOST_VALUES, side="right")) - 1
            stop = min(max(full_at, start + 1), start + _MOST_STEPS, place.stop)
            values = slice(int(first_values[start]), int(first_values[stop]))
            offsets = steps[values] - start
            panels.append(Panel(segment, start - place.start, stop - start, values, sites[values], offsets))
            start = stop
    return panels


class Transition:
    """T, held as a (lag, lag) matrix that acts alike at every site. Its methods may overwrite their argument."""

    def __init__(self, matrix: Array, sites: int) -> None:
        self._matrix = matrix
        self._sites = sites
        # If every field has order 1 then T is diagonal, and scaling in place does for a matrix product.
        scales = matrix.diagonal()
        self._is_diagonal = np.count_nonzero(matrix) == np.count_nonzero(scales)
        self._scales = scales if len(scales) == 1 else np.repeat(scales, sites)
        self._scale_products = np.outer(scales, scales)[:, None, :, None]

    def of_columns(self, columns: Array, transposed: bool = False) -> Array:
        """Return `T columns`, or `Tᵀ columns`, for (state, column) values."""
        if self._is_diagonal:
            return np.multiply(columns, self._scales[:, None], out=columns)
        matrix = self._matrix.T if transposed else self._matrix
        return (matrix @ columns.reshape(len(matrix), -1)).reshape(columns.shape)

    def of_rows(self, rows: Array, transposed: bool = False) -> Array:
        """Return `rows Tᵀ`, or `rows T`, for (row, state) values."""
        if self._is_diagonal:
            return np.multiply(rows, self._scales, out=rows)
        return np.ascontiguousarray(self.of_columns(rows.T, transposed).T)

    def of_square(self, square: Array, transposed: bool = False) -> Array:
        """Return `T square Tᵀ`, or `Tᵀ square T`, for a symmetric matrix in C order."""
        if not self._is_diagonal:
            return self.of_columns(self.of_columns(square, transposed).T, transposed)
        lags = len(self._matrix)
        by_lag = square.reshape(lags, self._sites, lags, self._sites)
        by_lag *= self._scale_products
        return square


@dataclass(frozen=True)
class Forecast:
    """H, which has an entry for each value and lag."""

    matrix: Any  # (value, state), dense or sparse

    @cached_property
    def transposed(self) -> Any:
        # A sparse matrix takes about as long to transpose as to multiply by.
        return self.matrix.T


@dataclass(frozen=True)
class _Part:
    """A field, or the sum of what has no memory in time."""

    in_space: Array  # (site, site)
    process: Autoregression
    lags: slice  # its place among the state's lags, the earliest first


@dataclass(frozen=True)
class _InTime:
    """The covariances that a part's innovations within a panel make, at a site of variance 1."""

    among_steps: Array  # (step, step)
    with_state: Array  # (step, lag, 1)
    in_state: Array  # (lag, 1, lag, 1)


def _impulse_responses(process: Autoregression, panel: Panel) -> Array:
    """Return the (input, time) course of a process after each unit input.

    The times are the p steps before the panel, and then its own. The inputs are the values at the former, and the
    innovations at the latter. Times before the segment's start stay at 0.
    """
    known = min(process.order, panel.earlier_steps)
    size = known + panel.steps
    responses = np.zeros((process.order + panel.steps, process.order + panel.steps))
    responses[-size:, -size:] = process.colour(np.eye(size), panel.segment, known)
    return responses


class Span:
    """The passage of the fields through a panel's steps, whichever sites have values."""

    def __init__(self, parts: list[_Part], panel: Panel) -> None:
        self._parts = parts
        self._sites = len(parts[0].in_space)
        self._lags = parts[-1].lags.stop
        #: The (step, lag) weights of the earlier state on the fields' sum.
        self._weights = np.zeros((panel.steps, self._lags))
        self._in_time = []
        transition = np.zeros((self._lags, self._lags))
        for part in parts:
            order = part.process.order
            # Among the times, these are the panel's own steps, and the last p, which make the next state.
            steps = slice(order, None)
            state = slice(panel.steps, None)
            responses = _impulse_responses(part.process, panel)
            self._weights[:, part.lags] = responses[:order, steps].T
            transition[part.lags, part.lags] = responses[:order, state].T
            covariance = responses[order:].T @ responses[order:]
            in_state = covariance[state, None, state, None]
            self._in_time.append(_InTime(covariance[steps, steps].copy(), covariance[steps, state, None], in_state))
        self.transition = Transition(transition, self._sites)

    def forecast(self, panel: Panel) -> Forecast:
        """Return H. A value's row has its step's weights, at its site."""
        count = len(panel.sites)
        shape = (count, self._lags * self._sites)
        weights = self._weights[panel.offsets]
        if count * shape[1] < _SPARSE_FROM:
            matrix = np.zeros((count, self._lags, self._sites))
            matrix[np.arange(count), :, panel.sites] = weights
            return Forecast(matrix.reshape(shape))
        columns = panel.sites[:, None] + self._sites * np.arange(self._lags)
        row_starts = self._lags * np.arange(count + 1)
        return Forecast(sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), shape))

    def add_innovations(self, panel: Panel, among_values: Array, with_state: Array, in_state: Array) -> None:
        """Add Var e without the nugget, Cov(e, d) and Var d to three matrices in C order."""
        with_state = with_state.reshape(len(with_state), self._lags, self._sites)
        in_state = in_state.reshape(self._lags, self._sites, self._lags, self._sites)
        # At a single step, one number in time serves every value.
        offsets = panel.offsets if panel.steps > 1 else np.zeros(1, int)
        for part, in_time in zip(self._parts, self._in_time, strict=True):
            with_sites = part.in_space.take(panel.sites, axis=0)
            product = with_sites.take(panel.sites, axis=1)
            product *= in_time.among_steps.take(offsets, axis=1).take(offsets, axis=0)
            among_values += product
            if part.process.order:
                with_state[:, part.lags] += in_time.with_state[offsets] * with_sites[:, None]
                in_state[part.lags, :, part.lags] += in_time.in_state * part.in_space[:, None]


class Dynamics:
    """A system's fields and correlated errors, as the parts of a state."""

    def __init__(self, system: GaussianSystem) -> None:
        sites = len(system.frame.observed)
        self._parts = []
        memoryless = []
        lags = 0
        for field in system.fields:
            process = field.autoregression
            if process.order:
                self._parts.append(_Part(field.covariance.matrix, process, slice(lags, lags + process.order)))
                lags += process.order
            else:
                memoryless.append(field.covariance.matrix)
        if system.error_covariance:
            memoryless.append(system.error_covariance.add_to(np.zeros((sites, sites))))
        if memoryless:
            self._parts.append(_Part(np.sum(memoryless, axis=0), WHITE_NOISE, slice(lags, lags)))

        self.state_size = lags * sites
        self._longest_order = max(part.process.order for part in self._parts)
        self._segments_start_alike = all(len(part.process.start) == 1 for part in self._parts)
        self._spans: dict[tuple[int, int, int], Span] = {}

    def span(self, panel: Panel) -> Span:
        """Return a panel's span. After a segment's first few steps, that depends only on the panel's length."""
        earlier_steps = min(panel.earlier_steps, self._longest_order)
        segment_matters = earlier_steps < self._longest_order and not self._segments_start_alike
        key = (panel.segment if segment_matters else 0, earlier_steps, panel.steps)
        if key not in self._spans:
            self._spans[key] = Span(self._parts, panel)
        return self._spans[key]

"""Panels of consecutive steps, and how the fields move through one. `kalman` has the notation.

Every site of a field follows one autoregression. So a field's part of H and T acts alike at each site, and each
covariance within a panel is a product of one in space and one in time:

    Cov(u[s, t], u[s′, t′] | x) = in_space[s, s′] · in_time[t, t′]

What depends on time alone is a `Passage`. Nearly all the panels of one length share theirs.
"""

from dataclasses import dataclass
from functools import reduce
from weakref import WeakKeyDictionary

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.process import WHITE_NOISE, Autoregression, segment_slices
from xstbayes.gaussian.system import Frame, GaussianSystem

# A panel of several steps holds at most this many values. Fewer waste time in Python, and more in factorising F.
_MOST_VALUES = 40
# It spans at most this many steps, since its covariance in time is written out.
_MOST_STEPS = 64


@dataclass(frozen=True, slots=True)
class Panel:
    """Consecutive steps of one segment, and the values at them."""

    segment: int
    earlier_steps: int  # those of its segment that come before it
    steps: int
    ends_segment: bool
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
            panel = Panel(
                segment,
                earlier_steps=start - place.start,
                steps=stop - start,
                ends_segment=stop == place.stop,
                values=values,
                sites=sites[values],
                offsets=steps[values] - start,
            )
            panels.append(panel)
            start = stop
    return panels


class Transition:
    """T, held as a (lag, lag) matrix that acts alike at every site. Its methods may overwrite their argument."""

    def __init__(self, matrix: Array, sites: int) -> None:
        self._matrix = matrix
        # If every field has order 1 then T is diagonal, and scaling in place does for a matrix product.
        self._is_diagonal = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
        self._scales = np.repeat(matrix.diagonal(), sites)
        self._scale_products = np.outer(self._scales, self._scales)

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
        """Return `T square Tᵀ`, or `Tᵀ square T`, for a symmetric matrix."""
        if self._is_diagonal:
            return np.multiply(square, self._scale_products, out=square)
        return self.of_columns(self.of_columns(square, transposed).T, transposed)


class _ForecastOfSteps:
    """H, as a (value, state) matrix."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def of_columns(self, columns: Array) -> Array:
        """Return `H columns`, for (state, column) values."""
        return self._matrix @ columns

    def of_rows(self, rows: Array) -> Array:
        """Return `rows Hᵀ`, for (row, state) values."""
        return rows @ self._matrix.T

    def subtract_from_columns(self, columns: Array, values: Array) -> None:
        """Take `Hᵀ values` from (state, column) values, in place."""
        columns -= self._matrix.T @ values

    def subtract_from_rows(self, rows: Array, values: Array) -> None:
        """Take `values H` from (row, state) values, in place."""
        rows -= values @ self._matrix


class _ForecastOfOneStep:
    """H for a single step, with the same methods. It adds up the fields' `latest` values, and picks the `sites`."""

    def __init__(self, latest: list[slice], sites: Array) -> None:
        self._latest = latest
        self._sites = sites
        self._site_count = latest[0].stop - latest[0].start

    def of_columns(self, columns: Array) -> Array:
        return reduce(np.add, [columns[place] for place in self._latest]).take(self._sites, axis=0)

    def of_rows(self, rows: Array) -> Array:
        return reduce(np.add, [rows[:, place] for place in self._latest]).take(self._sites, axis=1)

    def _at_every_site(self, values: Array) -> Array:
        """Return (value, column) values as (site, column), with 0 at the gaps."""
        if len(values) == self._site_count:
            return values
        at_sites = np.zeros((self._site_count, values.shape[1]))
        at_sites[self._sites] = values
        return at_sites

    def subtract_from_columns(self, columns: Array, values: Array) -> None:
        at_sites = self._at_every_site(values)
        for place in self._latest:
            columns[place] -= at_sites

    def subtract_from_rows(self, rows: Array, values: Array) -> None:
        at_sites = self._at_every_site(values.T).T
        for place in self._latest:
            rows[:, place] -= at_sites


Forecast = _ForecastOfSteps | _ForecastOfOneStep


@dataclass(frozen=True)
class _StatePart:
    """A field, or the sum of what has no memory in time."""

    in_space: Array  # (site, site)
    process: Autoregression
    lags: slice  # its place among the state's lags, the earliest first

    @property
    def latest(self) -> slice:
        """The place of a field's latest values in the state."""
        sites = len(self.in_space)
        return slice((self.lags.stop - 1) * sites, self.lags.stop * sites)


@dataclass(frozen=True)
class _InTime:
    """The covariances that a part's innovations within a panel make, at a site of variance 1."""

    among_steps: Array  # (step, step)
    with_state: Array  # (step, lag, 1)


def _impulse_responses(process: Autoregression, panel: Panel) -> Array:
    """Return the (input, time) course of a process after each unit input.

    The times are the state's p steps, of which the panel's first is the last, and then those up to the next panel's
    first. The inputs are the values at the former, and the innovations at the latter. Times before the segment's start
    stay at 0.
    """
    known = min(process.order, panel.earlier_steps + 1)
    size = known + panel.steps
    responses = np.zeros((process.order + panel.steps, process.order + panel.steps))
    responses[-size:, -size:] = process.colour(np.eye(size), panel.segment, known)
    return responses


class Passage:
    """The passage of the fields through a panel's steps, whichever sites have values."""

    def __init__(self, parts: list[_StatePart], panel: Panel) -> None:
        self._parts = parts
        self._sites = len(parts[0].in_space)
        self._lags = parts[-1].lags.stop
        self._latest = [part.latest for part in parts if part.process.order]
        #: The (step, lag) weights of the state on the fields' sum.
        self._weights = np.zeros((panel.steps, self._lags))
        self._in_time = []
        transition = np.zeros((self._lags, self._lags))
        innovations = np.zeros((self._lags, self._sites, self._lags, self._sites))
        for part in parts:
            order = part.process.order
            responses = _impulse_responses(part.process, panel)
            first_step = max(order - 1, 0)
            at_steps = responses[:, first_step : first_step + panel.steps]
            # Nothing of a segment reaches the next one.
            at_next_state = responses[:, panel.steps :] * (not panel.ends_segment)
            self._weights[:, part.lags] = at_steps[:order].T
            transition[part.lags, part.lags] = at_next_state[:order].T
            among_steps = at_steps[order:].T @ at_steps[order:]
            with_state = at_steps[order:].T @ at_next_state[order:]
            in_state = at_next_state[order:].T @ at_next_state[order:]
            self._in_time.append(_InTime(among_steps, with_state[:, :, None]))
            innovations[part.lags, :, part.lags] = in_state[:, None, :, None] * part.in_space[:, None]
        self.transition = Transition(transition, self._sites)
        #: Var d, as (state, state).
        self.state_innovations = innovations.reshape(self._lags * self._sites, self._lags * self._sites)

    def forecast(self, panel: Panel) -> Forecast:
        """Return H. A value's row has its step's weights, at its site."""
        count = len(panel.sites)
        if panel.steps == 1 and self._latest:
            return _ForecastOfOneStep(self._latest, panel.sites)
        matrix = np.zeros((count, self._lags, self._sites))
        matrix[np.arange(count), :, panel.sites] = self._weights[panel.offsets]
        return _ForecastOfSteps(matrix.reshape(count, self._lags * self._sites))

    def add_innovations(self, panel: Panel, among_values: Array, with_state: Array) -> None:
        """Add Var e without the nugget to one matrix, and Cov(e, d) to another, which is in C order."""
        with_state = with_state.reshape(len(with_state), self._lags, self._sites)
        for part, in_time in zip(self._parts, self._in_time, strict=True):
            if part.process.order and panel.steps == 1:
                continue  # The state holds all of the field at the first step.
            with_sites = part.in_space.take(panel.sites, axis=0)
            product = with_sites.take(panel.sites, axis=1)
            if part.process.order:
                with_state[:, part.lags] += in_time.with_state[panel.offsets] * with_sites[:, None]
            if panel.steps > 1:
                product *= in_time.among_steps.take(panel.offsets, axis=1).take(panel.offsets, axis=0)
            among_values += product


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
                self._parts.append(_StatePart(field.covariance.matrix, process, slice(lags, lags + process.order)))
                lags += process.order
            else:
                memoryless.append(field.covariance.matrix)
        if system.error_covariance:
            memoryless.append(system.error_covariance.add_to(np.zeros((sites, sites))))
        if memoryless:
            self._parts.append(_StatePart(np.sum(memoryless, axis=0), WHITE_NOISE, slice(lags, lags)))

        self.state_size = lags * sites
        self._longest_order = max(part.process.order for part in self._parts)
        self._segments_start_alike = all(len(part.process.start) == 1 for part in self._parts)
        self._passages: dict[tuple[int, int, int, bool], Passage] = {}

    def first_covariance(self, segment: int) -> Array:
        """Return the state's covariance at a segment's first step. The lags before that step are 0."""
        covariance = np.zeros((self.state_size, self.state_size))
        for part in self._parts:
            if part.process.order:
                covariance[part.latest, part.latest] = part.in_space / part.process.start_of(segment)[0, 0] ** 2
        return covariance

    def passage(self, panel: Panel) -> Passage:
        """Return a panel's passage. After a segment's first few steps, that depends only on the panel's length."""
        earlier_steps = min(panel.earlier_steps, self._longest_order)
        segment_matters = earlier_steps < self._longest_order and not self._segments_start_alike
        key = (panel.segment if segment_matters else 0, earlier_steps, panel.steps, panel.ends_segment)
        if key not in self._passages:
            self._passages[key] = Passage(self._parts, panel)
        return self._passages[key]

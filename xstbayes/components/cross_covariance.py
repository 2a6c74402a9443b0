"""The covariance between some cells and the data, as a product of space and time."""

from dataclasses import dataclass

from xstbayes._types import Array
from xstbayes.components.timeline import Timeline
from xstbayes.gaussian.process import NO_FILTER, Recursion


@dataclass(frozen=True)
class CrossCovariance:
    """The covariance `space[cell, site] · at_cells[cell, step] · time[step, fitted] · at_sites[site, fitted]`.

    Among one cell's own steps it is `variance · at_cells · own_time · at_cells`. Both sides then run through `filter`.
    """

    timeline: Timeline
    space: Array | None  # None is a matrix of ones
    variance: Array
    time: Array
    own_time: Array
    at_cells: Array
    at_sites: Array
    filter: Recursion = NO_FILTER

    def contract(self, values: Array) -> Array:
        """Return the (column, cell, step) products with (column, site, fitted step) values."""
        loaded = self.filter.transposed(values, self.timeline.fitted_lengths) * self.at_sites
        if self.space is None:
            by_cell = loaded.sum(axis=1, keepdims=True) @ self.time.T
        else:
            by_cell = self.space @ (loaded @ self.time.T)
        return self.filter.by_segment(by_cell * self.at_cells, self.timeline.lengths)

    def _weights(self, cell: int, functionals: Array) -> Array:
        return self.filter.transposed(functionals, self.timeline.lengths) * self.at_cells[cell]

    def columns(self, cell: int, functionals: Array) -> Array:
        """Return the (functional, site, fitted step) covariance of weighted sums of one cell's steps."""
        in_space = self.at_sites if self.space is None else self.space[cell, :, None] * self.at_sites
        columns = (self._weights(cell, functionals) @ self.time)[:, None] * in_space
        return self.filter.by_segment(columns, self.timeline.fitted_lengths)

    def columns_at(self, cells: Array, step: int) -> Array:
        """Return the (cell, site, fitted step) covariance of some cells at one step, where there is no filter."""
        in_space = self.at_cells[cells, step, None] * (1.0 if self.space is None else self.space[cells])
        return in_space[:, :, None] * (self.at_sites * self.time[step])

    def prior(self, cell: int, functionals: Array) -> Array:
        """Return the prior covariance of those sums."""
        weights = self._weights(cell, functionals)
        return self.variance[cell] * weights @ self.own_time @ weights.T

    def prior_variances(self) -> Array:
        """Return the (cell, step) variance, where there is no filter."""
        return self.variance[:, None] * self.at_cells**2 * self.own_time.diagonal()

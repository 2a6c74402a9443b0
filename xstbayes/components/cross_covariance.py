"""The covariance between some cells and the data, as a product of space and time."""

from dataclasses import dataclass

from xstbayes._types import Array
from xstbayes.components.timeline import Timeline
from xstbayes.gaussian.process import NO_FILTER, Recursion


@dataclass(frozen=True)
class CrossCovariance:
    """The covariance of a cell at a working step with a site at a fitted step, which is

        space[cell, site] · at_cells[cell, step] · time[step, fitted] · at_sites[site, fitted].

    Between two steps of one cell, the covariance is

        variance[cell] · at_cells[cell, step] · own_time[step, step′] · at_cells[cell, step′].

    Both sides then run through the `filter`, which is the trend's recursion if the component is part of the trend.
    """

    timeline: Timeline
    space: Array | None  # (cell, site); None is a matrix of ones
    variance: Array  # (cell,)
    time: Array  # (working step, fitted step)
    own_time: Array  # (working step, working step)
    at_cells: Array  # (cell, working step): the loading at the cells
    at_sites: Array  # (site, fitted step): the loading at the sites
    filter: Recursion = NO_FILTER

    def contract(self, values: Array) -> Array:
        """Multiply (column, site, fitted step) values by the covariance, which gives (column, cell, working step)."""
        loaded = self.filter.transposed(values, self.timeline.fitted_lengths) * self.at_sites
        if self.space is None:
            by_cell = loaded.sum(axis=1, keepdims=True) @ self.time.T
        else:
            by_cell = self.space @ (loaded @ self.time.T)
        return self.filter.by_segment(by_cell * self.at_cells, self.timeline.lengths)

    def _weights(self, cell: int, functionals: Array) -> Array:
        """Take (functional, working step) weights back through the filter and the cell's loading."""
        return self.filter.transposed(functionals, self.timeline.lengths) * self.at_cells[cell]

    def columns(self, cell: int, functionals: Array) -> Array:
        """Return the (functional, site, fitted step) covariance of the data with some sums over one cell's steps.

        Each row of `functionals` holds one sum's weights on the working steps.
        """
        in_space = self.at_sites if self.space is None else self.space[cell, :, None] * self.at_sites
        columns = (self._weights(cell, functionals) @ self.time)[:, None] * in_space
        return self.filter.by_segment(columns, self.timeline.fitted_lengths)

    def columns_at(self, cells: Array, step: int) -> Array:
        """Return the (cell, site, fitted step) covariance of some cells at one step, where there is no filter."""
        in_space = self.at_cells[cells, step, None] * (1.0 if self.space is None else self.space[cells])
        return in_space[:, :, None] * (self.at_sites * self.time[step])

    def prior(self, cell: int, functionals: Array) -> Array:
        """Return the (functional, functional) prior covariance of such sums."""
        weights = self._weights(cell, functionals)
        return self.variance[cell] * weights @ self.own_time @ weights.T

    def prior_variances(self) -> Array:
        """Return the (cell, working step) prior variance, where there is no filter."""
        return self.variance[:, None] * self.at_cells**2 * self.own_time.diagonal()

"""The covariance between a block of targets and the data, as a sum of products of space and time."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.gaussian.process import Autoregression
from xstbayes.gaussian.system import System
from xstbayes.models.structure import Structure
from xstbayes.parameters.space import Values
from xstbayes.prediction.blocks import Cells
from xstbayes.prediction.timeline import Timeline


@dataclass(frozen=True)
class Term:
    """The covariance `space[cell, site] · at_cells[cell, step] · time[step, fitted] · at_sites[site, fitted]`.

    Among one cell's own steps it is `variance · at_cells · own_time · partner`. `filters` are the matrices of
    a recursion that the term then runs through, over the working steps and over the fitted ones.
    """

    space: Array | None  # None is a matrix of ones
    variance: Array
    time: Array
    own_time: Array
    at_cells: Array
    partner: Array
    at_sites: Array
    structured: bool
    filters: tuple[Array, Array] | None = None

    def contract(self, values: Array) -> Array:
        """Return the (column, cell, step) products with (column, site, fitted step) values."""
        loaded = (values @ self.filters[1].T if self.filters else values) * self.at_sites
        by_cell = (
            loaded.sum(axis=1, keepdims=True) @ self.time.T
            if self.space is None
            else self.space @ (loaded @ self.time.T)
        )
        return by_cell * self.at_cells @ self.filters[0] if self.filters else by_cell * self.at_cells

    def _weights(self, cell: int, functionals: Array, loading: Array) -> Array:
        return (functionals @ self.filters[0].T if self.filters else functionals) * loading[cell]

    def columns(self, cell: int, functionals: Array) -> Array:
        """Return the (functional, site, fitted step) covariance of weighted sums of one cell's steps."""
        in_space = self.at_sites if self.space is None else self.space[cell, :, None] * self.at_sites
        columns = (self._weights(cell, functionals, self.at_cells) @ self.time)[:, None] * in_space
        return columns @ self.filters[1] if self.filters else columns

    def prior(self, cell: int, functionals: Array) -> Array:
        """Return the prior covariance of those sums."""
        left, right = (self._weights(cell, functionals, each) for each in (self.at_cells, self.partner))
        return self.variance[cell] * left @ self.own_time @ right.T


def _in_time(process: Autoregression, timeline: Timeline, steps: int, only: Array | None = None) -> tuple[Array, Array]:
    """Return a process's covariance of the working steps with the fitted ones, and with themselves.

    `only` picks the step numbers whose innovations count.
    """
    cross, own = np.zeros((timeline.width, steps)), np.zeros((timeline.width, timeline.width))
    for run in timeline.runs:
        first = min(run.first, 0)
        size = max(run.stop, run.length) - first
        innovations = np.eye(size) if only is None else np.eye(size)[only[only < size]]
        responses = process.colour(innovations, run.segment)
        wanted = responses[:, run.first - first : run.stop - first]
        cross[run.where, run.fitted] = wanted.T @ responses[:, -first : run.length - first]
        own[run.where, run.where] = wanted.T @ wanted
    return cross[timeline.working], own[np.ix_(timeline.working, timeline.working)]


def terms(structure: Structure, system: System, values: Values, timeline: Timeline, cells: Cells) -> list[Term]:
    """Return the terms of the covariance: the field's, then the site terms', then the paths'."""
    support, lengths, steps = structure.support, system.frame.lengths, sum(system.frame.lengths)
    span = max(max(run.stop, run.length) - min(run.first, 0) for run in timeline.runs)
    kernels = structure.field.kernels(values)
    memory.require(8 * (len(kernels) + 4) * (span + steps) ** 2, "Kriging over these times", "Use fit.predict instead.")
    in_space = partial(support.with_sites, located=support.locate(cells.xy))
    ones, everywhere = np.ones(cells.features.shape[1:]), np.ones(system.frame.observed.shape)

    process, found = structure.field.process(values), []
    for number, kernel in enumerate(kernels):
        only = None if len(kernels) == 1 else np.arange(number, span if number == len(kernels) - 1 else number + 1)
        found.append(Term(*in_space(kernel), *_in_time(process, timeline, steps, only), ones, ones, everywhere, False))
    filters = None
    if structure.recursive:
        working = tuple(run.stop for run in timeline.runs)
        filters = (
            process.recursion.by_segment(np.eye(timeline.width), working),
            process.recursion.by_segment(np.eye(steps), lengths),
        )
    lasting = np.ones((len(timeline.working), steps)), np.ones((len(timeline.working),) * 2)
    for surface, term in zip(structure.surfaces, system.site_terms, strict=True):
        space, variance = in_space(surface.kernel(values))
        fitted = np.flatnonzero(cells.sites >= 0)
        space[fitted, cells.sites[fitted]] += term.nugget
        loading = ones if surface.feature is None else cells.features[surface.feature]
        loading = loading @ filters[0] if filters and surface.feature is not None else loading
        found.append(Term(space, variance + term.nugget, *lasting, loading, loading, term.loading * everywhere, True))
    for drift, path in zip(structure.drifts, system.paths, strict=True):
        loadings = cells.features[list(drift.features)] if drift.features else ones[None]
        in_time = _in_time(path.process, timeline, steps)
        for at_cells, at_sites in zip(np.tensordot(path.root.T, loadings, 1), path.white_loading, strict=True):
            through = filters if path.through else None
            found.append(Term(None, ones[:, 0], *in_time, at_cells, at_cells, at_sites, bool(drift.features), through))
    return found

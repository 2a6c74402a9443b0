"""A network's problem at some of its sites, or on a sample of its steps.

A part keeps the network's parameters, its design and its basis for the coefficients. So a value means the same in every
part, and a part that lacks a category still has its column.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.components.coregional import Coregional
from xstbayes.components.field import Field
from xstbayes.components.nodes import Nodes
from xstbayes.components.structure import ModelStructure
from xstbayes.components.surface import Surface
from xstbayes.components.time_series import TimeSeries
from xstbayes.gaussian.process import segment_slices
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.problem import Problem
from xstbayes.tiling.shared_prior import IN_A_TILE

# A tile can draw its share of these components.
_COMPONENTS = (Field, Surface, TimeSeries, Coregional)
# Until the tiles are compared, a coefficient's effect in a part is within about this many of the network's residual
# standard deviations of least squares. That is loose, but it holds a part with only dry days.
_LOOSE_EFFECT = 5.0
# A sample of the steps is made of windows of this length: a year of months, or enough days to show their persistence.
_WINDOW = 12


def can_be_cut(structure: ModelStructure) -> bool:
    """Whether the model is made of parts that tiles take."""
    has_known_parts = all(type(component) in _COMPONENTS for component in structure.components)
    return has_known_parts and all(type(nodes) in IN_A_TILE for nodes in structure.nodes)


def rows_of(structure: ModelStructure, sites: Array) -> Array:
    """Return the rows of the system that some sites have, given those in order."""
    return np.flatnonzero(np.isin(structure.responses.site_of, sites)) if structure.responses else sites


def _loose_sds(problem: Problem) -> Array:
    """Return the standard deviations of the loose prior, which follow each response's own scale."""
    responses = problem.structure.responses
    spreads = np.full(len(problem.coefficients.fixed), problem.spread.max())
    if responses:
        for response, terms in enumerate(responses.terms):
            spreads[terms] = problem.spread[responses.response_of == response].max()
    return _LOOSE_EFFECT * spreads[~problem.coefficients.fixed]


class Cutter:
    """Cuts parts out of a network, whose sites have these `ranks`. A part's coefficients have a loose prior."""

    def __init__(self, labelled: LabelledProblem, ranks: Array) -> None:
        self._labelled = labelled
        self._ranks = ranks
        self.loose_sds = _loose_sds(labelled.problem)
        origin = np.zeros(len(self.loose_sds))
        self._coefficients = labelled.problem.coefficients.with_prior(origin, np.diag(self.loose_sds))

    def problem_at(self, sites: Array) -> Problem:
        """Return the problem at some sites, given in order."""
        network = self._labelled.problem
        part = network.at_rows(rows_of(network.structure, sites), self._structure_at(sites))
        return replace(part, coefficients=self._coefficients)

    def row_ranks(self, sites: Array) -> Array:
        """Return a rank in the network for each row that some sites have."""
        responses = self._labelled.structure.responses
        if not responses:
            return self._ranks[sites]
        rows = rows_of(self._labelled.structure, sites)
        return len(responses) * self._ranks[responses.site_of[rows]] + responses.response_of[rows]

    def _structure_at(self, sites: Array) -> ModelStructure:
        structure = self._labelled.structure
        where = self._labelled.sites.as_network(sites)
        likelihood = structure.likelihood
        responses = structure.responses
        if responses:
            responses = responses.at_sites(sites)
            likelihood = replace(likelihood, responses=responses)  # type: ignore[call-arg]

        @cache  # so that components which shared their nodes still do
        def cut_nodes(nodes: Nodes) -> Nodes:
            return IN_A_TILE[type(nodes)](nodes, where, self._ranks[sites])

        def cut(component: Any) -> Any:
            if isinstance(component, TimeSeries):
                return component
            if isinstance(component, Coregional):
                assert responses is not None
                parts = tuple(replace(part, unit=cut(part.unit)) for part in component.parts)
                return replace(component, parts=parts, responses=responses)
            return replace(component, nodes=cut_nodes(component.nodes))

        components = [cut(component) for component in structure.components]
        return replace(structure, components=components, likelihood=likelihood, responses=responses)


def sampled_steps(problem: Problem, share: float, fewest: int) -> tuple[Array, tuple[int, ...]]:
    """Return about a `share` of the steps, and the lengths of the segments that they make.

    They are windows that are spread evenly over the values, with at least the `fewest` steps in all. Only a stationary
    model can be cut in time, so any other keeps every step.
    """
    lengths = problem.frame.lengths
    steps = np.arange(sum(lengths))
    wanted = max(share * len(steps), fewest)
    if wanted >= len(steps) or not problem.structure.stationary:
        return steps, lengths

    windows = [
        window
        for segment in segment_slices(lengths)
        for window in np.array_split(steps[segment], math.ceil(len(steps[segment]) / _WINDOW))
    ]
    values_at_step = problem.frame.observed.sum(axis=0)
    values_so_far = np.cumsum([values_at_step[window].sum() for window in windows])
    count = math.ceil(wanted / len(steps) * len(windows))
    chosen = np.unique(np.searchsorted(values_so_far, (np.arange(count) + 0.5) / count * values_so_far[-1]))
    return np.concatenate([windows[number] for number in chosen]), tuple(len(windows[number]) for number in chosen)

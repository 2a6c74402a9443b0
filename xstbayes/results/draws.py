"""What is kept of each draw, as plain arrays.

Every draw keeps its parameters, in `ParameterDraws`. The latent terms are large, so only some draws keep those, in
`StackedTerms`. A `DrawBatch` holds both for some consecutive draws, and `ChainDraws` for a whole fit.

For prediction, `outcome.FullDraws` pairs the draws that have latent terms with their parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.components.structure import ModelStructure
from xstbayes.gaussian.process import segment_slices
from xstbayes.gaussian.system import FieldTerm, LatentDraw, StepTerm, TermDraw
from xstbayes.parameters.parameter import Parameter, Values
from xstbayes.problem.problem import Problem
from xstbayes.results.diagnostics import Worst

Record = TypeVar("Record", "ParameterDraws", "StackedTerms")

#: So many draws keep their latent terms.
KEPT = 1000
# Fields that would pass these bytes are thinned further.
_KEPT_BYTES = 5e8
# So many are enough for a prediction's intervals, so only a lack of memory takes them lower.
_ENOUGH_KEPT = 400
# Not even that takes them below this.
_FEWEST_KEPT = 100
# Memory is lacking if they would take more than this share of it.
_MEMORY_SHARE = 0.25


@dataclass(frozen=True)
class ParameterDraws:
    """What every draw records. Here and below, the arrays have leading axes for the draws."""

    values: Array  # of the `reported` parameters
    coefficients: Array
    by_site: Array  # (coefficient, site): the varying parts of those that vary in space
    by_step: Array  # (coefficient, step)
    kept: Array  # whether it keeps its latent terms


@dataclass(frozen=True)
class StackedTerms:
    """The latent terms, stacked by kind. The names are those of the stored format."""

    field: Array  # (node, step), in single precision
    surface_nodes: Array  # (surface, node)
    surface_noise: Array  # (surface, site)
    paths: Array  # (value, step), of the step terms

    @classmethod
    def of(cls, latent: LatentDraw) -> "StackedTerms":
        """Stack one draw's terms, with no leading axis."""
        sites, steps = latent.total.shape
        surfaces = latent.site_terms
        field = np.concatenate([draw.nodes for draw in latent.fields], dtype=np.float32)
        surface_nodes = np.array([draw.nodes for draw in surfaces]) if surfaces else np.zeros((0, len(field)))
        surface_noise = np.array([draw.noise for draw in surfaces]).reshape(-1, sites)
        paths = np.concatenate([np.zeros((0, steps)), *(draw.nodes for draw in latent.step_terms)])
        return cls(field, surface_nodes, surface_noise, paths)

    def split(self, structure: ModelStructure, sample: int) -> list[TermDraw]:
        """Return each component's part of one draw."""

        def by_rows(stacked: Array, kind: Any) -> list[TermDraw]:
            places = segment_slices(tuple(component.size for component in structure.of(kind)))
            return [TermDraw(stacked[sample, rows].astype(float)) for rows in places]

        surfaces = map(TermDraw, self.surface_nodes[sample], self.surface_noise[sample])
        return [*by_rows(self.field, FieldTerm), *surfaces, *by_rows(self.paths, StepTerm)]


@dataclass(frozen=True)
class DrawBatch:
    """Consecutive draws, and the latent terms of those that keep them."""

    draws: ParameterDraws
    terms: StackedTerms


@dataclass(frozen=True)
class ChainDraws(DrawBatch):
    """All of a fit's draws.

    The parameters lie on (chain, draw). The latent terms lie on one axis, which `chain_of` and `draw_of` locate.
    """

    chain_of: Array
    draw_of: Array

    @classmethod
    def without_terms(cls, values: Array, coefficients: Array, chains: int) -> "ChainDraws":
        """Deal some (draw, ...) parameters into chains. Those that would keep their latent terms keep empty ones."""
        count = len(values)
        kept = spaced(min(KEPT, count), count)
        nothing = np.zeros((count, 0))
        arrays = (values, coefficients, nothing, nothing, np.isin(np.arange(count), kept))
        draws = ParameterDraws(*(array.reshape(chains, count // chains, *array.shape[1:]) for array in arrays))
        terms = StackedTerms(*(np.zeros((len(kept), 0, 0)) for _ in fields(StackedTerms)))
        return cls(draws, terms, *np.divmod(kept, count // chains))


def combine(kind: type[Record], function: Callable[[list[Array]], Array], records: Sequence[Record]) -> Record:
    """Return the record each of whose arrays is a function of that array in all the `records`."""
    return kind(*(function([getattr(record, field.name) for record in records]) for field in fields(kind)))


def reported(problem: Problem) -> list[Parameter]:
    """Return the hyperparameters, followed by the fields' ranges."""
    ranges = [replace(decay, name=decay.name.replace("decay", "range")) for decay in problem.structure.field_decays]
    return problem.space.parameters + ranges


def report(problem: Problem, values: Values) -> list[float]:
    """Return the values of the `reported` parameters."""
    ranges = [decay.reach(values) / values[decay.key] for decay in problem.structure.field_decays]
    return [values[parameter.key] for parameter in problem.space.parameters] + ranges


def judge(problem: Problem, draws: ParameterDraws) -> Worst:
    """Return the worst diagnostics among the free parameters of (chain, draw) draws."""
    columns = np.moveaxis(np.concatenate([draws.coefficients, draws.values], axis=-1), -1, 0)
    by_parameter = dict(zip(problem.coefficients.parameters + problem.space.parameters, columns, strict=False))
    return judge_each(problem, by_parameter.__getitem__)


def judge_each(problem: Problem, draws_of: Callable[[Parameter], Array]) -> Worst:
    """Return the same, given a function for each parameter's (chain, draw) values."""
    space = problem.space
    linear = problem.coefficients
    rows = {}
    for place, parameter in enumerate(space.free):
        # A discrete parameter may rightly stay at one value.
        if np.ptp(draws_of(parameter)) or place not in space.discrete:
            rows[parameter.key] = draws_of(parameter)
    for place in np.flatnonzero(~linear.fixed).tolist():
        rows[linear.parameters[place].key] = draws_of(linear.parameters[place])
    return Worst.of(list(rows), np.array(list(rows.values())))


def field_bytes(problem: Problem) -> int:
    """Return the size of one draw's fields, as they are kept."""
    nodes = sum(field.size for field in problem.structure.of(FieldTerm))
    return np.dtype(np.float32).itemsize * nodes * problem.response.shape[1]


def thinned_count(problem: Problem, draws: int) -> int:
    """Return how many of `draws` keep their latent fields."""
    size = field_bytes(problem)
    wanted = np.clip(_KEPT_BYTES / size, _ENOUGH_KEPT, KEPT)
    affordable = max(_FEWEST_KEPT, _MEMORY_SHARE * memory.limit() / size)
    count = int(min(draws, wanted, affordable))
    advice = "Use model=stb.GPP(knots=100) or a coarser mesh, or fit fewer steps."
    memory.require(2 * count * size, f"Keeping {count} draws of the field", advice)
    return count


def spaced(count: int, among: int) -> Array:
    """Return `count` evenly spaced indices below `among`."""
    return ((np.arange(count) + 0.5) * among / max(count, 1)).astype(int)

"""What is kept of each draw, as plain arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.components.structure import Structure
from xstbayes.gaussian.process import segment_slices
from xstbayes.gaussian.system import FieldTerm, Latent, StepTerm, TermDraw
from xstbayes.inference.diagnostics import Worst
from xstbayes.inference.objective import State
from xstbayes.inference.problem import Problem
from xstbayes.parameters.parameter import Parameter, Values

Record = TypeVar("Record", "Draws", "KeptTerms")

#: So many draws keep their latent terms.
KEPT = 1000
# Fields that would pass these bytes are thinned further, but only a lack of memory takes them below what is enough.
_KEPT_BYTES, _ENOUGH_KEPT, _FEWEST_KEPT = 5e8, 400, 100
# That is when they would take this share of it.
_MEMORY_SHARE = 0.25


@dataclass(frozen=True)
class Draws:
    """What every draw records. Here and below, the arrays have leading axes for the draws."""

    values: Array  # of the `reported` parameters
    coefficients: Array
    by_site: Array  # (coefficient, site): the varying parts of those that vary in space
    by_step: Array  # (coefficient, step)
    kept: Array  # whether it keeps its latent terms


@dataclass(frozen=True)
class KeptTerms:
    """The latent terms, stacked by kind. The names are those of the stored format."""

    field: Array  # (node, step), in single precision
    surface_nodes: Array  # (surface, node)
    surface_noise: Array  # (surface, site)
    paths: Array  # (value, step), of the step terms

    @classmethod
    def of(cls, latent: Latent) -> "KeptTerms":
        (sites, steps), surfaces = latent.signal.shape, latent.site_terms
        field = np.concatenate([each.nodes for each in latent.fields], dtype=np.float32)
        nodes = np.array([each.nodes for each in surfaces]) if surfaces else np.zeros((0, len(field)))
        noise = np.array([each.noise for each in surfaces]).reshape(-1, sites)
        return cls(field, nodes, noise, np.concatenate([np.zeros((0, steps))] + [s.nodes for s in latent.step_terms]))

    def split(self, structure: Structure, sample: int) -> list[TermDraw]:
        """Return each component's part of one draw."""

        def by_rows(stacked: Array, kind: Any) -> list[TermDraw]:
            places = segment_slices(tuple(each.size for each in structure.of(kind)))
            return [TermDraw(stacked[sample, rows].astype(float)) for rows in places]

        surfaces = map(TermDraw, self.surface_nodes[sample], self.surface_noise[sample])
        return [*by_rows(self.field, FieldTerm), *surfaces, *by_rows(self.paths, StepTerm)]


@dataclass(frozen=True)
class Recording:
    """Consecutive draws, and the latent terms of those that keep them."""

    draws: Draws
    terms: KeptTerms


@dataclass(frozen=True)
class Sample(Recording):
    """All of a fit's draws, on (chain, draw), and the chain and the draw that each kept one belongs to."""

    chain_of: Array
    draw_of: Array


def combine(kind: type[Record], function: Callable[[list[Array]], Array], records: Sequence[Record]) -> Record:
    """Return the record each of whose arrays is a function of that array in all the `records`."""
    return kind(*(function([getattr(record, each.name) for record in records]) for each in fields(kind)))


def reported(problem: Problem) -> list[Parameter]:
    """Return the hyperparameters, followed by the fields' ranges."""
    ranges = [replace(each, name=each.name.replace("decay", "range")) for each in problem.structure.field_decays]
    return problem.space.parameters + ranges


def report(problem: Problem, values: Values) -> list[float]:
    """Return the values of the `reported` parameters."""
    ranges = [each.reach(values) / values[each.key] for each in problem.structure.field_decays]
    return [values[each.key] for each in problem.space.parameters] + ranges


def judge(problem: Problem, draws: Draws) -> Worst:
    """Return the worst diagnostics among the free parameters of (chain, draw) draws."""
    columns = np.moveaxis(np.concatenate([draws.coefficients, draws.values], axis=-1), -1, 0)
    found = dict(zip(problem.coefficients.parameters + problem.space.parameters, columns, strict=False))
    return judge_each(problem, found.__getitem__)


def judge_each(problem: Problem, draws_of: Callable[[Parameter], Array]) -> Worst:
    space, linear, rows = problem.space, problem.coefficients, {}
    for place, parameter in enumerate(space.free):
        # A discrete parameter may rightly stay at one value.
        if np.ptp(draws_of(parameter)) or place not in space.discrete:
            rows[parameter.key] = draws_of(parameter)
    for place in np.flatnonzero(~linear.fixed).tolist():
        rows[linear.parameters[place].key] = draws_of(linear.parameters[place])
    return Worst.of(list(rows), np.array(list(rows.values())))


def field_bytes(problem: Problem) -> int:
    """Return the size of one draw's fields, as they are kept."""
    return 4 * sum(each.size for each in problem.structure.of(FieldTerm)) * problem.response.shape[1]


def thinned_count(problem: Problem, draws: int) -> int:
    """Return how many of `draws` keep their latent fields."""
    each = field_bytes(problem)
    wanted = np.clip(_KEPT_BYTES / each, _ENOUGH_KEPT, KEPT)
    count = int(min(draws, wanted, max(_FEWEST_KEPT, _MEMORY_SHARE * memory.limit() / each)))
    advice = "Use model=stb.GPP(knots=100) or a coarser mesh, or fit fewer steps."
    memory.require(2 * count * each, f"Keeping {count} draws of the field", advice)
    return count


def spaced(count: int, among: int) -> Array:
    """Return `count` evenly spaced indices below `among`."""
    return ((np.arange(count) + 0.5) * among / max(count, 1)).astype(int)


class Recorder:
    """Collects draws in order."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._varies = problem, problem.structure.has_varying
        self._draws: list[Draws] = []
        self._terms: list[KeptTerms] = []

    def needs_latent(self, keep: bool) -> bool:
        return keep or self._varies

    def add(self, state: State, gamma: Array, latent: Latent | None, keep: bool) -> None:
        problem = self._problem
        by_site, by_step = problem.structure.varying_parts(latent) if latent and self._varies else np.zeros((2, 0))
        if latent and keep:
            self._terms.append(KeptTerms.of(latent))
        coefficients = state.mean.origin + problem.coefficients.basis @ gamma
        self._draws.append(
            Draws(np.array(report(problem, state.values)), coefficients, by_site, by_step, np.array(keep))
        )

    def recording(self) -> Recording:
        return Recording(combine(Draws, np.array, self._draws), combine(KeptTerms, np.array, self._terms))


class Collection:
    """The draws of several chains, arriving in pieces.

    The latent fields fill a buffer of fixed size. When a chain runs on, its new ones replace old ones,
    so that those kept stay evenly spread.
    """

    def __init__(self, chains: int, kept: int) -> None:
        self._pieces: list[list[Draws]] = [[] for _ in range(chains)]
        self._terms: KeptTerms | None = None
        self._chain_of = np.arange(kept) % chains
        self._draw_of = np.full(kept, -1)

    def quota(self, chain: int) -> int:
        return int((self._chain_of == chain).sum())

    def release(self, chain: int, count: int) -> None:
        """Free `count` of a chain's places, evenly over its draws."""
        own = np.flatnonzero(self._chain_of == chain)
        self._draw_of[own[np.argsort(self._draw_of[own])][spaced(count, len(own))]] = -1

    def _buffer(self, like: list[Array]) -> Array:
        return np.empty((len(self._chain_of), *like[0].shape[1:]), like[0].dtype)

    def add(self, chain: int, piece: Recording) -> None:
        kept = sum(len(each.kept) for each in self._pieces[chain]) + np.flatnonzero(piece.draws.kept)
        self._pieces[chain].append(piece.draws)
        if len(kept):
            places = np.flatnonzero((self._chain_of == chain) & (self._draw_of < 0))[: len(kept)]
            self._draw_of[places] = kept
            self._terms = self._terms or combine(KeptTerms, self._buffer, [piece.terms])
            for name, buffer in vars(self._terms).items():
                buffer[places] = getattr(piece.terms, name)

    def sample(self) -> Sample:
        assert self._terms is not None
        chains = [combine(Draws, np.concatenate, pieces) for pieces in self._pieces]
        return Sample(combine(Draws, np.stack, chains), self._terms, self._chain_of, self._draw_of)

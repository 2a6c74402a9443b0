"""Record draws as they are made, and gather those of several chains."""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.system import LatentDraw
from xstbayes.inference.objective import State
from xstbayes.problem.problem import Problem
from xstbayes.results.draws import ChainDraws, DrawBatch, ParameterDraws, StackedTerms, combine, report, spaced


class BatchRecorder:
    """Collects draws in order."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._varies = problem, problem.structure.has_varying
        self._draws: list[ParameterDraws] = []
        self._terms: list[StackedTerms] = []

    def needs_latent(self, keep: bool) -> bool:
        return keep or self._varies

    def add(self, state: State, gamma: Array, latent: LatentDraw | None, keep: bool) -> None:
        problem = self._problem
        by_site, by_step = problem.structure.varying_parts(latent) if latent and self._varies else np.zeros((2, 0))
        if latent and keep:
            self._terms.append(StackedTerms.of(latent))
        coefficients = state.mean.origin + problem.coefficients.basis @ gamma
        self._draws.append(
            ParameterDraws(np.array(report(problem, state.values)), coefficients, by_site, by_step, np.array(keep))
        )

    def recording(self) -> DrawBatch:
        return DrawBatch(combine(ParameterDraws, np.array, self._draws), combine(StackedTerms, np.array, self._terms))


class ChainCollector:
    """The draws of several chains, arriving in pieces.

    The latent fields fill a buffer of fixed size. When a chain runs on, its new ones replace old ones,
    so that those kept stay evenly spread.
    """

    def __init__(self, chains: int, kept: int) -> None:
        self._pieces: list[list[ParameterDraws]] = [[] for _ in range(chains)]
        self._terms: StackedTerms | None = None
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

    def add(self, chain: int, piece: DrawBatch) -> None:
        kept = sum(len(each.kept) for each in self._pieces[chain]) + np.flatnonzero(piece.draws.kept)
        self._pieces[chain].append(piece.draws)
        if len(kept):
            places = np.flatnonzero((self._chain_of == chain) & (self._draw_of < 0))[: len(kept)]
            self._draw_of[places] = kept
            self._terms = self._terms or combine(StackedTerms, self._buffer, [piece.terms])
            for name, buffer in vars(self._terms).items():
                buffer[places] = getattr(piece.terms, name)

    def sample(self) -> ChainDraws:
        assert self._terms is not None
        chains = [combine(ParameterDraws, np.concatenate, pieces) for pieces in self._pieces]
        return ChainDraws(combine(ParameterDraws, np.stack, chains), self._terms, self._chain_of, self._draw_of)

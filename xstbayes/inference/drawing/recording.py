"""Record draws as they are made, and gather those of several chains.

Every draw records its parameters. Latent terms are large, so only an evenly spaced few draws *keep* theirs.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.system import LatentDraw
from xstbayes.inference.objective import State
from xstbayes.problem.problem import Problem
from xstbayes.results.draws import ChainDraws, DrawBatch, ParameterDraws, StackedTerms, combine, report, spaced

# A slot that holds no draw's latent terms has this in place of the draw's number.
_FREE = -1


class BatchRecorder:
    """Records one task's draws in order, and returns them as a `DrawBatch`."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._has_varying = problem.structure.has_varying
        self._draws: list[ParameterDraws] = []
        self._terms: list[StackedTerms] = []

    def needs_latent(self, keep: bool) -> bool:
        """Whether `add` needs a draw's latent terms: to keep them, or for the varying coefficients among them."""
        return keep or self._has_varying

    def add(self, state: State, gamma: Array, latent: LatentDraw | None, keep: bool) -> None:
        """Record the state's hyperparameters and the coefficients `gamma`, and the latent terms too if `keep`."""
        problem = self._problem
        if latent is not None and self._has_varying:
            by_site, by_step = problem.structure.varying_parts(latent)
        else:
            by_site = by_step = np.zeros(0)
        if latent is not None and keep:
            self._terms.append(StackedTerms.of(latent))
        values = np.array(report(problem, state.values))
        coefficients = state.mean.origin + problem.coefficients.basis @ gamma
        self._draws.append(ParameterDraws(values, coefficients, by_site, by_step, np.array(keep)))

    def batch(self) -> DrawBatch:
        return DrawBatch(combine(ParameterDraws, np.array, self._draws), combine(StackedTerms, np.array, self._terms))


class ChainCollector:
    """Gathers the batches of several chains as they arrive, and returns them as `ChainDraws`.

    The latent terms fill a buffer of `kept` slots, which are dealt among the chains. When a chain runs on, its new
    latent terms replace some of its old ones, so that those kept stay evenly spread.
    """

    def __init__(self, chains: int, kept: int) -> None:
        self._draws_by_chain: list[list[ParameterDraws]] = [[] for _ in range(chains)]
        self._buffer: StackedTerms | None = None
        # These say, for each slot, whose latent terms it holds.
        self._chain_of = np.arange(kept) % chains
        self._draw_of = np.full(kept, _FREE)

    def make_room(self, chain: int, done: int, count: int) -> Array:
        """Free slots for a chain that has `done` some draws and will make `count` more, in proportion to those.

        Return, for each of the new draws, whether it is to keep its latent terms.
        """
        slots = np.flatnonzero(self._chain_of == chain)
        freed = round(len(slots) * count / (done + count))
        oldest_first = slots[np.argsort(self._draw_of[slots])]
        self._draw_of[oldest_first[spaced(freed, len(slots))]] = _FREE

        keeps_latent = np.zeros(count, dtype=bool)
        keeps_latent[spaced(freed, count)] = True
        return keeps_latent

    def add(self, chain: int, batch: DrawBatch) -> None:
        """Append a batch to a chain, and put its latent terms in the chain's free slots."""
        done = sum(len(draws.kept) for draws in self._draws_by_chain[chain])
        self._draws_by_chain[chain].append(batch.draws)
        kept_draws = done + np.flatnonzero(batch.draws.kept)
        if not len(kept_draws):
            return

        free_slots = np.flatnonzero((self._chain_of == chain) & (self._draw_of == _FREE))
        slots = free_slots[: len(kept_draws)]
        self._draw_of[slots] = kept_draws
        if self._buffer is None:
            self._buffer = combine(StackedTerms, self._empty_slots, [batch.terms])
        for name, buffer in vars(self._buffer).items():
            buffer[slots] = getattr(batch.terms, name)

    def chain_draws(self) -> ChainDraws:
        """Return the draws so far. Their latent terms are the buffer itself, and not a copy."""
        assert self._buffer is not None
        chains = [combine(ParameterDraws, np.concatenate, batches) for batches in self._draws_by_chain]
        return ChainDraws(combine(ParameterDraws, np.stack, chains), self._buffer, self._chain_of, self._draw_of)

    def _empty_slots(self, examples: list[Array]) -> Array:
        """Return a (slot, ...) array for values like those of a (draw, ...) example."""
        example = examples[0]
        return np.empty((len(self._chain_of), *example.shape[1:]), example.dtype)

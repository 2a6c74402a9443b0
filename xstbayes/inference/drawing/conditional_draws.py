"""Draws of the Gaussian terms at hyperparameters that are already chosen, from a few factorisations.

A point's *costly* parameters need a factorisation, and its *cheap* ones, the site terms', do not. `draw_at` takes
these stages:

1. Divide the points into strata by their costly parameters. Each stratum is factorised once, at its leader. Any
   pseudo-data are found there too, and those depend on the cheap parameters, which then divide the points as well.
2. Give each *wanted* point its leader's costly parameters. That is the point *used* for its draw.
3. In each stratum, several points lead in the cheap parameters in the same way, unless the points are few.
4. Draw the coefficients at each used point, and the latent terms where they are needed.
5. A draw that keeps its latent terms reports the used point, so it is exact for the values that it reports. Any other
   draw reports the wanted point, and its coefficients are moved there by a regression.
6. Shuffle the draws, and deal them into chains.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import draw_latents
from xstbayes.gaussian.process import segment_slices
from xstbayes.gaussian.system import SiteTerm
from xstbayes.inference.density import Density
from xstbayes.inference.drawing.recording import BatchRecorder, ChainCollector
from xstbayes.inference.drawing.strata import stratify
from xstbayes.inference.journal import batches
from xstbayes.inference.objective import Objective, State
from xstbayes.inference.streams import Stage
from xstbayes.results.draws import ChainDraws, DrawBatch, ParameterDraws, combine, field_bytes, spaced, thinned_count

# There are as many strata as can be factorised in this many estimated seconds.
_STRATA_SECONDS = 0.3
#: It takes this many leaders to stand for the costly parameters' posterior, however slow a factorisation is.
FEWEST_STRATA = 24
# More leaders than this add little.
_MOST_STRATA = 250
# The cheap parameters take as many values as can be tried in this many estimated seconds.
_CHEAP_SECONDS = 0.15
# They shape the coefficients' tails, so they take at least this many, however slow that is.
_FEWEST_CHEAP_VALUES = 192
# To decode a point, draw its coefficients and record them takes about this many seconds.
_RECORDING_SECONDS = 2.5e-4
# When all the tasks repeat one factorisation, each should take this many times as long as that does.
_SHORTEST_TASK = 4
# A task's fields are sent and saved whole, so it returns about this many bytes of them at most.
_TASK_BYTES = 3e7
# Latent terms are drawn in blocks, which is quicker. To bound its memory, a block holds about this many values.
_BLOCK_VALUES = 2**22
# More draws than this in a block gain little speed.
_MOST_IN_BLOCK = 64


@dataclass(frozen=True)
class _Stratum:
    """Points that share one factorisation."""

    wanted: Array  # (point, parameter)
    used: Array  # the same points, with their leaders' parameters
    keeps_latent: Array  # (point,)
    anchor: Array  # the point that is factorised: the leader's costly parameters, and the stratum's usual cheap ones
    fallback: Array  # the same with the usual cheap ones of all the points, in case that is impossible


@dataclass(frozen=True)
class _AwaitingLatent:
    """A draw of the coefficients, which waits for a block of latent terms to be drawn before it is recorded."""

    state: State  # at the used point
    wanted: Array
    gamma: Array
    keep: bool


@dataclass(frozen=True)
class _BatchWithPoints:
    """A task's `DrawBatch`, with the (draw, parameter) points that stages 5 and 6 need."""

    batch: DrawBatch
    wanted: Array
    used: Array


def draw_at(density: Density, points: Array, chains: int, seed: int) -> ChainDraws:
    """Return a draw at each of the (draw, parameter) points, dealt into `chains`."""
    objective = density.objective
    journal = density.journal
    rng = np.random.default_rng([seed, Stage.STRATA])
    kept = thinned_count(objective.problem, len(points))
    strata = _strata(objective, points, kept, rng)

    seconds = len(strata) * objective.choice.seconds + drawing_seconds(objective, len(points))
    fewest_tasks = math.ceil(kept * field_bytes(objective.problem) / _TASK_BYTES)
    tasks = [strata[part] for part in batches(len(strata), seconds, fewest=fewest_tasks)]
    arguments = [
        (task, density.conditions.auxiliary, [seed, Stage.LATENT, number]) for number, task in enumerate(tasks)
    ]
    journal.progress.begin("Drawing", seconds)
    collector = ChainCollector(1, kept)
    wanted = used = points[:0]
    for result in journal.map(_draw, arguments, seconds, always_saved=True):
        collector.add(0, result.batch)
        wanted = np.concatenate([wanted, result.wanted])
        used = np.concatenate([used, result.used])
    journal.factorisations += len(strata)

    one_chain = collector.chain_draws()
    draws = one_chain.draws
    reported = np.where(draws.kept[0, :, None], used, wanted)
    draws.coefficients[0] = _moved_coefficients(draws.coefficients[0], used, reported)
    return _dealt(one_chain, wanted, chains, rng)


def drawing_seconds(objective: Objective, count: int) -> float:
    """Estimate the cost of `count` draws, beyond their factorisations."""
    latent_count = count if objective.problem.structure.has_varying else thinned_count(objective.problem, count)
    on_cheap = _cheap_count(objective, count) * objective.choice.site_seconds
    return latent_count * objective.choice.draw_seconds + on_cheap + count * _RECORDING_SECONDS


def block_size(objective: Objective) -> int:
    """Return how many latent draws are made together. Each holds its response, and its site terms' factor."""
    sites, steps = objective.problem.response.shape
    site_columns = len(objective.problem.structure.of(SiteTerm)) * sites if len(objective.cheap) else 0
    values_a_draw = sites * steps + site_columns**2
    return int(np.clip(_BLOCK_VALUES // values_a_draw, 1, _MOST_IN_BLOCK))


def _strata(objective: Objective, points: Array, kept: int, rng: np.random.Generator) -> list[_Stratum]:
    """Stages 1 to 3: divide the points into strata, and spread evenly over those the `kept` that keep latent terms."""
    dividing = points if objective.has_pseudo_data else points[:, objective.costly]
    members_by_stratum, leaders = stratify(dividing, _strata_count(objective, dividing, kept), rng)

    # The draws are made stratum by stratum, so each stratum takes the next span of these flags.
    keeps_latent = np.isin(np.arange(len(points)), spaced(kept, len(points)))
    spans = segment_slices(tuple(map(len, members_by_stratum)))

    cheap = objective.cheap
    cheap_count = math.ceil(_cheap_count(objective, len(points)) / len(leaders))
    usual_cheap = np.median(points[:, cheap], axis=0)
    strata = []
    for members, leader, span in zip(members_by_stratum, leaders, spans, strict=True):
        wanted = points[members]
        used = wanted.copy()
        if len(cheap) and cheap_count < len(members) / 2:
            followers, cheap_leaders = stratify(wanted[:, cheap], cheap_count, rng)
            used = np.repeat(wanted[cheap_leaders], [len(rows) for rows in followers], axis=0)
            wanted = wanted[np.concatenate(followers)]
        used[:, objective.costly] = points[leader, objective.costly]
        anchor = points[leader].copy()
        anchor[cheap] = np.median(wanted[:, cheap], axis=0)
        fallback = anchor.copy()
        fallback[cheap] = usual_cheap
        strata.append(_Stratum(wanted, used, keeps_latent[span], anchor, fallback))
    return strata


def _cheap_count(objective: Objective, count: int) -> int:
    """Return how many values of the cheap parameters serve `count` draws."""
    affordable = max(_CHEAP_SECONDS / objective.choice.site_seconds, _FEWEST_CHEAP_VALUES)
    return int(min(affordable, count))


def _strata_count(objective: Objective, points: Array, kept: int) -> int:
    """Return how many strata to make of (point, parameter) values."""
    seconds = objective.choice.seconds
    if np.ptp(points, axis=0).any():
        affordable = int(np.clip(_STRATA_SECONDS / seconds, FEWEST_STRATA, _MOST_STRATA))
        return min(affordable, kept)
    # One stratum would do, but the workers should share the draws.
    return len(batches(kept, drawing_seconds(objective, len(points)), shortest=_SHORTEST_TASK * seconds))


def _draw(objective: Objective, strata: list[_Stratum], auxiliary: Array, seed: list[int]) -> _BatchWithPoints:
    """Stage 4, as one task: make the draws of some strata."""
    rng = np.random.default_rng(seed)
    recorder = BatchRecorder(objective.problem)
    full_block = block_size(objective)
    wanted = []
    used = []
    for stratum in strata:
        pending = []
        latent_count = 0
        for draw in _stratum_draws(objective, stratum, auxiliary, rng):
            pending.append(draw)
            wanted.append(draw.wanted)
            used.append(draw.state.z)
            latent_count += recorder.needs_latent(draw.keep)
            if latent_count == full_block:
                _record(objective, recorder, pending, rng)
                pending = []
                latent_count = 0
        _record(objective, recorder, pending, rng)
        del draw, pending  # so that two factorisations are never in memory
    return _BatchWithPoints(recorder.batch(), np.array(wanted), np.array(used))


def _stratum_draws(
    objective: Objective, stratum: _Stratum, auxiliary: Array, rng: np.random.Generator
) -> Iterator[_AwaitingLatent]:
    """Yield a draw of the coefficients for each of a stratum's points."""
    anchor = objective.evaluate(stratum.anchor, auxiliary) or objective.require(stratum.fallback, auxiliary)
    state = anchor
    for wanted, z, keep in zip(stratum.wanted, stratum.used, stratum.keeps_latent.tolist(), strict=True):
        if (z != state.z).any():
            state = objective.evaluate(z, auxiliary, anchor) or anchor
        if state is anchor:  # which stands in for a point from the far tail that is impossible
            wanted = np.where(z == anchor.z, wanted, anchor.z)
        yield _AwaitingLatent(state, wanted, state.conditional.draw_coefficients(rng), keep)


def _record(
    objective: Objective, recorder: BatchRecorder, pending: list[_AwaitingLatent], rng: np.random.Generator
) -> None:
    """Draw in one block the latent terms that the pending draws need, and record all those draws in order."""
    with_latent = [draw for draw in pending if recorder.needs_latent(draw.keep)]
    conditionals = [draw.state.conditional for draw in with_latent]
    gammas = [draw.gamma for draw in with_latent]
    latents = iter(draw_latents(conditionals, gammas, rng) if with_latent else ())
    for draw in pending:
        reported = draw.state
        if not draw.keep and (draw.wanted != draw.state.z).any():
            wanted_values = objective.problem.space.decode(draw.wanted)[0]
            reported = replace(draw.state, values=wanted_values)
        latent = next(latents) if recorder.needs_latent(draw.keep) else None
        recorder.add(reported, draw.gamma, latent, draw.keep)


def _moved_coefficients(coefficients: Array, used: Array, reported: Array) -> Array:
    """Stage 5: return coefficients + (reported − used) B, where B holds their slopes on the used points."""
    centred_points = used - used.mean(axis=0)
    slopes = np.linalg.lstsq(centred_points, coefficients - coefficients.mean(axis=0))[0]  # (parameter, coefficient)
    return coefficients + (reported - used) @ slopes


def _dealt(one_chain: ChainDraws, wanted: Array, chains: int, rng: np.random.Generator) -> ChainDraws:
    """Stage 6: shuffle the draws out of their strata, and deal them into `chains`.

    Repeats of a wanted point stay side by side, so that a chain's effective sample size counts them as repeats.
    """
    distinct, point_of_draw = np.unique(wanted, axis=0, return_inverse=True)
    ranks = rng.permutation(len(distinct))[point_of_draw.ravel()]
    order = np.argsort(ranks, kind="stable")
    sources = order.reshape(chains, -1)  # (chain, draw): each draw's place in the one chain
    draws = combine(ParameterDraws, lambda arrays: arrays[0][0, sources], [one_chain.draws])

    kept_places = np.argsort(order)[one_chain.draw_of]
    chain_of, draw_of = np.divmod(kept_places, len(wanted) // chains)
    return ChainDraws(draws, one_chain.terms, chain_of, draw_of)

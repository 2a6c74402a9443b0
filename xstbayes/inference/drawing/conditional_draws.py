"""Draws of the Gaussian terms at hyperparameters that are already chosen, from a few factorisations.

A point's *costly* parameters need a factorisation, and its *cheap* ones, the site terms', do not. `draw_at` takes
these stages:

1. Divide the points into strata by their costly parameters. Each stratum is factorised once, at its leader.
2. Give each *wanted* point its leader's costly parameters. That is the point *used* for its draw.
3. If the cheap parameters are only proposals, correct them by Metropolis's rule, as a chain through each stratum.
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
# A stratum's chain takes this many proposals before its first draw, so that it does not start at a poor one.
_RUN_IN = 4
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
    used: Array  # the same points, with the leader's costly parameters
    log_proposals: Array | None  # the log density under which the cheap parameters were drawn, unless that was exact
    keeps_latent: Array  # (point,)
    usual_cheap: Array  # values of the cheap parameters to fall back on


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
    wanted: Array  # where Metropolis's rule refused a point, the one before it is repeated
    used: Array


def draw_at(density: Density, points: Array, log_proposals: Array | None, chains: int, seed: int) -> ChainDraws:
    """Return a draw at each of the (draw, parameter) points, dealt into `chains`.

    If their cheap parameters are only proposals, `log_proposals` has the log density of each.
    """
    objective = density.objective
    journal = density.journal
    rng = np.random.default_rng([seed, Stage.STRATA])
    kept = thinned_count(objective.problem, len(points))
    strata = _strata(objective, points, kept, log_proposals, rng)

    tasks = _tasks(objective, strata, len(points), kept)
    arguments = [
        (task, density.conditions.auxiliary, [seed, Stage.LATENT, number]) for number, task in enumerate(tasks)
    ]
    draws_by_task = [sum(len(stratum.wanted) for stratum in task) for task in tasks]
    journal.expect(len(points), "Drawing")
    collector = ChainCollector(1, kept)
    wanted = used = points[:0]
    for result in journal.map(_draw, arguments, draws_by_task):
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
    return latent_count * objective.choice.draw_seconds + count * objective.choice.site_seconds


def block_size(objective: Objective) -> int:
    """Return how many latent draws are made together. Each holds its response, and its site terms' factor."""
    sites, steps = objective.problem.response.shape
    site_columns = len(objective.problem.structure.of(SiteTerm)) * sites if len(objective.cheap) else 0
    values_a_draw = sites * steps + site_columns**2
    return int(np.clip(_BLOCK_VALUES // values_a_draw, 1, _MOST_IN_BLOCK))


def _strata(
    objective: Objective, points: Array, kept: int, log_proposals: Array | None, rng: np.random.Generator
) -> list[_Stratum]:
    """Stages 1 and 2: divide the points into strata, and spread evenly over those the `kept` that keep latent terms."""
    costly = points[:, objective.costly]
    members_by_stratum, leaders = stratify(costly, _strata_count(objective, costly, kept), rng)

    # The draws are made stratum by stratum, so each stratum takes the next span of these flags.
    keeps_latent = np.isin(np.arange(len(points)), spaced(kept, len(points)))
    spans = segment_slices(tuple(map(len, members_by_stratum)))

    usual_cheap = np.median(points[:, objective.cheap], axis=0)
    strata = []
    for members, leader, span in zip(members_by_stratum, leaders, spans, strict=True):
        used = points[members]
        used[:, objective.costly] = costly[leader]
        member_log_proposals = None if log_proposals is None else log_proposals[members]
        strata.append(_Stratum(points[members], used, member_log_proposals, keeps_latent[span], usual_cheap))
    return strata


def _strata_count(objective: Objective, costly: Array, kept: int) -> int:
    """Return how many strata to make of points with these (point, parameter) costly parameters."""
    seconds = objective.choice.seconds
    if np.ptp(costly, axis=0).any():
        affordable = int(np.clip(_STRATA_SECONDS / seconds, FEWEST_STRATA, _MOST_STRATA))
        return min(affordable, kept)
    # One stratum would do, but the workers should share the draws.
    return len(batches(kept, drawing_seconds(objective, len(costly)), shortest=_SHORTEST_TASK * seconds))


def _tasks(objective: Objective, strata: list[_Stratum], count: int, kept: int) -> list[list[_Stratum]]:
    """Group the strata into tasks, which make `count` draws between them."""
    seconds = len(strata) * objective.choice.seconds + drawing_seconds(objective, count)
    fewest = math.ceil(kept * field_bytes(objective.problem) / _TASK_BYTES)
    return [strata[part] for part in batches(len(strata), seconds, fewest=fewest)]


def _draw(objective: Objective, strata: list[_Stratum], auxiliary: Array, seed: list[int]) -> _BatchWithPoints:
    """Stages 3 and 4, as one task: make the draws of some strata."""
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
    """Yield a draw of the coefficients for each of a stratum's points.

    The points are the independent proposals of a chain. With p the posterior and q the proposal, a point's log weight
    is log p − log q, and the chain moves to it if that exceeds the current log weight plus the log of a uniform.
    Points that were drawn exactly all have one weight, so every possible one is accepted.
    """
    count = len(stratum.wanted)
    state = None
    wanted = stratum.wanted[0]
    log_weight = -np.inf
    # The chain runs in on the last few points, which have negative places.
    run_in = 0 if stratum.log_proposals is None else min(_RUN_IN, count)
    for place in range(-run_in, count):
        z = stratum.used[place]
        is_repeat = state is not None and (z == state.z).all()
        proposed = state if is_repeat else objective.evaluate(z, auxiliary, state)
        proposed_log_weight = 0.0
        if stratum.log_proposals is not None:
            proposed_log_weight = objective.log_density(proposed) - stratum.log_proposals[place]
        if proposed is not None and proposed_log_weight - log_weight > -rng.standard_exponential():
            state = proposed
            wanted = stratum.wanted[place]
            log_weight = proposed_log_weight
        if place < 0:
            continue

        if state is None:  # every proposal so far was impossible, as one from the far tail may be
            wanted = stratum.wanted[place].copy()
            wanted[objective.cheap] = stratum.usual_cheap
            z = z.copy()
            z[objective.cheap] = stratum.usual_cheap
            state = objective.require(z, auxiliary)
        gamma = state.conditional.draw_coefficients(rng)
        yield _AwaitingLatent(state, wanted, gamma, bool(stratum.keeps_latent[place]))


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

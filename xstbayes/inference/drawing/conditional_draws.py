"""Draws of the Gaussian terms at hyperparameters that are already chosen, from a few factorisations.

The points fall into strata, and each stratum is factorised once, at its leader. A draw that keeps its latent
fields takes the leader's costly parameters as its own, so it is exact for the values that it reports.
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

# There are as many strata as fit in these estimated seconds, within limits.
FEWEST_STRATA, _MOST_STRATA, _STRATA_SECONDS = 24, 250, 0.3
# The proposals that a stratum's chain takes before its first draw.
_RUN_IN = 4
# A task should take this many factorisations' time, when all the tasks repeat the same one.
_SHORTEST_TASK = 4
# A task returns about this many bytes of fields at most.
_TASK_BYTES = 3e7
# Latent terms are drawn in blocks of about this many values, and at most this many draws.
_BLOCK_VALUES, _MOST_IN_BLOCK = 2**22, 64


@dataclass(frozen=True)
class _Stratum:
    points: Array
    shared: Array  # the points with the leader's costly parameters
    proposed: Array | None  # the log density under which the cheap parameters were drawn, unless that was exact
    keep: Array
    fallback: Array  # usual values of the cheap parameters


@dataclass(frozen=True)
class _Pending:
    state: State
    own: Array  # the point that was wanted, whose cheap parameters the state has
    gamma: Array
    keep: bool


@dataclass(frozen=True)
class _Drawn:
    recording: DrawBatch
    own: Array
    shared: Array  # the points at which the draws were made


def block_size(objective: Objective) -> int:
    """Return how many latent draws are made together. Each holds its response, and its site terms' factor."""
    sites, steps = objective.problem.response.shape
    site_columns = len(objective.problem.structure.of(SiteTerm)) * sites if len(objective.cheap) else 0
    held = sites * steps + site_columns**2
    return int(np.clip(_BLOCK_VALUES // held, 1, _MOST_IN_BLOCK))


def _chain(objective: Objective, stratum: _Stratum, auxiliary: Array, rng: np.random.Generator) -> Iterator[_Pending]:
    """Yield a draw for each point. Cheap parameters that are only proposals are corrected by Metropolis's rule."""
    count = len(stratum.keep)
    state, own, excess = None, stratum.points[0], -np.inf
    # The chain runs in on the last few proposals, so that it does not start at a poor one.
    run_in = 0 if stratum.proposed is None else min(_RUN_IN, count)
    for place in range(-run_in, count):
        z = stratum.shared[place]
        proposed = state if state and (z == state.z).all() else objective.evaluate(z, auxiliary, state)
        ratio = 0.0 if stratum.proposed is None else objective.log_density(proposed) - stratum.proposed[place]
        if proposed is not None and ratio - excess > -rng.standard_exponential():
            state, own, excess = proposed, stratum.points[place], ratio
        if place >= 0:
            if state is None:  # every proposal so far was impossible, as one from the far tail may be
                z, own = z.copy(), stratum.points[place].copy()
                z[objective.cheap] = own[objective.cheap] = stratum.fallback
                state = objective.require(z, auxiliary)
            yield _Pending(state, own, state.conditional.draw_coefficients(rng), bool(stratum.keep[place]))


def _record(objective: Objective, recorder: BatchRecorder, pending: list[_Pending], rng: np.random.Generator) -> None:
    needed = [each for each in pending if recorder.needs_latent(each.keep)]
    conditionals, gammas = [each.state.conditional for each in needed], [each.gamma for each in needed]
    latents = iter(draw_latents(conditionals, gammas, rng) if needed else ())
    for each in pending:
        state = each.state
        if not each.keep and (each.own != state.z).any():
            state = replace(state, values=objective.problem.space.decode(each.own)[0])
        recorder.add(state, each.gamma, next(latents) if recorder.needs_latent(each.keep) else None, each.keep)


def _draw(objective: Objective, strata: list[_Stratum], auxiliary: Array, seed: list[int]) -> _Drawn:
    rng, recorder, block = np.random.default_rng(seed), BatchRecorder(objective.problem), block_size(objective)
    own, shared = [], []
    for stratum in strata:
        pending, waiting = [], 0
        for draw in _chain(objective, stratum, auxiliary, rng):
            pending.append(draw)
            own.append(draw.own)
            shared.append(draw.state.z)
            waiting += recorder.needs_latent(draw.keep)
            if waiting == block:
                _record(objective, recorder, pending, rng)
                pending, waiting = [], 0
        _record(objective, recorder, pending, rng)
        del draw, pending  # so that two factorisations are never in memory
    return _Drawn(recorder.recording(), np.array(own), np.array(shared))


def drawing_seconds(objective: Objective, count: int) -> float:
    """Estimate the cost of `count` draws, beyond their factorisations."""
    latents = count if objective.problem.structure.has_varying else thinned_count(objective.problem, count)
    return latents * objective.choice.draw_seconds + count * objective.choice.site_seconds


def _strata(
    objective: Objective, points: Array, keep: int, proposed: Array | None, rng: np.random.Generator
) -> list[_Stratum]:
    costly, seconds = points[:, objective.costly], objective.choice.seconds
    if np.ptp(costly, axis=0).any():
        count = min(int(np.clip(_STRATA_SECONDS / seconds, FEWEST_STRATA, _MOST_STRATA)), keep)
    else:  # one would do, but the workers should share the draws
        count = len(batches(keep, drawing_seconds(objective, len(points)), shortest=_SHORTEST_TASK * seconds))
    members, leaders = stratify(costly, count, rng)
    kept = np.isin(np.arange(len(points)), spaced(keep, len(points)))
    strata, usual = [], np.median(points[:, objective.cheap], axis=0)
    for own, leader, places in zip(members, leaders, segment_slices(tuple(map(len, members))), strict=True):
        shared = points[own]
        shared[:, objective.costly] = costly[leader]
        strata.append(_Stratum(points[own], shared, None if proposed is None else proposed[own], kept[places], usual))
    return strata


def _follow(coefficients: Array, drawn_at: Array, shown: Array) -> Array:
    """Move coefficients from the parameters at which they were drawn to those shown, along their regression."""
    apart = drawn_at - drawn_at.mean(axis=0)
    return coefficients + (shown - drawn_at) @ np.linalg.lstsq(apart, coefficients - coefficients.mean(axis=0))[0]


def draw_at(density: Density, points: Array, proposed: Array | None, chains: int, seed: int) -> ChainDraws:
    """Return a draw at each of the (draw, parameter) points, dealt into `chains`.

    If their cheap parameters are only proposals, `proposed` has the log density of each.
    Repeats of a point stay side by side, so that a chain's effective sample size counts them as repeats.
    """
    objective, journal, auxiliary = density.objective, density.journal, density.conditions.auxiliary
    rng, kept = np.random.default_rng([seed, Stage.STRATA]), thinned_count(objective.problem, len(points))
    strata = _strata(objective, points, kept, proposed, rng)
    seconds = len(strata) * objective.choice.seconds + drawing_seconds(objective, len(points))
    fewest = math.ceil(kept * field_bytes(objective.problem) / _TASK_BYTES)
    tasks = [strata[part] for part in batches(len(strata), seconds, fewest=fewest)]
    sizes = [sum(len(each.keep) for each in task) for task in tasks]
    journal.expect(len(points), "Drawing")
    collection, own, shared = ChainCollector(1, kept), points[:0], points[:0]
    arguments = [(task, auxiliary, [seed, Stage.LATENT, number]) for number, task in enumerate(tasks)]
    for drawn in journal.map(_draw, arguments, sizes):
        collection.add(0, drawn.recording)
        own, shared = np.concatenate([own, drawn.own]), np.concatenate([shared, drawn.shared])
    journal.factorisations += len(strata)

    sample = collection.sample()
    draws = sample.draws
    draws.coefficients[0] = _follow(draws.coefficients[0], shared, np.where(draws.kept[0, :, None], shared, own))
    distinct, sources = np.unique(own, axis=0, return_inverse=True)
    order = np.argsort(rng.permutation(len(distinct))[sources.ravel()], kind="stable")
    dealt = combine(ParameterDraws, lambda every: every[0][0, order.reshape(chains, -1)], [draws])
    return ChainDraws(dealt, sample.terms, *np.divmod(np.argsort(order)[sample.draw_of], len(points) // chains))

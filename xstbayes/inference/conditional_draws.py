"""Draws of the Gaussian terms at hyperparameters that are already chosen, from a few factorisations.

The points fall into strata, and each stratum is factorised once, at its leader. A draw that keeps its latent
fields takes the leader's costly parameters as its own, so it is exact for the values that it reports.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import draw_latents
from xstbayes.inference.draws import (
    EVERY_DRAW,
    Arrays,
    Collection,
    Recorder,
    field_bytes,
    has_varying,
    spaced,
    thinned_count,
)
from xstbayes.inference.journal import Journal, batches
from xstbayes.inference.objective import Objective, State
from xstbayes.inference.strata import stratify

# There are as many strata as fit in these estimated seconds, within limits.
FEWEST_STRATA, _MOST_STRATA, _STRATA_SECONDS = 24, 250, 0.3
# The proposals that a stratum's chain takes before its first draw.
_RUN_IN = 4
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


@dataclass(frozen=True)
class _Pending:
    state: State
    shown: Array  # the point that the draw reports
    gamma: Array
    keep: bool


def block_size(objective: Objective) -> int:
    """Return how many latent draws are made together. Each holds its response, and its site terms' factor."""
    sites, steps = objective.problem.response.shape
    held = sites * steps + (len(objective.problem.structure.surfaces) * sites) ** 2 * bool(len(objective.cheap))
    return int(np.clip(_BLOCK_VALUES // held, 1, _MOST_IN_BLOCK))


def _record(objective: Objective, recorder: Recorder, pending: list[_Pending], rng: np.random.Generator) -> None:
    needed = [each for each in pending if each.keep or recorder.varying]
    conditionals, gammas = [each.state.conditional for each in needed], [each.gamma for each in needed]
    latents = iter(draw_latents(conditionals, gammas, rng) if needed else ())
    for each in pending:
        state = each.state
        if (each.shown != state.z).any():
            state = replace(state, values=objective.problem.space.decode(each.shown)[0])
        recorder.add(state, each.gamma, next(latents) if each.keep or recorder.varying else None, each.keep)
    pending.clear()


def _draw_stratum(objective: Objective, stratum: _Stratum, recorder: Recorder, rng: np.random.Generator) -> list[int]:
    """Record a draw for each point, and return which point each one took.

    Where the cheap parameters are only proposals, Metropolis's rule corrects them to the exact density.
    """
    response, taken, pending = objective.problem.response, [], []
    block, waiting = block_size(objective), 0
    state, current, excess, count = None, 0, -np.inf, len(stratum.keep)
    # The chain runs in on the last few proposals, so that it does not start at a poor one.
    for place in range(-min(_RUN_IN, count) * (stratum.proposed is not None), count):
        z = stratum.shared[place]
        proposed = state if state and (z == state.z).all() else objective.evaluate(z, response, state)
        own = 0.0 if stratum.proposed is None else objective.density(proposed) - stratum.proposed[place]
        if proposed is not None and own - excess > -rng.standard_exponential():
            state, current, excess = proposed, place % count, own
        if place < 0:
            continue
        if state is None:
            raise objective.failure()
        keep = bool(stratum.keep[place])
        taken.append(current)
        shown = state.z if keep else stratum.points[current]
        pending.append(_Pending(state, shown, state.conditional.draw_coefficients(rng), keep))
        waiting += keep or recorder.varying
        if waiting == block or place == count - 1:
            _record(objective, recorder, pending, rng)
            waiting = 0
    return taken


def _draw(objective: Objective, strata: list[_Stratum], seed: list[int]) -> Arrays:
    rng, recorder = np.random.default_rng(seed), Recorder(objective.problem)
    taken = [np.subtract(_draw_stratum(objective, each, recorder, rng), np.arange(len(each.keep))) for each in strata]
    return {**recorder.arrays(), "lag": np.concatenate(taken)}


def drawing_seconds(objective: Objective, count: int) -> float:
    """Estimate the cost of `count` draws, beyond their factorisations."""
    latents = count if has_varying(objective.problem) else thinned_count(objective.problem, count)
    return latents * objective.choice.draw_seconds + count * objective.choice.site_seconds


def _strata(
    objective: Objective, points: Array, keep: int, proposed: Array | None, rng: np.random.Generator
) -> tuple[list[_Stratum], Array]:
    """Return the strata, and the order in which they hold the points."""
    costly, seconds = points[:, objective.costly], objective.choice.seconds
    if np.ptp(costly, axis=0).any():
        count = min(int(np.clip(_STRATA_SECONDS / seconds, FEWEST_STRATA, _MOST_STRATA)), keep)
    else:  # one would do, but the workers should share the draws
        count = len(batches(keep, drawing_seconds(objective, len(points)), shortest=4 * seconds))
    members, leaders = stratify(costly, count, rng)
    order = np.concatenate(members)
    shared = points[order]
    shared[:, objective.costly] = np.repeat(costly[leaders], [len(each) for each in members], axis=0)
    kept = np.isin(np.arange(len(points)), spaced(keep, len(points)))
    parts = np.split(np.arange(len(points)), np.cumsum([len(each) for each in members])[:-1])
    return [
        _Stratum(points[order[p]], shared[p], None if proposed is None else proposed[order[p]], kept[p]) for p in parts
    ], order


def _follow(coefficients: Array, drawn_at: Array, shown: Array) -> Array:
    """Move coefficients from the parameters at which they were drawn to those shown, along their regression."""
    apart = drawn_at - drawn_at.mean(axis=0)
    return coefficients + (shown - drawn_at) @ np.linalg.lstsq(apart, coefficients - coefficients.mean(axis=0))[0]


def draw_at(
    objective: Objective, journal: Journal, points: Array, proposed: Array | None, chains: int, seed: int
) -> Arrays:
    """Return a draw at each of the (draw, parameter) points, dealt into `chains`.

    If their cheap parameters are only proposals, `proposed` has the log density of each.
    Repeats of a point stay side by side, so that a chain's effective sample size counts them as repeats.
    """
    rng, kept = np.random.default_rng([seed, 5]), thinned_count(objective.problem, len(points))
    strata, order = _strata(objective, points, kept, proposed, rng)
    seconds = len(strata) * objective.choice.seconds + drawing_seconds(objective, len(points))
    fewest = math.ceil(kept * field_bytes(objective.problem) / _TASK_BYTES)
    tasks = [strata[part] for part in batches(len(strata), seconds, fewest=fewest)]
    sizes, collection = [sum(len(each.keep) for each in task) for task in tasks], Collection(1, kept)
    journal.expect(len(points), "Drawing")
    for piece in journal.map(_draw, [(task, [seed, 4, number]) for number, task in enumerate(tasks)], sizes):
        collection.add(0, piece)
    journal.factorisations += len(strata)

    arrays, taken = collection.arrays(), np.arange(len(points)) + collection.stacked("lag")[0]
    own, shared = points[order][taken], np.concatenate([each.shared for each in strata])[taken]
    shown = np.where(collection.stacked("kept")[0, :, None], shared, own)
    arrays["coefficients"][0] = _follow(arrays["coefficients"][0], shared, shown)
    distinct, sources = np.unique(own, axis=0, return_inverse=True)
    dealt = np.argsort(rng.permutation(len(distinct))[sources.ravel()], kind="stable")
    for name in set(arrays) & set(EVERY_DRAW):
        arrays[name] = arrays[name][0, dealt].reshape(chains, len(points) // chains, *arrays[name].shape[2:])
    arrays["chain_of"], arrays["draw_of"] = np.divmod(np.argsort(dealt)[arrays["draw_of"]], len(points) // chains)
    return arrays

"""One chain's sweeps. `advance` is a pure function of a state and a random stream.

A sweep moves the hyperparameters with everything Gaussian integrated out, and then draws the
coefficients and the latent terms exactly.
"""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import GivenDraw, Update
from xstbayes.gaussian.system import LatentDraw
from xstbayes.inference.drawing.recording import BatchRecorder
from xstbayes.inference.mcmc import augmentation
from xstbayes.inference.mcmc.moves import Mover
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.mcmc.tuning import MOVES, Tuning
from xstbayes.inference.objective import State
from xstbayes.results.draws import DrawBatch

# Censored values mix slowly, so a sweep draws them so many times more.
_CENSORED_REFRESHES = 2
# A correlation is invalid, and not just at a wild proposal, if it fails in this share of the sweeps and so many more.
_MOST_REFUSED, _SPARE_REFUSALS = 0.05, 2


@dataclass(frozen=True)
class ChainState:
    z: Array
    auxiliary: Array  # see `AugmentedPosterior`


@dataclass(frozen=True)
class Leg:
    """Some sweeps: where they ended, and their draws or else what warm-up learns from."""

    end: ChainState
    recording: DrawBatch
    trace: Array  # (sweep, explored parameter)
    tally: Array  # see `Mover`
    tried: Array


def _given_latent(
    objective: AugmentedPosterior,
    state: State,
    signal: Array,
    latent: LatentDraw,
    updates: list[list[Update]],
    rng: np.random.Generator,
) -> State:
    """Move whatever is drawn given the latent terms: the hidden values, and the components' own parameters."""
    censored, system = len(objective.problem.censored), state.conditional.system
    if any(updates) or len(objective.weighted):
        z, auxiliary = state.z.copy(), augmentation.given_signal(objective, state, signal, rng)
        errors, values, nugget = objective.response(auxiliary) - signal, state.values, system.nugget
        if len(objective.weighted):
            auxiliary = np.append(auxiliary, augmentation.reweighted(objective, z, errors, rng))
            values = objective.problem.space.decode(z)[0]
            nugget = objective.weighted_nugget(values, auxiliary)
        for own, term, draw in zip(updates, system.terms, latent.terms, strict=True):
            for update in own:
                update(GivenDraw(values, term, draw, errors, nugget), z, rng)
        state = objective.evaluate(z, auxiliary) or state
    else:
        state = objective.with_drawn(state, augmentation.given_signal(objective, state, signal, rng))
    for turn in range(_CENSORED_REFRESHES if censored else 0):
        state = augmentation.refresh(objective, state if turn else augmentation.rescaled(objective, state, rng), rng)
    return state


def advance(
    objective: AugmentedPosterior, tuning: Tuning, start: ChainState, keep: Array | int, seed: list[int]
) -> Leg:
    """Run a chain on. `keep` says for each sweep whether its latent terms are kept, or in warm-up is their number."""
    rng, problem, structure = np.random.default_rng(seed), objective.problem, objective.problem.structure
    warming = isinstance(keep, int)
    mover = Mover(objective, tuning, rng) if len(objective.explored) else None
    updates = [each.updates(problem.space, problem.frame, structure.likelihood) for each in structure.components]
    state = objective.require(start.z, start.auxiliary)
    recorder, refusals, trace = BatchRecorder(problem), objective.refusals, []
    for kept in np.zeros(keep, bool) if isinstance(keep, int) else keep:
        state = mover(state) if mover else state
        trace.append(state.z[objective.explored])
        gamma, latent = state.conditional.draw_coefficients(rng), None
        collapses = len(objective.gaps) and rng.random() < tuning.collapsed_share
        if collapses:
            state = augmentation.collapsed(objective, state, gamma, rng)
        redraws = len(problem.not_normal) or (len(objective.gaps) and not collapses)
        if redraws or any(updates) or (not warming and recorder.needs_latent(kept)):
            latent = state.conditional.draw_latent(gamma, rng)
        if not warming:
            recorder.add(state, gamma, latent, kept)
        if latent is not None and (redraws or any(updates)):
            state = _given_latent(objective, state, state.signal(gamma, latent), latent, updates, rng)
    too_often = objective.refusals - refusals > _MOST_REFUSED * len(trace) + _SPARE_REFUSALS
    if objective.indefinite and too_often and not warming:
        raise objective.indefinite
    tally = mover.tally if mover else np.zeros((len(MOVES), 3))
    tried = np.reshape(mover.tried if mover and warming else [], (-1, 2 * len(objective.explored) + 1))
    end = ChainState(state.z, state.auxiliary)
    return Leg(end, recorder.recording(), np.array(trace), tally, tried)

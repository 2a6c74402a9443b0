"""One chain's sweeps. `advance` is a pure function of a state and a random stream.

A sweep moves the hyperparameters with everything Gaussian integrated out, and then draws the
coefficients and the latent terms exactly.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference import augmentation, stepwise
from xstbayes.inference.draws import Arrays, Recorder
from xstbayes.inference.moves import MOVES, Kernel, Mover
from xstbayes.inference.objective import Objective


def advance(
    objective: Objective, kernel: Kernel, z: Array, hidden: Array, keep: Array | int, seed: list[int]
) -> Arrays:
    """Run a chain on from `z` and the response's `hidden` values.

    `keep` says for each sweep whether its latent fields are kept. In warm-up it is just their number.
    """
    rng, problem = np.random.default_rng(seed), objective.problem
    recording = not isinstance(keep, int)
    mover = Mover(objective, kernel, rng) if len(objective.explored) else None
    updaters, recorder = stepwise.updaters(problem), Recorder(problem)
    state, refusals, trace = objective.require(z, objective.response_with(hidden)), objective.refusals, []
    for kept in np.zeros(keep, bool) if isinstance(keep, int) else keep:
        state = mover(state) if mover else state
        trace.append(state.z)
        gamma, latent = state.conditional.draw_coefficients(rng), None
        careful = bool(len(objective.gaps)) and rng.random() < kernel.care
        through_latent = bool(len(problem.censored) or (len(objective.gaps) and not careful))
        if careful:
            state = augmentation.redraw_gaps(objective, state, gamma, rng)
        if kept or updaters or through_latent or (recording and recorder.varying):
            latent = state.conditional.draw_latent(gamma, rng)
        if recording:
            recorder.add(state, gamma, latent, bool(kept))
        if latent is None:
            continue
        response = (
            augmentation.through_latent(objective, state, gamma, latent, rng) if through_latent else state.response
        )
        if updaters:
            errors, z = (response - state.built.shift - state.conditional.trend(gamma) - latent.signal, state.z.copy())
            for updater in updaters:
                updater.update(state, errors, latent, z, rng)
            state = objective.evaluate(z, response) or state
        elif through_latent:
            state = state.with_response(response)
        for _ in range(2 if len(problem.censored) else 0):
            state = augmentation.refresh(objective, state, rng)
    if objective.indefinite and recording and objective.refusals - refusals > 0.05 * len(trace) + 2:
        raise objective.indefinite
    return {
        **recorder.arrays(),
        "trace": np.array(trace)[:, objective.explored],
        "tally": mover.tally if mover else np.zeros((len(MOVES), 3)),
        "tried": np.reshape(mover.tried if mover and not recording else [], (-1, 2 * len(objective.explored) + 1)),
        "z": state.z,
        "hidden": state.response.flat[objective.hidden],
    }

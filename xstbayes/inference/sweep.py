"""One chain's sweeps. `advance` is a pure function of a state and a random stream.

A sweep moves the hyperparameters with everything Gaussian integrated out, and then draws the
coefficients and the latent terms exactly.
"""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.inference import augment, stepwise
from xstbayes.inference.draws import Arrays, Recorder
from xstbayes.inference.proposals import Block, Mixture
from xstbayes.inference.target import State, Target

#: The moves that need a factorisation: whether each takes the site terms along, and whether it is a walk.
MOVES = ((False, False), (False, True), (True, False), (True, True))


@dataclass(frozen=True)
class Kernel:
    """The proposal, how often each of the `MOVES` is made, and the length of the random walks' steps."""

    mixture: Mixture
    shares: Array
    stride: float = 1.0


class _Mover:
    """Metropolis–Hastings moves of the explored parameters, with a tally of how well each kind does."""

    def __init__(self, target: Target, kernel: Kernel, rng: np.random.Generator) -> None:
        self._target, self._kernel, self._rng = target, kernel, rng
        lasting = np.isin(target.explored, target.problem.space.indices("site"))
        self._costly, self._lasting = (
            Block(kernel.mixture, np.flatnonzero(inside)) if inside.any() else None
            for inside in (~lasting, lasting)
        )
        self._joint = Block(kernel.mixture, np.arange(len(lasting)))
        self._thresholds = kernel.shares.cumsum()[:-1]
        self._spread = kernel.mixture.moments()[1].diagonal()
        # Given drawn values the posterior is narrow, so each new draw of them is worth several moves.
        self._repeats = 2 if len(target.hidden) else 1
        cheap = len(target.cheap) and len(target.frame.observed) <= 500
        self._site_moves = 4 if cheap else 2
        #: For each kind of move: tries, acceptances, and the squared distance moved.
        self.tally = np.zeros((len(MOVES), 3))

    def __call__(self, state: State) -> State:
        explored = self._target.explored
        for _ in range(self._repeats if self._costly else 0):
            assert self._costly is not None
            kind = int(self._thresholds.searchsorted(self._rng.random()))
            joint, walks = MOVES[kind]
            block = self._joint if joint else self._costly
            moved = self._walk(state, block) if walks else self._jump(state, block, 1)
            self.tally[kind, 0] += 1
            if moved is not state:
                self.tally[kind, 1:] += (
                    1,
                    ((moved.z - state.z)[explored] ** 2 / self._spread)[self._costly.inside].mean(),
                )
            state = moved
        if self._lasting:
            state = self._walk(self._jump(state, self._lasting, self._site_moves - 1), self._lasting)
        return state

    def _try(self, state: State, block: Block, point: Array, correction: float) -> State:
        target, z = self._target, state.z.copy()
        z[target.explored[block.inside]] = point
        proposed = target.evaluate(z, state.response, state)
        gain = target.density(proposed) - target.density(state) + correction
        return proposed if proposed is not None and gain > -self._rng.standard_exponential() else state

    def _walk(self, state: State, block: Block) -> State:
        stride = 1.0 if block is self._lasting else self._kernel.stride
        step = block.walk @ self._rng.standard_normal(len(block.inside)) * stride
        return self._try(state, block, state.z[self._target.explored[block.inside]] + step, 0.0)

    def _jump(self, state: State, block: Block, count: int) -> State:
        x = state.z[self._target.explored]
        proposal = block.given(x)
        points = np.concatenate([x[None, block.inside], proposal.draw(count, self._rng)])
        densities, current = proposal.log_density(points), 0
        for place in range(1, count + 1):
            moved = self._try(state, block, points[place], densities[current] - densities[place])
            state, current = moved, current if moved is state else place
        return state


def advance(
    target: Target, kernel: Kernel, z: Array, hidden: Array, keep: Array | int, seed: list[int]
) -> Arrays:
    """Run a chain on from `z` and the response's `hidden` values.

    `keep` says for each sweep whether its latent fields are kept. In warm-up it is just their number.
    """
    rng, problem = np.random.default_rng(seed), target.problem
    recording = not isinstance(keep, int)
    mover = _Mover(target, kernel, rng) if len(target.explored) else None
    updaters, recorder, careful = (
        stepwise.updaters(problem),
        Recorder(problem),
        augment.gaps_need_care(target),
    )
    through_latent = bool(len(problem.censored) or (len(target.gaps) and not careful))
    state, refusals, trace = target.require(z, target.response_with(hidden)), target.refusals, []
    for kept in np.zeros(keep, bool) if isinstance(keep, int) else keep:
        state = mover(state) if mover else state
        trace.append(state.z)
        gamma, latent = state.conditional.draw_coefficients(rng), None
        if careful:
            state = augment.redraw_gaps(target, state, gamma, rng)
        if kept or updaters or through_latent or (recording and recorder.varying):
            latent = state.conditional.draw_latent(gamma, rng)
        if recording:
            recorder.add(state, gamma, latent, bool(kept))
        if latent is None:
            continue
        response = (
            augment.through_latent(target, state, gamma, latent, rng) if through_latent else state.response
        )
        if updaters:
            errors, z = (
                response - state.built.shift - state.conditional.trend(gamma) - latent.signal,
                state.z.copy(),
            )
            for updater in updaters:
                updater.update(state, errors, latent, z, rng)
            state = target.evaluate(z, response) or state
        elif through_latent:
            state = state.with_response(response)
        for _ in range(2 if len(problem.censored) else 0):
            state = augment.refresh(target, state, rng)
    if target.indefinite and recording and target.refusals - refusals > 0.05 * len(trace) + 2:
        raise target.indefinite
    return {
        **recorder.arrays(),
        "trace": np.array(trace)[:, target.explored],
        "tally": mover.tally if mover else np.zeros((len(MOVES), 3)),
        "z": state.z,
        "hidden": state.response.flat[target.hidden],
    }

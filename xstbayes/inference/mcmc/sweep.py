"""One sweep of one chain: a Gibbs sampler that integrates out everything Gaussian wherever it can.

Notation
--------
y : the data.
θ : the hyperparameters, which are `state.z` on the unconstrained scale. The *explored* ones are moved with γ and u
    integrated out. Each component moves its others given u, such as those that every step has.
γ : the regression's coefficients, `gamma`.
u : the latent terms, `latent`. Each comes from a *component*: a field (in space and time), a site term (in space alone)
    or a step term (in time alone). With γ they make the `signal`, which is the response less its errors.
a : what the data leave out, `state.auxiliary`. That is the gaps (if the solver needs them filled), the censored values,
    and the prior quantiles of the weights of Student's errors, so that the weights change as their degrees of freedom
    move. Given θ and a, the model is linear and Gaussian.

Stages
------
1. Move the explored θ given a, with γ and u integrated out.
2. Draw γ given θ and a, with u integrated out.
3. In some sweeps, draw the gaps given θ, γ and the rest of a, with u integrated out.
4. Draw u given θ, γ and a, if it is to be recorded or stage 5 needs it. The sweep's draw is recorded here.
5. Draw a, and move the components' other parameters, given γ and u.
6. If values are censored, rescale them together with the variances, and draw a again.

With normal errors, nothing censored, no gaps to fill and only explored parameters, stage 1 alone is the Markov chain.
Stages 2 and 4 then add exact draws to it.

A chain runs in legs of several sweeps. `run_warm_up` and `run_sampling` each run one leg, as a pure function of its
start and its seed, so a leg can go to any worker.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import GivenDraw
from xstbayes.gaussian.system import LatentDraw
from xstbayes.inference.drawing.recording import BatchRecorder
from xstbayes.inference.mcmc import augmentation
from xstbayes.inference.mcmc.moves import Mover
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.mcmc.tuning import Tally, Tuning
from xstbayes.inference.objective import State
from xstbayes.inference.proposals.splines import TriedMoves
from xstbayes.results.draws import DrawBatch

# Censored values mix slowly, so a sweep draws them this many more times.
_CENSORED_REFRESHES = 2
# A correlation that fails in more than this share of a leg's sweeps is invalid, and not just at a wild proposal.
_MOST_REFUSED = 0.05
# A short leg may fail this many more times by chance.
_SPARE_REFUSALS = 2


@dataclass(frozen=True)
class ChainState:
    """Where a chain is between legs. It needs neither γ nor u, since each sweep draws them afresh."""

    z: Array  # θ
    auxiliary: Array  # a, laid out as `AugmentedPosterior` says


class RunningChain:
    """A chain during one leg.

    Attributes
    ----------
    state : θ and a, with the system factorised there. Each stage replaces it, so that the old factorisation is freed.
    mover : what moves the explored parameters, if there are any.
    updates : for each component, the steps that move its other parameters.
    """

    def __init__(self, objective: AugmentedPosterior, tuning: Tuning, start: ChainState, seed: list[int]) -> None:
        problem = objective.problem
        self.objective = objective
        self.tuning = tuning
        self.rng = np.random.default_rng(seed)
        self.mover = Mover(objective, tuning, self.rng) if len(objective.explored) else None
        self.updates = [
            component.updates(problem.space, problem.frame, problem.structure.likelihood)
            for component in problem.structure.components
        ]
        self.state = objective.require(start.z, start.auxiliary)

    def end(self) -> ChainState:
        """Return where the next leg starts."""
        return ChainState(self.state.z, self.state.auxiliary)


def sweep(chain: RunningChain, record: Callable[[State, Array, LatentDraw | None], None], wants_latent: bool) -> None:
    """Take the chain through one sweep, and pass its state, γ and u to `record`.

    Unless the caller `wants_latent`, u is drawn only if the chain needs it, and is otherwise None.
    """
    objective = chain.objective
    rng = chain.rng
    has_gaps = len(objective.gaps) > 0

    if chain.mover is not None:
        chain.state = _move_explored(chain.mover, chain.state)

    gamma = _draw_coefficients(chain.state, rng)

    collapses = has_gaps and rng.random() < chain.tuning.collapsed_share
    if collapses:
        chain.state = _draw_gaps(objective, chain.state, gamma, rng)

    gaps_remain = has_gaps and not collapses
    needs_latent = gaps_remain or len(objective.problem.not_normal) > 0 or any(chain.updates)
    latent = None
    if needs_latent or wants_latent:
        latent = _draw_latent(chain.state, gamma, rng)
    record(chain.state, gamma, latent)

    if needs_latent:
        assert latent is not None
        chain.state = _draw_given_latent(chain, gamma, latent)

    if len(objective.problem.censored):
        chain.state = _mix_censored(objective, chain.state, rng)


def _move_explored(mover: Mover, state: State) -> State:
    """Stage 1: move the explored θ by Metropolis–Hastings, on p(θ | y, a) ∝ p(θ) ∬ p(y, a, γ, u | θ) dγ du.

    Each proposal for the field's parameters costs a factorisation, so there are only one or two. Those for the site
    terms' parameters usually reuse it, so there are several. Last, a parameter that is far out in a tail may leap.
    """
    state = mover.move_field(state)
    state = mover.move_site_terms(state)
    return mover.leap(state)


def _draw_coefficients(state: State, rng: np.random.Generator) -> Array:
    """Stage 2: draw γ from p(γ | θ, y, a), which is normal."""
    return state.conditional.draw_coefficients(rng)


def _draw_gaps(objective: AugmentedPosterior, state: State, gamma: Array, rng: np.random.Generator) -> State:
    """Stage 3: draw the gaps from their normal distribution given θ, γ, y and the rest of a.

    Stage 5 draws them more cheaply, given u. But when the nugget is small, u and the gaps then hold each other still.
    """
    return augmentation.collapsed(objective, state, gamma, rng)


def _draw_latent(state: State, gamma: Array, rng: np.random.Generator) -> LatentDraw:
    """Stage 4: draw u from p(u | θ, γ, y, a), which is normal."""
    return state.conditional.draw_latent(gamma, rng)


def _draw_given_latent(chain: RunningChain, gamma: Array, latent: LatentDraw) -> State:
    """Stage 5: draw a, and move the components' other parameters, given γ and u.

    A gap is the signal plus a new error. A censored value is too, with an error that keeps it below its limit.
    """
    signal = chain.state.signal(gamma, latent)
    drawn = augmentation.given_signal(chain.objective, chain.state, signal, chain.rng)
    if any(chain.updates) or len(chain.objective.weighted):
        return _move_given_errors(chain, latent, signal, drawn)
    return chain.objective.with_drawn(chain.state, drawn)


def _move_given_errors(chain: RunningChain, latent: LatentDraw, signal: Array, drawn: Array) -> State:
    """Finish stage 5 with what changes the covariance, given u and the errors of the response with its `drawn` values.

    Student's parameters move with the weights integrated out, and the weights are then drawn given them. Each
    component moves its other parameters given its term of u. If the result cannot be factorised, the chain stays.
    """
    objective = chain.objective
    system = chain.state.conditional.system
    errors = objective.response(drawn) - signal  # (site, step)
    z = chain.state.z.copy()  # the moves change it in place
    auxiliary = drawn
    values = chain.state.values
    nugget = system.nugget

    if len(objective.weighted):
        augmentation.move_error_parameters(objective, z, errors, chain.rng)
        values = objective.problem.space.decode(z)[0]
        auxiliary = np.append(drawn, augmentation.draw_weights(objective, values, errors, chain.rng))
        nugget = objective.weighted_nugget(values, auxiliary)

    for updates, term, term_draw in zip(chain.updates, system.terms, latent.terms, strict=True):
        for update in updates:
            update(GivenDraw(values, term, term_draw, errors, nugget), z, chain.rng)

    return objective.evaluate(z, auxiliary) or chain.state


def _mix_censored(objective: AugmentedPosterior, state: State, rng: np.random.Generator) -> State:
    """Stage 6: move the variances and the censored values together, with γ and u integrated out.

    Then draw γ, u and a in turn a few more times, given θ.
    """
    state = augmentation.rescaled(objective, state, rng)
    for _ in range(_CENSORED_REFRESHES):
        state = augmentation.refresh(objective, state, rng)
    return state


@dataclass(frozen=True)
class WarmUpLeg:
    """Where some sweeps of warm-up ended, and what the tuning learns from."""

    end: ChainState
    trace: Array  # (sweep, explored parameter)
    tally: Tally
    tried: TriedMoves


def run_warm_up(
    objective: AugmentedPosterior, tuning: Tuning, start: ChainState, sweeps: int, seed: list[int]
) -> WarmUpLeg:
    """Run a leg of warm-up, which keeps no draws."""
    chain = RunningChain(objective, tuning, start, seed)
    trace = []

    def record(state: State, gamma: Array, latent: LatentDraw | None) -> None:
        trace.append(state.z[objective.explored])

    for _ in range(sweeps):
        sweep(chain, record, wants_latent=False)
    if chain.mover is None:
        return WarmUpLeg(chain.end(), np.array(trace), Tally.empty(), TriedMoves.empty())
    return WarmUpLeg(chain.end(), np.array(trace), chain.mover.tally, chain.mover.tried())


@dataclass(frozen=True)
class SamplingLeg:
    """Where some sweeps of sampling ended, and their draws."""

    end: ChainState
    batch: DrawBatch


def run_sampling(
    objective: AugmentedPosterior, tuning: Tuning, start: ChainState, keeps_latent: Array, seed: list[int]
) -> SamplingLeg:
    """Run a leg of sampling. `keeps_latent` says for each sweep whether its draw keeps u."""
    chain = RunningChain(objective, tuning, start, seed)
    recorder = BatchRecorder(objective.problem)
    earlier_refusals = objective.refusals
    for keep in keeps_latent:
        sweep(chain, partial(recorder.add, keep=keep), wants_latent=recorder.needs_latent(keep))
    refusals = objective.refusals - earlier_refusals
    if objective.indefinite and refusals > _MOST_REFUSED * len(keeps_latent) + _SPARE_REFUSALS:
        raise objective.indefinite
    return SamplingLeg(chain.end(), recorder.batch())

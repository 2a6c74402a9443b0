"""Draw the values that the data hide: gaps, for solvers that need none, and censored values."""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.objective import Objective, State

# A censored value starts this many residual standard deviations below its limit.
_FIRST_DEPTH = 0.5
# Drawing through the latent terms renews only the nugget's share of a gap's variance. The slower draw, with them
# integrated out, is made this often for each nugget in that variance.
_COLLAPSED_RATE = 0.03


def first_guess(objective: Objective) -> Array:
    """Return a response whose hidden values are plausible enough to start from."""
    problem = objective.problem
    response, observed = problem.response.copy(), problem.frame.observed
    if len(objective.gaps):
        site = (response.sum(axis=1) / observed.sum(axis=1))[:, None]
        step = ((response - site) * observed).sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
        response.flat[objective.gaps] = (site + step).flat[objective.gaps]
    response.flat[problem.censored] -= _FIRST_DEPTH * problem.spread
    return response


def collapsed_share(objective: Objective, state: State, rng: np.random.Generator) -> float:
    """Return the share of sweeps that should draw the gaps with the latent terms integrated out."""
    gamma = state.conditional.draw_coefficients(rng)
    one, other = (state.conditional.redraw(objective.gaps, gamma, rng) for _ in range(2))
    variance = np.mean((one - other) ** 2) / 2
    return float(min(_COLLAPSED_RATE * variance / state.conditional.system.nugget.mean(), 1.0))


def collapsed(objective: Objective, state: State, gamma: Array, rng: np.random.Generator) -> State:
    """Draw the gaps given the coefficients, with the latent terms integrated out."""
    response, gaps = state.response.copy(), objective.gaps
    response.flat[gaps] = state.conditional.redraw(gaps, gamma, rng) + state.mean.shift.flat[gaps]
    return state.with_response(response)


def given_signal(objective: Objective, state: State, signal: Array, rng: np.random.Generator) -> Array:
    """Return the response with its hidden values drawn given the signal."""
    problem, response = objective.problem, state.response.copy()
    likelihood, gaps, censored = problem.structure.likelihood, objective.gaps, problem.censored
    variance = np.broadcast_to(state.conditional.system.nugget, response.shape)
    response.flat[gaps] = likelihood.observe(signal.flat[gaps], variance.flat[gaps], rng.standard_normal(len(gaps)))
    response.flat[censored] = likelihood.observe_below(
        signal.flat[censored],
        variance.flat[censored],
        problem.response.flat[censored],
        -rng.exponential(size=len(censored)),
    )
    return response


def refresh(objective: Objective, state: State, rng: np.random.Generator, collapse: bool = False) -> State:
    """Draw all the hidden values afresh, at fixed hyperparameters."""
    gamma = state.conditional.draw_coefficients(rng)
    if collapse and len(objective.gaps):
        state = collapsed(objective, state, gamma, rng)
    signal = state.signal(gamma, state.conditional.draw_latent(gamma, rng))
    return state.with_response(given_signal(objective, state, signal, rng))

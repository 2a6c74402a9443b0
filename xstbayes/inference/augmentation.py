"""Draw the values that the data hide: gaps, for solvers that need none, and censored values."""

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.gaussian.system import Latent
from xstbayes.inference.objective import Objective, State


def below(mean: Array, sd: Array, limit: Array, rng: np.random.Generator) -> Array:
    """Draw normals that are at most `limit`, however far into the tail that is."""
    log_share = special.log_ndtr((limit - mean) / sd) - rng.standard_exponential(np.shape(mean))
    return np.minimum(mean + sd * special.ndtri_exp(log_share), limit)


def first_guess(objective: Objective) -> Array:
    """Return a response whose hidden values are plausible enough to start from."""
    problem = objective.problem
    response, observed = problem.response.copy(), problem.frame.observed
    if len(objective.gaps):
        site = (response.sum(axis=1) / observed.sum(axis=1))[:, None]
        step = ((response - site) * observed).sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
        response.flat[objective.gaps] = (site + step).flat[objective.gaps]
    response.flat[problem.censored] -= 0.5 * problem.spread
    return response


def care_needed(objective: Objective, state: State, rng: np.random.Generator) -> float:
    """Return the share of sweeps that should draw the gaps with the latent terms integrated out.

    That is slow, but drawing through the latent terms only renews the nugget's share of a gap's variance.
    """
    if not len(objective.gaps):
        return 0.0
    gamma = state.conditional.draw_coefficients(rng)
    one, other = (state.conditional.redraw(objective.gaps, gamma, rng) for _ in range(2))
    return float(min(0.03 * np.mean((one - other) ** 2) / (2 * state.built.system.nugget.mean()), 1.0))


def redraw_gaps(objective: Objective, state: State, gamma: Array, rng: np.random.Generator) -> State:
    """Draw the gaps given the coefficients, with the latent terms integrated out."""
    response = state.response.copy()
    response.flat[objective.gaps] = (
        state.conditional.redraw(objective.gaps, gamma, rng) + state.built.shift.flat[objective.gaps]
    )
    return state.with_response(response)


def through_latent(objective: Objective, state: State, gamma: Array, latent: Latent, rng: np.random.Generator) -> Array:
    """Return the response with its hidden values drawn given the latent terms."""
    problem, response = objective.problem, state.response.copy()
    mean = (state.built.shift + state.conditional.trend(gamma) + latent.signal).ravel()
    sd = np.broadcast_to(np.sqrt(state.built.system.nugget), response.shape)
    gaps, censored = objective.gaps, problem.censored
    response.flat[gaps] = mean[gaps] + sd.flat[gaps] * rng.standard_normal(len(gaps))
    response.flat[censored] = below(mean[censored], sd.flat[censored], problem.response.flat[censored], rng)
    return response


def refresh(objective: Objective, state: State, rng: np.random.Generator, careful: bool = False) -> State:
    """Draw all the hidden values afresh, at fixed hyperparameters."""
    gamma = state.conditional.draw_coefficients(rng)
    if careful and len(objective.gaps):
        state = redraw_gaps(objective, state, gamma, rng)
    return state.with_response(through_latent(objective, state, gamma, state.conditional.draw_latent(gamma, rng), rng))

"""Draw what the data hide: gaps, for solvers that need none; censored values; and the weights of Student's errors."""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.objective import State
from xstbayes.likelihoods.student import Student
from xstbayes.parameters.parameter import Values
from xstbayes.parameters.per_step import any_scale

# A censored value starts this many residual standard deviations below its limit.
_FIRST_DEPTH = 0.5
# Drawing through the latent terms renews only the nugget's share of a gap's variance. The slower draw, with them
# integrated out, is made this often for each nugget in that variance.
_COLLAPSED_RATE = 0.03
# The sizes of random steps, over the root of the number of values: for the scale, and for the errors' parameters.
_SCALE_STEPS, _ERROR_STEPS, _ERROR_MOVES = (1.0, 3.0), (1.0, 20.0), 8


def _student(objective: AugmentedPosterior, values: Values) -> Student:
    family = objective.problem.family(values).at(objective.weighted, objective.problem.response.shape)
    assert isinstance(family, Student)
    return family


def first_guess(objective: AugmentedPosterior) -> Array:
    """Return hidden values that are plausible enough to start from."""
    problem = objective.problem
    response, observed = problem.response.copy(), problem.frame.observed
    if len(objective.gaps):
        site = (response.sum(axis=1) / observed.sum(axis=1))[:, None]
        step = ((response - site) * observed).sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
        response.flat[objective.gaps] = (site + step).flat[objective.gaps]
    response -= _FIRST_DEPTH * problem.spread * problem.below
    if not len(objective.weighted):
        return response.flat[objective.drawn]
    family, trend = _student(objective, problem.starting_values), problem.mean(problem.starting_values).shift
    errors = ((response - trend) / problem.spread).flat[objective.weighted] * np.sqrt(family.nugget)
    return np.concatenate([response.flat[objective.drawn], family.draw_quantiles(errors, np.random.default_rng(0))])


def collapsed_share(objective: AugmentedPosterior, state: State, rng: np.random.Generator) -> float:
    """Return the share of sweeps that should draw the gaps with the latent terms integrated out."""
    gamma = state.conditional.draw_coefficients(rng)
    one, other = (state.conditional.redraw(objective.gaps, gamma, rng) for _ in range(2))
    variance = np.mean((one - other) ** 2) / 2
    return float(min(_COLLAPSED_RATE * variance / state.conditional.system.nugget.mean(), 1.0))


def collapsed(objective: AugmentedPosterior, state: State, gamma: Array, rng: np.random.Generator) -> State:
    """Draw the gaps given the coefficients, with the latent terms integrated out."""
    gaps = state.conditional.redraw(objective.gaps, gamma, rng) + state.mean.shift.flat[objective.gaps]
    return objective.with_drawn(state, gaps)


def given_signal(objective: AugmentedPosterior, state: State, signal: Array, rng: np.random.Generator) -> Array:
    """Return new drawn values, given the (site, step) signal and any weights."""
    problem, gaps, nugget = objective.problem, objective.gaps, state.conditional.system.nugget
    sd = np.sqrt(np.broadcast_to(nugget, signal.shape).flat[gaps])
    filled = signal.flat[gaps] + sd * rng.standard_normal(len(gaps))
    if not len(problem.censored):
        return filled
    errors = np.where(problem.frame.observed, objective.response(state.auxiliary) - signal, np.nan)
    return np.concatenate([filled, problem.redraw_censored(state.values, nugget, signal, errors, rng)])


def rescaled(objective: AugmentedPosterior, state: State, rng: np.random.Generator) -> State:
    """Propose to scale the censored values' depths together with every variance, which they would otherwise pin."""
    problem, z, auxiliary = objective.problem, state.z.copy(), state.auxiliary.copy()
    step = any_scale((), *_SCALE_STEPS, rng) / np.sqrt(problem.frame.count - len(problem.censored))
    z[[place for place, each in enumerate(problem.space.free) if each.is_variance]] += 2 * step
    own, limits = slice(len(objective.gaps), len(objective.drawn)), problem.response.flat[problem.censored]
    auxiliary[own] = limits + np.exp(step) * (auxiliary[own] - limits)
    proposed = objective.evaluate(z, auxiliary)
    gain = objective.log_density(proposed) - objective.log_density(state) + len(limits) * step
    return proposed if proposed and gain > -rng.standard_exponential() else state


def reweighted(objective: AugmentedPosterior, z: Array, errors: Array, rng: np.random.Generator) -> Array:
    """Move the errors' parameters in `z` with the weights integrated out, and return the weights' new quantiles."""
    space, errors = objective.problem.space, errors.flat[objective.weighted]
    places = [
        place for place, each in enumerate(space.free) if each in objective.problem.structure.likelihood.parameters
    ]

    def density(point: Array) -> float:
        values, log_prior = space.decode(point)
        return _student(objective, values).log_density(errors, np.zeros(1, bool), np.zeros(1)).sum() + log_prior

    log_density = density(z)
    for step in any_scale((_ERROR_MOVES if places else 0, len(places)), *_ERROR_STEPS, rng) / np.sqrt(len(errors)):
        point = z.copy()
        point[places] += step
        if (proposed := density(point)) - log_density > -rng.standard_exponential():
            z[:], log_density = point, proposed
    return _student(objective, space.decode(z)[0]).draw_quantiles(errors, rng)


def refresh(objective: AugmentedPosterior, state: State, rng: np.random.Generator, collapse: bool = False) -> State:
    """Draw all the hidden values afresh, at fixed hyperparameters."""
    gamma = state.conditional.draw_coefficients(rng)
    if collapse and len(objective.gaps):
        state = collapsed(objective, state, gamma, rng)
    signal = state.signal(gamma, state.conditional.draw_latent(gamma, rng))
    drawn = given_signal(objective, state, signal, rng)
    if not len(objective.weighted):
        return objective.with_drawn(state, drawn)
    errors = (objective.response(drawn) - signal).flat[objective.weighted]
    return objective.require(state.z, np.append(drawn, _student(objective, state.values).draw_quantiles(errors, rng)))

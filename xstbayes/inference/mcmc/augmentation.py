"""Draws of what the data leave out: the details of stages 3, 5 and 6 of `sweep`.

There are three kinds of auxiliary number, which `AugmentedPosterior` lays out in this order:

- A gap is drawn only if the solver needs a value at every site and step.
- A censored value is known only to lie below its limit.
- A Student's error is normal with the variance nugget / w, given a weight w ~ Gamma(ν/2, rate ν/2), where ν is `dof`.
  The chain holds each weight's quantile in that prior, whose own distribution does not depend on ν.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.objective import State
from xstbayes.likelihoods.student import Student
from xstbayes.parameters.parameter import Values
from xstbayes.parameters.per_step import any_scale

# A posterior narrows as the root of the number of values, so each of these ranges of step sizes is divided by that.
# The model's overall scale is about as well known as a standard deviation.
_SCALE_STEP_SIZES = (1.0, 3.0)
# The degrees of freedom may be far less well known.
_ERROR_STEP_SIZES = (1.0, 20.0)
# A move of the errors' parameters needs no factorisation, so a sweep makes this many.
_ERROR_MOVES = 8


def student_family(objective: AugmentedPosterior, values: Values) -> Student:
    """Return the family of the weighted values alone, in their order."""
    family = objective.problem.family(values).at(objective.weighted, objective.problem.response.shape)
    assert isinstance(family, Student)
    return family


def collapsed(objective: AugmentedPosterior, state: State, gamma: Array, rng: np.random.Generator) -> State:
    """Draw the gaps given the coefficients `gamma`, with the latent terms integrated out."""
    gaps = state.conditional.draw_gaps(objective.gaps, gamma, rng) + state.mean.shift.flat[objective.gaps]
    return objective.with_drawn(state, gaps)


def given_signal(objective: AugmentedPosterior, state: State, signal: Array, rng: np.random.Generator) -> Array:
    """Draw the gaps and then the censored values, given the (site, step) signal and any weights.

    Each is N(signal, nugget), which for a censored value is truncated at its limit.
    """
    problem = objective.problem
    nugget = state.conditional.system.nugget
    gap_sds = np.sqrt(np.broadcast_to(nugget, signal.shape).flat[objective.gaps])
    gaps = signal.flat[objective.gaps] + gap_sds * rng.standard_normal(len(objective.gaps))
    if not len(problem.censored):
        return gaps
    # The errors of several responses may be correlated, so a censored one depends on the others.
    errors = np.where(problem.frame.observed, objective.response(state.auxiliary) - signal, np.nan)
    censored = problem.redraw_censored(state.values, nugget, signal, errors, rng)
    return np.concatenate([gaps, censored])


def move_error_parameters(objective: AugmentedPosterior, z: Array, errors: Array, rng: np.random.Generator) -> None:
    """Move the likelihood's parameters in `z`, in place, given the (site, step) errors.

    The moves are random walks on p(z) ∏ t(error | nugget, ν), in which the weights are integrated out.
    """
    space = objective.problem.space
    error_parameters = objective.problem.structure.likelihood.parameters
    places = [place for place, parameter in enumerate(space.free) if parameter in error_parameters]
    student_errors = errors.flat[objective.weighted]

    def log_density_at(point: Array) -> float:
        values, log_prior = space.decode(point)
        none_below = np.zeros(1, bool)
        no_signal = np.zeros(1)
        return student_family(objective, values).log_density(student_errors, none_below, no_signal).sum() + log_prior

    log_density = log_density_at(z)
    moves = _ERROR_MOVES if places else 0
    steps = any_scale((moves, len(places)), *_ERROR_STEP_SIZES, rng) / np.sqrt(len(student_errors))
    for step in steps:
        proposed = z.copy()
        proposed[places] += step
        proposed_log_density = log_density_at(proposed)
        if proposed_log_density - log_density > -rng.standard_exponential():
            z[:] = proposed
            log_density = proposed_log_density


def draw_weights(objective: AugmentedPosterior, values: Values, errors: Array, rng: np.random.Generator) -> Array:
    """Draw the weights given the (site, step) errors, and return their quantiles.

    w ~ Gamma((ν + 1) / 2, rate (ν + error² / nugget) / 2)
    """
    return student_family(objective, values).draw_quantiles(errors.flat[objective.weighted], rng)


def rescaled(objective: AugmentedPosterior, state: State, rng: np.random.Generator) -> State:
    """Try to scale the censored values' depths together with every variance, which they would otherwise pin.

    With s the `log_scale`, each depth below its limit is multiplied by exp(s), and 2s is added to each variance on the
    unconstrained scale. The proposal of s is symmetric, and the log Jacobian is s for each censored value.
    """
    problem = objective.problem
    uncensored_count = problem.frame.count - len(problem.censored)
    log_scale = any_scale((), *_SCALE_STEP_SIZES, rng) / np.sqrt(uncensored_count)

    z = state.z.copy()
    variance_places = [place for place, parameter in enumerate(problem.space.free) if parameter.is_variance]
    z[variance_places] += 2 * log_scale

    auxiliary = state.auxiliary.copy()
    censored = slice(len(objective.gaps), len(objective.drawn))
    limits = problem.response.flat[problem.censored]
    auxiliary[censored] = limits + np.exp(log_scale) * (auxiliary[censored] - limits)

    proposed = objective.evaluate(z, auxiliary)
    if proposed is None:
        return state
    gain = objective.log_density(proposed) - objective.log_density(state)
    log_jacobian = len(limits) * log_scale
    return proposed if gain + log_jacobian > -rng.standard_exponential() else state


def refresh(objective: AugmentedPosterior, state: State, rng: np.random.Generator, collapse: bool = False) -> State:
    """Draw all the auxiliary numbers afresh, by stages 2 to 5 of a sweep with every hyperparameter held.

    Stage 3, which draws the gaps with the latent terms integrated out, is taken only if `collapse`.
    """
    gamma = state.conditional.draw_coefficients(rng)
    if collapse and len(objective.gaps):
        state = collapsed(objective, state, gamma, rng)
    signal = state.signal(gamma, state.conditional.draw_latent(gamma, rng))
    drawn = given_signal(objective, state, signal, rng)
    if not len(objective.weighted):
        return objective.with_drawn(state, drawn)
    quantiles = draw_weights(objective, state.values, objective.response(drawn) - signal, rng)
    return objective.require(state.z, np.append(drawn, quantiles))

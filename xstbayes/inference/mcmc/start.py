"""Where the chains start, and with what tuning.

1. Guess the auxiliary numbers: the gaps, the censored values, and the weights of Student's errors.
2. Improve them by stochastic EM, which climbs toward the peak given them and draws them again there, in turn.
3. Find the posterior's peaks, given those numbers. The normal approximations there are the first proposal.
4. Measure at the highest peak how often the gaps need the slower way of drawing them.
5. Spread the chains more widely than the posterior, unless the user has said where they start.
"""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.density import Conditions, Density
from xstbayes.inference.journal import Journal
from xstbayes.inference.mcmc import augmentation
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.mcmc.sweep import ChainState
from xstbayes.inference.mcmc.tuning import Tuning
from xstbayes.inference.optimise.climbing import approach
from xstbayes.inference.optimise.mode import best_start, peaks_above
from xstbayes.inference.optimise.newton import Peak
from xstbayes.inference.optimise.pilot import pilot_for
from xstbayes.inference.proposals.mixtures import Mixture
from xstbayes.inference.streams import Stage
from xstbayes.problem.problem import Problem

# A censored value starts this many residual standard deviations below its limit.
_FIRST_DEPTH = 0.5
# Stochastic EM takes only this many rounds, since warm-up finishes its work.
_EM_ROUNDS = 2
# Censored values and weights forget their first guess slowly, so each round draws them this many times.
_SLOW_REDRAWS = 10
# The share of the sweeps that draw the gaps in the slower way is this much for each nugget in a gap's variance.
_COLLAPSED_RATE = 0.03
# A dispersed start may be impossible. A chain tries this many before it starts at the peak.
_START_TRIES = 10


@dataclass(frozen=True)
class ChainStarts:
    """Each chain's first state, and the tuning that they share."""

    states: list[ChainState]
    tuning: Tuning


def start_chains(
    objective: AugmentedPosterior, journal: Journal, given: list[Array], chains: int, seed: int
) -> ChainStarts:
    """Return where the chains start. If the user has `given` some points, the chains take those in turn."""
    peaks, auxiliary = _augmented_peaks(objective, journal, given, seed)
    at_peaks = Mixture.at(peaks, objective.explored)
    top = ChainState(peaks[0].z, auxiliary)
    collapsed_share = journal.here(_collapsed_share, top, seed) if len(objective.gaps) else 0.0
    points = given or list(journal.here(_dispersed, at_peaks, top, chains, seed))
    states = [ChainState(points[chain % len(points)], auxiliary) for chain in range(chains)]
    return ChainStarts(states, Tuning(at_peaks, collapsed_share))


def _augmented_peaks(
    objective: AugmentedPosterior, journal: Journal, given: list[Array], seed: int
) -> tuple[list[Peak], Array]:
    """Return the posterior's peaks, the highest first, and the auxiliary numbers that they are conditioned on."""
    density = Density(objective, journal, Conditions(_first_guess(objective), relaxed=True))
    pilot = pilot_for(objective)
    z = best_start(density, given, pilot)
    if objective.depends_on_draws and len(objective.explored):
        for em_round in range(_EM_ROUNDS):
            z = approach(density, z, objective.explored).z
            auxiliary = journal.here(_redrawn, z, density.conditions.auxiliary, [seed, Stage.START, em_round])
            density = Density(objective, journal, Conditions(auxiliary, relaxed=True))
    return peaks_above(density, z, pilot), density.conditions.auxiliary


def _first_guess(objective: AugmentedPosterior) -> Array:
    """Return auxiliary numbers that are plausible enough to start from."""
    problem = objective.problem
    response = problem.response.copy()
    if len(objective.gaps):
        response.flat[objective.gaps] = _site_and_step_means(problem).flat[objective.gaps]
    response -= _FIRST_DEPTH * problem.spread * problem.below
    drawn = response.flat[objective.drawn]
    if not len(objective.weighted):
        return drawn

    # There is no signal yet, so the residuals stand for the errors, scaled to the nugget's starting value.
    family = augmentation.student_family(objective, problem.starting_values)
    trend = problem.mean(problem.starting_values).shift
    errors = ((response - trend) / problem.spread).flat[objective.weighted] * np.sqrt(family.nugget)
    return np.concatenate([drawn, family.draw_quantiles(errors, np.random.default_rng(0))])


def _site_and_step_means(problem: Problem) -> Array:
    """Return, on (site, step), each site's mean plus each step's mean departure from the sites' means."""
    observed = problem.frame.observed
    site_means = (problem.response.sum(axis=1) / observed.sum(axis=1))[:, None]
    departures = (problem.response - site_means) * observed
    step_means = departures.sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
    del departures
    return site_means + step_means


def _redrawn(objective: AugmentedPosterior, z: Array, auxiliary: Array, seed: list[int]) -> Array:
    """Return new auxiliary numbers, drawn given the hyperparameters `z`."""
    rng = np.random.default_rng(seed)
    state = objective.require(z, auxiliary)
    redraws = _SLOW_REDRAWS if len(objective.problem.not_normal) else 1
    for redraw in range(redraws):
        state = augmentation.refresh(objective, state, rng, collapse=redraw == 0)
    return state.auxiliary


def _collapsed_share(objective: AugmentedPosterior, top: ChainState, seed: int) -> float:
    """Return the share of the sweeps that should draw the gaps with the latent terms integrated out.

    Drawing a gap through the latent terms renews only the nugget's part of its variance. So the share grows with
    variance / nugget. The variance is half the mean squared difference between two independent draws.
    """
    conditional = objective.require(top.z, top.auxiliary).conditional
    rng = np.random.default_rng([seed, Stage.START])
    gamma = conditional.draw_coefficients(rng)
    first_draw = conditional.draw_gaps(objective.gaps, gamma, rng)
    second_draw = conditional.draw_gaps(objective.gaps, gamma, rng)
    variance = np.mean((first_draw - second_draw) ** 2) / 2
    return float(min(_COLLAPSED_RATE * variance / conditional.system.nugget.mean(), 1.0))


def _dispersed(objective: AugmentedPosterior, at_peaks: Mixture, top: ChainState, chains: int, seed: int) -> Array:
    """Return possible (chain, parameter) starts, spread more widely than the posterior."""
    starts = np.tile(top.z, (chains, 1))
    if not len(objective.explored):
        return starts
    rng = np.random.default_rng([seed, Stage.DISPERSAL])
    proposal = at_peaks.widened().whole()
    for start in starts:
        for point in proposal.draw(_START_TRIES, rng):
            start[objective.explored] = point
            if objective.evaluate(start, top.auxiliary):
                break
        else:
            start[:] = top.z
    return starts

"""How many sweeps a run makes, and what they cost.

Every number of seconds here is estimated from counts of operations and never timed, so a seed gives one fit.
"""

import math

import numpy as np

from xstbayes.inference.drawing.conditional_draws import drawing_seconds
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.results.diagnostics import AIMED_ESS

# Chains that start near the peak need only this many sweeps of warm-up.
_LEAST_WARMUP = 80
# Drawn gaps blur what warm-up learns, so it takes longer.
_LEAST_WARMUP_WITH_GAPS = 200
# Censored values and weights also mix slowly.
_LEAST_WARMUP_IF_NOT_NORMAL = 400
# Warm-up learns a covariance, so it takes this many sweeps for each of its entries.
_SWEEPS_AN_ENTRY = 4
# It takes this many more for the chains to leave their starts.
_SETTLING_SWEEPS = 20
# With many parameters, the entries alone would ask for too long a warm-up, so they ask for at most this.
_MOST_LEARNING_SWEEPS = 250

# The chains are first judged after so many draws between them, by the seconds that a sweep is under.
_FIRST_DRAWS_BY_SECONDS = {0.004: 4000, 0.06: 2000, math.inf: 1400}
# Chains that never agree stop after this many draws each.
_MOST_DRAWS = 10_000
# Slow ones stop sooner, after this many seconds between them.
_MOST_SECONDS = 600.0
# An effective sample size is noisy, so chains that run on aim at this many times the draws that seem to be needed.
_MARGIN = 1.25
# They grow by at least this share, so that they are not judged too often.
_LEAST_GROWTH = 0.2
# They grow by at most this share, since a small effective sample size is a poor guide.
_MOST_GROWTH = 1.5

# In the end the chains usually make this many draws between them.
_USUAL_DRAWS = 3000
# They make this many times more if the data are not normal.
_SLOWER_IF_NOT_NORMAL = 3

# A sweep's proposals take about this many seconds, however small the data.
_PROPOSING_SECONDS = 4e-4
# Its moves of the site terms take as long as this many evaluations of those.
_SITE_MOVES = 12

# Progress is shown and saved after each leg, which should take about this many seconds.
_LEG_SECONDS = 3
# A leg begins with a factorisation, which at least this many sweeps should share.
_FEWEST_LEG_SWEEPS = 10
# The estimate of a very quick sweep is too low, so a leg has at most this many.
_MOST_LEG_SWEEPS = 1000


def sweep_seconds(objective: AugmentedPosterior) -> float:
    """Estimate the cost of one sweep, from the likelihoods that each of its parts is worth."""
    likelihoods = 1
    if objective.depends_on_draws:
        likelihoods += 3
    if len(objective.cheap):
        likelihoods += 1
    has_updates = len(objective.explored) < len(objective.problem.space.free)
    if has_updates:
        likelihoods += 2
    return likelihoods * objective.choice.seconds


def whole_sweep_seconds(objective: AugmentedPosterior) -> float:
    """Estimate the time of one sweep, with its proposals and its moves of the site terms."""
    site_moves = _SITE_MOVES if len(objective.cheap) else 0
    return sweep_seconds(objective) + _PROPOSING_SECONDS + site_moves * objective.choice.site_seconds


def warmup_sweeps(objective: AugmentedPosterior, warmup: int | None) -> int:
    """Return each chain's sweeps of warm-up, which are `warmup` if the user gave that."""
    if warmup is not None:
        return warmup
    if len(objective.problem.not_normal):
        least = _LEAST_WARMUP_IF_NOT_NORMAL
    elif len(objective.gaps):
        least = _LEAST_WARMUP_WITH_GAPS
    else:
        least = _LEAST_WARMUP
    learning = _SWEEPS_AN_ENTRY * len(objective.problem.space.free) ** 2 + _SETTLING_SWEEPS
    return max(least, min(learning, _MOST_LEARNING_SWEEPS))


def first_draws(objective: AugmentedPosterior, chains: int, draws: int | None) -> int:
    """Return the draws that each chain makes before it is first judged, which are `draws` if the user gave that."""
    if draws:
        return draws
    seconds = sweep_seconds(objective)
    total = next(count for limit, count in _FIRST_DRAWS_BY_SECONDS.items() if seconds < limit)
    return math.ceil(total / max(chains, 2))


def most_draws(objective: AugmentedPosterior, chains: int, draws: int | None) -> int:
    """Return the draws after which each chain stops, converged or not, which are `draws` if the user gave that."""
    if draws:
        return draws
    affordable = _MOST_SECONDS / (sweep_seconds(objective) * chains)
    return int(np.clip(affordable, first_draws(objective, chains, draws), _MOST_DRAWS))


def needed_draws(done: int, ess: float) -> float:
    """Return how many draws each chain seems to need in all, if those `done` gave this effective sample size."""
    return done * _MARGIN * AIMED_ESS / (ess + 1)


def further_draws(done: int, ess: float) -> int:
    """Return how many more draws each chain should make before it is judged again."""
    return int(np.clip(needed_draws(done, ess) - done, _LEAST_GROWTH * done, _MOST_GROWTH * done))


def longest_leg(objective: AugmentedPosterior) -> int:
    """Return the most sweeps that a chain makes before its progress is shown and saved."""
    return int(np.clip(_LEG_SECONDS / sweep_seconds(objective), _FEWEST_LEG_SWEEPS, _MOST_LEG_SWEEPS))


def mcmc_seconds(objective: AugmentedPosterior, chains: int, draws: int | None, warmup: int | None) -> float:
    """Estimate the cost of a fit."""
    first_total = chains * first_draws(objective, chains, draws)
    total = first_total
    if not draws:
        slowness = _SLOWER_IF_NOT_NORMAL if len(objective.problem.not_normal) else 1
        total = max(first_total, _USUAL_DRAWS * slowness)
    sweeps = chains * warmup_sweeps(objective, warmup) + total
    # A sweep that draws auxiliary numbers has drawn the latent terms already.
    drawing = 0.0 if objective.depends_on_draws else drawing_seconds(objective, first_total)
    return sweeps * whole_sweep_seconds(objective) + drawing

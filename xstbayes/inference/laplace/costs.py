"""How many points and checks are worth their time, and how long a Laplace fit takes.

Seconds are the solver's estimates and never a clock's, so that a seeded fit does the same work on any machine.
"""

from xstbayes.inference.drawing.conditional_draws import FEWEST_STRATA, drawing_seconds
from xstbayes.inference.laplace.checks import Check
from xstbayes.inference.laplace.population import SIZE
from xstbayes.inference.objective import Objective
from xstbayes.results.diagnostics import AIMED_ESS

# The first check takes so many fresh points for each parameter, since there is more to learn in more dimensions.
_FRESH_PER_PARAMETER = 3
# Fewer fresh points than this cannot judge an error.
_FEWEST_FRESH = 16
# Each check has this many times the points of the last, so that a hard posterior needs few refits.
_GROWTH = 1.3
# The checks stop at so many points in all, since the emulator's own cost grows with their cube.
_MOST_POINTS = 1200
# A check that takes under these seconds costs little beside the rest of a fit.
_SLIGHT_SECONDS = 0.3
# Such checks go on until they are worth this share of the fit's draws, whose own error then matters about as much.
_AMPLE_SHARE = 0.5
# A value of the emulator takes about these seconds for each parameter, and these for each point that it has learnt.
_SECONDS_A_PARAMETER = 7e-7
_SECONDS_A_LEARNT_POINT = 1.5e-8
# One draw from it usually takes this many such values.
_USUAL_MOVES = 25
# Importance sampling on the exact density usually takes about this many points.
_USUAL_EXACT_POINTS = 3000
# A usual fit takes about this many gradients to reach its mode.
_USUAL_GRADIENTS = 12
# It takes about this many checks.
_USUAL_CHECKS = 4
# It evaluates the site terms alone about this many times for each of their parameters.
_USUAL_SITE_EVALUATIONS = 100


def fresh_counts(objective: Objective) -> list[int]:
    """Return how many fresh points each check would take. Each point needs a factorisation."""
    counts = [max(_FRESH_PER_PARAMETER * len(objective.explored), _FEWEST_FRESH)]
    while sum(counts) + _GROWTH * counts[-1] <= _MOST_POINTS:
        counts.append(round(_GROWTH * counts[-1]))
    return counts


def aimed_ess(objective: Objective, checks: list[Check], count: int) -> float:
    """Return what the `checks` of a fit with `count` draws must be worth, to do without another."""
    *earlier_counts, next_count = fresh_counts(objective)[: len(checks) + 1]
    on_emulator = SIZE * _USUAL_MOVES * emulator_seconds(len(objective.explored), sum(earlier_counts))
    is_slight = next_count * objective.choice.seconds + on_emulator < _SLIGHT_SECONDS
    return max(AIMED_ESS, _AMPLE_SHARE * count) if is_slight else AIMED_ESS


def emulator_seconds(dimension: int, learnt_count: int) -> float:
    """Estimate the seconds of one value of an emulator that has learnt so many points."""
    return dimension * _SECONDS_A_PARAMETER + learnt_count * _SECONDS_A_LEARNT_POINT


def weighing_seconds(objective: Objective) -> float:
    """Estimate the seconds that exact weights take."""
    return _USUAL_EXACT_POINTS * objective.choice.seconds


def seconds_left(objective: Objective, checks: list[Check], count: int) -> float:
    """Estimate the seconds that a fit with `count` draws still takes, once it has its peaks and these `checks`."""
    counts = fresh_counts(objective)[: max(_USUAL_CHECKS, len(checks) + 1)]
    counts_left = counts[len(checks) :]
    factorisations = sum(counts_left) + FEWEST_STRATA
    emulated_draws = (len(counts_left) + 1) * SIZE + count
    on_emulators = emulated_draws * _USUAL_MOVES * emulator_seconds(len(objective.explored), 2 * sum(counts))
    return factorisations * objective.choice.seconds + on_emulators + drawing_seconds(objective, count)


def laplace_seconds(objective: Objective, count: int) -> float:
    """Estimate the seconds that a fit with `count` draws takes."""
    choice = objective.choice
    costly_count = len(objective.costly)
    factorisations = _USUAL_GRADIENTS * (costly_count + 1) + costly_count**2
    site_evaluations = _USUAL_SITE_EVALUATIONS * len(objective.cheap)
    climbing = factorisations * choice.seconds + site_evaluations * choice.site_seconds
    weighing = weighing_seconds(objective) if objective.discrete else 0.0
    return climbing + weighing + seconds_left(objective, [], count)

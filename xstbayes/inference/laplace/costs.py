"""How many points and checks are worth their time, and how long a Laplace fit takes.

Seconds are the solver's estimates and never a clock's, so that a seeded fit does the same work on any machine.
"""

import numpy as np

from xstbayes.inference.drawing.conditional_draws import FEWEST_STRATA, drawing_seconds
from xstbayes.inference.laplace.marginal import POINTS_PER_CHEAP_PARAMETER
from xstbayes.inference.objective import Objective

# A check takes so many fresh points for each costly parameter, since the emulator has more to learn in more dimensions.
_FRESH_PER_COSTLY_PARAMETER = 5
# Fewer fresh points than this cannot judge an error.
_FEWEST_FRESH = 16
# The first check only judges the normal approximation, so at least this many are always allowed.
_FEWEST_ALLOWED_CHECKS = 2
# More checks than this seldom bring the error down.
_MOST_CHECKS = 15
# It takes about these seconds to fit an emulator and sample from it.
_EMULATOR_SECONDS = 0.05
# Importance sampling on the exact density usually takes about this many points.
_USUAL_EXACT_POINTS = 3000
# A usual fit takes about this many gradients to reach its mode.
_USUAL_GRADIENTS = 12
# It takes one check, and one more for about every so many costly parameters.
_PARAMETERS_PER_CHECK = 4
# It evaluates the site terms about this many times for each cheap parameter.
_USUAL_SITE_EVALUATIONS = 1000


def fresh_count(objective: Objective) -> int:
    """Return how many fresh points a check takes. Each needs a factorisation."""
    return max(_FRESH_PER_COSTLY_PARAMETER * len(objective.costly), _FEWEST_FRESH)


def most_checks(objective: Objective) -> float:
    """Return how many checks cost half as much as falling back on exact weights would."""
    choice = objective.choice
    # Later checks take more cheap points, about twice as many as the first on average.
    cheap_points = 2 * POINTS_PER_CHEAP_PARAMETER * len(objective.cheap)
    point_seconds = choice.seconds + cheap_points * choice.site_seconds
    check_seconds = fresh_count(objective) * point_seconds + _EMULATOR_SECONDS
    weighing_seconds = _USUAL_EXACT_POINTS * choice.seconds
    return np.clip(weighing_seconds / check_seconds / 2, _FEWEST_ALLOWED_CHECKS, _MOST_CHECKS)


def laplace_seconds(objective: Objective, count: int) -> float:
    """Estimate the seconds that a fit with `count` draws takes."""
    costly_count = len(objective.costly)
    for_gradients = _USUAL_GRADIENTS * (costly_count + 1)
    for_hessian = costly_count**2
    for_checks = (1 + costly_count // _PARAMETERS_PER_CHECK) * fresh_count(objective)
    factorisations = for_gradients + for_hessian + for_checks + FEWEST_STRATA
    if objective.discrete:  # A discrete prior always takes exact weights.
        factorisations += _USUAL_EXACT_POINTS
    site_evaluations = _USUAL_SITE_EVALUATIONS * len(objective.cheap)

    choice = objective.choice
    return factorisations * choice.seconds + site_evaluations * choice.site_seconds + drawing_seconds(objective, count)

"""Where the chains start."""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.density import Conditions, Density
from xstbayes.inference.journal import Journal
from xstbayes.inference.mcmc import augmentation
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.optimise.mode import approach, best_start, peaks_above
from xstbayes.inference.optimise.newton import Peak
from xstbayes.inference.optimise.pilot import pilot_for
from xstbayes.inference.streams import Stage

# The rounds of stochastic EM, and the draws in each that take censored values from their first guess.
_EM_ROUNDS, _CENSORED_DRAWS = 2, 10


def _redrawn(objective: AugmentedPosterior, z: Array, auxiliary: Array, seed: list[int]) -> Array:
    rng, state = np.random.default_rng(seed), objective.require(z, auxiliary)
    for draw in range(_CENSORED_DRAWS if len(objective.problem.not_normal) else 1):
        state = augmentation.refresh(objective, state, rng, collapse=draw == 0)
    return state.auxiliary


def augmented_peaks(
    objective: AugmentedPosterior, journal: Journal, given: list[Array], seed: int
) -> tuple[list[Peak], Array]:
    """Return the posterior's peaks, the highest first, and the auxiliary values at which they were found.

    Those values are drawn and the peak is found again in turn, which is stochastic EM.
    """
    density = Density(objective, journal, Conditions(augmentation.first_guess(objective), relaxed=True))
    pilot = pilot_for(objective)
    z = best_start(density, given, pilot)
    for turn in range(_EM_ROUNDS if objective.depends_on_draws and len(objective.explored) else 0):
        z = approach(density, z, objective.explored).z
        auxiliary = journal.here(_redrawn, z, density.conditions.auxiliary, [seed, Stage.START, turn])
        density = Density(objective, journal, Conditions(auxiliary, relaxed=True))
    return peaks_above(density, z, pilot), density.conditions.auxiliary

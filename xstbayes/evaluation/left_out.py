"""Each value's distribution given all the others, at one value of the hyperparameters.

The coefficients and every latent term are integrated out. With R the data's precision, as in `precision`, a normal
value has the error gᵢ / Rᵢᵢ and the variance 1 / Rᵢᵢ, where g holds the *weighted residuals* R (y − prior mean). A
value that is not normal has a pseudo-value in y, and its predictor's distribution is its cavity.

The residuals and their checks take this at the typical hyperparameters. The criteria start from there too.
"""

from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.evaluation.by_tile import TileToCheck, in_tiles
from xstbayes.evaluation.memo import once_per_fit
from xstbayes.evaluation.precision import DataPrecision, Probes, exact_choice, probing_seconds
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.linalg import TINY
from xstbayes.gaussian.solvers.base import Solver
from xstbayes.inference.conditioning import conditioned, propagated
from xstbayes.inference.pseudo_data.base import PseudoDataFit
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.likelihoods.base import Family
from xstbayes.parallel import one_thread
from xstbayes.parameters.parameter import Values
from xstbayes.problem.problem import Problem
from xstbayes.results.outcome import Outcome

# The diagonal is exact if that takes under these estimated seconds, or if probing would be no quicker.
_EXACT_SECONDS = 1.0
# So many probes place a value's variance to a few parts in a thousand.
_PROBES = 192
# They keep so many steps in a row apart, beyond which the nearer steps screen a value off.
_PHASES = 4
# A value that alone informs a coefficient has no precision. Under this share of what it would have, that is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Cavities:
    """The values that are not normal, and the distribution of their predictors given all the other values."""

    family: Family
    values: Array
    is_censored: Array
    mean: Array
    variance: Array

    @classmethod
    def at(cls, problem: Problem, values: Values, restart: Array) -> "Cavities":
        """Return those that expectation propagation ended with."""
        points = problem.not_normal
        family = problem.family(values).at(points, problem.response.shape)
        mean, signal_variance = restart
        variance = signal_variance + family.normal_variance
        return cls(family, problem.response.flat[points], problem.below.flat[points], mean, variance)

    @classmethod
    def of(cls, outcome: Outcome) -> "Cavities":
        """Return those at the typical hyperparameters."""
        typical = at_typical(outcome)
        assert typical.restart is not None
        return cls.at(outcome.labelled.problem, typical.values, typical.restart)

    def log_densities(self) -> Array:
        with np.errstate(all="ignore"):
            tilted = self.family.tilted(self.values, self.is_censored, self.mean, self.variance)
            return tilted.log_mass + self.family.log_constant(self.values)


@dataclass(frozen=True)
class Typical:
    """What is kept of the system at the typical hyperparameters. Its factors are large, so they are not."""

    values: Values
    solver: type[Solver]  # the quickest for solves
    response: Array  # (site, step): as the solvers see it, with any pseudo-values
    nugget: Array  # with any pseudo-values' variances
    weighted_residuals: Array  # (site, step): g
    diagonal: Array  # (site, step): that of R
    restart: Array | None  # the cavities, if some values are not normal

    def precision(self, problem: Problem) -> DataPrecision:
        """Factorise the system again."""
        system = replace(problem.system(self.values), nugget=self.nugget)
        return DataPrecision(problem, self.values, Conditional(system, self.response, self.solver))


def propagated_diagonal(problem: Problem, pseudo_data: PseudoDataFit) -> Array:
    """Return the diagonal of R. A pseudo-value's entry is 1 / (its cavity's variance + its error's)."""
    conditional = pseudo_data.conditional
    if problem.has_normal_errors:
        return conditional.precisions(integrated=True)
    points = problem.not_normal
    _, signal_variance = pseudo_data.restart
    diagonal = np.zeros(problem.response.shape)
    diagonal.flat[points] = 1 / (signal_variance + conditional.system.nugget.flat[points])
    return diagonal


@once_per_fit
@one_thread()
def at_typical(outcome: Outcome) -> Typical:
    """Condition on the data at the typical hyperparameters, by the cheapest way to the diagonal."""
    problem = outcome.labelled.problem
    values = outcome.typical()
    quickest = choose_solver(problem)
    restart = None
    if len(problem.not_normal):
        pseudo_data = propagated(problem, values)
        restart = pseudo_data.restart
        precision = DataPrecision(problem, values, pseudo_data.conditional)
        diagonal = propagated_diagonal(problem, pseudo_data)
    else:
        exact = exact_choice(problem)
        if exact and exact.seconds < max(_EXACT_SECONDS, probing_seconds(problem, quickest, _PROBES)):
            precision = DataPrecision(problem, values, conditioned(problem, values, exact))
            diagonal = precision.conditional.precisions(integrated=True)
        else:
            precision = DataPrecision(problem, values, conditioned(problem, values, quickest))
            rng = np.random.default_rng(outcome.facts["seed"])
            diagonal = Probes.of(outcome.labelled, _PROBES, _PHASES, rng).diagonal(precision)

    conditional = precision.conditional
    return Typical(
        values,
        quickest.solver,
        conditional.response.copy(),  # a view would keep all the columns alive
        conditional.system.nugget,
        weighted_residuals=conditional.weighted_residuals() * problem.frame.observed,
        diagonal=np.maximum(diagonal, _ROUNDING * precision.taken_by_coefficients + TINY),
        restart=restart,
    )


def _describe_tile(tile: TileToCheck) -> dict[str, Array]:
    return {name: values[tile.is_home] for name, values in describe_values(tile.as_fit(draws=1)).items()}


def _described_in_tiles(outcome: Outcome) -> dict[str, Array]:
    described: dict[str, Array] = {}
    for rows, of_tile in in_tiles(outcome, _describe_tile):
        for name, values in of_tile.items():
            if name not in described:
                described[name] = np.full(outcome.labelled.problem.response.shape, np.nan)
            described[name][rows] = values
    return described


@once_per_fit
@one_thread()
def describe_values(outcome: Outcome) -> dict[str, Array]:
    """Return (site, step) standardized residuals, and whatever else the family says of each value."""
    problem = outcome.labelled.problem
    if outcome.tiles is not None:
        return _described_in_tiles(outcome)
    if problem.has_normal_errors:
        typical = at_typical(outcome)
        return {"standardized": typical.weighted_residuals / np.sqrt(typical.diagonal)}
    cavities = Cavities.of(outcome)
    rng = np.random.default_rng(outcome.facts["seed"])
    flat = cavities.family.describe_values(cavities.values, cavities.is_censored, cavities.mean, cavities.variance, rng)
    described = {}
    for name, values in flat.items():
        described[name] = np.full(problem.response.shape, np.nan)
        described[name].flat[problem.not_normal] = values
    return described

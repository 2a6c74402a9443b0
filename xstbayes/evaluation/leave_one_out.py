"""Each value's likelihood given all the other values, at each draw of the parameters.

It is p(yᵢ | y₋ᵢ, β, θ) under every family, with every latent term integrated out (Bürkner, Gabry and Vehtari 2021).
With C the data's covariance, g = C⁻¹(y − Xβ) and P the diagonal of C⁻¹, a normal value has the error g / P and the
variance 1 / P. Any other value has its pseudo-value's density, times the constant that makes that the real value's.

Each θ costs a factorisation. So the draws are dealt into strata, which each take their leader's.
"""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from xstbayes._types import Array
from xstbayes.evaluation.by_tile import TileToCheck, in_tiles, value_numbers
from xstbayes.evaluation.left_out import Cavities, at_typical, propagated_diagonal
from xstbayes.evaluation.pointwise import checked_samples
from xstbayes.evaluation.precision import DataPrecision, Probes, exact_choice, probing_seconds
from xstbayes.gaussian import cost
from xstbayes.gaussian.solvers.choice import Choice
from xstbayes.inference.conditioning import conditioned, propagated
from xstbayes.inference.drawing.strata import stratify
from xstbayes.inference.pseudo_data.propagation import Propagation
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.likelihoods.gaussian import log_normal
from xstbayes.parameters.parameter import Values
from xstbayes.problem.problem import Problem
from xstbayes.results.outcome import Outcome

# There are as many strata as fit in these estimated seconds, within the limits below.
_STRATA_SECONDS = 0.4
# A slope along the hyperparameters needs this many strata for each direction.
_STRATA_A_DIRECTION = 2
# However slow they are, there are enough strata for a slope along this many directions, if there are so many.
_DIRECTIONS = 12
# However few the directions, it takes this many strata to stand for the posterior's spread.
_FEWEST_STRATA = 12
# More strata than this add little.
_MOST_STRATA = 250
# Around its solver's work, a stratum takes about this many calls of NumPy.
_STRATUM_CALLS = 500
# The diagonal is exact at every leader if that takes under these estimated seconds, or if probing would be no quicker.
_EXACT_SECONDS = 0.03
# So many probes for each response follow a change in the diagonal to about a tenth of that change.
_PROBES = 12
# They keep consecutive steps apart.
_PHASES = 2
# No leader's precision is under this share of the typical one, unless a probe has erred.
_LEAST_SHARE = 0.1
# A direction under this share of the longest is rounding.
_FLAT = 1e-6


@dataclass(frozen=True)
class _Leader:
    """The data, or their pseudo-data, at one θ. Arrays are over the observed values."""

    coefficients: Array  # the mean of β
    weighted_residuals: Array  # g at that mean
    solved_columns: Array  # (coefficient, value): C⁻¹ X
    diagonal: Array  # P
    log_constants: Array | float

    @classmethod
    def of(
        cls,
        problem: Problem,
        values: Values,
        precision: DataPrecision,
        diagonal: Array,
        log_constants: Array | float = 0.0,
    ) -> "_Leader":
        """Take what is needed from a factorisation, given the (site, step) `diagonal` with β integrated out."""
        observed = problem.frame.observed
        rotated_mean, _ = precision.conditional.coefficient_moments()
        return cls(
            coefficients=problem.mean(values).origin + problem.coefficients.basis @ rotated_mean,
            weighted_residuals=precision.conditional.weighted_residuals()[observed],
            solved_columns=precision.solved_columns[:, observed],
            diagonal=(diagonal + precision.taken_by_coefficients)[observed],
            log_constants=log_constants,
        )

    def log_densities(self, coefficients: Array) -> Array:
        """Return the (..., value) log likelihoods ½ log(P / 2π) − g² / 2P, given (..., coefficient) β."""
        result = (self.coefficients - coefficients) @ self.solved_columns
        result += self.weighted_residuals
        result *= result
        result *= -0.5 / self.diagonal
        result += 0.5 * np.log(self.diagonal / (2 * np.pi)) + self.log_constants
        return result


class _Method(Protocol):
    """A way to leave the values out at any θ."""

    seconds: float  # estimated, for one θ

    def at(self, values: Values) -> _Leader: ...


class _Exact:
    """Normal values, with a solver that has the diagonal."""

    def __init__(self, problem: Problem, choice: Choice) -> None:
        self._problem = problem
        self._choice = choice
        self.seconds = choice.seconds

    def at(self, values: Values) -> _Leader:
        conditional = conditioned(self._problem, values, self._choice)
        precision = DataPrecision(self._problem, values, conditional)
        return _Leader.of(self._problem, values, precision, conditional.precisions(integrated=True))


class _Probed:
    """Normal values for which that is slow. The diagonal is the typical one, plus the change that a few probes see.

    So few probes err by much, but by nearly the same at every θ.
    """

    def __init__(self, outcome: Outcome, choice: Choice, probe_count: int) -> None:
        self._problem = outcome.labelled.problem
        self._choice = choice
        self.seconds = probing_seconds(self._problem, choice, probe_count)
        typical = at_typical(outcome)
        self._probes = Probes.of(outcome.labelled, probe_count, _PHASES, np.random.default_rng(outcome.facts["seed"]))
        self._probes_error = self._probes.diagonal(typical.precision(self._problem)) - typical.diagonal
        self._least = _LEAST_SHARE * typical.diagonal

    def at(self, values: Values) -> _Leader:
        precision = DataPrecision(self._problem, values, conditioned(self._problem, values, self._choice))
        diagonal = np.maximum(self._probes.diagonal(precision) - self._probes_error, self._least)
        return _Leader.of(self._problem, values, precision, diagonal)


class _Propagated:
    """Values of which some are not normal. Every stratum starts from the cavities at the typical hyperparameters."""

    def __init__(self, outcome: Outcome) -> None:
        self._problem = outcome.labelled.problem
        self._choice = choose_solver(self._problem)
        self.seconds = self._choice.seconds
        self._typical = at_typical(outcome)

    def at(self, values: Values) -> _Leader:
        problem = self._problem
        assert self._typical.restart is not None
        try:
            propagation = Propagation(problem, values, self._choice.solver, integrated=True)
            pseudo_data = propagation.run(self._typical.restart, precise=False)
        except np.linalg.LinAlgError:  # a draw from the far tail may not settle, and one stratum matters little
            values = self._typical.values
            pseudo_data = propagated(problem, values)
        conditional = pseudo_data.conditional
        diagonal = propagated_diagonal(problem, pseudo_data)

        # With the coefficients integrated out too, a pseudo-value's density must be that of the value itself.
        points = problem.not_normal
        _, signal_variance = pseudo_data.restart
        variance = signal_variance + conditional.system.nugget.flat[points]
        of_pseudo_values = log_normal(conditional.weighted_residuals().flat[points] * variance, variance)
        of_values = Cavities.at(problem, values, pseudo_data.restart).log_densities()
        log_constants = np.zeros(problem.response.shape)
        log_constants.flat[points] = of_values - of_pseudo_values

        precision = DataPrecision(problem, values, conditional)
        return _Leader.of(problem, values, precision, diagonal, log_constants[problem.frame.observed])


def _method(outcome: Outcome) -> _Method:
    problem = outcome.labelled.problem
    if len(problem.not_normal):
        return _Propagated(outcome)
    exact = exact_choice(problem)
    quickest = choose_solver(problem)
    probe_count = _PROBES * len(outcome.labelled.responses)
    if exact and exact.seconds < max(_EXACT_SECONDS, probing_seconds(problem, quickest, probe_count)):
        return _Exact(problem, exact)
    return _Probed(outcome, quickest, probe_count)


def _directions(outcome: Outcome, samples: Array) -> Array:
    """Return (draw, direction) coordinates of the hyperparameters, each with mean 0 and variance 1."""
    values = outcome.kept.values[samples, : len(outcome.labelled.problem.space.parameters)]
    values = values[:, np.ptp(values, axis=0) > 0]
    if not values.size:
        return values
    # They are not logged: a variance that may be nothing has a long tail of logs, over which the likelihood is flat.
    axes, sizes, _ = np.linalg.svd((values - values.mean(axis=0)) / values.std(axis=0), full_matrices=False)
    return axes[:, sizes > _FLAT * sizes[0]] * np.sqrt(len(values))


def _strata_count(method: _Method, directions: int) -> int:
    if not directions:
        return 1
    for_slopes = _STRATA_A_DIRECTION * min(directions + 1, _DIRECTIONS)
    affordable = int(_STRATA_SECONDS / (method.seconds + cost.seconds(calls=_STRATUM_CALLS)))
    return min(max(affordable, for_slopes, _FEWEST_STRATA), _MOST_STRATA)


def _of_tile(draws: int, tile: TileToCheck) -> Array:
    return log_likelihoods(tile.as_fit(draws))[:, tile.counted[tile.tile.problem.frame.observed]]


def _in_tiles(outcome: Outcome, draws: int) -> Array:
    frame = outcome.labelled.problem.frame
    result = np.empty((draws, frame.count))
    for rows, of_tile in in_tiles(outcome, partial(_of_tile, draws)):
        result[:, value_numbers(frame.observed, rows)] = of_tile
    return result


def log_likelihoods(outcome: Outcome) -> Array:
    """Return the (draw, value) log likelihoods, at the `checked_samples`."""
    samples = checked_samples(outcome)
    if outcome.tiles is not None:
        return _in_tiles(outcome, len(samples))
    method = _method(outcome)
    points = _directions(outcome, samples)
    count = min(_strata_count(method, points.shape[1]), len(samples))
    points = points[:, : count // _STRATA_A_DIRECTION]
    strata, leaders = stratify(points, count, np.random.default_rng(outcome.facts["seed"]))

    # The coefficients go with θ, as under AR they do closely, so each draw's are moved to its leader's θ.
    coefficients = outcome.kept.coefficients[samples]
    coefficient_slopes = points.T @ (coefficients - coefficients.mean(axis=0)) / len(samples)
    value_count = outcome.labelled.problem.frame.count
    result = np.empty((len(samples), value_count))
    at_leaders = np.empty((count, value_count))
    for number, (members, place) in enumerate(zip(strata, leaders, strict=True)):
        leader = method.at(outcome.kept.hyperparameters(samples[place]))
        moved = coefficients[members] + (points[place] - points[members]) @ coefficient_slopes
        result[members] = leader.log_densities(moved)
        at_leaders[number] = leader.log_densities(leader.coefficients)

    # A slope takes each draw back to its θ. Ties would otherwise spoil the fit of the weights' Pareto tail.
    slopes = np.linalg.pinv(points[leaders] - points[leaders].mean(axis=0)) @ (at_leaders - at_leaders.mean(axis=0))
    for members, place in zip(strata, leaders, strict=True):
        result[members] += (points[members] - points[place]) @ slopes
    return result

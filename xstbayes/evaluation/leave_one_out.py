"""Each value's likelihood given all the other values, at each draw of the parameters.

It is p(yᵢ | y₋ᵢ, β, θ) under every family, with every latent term integrated out (Bürkner, Gabry and Vehtari 2021).
With V the data's covariance, g = V⁻¹(y − Xβ) and P the diagonal of V⁻¹, a normal value has the error g / P and the
variance 1 / P. Any other value has its pseudo-value's density, times the constant that makes that its own.

Each θ costs a factorisation. So the draws are dealt into strata, which each take their leader's.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.evaluation import pointwise
from xstbayes.gaussian import cost
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.solvers.choice import Choice, choices
from xstbayes.inference.conditioning import propagated
from xstbayes.inference.drawing.strata import stratify
from xstbayes.inference.pseudo_data.propagation import Propagation
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.likelihoods.gaussian import log_normal
from xstbayes.parameters.parameter import Values
from xstbayes.problem.problem import Problem
from xstbayes.results.outcome import Outcome

# There are as many strata as fit in these estimated seconds, within limits. The fewest place elpd_loo to about 1.
_FEWEST_STRATA, _MOST_STRATA, _STRATA_SECONDS = 24, 250, 0.5
# A slope along the hyperparameters needs this many strata for each direction.
_STRATA_A_DIRECTION = 2
# The diagonal is exact if the fewest strata take these estimated seconds, or if to estimate it would be no quicker.
_EXACT_SECONDS = 5.0
# It takes a solve for each site term and site, and holds a few copies of them all.
_SITE_COLUMN_BYTES = 24
# A direction under this share of the longest is rounding.
_FLAT = 1e-6


@dataclass(frozen=True)
class _AtLeader:
    """The data, or their pseudo-data, at one θ. Arrays are flat, over the observed values."""

    values: Values
    conditional: Conditional
    precision: Array
    log_constant: Array

    def log_densities(self, pulls: Array) -> Array:
        """Return the values' log likelihoods, given (..., value) g."""
        return log_normal(pulls / self.precision, 1 / self.precision) + self.log_constant


class _ExactDiagonal:
    """Normal values, with a solver that has the diagonal."""

    def __init__(self, problem: Problem, choice: Choice, seconds: float) -> None:
        self.problem, self.choice, self.seconds = problem, choice, seconds

    def _conditional(self, values: Values) -> Conditional:
        problem = self.problem
        return Conditional(problem.system(values), problem.response - problem.mean(values).shift, self.choice.solver)

    def at(self, values: Values, sample: int) -> _AtLeader:
        conditional = self._conditional(values)
        precision = conditional.precisions(integrated=False)[self.problem.frame.observed]
        return _AtLeader(values, conditional, precision, np.zeros(1))


class _EstimatedDiagonal(_ExactDiagonal):
    """Normal values that are too many for that.

    Given a draw of the other steps, a value has mean m and variance v. Then P = (1 − Var m / v) / v, where the bracket
    comes from the draws, and is taken to be the same at any θ.
    """

    def __init__(self, outcome: Outcome) -> None:
        choice = choose_solver(outcome.labelled.problem, may_estimate=True)
        super().__init__(outcome.labelled.problem, choice, choice.seconds)
        self._outcome, self._given_steps = outcome, pointwise.LeftOut(outcome)
        self._share = self._given_steps.moments(outcome.samples()).unexplained

    def at(self, values: Values, sample: int) -> _AtLeader:
        (signal,) = pointwise.signals(self._outcome, np.array([sample]))
        precision = self._share / self._given_steps(signal)[1]
        return _AtLeader(values, self._conditional(values), precision[self.problem.frame.observed], np.zeros(1))


class _Propagated(_ExactDiagonal):
    """Values of which some are not normal. Every stratum starts from the cavities at the typical hyperparameters."""

    def __init__(self, outcome: Outcome) -> None:
        choice = choose_solver(outcome.labelled.problem)
        super().__init__(outcome.labelled.problem, choice, choice.seconds)
        self._typical = outcome.typical()
        self._start = propagated(self.problem, self._typical).restart

    def at(self, values: Values, sample: int) -> _AtLeader:
        problem, points, result = self.problem, self.problem.not_normal, None
        with suppress(np.linalg.LinAlgError):
            result = Propagation(problem, values, self.choice.solver, integrated=True).run(self._start, precise=False)
        if result is None:  # a draw from the far tail may not settle, and one stratum matters little
            values, result = self._typical, propagated(problem, self._typical)
        conditional, observed = result.conditional, problem.frame.observed
        # With the coefficients integrated out too, a pseudo-value's density must be that of the value itself.
        variance = result.restart[1] + conditional.system.nugget.flat[points]
        of_pseudo = log_normal(conditional.weighted_residuals().flat[points] * variance, variance)
        log_constant = np.zeros(observed.shape)
        log_constant.flat[points] = pointwise.Cavities.at(problem, values, result.restart).log_densities() - of_pseudo
        return _AtLeader(
            values, conditional, conditional.precisions(integrated=False)[observed], log_constant[observed]
        )


def _method(outcome: Outcome) -> _ExactDiagonal:
    problem = outcome.labelled.problem
    if len(problem.not_normal):
        return _Propagated(outcome)
    system, (sites, steps) = problem.typical_system(), problem.response.shape
    exact = []
    for choice in (each for each in choices(system) if each.solver.with_diagonal):
        columns = 0 if choice.solver.holds_site_terms else len(system.site_terms) * sites
        if memory.allows(choice.bytes + _SITE_COLUMN_BYTES * columns * sites * steps):
            seconds = columns * choice.solve_seconds + cost.seconds(2 * columns**2 * sites * steps)
            exact.append(_ExactDiagonal(problem, choice, seconds + (choice.solver.with_diagonal or 0) * choice.seconds))
    estimating = len(outcome.samples()) * pointwise.LeftOut(outcome).seconds
    affordable = [each for each in exact if _FEWEST_STRATA * each.seconds < max(_EXACT_SECONDS, estimating)]
    return min(affordable, key=lambda each: each.seconds) if affordable else _EstimatedDiagonal(outcome)


def _directions(outcome: Outcome, samples: Array, most: int) -> Array:
    """Return (draw, direction) coordinates of the hyperparameters, each with mean 0 and variance 1."""
    values = outcome.kept.values[samples, : len(outcome.labelled.problem.space.parameters)]
    values = values[:, np.ptp(values, axis=0) > 0]
    if not values.size:
        return values
    # They are not logged: a variance that may be nothing has a long tail of logs, over which the likelihood is flat.
    axes, sizes, _ = np.linalg.svd((values - values.mean(axis=0)) / values.std(axis=0), full_matrices=False)
    return axes[:, sizes > _FLAT * sizes[0]][:, :most] * np.sqrt(len(values))


def _pulls(problem: Problem, stratum: _AtLeader, coefficients: Array) -> Array:
    """Return (draw, value) g, given (draw, coefficient) β."""
    conditional, mean, centre = stratum.conditional, problem.mean(stratum.values), coefficients.mean(axis=0)
    residuals = conditional.response - np.tensordot(centre - mean.origin, mean.columns, 1)
    solved = conditional.solve(np.concatenate([residuals[None], mean.columns]))[:, problem.frame.observed]
    return solved[0] - (coefficients - centre) @ solved[1:]


def log_likelihoods(outcome: Outcome) -> Array:
    """Return the (draw, value) log likelihoods, in the order of `Outcome.samples`."""
    problem, samples, method = outcome.labelled.problem, outcome.samples(), _method(outcome)
    count = min(int(np.clip(_STRATA_SECONDS / method.seconds, _FEWEST_STRATA, _MOST_STRATA)), len(samples))
    points = _directions(outcome, samples, count // _STRATA_A_DIRECTION)
    members, leaders = stratify(points, count if points.size else 1, np.random.default_rng(outcome.facts["seed"]))
    coefficients = outcome.kept.coefficients[samples]
    # The coefficients go with θ, as under AR they do closely, so each draw's are moved to its leader's θ.
    following = points.T @ (coefficients - coefficients.mean(axis=0)) / len(samples)
    result, at_leaders = np.empty((len(samples), problem.frame.count)), np.empty((len(leaders), problem.frame.count))
    for number, (rows, leader) in enumerate(zip(members, leaders, strict=True)):
        values = dict(zip(outcome.kept.keys, outcome.kept.values[samples[leader]].tolist(), strict=True))
        stratum = method.at(values, samples[leader])
        moved = coefficients[rows] + (points[leader] - points[rows]) @ following
        result[rows] = stratum.log_densities(_pulls(problem, stratum, moved))
        at_leaders[number] = stratum.log_densities(stratum.conditional.weighted_residuals()[problem.frame.observed])
    # A slope takes each draw back to its own θ. Ties would otherwise spoil the fit of the weights' Pareto tail.
    slopes = np.linalg.lstsq(points[leaders] - points[leaders].mean(axis=0), at_leaders - at_leaders.mean(axis=0))[0]
    for rows, leader in zip(members, leaders, strict=True):
        result[rows] += (points[rows] - points[leader]) @ slopes
    return result

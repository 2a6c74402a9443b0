"""Normal errors that are correlated between the responses at one site and step.

A point is one site at one step. Its errors are e ~ N(0, Σ), where Σ (`covariance`) is (response, response), and
different points are independent. All that follows rests on the `regression` of some errors a on the known ones b:

    e_a | e_b ~ N(B e_b, Σ_aa − B Σ_ba),   where the slopes are B = Σ_ab Σ_bb⁻¹.

Points at which the same responses are known share one regression, so they are grouped by their `patterns`.
Errors and bounds are (response, point), with NaN for an error that is unknown and for a bound that is absent.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.system import ErrorCovariance
from xstbayes.likelihoods.gaussian import Gaussian, log_normal
from xstbayes.likelihoods.likelihood import Likelihood
from xstbayes.likelihoods.orthant import Noise, draw_below
from xstbayes.parameters.parameter import Values, gather
from xstbayes.parameters.responses import Responses, covariance_root


def patterns(flags: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each distinct column of (flag, point) booleans, and the points that have it."""
    # Each column is read as a binary number.
    codes = 2 ** np.arange(len(flags)) @ flags
    for code in np.unique(codes):
        points = np.flatnonzero(codes == code)
        yield flags[:, points[0]], points


def regression(covariance: Array, wanted: Array, known: Array) -> tuple[Array, Array]:
    """Return the slopes of the `wanted` responses' errors on the `known` ones, and the residual covariance."""
    across = covariance[np.ix_(known, wanted)]
    slopes = np.linalg.solve(covariance[np.ix_(known, known)], across).T
    return slopes, covariance[np.ix_(wanted, wanted)] - slopes @ across


def given_others(covariance: Array, response: int, errors: Array) -> tuple[Array, Array]:
    """Return one response's mean error and its variance, given the other (response, point) errors that are not NaN."""
    known = ~np.isnan(errors)
    known[response] = False
    mean, variance = np.empty((2, known.shape[1]))
    for flags, points in patterns(known):
        others = np.flatnonzero(flags)
        slopes, residual_covariance = regression(covariance, np.array([response]), others)
        mean[points] = slopes[0] @ errors[np.ix_(others, points)]
        variance[points] = residual_covariance.item()
    return mean, variance


def with_censored(covariance: Array, errors: Array, bounds: Array, noise: Noise) -> Array:
    """Return (response, point) errors, with those that have upper `bounds` drawn together, given any others."""
    below = ~np.isnan(bounds)
    errors = errors.copy()
    is_exact = ~below & ~np.isnan(errors)
    for flags, points in patterns(np.concatenate([below, is_exact])):
        censored, known = np.split(flags, 2)
        if censored.any():
            slopes, residual_covariance = regression(covariance, censored, known)
            mean = slopes @ errors[np.ix_(known, points)]
            where = np.ix_(censored, points)
            limits = (bounds[where] - mean).T
            errors[where] = mean + draw_below(residual_covariance, limits, points, noise).T
    return errors


def _gibbs_sweep(covariance: Array, errors: Array, bounds: Array, rng: np.random.Generator) -> None:
    """Redraw each error that has an upper bound, in place, given all the others. That keeps their distribution."""
    log_uniform = -rng.standard_exponential(bounds.shape)
    for response, below in enumerate(~np.isnan(bounds)):
        mean, variance = given_others(covariance, response, errors[:, below])
        normal = Gaussian(variance, np.ones(1))
        errors[response, below] = normal.observe_below(mean, bounds[response, below], log_uniform[response, below])


def with_gaps_drawn(covariance: Array, errors: Array, fresh: Array) -> Array:
    """Return (response, point) errors, with those that are NaN drawn given the others.

    `fresh` holds unconditional draws f from N(0, Σ). Kriging conditions them: e_a = f_a + B (e_b − f_b).
    """
    errors = errors.copy()
    for missing, points in patterns(np.isnan(errors)):
        wanted = np.ix_(missing, points)
        known = np.ix_(~missing, points)
        slopes, _ = regression(covariance, missing, ~missing)
        errors[wanted] = fresh[wanted] + slopes @ (errors[known] - fresh[known])
    return errors


def _log_density_ratios(covariance: Array, errors: Array) -> Iterator[float]:
    """Yield log p(e_r | the earlier responses' errors) − log p(e_r) for each response r, summed over its points."""
    for response, is_known in enumerate(~np.isnan(errors)):
        mean, variance = given_others(covariance, response, errors[: response + 1, is_known])
        known = errors[response, is_known]
        log_ratios = log_normal(known - mean, variance) - log_normal(known, covariance[response, response])
        yield float(log_ratios.sum())


@dataclass(frozen=True, kw_only=True)
class CorrelatedErrors(Likelihood):
    """A likelihood with a nugget for each response. Each row of the system is a pair of a site and a response."""

    responses: Responses

    def variance(self, values: Values, features: Array, steps: Array) -> Array:
        """Return the (row, 1) nuggets."""
        return gather(self.nuggets, values)[self.responses.response_of, None]

    def covariance(self, values: Values) -> Array:
        """Return Σ, the errors' covariance between the responses."""
        root = covariance_root(self.nuggets, self.correlation, values)
        return root @ root.T

    def error_covariance(self, values: Values) -> ErrorCovariance:
        responses = self.responses
        covariance = self.covariance(values)
        variances = covariance.diagonal()[responses.response_of]
        first_rows, second_rows = responses.at_one_site
        of_pairs = covariance[responses.response_of[first_rows], responses.response_of[second_rows]]
        return ErrorCovariance(responses.site_of, variances, responses.at_one_site, of_pairs)

    def _by_point(self, by_row: Array) -> Array:
        """Return (row, step) values as (response, point)."""
        return self.responses.table(by_row).reshape(len(self.responses), -1)

    def redraw_below(
        self, values: Values, nugget: Array, errors: Array, bounds: Array, rng: np.random.Generator
    ) -> Array:
        covariance = self.covariance(values)
        by_point = self._by_point(errors)
        limits = self._by_point(bounds)
        below = ~np.isnan(bounds)

        def noise(attempt: int, points: Array) -> Array:
            return rng.standard_normal((len(points), len(self.responses) + 1))

        if np.isnan(errors[below]).any():
            by_point = with_censored(covariance, by_point, limits, noise)
        else:
            # A chain has its last draws to move on from, which costs much less than an exact draw.
            _gibbs_sweep(covariance, by_point, limits, rng)
        table = by_point.reshape(len(by_point), -1, errors.shape[1])  # (response, site, step)
        return self.responses.rows(table)[below]

    def dependence(self, values: Values, errors: Array) -> float:
        return sum(_log_density_ratios(self.covariance(values), self._by_point(errors)))

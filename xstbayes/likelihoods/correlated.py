"""Normal errors that are correlated between the responses at one site and step."""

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
    codes = 2 ** np.arange(len(flags)) @ flags
    for code in np.unique(codes):
        points = np.flatnonzero(codes == code)
        yield flags[:, points[0]], points


def regression(covariance: Array, wanted: Array, known: Array) -> tuple[Array, Array]:
    """Return the slopes of the `wanted` responses' errors on the `known` ones, and the covariance that is left."""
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
        slopes, left = regression(covariance, np.array([response]), others)
        mean[points] = slopes[0] @ errors[np.ix_(others, points)]
        variance[points] = left.item()
    return mean, variance


def with_censored(covariance: Array, errors: Array, bounds: Array, noise: Noise) -> Array:
    """Return (response, point) errors, with those that have upper `bounds` drawn together, given any others."""
    below, errors = ~np.isnan(bounds), errors.copy()
    for flags, points in patterns(np.concatenate([below, ~below & ~np.isnan(errors)])):
        censored, known = np.split(flags, 2)
        if censored.any():
            slopes, left = regression(covariance, censored, known)
            mean, where = slopes @ errors[np.ix_(known, points)], np.ix_(censored, points)
            errors[where] = mean + draw_below(left, (bounds[where] - mean).T, points, noise).T
    return errors


def _gibbs_sweep(covariance: Array, errors: Array, bounds: Array, rng: np.random.Generator) -> None:
    """Redraw each error that has an upper bound, in place, given all the others. That keeps their joint law."""
    log_uniform = -rng.standard_exponential(bounds.shape)
    for response, below in enumerate(~np.isnan(bounds)):
        mean, variance = given_others(covariance, response, errors[:, below])
        normal = Gaussian(variance, np.ones(1))
        errors[response, below] = normal.observe_below(mean, bounds[response, below], log_uniform[response, below])


def with_gaps_drawn(covariance: Array, errors: Array, fresh: Array) -> Array:
    """Return (response, point) errors with those that are NaN drawn given the rest, by kriging `fresh` joint draws."""
    errors = errors.copy()
    for missing, points in patterns(np.isnan(errors)):
        wanted, known = np.ix_(missing, points), np.ix_(~missing, points)
        slopes, _ = regression(covariance, missing, ~missing)
        errors[wanted] = fresh[wanted] + slopes @ (errors[known] - fresh[known])
    return errors


@dataclass(frozen=True, kw_only=True)
class CorrelatedErrors(Likelihood):
    """There is a nugget for each response. Its `variance` is that of the system's rows."""

    responses: Responses

    def variance(self, values: Values, features: Array, steps: Array) -> Array:
        return gather(self.nuggets, values)[self.responses.response_of, None]

    def covariance(self, values: Values) -> Array:
        """Return the errors' covariance between the responses."""
        root = covariance_root(self.nuggets, self.correlation, values)
        return root @ root.T

    def error_covariance(self, values: Values) -> ErrorCovariance:
        rows, between = self.responses, self.covariance(values)
        first, second = (rows.response_of[each] for each in rows.at_one_site)
        return ErrorCovariance(
            rows.site_of, between.diagonal()[rows.response_of], rows.at_one_site, between[first, second]
        )

    def _flat(self, by_row: Array) -> Array:
        return self.responses.table(by_row).reshape(len(self.responses), -1)

    def redraw_below(
        self, values: Values, nugget: Array, errors: Array, bounds: Array, rng: np.random.Generator
    ) -> Array:
        covariance = self.covariance(values)
        table, limits = self._flat(errors), self._flat(bounds)

        def noise(attempt: int, points: Array) -> Array:
            return rng.standard_normal((len(points), len(self.responses) + 1))

        if np.isnan(errors[~np.isnan(bounds)]).any():
            table = with_censored(covariance, table, limits, noise)
        else:  # a chain has its last draws to move on from, which costs much less
            _gibbs_sweep(covariance, table, limits, rng)
        return self.responses.rows(table.reshape(len(table), -1, errors.shape[1]))[~np.isnan(bounds)]

    def dependence(self, values: Values, errors: Array) -> float:
        return sum(self._gains(self.covariance(values), self._flat(errors)))

    def _gains(self, covariance: Array, errors: Array) -> Iterator[float]:
        for response, own in enumerate(~np.isnan(errors)):
            mean, variance = given_others(covariance, response, errors[: response + 1, own])
            seen = errors[response, own]
            yield float((log_normal(seen - mean, variance) - log_normal(seen, covariance[response, response])).sum())

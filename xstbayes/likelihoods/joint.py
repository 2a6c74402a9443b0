"""Normal errors that are correlated between the responses at one site and step."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.system import LinkedErrors
from xstbayes.likelihoods.gaussian import Gaussian, log_normal
from xstbayes.likelihoods.likelihood import Likelihood
from xstbayes.parameters.parameter import Values, gather
from xstbayes.parameters.responses import Responses, covariance_root


def given_others(covariance: Array, response: int, errors: Array) -> tuple[Array, Array]:
    """Return one response's mean error and its variance, given the other (response, point) errors that are not NaN."""
    known = ~np.isnan(errors)
    known[response] = False
    codes, (mean, variance) = 2 ** np.arange(len(known)) @ known, np.empty((2, known.shape[1]))
    for code in np.unique(codes):
        points = np.flatnonzero(codes == code)
        others = np.flatnonzero(known[:, points[0]])
        slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, response])
        mean[points] = slopes @ errors[np.ix_(others, points)]
        variance[points] = covariance[response, response] - slopes @ covariance[others, response]
    return mean, variance


def draw_errors(covariance: Array, errors: Array, bounds: Array, log_uniform: Array) -> None:
    """Draw each error that has an upper bound, in place, one response after another. A bound may be infinite."""
    for response, own in enumerate(~np.isnan(bounds)):
        mean, variance = given_others(covariance, response, errors[:, own])
        below = Gaussian(variance, np.ones(1)).observe_below
        errors[response, own] = below(mean, bounds[response, own], log_uniform[response, own])


@dataclass(frozen=True, kw_only=True)
class JointErrors(Likelihood):
    """There is a nugget for each response. Its `variance` is that of the system's rows."""

    responses: Responses

    def variance(self, values: Values, features: Array, steps: Array) -> Array:
        return gather(self.nuggets, values)[self.responses.response_of, None]

    def covariance(self, values: Values) -> Array:
        """Return the errors' covariance between the responses."""
        root = covariance_root(self.nuggets, self.correlation, values)
        return root @ root.T

    def linked(self, values: Values) -> LinkedErrors:
        rows, between = self.responses, self.covariance(values)
        first, second = (rows.response_of[each] for each in rows.at_one_site)
        return LinkedErrors(
            rows.site_of, between.diagonal()[rows.response_of], rows.at_one_site, between[first, second]
        )

    def _flat(self, by_row: Array) -> Array:
        return self.responses.table(by_row).reshape(len(self.responses), -1)

    def redraw_below(
        self, values: Values, nugget: Array, errors: Array, bounds: Array, rng: np.random.Generator
    ) -> Array:
        table, limits = self._flat(errors), self._flat(bounds)
        draw_errors(self.covariance(values), table, limits, -rng.standard_exponential(limits.shape))
        return self.responses.rows(table.reshape(len(table), -1, errors.shape[1]))[~np.isnan(bounds)]

    def dependence(self, values: Values, errors: Array) -> float:
        return sum(self._gains(self.covariance(values), self._flat(errors)))

    def _gains(self, covariance: Array, errors: Array) -> Iterator[float]:
        for response, own in enumerate(~np.isnan(errors)):
            mean, variance = given_others(covariance, response, errors[: response + 1, own])
            seen = errors[response, own]
            yield float((log_normal(seen - mean, variance) - log_normal(seen, covariance[response, response])).sum())

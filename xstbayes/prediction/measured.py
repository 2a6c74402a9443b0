"""The fitted measurements at a target's places and times, for predictions in which they stand."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.inference.study import Study
from xstbayes.likelihoods.base import Family
from xstbayes.prediction.targets import Targets


@dataclass(frozen=True)
class Measured:
    """(site, working step) arrays, which are NaN where they say nothing."""

    values: Array  # on the original scale
    limits: Array | None  # of the censored values, on the model's scale

    @classmethod
    def of(cls, study: Study, targets: Targets) -> "Measured":
        if (targets.sites < 0).all():
            raise ValueError(
                "keep_observed=True keeps the fitted sites' values, but no place in the target has both the label "
                "and the position of one. Leave the target out, or leave keep_observed out."
            )
        problem, steps = study.problem, targets.timeline.fitted_steps
        values, limits = study.points.values(study.response).astype(float), np.full(study.points.shape, np.nan)
        values.flat[problem.censored], limits.flat[problem.censored] = np.nan, problem.response.flat[problem.censored]
        values, limits = (np.where(steps >= 0, each[:, steps], np.nan) for each in (values, limits))
        return cls(values, limits if len(problem.censored) else None)

    def at(self, sites: Array) -> "Measured":
        """Return the rows for places that are these fitted `sites`, or -1."""

        def rows(table: Array) -> Array:
            return np.where(sites[:, None] >= 0, table[sites], np.nan)

        return Measured(rows(self.values), None if self.limits is None else rows(self.limits))

    def censored(self, family: Family, signal: Array, white: Array) -> tuple[Array, Array] | None:
        """Return the flat indices of the censored values, and draws of them below their limits."""
        if self.limits is None:
            return None
        at = np.flatnonzero(~np.isnan(self.limits))
        log_uniform = special.log_ndtr(white.flat[at].astype(float))
        return at, family.at(at, signal.shape).observe_below(signal.flat[at], self.limits.flat[at], log_uniform)

    def over(self, drawn: Array) -> Array:
        """Return draws on the original scale with the measurements in their places."""
        return np.where(np.isnan(self.values), drawn, self.values)

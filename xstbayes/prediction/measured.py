"""The fitted measurements at a target's places and times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods.base import Family
from xstbayes.prediction.targets import Targets
from xstbayes.problem.labelled import LabelledProblem


@dataclass(frozen=True)
class Measured:
    """(response, site, working step) arrays, which are NaN where they say nothing."""

    exact: Array  # on the model's scale
    limits: Array  # of the censored values, on that scale too
    values: Array | None  # on the original scale, if they are to stand in the draws
    features: Array | None  # (feature, site, working step): the fit's own, if there are several responses

    @classmethod
    def of(cls, labelled: LabelledProblem, targets: Targets, stand: bool) -> "Measured | None":
        """Return them if they are to `stand`, or if they say something of other responses' errors."""
        steps, problem = targets.timeline.fitted_steps, labelled.problem
        if stand and (targets.sites < 0).all():
            raise ValueError(
                "keep_observed=True keeps the fitted sites' values, but no place in the target has both the label "
                "and the position of one. Leave the target out, or leave keep_observed out."
            )
        if not stand and not (len(labelled.responses) > 1 and (targets.sites >= 0).any() and (steps >= 0).any()):
            return None
        exact, limits = (
            labelled.table(np.where(own, problem.response, np.nan)) for own in (problem.exact, problem.below)
        )
        values = np.where(np.isnan(exact), np.nan, [labelled.points.numbers(name) for name in labelled.responses])
        exact, limits, values = (np.where(steps >= 0, each[..., steps], np.nan) for each in (exact, limits, values))
        features = None
        if labelled.structure.responses:
            # A row's features are 0 but for its own response's.
            features = np.array([np.nansum(labelled.table(feature[:, steps]), axis=0) for feature in problem.features])
        return cls(exact, limits, values if stand else None, features)

    @cached_property
    def seen(self) -> Array:
        """Where there is a value, exact or censored."""
        return ~(np.isnan(self.exact) & np.isnan(self.limits))

    @property
    def standing(self) -> Array | None:
        """Where a value stands in the draws, so that it needs no covariates."""
        return None if self.values is None else ~np.isnan(self.values)

    def at(self, sites: Array) -> "Measured":
        """Return the rows for places that are these fitted `sites`, or -1."""

        def rows(table: Array) -> Array:
            return np.where(sites[:, None] >= 0, table[:, sites], np.nan)

        values, features = (None if table is None else rows(table) for table in (self.values, self.features))
        return Measured(rows(self.exact), rows(self.limits), values, features)

    def censored(self, family: Family, signal: Array, white: Array) -> tuple[Array, Array] | None:
        """Return the flat indices of one response's censored values, and draws of them below their limits."""
        if not len(at := np.flatnonzero(~np.isnan(self.limits))):
            return None
        log_uniform = special.log_ndtr(white.flat[at].astype(float))
        return at, family.at(at, signal.shape).observe_below(signal.flat[at], self.limits.flat[at], log_uniform)

    def over(self, drawn: Array) -> Array:
        """Return draws on the original scale with the measurements in their places, if those stand."""
        return drawn if self.values is None else np.where(np.isnan(self.values), drawn, self.values)

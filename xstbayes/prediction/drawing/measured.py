"""The fitted measurements at a target's places and times.

A prediction needs them in two cases. With `keep_observed=True` they stand in the draws, and a censored one is drawn
below its limit. And among several responses, a measurement of one says something of the others' errors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.likelihoods.base import Family
from xstbayes.prediction.targets.target import Targets
from xstbayes.problem.labelled import LabelledProblem


@dataclass(frozen=True)
class BelowLimits:
    """Draws of one response's censored values, on the model's scale."""

    flat_index: Array  # among the (cell, working step) points
    values: Array


@dataclass(frozen=True)
class Measured:
    """(response, site, working step) arrays, which are NaN where they say nothing."""

    exact: Array  # on the model's scale
    limits: Array  # of the censored values, on that scale too
    values: Array | None  # on the original scale, if they are to stand in the draws
    features: Array | None  # (feature, site, working step): those of the fit, for several responses or censoring

    @classmethod
    def of(cls, labelled: LabelledProblem, targets: Targets, stand: bool) -> "Measured | None":
        """Return the measurements if they are to `stand`, or if they say something of other responses' errors."""
        problem = labelled.problem
        steps = targets.timeline.fitted_steps
        has_fitted_site = (targets.sites >= 0).any()
        if stand and not has_fitted_site:
            raise ValueError(
                "keep_observed=True keeps the fitted sites' values, but no place in the target has both the label "
                "and the position of one. Leave the target out, or leave keep_observed out."
            )
        inform_other_responses = len(labelled.responses) > 1 and has_fitted_site and (steps >= 0).any()
        if not stand and not inform_other_responses:
            return None

        def at_working_steps(table: Array) -> Array:
            return np.where(steps >= 0, table[..., steps], np.nan)

        exact = labelled.table(np.where(problem.uncensored, problem.response, np.nan))
        limits = labelled.table(np.where(problem.below, problem.response, np.nan))
        values = np.where(np.isnan(exact), np.nan, [labelled.points.numbers(name) for name in labelled.responses])
        exact = at_working_steps(exact)
        limits = at_working_steps(limits)
        values = at_working_steps(values)
        features = None
        if labelled.structure.responses:
            # A row's features are 0 but for those of its response, so a sum over the responses picks them out.
            features = np.array([np.nansum(labelled.table(feature[:, steps]), axis=0) for feature in problem.features])
        elif not np.isnan(limits).all():
            features = at_working_steps(np.concatenate([labelled.table(feature) for feature in problem.features]))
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
        """Return the measurements with a row for each cell, given its index among the fitted `sites`, or -1."""

        def by_cell(table: Array) -> Array:
            return np.where(sites[:, None] >= 0, table[:, sites], np.nan)

        return Measured(
            exact=by_cell(self.exact),
            limits=by_cell(self.limits),
            values=None if self.values is None else by_cell(self.values),
            features=None if self.features is None else by_cell(self.features),
        )

    def draw_censored(self, family: Family, signal: Array, white: Array) -> BelowLimits | None:
        """Draw a single response's censored values, if it has any, given its (cell, working step) signal."""
        censored = np.flatnonzero(~np.isnan(self.limits))
        if not len(censored):
            return None
        # The normal that would have been the point's error gives the uniform number that picks its quantile.
        log_uniform = special.log_ndtr(white.flat[censored].astype(float))
        family_there = family.at(censored, signal.shape)
        values = family_there.observe_below(signal.flat[censored], self.limits.flat[censored], log_uniform)
        return BelowLimits(censored, values)

    def laid_over(self, drawn: Array) -> Array:
        """Return draws on the original scale with the measurements in their places, if those stand."""
        if self.values is None:
            return drawn
        return np.where(np.isnan(self.values), drawn, self.values)

"""The dynamic linear model: everything drifts."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xstbayes.models.base import Model
from xstbayes.models.setting import Setting
from xstbayes.models.structure import Drift, FieldTerm, Noise, Structure
from xstbayes.parameters.priors import InverseWishart
from xstbayes.parameters.space import Parameter


@dataclass(frozen=True, repr=False)
class DynamicLM(Model):
    """``y = xβ_t + u_t + ε_t``, where `β` and `u` are random walks (Gelfand, Banerjee and Gamerman 2005).

    Each step has its own `nugget`, `sill` and `decay`: give one prior for all, or a list with one for
    each. A coefficient named in ``dynamic(x)`` follows that term instead of the joint walk.

    Examples
    --------
    >>> DynamicLM(covariance="spherical")
    DynamicLM(covariance='spherical')
    """

    has_site_means = True
    needs_time = False

    def field(self, setting: Setting) -> FieldTerm:
        coords, role = setting.each("time")
        sills = tuple(setting.variance("sill", 0.1, each, role) for each in coords)
        decays = tuple(setting.decay("decay", self.correlations()[0], each, role) for each in coords)
        return FieldTerm(sills, decays, start="walk")

    def drifts(self, setting: Setting) -> tuple[Drift, ...]:
        columns = [column for column in setting.coefficients if column not in dict(setting.dynamic)]
        if not columns:
            return super().drifts(setting)
        scale = np.diag((0.1 * setting.spread / setting.sizes[columns]) ** 2)
        prior = InverseWishart(len(columns) + 1, scale)
        entries = tuple(
            Parameter(
                "step_covariance",
                # One step says nothing about how the coefficients move.
                prior if len(setting.steps) > 1 else scale[i, j],
                scale[i, j],
                (("step_term", setting.terms[row]), ("other_step_term", setting.terms[column])),
                (-math.inf, math.inf),
                "matrix",
            )
            for i, row in enumerate(columns)
            for j, column in enumerate(columns)
        )
        return (Drift(tuple(columns), entries), *super().drifts(setting))

    def structure(self, setting: Setting) -> Structure:
        coords, role = setting.each("time")
        nuggets = tuple(setting.variance("nugget", 0.1, each, role) for each in coords)
        return replace(super().structure(setting), noise=Noise(nuggets))

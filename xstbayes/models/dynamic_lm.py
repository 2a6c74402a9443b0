"""The dynamic linear model: everything is a random walk."""

import math
from dataclasses import dataclass

import numpy as np

from xstbayes.components.base import VariogramParameters
from xstbayes.components.field import Field
from xstbayes.components.nodes import Sites
from xstbayes.components.time_series import TimeSeries
from xstbayes.components.walking_field import WalkingField
from xstbayes.likelihoods.gaussian import Gaussian
from xstbayes.models.base import MINOR_SHARE, Model
from xstbayes.models.setting import DataSetting
from xstbayes.parameters.parameter import Parameter, Parameters
from xstbayes.parameters.priors import InverseWishart

# By default, a coefficient's step moves the response by about this share of the residuals.
_USUAL_STEP = 0.1


@dataclass(frozen=True, repr=False)
class DynamicLM(Model):
    """``y = xβ_t + u_t + ε_t``, where `β` and `u` are random walks (Gelfand, Banerjee and Gamerman 2005).

    Each step has its own `nugget`, `sill` and `decay`: give one prior for all, or a list with one for
    each. A coefficient named in ``dynamic(x)`` follows that term instead of the walk that the others share.
    With ``nugget=``, ``error=`` or ``family=`` in the fit, the steps share their nugget's parameters.

    Examples
    --------
    >>> DynamicLM(covariance="spherical")
    DynamicLM(covariance='spherical')
    """

    has_site_means = True
    needs_time, needs_distance = False, True

    def field(self, setting: DataSetting) -> Field:
        (coords, role), own = setting.each("time"), self.correlations()[0]
        first, *later = (
            VariogramParameters(
                setting.variance("sill", MINOR_SHARE, each, role), setting.decay("decay", own, each, role)
            )
            for each in coords
        )
        if not later:
            return Field(setting.nodes, first, start="walk")
        assert isinstance(setting.nodes, Sites)
        return WalkingField(nodes=setting.nodes, variogram=first, start="walk", later=tuple(later))

    def time_series(self, setting: DataSetting) -> tuple[TimeSeries, ...]:
        features = [feature for feature in setting.coefficients if feature not in dict(setting.dynamic)]
        if not features:
            return super().time_series(setting)
        scale = np.diag((_USUAL_STEP * setting.spread / setting.sizes[features]) ** 2)
        prior, entries = InverseWishart(len(features) + 1, scale), []
        for (row, column), start in np.ndenumerate(scale):
            coords = (("step_term", setting.terms[features[row]]), ("other_step_term", setting.terms[features[column]]))
            # One step says nothing about how the coefficients move.
            default = prior if len(setting.steps) > 1 else start
            entries.append(Parameter("step_covariance", default, start, coords, (-math.inf, math.inf), "matrix"))
        return (TimeSeries(tuple(entries), tuple(features)), *super().time_series(setting))

    def nuggets(self, setting: DataSetting) -> Parameters:
        if setting.nugget_features or setting.known_variance is not None or setting.family is not Gaussian:
            return super().nuggets(setting)
        coords, role = setting.each("time")
        return tuple(setting.variance("nugget", MINOR_SHARE, each, role) for each in coords)

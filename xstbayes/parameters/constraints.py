"""Maps from the real line onto the values that a prior allows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from xstbayes.parameters.priors import Discrete, Prior


class Constraint:
    """A map from the real line onto the values that a prior allows, with the density that it induces."""

    def __init__(self, prior: Prior, bounds: tuple[float, float], unit: float = 1.0) -> None:
        self.prior, self.unit = prior, unit
        self.low, self.high = max(prior.support[0], bounds[0]), min(prior.support[1], bounds[1])

    @property
    def bounds(self) -> tuple[float, float]:
        return self.low, self.high

    def value(self, z: Any) -> Any:
        if self.high < math.inf:
            return self.low + (self.high - self.low) * special.expit(z)
        return self.low + np.exp(z) if self.low > -math.inf else z * self.unit

    def relaxed(self, z: float) -> float:
        """Return a value that is smooth in `z`, for an optimiser that needs a slope."""
        return self.value(z)

    def log_slope(self, z: Any) -> Any:
        """Return the log of the derivative of `value`."""
        if self.high < math.inf:
            return math.log(self.high - self.low) + 2 * special.log_expit(z) - z
        return z if self.low > -math.inf else math.log(self.unit)

    def log_prior(self, z: Any, value: Any) -> Any:
        return self.prior.logpdf(value) + self.log_slope(z)

    def position(self, value: float) -> float:
        if self.high < math.inf:
            return float(special.logit((value - self.low) / (self.high - self.low)))
        return math.log(value - self.low) if self.low > -math.inf else value / self.unit

    def allows(self, value: float) -> bool:
        return self.low < value < self.high

    def start(self, value: float) -> float:
        """Return the position of `value`, or of the prior's middle if that rules it out."""
        bounded = (self.low + self.high) / 2 if self.high < math.inf else self.low + 1
        return next(self.position(x) for x in (value, self.prior.quantile(0.5), bounded) if self.allows(x))


class DiscreteConstraint(Constraint):
    """Each value takes an equal share of a logistic variable, so that every sampler works unchanged."""

    def __init__(self, prior: Discrete) -> None:
        self.prior, self.values = prior, np.array(prior.values)
        self.low, self.high = prior.support
        self.middles = special.logit((np.arange(len(self.values)) + 0.5) / len(self.values))

    def value(self, z: Any) -> Any:
        return self.prior.quantile(special.expit(z))

    def relaxed(self, z: float) -> float:
        count = len(self.values)
        return float(np.interp(special.expit(z) * (count - 1), np.arange(count), self.values))

    def log_prior(self, z: Any, value: Any) -> Any:
        return 2 * special.log_expit(z) - z

    def position(self, value: float) -> float:
        return float(self.middles[np.abs(self.values - value).argmin()])

    def allows(self, value: float) -> bool:
        return bool(np.isclose(self.values, value, atol=0).any())

    def start(self, value: float) -> float:
        return self.position(value)


@dataclass(frozen=True)
class MatrixEntry(Prior):
    """An entry of a matrix, whose prior is applied when the whole matrix is drawn."""

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def logpdf(self, x: Any) -> Any:
        return 0.0

    def quantile(self, p: Any) -> Any:
        return 0.0

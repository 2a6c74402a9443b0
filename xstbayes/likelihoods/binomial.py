"""Successes among a known number of trials.

With the predictor η, each of the n `trials` succeeds with the chance π = 1 / (1 + exp(−η)). So y successes have

    p(y) = C(n, y) πʸ (1 − π)ⁿ⁻ʸ,

whose mean is n π, and whose variance is n π (1 − π).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from xstbayes._types import Array
from xstbayes.likelihoods import tails
from xstbayes.likelihoods.linked import Linked


@dataclass(frozen=True)
class Binomial(Linked):
    """The log kernel is y η − n log(1 + exp η)."""

    name = "binomial"
    link = "logit"
    is_count = True
    takes_trials = True

    @classmethod
    def impossible(cls, values: Array, trials: Array) -> dict[str, Array]:
        return {
            "a count cannot be negative. Correct it, or make it a gap": values < 0,
            "a count is a whole number. For a share, give the successes, and trials=": values % 1 > 0,
            "that is more successes than trials. Check trials=, which is 1 by default": values > trials,
        }

    @classmethod
    def roughly_linked(cls, values: Array, trials: Array) -> Array:
        # Half a success and half a failure keep the logit finite.
        return special.logit((values + 0.5) / (trials + 1))

    def inverse_link(self, predictor: Array) -> Array:
        return self.trials * special.expit(predictor)

    def log_constant(self, values: Array) -> Array:
        return -special.betaln(values + 1, self.trials - values + 1) - np.log(self.trials + 1)

    def log_kernel(self, values: Array, predictor: Array) -> Array:
        # This form of log(1 + exp η) cannot overflow.
        return values * predictor - self.trials * (np.maximum(predictor, 0) + np.log1p(np.exp(-abs(predictor))))

    def derivatives(self, values: Array, predictor: Array) -> tuple[Array, Array]:
        chance = special.expit(predictor)
        return values - self.trials * chance, self.trials * chance * (1 - chance)

    def log_tail(self, values: Array, predictor: Array, upper: bool) -> Array:
        # There are at least k successes if the k-th smallest of n uniforms, a Beta(k, n − k + 1), is below π.
        if upper:
            return tails.log_beta_below(values + 1, self.trials - values, predictor)
        return tails.log_beta_below(self.trials - values + 1, values, -predictor)

    def variance_about(self, mean: Array) -> Array:
        return mean * (1 - mean / np.maximum(self.trials, 1))

    def observe(self, predictor: Array, white: list[Array]) -> Array:
        uniform = special.ndtr(white[0].astype(float))
        chance = special.expit(predictor)
        if (self.trials <= 1).all():
            return self.trials * (uniform > 1 - chance)
        return np.maximum(stats.binom.ppf(uniform, self.trials, chance), 0)

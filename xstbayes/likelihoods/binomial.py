"""Successes among a known number of trials."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from xstbayes._types import Array
from xstbayes.likelihoods import tails
from xstbayes.likelihoods.linked import Linked


@dataclass(frozen=True)
class Binomial(Linked):
    name, link, takes_trials = "binomial", "logit", True

    @classmethod
    def impossible(cls, values: Array, trials: Array) -> dict[str, Array]:
        return {
            "a count cannot be negative. Correct it, or make it a gap": values < 0,
            "a count is a whole number. For a share, give the successes, and trials=": values % 1 > 0,
            "that is more successes than trials. Check trials=, which is 1 by default": values > trials,
        }

    @classmethod
    def roughly_linked(cls, values: Array, trials: Array) -> Array:
        return special.logit((values + 0.5) / (trials + 1))

    def inverse_link(self, predictor: Array) -> Array:
        return self.trials * special.expit(predictor)

    def has_chance(self, values: Array) -> Array:
        return np.ones(values.shape, dtype=bool)

    def log_constant(self, values: Array) -> Array:
        return -special.betaln(values + 1, self.trials - values + 1) - np.log(self.trials + 1)

    def log_kernel(self, values: Array, predictor: Array) -> Array:
        return values * predictor - self.trials * (np.maximum(predictor, 0) + np.log1p(np.exp(-abs(predictor))))

    def derivatives(self, values: Array, predictor: Array) -> tuple[Array, Array]:
        chance = special.expit(predictor)
        return values - self.trials * chance, self.trials * chance * (1 - chance)

    def log_tail(self, values: Array, predictor: Array, upper: bool) -> Array:
        if upper:
            return tails.log_beta_below(values + 1, self.trials - values, predictor)
        return tails.log_beta_below(self.trials - values + 1, values, -predictor)

    def variance_about(self, mean: Array) -> Array:
        return mean * (1 - mean / np.maximum(self.trials, 1))

    def observe(self, predictor: Array, white: list[Array]) -> Array:
        uniform, chance = special.ndtr(white[0].astype(float)), special.expit(predictor)
        if (self.trials <= 1).all():
            return self.trials * (uniform > 1 - chance)
        return np.maximum(stats.binom.ppf(uniform, self.trials, chance), 0)

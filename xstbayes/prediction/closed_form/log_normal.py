"""Estimate exp(y), given the moments of kriging y.

With m the kriging mean and K, v, w and Λ as in `KrigingMoments`, the estimators are:

    estimator     estimate                 level             mean squared error / level²
    "ml"          exp(m + v/2)             the estimate      exp(K) (1 − exp(−v))
    "unbiased"    exp(m + w/2 − Λ)         the estimate      exp(K) (1 − (2 exp(Λ) − exp(2Λ)) exp(−w))
    "minimum"     exp(m + w/2 − 2Λ)        the unbiased one  exp(K) (1 − exp(−w))

The covariance of the errors at two steps has the same form, with the product of their levels, and with Λ and its
transpose for the two Λ.
"""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array


@dataclass(frozen=True)
class KrigingMoments:
    """Second moments on the model's scale. Each is a variance at each point, or else a matrix among some steps."""

    prior: Array  # K, before any data
    simple: Array  # v, given the data, with the coefficients known
    universal: Array  # w, given the data, with the coefficients estimated
    bias: Array  # Λ, the covariance of the estimated trend with the error that estimating it causes

    def diagonals(self) -> "KrigingMoments":
        """Return each step's moments, given the matrices among the steps."""
        return KrigingMoments(
            prior=self.prior.diagonal(),
            simple=self.simple.diagonal(),
            universal=self.universal.diagonal(),
            bias=self.bias.diagonal(),
        )

    def variance(self, estimator: str) -> Array:
        """Return the kriging variance that goes with an estimator. Only "ml" takes the coefficients as known."""
        return self.simple if estimator == "ml" else self.universal


def estimate(estimator: str, mean: Array, moments: KrigingMoments) -> tuple[Array, Array]:
    """Return the estimate of exp(y) at each point, and the level by which its error scales."""
    if estimator == "ml":
        level = np.exp(mean + moments.simple / 2)
        return level, level
    level = np.exp(mean + moments.universal / 2 - moments.bias)
    if estimator == "minimum":
        return level * np.exp(-moments.bias), level
    return level, level


def relative_error(estimator: str, moments: KrigingMoments, among_steps: bool) -> Array:
    """Return the errors' variance or covariance, over the product of their levels."""
    if estimator != "unbiased":
        return -np.exp(moments.prior) * np.expm1(-moments.variance(estimator))
    bias = moments.bias
    mirrored = bias.T if among_steps else bias
    correction = np.exp(bias) + np.exp(mirrored) - np.exp(bias + mirrored)
    return np.exp(moments.prior) * (1 - correction * np.exp(-moments.universal))

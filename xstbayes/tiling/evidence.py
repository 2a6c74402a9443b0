"""What some data say of a few numbers, and how far the tiles truly differ in those numbers.

Evidence is a log likelihood that is taken to be quadratic, gᵀx − xᵀP x / 2, with the `score` g and the `precision` P.
The precision may be singular, as it is in a tile that lacks a category.

Let tile k depart from the network by x_k ~ N(0, diag(τ²)). Given its evidence, that departure has the covariance
S_k = (P_k + diag(τ⁻²))⁻¹ and the mean m_k = S_k g_k. The `spreads` τ climb the likelihood of all the tiles by MacKay's
(1992) rule:

    τ_j² ← Σ_k m_kj² / Σ_k (1 − S_kjj / τ_j²)

So a spread goes to 0 if the tiles differ by no more than their own errors explain.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.linalg import TINY

# The spreads need only be rough. So many updates also take one that is not needed to nearly nothing.
_UPDATES = 100


def _semidefinite(matrix: Array) -> Array:
    """Return a symmetric matrix without its negative eigenvalues, which rounding or an approximation has given it."""
    eigenvalues, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(eigenvalues, 0.0) @ axes.T


@dataclass(frozen=True)
class Evidence:
    score: Array  # g, at x = 0
    precision: Array  # P

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(np.zeros(size), np.zeros((size, size)))

    @classmethod
    def behind(cls, mode: Array, curvature: Array, prior_precision: Array) -> Self:
        """Return the evidence that took a normal prior about 0 to a posterior with this mode and curvature."""
        precision = _semidefinite(curvature - prior_precision)
        return cls((precision + prior_precision) @ mode, precision)

    @classmethod
    def on_coefficients(cls, conditional: Conditional) -> Self:
        """Return a conditional's evidence on its coefficients, whose prior is about 0."""
        mean, lower = conditional.coefficient_moments()
        return cls.behind(mean, lower @ lower.T, conditional.system.regression.precision)

    @classmethod
    def total(cls, terms: list[Self], signs: list[int]) -> Self:
        """Add some evidence, and take away what was counted twice."""
        score = np.tensordot(signs, [term.score for term in terms], 1)
        precision = np.tensordot(signs, [term.precision for term in terms], 1)
        return cls(score, _semidefinite(precision))

    def on_departures(self, centre: Array, directions: Array) -> "Evidence":
        """Return the evidence on d, where x = centre + directions · d."""
        score = self.score - self.precision @ centre
        return Evidence(directions.T @ score, directions.T @ self.precision @ directions)


@dataclass(frozen=True)
class Departures:
    """How far each tile is from the network."""

    spreads: Array  # τ
    means: Array  # (tile, number): m

    @classmethod
    def of(cls, evidence: list[Evidence], first_spreads: Array) -> Self:
        """Return those that the tiles' evidence supports. The search starts from spreads that are ample."""
        scores = np.array([tile.score for tile in evidence])
        precisions = np.array([tile.precision for tile in evidence])
        spreads = first_spreads
        for updates_left in reversed(range(_UPDATES + 1)):
            # In units of the spreads, nothing is divided by one that is 0.
            information = precisions * np.outer(spreads, spreads)
            covariances = np.linalg.inv(np.eye(len(spreads)) + information)
            means = spreads * np.einsum("kij,kj->ki", covariances, spreads * scores)
            if updates_left:
                determined = np.einsum("kij,kji->i", covariances, information)
                spreads = np.sqrt((means**2).sum(axis=0) / np.maximum(determined, TINY))
        return cls(spreads, means)

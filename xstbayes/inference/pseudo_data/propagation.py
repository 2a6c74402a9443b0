"""Expectation propagation (Minka 2001), with all the values updated at once.

A value's cavity is the distribution of its predictor given all the other values. Its pseudo-value is chosen so that,
with the cavity, it gives the mean and the variance that the value itself would.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.inference.problem import Problem
from xstbayes.inference.pseudo_data.base import Approximated, Approximation, Unsettled
from xstbayes.likelihoods.base import Tilted
from xstbayes.likelihoods.gaussian import log_normal

# A pseudo-value takes at least this share off its cavity's variance. An outlier would add to it, which none can.
_LEAST_INFORMATION = 1e-4
# The values' total divergence from their moments bounds the error of the log likelihood. It ends below the first
# times the root of their number, or for an optimiser below the second.
_TOLERANCE, _PRECISE = 4e-5, 1e-6
# New means need no new factorisation, so a sweep takes up to so many.
_MOST_MEAN_STEPS, _MOST_SWEEPS = 4, 100
# Steps are cut to this share whenever the divergence falls by less than this, and grow again when it falls by more.
_CUT, _PROGRESS, _SHORTEST = 0.6, 0.7, 0.2


class Propagation(Approximation):
    """A start holds the cavities' means, and their variances less the normal error's."""

    @classmethod
    def first_start(cls, problem: Problem) -> Array:
        trend = problem.mean(problem.starting_values).shift.flat[problem.not_normal]
        return np.array([trend, np.broadcast_to(problem.spread**2, problem.response.shape).flat[problem.not_normal]])

    def _tilted(self, mean: Array, variance: Array) -> Tilted:
        found = self._family.tilted(self._values, self._below, mean, variance)
        if not np.isfinite(found).all():
            raise Unsettled
        return found._replace(shrink=np.clip(found.shrink, 1e-12, 1 - _LEAST_INFORMATION))

    def _between_values(self, conditional: Conditional, tilted: Tilted, scales: Array) -> float:
        """Return what the log likelihood lacks for the skew that near values share (Opper, Paquet and Winther 2013).

        It is the sum over pairs of `Σ cumulant · cumulant · correlation^k / k!`, here for k = 3 and 4, within steps.
        A pair's correlation is minus its entry of V⁻¹, times their `scales`.
        """
        by_site, total = np.zeros((3, *conditional.response.shape)), 0.0
        by_site.reshape(3, -1)[:, self._points] = scales, tilted.skewness, tilted.kurtosis
        for step, block in conditional.solver.step_blocks() if tilted.skewness.any() else ():
            own, skewness, kurtosis = by_site[:, :, step]
            correlations = block * np.outer(own, -own)
            np.fill_diagonal(correlations, 0.0)
            cubes = correlations * correlations * correlations
            total += skewness @ cubes @ skewness / 12 + kurtosis @ (cubes * correlations) @ kurtosis / 48
        return total

    def run(self, start: Array, precise: bool) -> Approximated:
        points, normal = self._points, self._family.normal_variance
        tolerance = _PRECISE if precise else _TOLERANCE * np.sqrt(len(points))
        mean, variance = start[0], start[1] + normal
        tilted = self._tilted(mean, variance)
        precisions, pulls, share, last = np.zeros(len(points)), np.zeros(len(points)), 1.0, np.inf
        for _ in range(_MOST_SWEEPS):
            wanted = (1 / tilted.shrink - 1) / variance
            precisions += share * (wanted - precisions)
            pulls += share * (wanted * (mean + tilted.shift / (1 - tilted.shrink)) - pulls)
            pseudo, own = pulls / precisions, 1 / precisions
            conditional = self._conditional(pseudo, own)
            total = 1 / conditional.precisions(self._integrated).flat[points]
            variance, off_centre = np.maximum(total - own, 1e-12 * total), np.inf
            for left in reversed(range(_MOST_MEAN_STEPS)):
                mean = pseudo - conditional.pulls().flat[points] * total
                tilted, posterior = self._tilted(mean, variance), variance * own / total
                missed = tilted.shift - (pseudo - mean) * variance / total
                before, off_centre = off_centre, (missed**2 / posterior).sum() / 2
                off_scale = (np.log(tilted.shrink * variance / posterior) ** 2).sum() / 4
                if not left or off_centre > before or off_centre < max(off_scale, tolerance) / 2:
                    break
                # Where the value is less informative than its pseudo-value, a whole step would overshoot.
                pseudo = pseudo + share * missed * total / variance * np.minimum(
                    posterior / (tilted.shrink * variance), 1
                )
                conditional = conditional.with_response(self._response(pseudo))
            pulls, divergence = pseudo * precisions, off_centre + off_scale
            if divergence < tolerance:
                each = tilted.log_mass + self._family.log_constant(self._values) - log_normal(pseudo - mean, total)
                correction = each.sum() + self._between_values(conditional, tilted, own / np.sqrt(posterior))
                return Approximated(conditional, float(correction), np.array([mean, np.maximum(variance - normal, 0)]))
            share = max(share * _CUT, _SHORTEST) if divergence > _PROGRESS * last else min(share / _CUT**0.5, 1.0)
            last = divergence
        raise Unsettled

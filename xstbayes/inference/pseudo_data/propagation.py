"""Expectation propagation (Minka 2001), with all the values updated at once.

A value's cavity is the distribution of its predictor given all the other values. Its pseudo-value is chosen so that,
with the cavity, it gives the mean and the variance that the value itself would.
"""

import math

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.linalg import TINY
from xstbayes.inference.pseudo_data.base import Approximated, Approximation, Unsettled
from xstbayes.likelihoods.base import Tilted
from xstbayes.likelihoods.gaussian import log_normal
from xstbayes.problem.problem import Problem

# A pseudo-value takes at least this share off its cavity's variance. An outlier would add to it, which none can.
_LEAST_INFORMATION = 1e-4
# The values' total divergence from their moments bounds the error of the log likelihood. It ends below the first
# times the root of their number, or for an optimiser below the second.
_TOLERANCE, _PRECISE = 4e-5, 1e-6
# New means need no new factorisation, so a sweep takes up to so many.
_MOST_MEAN_STEPS, _MOST_SWEEPS = 4, 100
# The correction for skew is not stationary, so it errs by about so many times its values' own relative errors. That
# ends below this, which is well under what an emulator may err by.
_SENSITIVITY, _CORRECTION_TOLERANCE = 10, 0.08
# The least share of a whole step that is taken.
_SHORTEST = 0.2
# A value that alone informs a coefficient with no prior has a flat cavity. That is taken to have this many times the
# variance of its pseudo-value.
_WIDEST_CAVITY = 1e6
# A variance under this share of the one that it is taken from is rounding.
_ROUNDING = 1e-12


def _next_share(share: float, before: Array, after: Array) -> float:
    """Return the share of a step that would have taken the misses to their least (Aitken's rule).

    Values at nearly one place each answer for the other too, and so whole steps swing to and fro.
    """
    change = before - after
    return float(np.clip(share * (before @ change) / (change @ change + TINY), _SHORTEST, 1.0))


def _distance_from_normal(tilted: Tilted, signal_share: Array, misses: Array) -> float:
    """Return how far the values' signals are from their normals, in standard deviations, as a root mean square.

    Skew moves a median by a sixth of itself. The signal has `signal_share` of a predictor's variance in its cavity,
    and so only a part of its skew. What the moments still miss counts too.
    """
    explained = signal_share * tilted.shrink
    skewness = tilted.skewness * (explained / (explained + 1 - signal_share)) ** 1.5
    return float(np.sqrt(np.mean((skewness / 6) ** 2 + (misses**2).sum(axis=0))))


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
        return found._replace(shrink=np.clip(found.shrink, _ROUNDING, 1 - _LEAST_INFORMATION))

    def _between_values(self, conditional: Conditional, tilted: Tilted, scales: Array, site_factors: Array) -> Array:
        """Return what each value's likelihood lacks for the skew that near ones share (Opper, Paquet and Winther 2013).

        It is the sum over pairs of `Σ cumulant · cumulant · correlation^k / k!`, here for k = 3 and 4. A pair's
        correlation is minus its entry of V⁻¹, times their `scales`. It takes the pairs within a step, and those at
        one site as far as its site effect joins them.
        """
        by_site, lacks = np.zeros((3, *conditional.response.shape)), np.zeros(conditional.response.shape)
        by_site.reshape(3, -1)[:, self._points] = scales, tilted.skewness, tilted.kurtosis
        for step, block in conditional.solver.step_blocks() if tilted.skewness.any() else ():
            own, skewness, kurtosis = by_site[:, :, step]
            correlations = block * np.outer(own, -own)
            np.fill_diagonal(correlations, 0.0)
            cubes = correlations * correlations * correlations
            lacks[:, step] = skewness @ cubes * skewness / 12 + kurtosis @ (cubes * correlations) * kurtosis / 48
        correlations = by_site[0] * site_factors
        for cumulants, order in ((by_site[1], 3), (by_site[2], 4)):
            terms = cumulants * correlations**order
            lacks += terms * (terms.sum(axis=1, keepdims=True) - terms) / (2 * math.factorial(order))
        return lacks.flat[self._points]

    def run(self, start: Array, precise: bool) -> Approximated:
        points, normal = self._points, self._family.normal_variance
        tolerance = _PRECISE if precise else _TOLERANCE * np.sqrt(len(points))
        mean, variance = start[0], start[1] + normal
        tilted = self._tilted(mean, variance)
        (precisions, pulls, lacks), share, last = np.zeros((3, len(points))), 1.0, None
        for _ in range(_MOST_SWEEPS):
            wanted = (1 / tilted.shrink - 1) / variance
            precisions += share * (wanted - precisions)
            pulls += share * (wanted * (mean + tilted.shift / (1 - tilted.shrink)) - pulls)
            pseudo, own = pulls / precisions, 1 / precisions
            conditional = self._conditional(pseudo, own)
            left_out, site_factors = conditional.precisions_and_site_factors(self._integrated)
            total = 1 / np.maximum(left_out.flat[points], precisions / _WIDEST_CAVITY)
            variance, off_centre = np.maximum(total - own, _ROUNDING * total), np.inf
            for left in reversed(range(_MOST_MEAN_STEPS)):
                mean = pseudo - conditional.weighted_residuals().flat[points] * total
                tilted, posterior = self._tilted(mean, variance), variance * own / total
                missed = tilted.shift - (pseudo - mean) * variance / total
                before, off_centre = off_centre, (missed**2 / posterior).sum() / 2
                misses = np.array([missed / np.sqrt(posterior), np.log(tilted.shrink * variance / posterior)])
                off_scale = (misses[1] ** 2).sum() / 4
                if not left or off_centre > before or off_centre < max(off_scale, _PRECISE) / 2:
                    break
                # Where the value is less informative than its pseudo-value, a whole step would overshoot.
                damping = np.minimum(posterior / (tilted.shrink * variance), 1)
                pseudo = pseudo + share * missed * total / variance * damping
                conditional = conditional.with_response(self._response(pseudo))
            pulls, errors = pseudo * precisions, _SENSITIVITY * abs(misses).sum(axis=0)
            if off_centre + off_scale < tolerance and errors @ abs(lacks) < _CORRECTION_TOLERANCE:
                lacks = self._between_values(conditional, tilted, own / np.sqrt(posterior), site_factors)
                if errors @ abs(lacks) < _CORRECTION_TOLERANCE:
                    each = tilted.log_mass + self._family.log_constant(self._values) - log_normal(pseudo - mean, total)
                    restart = np.array([mean, np.maximum(variance - normal, 0)])
                    error = _distance_from_normal(tilted, restart[1] / variance, misses)
                    return Approximated(conditional, float((each + lacks).sum()), restart, error)
            share, last = share if last is None else _next_share(share, last, misses.ravel()), misses.ravel()
        raise Unsettled

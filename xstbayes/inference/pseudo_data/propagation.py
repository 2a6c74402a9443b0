"""Expectation propagation (Minka 2001), with all the values updated at once.

Each value y has a predictor f, and is stood in for by a pseudo-value ỹ with the variance ṽ. Three distributions of f
take part:

- the cavity N(m, v), given the pseudo-data of all the other values;
- the tilted distribution, in proportion to N(f | m, v) · p(y | f), whose mean is m + shift and whose variance is
  shrink · v;
- the approximate posterior, in proportion to N(f | m, v) · N(ỹ | f, ṽ).

A sweep chooses each ỹ and ṽ so that the last has the tilted moments, and factorises the system for the new cavities.
The sweeps end when the moments agree. `Propagation.run` is that loop, and the stages stand above it in order.

Unlike Minka's, ṽ is kept positive. Where the tilted variance exceeds the cavity's, as at a Student's outlier, it is
clipped, so only the mean is matched. The misses are measured after that clip.

K is the covariance of the pseudo-data. It is the solver's V, with the site terms and the integrated coefficients added.
"""

from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.linalg import TINY
from xstbayes.inference.pseudo_data.base import Approximation, PseudoDataFit, Unsettled
from xstbayes.inference.pseudo_data.skew import skew_corrections
from xstbayes.likelihoods.base import Tilted
from xstbayes.likelihoods.gaussian import log_normal
from xstbayes.problem.problem import Problem

# A pseudo-value takes at least this share off its cavity's variance. An outlier would add to it, which none can.
_LEAST_INFORMATION = 1e-4
# The total divergence estimates the log likelihood's error from stopping early. The sweeps end when it is below this
# times the root of the number of values.
_TOLERANCE = 4e-5
# While they close in quickly, that error is at most about the divergence, which may then be this many times as large.
_QUICK_ALLOWANCE = 10
# The allowance ends at this divergence, which keeps the error well under what an emulator may err by.
_MOST_ALLOWED = 0.04
# A sweep closes in quickly if it leaves under this share of the divergence.
_QUICK_SHARE = 0.1
# An optimiser takes differences of the log likelihood, so for one the divergence ends below this.
_PRECISE_TOLERANCE = 1e-6
# Far more than a search takes, so that one which swings for ever still ends.
_MOST_SWEEPS = 100
# New pseudo-values need no new factorisation, so a sweep tries up to so many.
_MOST_MEAN_STEPS = 4
# At the fixed point the log likelihood is flat in the pseudo-data, but the correction for skew is not. So that errs by
# about this many times its values' own relative errors.
_SKEW_SENSITIVITY = 10
# That error ends below this, which is well under what an emulator may err by.
_SKEW_TOLERANCE = 0.08
# A damped step is at least this share of a whole one, so that the search keeps moving.
_LEAST_STEP_SIZE = 0.2
# A value that alone informs a coefficient with no prior has a flat cavity. That is taken to have this many times the
# variance of its pseudo-value.
_WIDEST_CAVITY = 1e6
# A variance under this share of the one that it is taken from is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _Cavity:
    mean: Array  # m
    variance: Array  # v


@dataclass(frozen=True)
class _NaturalParameters:
    """Pseudo-data in the form in which they are damped."""

    precision: Array  # 1 / ṽ
    weighted_value: Array  # ỹ / ṽ


@dataclass(frozen=True)
class _Factorised:
    """The system given some pseudo-data."""

    conditional: Conditional
    pseudo_value: Array  # ỹ
    pseudo_variance: Array  # ṽ
    left_out_variance: Array  # v + ṽ: that of ỹ given all the other pseudo-values
    site_factors: Array  # for `skew_corrections`


@dataclass(frozen=True)
class _Mismatch:
    """How far the approximate posterior of each predictor is from its tilted distribution."""

    cavity: _Cavity
    tilted: Tilted
    posterior_variance: Array
    mean_miss: Array  # the tilted mean less the posterior's
    misses: Array  # (2, value): that in standard deviations, and the log of the variances' ratio

    @property
    def mean_divergence(self) -> float:
        """The means' part of the total Kullback–Leibler divergence."""
        return (self.mean_miss**2 / self.posterior_variance).sum() / 2

    @property
    def variance_divergence(self) -> float:
        """The variances' part of it, to second order."""
        return (self.misses[1] ** 2).sum() / 4

    def error_of(self, corrections: Array) -> float:
        """Estimate how far the sum of the values' `corrections` for skew is from its settled value."""
        return (_SKEW_SENSITIVITY * abs(self.misses).sum(axis=0)) @ abs(corrections)


def _match_moments(tilted: Tilted, cavity: _Cavity) -> _NaturalParameters:
    """Return the pseudo-data that give the tilted moments: 1/ṽ = (1/shrink − 1) / v, ỹ = m + shift / (1 − shrink)."""
    precision = (1 / tilted.shrink - 1) / cavity.variance
    pseudo_value = cavity.mean + tilted.shift / (1 - tilted.shrink)
    return _NaturalParameters(precision, precision * pseudo_value)


def _damped(old: _NaturalParameters, matched: _NaturalParameters, step_size: float) -> _NaturalParameters:
    """Go a share of the way to the matched pseudo-data."""
    return _NaturalParameters(
        old.precision + step_size * (matched.precision - old.precision),
        old.weighted_value + step_size * (matched.weighted_value - old.weighted_value),
    )


def _aitken_step_size(step_size: float, previous_misses: Array, misses: Array) -> float:
    """Return the step size that would have taken the misses to their least (Aitken's rule).

    Values at nearly one place each answer for the other too, and so whole steps swing to and fro.
    """
    change = previous_misses - misses
    best = step_size * (previous_misses @ change) / (change @ change + TINY)
    return float(np.clip(best, _LEAST_STEP_SIZE, 1.0))


def _has_settled(divergence: float, previous_divergence: float, count: int, precise: bool) -> bool:
    """Whether the divergence over `count` values is small enough to stop at.

    Where many values answer for one coefficient, each sweep goes only a little of the way, and the divergence
    understates what remains. So slow sweeps get no allowance.
    """
    if precise:
        return divergence < _PRECISE_TOLERANCE
    tolerance = _TOLERANCE * np.sqrt(count)
    allowance = min(_QUICK_ALLOWANCE * tolerance, _MOST_ALLOWED, _QUICK_SHARE * previous_divergence)
    return bool(divergence < max(tolerance, allowance))


def _distance_from_normal(mismatch: _Mismatch, signal_variance: Array) -> float:
    """Return how far the values' signals are from their normals, in standard deviations, as a root mean square.

    A skewness κ₃ moves the median by κ₃ / 6 standard deviations. The signal has only `signal_variance` of a predictor's
    variance in its cavity, and so only a part of its skew. What the moments still miss counts too.
    """
    signal_share = signal_variance / mismatch.cavity.variance
    explained = signal_share * mismatch.tilted.shrink
    skewness = mismatch.tilted.skewness * (explained / (explained + 1 - signal_share)) ** 1.5
    return float(np.sqrt(np.mean((skewness / 6) ** 2 + (mismatch.misses**2).sum(axis=0))))


class Propagation(Approximation):
    """A start is a (2, value) array: the cavities' means, and their variances less the normal error's."""

    @classmethod
    def first_start(cls, problem: Problem) -> Array:
        trend = problem.mean(problem.starting_values).shift
        residual_variance = np.broadcast_to(problem.spread**2, problem.response.shape)
        return np.array([trend.flat[problem.not_normal], residual_variance.flat[problem.not_normal]])

    def _tilt(self, cavity: _Cavity) -> Tilted:
        """Return the mass and the moments of N(f | m, v) · p(y | f)."""
        tilted = self._family.tilted(self._observed, self._is_censored, cavity.mean, cavity.variance)
        if not np.isfinite(tilted).all():
            raise Unsettled
        return tilted._replace(shrink=np.clip(tilted.shrink, _ROUNDING, 1 - _LEAST_INFORMATION))

    def _condition_on(self, pseudo: _NaturalParameters) -> _Factorised:
        """Factorise K. Then v + ṽ = 1 / (K⁻¹)ᵢᵢ."""
        pseudo_value = pseudo.weighted_value / pseudo.precision
        pseudo_variance = 1 / pseudo.precision
        conditional = self._factorise(pseudo_value, pseudo_variance, keeps_solves=True)
        precisions, site_factors = conditional.precisions_and_site_factors(self._integrated)
        left_out_variance = 1 / np.maximum(precisions.flat[self._points], pseudo.precision / _WIDEST_CAVITY)
        return _Factorised(conditional, pseudo_value, pseudo_variance, left_out_variance, site_factors)

    def _cavity(self, system: _Factorised) -> _Cavity:
        """Leave each pseudo-value out: m = ỹ − (v + ṽ) · (K⁻¹ (ỹ − trend))ᵢ."""
        weighted_residuals = system.conditional.weighted_residuals().flat[self._points]
        mean = system.pseudo_value - weighted_residuals * system.left_out_variance
        variance = system.left_out_variance - system.pseudo_variance
        return _Cavity(mean, np.maximum(variance, _ROUNDING * system.left_out_variance))

    def _compare(self, system: _Factorised) -> _Mismatch:
        """Compare the tilted moments with the posterior's: m + (ỹ − m) · v / (v + ṽ), and v ṽ / (v + ṽ)."""
        cavity = self._cavity(system)
        tilted = self._tilt(cavity)
        posterior_shift = (system.pseudo_value - cavity.mean) * cavity.variance / system.left_out_variance
        posterior_variance = cavity.variance * system.pseudo_variance / system.left_out_variance
        mean_miss = tilted.shift - posterior_shift
        variance_miss = np.log(tilted.shrink * cavity.variance / posterior_variance)
        misses = np.array([mean_miss / np.sqrt(posterior_variance), variance_miss])
        return _Mismatch(cavity, tilted, posterior_variance, mean_miss, misses)

    def _step_means(self, system: _Factorised, mismatch: _Mismatch, step_size: float) -> _Factorised:
        """Move each ỹ by a damped share of miss · (v + ṽ) / v, which would mend its mean if its cavity stayed."""
        cavity_variance = mismatch.cavity.variance
        # Where the value is less informative than its pseudo-value, a whole step would overshoot.
        damping = np.minimum(mismatch.posterior_variance / (mismatch.tilted.shrink * cavity_variance), 1)
        step = step_size * mismatch.mean_miss * system.left_out_variance / cavity_variance * damping
        pseudo_value = system.pseudo_value + step
        conditional = system.conditional.with_response(self._response(pseudo_value))
        return replace(system, conditional=conditional, pseudo_value=pseudo_value)

    def _settle_means(self, system: _Factorised, step_size: float) -> tuple[_Factorised, _Mismatch]:
        """Improve the pseudo-values on one factorisation, while that helps and the means are what is most amiss."""
        mismatch = self._compare(system)
        previous_divergence = np.inf
        for _ in range(_MOST_MEAN_STEPS - 1):
            divergence = mismatch.mean_divergence
            is_minor = divergence < max(mismatch.variance_divergence, _PRECISE_TOLERANCE) / 2
            if is_minor or divergence > previous_divergence:
                break
            system = self._step_means(system, mismatch, step_size)
            mismatch = self._compare(system)
            previous_divergence = divergence
        return system, mismatch

    def _skew_corrections(self, system: _Factorised, mismatch: _Mismatch) -> Array:
        scales = system.pseudo_variance / np.sqrt(mismatch.posterior_variance)
        return skew_corrections(system.conditional, self._points, mismatch.tilted, scales, system.site_factors)

    def _result(self, system: _Factorised, mismatch: _Mismatch, for_skew: Array) -> PseudoDataFit:
        """Give each pseudo-value the constant that makes its mass the tilted one: c = mass / N(ỹ | m, v + ṽ)."""
        cavity = mismatch.cavity
        log_mass = mismatch.tilted.log_mass + self._family.log_constant(self._observed)
        log_constants = log_mass - log_normal(system.pseudo_value - cavity.mean, system.left_out_variance)
        signal_variance = np.maximum(cavity.variance - self._family.normal_variance, 0)
        return PseudoDataFit(
            system.conditional,
            correction=float((log_constants + for_skew).sum()),
            restart=np.array([cavity.mean, signal_variance]),
            error=_distance_from_normal(mismatch, signal_variance),
        )

    def run(self, start: Array, precise: bool) -> PseudoDataFit:
        count = len(self._points)
        cavity = _Cavity(start[0], start[1] + self._family.normal_variance)
        tilted = self._tilt(cavity)
        pseudo = _NaturalParameters(np.zeros(count), np.zeros(count))
        for_skew = np.zeros(count)
        step_size = 1.0
        previous_misses = None
        previous_divergence = np.inf

        for _ in range(_MOST_SWEEPS):
            pseudo = _damped(pseudo, _match_moments(tilted, cavity), step_size)
            system = self._condition_on(pseudo)
            system, mismatch = self._settle_means(system, step_size)

            divergence = mismatch.mean_divergence + mismatch.variance_divergence
            has_settled = _has_settled(divergence, previous_divergence, count, precise)
            # The correction for skew is dear, so the last one says whether a new one could be precise enough.
            if has_settled and mismatch.error_of(for_skew) < _SKEW_TOLERANCE:
                for_skew = self._skew_corrections(system, mismatch)
                if mismatch.error_of(for_skew) < _SKEW_TOLERANCE:
                    return self._result(system, mismatch, for_skew)

            pseudo = replace(pseudo, weighted_value=system.pseudo_value * pseudo.precision)
            cavity = mismatch.cavity
            tilted = mismatch.tilted
            if previous_misses is not None:
                step_size = _aitken_step_size(step_size, previous_misses, mismatch.misses.ravel())
            previous_misses = mismatch.misses.ravel()
            previous_divergence = divergence
        raise Unsettled

"""The integral of one value's likelihood over a normal predictor, for many values at once.

A value y has the log likelihood ℓ(η) (`log_kernel`), which is concave in the predictor η. The predictor is normal,
with the mean m (`mean`) and the variance v (`variance`). Their product is the tilted density, whose log is

    f(η) = ℓ(η) − (η − m)² / 2v.

1. `_mode` finds the peak of f by Newton's method.
2. `bulk` finds the two ends at which f has fallen by `_DROP`.
3. `moments` integrates between those ends by the trapezoid rule. Unlike Hermite's rule, that copes with a cliff on
   one side of the mode, which a count of 0 makes.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xstbayes._types import Array
from xstbayes.likelihoods.base import Tilted

# The trapezoid rule has this many points. On a smooth peak its error falls exponentially with their number.
_POINTS = 24
# The integral ends where the log density has fallen by this, which leaves out under a millionth of the mass.
_DROP = 15.0
# A step of Newton's is at most this long, since an exponential link makes the quadratic a poor guide further out.
_LONGEST_STEP = 2.0
# The mode only centres the points, so it is close enough within this many standard deviations.
_CLOSE = 0.01
# So many of the longest steps cross any plausible range of the predictor.
_MOST_STEPS = 200
# The ends need not be exact, so they take only this many steps of Newton's.
_END_STEPS = 2


class LogConcave(Protocol):
    """What the quadrature needs of a family: ℓ, and its gradient ℓ′ with its curvature −ℓ″."""

    def log_kernel(self, values: Array, predictor: Array) -> Array: ...

    def derivatives(self, values: Array, predictor: Array) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class Bulk:
    """The interval of the predictor that holds nearly all of a tilted density's mass."""

    mode: Array  # (value,)
    log_peak: Array  # (value,): f at the mode
    ends: Array  # (2, value): the lower end and the upper end, as offsets from the mode


@dataclass(frozen=True)
class TiltedDensity:
    """The tilted densities of some values. The three arrays are flat."""

    family: LogConcave
    values: Array
    mean: Array
    variance: Array

    def _log_density(self, predictor: Array) -> Array:
        """Return f at (..., value) predictors."""
        return self.family.log_kernel(self.values, predictor) - (predictor - self.mean) ** 2 / (2 * self.variance)

    def _mode(self) -> tuple[Array, Array]:
        """Return the mode, and the standard deviation (−f″)^(−1/2) there. Each step is −f′ / f″."""
        mode = self.mean.copy()
        # The sign of each step says on which side the mode lies, which narrows this bracket.
        low = np.full(len(mode), -np.inf)
        high = np.full(len(mode), np.inf)
        for _ in range(_MOST_STEPS):
            gradient, curvature = self.family.derivatives(self.values, mode)
            curvature = curvature + 1 / self.variance
            step = (gradient - (mode - self.mean) / self.variance) / curvature
            if not (step**2 * curvature > _CLOSE**2).any():
                break
            low = np.where(step > 0, mode, low)
            high = np.where(step < 0, mode, high)
            mode = mode + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
            # Newton's steps can go to and fro. Halving the bracket cannot.
            strayed = np.isfinite(high - low) & ((mode <= low) | (mode >= high)) & (step != 0)
            np.copyto(mode, (low + high) / 2, where=strayed)
        return mode, curvature**-0.5

    def bulk(self) -> Bulk:
        """Find the offsets x at which the drop d(x) = f(mode) − f(mode + x) is `_DROP`.

        They start where a normal density's would be. The drop is nearly a power of the offset, with the exponent
        k = x d′ / d, so each step multiplies x by (`_DROP` / d)^(1/k).
        """
        mode, sd = self._mode()
        log_peak = self._log_density(mode)
        ends = np.array([[-1], [1]]) * np.sqrt(2 * _DROP) * sd
        for _ in range(_END_STEPS):
            predictor = mode + ends
            drop = log_peak - self._log_density(predictor)
            slope = (predictor - self.mean) / self.variance - self.family.derivatives(self.values, predictor)[0]
            exponent = np.maximum(ends * slope / drop, 1)
            # An end at which the density overflowed comes halfway in.
            ends *= np.nan_to_num((_DROP / drop) ** (1 / exponent), nan=0.5)
        return Bulk(mode, log_peak, ends)

    def moments(self) -> Tilted:
        """Return the log of the mass ∫ exp f(η) dη / √(2πv), and the first four moments."""
        bulk = self.bulk()
        low, high = bulk.ends
        offsets = low + np.linspace(0, 1, _POINTS)[:, None] * (high - low)  # (point, value)
        masses = np.exp(self._log_density(bulk.mode + offsets) - bulk.log_peak)
        total = masses.sum(axis=0)
        centre = np.einsum("pv,pv->v", masses, offsets) / total

        # Each product in place raises the power of the offsets from the centre by one.
        offsets -= centre
        masses *= offsets / total
        masses *= offsets
        second = masses.sum(axis=0)
        masses *= offsets
        third = masses.sum(axis=0)
        masses *= offsets
        fourth = masses.sum(axis=0)

        spacing = (high - low) / (_POINTS - 1) / np.sqrt(2 * np.pi * self.variance)
        return Tilted(
            log_mass=bulk.log_peak + np.log(total * spacing),
            shift=bulk.mode + centre - self.mean,
            shrink=second / self.variance,
            skewness=third / second**1.5,
            kurtosis=fourth / second**2 - 3,
        )

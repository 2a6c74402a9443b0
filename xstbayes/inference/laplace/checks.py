"""How far the emulator's errors could move the posterior, measured at points that it has not learnt.

Let f be the exact log density, and f̂ the emulator. A check draws fresh points from exp(τ f̂), and computes f at them.
Those points stand for the emulator's posterior with the weights ŵ ∝ exp(f̂ − τ f̂), and for the exact one with the
weights w ∝ exp(f − τ f̂). So they correct the emulator's mean of any standardised quantity h by Σ (w − ŵ) h, which
leaves a standard error whose square is

    Σ (w − ŵ)² h².

That is importance sampling with the emulator as a control variate, and the emulator makes that correction when it
learns the points. The inverse of the sum is how many independent exact draws would be as good: the check's `ess`. Each
check has points of its own, so their effective sizes add up.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax

from xstbayes._types import Array
from xstbayes.gaussian.linalg import TINY
from xstbayes.results import diagnostics

# One small check may miss a region by luck, so there are always at least this many.
_FEWEST_CHECKS = 2
# Nor does any check count for more than this many times what the last one is worth.
_MOST_EARLIER_WORTH = 2
# In the Pareto k, errors in the log density beyond this are all equally bad.
_WORST_ERROR = 3.0


@dataclass(frozen=True)
class Check:
    """How well the emulator matched the exact density at some fresh points."""

    ess: float  # the least, over the means of the parameters
    pareto_k: float  # of exp(f − f̂), whose tail is heavy if the emulator misses mass; reported, but decides nothing

    @classmethod
    def of(cls, exact: Array, emulated: Array, power: float, standardised: Array) -> Self:
        """Compare f with f̂ at points drawn with the `power` τ, given their (point, parameter) `standardised` values."""
        is_possible = np.isfinite(exact)
        if not is_possible.any():
            return cls(TINY, np.inf)
        differences = softmax(exact - power * emulated) - softmax((1 - power) * emulated)
        # The 1 stands for a quantile, to which every point matters alike.
        squares = np.column_stack([standardised**2, np.ones(len(exact))])
        variance = (differences**2 @ squares).max()

        errors = exact - emulated
        errors = np.clip(errors - np.median(errors[is_possible]), -_WORST_ERROR, _WORST_ERROR)
        return cls(float(1 / (variance + TINY)), diagnostics.hill_estimate(errors))


def total_ess(checks: list[Check]) -> float:
    """Return what the checks are worth together. A poor last check casts doubt on the earlier ones."""
    if len(checks) < _FEWEST_CHECKS:
        return TINY
    *earlier, last = (check.ess for check in checks)
    return last + min(sum(earlier), _MOST_EARLIER_WORTH * last)

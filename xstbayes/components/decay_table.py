"""A histogram of each step's decay, from which `walking_updates` proposes a new one.

A decay's conditional density needs the correlation R factorised, which is too costly to do in every bin of every step.
So R is factorised once, at a few decays that all the steps share. The two terms of the density that depend on R are
interpolated between those in the log decay: log |R|, and the log of the increments' sum of squares Σ wᵀ R⁻¹ w.
The table only proposes, so its errors lower the rate of acceptance and do not change the posterior.

The bins lie on the unconstrained scale, about the median of each step's prior.
"""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.components.nodes import Kernel, Sites
from xstbayes.gaussian.linalg import invert_lower_stack, log_determinants
from xstbayes.parameters.per_step import PerStep

# The histogram has so many bins, which makes those in the middle about a quarter of a unit wide.
_BINS = 56
# One factorisation for every two bins is enough, since both terms are smooth in the log decay.
_FACTORS = 28
# The bins widen toward the ends, where a prior's tail is long on the unconstrained scale. They reach a
# factor of ten million from its median.
_EDGES = 3 * np.sinh(np.linspace(-2.4, 2.4, _BINS + 1))
_WIDTHS = np.diff(_EDGES)
# The factors' log decays span at least this, since they must differ even if the bins' decays do not.
_LEAST_SPAN = 1e-9
# This share of the reflections lands near the opposite quantile. The others land anywhere, so no bin is out of reach.
_SHARP_SHARE = 0.8
# Those that land near it miss by this standard deviation, so that a chain does not swing between two values.
_SHARP_BLUR = 0.1


@dataclass(frozen=True)
class BinPositions:
    """Where each step's decay lies in its histogram. The arrays are (step,)."""

    bins: Array
    within: Array  # how far along its bin each lies, from 0 to 1


class DecayTable:
    """Bins along each step's decay, with their (bin, step) `log_prior` masses and `log_determinants` of R."""

    def __init__(self, decay: PerStep, nodes: Sites, kernel: Kernel) -> None:
        self._kernel = kernel
        self._middles = decay.middles()
        centres = decay.decode(self._middles + _EDGES[:-1, None] + _WIDTHS[:, None] / 2)
        self.log_prior = centres.log_prior + np.log(_WIDTHS)[:, None]

        factor_log_decays = _factor_log_decays(centres.values)
        roots, valid = nodes.correlation_roots(kernel, np.exp(factor_log_decays))
        # A factor that failed gets a stand-in that can be inverted, and then a log determinant of NaN.
        roots[~valid] = np.eye(roots.shape[1])
        self._inverse_roots = invert_lower_stack(roots).reshape(-1, roots.shape[1])  # (factor · node, node)

        # Each (bin, step) lies some share of the way from one factor to the next.
        among_factors = np.interp(np.log(centres.values), factor_log_decays, np.arange(_FACTORS))
        self._lower_factor = np.minimum(among_factors.astype(int), _FACTORS - 2)
        self._share = among_factors - self._lower_factor
        by_factor = np.where(valid, log_determinants(roots), np.nan)
        self.log_determinants = self._interpolate(np.repeat(by_factor[:, None], len(self._middles), axis=1))

    def holds_for(self, kernel: Kernel) -> bool:
        """Whether the factors are still those of this kernel, whatever its sill and its decay."""
        return (self._kernel.smoothness, self._kernel.stretch) == (kernel.smoothness, kernel.stretch)

    def _interpolate(self, values: Array) -> Array:
        """Interpolate (factor, step) values to (bin, step)."""
        steps = np.arange(values.shape[1])
        lower = values[self._lower_factor, steps]
        upper = values[self._lower_factor + 1, steps]
        return lower + self._share * (upper - lower)

    def log_squares(self, increments: Array) -> Array:
        """Return the (bin, step) log of Σ wᵀ R⁻¹ w over the segments, for (step, node, segment) increments w."""
        steps, nodes, segments = increments.shape
        white = self._inverse_roots @ increments.swapaxes(0, 1).reshape(nodes, -1)
        white = white.reshape(_FACTORS, nodes, steps, segments)
        return self._interpolate(np.log(np.einsum("fnts,fnts->ft", white, white)))

    def locate(self, z: Array) -> BinPositions:
        """Find positions on the unconstrained scale in the bins. A position beyond the bins is put at their end."""
        offsets = z - self._middles
        bins = np.clip(_EDGES.searchsorted(offsets) - 1, 0, _BINS - 1)
        within = (offsets - _EDGES[bins]) / _WIDTHS[bins]
        return BinPositions(bins, np.clip(within, 0, 1))

    def unconstrained(self, positions: BinPositions) -> Array:
        """Return the positions on the unconstrained scale, which undoes `locate`."""
        return self._middles + _EDGES[positions.bins] + positions.within * _WIDTHS[positions.bins]


def _factor_log_decays(decays: Array) -> Array:
    """Return the log decays to factorise at. They lie densely where the bins do, but also bridge the gaps."""
    even = np.linspace(np.log(decays.min()), np.log(decays.max()) + _LEAST_SPAN, _FACTORS)
    quantiles = np.quantile(np.log(decays), np.linspace(0, 1, _FACTORS))
    return (quantiles + even) / 2


def histogram_log_density(log_masses: Array, positions: BinPositions) -> Array:
    """Return each step's log density at its position, up to a constant, given the (bin, step) log masses."""
    steps = np.arange(len(positions.bins))
    return log_masses[positions.bins, steps] - np.log(_WIDTHS)[positions.bins]


def reflect(log_masses: Array, current: BinPositions, rng: np.random.Generator) -> BinPositions:
    """Move reversibly on each step's histogram, mostly to near the opposite quantile.

    The quantile u goes to 1 − u plus a normal blur, folded back into (0, 1). The field holds a decay near its last
    value, and overshooting works against that drag.
    """
    steps = np.arange(len(current.bins))
    masses = np.exp(log_masses)
    masses /= masses.sum(axis=0)
    mass_below = masses.cumsum(axis=0) - masses
    quantile = mass_below[current.bins, steps] + current.within * masses[current.bins, steps]

    blur = np.where(rng.random(len(steps)) < _SHARP_SHARE, _SHARP_BLUR, 1.0)
    opposite = 1 - quantile + blur * rng.standard_normal(len(steps))
    folded = 1 - abs(opposite % 2 - 1)

    bins = (mass_below <= folded).sum(axis=0) - 1
    within = (folded - mass_below[bins, steps]) / masses[bins, steps]
    return BinPositions(bins, np.minimum(within, 1.0))

"""Draw from a cheap density by many Markov chains at once, which follow that density as it changes.

Each chain is one point of the population. `Population.follow` takes these stages:

1. Resample the points by the ratio of the new density to the last. That is only a head start, so it need not be exact.
2. Fit a mixture to the points, in coordinates that straighten any `trades`.
3. Sweep: each point proposes a step that is reversible for the mixture, and takes it by Metropolis's rule. Two more
   moves find what the mixture lacks: a long stride in one coordinate, which follows an arm, and a jump to the normals
   at the peaks.
4. Go back to stage 2 until the points have forgotten where they were after stage 1, and have stopped drifting.
"""

import numpy as np
from scipy.special import softmax

from xstbayes._types import Array
from xstbayes.inference.laplace.importance import covering, effective_sample_size, resample
from xstbayes.inference.laplace.trades import Trades
from xstbayes.inference.optimise.newton import LogDensities
from xstbayes.inference.proposals.mixtures import StudentMixture
from xstbayes.parameters.space import Space

#: So many points are enough to fit a mixture to.
SIZE = 400
# A step takes one of these sizes at random. Whole steps mix quickest, and short ones follow a bend.
_STEP_SIZES = np.array([1.0, 1.0, 1.0, 0.6, 0.3, 0.1])
# The mixture is fitted anew after so many sweeps.
_SWEEPS = 6
# The points have forgotten their start when no parameter has more than this correlation with it.
_FORGOTTEN = 0.2
# They have stopped drifting when one mixture's sweeps move no mean or spread by over this many standard errors.
_DRIFT = 3.0
# A stride has this standard deviation on the unconstrained scale, which is about the length of an arm.
_STRIDE = 2.0
# They stop after so many mixtures even so, since chains that seldom cross between two peaks would never forget.
_MOST_MIXTURES = 12
# Copies of points that are already in place only have to part, so they stop after so many.
_MOST_MIXTURES_FOR_COPIES = 3
# Uneven ratios are flattened until they are worth this share of the points, so that the population keeps its variety.
_LEAST_EFFICIENCY = 0.3


def _has_forgotten(before: Array, after: Array) -> bool:
    correlations = np.corrcoef(before.T, after.T).diagonal(before.shape[1])
    return bool(correlations.max() < _FORGOTTEN)


def _has_drifted(before: Array, after: Array) -> bool:
    """Whether the chains' changes in some parameter, or in its distance from the middle, have a mean that is not 0."""
    middle = np.median(before, axis=0)
    changes = np.hstack([after - before, abs(after - middle) - abs(before - middle)])
    standard_errors = changes.std(axis=0) / np.sqrt(len(changes))
    return bool((abs(changes.mean(axis=0)) > _DRIFT * standard_errors).any())


class Population:
    """Points that start as draws from the normals `at_peaks`."""

    def __init__(self, space: Space, at_peaks: StudentMixture, rng: np.random.Generator) -> None:
        self._space = space
        self._at_peaks = at_peaks
        self._rng = rng
        self.points = at_peaks.draw(SIZE, rng)
        self._log_densities = at_peaks.log_density(self.points)

    def follow(self, log_density: LogDensities) -> None:
        """Make the `points` a sample from another density."""
        self._mix(log_density, SIZE, _MOST_MIXTURES)

    def multiply(self, log_density: LogDensities, size: int) -> None:
        """Make the `points` a larger sample from the density that they already follow."""
        self._mix(log_density, size, _MOST_MIXTURES_FOR_COPIES)

    def _mix(self, log_density: LogDensities, size: int, most_mixtures: int) -> None:
        self._resample(log_density, size)
        start = self.points.copy()
        for _ in range(most_mixtures):
            previous = self.points.copy()
            self._jump(log_density)
            self._sweep(log_density)
            if _has_forgotten(start, self.points) and not _has_drifted(previous, self.points):
                break

    def _resample(self, log_density: LogDensities, size: int) -> None:
        log_densities = log_density(self.points)
        log_ratios = log_densities - self._log_densities
        while effective_sample_size(softmax(log_ratios)) < _LEAST_EFFICIENCY * np.isfinite(log_ratios).sum():
            log_ratios /= 2
        rows = self._rng.permutation(resample(softmax(log_ratios), size, self._rng))
        self.points = self.points[rows]
        self._log_densities = log_densities[rows]

    def _jump(self, log_density: LogDensities) -> None:
        proposed = self._at_peaks.draw(len(self.points), self._rng)
        log_proposal_ratios = self._at_peaks.log_density(proposed) - self._at_peaks.log_density(self.points)
        self._move(log_density, proposed, log_proposal_ratios)

    def _sweep(self, log_density: LogDensities) -> None:
        """Do stages 2 and 3. The trades keep volumes, so there is no Jacobian."""
        trades = Trades.seen_in(self.points, self._space)
        mixture = covering(trades.straighten(self.points[:SIZE]), self._rng).whole()
        for sweep in range(_SWEEPS):
            current = trades.straighten(self.points)
            proposed = mixture.step_from(current, self._rng.choice(_STEP_SIZES, len(current)), self._rng)
            log_proposal_ratios = mixture.log_density(proposed) - mixture.log_density(current)
            self._move(log_density, trades.restore(proposed), log_proposal_ratios)
            if sweep % 2:
                self._stride(log_density, trades)

    def _stride(self, log_density: LogDensities, trades: Trades) -> None:
        count, dimension = self.points.shape
        proposed = trades.straighten(self.points)
        proposed[np.arange(count), self._rng.integers(dimension, size=count)] += self._rng.normal(0, _STRIDE, count)
        self._move(log_density, trades.restore(proposed), np.zeros(count))

    def _move(self, log_density: LogDensities, proposed: Array, log_proposal_ratios: Array) -> None:
        """Move each point x to its proposal x′ with the chance p(x′) q(x) / (p(x) q(x′))."""
        log_densities = log_density(proposed)
        log_chances = log_densities - self._log_densities - log_proposal_ratios
        moves = log_chances > -self._rng.standard_exponential(len(proposed))
        self.points[moves] = proposed[moves]
        self._log_densities[moves] = log_densities[moves]

"""The parameters that need no new factorisation, learnt exactly at the peak of the others.

They are those of the site terms. Only the sites inform them, so their posterior is often far from normal: either
variance may vanish if the other takes its place. Its long arms are drawn in by working on `asinh` of the offsets.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.density import Conditions, LocalDensity
from xstbayes.inference.draws import Arrays
from xstbayes.inference.guide import Guide, guide_through
from xstbayes.inference.importance import resample, weigh
from xstbayes.inference.journal import Journal
from xstbayes.inference.newton import Heights, Peak, climb_cheaply
from xstbayes.inference.proposals import Mixture, Proposal
from xstbayes.inference.strata import stratify
from xstbayes.inference.target import Target

# Offsets up to about this, on the unconstrained scale, are left as they are.
_STRAIGHT = 1.2
# An arm is looked for this far from the peak, is about this long, and is absent if it is this far down.
_ARM, _ARM_SD, _NO_ARM = 2.0, 0.8, 8.0
# The points follow the posterior to this power, so that they reach along its arms.
_TEMPER = 0.7
# For each parameter: the points in a batch, what a round's weights should be worth, and its most points.
_BATCH, _ENOUGH, _MOST = 80, 130, 320
# Rounds go on until a trial of the proposal has weights that are worth this share of it.
_EFFICIENT, _TRIAL, _MOST_ROUNDS = 0.8, 300, 3


def _offsets(drawn_in: Array) -> tuple[Array, Array]:
    """Return the offsets from the peak that these values stand for, and the log Jacobian."""
    scaled = np.clip(drawn_in / _STRAIGHT, -10, 10)
    return _STRAIGHT * np.sinh(scaled), np.log(np.cosh(scaled)).sum(axis=1)


def _proposal(found: Arrays) -> Guide | Proposal:
    mixture = Mixture(found["weights"], found["means"], found["covariances"])
    points, heights = found["points"], found["heights"]
    typical = np.resize(found["typical"], len(points))
    moves = np.column_stack([points[typical], points, heights - heights[typical]])
    return guide_through(mixture, moves) or mixture.whole()


def _with_arms(exact: Heights, mixture: Mixture, two_sided: list[bool]) -> Mixture:
    """Add a component where each parameter is far from the peak and the others make up for it, if they can."""
    size = len(two_sided)
    top, arms = exact(np.zeros((1, size))).item(), []
    for place, both in enumerate(two_sided):
        others = np.delete(np.arange(size), place)
        for reach in (-_ARM, _ARM) if both else (-_ARM,):
            arm = climb_cheaply(exact, reach * np.eye(size)[place], others)
            if arm.height > top - _NO_ARM:
                curvature = np.eye(size) / _ARM_SD**2
                curvature[np.ix_(others, others)] = arm.curvature / 2 + np.eye(size - 1) / _ARM**2
                arms.append(Peak(arm.z, arm.height * _TEMPER, curvature))
    return mixture.mixed_with(Mixture.at(arms), 0.4) if arms else mixture


def _learn(target: Target, z: Array, mixture: Mixture, seed: int) -> Arrays:
    """Return points with their exact heights, which of them are a sample, and a mixture that covers them."""
    density, size, rng = LocalDensity(target, Conditions()), len(target.cheap), np.random.default_rng([seed, 8])
    density(z[None])

    def exact(drawn_in: Array) -> Array:
        points, (offsets, jacobians) = np.tile(z, (len(drawn_in), 1)), _offsets(drawn_in)
        points[:, target.cheap] += offsets
        return density(points) + jacobians

    # A variance can only vanish, but a range can be short or long.
    free = target.problem.space.free
    mixture = _with_arms(exact, mixture, [free[place].correlation is not None for place in target.cheap])
    points, heights = np.zeros((0, size)), np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        sample = weigh(lambda each: _TEMPER * exact(each), mixture, _BATCH * size, _ENOUGH * size, _MOST * size, rng)
        mixture, own = sample.mixture, sample.heights / _TEMPER
        typical = len(points) + resample(sample.weights * np.exp((1 - _TEMPER) * (own - own.max())), len(own), rng)
        points, heights = np.concatenate([points, sample.points]), np.concatenate([heights, own])
        found = {"points": points, "heights": heights, "typical": rng.permutation(typical), **vars(mixture)}
        proposal = _proposal(found)
        trial = proposal.draw(_TRIAL, rng)
        ratios = exact(trial) - proposal.log_density(trial)
        weights = np.exp(ratios - ratios.max())
        if weights.mean() ** 2 >= _EFFICIENT * (weights**2).mean():
            break
    return found


class CheapProposal:
    """Importance sampling finds their posterior at the peak, and a guide through its points follows that closely."""

    def __init__(self, target: Target, journal: Journal, peaks: list[Peak], seed: int) -> None:
        self._top, normal = peaks[0].z[target.cheap], Mixture.at(peaks).marginal(target.cheap)
        slopes = 1 / np.hypot(1, (normal.means - self._top) / _STRAIGHT)
        means = _STRAIGHT * np.arcsinh((normal.means - self._top) / _STRAIGHT)
        first = Mixture(normal.weights, means, slopes[:, :, None] * normal.covariances * slopes[:, None])
        found = journal.here(_learn, peaks[0].z, first.mixed_with(first.widened(2.0), 0.3), seed)
        journal.factorisations += 1
        self._sample, self._proposal = found["points"][found["typical"]], _proposal(found)

    def representatives(self, count: int, rng: np.random.Generator) -> Array:
        """Return a few points that have the posterior's mean and covariance between them."""
        leaders = stratify(self._sample, min(count, len(self._sample)), rng)[1]
        return self._top + _offsets(self._sample[leaders])[0]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return independent proposals, and their log densities up to a constant."""
        drawn_in = self._proposal.draw(count, rng)
        offsets, jacobians = _offsets(drawn_in)
        return self._top + offsets, self._proposal.log_density(drawn_in) - jacobians

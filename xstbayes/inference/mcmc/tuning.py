"""What warm-up learns: the proposals, and how often each kind of move is made."""

from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.proposals.mixtures import Mixture, refit
from xstbayes.inference.proposals.splines import SplineProposal, spline_through

#: The moves that need a factorisation: whether each takes the site terms along, and whether it is a random walk.
#: The others are jumps, which are independent of where the chain is.
MOVES = ((False, False), (False, True), (True, False), (True, True))
JOINT_JUMP = 2
_WALKS = np.array([walks for _, walks in MOVES])

# The shares of the moves: at first, and once a spline's jumps are mostly accepted.
_FIRST_SHARES, _SPLINE_SHARES = (0.25, 0.2, 0.4, 0.15), (0.0, 0.0, 0.97, 0.03)
# Otherwise no kind gets less than these, and a new spline gets enough to be judged by.
_LEAST_SHARES, _TRIAL_SHARE = (0.02, 0.04, 0.02, 0.04), 0.3
# The rest go by the mean squared distance moved, to this power. A kind that never moved counts as having gone so far.
_MERIT_POWER, _LEAST_DISTANCE = 3, 0.05
# A spline takes over at this rate of acceptance, counting so many refusals more, lest a few lucky tries do it.
_GOOD_SPLINE, _DOUBT = 0.6, 5
# At this rate it moves the site terms so well that only this share of the sweeps move them on their own too.
_EXCELLENT_SPLINE, _RARE_SITE_MOVES = 0.8, 0.4
# If jumps are accepted at this rate, one component will do. Otherwise a mixture has up to so many.
_NEARLY_NORMAL, _MOST_COMPONENTS = 0.7, 5
# An accepted move is worth this much of an independent draw.
_WORTH_OF_A_MOVE = 0.6
# This share of the jumps come from a wider proposal, so that the tails are not left out.
_GUARD_SHARE = 0.1
# Walks aim at this rate of acceptance, which counts as so many tries already. Their stride follows it to this power.
_WALK_RATE, _WALK_TRIES, _STRIDE_POWER = 0.3, 10, 0.7
_STRIDES = 0.05, 2.0


@dataclass(frozen=True)
class Tuning:
    mixture: Mixture
    collapsed_share: float  # of the sweeps that draw the gaps with the latent terms integrated out
    shares: tuple[float, ...] = _FIRST_SHARES  # of the `MOVES`
    stride: float = 1.0  # of the random walks
    spline: SplineProposal | None = None
    site_share: float = 1.0  # of the sweeps that also move the site terms on their own


def _refitted(old: Mixture, at_peaks: Mixture, points: Array, jump_rate: float, rng: np.random.Generator) -> Mixture:
    one_peak = len(at_peaks.weights) == 1
    normal = jump_rate > _NEARLY_NORMAL and one_peak and len(old.weights) <= 2  # one component and its guard
    moves = np.count_nonzero(np.diff(points, axis=0), axis=0).min()
    fitted = refit(old, points, np.ones(len(points)), moves * _WORTH_OF_A_MOVE, 1 if normal else _MOST_COMPONENTS, rng)
    # The chains may not have visited every peak yet.
    guard = fitted.widened() if one_peak else fitted.widened().mixed_with(at_peaks, 0.5)
    return fitted.mixed_with(guard, _GUARD_SHARE)


def adapt(
    old: Tuning, at_peaks: Mixture, points: Array, tally: Array, tried: Array | None, rng: np.random.Generator
) -> Tuning:
    """Refit the proposals to the chains' `points`, and favour the moves that went furthest.

    `tried` holds the moves so far, if the density is smooth.
    """
    tries, accepted, distance = tally.T
    jump_rate = (accepted[~_WALKS].sum() + 1) / (tries[~_WALKS].sum() + 2)
    walk_rate = (accepted[_WALKS].sum() + _WALK_RATE * _WALK_TRIES) / (tries[_WALKS].sum() + _WALK_TRIES)
    mixture = _refitted(old.mixture, at_peaks, points, jump_rate, rng)
    spline = None if tried is None else spline_through(mixture, tried)
    stride = float(np.clip(old.stride * (walk_rate / _WALK_RATE) ** _STRIDE_POWER, *_STRIDES))
    new = Tuning(mixture, old.collapsed_share, _SPLINE_SHARES, stride, spline)
    if spline and old.spline and accepted[JOINT_JUMP] > _GOOD_SPLINE * (tries[JOINT_JUMP] + _DOUBT):
        excellent = accepted[JOINT_JUMP] > _EXCELLENT_SPLINE * tries[JOINT_JUMP]
        return replace(new, site_share=_RARE_SITE_MOVES) if excellent else new
    merit = ((distance + _LEAST_DISTANCE) / (tries + 1)) ** _MERIT_POWER
    least = np.array(_LEAST_SHARES)
    if spline and not old.spline:
        least[JOINT_JUMP] = _TRIAL_SHARE
    return replace(new, shares=tuple(least + (1 - least.sum()) * merit / merit.sum()))

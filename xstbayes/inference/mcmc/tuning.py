"""What warm-up learns: the proposals, and how often each kind of move is made. `moves` says what the moves are.

After each round of warm-up, `adapt` takes four steps:

1. It refits the mixture to the points that the chains visited.
2. It fits a spline through the log densities that the moves evaluated.
3. It lengthens the walks if they were accepted too often, and shortens them if too seldom.
4. It gives nearly all the moves to the spline if that has proved good, and otherwise favours those that went furthest.
"""

from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.proposals.mixtures import Mixture, refit
from xstbayes.inference.proposals.splines import SplineProposal, TriedMoves, spline_through


@dataclass(frozen=True)
class MoveKind:
    """A way to move the field's parameters, at the cost of a factorisation, and its shares of those moves."""

    with_site_terms: bool  # whether it takes the site terms' parameters along
    is_walk: bool  # or else it is a jump
    first_share: float  # before anything is learnt
    least_share: float  # however badly it does, unless a spline takes over
    spline_share: float  # once a spline has taken over


_FIELD_JUMP = MoveKind(with_site_terms=False, is_walk=False, first_share=0.25, least_share=0.02, spline_share=0.0)
_FIELD_WALK = MoveKind(with_site_terms=False, is_walk=True, first_share=0.2, least_share=0.04, spline_share=0.0)
_FULL_JUMP = MoveKind(with_site_terms=True, is_walk=False, first_share=0.4, least_share=0.02, spline_share=0.97)
_FULL_WALK = MoveKind(with_site_terms=True, is_walk=True, first_share=0.15, least_share=0.04, spline_share=0.03)

#: Shares and tallies have an entry for each of these, in this order.
MOVES = (_FIELD_JUMP, _FIELD_WALK, _FULL_JUMP, _FULL_WALK)
#: The place in `MOVES` at which a spline's jumps are tallied, since they move all the parameters.
SPLINE_JUMP = MOVES.index(_FULL_JUMP)
_IS_WALK = np.array([move.is_walk for move in MOVES])

# If jumps are accepted at more than this rate, the posterior is so nearly normal that one component will do.
_NEARLY_NORMAL = 0.7
# Otherwise a mixture has up to this many components, which is enough to follow a skew or a bend.
_MOST_COMPONENTS = 5
# A chain's points are correlated, so an accepted move is worth only this much of an independent draw.
_WORTH_OF_A_MOVE = 0.6
# This share of the jumps come from a wider proposal, the guard, so that the tails are not left out.
_GUARD_SHARE = 0.1
# The chains may not have visited every peak yet, so if there are several they get this share of the guard.
_PEAKS_SHARE = 0.5

# Walks aim at this rate of acceptance, which is near the best in a few dimensions.
_WALK_RATE = 0.3
# That rate counts as this many tries already, so that a few walks change little.
_PRIOR_WALK_TRIES = 10
# The walks' scale follows their rate to this power, which is under 1 so that it does not overshoot.
_WALK_SCALE_POWER = 0.7
# One bad round must not stop the walks.
_LEAST_WALK_SCALE = 0.05
# Longer walks would do the work of jumps.
_MOST_WALK_SCALE = 2.0

# A new spline gets at least this share of the moves, which is enough to judge it by.
_TRIAL_SHARE = 0.3
# A spline takes over when its jumps are accepted at more than this rate.
_GOOD_SPLINE = 0.6
# That rate counts this many more refusals, lest a few lucky tries decide it.
_DOUBT = 5
# At more than this rate, a spline moves the site terms well enough by itself.
_EXCELLENT_SPLINE = 0.8
# Only this share of the sweeps then move the site terms alone too.
_RARE_SITE_MOVES = 0.4
# A kind's merit is its mean squared distance to this power, so that the best kind gets most of the moves.
_MERIT_POWER = 3
# A kind that never moved counts as having gone this squared distance, so that the merits never all vanish.
_LEAST_SQUARED_DISTANCE = 0.05


@dataclass(frozen=True)
class Tuning:
    """All that a sweep can be tuned by. It is fixed once warm-up ends."""

    mixture: Mixture  # over the explored parameters
    collapsed_share: float  # of the sweeps that draw the gaps with the latent terms integrated out
    move_shares: tuple[float, ...] = tuple(move.first_share for move in MOVES)
    walk_scale: float = 1.0  # multiplies the steps of the walks in `MOVES`
    spline: SplineProposal | None = None
    site_share: float = 1.0  # of the sweeps that also move the site terms alone


@dataclass(frozen=True)
class Tally:
    """How each kind in `MOVES` has done."""

    tries: Array
    acceptances: Array
    squared_distances: Array  # the sum over its moves of the mean squared step of the field's standardised parameters

    @classmethod
    def empty(cls) -> "Tally":
        return cls(*np.zeros((3, len(MOVES))))

    @classmethod
    def total(cls, tallies: list["Tally"]) -> "Tally":
        return cls(
            np.sum([tally.tries for tally in tallies], axis=0),
            np.sum([tally.acceptances for tally in tallies], axis=0),
            np.sum([tally.squared_distances for tally in tallies], axis=0),
        )

    def acceptance_rate(self, kinds: Array, prior_rate: float, prior_tries: int) -> float:
        """Return the rate of the kinds that a mask picks, as if `prior_tries` more had had the `prior_rate`."""
        return (self.acceptances[kinds].sum() + prior_rate * prior_tries) / (self.tries[kinds].sum() + prior_tries)


def adapt(
    old: Tuning, at_peaks: Mixture, points: Array, tally: Tally, tried: TriedMoves | None, rng: np.random.Generator
) -> Tuning:
    """Return the tuning for the next round.

    Parameters
    ----------
    at_peaks : the normal approximation at each of the posterior's peaks.
    points : the (sweep, explored parameter) points that the chains visited lately.
    tally : the last round's.
    tried : the moves of all the rounds, or None if the density is not smooth enough for a spline.
    """
    mixture = _refitted(old.mixture, at_peaks, points, tally, rng)
    spline = None if tried is None else spline_through(mixture, tried)
    walk_scale = _next_walk_scale(old.walk_scale, tally)
    new = Tuning(mixture, old.collapsed_share, walk_scale=walk_scale, spline=spline)

    spline_tries = tally.tries[SPLINE_JUMP]
    spline_acceptances = tally.acceptances[SPLINE_JUMP]
    if spline and old.spline and spline_acceptances > _GOOD_SPLINE * (spline_tries + _DOUBT):
        is_excellent = spline_acceptances > _EXCELLENT_SPLINE * spline_tries
        site_share = _RARE_SITE_MOVES if is_excellent else 1.0
        return replace(new, move_shares=tuple(move.spline_share for move in MOVES), site_share=site_share)

    has_new_spline = spline is not None and old.spline is None
    return replace(new, move_shares=_shares_by_merit(tally, has_new_spline))


def _refitted(old: Mixture, at_peaks: Mixture, points: Array, tally: Tally, rng: np.random.Generator) -> Mixture:
    """Return a mixture that is fitted to the chains' points, with a wide guard."""
    has_one_peak = len(at_peaks.weights) == 1
    had_one_component = len(old.weights) <= 2  # the second is its guard
    jump_rate = tally.acceptance_rate(~_IS_WALK, prior_rate=0.5, prior_tries=2)
    is_nearly_normal = jump_rate > _NEARLY_NORMAL and has_one_peak and had_one_component
    most_components = 1 if is_nearly_normal else _MOST_COMPONENTS

    # The parameter that moved least often says what the points are worth.
    fewest_moves = np.count_nonzero(np.diff(points, axis=0), axis=0).min()
    fitted = refit(old, points, np.ones(len(points)), fewest_moves * _WORTH_OF_A_MOVE, most_components, rng)

    guard = fitted.widened()
    if not has_one_peak:
        guard = guard.mixed_with(at_peaks, _PEAKS_SHARE)
    return fitted.mixed_with(guard, _GUARD_SHARE)


def _next_walk_scale(scale: float, tally: Tally) -> float:
    """Return scale · (the walks' rate of acceptance / the rate that they aim at)^power, within limits."""
    rate = tally.acceptance_rate(_IS_WALK, _WALK_RATE, _PRIOR_WALK_TRIES)
    scale = scale * (rate / _WALK_RATE) ** _WALK_SCALE_POWER
    return float(np.clip(scale, _LEAST_WALK_SCALE, _MOST_WALK_SCALE))


def _shares_by_merit(tally: Tally, has_new_spline: bool) -> tuple[float, ...]:
    """Give each kind of move its least share, and divide the remainder by how far a try of each kind went."""
    least_shares = np.array([move.least_share for move in MOVES])
    if has_new_spline:
        least_shares[SPLINE_JUMP] = _TRIAL_SHARE
    mean_squared_distances = (tally.squared_distances + _LEAST_SQUARED_DISTANCE) / (tally.tries + 1)
    merits = mean_squared_distances**_MERIT_POWER
    return tuple(least_shares + (1 - least_shares.sum()) * merits / merits.sum())

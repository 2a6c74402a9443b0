"""Metropolis–Hastings moves of the explored parameters: the details of stage 1 of `sweep`.

A move proposes x′ from q(x′ | x), and accepts it if

    gain + correction > log U,    gain = log p(x′) − log p(x),    correction = log q(x | x′) − log q(x′ | x).

Here p is the `AugmentedPosterior`, and U is uniform, so −log U is a standard exponential. There are four proposals:

- A *jump* draws a block of parameters from the tuned mixture, given the other parameters. It ignores where the block
  is, so an accepted jump is nearly an independent draw.
- A *spline jump* draws all the parameters from the mixture tilted toward the posterior, once warm-up has fitted that.
- A *walk* adds a normal step to a block. It is symmetric, so it needs no correction.
- A *leap* adds a long normal step to one parameter that is far out.

The blocks are the field's parameters, the site terms' parameters, and all of them together.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.mcmc.tuning import MOVES, SPLINE_JUMP, Tally, Tuning
from xstbayes.inference.objective import State
from xstbayes.inference.proposals.mixtures import Mixture, ParameterBlock
from xstbayes.inference.proposals.splines import SplineProposal, TriedMoves

# Given drawn values the posterior is narrow, so each new draw of them is worth this many moves of the field.
_FIELD_MOVES_GIVEN_DRAWS = 2
# Where the site terms' moves are cheap, a sweep can always afford this many.
_FEWEST_SITE_MOVES = 4
# More than this many add little, until the field's parameters move again.
_MOST_SITE_MOVES = 20
# Where they are not cheap, a sweep makes one jump and one walk.
_DEAR_SITE_MOVES = 2
# One of every so many is a walk, which still moves where the mixture fits badly.
_SITE_MOVES_A_WALK = 3
# A spline draws many proposals much faster than one at a time, so they are drawn in stocks of this many.
_STOCK = 64
# A parameter's chance of a leap is (its standard deviations from the centre / this)², so leaps are rare in the bulk.
_FAR_OUT = 12.0
# A leap's standard deviation is this many of the parameter's, which is enough to cross between a tail and the bulk.
_LEAP = 2.5


def _site_move_count(objective: AugmentedPosterior) -> int:
    """Return how often a sweep moves the site terms alone: for about half the cost of its factorisation."""
    affordable = objective.choice.seconds / objective.choice.site_seconds / 2
    if not len(objective.cheap) or affordable <= 1:
        return _DEAR_SITE_MOVES
    return int(np.clip(affordable, _FEWEST_SITE_MOVES, _MOST_SITE_MOVES))


def _block(mixture: Mixture, is_inside: Array) -> ParameterBlock | None:
    """Return the block of the explored parameters that a mask picks, if it picks any."""
    return ParameterBlock(mixture, np.flatnonzero(is_inside)) if is_inside.any() else None


class Mover:
    """Makes one chain's moves during a leg, and keeps what warm-up learns from.

    A move that is refused returns the very state that it was given.
    """

    def __init__(self, objective: AugmentedPosterior, tuning: Tuning, rng: np.random.Generator) -> None:
        self._objective = objective
        self._tuning = tuning
        self._rng = rng

        is_site = np.isin(objective.explored, objective.problem.space.indices("site"))
        self._field = _block(tuning.mixture, ~is_site)
        self._sites = _block(tuning.mixture, is_site)
        self._all = ParameterBlock(tuning.mixture, np.arange(len(is_site)))
        self._centre, covariance = tuning.mixture.moments()
        self._variances = covariance.diagonal()

        self._kind_thresholds = np.cumsum(tuning.move_shares)[:-1]
        self._field_moves = _FIELD_MOVES_GIVEN_DRAWS if objective.depends_on_draws else 1
        site_moves = _site_move_count(objective)
        self._site_walks = max(site_moves // _SITE_MOVES_A_WALK, 1)
        self._site_jumps = site_moves - self._site_walks

        # The spline's unused proposals, each with its log q.
        self._stock: list[tuple[Array, float]] = []
        # The spline's log q at the chain's position is kept for as long as the chain stays there.
        self._spline_z: Array | None = None
        self._spline_log_q = 0.0

        self.tally = Tally.empty()
        self._tried_starts: list[Array] = []
        self._tried_ends: list[Array] = []
        self._tried_gains: list[float] = []

    def move_field(self, state: State) -> State:
        """Move the field's parameters, by kinds of move that are drawn from `MOVES` in their tuned shares."""
        if self._field is None:
            return state
        for _ in range(self._field_moves):
            kind = int(self._kind_thresholds.searchsorted(self._rng.random()))
            state = self._move_of_kind(state, kind)
        return state

    def move_site_terms(self, state: State) -> State:
        """Move the site terms' parameters alone, by some jumps and then some walks, in a tuned share of the sweeps."""
        if self._sites is None:
            return state
        if self._field is not None and self._rng.random() >= self._tuning.site_share:
            return state
        state = self._jump(state, self._sites, self._site_jumps)
        for _ in range(self._site_walks):
            state = self._walk(state, self._sites, scale=1.0)
        return state

    def leap(self, state: State) -> State:
        """Take a long step in one parameter, the more often the further out it is. Most calls do nothing.

        A variance that may be zero has a long tail, which jumps seldom enter or leave, and in which walks are slow.
        The step is symmetric, so the correction is the log ratio of the chances of a leap from its two ends.
        """
        point = state.z[self._objective.explored]
        chances = self._leaping_chances(point)
        place = chances.cumsum().searchsorted(self._rng.random())
        if place == len(point):
            return state
        point[place] += _LEAP * np.sqrt(self._variances[place]) * self._rng.standard_normal()
        correction = np.log(self._leaping_chances(point)[place] / chances[place])
        return self._try(state, self._all, point, correction)

    def tried(self) -> TriedMoves:
        """Return every possible proposal so far, whether or not it was accepted."""
        shape = (-1, len(self._objective.explored))
        starts = np.reshape(self._tried_starts, shape)
        ends = np.reshape(self._tried_ends, shape)
        return TriedMoves(starts, ends, np.array(self._tried_gains))

    def _leaping_chances(self, point: Array) -> Array:
        """Return each parameter's chance of being the one that leaps. They are capped, to sum to at most 1."""
        squared_distances = (point - self._centre) ** 2 / self._variances
        return np.minimum(squared_distances / _FAR_OUT**2, 1 / len(point))

    def _move_of_kind(self, state: State, kind: int) -> State:
        """Make the move `MOVES[kind]`, and tally it. A spline takes over any jump of all the parameters."""
        assert self._field is not None
        move = MOVES[kind]
        block = self._all if move.with_site_terms else self._field
        moves_all = move.with_site_terms or self._sites is None
        if move.is_walk:
            moved = self._walk(state, block, self._tuning.walk_scale)
        elif moves_all and self._tuning.spline is not None:
            kind = SPLINE_JUMP
            moved = self._spline_jump(state, self._tuning.spline)
        else:
            moved = self._jump(state, block, 1)

        self.tally.tries[kind] += 1
        if moved is not state:
            step = (moved.z - state.z)[self._objective.explored]
            squared_distances = (step**2 / self._variances)[self._field.inside]
            self.tally.acceptances[kind] += 1
            self.tally.squared_distances[kind] += squared_distances.sum() / len(squared_distances)
        return moved

    def _try(self, state: State, block: ParameterBlock, point: Array, correction: float) -> State:
        """Propose to put a block's parameters at `point`, and accept that if gain + correction > log U."""
        objective = self._objective
        z = state.z.copy()
        z[objective.explored[block.inside]] = point
        proposed = objective.evaluate(z, state.auxiliary, state)
        if proposed is None:
            return state
        gain = objective.log_density(proposed) - objective.log_density(state)
        self._tried_starts.append(state.z[objective.explored])
        self._tried_ends.append(z[objective.explored])
        self._tried_gains.append(gain)
        return proposed if gain + correction > -self._rng.standard_exponential() else state

    def _walk(self, state: State, block: ParameterBlock, scale: float) -> State:
        """Try x′ = x + scale · L ε, where L is the block's `walk_root` and ε is standard normal."""
        step = block.walk_root @ self._rng.standard_normal(len(block.inside)) * scale
        point = state.z[self._objective.explored[block.inside]] + step
        return self._try(state, block, point, 0.0)

    def _jump(self, state: State, block: ParameterBlock, count: int) -> State:
        """Try `count` jumps of a block in turn, each with the correction log q(x) − log q(x′).

        The other parameters stay meanwhile, so one q serves all the jumps.
        """
        start = state.z[self._objective.explored]
        proposal = block.given(start)
        points = np.concatenate([start[None, block.inside], proposal.draw(count, self._rng)])
        log_q = proposal.log_density(points)
        current = 0
        for candidate in range(1, count + 1):
            moved = self._try(state, block, points[candidate], log_q[current] - log_q[candidate])
            if moved is not state:
                state = moved
                current = candidate
        return state

    def _spline_jump(self, state: State, spline: SplineProposal) -> State:
        """Try a jump of all the parameters to the spline's next proposal."""
        if not self._stock:
            points = spline.draw(_STOCK, self._rng)
            self._stock = list(zip(points, spline.log_density(points).tolist(), strict=True))
        if self._spline_z is not state.z:
            self._spline_z = state.z
            self._spline_log_q = spline.log_density(state.z[None, self._objective.explored]).item()
        point, log_q = self._stock.pop()
        moved = self._try(state, self._all, point, self._spline_log_q - log_q)
        if moved is not state:
            self._spline_z = moved.z
            self._spline_log_q = log_q
        return moved

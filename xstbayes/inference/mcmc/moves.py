"""Metropolis–Hastings moves of the explored parameters."""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.mcmc.tuning import JOINT_JUMP, MOVES, Tuning
from xstbayes.inference.objective import State
from xstbayes.inference.proposals.mixtures import ParameterBlock
from xstbayes.inference.proposals.splines import SplineProposal

# A spline's proposals are drawn this many at a time.
_STOCK = 64
# A sweep moves the site terms alone between so many times, or only twice if that is not cheap. One in three walks.
_FEWEST_SITE_MOVES, _MOST_SITE_MOVES, _DEAR_SITE_MOVES = 4, 20, 2
# A parameter's chance of a leap is the square of its distance out over this. Both are in standard deviations.
_FAR_OUT, _LEAP = 12.0, 2.5


def site_moves(objective: AugmentedPosterior) -> int:
    """Return how often a sweep moves the site terms alone: for up to half the cost of its factorisation."""
    affordable = objective.choice.seconds / objective.choice.site_seconds / 2
    if not len(objective.cheap) or affordable <= 1:
        return _DEAR_SITE_MOVES
    return int(np.clip(affordable, _FEWEST_SITE_MOVES, _MOST_SITE_MOVES))


class Mover:
    """Makes a sweep's moves, and keeps what warm-up learns from."""

    def __init__(self, objective: AugmentedPosterior, tuning: Tuning, rng: np.random.Generator) -> None:
        self._objective, self._tuning, self._rng = objective, tuning, rng
        is_site = np.isin(objective.explored, objective.problem.space.indices("site"))
        self._costly, self._sites = (
            ParameterBlock(tuning.mixture, np.flatnonzero(inside)) if inside.any() else None
            for inside in (~is_site, is_site)
        )
        self._joint = ParameterBlock(tuning.mixture, np.arange(len(is_site)))
        self._thresholds = np.cumsum(tuning.shares)[:-1]
        self._centre, covariance = tuning.mixture.moments()
        self._spread = covariance.diagonal()
        # Given drawn values the posterior is narrow, so each new draw of them is worth several moves.
        self._repeats = 2 if objective.depends_on_draws else 1
        self._site_moves = site_moves(objective)
        self._stock: list[tuple[Array, float]] = []
        self._at_spline: tuple[Array | None, float] = None, 0.0
        #: For each kind of move: tries, acceptances, and the squared distance moved.
        self.tally = np.zeros((len(MOVES), 3))
        #: Each move's start, its end, and its gain in log density.
        self.tried: list[list[float]] = []

    def __call__(self, state: State) -> State:
        for _ in range(self._repeats if self._costly else 0):
            state = self._move(state, int(self._thresholds.searchsorted(self._rng.random())))
        if self._sites and (not self._costly or self._rng.random() < self._tuning.site_share):
            walks = max(self._site_moves // 3, 1)
            state = self._jump(state, self._sites, self._site_moves - walks)
            for _ in range(walks):
                state = self._walk(state, self._sites)
        return self._leap(state)

    def _leaping_chances(self, point: Array) -> Array:
        return np.minimum((point - self._centre) ** 2 / self._spread / _FAR_OUT**2, 1 / len(point))

    def _leap(self, state: State) -> State:
        """Take a long step in one parameter, the more often the further out it is.

        A variance that may be zero has a long tail, which jumps seldom enter or leave, and in which walks are slow.
        """
        point = state.z[self._objective.explored]
        chances = self._leaping_chances(point)
        if (place := chances.cumsum().searchsorted(self._rng.random())) == len(point):
            return state
        point[place] += _LEAP * np.sqrt(self._spread[place]) * self._rng.standard_normal()
        return self._try(state, self._joint, point, np.log(self._leaping_chances(point)[place] / chances[place]))

    def _move(self, state: State, kind: int) -> State:
        assert self._costly is not None
        joint, walks = MOVES[kind]
        block = self._joint if joint else self._costly
        if self._tuning.spline and not walks and (joint or not self._sites):
            kind, moved = JOINT_JUMP, self._spline_jump(state, self._tuning.spline)
        else:
            moved = self._walk(state, block) if walks else self._jump(state, block, 1)
        self.tally[kind, 0] += 1
        if moved is not state:
            distances = ((moved.z - state.z)[self._objective.explored] ** 2 / self._spread)[self._costly.inside]
            self.tally[kind, 1:] += 1, distances.sum() / len(distances)
        return moved

    def _try(self, state: State, block: ParameterBlock, point: Array, correction: float) -> State:
        objective, z = self._objective, state.z.copy()
        z[objective.explored[block.inside]] = point
        proposed = objective.evaluate(z, state.auxiliary, state)
        if proposed is None:
            return state
        gain = objective.log_density(proposed) - objective.log_density(state)
        self.tried.append([*state.z[objective.explored].tolist(), *z[objective.explored].tolist(), gain])
        return proposed if gain + correction > -self._rng.standard_exponential() else state

    def _walk(self, state: State, block: ParameterBlock) -> State:
        stride = 1.0 if block is self._sites else self._tuning.stride
        step = block.walk @ self._rng.standard_normal(len(block.inside)) * stride
        return self._try(state, block, state.z[self._objective.explored[block.inside]] + step, 0.0)

    def _jump(self, state: State, block: ParameterBlock, count: int) -> State:
        x = state.z[self._objective.explored]
        proposal = block.given(x)
        points = np.concatenate([x[None, block.inside], proposal.draw(count, self._rng)])
        densities, current = proposal.log_density(points), 0
        for place in range(1, count + 1):
            moved = self._try(state, block, points[place], densities[current] - densities[place])
            state, current = moved, current if moved is state else place
        return state

    def _spline_jump(self, state: State, spline: SplineProposal) -> State:
        if not self._stock:
            points = spline.draw(_STOCK, self._rng)
            self._stock = list(zip(points, spline.log_density(points).tolist(), strict=True))
        if self._at_spline[0] is not state.z:
            self._at_spline = state.z, spline.log_density(state.z[None, self._objective.explored]).item()
        point, density = self._stock.pop()
        moved = self._try(state, self._joint, point, self._at_spline[1] - density)
        if moved is not state:
            self._at_spline = moved.z, density
        return moved

"""Metropolis–Hastings moves of the explored parameters, and how warm-up tunes them."""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.objective import Objective, State
from xstbayes.inference.proposals import Block, Mixture, refit
from xstbayes.inference.spline_proposal import Guide, guide_through

#: The moves that need a factorisation: whether each takes the site terms along, and whether it is a walk.
MOVES = ((False, False), (False, True), (True, False), (True, True))
_JOINT_JUMP = 2
# Guided proposals are drawn this many at a time.
_STOCK = 64
_MOST_SITE_MOVES = 20


@dataclass(frozen=True)
class Kernel:
    """The proposals, how often each of the `MOVES` is made, and the length of the random walks' steps."""

    mixture: Mixture
    care: float  # the share of sweeps that draw the gaps with the latent terms integrated out
    shares: tuple[float, ...] = (0.25, 0.2, 0.4, 0.15)
    stride: float = 1.0
    guide: Guide | None = None
    site_share: float = 1.0  # of the sweeps that also move the site terms on their own


def site_moves(objective: Objective) -> int:
    """Return how often a sweep moves the site terms alone: for up to half the cost of its factorisation."""
    affordable = objective.choice.seconds / objective.choice.site_seconds / 2
    return int(np.clip(affordable, 4, _MOST_SITE_MOVES)) if len(objective.cheap) and affordable > 1 else 2


class Mover:
    """Makes a sweep's moves, and keeps what warm-up learns from."""

    def __init__(self, objective: Objective, kernel: Kernel, rng: np.random.Generator) -> None:
        self._objective, self._kernel, self._rng = objective, kernel, rng
        lasting = np.isin(objective.explored, objective.problem.space.indices("site"))
        self._costly, self._lasting = (
            Block(kernel.mixture, np.flatnonzero(inside)) if inside.any() else None for inside in (~lasting, lasting)
        )
        self._joint = Block(kernel.mixture, np.arange(len(lasting)))
        self._thresholds = np.cumsum(kernel.shares)[:-1]
        self._spread = kernel.mixture.moments()[1].diagonal()
        # Given drawn values the posterior is narrow, so each new draw of them is worth several moves.
        self._repeats = 2 if len(objective.hidden) else 1
        self._site_moves = site_moves(objective)
        self._stock: list[tuple[Array, float]] = []
        self._guided: tuple[Array | None, float] = None, 0.0
        #: For each kind of move: tries, acceptances, and the squared distance moved.
        self.tally = np.zeros((len(MOVES), 3))
        #: Each move's start, its end, and its gain in log density.
        self.tried: list[list[float]] = []

    def __call__(self, state: State) -> State:
        for _ in range(self._repeats if self._costly else 0):
            state = self._move(state, int(self._thresholds.searchsorted(self._rng.random())))
        if self._lasting and (not self._costly or self._rng.random() < self._kernel.site_share):
            walks = max(self._site_moves // 3, 1)
            state = self._jump(state, self._lasting, self._site_moves - walks)
            for _ in range(walks):
                state = self._walk(state, self._lasting)
        return state

    def _move(self, state: State, kind: int) -> State:
        assert self._costly is not None
        joint, walks = MOVES[kind]
        block = self._joint if joint else self._costly
        if self._kernel.guide and not walks and (joint or not self._lasting):
            kind, moved = _JOINT_JUMP, self._guided_jump(state, self._kernel.guide)
        else:
            moved = self._walk(state, block) if walks else self._jump(state, block, 1)
        self.tally[kind, 0] += 1
        if moved is not state:
            distances = ((moved.z - state.z)[self._objective.explored] ** 2 / self._spread)[self._costly.inside]
            self.tally[kind, 1:] += 1, distances.sum() / len(distances)
        return moved

    def _try(self, state: State, block: Block, point: Array, correction: float) -> State:
        objective, z = self._objective, state.z.copy()
        z[objective.explored[block.inside]] = point
        proposed = objective.evaluate(z, state.response, state)
        if proposed is None:
            return state
        gain = objective.density(proposed) - objective.density(state)
        self.tried.append([*state.z[objective.explored].tolist(), *z[objective.explored].tolist(), gain])
        return proposed if gain + correction > -self._rng.standard_exponential() else state

    def _walk(self, state: State, block: Block) -> State:
        stride = 1.0 if block is self._lasting else self._kernel.stride
        step = block.walk @ self._rng.standard_normal(len(block.inside)) * stride
        return self._try(state, block, state.z[self._objective.explored[block.inside]] + step, 0.0)

    def _jump(self, state: State, block: Block, count: int) -> State:
        x = state.z[self._objective.explored]
        proposal = block.given(x)
        points = np.concatenate([x[None, block.inside], proposal.draw(count, self._rng)])
        densities, current = proposal.log_density(points), 0
        for place in range(1, count + 1):
            moved = self._try(state, block, points[place], densities[current] - densities[place])
            state, current = moved, current if moved is state else place
        return state

    def _guided_jump(self, state: State, guide: Guide) -> State:
        if not self._stock:
            points = guide.draw(_STOCK, self._rng)
            self._stock = list(zip(points, guide.log_density(points).tolist(), strict=True))
        if self._guided[0] is not state.z:
            self._guided = state.z, guide.log_density(state.z[None, self._objective.explored]).item()
        point, density = self._stock.pop()
        moved = self._try(state, self._joint, point, self._guided[1] - density)
        if moved is not state:
            self._guided = moved.z, density
        return moved


def adapt(
    kernel: Kernel, first: Mixture, points: Array, tally: Array, tried: Array | None, rng: np.random.Generator
) -> Kernel:
    """Refit the proposals to the chains' `points`, and favour the moves that went furthest.

    `tried` holds the moves so far, if the density is smooth.
    """
    tries, accepted, distance = tally.T
    walks = np.array([walks for _, walks in MOVES])
    landed = (accepted[~walks].sum() + 1) / (tries[~walks].sum() + 2)
    changes = np.count_nonzero(np.diff(points, axis=0), axis=0).min()
    plain = landed > 0.7 and len(first.weights) == 1 and len(kernel.mixture.weights) <= 2
    fitted = refit(kernel.mixture, points, np.ones(len(points)), changes * 0.6, 1 if plain else 5, rng)
    guard = fitted.widened(1.5) if len(first.weights) == 1 else fitted.widened(1.5).mixed_with(first, 0.5)
    mixture = fitted.mixed_with(guard, 0.1)
    guide = None if tried is None else guide_through(mixture, tried)
    walked = (accepted[walks].sum() + 3) / (tries[walks].sum() + 10)
    stride = float(np.clip(kernel.stride * (walked / 0.3) ** 0.7, 0.05, 2.0))
    if guide and kernel.guide and accepted[_JOINT_JUMP] > 0.6 * (tries[_JOINT_JUMP] + 5):
        easy = accepted[_JOINT_JUMP] > 0.8 * tries[_JOINT_JUMP]
        return Kernel(mixture, kernel.care, (0.0, 0.0, 0.97, 0.03), stride, guide, 0.4 if easy else 1.0)
    merit = ((distance + 0.05) / (tries + 1)) ** 3
    # A new guide must be tried often enough to be judged.
    floor = np.array([0.02, 0.04, 0.3 if guide and not kernel.guide else 0.02, 0.04])
    return Kernel(mixture, kernel.care, tuple(floor + (1 - floor.sum()) * merit / merit.sum()), stride, guide)

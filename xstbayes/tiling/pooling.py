"""The network's parameters, from the `pieces` of its likelihood.

The hyperparameters come from a sample of the blocks, and of the steps, so that this stage does not grow with the
network. The Laplace method explores their posterior as it would any other. Each piece integrates the coefficients out
by itself, so a slope that differs between regions does not pass for a field.

Real regions differ by more than the model allows, and another sample would then give another answer. So along each
axis of the posterior the draws are widened to the spread of the blocks' own slopes, if that is the greater.

The coefficients come from every block and step, at the middle of the hyperparameters' draws.
"""

from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.conditioning import conditioned
from xstbayes.inference.density import Density
from xstbayes.inference.journal import Journal
from xstbayes.inference.objective import Objective, State
from xstbayes.inference.pseudo_data.objective import objective_for
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.parameters.parameter import Values
from xstbayes.problem.problem import Problem
from xstbayes.tiling.evidence import Evidence
from xstbayes.tiling.pieces import NO_BLOCK, Piece

# Fewer draws than this for each parameter do not show the posterior's axes.
_FEWEST_DRAWS_A_PARAMETER = 5


@dataclass(frozen=True)
class _PooledState(State):
    """The first piece's state, with those of all the pieces."""

    by_piece: tuple[State, ...] = ()


class PooledObjective(Objective):
    """The posterior under the sum of some pieces' likelihoods. Its `problem` has all their sites, and is never solved.

    Its auxiliary numbers are those of the pieces, end to end.
    """

    def __init__(self, problem: Problem, pieces: list[Piece]) -> None:
        self._pieces = [piece for piece in pieces if piece.problem.frame.count]
        self._objectives = [objective_for(piece.problem, choose_solver(piece.problem)) for piece in self._pieces]
        choices = [objective.choice for objective in self._objectives]
        choice = replace(
            choices[0],
            seconds=sum(choice.seconds for choice in choices),
            site_seconds=sum(choice.site_seconds for choice in choices),
            draw_seconds=0.0,
            bytes=sum(choice.bytes for choice in choices),
        )
        super().__init__(problem, choice)
        self.cheap = min((objective.cheap for objective in self._objectives), key=len)
        self._first_auxiliary = np.concatenate([objective.first_auxiliary.ravel() for objective in self._objectives])

    def at_steps(self, steps: Array, lengths: tuple[int, ...]) -> "PooledObjective":
        pieces = [replace(piece, problem=piece.problem.at_steps(steps, lengths)) for piece in self._pieces]
        return PooledObjective(self.problem.at_steps(steps, lengths), pieces)

    @property
    def has_pseudo_data(self) -> bool:
        return any(objective.has_pseudo_data for objective in self._objectives)

    @property
    def is_rough(self) -> bool:
        return any(objective.is_rough for objective in self._objectives)

    @property
    def first_auxiliary(self) -> Array:
        return self._first_auxiliary

    def _terms(self, state: State) -> Array:
        """Return each piece's log likelihood, with its sign."""
        assert isinstance(state, _PooledState)
        log_likelihoods = [piece.conditional.log_likelihood + piece.correction for piece in state.by_piece]
        return np.multiply(log_likelihoods, [piece.sign for piece in self._pieces])

    def log_density(self, state: State | None) -> float:
        return -np.inf if state is None else float(self._terms(state).sum()) + state.log_prior

    def by_block(self, state: State | None) -> Array:
        """Return each block's log likelihood given its anchors, or NaN if the state is impossible."""
        blocks = np.array([piece.block for piece in self._pieces])
        terms = np.full(len(blocks), np.nan) if state is None else self._terms(state)
        return np.array([terms[blocks == block].sum() for block in np.setdiff1d(blocks, NO_BLOCK)])

    def factorise(self, z: Array, values: Values, log_prior: float, auxiliary: Array) -> State:
        states = []
        rest = auxiliary
        for objective in self._objectives:
            first = objective.first_auxiliary
            numbers, rest = np.split(rest, [first.size])
            states.append(objective.factorise(z, values, log_prior, numbers.reshape(first.shape)))
        return _pooled_state(states, auxiliary)

    def with_site_terms(self, near: State, z: Array, values: Values, log_prior: float) -> State:
        assert isinstance(near, _PooledState)
        pairs = zip(self._objectives, near.by_piece, strict=True)
        states = [objective.with_site_terms(state, z, values, log_prior) for objective, state in pairs]
        return _pooled_state(states, near.auxiliary)


def _pooled_state(states: list[State], auxiliary: Array) -> _PooledState:
    restarts = [state.restart.ravel() for state in states if state.restart is not None]
    restart = np.concatenate(restarts) if restarts else None
    return replace(_PooledState(**vars(states[0])), auxiliary=auxiliary, restart=restart, by_piece=tuple(states))


def _by_block(objective: PooledObjective, auxiliary: Array, z: Array) -> Array:
    """This is one worker's task."""
    return objective.by_block(objective.evaluate(z, auxiliary))


def widened(density: Density, points: Array, regional: Array) -> Array:
    """Return (draw, parameter) points from the pooled posterior, widened by how much the blocks disagree.

    Let f_k be a block's log likelihood one standard deviation along an axis. Its slope is g_k = (f_k(1) − f_k(−1)) / 2.
    If the model is true, the slopes' squares add up to about the curvature, which is 1 unless the posterior is skewed.

    The axes of the `regional` parameters move those alone. Blocks that differ in their variances then do not widen the
    ridge along which a range grows with its sill.
    """
    objective = density.objective
    shared = np.setdiff1d(objective.explored, [*objective.discrete, *regional])
    places = np.concatenate([shared, regional]).astype(int)
    if not len(places) or len(points) < _FEWEST_DRAWS_A_PARAMETER * len(places):
        return points
    centre = np.median(points, axis=0)
    axes = np.linalg.cholesky(np.atleast_2d(np.cov(points[:, places].T))).T  # (axis, parameter)

    tried = np.tile(centre, (2 * len(axes) + 1, 1))
    tried[:-1, places] += np.vstack([axes, -axes])
    arguments = [(density.conditions.auxiliary, z) for z in tried]
    by_block = np.array(list(density.journal.map(_by_block, arguments, len(tried) * objective.choice.seconds)))
    forward, backward, middle = np.split(by_block, [len(axes), 2 * len(axes)])
    block_count = by_block.shape[1]
    if block_count < 2:
        return points

    squared_slopes = block_count * ((forward - backward) / 2).var(axis=1, ddof=1)
    curvatures = (2 * middle - forward - backward).sum(axis=1)
    # An axis that reached an impossible point has NaN, and stays as it is.
    factors = np.sqrt(np.fmax(squared_slopes / np.maximum(curvatures, 1.0), 1.0))
    on_axes = (points - centre)[:, places] @ np.linalg.inv(axes)
    result = points.copy()
    result[:, places] = centre[places] + (on_axes * factors) @ axes
    return result


def _coefficient_evidence(_: object, problem: Problem, values: Values) -> Evidence:
    """This is one worker's task. The problem is copied, so that what it caches does not outlive the task."""
    return Evidence.on_coefficients(conditioned(replace(problem), values))


def coefficient_evidence(journal: Journal, pieces: list[Piece], values: Values, seconds: float) -> Evidence:
    """Return what the pieces say of the network's coefficients, which takes so many estimated `seconds`."""
    evidence = journal.map(_coefficient_evidence, [(piece.problem, values) for piece in pieces], seconds)
    return Evidence.total(list(evidence), [piece.sign for piece in pieces])

"""Updates of the parameters that each step or segment has, given a draw of the latent terms.

There are too many of them to propose together. Given the field they are independent from step to
step, so all the steps move at once. Each is moved both with the field held, and with the field
rescaled to follow it (Yu and Meng 2011): the first mixes where the data pin the field down, and the
second where they do not.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from xstbayes._types import Array
from xstbayes.gaussian.process import Autoregression, segment_slices, step_numbers
from xstbayes.gaussian.system import Latent
from xstbayes.inference.target import State
from xstbayes.models.parameters import Axis, Space, reach
from xstbayes.models.priors import covariance_matrix
from xstbayes.models.problem import Problem
from xstbayes.models.structure import Parameters, gather
from xstbayes.models.supports import Sites


class _Family:
    """One parameter over all the steps, with its positions on the unconstrained scale."""

    def __init__(self, space: Space, parameters: Parameters) -> None:
        self._parameters = parameters
        place = {each: i for i, each in enumerate(space.free) if each.role == "local"}
        self.free = np.array([each in place for each in parameters])
        self._places = [place[each] for each in parameters if each in place]
        self._is_range = np.array([each in place and each in space.ranges for each in parameters])
        groups: dict[object, tuple[Axis, list[int]]] = {}
        for step in np.flatnonzero(self.free):
            axis = space.axes[place[parameters[step]]]
            groups.setdefault(axis.prior, (axis, []))[1].append(step)
        self._groups = [
            (axis, slice(None) if len(s) == len(parameters) else np.array(s)) for axis, s in groups.values()
        ]

    def load(self, state: State) -> None:
        self.z = np.zeros(len(self.free))
        self.z[self.free] = state.z[self._places]
        self.values = gather(self._parameters, state.values)
        self._reach = reach(self._parameters[0], state.values) if self._is_range.any() else None
        self.log_prior = self.decode(self.z)[1]

    def store(self, z: Array) -> None:
        z[self._places] = self.z[self.free]

    def decode(self, z: Array) -> tuple[Array, Array]:
        values, log_prior = self.values.copy(), np.zeros(len(z))
        for axis, steps in self._groups:
            values[steps] = own = axis.value(z[steps])
            log_prior[steps] = axis.log_prior(z[steps], own)
        return (np.where(self._is_range, self._reach / values, values) if self._reach else values), log_prior

    def propose(self, jump: Array) -> tuple[Array, Array, Array]:
        z = self.z + jump * self.free
        return z, *self.decode(z)

    def accept(self, where: Array, proposed: tuple[Array, Array, Array]) -> None:
        for own, new in zip((self.z, self.values, self.log_prior), proposed, strict=True):
            np.copyto(own, new, where=where)

    def metropolis(
        self, log_likelihood: Callable[[Array], Array], jumps: Array, rng: np.random.Generator
    ) -> None:
        """Make a move for each row of `jumps`."""
        current = log_likelihood(self.values) + self.log_prior
        for jump, slack in zip(jumps, rng.standard_exponential(jumps.shape), strict=True):
            proposed = self.propose(jump)
            density = log_likelihood(proposed[1]) + proposed[2]
            accepted = density - current > -slack
            self.accept(accepted, proposed)
            np.copyto(current, density, where=accepted)


def _jumps(shape: tuple[int, ...], least: float, most: float, rng: np.random.Generator) -> Array:
    """Draw random-walk steps on many scales at once, which needs no tuning."""
    return rng.standard_normal(shape) * least * (most / least) ** rng.random(shape)


class InitialSills:
    """The variance of each segment's initial state, given the field's first steps."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._family = problem, _Family(problem.space, problem.structure.field.initial_sills)

    def update(self, state: State, errors: Array, latent: Latent, z: Array, rng: np.random.Generator) -> None:
        structure, lengths = self._problem.structure, self._problem.frame.lengths
        kernel, rho = structure.field.kernels(state.values)[0], gather(structure.field.rho, state.values)
        real = np.arange(len(rho)) < np.array(lengths)[:, None]
        first = (np.cumsum([0, *lengths[:-1]])[:, None] + np.arange(len(rho))) * real
        white = (
            structure.support.kriging(kernel)
            .whiten(latent.field[:, first.ravel()])
            .T.reshape(*first.shape, -1)
        )

        def log_likelihood(variances: Array) -> Array:
            start = Autoregression.from_state(rho, np.minimum(variances / kernel.sill, 1e12)).start
            each = white.shape[2] * np.log(start.diagonal(axis1=1, axis2=2)) - 0.5 * (
                (start @ white) ** 2
            ).sum(axis=2)
            return (each * real).sum(axis=1)

        self._family.load(state)
        self._family.metropolis(log_likelihood, _jumps((5, len(lengths)), 0.3, 4, rng), rng)
        self._family.store(z)


class StepCovariance:
    """The covariance of the coefficients' joint walk, from its inverse-Wishart conditional."""

    def __init__(self, problem: Problem) -> None:
        assert problem.space.wishart is not None
        self._places, self._lengths = problem.space.indices("matrix"), problem.frame.lengths
        self._degrees = problem.space.wishart.df + sum(self._lengths)
        self._scale = covariance_matrix(
            problem.space.wishart.scale, problem.structure.drifts[0].size, "scale"
        )

    def update(self, state: State, errors: Array, latent: Latent, z: Array, rng: np.random.Generator) -> None:
        path, size = latent.paths[0], len(self._scale)
        steps = np.hstack([np.diff(path[:, where], prepend=0.0) for where in segment_slices(self._lengths)])
        bartlett = np.tril(rng.standard_normal((size, size)), -1)
        bartlett += np.diag(np.sqrt(rng.chisquare(self._degrees - np.arange(size))))
        root = np.linalg.cholesky(self._scale + steps @ steps.T) @ np.linalg.inv(bartlett).T
        z[self._places] = (root @ root.T).ravel()


class WalkingField:
    """Each step's nugget, sill and decay. Arrays here are (step, node, segment), zero past a segment's end."""

    def __init__(self, problem: Problem) -> None:
        structure, frame = problem.structure, problem.frame
        assert isinstance(structure.support, Sites)
        self._structure, self._observed = structure, frame.observed
        families = (structure.noise.parameters, structure.field.sills, structure.field.decays)
        self._nugget, self._sill, self._decay = (_Family(problem.space, each) for each in families)
        self._to_nodes = np.eye(len(structure.support.nodes))[:, structure.support.node_of]
        self._steps = step_numbers(frame.lengths)
        self._segments = np.repeat(np.arange(len(frame.lengths)), frame.lengths)
        self._real = self._fold(np.ones((1, len(self._steps))))
        self._counts = self._fold(self._to_nodes @ frame.observed)
        self._fields = self._real.sum(axis=(1, 2))

    def _fold(self, values: Array) -> Array:
        folded = np.zeros((self._steps.max() + 1, len(values), self._segments[-1] + 1))
        folded[self._steps, :, self._segments] = values.T
        return folded

    def update(self, state: State, errors: Array, latent: Latent, z: Array, rng: np.random.Generator) -> None:
        for family in (self._nugget, self._sill, self._decay):
            family.load(state)
        errors = errors * self._observed
        self._errors = self._fold(self._to_nodes @ errors) / np.maximum(self._counts, 1)
        # What the instruments at one node differ by does not depend on the field.
        total = self._fold(errors**2).sum(axis=(1, 2))
        self._within = np.maximum(total - _sums(self._counts * self._errors**2), 0.0)
        self._increments = np.diff(self._fold(latent.field), axis=0, prepend=0.0) * self._real
        self._smoothness = state.values.get("smoothness")
        self._roots = state.built.system.field.process.roots / np.sqrt(self._sill.values)[:, None, None]  # type: ignore[union-attr]
        if self._sill.free.any() or self._decay.free.any():
            self._move_with_field_held(rng)
            self._move_with_field_following(rng)
        if self._nugget.free.any():
            self._move_nugget(rng)
        for family in (self._nugget, self._sill, self._decay):
            family.store(z)

    def _factor(self, decays: Array) -> tuple[Array, Array]:
        """Return the correlations' roots, and which of them exist."""
        return self._structure.field.correlation_roots(self._structure.support, decays, self._smoothness)

    def _field_density(self, roots: Array, squares: Array, sills: Array) -> Array:
        logdet = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1) + 0.5 * roots.shape[1] * np.log(sills)
        return -self._fields * logdet - 0.5 * squares / sills

    def _move_with_field_held(self, rng: np.random.Generator) -> None:
        sill, decay, steps = self._sill, self._decay, len(self._fields)
        squares = _sums(_whiten(self._roots, self._increments) ** 2)
        if decay.free.any():
            new_decay = decay.propose(_jumps((steps,), 0.7, 3, rng))
            roots, valid = self._factor(new_decay[1])
            new_squares = _sums(_whiten(roots, self._increments) ** 2)
            # The sill moves along the ridge that it makes with the decay.
            new_sill = sill.propose(np.log(new_squares / squares))
            gain = self._field_density(roots, new_squares, new_sill[1]) + new_sill[2] + new_decay[2]
            gain -= self._field_density(self._roots, squares, sill.values) + sill.log_prior + decay.log_prior
            accepted = valid & (gain > -rng.standard_exponential(steps))
            decay.accept(accepted, new_decay)
            sill.accept(accepted, new_sill)
            self._roots[accepted], squares[accepted] = roots[accepted], new_squares[accepted]
        _move_variance(sill, self._fields * self._roots.shape[1], squares, rng)

    def _move_with_field_following(self, rng: np.random.Generator) -> None:
        """Hold the whitened increments. A step's change shifts the field at every later step."""
        sill, decay, steps = self._sill, self._decay, len(self._fields)
        white = _whiten(self._roots, self._increments) / np.sqrt(sill.values)[:, None, None]
        new_sill, new_decay = (each.propose(_jumps((steps,), 0.05, 2, rng)) for each in (sill, decay))
        roots, accepted = self._factor(new_decay[1])
        changes = roots @ white * np.sqrt(new_sill[1])[:, None, None] - self._increments
        weights = self._counts / self._nugget.values[:, None, None]
        later_weights, later_pulls = (
            np.cumsum(each[::-1], axis=0)[::-1] for each in (weights, weights * self._errors)
        )
        costs = later_weights * changes
        gains = _sums(changes * (later_pulls - 0.5 * costs)) + rng.standard_exponential(steps)
        gains += new_sill[2] + new_decay[2] - sill.log_prior - decay.log_prior
        shift = np.zeros_like(changes[0])
        for step in range(steps):
            accepted[step] &= gains[step] > np.vdot(costs[step], shift)
            if accepted[step]:
                shift += changes[step]
        changes[~accepted] = 0.0
        self._increments += changes
        self._errors -= changes.cumsum(axis=0) * (self._counts > 0)
        self._roots[accepted] = roots[accepted]
        sill.accept(accepted, new_sill)
        decay.accept(accepted, new_decay)

    def _move_nugget(self, rng: np.random.Generator) -> None:
        nugget, counts = self._nugget, _sums(self._counts)
        _move_variance(nugget, counts, self._within + _sums(self._counts * self._errors**2), rng)
        # Now hold the standardised errors, so that the field at a step moves toward the data or away.
        # That changes the increments on both sides, so the even and the odd steps take turns.
        earlier = np.concatenate([np.zeros_like(self._errors[:1]), self._errors[:-1]]) * self._real
        stacked = _whiten(self._roots, np.concatenate([self._increments, self._errors, earlier], axis=2))
        white, own, before = np.split(stacked / np.sqrt(self._sill.values)[:, None, None], 3, axis=2)
        curvature = _sums(own**2) + np.append(_sums(before**2)[1:], 0.0)
        spare = counts - _sums(self._counts > 0)
        for parity in (0, 1):
            slope, start = (
                _sums(own * white) - np.append(_sums(before * white)[1:], 0.0),
                nugget.values.copy(),
            )

            def log_likelihood(values: Array, slope: Array = slope, start: Array = start) -> Array:
                moved = 1 - np.sqrt(values / start)
                return -moved * (slope + 0.5 * moved * curvature) - 0.5 * (
                    spare * np.log(values) + self._within / values
                )

            turn = np.arange(len(counts)) % 2 == parity
            nugget.metropolis(log_likelihood, _jumps((2, len(counts)), 0.3, 4, rng) * turn, rng)
            moved = (1 - np.sqrt(nugget.values / start))[:, None, None]
            white = white + moved * own - np.roll(moved, 1, axis=0) * before


def _sums(values: Array) -> Array:
    return values.sum(axis=(1, 2))


def _whiten(roots: Array, values: Array) -> Array:
    return np.stack(
        [lapack.dtrtrs(root.T, each, trans=1)[0] for root, each in zip(roots, values, strict=True)]
    )


def _move_variance(family: _Family, counts: Array, squares: Array, rng: np.random.Generator) -> None:
    jumps = rng.standard_normal((3, len(counts))) * 2.2 * np.sqrt(2 / (counts + 1))
    family.metropolis(lambda values: -0.5 * (counts * np.log(values) + squares / values), jumps, rng)


def updaters(problem: Problem) -> list[InitialSills | StepCovariance | WalkingField]:
    """Return the updates that the problem's free parameters need."""
    found: list[InitialSills | StepCovariance | WalkingField] = []
    if len(problem.space.indices("local")):
        found.append(
            WalkingField(problem) if problem.structure.field.start == "walk" else InitialSills(problem)
        )
    if problem.space.wishart:
        found.append(StepCovariance(problem))
    return found

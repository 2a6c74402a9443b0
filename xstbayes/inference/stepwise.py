"""Updates of the parameters that each step or segment has, given a draw of the latent terms.

There are too many of them to propose together. Given the field they are independent from step to
step, so all the steps move at once.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.process import Autoregression, segment_slices
from xstbayes.gaussian.system import Latent
from xstbayes.inference.objective import State
from xstbayes.inference.per_step import Family, any_scale
from xstbayes.inference.problem import Problem
from xstbayes.inference.walking import WalkingField
from xstbayes.models.structure import gather
from xstbayes.parameters.priors import covariance_matrix


class InitialSills:
    """The variance of each segment's initial state, given the field's first steps."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._family = problem, Family(problem.space, problem.structure.field.initial_sills)

    def update(self, state: State, errors: Array, latent: Latent, z: Array, rng: np.random.Generator) -> None:
        structure, lengths = self._problem.structure, self._problem.frame.lengths
        kernel, rho = structure.field.kernels(state.values)[0], gather(structure.field.rho, state.values)
        real = np.arange(len(rho)) < np.array(lengths)[:, None]
        first = (np.cumsum([0, *lengths[:-1]])[:, None] + np.arange(len(rho))) * real
        white = structure.support.kriging(kernel).whiten(latent.field[:, first.ravel()]).T.reshape(*first.shape, -1)

        def log_likelihood(variances: Array) -> Array:
            start = Autoregression.from_state(rho, np.minimum(variances / kernel.sill, 1e12)).start
            each = white.shape[2] * np.log(start.diagonal(axis1=1, axis2=2)) - 0.5 * ((start @ white) ** 2).sum(axis=2)
            return (each * real).sum(axis=1)

        self._family.load(state)
        self._family.metropolis(log_likelihood, any_scale((5, len(lengths)), 0.3, 4, rng), rng)
        self._family.store(z)


class StepCovariance:
    """The covariance of the coefficients' joint walk, from its inverse-Wishart conditional."""

    def __init__(self, problem: Problem) -> None:
        assert problem.space.wishart is not None
        self._places, self._lengths = problem.space.indices("matrix"), problem.frame.lengths
        self._degrees = problem.space.wishart.df + sum(self._lengths)
        self._scale = covariance_matrix(problem.space.wishart.scale, problem.structure.drifts[0].size, "scale")

    def update(self, state: State, errors: Array, latent: Latent, z: Array, rng: np.random.Generator) -> None:
        path, size = latent.paths[0], len(self._scale)
        steps = np.hstack([np.diff(path[:, where], prepend=0.0) for where in segment_slices(self._lengths)])
        bartlett = np.tril(rng.standard_normal((size, size)), -1)
        bartlett += np.diag(np.sqrt(rng.chisquare(self._degrees - np.arange(size))))
        root = np.linalg.cholesky(self._scale + steps @ steps.T) @ np.linalg.inv(bartlett).T
        z[self._places] = (root @ root.T).ravel()


def updaters(problem: Problem) -> list[InitialSills | StepCovariance | WalkingField]:
    """Return the updates that the problem's free parameters need."""
    found: list[InitialSills | StepCovariance | WalkingField] = []
    if len(problem.space.indices("local")):
        found.append(WalkingField(problem) if problem.structure.field.start == "walk" else InitialSills(problem))
    if problem.space.wishart:
        found.append(StepCovariance(problem))
    return found

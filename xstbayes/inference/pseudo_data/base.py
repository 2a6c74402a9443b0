"""What the approximations share.

Each value that is not normal is replaced by a pseudo-value with a variance of its own. The likelihood is that of the
pseudo-data, times a correction for each value.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.solvers.base import Solver
from xstbayes.gaussian.system import GaussianSystem
from xstbayes.parameters.parameter import Values
from xstbayes.problem.problem import Problem

NOT_SETTLED = (
    "The normal approximation to these values does not settle, as happens when a variance or a coefficient is "
    "extreme. Check that fixed values and priors suit the model's scale, and give firmer priors to what the data say "
    "little about."
)


@dataclass(frozen=True)
class Approximated:
    conditional: Conditional
    correction: float  # which adds to the conditional's log likelihoods
    restart: Array  # where to start at other hyperparameters that are near
    error: float = 0.0  # how far a value's signal is from the normal that stands for it, in standard deviations


class Unsettled(np.linalg.LinAlgError):
    """The iterations did not converge."""


class Approximation(ABC):
    """One run, at one value of the hyperparameters. Arrays are flat, over the values that are not normal.

    Unless the coefficients are `integrated` out, they are held at their best.
    """

    def __init__(
        self, problem: Problem, values: Values, solver: Callable[[GaussianSystem], Solver], integrated: bool
    ) -> None:
        self._problem, self._solver, self._integrated = problem, solver, integrated
        self._system, self._points = problem.system(values), problem.not_normal
        self._shift, shape = problem.mean(values).shift, problem.response.shape
        self._family = problem.family(values).at(self._points, shape)
        self._values, self._below = problem.response.flat[self._points], problem.below.flat[self._points]

    @classmethod
    @abstractmethod
    def first_start(cls, problem: Problem) -> Array:
        """Return a start that needs no earlier run."""

    @abstractmethod
    def run(self, start: Array, precise: bool) -> Approximated: ...

    def _response(self, pseudo: Array) -> Array:
        response = self._problem.response.copy()
        response.flat[self._points] = pseudo
        return response - self._shift

    def _conditional(self, pseudo: Array, variances: Array) -> Conditional:
        nugget = np.where(self._problem.frame.observed, self._system.nugget, 1.0)
        nugget.flat[self._points] += variances
        return Conditional(replace(self._system, nugget=nugget), self._response(pseudo), self._solver)

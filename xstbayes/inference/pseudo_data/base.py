"""What the two approximations share.

Each value yᵢ that is not normal has a predictor fᵢ: the signal, plus any normal error. Its likelihood p(yᵢ | fᵢ) is
replaced by cᵢ · N(ỹᵢ | fᵢ, ṽᵢ), with a pseudo-value ỹᵢ, its variance ṽᵢ and a constant cᵢ. So

    log p(y) ≈ log p(ỹ) + Σ log cᵢ,

where p(ỹ) is an ordinary normal likelihood, and the sum is the `correction`.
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
class PseudoDataFit:
    """The system conditioned on the pseudo-data that a search ended at."""

    conditional: Conditional
    correction: float  # which adds to the conditional's log likelihoods
    restart: Array  # where to start a search at other hyperparameters that are near
    error: float = 0.0  # how far a value's signal is from the normal that stands for it, in standard deviations


class Unsettled(np.linalg.LinAlgError):
    """The iterations did not converge."""


class Approximation(ABC):
    """One search for pseudo-data, at one value of the hyperparameters.

    Arrays are flat, over the values that are not normal. Unless the coefficients are `integrated` out, they are held at
    their best.
    """

    def __init__(
        self, problem: Problem, values: Values, solver: Callable[[GaussianSystem], Solver], integrated: bool
    ) -> None:
        self._problem = problem
        self._solver = solver
        self._integrated = integrated
        self._system = problem.system(values)
        self._shift = problem.mean(values).shift
        self._points = problem.not_normal
        self._family = problem.family(values).at(self._points, problem.response.shape)
        self._observed = problem.response.flat[self._points]
        self._is_censored = problem.below.flat[self._points]

    @classmethod
    @abstractmethod
    def first_start(cls, problem: Problem) -> Array:
        """Return a start that needs no earlier search."""

    @abstractmethod
    def run(self, start: Array, precise: bool) -> PseudoDataFit:
        """Search from a start, or raise `Unsettled`. An optimiser needs a `precise` result."""

    def _response(self, pseudo_values: Array) -> Array:
        """Return the (site, step) response that the solvers see, with the pseudo-values in their places."""
        response = self._problem.response.copy()
        response.flat[self._points] = pseudo_values
        return response - self._shift

    def _factorise(self, pseudo_values: Array, pseudo_variances: Array, keeps_solves: bool) -> Conditional:
        """Condition the system on pseudo-data, whose variances add to the nugget."""
        nugget = np.where(self._problem.frame.observed, self._system.nugget, 1.0)
        nugget.flat[self._points] += pseudo_variances
        system = replace(self._system, nugget=nugget)
        return Conditional(system, self._response(pseudo_values), self._solver, keeps_solves)

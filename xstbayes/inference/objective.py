"""The density of the hyperparameters, with everything Gaussian integrated out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.linalg import IndefiniteError
from xstbayes.gaussian.solvers.choice import Choice, choices
from xstbayes.gaussian.system import FieldTerm, Latent, SiteTerm
from xstbayes.inference.problem import Mean, Problem
from xstbayes.parameters.constraints import DiscreteConstraint
from xstbayes.parameters.parameter import Values

Criterion = Literal["posterior", "ml", "reml"]
# No posterior reaches this far from the start, on the unconstrained scale, and arithmetic fails there.
_FAR = 60.0


@dataclass(frozen=True)
class State:
    """The system at `z`, conditioned on a `response` in which any hidden values have been drawn."""

    z: Array
    values: Values
    log_prior: float
    mean: Mean
    response: Array
    conditional: Conditional

    def with_response(self, response: Array) -> "State":
        return replace(self, response=response, conditional=self.conditional.with_response(response - self.mean.shift))

    def signal(self, gamma: Array, latent: Latent) -> Array:
        """Return the (site, step) response less its error, given a draw of everything else."""
        return self.mean.shift + self.conditional.trend(gamma) + latent.signal


def choose(
    problem: Problem, solver: str | None = None, may_fill: bool = False, may_estimate: bool = False, kriged: int = 0
) -> Choice:
    """Return the cheapest solver that fits in memory, or the one named. It may have to serve `kriged` variances."""
    sites, steps = problem.response.shape
    advice = (
        "Use model=stb.GPP(knots=100) or stb.SPDE() with a coarser mesh, set site_effect=False, or fit fewer steps."
    )
    fields = problem.structure.of(FieldTerm)
    squares = sum(len(each.variograms) * min(each.nodes.dense_weights, sites) ** 2 for each in fields)
    memory.require(32 * squares, "The field's covariances", advice)
    options = choices(problem.typical_system(), may_fill, may_estimate)

    def with_kriging(choice: Choice) -> float:
        return choice.seconds + kriged * choice.solve_seconds / (steps if choice.solver.separates else 1)

    if kriged:
        options.sort(key=with_kriging)
    if solver is not None:
        names = list(dict.fromkeys(option.solver.name for option in options))
        if solver not in names:
            raise ValueError(
                f"solver={solver!r} cannot take this model, these gaps and this method. Choose from {names}."
            )
        options = [option for option in options if option.solver.name == solver]
    # A sampler holds two factorisations at once.
    fitting = [option for option in options if memory.allows(2 * option.bytes)]
    if not fitting:
        least = min(option.bytes for option in options)
        memory.require(2 * least, f"The likelihood of {sites:,} sites × {steps:,} steps", advice)
    return fitting[0]


class Objective:
    """A problem, a solver and what is to be explored. A `stepwise` sampler moves the local parameters itself."""

    def __init__(
        self, problem: Problem, choice: Choice, criterion: Criterion = "posterior", stepwise: bool = False
    ) -> None:
        self.problem, self.choice, self.criterion, self.stepwise = problem, choice, criterion, stepwise
        frame, space = problem.frame, problem.space
        self.gaps = np.flatnonzero(~frame.observed) if choice.fills else np.zeros(0, int)
        #: The values of the response that a chain draws, as flat indices.
        self.hidden = np.concatenate([self.gaps, problem.censored])
        #: The parameters that are explored through this density, and those of them that are cheap to move.
        self.explored = space.indices("field", "site") if stepwise else space.indices("field", "site", "local")
        self.cheap = space.indices() if choice.solver.holds_site_terms else space.indices("site")
        self.costly = np.setdiff1d(np.arange(len(space.free)), self.cheap)
        self._centre = space.start()
        self.indefinite: IndefiniteError | None = None
        self.refusals = 0

    @cached_property
    def groups(self) -> list[Array]:
        """The explored parameters of each site term, and the rest. Different groups hardly interact."""
        free, cheap = self.problem.space.free, self.problem.space.indices("site")
        # Surfaces may share their parameters.
        distinct = dict.fromkeys(surface.parameters() for surface in self.problem.structure.of(SiteTerm))
        terms = [np.array([place for place in cheap if free[place] in own], dtype=int) for own in distinct]
        rest = np.setdiff1d(self.explored, self.problem.space.indices("site"))
        return [group for group in (rest, *terms) if len(group)]

    @cached_property
    def discrete(self) -> dict[int, DiscreteConstraint]:
        """The explored parameters that have a discrete prior, by their places."""
        found = {place: self.problem.space.constraints[place] for place in self.explored}
        return {place: each for place, each in found.items() if isinstance(each, DiscreteConstraint)}

    def density(self, state: State | None) -> float:
        """Return the log of the objective."""
        if state is None:
            return -np.inf
        if self.criterion == "ml":
            return state.conditional.profile_log_likelihood
        if self.criterion == "posterior":
            return state.conditional.log_likelihood + state.log_prior
        # An initial mean's column vanishes with ρ, so integrating it under a flat prior would be unbounded there.
        coefficients = self.problem.coefficients
        return state.conditional.restricted_log_likelihood(int((~coefficients.fixed[coefficients.terms :]).sum()))

    def evaluate(
        self, z: Array, response: Array, near: State | None = None, relaxed: bool = False, probing: int = 0
    ) -> State | None:
        """Return the state at `z`, or None if it is impossible. It reuses what it can of a state `near` it.

        Each number for `probing` gives an estimated likelihood other probes, and a higher one gives it more.
        """
        if len(self.explored) and abs(z - self._centre)[self.explored].max() > _FAR:
            return None
        try:
            values, log_prior = self.problem.space.decode(z, relaxed)
            if near is not None and len(self.cheap) and self.shares_factor(near, z, response):
                mean = near.mean
                conditional = near.conditional.with_site_terms(self.problem.site_terms(values, mean))
            else:
                mean, system = self.problem.mean(values), self.problem.system(values)
                system = system.filled() if self.choice.fills else system
                conditional = Conditional(system, response - mean.shift, self.choice.solver.probed(probing))
        except IndefiniteError as error:
            self.indefinite, self.refusals = error, self.refusals + 1
            return None
        except (np.linalg.LinAlgError, ArithmeticError):
            return None
        state = State(z, values, log_prior, mean, response, conditional)
        return state if np.isfinite(self.density(state)) else None

    def shares_factor(self, near: State, z: Array, response: Array) -> bool:
        """Whether `z` differs from a state only in parameters that need no new factorisation."""
        return near.response is response and bool((near.z == z)[self.costly].all())

    def require(self, z: Array, response: Array) -> State:
        """Return the state at a `z` that must be possible."""
        state = self.evaluate(z, response)
        if state is None:
            raise self.failure()
        return state

    def failure(self) -> ValueError:
        """Return the error for a density that is nowhere finite."""
        return self.indefinite or ValueError(
            "The likelihood cannot be computed at the starting values: a covariance is singular there. Check "
            "that fixed values and priors suit the data's units, try covariance='exponential', or pass initial=."
        )

    def response_with(self, hidden: Array) -> Array:
        """Return the response with these values at its hidden points."""
        response = self.problem.response.copy()
        response.flat[self.hidden] = hidden
        return response

"""The log density of the hyperparameters, with everything Gaussian integrated out.

The free hyperparameters, on the unconstrained scale, are a vector `z`. A `Criterion` says what is measured there: the
posterior, the likelihood or the restricted likelihood. An `Objective` computes it for normal values. Two subclasses
take values that the solvers cannot, each with some `auxiliary` numbers that the density is then computed from:

- `pseudo_data.objective.ApproximateObjective` replaces them by pseudo-data. Its numbers say where that search starts.
- `mcmc.posterior.AugmentedPosterior` conditions on draws of what the data leave out. Its numbers are those draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.linalg import IndefiniteError
from xstbayes.gaussian.solvers.choice import Choice
from xstbayes.gaussian.system import LatentDraw, SiteTerm
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.parameters.constraints import DiscreteConstraint
from xstbayes.parameters.parameter import Values
from xstbayes.problem.problem import Mean, Problem

# No posterior reaches this far from the start, on the unconstrained scale, and arithmetic fails there.
_FAR = 60.0


@dataclass(frozen=True)
class State:
    """The system at `z`, factorised and conditioned on the data."""

    z: Array
    values: Values
    log_prior: float
    mean: Mean
    auxiliary: Array
    conditional: Conditional
    correction: float = 0.0  # what the log likelihood of pseudo-data lacks of the data's
    restart: Array | None = None  # better auxiliary numbers to find pseudo-data from, near `z`

    def signal(self, gamma: Array, latent: LatentDraw) -> Array:
        """Return the (site, step) response less its error, given the coefficients `gamma` and the latent terms."""
        return self.mean.shift + self.conditional.trend(gamma) + latent.total


@dataclass(frozen=True)
class Criterion:
    """What a method explores or maximises."""

    log_density: Callable[[Problem, State], float]
    integrates_coefficients: bool
    is_maximised: bool


def _log_posterior(problem: Problem, state: State) -> float:
    """log ∫ p(y | β, θ) p(β) dβ + log p(z)"""
    return state.conditional.log_likelihood + state.correction + state.log_prior


def _log_likelihood(problem: Problem, state: State) -> float:
    """max over β of log p(y | β, θ)"""
    return state.conditional.profile_log_likelihood + state.correction


def _restricted_log_likelihood(problem: Problem, state: State) -> float:
    """log ∫ p(y | β, θ) dβ, with any initial means at their best"""
    # An initial mean's column vanishes with ρ, so integrating it under a flat prior would be unbounded there.
    coefficients = problem.coefficients
    initial_means = int((~coefficients.fixed[coefficients.terms :]).sum())
    return state.conditional.restricted_log_likelihood(initial_means) + state.correction


POSTERIOR = Criterion(_log_posterior, integrates_coefficients=True, is_maximised=False)
LIKELIHOOD = Criterion(_log_likelihood, integrates_coefficients=False, is_maximised=True)
RESTRICTED_LIKELIHOOD = Criterion(_restricted_log_likelihood, integrates_coefficients=True, is_maximised=True)


class Objective:
    """A criterion of a problem whose values are normal, computed by one choice of solver.

    Attributes
    ----------
    explored : the places in `z` of the parameters that are moved by comparing this density.
    cheap : those of them that need no new factorisation. They are the site terms', unless the solver holds those.
    costly : the places of all the other free parameters.
    indefinite, refusals : the last error from a correlation that was not positive definite, and how many there were.
    """

    def __init__(self, problem: Problem, choice: Choice, criterion: Criterion = POSTERIOR) -> None:
        self.problem = problem
        self.choice = choice
        self.criterion = criterion
        self.explored = problem.space.indices("field", "site", "local")
        self.cheap = np.zeros(0, int) if choice.solver.holds_site_terms else problem.space.indices("site")
        self.indefinite: IndefiniteError | None = None
        self.refusals = 0
        self._default_start = problem.space.start()

    @cached_property
    def costly(self) -> Array:
        return np.setdiff1d(np.arange(len(self.problem.space.free)), self.cheap)

    def for_part(self, part: Problem, choice: Choice) -> "Objective":
        """Return the same kind of objective for a part of the data."""
        return type(self)(part, choice, self.criterion)

    def at_steps(self, steps: Array, lengths: tuple[int, ...]) -> "Objective":
        """Return the same kind of objective on some of the steps, which make segments of these lengths."""
        part = self.problem.at_steps(steps, lengths)
        return self.for_part(part, choose_solver(part))

    @property
    def depends_on_draws(self) -> bool:
        """Whether the auxiliary numbers are random, so that the density changes as a chain draws them."""
        return False

    @property
    def has_pseudo_data(self) -> bool:
        return False

    @property
    def is_rough(self) -> bool:
        """Whether the density has noise, from iterations that stop early."""
        return False

    @property
    def first_auxiliary(self) -> Array:
        """The auxiliary numbers before anything is known of the parameters."""
        return np.zeros(0)

    @cached_property
    def groups(self) -> list[Array]:
        """The places of the field's explored parameters, then of each site term's. Groups hardly interact."""
        space = self.problem.space
        site_places = space.indices("site")
        groups = [np.setdiff1d(self.explored, site_places)]
        # Surfaces may share their parameters.
        for parameters in dict.fromkeys(surface.parameters() for surface in self.problem.structure.of(SiteTerm)):
            groups.append(np.array([place for place in site_places if space.free[place] in parameters], dtype=int))
        return [group for group in groups if len(group)]

    @cached_property
    def discrete(self) -> dict[int, DiscreteConstraint]:
        """The explored parameters that have a discrete prior, by their places."""
        constraints = self.problem.space.discrete
        return {place: constraint for place, constraint in constraints.items() if place in self.explored}

    def log_density(self, state: State | None) -> float:
        """Return the criterion at a state. An impossible one is None."""
        return -np.inf if state is None else self.criterion.log_density(self.problem, state)

    def evaluate(self, z: Array, auxiliary: Array, near: State | None = None, relaxed: bool = False) -> State | None:
        """Return the state at `z`, or None if it is impossible.

        It reuses what it can of a state `near` it. If `relaxed`, a discrete parameter may lie between its values.
        """
        if len(self.explored) and abs(z - self._default_start)[self.explored].max() > _FAR:
            return None
        try:
            values, log_prior = self.problem.space.decode(z, relaxed)
            if near is not None and len(self.cheap) and self.shares_factor(near, z, auxiliary):
                state = self.with_site_terms(near, z, values, log_prior)
            else:
                state = self.factorise(z, values, log_prior, auxiliary)
        except IndefiniteError as error:
            self.indefinite = error
            self.refusals += 1
            return None
        except (np.linalg.LinAlgError, ArithmeticError):
            return None
        return state if np.isfinite(self.log_density(state)) else None

    def require(self, z: Array, auxiliary: Array | None = None) -> State:
        """Return the state at a `z` that must be possible."""
        state = self.evaluate(z, self.first_auxiliary if auxiliary is None else auxiliary)
        if state is None:
            raise self.failure()
        return state

    def shares_factor(self, near: State, z: Array, auxiliary: Array) -> bool:
        """Whether `z` differs from a state only in parameters that need no new factorisation."""
        return near.auxiliary is auxiliary and bool((near.z == z)[self.costly].all())

    def failure(self) -> ValueError:
        """Return the error for a density that is nowhere finite."""
        return self.indefinite or ValueError(
            "The likelihood cannot be computed at the starting values: a covariance is singular there. Check "
            "that fixed values and priors suit the data's units, try covariance='exponential', or pass initial=."
        )

    def factorise(self, z: Array, values: Values, log_prior: float, auxiliary: Array) -> State:
        """Return the state at `z`, which has these `values`, from a new factorisation."""
        mean = self.problem.mean(values)
        conditional = Conditional(self.problem.system(values), self.problem.response - mean.shift, self.choice.solver)
        return State(z, values, log_prior, mean, auxiliary, conditional)

    def with_site_terms(self, near: State, z: Array, values: Values, log_prior: float) -> State:
        """Return it from the factorisation of a state `near` it."""
        conditional = near.conditional.with_site_terms(self.problem.site_terms(values, near.mean))
        return State(z, values, log_prior, near.mean, near.auxiliary, conditional, near.correction, near.restart)

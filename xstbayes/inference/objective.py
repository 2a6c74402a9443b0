"""The density of the hyperparameters, with everything Gaussian integrated out."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.linalg import IndefiniteError
from xstbayes.gaussian.solvers.choice import HELD_SITE_TERMS, Choice, choices
from xstbayes.gaussian.system import FieldTerm, Latent, SiteTerm
from xstbayes.inference.problem import Mean, Problem
from xstbayes.inference.pseudo_data.base import Approximated, Approximation, Unsettled
from xstbayes.inference.pseudo_data.latent_mode import LatentMode
from xstbayes.inference.pseudo_data.propagation import Propagation
from xstbayes.likelihoods.student import Student
from xstbayes.parallel import one_thread
from xstbayes.parameters.constraints import DiscreteConstraint
from xstbayes.parameters.parameter import Values

Criterion = Literal["posterior", "ml", "reml"]
# No posterior reaches this far from the start, on the unconstrained scale, and arithmetic fails there.
_FAR = 60.0
# An approximation takes about this many sweeps, each with these seconds of quadrature for a value.
_SWEEPS, _QUADRATURE_SECONDS = 2.5, 3e-7
# It also holds a few copies of a column for each site term and site.
_SITE_COLUMN_BYTES = 20
# With fewer values at a site, its pseudo-data depend too much on the site terms for those to move without them.
_FEWEST_AT_A_SITE = 3
# An entry of a field's covariance is held about four times: as a distance, itself, its root and that inverted.
_COVARIANCE_BYTES = 32
_UNSETTLED = (
    "The normal approximation to these values does not settle, as happens when a variance or a coefficient is "
    "extreme. Check that fixed values and priors suit the model's scale, and give firmer priors to what the data say "
    "little about."
)


@dataclass(frozen=True)
class State:
    """The system at `z`, conditioned on the data and on what they leave `hidden`."""

    z: Array
    values: Values
    log_prior: float
    mean: Mean
    hidden: Array
    conditional: Conditional
    correction: float = 0.0  # to the likelihood of pseudo-data
    restart: Array | None = None  # a better start for their approximation

    def signal(self, gamma: Array, latent: Latent) -> Array:
        """Return the (site, step) response less its error, given a draw of everything else."""
        return self.mean.shift + self.conditional.trend(gamma) + latent.signal


def _choices(problem: Problem, sampled: bool, may_estimate: bool) -> list[Choice]:
    system = problem.typical_system()
    if not len(problem.not_normal) or (sampled and problem.has_normal_errors):
        return choices(system, sampled, may_estimate)
    # Each value then has a variance of its own.
    options = choices(replace(system, nugget=np.ones(problem.response.shape)))
    if sampled:
        return options
    site_values = len(system.site_terms) * len(problem.response) * problem.response.size
    options = [
        replace(
            each,
            seconds=_SWEEPS
            * (each.solver.with_diagonal * each.seconds + _QUADRATURE_SECONDS * len(problem.not_normal)),
            bytes=each.bytes + _SITE_COLUMN_BYTES * site_values * (not each.solver.holds_site_terms),
        )
        for each in options
        if each.solver.with_diagonal
    ]
    return sorted(
        options,
        key=lambda each: each.seconds * (HELD_SITE_TERMS if site_values and each.solver.holds_site_terms else 1),
    )


def choose_solver(
    problem: Problem, solver: str | None = None, sampled: bool = False, may_estimate: bool = False, kriged: int = 0
) -> Choice:
    """Return the cheapest solver that fits in memory, or the one named. It may have to serve `kriged` variances."""
    sites, steps = problem.response.shape
    advice = (
        "Use model=stb.GPP(knots=100) or stb.SPDE() with a coarser mesh, set site_effect=False, or fit fewer steps."
    )
    fields = problem.structure.of(FieldTerm)
    squares = sum(len(each.variograms) * min(each.nodes.dense_weights, sites) ** 2 for each in fields)
    memory.require(_COVARIANCE_BYTES * squares, "The field's covariances", advice)
    options = _choices(problem, sampled, may_estimate)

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
    """A problem, a solver and what is to be explored.

    The density is conditioned on `hidden` values. If it is `sampled` by a chain, those are the values of the response
    at `drawn`, and then the quantiles of the weights at `weighted`. Otherwise they are where an `approximation` starts.
    A chain also moves the local parameters itself.
    """

    def __init__(
        self, problem: Problem, choice: Choice, criterion: Criterion = "posterior", sampled: bool = False
    ) -> None:
        self.problem, self.choice, self.criterion, self.sampled = problem, choice, criterion, sampled
        frame, space, none = problem.frame, problem.space, np.zeros(0, int)
        self.gaps = np.flatnonzero(~frame.observed) if choice.fills else none
        self.drawn = np.concatenate([self.gaps, problem.censored]) if sampled else none
        self.weighted = problem.not_normal if sampled and not problem.has_normal_errors else none
        self.approximation: type[Approximation] | None = None
        if len(problem.not_normal) and not sampled:
            has_mode = criterion != "posterior" and problem.structure.likelihood.family.link
            self.approximation = LatentMode if has_mode else Propagation
        #: The parameters that are explored through this density, and those of them that are cheap to move.
        self.explored = space.indices("field", "site") if sampled else space.indices("field", "site", "local")
        sparse = criterion != "posterior" or frame.count < _FEWEST_AT_A_SITE * len(frame.observed)
        dear = choice.solver.holds_site_terms or (self.approximation and sparse)
        self.cheap = none if dear else space.indices("site")
        self.costly = np.setdiff1d(np.arange(len(space.free)), self.cheap)
        self._centre = space.start()
        self.indefinite: IndefiniteError | None = None
        self.refusals = 0
        self._unsettled: Unsettled | None = None

    def with_costly_sites(self) -> "Objective":
        """Return the objective whose pseudo-data follow the site terms' parameters too."""
        changed = copy(self)
        changed.cheap = np.zeros(0, int)
        changed.costly = np.arange(len(self.problem.space.free))
        return changed

    def with_propagation(self) -> "Objective":
        """Return the objective whose pseudo-data match the latent terms' means and variances, and not their mode."""
        changed = copy(self)
        changed.approximation = Propagation
        changed.first_start = Propagation.first_start(self.problem)
        return changed

    @property
    def augments(self) -> bool:
        """Whether a chain has hidden values to draw."""
        return bool(len(self.drawn) or len(self.weighted))

    @property
    def is_rough(self) -> bool:
        """Whether the density has noise, from random probes or from iterations that stop early."""
        return not self.choice.solver.exact or self.approximation is Propagation

    @cached_property
    def first_start(self) -> Array:
        """The hidden values for any method but MCMC."""
        return self.approximation.first_start(self.problem) if self.approximation else np.zeros(0)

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
        return {place: each for place, each in self.problem.space.discrete.items() if place in self.explored}

    def density(self, state: State | None) -> float:
        """Return the log of the objective."""
        if state is None:
            return -np.inf
        if self.criterion == "ml":
            return state.conditional.profile_log_likelihood + state.correction
        if self.criterion == "posterior":
            return state.conditional.log_likelihood + state.correction + state.log_prior
        # An initial mean's column vanishes with ρ, so integrating it under a flat prior would be unbounded there.
        coefficients = self.problem.coefficients
        profiled = int((~coefficients.fixed[coefficients.terms :]).sum())
        return state.conditional.restricted_log_likelihood(profiled) + state.correction

    def _state(self, z: Array, values: Values, log_prior: float, hidden: Array) -> State:
        problem, solver = self.problem, self.choice.solver
        mean = problem.mean(values)
        if self.approximation:
            run = self.approximation(problem, values, solver, integrated=self.criterion != "ml").run
            found = run(hidden, precise=self.criterion != "posterior")
            return State(z, values, log_prior, mean, hidden, found.conditional, found.correction, found.restart)
        system = problem.system(values)
        if len(self.weighted):
            system = replace(system, nugget=self.weighted_nugget(values, hidden))
        system = system.filled() if self.choice.fills else system
        return State(
            z, values, log_prior, mean, hidden, Conditional(system, self.response(hidden) - mean.shift, solver)
        )

    def evaluate(self, z: Array, hidden: Array, near: State | None = None, relaxed: bool = False) -> State | None:
        """Return the state at `z`, or None if it is impossible. It reuses what it can of a state `near` it."""
        if len(self.explored) and abs(z - self._centre)[self.explored].max() > _FAR:
            return None
        try:
            values, log_prior = self.problem.space.decode(z, relaxed)
            if near is not None and len(self.cheap) and self.shares_factor(near, z, hidden):
                conditional = near.conditional.with_site_terms(self.problem.site_terms(values, near.mean))
                state = State(z, values, log_prior, near.mean, hidden, conditional, near.correction, near.restart)
            else:
                state = self._state(z, values, log_prior, hidden)
        except IndefiniteError as error:
            self.indefinite, self.refusals = error, self.refusals + 1
            return None
        except Unsettled as error:
            self._unsettled = error
            return None
        except (np.linalg.LinAlgError, ArithmeticError):
            return None
        return state if np.isfinite(self.density(state)) else None

    def shares_factor(self, near: State, z: Array, hidden: Array) -> bool:
        """Whether `z` differs from a state only in parameters that need no new factorisation."""
        return near.hidden is hidden and bool((near.z == z)[self.costly].all())

    def require(self, z: Array, hidden: Array | None = None) -> State:
        """Return the state at a `z` that must be possible."""
        state = self.evaluate(z, self.first_start if hidden is None else hidden)
        if state is None:
            raise self.failure()
        return state

    def failure(self) -> ValueError:
        """Return the error for a density that is nowhere finite."""
        if self._unsettled and not self.indefinite:
            return ValueError(_UNSETTLED)
        return self.indefinite or ValueError(
            "The likelihood cannot be computed at the starting values: a covariance is singular there. Check "
            "that fixed values and priors suit the data's units, try covariance='exponential', or pass initial=."
        )

    def response(self, hidden: Array) -> Array:
        """Return the response with its drawn values."""
        if not len(self.drawn):
            return self.problem.response
        response = self.problem.response.copy()
        response.flat[self.drawn] = hidden[: len(self.drawn)]
        return response

    def weighted_nugget(self, values: Values, hidden: Array) -> Array:
        """Return the (site, step) variance of Student's errors, given their weights."""
        family, weights = self.problem.family(values), np.ones(self.problem.response.shape)
        assert isinstance(family, Student)
        weights.flat[self.weighted] = family.weights_at(hidden[len(self.drawn) :])
        return family.nugget / weights

    def with_drawn(self, state: State, drawn: Array) -> State:
        """Return a state with other drawn values, which needs no new factorisation."""
        hidden = np.concatenate([drawn, state.hidden[len(drawn) :]])
        return replace(
            state, hidden=hidden, conditional=state.conditional.with_response(self.response(hidden) - state.mean.shift)
        )


def propagated(problem: Problem, values: Values) -> Approximated:
    """Return the pseudo-data and the cavities at one value of the hyperparameters."""
    approximation = Propagation(problem, values, choose_solver(problem).solver, integrated=True)
    try:
        with one_thread(), np.errstate(all="ignore"):
            return approximation.run(Propagation.first_start(problem), precise=False)
    except np.linalg.LinAlgError:
        raise ValueError(_UNSETTLED) from None


def conditioned(problem: Problem, values: Values, choice: Choice | None = None) -> Conditional:
    """Return the system at one value of the hyperparameters, given the data or their pseudo-data."""
    if len(problem.not_normal):
        return propagated(problem, values).conditional
    response = problem.response - problem.mean(values).shift
    return Conditional(problem.system(values), response, (choice or choose_solver(problem)).solver)

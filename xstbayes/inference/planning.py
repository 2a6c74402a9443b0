"""Settle how a fit will run: its method, its solver and its length. Only counts of operations decide."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from xstbayes.arguments import check_count
from xstbayes.inference.drawing.conditional_draws import drawing_seconds
from xstbayes.inference.laplace.costs import laplace_seconds
from xstbayes.inference.mcmc.lengths import mcmc_seconds
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.objective import LIKELIHOOD, RESTRICTED_LIKELIHOOD, Objective
from xstbayes.inference.optimise import maximum_likelihood
from xstbayes.inference.pseudo_data.objective import objective_for
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.problem import Problem

METHODS = ("mcmc", "laplace", "ml", "reml")
# Finite differences in more dimensions than this cost more than MCMC.
_MOST_HYPERPARAMETERS = 30
#: By default a Bayesian fit has so many chains, which R-hat compares. ML and REML have one.
CHAINS = 4
# By default ML and REML climb from so many starts, in case there are several peaks.
_STARTS = 3
# By default a fit takes MCMC if that is estimated at under this many seconds of one core.
_QUICK = 5.0
#: By default each chain has so many draws, outside MCMC.
DRAWS = 1000
# The Laplace method makes half as many where that saves these estimated seconds.
_WORTH_HALVING = 15.0
# A tile with fewer sites than this has no neighbourhood to krige from.
_FEWEST_IN_A_TILE = 5


@dataclass(frozen=True)
class FitOptions:
    """How the user asked to fit."""

    method: str | None = None
    draws: int | None = None
    warmup: int | None = None
    chains: int | None = None
    initial: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None
    starts: int | None = None
    solver: str | None = None
    tiles: bool | int | None = None

    def __post_init__(self) -> None:
        if self.solver == "iterative":
            # A release had this solver, for Laplace fits of large networks. Tiles, or an exact solver, do its work.
            object.__setattr__(self, "solver", None)
            object.__setattr__(self, "method", self.method or "laplace")
        if self.method not in (None, *METHODS):
            raise ValueError(f"Unknown method {self.method!r}. Choose from {list(METHODS)}, or leave it out.")
        for name, least in (("draws", 1), ("warmup", 0), ("chains", 1), ("starts", 1)):
            check_count(name, getattr(self, name), least)
        if self.starts is not None and not self.maximises:
            raise ValueError("starts= is for method='ml' or 'reml'. Use chains= and initial= otherwise.")
        if not all(isinstance(values, Mapping) for values in self.initials):
            raise TypeError("initial must be a dict of values, or a list of them with one for each chain or start.")
        self._check_tiles()

    def _check_tiles(self) -> None:
        if self.tiles is None or self.tiles is False:
            return
        if self.tiles is not True and not (isinstance(self.tiles, Integral) and self.tiles >= _FEWEST_IN_A_TILE):
            raise ValueError(
                f"tiles must be True, False, None, or about how many sites a tile has, from {_FEWEST_IN_A_TILE}; not "
                f"{self.tiles!r}."
            )
        if not self.allows_tiles:
            raise ValueError(
                "Tiles take the Laplace method, and each chooses its own solver. Leave method=, warmup= and solver= "
                "out, or leave tiles= out."
            )

    @property
    def allows_tiles(self) -> bool:
        return self.method in (None, "laplace") and self.warmup is None and self.solver is None

    @property
    def maximises(self) -> bool:
        return self.method in ("ml", "reml")

    @property
    def initials(self) -> list[Any]:
        if self.initial is None:
            return []
        return list(self.initial) if isinstance(self.initial, list | tuple) else [self.initial]


@dataclass(frozen=True)
class Plan:
    """A method that can take the model, with every default filled in."""

    method: str
    objective: Objective
    chains: int
    draws: int | None  # None lets MCMC run until it converges
    starts: int
    seconds: float  # estimated, on one core
    fallback: "Plan | None" = None  # what takes over from default MCMC if its chains mix slowly


def _chains(options: FitOptions) -> int:
    return options.chains or (1 if options.maximises else CHAINS)


def _starts(options: FitOptions) -> int:
    return options.starts or len(options.initials) or _STARTS


def _mcmc_plan(labelled: LabelledProblem, options: FitOptions) -> Plan:
    problem = labelled.problem
    if problem.structure.likelihood.family.link:
        raise ValueError(
            f"family={labelled.spec.family!r} has no MCMC: only 'gaussian' and 'student' have. Leave method= and "
            "warmup= out, or use method='ml'."
        )
    posterior = AugmentedPosterior(problem, choose_solver(problem, options.solver, sampled=True))
    seconds = mcmc_seconds(posterior, _chains(options), options.draws, options.warmup)
    return Plan("mcmc", posterior, _chains(options), options.draws, _starts(options), seconds)


def _laplace_plan(problem: Problem, options: FitOptions) -> Plan:
    choice = choose_solver(problem, options.solver, moves_sites=True)
    objective = objective_for(problem, choice)
    chains = _chains(options)
    saved_by_halving = drawing_seconds(objective, chains * DRAWS) - drawing_seconds(objective, chains * DRAWS // 2)
    default_draws = DRAWS // 2 if saved_by_halving > _WORTH_HALVING else DRAWS
    draws = options.draws or default_draws
    seconds = laplace_seconds(objective, chains * draws)
    return Plan("laplace", objective, chains, draws, _starts(options), seconds)


def _maximising_plan(problem: Problem, options: FitOptions, method: str) -> Plan:
    criterion = LIKELIHOOD if method == "ml" else RESTRICTED_LIKELIHOOD
    objective = objective_for(problem, choose_solver(problem, options.solver), criterion)
    draws = options.draws or DRAWS
    seconds = maximum_likelihood.maximum_seconds(objective, _starts(options), _chains(options) * draws)
    return Plan(method, objective, _chains(options), draws, _starts(options), seconds)


def check_few_hyperparameters(labelled: LabelledProblem, method: str) -> None:
    """Refuse a model that only MCMC can explore."""
    space = labelled.problem.space
    if not space.wishart and len(space.free) <= _MOST_HYPERPARAMETERS:
        return
    if labelled.structure.likelihood.family.link:
        advice = f"family={labelled.spec.family!r} has no MCMC, so use another model."
    else:
        advice = "Use method='mcmc'."
    raise ValueError(
        f"method={method!r} takes up to {_MOST_HYPERPARAMETERS} hyperparameters and no free "
        f"step_covariance, and {labelled.model} has {len(space.free)} here. {advice}"
    )


def _plan_for(labelled: LabelledProblem, options: FitOptions, method: str) -> Plan:
    if method == "mcmc":
        return _mcmc_plan(labelled, options)
    check_few_hyperparameters(labelled, method)
    if method == "laplace":
        return _laplace_plan(labelled.problem, options)
    return _maximising_plan(labelled.problem, options, method)


def plan(labelled: LabelledProblem, options: FitOptions) -> Plan:
    """Return the plan for the method asked for. The default is MCMC if it is quick, or the quicker of the two."""
    if options.method is not None:
        return _plan_for(labelled, options, options.method)
    # Only MCMC has a warm-up, so to ask for one is to ask for MCMC.
    methods = ("mcmc", "laplace") if options.warmup is None else ("mcmc",)
    plans = []
    refusals = []
    for method in methods:
        try:
            plans.append(_plan_for(labelled, options, method))
        except (ValueError, MemoryError) as refusal:
            refusals.append(refusal)
    if not plans:
        # That a link has no MCMC is no news to a user who did not ask for it.
        raise refusals[-1] if labelled.structure.likelihood.family.link else refusals[0]
    if len(plans) == 1:
        return plans[0]
    mcmc, laplace = plans
    if mcmc.seconds > max(_QUICK, laplace.seconds):
        return laplace
    return replace(mcmc, fallback=laplace)

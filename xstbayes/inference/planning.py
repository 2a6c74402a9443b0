"""Settle how a fit will run: its method, its solver and its length. Only counts of operations decide."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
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
from xstbayes.models.gpp import GPP
from xstbayes.problem.labelled import LabelledProblem, prepare_problem

METHODS = ("mcmc", "laplace", "ml", "reml")
# Finite differences in more dimensions than this cost more than MCMC.
_MOST_HYPERPARAMETERS = 30
# By default: the chains, which ML and REML do without, and their starts.
CHAINS, _STARTS = 4, 3
# By default a fit takes MCMC if that is estimated at under this many seconds of one core.
_QUICK = 8.0
# A fit that is estimated to take longer than this says so.
_LONG = 60.0
# Advice must cut the time to this share.
_WORTH_SAYING = 0.6
# A predictive process on so many knots is advised where it would halve the nodes.
_FEW_KNOTS = 100
# Draws for each chain, and half as many where that saves these estimated seconds.
_DRAWS, _WORTH_HALVING = 1000, 15.0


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

    def __post_init__(self) -> None:
        if self.method not in (None, *METHODS):
            raise ValueError(f"Unknown method {self.method!r}. Choose from {list(METHODS)}, or leave it out.")
        for name, least in (("draws", 1), ("warmup", 0), ("chains", 1), ("starts", 1)):
            check_count(name, getattr(self, name), least)
        if self.starts is not None and not self.maximises:
            raise ValueError("starts= is for method='ml' or 'reml'. Use chains= and initial= otherwise.")
        if not all(isinstance(each, Mapping) for each in self.initials):
            raise TypeError("initial must be a dict of values, or a list of them with one for each chain or start.")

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


def _plan_for(labelled: LabelledProblem, options: FitOptions, method: str) -> Plan:
    problem = labelled.problem
    starts = options.starts or len(options.initials) or _STARTS
    chains = options.chains or (1 if options.maximises else CHAINS)
    if method == "mcmc":
        if problem.structure.likelihood.family.link:
            raise ValueError(
                f"family={labelled.spec.family!r} has no MCMC: only 'gaussian' and 'student' have. Leave method= and "
                "warmup= out, or use method='ml'."
            )
        posterior = AugmentedPosterior(problem, choose_solver(problem, options.solver, sampled=True))
        seconds = mcmc_seconds(posterior, chains, options.draws, options.warmup)
        return Plan(method, posterior, chains, options.draws, starts, seconds)
    if problem.space.wishart or len(problem.space.free) > _MOST_HYPERPARAMETERS:
        has_mcmc = not problem.structure.likelihood.family.link
        raise ValueError(
            f"method={method!r} takes up to {_MOST_HYPERPARAMETERS} hyperparameters and no free "
            f"step_covariance, and {labelled.model} has {len(problem.space.free)} here. "
            + (
                "Use method='mcmc'."
                if has_mcmc
                else f"family={labelled.spec.family!r} has no MCMC, so use another model."
            )
        )
    if options.maximises:
        objective = objective_for(
            problem, choose_solver(problem, options.solver), LIKELIHOOD if method == "ml" else RESTRICTED_LIKELIHOOD
        )
        draws = options.draws or _DRAWS
        seconds = maximum_likelihood.maximum_seconds(objective, starts, chains * draws)
        return Plan(method, objective, chains, draws, starts, seconds)
    # Only an emulator can be corrected for an estimated likelihood, and none follows a discrete prior.
    objective = objective_for(problem, choose_solver(problem, options.solver, may_estimate=not problem.space.discrete))
    saved = drawing_seconds(objective, chains * _DRAWS) - drawing_seconds(objective, chains * _DRAWS // 2)
    draws = options.draws or (_DRAWS // 2 if saved > _WORTH_HALVING else _DRAWS)
    return Plan(method, objective, chains, draws, starts, laplace_seconds(objective, chains * draws))


def plan(labelled: LabelledProblem, options: FitOptions) -> Plan:
    """Return the plan for the method asked for. By default that is MCMC where it is quick, and otherwise Laplace."""
    if options.method is not None:
        return _plan_for(labelled, options, options.method)
    plans, refusals = [], []
    # Only MCMC has a warm-up, so to ask for one is to ask for MCMC.
    for method in ("mcmc", "laplace") if options.warmup is None else ("mcmc",):
        try:
            plans.append(_plan_for(labelled, options, method))
        except (ValueError, MemoryError) as refusal:
            refusals.append(refusal)
        if plans and plans[0].seconds <= _QUICK:
            break
    if not plans:
        raise refusals[-1 if labelled.structure.likelihood.family.link else 0]
    return min(plans, key=lambda each: each.seconds)


def _duration(seconds: float) -> str:
    minutes = max(round(seconds / 60), 1)
    return f"{round(minutes / 60)} hours" if minutes > 120 else f"{minutes} minute{'s' * (minutes > 1)}"


def _quicker(labelled: LabelledProblem, options: FitOptions, own: Plan) -> list[str]:
    """Return what would shorten a fit."""
    problem, advice = labelled.problem, []
    default = plan(labelled, FitOptions())
    if default.seconds < _WORTH_SAYING * own.seconds and not labelled.spec.flat:
        advice.append(f"method={default.method!r} with the other options at their defaults")
    if labelled.spec.flat and own.starts > 1:
        advice.append("starts=1")
    simpler = {}
    if "site_sill" in problem.space.priors:
        simpler["the same model with site_effect=False"] = replace(labelled.model, site_effect=False)
    if max(map(len, problem.structure.nodes)) > 2 * _FEW_KNOTS:
        simpler[f"model=stb.GPP(knots={_FEW_KNOTS}, site_effect=False)"] = GPP(knots=_FEW_KNOTS, site_effect=False)
    for words, model in simpler.items():
        with suppress(ValueError, MemoryError):  # the priors may name parameters that it lacks
            other = prepare_problem(labelled.data, replace(labelled.spec, model=model))
            if plan(other, replace(options, method=own.method)).seconds < _WORTH_SAYING * own.seconds:
                advice.append(words)
    if len(problem.censored):
        advice.append("no censor=")
    return [*advice, "fewer sites or steps"]


def announce(labelled: LabelledProblem, options: FitOptions, own: Plan, workers: int, fits: int = 1) -> None:
    """Say so if `fits` such fits will take over a minute. It goes to the logger "xstbayes", and so to stderr."""
    if (seconds := fits * own.seconds / workers) > _LONG:
        logging.getLogger("xstbayes").warning(
            f"{'This fit' if fits == 1 else f'These {fits} fits'} will take about {_duration(seconds)} on {workers} "
            f"core{'s' * (workers > 1)} (method {own.method!r}, solver {own.objective.choice.solver.name!r}). "
            f"Quicker: {'; '.join(_quicker(labelled, options, own))}."
        )

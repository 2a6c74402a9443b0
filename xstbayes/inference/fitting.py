"""Fit a prepared problem. A `Route` says how, and `fit` does what every route needs around it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.arguments import settle_seed
from xstbayes.data.clock import as_numbers
from xstbayes.hashing import digest
from xstbayes.inference.conditioning import propagated
from xstbayes.inference.journal import Journal
from xstbayes.inference.laplace import integration
from xstbayes.inference.mcmc import sampler
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.notice import announce, revise, work_due
from xstbayes.inference.optimise import maximum_likelihood
from xstbayes.inference.planning import FitOptions, Plan, plan
from xstbayes.inference.progress import Progress
from xstbayes.inference.solver_choice import HELD_AT_ONCE
from xstbayes.parallel import Workers, one_thread
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.screening import check_separation
from xstbayes.results import archive
from xstbayes.results.draws import ChainDraws
from xstbayes.results.identification import check_parts
from xstbayes.results.labelling import label_draws
from xstbayes.results.outcome import Outcome
from xstbayes.storage.names import VERSION

#: Unfinished work is only resumed by the version of the methods that began it.
METHODS_VERSION = 7
# Outside MCMC, few batches have more tasks than this.
_MOST_TASKS = 8


def _job(labelled: LabelledProblem, options: FitOptions, seed: int) -> dict[str, Any]:
    """Return what decides a fit's draws. Saved work is only resumed by the same job."""
    problem = labelled.problem
    specification, groups = archive.encode_options(labelled)
    arrays = [problem.response, problem.frame.observed, problem.features, problem.censored]
    arrays += [labelled.places.xy, *labelled.sites.heights.values()]
    return {
        "data": digest(*arrays, as_numbers(labelled.points.dates), labelled.points.data["site"].values.tolist()),
        "model": digest(specification, *(nodes.where.xy for nodes in labelled.structure.nodes), list(groups)),
        "options": digest(options),
        "seed": seed,
        VERSION: METHODS_VERSION,
    }


def _given_starts(labelled: LabelledProblem, options: FitOptions) -> list[Array]:
    """Return each of the user's starting values as a point `z`. The coefficients are integrated out, and need none."""
    problem = labelled.problem
    coefficients = {name for parameter in problem.coefficients.parameters for name in parameter.spellings()}
    starts = []
    for initial in options.initials:
        by_key = labelled.spec.priors_by_key(initial)
        starts.append(problem.space.start({key: value for key, value in by_key.items() if key not in coefficients}))
    return starts


def _open_checkpoint(store: Any, job: dict[str, Any], overwrite: bool) -> Any:
    if store is None:
        return None
    from xstbayes.storage.checkpoints import Checkpoint  # Zarr is slow to import

    return Checkpoint(store, job, overwrite)


@dataclass(frozen=True)
class _Run:
    """What a method made."""

    plan: Plan
    draws: ChainDraws
    facts: dict[str, Any]
    optimum: xr.Dataset | None = None  # under ML or REML, the report of the maximum


def _run(chosen: Plan, journal: Journal, starts: list[Array], warmup: int | None, seed: int) -> _Run:
    objective = chosen.objective
    if isinstance(objective, AugmentedPosterior):
        patience = max(chosen.seconds, chosen.fallback.seconds) if chosen.fallback else math.inf
        sampled = sampler.sample(objective, journal, starts, chosen.chains, chosen.draws, warmup, seed, patience)
        if sampled:
            return _Run(chosen, *sampled)
        assert chosen.fallback is not None
        journal.workers.share(chosen.fallback.objective)
        return _run(chosen.fallback, journal, starts, warmup, seed)

    assert chosen.draws is not None
    if chosen.method == "laplace":
        draws, facts = integration.integrate(objective, journal, starts, chosen.chains, chosen.draws, seed)
        return _Run(chosen, draws, facts | {"factorisations": journal.factorisations})
    maximum = maximum_likelihood.maximise(objective, journal, starts, chosen.starts, chosen.chains, chosen.draws, seed)
    return _Run(chosen, *maximum)


def _with_error_of_the_fields(outcome: Outcome) -> Outcome:
    """With nothing to estimate, the error that is left is that the fields are drawn as normals."""
    problem = outcome.labelled.problem
    if outcome.facts.get("approximation_error") != 0 or not len(problem.not_normal):
        return outcome
    error = propagated(problem, outcome.typical()).error
    return replace(outcome, facts=outcome.facts | {"approximation_error": error})


class Route(ABC):
    """One way to fit a problem, with every default filled in."""

    method: str
    chains: int
    seconds: float  # estimated, on one core
    bytes: float  # that one worker holds
    tiles: int | bool = False  # the sites in a tile, if it has tiles

    def __init__(self, labelled: LabelledProblem, options: FitOptions) -> None:
        self.labelled = labelled
        self.options = options

    @abstractmethod
    def workers(self) -> Workers:
        """Return the workers that suit it."""

    @abstractmethod
    def announce(self, workers: int, fits: int = 1) -> None:
        """Say how long so many such fits will take."""

    @abstractmethod
    def run(self, journal: Journal, starts: list[Array], seed: int) -> Outcome:
        """Make the draws. The search for the peaks tries the user's `starts` too."""


class ExactRoute(Route):
    """A fit of the whole network at once. If it is long, its notice starts with any `other_advice`."""

    def __init__(self, labelled: LabelledProblem, options: FitOptions, other_advice: Sequence[str] = ()) -> None:
        super().__init__(labelled, options)
        self._plan = plan(labelled, options)
        self._other_advice = other_advice
        self.method = self._plan.method
        self.chains = self._plan.chains
        self.seconds = self._plan.seconds
        self.bytes = HELD_AT_ONCE * self._plan.objective.choice.bytes

    def workers(self) -> Workers:
        tasks = self.chains if self.method == "mcmc" else _MOST_TASKS
        return Workers(self._plan.objective, tasks, self.seconds, self.bytes)

    def announce(self, workers: int, fits: int = 1) -> None:
        announce(self.labelled, self.options, self._plan, workers, fits, self._other_advice)

    def run(self, journal: Journal, starts: list[Array], seed: int) -> Outcome:
        for nodes in self.labelled.structure.nodes:
            nodes.prepare()
        run = _run(self._plan, journal, starts, self.options.warmup, seed)
        facts = run.facts | {"method": run.plan.method, "seed": seed, "solver": run.plan.objective.choice.solver.name}
        return _with_error_of_the_fields(label_draws(self.labelled, run.draws, facts, run.optimum))


def fit(route: Route, seed: int | None, store: Any = None, overwrite: bool = False, progress: bool = False) -> Outcome:
    """Fit a model. With a `store`, progress is saved there, and an unfinished fit goes on."""
    labelled = route.labelled
    seed = settle_seed(seed, store)
    check_separation(labelled)
    starts = _given_starts(labelled, route.options)
    job = _job(labelled, replace(route.options, tiles=route.tiles), seed)
    checkpoint = _open_checkpoint(store, job, overwrite)
    workers = route.workers()
    if not workers.nested:
        route.announce(workers.count)

    say_again = None if workers.nested else partial(revise, workers.count)
    work = Progress(route.seconds, progress, say_again, work_due(workers.count))
    with closing(work), one_thread(), np.errstate(all="ignore"):
        outcome = route.run(Journal(workers, checkpoint, work), starts, seed)
    outcome = replace(outcome, facts=outcome.facts | {"id": digest(job)})
    if checkpoint:
        checkpoint.finish(archive.to_tree(outcome))
    check_parts(outcome)
    return outcome

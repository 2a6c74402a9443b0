"""Fit a prepared problem by one of the methods."""

import math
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
from xstbayes.inference.notice import announce, revise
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


def _workers_for(chosen: Plan) -> Workers:
    tasks = chosen.chains if chosen.method == "mcmc" else _MOST_TASKS
    return Workers(chosen.objective, tasks, chosen.seconds, HELD_AT_ONCE * chosen.objective.choice.bytes)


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


def fit(
    labelled: LabelledProblem,
    options: FitOptions,
    seed: int | None,
    store: Any = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Outcome:
    """Fit a model. With a `store`, progress is saved there, and an unfinished fit goes on."""
    seed = settle_seed(seed, store)
    chosen = plan(labelled, options)
    check_separation(labelled)
    starts = _given_starts(labelled, options)
    job = _job(labelled, options, seed)
    checkpoint = _open_checkpoint(store, job, overwrite)
    workers = _workers_for(chosen)
    if not workers.nested:
        announce(labelled, options, chosen, workers.count)

    work = Progress(chosen.seconds, progress, revise=None if workers.nested else partial(revise, workers.count))
    with closing(work), one_thread(), np.errstate(all="ignore"):
        run = _run(chosen, Journal(workers, checkpoint, work), starts, options.warmup, seed)

    solver = run.plan.objective.choice.solver
    facts = run.facts | {"method": run.plan.method, "seed": seed, "solver": solver.name, "id": digest(job)}
    outcome = _with_error_of_the_fields(label_draws(labelled, run.draws, facts, run.optimum))
    if checkpoint:
        checkpoint.finish(archive.to_tree(outcome))
    check_parts(outcome)
    return outcome

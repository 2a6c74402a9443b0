"""Fit a prepared problem by one of the methods."""

from contextlib import closing
from typing import Any

import numpy as np

from xstbayes.arguments import settle_seed
from xstbayes.data.clock import as_numbers
from xstbayes.hashing import digest
from xstbayes.inference.conditioning import propagated
from xstbayes.inference.journal import Journal
from xstbayes.inference.laplace import integration
from xstbayes.inference.mcmc import sampler
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.optimise import maximum_likelihood
from xstbayes.inference.planning import FitOptions, announce, plan
from xstbayes.parallel import Workers, one_thread
from xstbayes.problem.labelled import LabelledProblem, Specification
from xstbayes.problem.screening import check_separation, prepare_checked
from xstbayes.results import archive
from xstbayes.results.identification import check_parts
from xstbayes.results.outcome import Outcome, label_draws
from xstbayes.storage.names import VERSION

__all__ = ["FitOptions", "Specification", "fit", "prepare_checked"]

#: Unfinished work is only resumed by the version of the methods that began it.
METHODS_VERSION = 6
# Outside MCMC, few batches have more tasks than this.
_MOST_TASKS = 8


def _job(labelled: LabelledProblem, options: FitOptions, seed: int) -> dict[str, Any]:
    problem, (spec, groups) = labelled.problem, archive.encode_options(labelled)
    arrays = [problem.response, problem.frame.observed, problem.features, problem.censored]
    arrays += [labelled.places.xy, *labelled.sites.heights.values()]
    return {
        "data": digest(*arrays, as_numbers(labelled.points.dates), labelled.points.data["site"].values.tolist()),
        "model": digest(spec, *(each.where.xy for each in labelled.structure.nodes), list(groups)),
        "options": digest(options),
        "seed": seed,
        VERSION: METHODS_VERSION,
    }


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
    chosen, space = plan(labelled, options), labelled.problem.space
    check_separation(labelled)
    # The coefficients are integrated out, so they need no starting values.
    linear = {name for each in labelled.problem.coefficients.parameters for name in each.spellings()}
    given = [
        space.start({k: v for k, v in labelled.spec.priors_by_key(each).items() if k not in linear})
        for each in options.initials
    ]
    job, checkpoint = _job(labelled, options, seed), None
    if store is not None:
        from xstbayes.storage.checkpoints import Checkpoint

        checkpoint = Checkpoint(store, job, overwrite)

    objective, chains, draws, optimum = chosen.objective, chosen.chains, chosen.draws, None
    workers = Workers(
        objective, chains if chosen.method == "mcmc" else _MOST_TASKS, chosen.seconds, 2 * objective.choice.bytes
    )
    if not workers.nested:
        announce(labelled, options, chosen, workers.count)
    with closing(Journal(workers, checkpoint, progress)) as journal, one_thread(), np.errstate(all="ignore"):
        if chosen.method == "mcmc" or draws is None:
            assert isinstance(objective, AugmentedPosterior)
            sample, facts = sampler.sample(objective, journal, given, chains, draws, options.warmup, seed)
        elif chosen.method == "laplace":
            sample, facts = integration.integrate(objective, journal, given, chains, draws, seed)
            facts["factorisations"] = journal.factorisations
        else:
            sample, facts, optimum = maximum_likelihood.maximise(
                objective, journal, given, chosen.starts, chains, draws, seed
            )
    facts |= {"method": chosen.method, "seed": seed, "solver": objective.choice.solver.name, "id": digest(job)}
    outcome = label_draws(labelled, sample, facts, optimum)
    if facts.get("approximation_error") == 0 and len(labelled.problem.not_normal):
        # With nothing to estimate, what is left is that the fields are drawn as normals.
        facts["approximation_error"] = propagated(labelled.problem, outcome.typical()).error
    if checkpoint:
        checkpoint.finish(archive.to_tree(outcome))
    check_parts(outcome)
    return outcome

"""Fit a prepared problem by one of the methods."""

import hashlib
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xstbayes.data.clock import as_numbers
from xstbayes.inference import archive, laplace, likelihood, mcmc
from xstbayes.inference.journal import Journal
from xstbayes.inference.result import Fitted, assemble
from xstbayes.inference.target import Target, choose
from xstbayes.models.setup import Options, Setup, prepare, spelt_out
from xstbayes.parallel import Workers

METHODS = ("mcmc", "laplace", "ml", "reml")
_MOST_HYPERPARAMETERS = 30


def check_count(name: str, value: Any, least: int) -> None:
    """Raise unless `value` is None or a whole number of at least `least`."""
    if value is not None and (isinstance(value, bool) or not isinstance(value, Integral) or value < least):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def settle_seed(seed: int | None, store: Any = None) -> int:
    """Return `seed`; or that of the unfinished job in `store`; or a new one."""
    check_count("seed", seed, 0)
    if seed is None and store is not None:
        from xstbayes.storage.stores import unfinished_job

        seed = (unfinished_job(store) or {}).get("seed")
    return secrets.randbits(32) if seed is None else int(seed)


def digest(*parts: Any) -> str:
    """Return a short hash of arrays and text."""
    total = hashlib.sha256()
    for part in parts:
        total.update(
            np.ascontiguousarray(part).data if isinstance(part, np.ndarray) and part.size else repr(part).encode()
        )
    return total.hexdigest()[:16]


@dataclass(frozen=True)
class Run:
    """How to fit."""

    method: str = "mcmc"
    draws: int | None = None
    warmup: int | None = None
    chains: int | None = None
    initial: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None
    starts: int | None = None
    solver: str | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"Unknown method {self.method!r}. Choose from {list(METHODS)}.")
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
        return (
            []
            if self.initial is None
            else list(self.initial)
            if isinstance(self.initial, list | tuple)
            else [self.initial]
        )


def target_for(setup: Setup, run: Run) -> Target:
    """Return the target, having checked that the method can take the model."""
    problem, sampled = setup.problem, run.method == "mcmc"
    if not sampled:
        if setup.options.censor is not None:
            raise ValueError(f"censor= needs method='mcmc', which draws the censored values. {run.method!r} cannot.")
        if problem.space.wishart or len(problem.space.free) > _MOST_HYPERPARAMETERS:
            raise ValueError(
                f"method={run.method!r} takes up to {_MOST_HYPERPARAMETERS} hyperparameters and no free "
                f"step_covariance, and {setup.model} has {len(problem.space.free)} here. Use method='mcmc'."
            )
    objective: Any = run.method if run.maximises else "posterior"
    return Target(problem, choose(problem, sampled, run.solver), objective, stepwise=sampled)


def _job(setup: Setup, run: Run, seed: int) -> dict[str, Any]:
    problem, (options, groups) = setup.problem, archive.describe(setup)
    arrays = problem.response, problem.frame.observed, problem.features, problem.censored, setup.places.xy
    return {
        "data": digest(*arrays, as_numbers(setup.points.dates), setup.points.data["site"].values.tolist()),
        "model": digest(options, problem.structure.support.nodes, list(groups)),
        "options": digest(run),
        "seed": seed,
    }


def fit(
    ds: xr.Dataset,
    options: Options,
    run: Run,
    seed: int | None,
    store: Any = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Fitted:
    """Fit a model. With a `store`, progress is saved there, and an unfinished fit goes on."""
    seed, setup = settle_seed(seed, store), prepare(ds, options)
    target, space = target_for(setup, run), setup.problem.space
    # The coefficients are integrated out, so they need no starting values.
    linear = {name for each in setup.problem.coefficients.parameters for name, _ in each.spellings()}
    given = [space.start({k: v for k, v in spelt_out(each).items() if k not in linear}) for each in run.initials]
    job, checkpoint = _job(setup, run, seed), None
    if store is not None:
        from xstbayes.storage.checkpoints import Checkpoint

        checkpoint = Checkpoint(store, job, overwrite)

    chains, draws = run.chains or (4 if run.method == "mcmc" else 1), run.draws or 1000
    if run.method == "mcmc":
        tasks, seconds = chains, mcmc.sweep_seconds(target) * chains * (draws + (run.warmup or 200))
    else:
        tasks, seconds = 4, target.choice.seconds * 600
    journal = Journal(Workers(target, tasks, seconds, 2 * target.choice.bytes), checkpoint, progress)
    optimum = None
    try:
        if run.method == "mcmc":
            arrays, facts = mcmc.sample(target, journal, given, chains, run.draws, run.warmup, seed)
        elif run.method == "laplace":
            arrays, facts = laplace.integrate(target, journal, given, chains, draws, seed)
        else:
            starts = run.starts or len(given) or 3
            arrays, facts, optimum = likelihood.maximise(target, journal, given, starts, chains, draws, seed)
    finally:
        journal.close()
    facts |= {"method": run.method, "seed": seed, "solver": target.choice.solver.__name__.lower(), "id": digest(job)}
    fitted = assemble(setup, arrays, facts, optimum)
    if checkpoint:
        checkpoint.finish(archive.to_tree(fitted))
    return fitted

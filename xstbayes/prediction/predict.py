"""Build a lazy prediction, and write it to a store.

`_build` checks all that it can and lays out the graph, but draws nothing:

1. It reads the request, the target and any regions.
2. It makes the job, which is what every task shares. `drawing/task.py` has what a task does with it.
3. It cuts the places and the draws into blocks, and adds a task for each pair of those.
4. It labels the tasks' results.

A store also records the prediction's identity, so that a job that was interrupted is only resumed by the same job.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef
from dask.tokenize import tokenize

from xstbayes import _private
from xstbayes._types import Array
from xstbayes.arguments import check_count, settle_seed
from xstbayes.components.structure import ModelStructure
from xstbayes.data import clock
from xstbayes.data.conventions import conforming
from xstbayes.data.layout import TIME_DIMS
from xstbayes.hashing import digest
from xstbayes.inference.fitting import METHODS_VERSION
from xstbayes.prediction.aggregates import Aggregate, AppliedAggregate, apply_to_responses
from xstbayes.prediction.drawing.blended import drawer_for
from xstbayes.prediction.drawing.measured import Measured
from xstbayes.prediction.drawing.recipe import Recipe
from xstbayes.prediction.drawing.regional_means import join_regions, sum_block
from xstbayes.prediction.drawing.task import PredictionJob, predict_block
from xstbayes.prediction.graph.assembly import BlockNumber, Graph, Output, arranged
from xstbayes.prediction.graph.chunking import choose_chunks, places_at_once, regular_chunks
from xstbayes.prediction.graph.tile_tasks import draw_tasks_for
from xstbayes.prediction.targets.areas import Areas, read_areas
from xstbayes.prediction.targets.needs import Needs
from xstbayes.prediction.targets.reader import BlockReader
from xstbayes.prediction.targets.target import Targets, read_targets
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.results.outcome import Outcome
from xstbayes.storage.names import VERSION
from xstbayes.tiling.network import largest_problem


@dataclass(frozen=True)
class Request:
    """The arguments of `Fit.predict` that decide the values."""

    aggregate: Any = None
    keep_draws: bool | None = None
    latent: bool = False
    joint: bool = False
    regions: Any = None
    weights: str | None = None
    draws: int | None = None
    keep_observed: bool = False
    lenient: bool = False  # whether the target is held-out data, whose gaps nobody asks for


@dataclass(frozen=True)
class _LazyPrediction:
    """A prediction that is not yet computed, with what a store needs to resume it."""

    result: xr.Dataset
    identity: dict[str, Any]  # whatever decides the values, but for those of the `inputs`
    inputs: list[xr.Variable]  # the target's lazy variables


def predict(
    outcome: Outcome,
    target: Any,
    request: Request,
    seed: int | None = None,
    chunks: Any = None,
    store: Any = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Return a lazy prediction, or with a `store` compute it into that and return the store opened."""
    seed = settle_seed(seed, store)
    if store is None:
        return _build(outcome, target, request, seed, chunks).result
    from xstbayes.storage.blocks import write_blocks
    from xstbayes.storage.drafts import unfinished_job

    prediction = _build(outcome, target, request, seed, chunks)
    unfinished = unfinished_job(store) or {}
    is_resumed = all(unfinished.get(key) == value for key, value in prediction.identity.items())
    if is_resumed:
        # The chunks that are done only count if the others are cut in the same way.
        stored_sizes = {dim: size for dim, size in unfinished["chunks"].items() if dim != "region"}
        if any(prediction.result.chunksizes[dim][0] != size for dim, size in stored_sizes.items()):
            prediction = _build(outcome, target, request, seed, stored_sizes)
    with warnings.catch_warnings():
        # The graph is as large as the posterior, which it holds once.
        warnings.filterwarnings("ignore", "Sending large graph")
        return write_blocks(prediction.result, store, prediction.identity, overwrite, prediction.inputs)


def _build(outcome: Outcome, target: Any, request: Request, seed: int, chunks: Any) -> _LazyPrediction:
    labelled = outcome.labelled
    structure = labelled.structure

    # 1. What is asked for.
    _check_request(request)
    draws = request.draws or outcome.default_draws
    aggregates = apply_to_responses(request.aggregate, list(labelled.responses))
    keeps_draws = _keeps_draws(labelled, request, aggregates)
    needs = Needs.of_draws(labelled, request.latent, request.weights)
    targets = read_targets(outcome, target, needs, is_held_out=request.lenient)
    _check_aggregates(labelled, targets, aggregates)
    areas = None if request.regions is None else read_areas(targets, request.regions)
    wanted = areas.covered if areas else targets.inside

    # 2. The job. A mean over a region needs joint draws.
    jointly = wanted if request.joint or areas else None
    measured = None if request.latent else Measured.of(labelled, targets, stand=request.keep_observed)
    recipe = Recipe.of(outcome, targets, seed, jointly, not request.latent, measured)
    solved = largest_problem(outcome).structure
    job = PredictionJob(
        recipe=recipe,
        reader=BlockReader.of(labelled, targets, measured.standing if measured else None),
        make_drawer=drawer_for,
        transforms=labelled.transforms,
        kept_responses=list(labelled.responses) if keeps_draws else [],
        aggregates=aggregates,
        places_at_once=places_at_once(solved, targets, recipe.together is not None),
        weights=request.weights,
    )

    # 3. The tasks.
    sizes = _chunk_sizes(job, solved, targets, areas, draws, chunks)
    identity = {
        "fit": outcome.facts["id"],
        "target": _target_digest(targets),
        "seed": seed,
        "options": _options_digest(request, job, areas, keeps_draws, draws),
        VERSION: METHODS_VERSION,
    }
    graph = Graph(targets, sizes, wanted, areas.shares if areas else None)
    if not request.lenient:
        graph.check(structure, job.reader)
    draw_tasks = draw_tasks_for(graph, outcome, job.recipe, draws, sizes["draw"])
    shared_job = graph.share("job", job)
    outputs = _outputs(labelled, targets, job, regular_chunks(draws, sizes["draw"]))
    if areas:
        block_sums = draw_tasks.at_places(sum_block, shared_job)
        results = _over_regions(graph, shared_job, areas, block_sums)
        variables = graph.variables(results, outputs, {"region": (len(areas.labels),)})
    else:
        results = draw_tasks.at_places(predict_block, shared_job)
        variables = graph.variables(results, outputs)

    # 4. The labels.
    attrs = labelled.description | {
        "seed": seed,
        "transform": ", ".join(transform.name for transform in labelled.transforms),
        "latent": int(request.latent),
        "joint": int(request.joint or bool(areas)),
        "keep_observed": int(request.keep_observed),
    }
    result = targets.label(arranged(variables, targets), attrs, draw=np.arange(draws))
    if areas:
        result = conforming(areas.label(result))
    return _LazyPrediction(result, identity, graph.lazy_inputs)


def _check_request(request: Request) -> None:
    check_count("draws", request.draws, 1)
    if request.weights is not None and (request.regions is None or not isinstance(request.weights, str)):
        raise ValueError("weights= names a variable of the target, and only applies with regions=.")
    if request.keep_observed and request.latent:
        raise ValueError("keep_observed=True keeps measurements, but latent=True leaves their error out. Choose one.")


def _keeps_draws(labelled: LabelledProblem, request: Request, aggregates: dict[str, AppliedAggregate]) -> bool:
    """Return whether the result holds every step's draws. By default it does if it has no aggregate."""
    keeps_draws = not aggregates if request.keep_draws is None else request.keep_draws
    if not keeps_draws and not aggregates:
        raise ValueError("With keep_draws=False and no aggregate=, there is nothing to return.")
    taken = [name for name in labelled.responses if name in aggregates]
    if keeps_draws and taken:
        raise ValueError(f"The aggregate's name {taken[0]!r} is taken by the draws. Choose another.")
    return keeps_draws


def _check_aggregates(labelled: LabelledProblem, targets: Targets, aggregates: dict[str, AppliedAggregate]) -> None:
    """Refuse an aggregate whose name is taken, or that one of the target's segments cannot give."""
    timeline = targets.timeline
    taken = {"draw", "region", "date", "horizon", *map(str, targets.coords.variables), *TIME_DIMS, *targets.places.dims}
    for name, applied in aggregates.items():
        if name in taken:
            raise ValueError(f"The aggregate's name {name!r} is taken by a coordinate or a dim. Choose another.")
        for steps in timeline.segments:
            if len(steps):
                _check_steps(labelled, applied.aggregate, timeline.dates[steps])
    if aggregates:
        targets.warn_if_pooled("aggregate")


def _check_steps(labelled: LabelledProblem, aggregate: Aggregate, dates: Array) -> None:
    """Refuse a segment whose dates are too few for an aggregate, or skip steps that it needs."""
    if len(dates) < aggregate.min_steps:
        aggregate(np.zeros(len(dates)))  # which raises an error that says how many it needs
    if not aggregate.consecutive:
        return
    skips = np.diff(labelled.clock.offsets(dates, dates[0])) > 1
    if skips.any():
        raise ValueError(
            f"The {aggregate.description} needs consecutive steps, but the target skips those after "
            f"{clock.show(dates[skips.argmax()])}. Add them, or split it with target.stbayes.segment(...)."
        )


def _chunk_sizes(
    job: PredictionJob, solved: ModelStructure, targets: Targets, areas: Areas | None, draws: int, given: Any
) -> dict[str, int]:
    """Return the chunk sizes, from how many values a task keeps for each draw at a place or a region."""
    segments, times = targets.timeline.real.shape
    kept_values = len(job.aggregates) * segments
    # The sums over regions hold every step, until all their blocks are joined.
    if job.kept_responses or areas:
        kept_values += len(job.transforms) * segments * times
    largest_variable = segments * times if job.kept_responses else segments
    return choose_chunks(
        solved,
        targets,
        given,
        draws=draws,
        joint=job.recipe.together is not None,
        kept_values=kept_values,
        regions=len(areas.labels) if areas else 0,
        stored_values=None if areas else largest_variable,
    )


def _over_regions(
    graph: Graph, shared_job: TaskRef, areas: Areas, block_sums: dict[BlockNumber, TaskRef]
) -> dict[BlockNumber, TaskRef]:
    """Add a task for each block of draws, which joins its sums from all the blocks of places."""
    labels = graph.share("labels", areas.labels)
    results: dict[BlockNumber, TaskRef] = {}
    for draw_block in {number[0] for number in block_sums}:
        sums = [task for number, task in block_sums.items() if number[0] == draw_block]
        # All the regions are in one chunk.
        results[draw_block, 0] = graph.add("regions", (draw_block,), join_regions, shared_job, labels, *sums)
    return results


def _outputs(
    labelled: LabelledProblem, targets: Targets, job: PredictionJob, draw_chunks: tuple[int, ...]
) -> dict[str, Output]:
    """Return the dims and the attributes of the kept draws, and then of the aggregates."""
    segments, times = targets.timeline.real.shape
    before = {"draw": draw_chunks}
    response_attrs = [_response_attrs(labelled, targets, name) for name in labelled.responses]
    outputs = {}
    for response, name in enumerate(job.kept_responses):
        outputs[name] = Output(before, {"segment": segments, "time": times}, response_attrs[response])
    for name, applied in job.aggregates.items():
        outputs[name] = Output(before, {"segment": segments}, _aggregate_attrs(applied, response_attrs))
    return outputs


def _response_attrs(labelled: LabelledProblem, targets: Targets, name: str) -> dict[str, Any]:
    """Return the attributes of a response's draws. Without its exposure, it has other units than the data."""
    attrs = {"long_name": name} | labelled.data[name].attrs
    if targets.left_out:
        return {"long_name": targets.described(attrs["long_name"])}
    return {key: attrs[key] for key in ("units", "standard_name", "long_name") if key in attrs}


def _aggregate_attrs(applied: AppliedAggregate, response_attrs: list[dict[str, Any]]) -> dict[str, Any]:
    aggregate = applied.aggregate
    if not isinstance(applied.response_index, int):  # it takes several responses
        return {"long_name": aggregate.description}
    of_response = response_attrs[applied.response_index]
    attrs = {}
    if aggregate.keeps_units and "units" in of_response:
        attrs["units"] = of_response["units"]
    attrs["long_name"] = f"{aggregate.description} of {of_response['long_name']}"
    return attrs


def _target_digest(targets: Targets) -> str:
    """Return text that differs between targets. Lazy variables are not read: each stored block records its part."""
    variables = []
    for name, variable in targets.variables.items():
        content = tokenize(variable.data) if _private.in_memory(variable) else str(variable.dtype)
        variables.append((name, variable.dims, content))
    timeline = targets.timeline
    return digest(
        targets.places.xy,
        targets.places.shape,
        targets.sites,
        targets.inside,
        *targets.where.heights.values(),
        timeline.real,
        timeline.simulated,
        timeline.spans,
        clock.as_numbers(timeline.dates),
        variables,
    )


def _options_digest(request: Request, job: PredictionJob, areas: Areas | None, keeps_draws: bool, draws: int) -> str:
    """Return text that differs between requests. Unfinished stores hold it, so the tuple must keep its form."""
    is_joint = job.recipe.together is not None
    aggregate_tokens = [(name, applied.aggregate.token) for name, applied in job.aggregates.items()]
    tokens = (aggregate_tokens, areas.token if areas else None)
    return digest((keeps_draws, request.latent, is_joint, request.weights, draws, request.keep_observed, tokens))

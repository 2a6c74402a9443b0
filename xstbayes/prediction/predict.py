"""Build a lazy prediction, and write it to a store."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from xstbayes import _private
from xstbayes.arguments import check_count, settle_seed
from xstbayes.data import clock
from xstbayes.data.conventions import conforming
from xstbayes.data.layout import TIME_DIMS
from xstbayes.hashing import digest
from xstbayes.inference.fitting import METHODS_VERSION
from xstbayes.prediction import aggregates, tasks
from xstbayes.prediction.areas import read_areas
from xstbayes.prediction.blocks import Reader
from xstbayes.prediction.chunking import DrawBlocks, arranged, check_places, choose_chunks, places_at_once, together
from xstbayes.prediction.drawing import Recipe
from xstbayes.prediction.graph import Graph, Output, split
from xstbayes.prediction.measured import Measured
from xstbayes.prediction.needs import Needs
from xstbayes.prediction.targets import Targets, read_targets
from xstbayes.results.outcome import Outcome
from xstbayes.storage.names import VERSION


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
class _Planned:
    result: xr.Dataset
    identity: dict[str, Any]  # whatever decides the values, but for those of the `inputs`
    inputs: list[xr.Variable]  # the target's lazy variables


def _target_digest(targets: Targets) -> str:
    """Return text that differs between targets. Lazy variables are not read: each stored block records its own part."""
    variables = [
        (name, each.dims, tokenize(each.data) if _private.in_memory(each) else str(each.dtype))
        for name, each in targets.variables.items()
    ]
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


def _check_aggregates(outcome: Outcome, targets: Targets, chosen: dict[str, aggregates.Applied]) -> None:
    timeline = targets.timeline
    taken = {"draw", "region", "date", "horizon", *map(str, targets.coords.variables), *TIME_DIMS}
    for name, aggregate in ((name, each.aggregate) for name, each in chosen.items()):
        if name in taken or name in targets.places.dims:
            raise ValueError(f"The aggregate's name {name!r} is taken by a coordinate or a dim. Choose another.")
        for steps in filter(len, timeline.segments):
            if len(steps) < aggregate.min_steps:
                aggregate(np.zeros(len(steps)))  # which says how many it needs
            dates = timeline.dates[steps]
            if aggregate.consecutive and (skips := np.diff(outcome.labelled.clock.offsets(dates, dates[0])) > 1).any():
                raise ValueError(
                    f"The {aggregate.description} needs consecutive steps, but the target skips those after "
                    f"{clock.show(dates[skips.argmax()])}. Add them, or split it with target.stbayes.segment(...)."
                )
    if chosen:
        targets.warn_if_pooled("aggregate")


def _outputs(outcome: Outcome, targets: Targets, job: tasks.Job, draws: tuple[int, ...]) -> dict[str, Output]:
    labelled, (segments, times), described = outcome.labelled, job.recipe.timeline.real.shape, []
    for name in labelled.responses:
        attrs = {"long_name": name} | labelled.data[name].attrs
        own = {key: attrs[key] for key in ("units", "standard_name", "long_name") if key in attrs}
        described.append({"long_name": targets.described(own["long_name"])} if targets.left_out else own)
    steps = {"segment": segments, "time": times}
    outputs = {name: Output({"draw": draws}, steps, own) for name, own in zip(job.kept, described, strict=False)}
    for name, each in job.aggregates.items():
        attrs = {"long_name": each.aggregate.description}
        if isinstance(each.places, int):
            own = described[each.places]
            attrs = {"units": own["units"]} if each.aggregate.keeps_units and "units" in own else {}
            attrs["long_name"] = f"{each.aggregate.description} of {own['long_name']}"
        outputs[name] = Output({"draw": draws}, {"segment": segments}, attrs)
    return outputs


def _build(outcome: Outcome, target: Any, request: Request, seed: int, chunks: Any) -> _Planned:
    labelled, structure = outcome.labelled, outcome.labelled.structure
    check_count("draws", request.draws, 1)
    if request.weights is not None and (request.regions is None or not isinstance(request.weights, str)):
        raise ValueError("weights= names a variable of the target, and only applies with regions=.")
    if request.keep_observed and request.latent:
        raise ValueError("keep_observed=True keeps measurements, but latent=True leaves their error out. Choose one.")
    chosen = aggregates.applied(request.aggregate, list(labelled.responses))
    keep = not chosen if request.keep_draws is None else request.keep_draws
    if not keep and not chosen:
        raise ValueError("With keep_draws=False and no aggregate=, there is nothing to return.")
    if keep and (taken := [name for name in labelled.responses if name in chosen]):
        raise ValueError(f"The aggregate's name {taken[0]!r} is taken by the draws. Choose another.")
    targets = read_targets(outcome, target, Needs.of_draws(labelled, request.latent, request.weights), request.lenient)
    _check_aggregates(outcome, targets, chosen)
    areas = None if request.regions is None else read_areas(targets, request.regions)
    wanted = targets.inside if areas is None else areas.covered
    joint = together(structure, targets, wanted) if request.joint or areas else None
    measured = None if request.latent else Measured.of(labelled, targets, request.keep_observed)
    recipe = Recipe(structure, targets.timeline, seed, not request.latent, joint, measured)
    reader = Reader.of(labelled, targets, measured.standing if measured else None)
    piece = places_at_once(structure, targets, joint is not None)
    job = tasks.Job(
        recipe, reader, labelled.transforms, list(labelled.responses) * keep, chosen, piece, request.weights
    )

    count, real = request.draws or outcome.default_draws, targets.timeline.real
    kept = len(chosen) * len(real) + (len(labelled.responses) * real.size if keep or areas else 0)
    stored = real.size if keep else len(real)
    regional = len(areas.labels) if areas else 0
    sizes = choose_chunks(outcome, targets, count, kept, joint is not None, chunks, regional, None if areas else stored)
    tokens = [(name, each.aggregate.token) for name, each in chosen.items()], areas and areas.token
    options = keep, request.latent, joint is not None, request.weights, count, request.keep_observed, tokens
    identity = {"fit": outcome.facts["id"], "target": _target_digest(targets), "seed": seed, "options": digest(options)}
    graph = Graph(targets, sizes, wanted, areas and areas.shares)
    if not request.lenient:
        check_places(outcome, graph, reader)

    draws, shared = DrawBlocks(graph, outcome, recipe, count, sizes["draw"]), graph.share("job", job)
    results = draws.at_places(tasks.sum_block if areas else tasks.predict_block, shared)
    outputs = _outputs(outcome, targets, job, split(count, sizes["draw"]))
    attrs = labelled.description | {
        "seed": seed,
        "transform": ", ".join(each.name for each in labelled.transforms),
        "latent": int(request.latent),
        "joint": int(request.joint or bool(areas)),
        "keep_observed": int(request.keep_observed),
    }
    if areas:
        labels = graph.share("labels", areas.labels)
        joined: dict[tuple[int, ...], Any] = {}
        for place in {key[0] for key in results}:
            sums = [ref for key, ref in results.items() if key[0] == place]
            joined[place, 0] = graph.add("regions", (place,), tasks.join_regions, shared, labels, *sums)
        variables = graph.variables(joined, outputs, {"region": (len(areas.labels),)})
    else:
        variables = graph.variables(results, outputs)
    result = targets.label(arranged(variables, targets), attrs, draw=np.arange(count))
    return _Planned(
        conforming(areas.label(result)) if areas else result, identity | {VERSION: METHODS_VERSION}, graph.lazy_inputs
    )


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

    built, begun = _build(outcome, target, request, seed, chunks), unfinished_job(store) or {}
    if all(begun.get(key) == value for key, value in built.identity.items()):
        # The chunks that are done only count if the rest are cut in the same way.
        sizes = {dim: size for dim, size in begun["chunks"].items() if dim != "region"}
        if any(built.result.chunksizes[dim][0] != size for dim, size in sizes.items()):
            built = _build(outcome, target, request, seed, sizes)
    with warnings.catch_warnings():
        # The graph is as large as the posterior, which it holds once.
        warnings.filterwarnings("ignore", "Sending large graph")
        return write_blocks(built.result, store, built.identity, overwrite, built.inputs)

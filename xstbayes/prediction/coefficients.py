"""Draws of the coefficients that vary, at a target's places and times."""

from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.arguments import check_count, settle_seed
from xstbayes.gaussian.system import SiteTerm, StepTerm
from xstbayes.parallel import one_thread
from xstbayes.prediction.blocks import Block, Reader
from xstbayes.prediction.chunking import DrawBlocks, arranged, check_places, choose_chunks, together
from xstbayes.prediction.drawing import Drawer, ExtendedDraw, Recipe
from xstbayes.prediction.graph import Graph, Output, split
from xstbayes.prediction.needs import Needs
from xstbayes.prediction.targets import read_targets
from xstbayes.results.outcome import Outcome


def _in_space(recipe: Recipe, reader: Reader, draws: list[ExtendedDraw], block: Block) -> dict[str, Array]:
    structure, read = recipe.structure, reader(block, ())
    features, surfaces = structure.varying(SiteTerm), structure.of(SiteTerm)
    values = np.empty((len(draws), len(read.rows), len(features)))
    if len(read.rows):
        with one_thread():
            drawer = Drawer(recipe, read.cells, surfaces)
            for own, draw in zip(values, draws, strict=True):
                drawer.begin(draw)
                parts = [drawer.component(structure.components.index(each)) for each in surfaces]
                own[:] = structure.stack_varying(SiteTerm, parts)[..., 0].T + draw.beta[features]
    return {"beta_site": block.spread_out(values, read.rows, 1)}


def _in_time(recipe: Recipe, draws: list[ExtendedDraw]) -> dict[str, Array]:
    structure, values = recipe.structure, []
    for draw in draws:
        parts = [draw.parts[structure.components.index(each)] for each in structure.of(StepTerm)]
        values.append(structure.stack_varying(StepTerm, parts) + draw.beta[structure.varying(StepTerm), None])
    return {"beta_time": recipe.timeline.unfold(np.array(values))}


def coefficients(
    outcome: Outcome, target: Any, draws: int | None, joint: bool, seed: int | None, chunks: Any
) -> xr.Dataset:
    """Return lazy `beta_site` and `beta_time`, whichever the model has."""
    labelled, structure = outcome.labelled, outcome.labelled.structure
    in_space, in_time = structure.varying(SiteTerm), structure.varying(StepTerm)
    if not in_space and not in_time:
        raise ValueError(
            "No coefficient of this fit varies: see fit.posterior.beta. Use spatial(x) or dynamic(x) for one that does."
        )
    check_count("draws", draws, 1)
    seed, count = settle_seed(seed), draws or outcome.default_draws
    targets = read_targets(outcome, target, Needs())
    joined = together(structure, targets, targets.inside) if joint else None
    recipe = Recipe(structure, targets.timeline, seed, False, joined)
    reader = Reader.of(labelled, targets)
    sizes = choose_chunks(outcome, targets, count, len(in_space) or 1, True, chunks)
    graph = Graph(targets, sizes, targets.inside)
    blocks, shared = DrawBlocks(graph, outcome, recipe, count, sizes["draw"]), graph.share("recipe", recipe)
    leading, names = {"draw": split(count, sizes["draw"])}, np.array(labelled.design.mean.terms, dtype=object)
    variables, coords = {}, {"draw": np.arange(count)}
    if in_space:
        check_places(outcome, graph, reader)
        results = blocks.at_places(_in_space, shared, graph.share("reader", reader))
        output = Output(leading, {"spatial_term": len(in_space)}, {"long_name": "coefficient"})
        by_place = graph.variables(results, {"beta_site": output})["beta_site"]
        variables["beta_site"] = by_place.transpose("draw", "spatial_term", ...)
        coords["spatial_term"] = names[in_space]
    if in_time:
        results = {
            (place,): graph.add("time", (place,), _in_time, shared, block) for place, block in blocks.references()
        }
        segments, times = targets.timeline.real.shape
        after = {structure.dynamic_dim: len(in_time), "segment": segments, "time": times}
        variables |= graph.variables(results, {"beta_time": Output(leading, after, {"long_name": "coefficient"})}, {})
        coords[structure.dynamic_dim] = names[in_time]
    return targets.label(arranged(variables, targets), {"seed": seed}, **coords)

"""Draws of the coefficients that vary, at a target's places and times.

In the notation of `drawing/task.py`, these are β + b(s) for a term that varies in space, and β + b(t) for one that
varies in time. Neither needs any covariate.
"""

from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.arguments import check_count, settle_seed
from xstbayes.gaussian.system import SiteTerm, StepTerm
from xstbayes.parallel import one_thread
from xstbayes.prediction.drawing.recipe import Recipe, places_drawn_jointly
from xstbayes.prediction.drawing.task import Drawer, ExtendedDraw
from xstbayes.prediction.graph.assembly import BlockNumber, Graph, Output, arranged
from xstbayes.prediction.graph.chunking import choose_chunks, regular_chunks
from xstbayes.prediction.graph.draw_tasks import DrawTasks
from xstbayes.prediction.targets.blocks import Block
from xstbayes.prediction.targets.needs import Needs
from xstbayes.prediction.targets.reader import BlockReader
from xstbayes.prediction.targets.target import read_targets
from xstbayes.results.outcome import Outcome


def coefficients(
    outcome: Outcome, target: Any, draws: int | None, joint: bool, seed: int | None, chunks: Any
) -> xr.Dataset:
    """Return lazy `beta_site` and `beta_time`, whichever the model has."""
    labelled = outcome.labelled
    structure = labelled.structure
    spatial_terms = structure.varying(SiteTerm)
    dynamic_terms = structure.varying(StepTerm)
    if not spatial_terms and not dynamic_terms:
        raise ValueError(
            "No coefficient of this fit varies: see fit.posterior.beta. Use spatial(x) or dynamic(x) for one that does."
        )
    check_count("draws", draws, 1)
    draws = draws or outcome.default_draws
    seed = settle_seed(seed)
    targets = read_targets(outcome, target, Needs())

    together = places_drawn_jointly(structure, targets, targets.inside) if joint else None
    recipe = Recipe(structure, targets.timeline, seed, noisy=False, together=together)
    reader = BlockReader.of(labelled, targets)

    sizes = choose_chunks(structure, targets, chunks, draws=draws, joint=True, kept_values=len(spatial_terms) or 1)
    graph = Graph(targets, sizes, targets.inside)
    draw_tasks = DrawTasks(graph, outcome, recipe, draws, sizes["draw"])
    shared_recipe = graph.share("recipe", recipe)
    before = {"draw": regular_chunks(draws, sizes["draw"])}
    term_names = np.array(labelled.design.mean.terms, dtype=object)
    variables = {}
    coords = {"draw": np.arange(draws)}

    if spatial_terms:
        graph.check(structure, reader)
        results = draw_tasks.at_places(_in_space, shared_recipe, graph.share("reader", reader))
        output = Output(before, {"spatial_term": len(spatial_terms)}, {"long_name": "coefficient"})
        by_place = graph.variables(results, {"beta_site": output})["beta_site"]
        variables["beta_site"] = by_place.transpose("draw", "spatial_term", ...)
        coords["spatial_term"] = term_names[spatial_terms]

    if dynamic_terms:
        results = {}
        for draw_block, extended in draw_tasks.extended():
            number: BlockNumber = (draw_block,)
            results[number] = graph.add("time", number, _in_time, shared_recipe, extended)
        segments, times = targets.timeline.real.shape
        after = {structure.dynamic_dim: len(dynamic_terms), "segment": segments, "time": times}
        output = Output(before, after, {"long_name": "coefficient"})
        variables |= graph.variables(results, {"beta_time": output}, place_chunks={})
        coords[structure.dynamic_dim] = term_names[dynamic_terms]

    return targets.label(arranged(variables, targets), {"seed": seed}, **coords)


def _in_space(recipe: Recipe, reader: BlockReader, draws: list[ExtendedDraw], block: Block) -> dict[str, Array]:
    """Return β + b(s) as (draw, *place dims, term)."""
    structure = recipe.structure
    features = reader.read(block, ())
    terms = structure.varying(SiteTerm)
    surfaces = structure.of(SiteTerm)
    values = np.empty((len(draws), len(features.rows), len(terms)))
    if len(features.rows):
        with one_thread():
            drawer = Drawer(recipe, features.cells, surfaces)
            for draw_index, draw in enumerate(draws):
                drawer.begin(draw)
                by_surface = [drawer.component(structure.components.index(surface)) for surface in surfaces]
                departures = structure.stack_varying(SiteTerm, by_surface)[..., 0]  # (term, cell)
                values[draw_index] = departures.T + draw.beta[terms]
    return {"beta_site": block.spread_out(values, features.rows, axis=1)}


def _in_time(recipe: Recipe, draws: list[ExtendedDraw]) -> dict[str, Array]:
    """Return β + b(t) as (draw, term, segment, time). An extended draw already holds b(t) at the target's times."""
    structure = recipe.structure
    terms = structure.varying(StepTerm)
    values = []
    for draw in draws:
        by_series = [draw.components[structure.components.index(series)] for series in structure.of(StepTerm)]
        departures = structure.stack_varying(StepTerm, by_series)  # (term, working step)
        values.append(departures + draw.beta[terms, None])
    return {"beta_time": recipe.timeline.unfold(np.array(values))}

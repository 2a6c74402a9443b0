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
from xstbayes.prediction.drawing.blended import BlendedDraw, drawer_for
from xstbayes.prediction.drawing.recipe import Recipe
from xstbayes.prediction.drawing.task import ExtendedDraw
from xstbayes.prediction.graph.assembly import BlockNumber, Graph, Output, arranged
from xstbayes.prediction.graph.chunking import choose_chunks, regular_chunks
from xstbayes.prediction.graph.tile_tasks import draw_tasks_for
from xstbayes.prediction.targets.blocks import Block
from xstbayes.prediction.targets.needs import Needs
from xstbayes.prediction.targets.reader import BlockReader
from xstbayes.prediction.targets.target import read_targets
from xstbayes.results.outcome import Outcome
from xstbayes.tiling.network import largest_problem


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

    recipe = Recipe.of(outcome, targets, seed, targets.inside if joint else None)
    reader = BlockReader.of(labelled, targets)

    solved = largest_problem(outcome).structure
    sizes = choose_chunks(solved, targets, chunks, draws=draws, joint=True, kept_values=len(spatial_terms) or 1)
    graph = Graph(targets, sizes, targets.inside)
    draw_tasks = draw_tasks_for(graph, outcome, recipe, draws, sizes["draw"])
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


def whole_posterior(outcome: Outcome) -> xr.Dataset:
    """Return the posterior with any `beta_site` and `beta_time`. A tiled fit does not keep those, so its are lazy."""
    labelled = outcome.labelled
    if outcome.tiles is None or not labelled.structure.has_varying:
        return outcome.posterior
    chains = outcome.posterior.sizes["chain"]
    draws = outcome.posterior.sizes["draw"]
    fitted = labelled.points.as_given(labelled.points.data)
    drawn = coefficients(outcome, fitted, chains * draws, False, outcome.facts["seed"], None)
    drawn = drawn.drop_vars(["draw", "horizon"], errors="ignore").drop_attrs(deep=False)
    by_chain = [drawn.isel(draw=slice(chain * draws, (chain + 1) * draws)) for chain in range(chains)]
    return outcome.posterior.assign(xr.concat(by_chain, "chain", data_vars="all", coords="minimal", compat="override"))


def _in_space(recipe: Recipe, reader: BlockReader, draws: list, block: Block) -> dict[str, Array]:
    """Return β + b(s) as (draw, *place dims, term)."""
    structure = recipe.structure
    features = reader.read(block, ())
    values = np.empty((len(draws), len(features.rows), len(structure.varying(SiteTerm))))
    if len(features.rows):
        with one_thread():
            drawer = drawer_for(recipe, features.cells, structure.of(SiteTerm))
            for draw_index, draw in enumerate(draws):
                values[draw_index] = drawer.site_coefficients(draw)
    return {"beta_site": block.spread_out(values, features.rows, axis=1)}


def _series(recipe: Recipe, draw: ExtendedDraw | BlendedDraw) -> Array:
    """Return one draw's (term, working step) values. Each tile has its own view of them, and they count alike."""
    if isinstance(draw, BlendedDraw):
        return np.mean([_series(tile.recipe, tile.draws[draw.number]) for tile in draw.tiles.values()], axis=0)
    structure = recipe.structure
    by_series = [draw.components[structure.components.index(series)] for series in structure.of(StepTerm)]
    return structure.stack_varying(StepTerm, by_series) + draw.beta[structure.varying(StepTerm), None]


def _in_time(recipe: Recipe, draws: list) -> dict[str, Array]:
    """Return β + b(t) as (draw, term, segment, time). An extended draw already holds b(t) at the target's times."""
    return {"beta_time": recipe.timeline.unfold(np.array([_series(recipe, draw) for draw in draws]))}

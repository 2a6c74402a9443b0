"""Draws of the coefficients that vary, at a target's places and times."""

from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.inference.fitting import check_count, settle_seed
from xstbayes.inference.outcome import Outcome
from xstbayes.models.varying import dynamic_dim, dynamic_rows, spatial_rows
from xstbayes.parallel import one_thread
from xstbayes.prediction import targets as targeting
from xstbayes.prediction.blocks import Block, Reader
from xstbayes.prediction.carried import Carried
from xstbayes.prediction.chunking import DrawBlocks, arranged, check_places, choose_chunks
from xstbayes.prediction.drawing import Drawer, Recipe
from xstbayes.prediction.graph import Graph, Output, split, spread_out
from xstbayes.prediction.remainder import joint_remainder


def _in_space(recipe: Recipe, reader: Reader, draws: list[Carried], block: Block) -> dict[str, Array]:
    cells, (rows, columns) = reader(block, ()), spatial_rows(recipe.structure)
    values = np.empty((len(draws), len(cells.rows), len(rows)))
    if len(cells.rows):
        with one_thread():
            drawer = Drawer(recipe, cells, surfaces_only=True)
            for place, draw in enumerate(draws):
                values[place] = np.hstack(drawer.surfaces(draw))[:, rows] + draw.coefficients[columns]
    return {"beta_site": spread_out(values, cells, block, 1)}


def _in_time(recipe: Recipe, draws: list[Carried]) -> dict[str, Array]:
    rows, columns = dynamic_rows(recipe.structure)
    values = np.array([draw.paths[rows] + draw.coefficients[columns, None] for draw in draws])
    return {"beta_time": recipe.timeline.unfold(values[..., recipe.timeline.working])}


def coefficients(
    outcome: Outcome, target: Any, draws: int | None, joint: bool, seed: int | None, chunks: Any
) -> xr.Dataset:
    """Return lazy `beta_site` and `beta_time`, whichever the model has."""
    study, structure = outcome.study, outcome.study.problem.structure
    in_space, in_time = spatial_rows(structure)[1], dynamic_rows(structure)[1]
    if not in_space and not in_time:
        raise ValueError(
            "No coefficient of this fit varies: see fit.posterior.beta. Use spatial(x) or dynamic(x) for one that does."
        )
    check_count("draws", draws, 1)
    seed, count = settle_seed(seed), draws or outcome.default_draws
    targets = targeting.read(study, target, [], recursive=False)
    remainder = joint_remainder(structure.support, targets.places.xy, targets.inside) if joint else None
    recipe = Recipe(structure, targets.timeline, 0, seed, False, remainder)
    reader = Reader.of(study, targets, False, with_features=False)
    sizes = choose_chunks(outcome, targets, count, len(in_space) or 1, True, chunks)
    graph = Graph(targets, sizes, targets.inside)
    blocks, shared = DrawBlocks(graph, outcome, recipe, count, sizes["draw"]), graph.share("recipe", recipe)
    leading, names = {"draw": split(count, sizes["draw"])}, np.array(study.design.mean.terms, dtype=object)
    variables, coords = {}, {"draw": np.arange(count)}
    if in_space:
        check_places(outcome, graph, reader)
        results = blocks.at_places(_in_space, shared, graph.share("reader", reader))
        output = Output(leading, {"spatial_term": len(in_space)}, {"long_name": "coefficient"})
        variables["beta_site"] = graph.variables(results, {"beta_site": output})["beta_site"].transpose(
            "draw", "spatial_term", ...
        )
        coords["spatial_term"] = names[in_space]
    if in_time:
        results = {
            (place,): graph.add("time", (place,), _in_time, shared, block) for place, block in blocks.references()
        }
        segments, times = targets.timeline.real.shape
        after = {dynamic_dim(structure): len(in_time), "segment": segments, "time": times}
        variables |= graph.variables(results, {"beta_time": Output(leading, after, {"long_name": "coefficient"})}, {})
        coords[dynamic_dim(structure)] = names[in_time]
    return targets.label(arranged(variables, targets), {"seed": seed}, **coords)

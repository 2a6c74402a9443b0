"""Draws of the trend and of each component, at a target's places and times.

These are the terms of the signal in `drawing/task.py`, before they are added up.
"""

from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.arguments import check_count, settle_seed
from xstbayes.parallel import one_thread
from xstbayes.prediction.drawing.blended import drawer_for
from xstbayes.prediction.drawing.recipe import Recipe
from xstbayes.prediction.graph.assembly import Graph, Output, arranged
from xstbayes.prediction.graph.chunking import choose_chunks, regular_chunks
from xstbayes.prediction.graph.tile_tasks import draw_tasks_for
from xstbayes.prediction.targets.blocks import Block
from xstbayes.prediction.targets.needs import Needs
from xstbayes.prediction.targets.reader import BlockReader
from xstbayes.prediction.targets.target import Targets, read_targets
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.results.outcome import Outcome
from xstbayes.tiling.network import largest_problem


def parts(outcome: Outcome, target: Any, draws: int | None, joint: bool, seed: int | None, chunks: Any) -> xr.Dataset:
    """Return a lazy variable for the trend and for each component, on the model's scale."""
    labelled = outcome.labelled
    structure = labelled.structure
    check_count("draws", draws, 1)
    draws = draws or outcome.default_draws
    seed = settle_seed(seed)
    targets = read_targets(outcome, target, Needs.of_signal())
    taken = [label for label in structure.labels if label in targets.coords.coords]
    if taken:
        raise ValueError(f"The target has a coordinate {taken[0]!r}, which is the name of a part. Rename or drop it.")

    recipe = Recipe.of(outcome, targets, seed, targets.inside if joint else None)
    reader = BlockReader.of(labelled, targets)

    kept_values = targets.timeline.real.size * len(structure.labels) * len(labelled.responses)
    solved = largest_problem(outcome).structure
    is_joint = recipe.together is not None
    sizes = choose_chunks(solved, targets, chunks, draws=draws, joint=is_joint, kept_values=kept_values)
    graph = Graph(targets, sizes, targets.inside)
    graph.check(structure, reader)
    draw_tasks = draw_tasks_for(graph, outcome, recipe, draws, sizes["draw"])
    results = draw_tasks.at_places(_draw_block, graph.share("recipe", recipe), graph.share("reader", reader))

    variables = graph.variables(results, _outputs(labelled, targets, regular_chunks(draws, sizes["draw"])))
    result = targets.label(arranged(variables, targets), {"seed": seed}, draw=np.arange(draws))
    return labelled.by_response(result)


def _draw_block(recipe: Recipe, reader: BlockReader, draws: list, block: Block, *variables: Array) -> dict[str, Array]:
    """Return each part's (draw, *place dims, response, segment, time) block."""
    structure = recipe.structure
    timeline = recipe.timeline
    features = reader.read(block, variables)
    responses = len(structure.responses) if structure.responses else 1
    shape = (len(draws), responses, len(features.rows), len(timeline.working))
    totals = {label: np.zeros(shape) for label in structure.labels}
    if len(features.rows):
        with one_thread():
            drawer = drawer_for(recipe, features.cells)
            for draw_index, draw in enumerate(draws):
                for label, values in drawer.parts(draw):
                    totals[label][draw_index] += values
    # Only the trend depends on the covariates.
    if features.unknown is not None:
        totals["trend"][:, features.unknown] = np.nan
    by_cell = {label: timeline.unfold(values.swapaxes(1, 2)) for label, values in totals.items()}
    return {label: block.spread_out(values, features.rows, axis=1) for label, values in by_cell.items()}


def _outputs(labelled: LabelledProblem, targets: Targets, draw_chunks: tuple[int, ...]) -> dict[str, Output]:
    """Return the dims and the attributes of each part."""
    subject, units = labelled.signal_attrs()
    segments, times = targets.timeline.real.shape
    after = {"response": len(labelled.responses), "segment": segments, "time": times}
    outputs = {}
    for label in labelled.structure.labels:
        long_name = f"{label.replace('_', ' ')} of {subject}"
        if label == "trend":  # which holds the offset, unless that was left out
            long_name = targets.described(long_name)
        outputs[label] = Output({"draw": draw_chunks}, after, {"long_name": long_name, **units})
    return outputs

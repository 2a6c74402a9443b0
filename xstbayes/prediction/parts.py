"""Draws of the trend and of each component, at a target's places and times."""

from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.arguments import check_count, settle_seed
from xstbayes.parallel import one_thread
from xstbayes.prediction.blocks import Block, Reader
from xstbayes.prediction.chunking import DrawBlocks, arranged, check_places, choose_chunks, together
from xstbayes.prediction.drawing import ExtendedDraw, Recipe
from xstbayes.prediction.graph import Graph, Output, split
from xstbayes.prediction.joint_drawing import drawer_for
from xstbayes.prediction.needs import Needs
from xstbayes.prediction.targets import read_targets
from xstbayes.results.outcome import Outcome


def _draw_block(recipe: Recipe, reader: Reader, draws: list[ExtendedDraw], block: Block, *inputs: Array) -> dict:
    read, timeline, responses = reader(block, inputs), recipe.timeline, recipe.structure.responses
    shape = len(draws), len(responses or [0]), len(read.rows), len(timeline.working)
    found = {label: np.zeros(shape) for label in recipe.structure.labels}
    if len(read.rows):
        with one_thread():
            drawer = drawer_for(recipe, read.cells)
            for place, draw in enumerate(draws):
                for label, values in drawer.parts(draw):
                    found[label][place] += values
    if read.unknown is not None:
        found["trend"][:, read.unknown] = np.nan
    by_place = {label: timeline.unfold(values.swapaxes(1, 2)) for label, values in found.items()}
    return {label: block.spread_out(values, read.rows, 1) for label, values in by_place.items()}


def parts(outcome: Outcome, target: Any, draws: int | None, joint: bool, seed: int | None, chunks: Any) -> xr.Dataset:
    """Return a lazy variable for each, on the model's scale."""
    labelled, structure = outcome.labelled, outcome.labelled.structure
    check_count("draws", draws, 1)
    seed, count = settle_seed(seed), draws or outcome.default_draws
    targets = read_targets(outcome, target, Needs.of_signal())
    if taken := [label for label in structure.labels if label in targets.coords.coords]:
        raise ValueError(f"The target has a coordinate {taken[0]!r}, which is the name of a part. Rename or drop it.")
    joined, real = together(structure, targets, targets.inside) if joint else None, targets.timeline.real
    recipe, reader = Recipe(structure, targets.timeline, seed, False, joined), Reader.of(labelled, targets)
    kept = real.size * len(structure.labels) * len(labelled.responses)
    sizes = choose_chunks(outcome, targets, count, kept, joined is not None, chunks)
    graph = Graph(targets, sizes, targets.inside)
    check_places(outcome, graph, reader)
    blocks = DrawBlocks(graph, outcome, recipe, count, sizes["draw"])
    results = blocks.at_places(_draw_block, graph.share("recipe", recipe), graph.share("reader", reader))

    (subject, units), before = labelled.signal_attrs(), {"draw": split(count, sizes["draw"])}
    after = {"response": len(labelled.responses), "segment": len(real), "time": real.shape[1]}
    outputs = {
        label: Output(before, after, {"long_name": f"{label.replace('_', ' ')} of {subject}", **units})
        for label in structure.labels
    }
    outputs["trend"].attrs["long_name"] = targets.described(outputs["trend"].attrs["long_name"])
    variables = arranged(graph.variables(results, outputs), targets)
    return labelled.by_response(targets.label(variables, {"seed": seed}, draw=np.arange(count)))

"""Draws of the trend and of each component, at a target's places and times."""

from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.arguments import check_count, settle_seed
from xstbayes.inference.outcome import Outcome
from xstbayes.parallel import one_thread
from xstbayes.prediction.blocks import Block, Reader
from xstbayes.prediction.chunking import DrawBlocks, arranged, check_places, choose_chunks, together
from xstbayes.prediction.covariates import with_instruments
from xstbayes.prediction.drawing import Drawer, ExtendedDraw, Recipe
from xstbayes.prediction.graph import Graph, Output, split
from xstbayes.prediction.targets import read_targets


def _draw_block(recipe: Recipe, reader: Reader, draws: list[ExtendedDraw], block: Block, *inputs: Array) -> dict:
    read, timeline = reader(block, inputs), recipe.timeline
    shape = len(draws), len(read.rows), len(timeline.working)
    found = {label: np.zeros(shape) for label in recipe.structure.labels}
    if len(read.rows):
        with one_thread():
            drawer = Drawer(recipe, read.cells)
            for place, draw in enumerate(draws):
                for label, values in drawer.parts(draw):
                    found[label][place] += values
    if read.unknown is not None:
        found["trend"][:, read.unknown] = np.nan
    return {label: block.spread_out(timeline.unfold(values), read.rows, 1) for label, values in found.items()}


def parts(outcome: Outcome, target: Any, draws: int | None, joint: bool, seed: int | None, chunks: Any) -> xr.Dataset:
    """Return a lazy variable for each, on the model's scale."""
    study, structure = outcome.study, outcome.study.structure
    check_count("draws", draws, 1)
    seed, count = settle_seed(seed), draws or outcome.default_draws
    targets = read_targets(study, with_instruments(outcome, target), study.design.variables, structure.trend)
    if taken := [label for label in structure.labels if label in targets.coords.coords]:
        raise ValueError(f"The target has a coordinate {taken[0]!r}, which is the name of a part. Rename or drop it.")
    joined, real = together(structure, targets, targets.inside) if joint else None, targets.timeline.real
    recipe, reader = Recipe(structure, targets.timeline, seed, False, joined), Reader.of(study, targets, target is None)
    sizes = choose_chunks(outcome, targets, count, real.size * len(structure.labels), joined is not None, chunks)
    graph = Graph(targets, sizes, targets.inside)
    check_places(outcome, graph, reader)
    blocks = DrawBlocks(graph, outcome, recipe, count, sizes["draw"])
    results = blocks.at_places(_draw_block, graph.share("recipe", recipe), graph.share("reader", reader))

    attrs, scale = study.data[study.response].attrs, study.scale
    subject = attrs.get("long_name", study.response) if scale == "identity" else f"{scale} {study.response}"
    units = {"units": attrs["units"]} if scale == "identity" and "units" in attrs else {}
    before, after = {"draw": split(count, sizes["draw"])}, dict(zip(("segment", "time"), real.shape, strict=True))
    outputs = {
        label: Output(before, after, {"long_name": f"{label.replace('_', ' ')} of {subject}", **units})
        for label in structure.labels
    }
    return targets.label(arranged(graph.variables(results, outputs), targets), {"seed": seed}, draw=np.arange(count))

"""What a prediction's tasks do: draw a block, carry it back to the original scale, and reduce it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xstbayes._types import Array
from xstbayes.components.timeline import as_slice
from xstbayes.data.transforms import Transform
from xstbayes.parallel import one_thread
from xstbayes.prediction.aggregates import Applied
from xstbayes.prediction.blocks import Block, Reader
from xstbayes.prediction.drawing import ExtendedDraw, Recipe
from xstbayes.prediction.joint_drawing import drawer_for


@dataclass(frozen=True)
class Job:
    """Everything but the posterior. It is in the graph once."""

    recipe: Recipe
    reader: Reader
    transforms: list[Transform]
    kept: list[str]  # the responses' names, if their draws are kept
    aggregates: dict[str, Applied]
    piece: int  # how many places are drawn together
    weights: str | None = None

    @cached_property
    def segments(self) -> list[Array | slice]:
        return [as_slice(steps) for steps in self.recipe.timeline.segments]

    def empty(self, draws: int, rows: int) -> dict[str, Array]:
        """Return room for (draw, row, segment[, time]) results."""
        shape = self.recipe.timeline.real.shape
        results = {name: np.full((draws, rows, shape[0]), np.nan) for name in self.aggregates}
        return results | {name: np.empty((draws, rows, *shape)) for name in self.kept}

    def record(self, results: dict[str, Array], draw: int, values: Array, unknown: Array | None) -> None:
        """Reduce and keep one draw's (response, row, working step) values, which are finite even where `unknown`."""
        for segment, steps in enumerate(self.segments):
            series = values[..., steps]
            for name, aggregate in self.aggregates.items() if series.size else ():
                results[name][draw, :, segment] = aggregate(series)
                if unknown is not None:
                    taken = unknown[np.atleast_1d(aggregate.places)]
                    results[name][draw, taken[..., steps].any(axis=(0, 2)), segment] = np.nan
        if unknown is not None and self.kept:
            values = np.where(unknown, np.nan, values)
        for name, response in zip(self.kept, values, strict=False):
            results[name][draw] = self.recipe.timeline.unfold(response)


def predict_block(job: Job, draws: list[ExtendedDraw], block: Block, *parts: Array) -> dict[str, Array]:
    """Return each variable's block."""
    read = job.reader(block, parts)
    count = len(read.rows)
    results = job.empty(len(draws), count)
    edges = np.linspace(0, count, math.ceil(count / job.piece) + 1, dtype=int)
    with one_thread():
        for rows in map(slice, edges, edges[1:]):
            drawer = drawer_for(job.recipe, read.cells[rows])
            own = {name: values[:, rows] for name, values in results.items()}
            unknown = None if read.unknown is None else read.unknown[:, rows]
            for place, draw in enumerate(draws):
                job.record(own, place, drawer.original(draw, job.transforms), unknown)
    return {name: block.spread_out(values, read.rows, 1) for name, values in results.items()}


class RegionSums(NamedTuple):
    """A block's part of the regions' means."""

    regions: Array  # those that it touches
    sums: Array  # (draw, response, region, step), weighted
    weights: Array  # (response, region, step)


def sum_block(job: Job, draws: list[ExtendedDraw], block: Block, *parts: Array) -> RegionSums:
    read, steps = job.reader(block, parts), len(job.recipe.timeline.working)
    shares = block.shares[:, read.rows].tocsr()
    touched = np.flatnonzero(np.diff(shares.indptr))
    shares, sums = shares[touched], np.zeros((len(draws), len(job.transforms), len(touched), steps))
    shape = len(job.transforms), len(read.rows), steps
    weights = np.broadcast_to(read.columns[job.weights] if job.weights else 1.0, shape)
    if read.unknown is not None:
        weights = np.where(read.unknown, 0.0, weights)
    if not (weights >= 0).all():
        raise ValueError(
            f"The weights {job.weights!r} are missing or negative inside a region. Use .fillna(0) for empty cells."
        )
    if len(touched):
        with one_thread():
            drawer = drawer_for(job.recipe, read.cells)
            for place, draw in enumerate(draws):
                sums[place] = [shares @ weighted for weighted in drawer.original(draw, job.transforms) * weights]
    return RegionSums(touched, sums, np.array([shares @ response for response in weights]))


def join_regions(job: Job, labels: list, *blocks: RegionSums) -> dict[str, Array]:
    """Return each variable over the regions, from the sums of their blocks."""
    draws, responses, _, steps = blocks[0].sums.shape
    sums, weights = np.zeros((draws, responses, len(labels), steps)), np.zeros((responses, len(labels), steps))
    for touched, own_sums, own_weights in blocks:
        sums[:, :, touched] += own_sums
        weights[:, touched] += own_weights
    if (empty := (weights == 0).all(axis=(0, 2))).any():
        raise ValueError(
            f"The region {labels[empty.argmax()]!r} has no cell with covariates and a weight above 0. Leave it out."
        )
    results, unknown = job.empty(draws, len(labels)), weights == 0
    for draw, values in enumerate(sums / np.where(unknown, 1.0, weights)):
        job.record(results, draw, values, unknown if unknown.any() else None)
    return results

"""The tasks that average joint draws over regions.

For each draw, response and step, the mean over a region R is

    ȳ(R) = Σ_s a(R, s) w(s) y(s) / Σ_s a(R, s) w(s)

Here y is a draw on the original scale, a the `shares` by which the places count toward the region, and w the user's
`weights`, which are 0 where y is unknown. A region may span blocks, so `sum_block` takes both sums over one block,
and `join_regions` adds up the blocks and divides. Aggregates in time are then taken of the regions' means.
"""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.parallel import one_thread
from xstbayes.prediction.drawing.task import PredictionJob, empty_results, record
from xstbayes.prediction.targets.blocks import Block, BlockFeatures


@dataclass(frozen=True)
class RegionSums:
    """A block's part of the regions' means."""

    regions: Array  # the indices of those that it touches
    sums: Array  # (draw, response, region, working step): Σ a w y
    weights: Array  # (response, region, working step): Σ a w


def sum_block(job: PredictionJob, draws: list, block: Block, *variables: Array) -> RegionSums:
    """Draw a block of places, and sum it over each region that it touches."""
    features = job.reader.read(block, variables)
    shares = block.shares[:, features.rows].tocsr()
    touched = np.flatnonzero(np.diff(shares.indptr))
    shares = shares[touched]
    weights = _cell_weights(job, features)
    responses, _, steps = weights.shape
    sums = np.zeros((len(draws), responses, len(touched), steps))
    if len(touched):
        with one_thread():
            drawer = job.make_drawer(job.recipe, features.cells)
            for draw_index, draw in enumerate(draws):
                sums[draw_index] = [
                    shares @ weighted for weighted in drawer.on_original_scale(draw, job.transforms) * weights
                ]
    total_weights = np.array([shares @ response_weights for response_weights in weights])
    return RegionSums(touched, sums, total_weights)


def _cell_weights(job: PredictionJob, features: BlockFeatures) -> Array:
    """Return the (response, cell, working step) weights w."""
    shape = (len(job.transforms), len(features.rows), len(job.recipe.timeline.working))
    weights = np.broadcast_to(features.columns[job.weights] if job.weights else 1.0, shape)
    if features.unknown is not None:
        weights = np.where(features.unknown, 0.0, weights)
    if not (weights >= 0).all():
        raise ValueError(
            f"The weights {job.weights!r} are missing or negative inside a region. Use .fillna(0) for empty cells."
        )
    return weights


def join_regions(job: PredictionJob, labels: list, *blocks: RegionSums) -> dict[str, Array]:
    """Return each result as (draw, region, segment[, time]), from the sums of all the blocks of places."""
    draws, responses, _, steps = blocks[0].sums.shape
    sums = np.zeros((draws, responses, len(labels), steps))
    weights = np.zeros((responses, len(labels), steps))
    for block in blocks:
        sums[:, :, block.regions] += block.sums
        weights[:, block.regions] += block.weights

    unknown = weights == 0
    is_empty = unknown.all(axis=(0, 2))
    if is_empty.any():
        raise ValueError(
            f"The region {labels[is_empty.argmax()]!r} has no cell with covariates and a weight above 0. Leave it out."
        )
    results = empty_results(job, draws, len(labels))
    means = sums / np.where(unknown, 1.0, weights)
    for draw_index, values in enumerate(means):
        record(job, results, draw_index, values, unknown if unknown.any() else None)
    return results

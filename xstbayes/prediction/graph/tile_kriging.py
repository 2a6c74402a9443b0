"""Krige from a tiled fit. Each tile kriges the places at which it has weight, and the moments are their weighted means.

Where tiles overlap they err by nearly the same, so the variance of their blend is the blend of their variances.

A tile's factorisation is large and its results are small. So one task takes a tile to all the blocks that need it.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import List, TaskRef

from xstbayes._types import Array
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.prediction.closed_form.task import KrigingJob, krige_block, solve_data
from xstbayes.prediction.graph.assembly import BlockNumber, Graph
from xstbayes.prediction.targets.blocks import Block
from xstbayes.tiling.conditioning import Tile, naming, numbers_in_tile
from xstbayes.tiling.layout import Share
from xstbayes.tiling.network import TiledNetwork


@dataclass(frozen=True)
class _Weighted:
    """A tile's part of one block's results."""

    rows: Array
    results: dict[str, Array]  # (row, response, segment[, time]), times the tile's weights


def _weighted(block: Block, rows: Array, weights: Array, results: dict[str, Array]) -> _Weighted:
    by_place = {name: values.reshape(-1, *values.shape[len(block.shape) :]) for name, values in results.items()}
    return _Weighted(rows, {name: (values[rows].T * weights).T for name, values in by_place.items()})


def _krige_tile(
    job: KrigingJob, tile: Tile, shares: dict[BlockNumber, Share], *inputs: list
) -> dict[BlockNumber, _Weighted]:
    """Return a tile's part of each block in which it has a share, given each one's `Block` and variables."""
    points = sum(len(share.places) for share in shares.values()) * len(job.timeline.working)
    with naming(tile.name):
        problem = replace(tile.problem)
        solved = solve_data(problem, tile.values, choose_solver(problem, kriged=points), tile.coefficient_moments)
    parts = {}
    for (number, share), (block, *variables) in zip(shares.items(), inputs, strict=True):
        rows = np.flatnonzero(block.wanted)[share.places]
        wanted = np.zeros_like(block.wanted)
        wanted[rows] = True
        where = replace(block.where, sites=numbers_in_tile(tile.sites, block.where.sites))
        results = krige_block(job, solved, replace(block, where=where, wanted=wanted), *variables)
        parts[number] = _weighted(block, rows, share.weights, results)
    return parts


def _blend(job: KrigingJob, number: BlockNumber, block: Block, *tiles: dict) -> dict[str, Array]:
    """Return each result's (*place dims, response, segment[, time]) block."""
    totals = {name: np.zeros((len(block.index), *job.shape_at_a_place)) for name in job.names}
    for part in (tile[number] for tile in tiles):
        for name, values in part.results.items():
            totals[name][part.rows] += values
    rows = np.flatnonzero(block.wanted)
    return {name: block.spread_out(values[rows], rows, axis=0) for name, values in totals.items()}


def krige_in_tiles(graph: Graph, shared_job: TaskRef, network: TiledNetwork) -> dict[BlockNumber, TaskRef]:
    """Add the tasks, and return the one that gives each block's results."""
    inputs = dict(graph.inputs())
    shares_by_tile: dict[int, dict[BlockNumber, Share]] = defaultdict(dict)
    for number, xy in graph.wanted_positions():
        for tile, share in network.layout.blend.shares(xy).items():
            shares_by_tile[tile][number] = share

    tiles_by_block = defaultdict(list)
    for tile, shares in shares_by_tile.items():
        data = graph.share("tile", network.tile(tile), tile), graph.share("shares", shares, tile)
        blocks = [List(*inputs[number]) for number in shares]
        task = graph.add("krige", (tile,), _krige_tile, shared_job, *data, *blocks)
        for number in shares:
            tiles_by_block[number].append(task)
    return {
        number: graph.add("blend", number, _blend, shared_job, number, block, *tiles_by_block[number])
        for number, (block, *_) in inputs.items()
    }

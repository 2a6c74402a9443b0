"""The tasks of anything that is drawn from a tiled fit, which keeps no fields.

    a tile's data ── "condition" (tile, round) ── "gather" (block of draws, block of places) ──┐
                                                                                               ├── "predict"
    a block's places and variables ────────────────────────────────────────────────────────────┘

Only the tiles that have weight at some wanted place are conditioned on. If all their draws would take much memory,
they are made in several *rounds*, each for some consecutive blocks of draws.
"""

import math
from collections.abc import Iterator

import numpy as np
from dask.task_spec import TaskRef

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.gaussian.system import FieldTerm
from xstbayes.prediction.drawing.blended import extend_tile, gather_tiles
from xstbayes.prediction.drawing.recipe import Recipe
from xstbayes.prediction.graph.assembly import BlockNumber, Graph
from xstbayes.prediction.graph.draw_tasks import FIELD_VALUE_BYTES, DrawTasks, KeptDrawTasks
from xstbayes.results.draws import KEPT
from xstbayes.results.outcome import Outcome
from xstbayes.tiling.network import TiledNetwork

# The fields are sampled so many times that the tiles draw about this many values, which takes some tens of seconds.
_SAMPLED_VALUES = 2e8
# Beside its steps, a sample costs each site as much as so many more would.
_OVERHEAD_STEPS = 50
# They are sampled at least so many times. Further draws reuse them, with new remainders, new errors and new forecasts.
_FEWEST_SAMPLES = 200
# A round's fields take about these bytes at most.
_ROUND_BYTES = 6e8


def draw_tasks_for(graph: Graph, outcome: Outcome, recipe: Recipe, count: int, chunk: int) -> DrawTasks:
    """Return the kind of tasks that a fit needs."""
    kind = KeptDrawTasks if outcome.tiles is None else TileDrawTasks
    return kind(graph, outcome, recipe, count, chunk)


def _samples(network: TiledNetwork, count: int) -> Array:
    """Return the sample of the fields that each of `count` draws takes."""
    steps = network.labelled.problem.response.shape[1]
    values_a_sample = sum(map(len, network.members)) * (steps + _OVERHEAD_STEPS)
    affordable = int(np.clip(_SAMPLED_VALUES / values_a_sample, _FEWEST_SAMPLES, KEPT))
    return np.arange(count) * min(affordable, count) // count


class TileDrawTasks(DrawTasks):
    """Each tile's data are in the graph once, and go only to the tasks that condition on them."""

    def __init__(self, graph: Graph, outcome: Outcome, recipe: Recipe, count: int, chunk: int) -> None:
        super().__init__(graph, recipe, count, chunk)
        self._network = TiledNetwork.of(outcome)
        self._fit_seed = outcome.facts["seed"]
        self._samples = _samples(self._network, count)
        blend = self._network.layout.blend
        self._needed = {number: np.array(list(blend.shares(xy)), dtype=int) for number, xy in graph.wanted_positions()}
        self._conditioned: dict[tuple[int, int], TaskRef] = {}
        self._tiles: dict[int, TaskRef] = {}

        field_bytes = self._field_bytes(recipe)
        rounds = min(math.ceil(field_bytes / _ROUND_BYTES), len(self._draw_blocks))
        self._round_of_block = np.arange(len(self._draw_blocks)) * rounds // len(self._draw_blocks)
        self._round_of_draw = self._round_of_block[self._numbers // chunk]
        memory.require(
            field_bytes / max(rounds, 1),
            f"{chunk} draws of the tiles over {recipe.timeline.width:,} steps",
            "Use smaller chunks= along 'draw', or ask for fewer places or times.",
        )

    def _field_bytes(self, recipe: Recipe) -> float:
        """Return the size of all the fields that the places need. Draws that share a sample may share its field."""
        network = self._network
        sites = sum(len(network.members[tile]) for tile in np.unique(np.concatenate(list(self._needed.values()))))
        rows_a_site = sum(field.size for field in recipe.structure.of(FieldTerm)) / len(network.labelled.sites)
        fields = self._samples[-1] + 1 if recipe.timeline.is_within_the_data else len(self._samples)
        return FIELD_VALUE_BYTES * sites * rows_a_site * recipe.timeline.width * fields

    def _condition(self, tile: int, round_number: int) -> TaskRef:
        if tile not in self._tiles:
            self._tiles[tile] = self._graph.share("tile", self._network.tile(tile), tile)
        if (tile, round_number) not in self._conditioned:
            in_round = self._round_of_draw == round_number
            arguments = (self._tiles[tile], self._fit_seed, self._numbers[in_round], self._samples[in_round])
            task = self._graph.add("condition", (round_number, tile), extend_tile, self._recipe, *arguments)
            self._conditioned[tile, round_number] = task
        return self._conditioned[tile, round_number]

    def extended(self, place_block: BlockNumber = ()) -> Iterator[tuple[int, TaskRef]]:
        tiles = self._needed[place_block] if place_block else np.arange(len(self._network))
        for draw_block, draws in enumerate(self._draw_blocks):
            conditioned = [self._condition(tile, int(self._round_of_block[draw_block])) for tile in tiles.tolist()]
            arguments = (self._numbers[draws], tiles, *conditioned)
            yield draw_block, self._graph.add("gather", (draw_block, *place_block), gather_tiles, *arguments)

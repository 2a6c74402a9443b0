"""The tasks of anything that is drawn at a target.

    posterior ── "factorise" (block of draws) ──┐
                                                ├── "predict" (block of draws, block of places)
    a block's places and variables ─────────────┘

A "factorise" task runs `drawing.task.extend`, and all the blocks of places usually share its result.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from xstbayes import memory
from xstbayes.gaussian.system import FieldTerm
from xstbayes.prediction.drawing.recipe import Recipe
from xstbayes.prediction.drawing.task import extend
from xstbayes.prediction.graph import chunking
from xstbayes.prediction.graph.assembly import BlockNumber, Graph
from xstbayes.results.outcome import Outcome

# The blocks of places share all the draws' factors if those fit in this share of the memory.
_SHARED_FACTORS = 0.1
#: A draw keeps its fields in single precision.
FIELD_VALUE_BYTES = 4


class DrawTasks(ABC):
    """Adds the tasks for `count` draws to a graph, in blocks of `chunk`."""

    def __init__(self, graph: Graph, recipe: Recipe, count: int, chunk: int) -> None:
        self._graph = graph
        self._recipe = graph.share("recipe", recipe)
        self._numbers = np.arange(count)
        self._draw_blocks = [slice(start, start + chunk) for start in range(0, count, chunk)]

    @abstractmethod
    def extended(self, place_block: BlockNumber = ()) -> Iterator[tuple[int, TaskRef]]:
        """Yield each block of draws' number, and the task that readies them for a block of places, or for any."""

    def at_places(self, function: Callable[..., Any], *shared: TaskRef) -> dict[BlockNumber, TaskRef]:
        """Add ``function(*shared, draws, block, *variables)`` for each block of draws and of places."""
        tasks = {}
        for place_block, inputs in self._graph.inputs():
            for draw_block, draws in self.extended(place_block):
                number = (draw_block, *place_block)
                tasks[number] = self._graph.add("predict", number, function, *shared, draws, *inputs)
        return tasks


class KeptDrawTasks(DrawTasks):
    """The tasks of a fit that keeps its fields. The posterior is in the graph once."""

    def __init__(self, graph: Graph, outcome: Outcome, recipe: Recipe, count: int, chunk: int) -> None:
        super().__init__(graph, recipe, count, chunk)
        steps = recipe.timeline.width
        field_rows = sum(field.size for field in recipe.structure.of(FieldTerm))
        field_bytes = FIELD_VALUE_BYTES * field_rows * steps
        factor_bytes = chunking.factor_bytes(recipe.structure)
        memory.require(
            count * field_bytes + chunk * factor_bytes,
            f"{count} draws over {steps:,} steps",
            "Ask for fewer draws=, or fewer times.",
        )
        self._posterior = graph.share("posterior", outcome.kept)
        self._samples = outcome.samples(count)
        # Dask may hold all the draws' factors at once. If they would not fit, each block of places makes them again.
        self._repeats_factors = count * factor_bytes > _SHARED_FACTORS * memory.limit()

    def extended(self, place_block: BlockNumber = ()) -> Iterator[tuple[int, TaskRef]]:
        for draw_block, draws in enumerate(self._draw_blocks):
            number = (draw_block, *place_block) if self._repeats_factors else (draw_block,)
            arguments = (self._recipe, self._posterior, self._numbers[draws], self._samples[draws])
            yield draw_block, self._graph.add("factorise", number, extend, *arguments)

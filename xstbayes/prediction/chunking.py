"""Cut the draws and the places into tasks, for anything that is drawn or kriged at a target."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.components.remainder import Together
from xstbayes.components.structure import ModelStructure
from xstbayes.gaussian.system import FieldTerm
from xstbayes.prediction.blocks import Reader
from xstbayes.prediction.drawing import Recipe, extend
from xstbayes.prediction.graph import Graph, chunk_sizes
from xstbayes.prediction.targets import Targets
from xstbayes.results.outcome import Outcome
from xstbayes.warn import warn

# One draw of a block should stay near the processor's cache, and a block of draws should be a modest chunk.
# Draws twice as large suit threads better, and worker processes and short series worse, by about a tenth each.
_VALUES_A_DRAW, _VALUES_A_BLOCK, _FEWEST_TASKS = 2**17, 2**22, 8
# Work that is repeated for each set of places, for joint draws or for a covariance at each step, calls for larger sets.
_LARGER_SETS = 8
# Under so many places, or steps, the time goes to Python.
_FEWEST_PLACES, _FEWEST_STEPS = 64, 16
# A block's factors take up to these bytes. All the blocks share them if they fit in this share of the memory.
_FACTOR_BYTES, _SHARED_FACTORS = 2**28, 0.1
# A stored chunk should hold a megabyte. Blocks grow by this factor until it does, while their covariates stay modest.
_VALUES_A_CHUNK, _GROWTH, _VALUES_A_COVARIATE = 2**17, 1.1, 2**23
# Up to 32 blocks trouble no store, so they do not grow. With under 16, workers would stand idle at the end.
_FEW_CHUNKS, _FEWEST_CHUNKS = 32, 16
# A cell works in about ten arrays, each over its steps or its nodes.
_WORK_BYTES = 80


def _factor_bytes(structure: ModelStructure) -> int:
    """Return the size of one draw's kriging factors."""
    return sum(8 * each.nodes.dense_weights**2 for each in structure.spatial)


def _dense_weights(structure: ModelStructure) -> int:
    return max(nodes.dense_weights for nodes in structure.nodes)


def together(structure: ModelStructure, targets: Targets, wanted: Array) -> Together | None:
    """Return the places that joint draws have to join, unless the nodes leave nothing to join."""
    needed = wanted.any() and any(nodes.joins_remainders for nodes in structure.nodes)
    return Together.of(targets.where, wanted) if needed else None


class DrawBlocks:
    """The tasks that factorise each block of draws. The posterior is in the graph once."""

    def __init__(self, graph: Graph, outcome: Outcome, recipe: Recipe, count: int, chunk: int) -> None:
        nodes, width = sum(each.size for each in recipe.structure.of(FieldTerm)), recipe.timeline.width
        factors = _factor_bytes(recipe.structure)
        advice = "Ask for fewer draws=, or fewer times."
        memory.require(count * 4 * nodes * width + chunk * factors, f"{count} draws over {width:,} steps", advice)
        self._graph, self._shared = graph, (graph.share("recipe", recipe), graph.share("posterior", outcome.kept))
        numbers, samples = np.arange(count), outcome.samples(count)
        self._parts = [(numbers[at : at + chunk], samples[at : at + chunk]) for at in range(0, count, chunk)]
        # Dask may hold all the draws' factors at once. If they would not fit, each block of places makes its own.
        self._apart = count * factors > _SHARED_FACTORS * memory.limit()

    def references(self, block: tuple[int, ...] = ()) -> Iterator[tuple[int, TaskRef]]:
        """Yield each block of draws' index and its task, for a block of places."""
        for place, part in enumerate(self._parts):
            number = (place, *block) if self._apart else (place,)
            yield place, self._graph.add("factorise", number, extend, *self._shared, *part)

    def at_places(self, function: Callable[..., Any], *shared: TaskRef) -> dict[tuple[int, ...], TaskRef]:
        """Add ``function(*shared, draws, block, *variables)`` for each block of draws and of places."""
        return {
            (place, *number): self._graph.add("predict", (place, *number), function, *shared, draws, *inputs)
            for number, inputs in self._graph.inputs()
            for place, draws in self.references(number)
        }


def places_at_once(structure: ModelStructure, targets: Targets, joint: bool) -> int:
    """Return how many places to draw together."""
    nodes = _dense_weights(structure)
    repeats_work = joint or any(len(each.variograms) > 1 for each in structure.spatial)
    values = _VALUES_A_DRAW * (_LARGER_SETS if repeats_work else 1)
    return max(values // max(targets.timeline.width, nodes // 2, _FEWEST_STEPS), 2 * nodes, _FEWEST_PLACES)


def choose_chunks(
    outcome: Outcome,
    targets: Targets,
    count: int,
    kept: int,
    joint: bool,
    given: Any,
    regions: int = 0,
    stored: int | None = None,
) -> dict[str, int]:
    """Return the chunk sizes, when a task keeps `kept` values for each draw and place, or each region.

    If the largest variable has `stored` of those, a block takes more places until its chunk suits an object store.
    """
    structure, places, width = outcome.labelled.structure, len(targets.sites), targets.timeline.width
    wanted = places_at_once(structure, targets, joint)
    few = places <= _FEW_CHUNKS * wanted
    while True:
        sizes = chunk_sizes(targets, wanted, given, {"draw": count})
        cells = int(np.prod([sizes[dim] for dim in targets.places.dims]))
        enough = math.ceil(count / math.ceil(_FEWEST_TASKS * cells / places))
        room = min(_VALUES_A_BLOCK // ((regions or cells) * kept), _FACTOR_BYTES // (_factor_bytes(structure) + 1))
        sizes.setdefault("draw", int(np.clip(room, 1, enough)))
        wanted = math.ceil(_GROWTH * wanted)
        suits = few or stored is None or sizes["draw"] * cells * stored >= _VALUES_A_CHUNK
        if suits or wanted * _FEWEST_CHUNKS > places or wanted * width > _VALUES_A_COVARIATE:
            break
    memory.require(
        8 * sizes["draw"] * (regions or cells) * kept + _WORK_BYTES * cells * max(width, _dense_weights(structure)),
        "One chunk",
        "Use smaller chunks=.",
    )
    return sizes


def arranged(variables: dict[str, xr.Variable], targets: Targets) -> dict[str, xr.Variable]:
    """Drop the time dims that the target lacks, and put a grid's own dims last, as raster tools expect."""
    last = targets.places.dims if targets.is_grid else ()
    squeezed = {
        name: each.squeeze([dim for dim in targets.absent_dims if dim in each.dims]) for name, each in variables.items()
    }
    return {name: each.transpose(..., *last, missing_dims="ignore") for name, each in squeezed.items()}


def check_places(outcome: Outcome, graph: Graph, reader: Reader) -> None:
    """Raise now what the tasks would, as far as that takes no computing."""
    blocks = [(read.cells.index, read.caveat) for read in graph.check(reader)]
    if not blocks:
        return
    index = np.concatenate([index for index, _ in blocks])
    caveat = next((caveat for _, caveat in blocks if caveat), None)
    if not len(index):
        raise ValueError(f"No place in the target has covariates. {caveat or 'Check its variables for NaN.'}")
    for nodes in outcome.labelled.structure.nodes:
        nodes.check_reach(graph.targets.where[index])
    if caveat:
        warn(f"Some points have no covariates that the formula can take, so the prediction is NaN there. {caveat}")

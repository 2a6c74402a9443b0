"""Cut the draws and the places into tasks, for anything that is drawn or kriged at a target."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from xstbayes import memory
from xstbayes.inference.outcome import Outcome
from xstbayes.models.structure import Structure
from xstbayes.prediction import tasks
from xstbayes.prediction.blocks import Reader
from xstbayes.prediction.drawing import Recipe
from xstbayes.prediction.graph import Graph, chunk_sizes
from xstbayes.prediction.targets import Targets
from xstbayes.warn import warn

# One draw of a block should stay near the processor's cache, and a block of draws should be a modest chunk.
_VALUES_A_DRAW, _VALUES_A_BLOCK, _FEWEST_TASKS = 2**17, 2**22, 8
_FACTOR_BYTES = 2**28
# A stored chunk should hold a megabyte. Blocks grow by this factor until it does, while their covariates stay modest.
_VALUES_A_CHUNK, _GROWTH, _VALUES_A_COVARIATE = 2**17, 1.1, 2**23
# Up to 32 blocks trouble no store, so they do not grow. With under 16, workers would stand idle at the end.
_FEW_CHUNKS, _FEWEST_CHUNKS = 32, 16


def _factor_bytes(structure: Structure) -> int:
    """Return the size of one draw's kriging factors."""
    return 8 * len(structure.support.nodes) ** 2 * (1 + len(structure.surfaces)) * structure.support.is_dense


class DrawBlocks:
    """The tasks that factorise each block of draws. The posterior is in the graph once."""

    def __init__(self, graph: Graph, outcome: Outcome, recipe: Recipe, count: int, chunk: int) -> None:
        nodes, width = len(recipe.structure.support.nodes), recipe.timeline.width
        factors = _factor_bytes(recipe.structure)
        advice = "Ask for fewer draws=, or fewer times."
        memory.require(count * 4 * nodes * width + chunk * factors, f"{count} draws over {width:,} steps", advice)
        latent = {str(name): each.values for name, each in outcome.latent.variables.items()}
        self._graph, self._shared = graph, (graph.share("recipe", recipe), graph.share("posterior", latent))
        numbers, samples = np.arange(count), outcome.samples(count)
        self._parts = [(numbers[at : at + chunk], samples[at : at + chunk]) for at in range(0, count, chunk)]
        # Dask may hold all the draws' factors at once. If they would not fit, each block of places makes its own.
        self._apart = count * factors > 0.1 * memory.limit()

    def references(self, block: tuple[int, ...] = ()) -> Iterator[tuple[int, TaskRef]]:
        """Yield each block of draws' index and its task, for a block of places."""
        for place, part in enumerate(self._parts):
            number = (place, *block) if self._apart else (place,)
            yield place, self._graph.add("factorise", number, tasks.prepare_draws, *self._shared, *part)

    def at_places(self, function: Callable[..., Any], *shared: TaskRef) -> dict[tuple[int, ...], TaskRef]:
        """Add ``function(*shared, draws, block, *variables)`` for each block of draws and of places."""
        return {
            (place, *number): self._graph.add("predict", (place, *number), function, *shared, draws, *inputs)
            for number, inputs in self._graph.inputs()
            for place, draws in self.references(number)
        }


def places_at_once(structure: Structure, targets: Targets, joint: bool) -> int:
    """Return how many places to draw together."""
    nodes = len(structure.support.nodes) * structure.support.is_dense
    # Work that is repeated for each set, for joint draws or for a covariance at each step, calls for larger ones.
    roomy = 8 if joint or len(structure.field.sills) > 1 else 1
    return max(roomy * _VALUES_A_DRAW // max(targets.timeline.width, nodes // 2, 16), 2 * nodes, 64)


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
    structure, places, width = outcome.study.problem.structure, len(targets.sites), targets.timeline.width
    nodes = len(structure.support.nodes) * structure.support.is_dense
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
        8 * sizes["draw"] * (regions or cells) * kept + 80 * cells * max(width, nodes),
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
    support = outcome.study.problem.structure.support
    found = [(cells.xy, cells.unknown is not None) for cells in graph.check(reader)]
    xy = np.concatenate([np.zeros((0, 2)), *(each for each, _ in found)])
    if found and not len(xy):
        raise ValueError("No place in the target has covariates. Check its variables for NaN.")
    if len(xy) and not support.is_dense:
        support.locate(xy)
    if (
        reader.lenient
        and not graph.targets.has_unlisted
        and (any(some for _, some in found) or 0 < len(xy) < graph.wanted.sum())
    ):
        warn(
            "Some gaps have no covariates, so the prediction is NaN there. Fill them, and pass the data as the target."
        )

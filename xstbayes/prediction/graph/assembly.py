"""Cut a target into blocks, and turn a function of one block into lazy variables.

A prediction is assembled in three steps:

1. `Graph.share` puts what all the tasks need into the graph once.
2. `Graph.add` adds a task for each block of `Graph.inputs`. A task returns a dict with a block of every result.
3. `Graph.variables` picks each result out of those dicts, as a Dask array.

A block's `number` is its index along each dim of the places, as in the keys of a Dask array.
"""

import itertools
import operator
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from xstbayes import _private
from xstbayes._types import Array
from xstbayes.components.structure import ModelStructure
from xstbayes.data.layout import TIME_DIMS
from xstbayes.prediction.graph.chunking import regular_chunks
from xstbayes.prediction.targets.blocks import Block
from xstbayes.prediction.targets.reader import BlockReader
from xstbayes.prediction.targets.target import Targets
from xstbayes.warn import warn

BlockNumber = tuple[int, ...]


@dataclass(frozen=True)
class Output:
    """A variable whose blocks have the dims `before`, then those of the places, then `after`."""

    before: dict[str, tuple[int, ...]]  # the chunks along each dim
    after: dict[str, int]  # the size of each dim, which is one chunk
    attrs: dict[str, Any]


class Graph:
    """The tasks of one result, with the target's blocks and its variables as their inputs.

    It is given the chunk `sizes` by dim, the places that are `wanted`, and any (region, place) `shares`.
    """

    def __init__(self, targets: Targets, sizes: Mapping[str, int], wanted: Array, shares: Any = None) -> None:
        self._token = uuid.uuid4().hex  # ends the name of every task
        self._targets = targets
        self._wanted = wanted
        self._shares = shares
        self._chunks = {dim: regular_chunks(size, sizes[dim]) for dim, size in targets.places.sizes.items()}
        self._tasks: dict[Any, Any] = {}
        self._dims = (*self._chunks, *TIME_DIMS)
        self._arrays = [self._on_all_dims(variable, sizes) for variable in targets.variables.values()]

    def _on_all_dims(self, variable: xr.Variable, sizes: Mapping[str, int]) -> Any:
        """Return a variable's array, with size 1 along the dims that it lacks. If not in memory, it is chunked."""
        if not _private.in_memory(variable):
            variable = variable.chunk({dim: sizes.get(str(dim), -1) for dim in variable.dims})
        return variable.set_dims({dim: variable.sizes.get(dim, 1) for dim in self._dims}).data

    @property
    def _lazy_arrays(self) -> list[Any]:
        return [array for array in self._arrays if isinstance(array, da.Array)]

    @property
    def lazy_inputs(self) -> list[xr.Variable]:
        """The target's variables that are only read when the tasks run."""
        return [xr.Variable(self._dims, array) for array in self._lazy_arrays]

    def _blocks(self) -> Iterator[tuple[BlockNumber, Block, list[Any]]]:
        """Yield each block's number, its places, and its variables or references to them."""
        targets = self._targets
        place_index = np.arange(len(targets.sites)).reshape(targets.places.shape)
        site_labels = None if targets.is_grid else targets.coords.coords.get(targets.places.dims[0])
        edges_by_dim = [np.cumsum([0, *chunks]) for chunks in self._chunks.values()]
        for number in itertools.product(*(range(len(chunks)) for chunks in self._chunks.values())):
            window = tuple(slice(edges[i], edges[i + 1]) for edges, i in zip(edges_by_dim, number, strict=True))
            index = place_index[window].ravel()
            block = Block(
                shape=place_index[window].shape,
                index=index,
                where=targets.where[index],
                wanted=self._wanted[index],
                labels=None if site_labels is None else site_labels.values[index].tolist(),
                shares=None if self._shares is None else self._shares[:, index],
            )
            yield number, block, [_block_of(array, number, window) for array in self._arrays]

    def wanted_positions(self) -> Iterator[tuple[BlockNumber, Array]]:
        """Yield each block's number, and the (place, 2) positions of its places that are wanted."""
        for number, block, _ in self._blocks():
            yield number, block.where.xy[block.wanted]

    def check(self, structure: ModelStructure, reader: BlockReader) -> None:
        """Raise now what the tasks would, by reading every block. A lazy target only fails when it is computed."""
        if self._lazy_arrays:
            return
        predictable = []
        caveat = None
        for _, block, variables in self._blocks():
            features = reader.read(block, tuple(variables))
            predictable.append(features.cells.index)
            caveat = caveat or features.caveat
        index = np.concatenate(predictable)
        if not len(index):
            raise ValueError(f"No place in the target has covariates. {caveat or 'Check its variables for NaN.'}")
        for nodes in structure.nodes:
            nodes.check_reach(self._targets.where[index])
        if caveat:
            warn(f"Some points have no covariates that the formula can take, so the prediction is NaN there. {caveat}")

    def share(self, label: str, value: Any, *number: int) -> TaskRef:
        """Put a value in the graph once."""
        key: Any = (f"{label}-{self._token}", *number)
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def add(self, label: str, number: BlockNumber, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """Add the task ``function(*arguments)``. It replaces any task with the same label and number."""
        key: Any = (f"{label}-{self._token}", *number)
        self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def inputs(self) -> Iterator[tuple[BlockNumber, list[TaskRef]]]:
        """Yield each block's number, and references to its `Block` and then to each of its variables."""
        for number, block, variables in self._blocks():
            references = [
                values if isinstance(values, TaskRef) else self.share(f"variable{i}", values, *number)
                for i, values in enumerate(variables)
            ]
            yield number, [self.share("places", block, *number), *references]

    def variables(
        self,
        results: Mapping[BlockNumber, TaskRef],
        outputs: Mapping[str, Output],
        place_chunks: Mapping[str, tuple[int, ...]] | None = None,
    ) -> dict[str, xr.Variable]:
        """Return the outputs as lazy variables.

        The `results` are tasks that return a dict of the outputs' blocks. They are numbered along the dims that come
        before the places, and then along the places, which are the target's unless `place_chunks` gives others.
        """
        if place_chunks is None:
            place_chunks = self._chunks
        # The count tells this layer from that of an earlier call, which had fewer tasks.
        task_layer = f"tasks-{len(self._tasks)}-{self._token}"
        base = HighLevelGraph.from_collections(task_layer, dict(self._tasks), dependencies=self._lazy_arrays)
        variables = {}
        for label, output in outputs.items():
            name = f"variable-{label}-{self._token}"
            layer: dict[Any, Task] = {}
            for number, result in results.items():
                key = (name, *number, *[0] * len(output.after))
                layer[key] = Task(key, operator.getitem, result, label)
            graph = HighLevelGraph({**base.layers, name: layer}, {**base.dependencies, name: {task_layer}})
            whole_dims = {dim: (size,) for dim, size in output.after.items()}
            chunks = {**output.before, **place_chunks, **whole_dims}
            array = da.Array(graph, name, tuple(chunks.values()), meta=np.empty((0,) * len(chunks)))
            variables[label] = xr.Variable(tuple(chunks), array, output.attrs)
        return variables


def _block_of(array: Any, number: BlockNumber, window: tuple[slice, ...]) -> Any:
    """Return a block of a variable, or a reference to it. The variable may have size 1 along a dim of the places."""
    varies_by_dim = [size > 1 for size in array.shape[: len(number)]]
    if isinstance(array, da.Array):
        chunk = [i if varies else 0 for i, varies in zip(number, varies_by_dim, strict=True)]
        return TaskRef((array.name, *chunk, 0, 0))  # each time dim is one chunk
    slices = [stretch if varies else slice(None) for stretch, varies in zip(window, varies_by_dim, strict=True)]
    return array[tuple(slices)]


def arranged(variables: dict[str, xr.Variable], targets: Targets) -> dict[str, xr.Variable]:
    """Drop the time dims that the target lacks, and put a grid's dims last, as raster tools expect."""
    last_dims = targets.places.dims if targets.is_grid else ()

    def arrange(variable: xr.Variable) -> xr.Variable:
        squeezed = variable.squeeze([dim for dim in targets.absent_dims if dim in variable.dims])
        return squeezed.transpose(..., *last_dims, missing_dims="ignore")

    return {name: arrange(variable) for name, variable in variables.items()}

"""Cut a target into blocks, and turn a function of one block into lazy variables."""

import itertools
import math
import operator
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from xstbayes import _private
from xstbayes._types import Array
from xstbayes.data.layout import TIME_DIMS
from xstbayes.prediction.blocks import Block, ReadBlock, Reader
from xstbayes.prediction.targets import Targets


def split(size: int, chunk: int) -> tuple[int, ...]:
    """Return regular chunks that add up to `size`."""
    return (chunk,) * (size // chunk) + ((size % chunk,) if size % chunk else ())


def chunk_sizes(targets: Targets, cells: int, given: Any, others: Mapping[str, int]) -> dict[str, int]:
    """Return a chunk size for each dim of the places, about `cells` in all, and for those of `others` given."""
    where = targets.places
    sizes = {**where.sizes, **others}
    if isinstance(given, str) and given == "auto":
        given = None
    if isinstance(given, Integral):
        given = {"site": given}
    if not isinstance(given, Mapping | None):
        raise TypeError(f"chunks must be a dict from dims to sizes, such as {{'draw': 100}}, not {given!r}.")
    given = dict(given or {})
    if "site" in given and "site" not in sizes:  # on a grid it counts cells
        cells = given.pop("site")
        cells = len(where.xy) if cells in (-1, None) else cells
    for dim, size in [*given.items(), (where.dims[0], cells)]:
        if dim not in sizes and dim not in TIME_DIMS:
            raise ValueError(f"chunks names the dim {dim!r}, but the result's are {[*sizes, *targets.time_dims]}.")
        if size not in (-1, None) and (not isinstance(size, Integral) or size < 1):
            raise ValueError(f"The chunk size along {dim!r} must be a whole number above 0, or -1, not {size!r}.")
    # A task always covers every time, so that draws are joint in time and aggregates stay inside it.
    chosen = {
        dim: sizes[dim] if size in (-1, None) else min(int(size), sizes[dim])
        for dim, size in given.items()
        if dim in sizes
    }
    for dim in reversed(where.dims):
        left = cells // math.prod(chosen.get(other, 1) for other in where.dims if other != dim)
        chosen.setdefault(dim, int(np.clip(left, 1, sizes[dim])))
    return chosen


@dataclass(frozen=True)
class Output:
    """A variable whose blocks have the dims `before`, then those of the places, then `after`."""

    before: dict[str, tuple[int, ...]]
    after: dict[str, int]
    attrs: dict[str, Any]


def _part(array: Any, number: tuple[int, ...], region: tuple[slice, ...]) -> Any:
    """Return a block of a variable, or a reference to it. The variable may have size 1 along a dim of the places."""
    varies = [size > 1 for size in array.shape[: len(number)]]
    if isinstance(array, da.Array):
        return TaskRef((array.name, *(i if own else 0 for i, own in zip(number, varies, strict=True)), 0, 0))
    return array[tuple(each if own else slice(None) for each, own in zip(region, varies, strict=True))]


class Graph:
    """The tasks of one result, with the target's blocks and its variables as their inputs."""

    def __init__(self, targets: Targets, sizes: Mapping[str, int], wanted: Array, shares: Any = None) -> None:
        self.name, self.targets, self.wanted, self._shares = uuid.uuid4().hex, targets, wanted, shares
        self.chunks = {dim: split(size, sizes[dim]) for dim, size in targets.places.sizes.items()}
        self.tasks: dict[Any, Any] = {}
        self._arrays = [self._chunked(variable, sizes) for variable in targets.variables.values()]

    def _chunked(self, variable: xr.Variable, sizes: Mapping[str, int]) -> Any:
        """Return a variable on every dim, with size 1 along those it lacks. Only values in memory stay so."""
        dims = (*self.chunks, *TIME_DIMS)
        if not _private.in_memory(variable):
            variable = variable.chunk({dim: sizes.get(str(dim), -1) for dim in variable.dims})
        return variable.set_dims({dim: variable.sizes.get(dim, 1) for dim in dims}).data

    @property
    def lazy_inputs(self) -> list[xr.Variable]:
        return [xr.Variable((*self.chunks, *TIME_DIMS), each) for each in self._arrays if isinstance(each, da.Array)]

    def blocks(self) -> Iterator[tuple[tuple[int, ...], Block, list[Any]]]:
        """Yield each block's index, its places, and its variables or references to them."""
        targets = self.targets
        flat = np.arange(len(targets.sites)).reshape(targets.places.shape)
        labels = targets.coords.coords.get(targets.places.dims[0]) if not targets.is_grid else None
        edges = [np.cumsum([0, *chunks]) for chunks in self.chunks.values()]
        for number in itertools.product(*(range(len(chunks)) for chunks in self.chunks.values())):
            region = tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, number, strict=True))
            index = flat[region].ravel()
            names = None if labels is None else labels.values[index].tolist()
            shares = None if self._shares is None else self._shares[:, index]
            block = Block(flat[region].shape, index, targets.where[index], self.wanted[index], names, shares)
            yield number, block, [_part(array, number, region) for array in self._arrays]

    def check(self, reader: Reader) -> Iterator[ReadBlock]:
        """Read every block now, so that bad input fails early. A lazy target fails when it is computed."""
        if not any(isinstance(array, da.Array) for array in self._arrays):
            yield from (reader(block, tuple(parts)) for _, block, parts in self.blocks())

    def share(self, label: str, value: Any, *number: int) -> TaskRef:
        """Put a value in the graph once."""
        key: Any = (f"{label}-{self.name}", *number)
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def add(self, label: str, number: tuple[int, ...], function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key: Any = (f"{label}-{self.name}", *number)
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def inputs(self) -> Iterator[tuple[tuple[int, ...], list[TaskRef]]]:
        """Yield each block's index, and references to its places and its variables."""
        for number, block, parts in self.blocks():
            own = [p if isinstance(p, TaskRef) else self.share(f"variable{i}", p, *number) for i, p in enumerate(parts)]
            yield number, [self.share("places", block, *number), *own]

    def variables(
        self,
        results: Mapping[tuple[int, ...], TaskRef],
        outputs: Mapping[str, Output],
        places: Mapping[str, tuple[int, ...]] | None = None,
    ) -> dict[str, xr.Variable]:
        """Return the outputs, given tasks that return a dict of their blocks, by (leading, place) index."""
        places = self.chunks if places is None else places
        lazy: list[Any] = [array for array in self._arrays if isinstance(array, da.Array)]
        tasks = f"tasks-{len(self.tasks)}-{self.name}"
        base = HighLevelGraph.from_collections(tasks, dict(self.tasks), dependencies=lazy)
        variables = {}
        for label, output in outputs.items():
            name = f"variable-{label}-{self.name}"
            layer: dict[Any, Task] = {}
            for number, result in results.items():
                key = (name, *number, *[0] * len(output.after))
                layer[key] = Task(key, operator.getitem, result, label)
            graph = HighLevelGraph({**base.layers, name: layer}, {**base.dependencies, name: {tasks}})
            chunks = {**output.before, **places, **{dim: (size,) for dim, size in output.after.items()}}
            array = da.Array(graph, name, tuple(chunks.values()), meta=np.empty((0,) * len(chunks)))
            variables[label] = xr.Variable(tuple(chunks), array, output.attrs)
        return variables

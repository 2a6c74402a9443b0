"""Write a lazy prediction block by block, so that an interrupted job can be resumed."""

import itertools
import math
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from xstbayes._types import Array, StoreLike
from xstbayes.hashing import digest
from xstbayes.storage import workers
from xstbayes.storage.drafts import Draft, another_job, begin, marks
from xstbayes.storage.encoding import encode
from xstbayes.storage.locations import Location, locate
from xstbayes.storage.stores import Contents, open_arrays, open_dataset, prepare

BlockIndex = tuple[int, ...]


def write_blocks(
    ds: xr.Dataset,
    store: "StoreLike | Location",
    job: Mapping[str, str | int],
    overwrite: bool = False,
    inputs: Sequence[xr.Variable] = (),
) -> xr.Dataset:
    """Compute a lazy Dataset into a Zarr store, on the active Dask scheduler, and return that opened.

    Each task writes one block of every variable, and then marks the block done. Until all are done the store
    says ``complete = 0``, and the same call computes only the blocks that are missing.

    Parameters
    ----------
    ds : Dataset
        Its Dask variables agree in their chunks, which are regular except for the last. A dim that one of
        them lacks is a single chunk.
    store : path, fsspec URL or Zarr store
    job : dict
        Whatever decides the values. An unfinished store is resumed only by an equal job.
    overwrite : bool
        Replace a complete store, or another job's. The old store stays whole until the new one is.
    inputs : list of Variable
        Dask variables that `ds` is computed from, chunked like it along the dims that they share. A block's mark
        holds a digest of its part of them, since no name can show that a file has not been rewritten.

    Examples
    --------
    >>> lazy = xr.Dataset({"ozone": ("site", [41.0, 56.0, 60.0])}).chunk(site=2)
    >>> stored = write_blocks(lazy, {}, job={"seed": 1})
    >>> stored.attrs["complete"], stored.ozone.chunks
    (1, ((2, 1),))
    """
    if reserved := {"chunks", "layout"} & set(job):
        raise ValueError(f"The store keeps {reserved.pop()!r} in the job itself. Give that key another name.")
    root = locate(store)
    workers.check_reachable(root)
    sizes = _block_sizes(ds)
    encoded = encode(ds)
    contents = prepare({"": encoded})
    blocked = {str(name): v.variable for name, v in encoded.data_vars.items() if name in contents.lazy}
    shapes = sorted((str(name), v.dims, v.shape, str(v.dtype)) for name, v in encoded.variables.items())
    draft = begin(root, "prediction", overwrite, {**job, "layout": digest(shapes), "chunks": sizes})

    if draft.work.read("laid_out") is None:
        Contents(contents.files, {k: v for k, v in contents.lazy.items() if k not in blocked}).write(draft)
        draft.work.write("laid_out", b"1")
    if blocked:
        _compute(draft, _BlockGraph(blocked, inputs), overwrite)
    draft.commit()
    return open_dataset(root).assign_attrs(marks("prediction", complete=1))  # type: ignore[arg-type]


def _block_sizes(ds: xr.Dataset) -> dict[str, int]:
    """Return a block's size along each dim, or raise if the variables do not share their blocks."""
    lazy = {name: v.variable.chunksizes for name, v in ds.data_vars.items() if v.chunks is not None}
    shared = {dim: sizes for chunks in lazy.values() for dim, sizes in chunks.items()}
    for name, chunks in lazy.items():
        for dim, sizes in shared.items():
            if chunks.get(dim, (sum(sizes),)) != sizes:
                raise ValueError(
                    f"{name!r} does not have the other variables' chunks along {dim!r}. "
                    "Chunk them alike, with one chunk along a dim that some of them lack."
                )
            if len(set(sizes[:-1])) > 1 or sizes[-1] > sizes[0]:
                raise ValueError(f"The chunks along {dim!r} are uneven. Use ds.chunk({{{dim!r}: {max(sizes)}}}).")
    return {str(dim): int(sizes[0]) for dim, sizes in shared.items()}


def _chunk_digest(chunk: Array) -> str:
    values = np.asarray(chunk)
    # The bytes of objects are only their addresses, and an array of times offers no buffer.
    return digest(values.tolist() if values.dtype == object else np.frombuffer(values.tobytes(), np.uint8))


def _marker(block: BlockIndex, *digests: str) -> str:
    """Return the name that marks a block done, from inputs whose chunks have these digests."""
    name = ".".join(map(str, block)) or "0"
    return f"{name}-{digest(np.array(digests))}" if digests else name


def _together(*parts: Any) -> tuple[Any, ...]:
    return parts


class _BlockGraph:
    """The tasks of a Dataset's blocks. One graph for all variables, culled but not fused, runs shared tasks once."""

    def __init__(self, variables: Mapping[str, xr.Variable], inputs: Sequence[xr.Variable]) -> None:
        self.variables, self._inputs = variables, inputs
        self._counts: dict[Hashable, int] = {d: len(c) for v in variables.values() for d, c in v.chunksizes.items()}
        self.blocks = list(itertools.product(*map(range, self._counts.values())))
        #: For each variable, the position of each of its dims in a block's index.
        self.axes = [[list(self._counts).index(dim) for dim in each.dims] for each in variables.values()]
        # A cluster would take tasks with the names of an earlier attempt's as done.
        self._name = uuid.uuid4().hex
        self._tasks: dict[Any, Any] = {}

    def add(self, label: str, index: tuple[Any, ...], function: Any, *arguments: Any) -> TaskRef:
        key = (f"{label}-{self._name}", *index)
        self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def share(self, value: Any) -> TaskRef:
        """Put one value in the graph."""
        key = f"shared-{self._name}"
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def digests(self, block: BlockIndex) -> List:
        """Return the digests of the inputs' chunks that a block is made from."""
        at = dict(zip(self._counts, block, strict=True))
        digests = []
        for number, each in enumerate(self._inputs):
            spans = [[at[dim]] if dim in at and len(c) > 1 else range(len(c)) for dim, c in each.chunksizes.items()]
            for chunk in itertools.product(*spans):
                digests.append(self.add("digest", (number, *chunk), _chunk_digest, TaskRef((each.data.name, *chunk))))
        return List(*digests)

    def parts(self, block: BlockIndex) -> list[TaskRef]:
        pairs = zip(self.variables.values(), self.axes, strict=True)
        return [TaskRef((each.data.name, *(block[axis] for axis in own))) for each, own in pairs]

    def delayed(self, references: list[TaskRef]) -> list[Delayed]:
        layer = f"blocks-{uuid.uuid4().hex}"
        arrays = [each.data for each in (*self.variables.values(), *self._inputs)]
        graph = HighLevelGraph.from_collections(layer, dict(self._tasks), dependencies=arrays)
        return [Delayed(each.key, graph, layer=layer) for each in references]

    def compute(self, label: str, references: Sequence[Any]) -> tuple[Any, ...]:
        return self.delayed([self.add(label, (0,), _together, *references)])[0].compute()


@dataclass(frozen=True)
class _Writer:
    """What every task needs. It is in the graph once."""

    draft: Draft
    arrays: list[Any]
    axes: list[list[int]]

    def write(self, block: BlockIndex, digests: list[str], *parts: Array) -> None:
        self.draft.check_current()
        for array, axes, values in zip(self.arrays, self.axes, parts, strict=True):
            starts = np.array([block[axis] for axis in axes], dtype=int) * array.chunks
            stops = np.minimum(starts + array.chunks, array.shape)
            shape = tuple((stops - starts).tolist())
            if np.shape(values) != shape:  # Zarr would broadcast it
                raise ValueError(f"Block {block} of {array.basename!r} has shape {np.shape(values)}, not {shape}.")
            array[tuple(map(slice, starts.tolist(), stops.tolist()))] = values
        self.draft.work.write(f"done/{_marker(block, *digests)}", b"1")


def _marked(draft: Draft, graph: _BlockGraph) -> dict[BlockIndex, str]:
    """Return the marker of each block that is done."""
    markers = {each.partition("-")[0]: each for each in (draft.work / "done").entries() if "partial" not in each}
    named = {block: _marker(block) for block in graph.blocks}
    return {block: markers[name] for block, name in named.items() if name in markers}


def _reusable(draft: Draft, graph: _BlockGraph, overwrite: bool) -> set[BlockIndex]:
    """Return the blocks that are done from inputs that are still the same."""
    done = _marked(draft, graph)
    expected = graph.compute("check", [graph.digests(block) for block in done]) if done else ()
    stale = {block for block, digests in zip(done, expected, strict=True) if done[block] != _marker(block, *digests)}
    if stale and not overwrite:
        raise another_job(draft.root, draft.kind, "the values of its target")
    (draft.work / "done").remove(*(done[block] for block in stale))
    return done.keys() - stale


def _compute(draft: Draft, graph: _BlockGraph, overwrite: bool) -> None:
    reusable = _reusable(draft, graph, overwrite)
    missing = {each: (each, graph.digests(each), *graph.parts(each)) for each in graph.blocks if each not in reusable}
    writer = _Writer(draft, open_arrays(draft, graph.variables), graph.axes)
    if workers.must_relay(draft.root):
        tasks = graph.delayed([graph.add("relay", block, _together, *own) for block, own in missing.items()])
        size = sum(math.prod(array.chunks) * array.dtype.itemsize for array in writer.arrays)
        for arguments in workers.relayed(tasks, size):
            writer.write(*arguments)
    else:
        shared = graph.share(writer)
        graph.compute("finish", [graph.add("write", at, _Writer.write, shared, *own) for at, own in missing.items()])
    if lost := len(graph.blocks) - len(_marked(draft, graph)):
        raise RuntimeError(
            f"{lost} blocks were computed but did not reach {draft.root.label}. "
            "Use a path or URL that this process and all of Dask's workers share."
        )

"""Write a lazy prediction block by block, so that an interrupted job can be resumed."""

import hashlib
import itertools
import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from xstbayes._types import Array
from xstbayes.storage.drafts import FORMAT, Draft, begin, unfinished_job
from xstbayes.storage.encoding import encode
from xstbayes.storage.locations import check_reachable, locate
from xstbayes.storage.stores import Contents, open_array, open_dataset, prepare

__all__ = ["unfinished_job", "write_blocks"]

Block = tuple[int, ...]


def write_blocks(ds: xr.Dataset, store: Any, job: Mapping[str, str | int], overwrite: bool = False) -> xr.Dataset:
    """Compute a lazy Dataset into a Zarr store, on the active Dask scheduler.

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

    Returns
    -------
    Dataset
        The store, opened lazily.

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
    check_reachable(root)
    sizes = _block_sizes(ds)
    encoded = encode(ds)
    contents = prepare({"": encoded})
    blocked = {str(name): v.variable for name, v in encoded.data_vars.items() if name in contents.lazy}
    shapes = sorted((str(name), v.dims, v.shape, str(v.dtype)) for name, v in encoded.variables.items())
    layout = hashlib.sha256(repr(shapes).encode()).hexdigest()[:16]
    draft = begin(root, "prediction", overwrite, {**job, "layout": layout, "chunks": sizes})

    if draft.work.read("laid_out") is None:
        Contents(contents.files, {k: v for k, v in contents.lazy.items() if k not in blocked}).write(draft)
        draft.work.write("laid_out", b"1")
    if blocked:
        _compute(draft, blocked)
    draft.commit()
    stored = open_dataset(store)
    return stored.assign_attrs(xstbayes_kind="prediction", xstbayes_format=FORMAT, complete=1)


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


def _marker(block: Block) -> str:
    return ".".join(map(str, block)) or "0"


@dataclass(frozen=True)
class _Writer:
    """What every task needs. It is in the graph once."""

    draft: Draft
    arrays: list[Any]
    axes: list[list[int]]  # for each array, the position of each of its dims in a block's index


def _write_block(writer: _Writer, block: Block, *parts: Array) -> None:
    writer.draft.check_current()
    for array, axes, values in zip(writer.arrays, writer.axes, parts, strict=True):
        starts = [block[axis] * size for axis, size in zip(axes, array.chunks, strict=True)]
        shape = tuple(min(size, n - at) for at, size, n in zip(starts, array.chunks, array.shape, strict=True))
        if np.shape(values) != shape:  # Zarr would broadcast it
            raise ValueError(f"Block {block} of {array.basename!r} has shape {np.shape(values)}, not {shape}.")
        array[tuple(slice(at, at + size) for at, size in zip(starts, shape, strict=True))] = values
    writer.draft.work.write(f"done/{_marker(block)}", b"1")


def _wait(*_: None) -> None:
    return None


def _compute(draft: Draft, variables: Mapping[str, xr.Variable]) -> None:
    counts: dict[Hashable, int] = {dim: len(c) for v in variables.values() for dim, c in v.chunksizes.items()}

    def missing() -> list[Block]:
        done = set((draft.work / "done").entries())
        return [block for block in itertools.product(*map(range, counts.values())) if _marker(block) not in done]

    axes = [[list(counts).index(dim) for dim in variable.dims] for variable in variables.values()]
    arrays = [variable.data for variable in variables.values()]
    # A cluster would take tasks with the names of an earlier attempt's as done.
    name = f"write-{uuid.uuid4().hex}"
    writer, last = f"writer-{name}", f"finish-{name}"
    tasks: dict[Any, Any] = {}
    for block in missing():
        parts = [TaskRef((a.name, *(block[axis] for axis in own))) for a, own in zip(arrays, axes, strict=True)]
        tasks[name, *block] = Task((name, *block), _write_block, TaskRef(writer), block, *parts)
    if not tasks:
        return
    tasks[last] = Task(last, _wait, *map(TaskRef, tasks))
    tasks[writer] = DataNode(writer, _Writer(draft, [open_array(draft, path) for path in variables], axes))
    # One graph for all variables, culled but not fused, runs the tasks that they share once.
    Delayed(last, HighLevelGraph.from_collections(name, tasks, dependencies=arrays), layer=name).compute()
    if lost := missing():
        raise RuntimeError(
            f"{len(lost)} blocks were computed but did not reach {draft.root.label}. "
            "Use a path or URL that this process and all of Dask's workers share."
        )

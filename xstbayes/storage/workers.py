"""Whether Dask's workers can write to a store themselves, and how their results reach it if they cannot."""

from collections.abc import Iterator
from typing import Any

import dask
import dask.base
import dask.multiprocessing
from dask.delayed import Delayed

from xstbayes.parallel import in_dask_task
from xstbayes.storage.locations import Location

# Without a cluster to hold them, results come back in batches of about this many bytes.
_BATCH_BYTES = 2**28


def _computing_client() -> Any:
    """Return the `distributed.Client` that would compute, or None. Dask's settings can overrule the default one."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def _tasks_leave_this_process() -> bool:
    return _computing_client() is not None or dask.base.get_scheduler() is dask.multiprocessing.get


def check_reachable(place: Location) -> None:
    """Refuse a store in this process's memory when Dask's tasks would write to copies of it."""
    if place.in_memory and _tasks_leave_this_process():
        raise ValueError(
            f"Dask's workers cannot write to {place.label}, which lives in this process's memory. Use a path "
            "or URL that they all reach, or run within dask.config.set(scheduler='threads')."
        )


def must_relay(place: Location) -> bool:
    """Return whether only this process can write there, while tasks run in others."""
    return place.is_session and _tasks_leave_this_process()


def relayed(tasks: list[Delayed], bytes_each: float) -> Iterator[Any]:
    """Yield the tasks' results in this process, in any order, holding few at a time."""
    client = _computing_client()
    # A task that waited for others here would keep its worker's thread from them.
    if client is None or in_dask_task():
        size = max(int(_BATCH_BYTES / max(bytes_each, 1)), 1)
        for start in range(0, len(tasks), size):
            yield from dask.compute(*tasks[start : start + size])
        return
    from distributed import as_completed

    waiting = as_completed(client.compute(tasks, optimize_graph=False), loop=client.loop)
    try:
        for future in waiting:
            yield future.result()
    finally:
        waiting.clear()

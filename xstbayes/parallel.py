"""Run chains and folds on the active Dask client, on local cores, or in this process."""

import itertools
import math
import multiprocessing
import pickle
import sys
import tempfile
import threading
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import cloudpickle
import loky
import numpy as np
from threadpoolctl import ThreadpoolController

from xstbayes import _private, memory

# Work that is estimated to take less than this many seconds is not worth starting processes for, or sending to them.
_WORTH_STARTING = 1.0
_WORTH_SENDING = 0.05
# loky takes a worker that grows by 300 MB for one that leaks, and restarts it. A factorisation can be that large.
_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_inside = threading.local()
_limit_lock, _pool_lock = threading.Lock(), threading.Lock()
_pool_users: "weakref.WeakKeyDictionary[Workers, int]" = weakref.WeakKeyDictionary()
# For each thread inside `one_thread`, the BLAS libraries' numbers of threads before the first came in.
_originals: list[list[int]] = []
# Workers take at most this share of the memory between them, and end when idle for this many seconds.
_MEMORY_SHARE, _IDLE_SECONDS = 0.5, 60


@cache
def _libraries() -> list[Any]:
    import_module("scipy.linalg")  # it has a BLAS of its own, which must be loaded to be found
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(counts: Iterable[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=False):
        # Dask's tasks run on many threads, and the lock here makes them take turns.
        _private.thread_setter(library)(count)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread: it is faster on small matrices, and gives the same digits everywhere.

    The limit belongs to the process, so the last of several threads to leave is the one that lifts it.
    """
    with _limit_lock:
        _originals.append(_originals[0] if _originals else [each.num_threads for each in _libraries()])
        _set_threads(itertools.repeat(1))
    try:
        yield
    finally:
        with _limit_lock:
            counts = _originals.pop()
            if not _originals:
                _set_threads(counts)


def in_threads(function: Callable[[Any], object], items: Iterable[Any]) -> None:
    """Call a function on each item, on the local cores. It suits work on parts of one array that is too big to send."""
    with ThreadPoolExecutor(loky.cpu_count()) as pool:
        list(pool.map(function, items))


def _ask_distributed(getter: str) -> Any:
    """Return what one of distributed's getters finds, or None. It has nothing to find unless it was imported."""
    distributed = sys.modules.get("distributed")
    try:
        return distributed and getattr(distributed, getter)()
    except ValueError:
        return None


def in_dask_task() -> bool:
    """Return whether this is a task on one of a cluster's workers."""
    return bool(_ask_distributed("get_worker"))


def _run(function: Callable[..., Any], shared: Any, arguments: tuple) -> Any:
    outer = getattr(_inside, "task", False)
    _inside.task = True
    try:
        # A wild proposal may overflow. It is rejected, so that is no cause for a warning.
        with one_thread(), np.errstate(all="ignore"):
            return function(shared, *arguments)
    finally:
        _inside.task = outer


def _load(module: str) -> None:
    import_module(module)


@lru_cache(maxsize=1)
def _unpack(path: str) -> Any:
    with open(path, "rb") as file:
        return pickle.load(file)


def _run_packed(function: Callable[..., Any], path: str, arguments: tuple) -> Any:
    return _run(function, _unpack(path), arguments)


class Workers:
    """Calls ``function(shared, *arguments)`` for many arguments.

    Inside anyone's task or worker process it starts no others: whoever made that has shared out the cores, a
    daemon may have no children, and a task that waited for more tasks could hold the thread that they need.
    """

    def __init__(self, shared: Any, tasks: int, seconds: float, bytes_each: float = 0.0) -> None:
        self.count = 1
        self.nested = getattr(_inside, "task", False)
        self._shared = shared
        self._client = self._pool = None
        self._sent: Any = None
        self._starting: list[Any] = []
        if self.nested or in_dask_task() or multiprocessing.parent_process() is not None:
            return
        self._client = _ask_distributed("default_client")
        cores = min(loky.cpu_count(), tasks, int(_MEMORY_SHARE * memory.limit() / (bytes_each + 1)))
        if self._client is not None:
            self.count = max(1, sum(self._client.nthreads().values()))
        elif cores > 1 and seconds > _WORTH_STARTING and self._take_the_pool():
            self.count = cores
            self._pool = loky.get_reusable_executor(cores, timeout=_IDLE_SECONDS, env=_ENVIRONMENT)
            # They import while this process makes a start.
            self._starting = [self._pool.submit(_load, "xstbayes.inference.fitting") for _ in range(cores)]

    def _take_the_pool(self) -> bool:
        """Return whether this thread may have the one pool of processes, which two could not both resize."""
        with _pool_lock:
            if set(_pool_users.values()) - {threading.get_ident()}:
                return False
            _pool_users[self] = threading.get_ident()
            return True

    def share(self, shared: Any) -> None:
        """Give later calls another first argument."""
        self._shared = shared
        self._sent = None

    def here(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Make one call in this process."""
        return _run(function, self._shared, arguments)

    def _submit(self, function: Callable[..., Any], arguments: tuple) -> Any:
        """Start a call on a worker. What is shared goes to each of them once."""
        if self._client is not None:
            if self._sent is None:
                # As a task and not as scattered data, it outlives the loss of a worker.
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    self._sent = self._client.submit(_unbox, _Box(self._shared), key=f"shared-{uuid.uuid4().hex}")
            return self._client.submit(_run_boxed, function, self._sent, _Box(arguments), pure=False)
        assert self._pool is not None
        if self._sent is None:
            with tempfile.NamedTemporaryFile(prefix=f"xstbayes-{uuid.uuid4().hex}", delete=False) as file:
                weakref.finalize(self, Path(file.name).unlink, missing_ok=True)
                cloudpickle.dump(self._shared, file)
            self._sent = file.name
        return self._pool.submit(_run_packed, function, self._sent, arguments)

    def map(self, function: Callable[..., Any], arguments: list[tuple], seconds: float = math.inf) -> Iterator[Any]:
        """Yield the results in order. Work of few estimated `seconds` stays in this process."""
        ready = all(each.done() for each in self._starting)
        if (self._client or self._pool) is None or seconds < (_WORTH_SENDING if ready else _WORTH_STARTING):
            yield from (self.here(function, *each) for each in arguments)
            return
        futures = [self._submit(function, each) for each in arguments]
        try:
            while futures:
                yield futures.pop(0).result()
        finally:
            for future in futures:
                future.cancel()


class _Box:
    """Keeps Dask from looking inside, or computing, what is sent."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _run_boxed(function: Callable[..., Any], shared: Any, arguments: _Box) -> Any:
    return _run(function, shared, arguments.content)


def _unbox(box: _Box) -> Any:
    return box.content

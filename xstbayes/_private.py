"""Every use of another library's private members. Each has no public equal, and `test_private.py` guards it.

The imports are made on use, so that the package loads quickly.
"""

from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, TypeVar

Result = TypeVar("Result")


def on_zarrs_loop(request: Coroutine[Any, Any, Result]) -> Result:
    """Wait for a store's request. An fsspec session belongs to one event loop, so it has to be Zarr's own."""
    from zarr.core.sync import sync

    return sync(request)


def open_in_place(store: Any) -> Coroutine[Any, Any, None]:
    """Open a Zarr store that does not open itself, as a ZipStore does not."""
    return store._ensure_open()


def wrapped_store(wrapper: Any) -> Any:
    """Return the store inside a `zarr.storage.WrapperStore`."""
    return wrapper._store


def file_info(filesystem: Any, path: str) -> Coroutine[Any, Any, dict[str, Any]]:
    """Describe a path of an asynchronous fsspec file system."""
    return filesystem._info(path)


def remove_file(filesystem: Any, path: str) -> Coroutine[Any, Any, None]:
    """Delete one file. Zarr's own delete reads the brackets in a name such as "beta[x]" as a pattern."""
    return filesystem._rm_file(path)


def in_memory(variable: Any) -> bool:
    """Return whether an xarray Variable's values are loaded. Asking for its `data` would load them."""
    return variable._in_memory


def thread_setter(library: Any) -> Callable[[int], Any]:
    """Return what sets a BLAS's threads. From 3.8, threadpoolctl ignores every thread but the first that asked."""
    return getattr(library, "_real_set_num_threads", library.set_num_threads)


def remembering(transform: Callable[..., Any], state: dict[str, Any]) -> Callable[..., Any]:
    """Return one of formulaic's transforms, which keeps what it learns in `state`."""
    return partial(transform, _state=state)


def formula_as_written(terms: list[str]) -> Any:
    """Return a formulaic formula whose terms keep their order."""
    import formulaic

    return formulaic.Formula(terms, _ordering="none")

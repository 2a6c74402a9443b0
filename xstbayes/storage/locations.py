"""One view of paths, URLs and Zarr store objects: keys under a prefix, read and written synchronously."""

import json
import os
import shutil
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.base
import dask.multiprocessing
import fsspec
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore

ROOT = "zarr.json"


@dataclass(frozen=True)
class Location:
    """The keys of `store` below `prefix`. Nothing is created until something is written."""

    store: Store
    prefix: str
    label: str  # what the user called it, for messages

    def __truediv__(self, name: str) -> "Location":
        return Location(self.store, self._key(name), self.label)

    def _key(self, key: str) -> str:
        return f"{self.prefix}/{key}".strip("/")

    @property
    def folder(self) -> Path | None:
        """The local folder, if it is one."""
        return self.store.root / self.prefix if type(self.store) is LocalStore else None

    @property
    def path(self) -> StorePath:
        """This place as Zarr and xarray take it."""
        return StorePath(self.store, self.prefix)

    def read(self, key: str) -> bytes | None:
        """Return the value of `key`, or None."""
        if self.folder is not None and not (self.folder / key).is_file():
            return None  # opening a LocalStore would create its folder
        value = sync(self.store.get(self._key(key), prototype=default_buffer_prototype()))
        return None if value is None else value.to_bytes()

    def write(self, key: str, value: bytes) -> None:
        """Set `key`. Folders and object stores do so atomically."""
        sync(self.store.set(self._key(key), default_buffer_prototype().buffer.from_bytes(value)))

    def read_json(self, key: str = ROOT) -> dict[str, Any] | None:
        """Return the JSON object at `key`, or None if there is no such thing."""
        try:
            document = json.loads(self.read(key) or b"")
        except ValueError:
            return None
        return document if isinstance(document, dict) else None

    def write_json(self, document: dict[str, Any], key: str = ROOT) -> None:
        """Set `key` to a JSON object."""
        self.write(key, json.dumps(document, indent=1).encode())

    def attrs(self) -> dict[str, Any]:
        """Return the attributes of the Zarr group here, if there is one."""
        return (self.read_json() or {}).get("attributes", {})

    def is_file(self) -> bool:
        """Tell whether this is a single file, where a store would be a folder."""
        if isinstance(self.store, FsspecStore):
            return bool(sync(self.store.fs._isfile(f"{self.store.path}/{self.prefix}".rstrip("/"))))
        return self.folder is not None and self.folder.is_file()

    def entries(self) -> list[str]:
        """Return the names directly below this place."""
        if self.folder is not None:
            return sorted(os.listdir(self.folder)) if self.folder.is_dir() else []
        return sorted({key.partition("/")[0] for key in self.files()})

    def files(self) -> list[str]:
        """Return every key below this place, at any depth."""
        if self.folder is not None:
            return [p.relative_to(self.folder).as_posix() for p in self.folder.rglob("*") if p.is_file()]
        start = f"{self.prefix}/" if self.prefix else ""
        found = sync(_collect(self.store.list_prefix(start)))
        return [key.removeprefix(start) for key in found if key.startswith(start)]

    def remove(self, name: str) -> None:
        """Delete the key `name`, or everything below it."""
        if self.folder is not None:
            path = self.folder / name
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
            return
        below = [f"{name}/{key}" for key in (self / name).files()]
        for key in below or ([name] if self.read(name) is not None else []):
            if isinstance(self.store, FsspecStore):
                # Its own delete reads the brackets in a name such as "beta[x]" as a pattern.
                sync(self.store.fs._rm_file(f"{self.store.path}/{self._key(key)}"))
            else:
                sync(self.store.delete(self._key(key)))

    def copy(self, name: str, to: "Location") -> None:
        """Copy the key `name`, or everything below it, to a place in the same store that lacks it."""
        if self.folder is not None and to.folder is not None:
            to.folder.mkdir(parents=True, exist_ok=True)
            if (self.folder / name).is_dir():
                shutil.copytree(self.folder / name, to.folder / name, copy_function=_link)
            else:
                _link(self.folder / name, to.folder / name)
            return
        for key in [f"{name}/{key}" for key in (self / name).files()] or [name]:
            value = self.read(key)
            if value is None:
                raise FileNotFoundError(f"{key!r} vanished from {self.label}. Is another program writing to it?")
            to.write(key, value)


async def _collect(keys: AsyncIterator[str]) -> list[str]:
    return [key async for key in keys]


def _link(source: Any, target: Any) -> None:
    # A LocalStore replaces files and never edits them, so a hard link is as good as a copy.
    try:
        os.link(source, target)
    except OSError:  # a file system without links
        shutil.copyfile(source, target)


def locate(store: Any) -> Location:
    """Return the place that a path, an fsspec URL or a Zarr store object names."""
    if isinstance(store, StorePath):
        return locate(store.store) / store.path
    if isinstance(store, fsspec.FSMap):
        return locate(FsspecStore.from_mapper(store))
    if isinstance(store, dict):
        return Location(MemoryStore(store), "", "the in-memory store")
    if isinstance(store, os.PathLike) and "://" in str(store):
        store = str(store)
    if isinstance(store, str | os.PathLike):
        name = os.fsdecode(store)
        if not name:
            raise ValueError("The store's path is empty. Give one such as 'result.zarr'.")
        store = FsspecStore.from_url(name) if "://" in name else LocalStore(Path(name).expanduser())
        label = repr(name)
    elif isinstance(store, Store):
        label = "the in-memory store" if isinstance(store, MemoryStore) else str(store)
    else:
        raise TypeError(f"A store is a path, an fsspec URL or a Zarr store object, not {type(store).__name__}.")
    # fsspec's local files are not written atomically, and it does not make their folders.
    if isinstance(store, FsspecStore) and "file" in _protocols(store):
        store = LocalStore(store.path, read_only=store.read_only)
    if type(store) is LocalStore:  # a worker may have another working directory
        store = LocalStore(store.root.resolve(), read_only=store.read_only)
    elif store.read_only:  # a ZipStore does not open itself; opening one to write would empty it
        sync(store._ensure_open())
    return Location(store, "", label)


def _protocols(store: FsspecStore) -> tuple[str, ...]:
    protocol = getattr(store.fs, "sync_fs", store.fs).protocol
    return (protocol,) if isinstance(protocol, str) else tuple(protocol)


def check_reachable(place: Location) -> None:
    """Refuse a store in this process's memory when Dask's tasks would write to copies of it."""
    store = place.store
    while isinstance(store, WrapperStore):
        store = store._store
    if not (isinstance(store, MemoryStore) or (isinstance(store, FsspecStore) and "memory" in _protocols(store))):
        return
    scheduler = dask.base.get_scheduler()
    if scheduler is dask.multiprocessing.get or hasattr(getattr(scheduler, "__self__", None), "scheduler_info"):
        raise ValueError(
            f"Dask's workers cannot write to {place.label}, which lives in this process's memory. Use a path "
            "or URL that they all reach, or run within dask.config.set(scheduler='threads')."
        )

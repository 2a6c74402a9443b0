"""One view of paths, URLs and Zarr store objects: keys under a prefix, read and written synchronously."""

import json
import os
import re
import shutil
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import fsspec
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore

from xstbayes import _private

Item = TypeVar("Item")
Result = TypeVar("Result")

ROOT = "zarr.json"
# Requests in flight at once. Those that carry data each hold it in memory, and deletes do not.
_TRANSFERS = 16
_DELETES = 64
_ZARRS_KEY = re.compile(r"(.*/)?(zarr\.json|c(/\d+)*)")
# A shorter option, such as "v4", is no secret, and would match in any text.
_SHORTEST_SECRET = 4


@dataclass(frozen=True)
class Location:
    """The keys of `store` below `prefix`. Nothing is created until something is written."""

    store: Store = field(repr=False)
    prefix: str
    label: str  # what the user called it, for messages
    secrets: tuple[str, ...] = field(default=(), repr=False)
    top: str = ""  # the prefix that the user named: whatever lies outside it is other people's

    def __truediv__(self, name: str) -> "Location":
        return replace(self, prefix=self._key(name))

    def _key(self, key: str) -> str:
        return f"{self.prefix}/{key}".strip("/")

    @property
    def parents(self) -> list["Location"]:
        """The places above this one, from the root of the store down."""
        names = self.prefix.split("/") if self.prefix else []
        return [replace(self, prefix="/".join(names[:depth])) for depth in range(len(names))]

    def _wait(self, request: Coroutine[Any, Any, Result]) -> Result:
        with _hiding(self.secrets):
            return _private.on_zarrs_loop(request)

    @property
    def folder(self) -> Path | None:
        """The local folder, if it is one."""
        return self.store.root / self.prefix if type(self.store) is LocalStore else None

    @property
    def path(self) -> StorePath:
        """This place as Zarr and xarray take it."""
        return StorePath(self.store, self.prefix)

    @property
    def _innermost(self) -> Any:
        store = self.store
        while isinstance(store, WrapperStore):
            store = _private.wrapped_store(store)
        return store

    @property
    def in_memory(self) -> bool:
        store = self._innermost
        return isinstance(store, MemoryStore) or (isinstance(store, FsspecStore) and "memory" in _protocols(store))

    @property
    def is_session(self) -> bool:
        """Whether this is a writable Icechunk session, whose changes only this process knows until its commit."""
        return _is_icechunk(self._innermost) and not self.store.read_only

    @property
    def snapshot(self) -> str | None:
        """The Icechunk snapshot that this is a view of."""
        return self._innermost.session.snapshot_id if _is_icechunk(self._innermost) else None

    def _needs_an_array(self, key: str) -> bool:
        """Icechunk takes only Zarr's own keys, so any other is the one chunk of an array of bytes."""
        return _is_icechunk(self._innermost) and not _ZARRS_KEY.fullmatch(key)

    def overlapped(
        self, request: Callable[[Item], Result], items: Iterable[Item], most: int = _TRANSFERS
    ) -> list[Result]:
        """Return `request` of each item. Outside a local folder many are in flight at once."""
        items = list(items)
        if self.folder is not None or len(items) < 2:
            return [request(item) for item in items]
        pool = ThreadPoolExecutor(min(most, len(items)))
        try:
            return list(pool.map(request, items))
        finally:  # after a failure, nothing may still be writing while the caller tidies up
            pool.shutdown(cancel_futures=True)

    def read(self, key: str) -> bytes | None:
        """Return the value of `key`, or None."""
        if self.folder is not None and not (self.folder / key).is_file():
            return None  # opening a LocalStore would create its folder
        if self._needs_an_array(key):
            is_array = (self.read_json(f"{key}/{ROOT}") or {}).get("node_type") == "array"
            return self.read(f"{key}/c/0") if is_array else None
        value = self._wait(self.store.get(self._key(key), prototype=default_buffer_prototype()))
        return None if value is None else value.to_bytes()

    def write(self, key: str, value: bytes) -> None:
        """Set `key`. Folders and object stores do so atomically."""
        if self._needs_an_array(key):
            self.write_json(_array_of_bytes(len(value)), f"{key}/{ROOT}")
            key = f"{key}/c/0"
        self._wait(self.store.set(self._key(key), default_buffer_prototype().buffer.from_bytes(value)))

    def write_each(self, keys: Iterable[str], value: Callable[[str], bytes]) -> None:
        """Set many keys, the metadata before the chunks."""
        keys = list(keys)
        for is_metadata in (True, False):
            own = [key for key in keys if key.endswith(ROOT) == is_metadata]
            self.overlapped(lambda key: self.write(key, value(key)), own)

    def read_json(self, key: str = ROOT) -> dict[str, Any] | None:
        """Return the JSON object at `key`, or None if there is no such thing."""
        try:
            document = json.loads(self.read(key) or b"")
        except (json.JSONDecodeError, UnicodeDecodeError):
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
        if not isinstance(self.store, FsspecStore):
            return self.folder is not None and self.folder.is_file()
        try:
            info = self._wait(_private.file_info(self.store.fs, f"{self.store.path}/{self.prefix}".rstrip("/")))
        except FileNotFoundError:
            return False
        return info["type"] == "file" and not info["name"].endswith("/")

    def entries(self) -> list[str]:
        """Return the names directly below this place."""
        if self.folder is not None:
            return sorted(os.listdir(self.folder)) if self.folder.is_dir() else []
        return sorted({key.partition("/")[0] for key in self.files()})

    def files(self) -> list[str]:
        """Return every key below this place, at any depth. An object store's marks for folders are not keys."""
        if self.folder is not None:
            return [p.relative_to(self.folder).as_posix() for p in self.folder.rglob("*") if p.is_file()]
        listed = self._nearest_node() if _is_icechunk(self._innermost) else self
        if listed is None:
            return []
        keys = self._listing(self.store.list_prefix(listed._start))
        below = (key.removeprefix(self._start) for key in keys if key.startswith(self._start))
        return [key for key in below if key and not key.endswith("/")]

    def members(self) -> list[str]:
        """Return what the group here holds, without listing any chunk."""
        return [name for name in self._listing(self.store.list_dir(self.prefix)) if name not in ("", ROOT)]

    @property
    def _start(self) -> str:
        return f"{self.prefix}/" if self.prefix else ""

    def _listing(self, keys: AsyncIterator[str]) -> list[str]:
        if isinstance(self.store, FsspecStore):  # workers may have written since it last looked
            self.store.fs.invalidate_cache()
        return self._wait(_collect(keys))

    def _nearest_node(self) -> "Location | None":
        """Return the nearest place, from here up to `top`, that Icechunk can list: its root, a group or an array."""
        places = [place for place in (self, *reversed(self.parents)) if len(place.prefix) >= len(self.top)]
        return next((place for place in places if not place.prefix or place.read(ROOT) is not None), None)

    def _keys_of(self, names: Iterable[str]) -> list[str]:
        """Return the keys that have one of these names, or lie below one."""
        starts = tuple(f"{name}/" for name in names)
        if len(starts) == 1 and (below := (self / starts[0]).files()):  # which may be a small part of the store
            return [starts[0] + key for key in below]
        return [key for key in self.files() if f"{key}/".startswith(starts)] if starts else []

    def remove(self, *names: str) -> None:
        """Delete the keys `names`, or everything below them."""
        if self.folder is not None:
            for path in (self.folder / name for name in names):
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
                else:
                    path.unlink(missing_ok=True)
        elif _is_icechunk(self._innermost):  # its chunks go with their array, and nothing leaves this process
            for key in self._keys_of(names):
                if key.endswith(ROOT):
                    self._delete(key)
        else:
            self.overlapped(self._delete, self._keys_of(names), _DELETES)

    def _delete(self, key: str) -> None:
        if isinstance(self.store, FsspecStore):
            self._wait(_private.remove_file(self.store.fs, f"{self.store.path}/{self._key(key)}"))
        else:
            self._wait(self.store.delete(self._key(key)))

    def copy(self, names: list[str], to: "Location") -> None:
        """Copy the keys `names`, or everything below them, to a place in the same store that lacks them."""
        if self.folder is None or to.folder is None:
            to.write_each(self._keys_of(names), self._require)
            return
        to.folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            if (self.folder / name).is_dir():
                shutil.copytree(self.folder / name, to.folder / name, copy_function=_link)
            else:
                _link(self.folder / name, to.folder / name)

    def _require(self, key: str) -> bytes:
        if (value := self.read(key)) is None:
            raise FileNotFoundError(f"{key!r} vanished from {self.label}. Is another program writing to it?")
        return value


def _array_of_bytes(size: int) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [size],
        "data_type": "uint8",
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [size]}},
        "chunk_key_encoding": {"name": "default"},
        "fill_value": 0,
        "codecs": [{"name": "bytes"}],
    }


async def _collect(keys: AsyncIterator[str]) -> list[str]:
    return [key async for key in keys]


def _link(source: Any, target: Any) -> None:
    # A LocalStore replaces files and never edits them, so a hard link is as good as a copy.
    try:
        os.link(source, target)
    except OSError:  # a file system without links
        shutil.copyfile(source, target)


def _texts(options: Any) -> list[str]:
    """Return the text among some storage options' values, however deep."""
    if isinstance(options, Mapping):
        options = list(options.values())
    if isinstance(options, list | tuple):
        return [text for each in options for text in _texts(each)]
    return [options] if isinstance(options, str) and len(options) >= _SHORTEST_SECRET else []


@contextmanager
def _hiding(secrets: tuple[str, ...]) -> Iterator[None]:
    """Keep the `secrets` out of an error, and out of those that led to it."""
    try:
        yield
    except Exception as error:
        chain: list[BaseException] = [error]
        while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
            chain.append(cause)
        if not any(secret in str(each) for secret in secrets for each in chain):
            raise
        text = re.sub("|".join(map(re.escape, sorted(secrets, key=len, reverse=True))), "***", str(error))
        # Not every library's error can be made from a message alone.
        plain = isinstance(error, OSError | TypeError) and type(error).__module__ == "builtins"
        raise (type(error)(text) if plain else OSError(f"{type(error).__name__}: {text}")) from None


def locate(store: Any, storage_options: Mapping[str, Any] | None = None) -> Location:
    """Return the place that a path, an fsspec URL or a Zarr store object names. `storage_options` go to fsspec."""
    if isinstance(store, os.PathLike) and "://" in str(store):
        store = str(store)
    if not isinstance(storage_options, Mapping | None):
        raise TypeError(f"storage_options must be a dict, not a {type(storage_options).__name__}.")
    if storage_options and not (isinstance(store, str) and "://" in store):
        raise TypeError("storage_options only apply to a store that is a URL, such as 's3://bucket/maps.zarr'.")
    if isinstance(store, Location):
        return store
    if isinstance(store, StorePath):
        place = locate(store.store) / store.path
        return replace(place, top=place.prefix)
    if isinstance(store, fsspec.FSMap):
        return locate(FsspecStore.from_mapper(store))
    if isinstance(store, dict):
        return locate(MemoryStore(store))
    if isinstance(store, Store):
        return Location(_ready(store), "", _label(store))
    if not isinstance(store, str | os.PathLike):
        session = " Pass the session's .store." if hasattr(store, "store") else ""
        raise TypeError(
            f"A store is a path, an fsspec URL or a Zarr store object, not {type(store).__name__}.{session}"
        )
    if not (name := os.fsdecode(store)):
        raise ValueError("The store's path is empty. Give one such as 'result.zarr'.")
    if "://" not in name:
        return Location(_ready(LocalStore(Path(name).expanduser())), "", repr(name))
    secrets = tuple(_texts(storage_options))
    with _hiding(secrets):
        return Location(_ready(FsspecStore.from_url(name, dict(storage_options or {}))), "", repr(name), secrets)


def _is_icechunk(store: Store) -> bool:
    return type(store).__module__.startswith("icechunk")


def _label(store: Store) -> str:
    if isinstance(store, MemoryStore):
        return "the in-memory store"
    return "the Icechunk store" if _is_icechunk(store) else str(store)


def _ready(store: Store) -> Store:
    """Return a store in the form that is safe to use."""
    # fsspec's local files are not written atomically, and it does not make their folders.
    if isinstance(store, FsspecStore) and "file" in _protocols(store):
        store = LocalStore(store.path, read_only=store.read_only)
    if type(store) is LocalStore:  # a worker may have another working directory
        return LocalStore(store.root.resolve(), read_only=store.read_only)
    if isinstance(store, FsspecStore) and store.path.endswith("/"):  # with which it would list the wrong keys
        return FsspecStore(store.fs, store.read_only, store.path.rstrip("/"), store.allowed_exceptions)
    if store.read_only:  # a ZipStore does not open itself; opening one to write would empty it
        _private.on_zarrs_loop(_private.open_in_place(store))
    return store


def _protocols(store: FsspecStore) -> tuple[str, ...]:
    protocol = getattr(store.fs, "sync_fs", store.fs).protocol
    return (protocol,) if isinstance(protocol, str) else tuple(protocol)

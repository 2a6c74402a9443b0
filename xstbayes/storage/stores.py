"""Write and open whole stores: data, fits and predictions."""

import math
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.array.core import slices_from_chunks
from dask.tokenize import tokenize
from zarr.storage import MemoryStore

from xstbayes import memory
from xstbayes._types import StorageOptions, StoreLike
from xstbayes.storage import workers
from xstbayes.storage.drafts import FORMAT, WRITE, Draft, begin, readable
from xstbayes.storage.encoding import decode, encode
from xstbayes.storage.locations import Location, locate
from xstbayes.storage.names import safe_keys


@dataclass(frozen=True)
class Contents:
    """What a store will hold: the files of its metadata and in-memory values, and its lazy arrays by path."""

    files: dict[str, bytes]
    lazy: dict[str, da.Array]

    def write(self, draft: Draft) -> None:
        """Write all of it to `draft`."""
        draft.fill(self.files)
        targets: Any = [_DraftArray(draft, array) for array in open_arrays(draft, self.lazy)]
        if targets and workers.must_relay(draft.root):
            for target, array in zip(targets, self.lazy.values(), strict=True):
                blocks = zip(slices_from_chunks(array.chunks), array.to_delayed().ravel(), strict=True)
                size = math.prod(array.chunksize) * array.itemsize
                for region, values in workers.relayed([dask.delayed(each) for each in blocks], size):
                    target[region] = values
        elif targets:
            da.store(list(self.lazy.values()), targets, lock=False)


@dataclass(frozen=True)
class _DraftArray:
    """One of a draft's arrays, which refuses values once another draft has taken its place."""

    draft: Draft
    array: Any

    def __setitem__(self, region: Any, values: Any) -> None:
        self.draft.check_current()
        self.array[region] = values


def open_arrays(draft: Draft, paths: Iterable[str]) -> list[Any]:
    """Open some of a draft's arrays for writing."""
    place = draft.place
    return place.overlapped(lambda path: zarr.open_array((place / path).path, mode="r+", zarr_format=3), paths)


def prepare(groups: Mapping[str, xr.Dataset]) -> Contents:
    """Lay out encoded groups, parents first, in memory. Whatever Zarr would refuse is refused here."""
    buffers: dict[str, Any] = {}
    lazy = {}
    for path, ds in groups.items():
        template = ds.copy()
        encoding: dict[Any, dict[str, Any]] = {}
        for name, variable in ds.variables.items():
            encoding[name] = {"fill_value": np.nan} if variable.dtype.kind == "f" else {}
            if name in ds.coords and variable.dtype.kind == "f":  # CF allows a coordinate no such attribute
                encoding[name]["_FillValue"] = None
            if variable.chunks is None:
                continue
            if not variable.size:
                template[name] = variable.compute()
                continue
            # Two tasks must never share one of the store's chunks, which are regular.
            array = variable.data.rechunk(variable.data.chunksize)
            lazy[f"{path}/{name}".strip("/")] = array
            encoding[name]["chunks"] = array.chunksize
            template[name] = variable.copy(data=da.empty(array.shape, dtype=array.dtype, chunks=-1))
        options: dict[str, Any] = {"zarr_format": 3, "consolidated": False, "compute": False, "safe_chunks": False}
        template.to_zarr(MemoryStore(buffers), group=path or None, mode="a", encoding=encoding, **options)
    return Contents({key: buffers.pop(key).to_bytes() for key in list(buffers)}, lazy)


def prepare_tree(tree: xr.DataTree) -> Contents:
    """Lay out every group of `tree`, with the coordinates that it inherits, so that each opens alone."""
    groups = {}
    for path, node in tree.subtree_with_keys:
        ds = encode(node.to_dataset())
        keys = safe_keys([*map(str, ds.variables), *node.children])
        for name in node.children:
            if keys[name] != name:
                raise ValueError(f"{name!r} cannot name a group in a Zarr store. Call it {keys[name]!r}.")
        groups["" if path == "." else path] = ds
    return prepare(groups)


def _write(contents: Contents, store: "StoreLike | Location", kind: str, overwrite: bool) -> None:
    root = locate(store)
    if contents.lazy:
        workers.check_reachable(root)
    draft = begin(root, kind, overwrite)
    try:
        contents.write(draft)
        draft.commit()
    except BaseException:
        draft.discard()
        raise


def write_dataset(ds: xr.Dataset, store: "StoreLike | Location", overwrite: bool = False) -> None:
    """Write a Dataset to a Zarr store, which `open_dataset` and ``xr.open_zarr`` read.

    Dask arrays may come from the store that they replace, which stays whole if the writing fails.

    Examples
    --------
    >>> store = zarr.storage.MemoryStore()
    >>> write_dataset(xr.Dataset({"ozone": ("site", [41.0, 56.0])}), store)
    >>> xr.open_zarr(store).attrs["complete"]
    1
    """
    _write(prepare({"": encode(ds)}), store, "data", overwrite)


def write_tree(tree: xr.DataTree, store: "StoreLike | Location", kind: str, overwrite: bool = False) -> None:
    """Write a DataTree to a Zarr store, which `open_tree` and ``xr.open_datatree`` read.

    Examples
    --------
    >>> store = zarr.storage.MemoryStore()
    >>> write_tree(xr.DataTree.from_dict({"posterior": xr.Dataset({"rho": 0.5})}), store, "fit")
    >>> float(open_tree(store, "fit")["posterior/rho"])
    0.5
    """
    _write(prepare_tree(tree), store, kind, overwrite)


def _finished(root: Location, kinds: tuple[str, ...]) -> Location:
    place = readable(root)
    attrs = place.attrs()
    if "xstbayes_kind" not in attrs:
        if not place.is_file() and place.read_json() is None and not place.entries():
            raise FileNotFoundError(f"There is no store at {place.label}. Check the path.")
        raise ValueError(f"{place.label} is not a store that xstbayes wrote. Open it with xarray.")
    version, kind = attrs.get("xstbayes_format"), attrs["xstbayes_kind"]
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"{place.label} is in format {version}, which this version cannot read. Upgrade xstbayes.")
    if kind not in kinds:
        opener = "stb.open_fit" if kind == "fit" else "xr.open_zarr"
        wanted = " or ".join(map(repr, kinds))
        raise ValueError(f"{place.label} is a {kind!r} store, not a {wanted} one. Open it with {opener}.")
    if attrs.get("complete") != 1:
        how = "to finish it" if "xstbayes_job" in attrs else "with overwrite=True"
        raise ValueError(f"{place.label} is incomplete: its writing was interrupted. Repeat that call {how}.")
    return place


def _open_group(place: Location, path: str) -> xr.Dataset:
    listed = None if place.store.supports_consolidated_metadata else False
    options: dict[str, Any] = {"chunks": None, "decode_cf": False, "zarr_format": 3, "consolidated": listed}
    return xr.open_zarr(place.path, group=path or None, **options)


def _chunked(raw: xr.Dataset, place: Location) -> xr.Dataset:
    """Return a stored group as Dask arrays whose names belong to this one write of it."""
    document = place.read_json() or {}
    # A store from before writes had identities cannot be told from its successor.
    identity = tokenize(document, place.label, place.prefix, place.snapshot) if WRITE in raw.attrs else uuid.uuid4().hex
    chunked = {
        name: each.chunk(each.encoding.get("preferred_chunks", {}), name=f"stored-{name}-{identity}")
        for name, each in raw.variables.items()
        if name not in raw.xindexes
    }
    return raw.assign(chunked)


def open_tree(store: "StoreLike | Location", kind: str) -> xr.DataTree:
    """Read into memory the DataTree that `write_tree` was given, if the store is whole and of this `kind`.

    Examples
    --------
    >>> store = zarr.storage.MemoryStore()
    >>> write_dataset(xr.Dataset(attrs={"shape": (4, 4)}), store)
    >>> open_tree(store, "data").attrs
    {'shape': (4, 4)}
    """
    place = _finished(locate(store), (kind,))
    members = ((place.read_json() or {}).get("consolidated_metadata") or {}).get("metadata")
    if members is None:
        raise ValueError(f"{place.label} has lost its list of members. Run zarr.consolidate_metadata on it.")
    paths = ["", *(path for path, member in members.items() if member["node_type"] == "group")]
    opened = place.overlapped(lambda path: _open_group(place, path), paths)
    variables = [each for ds in opened for each in ds.variables.values()]
    size = sum(math.prod(each.shape) * each.dtype.itemsize for each in variables)
    memory.require(size, f"Loading {place.label}", "Open it lazily, with xr.open_datatree(..., chunks={}).")
    place.overlapped(lambda variable: variable.load(), variables)
    return xr.DataTree.from_dict({f"/{path}": decode(ds) for path, ds in zip(paths, opened, strict=True)})


def open_dataset(store: StoreLike, *, storage_options: StorageOptions | None = None) -> xr.Dataset:
    """Open stored data or a stored prediction lazily, with its names, types and attributes as they were.

    Unlike ``xr.open_zarr``, it refuses a store that is incomplete.

    Parameters
    ----------
    store : path, fsspec URL or Zarr store
    storage_options : dict, optional
        For a URL: what fsspec needs to reach it, such as credentials.

    Examples
    --------
    >>> store = zarr.storage.MemoryStore()
    >>> write_dataset(xr.Dataset({"rain (mm/day)": ("site", [0.0, 2.5])}), store)
    >>> list(open_dataset(store))
    ['rain (mm/day)']
    """
    place = _finished(locate(store, storage_options), ("data", "prediction"))
    raw = _open_group(place, "")
    # Workers cannot read a session before its commit, so this process then does, as the values are asked for.
    return decode(raw if workers.must_relay(place) else _chunked(raw, place))

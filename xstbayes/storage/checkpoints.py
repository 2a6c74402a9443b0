"""Keep a running fit's progress in its store, so that the same call can go on from there."""

import io
import threading
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array, StoreLike
from xstbayes.storage.drafts import begin
from xstbayes.storage.locations import Location, locate
from xstbayes.storage.stores import prepare_tree
from xstbayes.storage.workers import check_reachable


class Checkpoint:
    """The store of a fit in progress: a list of records, until `finish` puts the fit in their place.

    Use it from one process. Only an equal `job` resumes it, and a store that it overwrites stays whole until `finish`.

    Examples
    --------
    >>> store = {}
    >>> Checkpoint(store, {"seed": 1}).save({"state": np.arange(3)})
    >>> Checkpoint(store, {"seed": 1}).load()
    [{'state': array([0, 1, 2])}]
    """

    def __init__(self, store: "StoreLike | Location", job: Mapping[str, Any], overwrite: bool = False) -> None:
        self._draft = begin(locate(store), "fit", overwrite, job)
        self._records = self._draft.work / "records"
        self._count: int | None = None
        self._lock = threading.Lock()

    def load(self) -> list[dict[str, Array]]:
        """Return the records in order, up to the first that is torn: later ones may build on it."""
        keys = map(_key, range(len(self._records.entries())))
        records: list[Any] = [_unpack(packed) for packed in self._records.overlapped(self._records.read, keys)]
        return records[: records.index(None)] if None in records else records

    def save(self, record: Mapping[str, Array]) -> None:
        """Append a record of named arrays, after those that `load` returns."""
        packed = _pack(record)
        with self._lock:
            self._draft.check_current()
            if self._count is None:
                count = len(self.load())
                self._records.remove(*set(self._records.entries()) - set(map(_key, range(count))))
                self._count = count
            self._records.write(_key(self._count), packed)
            self._count += 1

    def finish(self, tree: xr.DataTree) -> None:
        """Write the fit, mark the store complete, and remove the records. If it fails, they are kept."""
        contents = prepare_tree(tree)
        if contents.lazy:
            check_reachable(self._draft.root)
        contents.write(self._draft)
        self._draft.commit()


def _key(index: int) -> str:
    return f"{index:06d}.npz"


def _pack(record: Mapping[str, Array]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, values in record.items():
            array = np.asarray(values)
            if array.dtype.hasobject:
                raise TypeError(f"The record's {name!r} holds Python objects. Save numbers or fixed-width text.")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def _unpack(packed: bytes | None) -> dict[str, Array] | None:
    """Return a record, or None if it is absent, cut short or fails its checksums."""
    try:
        with zipfile.ZipFile(io.BytesIO(packed or b"")) as archive:
            return {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
            }
    except (zipfile.BadZipFile, ValueError, EOFError):
        return None

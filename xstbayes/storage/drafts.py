"""A store that is being written: who may start or resume it, and how it takes an old store's place.

A new store is written in place. One that replaces another is written to ``_xstbayes/new`` inside it. Either
way it becomes whole with one last write, of the root's ``zarr.json``.
"""

import contextlib
import json
import uuid
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xstbayes._types import StoreLike
from xstbayes.storage.locations import ROOT, Location, locate
from xstbayes.storage.names import VERSION, WORK

#: The format that is written. Every earlier one is read too.
FORMAT = 2
KINDS = ("data", "fit", "prediction")
#: The attribute that tells one write of a store from every other.
WRITE = "xstbayes_write"
OWN_ATTRS = ("xstbayes_kind", "xstbayes_format", "complete", "xstbayes_job", WRITE)
_REPLACING = "xstbayes_replacing"
# The attribute of a group that was made only to hold stores, and so is not itself a store to replace.
_PARENT = "xstbayes_parent"
_METADATA = (ROOT, ".zgroup", ".zarray", ".zattrs", ".zmetadata")
_RUN = f"{WORK}/run"
_REPLACEMENT = f"{WORK}/new"
_BACKUP = f"{WORK}/old"


def check_writable(store: "StoreLike | Location", overwrite: bool) -> None:
    """Raise if `store` may not be written. Nothing is created or changed.

    Only a Zarr store is ever replaced, and only with `overwrite`.

    Examples
    --------
    >>> check_writable("memory://unused.zarr", overwrite=False)
    """
    root = locate(store)
    if root.store.read_only:
        raise PermissionError(f"{root.label} is read-only. Open it with read_only=False.")
    if not (root.store.supports_deletes and root.store.supports_listing):
        raise ValueError(
            f"{root.label} cannot list and delete keys, so it cannot be written safely. "
            "Write to a folder, and zip or copy that afterwards."
        )
    if root.is_file():
        raise FileExistsError(f"{root.label} is a file, not a Zarr store, and is never replaced. Choose another path.")
    for parent in root.parents:
        if (parent.read_json() or {}).get("node_type") == "array":
            raise FileExistsError(
                f"{root.prefix!r} in {root.label} would lie inside the array '/{parent.prefix}'. Choose another path."
            )
    if not _is_node(root):
        if root.entries():
            raise FileExistsError(
                f"{root.label} holds files but no Zarr store, so it is never replaced. Choose another path."
            )
        return
    if root.attrs().get(_PARENT):
        _refuse_other_stores(root, root.members())
        return
    if not overwrite:
        what = "holds an unfinished store" if _is_unfinished(root.attrs()) else "already exists"
        raise FileExistsError(f"{root.label} {what}. Pass overwrite=True to replace it, or choose another path.")
    place = readable(root)
    names = _contents(place)
    for name, is_zarrs in zip(names, place.overlapped(partial(_is_zarrs, place), names), strict=True):
        if not is_zarrs:
            raise FileExistsError(
                f"{root.label} holds {name!r}, which is not a Zarr array or group and would be lost. "
                "Move it out, or choose another path."
            )


def _refuse_other_stores(root: Location, names: list[str]) -> None:
    if names:
        raise FileExistsError(
            f"The group '/{root.prefix}' of {root.label} holds other stores, such as {min(names)!r}, so it is never "
            "replaced. Choose another path."
        )


def _is_node(place: Location) -> bool:
    return any("zarr_format" in (place.read_json(key) or {}) for key in (ROOT, ".zgroup", ".zarray"))


def _is_zarrs(place: Location, name: str) -> bool:
    """Tell whether Zarr put `name` there. A write that was killed leaves a file that ends in .partial."""
    if name in _METADATA or name.endswith(".partial") or _is_node(place / name):
        return True
    return place.read(name) is None and all(key.endswith(".partial") for key in (place / name).files())


def _is_unfinished(attrs: Mapping[str, Any]) -> bool:
    return "xstbayes_kind" in attrs and attrs.get("complete") != 1


def _contents(place: Location) -> list[str]:
    """Return what a store holds besides its root document, its work in progress and others' hidden files."""
    names = [name for name in place.entries() if name not in (ROOT, WORK)]
    return [name for name in names if name in _METADATA or not name.startswith(".") or _is_node(place / name)]


def _job_at(place: Location) -> dict[str, Any] | None:
    attrs = place.attrs()
    return json.loads(attrs["xstbayes_job"]) if _is_unfinished(attrs) and "xstbayes_job" in attrs else None


def unfinished_job(store: "StoreLike | Location") -> dict[str, Any] | None:
    """Return the job of an interrupted prediction or fit in `store`, or None if there is none.

    A prediction's also holds ``"chunks"``, the size of a block along each dim. An interrupted overwrite
    counts, although the store that it would replace is whole.

    Examples
    --------
    >>> unfinished_job("memory://unused.zarr") is None
    True
    """
    root = locate(store)
    for place in (root / _REPLACEMENT, root):
        if (job := _job_at(place)) is not None:
            return {key: value for key, value in job.items() if key != "layout"}
    return None


def readable(root: Location) -> Location:
    """Return where a store's contents are: in its backup, if its replacement was killed half way."""
    return root / _BACKUP if root.attrs().get(_REPLACING) else root


def _group(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": dict(attrs)}


def marks(kind: str, complete: int) -> dict[str, Any]:
    """Return the attributes by which any reader knows what a store holds."""
    return {"xstbayes_kind": kind, "xstbayes_format": FORMAT, "complete": complete}


@dataclass(frozen=True)
class Draft:
    """The right to write a store. `place` is where to write, and `commit` makes it the store."""

    root: Location
    place: Location
    kind: str
    job: Mapping[str, Any] | None
    run: bytes  # tells this draft's tasks from those left running by an abandoned one

    @property
    def work(self) -> Location:
        """The place for markers and records, which goes when the draft is committed."""
        return self.place / WORK

    def _attrs(self, complete: int) -> dict[str, Any]:
        attrs = marks(self.kind, complete) | {WRITE: self.run.hex()}
        return attrs if self.job is None else attrs | {"xstbayes_job": json.dumps(self.job)}

    def check_current(self) -> None:
        """Raise if this process cannot see the draft, or another has taken its place."""
        if self.place.read(_RUN) != self.run:
            raise RuntimeError(
                f"The job's own files are not in {self.root.label}. Either another call has replaced the "
                "store, or a worker does not share its file system: use a path or URL that all workers reach."
            )

    def fill(self, files: Mapping[str, bytes]) -> None:
        """Replace the draft's contents with a Zarr hierarchy's. It still says that it is incomplete."""
        self.check_current()
        self.place.write_json(_group(self._attrs(0)))
        ours = {key.partition("/")[0] for key in files}
        self.place.remove(*(name for name in _contents(self.place) if name in ours or _is_zarrs(self.place, name)))
        self.place.write_each(sorted(files.keys() - {ROOT}), files.__getitem__)
        document = _group(json.loads(files[ROOT]).get("attributes", {}) | self._attrs(0))
        # xr.open_zarr warns unless the root lists its members. Zarr warns when asked to write that list.
        members = {key.removesuffix(f"/{ROOT}"): json.loads(files[key]) for key in files if key.endswith(f"/{ROOT}")}
        listing = {"kind": "inline", "must_understand": False}
        for member in members.values():
            if member["node_type"] == "group":
                member["consolidated_metadata"] = listing | {"metadata": {}}
        self.place.write_json(document | {"consolidated_metadata": listing | {"metadata": members}})

    def commit(self) -> None:
        """Mark the draft complete, and put it in the old store's place if there is one."""
        self.check_current()
        document = self.place.read_json() or {}
        document["attributes"] |= self._attrs(1)
        if self.place is self.root:
            self.root.write_json(document)
        else:
            self._replace(document)
        try:
            self.root.remove(WORK)
        except OSError as error:
            warnings.warn(
                f"{self.root.label} is complete, but its folder {WORK!r} could not be deleted ({error}). "
                "It is no longer needed.",
                stacklevel=2,
            )

    def _replace(self, document: dict[str, Any]) -> None:
        root = self.root
        _restore(root)
        check_writable(root, overwrite=True)  # a long job leaves time for files to be added
        root.remove(_BACKUP)
        old = _contents(root)
        root.copy(old if root.read(ROOT) is None else [*old, ROOT], root / _BACKUP)
        try:
            root.write_json(_group(marks(self.kind, 0) | {_REPLACING: 1}))
            root.remove(*old)
            self.place.copy(_contents(self.place), root)
            root.write_json(document)
        except BaseException:
            with contextlib.suppress(Exception):  # if the store is out of reach, the next write restores it
                _restore(root)
            raise

    def discard(self) -> None:
        """Delete a replacement that cannot be resumed, unless it guards the old store's only copy."""
        with contextlib.suppress(Exception):  # the error that brought us here matters more
            if self.place is not self.root and not self.root.attrs().get(_REPLACING):
                self.root.remove(_REPLACEMENT if _job_at(self.root) is not None else WORK)


def _restore(root: Location) -> None:
    """Undo a replacement that stopped half way. It may itself be stopped, and run again."""
    if not root.attrs().get(_REPLACING):
        return
    backup = root / _BACKUP
    root.remove(*_contents(root))
    backup.copy(_contents(backup), root)
    document = backup.read(ROOT)
    if document is None:  # Zarr format 2
        root.remove(ROOT)
    else:
        root.write(ROOT, document)
    root.remove(_BACKUP)


def another_job(root: Location, kind: str, difference: str) -> FileExistsError:
    """Return the error for an unfinished store that this call must not add to."""
    return FileExistsError(
        f"{root.label} holds an unfinished {kind} that differs from this one in {difference}. Repeat the call that "
        "began it, with the same inputs and version; pass overwrite=True to start again; or choose another path."
    )


def begin(root: Location, kind: str, overwrite: bool, job: Mapping[str, Any] | None = None) -> Draft:
    """Resume the draft of `job` at `root` if there is one, and otherwise start a draft."""
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}.")
    if job is not None:
        job = json.loads(json.dumps(dict(job), default=np.generic.item))
    _restore(root)
    staged = root / _REPLACEMENT
    for place in [root, staged] if overwrite else [root]:
        stored, attrs = _job_at(place), place.attrs()
        if job is None or stored is None or attrs["xstbayes_kind"] != kind:
            continue
        differing = [key for key in {**job, **stored} if job.get(key) != stored.get(key)]
        if not differing:
            _make_parents(root)
            return _claim(Draft(root, place, kind, job, place.read(_RUN) or uuid.uuid4().bytes))
        if not overwrite:
            key = VERSION if VERSION in differing else differing[0]
            raise another_job(root, kind, f"{key!r} ({stored.get(key)!r} there, {job.get(key)!r} here)")
    check_writable(root, overwrite)
    _make_parents(root)
    is_vacant = not _is_node(root) or root.attrs().get(_PARENT)
    if is_vacant and root.is_session:
        # Icechunk can hold nodes below a group that is missing, and only lists them once that group is there.
        root.write_json(_group({_PARENT: 1}))
        _refuse_other_stores(root, _contents(root))
    draft = Draft(root, root if is_vacant else staged, kind, job, uuid.uuid4().bytes)
    if draft.place is staged:
        root.remove(_REPLACEMENT)
        (root / WORK).write_json(_group({}))
    draft.place.write_json(_group(draft._attrs(0)))
    return _claim(draft)


def _make_parents(root: Location) -> None:
    """Make the groups above a store that are missing, as Zarr does, so that it can be reached from the top."""
    for parent in root.parents:
        if not _is_node(parent):
            parent.write_json(_group({_PARENT: 1}))


def _claim(draft: Draft) -> Draft:
    draft.work.write_json(_group({}))  # as a group, it is passed over in silence by readers of the arrays
    draft.place.write(_RUN, draft.run)
    return draft

import uuid

import fsspec
import pytest
from zarr.storage import LocalStore, MemoryStore, StorePath


@pytest.fixture(params=["path", "file://", "memory://", "MemoryStore", "LocalStore", "StorePath"])
def store(request, tmp_path):
    """An unused store of each kind."""
    name = f"memory://{uuid.uuid4().hex}/a.zarr"
    yield {
        "path": tmp_path / "deep" / "a.zarr",
        "file://": f"file://{tmp_path}/a.zarr",
        "memory://": name,
        "MemoryStore": MemoryStore(),
        "LocalStore": LocalStore(tmp_path / "a.zarr"),
        "StorePath": StorePath(MemoryStore(), "inner/a"),
    }[request.param]
    if fsspec.filesystem("memory").exists(name):
        fsspec.filesystem("memory").rm(name, recursive=True)

"""A store inside a larger one joins its hierarchy, and leaves the rest of it alone."""

import icechunk
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import LocalStore, MemoryStore, StorePath

import xstbayes as stb
from xstbayes.storage import locations
from xstbayes.storage.blocks import write_blocks
from xstbayes.storage.checkpoints import Checkpoint
from xstbayes.storage.stores import open_tree, write_dataset

DS = xr.Dataset({"ozone": ("site", [41.0, 56.0, 60.0])})


def session_store():
    return icechunk.Repository.create(icechunk.in_memory_storage()).writable_session("main").store


@pytest.fixture(params=["icechunk", "memory", "folder"])
def store(request, tmp_path):
    return {"icechunk": session_store, "memory": MemoryStore, "folder": lambda: LocalStore(tmp_path)}[request.param]()


@pytest.fixture
def listed(monkeypatch):
    """Return every key that a listing gives."""
    keys = []
    collect = locations._collect

    async def recording(listing):
        batch = await collect(listing)
        keys.extend(batch)
        return batch

    monkeypatch.setattr(locations, "_collect", recording)
    return keys


def write_each_kind(store, folder, overwrite=False):
    write_dataset(DS, StorePath(store, f"{folder}/data"), overwrite)
    write_blocks(DS.chunk(site=2), StorePath(store, f"{folder}/maps"), {"seed": 1}, overwrite)
    Checkpoint(StorePath(store, f"{folder}/fit"), {"seed": 1}, overwrite).save({"state": np.arange(3)})
    resumed = Checkpoint(StorePath(store, f"{folder}/fit"), {"seed": 1}, overwrite)
    assert len(resumed.load()) == 1
    resumed.finish(xr.DataTree.from_dict({"posterior": DS}))


def test_nested_stores_are_reached_from_the_root(store):
    write_each_kind(store, "results/2024")
    tree = xr.open_datatree(store, engine="zarr", consolidated=False)
    assert sorted(tree["results/2024"].children) == ["data", "fit", "maps"]
    assert not any("_xstbayes" in name for name in tree.groups)
    for path in ("data", "maps", "fit/posterior"):
        np.testing.assert_array_equal(tree[f"results/2024/{path}/ozone"], DS.ozone)


def test_other_arrays_are_neither_listed_nor_changed(store, listed):
    root = zarr.create_group(store, attributes={"owner": "weather"})
    for name in ("reanalysis", "results/data_reanalysis"):
        root.create_array(name, shape=(3,), chunks=(1,), dtype="u1")[:] = 1
    write_each_kind(store, "results")
    write_each_kind(store, "results", overwrite=True)
    xr.testing.assert_equal(open_tree(StorePath(store, "results/fit"), "fit")["posterior"].to_dataset(), DS)
    with pytest.raises(FileNotFoundError, match="no store"):
        stb.open_dataset(StorePath(store, "results/absent"))
    with pytest.raises(ValueError, match="not a store that xstbayes wrote"):
        stb.open_dataset(store)
    with pytest.raises(FileExistsError, match="already exists"):
        write_dataset(DS, store)
    assert [key for key in listed if "reanalysis" in key] == []
    root = zarr.open_group(store, mode="r")
    assert dict(root.attrs) == {"owner": "weather"}
    assert root["reanalysis"][:].sum() == root["results/data_reanalysis"][:].sum() == 3


@pytest.mark.parametrize("path", ["", "results"])
def test_a_group_that_was_made_to_hold_stores_is_never_replaced(store, path):
    write_dataset(DS, StorePath(store, "results/data"))
    with pytest.raises(FileExistsError, match="holds other stores"):
        write_dataset(DS, StorePath(store, path), overwrite=True)
    xr.testing.assert_equal(stb.open_dataset(StorePath(store, "results/data")), DS)


def test_a_store_whose_parents_are_missing_opens_and_is_not_lost_under_a_new_one(monkeypatch):
    store = session_store()
    with monkeypatch.context() as patch:  # as the releases wrote it
        patch.setattr("xstbayes.storage.drafts._make_parents", lambda root: None)
        write_dataset(DS, StorePath(store, "results/2024/data"))
    for _ in range(2):
        with pytest.raises(FileExistsError, match="holds other stores, such as '2024'"):
            write_dataset(DS, StorePath(store, "results"), overwrite=True)
    xr.testing.assert_equal(stb.open_dataset(StorePath(store, "results/2024/data")), DS)
    write_dataset(DS, StorePath(store, "results/2024/data"), overwrite=True)
    np.testing.assert_array_equal(zarr.open_group(store, mode="r")["results"]["2024"]["data"]["ozone"], DS.ozone)


def test_a_store_cannot_lie_inside_an_array(store):
    zarr.create_group(store).create_array("reanalysis", shape=(1,), dtype="u1")
    with pytest.raises(FileExistsError, match="inside the array '/reanalysis'"):
        write_dataset(DS, StorePath(store, "reanalysis/data"))

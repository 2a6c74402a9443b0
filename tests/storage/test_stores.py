import itertools
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import MemoryStore, WrapperStore, ZipStore

from xstbayes.storage.drafts import check_writable
from xstbayes.storage.locations import locate
from xstbayes.storage.stores import open_dataset, open_tree, write_dataset, write_tree

OLD = xr.Dataset({"v[1]": ("site", [1.0, 2, 3, 4]), "gone": 1}, {"site": list("abcd")}, {"title": "old"})
NEW = xr.Dataset({"v[1]": ("site", [np.nan, np.nan])}, attrs={"title": "new"})


def snapshot(store):
    place = locate(store)
    return {key: place.read(key) for key in place.files()}


def fail(_):
    raise OSError("no room")


def test_a_store_is_replaced_only_on_request_and_only_by_a_whole_one(store):
    check_writable(store, overwrite=False)
    write_dataset(OLD, store)
    before = snapshot(store)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_dataset(NEW, store)
    broken = NEW.copy(data={"v[1]": NEW.chunk()["v[1]"].data.map_blocks(fail, meta=np.empty(0))})
    with pytest.raises(OSError, match="no room"):
        write_dataset(broken, store, overwrite=True)
    assert snapshot(store) == before

    write_dataset(open_dataset(store).chunk(site=3) * 2, store, overwrite=True)
    xr.testing.assert_equal(xr.open_zarr(store), OLD * 2)
    write_dataset(NEW, store, overwrite=True)
    xr.testing.assert_identical(open_dataset(store), NEW)
    assert locate(store).entries() == ["v[1]", "zarr.json"]
    assert xr.open_zarr(store).attrs.items() >= {("xstbayes_kind", "data"), ("xstbayes_format", 2), ("complete", 1)}


class Failing(WrapperStore):
    """Refuses the changes whose numbers `refuses` picks."""

    def __init__(self, store, refuses):
        super().__init__(store)
        self.refuses, self.changes = refuses, itertools.count()

    async def set(self, key, value):
        if self.refuses(next(self.changes)):
            raise OSError("no room")
        await super().set(key, value)

    async def delete(self, key):
        if self.refuses(next(self.changes)):
            raise OSError("no room")
        await super().delete(key)


@pytest.mark.filterwarnings("ignore:.*could not be deleted")
@pytest.mark.parametrize("recovers", [True, False])
def test_the_old_store_survives_a_failure_at_every_write(recovers):
    old, original = OLD[["gone"]], {}
    write_dataset(old, original)
    for n in itertools.count():
        inner = MemoryStore(dict(original))
        try:
            write_dataset(NEW, Failing(inner, n.__eq__ if recovers else n.__le__), overwrite=True)
        except OSError:
            if not recovers:  # as if killed: it reads from the backup, and the next write restores it
                xr.testing.assert_identical(open_dataset(inner), old)
                with pytest.raises(FileExistsError):
                    write_dataset(NEW, inner)
            assert snapshot(inner).items() >= snapshot(original).items()
            assert set(locate(inner).entries()) <= {"gone", "zarr.json", "_xstbayes"}
        else:
            break
    assert n > 10
    xr.testing.assert_identical(open_dataset(inner), NEW)


def test_a_format_2_store_is_replaced(tmp_path):
    OLD.to_zarr(tmp_path, zarr_format=2)
    write_dataset(xr.open_zarr(tmp_path) + 1, tmp_path, overwrite=True)
    xr.testing.assert_equal(xr.open_zarr(tmp_path), OLD + 1)
    assert not list(tmp_path.rglob(".z*"))


@pytest.mark.parametrize("overwrite", [False, True])
def test_what_is_not_a_store_is_never_touched(tmp_path, overwrite):
    write_dataset(OLD, tmp_path / "a.zarr")
    (tmp_path / "a.zarr" / "thesis.txt").write_text("mine")
    before = snapshot(tmp_path)
    for path in [tmp_path, tmp_path / "a.zarr", tmp_path / "a.zarr" / "thesis.txt", f"file://{tmp_path}"]:
        with pytest.raises(FileExistsError):
            write_dataset(NEW, path, overwrite=overwrite)
    assert snapshot(tmp_path) == before


def test_stores_that_cannot_be_written_are_refused(tmp_path):
    with pytest.raises(PermissionError, match="read-only"):
        check_writable(MemoryStore(read_only=True), True)
    with pytest.raises(ValueError, match="Write to a folder"):
        check_writable(ZipStore(tmp_path / "a.zip", mode="w"), True)
    with pytest.raises(TypeError, match="not int"):
        check_writable(3, True)


def test_a_zipped_store_opens(tmp_path):
    write_dataset(OLD, tmp_path / "a")
    store = ZipStore(shutil.make_archive(tmp_path / "a", "zip", tmp_path / "a"), mode="r")
    xr.testing.assert_identical(open_dataset(store), OLD)
    store.close()


def test_a_tree_comes_back_in_memory(tmp_path):
    groups = {"/": xr.Dataset(coords={"chain": [0, 1]}, attrs={"formula": "y ~ 1"}), "data/raw": OLD.chunk(site=3)}
    tree = xr.DataTree.from_dict(groups | {"posterior": xr.Dataset({"z": ("chain", [0.1, 0.2]), "a": 1})})
    write_tree(tree, tmp_path, "fit")
    xr.testing.assert_equal(xr.open_datatree(tmp_path, engine="zarr"), tree)
    xr.testing.assert_equal(xr.open_zarr(tmp_path, group="posterior"), tree["posterior"].to_dataset())
    read = open_tree(tmp_path, "fit")
    write_dataset(NEW, tmp_path, overwrite=True)
    xr.testing.assert_identical(read, tree)
    assert list(read["posterior"].data_vars) == ["z", "a"]


def test_opening_says_what_is_wrong_with_a_store(tmp_path):
    path = tmp_path / "a.zarr"
    with pytest.raises(FileNotFoundError, match=r"no store at .*a\.zarr"):
        open_tree(path, "fit")
    assert not path.exists()
    zarr.create_group(path)
    with pytest.raises(ValueError, match="not a store that xstbayes wrote"):
        open_tree(path, "fit")
    write_dataset(OLD, path, overwrite=True)
    with pytest.raises(ValueError, match="a 'data' store, not a 'fit' one"):
        open_tree(path, "fit")
    zarr.open_group(path).attrs["complete"] = 0
    with pytest.raises(ValueError, match="incomplete"):
        open_tree(path, "data")
    zarr.open_group(path).attrs["xstbayes_format"] = 3
    with pytest.raises(ValueError, match="Upgrade xstbayes"):
        open_tree(path, "data")

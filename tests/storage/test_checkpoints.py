import numpy as np
import pytest
import xarray as xr

from xstbayes.storage.checkpoints import Checkpoint
from xstbayes.storage.drafts import unfinished_job
from xstbayes.storage.locations import locate
from xstbayes.storage.stores import open_tree, write_tree

JOB = {"data": "abc", "seed": np.int64(1)}
TREE = xr.DataTree.from_dict({"posterior": xr.Dataset({"rho": ("draw", [0.1, 0.2])})})


def steps(checkpoint):
    return [int(record["step"]) for record in checkpoint.load()]


def test_records_come_back_in_order_until_the_fit_replaces_them(store):
    first = Checkpoint(store, JOB)
    assert first.load() == []
    for step in range(11):
        first.save({"step": np.array(step), "file": np.ones((2, 3), "float32"), "a/b": np.array("text")})
    assert unfinished_job(store) == JOB and locate(store).attrs()["complete"] == 0
    with pytest.raises(ValueError, match="incomplete"):
        open_tree(store, "fit")
    with pytest.raises(FileExistsError, match="in 'seed'"):
        Checkpoint(store, JOB | {"seed": 2})

    second = Checkpoint(store, JOB)
    second.save({"step": np.array(11)})
    assert steps(second) == list(range(12))
    assert second.load()[0]["file"].dtype == "float32" and second.load()[0]["a/b"] == "text"
    second.finish(TREE)
    xr.testing.assert_identical(open_tree(store, "fit"), TREE)
    assert locate(store).entries() == ["posterior", "zarr.json"] and unfinished_job(store) is None
    with pytest.raises(FileExistsError, match="already exists"):
        Checkpoint(store, JOB)


@pytest.mark.parametrize("tear", [lambda b: b[:-30], lambda b: b"", lambda b: b[:500] + b"!" + b[501:]])
def test_a_torn_record_and_those_after_it_are_dropped(tmp_path, tear):
    checkpoint = Checkpoint(tmp_path, JOB)
    for step in range(3):
        checkpoint.save({"draws": np.zeros(100), "step": np.array(step)})
    second = sorted(tmp_path.rglob("*.npz"))[1]
    second.write_bytes(tear(second.read_bytes()))
    resumed = Checkpoint(tmp_path, JOB)
    assert steps(resumed) == [0]
    resumed.save({"step": np.array(7)})
    assert steps(resumed) == [0, 7]


def test_the_old_fit_stays_whole_until_the_new_one_is_finished(tmp_path):
    write_tree(TREE, tmp_path, "fit")
    Checkpoint(tmp_path, JOB, overwrite=True).save({"step": np.array(0)})
    xr.testing.assert_identical(open_tree(tmp_path, "fit"), TREE)
    assert unfinished_job(tmp_path) == JOB
    resumed = Checkpoint(tmp_path, JOB, overwrite=True)
    assert steps(resumed) == [0]
    resumed.finish(TREE * 2)
    xr.testing.assert_identical(open_tree(tmp_path, "fit"), TREE * 2)


def test_objects_are_refused_rather_than_pickled():
    with pytest.raises(TypeError, match="'state' holds Python objects"):
        Checkpoint({}, JOB).save({"state": np.array([{}])})


def test_a_file_added_while_the_fit_runs_is_never_deleted(tmp_path):
    checkpoint = Checkpoint(tmp_path, JOB)
    (tmp_path / "log.txt").write_text("mine")
    checkpoint.finish(TREE)
    (tmp_path / "log.txt").unlink()
    checkpoint = Checkpoint(tmp_path, JOB, overwrite=True)
    (tmp_path / "log.txt").write_text("mine")
    with pytest.raises(FileExistsError, match=r"holds 'log\.txt'"):
        checkpoint.finish(TREE * 2)
    assert (tmp_path / "log.txt").read_text() == "mine"
    xr.testing.assert_identical(open_tree(tmp_path, "fit"), TREE)

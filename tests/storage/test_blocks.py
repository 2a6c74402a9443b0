import os
import time
import uuid
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from zarr.storage import MemoryStore

from tests.helpers import local_cluster
from xstbayes.storage.blocks import write_blocks
from xstbayes.storage.drafts import unfinished_job
from xstbayes.storage.stores import open_dataset, write_dataset

JOB = {"fit": "abc", "seed": 2**80}
CUBE = np.arange(5 * 7 * 3.0).reshape(5, 7, 3)
CUBE[:3, :3] = np.nan
BLOCKS = [(i, j) for i in range(2) for j in range(3)]


def prediction(visit=lambda block: None):
    """Draws and their mean from shared tasks, each of which calls `visit`."""

    def draw(values, block_id=None):
        visit(block_id[:2])
        return values

    cube = da.from_array(CUBE, chunks=(3, 3, 3)).map_blocks(draw, meta=CUBE[:0], name=f"draw-{uuid.uuid4().hex}")
    draws = xr.DataArray(cube, dims=("draw", "site", "time"))
    coords = {"site": list("abcdefg"), "x": ("site", da.arange(7.0, chunks=4))}
    return xr.Dataset({"ozone": draws, "mean": draws.mean("time", skipna=False).T}, coords, {"response": "ozone"})


def interrupt(store, job=JOB, **options):
    """Write four blocks, stop, and return those four."""
    seen = []

    def visit(block):
        if len(seen) == 4:
            raise KeyboardInterrupt
        seen.append(block)

    with dask.config.set(scheduler="sync"), pytest.raises(KeyboardInterrupt):
        write_blocks(prediction(visit), store, job, **options)
    return seen


def test_an_interrupted_job_computes_only_what_is_missing(store):
    assert unfinished_job(store) is None
    seen = interrupt(store)
    partial = xr.open_zarr(store)
    assert partial.attrs["complete"] == 0 and set(partial) == {"ozone", "mean"}
    assert partial.ozone.isnull().sum() > 27
    assert unfinished_job(store) == JOB | {"chunks": {"draw": 3, "site": 3, "time": 3}}

    stored = write_blocks(prediction(seen.append), store, JOB)
    assert sorted(seen) == BLOCKS
    assert stored.attrs == {"response": "ozone", "xstbayes_kind": "prediction", "xstbayes_format": 2, "complete": 1}
    assert stored.ozone.chunks == ((3, 2), (3, 3, 1), (3,))
    xr.testing.assert_equal(stored, prediction())
    xr.testing.assert_equal(xr.open_zarr(store, consolidated=False), prediction())
    assert unfinished_job(store) is None
    with pytest.raises(FileExistsError, match="already exists"):
        write_blocks(prediction(), store, JOB)


def test_a_block_of_nan_counts_as_done():
    def only_nan(block):
        if block != (0, 0):
            raise KeyboardInterrupt

    def each_alone(graph, keys, **_):
        graph = graph.__dask_graph__()
        writes = [key for key in graph if key[0].startswith("write-")]
        return dask.get(graph, min(writes)) if writes else dask.get(graph, keys)

    store, seen = {}, []
    with (
        dask.config.set(scheduler=lambda *a, **k: [[each_alone(*a, **k)]]),
        pytest.raises(RuntimeError, match="5 blocks"),
    ):
        write_blocks(prediction(only_nan).drop_vars("x"), store, JOB)
    write_blocks(prediction(seen.append).drop_vars("x"), store, JOB)
    assert sorted(seen) == BLOCKS[1:]


def test_another_job_is_refused_by_the_key_that_differs(tmp_path):
    interrupt(tmp_path)
    assert set(xr.open_zarr(tmp_path, consolidated=False)) == {"ozone", "mean"}
    for key, ds, job in [
        ("seed", prediction(), JOB | {"seed": 2}),
        ("chunks", prediction().chunk(site=2), JOB),
        ("layout", prediction()[["mean"]], JOB),
    ]:
        with pytest.raises(FileExistsError, match=f"differs from this one in '{key}'"):
            write_blocks(ds, tmp_path, job)
    xr.testing.assert_equal(write_blocks(prediction() + 1, tmp_path, {"seed": 2}, overwrite=True), prediction() + 1)


def test_an_interrupted_overwrite_keeps_the_old_store_and_resumes(tmp_path):
    old = xr.Dataset({"old": ("site", [1.0])})
    write_dataset(old, tmp_path)
    seen = interrupt(tmp_path, overwrite=True)
    xr.testing.assert_identical(open_dataset(tmp_path), old)
    assert unfinished_job(tmp_path)["seed"] == JOB["seed"]
    with pytest.raises(FileExistsError):
        write_blocks(prediction(), tmp_path, JOB)
    xr.testing.assert_equal(write_blocks(prediction(seen.append), tmp_path, JOB, overwrite=True), prediction())
    assert sorted(seen) == BLOCKS


def test_a_task_left_over_from_an_abandoned_job_writes_nothing(tmp_path):
    def replace(_):
        write_blocks(prediction() + 1, tmp_path, {"seed": 2}, overwrite=True)

    with dask.config.set(scheduler="sync"), pytest.raises(RuntimeError, match="another call has replaced"):
        write_blocks(prediction(replace), tmp_path, JOB)
    xr.testing.assert_equal(open_dataset(tmp_path), prediction() + 1)


def test_chunks_that_do_not_line_up_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"'mean' does not have .* along 'time'"):
        write_blocks(prediction().chunk(time=2), tmp_path, JOB)
    with pytest.raises(ValueError, match="along 'site' are uneven"):
        write_blocks(prediction().chunk(site=(1, 6)), tmp_path, JOB)
    assert not list(tmp_path.iterdir())


def test_blocks_are_released_as_they_are_written(tmp_path):
    made, alive = [], []

    def make():
        block = np.ones((1, 4))
        made.append(weakref.ref(block))
        alive.append(sum(ref() is not None for ref in made))
        return block

    draws = xr.DataArray(da.map_blocks(make, chunks=((1,) * 60, (4,)), meta=np.ones((0, 0))), dims=("site", "time"))
    with dask.config.set(scheduler="threads", num_workers=2):
        write_blocks(xr.Dataset({"v": draws, "max": draws.max("time")}), tmp_path, JOB)
    assert len(made) == 60 and max(alive) <= 8


@pytest.fixture(scope="module")
def cluster():
    pytest.importorskip("distributed")
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_cluster() as cluster:
        yield cluster


@pytest.mark.parametrize("store", [MemoryStore(), "memory://lost.zarr"], ids=["object", "url"])
def test_worker_processes_refuse_a_store_in_memory(cluster, store):
    with cluster.get_client():
        with pytest.raises(ValueError, match="this process's memory"):
            write_blocks(prediction(), store, JOB)
        with pytest.raises(ValueError, match="this process's memory"):
            write_dataset(prediction(), store)


def test_a_job_that_loses_a_worker_resumes_on_the_cluster(cluster, tmp_path):
    from distributed import KilledWorker

    store, log = tmp_path / "a.zarr", tmp_path / "log"
    log.mkdir()

    def die(block):
        if block == (1, 2):
            for _ in range(600):  # until the other worker has left something to resume from
                if list(store.glob("_xstbayes/done/?.?.?")):
                    break
                time.sleep(0.05)
            os._exit(1)

    def record(block):
        (log / f"{block[0]}.{block[1]}.0 {os.getpid()} {uuid.uuid4().hex}").touch()

    with cluster.get_client():
        with pytest.raises(KilledWorker):
            write_blocks(prediction(die), store, JOB)
        assert xr.open_zarr(store).attrs["complete"] == 0
        done = {path.name for path in store.glob("_xstbayes/done/?.?.?")}
        stored = write_blocks(prediction(record), store, JOB)
    blocks, processes, _ = zip(*(path.name.split() for path in log.iterdir()), strict=True)
    assert done and not done & set(blocks) and len(set(blocks)) == len(blocks)
    assert str(os.getpid()) not in processes
    xr.testing.assert_equal(stored, prediction())

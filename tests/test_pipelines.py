"""Object stores, Icechunk, and fits inside other people's tasks. Every server is on the loopback address."""

import multiprocessing
import os
import time
import traceback
import uuid
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

import dask
import distributed
import icechunk
import joblib
import numpy as np
import pytest
import s3fs
import xarray as xr
import zarr
from moto.server import ThreadedMotoServer

import xstbayes as stb
from tests.distant import Distant
from tests.helpers import local_cluster, network, quick_fit
from xstbayes.storage.checkpoints import Checkpoint

SECRET = "not-a-real-secret"


@pytest.fixture(scope="module")
def s3():
    """The options that reach a mock of S3."""
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield {"endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}", "key": "nobody", "secret": SECRET}
    server.stop()


@pytest.fixture
def bucket(s3):
    s3fs.S3FileSystem(**s3).mkdir(name := uuid.uuid4().hex)
    return name


@pytest.fixture(scope="module")
def cluster(s3):
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_cluster() as cluster:
        yield cluster


@dataclass
class InBucket:
    bucket: str
    options: dict

    def writable(self, name):
        return {"store": f"s3://{self.bucket}/{name}/", "storage_options": self.options}

    readable = writable


class InRepository:
    def __init__(self, folder):
        self.repository = icechunk.Repository.create(icechunk.local_filesystem_storage(str(folder)))
        self.session = self.repository.writable_session("main")

    def writable(self, name):
        return {"store": zarr.storage.StorePath(self.session.store, name)}

    def readable(self, name):
        if self.session.has_uncommitted_changes:
            self.session.commit(name)
            self.session = self.repository.writable_session("main")
        return {"store": zarr.storage.StorePath(self.repository.readonly_session("main").store, name)}


@pytest.fixture(params=["s3", "icechunk"])
def remote(request, s3, bucket, tmp_path):
    return InBucket(bucket, s3) if request.param == "s3" else InRepository(tmp_path / "repository")


@pytest.mark.slow
def test_a_cloud_job_is_killed_resumed_overwritten_and_reopened(remote, cluster, ozone, weather, tmp_path, monkeypatch):
    stop, calls, parent, save = tmp_path / "stop", tmp_path / "calls", os.getpid(), Checkpoint.save
    expected_fit = quick_fit(ozone, "ozone ~ tmax")
    options = {"draws": 4, "seed": 1, "chunks": {"draw": 2, "lat": 3}}
    expected = expected_fit.predict(weather, aggregate="mean", **options)["mean"].compute()

    def fatal(values, axis):
        assert os.getpid() != parent
        with calls.open("a") as log:
            log.write(".")
        if calls.stat().st_size > 9:
            with suppress(FileNotFoundError):
                stop.unlink()
                time.sleep(5)  # for the other worker to leave something to resume from
                os._exit(1)
        return values.mean(axis)

    def interrupted(self, record):
        save(self, record)
        raise KeyboardInterrupt

    with cluster.get_client() as client:
        client.wait_for_workers(2)
        weather.chunk(lat=3).stbayes.to_zarr(**remote.writable("weather"))
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Checkpoint, "save", interrupted)
            quick_fit(ozone, "ozone ~ tmax", **remote.writable("fit"))
        quick_fit(ozone, "ozone ~ tmax", **remote.writable("fit"))
        fit, lazy = stb.open_fit(**remote.readable("fit")), stb.open_dataset(**remote.readable("weather"))
        xr.testing.assert_allclose(fit.posterior, expected_fit.posterior)

        stop.touch()
        with pytest.raises(distributed.KilledWorker):
            fit.predict(lazy, aggregate=fatal, **options, **remote.writable("maps"))
        with pytest.raises(ValueError, match="incomplete"):
            stb.open_dataset(**remote.readable("maps"))
        calls.unlink()
        np.testing.assert_allclose(
            fit.predict(lazy, aggregate=fatal, **options, **remote.writable("maps")).fatal, expected
        )
        assert calls.stat().st_size < 12

        today = stb.open_dataset(**remote.readable("maps")).fatal.persist()
        distributed.wait(today)
        warmer = lazy.assign(tmax=lazy.tmax + 10)
        fit.predict(warmer, aggregate={"fatal": "mean"}, **options, **remote.writable("maps"), overwrite=True)
        change = stb.open_dataset(**remote.readable("maps")).fatal - today
        np.testing.assert_allclose(change, fit.predict(warmer, aggregate="mean", **options)["mean"] - expected)


def test_icechunk_holds_each_kind_at_its_root_and_the_commit_is_the_users(ozone, ozone_fit, tmp_path):
    place = InRepository(tmp_path)
    ozone.stbayes.to_zarr(place.session.store)
    xr.testing.assert_identical(stb.open_dataset(place.session.store).load(), ozone)
    ozone_fit.to_zarr(place.session.store, overwrite=True)
    xr.testing.assert_identical(stb.open_fit(place.session.store).posterior, ozone_fit.posterior)
    ozone_fit.predict(seed=1, store=place.session.store, overwrite=True)
    assert len(list(place.repository.ancestry(branch="main"))) == 1
    stored = place.readable("")["store"].store
    xr.testing.assert_equal(
        xr.open_zarr(stored, consolidated=False).ozone.variable, ozone_fit.predict(seed=1).ozone.variable
    )
    assert sorted(zarr.open_group(stored, mode="r").group_keys()) == []
    with pytest.raises(PermissionError, match="read-only"):
        ozone_fit.to_zarr(stored, overwrite=True)


@pytest.mark.parametrize("marks", [["a.zarr/"], ["a.zarr/", "a.zarr/empty/"]])
def test_an_empty_folder_in_a_bucket_is_ordinary(s3, bucket, ozone, marks):
    for key in marks:
        s3fs.S3FileSystem(**s3).call_s3("put_object", Bucket=bucket, Key=key, Body=b"")
    store = zarr.storage.FsspecStore(s3fs.S3FileSystem(asynchronous=True, **s3), path=f"{bucket}/a.zarr/")
    with pytest.raises(FileNotFoundError, match="no store"):
        stb.open_dataset(store)
    ozone[["tmax"]].stbayes.to_zarr(store)
    ozone[["wind"]].stbayes.to_zarr(store, overwrite=True)
    xr.testing.assert_equal(
        xr.open_zarr(f"s3://{bucket}/a.zarr", storage_options=s3).wind.variable, ozone.wind.variable
    )


def test_storage_options_reach_no_store_no_repr_and_no_error(s3, bucket, ozone_fit):
    maps = ozone_fit.predict(draws=2, store=f"s3://{bucket}/maps.zarr", storage_options=s3)
    files = s3fs.S3FileSystem(**s3)
    texts = [repr(maps), str(maps.encoding), *map(str, files.cat(files.find(bucket)).values())]
    for store, options in [
        (f"s3://{bucket}/maps.zarr", s3),
        (f"s3://{bucket}/maps.zarr", s3 | {"endpoint_url": f"no address {SECRET}"}),
        ("maps.zarr", s3),
        (f"s3://{bucket}/maps.zarr", str(s3)),
    ]:
        with pytest.raises((OSError, TypeError)) as caught:
            ozone_fit.to_zarr(store, storage_options=options)
        texts += traceback.format_exception(caught.value)
    assert not [text for text in texts for value in s3.values() if value in text]


def test_requests_to_an_object_store_overlap(ozone_fit):
    ozone_fit.to_zarr(inner := zarr.storage.MemoryStore())
    ozone_fit.to_zarr(store := Distant(inner, 0.005), overwrite=True)
    assert min(store.most[kind] for kind in ("get", "set", "delete")) >= 8
    ozone_fit.predict(aggregate="mean", chunks={"draw": 2}, store=(store := Distant(zarr.storage.MemoryStore(), 0.005)))
    assert store.most["delete"] >= 8


def test_a_store_without_a_writes_identity_never_shares_a_name(ozone):
    ozone.stbayes.to_zarr(store := zarr.storage.MemoryStore())
    assert stb.open_dataset(store).ozone.data.name == stb.open_dataset(store).ozone.data.name
    document = zarr.open_group(store, use_consolidated=False)
    del document.attrs["xstbayes_write"]
    with pytest.warns(UserWarning, match="Consolidated"):
        zarr.consolidate_metadata(store)
    assert stb.open_dataset(store).ozone.data.name != stb.open_dataset(store).ozone.data.name


@pytest.mark.parametrize(("steps", "draws", "keep"), [(365, 100, False), (2000, 1000, False), (365, 100, True)])
def test_a_large_predictions_chunks_hold_a_megabyte(steps, draws, keep):
    fit = quick_fit(network(6, steps), "a ~ 1", stb.GP(site_effect=False), method="ml", starts=1, warmup=None)
    maps = fit.predict(stb.grid((0, 0, 100, 100), shape=300), aggregate="max", keep_draws=keep, draws=draws)
    assert 2**20 <= 8 * np.prod(maps["a" if keep else "max"].data.chunksize) <= 2**26


def test_a_block_that_is_drawn_in_pieces_has_the_same_values(ozone_fit, weather, monkeypatch):
    options = {"aggregate": "max", "keep_draws": True, "seed": 1, "chunks": {"lat": -1}}
    whole = ozone_fit.predict(weather, **options).compute()
    monkeypatch.setattr("xstbayes.prediction.predict.places_at_once", lambda *_: 7)
    xr.testing.assert_allclose(ozone_fit.predict(weather, **options), whole)


def fit_one(seed):
    """Do what would take other processes if it were alone."""
    ds = stb.datasets.simulated_ozone(sites=8, days=10, seed=seed)
    held_out = ds.stbayes.cross_validate(
        "ozone ~ tmax", "gp", folds=2, method="ml", starts=1, draws=4, seed=1, progress=False
    )
    fit = ds.stbayes.fit("ozone ~ tmax", method="laplace", draws=150, seed=1, progress=False)
    return float(fit.predict(seed=1).ozone.mean() + held_out.ozone.mean())


@pytest.fixture(scope="module")
def fitted_here():
    return {seed: fit_one(seed) for seed in (1, 2)}


@pytest.mark.slow
@pytest.mark.parametrize("by", ["client.map", "delayed", "joblib", "Pool", "ProcessPoolExecutor"])
def test_fits_run_inside_other_peoples_tasks(by, fitted_here, request):
    seeds, spawn = list(fitted_here), multiprocessing.get_context("spawn")
    if by == "client.map":
        with request.getfixturevalue("cluster").get_client() as client:
            found = [each.result(timeout=120) for each in client.map(fit_one, seeds)]
    elif by == "delayed":
        found = dask.compute(*map(dask.delayed(fit_one), seeds), scheduler="threads", num_workers=2)
    elif by == "joblib":
        found = joblib.Parallel(2)(map(joblib.delayed(fit_one), seeds))
    else:
        with spawn.Pool(1) if by == "Pool" else ProcessPoolExecutor(1, spawn) as pool:
            found = list(pool.map(fit_one, seeds))
    np.testing.assert_allclose(found, list(fitted_here.values()))

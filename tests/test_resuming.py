"""Interrupted work is finished by the same call, here and on a cluster."""

import os
import pickle
from functools import wraps

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import xstbayes as stb
from tests.helpers import local_cluster, quick_fit
from xstbayes.inference.mcmc import sampler

CHUNKS = {"draw": 2, "lat": 2}
OFFSET = 0


def test_an_interrupted_prediction_computes_only_what_is_missing(ozone, ozone_fit, weather, tmp_path):
    store, calls, stop = tmp_path / "maps.zarr", tmp_path / "calls", tmp_path / "stop"
    stop.touch()

    def fragile(values, axis):
        with calls.open("a") as log:
            log.write(".")
        if stop.exists() and calls.stat().st_size > 13:
            raise KeyboardInterrupt
        return values.mean(axis)

    options = {"aggregate": fragile, "draws": 6, "store": store}
    with dask.config.set(scheduler="synchronous"), pytest.raises(KeyboardInterrupt):
        ozone_fit.predict(weather, chunks=CHUNKS, **options)
    assert not xr.open_zarr(store).attrs["complete"]
    for fit, target, seed, differs in [
        (quick_fit(ozone, "ozone ~ tmax + wind"), weather, None, "fit"),
        (ozone_fit, weather.assign(tmax=weather.tmax + 1), None, "target"),
        (ozone_fit, weather, 5, "seed"),
    ]:
        with pytest.raises(FileExistsError, match=differs):
            fit.predict(target, chunks=CHUNKS, seed=seed, **options)
    stop.unlink()
    calls.unlink()
    finished = ozone_fit.predict(weather, **options)
    assert calls.stat().st_size == 24 - 12
    expected = ozone_fit.predict(weather, aggregate="mean", draws=6, seed=finished.attrs["seed"])["mean"]
    np.testing.assert_allclose(xr.open_zarr(store).fragile, expected)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ozone_fit.predict(weather, **options)


def fails_once_half_way(flag):
    def fragile(values, axis):
        if flag.exists() and len(list(flag.parent.glob("*/_xstbayes/done/*"))) >= 3:
            raise KeyboardInterrupt
        return values.mean(axis) + OFFSET

    flag.touch()
    return {"aggregate": {"v": fragile}, "draws": 4, "seed": 1, "chunks": CHUNKS, "store": flag.parent / "maps.zarr"}


def test_a_target_that_was_rewritten_is_not_mixed_with_the_old_one(ozone_fit, weather, tmp_path):
    options, source = fails_once_half_way(tmp_path / "stop"), zarr.storage.MemoryStore()
    weather.chunk().stbayes.to_zarr(source)
    lazy = xr.open_zarr(source)
    with dask.config.set(scheduler="synchronous"), pytest.raises(KeyboardInterrupt):
        ozone_fit.predict(lazy, **options)
    (tmp_path / "stop").unlink()
    zarr.open_array(source, path="tmax")[:] = weather.tmax.values + 10
    with pytest.raises(FileExistsError, match="the values of its target"):
        ozone_fit.predict(lazy, **options)
    expected = ozone_fit.predict(weather.assign(tmax=weather.tmax + 10), **options | {"store": None})
    np.testing.assert_allclose(ozone_fit.predict(lazy, **options, overwrite=True).v, expected.v)


def test_a_target_with_the_same_values_resumes_however_it_is_opened(ozone_fit, weather, tmp_path):
    options = fails_once_half_way(tmp_path / "stop")
    with dask.config.set(scheduler="synchronous"), pytest.raises(KeyboardInterrupt):
        ozone_fit.predict(weather.chunk(), **options)
    (tmp_path / "stop").unlink()
    resumed = ozone_fit.predict(weather.chunk(time=5), **options)
    np.testing.assert_allclose(resumed.v, ozone_fit.predict(weather, **options | {"store": None}).v)


def test_an_aggregate_whose_global_changed_is_another_job(ozone_fit, weather, tmp_path, monkeypatch):
    options = fails_once_half_way(tmp_path / "stop")
    with dask.config.set(scheduler="synchronous"), pytest.raises(KeyboardInterrupt):
        ozone_fit.predict(weather, **options)
    before = stb.aggregates.resolve(shifted)["shifted"].token
    monkeypatch.setitem(globals(), "OFFSET", 1)
    assert stb.aggregates.resolve(shifted)["shifted"].token != before
    with pytest.raises(FileExistsError, match="options"):
        ozone_fit.predict(weather, **options)


def shifted(values, axis):
    return values.mean(axis) + OFFSET


@pytest.mark.parametrize("kind", ["path", "url", "object"])
def test_an_interrupted_fit_goes_on_to_the_same_draws(ozone, kind, tmp_path, monkeypatch):
    store = {"path": tmp_path / "fit.zarr", "url": f"memory://{tmp_path.name}", "object": zarr.storage.MemoryStore()}[
        kind
    ]
    legs = []

    def counted(run):
        @wraps(run)
        def run_or_stop(*arguments):
            legs.append(1)
            if len(legs) == 6:
                raise KeyboardInterrupt
            return run(*arguments)

        return run_or_stop

    monkeypatch.setattr(sampler, "run_warm_up", counted(sampler.run_warm_up))
    monkeypatch.setattr(sampler, "run_sampling", counted(sampler.run_sampling))
    with pytest.raises(KeyboardInterrupt):
        quick_fit(ozone, "ozone ~ tmax", chains=2, seed=None, store=store)
    with pytest.raises(ValueError, match="incomplete"):
        stb.open_fit(store)
    with pytest.raises(FileExistsError, match="data"):
        quick_fit(ozone.assign(tmax=ozone.tmax + 1), "ozone ~ tmax", chains=2, seed=None, store=store)
    resumed = quick_fit(ozone, "ozone ~ tmax", chains=2, seed=None, store=store)
    assert len(legs) == 8 + 1
    xr.testing.assert_identical(
        stb.open_fit(store).posterior, quick_fit(ozone, "ozone ~ tmax", chains=2, seed=resumed.seed).posterior
    )


def test_the_graph_holds_the_posterior_once(ozone_fit, weather):
    few, many = (
        len(pickle.dumps(dict(ozone_fit.predict(weather, chunks=each).ozone.data.dask)))
        for each in ({"draw": -1}, {"draw": 10, "lat": 1})
    )
    assert many - few < ozone_fit.to_datatree(log_likelihood=False)["latent"].nbytes


@pytest.mark.slow
def test_a_cluster_gives_the_same_answers_and_survives_a_lost_worker(ozone, ozone_fit, weather, tmp_path):
    distributed = pytest.importorskip("distributed")
    weather.to_netcdf(tmp_path / "weather.nc")
    marker, parent = str(tmp_path / "died"), os.getpid()
    folding = {"folds": 2, "method": "ml", "draws": 10, "starts": 1, "seed": 1, "model": stb.GP(site_effect=False)}
    local = ozone.stbayes.cross_validate("ozone ~ tmax", **folding)

    def fatal(values, axis):
        assert os.getpid() != parent
        if not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return values.mean(axis)

    cluster = local_cluster()
    with cluster, distributed.Client(cluster), xr.open_dataset(tmp_path / "weather.nc") as lazy:
        with distributed.get_task_stream() as stream:
            fit = quick_fit(ozone, "ozone ~ tmax + wind", transform="sqrt", draws=40, chains=2)
        remote = ozone.stbayes.cross_validate("ozone ~ tmax", **folding)
        fit.predict(lazy, aggregate=fatal, seed=1, chunks={"lat": 2}, store=tmp_path / "maps.zarr")
        assert not lazy.tmax.variable._in_memory
    assert len(stream.data) >= 8
    assert os.path.exists(marker)
    xr.testing.assert_allclose(fit.posterior, ozone_fit.posterior)
    xr.testing.assert_allclose(remote, local)
    np.testing.assert_allclose(
        xr.open_zarr(tmp_path / "maps.zarr").fatal, ozone_fit.predict(weather, aggregate="mean", seed=1)["mean"]
    )

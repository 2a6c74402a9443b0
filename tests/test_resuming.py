"""Interrupted work is finished by the same call, here and on a cluster."""

import os
import pickle

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import xstbayes as stb
from tests.helpers import quick_fit
from xstbayes.inference import mcmc

CHUNKS = {"draw": 2, "lat": 2}


def test_an_interrupted_prediction_computes_only_what_is_missing(ozone, ozone_fit, weather, tmp_path):
    store, calls = tmp_path / "maps.zarr", {"made": 0, "allowed": 13}

    def fragile(values, axis):
        calls["made"] += 1
        if calls["made"] > calls["allowed"]:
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
    calls.update(made=0, allowed=np.inf)
    finished = ozone_fit.predict(weather, **options)
    assert calls["made"] == 24 - 12
    expected = ozone_fit.predict(weather, aggregate="mean", draws=6, seed=finished.attrs["seed"])["mean"]
    np.testing.assert_allclose(xr.open_zarr(store).fragile, expected)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ozone_fit.predict(weather, **options)


@pytest.mark.parametrize("kind", ["path", "url", "object"])
def test_an_interrupted_fit_goes_on_to_the_same_draws(ozone, kind, tmp_path, monkeypatch):
    store = {"path": tmp_path / "fit.zarr", "url": f"memory://{tmp_path.name}", "object": zarr.storage.MemoryStore()}[
        kind
    ]
    advance, legs = mcmc.advance, []

    def counted(*arguments):
        legs.append(1)
        if len(legs) == 6:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(mcmc, "advance", counted)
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

    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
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

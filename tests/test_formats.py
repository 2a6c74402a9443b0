"""Stores that each format's release wrote must open, whole, in every later release.

To add the fixtures of a new format, run this file as a script. Never rewrite those of an old one.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xstbayes as stb
from tests.helpers import quick_fit
from xstbayes.storage.drafts import FORMAT

FIXTURES = Path(__file__).with_name("stores")
FITS = ("ar", "gpp", "spde", "dynamic_lm", "temporal_basis")
KNOWN = {"sill": 0.1, "range": 200, "site_sill": 0.1, "site_range": 200, "site_nugget": 0.1}


def write_fixtures(folder):
    ds = stb.datasets.simulated_ozone(sites=5, days=7).assign(kind=("site", ["a", "b", "a", "b", "a"]))
    ds = ds.stbayes.segment(np.arange(7) // 4)
    ds.stbayes.to_zarr(folder / "data.zarr")
    models = [
        stb.AR(2, covariance="matern"),
        stb.GPP((2, 2)),
        stb.SPDE(stb.mesh(ds, max_edge=(400, 600), cutoff=200)),
        stb.DynamicLM(),
        stb.TemporalBasis(lambda dates: dates.day, nugget="~ kind", residual=stb.Separable()),
    ]
    options = [{"censor": 45}, {"priors": {"range": stb.priors.Discrete([200, 400])}}, {}, {}, {"method": "ml"}]
    expected = {"data": float(ds.ozone.sum())}
    for name, model, own in zip(FITS, models, options, strict=True):
        fit = quick_fit(ds, "ozone ~ spatial(tmax) + dynamic(wind)", model, transform="sqrt", draws=4, **own)
        fit.to_zarr(folder / f"{name}.zarr")
        expected[name] = {"means": fit.summary()["mean"].to_dict(), "signal": signal(fit)}
    counts = ds.assign(n=(ds.ozone // 20).where(ds.kind == "a", 0 * ds.ozone))
    with pytest.warns(UserWarning, match="one side only"):
        linked = counts.stbayes.fit("n ~ kind", "gp", family="poisson", priors=KNOWN, draws=4, seed=1, progress=False)
    linked.to_zarr(folder / "counts.zarr")
    expected["counts"] = {"sd": linked.priors["beta[kind[T.b]]"].sd, "kriged": float(linked.krige().estimate.sum())}
    maps = fit.predict(aggregate="max", keep_draws=True, seed=1, store=folder / "prediction.zarr")
    (folder / "expected.json").write_text(json.dumps(expected | {"prediction": float(maps["max"].sum())}))


def signal(fit):
    """With no noise, draws at the fitted sites depend on the store alone, not on any random stream."""
    return float(fit.predict(latent=True).ozone.sum())


@pytest.fixture(params=range(1, FORMAT + 1))
def folder(request, tmp_path):
    shutil.unpack_archive(FIXTURES / f"format_{request.param}.tar.xz", tmp_path, filter="data")
    return tmp_path


def test_stored_data_and_predictions_open_whole(folder):
    expected, data = json.loads((folder / "expected.json").read_text()), stb.open_dataset(folder / "data.zarr")
    assert float(data.ozone.sum()) == pytest.approx(expected["data"])
    assert data.kind.values.tolist() == ["a", "b", "a", "b", "a"]
    assert float(xr.open_zarr(folder / "prediction.zarr")["max"].sum()) == pytest.approx(expected["prediction"])


@pytest.mark.parametrize("name", FITS)
def test_a_stored_fit_gives_its_posterior_and_its_predictions(folder, name):
    expected, fit = json.loads((folder / "expected.json").read_text())[name], stb.open_fit(folder / f"{name}.zarr")
    assert fit.summary()["mean"].to_dict() == pytest.approx(expected["means"])
    assert signal(fit) == pytest.approx(expected["signal"], rel=1e-5)


@pytest.mark.parametrize("folder", range(2, FORMAT + 1), indirect=True)
def test_a_stored_fit_with_a_link_keeps_its_default_priors(folder):
    expected, fit = json.loads((folder / "expected.json").read_text())["counts"], stb.open_fit(folder / "counts.zarr")
    assert fit.priors["beta[kind[T.b]]"].sd == pytest.approx(expected["sd"])
    assert float(fit.krige().estimate.sum()) == pytest.approx(expected["kriged"], rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"xstbayes_format": ', '"xstbayes_format": 99', r"format 99\d.*Upgrade"),
        ("spatial(tmax)", "__import__('os').getpid()", "not allowed"),
        ("GPP", "Popen", "does not have"),
    ],
)
def test_a_newer_or_altered_store_is_refused(folder, old, new, message):
    root = folder / "gpp.zarr" / "zarr.json"
    root.write_text(json.dumps(json.loads(root.read_text())).replace(old, new))
    with pytest.raises(ValueError, match=message):
        stb.open_fit(folder / "gpp.zarr")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_fixtures(Path(scratch))
        shutil.make_archive(str(FIXTURES / f"format_{FORMAT}"), "xztar", scratch)

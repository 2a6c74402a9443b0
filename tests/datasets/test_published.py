import doctest
import hashlib
import shutil
import sys

import numpy as np
import pandas as pd
import pooch
import pytest
import shapely

from xstbayes import datasets
from xstbayes.datasets import fetching, published
from xstbayes.spatial.crs import places


def close(found, expected):
    np.testing.assert_allclose(np.ravel(found), np.ravel(expected), rtol=1e-12)


def test_new_york(data_folder):
    ds, raw = datasets.new_york(), pd.read_csv(data_folder / "NYdata.txt.gz", sep=" ")
    for name in ("o8hrmax", "cMAXTMP", "WDSP", "RH"):
        close(ds[name], raw[name])
    close(ds.lon, raw["Longitude"][::62])
    assert (ds.o8hrmax.isnull().sum(), ds.o8hrmax.attrs["units"]) == (24, "ppb")
    assert ds.sel(site=[8, 11]).site.values.tolist() == [8, 11]


def test_new_york_grid(data_folder):
    grid, raw = datasets.new_york_grid(), pd.read_csv(data_folder / "NYgrid.txt.gz", sep=" ")
    assert grid.WDSP.dims == ("lat", "lon", "segment", "time")
    close(grid.WDSP, raw.sort_values(["Latitude", "Longitude"], kind="stable")["WDSP"])
    # The file's months are wrong, so the stations' weather is the witness that the days are in order.
    at_sites = datasets.new_york().cMAXTMP.mean("site")
    assert (grid.time == at_sites.time).all()
    assert (np.corrcoef(at_sites.values, grid.cMAXTMP.values.reshape(100, 62))[0] > 0.6).all()


@pytest.mark.parametrize(("validation", "part"), [(False, ""), (True, "_validation")])
def test_piemonte(data_folder, validation, part):
    ds, raw = datasets.piemonte(validation), pd.read_csv(data_folder / f"Piemonte_data_byday{part}.csv")
    close(ds.PM10.T, raw["PM10"])
    close(places(ds).xy, raw[["UTMX", "UTMY"]][: ds.sizes["site"]])
    assert np.abs(places(ds).to("EPSG:4326").xy - [7.7, 45.1]).max() < 1.5  # around Turin


def test_spain(data_folder):
    ds, raw = datasets.spain(), pd.read_csv(data_folder / "dataPM25.csv")
    assert ds.pm25.count() == 299
    for instrument, site in (("9_49", "STA_ES1443A"), ("9_M", "STA_ES1443A#2")):
        rows = raw[raw["SamplingPointLocalId"] == f"SP_09059006_{instrument}"].sort_values("ReportingYear")
        close(ds.pm25.sel(site=site).dropna("time"), rows["AQValue"])
    outline = datasets.spain_boundary().geometry[0].buffer(0.2)
    assert shapely.contains_xy(outline, ds.lon.values, ds.lat.values).all()


def test_new_england(data_folder):
    ds, raw = datasets.new_england(), pd.read_csv(data_folder / "NETemp.dat.tab.gz", sep="\t")
    close(ds.temperature, raw.iloc[:, 3:])
    close(ds.elev, raw["elev"])
    close(ds.x * 1000, raw["UTMX"])
    assert str(ds.time.values[13])[:10] == "2001-02-01"


def test_australia(data_folder):
    ds, raw = datasets.australia(), pd.read_csv(data_folder / "AUSdata.txt.gz", sep=" ")
    close(ds.tmax, raw["tmax"])
    close(ds.soi, raw["soi"][:120])
    close(places(ds).xy, raw[["lon", "lat"]][::120])


def test_los_angeles(data_folder):
    rdata = pytest.importorskip("rdata")
    ds, raw = datasets.los_angeles(), rdata.read_rda(data_folder / "mesa.data.raw.RData")["mesa.data.raw"]
    close(ds.log_nox.T, raw["obs"])
    close(ds.lax_conc_1500.T, raw["lax.conc.1500"])
    close(ds.km_to_coast, raw["X"]["km.to.coast"])
    close(places(ds).xy, raw["X"][["x", "y"]])
    assert ds.type.sel(site=["60590007", "L001"]).values.tolist() == ["AQS", "FIXED"]


@pytest.mark.slow
def test_the_loaders_examples_run(data_folder):
    pytest.importorskip("rdata")
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(published):
        for example in test.examples:
            example.options.clear()  # they are skipped elsewhere, where they would download
        runner.run(test)
    assert (runner.failures, runner.tries) == (0, 12)


def test_checksums_are_those_of_the_files(data_folder):
    for name, (_, checksum) in fetching.FILES.items():
        if checksum:
            assert hashlib.sha256((data_folder / name).read_bytes()).hexdigest() == checksum


@pytest.fixture
def serve(monkeypatch, tmp_path):
    """Put a function in the place of pooch's downloader, with an empty cache."""
    monkeypatch.delenv("XSTBAYES_DATA", raising=False)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / name)
    return lambda download: monkeypatch.setattr(pooch.core, "choose_downloader", lambda *_, **__: download)


def test_a_file_is_downloaded_once(data_folder, serve):
    asked = []

    def download(url, target, _):
        asked.append(url)
        shutil.copyfile(data_folder / "AUSdata.txt.gz", target)

    serve(download)
    assert datasets.australia().equals(datasets.australia())
    assert [url.split("/")[3:5] for url in asked] == [["cran", "spTDyn"]]
    with pytest.raises(ValueError, match="SHA256"):
        datasets.new_york()


def test_the_mainland_is_picked_from_all_countries(serve):
    mainland = shapely.box(-9, 36, 3, 43)
    world = shapely.to_geojson(shapely.MultiPolygon([shapely.box(-18, 27, -13, 29), mainland]))

    def download(url, target, _):
        with open(target, "w") as file:
            file.write(world)

    serve(download)
    assert datasets.spain_boundary().geometry.tolist() == [mainland]


def test_no_connection_points_to_the_folder(serve):
    def download(*_):
        raise ConnectionError("no route")

    serve(download)
    with pytest.raises(OSError, match="XSTBAYES_DATA"):
        datasets.new_york()


def test_an_absent_file_or_package_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("XSTBAYES_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"holds no NYdata\.txt\.gz"):
        datasets.new_york()
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match="extra 'datasets'"):
        datasets.los_angeles()

import os
import re
import subprocess
import sys
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

pytest.importorskip("matplotlib")
from matplotlib.image import imread

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture
def run(tmp_path):
    """Run an example in an empty folder, check that it drew its picture, and return what it printed."""

    def run(name, data=None):
        environment = {key: value for key, value in os.environ.items() if key != "XSTBAYES_DATA"}
        environment |= {"MPLBACKEND": "agg", "PYTHONUTF8": "1"} | ({"XSTBAYES_DATA": str(data)} if data else {})
        command = [sys.executable, "-W", "error", EXAMPLES / f"{name}.py"]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stderr[-3000:]
        assert [each.name for each in tmp_path.iterdir()] == ["output"]
        assert imread(tmp_path / "output" / f"{name}.png")[..., :3].std() > 0.05
        return done.stdout

    return run


@pytest.fixture
def output(tmp_path):
    return tmp_path / "output"


def figures(path):
    return pd.read_csv(path, index_col=0).iloc[:, 0]


def printed(text, row, column=1):
    """Return a number on the line that starts with `row`."""
    return next(float(line.split()[column]) for line in text.splitlines() if line.startswith(f"{row} "))


def test_every_example_is_run_here():
    source = Path(__file__).read_text(encoding="utf-8")
    assert [each.name for each in EXAMPLES.glob("*.py") if f'run("{each.stem}"' not in source] == []


@pytest.mark.slow
def test_quickstart_recovers_the_truth_and_replaces_its_last_store(run, output):
    from xstbayes.datasets.simulated import TRUTH, simulated_weather

    output.mkdir()
    simulated_weather(shape=(2, 2)).stbayes.to_zarr(output / "quickstart.zarr")
    text = run("quickstart")
    assert printed(text, "rho") == pytest.approx(TRUTH["rho"], abs=0.1)
    assert printed(text, "beta[tmax]") == pytest.approx(TRUTH["beta"]["tmax"], abs=0.04)
    assert printed(text, "coverage") > 0.9
    maps = xr.open_zarr(output / "quickstart.zarr")
    assert maps.fourth.dims == ("draw", "lat", "lon")
    assert (maps.fourth > maps["mean"]).all()


@pytest.mark.slow
def test_new_york_beats_the_published_scores_and_maps_the_grid(run, output, data_folder):
    text = run("new_york_ozone", data_folder)
    assert printed(text, "mse") < 42.5
    assert printed(text, "crps") < 3.56
    assert "To look at: tails." in text
    chance = (xr.open_zarr(output / "new_york.zarr").fourth > 70).mean("draw").compute()
    assert chance.size == 100
    assert chance.min() < 0.2 < 0.8 < chance.max()


@pytest.mark.slow
def test_spain_matches_the_published_fit_and_maps_only_the_mainland(run, output, data_folder):
    text = run("spain_pm25", data_folder)
    assert 7.948 < printed(text, "beta[Intercept]") < 9.176
    assert 0.936 < printed(text, "rho") < 0.986
    maps = xr.open_zarr(output / "spain.zarr").compute()
    assert pyproj.CRS(maps.spatial_ref.crs_wkt).to_epsg() == 25830
    assert maps["mean"].size == 3 * 50 * 50
    assert (((maps.lower < maps["mean"]) & (maps["mean"] < maps.upper)) == maps.inside).all()


@pytest.mark.slow
def test_piemonte_beats_the_best_published_validation(run, output, data_folder):
    run("piemonte_pm10", data_folder)
    scores = figures(output / "piemonte_scores.csv")
    assert scores["rmse"] < 0.3476
    assert scores["coverage"] > 0.9
    draws = xr.open_zarr(output / "piemonte.zarr")
    np.testing.assert_array_equal(draws.days_above, (draws.PM10 > 50).sum("time"))


@pytest.mark.slow
def test_new_england_predicts_the_hidden_months(run, output, data_folder):
    run("new_england_temperature", data_folder)
    scores = figures(output / "new_england_scores.csv")
    assert scores["n"] == 10
    assert scores["rmse"] < 1


@pytest.mark.slow
def test_australia_improves_on_the_gridded_product(run, output, data_folder):
    run("australia_downscaling", data_folder)
    scores = figures(output / "australia_scores.csv")
    assert scores["rmse"] < 0.8 * scores["rmse_of_grid"]


@pytest.mark.slow
def test_los_angeles_covers_the_left_out_sites_average(run, output, data_folder):
    pytest.importorskip("rdata")
    run("los_angeles_nox", data_folder)
    average = figures(output / "los_angeles_average.csv")
    assert average["q2.5"] < average["measured"] < average["q97.5"]
    assert average["q97.5"] - average["q2.5"] == pytest.approx(3.92 * average["standard_error"], rel=0.2)


@pytest.mark.slow
def test_beijing_fills_the_hidden_hours(run, data_folder):
    text = run("beijing_gaps", data_folder)
    assert printed(text, "mae") < 10.9
    assert 0.92 < printed(text, "coverage") < 0.98


@pytest.mark.slow
def test_rainfall_predicts_the_share_of_dry_days_and_finds_the_flood(run, output, data_folder):
    predicted, seen = map(float, re.findall(r"([\d.]+) (?:predicted|seen)", run("rainfall", data_folder)))
    assert predicted == pytest.approx(seen, abs=0.03)
    total = xr.open_zarr(output / "rainfall.zarr").total.mean("draw")
    iowa, texas = (total.sel(lon=lon, lat=lat, method="nearest") for lon, lat in ((-92.5, 42), (-97, 33)))
    assert iowa > 10 > 2 > texas


@pytest.mark.slow
def test_wrens_are_fewer_in_the_north(run, data_folder):
    assert printed(run("wren_counts", data_folder), "beta[center(lat)]", column=3) < 0


@pytest.mark.slow
def test_thermometers_help_to_predict_the_dew_point(run, data_folder):
    alone, together = map(float, re.findall(r"RMSE ([\d.]+)", run("sultry_nights", data_folder)))
    assert together < 0.95 * alone


@pytest.mark.slow
def test_regional_exposure_gives_each_county_an_interval(run, output):
    run("regional_exposure")
    table = geopandas.read_file(output / "exposure.geojson")
    draws = xr.open_zarr(output / "exposure.zarr").ozone
    assert table.region.tolist() == ["Ash", "Birch", "Cedar", "Elm", "Fir"]
    np.testing.assert_allclose(table["mean"], draws.mean(["draw", "time"]), rtol=1e-5)
    assert ((table["q2.5"] < table["mean"]) & (table["mean"] < table["q97.5"])).all()

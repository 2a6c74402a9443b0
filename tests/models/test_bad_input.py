"""Bad input is refused before any sampling, with its cause and its fix."""

import numpy as np
import pytest
import xarray as xr

import xstbayes as stb
from tests.helpers import network
from xstbayes import memory
from xstbayes.inference import journal


@pytest.fixture(autouse=True)
def no_sampling(monkeypatch):
    monkeypatch.setattr(journal.Journal, "__init__", lambda *_: pytest.fail("the fit began"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "ozone ~ tmin"}, "Unknown variable 'tmin'.*tmax"),
        ({"formula": "o3 ~ tmax"}, "Unknown variable 'o3'"),
        ({"formula": "ozone ~ __import__('os').getcwd()"}, "not allowed"),
        ({"formula": "ozone ~ tmax + I(2 * tmax)"}, "collinear"),
        ({"model": "arima"}, "Unknown model.*separable"),
        ({"method": "nuts"}, "Unknown method.*laplace"),
        ({"transform": "cube"}, "Unknown transform"),
        ({"distance": "manhattan"}, "manhattan"),
        ({"units": "furlong"}, "furlong"),
        ({"solver": "sparse"}, "Choose from.*banded"),
        ({"draws": 0}, "draws must be"),
        ({"seed": -1}, "seed must be"),
        ({"starts": 2}, "starts= is for"),
        ({"priors": {"phi": 1}}, "Unknown parameter 'phi'.*decay"),
        ({"priors": {"beta[tmin]": 1}}, r"Did you mean 'beta\[tmax\]'"),
        ({"priors": {"nugget": 0}}, "strictly between"),
        ({"priors": {"rho": 1.2}}, "strictly between"),
        ({"priors": {"rho": stb.priors.Uniform(2, 3)}}, "allows no value"),
        ({"priors": {"decay": 0.1, "range": 5}}, "both 'decay' and 'range'"),
        ({"priors": {"sill": "wide"}}, "takes a prior"),
        ({"priors": {"beta": stb.priors.Gamma(1, 1)}}, "takes a Normal"),
        ({"priors": {"rho": [0.9, 0.9]}, "model": stb.AR(2)}, "not a stationary"),
        ({"priors": {"nugget": [1, 2]}, "model": "dynamiclm"}, "has 20 values"),
        ({"initial": {"rho": 4}}, "outside its prior"),
        ({"initial": {"rh": 0.4}}, "Unknown parameter 'rh' in initial"),
        ({"censor": "limit"}, "censor must be"),
        ({"censor": 1e9}, "not censored"),
        ({"model": "dynamiclm", "method": "ml"}, "Use method='mcmc'"),
        ({"model": stb.TemporalBasis(1, ["~ 1"])}, "there are 2 fields"),
        ({"model": stb.TemporalBasis(1, nugget="~ lat"), "nugget": "~ wind"}, "only one of them"),
        ({"nugget": 0.1}, "use priors="),
        ({"nugget": "~ spatial(wind)"}, "plain terms"),
        ({"error": "sd"}, "error= must name a variable"),
        ({"model": stb.GP(vertical="elev")}, "not a variable of the data"),
        ({"model": stb.GP(vertical="wind")}, "'wind'"),
    ],
)
def test_a_bad_option_is_refused(ozone, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ozone.stbayes.fit(**{"formula": "ozone ~ tmax", **options})


def at(ds, name, value, site=3, time=4):
    ds = ds.copy(deep=True)
    ds["ozone"] = ds.ozone.fillna(50)
    ds[name][{"site": site, "time": time}] = value
    return ds


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: at(ds, "tmax", np.nan), {}, "'tmax' is missing at 1 point .*'S04', 2024-07-05"),
        (lambda ds: at(ds, "tmax", np.inf), {}, "'tmax' is infinite"),
        (lambda ds: at(ds, "ozone", np.inf), {}, "infinite at 1 points .*'S04'"),
        (lambda ds: at(ds, "ozone", -1), {"transform": "sqrt"}, "1 value outside the domain"),
        (lambda ds: ds.assign(ozone=ds.ozone * 0 + 3), {}, "constant"),
        (lambda ds: ds.assign(ozone=ds.ozone * np.nan), {}, "0 observed values"),
        (lambda ds: ds.assign(ozone=ds.ozone.mean("time")), {}, "no 'time' dim"),
        (lambda ds: ds.assign(ozone=ds.ozone.expand_dims(member=2)), {}, "dim 'member'"),
        (lambda ds: ds.assign(ozone=ds.ozone.astype(str)), {}, "must hold numbers"),
        (lambda ds: ds.drop_vars(["lon", "lat"]), {}, "no positions"),
        (lambda ds: ds.drop_isel(time=5), {"model": "ar"}, "AR needs 'tmax' at every step.*separable"),
        (lambda ds: ds.isel(time=0), {"model": "ar"}, "two steps or more"),
    ],
)
def test_bad_data_are_refused(ozone, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        change(ozone).stbayes.fit("ozone ~ tmax", **options)


@pytest.mark.parametrize(
    "make", [lambda: stb.GP(covariance="linear"), lambda: stb.AR(0), lambda: stb.SPDE(covariance="gaussian")]
)
def test_a_bad_model_is_refused_when_it_is_made(make):
    with pytest.raises(ValueError, match=r"covariance|order|Matérn"):
        make()


def test_too_many_sites_is_a_quick_error_that_names_a_model_that_would_do(monkeypatch):
    monkeypatch.setattr(memory, "limit", lambda: 16e9)
    with pytest.raises(MemoryError, match=r"covariances would take about .* GB.*tiles=True.*SPDE"):
        network(60_000, 2).stbayes.fit("a ~ 1", tiles=False)  # by default, so many sites take tiles
    truth = {"beta": 0, "sill": 1, "decay": 0.1, "nugget": 1}
    with pytest.raises(MemoryError, match=r"60,000 sites would take about .* GB.*SPDE"):
        network(60_000, 2).stbayes.simulate("z ~ 1", stb.GP(site_effect=False), parameters=truth)


def test_an_existing_store_is_refused(ozone, tmp_path):
    ozone.stbayes.to_zarr(tmp_path / "taken.zarr")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ozone.stbayes.fit("ozone ~ tmax", store=tmp_path / "taken.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "taken.zarr").ozone, ozone.ozone)

"""Data that are valid but unusual go on to a fit and a prediction."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstbayes as stb
from tests.helpers import quick_fit

KNOWN = {"nugget": 10.0, "sill": 60.0, "decay": 0.005, "rho": 0.5}


def kriged(ds, target=None, **priors):
    fit = quick_fit(
        ds, "ozone ~ tmax", stb.Separable(site_effect=False), priors={**KNOWN, **priors}, method="ml", draws=2
    )
    return fit.krige(ds if target is None else target, latent=True).compute()


def test_a_site_or_a_segment_with_no_data_changes_nothing_and_is_predicted(ozone):
    ds = ozone.stbayes.segment(np.arange(20) // 10)
    emptied = ds.assign(ozone=ds.ozone.where((ds.site != "S03") & (ds.segment == 0)))
    xr.testing.assert_allclose(
        kriged(emptied).isel(segment=[0]), kriged(ds.drop_sel(site="S03").isel(segment=[0]), ds.isel(segment=[0]))
    )
    assert quick_fit(emptied, "ozone ~ tmax").predict().ozone.notnull().all()


def test_an_absent_step_is_a_gap_and_is_never_closed_up(ozone):
    blank = ozone.assign(ozone=ozone.ozone.where(ozone.time != ozone.time[5]))
    xr.testing.assert_allclose(kriged(ozone.drop_isel(time=5), ozone), kriged(blank))
    with pytest.warns(UserWarning, match="no covariates"):
        draws = quick_fit(ozone.drop_isel(time=5), "ozone ~ tmax").predict().ozone
    assert np.flatnonzero(draws.isnull().any(["draw", "site", "segment"])).tolist() == [5]


def test_a_network_across_the_date_line_is_the_same_network(ozone):
    moved = ozone.assign_coords(lon=(ozone.lon + 76 + 360) % 360 - 180)
    assert moved.lon.min() < -170 < 170 < moved.lon.max()
    np.testing.assert_allclose(kriged(moved).estimate, kriged(ozone).estimate, rtol=1e-9)


def test_miles_only_rescale_the_decay(ozone):
    fits = [
        quick_fit(ozone, "ozone ~ tmax", model, method="ml", starts=1, units=units)
        for model in (stb.GP(site_effect=False), stb.SPDE(site_effect=False))
        for units in ("km", "mile")
    ]
    for km, mile in (fits[:2], fits[2:]):
        assert mile.summary()["mean"].decay == pytest.approx(1.609344 * km.summary()["mean"].decay, rel=1e-2)


def test_integers_single_precision_and_lazy_data_give_the_same_answer(ozone):
    whole = ozone.assign(ozone=ozone.ozone.fillna(50).round(), tmax=ozone.tmax.round())
    narrow = whole.assign(ozone=whole.ozone.astype("int16"), tmax=whole.tmax.astype("float32")).chunk(site=5)
    xr.testing.assert_allclose(kriged(narrow), kriged(whole))


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-31", periods=20, freq="ME"),
        pd.date_range("2020-02-20", periods=20, freq="3D"),
        xr.date_range("2020-02-20", periods=20, calendar="360_day", use_cftime=True),
        np.arange(2001, 2021),
    ],
    ids=["months", "third days", "360 days", "years"],
)
def test_any_regular_clock_gives_the_same_forecast_and_survives_a_store(ozone, times, tmp_path):
    plain = ozone.stbayes.flatten()
    other = plain.assign_coords(time=times)
    np.testing.assert_allclose(
        kriged(other.isel(time=slice(17)), other).estimate, kriged(plain.isel(time=slice(17)), plain).estimate
    )
    uneven = other.stbayes.segment(np.arange(20) // 12)
    fit = quick_fit(uneven, "ozone ~ dynamic(tmax)", store=tmp_path / "fit.zarr")
    stored = stb.open_fit(tmp_path / "fit.zarr").predict(seed=1, store=tmp_path / "draws.zarr")
    np.testing.assert_allclose(stored.ozone, fit.predict(seed=1).ozone)


def test_one_site_is_a_time_series(ozone):
    fit = quick_fit(ozone.sel(site="S01"), "ozone ~ tmax")
    assert "site_sill" not in fit.posterior
    assert fit.predict(ozone.sel(site="S01")).ozone.notnull().all()


def test_two_instruments_at_one_position_share_their_field(ozone):
    twin = ozone.isel(site=[0]).assign_coords(site=["twin"])
    ds = xr.concat([ozone, twin.assign(ozone=twin.ozone + 1)], "site")
    for model in (stb.Separable(covariance="gaussian", site_effect=False), stb.DynamicLM()):
        draws = quick_fit(ds, "ozone ~ tmax", model).predict(latent=True).ozone
        np.testing.assert_allclose(draws.sel(site="twin"), draws.sel(site="S01"), rtol=1e-4)


def test_names_from_the_data_stay_text(ozone, tmp_path):
    name = "<b>o3</b> ($ppb$)"
    fit = quick_fit(ozone.rename(ozone=name, tmax="t/max"), f"`{name}` ~ `t/max`")
    assert "<b>o3" not in fit._repr_html_()
    assert "&lt;b&gt;o3" in fit._repr_html_()
    fit.to_zarr(tmp_path / "fit.zarr")
    assert name in stb.open_fit(tmp_path / "fit.zarr").predict(store=tmp_path / "draws.zarr")


def test_the_baltimore_file_goes_on_to_a_prediction(data_folder):
    ds = stb.read_csv(
        data_folder / "agency" / "epa_aqs_daily_pm25_baltimore_2019.csv",
        site="Site ID", time="Date", x="SITE_LONGITUDE", y="SITE_LATITUDE", crs="EPSG:4326", duplicates="keep",
    )  # fmt: skip
    name = "Daily Mean PM2.5 Concentration"
    fit = quick_fit(ds.isel(site=slice(1, None)), f"`{name}` ~ 1", draws=100)
    assert stb.score(fit.predict(ds.isel(site=[0]), seed=1), ds).r2 > 0.5


def test_the_canadian_file_goes_on_to_a_prediction(data_folder):
    with xr.open_dataset(data_folder / "agency" / "ahccd_1950-2013.nc") as raw:
        ds = stb.from_dataset(raw.sel(time=slice("2000", "2001")), segment="JJA")
    fit = quick_fit(ds, "pr ~ 1", transform="sqrt", censor=0, draws=100, warmup=100)
    dry = (fit.predict(seed=1).pr == 0).where(ds.pr.notnull()).mean()
    assert float(dry) == pytest.approx(float((ds.pr == 0).sum() / ds.pr.count()), abs=0.08)

"""Terms that come from the dates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstbayes as stb
from tests.helpers import network, z_scores

KNOWN = {"nugget": 1e-6, "sill": 1e-6, "decay": 0.1}


def exact_fit(times, values, formula):
    ds = network(3, len(times)).assign_coords(time=times)
    ds["z"] = 0 * ds.a + xr.DataArray(values, dims="time")
    return ds.stbayes.fit(formula, stb.GP(site_effect=False), priors=KNOWN, method="ml", draws=2, seed=1)


@pytest.mark.parametrize(("calendar", "days"), [("noleap", 365), ("360_day", 360), ("standard", 365)])
def test_a_yearly_cycle_follows_the_calendar_into_a_forecast(calendar, days):
    times = xr.date_range("2001-01-01", periods=2 * days, calendar=calendar)
    angle = 2 * np.pi * np.arange(2 * days) / days
    values = 5 + 2 * np.sin(angle) - np.cos(2 * angle)
    fit = exact_fit(times[:400], values[:400], "z ~ cycle('year', 2)")
    np.testing.assert_allclose(fit.summary()["mean"], [5, 2, 0, 0, -1], atol=1e-6)
    ahead = fit.krige(network(3, 30).assign_coords(time=times[-30:]))
    np.testing.assert_allclose(ahead.estimate[0].squeeze(), values[-30:], atol=1e-6)


def test_days_start_at_midnight_and_weeks_on_monday():
    times = pd.date_range("2024-01-03 05:00", periods=400, freq="h")
    values = np.cos(2 * np.pi * times.hour / 24) + 3 * np.sin(2 * np.pi * (times.day_of_week + times.hour / 24) / 7)
    fit = exact_fit(times, np.asarray(values), "z ~ cycle('day', 1) + cycle('week')")
    np.testing.assert_allclose(fit.summary()["mean"], [0, 0, 1, 3, 0], atol=1e-6)


def test_elapsed_time_counts_from_the_middle_of_the_fitted_dates():
    times = xr.date_range("1990-01-01", periods=31, freq="YS", calendar="noleap")
    fit = exact_fit(times, 10 + 0.02 * np.arange(31), "z ~ elapsed('decade')")
    np.testing.assert_allclose(fit.summary()["mean"], [10.3, 0.2], atol=1e-6)


@pytest.mark.slow
def test_a_map_of_the_trend_is_a_coefficient(tmp_path):
    ds = network(40, 60).assign_coords(time=pd.date_range("1990-01-01", periods=60, freq="3MS"))
    formula, model = "z ~ spatial(cycle('year', 1)) + spatial(elapsed('decade'))", stb.GP(site_effect=False)
    truth = {"beta": [10, 3, -4, 0.3], "nugget": 0.05, "sill": 0.1, "range": 50, "field_sill": 0.2, "field_range": 90}
    ds = ds.stbayes.simulate(formula, model, parameters=truth, latent=True, seed=1)
    ds.isel(site=slice(30)).stbayes.fit(formula, model, method="laplace", draws=250, seed=1).to_zarr(tmp_path / "fit")
    fit = stb.open_fit(tmp_path / "fit")
    assert fit.posterior.field_sill.spatial_group.values.tolist() == ["cycle('year', 1)", "elapsed('decade')"]
    assert z_scores(fit, {"nugget": 0.05, "sill": 0.1}).max() < 3.5
    trend = fit.coefficients(ds[["x", "y"]], seed=1).beta_site.sel(spatial_term="elapsed('decade')")
    errors = (trend.mean("draw") - ds.beta_site.sel(spatial_term="elapsed('decade')")).compute()
    assert abs(errors / trend.std("draw")).max() < 4
    assert errors[:30].std() < 0.5 * np.sqrt(0.2)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cycle('month', 1)", "needs one of"),
        ("cycle('year', 0)", "harmonics"),
        ("cycle('day', 1)", "more harmonics than the data's steps can show"),
        ("cycle('week', 4)", "Use at most 3"),
        ("elapsed()", "elapsed takes"),
    ],
)
def test_a_term_that_the_dates_cannot_give_is_refused(term, message):
    with pytest.raises(ValueError, match=message):
        network(3, 30).stbayes.fit(f"a ~ {term}")

"""A new segment restarts the process, and times that continue a fitted one are forecasts."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstbayes as stb
from tests.advice.following import KNOWN, fitted, stations
from tests.helpers import assert_mean, quick_fit

WALK = {**KNOWN, "step_variance": 0.5, "beta": [5.0, 2.0]}


def days(*starts, length=6, by="year"):
    ds = stations(6, length * len(starts))
    ds["time"] = np.concatenate([pd.date_range(start, periods=length) for start in starts])
    return ds.stbayes.segment(by) if by else ds


def variance(fit, target):
    return fit.krige(target).variance.isel(site=0).values.ravel()


@pytest.fixture(scope="module")
def walk():
    return fitted(days("2019-06-01", "2020-06-01"), "z ~ a + dynamic(1)", priors=WALK)


@pytest.mark.parametrize("by", ["year", "month", None])
@pytest.mark.parametrize("starts", [["2021-06-01"], ["2030-06-03"], ["2017-06-01"], ["2021-06-01", "2022-06-01"]])
def test_a_walk_starts_again_in_a_new_summer(walk, starts, by):
    expected = 0.1 + 1 + 0.5 * np.arange(1, 7)
    np.testing.assert_allclose(variance(walk, days(*starts, by=by)), np.tile(expected, len(starts)))


@pytest.mark.parametrize("by", ["year", "month", None])
@pytest.mark.parametrize("start", ["2019-06-07", "2020-06-07", "2020-06-20"])
def test_later_days_of_a_fitted_summer_are_forecasts(walk, start, by):
    target = days(start, by=by)
    kriged = walk.krige(target)
    ahead = pd.Timestamp(start).day - 6 + np.arange(6)
    np.testing.assert_array_equal(kriged.horizon.squeeze(), ahead)
    left = variance(walk, target) - 1.1 - 0.5 * ahead
    np.testing.assert_allclose(left, left[0])
    assert 0.01 < left[0] < 0.5


def test_labels_decide_where_segments_touch():
    fit = fitted(days("2019-12-26"), "z ~ a + dynamic(1)", priors=WALK)
    assert variance(fit, days("2020-01-01"))[0] == pytest.approx(1.6)
    assert variance(fit, days("2020-01-01", by=None))[0] > 1.61


def test_a_fit_with_no_segments_restarts_only_for_a_target_that_has_some():
    fit = fitted(days("2019-06-01", by=None), "z ~ a + dynamic(1)", priors=WALK)
    assert variance(fit, days("2020-06-01"))[0] == pytest.approx(1.6)
    assert variance(fit, days("2020-06-01", by=None))[0] > 180


@pytest.mark.parametrize("model", ["gp", "ar", "gpp", "spde", "separable", "dynamic_lm"])
def test_every_model_predicts_one_new_summer_as_it_does_another(model):
    """But for TemporalBasis, whose trends are functions of the date."""
    fit = quick_fit(days("2019-06-01", "2020-06-01"), "z ~ a", stb.GPP(4) if model == "gpp" else model)
    near, far = (fit.predict(days(start), seed=1).z.values for start in ("2021-06-01", "2026-06-01"))
    np.testing.assert_array_equal(near, far)


def test_a_new_summer_under_ar_has_the_moments_of_the_recursion():
    known = {**KNOWN, "rho": 0.6, "initial_sill": 2.0, "initial_mean": 3.0, "beta": [5.0, 2.0]}
    fit, target = (
        fitted(days("2019-06-01", "2020-06-01"), "z ~ a", stb.AR(site_effect=False), priors=known),
        days("2021-06-01"),
    )
    mean, spread, expected = 3.0, 2.0, []
    for a in target.a.values[0, 0]:
        mean, spread = 0.6 * mean + 5 + 2 * a, 0.36 * spread + 1
        expected.append((mean, spread + 0.1))
    kriged, draws = (
        each.isel(site=0, segment=0) for each in (fit.krige(target), fit.predict(target, draws=2000, seed=1))
    )
    np.testing.assert_allclose(xr.concat([kriged.estimate, kriged.variance], "moment").T, expected)
    assert_mean(draws.z.values[None, :, -1], mean)
    assert_mean((draws.z.values[None, :, -1] - mean) ** 2, spread + 0.1)

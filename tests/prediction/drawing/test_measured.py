"""Measurements that stand in the draws."""

import numpy as np
import pytest
from scipy import stats

import xstbayes as stb
from tests.advice.following import KNOWN, fitted, stations
from tests.helpers import assert_mean, quick_fit


def test_measured_values_stand_and_only_gaps_are_drawn(ozone, ozone_fit):
    options = {"aggregate": {"fourth": stb.aggregates.nth_highest(4)}, "keep_draws": True, "seed": 1}
    kept = ozone_fit.predict(keep_observed=True, chunks={"site": 5}, **options).compute()
    assert ozone.ozone.isnull().any()
    expected = ozone.ozone.fillna(ozone_fit.predict(**options).ozone).transpose(*kept.ozone.dims)
    assert ((kept.ozone == ozone.ozone) | ozone.ozone.isnull()).all()
    np.testing.assert_allclose(kept.ozone, expected)
    np.testing.assert_allclose(kept.fourth, np.sort(expected.values)[..., -4])


def test_only_fitted_sites_and_times_keep_their_values():
    ds = stations(7, 10)
    fit, target = fitted(ds.isel(site=slice(6), time=slice(8))), ds.isel(site=[6, 2], time=[9, 4, 1])
    kept = fit.predict(target, keep_observed=True, seed=1).z
    assert (kept == target.z).all("draw").values.tolist() == [[False] * 3, [False, True, True]]
    with pytest.raises(ValueError, match="no place in the target"):
        fit.predict(ds.isel(site=[6]), keep_observed=True)
    with pytest.raises(ValueError, match="latent=True"):
        fit.predict(keep_observed=True, latent=True)


def test_a_censored_value_is_drawn_below_its_limit():
    ds = stations()
    fit = quick_fit(ds, "z ~ a", stb.GP(site_effect=False), priors=KNOWN, censor=3.0)
    kept, latent = (
        fit.predict(draws=1000, seed=1, **each).z.values for each in ({"keep_observed": True}, {"latent": True})
    )
    low, sd = ds.z.values <= 3, np.sqrt(0.1)
    assert (kept[:, ~low] == ds.z.values[~low]).all()
    shares = stats.norm.cdf(kept[:, low], latent[:, low], sd) / stats.norm.cdf(3, latent[:, low], sd)
    assert shares.max() <= 1
    assert_mean(shares.T, 0.5)

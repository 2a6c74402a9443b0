import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from scipy.interpolate import make_smoothing_spline

from xstbayes import datasets
from xstbayes.exploration.basis import basis_scores, evaluate_basis, site_coefficients, smooth_basis
from xstbayes.exploration.patterns import Smoother

DAYS = pd.date_range("2020-01-01", periods=120)
TRUTH = np.column_stack([np.sin(np.arange(120) / 8), np.cos(np.arange(120) / 19)])
# Every seventh row of the R package SpatioTemporal's basis for Los Angeles, in thousandths.
# fmt: off
REFERENCE = np.transpose([
    [-1859, 234, 510, -1548, -1198, 624, 343, -1771, -486, 939, 233, -1735, 318, 1139, -444, -1358, 806, 875,
     -1068, -730, 1120, 646, -1231, 120, 1316, 10, -1263, 588, 1074, -713, -1114, 1138, 959, -852, -319, 1278,
     743, -1057, 595, 1794],
    [1207, 157, 1930, 1499, 161, 830, 1375, 294, -775, 1198, 1915, 335, 152, 1327, 937, -300, -412, 1393, 936,
     -308, -854, 248, -1109, -1232, 464, 601, -129, -1129, 392, -215, -921, -854, -55, -664, -1641, -1121,
     -270, -1273, -2260, -983],
])
# fmt: on


def canonical_correlations(a, b):
    return np.cos(linalg.subspace_angles(a - a.mean(axis=0), b - b.mean(axis=0)))


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(0)
    values = 5 + rng.normal([2, 0], [0.3, 1], (10, 2)) @ TRUTH.T + rng.normal(0, 0.1, (10, 120))
    values[rng.random(values.shape) < 0.25] = np.nan
    values[:, 40] = np.nan
    return xr.DataArray(values, {"site": list("abcdefghij"), "time": DAYS}, name="y")


@pytest.fixture
def los_angeles(data_folder):
    return datasets.los_angeles().log_nox


def test_los_angeles_basis_spans_the_reference(los_angeles):
    assert canonical_correlations(smooth_basis(los_angeles, 2).values[::7], REFERENCE).min() > 0.98


@pytest.mark.slow
def test_los_angeles_scores_match_the_reference(los_angeles):
    assert_allclose(basis_scores(los_angeles).mse, [0.3759, 0.0698, 0.0533, 0.0523, 0.0499], rtol=0.05)


def test_the_smoother_matches_scipys_spline():
    rng = np.random.default_rng(0)
    times = np.sort(rng.choice(90, 60, replace=False)).astype(float)
    values = np.sin(times / 6) + rng.normal(0, 0.2, 60)
    smooth = Smoother(times)(values[:, None], times)[:, 0]
    assert_allclose(smooth, make_smoothing_spline(times, values)(times), atol=0.005)


def test_the_basis_recovers_the_truth_through_gaps(series):
    basis = smooth_basis(series, 2)
    assert basis.dims == ("time", "basis") and basis.basis.values.tolist() == ["V1", "V2"]
    assert_array_equal(basis.time, DAYS)
    assert canonical_correlations(basis.values, TRUTH).min() > 0.998
    assert_allclose([basis.mean("time"), basis.std("time", ddof=1)], [[0, 0], [1, 1]], atol=1e-12)
    assert basis.values[:, 0] @ TRUTH[:, 0] > 0


def test_order_units_segments_and_useless_sites_do_not_change_the_basis(series):
    expected = smooth_basis(series, 2)
    shuffled = 1000 * series.isel(site=slice(None, None, -1), time=np.random.default_rng(0).permutation(120))
    assert_allclose(smooth_basis(shuffled.T.to_dataset(), 2), expected, atol=1e-6)
    values = np.vstack([series, np.ones(120), np.full(120, np.nan)]).reshape(12, 2, 60)
    dates = (("segment", "time"), DAYS.values.reshape(2, 60))
    segmented = xr.DataArray(values, {"date": dates}, ("site", "segment", "time"))
    xr.testing.assert_allclose(smooth_basis(segmented, 2), expected)


def test_scores_regress_each_site_on_the_basis_of_the_others(series):
    scores = basis_scores(series, n=range(4))
    assert scores.bic.idxmin() == 2
    own = series.sel(site="c").dropna("time")
    fit = stats.linregress(smooth_basis(series.drop_sel(site="c"), 1).sel(time=own.time).squeeze(), own)
    mse, found = own.values.var() * (1 - fit.rvalue**2), scores.sel(n=1, site="c")
    assert_allclose([found.site_mse, found.site_r2], [mse, fit.rvalue**2])
    assert_allclose(found.site_aic, own.size * np.log(mse) + 4)


def test_site_coefficients_are_least_squares(series):
    data = series.copy()
    data[1, 1:] = np.nan
    found = site_coefficients(data, xr.DataArray(TRUTH[:, 0], {"time": DAYS}))
    fit = stats.linregress(TRUTH[data[0].notnull(), 0], data[0].dropna("time"))
    assert found.basis.values.tolist() == ["Intercept", "V1"]
    assert_allclose(found.estimate.sel(site="a"), [fit.intercept, fit.slope])
    assert_allclose(found.standard_error.sel(site="a"), [fit.intercept_stderr, fit.stderr])
    assert found.estimate.sel(site="b").isnull().all()


def test_a_users_basis_is_exact_on_its_dates_and_a_spline_between():
    basis = xr.DataArray(TRUTH, {"time": DAYS, "basis": ["fast", "slow"]})[::-2].T
    values, labels = evaluate_basis(basis, DAYS.values[1:].astype("datetime64[D]"))
    assert labels == ("fast", "slow")
    assert_array_equal(values[::2], TRUTH[1::2])
    assert_allclose(values[6:-6], TRUTH[7:-6], atol=1e-4)
    with pytest.raises(ValueError, match=r"runs from 2020-01-02 .* no value at 2020-01-01"):
        evaluate_basis(basis, DAYS.values)
    with pytest.raises(TypeError, match="plain number"):
        evaluate_basis(basis, np.array([18270]))


def test_a_smooth_basis_holds_its_end_values_also_after_zarr(series, tmp_path):
    basis = smooth_basis(series, 2)
    basis.to_zarr(tmp_path / "basis", consolidated=False)
    stored = xr.open_zarr(tmp_path / "basis", consolidated=False).temporal_basis
    values, _ = evaluate_basis(stored, np.array(["1990", "NaT", "2050"], "datetime64[ns]"))
    assert_array_equal(values, [basis[0], [np.nan, np.nan], basis[-1]])


def test_a_function_is_given_the_dates_in_a_useful_form():
    values, labels = evaluate_basis(lambda time: [time.day, time.month], DAYS.values[[0, 40]])
    assert (values.tolist(), labels) == ([[1, 1], [10, 2]], ("V1", "V2"))
    dates = xr.date_range("2001-02-30", periods=2, calendar="360_day", use_cftime=True).values
    assert evaluate_basis(lambda time: [each.day for each in time], dates)[0].tolist() == [[30], [1]]


def test_bad_input_is_named(series):
    with pytest.raises(ValueError, match=r"variable=.*\['a', 'b'\]"):
        smooth_basis(xr.Dataset({"a": series, "b": series}), 1)
    with pytest.raises(ValueError, match="fewer functions"):
        smooth_basis(series, 11)
    with pytest.raises(ValueError, match="whole number"):
        smooth_basis(series, 1.5)
    with pytest.raises(ValueError, match="one row for each time"):
        evaluate_basis(lambda time: np.ones((2, len(time))), DAYS.values)
    with pytest.raises(ValueError, match=r"not finite.*2020-02-10"):
        evaluate_basis(series.mean("site"), DAYS.values)

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import curve_fit

from tests.exploration import piemonte
from xstbayes.data.layout import segment
from xstbayes.exploration.variogram import fit_variogram, variogram
from xstbayes.spatial.correlation import CORRELATIONS


def test_pairs_are_split_by_their_direction_from_north():
    ds = xr.Dataset({"z": ("site", [0.0, 1, 4])}, {"x": ("site", [0, 0, 1]), "y": ("site", [0, 1, 0])})
    found = ds.stbayes.variogram("z", bins=[0, 2], directions=4).isel(bin=0)
    assert found.direction.values.tolist() == [0, 45, 90, 135]
    np.testing.assert_allclose(found.semivariance, [0.5, np.nan, 8, 4.5])


def test_piemonte_agrees_with_gstat(data_folder):
    ds = piemonte.one_day(data_folder / "Piemonte_data_byday.csv")
    found = variogram(ds, "PM10 ~ 1", np.arange(0, 121, 20), transform="log")
    np.testing.assert_allclose(found.to_dataarray().T, piemonte.VARIOGRAM, rtol=1e-6)


@pytest.fixture
def ds():
    rng = np.random.default_rng(2)
    values = np.where(rng.random((6, 7)) < 0.2, np.nan, rng.normal(size=(6, 7)))
    coords = {"x": ("site", [0.0, 0, 1, 2, 3.5, 9]), "y": ("site", np.zeros(6)), "time": np.arange(7)}
    return xr.Dataset({"v": (("site", "time"), values), "w": (("site", "time"), rng.normal(size=(6, 7)))}, coords)


@pytest.mark.parametrize("estimator", ["classical", "robust"])
def test_lagged_variograms_equal_a_loop_over_all_pairs(ds, estimator):
    labels, points = [0, 0, 0, 0, 1, 1, 1], np.argwhere(ds.v.notnull().values)
    v, x = ds.v.values, ds.x.values
    found = variogram(segment(ds, labels), "v", [0, 1, 2, 4], lags=2, estimator=estimator)
    cells = {}
    for (i, s), (j, t) in itertools.combinations(points, 2):
        apart = abs(x[i] - x[j])
        if labels[s] == labels[t] and apart <= 4 and abs(s - t) <= 2:
            at = 0 if i == j else 1 + int(apart > 1) + int(apart > 2)
            cells.setdefault((abs(s - t), at), []).append((apart, abs(v[i, s] - v[j, t])))
    assert len(cells) == 11 and found.pairs[0, 0] == 0
    for at, pairs in cells.items():
        apart, gaps = np.transpose(pairs)
        robust = np.sqrt(gaps).mean() ** 4 / (0.457 + 0.494 / len(gaps))
        expected = [len(gaps), apart.mean(), (robust if estimator == "robust" else (gaps**2).mean()) / 2]
        np.testing.assert_allclose(found.to_dataarray().values[:, *at], expected)
    xr.testing.assert_allclose(
        variogram(ds, "v", [0, 1, 2, 4], estimator=estimator), found.isel(lag=0, bin=[1, 2, 3], drop=True)
    )


def test_a_regression_leaves_its_residuals(ds):
    seen = ds.v.notnull().values
    slope = np.polyfit(ds.w.values[seen], ds.v.values[seen], 1)[0]
    xr.testing.assert_allclose(variogram(ds, "v ~ w", 3), variogram(ds.assign(r=ds.v - slope * ds.w), "r", 3))
    assert variogram(ds, "v", 3).upper.values.tolist() == [1.5, 3, 4.5]


def test_distances_follow_the_crs():
    ds = xr.Dataset({"v (ppb)": ("site", [0.0, 2])}, {"lon": ("site", [179.5, -179.5]), "lat": ("site", [0, 0])})
    found = variogram(ds, "v (ppb)", [0, 100], units="mile")
    assert found.distance.item() == pytest.approx(111.3195 / 1.609344) and found.semivariance.item() == pytest.approx(2)


def table(apart, gamma, pairs=20):
    columns = {"distance": apart, "semivariance": gamma, "pairs": np.broadcast_to(pairs, apart.shape)}
    return xr.Dataset({name: ("bin", values) for name, values in columns.items()})


@pytest.mark.parametrize("name", CORRELATIONS)
def test_an_exact_variogram_gives_back_its_parameters_in_any_units(name):
    apart = np.linspace(2e4, 4e5, 15)
    truth = {"nugget": 2e-7, "sill": 9e-7, "decay": 5e-6} | ({"smoothness": 1.3} if CORRELATIONS[name].shaped else {})
    exact = table(apart, 2e-7 + 9e-7 * (1 - CORRELATIONS[name](5e-6 * apart, 1.3)))
    assert fit_variogram(exact, name) == pytest.approx(truth, rel=1e-4)


def test_weights_and_fixed_parameters_agree_with_curve_fit():
    apart, pairs = np.arange(1.0, 9), np.array([5, 40, 10, 80, 20, 60, 9, 30])
    gamma = 3 * (1 - np.exp(-apart / 3)) + np.array([0.3, -0.1, 0.2, 0, -0.3, 0.1, 0.4, -0.2])
    best = curve_fit(lambda h, s, d: 0.1 + s * (1 - np.exp(-d * h)), apart, gamma, sigma=pairs**-0.5)[0]
    found = fit_variogram(table(apart, gamma, pairs), weights="pairs", nugget=0.1)
    assert list(found.values()) == pytest.approx([0.1, *best], rel=1e-4)
    best = curve_fit(lambda h, s, d: gamma / (s * (1 - np.exp(-d * h))), apart, np.ones(8), sigma=pairs**-0.5)[0]
    assert list(fit_variogram(table(apart, gamma, pairs), nugget=0).values()) == pytest.approx([0, *best], rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: variogram(ds, "u"), "Unknown variable 'u'"),
        (lambda ds: variogram(ds, "v", [3, 1]), "edges that rise"),
        (lambda ds: variogram(ds, "v", [100, 200]), "No two values"),
        (lambda ds: variogram(ds, "v", lags=7), "from 0 to 6"),
        (lambda ds: variogram(ds, "v", estimator="cressie"), "'classical' or 'robust'"),
        (lambda ds: variogram(ds, "w ~ v"), r"'v' is missing at \d+ points .*first: site 0, \d"),
        (lambda ds: variogram(ds, "v ~ spatial(w)"), "need ds.stbayes.fit"),
        (lambda ds: variogram(ds.isel(site=[0, 1]), "v"), "two positions"),
        (lambda ds: fit_variogram(variogram(ds, "v", 2)), "Only 2 bins"),
        (lambda ds: fit_variogram(variogram(ds.assign(v=ds.v * 0 + 0.3), "v")), "do not vary"),
        (lambda ds: fit_variogram(variogram(ds, "v", lags=[1])), "lag 0"),
        (lambda ds: fit_variogram(variogram(ds, "v"), range=3), "Unknown parameter 'range'"),
    ],
)
def test_bad_input_is_refused(ds, call, message):
    with pytest.raises(ValueError, match=message):
        call(ds)

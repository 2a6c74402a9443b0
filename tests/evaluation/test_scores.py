import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xstbayes as stb
from xstbayes.data.layout import segment
from xstbayes.evaluation.scores import score

DAYS = pd.date_range("2020-12-29", periods=5)


@pytest.fixture
def case():
    """Draws and data on the same (site, time), with gaps."""
    rng = np.random.default_rng(1)
    coords = {"site": list("dcba"), "time": DAYS, "x": ("site", [0.0, 1, 3, 7]), "y": ("site", [0.0] * 4)}
    values = rng.gamma(9, size=(4, 5))
    values[1, 2] = values[0, 0] = np.nan
    draws = xr.DataArray(rng.gamma(9, size=(40, 4, 5)), coords, ("draw", "site", "time"), name="v")
    return draws, xr.DataArray(values, coords, ("site", "time"), name="v")


def test_scores_equal_those_worked_by_hand():
    draws = xr.DataArray([[1.0, 2, 3, 4, 10], [2, 4, 6, 8, 10]], {"site": ["a", "b"]}, ("site", "draw"))
    observed = xr.DataArray([10.0, 2], {"site": ["b", "a"]}, attrs={"units": "ppb"})
    # The medians are 3 and 6, and the central halves [2, 4] and [4, 8].
    expected = {"n": 2, "mse": 8.5, "rmse": 8.5**0.5, "mae": 2.5, "mape": 45, "bias": -1.5, "rbias": -0.25}
    expected |= {"rmsep": 17 / 36.5, "r2": 1 - 8.5 / 16, "crps": ((2.4 - 1.6) + (4 - 1.6)) / 2}
    expected |= {"coverage": 0.5, "width": 3, "interval_score": (2 + 4 + 4 * 2) / 2}
    scores = score(draws, observed, level=0.5)
    assert {name: float(value) for name, value in scores.drop_vars("log_score").items()} == pytest.approx(expected)
    assert scores.rmse.units == "ppb"
    assert score(draws, observed, point="mean").bias == -1
    assert np.isnan(score(draws, observed - 2).mape)


def test_crps_and_width_equal_the_closed_forms_for_a_normal():
    z = np.array([-2.5, 0, 0.7])
    draws = xr.DataArray(5 + 2 * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000), dims="draw")
    scores = score(draws.expand_dims(site=[0, 1, 2]), xr.DataArray(5 + 2 * z, {"site": [0, 1, 2]}), by="site")
    exact = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    np.testing.assert_allclose(scores.crps, exact, rtol=1e-4)
    np.testing.assert_allclose(scores.width, 4 * 1.959964, rtol=1e-3)
    assert scores.coverage.values.tolist() == [0, 1, 1]


def test_order_dims_segments_and_calendars_change_nothing(case):
    draws, observed = case
    expected = score(draws, observed)
    assert expected.n == 18
    assert float(expected.mse) == pytest.approx(float(((draws.median("draw") - observed) ** 2).mean()))
    shuffled = observed.isel(site=[2, 0, 3, 1], time=[4, 1, 0, 3, 2]).T
    wider = observed.reindex(site=list("zabcd"), time=pd.date_range("2020-12-01", periods=60), fill_value=1)
    for ours, theirs in [
        (segment(draws, "year"), shuffled),
        (draws.T, segment(observed, "year").to_dataset()),
        (segment(draws, "year"), segment(observed, [1, 2, 2, 2, 3])),
        (draws.to_dataset().assign(top=draws.max("time")).assign_attrs(response="v"), wider),
        (segment(draws.convert_calendar("noleap"), "year"), observed),
    ]:
        xr.testing.assert_allclose(score(ours, theirs), expected)
    one = score(draws.isel(site=2, time=1), observed)
    assert one.n == 1 and one.bias == draws[:, 2, 1].median() - observed[2, 1]


@pytest.mark.parametrize("options", [{}, {"average": "time", "transform": "log"}])
def test_lazy_draws_are_computed_once_and_score_the_same(case, options):
    draws, observed = case
    calls = []
    blocks = draws.chunk(draw=15, site=3, time=2).data
    counted = blocks.map_blocks(lambda block: calls.append(1) or block, meta=blocks._meta)
    lazy = score(draws.copy(data=counted), observed, **options)
    xr.testing.assert_allclose(lazy, score(draws, observed, **options))
    assert len(calls) == blocks.npartitions


def test_groups_score_as_their_subsets_do(case):
    draws, observed = case
    yearly, data = segment(draws, "year"), observed.to_dataset().assign(type=("site", list("uurr")))
    assert score(yearly, data, by="site").site.values.tolist() == list("dcba")
    for by, label, subset in [
        ("site", {"site": "c"}, {"site": [1]}),
        ("time", {"time": DAYS[3]}, {"time": [3]}),
        ("segment", {"segment": 2020}, {"time": [0, 1, 2]}),
        (["type", "segment"], {"type": "r", "segment": 2021}, {"site": [2, 3], "time": [3, 4]}),
    ]:
        grouped = score(yearly, data.isel(site=[3, 1, 2, 0]), by=by).sel(label, drop=True)
        xr.testing.assert_allclose(grouped, score(draws.isel(subset), observed))
    assert score(draws, observed, by=["site", "time"]).n.sel(site="d").values.tolist() == [0, 1, 1, 1, 1]


def test_averages_use_the_observed_steps_only_and_follow_the_transform(case):
    draws, observed = (segment(values, "year") for values in case)
    logs, both = np.log(draws).where(observed.notnull()), ["segment", "time"]
    found = score(draws, observed, average="time", transform="log")
    xr.testing.assert_allclose(found, score(logs.mean(both), np.log(observed).mean(both)))
    found = score(draws, observed, average="time", transform="log", by="segment")
    xr.testing.assert_allclose(found, score(logs.mean("time"), np.log(observed).mean("time")[:, ::-1], by="segment"))
    assert found.n.values.tolist() == [4, 4]


def test_naive_predictors_leave_out_the_sites_own_fold():
    values = [[1.0, 2, 3], [50, 50, 50], [2, np.nan, 8], [4, 6, 4]]
    coords = {"site": list("abcd"), "time": [1, 2, 3], "x": ("site", [0.0, 1, 3, 7]), "y": ("site", [0.0] * 4)}
    observed = xr.DataArray(values, coords, ("site", "time"))
    folds = xr.Dataset(
        {"v": (observed + 1).expand_dims(draw=2), "observed": observed}, {"fold": ("site", [0, 0, 1, 1])}
    )
    # For a: the means of c and d are 3, 6, 6; the nearest values 2, 6, 8; c's running means 2, 5, 8.
    expected = {"r2_mean": 1 - 3 / 29, "r2_nearest": 1 - 3 / 42, "r2_trend": 1 - 3 / 35}
    given = score(folds.v.sel(site=["a"]), observed, training=observed.sel(site=list("dac")), trend_window=3)
    for scores in (score(folds, by="site", trend_window=3).sel(site="a"), given):
        assert {name: float(scores[name]) for name in expected} == pytest.approx(expected)
    assert float(score(folds, by="site", average="time").r2_mean[0]) == pytest.approx(1 - 1 / 9)
    assert score(folds, by="fold").n.values.tolist() == [6, 5]
    assert "r2_mean" not in score(folds.v, observed)


def test_a_rolling_origin_skips_only_what_it_did_not_predict(case):
    draws, observed = case
    coords = {"fold": ("time", [-1, 0, 0, 1, 1]), "horizon": ("time", [0, 1, 2, 1, 2])}
    rolling = xr.Dataset({"v": draws, "observed": observed}, coords)
    rolling["v"] = rolling.v.where(rolling.fold >= 0)
    scores = score(rolling, by="horizon")
    assert scores.n.to_series().to_dict() == {1: 8, 2: 7} and "r2_mean" not in scores
    xr.testing.assert_allclose(scores.sel(horizon=1, drop=True), score(draws.isel(time=[1, 3]), observed))


@pytest.mark.parametrize("average", [None, "time"])
def test_a_missing_draw_at_an_observation_is_reported(case, average):
    draws, observed = case
    draws[5, 2, 3] = np.nan
    with pytest.warns(UserWarning, match=r"at 1 observed points \(first: site 'b', 2021-01-01\)"):
        found = score(draws, observed, average=average)
    observed[2, 3] = np.nan
    xr.testing.assert_allclose(found, score(draws, observed, average=average))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, o: score(d, o.assign_coords(site=[1, 2, 3, 4])), "no site in common"),
        (lambda d, o: score(d, o.assign_coords(time=DAYS.shift(9))), "no observed value in common"),
        (lambda d, o: score(d, o.assign_coords(time=range(5))), "cannot be matched with"),
        (lambda d, o: score(d, o.assign_coords(site=list("abcd"))), "'d' is at"),
        (lambda d, o: score(d, o.drop_vars("site")), "that has labels"),
        (lambda d, o: score(d, o.drop_vars("time")), "must have timestamps"),
        (lambda d, o: score(d, o.isel(site=[0, 0])), "'d' is in the observed data twice"),
        (lambda d, o: score(d, o.isel(time=[1, 1])), "occurs twice"),
        (lambda d, o: score(d.assign_attrs(units="ppb"), o.assign_attrs(units="ppm")), "'ppb' on one side"),
        (lambda d, o: score(d.max("time"), o), "the same aggregate"),
        (lambda d, o: score(d * np.nan, o), "all of them"),
        (lambda d, o: score(d, o * np.inf), "infinite at site 'd'"),
        (lambda d, o: score(o, d), "'draw' dim"),
        (lambda d, o: score(d), "Pass observed="),
        (lambda d, o: score(d, o.values), "matched by label"),
        (lambda d, o: score(xr.Dataset({"a": d, "b": d}), o), "variable="),
        (lambda d, o: score(d, o, by="fold"), "Cannot score by 'fold'"),
        (lambda d, o: score(d, o, by="time", average="time"), "changes with time"),
        (lambda d, o: score(d, o, level=95), "between 0 and 1"),
    ],
)
def test_what_cannot_be_scored_is_refused(case, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*case)


@pytest.mark.parametrize("kind", ["normal", "counts", "large counts", "rain"])
def test_the_log_and_brier_scores_estimate_those_of_the_true_distribution(kind):
    rng, exact = np.random.default_rng(0), {"counts": stats.poisson(2), "large counts": stats.poisson(3000)}
    values = exact.get(kind, stats.norm(0.3)).rvs((1001, 2000), random_state=rng).astype(float)
    if kind in exact:
        logs, threshold = exact[kind].logpmf(values[0]), exact[kind].median()
    else:
        values, threshold = values.clip(0 if kind == "rain" else None), 1.0
        logs = np.where(values[0] == 0, stats.norm.logcdf(-0.3), stats.norm(0.3).logpdf(values[0]))
    sites, chance = {"site": np.arange(2000)}, exact.get(kind, stats.norm(0.3)).sf(threshold)
    found = stb.score(
        xr.DataArray(values[1:], sites, ("draw", "site")), xr.DataArray(values[0], sites), threshold=threshold
    )
    assert found.log_score == pytest.approx(-logs.mean(), abs=0.04)  # the kernel's bias, mostly at an edge
    assert found.brier == pytest.approx(np.mean((chance - (values[0] > threshold)) ** 2), abs=0.002)


def test_a_count_that_is_off_by_rounding_is_scored_as_whole():
    draws = xr.DataArray(np.full((10, 2), 3.0), {"site": ["a", "b"]}, ("draw", "site"))
    assert score(draws, xr.DataArray([2.9999998, 3.0000002], {"site": ["a", "b"]})).coverage == 1

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xstbayes as stb

POINTS, DRAWS = 1500, 400


def log_score(draws, observed, **options):
    sites = {"site": np.arange(len(observed))}
    draws, observed = xr.DataArray(draws, sites, ("draw", "site")), xr.DataArray(observed, sites)
    return float(stb.score(draws, observed, **options).log_score)


def rain(shape, dry, seed):
    rng = np.random.default_rng(seed)
    return rng.gamma(2, 0.2, shape) * (rng.random(shape) >= dry)


@pytest.mark.parametrize("dry", [0, 0.002, 0.6, 1])
def test_the_wrong_chance_of_a_dry_day_scores_worse_by_as_much_in_any_units(dry):
    observed = rain(POINTS, 0.1, 0)
    true, wrong = rain((DRAWS, POINTS), 0.1, 1), rain((DRAWS, POINTS), dry, 1)
    losses = [log_score(wrong * unit, observed * unit) - log_score(true * unit, observed * unit) for unit in (1, 1e3)]
    assert 0.1 < losses[0] < 20
    assert losses[1] == pytest.approx(losses[0])


def test_whole_numbers_have_a_chance_under_any_forecast_and_on_any_scale():
    rng = np.random.default_rng(0)
    observed, draws = rng.poisson(0.03, POINTS), rng.poisson(0.03, (DRAWS, POINTS))
    true = log_score(draws, observed)
    assert true == pytest.approx(-stats.poisson.logpmf(observed, 0.03).mean(), abs=0.005)
    assert log_score(draws, observed, transform="sqrt") == pytest.approx(true, abs=0.005)
    # A spike has a density without limit, and a forecast of none at all has no draw near the rest.
    assert log_score(rng.normal(0, 1e-3, draws.shape), observed) > true + 0.05
    assert log_score(0 * draws, observed) > true + 0.05


@pytest.mark.parametrize("sign", [1, -1])
def test_a_value_at_a_floor_or_a_ceiling_has_the_chance_of_all_beyond_it(sign):
    values = np.random.default_rng(0).normal(size=(DRAWS + 1, POINTS))
    observed = values[0].clip(min=-0.7)
    exact = -np.where(observed == -0.7, stats.norm.logcdf(-0.7), stats.norm.logpdf(observed)).mean()
    assert log_score(sign * values[1:], sign * observed) == pytest.approx(exact, abs=0.02)  # the kernel's bias


def test_averages_of_counts_have_a_density_whether_or_not_draws_tie_with_them():
    values = np.random.default_rng(0).poisson(8, (DRAWS + 1, POINTS)) / 4
    exact = -(stats.poisson.logpmf(4 * values[0], 8) + np.log(4)).mean()
    assert log_score(values[1:], values[0]) == pytest.approx(exact, abs=0.02)


def held_out(limit, kind):
    values = np.random.default_rng(0).normal(size=(DRAWS + 1, POINTS))
    variables = {
        "z": (("draw", "site"), values[1:].astype(kind)),
        "observed": ("site", np.fmax(values[0], limit).astype(kind)),
        "censoring_limit": ("site", np.broadcast_to(limit, POINTS)),
    }
    return xr.Dataset(variables, {"site": np.arange(POINTS)}, {"response": "z"})


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("flagged", [False, True])
def test_a_censored_value_has_the_chance_of_being_below_its_own_limit(kind, flagged):
    limit = np.linspace(-1.1, 0.1, POINTS)
    ds = held_out(limit, kind)
    below = held_out(limit, float).observed.values == limit
    if flagged:  # a detected value then has no known limit
        ds["censoring_limit"] = ds.censoring_limit.where(below)
    exact = -np.where(below, stats.norm.logcdf(limit), stats.norm.logpdf(ds.observed)).mean()
    assert stb.score(ds).log_score == pytest.approx(exact, abs=0.06)  # the kernel's bias, at the limit's edge


def test_single_precision_changes_no_score_at_a_limit_or_a_threshold():
    single, double = (held_out(0.1, kind) for kind in (np.float32, np.float64))
    xr.testing.assert_allclose(stb.score(single, threshold=0.1), stb.score(double, threshold=0.1), rtol=1e-4)
    briers = [stb.score(double.z, each.observed, threshold=0.1).brier for each in (single, double)]
    assert briers[0] == briers[1]


def test_the_histogram_of_ranks_is_flat_for_calibrated_censored_values():
    from matplotlib.figure import Figure

    ax = held_out(0.1, np.float32).stbayes.plot.pit(bins=5, ax=Figure().subplots())
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], 1, atol=4 * np.sqrt(4 / POINTS))

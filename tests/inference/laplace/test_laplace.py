"""The Laplace method against quadrature, on posteriors that are far from normal."""

from functools import wraps

import numpy as np
import pytest
import xarray as xr

import xstbayes as stb
from tests.helpers import assert_mean, assert_same_posterior
from tests.inference.quadrature import (
    PROMISED,
    TRUTH,
    assert_matches_quadrature,
    fit_of,
    never_pass,
    simulated,
    without,
)
from tests.reference import networks
from xstbayes.inference.drawing import conditional_draws
from xstbayes.inference.laplace import exact, integration
from xstbayes.inference.laplace.importance import WeightedSample
from xstbayes.parameters.priors import PCRange, PCVariance, Uniform


@pytest.mark.slow
def test_a_nugget_near_zero_matches_quadrature():
    ds, priors = simulated(10, 10, nugget=1e-4), {"nugget": PCVariance(0.5, 0.05), "sill": Uniform(0.5, 1.6)}
    fit = assert_matches_quadrature(ds, without("nugget", "sill"), priors)
    assert 0 < fit.approximation_error <= PROMISED
    assert f"error {fit.approximation_error:.2f}" in repr(fit)


def test_the_checks_catch_a_sketch_that_misleads_and_more_work_mends_it(monkeypatch):
    coordinates = integration.Sketch.coordinates
    monkeypatch.setattr(integration.Sketch, "coordinates", lambda *arguments: np.sin(30 * coordinates(*arguments)))
    ds, priors = simulated(10, 10, nugget=1e-4), {"nugget": PCVariance(0.5, 0.05), "sill": Uniform(0.5, 1.6)}
    fit = assert_matches_quadrature(ds, without("nugget", "sill"), priors)
    assert fit.posterior.attrs["checks"] > 2
    assert 0 < fit.approximation_error <= PROMISED


@pytest.mark.slow
def test_a_range_beyond_the_network_matches_quadrature():
    priors = {"range": PCRange(100, 0.05), "sill": Uniform(0.3, 2)}
    assert_matches_quadrature(simulated(10, 8, decay=0.002), without("decay", "sill"), priors)


@pytest.mark.slow
def test_data_on_every_other_step_give_both_signs_of_rho():
    ds = simulated(6, 31, rho=0.8)
    ds["z"] = ds.z.where(ds.time.dt.day % 2 == 1)
    with pytest.warns(UserWarning, match="cannot tell the sign of 'rho'"):
        fit = assert_matches_quadrature(ds, without("rho", "sill"), {"rho": Uniform(-1, 1), "sill": Uniform(0.4, 2.5)})
    assert_mean(fit.posterior.rho > 0, 0.5)
    assert (abs(fit.posterior.rho) > 0.4).mean() > 0.99


@pytest.mark.slow
def test_site_variances_that_trade_off_match_quadrature():
    site = {"site_sill": 1.0, "site_decay": 0.05, "site_nugget": 1.0}
    priors = dict.fromkeys(["site_sill", "site_nugget"], PCVariance(3, 0.05))
    fixed = TRUTH | {"site_decay": 0.05}
    assert_matches_quadrature(simulated(20, 4, stb.Separable(), **site), fixed, priors, stb.Separable())


@pytest.mark.slow
def test_exact_weights_take_over_where_the_emulator_cannot_pass(monkeypatch):
    never_pass(monkeypatch)
    priors = {"nugget": PCVariance(0.5, 0.05), "sill": Uniform(0.5, 1.6)}
    fit = assert_matches_quadrature(simulated(10, 10, nugget=1e-4), without("nugget", "sill"), priors, error=0.0)
    assert 0 < fit.approximation_error < PROMISED
    # Repeats of a point lie side by side, so that the effective sample size counts them as repeats. The order is
    # checked, and not that size, whose estimate ran from 0.91 to 1.23 times the distinct points over eight seeds.
    latent = fit.to_datatree(log_likelihood=False)["latent"]
    sills = np.delete(fit.posterior.sill.values.ravel(), 1000 * latent["chain_of"].values + latent["draw_of"].values)
    assert 1 + np.count_nonzero(np.diff(sills)) == len(np.unique(sills)) < len(sills) / 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("route", ["emulator", "exact weights"])
def test_the_draws_follow_the_ridge_between_a_nugget_and_a_short_range(route, seed, monkeypatch):
    if route == "exact weights":
        never_pass(monkeypatch)
    ds, known = simulated(20, 30, nugget=0.5, rho=0.0, sill=1e-4), {"beta": 0, "range": 1.0}
    prior = PCVariance(3, 0.05)
    fit = fit_of(ds, stb.GP(site_effect=False), priors=known | {"nugget": prior, "sill": prior}, seed=seed)
    # At so short a range the data only tell the sum. Given it, the two sds lie on a circle, with exponential priors.
    angles = (np.arange(2000) + 0.5) / 2000 * np.pi / 2
    weights = np.exp(np.log(0.05) / 3 * float(ds.z.std()) * (np.cos(angles) + np.sin(angles)))
    shares = fit.posterior.nugget / (fit.posterior.nugget + fit.posterior.sill)
    for limit in (0.01, 0.1, 0.5, 0.9, 0.99):
        assert_mean(shares < limit, np.average(np.sin(angles) ** 2 < limit, weights=weights))


def test_repeats_that_disagree_show_in_the_error():
    def repeat(centre):
        points = centre + np.random.default_rng(0).normal(size=(10_000, 1))
        return WeightedSample(points, np.zeros(10_000), np.full(10_000, 1e-4), np.zeros(10_000), None, 0.0)

    assert exact._pooled([repeat(0), repeat(0)]).error == pytest.approx(20_000**-0.5)
    apart = exact._pooled([repeat(-0.2), repeat(0.2)])
    assert apart.error == pytest.approx(0.2 / np.hypot(1, 0.2), rel=0.02) and not apart.is_reliable


def test_it_warns_when_the_exact_weights_fail_too(monkeypatch):
    monkeypatch.setattr(stb.inference.optimise.newton.Peak, "covariance", property(lambda peak: 1e-6 * np.eye(4)))
    monkeypatch.setattr(integration, "_PEAKS_SHARE", 0.99)
    never_pass(monkeypatch)
    monkeypatch.setattr(exact, "_MOST_POINTS", 2 * exact._BATCH_SIZE)
    with pytest.warns(stb.ConvergenceWarning, match="Pareto k is.*method='mcmc'"):
        fit = fit_of(simulated(12, 10), draws=10)
    assert fit.pareto_k > 0.7


def test_a_prior_that_takes_one_number_at_a_time_will_do():
    class Flat(Uniform):
        def logpdf(self, x):
            return 0.0 * float(x)

    ds = simulated(10, 10)
    own, usual = (fit_of(ds, priors=without("sill") | {"sill": kind(0.5, 2)}).posterior for kind in (Flat, Uniform))
    assert_same_posterior(own.sill, usual.sill)


@pytest.fixture(scope="module")
def large():
    ds = networks.every_third_day(60, 150)
    return ds, fit_of(ds, None, solver="gaps")


def test_a_large_fit_takes_few_factorisations_and_has_four_good_chains(large):
    fit = large[1]
    assert fit.posterior.attrs["factorisations"] < 200
    assert fit.posterior.sizes["chain"] == 4
    assert fit.summary().r_hat.max() <= 1.01
    assert fit.summary().ess_bulk.min() >= 1000
    assert 0 <= fit.pareto_k < 0.7


def test_a_draw_that_keeps_its_field_reports_the_values_that_made_it(large):
    posterior, latent = large[1].posterior, large[1].to_datatree(log_likelihood=False)["latent"]
    kept = latent["chain_of"].values, latent["draw_of"].values
    for name in ("nugget", "site_sill"):
        np.testing.assert_array_equal(latent["values"].sel(parameter=name), posterior[name].values[kept])
    assert len(np.unique(posterior.nugget.values[kept])) < 50
    assert len(np.unique(posterior.nugget)) > 2000


def test_a_large_fit_keeps_fewer_fields_and_still_predicts_a_thousand_draws(monkeypatch):
    monkeypatch.setattr("xstbayes.results.draws._KEPT_BYTES", 1)
    fit = fit_of(simulated(5, 5), priors=without("sill"))
    assert fit.to_datatree(log_likelihood=False)["latent"].sizes["sample"] == 400
    assert fit.predict().sizes["draw"] == 1000


@pytest.mark.slow
def test_an_interrupted_fit_goes_on_to_the_same_draws(tmp_path, monkeypatch):
    ds, calls, draw = networks.scattered(10, 20), [], conditional_draws._draw
    monkeypatch.setattr("xstbayes.inference.journal._WORTH_SAVING", 0.0)
    expected = fit_of(ds, None, draws=200)

    @wraps(draw)
    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return draw(*arguments)

    monkeypatch.setattr(conditional_draws, "_draw", interrupted)
    monkeypatch.setattr("xstbayes.parallel._WORTH_STARTING", np.inf)
    with pytest.raises(KeyboardInterrupt):
        fit_of(ds, None, draws=200, store=tmp_path / "fit.zarr")
    monkeypatch.setattr("xstbayes.inference.optimise.climbing.climb_cheaply", None)  # what was saved is not redone
    xr.testing.assert_identical(fit_of(ds, None, draws=200, store=tmp_path / "fit.zarr").posterior, expected.posterior)


@pytest.mark.slow
def test_an_impossible_draw_of_the_site_terms_does_not_end_the_fit(monkeypatch):
    draw_at = integration.draw_at

    def wild(density, points, *arguments):
        points[::7, density.objective.cheap] += 100
        return draw_at(density, points, *arguments)

    monkeypatch.setattr(integration, "draw_at", wild)
    fit = fit_of(networks.scattered(10, 20), None, draws=20, chains=1)
    assert fit.posterior.site_sill.max() < 1e6

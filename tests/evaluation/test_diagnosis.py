"""Each check of `fit.diagnose` fails on data that were made to have its fault, and clean data pass them all."""

import numpy as np
import pytest
import xarray as xr

import xstbayes as stb
from tests.helpers import network, quick_fit
from xstbayes.inference.laplace import integration

PLAIN = stb.Separable(site_effect=False)
TRUTH = {"beta": 1.0, "nugget": 0.3, "sill": 1.0, "range": 60, "rho": 0.6}
SITE_EFFECT = {"site_sill": 0.5, "site_range": 50, "site_nugget": 0.2}
RUN = {"method": "laplace", "draws": 250, "seed": 1, "progress": False}


def simulated(model=PLAIN, seed=1, family="gaussian", **changes):
    truth = {key: value for key, value in (TRUTH | changes).items() if value is not None}
    return network(20, 60, seed).stbayes.simulate("z ~ 1", model, parameters=truth, family=family, seed=seed)


def diagnosed(ds, model=PLAIN, formula="z ~ 1", **options):
    return ds.stbayes.fit(formula, model, **RUN | options).diagnose()


@pytest.mark.parametrize(
    "options",
    [{"draws": None}, {"method": "ml", "starts": 1}, {"method": "mcmc", "draws": None}, {"censor": -0.5}],
    ids=["laplace", "ml", "mcmc", "censored"],
)
def test_clean_data_pass_every_check(options):
    has_site_effect = options == {"draws": None}
    model = stb.Separable(site_effect=has_site_effect)
    diagnosis = diagnosed(simulated(model, **SITE_EFFECT if has_site_effect else {}), model, **options)
    assert diagnosis, diagnosis
    assert repr(diagnosis).startswith("Every check passed.")
    assert diagnosis.to_dataframe().passed.tolist() == [True] * 7


@pytest.mark.slow
def test_clean_counts_pass_and_counts_that_vary_more_do_not():
    options = {"family": "poisson", "priors": {"range": 60, "rho": 0.6}}
    counts = simulated(family="poisson", nugget=None, sill=0.2)
    assert diagnosed(counts, **options)
    counts.z[::4, ::12] *= 12
    assert "negative_binomial" in diagnosed(counts, **options).findings["tails"].advice


def test_several_clean_responses_pass_whatever_their_units():
    formulas, truth = ["z ~ 1", "w ~ 1"], TRUTH | {"correlation": 0.6, "nugget_correlation": 0.2}
    ds = network(15, 40).stbayes.simulate(formulas, PLAIN, parameters=truth, seed=1)
    assert diagnosed(ds.assign(w=1e4 * ds.w), formula=formulas, method="ml", starts=1)


def test_data_with_no_time_are_judged_too():
    ds = network(150, 1).isel(time=0, drop=True)
    ds = ds.stbayes.simulate("z ~ 1", parameters={"beta": 1, "nugget": 0.3, "sill": 1, "range": 30}, seed=1)
    assert diagnosed(ds, None)


def test_short_chains_fail_convergence():
    assert "convergence" in quick_fit(simulated(), "z ~ 1", PLAIN).diagnose().problems


def test_an_optimiser_that_stops_early_fails_convergence(monkeypatch):
    monkeypatch.setattr("xstbayes.inference.optimise.newton._MOST_ASCENTS", 1)
    monkeypatch.setattr("xstbayes.inference.optimise.newton._MOST_NEWTON_STEPS", 1)
    with pytest.warns(stb.ConvergenceWarning):
        assert "convergence" in diagnosed(simulated(), method="ml", starts=1).problems


def test_an_emulator_that_errs_fails_approximation(monkeypatch):
    emulated = integration.Emulator.__call__
    monkeypatch.setattr(integration.Emulator, "__call__", lambda self, z: emulated(self, z) + 2 * np.sin(40 * z[:, 1]))
    monkeypatch.setattr(integration.costs, "_MOST_POINTS", 40)
    monkeypatch.setattr(integration.diagnostics, "LEAST_ESS", 0)
    monkeypatch.setattr(integration, "GREATEST_ERROR", np.inf)
    fit = simulated(nugget=1e-4).stbayes.fit("z ~ 1", PLAIN, **RUN)
    monkeypatch.undo()
    assert "use method='mcmc'" in fit.diagnose().findings["approximation"].advice


def test_binary_values_under_maximum_likelihood_fail_approximation():
    model = stb.GP(site_effect=False)
    ds = simulated(model, family="binomial", beta=0, sill=6, nugget=None, rho=None)
    with pytest.warns(stb.ConvergenceWarning):
        assert "approximation" in diagnosed(ds, model, family="binomial", method="ml", starts=1).problems


@pytest.mark.parametrize("method", ["laplace", "ml"])
def test_a_range_beyond_the_network_is_found(method):
    assert diagnosed(simulated(range=600), method=method).problems == ["range"]


@pytest.mark.parametrize("method", ["laplace", "ml"])
@pytest.mark.parametrize(
    ("model", "nugget", "found"),
    [(PLAIN, 1e-6, "At zero: nugget."), (stb.Separable(), 0.3, "At zero: site_sill + site_nugget.")],
    ids=["nugget", "site effect"],
)
def test_a_variance_at_zero_is_found(model, nugget, found, method):
    diagnosis = diagnosed(simulated(nugget=nugget), model, method=method, draws=None)
    assert diagnosis.problems == ["variance"]
    assert diagnosis.findings["variance"].found == found


@pytest.mark.parametrize(
    ("priors", "found"),
    [
        ({"rho": stb.priors.Normal(0.6, 0.002)}, "rho is about as uncertain as its prior"),
        ({"sill": stb.priors.LogNormal(np.log(0.5), 0.05)}, "sill is held down by its prior"),
        ({"beta[a]": stb.priors.Normal(0.12, 0.02)}, "beta[a] is held up by its prior"),
        ({"beta[a]": stb.priors.Normal(3, 0.02)}, "beta[a] lies far below what its prior allows"),
        ({"range": stb.priors.Uniform(10, 40)}, "range lies against its prior's limit of 40"),
    ],
)
def test_a_prior_that_decides_a_parameter_is_found(priors, found):
    assert found in diagnosed(simulated(), formula="z ~ a", priors=priors).findings["prior"].found


@pytest.mark.slow
def test_heavy_tails_are_found_and_students_errors_mend_them():
    ds = simulated(family="student", dof=2.5, sill=0.3)
    finding = diagnosed(ds).findings["tails"]
    assert "family='student'" in finding.advice
    assert diagnosed(ds, family="student", priors={"range": 60, "rho": 0.6}).findings["tails"].passed


def test_one_faulty_reading_is_named():
    ds = simulated()
    ds.z[3, 9] += 8
    assert "at site 3, 2020-01-10" in diagnosed(ds).findings["tails"].found


@pytest.mark.slow
def test_autocorrelation_is_found_at_its_lag_and_the_advice_mends_it():
    assert "At lag 1," in diagnosed(simulated(), stb.GP(site_effect=False)).findings["autocorrelation"].found
    ds = simulated(rho=0.0)
    weekly = ds.assign(z=ds.z + 2 * xr.DataArray(np.arange(60) % 7 > 4, dims="time"))
    assert "lag 7, the residuals of the network's total" in diagnosed(weekly).findings["autocorrelation"].found
    assert diagnosed(weekly, formula="z ~ cycle('week', 3)")

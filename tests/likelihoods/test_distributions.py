"""Each family on its own: its density, its draws, and its integrals over a normal predictor."""

import numpy as np
import pytest
from scipy import special, stats

from tests.helpers import assert_mean
from tests.likelihoods.densities import FAMILIES, TRIALS, density, tails, tweedie
from xstbayes.likelihoods import quantiles
from xstbayes.likelihoods.catalogue import family_for
from xstbayes.likelihoods.linked import Linked
from xstbayes.likelihoods.poisson import Poisson
from xstbayes.likelihoods.tails import log_beta_below, log_gamma_tail

NONE = np.zeros(3, dtype=bool)


def family_of(name, **changed):
    parameters = {"nugget": 0.0, **FAMILIES.get(name, [{}])[0], **changed}
    return family_for(name)(np.array([parameters.pop("nugget")]), np.array([float(TRIALS)]), **parameters)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_density_is_scipys(name):
    values = np.array(FAMILIES[name][1], float)
    signal = np.array([-1.0, 0.3, 2.0])
    expected = [density(name, value, predictor[None])[0] for value, predictor in zip(values, signal, strict=True)]
    np.testing.assert_allclose(family_of(name).log_density(values, NONE, signal), np.log(expected))


@pytest.mark.parametrize(("dispersion", "power"), [(0.01, 1.5), (15, 1.57), (1, 1.05), (0.5, 1.95)])
def test_tweedies_series_holds_for_narrow_and_wide_peaks(dispersion, power):
    values = np.array([0.5, 20, 900])
    log_density = family_of("tweedie", dispersion=dispersion, power=power).log_density(values, NONE, np.log(values))
    expected = [tweedie(value, np.array([value]), dispersion, power)[0] for value in values]
    np.testing.assert_allclose(log_density, np.log(expected), atol=1e-7)


@pytest.mark.parametrize("variance", [1e-3, 1.0, 12.0])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_tilted_moments_match_a_fine_grid(name, variance):
    family = family_of(name)
    values = np.array(FAMILIES[name][1], float)
    mean = np.array([1.0, -2.0, 0.5])
    with np.errstate(all="ignore"):
        tilted = family.tilted(values, NONE, mean, np.full(3, variance))
    offsets = np.linspace(-8, 8, 2001) * variance**0.5
    for k, value in enumerate(values):
        masses = stats.norm.pdf(offsets, 0, variance**0.5) * density(name, value, mean[k] + offsets)
        shift = np.average(offsets, weights=masses)
        tilted_variance = np.average((offsets - shift) ** 2, weights=masses)
        log_mass = (tilted.log_mass + family.log_constant(values))[k]
        assert log_mass == pytest.approx(np.log(np.trapezoid(masses, offsets)), abs=3e-3)
        assert tilted.shift[k] == pytest.approx(shift, abs=3e-3 * tilted_variance**0.5)
        assert tilted.shrink[k] * variance == pytest.approx(tilted_variance, rel=0.01)


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_have_the_familys_mean_variance_and_chance_of_zero(name):
    family = family_of(name, **{"dof": 12} if name == "student" else {})
    signal = np.full(40_000, 0.4)
    draws = family.observe(signal, list(np.random.default_rng(0).standard_normal((2, len(signal)))))[None]
    assert_mean(draws, family.mean(signal)[0])
    assert_mean((draws - family.mean(signal)) ** 2, family.variance(signal)[0])
    if (draws == 0).any():
        assert_mean(draws == 0, density(name, 0, signal[:1])[0])


def test_poisson_draws_are_the_exact_quantiles():
    rng = np.random.default_rng(0)
    means = 10 ** rng.uniform(-4, 5.9, 20_000)
    white = 1.5 * rng.standard_normal(20_000).clip(-3.7, 3.7)
    np.testing.assert_array_equal(quantiles.poisson(means, white), stats.poisson.ppf(special.ndtr(white), means))


def test_draws_far_into_the_tail_have_the_truncated_mean():
    log_uniform = np.log(np.random.default_rng(0).random((1, 4000)))
    draws = family_of("gaussian", nugget=1.0).observe_below(np.full(1, 50.0), np.zeros(1), log_uniform)
    assert_mean(draws, stats.truncnorm(-np.inf, -50, 50).mean())


#: Values and their predictors' means: ordinary ones, and then wild ones in each tail.
RESIDUAL_CASES = {
    "poisson": [(0, 1.0), (3, -2.0), (1, 0.5), (3000, 8.0), (400, 3.0), (0, 6.0)],
    "negative_binomial": [(0, 1.0), (6, -2.0), (1, 0.5), (4000, 3.0), (0, 12.0)],
    "binomial": [(0, 1.0), (5, -2.0), (7, 0.5), (7, -9.0), (0, 9.0)],
    "gamma": [(0.2, 1.0), (3.1, -2.0), (1.0, 0.5), (300.0, 0.0), (1e-9, 1.0)],
    "tweedie": [(0, 1.0), (4.2, -2.0), (0.3, 0.5), (200.0, 0.0), (0, 7.0), (0.5, 7.0)],
}


@pytest.mark.parametrize("variance", [0.01, 0.3, 9.0])
@pytest.mark.parametrize("name", RESIDUAL_CASES)
def test_quantile_residuals_match_a_fine_grid_however_wild_the_value(name, variance):
    values, means = np.array(RESIDUAL_CASES[name], float).T
    arguments = values, np.zeros(len(values), bool), means, np.full(len(values), variance)
    residuals = family_of(name).describe_values(*arguments, np.random.default_rng(0))["standardized"]
    reach = 25 if variance < 1 else 9
    standard = np.linspace(-reach, reach, 501 if name == "tweedie" else 8001)
    weights = stats.norm.pdf(standard) * (standard[1] - standard[0])
    shares = np.random.default_rng(0).random(len(values))
    for value, mean, share, residual in zip(values, means, shares, residuals, strict=True):
        signal = mean + variance**0.5 * standard
        below, above = (tail @ weights for tail in tails(name, value, signal))
        has_chance = name != "gamma" and (name != "tweedie" or value == 0)
        tie = share * density(name, value, signal) @ weights if has_chance else 0
        is_high = value > (TRIALS * special.expit(mean) if name == "binomial" else np.exp(mean))
        assert residual == pytest.approx(
            stats.norm.isf(above + tie) if is_high else stats.norm.ppf(below + tie), abs=0.01
        )
    assert variance > 0.01 or (residuals.max() > 7 and residuals.min() < -7)


def test_tails_hold_where_their_chances_underflow():
    ones = np.ones(1)
    counts = np.arange(6000)
    poisson = stats.poisson.logpmf(counts, 2000)
    binomial = stats.binom.logpmf(counts, 5999, 0.5)
    with np.errstate(divide="ignore"):
        assert log_gamma_tail(5000 * ones, 2000 * ones, False) == pytest.approx(
            special.logsumexp(poisson[5000:]), abs=1e-3
        )
        assert log_gamma_tail(300 * ones, 2000 * ones, True) == pytest.approx(
            special.logsumexp(poisson[:300]), abs=1e-3
        )
        assert log_beta_below(5000, 1000, 0 * ones) == pytest.approx(special.logsumexp(binomial[5000:]), abs=1e-3)


def test_a_family_with_no_tails_of_its_own_still_has_residuals():
    class Tailless(Poisson):
        log_tail = Linked.log_tail

    values = np.array([80.0, 100.0, 115.0])
    mean = np.full(3, np.log(100))
    variance = np.full(3, 1e-3)
    ranked, exact = (
        kind(np.zeros(1), np.ones(1)).describe_values(values, NONE, mean, variance, np.random.default_rng(0))
        for kind in (Tailless, Poisson)
    )
    # A quantile of 1,000 replicates has a standard error of up to 0.08 here, and a tie spans 0.1.
    np.testing.assert_allclose(ranked["standardized"], exact["standardized"], atol=4 * 0.08 + 0.1)

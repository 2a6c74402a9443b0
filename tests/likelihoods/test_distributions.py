"""Each family on its own: its density, its draws, and its integrals over a normal predictor."""

import numpy as np
import pytest
from scipy import special, stats

from tests.helpers import assert_mean
from tests.likelihoods.densities import FAMILIES, TRIALS, density, tweedie
from xstbayes.likelihoods import quantiles
from xstbayes.likelihoods.catalogue import family_for

NONE = np.zeros(3, dtype=bool)


def family_of(name, **changed):
    own = {"nugget": 0.0, **FAMILIES.get(name, [{}])[0], **changed}
    return family_for(name)(np.array([own.pop("nugget")]), np.array([float(TRIALS)]), **own)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_density_is_scipys(name):
    values, signal = np.array(FAMILIES[name][1], float), np.array([-1.0, 0.3, 2.0])
    expected = [density(name, value, own[None])[0] for value, own in zip(values, signal, strict=True)]
    np.testing.assert_allclose(family_of(name).log_density(values, NONE, signal), np.log(expected))


@pytest.mark.parametrize(("dispersion", "power"), [(0.01, 1.5), (15, 1.57), (1, 1.05), (0.5, 1.95)])
def test_tweedies_series_holds_for_narrow_and_wide_peaks(dispersion, power):
    values = np.array([0.5, 20, 900])
    found = family_of("tweedie", dispersion=dispersion, power=power).log_density(values, NONE, np.log(values))
    expected = [tweedie(each, np.array([each]), dispersion, power)[0] for each in values]
    np.testing.assert_allclose(found, np.log(expected), atol=1e-7)


@pytest.mark.parametrize("variance", [1e-3, 1.0, 12.0])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_tilted_moments_match_a_fine_grid(name, variance):
    family, values, mean = family_of(name), np.array(FAMILIES[name][1], float), np.array([1.0, -2.0, 0.5])
    with np.errstate(all="ignore"):
        found = family.tilted(values, NONE, mean, np.full(3, variance))
    offsets = np.linspace(-8, 8, 2001) * variance**0.5
    for k, value in enumerate(values):
        masses = stats.norm.pdf(offsets, 0, variance**0.5) * density(name, value, mean[k] + offsets)
        shift = np.average(offsets, weights=masses)
        own = np.average((offsets - shift) ** 2, weights=masses)
        log_mass = (found.log_mass + family.log_constant(values))[k]
        assert log_mass == pytest.approx(np.log(np.trapezoid(masses, offsets)), abs=3e-3)
        assert found.shift[k] == pytest.approx(shift, abs=3e-3 * own**0.5)
        assert found.shrink[k] * variance == pytest.approx(own, rel=0.01)


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_have_the_familys_mean_variance_and_chance_of_zero(name):
    family, signal = family_of(name, **{"dof": 12} if name == "student" else {}), np.full(40_000, 0.4)
    draws = family.observe(signal, list(np.random.default_rng(0).standard_normal((2, len(signal)))))[None]
    assert_mean(draws, family.mean(signal)[0])
    assert_mean((draws - family.mean(signal)) ** 2, family.variance(signal)[0])
    if (draws == 0).any():
        assert_mean(draws == 0, density(name, 0, signal[:1])[0])


def test_poisson_draws_are_the_exact_quantiles():
    rng = np.random.default_rng(0)
    means, white = 10 ** rng.uniform(-4, 5.9, 20_000), 1.5 * rng.standard_normal(20_000).clip(-3.7, 3.7)
    np.testing.assert_array_equal(quantiles.poisson(means, white), stats.poisson.ppf(special.ndtr(white), means))


def test_draws_far_into_the_tail_have_the_truncated_mean():
    log_uniform = np.log(np.random.default_rng(0).random((1, 4000)))
    draws = family_of("gaussian", nugget=1.0).observe_below(np.full(1, 50.0), np.zeros(1), log_uniform)
    assert_mean(draws, stats.truncnorm(-np.inf, -50, 50).mean())

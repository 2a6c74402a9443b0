import numpy as np
import pytest
from scipy import integrate, stats

import xstbayes as stb
from tests.helpers import assert_mean, network, quick_fit
from xstbayes.gaussian.process import from_partial, to_partial
from xstbayes.parameters import priors


def mass(prior, low, high):
    return integrate.quad(lambda x: np.exp(prior.logpdf(x)), low, high, limit=200)[0]


@pytest.mark.parametrize(
    ("prior", "known"),
    [
        (priors.Normal(1, 2), stats.norm(1, 2)),
        (priors.LogNormal(0.3, 0.7), stats.lognorm(0.7, scale=np.exp(0.3))),
        (priors.Gamma(2, 3), stats.gamma(2, scale=1 / 3)),
        (priors.InverseGamma(2, 3), stats.invgamma(2, scale=3)),
        (priors.Uniform(1, 4), stats.uniform(1, 3)),
    ],
)
def test_standard_families_match_scipy(prior, known):
    shares = np.array([0.01, 0.4, 0.9])
    np.testing.assert_allclose(prior.quantile(shares), known.ppf(shares))
    np.testing.assert_allclose(prior.logpdf(known.ppf(shares)), known.logpdf(known.ppf(shares)))


@pytest.mark.parametrize(
    ("prior", "low", "high", "chance"),
    [
        (priors.PCVariance(3, 0.05), 9, np.inf, 0.05),
        (priors.PCRange(10, 0.2), 0, 10, 0.2),
        (priors.PCCorrelation(0, 0.9), 0, 1, 0.9),
        (priors.PCCorrelation(0.7, 0.6), 0.7, 1, 0.6),
    ],
)
def test_pc_priors_have_their_defining_probability(prior, low, high, chance):
    assert mass(prior, low, high) == pytest.approx(chance, abs=1e-6)
    assert mass(prior, prior.support[0], prior.quantile(0.3)) == pytest.approx(0.3, abs=1e-6)


@pytest.mark.slow
def test_a_chain_returns_the_prior_of_parameters_that_the_data_cannot_see():
    """With a vanishing field the likelihood is flat in these, so this checks every Jacobian."""
    ds = network(4, 5).rename(a="z")
    given = {
        "nugget": 1.0,
        "sill": 1e-12,
        "site_sill": 1e-12,
        "site_nugget": priors.PCVariance(1e-6, 0.3),
        "range": priors.PCRange(10, 0.2),
        "site_decay": priors.Discrete([0.1, 0.2, 0.5]),
        "rho": priors.PCCorrelation(0, 0.9),
        "smoothness": priors.Uniform(0.5, 2),
    }
    posterior = quick_fit(
        ds, "z ~ 1", stb.Separable(covariance="matern"), priors=given, draws=2500, warmup=300
    ).posterior
    assert_mean(posterior.site_nugget > 1e-12, 0.3)
    assert_mean(posterior["range"] < 10, 0.2)
    assert_mean(posterior.site_decay == 0.5, 1 / 3)
    assert_mean(posterior.rho > 0, 0.9)
    assert_mean(posterior.smoothness, 1.25)


def test_partial_autocorrelations_give_stationary_coefficients_and_come_back():
    for partial in np.random.default_rng(0).uniform(-0.99, 0.99, (20, 4)):
        rho = from_partial(partial)
        assert np.abs(np.roots([1, *-rho])).max() < 1
        np.testing.assert_allclose(to_partial(rho), partial, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: priors.Normal(0, -1), "sd"),
        (lambda: priors.Uniform(2, 1), "low below high"),
        (lambda: priors.PCVariance(1, 2), "alpha"),
        (lambda: priors.PCCorrelation(0, 0.5), "must exceed 0.707"),
        (lambda: priors.Discrete([]), "list of numbers"),
        (lambda: priors.InverseWishart(2, [[1, 2], [2, 1]]), "positive definite"),
    ],
)
def test_an_impossible_prior_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()

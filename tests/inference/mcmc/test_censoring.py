import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import xstbayes as stb
from tests.helpers import assert_mean, network, quick_fit, z_scores

MODEL = stb.Separable(site_effect=False)


@pytest.mark.slow
def test_a_tiny_case_matches_numerical_integration():
    ds = (
        network(4, 1)
        .isel(time=0, drop=True)
        .assign(z=("site", [1.4, 0.2, 0.9, -5.0]), limit=("site", [0, 0.5, np.nan, 0.1]))
    )
    xy = np.column_stack([ds.x, ds.y])
    exact = [0, 2]
    censored = [1, 3]
    sills, betas = np.linspace(0.2, 3, 29)[1::2], np.linspace(-4, 4, 33)
    weights = np.empty((len(sills), len(betas)))
    for i, sill in enumerate(sills):
        covariance = sill * np.exp(-0.02 * cdist(xy, xy)) + 0.3 * np.eye(4)
        gain = covariance[np.ix_(censored, exact)] @ np.linalg.inv(covariance[np.ix_(exact, exact)])
        rest = stats.multivariate_normal(
            cov=covariance[np.ix_(censored, censored)] - gain @ covariance[np.ix_(exact, censored)]
        )
        residuals = np.array([1.4, 0.9]) - betas[:, None]
        seen = stats.multivariate_normal(cov=covariance[np.ix_(exact, exact)]).pdf(residuals)
        weights[i] = stats.norm.pdf(betas) * seen * rest.cdf([0.5, 0.1] - betas[:, None] - residuals @ gain.T)
    weights /= weights.sum()
    priors = {"beta": stb.priors.Normal(0, 1), "nugget": 0.3, "decay": 0.02, "sill": stb.priors.Uniform(0.2, 3)}
    posterior = quick_fit(ds, "z ~ 1", priors=priors, censor="limit", draws=2500, warmup=100).posterior
    assert_mean(posterior.beta.squeeze("term"), weights.sum(axis=0) @ betas)
    assert_mean(posterior.sill, weights.sum(axis=1) @ sills)


@pytest.mark.slow
def test_censoring_recovers_what_half_the_limit_biases():
    truth = {"beta[Intercept]": 1.0, "beta[a]": 0.5, "nugget": 0.15, "sill": 0.5, "decay": 0.02, "rho": 0.5}
    ds = network(40, 150).stbayes.simulate("z ~ a", MODEL, parameters=truth, transform="log", seed=1)
    limit = float(ds.z.quantile(0.3))
    halved = ds.assign(z=ds.z.where(ds.z > limit, limit / 2))
    options = {"transform": "log", "draws": 400, "warmup": 200}
    censored = quick_fit(halved, "z ~ a", MODEL, censor=limit, **options)
    substituted = quick_fit(halved, "z ~ a", MODEL, **options)
    print(z_scores(censored, truth).max(), z_scores(substituted, truth).max())
    assert z_scores(censored, truth).max() < 3
    assert z_scores(substituted, truth).max() > 3
    assert censored.predict(draws=20, seed=1).z.min() < limit / 2


@pytest.mark.slow
def test_the_share_of_dry_days_at_held_out_sites_is_right():
    truth, cube = (
        {"beta": [-0.1, 0.3], "nugget": 0.1, "sill": 0.7, "decay": 0.01, "rho": 0.4},
        stb.transforms.power(1 / 3),
    )
    ds = network(90, 120).stbayes.simulate("rain ~ a", MODEL, parameters=truth, transform=cube, seed=1)
    fit = quick_fit(ds.isel(site=slice(30)), "rain ~ a", MODEL, transform=cube, censor=0, draws=300, warmup=150)
    held_out = ds.isel(site=slice(30, None))
    predicted = fit.predict(
        held_out, aggregate={"wet": stb.aggregates.count_above(0)}, keep_draws=True, seed=1
    ).compute()
    print(float((predicted.rain == 0).mean()), float((held_out.rain == 0).mean()))
    assert float((predicted.rain == 0).mean()) == pytest.approx(float((held_out.rain == 0).mean()), abs=0.03)
    assert (predicted.wet == (predicted.rain > 0).sum("time")).all()

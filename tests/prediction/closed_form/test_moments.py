"""Predictions against dense conditioning: at fitted and new sites, in gaps, and in the future."""

import numpy as np
import pytest

from tests.oracle import MODELS, TERMS, World, assert_moments, name
from xstbayes.components import remainder

SOME_TERMS = [TERMS[0], *(pytest.param(each, marks=pytest.mark.slow) for each in TERMS[-2:])]


@pytest.mark.parametrize("terms", SOME_TERMS, ids=name)
@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_kriging_and_joint_draws_match_dense_conditioning(kind, rho, terms):
    world = World(kind, rho, terms)
    fit, target, (_, mean, covariance) = world.fit(), world.dataset(False), world.posterior()
    kriged = fit.krige(target).compute()
    np.testing.assert_allclose(world.flat(kriged.estimate), mean, atol=1e-8)
    np.testing.assert_allclose(world.flat(kriged.variance), covariance.diagonal() + world.nugget, atol=1e-8)

    averaged = fit.krige(target, latent=True, average="time").compute()
    weights = np.kron(np.eye(world.sites), (world.segment == np.arange(2)[:, None]) / np.c_[world.whole])
    np.testing.assert_allclose(averaged.estimate.values.ravel(), weights @ mean, atol=1e-8)
    np.testing.assert_allclose(averaged.variance.values.ravel(), np.diag(weights @ covariance @ weights.T), atol=1e-8)

    # The chunks cut through the new sites, so this covers the covariance across their borders.
    options = {"joint": True, "latent": True, "chunks": {"site": 8, "draw": 1000}}
    # With several terms, each is a smaller share of a covariance, so those cases pool the draws of two fits.
    fits = [fit, world.fit(seed=2)] if terms else [fit]
    draws = [world.flat(each.predict(target, seed=2 + number, **options).z) for number, each in enumerate(fits)]
    assert_moments(np.concatenate(draws), mean, covariance)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_pointwise_draws_are_joint_in_time(kind, rho):
    world = World(kind, rho, TERMS[-1])
    _, mean, covariance = world.posterior()
    draws = world.flat(world.fit().predict(world.dataset(False), seed=3).z)
    for own in np.split(np.arange(len(mean)), world.sites):
        assert_moments(draws[:, own], mean[own], (covariance + np.diag(world.nugget))[np.ix_(own, own)])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rho"), [MODELS[i] for i in (0, 1, 3, 7)], ids=name)
def test_joint_draws_from_waves_match_dense_conditioning(kind, rho, monkeypatch):
    """GPP and SPDE have no remainder to draw."""
    monkeypatch.setattr(remainder, "MOST_EXACT", 0)
    world = World(kind, rho, ("site",), lengths=(3,), ahead=1)
    world.xy[-2] = world.xy[-3] + 4  # near enough for their remainders to be strongly correlated
    world.covariance, world.design = world._moments()
    draws = world.fit().predict(world.dataset(False), joint=True, latent=True, seed=4, chunks={"site": 8})
    assert_moments(world.flat(draws.z), *world.posterior()[1:])


@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_kriging_many_places_at_once_equals_kriging_a_few_at_a_time(kind, rho):
    world = World(kind, rho, ("site", "spatial") if kind == "ar" else TERMS[-1])
    fit = world.fit(draws=2)
    target = world.dataset(False).isel(site=np.arange(40) % 10).assign_coords(site=np.arange(40))
    many, few = (fit.krige(target, chunks={"site": size}).compute() for size in (40, 5))
    np.testing.assert_allclose(many.variance, few.variance, atol=1e-9)


def test_a_subset_of_times_and_times_before_the_start_match_dense_conditioning():
    world = World("separable", (0.5, -0.3, 0.2), ("site",), lengths=(9,), ahead=3)
    world.seen[:, :3], world.seen[:7, 3] = False, True
    _, mean, covariance = world.posterior()
    training = world.dataset(True).isel(time=slice(3, None))
    fit = training.stbayes.fit(world.formula, world.model, priors=world.priors, method="laplace", seed=1)
    for steps in ([11, 0, 5, 1], [11], [6, 8]):
        target = world.dataset(False).isel(segment=0, time=steps)
        points = (np.arange(world.sites)[:, None] * world.steps + steps).ravel()
        draws = fit.predict(target, joint=True, latent=True, seed=5).z.values.reshape(1000, -1)
        assert_moments(draws, mean[points], covariance[np.ix_(points, points)])
        np.testing.assert_allclose(fit.krige(target).estimate.values.ravel(), mean[points], atol=1e-8)

"""A component, a likelihood or a list of fields that is defined elsewhere takes every operation."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import xstbayes as stb
from tests.helpers import network
from tests.oracle import assert_moments, stationary
from xstbayes.components.base import VariogramParameters
from xstbayes.components.nodes import Knots
from xstbayes.components.time_series import TimeSeries
from xstbayes.gaussian.process import Autoregression
from xstbayes.likelihoods.likelihood import Likelihood
from xstbayes.models.base import MODELS, Model

SITES = 6
STEPS = 7
KNOTS = np.array([[20.0, 20], [80, 30], [50, 80]])
PRIORS = {"beta": 1.0, "nugget": 0.3, "sill": 0.7, "decay": 0.02, "rho": 0.6}
PRIORS |= {"broad_sill": 0.5, "broad_decay": 0.01, "echo_variance": 0.4}


class Echo(TimeSeries):
    def process(self, values):
        return Autoregression.stationary(np.array([0.0, 0.8]))


class Ageing(Likelihood):
    def variance(self, values, features, steps):
        return super().variance(values, features, steps) * (1 + steps[None] / 2)


@pytest.fixture
def model(monkeypatch):
    registry = dict(MODELS)
    monkeypatch.setattr("xstbayes.models.base.MODELS", registry)
    monkeypatch.setattr("xstbayes.models.catalogue.MODELS", registry)

    @dataclass(frozen=True, repr=False)
    class Several(stb.Separable):
        def components(self, setting):
            sill_and_decay = setting.variance("broad_sill", 0.2), setting.decay("broad_decay", self.correlations()[0])
            broad = replace(Model.field(self, setting), nodes=Knots(setting.sites, setting.nodes.geometry, KNOTS))
            echo = Echo((setting.variance("echo_variance", 0.1),))
            return [echo, *super().components(setting), replace(broad, variogram=VariogramParameters(*sill_and_decay))]

        def likelihood(self, setting):
            return Ageing(**vars(super().likelihood(setting)))

    return Several(site_effect=False)


def covariance_of(ds):
    xy = np.column_stack([ds.x, ds.y])
    to_knots = np.exp(-0.01 * cdist(xy, KNOTS))
    broad = to_knots @ np.linalg.solve(np.exp(-0.01 * cdist(KNOTS, KNOTS)), to_knots.T)
    return (
        0.7 * np.kron(np.exp(-0.02 * cdist(xy, xy)), stationary([0.6], STEPS))
        + 0.5 * np.kron(broad, np.eye(STEPS))
        + 0.4 * np.kron(np.ones((SITES, SITES)), stationary([0.0, 0.8], STEPS))
        + 0.3 * np.kron(np.eye(SITES), np.diag(1 + np.arange(STEPS) / 2))
    )


@pytest.mark.parametrize("solver", ["banded", "values"])
def test_new_parts_give_the_moments_of_their_equations(model, solver, tmp_path):
    ds = network(SITES, STEPS)
    seen = np.zeros((SITES, STEPS), dtype=bool)
    seen[:-1, :-1] = np.random.default_rng(1).random((SITES - 1, STEPS - 1)) > 0.15
    data = ds.assign(a=ds.a.where(seen)).isel(site=slice(-1), time=slice(-1))
    data.stbayes.fit("a ~ 1", model, priors=PRIORS, method="ml", solver=solver, seed=1, store=tmp_path / "fit.zarr")
    fit = stb.open_fit(tmp_path / "fit.zarr")
    seen = seen.ravel()
    whole = covariance_of(ds)
    precision = np.linalg.inv(whole[np.ix_(seen, seen)])
    residuals = ds.a.values.ravel()[seen] - 1
    logdet = np.linalg.slogdet(precision / (2 * np.pi))[1]
    assert fit.log_likelihood == pytest.approx((logdet - residuals @ precision @ residuals) / 2)

    across = whole[np.ix_(~seen, seen)]
    mean = 1 + across @ precision @ residuals
    covariance = whole[np.ix_(~seen, ~seen)] - across @ precision @ across.T
    kriged = fit.krige(ds)
    np.testing.assert_allclose(kriged.estimate.values.ravel()[~seen], mean)
    np.testing.assert_allclose(kriged.variance.values.ravel()[~seen], covariance.diagonal())
    assert_moments(fit.predict(ds, joint=True, seed=1).a.values.reshape(1000, -1)[:, ~seen], mean, covariance)
    left_out = fit.residuals().standardized.values
    expected = precision @ residuals / precision.diagonal() ** 0.5
    np.testing.assert_allclose(left_out[~np.isnan(left_out)], expected, atol=4.5 / np.sqrt(1000))


def test_a_hook_may_be_overridden_and_called_by_its_released_name(monkeypatch):
    monkeypatch.setattr("xstbayes.models.base.MODELS", {})

    @dataclass(frozen=True, repr=False)
    class Counted(stb.GPP):
        def support(self, setting):
            calls.append(len(super().support(setting)))
            return super().support(setting)

        def drifts(self, setting):
            return (*super().drifts(setting), TimeSeries((setting.variance("shared", 0.1),)))

    calls = []
    fit = network(8, 6).stbayes.fit("a ~ 1", Counted(3, site_effect=False), method="laplace", draws=5, seed=1)
    assert calls == [3] and "shared" in fit.posterior

"""R-INLA's two published space-time analyses."""

import numpy as np
import pytest

import xstbayes as stb
from tests.reference import cases

pytestmark = pytest.mark.slow


def test_spain_overlaps_the_published_intervals(data_folder):
    ds = stb.datasets.spain()
    mesh = stb.mesh(stb.datasets.spain_boundary(), max_edge=(100, 200), cutoff=1, crs="EPSG:25830", sites=ds)
    priors = {"rho": stb.priors.PCCorrelation(0, 0.9)}
    fit = ds.stbayes.fit("pm25 ~ 1", stb.SPDE(mesh, site_effect=False), priors=priors, seed=1, progress=False)
    limits = fit.summary()[["q2.5", "q97.5"]]
    found = [limits.loc["beta[Intercept]"].values, limits.loc["rho"].values, 1 / limits.loc["nugget"].values[::-1]]
    print(np.round(found, 3))
    for (low, high), published in zip(found, [(7.948, 9.176), (0.936, 0.986), (0.614, 1.359)], strict=True):
        assert low < published[1]
        assert high > published[0]


def test_piemonte_as_published(data_folder):
    model = stb.SPDE(site_effect=False)
    fit = stb.datasets.piemonte().stbayes.fit(cases.PIEMONTE, model, transform="log", method="laplace", seed=1)
    found = fit.summary().q50
    print(found.nugget, 2**0.5 / found.decay, found.rho)
    assert found.nugget == pytest.approx(0.0326, rel=0.15)
    assert 2**0.5 / found.decay == pytest.approx(275, rel=0.25)
    assert found.rho == pytest.approx(0.960, abs=0.02)


def test_the_default_model_beats_the_best_published_piemonte_score(data_folder):
    fit = stb.datasets.piemonte().stbayes.fit(cases.PIEMONTE, transform="log", seed=1, progress=False)
    validation = stb.datasets.piemonte(validation=True)
    scores = stb.score(fit.predict(validation, seed=1), validation, transform="log")
    print(scores.rmse.item(), scores.coverage.item())
    assert scores.rmse < 0.3476
    assert scores.coverage >= 0.90

"""Counts and catches, beside spaMM, sdmTMB and R-INLA."""

import numpy as np
import pytest
import shapely

import xstbayes as stb
from tests.reference import networks

pytestmark = pytest.mark.usefixtures("data_folder")
OPTIONS = {"seed": 1, "progress": False}


def test_rongelap_has_spamms_maximum():
    fit = networks.rongelap().stbayes.fit("count ~ offset(log(seconds))", family="poisson", method="ml", **OPTIONS)
    estimates = fit.summary()["mean"][["beta[Intercept]", "sill", "decay"]]
    print(f"{fit.log_likelihood:.4f} at {estimates.to_dict()}")
    assert fit.log_likelihood == pytest.approx(-1317.989, abs=0.01)
    np.testing.assert_allclose(estimates, [1.8306, 0.2964, 0.009683], rtol=0.01)


@pytest.mark.slow
def test_pacific_cod_has_sdmtmbs_maximum():
    decay = np.sqrt(2) / 13.31
    priors = {"decay": decay, "site_decay": decay, "rho": 0, "site_nugget": 0}
    ds, model = networks.pacific_cod(), stb.SPDE(networks.cod_mesh(), site_effect=True)
    fit = ds.stbayes.fit("density ~ 0 + C(time)", model, family="tweedie", priors=priors, method="ml", **OPTIONS)
    estimates = fit.summary()["mean"]
    found = [
        *estimates.filter(like="beta"),
        *estimates[["dispersion", "power"]],
        *estimates[["site_sill", "sill"]] ** 0.5,
    ]
    print(f"{fit.log_likelihood:.4f} at {np.round(found, 3)}")
    assert fit.log_likelihood == pytest.approx(-3007.552, abs=0.05)
    np.testing.assert_allclose(found, [2.76, 3.10, 3.21, 2.47, 14.83, 1.57, 3.16, 1.79], rtol=0.02)


@pytest.mark.slow
def test_wrens_have_r_inlas_posterior():
    ds = stb.datasets.carolina_wrens()
    ds = ds.drop_vars("spatial_ref").rename(lon="x", lat="y").drop_attrs()
    # The mesh covers the area, with no vertex at a site. A finer one there takes some of the counts' own variation.
    area = shapely.multipoints(np.column_stack([ds.x, ds.y])).convex_hull
    model = stb.SPDE(stb.mesh(area, max_edge=(0.8, 1.2), cutoff=0.1), site_effect=False)
    # R-INLA's prior is on the marginal sd. Near its ρ, the innovations' sd is a fifth of that.
    priors = {
        "range": stb.priors.PCRange(np.sqrt(2), 0.01),
        "sill": stb.priors.PCVariance(4 / 5, 0.01),
        "rho": stb.priors.PCCorrelation(0, 0.9),
    }
    draws = ds.stbayes.fit("wrens ~ 1", model, family="negative_binomial", priors=priors, **OPTIONS).posterior
    ours = [draws.beta, draws["size"], np.sqrt(2) / draws.decay, np.sqrt(draws.sill / (1 - draws.rho**2)), draws.rho]
    medians, sds = [1.1965, 11.593, 2.4571, 1.6814, 0.97868], [0.7230, 2.3798, 0.5252, 0.2983, 0.00899]
    apart = (np.array([each.median() for each in ours]) - medians) / sds
    print(f"medians differ by {apart.round(2)} of R-INLA's sd")
    assert abs(apart).max() < 1

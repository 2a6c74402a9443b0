import warnings

import numpy as np
import pytest
from scipy import stats

import xstbayes as stb
from tests.helpers import network, quick_fit
from tests.oracle import MODELS, World, name

pytestmark = pytest.mark.filterwarnings("ignore:elpd_loo may be too high")


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rho"), MODELS, ids=name)
def test_loo_and_pmcc_match_the_dense_ones(kind, rho):
    world = World(kind, rho, ("site",), lengths=(8, 6))
    (mean, covariance), seen, rng = world.prior(), world.seen.ravel(), np.random.default_rng(0)
    covariance = covariance + np.diag(world.nugget)
    world.y = rng.multivariate_normal(mean, covariance).reshape(world.y.shape)
    precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
    sd = precision.diagonal() ** -0.5
    exact = stats.norm.logpdf(precision @ (world.y.ravel() - mean)[seen] * sd**2, scale=sd)

    fit = world.fit()
    checks, criteria = fit._checks, fit.criteria()
    weights = np.exp(-checks.log_likelihood)
    errors = weights.std(axis=0) / weights.mean(axis=0) / np.sqrt(len(weights))
    # Wild weights must not buy themselves a wide tolerance, nor leave few values to compare.
    assert np.linalg.norm(errors) < 1
    assert (checks.pareto_k < 0.5).sum() >= 25
    assert (abs(checks.elpd_loo - exact) < 5 * errors + 0.01)[checks.pareto_k < 0.5].all()
    assert criteria["elpd_loo"] == pytest.approx(exact.sum(), abs=5 * np.linalg.norm(errors))
    # WAIC only tends to leave-one-out where no value has much pull, and each has some on its step's coefficients.
    assert kind == "dlm" or criteria["waic"] == pytest.approx(-2 * exact.sum(), rel=0.03)

    _, fitted, spread = world.posterior()
    assert criteria["pmcc_fit"] == pytest.approx(((fitted - world.y.ravel())[seen] ** 2).sum(), rel=0.03)
    assert criteria["pmcc_penalty"] == pytest.approx((spread.diagonal() + world.nugget)[seen].sum(), rel=0.03)
    assert criteria["p_dic"] == pytest.approx((spread.diagonal() / world.nugget)[seen].sum(), rel=0.03)


def test_a_censored_value_counts_by_its_chance_of_being_below_the_limit():
    ds = network(10, 6).rename(a="z")
    priors = {"beta": 0, "nugget": 1.0, "sill": 1e-10, "decay": 0.1}
    criteria = quick_fit(ds, "z ~ 1", stb.GP(site_effect=False), priors=priors, censor=-0.5, draws=50).criteria()
    expected = np.where(ds.z <= -0.5, stats.norm.logcdf(-0.5), stats.norm.logpdf(ds.z)).sum()
    np.testing.assert_allclose([criteria["elpd_loo"], -criteria["dic"] / 2], expected, atol=1e-3)


def test_compare_ranks_the_true_model_first_and_refuses_other_data_or_scales():
    truth = {"beta": 9, "nugget": 0.1, "sill": 1.0, "decay": 0.03, "rho": 0.85}
    ds = network(10, 30).stbayes.simulate("z ~ 1", stb.Separable(), parameters=truth, seed=1)
    wrong, right = (
        quick_fit(each, "z ~ 1", m(site_effect=False), draws=200)
        for each, m in ((ds, stb.GP), (ds.isel(site=slice(None, None, -1)), stb.Separable))
    )
    table = stb.compare({"gp": wrong, "separable": right})
    assert list(table.index) == ["separable", "gp"]
    assert table.elpd_diff["gp"] > 5 * table.diff_se["gp"] > 0
    with pytest.raises(ValueError, match="different scales"):
        stb.compare({"gp": wrong, "root": quick_fit(ds, "z ~ 1", transform="sqrt")})
    with pytest.raises(ValueError, match="different data"):
        stb.compare({"gp": wrong, "other": quick_fit(ds.assign(z=ds.z + 1), "z ~ 1")})


def test_fitted_values_are_the_mean_of_latent_draws(ozone_fit, ozone):
    found, draws = ozone_fit.residuals(), np.sqrt(ozone_fit.predict(latent=True).ozone)
    np.testing.assert_allclose(found.fitted, draws.mean("draw").where(ozone.ozone.notnull()), atol=1e-5)
    np.testing.assert_allclose(found.residual, np.sqrt(ozone.ozone) - found.fitted)


def test_arviz_reads_the_datatree(ozone_fit):
    import matplotlib

    matplotlib.use("Agg")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its own next version, and of these short chains
        import arviz

        tree = ozone_fit.to_datatree()
        if arviz.__version__.startswith("0."):
            tree = arviz.from_datatree(tree)
        summary, loo = arviz.summary(tree, round_to="none"), arviz.loo(tree)
        assert arviz.plot_trace(tree, var_names=["rho"]) is not None
    matplotlib.pyplot.close("all")
    np.testing.assert_allclose(summary["mean"], ozone_fit.summary()["mean"][summary.index])
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(
        ozone_fit.criteria()["elpd_loo"], abs=0.5
    )

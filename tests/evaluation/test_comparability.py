import numpy as np
import pytest
from scipy import stats

import xstbayes as stb
from tests.helpers import network

MODEL = stb.GP(site_effect=False)
#: With these, the values are independent and standard normal on the model's scale.
WHITE = {"beta": 0, "nugget": 1.0, "sill": 1e-10, "decay": 0.1}
FIELD = {"sill": 0.1, "decay": 0.1}
PMCC = ["pmcc", "pmcc_fit", "pmcc_penalty"]


def fit(ds, formula="z ~ 1", priors=WHITE, method="ml", **options):
    return ds.stbayes.fit(formula, MODEL, priors=priors, method=method, draws=20, seed=1, progress=False, **options)


@pytest.fixture(scope="module")
def amounts():
    ds = network(6, 5)
    return ds.assign(z=np.exp(ds.a), w=np.exp(ds.a[::-1].values) + 0 * ds.a, dry=ds.a.clip(min=0) ** 2)


@pytest.mark.parametrize("limit", [None, 0.6])
def test_fits_on_different_scales_are_compared_on_the_original_one(amounts, limit):
    z = amounts.z.values
    below = z <= (limit or 0)
    distributions = {"identity": stats.norm(), "log": stats.lognorm(1), "log1p": stats.lognorm(1, loc=-1)}
    exact = {name: np.where(below, one.logcdf(limit or 1), one.logpdf(z)) for name, one in distributions.items()}
    # The square of a normal is χ², and half of that comes from above 0.
    exact["sqrt"] = np.where(below, stats.norm.logcdf((limit or 1) ** 0.5), stats.chi2.logpdf(z, 1) - np.log(2))
    table = stb.compare({name: fit(amounts, transform=name, censor=limit) for name in exact})
    for name, logs in exact.items():
        np.testing.assert_allclose(table.loc[name, ["dic", "waic", "aic", "bic"]], -2 * logs.sum(), atol=0.01)
        assert table.elpd_loo[name] == pytest.approx(logs.sum(), abs=1e-3)
        assert table.elpd_loo_se[name] == pytest.approx(logs.std() * 30**0.5, abs=1e-3)
        assert table.diff_se[name] == pytest.approx((logs - exact[table.index[0]]).std() * 30**0.5, abs=1e-3)
    assert table[PMCC].isna().all(axis=None)


def test_the_ranking_does_not_depend_on_the_units(amounts):
    tables = []
    for unit in (1.0, 1000.0):
        ds, variances = amounts.assign(z=amounts.z * unit), {"log": 1, "sqrt": unit, "identity": unit**2}
        fits = {
            name: fit(ds, priors={"nugget": size, "sill": 0.1 * size, "decay": 0.1}, transform=name)
            for name, size in variances.items()
        }
        tables.append(stb.compare(fits | {"gamma": fit(ds, priors=FIELD | {"dispersion": 1}, family="gamma")}))
    assert list(tables[0].index) == list(tables[1].index)
    np.testing.assert_allclose(tables[0].elpd_diff, tables[1].elpd_diff, atol=0.02)


def test_each_of_several_responses_has_its_own_jacobian_in_any_order(amounts):
    priors = WHITE | {"correlation": 0, "nugget_correlation": 0}
    fits = {
        "both": fit(amounts, ["z ~ 1", "w ~ 1"], priors, transform="log"),
        "one": fit(amounts, ["w ~ 1", "z ~ 1"], priors, transform={"w": "log"}),
    }
    expected = (stats.lognorm.logpdf(amounts.z, 1) - stats.norm.logpdf(amounts.z)).sum()
    assert stb.compare(fits).elpd_diff["one"] == pytest.approx(expected, abs=1e-3)


def test_zeros_under_a_power_compare_on_one_scale_or_as_chances(amounts):
    plain, root, same = (fit(amounts, "dry ~ 1", transform=name) for name in (None, "sqrt", "power(1/2)"))
    table = stb.compare({"root": root, "same": same})
    assert table.loc["root", ["elpd_loo", "pmcc"]].tolist() == root.criteria()[["elpd_loo", "pmcc"]].tolist()
    with pytest.raises(ValueError, match=r"'root' gives no finite density to the \d+ zeros of 'dry'.*censor=0"):
        stb.compare({"plain": plain, "root": root})
    tweedie = fit(amounts, "dry ~ 1", FIELD | {"beta": -1, "dispersion": 1.5, "power": 1.5}, family="tweedie")
    censored = fit(amounts, "dry ~ 1", transform="sqrt", censor=0)
    exact = np.where(amounts.dry > 0, stats.chi2.logpdf(amounts.dry, 1), 0).sum() - 30 * np.log(2)
    assert stb.compare({"tweedie": tweedie, "censored": censored}).elpd_loo["censored"] == pytest.approx(exact)
    for other in (tweedie, censored):
        with pytest.raises(ValueError, match="one gives a chance and the other a density"):
            stb.compare({"plain": plain, "other": other})


def test_counts_compare_with_counts_alone(amounts):
    ds = amounts.assign(z=np.ceil(amounts.z))
    poisson, binomial = fit(ds, priors=FIELD, family="poisson"), fit(ds, priors=FIELD, family="binomial", trials=50)
    assert stb.compare({"poisson": poisson, "binomial": binomial}).notna().all(axis=None)
    for other in (fit(ds), fit(ds, priors=FIELD | {"dispersion": 1}, family="gamma")):
        with pytest.raises(ValueError, match=r"family='poisson'.*at 30 of the observations"):
            stb.compare({"poisson": poisson, "other": other})


def test_a_restricted_likelihood_only_compares_with_its_like(amounts):
    known = FIELD | {"nugget": 1}
    first, maximum = fit(amounts, priors=known, method="reml"), fit(amounts, priors=known)
    assert stb.compare({0: first, 1: fit(amounts, priors=known | {"sill": 1}, method="reml")}).aic.notna().all()
    assert stb.compare({0: first, 1: maximum}).aic.isna().to_dict() == {0: True, 1: False}
    for other in (fit(amounts, "z ~ w", known, "reml"), fit(amounts, "z ~ 1", known, "reml", transform="log")):
        assert stb.compare({0: first, 1: other})[["aic", "bic"]].isna().all(axis=None)

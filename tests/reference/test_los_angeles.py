import numpy as np
import pytest
import xarray as xr

import xstbayes as stb
from tests.reference import cases


@pytest.fixture(scope="module")
def case(data_folder):
    return cases.los_angeles_case()


def published_parameters():
    known = cases.los_angeles_estimates().filter(regex="^(?!beta)", axis=0)
    return known.estimate.where(~known.log, np.exp(known.estimate)).to_dict()


def test_maximum_likelihood_matches_spatiotemporal(case):
    ds, options = case
    fit = ds.stbayes.fit(**options, starts=2, seed=1, draws=10, progress=False)
    expected = cases.los_angeles_estimates()
    found = fit.summary().loc[expected.index]
    estimates = found["mean"].where(~expected.log, np.log(found["mean"].abs()))
    errors = found.sd.where(~expected.log, found.sd / found["mean"])
    shifts, ratios = ((estimates - expected.estimate) / expected.sd).abs(), (errors / expected.sd - 1).abs()
    print(f"{fit.log_likelihood:.4f}; estimates within {shifts.max():.3f} se, errors within {ratios.max():.1%}")
    assert fit.log_likelihood == pytest.approx(1542.5809, abs=0.01)
    assert shifts.max() < 0.05
    assert ratios.max() < 0.05
    assert len(fit.starts) == 2


@pytest.mark.parametrize(
    ("estimator", "variance", "average_variance", "average"),
    [
        ("ml", "variance_ml", 0.02133489, 54.87593),
        ("unbiased", "variance_reml", 0.02272990, 54.76799),
        ("minimum", "variance_reml", 0.02272990, 54.62015),
    ],
)
def test_kriging_a_left_out_site_matches_spatiotemporal(case, estimator, variance, average_variance, average):
    ds, options = case
    left_out = ds.site.astype(str).values == "60590007"
    fit = ds.isel(site=~left_out).stbayes.fit(**options, priors=published_parameters(), draws=2, progress=False)
    kriged = fit.krige(ds.isel(site=left_out), latent=True, estimator=estimator).squeeze().compute()
    columns = {name: name for name in ("trend", "structured", "estimate")}
    columns |= {
        "variance": variance,
        "original": f"original_{estimator}",
        "original_mspe": f"original_mspe_{estimator}",
    }
    for name, column in columns.items():
        np.testing.assert_allclose(kriged[name], cases.table("los_angeles_site")[column], rtol=1e-4, err_msg=name)
    mean = fit.krige(ds.isel(site=left_out), latent=True, estimator=estimator, average="time").squeeze().compute()
    found = [mean.estimate, mean.variance, mean.original]
    np.testing.assert_allclose(found, [3.74409728, average_variance, average], rtol=1e-4)


@pytest.mark.slow
def test_cross_validation_matches_the_published_scores(case):
    ds, options = case
    folds = cases.table("los_angeles_folds", dtype={"site": str}).set_index("site").fold
    # One fold has two maxima, 0.03 apart, with unlike scores. So each fold starts from the published estimates.
    options = options | {"initial": published_parameters(), "seed": 1, "progress": False}
    held_out = ds.stbayes.cross_validate(**options, folds=folds)

    # The published scores have no Monte Carlo error, which here would be 0.1 ppb. So they are set beside exact means.
    def exact_mean(sites):
        sites = list(sites)
        fit = ds.drop_sel(site=sites).stbayes.fit(**options, draws=2)
        kriged = fit.krige(ds.sel(site=sites))
        return np.exp(kriged.estimate + kriged.variance / 2).compute()

    means = xr.concat(map(exact_mean, folds.groupby(folds).groups.values()), "site")
    overall, by_site = (float((each**2).mean()) ** 0.5 for each in (means - ds.nox, (means - ds.nox).mean("time")))
    coverage, drawn = stb.score(held_out).coverage.item(), held_out.nox
    print(f"RMSE {overall:.2f}, coverage {coverage:.3f}, RMSE of site means {by_site:.2f}")
    assert overall < 16.22 * 1.03
    assert by_site < 10.31 * 1.05
    assert coverage >= 0.90
    assert (abs(drawn.mean("draw") - means) / drawn.std("draw")).max() < 5 / np.sqrt(drawn.sizes["draw"])

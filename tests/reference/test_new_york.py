import numpy as np
import pytest

import xstbayes as stb
from tests.reference import cases

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def split(data_folder):
    return cases.new_york_split()


def held_out_scores(fit, held_out):
    scores = stb.score(fit.predict(held_out, seed=1), held_out).to_pandas()
    print(scores[["mse", "crps", "coverage"]].round(3).to_dict())
    return scores


@pytest.mark.parametrize("case", ["gp", "ar", "gpp", "separable", "separable_site_effect"])
def test_posterior_and_scores_match_the_exact_ones(split, case):
    fit = split[0].stbayes.fit(**cases.new_york_case(case), seed=1, draws=2000, progress=False)
    expected = cases.table("new_york_posteriors", index_col=["case", "parameter"]).loc[case]
    found = fit.summary().loc[expected.index]
    shifts = ((found.q50 - expected.q50) / expected.sd).abs()
    widths = ((found["q97.5"] - found["q2.5"]) / (expected["q97.5"] - expected["q2.5"]) - 1).abs()
    print(f"medians within {shifts.max():.2f} sd, widths within {widths.max():.0%}")
    assert shifts.max() < 0.25
    assert widths.max() < 0.2
    scores = cases.table("new_york_scores", index_col="case").loc[case]
    np.testing.assert_allclose(held_out_scores(fit, split[1])[scores.index], scores, rtol=0.03)


def test_the_defaults_converge_and_beat_sptimer(split):
    fit = split[0].stbayes.fit(cases.NEW_YORK, transform="sqrt", seed=1, progress=False)
    assert (fit.summary().r_hat <= 1.01).all()
    assert (fit.summary().ess_bulk >= 400).all()
    scores = held_out_scores(fit, split[1])
    assert scores.mse < 42.5
    assert scores.crps < 3.56
    assert 0.92 <= scores.coverage <= 0.98


@pytest.mark.parametrize("case", ["gp", "ar", "separable"])
def test_laplace_agrees_with_the_exact_posterior(split, case):
    fit = split[0].stbayes.fit(**cases.new_york_case(case), method="laplace", seed=1, progress=False)
    expected = cases.table("new_york_posteriors", index_col=["case", "parameter"]).loc[case]
    shifts = ((fit.summary().q50 - expected.q50) / expected.sd).abs()
    print(f"medians within {shifts.max():.2f} sd, k {fit.pareto_k:.2f}")
    assert shifts.max() < 0.25
    assert fit.pareto_k < 0.7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "peer"),
    [("spatial(cMAXTMP) + WDSP", 44.3), ("spatial(cMAXTMP) + dynamic(WDSP)", 49.8), ("cMAXTMP + dynamic(WDSP)", 42.5)],
)
def test_varying_coefficients_predict_well(split, terms, peer):
    """The first two limits are spTDyn's scores. The third is spTimer's best; spTDyn has 38.1 there."""
    fit = split[0].stbayes.fit(f"o8hrmax ~ {terms} + RH", transform="sqrt", seed=1, progress=False)
    assert held_out_scores(fit, split[1]).mse <= peer


def test_forecasts_of_the_last_two_days_cover(data_folder):
    ds = stb.datasets.new_york()
    past, future = ds.isel(time=slice(-2)), ds.isel(time=slice(-2, None))
    fit = past.stbayes.fit(cases.NEW_YORK, transform="sqrt", method="laplace", seed=1, progress=False)
    assert stb.score(fit.predict(future, seed=1), future).coverage > 0.85

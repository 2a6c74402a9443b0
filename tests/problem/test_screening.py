"""Input that would give a wrong answer in silence."""

import numpy as np
import pytest

import xstbayes as stb
from tests.helpers import network

MODEL = stb.GP(site_effect=False)
RUN = {"priors": {"sill": 0.2, "range": 50, "nugget": 0.1}, "method": "ml", "draws": 5, "seed": 1, "progress": False}


def lead(scale):
    ds = network(8, 6)
    true = scale * np.exp(ds.a / 2)
    return ds.assign(z=true.clip(min=0.7 * scale), flag=true < 0.7 * scale)


@pytest.mark.parametrize("scale", [0.01, 30])
@pytest.mark.parametrize("kind", [bool, int, float, object])
def test_flags_given_as_limits_are_refused(kind, scale):
    ds = lead(scale)
    with pytest.raises(ValueError, match="'flag' looks like flags"):
        ds.assign(flag=ds.flag.astype(kind)).stbayes.fit("z ~ 1", MODEL, censor="flag", **RUN)


def test_a_missing_count_from_r_is_a_gap_and_gives_no_warning():
    ds = network(8, 6)
    counts = np.round(np.exp(ds.a))
    counts.values.view(np.uint64)[0, 0] = 0x7FF00000000007A2  # the bits of NA, which is a signalling NaN
    run = RUN | {"family": "poisson", "priors": {"sill": 0.2, "range": 50}}
    from_r = ds.assign(z=counts).stbayes.fit("z ~ 1", MODEL, **run)
    plain = ds.assign(z=counts.where(counts.notnull())).stbayes.fit("z ~ 1", MODEL, **run)
    np.testing.assert_array_equal(from_r.posterior.beta, plain.posterior.beta)


@pytest.mark.parametrize("elsewhere", [0.0, np.nan])
def test_true_limits_of_one_are_taken(elsewhere):
    ds = lead(1 / 0.7)
    ds["z"], ds["limit"] = ds.z.where(~ds.flag, 1), ds.flag.where(ds.flag, elsewhere).astype(float)
    by_name, by_number = (ds.stbayes.fit("z ~ 1", MODEL, censor=each, **RUN) for each in ("limit", 1))
    assert by_name.log_likelihood == by_number.log_likelihood


@pytest.mark.parametrize(
    ("scale", "transform", "units", "message"),
    [(1, "sqrt", "ppb", "is in 'ppb'"), (300, "log", None, "scatter by only"), (1e-6, "log", None, "in proportion")],
)
def test_errors_in_the_responses_units_under_a_transform_draw_a_warning(scale, transform, units, message):
    ds = lead(scale).assign(u=lambda ds: 0.1 * ds.z)
    for name in ("z", "u") if units else ():
        ds[name].attrs["units"] = units
    with pytest.warns(UserWarning, match=message):
        ds.stbayes.fit("z ~ 1", MODEL, transform=transform, error="u", **RUN)
    ds.stbayes.fit("z ~ 1", MODEL, error="u", **RUN)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_counts_rebuilt_from_shares_are_whole(kind):
    ds = network(8, 6).assign(z=lambda ds: np.rint(20 + 5 * ds.a))
    rebuilt = ds.assign(z=(ds.z / 49).astype(kind) * 49)
    assert (rebuilt.z % 1 > 0).any()
    run = {**RUN, "priors": {"sill": 0.2, "range": 50}, "family": "binomial", "trials": 49}
    assert (
        rebuilt.stbayes.fit("z ~ 1", MODEL, **run).log_likelihood
        == ds.stbayes.fit("z ~ 1", MODEL, **run).log_likelihood
    )
    with pytest.raises(ValueError, match=r"\.0001 at site 0"):
        ds.assign(z=ds.z + 1e-4).stbayes.fit("z ~ 1", MODEL, **run)


@pytest.mark.parametrize("model", [stb.Separable(site_effect=False), stb.Separable(2, site_effect=False)], ids=repr)
def test_surveys_on_every_other_step_persist_through_the_steps_between(model):
    truth = {"beta": 0, "nugget": 0.04, "sill": 0.2, "range": 90, "rho": 0.9}
    whole = network(15, 11).stbayes.simulate("z ~ 1", stb.Separable(), parameters=truth, latent=True, seed=1)
    ds = whole.assign(z=whole.z.where(whole.time.dt.day % 2 == 1))
    known = {name: value for name, value in truth.items() if name != "rho"}
    fit = ds.stbayes.fit("z ~ 1", model, priors=known, method="laplace", draws=100, seed=1, progress=False)
    first_lag = fit.posterior.rho.isel(lag=0, missing_dims="ignore")
    assert (first_lag > 0).all()
    if model.order == 1:
        between = {"time": slice(1, None, 2)}
        error = (fit.predict(latent=True, seed=1).z.mean("draw") - whole.latent).isel(between)
        averaged = (ds.z.interpolate_na("time") - whole.latent).isel(between)
        assert (error**2).mean() < 1.1 * (averaged**2).mean()


def test_a_trend_with_lags_needs_no_covariate_of_the_nugget_at_a_gap():
    whole = lead(1).assign(wet=lambda ds: 1.0 * (ds.a > 0))
    seen = (whole.site != 1) | (whole.time != whole.time[2])
    run = RUN | {"priors": {"sill": 0.2, "range": 50, "rho": 0.5, "initial_sill": 1, "log_nugget": -2}}
    one, other = (
        whole.assign(whole[names].where(seen)).stbayes.fit("z ~ 1", stb.AR(site_effect=False), nugget="~ wet", **run)
        for names in (["z"], ["z", "wet"])
    )
    assert other.log_likelihood == pytest.approx(one.log_likelihood)

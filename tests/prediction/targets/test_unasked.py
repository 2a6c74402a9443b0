"""A formula that has no value where nothing was asked blanks nothing else, and stops nothing."""

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr

import xstbayes as stb
from tests.advice.following import KNOWN, fitted, grid, stations

FIELD, PLAIN = {"sill": 1.0, "decay": 0.03}, stb.GP(site_effect=False)
AR, OF_AR = stb.AR(site_effect=False), {"rho": 0.5, "initial_sill": 1.0}
GAP = {"site": 2, "time": 3}
NAN_THERE = "the prediction is NaN there"


def with_gap(effort):
    """Return counts with one gap, at which the `effort` is as given."""
    ds = stations()
    ds = ds.assign(z=np.rint(abs(ds.z)), effort=20 + 0 * ds.a)
    ds.z[GAP], ds.effort[GAP] = np.nan, effort
    return ds


def elsewhere(values):
    return values.where(with_gap(1).z.notnull())


@pytest.mark.parametrize("model", [PLAIN, AR], ids=["gp", "ar"])
@pytest.mark.parametrize(
    ("family", "shape"),
    [("poisson", {}), ("negative_binomial", {"size": 5}), ("tweedie", {"dispersion": 1, "power": 1.5})],
)
def test_no_exposure_gives_no_count_and_changes_nothing_else(model, family, shape):
    ds, priors = with_gap(0), FIELD | shape | (OF_AR if model is AR else {})
    fit = fitted(ds, "z ~ offset(log(effort))", model, family=family, priors=priors)
    for options in ({}, {"latent": True}, {"keep_observed": True}):
        expected = elsewhere(fit.predict(with_gap(20), seed=1, **options).z).fillna(0)
        for target in (None, ds):
            np.testing.assert_allclose(fit.predict(target, seed=1, **options).z, expected)
    xr.testing.assert_allclose(elsewhere(fit.krige()), elsewhere(fit.krige(with_gap(20))))
    assert fit.krige().estimate[GAP] == -np.inf


@pytest.mark.parametrize(
    ("formula", "effort", "model", "options", "message"),
    [
        ("z ~ log(effort + a)", -30, PLAIN, {}, "is not finite"),
        ("z ~ I(effort + a)", np.inf, PLAIN, {}, "is infinite"),
        ("z ~ bs(effort + a, df=3, extrapolation='raise')", 99, PLAIN, {}, "fails on values"),
        ("z ~ offset(log(effort))", 0, PLAIN, {}, "is not finite"),
        ("z ~ offset(effort)", np.nan, AR, {"priors": KNOWN | OF_AR}, "'effort' is missing"),
        ("z ~ offset(log(effort))", -1, AR, {"family": "poisson", "priors": FIELD | OF_AR}, "is not finite"),
        ("z ~ 1", -1, PLAIN, {"family": "binomial", "trials": "effort", "priors": FIELD}, "trials are a whole"),
    ],
)
def test_an_impossible_gap_alone_is_nan_unless_it_is_asked_for(formula, effort, model, options, message):
    ds = with_gap(effort)
    fit = fitted(ds, formula, model, **options)
    with pytest.warns(UserWarning, match=f"{NAN_THERE}.*{message}"):
        drawn = fit.predict(seed=1, chunks={"site": 2}).z
    np.testing.assert_allclose(drawn, elsewhere(fit.predict(with_gap(20), seed=1).z))
    with pytest.raises(ValueError, match=message) as caught:
        fit.predict(ds)
    assert caught.type is ValueError
    assert "site 2, 2020-01-04" in str(caught.value)


@pytest.mark.parametrize("error", [-999, np.inf])
def test_an_impossible_standard_error_at_a_gap_is_a_missing_one(error):
    ds = with_gap(error).assign(sd=lambda ds: ds.effort / 100)
    fit = fitted(ds, error="sd")
    xr.testing.assert_allclose(fit.krige(), fit.krige(ds.assign(sd=elsewhere(ds.sd))))
    with pytest.raises(ValueError, match="standard error 'sd'"):
        fit.krige(ds)


def test_the_signal_needs_no_variable_of_the_errors():
    ds = stations()
    fit = fitted(ds, "z ~ 1", nugget="~ a", priors=FIELD | {"log_nugget": [-2, 0.3]})
    bare = ds.drop_vars("a")
    xr.testing.assert_allclose(fit.krige(bare, latent=True), fit.krige(ds, latent=True))
    xr.testing.assert_allclose(fit.predict(bare, latent=True, seed=1), fit.predict(ds, latent=True, seed=1))


def test_an_unsurveyed_level_is_nan_on_the_fits_times_and_an_error_if_it_is_asked_for():
    ds = stations().assign_coords(time=np.arange(2011, 2019)).drop_sel(time=2013)
    fit = fitted(ds, "z ~ 0 + C(time)")
    for target in (None, grid()):
        with pytest.warns(UserWarning, match=rf"{NAN_THERE}.*has not seen: \[2013\]"):
            kriged = fit.krige(target).estimate
        assert (kriged.isnull() == (kriged.time == 2013)).all()
    with pytest.raises(ValueError, match=r"has not seen: \[2013\]"):
        fit.krige(grid().assign_coords(time=[2012, 2013]))
    run = {"method": "ml", "priors": KNOWN, "draws": 4, "seed": 1, "progress": False}
    held_out = ds.stbayes.cross_validate("z ~ 0 + C(time)", PLAIN, folds=2, **run)
    assert held_out.z.isel(draw=0).count() == ds.z.size


def test_a_site_with_no_data_and_no_height_stops_no_other():
    ds = stations().assign(depth=("site", [np.nan, 1, 2, 3, 4, 5]))
    fit = fitted(
        ds.assign(z=ds.z.where(ds.site > 0)),
        model=stb.GP(vertical="depth", site_effect=False),
        priors=KNOWN | {"vertical_scale": 20},
    )
    with pytest.warns(UserWarning, match="have no 'depth'"):
        assert fit.krige().estimate.count("time").values.tolist() == [0, 8, 8, 8, 8, 8]


def test_a_measurement_stands_although_a_table_has_no_row_for_it():
    ds = stations()
    rows = ds.to_dataframe().reset_index().iloc[1:]
    np.testing.assert_allclose(fitted(ds).predict(rows, keep_observed=True, draws=1).z[0], ds.z)


def test_a_simulation_leaves_a_gap_that_has_no_covariates():
    ds = with_gap(0)
    run = {"parameters": {"beta": 0, **FIELD}, "family": "poisson", "seed": 1}
    expected = elsewhere(with_gap(20).stbayes.simulate("z ~ offset(log(effort))", PLAIN, **run).z)
    xr.testing.assert_equal(ds.stbayes.simulate("z ~ offset(log(effort))", PLAIN, **run).z, expected.fillna(0))
    with pytest.warns(UserWarning, match="they stay gaps"):
        xr.testing.assert_equal(with_gap(np.nan).stbayes.simulate("z ~ offset(log(effort))", PLAIN, **run).z, expected)
    with pytest.raises(ValueError, match="offset fails at site 2"):
        ds.drop_vars("z").stbayes.simulate("z ~ offset(log(effort))", PLAIN, **run)


@pytest.fixture(scope="module")
def pair():
    """The first two sites measure neither `z` nor its covariate."""
    whole = stations().assign(w=lambda ds: ds.z.roll(time=1))
    ds = whole.assign(z=whole.z.where(whole.site > 1), a=whole.a.where(whole.site > 1))
    return whole, ds, fitted(ds, ["z ~ a", "w ~ 1"], priors=KNOWN | {"correlation": 0.5, "nugget_correlation": 0.5})


@pytest.mark.parametrize("is_explicit", [False, True])
def test_one_responses_missing_covariate_blanks_that_response_alone(pair, is_explicit):
    whole, ds, fit = pair
    aggregate = {"mean": "mean", "both": stb.aggregates.count_above({"z": 5, "w": 5})}

    def results(target):
        drawn = fit.predict(target, aggregate=aggregate, keep_draws=True, keep_observed=True, seed=1)
        kriged, trend = fit.krige(target).estimate, fit.components(target, seed=1).trend
        for name in "zw":
            drawn[f"{name}_kriged"], drawn[f"{name}_trend"] = (
                each.sel(response=name, drop=True) for each in (kriged, trend)
            )
        return drawn

    with pytest.warns(UserWarning, match=f"{NAN_THERE}. 'a' is missing at site 0"):
        partial = results(ds if is_explicit else None)
    for name, expected in results(whole).items():
        xr.testing.assert_allclose(partial[name], expected if name[0] == "w" else expected.where(ds.site > 1))


def test_each_response_is_averaged_over_the_cells_that_have_its_covariates(pair):
    fit, cells = pair[2], grid().rename(g="a")
    options = {"regions": geopandas.GeoSeries([shapely.box(0, 0, 20, 99), shapely.box(30, 0, 99, 99)]), "seed": 1}
    whole, partial = (fit.predict(target, **options) for target in (cells, cells.where(cells.x > 0)))
    xr.testing.assert_allclose(partial.w, whole.w)
    xr.testing.assert_allclose(partial.z, whole.z.where(whole.region == 1))

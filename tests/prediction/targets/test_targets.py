"""Whatever a target supplies is used, or is named in a warning or an error."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstbayes as stb
from tests.advice.following import KNOWN, fitted, grid, stations

SEPARABLE, WITH_RHO = stb.Separable(site_effect=False), {**KNOWN, "rho": 0.5}
HOMES = pd.DataFrame({"x": [20.0, 60], "y": [30.0, 70]})


def read_by(time, **columns):
    """Return a fit to a table whose times are in these `columns`, each a function of the dates."""
    rows = stations().to_dataframe().reset_index()
    rows = rows.assign(**{name: make(rows.time.dt) for name, make in columns.items()}).drop(columns="time")
    return fitted(stb.from_dataframe(rows, site="site", time=time), "z ~ 1", SEPARABLE, priors=WITH_RHO)


@pytest.fixture(scope="module")
def surveys():
    return read_by("survey", survey=lambda dates: 2010 + dates.day)


@pytest.mark.parametrize("method", ["krige", "components"])
def test_an_offset_that_is_left_out_under_normal_errors_is_named(method):
    fit = fitted(stations(), "z ~ offset(a)")
    with pytest.warns(UserWarning, match=r"lacks \['a'\], so the result leaves the offset out"):
        result = getattr(fit, method)(grid())
    assert result.trend.long_name.endswith("without a")


@pytest.mark.parametrize("offset", ["warmth", "0.1 * x"])
def test_an_offset_that_the_fit_can_supply_is_not_left_out(offset):
    ds = stations().assign(warmth=lambda ds: ds.a.mean("site"))
    fit, bare = fitted(ds, f"z ~ offset({offset})"), ds.drop_vars(ds.data_vars)
    xr.testing.assert_allclose(fit.krige(bare), fit.krige(ds))


def test_an_offset_with_draws_of_its_own_is_refused_and_not_dropped():
    ds = stations()
    with pytest.raises(ValueError, match="'a' has the dim 'draw'"):
        fitted(ds, "z ~ offset(a)").krige(ds.assign(a=ds.a.expand_dims(draw=2)))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("z ~ offset(a)", {}),
        ("z ~ 1", {"error": "n"}),
        ("z ~ 1", {"nugget": "~ n", "priors": {"log_nugget": [-2, 0.3]}}),
        ("wins ~ 1", {"family": "binomial", "trials": "n"}),
    ],
    ids=["offset", "error", "nugget", "trials"],
)
def test_ar_forecasts_need_only_the_means_covariates_at_earlier_steps(formula, options):
    ds = stations(6, 12).assign(n=lambda ds: 1.0 + (ds.a > 0), wins=lambda ds: 1.0 * (ds.z > 6))
    known = {"sill": 1, "decay": 0.03, "rho": 0.5, "initial_sill": 1}
    known |= options.get("priors", {} if "family" in options else {"nugget": 0.1})
    fit = fitted(ds.isel(time=slice(8)), formula, stb.AR(site_effect=False), **options | {"priors": known})
    later = {"time": [11, 8, 3]}
    for predict in (fit.krige, lambda target: fit.predict(target, seed=1)):
        xr.testing.assert_allclose(predict(ds.isel(later)), predict(ds).isel(later))


def test_a_place_at_another_height_is_not_the_fitted_site_of_its_label():
    ds = stations().assign(depth=("site", np.arange(6.0) / 3))
    known = {**KNOWN, "vertical_scale": 20, "site_sill": 1, "site_decay": 0.03, "site_nugget": 1}
    fit = fitted(ds, model=stb.GP(vertical="depth", site_effect=True), priors=known)
    deeper = ds.assign(depth=ds.depth + 1)
    np.testing.assert_allclose(
        fit.krige(deeper).estimate, fit.krige(deeper.assign_coords(site=list("abcdef"))).estimate
    )
    xr.testing.assert_allclose(fit.krige(ds.assign(depth=ds.depth.astype("float32"))), fit.krige())
    with pytest.raises(ValueError, match="no place in the target"):
        fit.predict(deeper, keep_observed=True)


def test_a_tables_times_are_read_from_the_column_that_the_datas_were_in(surveys, tmp_path):
    expected = surveys.krige(HOMES.assign(time=[2020, 2012]))
    xr.testing.assert_equal(surveys.krige(HOMES.assign(Survey=[2020, 2012])), expected)
    xr.testing.assert_equal(surveys.krige(HOMES.assign(survey=[2020, 2012]).to_xarray()), expected)
    xr.testing.assert_equal(surveys.krige(HOMES.assign(survey=2011, time=[2020, 2012])), expected)
    surveys.to_zarr(tmp_path / "fit.zarr")
    xr.testing.assert_allclose(stb.open_fit(tmp_path / "fit.zarr").krige(HOMES.assign(survey=[2020, 2012])), expected)


def test_a_grids_times_are_read_from_the_variable_of_that_name(surveys):
    expected = surveys.krige(grid().assign_coords(time=[2012, 2020])).estimate
    np.testing.assert_allclose(surveys.krige(grid().expand_dims(survey=[2012, 2020])).estimate, expected)
    np.testing.assert_allclose(surveys.krige(grid().assign(survey=2020)).estimate, expected[1])


def test_times_in_several_columns_are_put_together_as_the_datas_were():
    fit = read_by(["date", "hour"], date=lambda dates: "2020-03-01", hour=lambda dates: dates.day)
    expected = fit.krige(HOMES.assign(time=pd.Timestamp("2020-03-01 09:00")))
    for date in ("2020-03-01", pd.Timestamp("2020-03-01"), pd.Timestamp("2020-03-01 09:00")):
        xr.testing.assert_equal(fit.krige(HOMES.assign(date=date, hour=9)), expected)


@pytest.mark.parametrize(
    "target",
    [
        HOMES.assign(year=2020),
        HOMES.assign(visited="2020-01-03"),
        HOMES.assign(when=pd.Period("2020-01-03")),
        HOMES.assign(segment=1),
        grid().assign_coords(segment=1),
        grid().assign(when=np.datetime64("2020-01-03")),
        grid().expand_dims(month=[1, 2]),
    ],
    ids=range(7),
)
def test_other_variables_that_plainly_hold_times_are_named(target):
    fit = fitted(stations().stbayes.segment(np.arange(8) // 4), "z ~ 1")
    with pytest.warns(UserWarning, match="may hold times, but are not read as such"):
        assert fit.krige(target).date.size == 8


def test_hours_beside_the_dates_are_named():
    fit = fitted(stations().assign_coords(time=pd.date_range("2020-01-01", periods=8, freq="h")), "z ~ 1")
    with pytest.warns(UserWarning, match="'hour' is not read"):
        fit.krige(HOMES.assign(date="2020-01-01", hour=5))


def test_a_tables_segments_restart_the_process_and_are_not_pooled_in_silence():
    ds = stations().stbayes.segment(1 + np.arange(8) // 4)
    fit = fitted(ds, "z ~ 1", SEPARABLE, priors=WITH_RHO | {"beta": 5.0})
    rows = pd.DataFrame({"x": 20.0, "y": 30.0, "time": pd.to_datetime(["2020-01-08", "2020-01-09"]), "segment": [2, 3]})
    assert fit.krige(rows).estimate.values[0, 1] == pytest.approx(5)
    assert fit.krige(rows.assign(segment=2)).estimate.values[0, 1] != pytest.approx(5)
    for pool in (lambda: fit.predict(rows, aggregate="max"), lambda: fit.krige(rows, average="time")):
        with pytest.warns(UserWarning, match="span 2 of its own segments"):
            pool()


def test_an_inside_that_masks_nothing_is_named():
    with pytest.warns(UserWarning, match="'inside' is not a coordinate of booleans"):
        fitted(stations(), "z ~ 1").krige(grid().assign(inside=grid().x > 0))


@pytest.mark.parametrize("masked", [False, True], ids=["on time", "copied to each site"])
def test_a_covariate_of_time_alone_is_no_instrument_to_choose(masked):
    ds = stations().assign(weekend=lambda ds: ds.time.dt.dayofweek > 4)
    ds["weekend"] = ds.weekend.astype(str).where(ds.site > -1) if masked else ds.weekend
    fit = fitted(ds, "z ~ weekend", nugget="~ weekend", priors={"sill": 1, "decay": 0.03, "log_nugget": [0, 1]})
    xr.testing.assert_allclose(fit.krige(ds.drop_vars("weekend")), fit.krige(ds))
    with pytest.raises(ValueError, match="lacks 'weekend'"):
        fit.krige(HOMES.assign(time="2020-01-11"))


def test_a_column_that_names_fitted_sites_gives_the_labels_under_any_name():
    ds = stations().assign_coords(site=list("ABCDEF"))
    priors = {**KNOWN, "site_sill": 0.1, "site_decay": 0.1, "site_nugget": 1.0}
    fit = fitted(ds, "z ~ 1", stb.GP(), priors=priors)
    wells = pd.DataFrame({"x": ds.x[[4, 1]], "y": ds.y[[4, 1]], "kind": "A", "well": ["E", "B"]})
    np.testing.assert_allclose(fit.krige(wells).estimate, fit.krige().estimate.sel(site=["E", "B"]))


def test_classical_kriging_reads_a_tables_times_as_the_datas_were():
    rows = stations().to_dataframe().reset_index()
    ds = stb.from_dataframe(
        rows.assign(time=None, year=2010 + rows.time.dt.day).dropna(axis=1), site="site", time="year"
    )
    by_name, usual = (
        ds.stbayes.krige("z", HOMES.assign(**{name: 2013}), parameters=KNOWN) for name in ("year", "time")
    )
    xr.testing.assert_equal(by_name, usual)


def test_knots_with_no_crs_are_converted_to_the_sites_units():
    ds = stations()
    ds.x.attrs["units"] = ds.y.attrs["units"] = "km"
    metres = {"x": ("site", [2e4, 8e4], {"units": "m"}), "y": ("site", [3e4, 6e4], {"units": "m"})}
    model = stb.GPP(xr.Dataset(coords=metres), site_effect=False)
    fit = fitted(ds, model=model, priors={**WITH_RHO, "initial_sill": 1.0})
    np.testing.assert_allclose(fit.model.knots, [[20, 30], [80, 60]])

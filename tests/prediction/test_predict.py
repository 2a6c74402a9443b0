import dask
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
import xarray as xr

import xstbayes as stb
from tests.helpers import quick_fit
from xstbayes.spatial.crs import places, read_crs, with_crs


def never(*_, **__):
    pytest.fail("something was computed")


def test_building_a_prediction_computes_nothing(ozone_fit, weather):
    with dask.config.set(scheduler=never):
        lazy = ozone_fit.predict(weather.chunk(lat=3), aggregate="mean", keep_draws=True, joint=True)
        assert ozone_fit.krige(weather.chunk(lat=3)).estimate.chunks
    assert lazy.ozone.dims == ("draw", "time", "lat", "lon")
    assert lazy["mean"].chunks


def test_a_drawn_seed_is_recorded(ozone_fit):
    first = ozone_fit.predict()
    xr.testing.assert_equal(first, ozone_fit.predict(seed=first.attrs["seed"]))
    assert not first.equals(ozone_fit.predict())


def test_aggregates_are_those_of_the_draws_over_each_of_the_targets_segments(ozone_fit, weather):
    chosen = {
        "sum": "sum",
        "fourth": stb.aggregates.nth_highest(4),
        "high": stb.aggregates.count_above(55),
        "own": lambda values, axis: np.ptp(values, axis=axis),
    }
    found = ozone_fit.predict(
        weather.stbayes.segment(np.arange(22) // 15), aggregate=chosen, keep_draws=True, seed=1
    ).compute()
    draws = found.ozone
    xr.testing.assert_allclose(found["sum"], draws.sum("time"))
    xr.testing.assert_allclose(found.own, draws.max("time") - draws.min("time"))
    assert (found.high == (draws > 55).sum("time")).all()
    assert ((draws > found.fourth).sum("time") == 3).all()
    # The segments only group the steps: the draws run on from one into the next.
    np.testing.assert_allclose(found[["ozone"]].stbayes.flatten().ozone, ozone_fit.predict(weather, seed=1).ozone)
    assert "ozone" not in ozone_fit.predict(weather, aggregate="mean")


def test_the_order_of_dims_places_and_times_is_kept_and_changes_nothing(ozone_fit, weather):
    turned = weather.isel(lat=slice(None, None, -1), time=slice(None, None, -1)).transpose("lon", "time", "lat")
    turned = turned.assign_coords(lon=turned.lon % 360)
    found, expected = (ozone_fit.krige(each).estimate for each in (turned, weather))
    assert (found.lat.values == turned.lat.values).all()
    np.testing.assert_allclose(found[::-1, ::-1], expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Use `@` matmul")  # from rioxarray
def test_a_grid_in_another_crs_keeps_it_and_is_placed_by_it(ozone, tmp_path):
    import pyproj
    import rioxarray  # noqa: F401

    fit = quick_fit(ozone, "ozone ~ 1")
    cells = stb.grid(ozone, shape=(4, 3), crs="EPSG:32618")
    x, y = np.meshgrid(cells.x, cells.y)
    lon, lat = pyproj.Transformer.from_crs(32618, 4326, always_xy=True).transform(x, y)
    curved = xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})
    found = fit.predict(cells, aggregate="mean", keep_draws=True, seed=1)
    np.testing.assert_allclose(found["mean"], fit.predict(curved, aggregate="mean", seed=1)["mean"], rtol=1e-7)
    found.to_netcdf(tmp_path / "maps.nc")
    with xr.open_dataset(tmp_path / "maps.nc", decode_coords="all") as read:
        assert read["mean"].rio.crs.to_epsg() == read_crs(found).to_epsg() == 32618
        assert read["mean"].rio.transform() == cells.rio.transform()
        assert read["mean"].units == "ppb"


def test_a_target_is_a_fitted_site_only_if_label_and_position_both_match(ozone_fit, ozone):
    def spread(target):
        return ozone_fit.krige(target, latent=True).variance.mean(["segment", "time"]).values

    own = ozone.isel(site=[0, 1])
    assert (spread(own.assign_coords(site=["new", "other"])) > spread(own) * 1.05).all()
    np.testing.assert_allclose(
        spread(own.assign_coords(site=["S02", "S01"])), spread(own.assign_coords(site=["a", "b"]))
    )
    np.testing.assert_allclose(spread(own.assign_coords(lon=own.lon.astype("float32"))), spread(own))


def test_cells_with_no_covariates_or_outside_the_polygon_are_nan_and_leave_the_rest(ozone_fit, weather):
    land = (weather.lat > 42) & (weather.lon < -74)
    whole = ozone_fit.predict(weather, aggregate="mean", seed=1)["mean"]
    for target in (weather.where(land), weather.assign_coords(inside=land)):
        found = ozone_fit.predict(target, aggregate="mean", seed=1, chunks={"lat": 1})["mean"]
        np.testing.assert_allclose(found, whole.where(land))


def test_a_covariate_of_time_alone_is_taken_from_the_fit(ozone):
    ds = ozone.assign(warmth=ozone.tmax.mean("site"))
    fit, bare = quick_fit(ds, "ozone ~ warmth"), ds.drop_vars(ds.data_vars)
    xr.testing.assert_allclose(fit.predict(bare, seed=1), fit.predict(ds, seed=1))


def with_hole(weather):
    weather = weather.copy(deep=True)
    weather.wind[3, 2, 1] = np.nan
    return weather


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda w: w.drop_vars("wind"), {}, "lacks 'wind'"),
        (with_hole, {}, "'wind' is missing .* 2024-07-04"),
        (lambda w: w * np.nan, {}, "No place"),
        (lambda w: w.assign(tmax=w.tmax.assign_attrs(units="K")), {}, "'degC' in the fit, but in 'K'"),
        (lambda w: w.assign_coords(time=w.time + pd.Timedelta("12h")), {}, "off the fit's steps"),
        (lambda w: w.isel(time=[0, 1, 1]), {}, "twice"),
        (lambda w: w.drop_vars("time"), {}, "no timestamps"),
        (lambda w: w.expand_dims(member=2), {}, "dim 'member'"),
        (lambda w: w.tmax.values, {}, "must be a Dataset"),
        (lambda w: w.isel(time=[0, 1]), {"aggregate": stb.aggregates.nth_highest(4)}, "at least 4"),
        (lambda w: w.isel(time=[0, 2, 3]), {"aggregate": stb.aggregates.max_running_mean(2)}, "consecutive"),
        (lambda w: w, {"aggregate": {"lat": "mean"}}, "is taken"),
        (lambda w: w, {"keep_draws": False}, "nothing to return"),
        (lambda w: w, {"weights": "tmax"}, "only applies with regions"),
        (lambda w: w, {"chunks": {"cell": 3}}, "names the dim 'cell'"),
    ],
)
def test_a_bad_target_is_refused_when_the_prediction_is_built(ozone_fit, weather, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ozone_fit.predict(change(weather), **options)


def test_models_refuse_targets_that_they_cannot_reach(ozone, weather):
    with pytest.raises(ValueError, match=r"every step from the segment's start.*Separable"):
        quick_fit(ozone, "ozone ~ tmax", "ar").predict(weather.isel(time=slice(5, None)))
    with pytest.raises(ValueError, match="only runs forward"):
        quick_fit(ozone.isel(time=slice(3, None)), "ozone ~ tmax", "gpp").predict(weather)
    with pytest.raises(ValueError, match=r"outside the mesh.*offset"):
        quick_fit(ozone, "ozone ~ 1", stb.SPDE(stb.mesh(ozone, offset=5))).predict(
            stb.grid((-82, 41, -73, 45), shape=3, crs=4326)
        )
    kinds = ozone.assign(kind=("site", ["a", "b"] * 6))
    with pytest.raises(ValueError, match=r"has not seen: \['c'\]"):
        quick_fit(kinds, "ozone ~ kind").predict(kinds.assign(kind="c"))


def test_likely_mistakes_are_warned_of(ozone, ozone_fit, weather):
    swapped = with_crs(
        xr.Dataset({"tmax": 25.0, "wind": 3.0}, {"lon": ("site", [43.0]), "lat": ("site", [-76.0])}), 4326
    )
    with pytest.warns(UserWarning, match="far from every site"):
        ozone_fit.predict(swapped)
    with pytest.warns(UserWarning, match="span 2 of the fit's segments"):
        quick_fit(ozone.stbayes.segment(np.arange(20) // 10), "ozone ~ tmax").predict(weather, aggregate="max")


def test_tasks_keep_blas_to_one_thread_and_leave_it_as_it_was(ozone_fit, weather):
    def threads():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    def count(values, axis):
        return np.full(len(values), max(threads(), default=1))

    with threadpoolctl.threadpool_limits(2):
        before = threads()
        assert ozone_fit.predict(weather, aggregate=count, draws=8)["count"].max() == 1
        assert threads() == before


def test_a_position_in_the_formula_means_what_it_did_in_the_fit(ozone):
    cells, fit = stb.grid(ozone, shape=3), quick_fit(ozone, "ozone ~ lon + lat")
    expected, beta = fit.krige(cells).trend, fit.krige().trend.isel(time=0, segment=0)
    plane = np.linalg.lstsq(np.column_stack([np.ones(12), ozone.lon, ozone.lat]), beta)[0]
    np.testing.assert_allclose(expected[0, 0], plane[0] + plane[2] * cells.lat + plane[1] * cells.lon)
    other = cells.assign_coords(lon=cells.lon % 360).rename(lat="latitude", lon="longitude")
    np.testing.assert_allclose(fit.krige(other).trend, expected)

    def projected(crs):
        xy = places(ozone).to(crs).xy
        return with_crs(ozone.drop_vars(["lon", "lat"]).assign_coords(x=("site", xy[:, 0]), y=("site", xy[:, 1])), crs)

    fit = quick_fit(projected(32618), "ozone ~ x + y")
    for target in (projected(5070), ozone):
        np.testing.assert_allclose(fit.krige(target).trend, fit.krige().trend)


def test_the_segment_in_a_formula_is_the_fits_however_the_target_is_split(ozone, weather):
    fit = quick_fit(ozone.stbayes.segment(2001 + np.arange(20) // 7), "ozone ~ segment")
    np.testing.assert_allclose(fit.krige(ozone).trend[:, 0], fit.krige().stbayes.flatten().trend)
    with pytest.raises(ValueError, match="no value beyond the fitted times"):
        fit.predict(weather)


def test_places_with_no_labels_are_the_fitted_sites_at_their_positions(ozone, ozone_fit):
    shuffled = ozone.isel(site=[4, 0, 7])
    labelled, unlabelled = (ozone_fit.krige(each) for each in (shuffled, shuffled.drop_vars("site")))
    np.testing.assert_allclose(unlabelled.estimate, labelled.estimate)
    renamed = ozone_fit.krige(shuffled.assign_coords(site=["a", "b", "c"]))
    assert (renamed.variance.values > labelled.variance.values).all()

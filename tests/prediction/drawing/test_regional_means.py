import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr

import xstbayes as stb
from tests.helpers import network, quick_fit


@pytest.fixture
def halves():
    shapes = [shapely.box(-79, 41, -73, 43), shapely.box(-79, 43, -73, 45)]
    return geopandas.GeoDataFrame({"code": [7, 8]}, ["south", "north"], geometry=shapes, crs=4326)


def test_a_region_is_the_weighted_mean_of_joint_draws_and_aggregates_follow_it(ozone_fit, weather, halves):
    target = weather.assign(people=(weather.lon + 80) * (weather.lat - 40))
    options = {"draws": 10, "seed": 1}
    found = ozone_fit.predict(
        target, regions=halves, weights="people", aggregate="max", keep_draws=True, chunks={"lat": 3}, **options
    )
    cells = ozone_fit.predict(target, joint=True, **options).ozone
    for name, side in (("south", cells.lat < 43), ("north", cells.lat > 43)):
        expected = cells.weighted(target.people * np.cos(np.radians(cells.lat)) * side).mean(["lat", "lon"])
        np.testing.assert_allclose(found.ozone.sel(region=name), expected, rtol=1e-4)
    xr.testing.assert_allclose(found["max"], found.ozone.max("time"))


def test_regions_go_to_zarr_and_back_to_their_polygons(ozone_fit, weather, halves, tmp_path):
    projected = halves.to_crs(32618)
    ozone_fit.predict(weather, regions=projected, aggregate="mean", store=tmp_path / "regions.zarr")
    frame = xr.open_zarr(tmp_path / "regions.zarr").mean("draw").stbayes.to_geodataframe()
    assert frame.crs == projected.crs
    assert frame.geometry.values.geom_equals(projected.geometry.values).all()
    assert frame["mean"].iloc[0] > frame["mean"].iloc[1]  # the south is warmer


def test_a_region_with_nothing_in_it_is_named(ozone_fit, weather, halves):
    with pytest.raises(ValueError, match="'north'"):
        ozone_fit.predict(weather.assign_coords(inside=weather.lat < 43), regions=halves)
    with pytest.raises(ValueError, match="'north' has no cell with covariates"):
        ozone_fit.predict(weather.where(weather.lat < 43), regions=halves).compute()


@pytest.mark.slow
def test_intervals_for_regional_means_cover_the_truth():
    """Each day of a GP is a simulation of its own. The cells are too many for an exact factor."""
    cells, stations = stb.grid((0, 0, 100, 100), shape=24), network(15, 250).drop_vars("a")
    points = cells.stack(site=["y", "x"]).reset_index("site").assign_coords(site=np.arange(576) + 15)
    model, truth = stb.GP(site_effect=False), {"beta": 0, "nugget": 0.05, "sill": 1.0, "decay": 0.04}
    world = xr.concat([stations, points.assign_coords(time=stations.time)], "site")
    world = world.stbayes.simulate("z ~ 1", model, parameters=truth, seed=1, latent=True)
    fit = quick_fit(world.isel(site=slice(15)), "z ~ 1", model, method="laplace", draws=300)
    corners = [(x, y) for y in (0, 50) for x in (0, 50)]
    regions = geopandas.GeoDataFrame(geometry=[shapely.box(x, y, x + 50, y + 50) for x, y in corners])
    low, high = (
        fit.predict(cells, regions=regions, latent=True, seed=1).z.compute().quantile([0.025, 0.975], "draw").values
    )
    means = world.latent.values[15:].reshape(2, 12, 2, 12, -1).mean(axis=(1, 3)).reshape(4, -1)
    print(np.mean((low <= means) & (means <= high)))
    assert 0.92 <= np.mean((low <= means) & (means <= high)) <= 0.98

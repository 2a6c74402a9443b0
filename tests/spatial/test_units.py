"""The same places give the same answer in any unit."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import xstbayes as stb
from tests.advice.following import KNOWN, fitted, grid, stations
from xstbayes.spatial.cells import GridCells
from xstbayes.spatial.crs import places, with_crs

HEIGHT = 35_786_023.0
CONIC = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": 43.0,
    "latitude_of_projection_origin": 43.0,
    "longitude_of_central_meridian": -76.0,
}
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": HEIGHT,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
}
DS = stations().rename(x="lon", y="lat").pipe(lambda ds: ds.assign_coords(lon=ds.lon / 50 - 76, lat=ds.lat / 50 + 42))


def projected(mapping, units, metres):
    offsets = {"false_easting": 4e5, "false_northing": 2e5}
    x, y = pyproj.Transformer.from_crs(4326, pyproj.CRS.from_cf(mapping | offsets), always_xy=True).transform(
        DS.lon, DS.lat
    )
    coords = {name: ("site", values / metres, {"units": units}) for name, values in {"x": x, "y": y}.items()}
    own = {key: value / metres for key, value in offsets.items()}
    return DS.drop_vars(["lon", "lat"]).assign_coords(**coords, crs=((), 0, mapping | own))


@pytest.mark.parametrize(
    ("mapping", "units", "metres"),
    [
        (CONIC, "km", 1000),
        (CONIC, "100 km", 1e5),
        (CONIC, "feet", 0.3048),
        (CONIC, "US_survey_foot", 1200 / 3937),
        (SATELLITE, "rad", HEIGHT),
        (SATELLITE, "microradian", HEIGHT / 1e6),
    ],
)
def test_positions_and_false_origins_follow_their_unit(mapping, units, metres):
    target, fit = projected(mapping, units, metres), fitted(DS)
    kriged = fit.krige(target)
    np.testing.assert_allclose(kriged.estimate, fit.krige(DS).estimate, rtol=1e-6)
    assert kriged.x.units == units
    assert kriged.spatial_ref.false_easting == pytest.approx(4e5 / metres)
    for ds in (kriged, stb.from_dataset(target), fitted(target).data):
        np.testing.assert_allclose(places(ds).to(4326).xy, places(DS).xy, atol=1e-7)


@pytest.mark.parametrize("units", ["furlong", "degrees", "rad"])
def test_a_unit_that_cannot_be_converted_is_refused(units):
    with pytest.raises(ValueError, match=f"'x' is in '{units}'"):
        fitted(DS).predict(projected(CONIC, units, 1))


def test_metres_on_a_crs_in_feet_and_radians_on_the_sphere():
    feet = places(DS).to(2261).xy
    coords = {name: ("site", each * 1200 / 3937, {"units": "m"}) for name, each in zip("xy", feet.T, strict=True)}
    np.testing.assert_allclose(places(stb.from_dataset(xr.Dataset(coords=coords), crs=2261)).xy, feet)
    radians = DS.assign_coords({name: np.radians(DS[name]).assign_attrs(units="radians") for name in ("lon", "lat")})
    np.testing.assert_allclose(fitted(radians, "z ~ lat").krige(DS).estimate, fitted(DS, "z ~ lat").krige().estimate)


def test_positions_with_no_crs_are_matched_by_their_units():
    def scaled(ds, units, factor):
        return ds.assign_coords({name: (ds[name] * factor).assign_attrs(units=units) for name in "xy"})

    ds, cells = scaled(stations(), "km", 1), grid().assign(g=lambda each: each.g * each.x)
    for call in (
        lambda target: fitted(ds, "z ~ x").krige(target).estimate,
        lambda target: ds.stbayes.krige("z", target, parameters=KNOWN).estimate,
        lambda target: ds.stbayes.colocate(target, "bilinear").g,
    ):
        np.testing.assert_allclose(call(scaled(cells, "m", 1000)), call(cells))


def test_y_follows_the_units_of_x_where_there_is_no_crs():
    ds = stations()
    mixed = ds.assign_coords(x=ds.x.assign_attrs(units="km"), y=(1000 * ds.y).assign_attrs(units="m"))
    expected = fitted(ds, "z ~ y").krige(grid()).estimate.squeeze()
    for data in (mixed, stb.from_dataset(mixed)):
        np.testing.assert_allclose(fitted(data, "z ~ y").krige(grid()).estimate.squeeze(), expected)


@pytest.mark.parametrize(
    ("units", "per_degree"),
    [("radians_east", np.pi / 180), ("arcsec", 3600), ("gon", 1 / 0.9), ("microdegrees", 1e6), ("°", 1), ("Grad", 1)],
)
def test_longitude_and_latitude_follow_their_unit_of_angle(units, per_degree):
    scaled = DS.assign_coords({name: (DS[name] * per_degree).assign_attrs(units=units) for name in ("lon", "lat")})
    for ds in (scaled, stb.from_dataset(scaled), fitted(DS).krige(scaled)):
        np.testing.assert_allclose(places(ds).xy, places(DS).xy)


def test_an_unknown_angle_is_taken_for_degrees_aloud():
    with pytest.warns(UserWarning, match="'lon' is in 'DDMM', which is no known angle"):
        ds = stb.from_dataset(DS.assign_coords(lon=DS.lon.assign_attrs(units="DDMM")))
    np.testing.assert_array_equal(ds.lon, DS.lon)


@pytest.mark.parametrize(("units", "feet"), [("ft", 1e6), ("US survey feet", 1_000_002)])
def test_a_plain_foot_is_that_of_the_crs_and_a_named_one_is_converted(units, feet):
    ds = xr.Dataset(coords={name: ("site", [1e6], {"units": units}) for name in "xy"})
    arizona = 2222  # in international feet
    np.testing.assert_allclose(places(with_crs(ds, arizona)).xy, feet, atol=1e-3, rtol=0)


def test_a_grid_made_from_sites_follows_their_units():
    ds = xr.Dataset(coords={name: ("site", [400.0, 600.0], {"units": "km"}) for name in "xy"})
    assert stb.grid(ds, shape=2, crs=32618).x.values.tolist() == [450_000, 550_000]
    assert stb.grid(ds, shape=2).x.units == "km"


@pytest.mark.parametrize("read", [lambda ds: ds, stb.from_dataset])
def test_the_bounds_of_cells_follow_their_unit(read):
    edges = np.array([[400.0, 410], [410, 500]])
    coords = {name: (name, edges.mean(axis=1), {"units": "km", "bounds": f"{name}_bnds"}) for name in "xy"}
    cells = xr.Dataset({f"{name}_bnds": ((name, "nv"), edges) for name in "xy"}, coords)
    for axis in GridCells.read(read(with_crs(cells, 32618))).axes:
        np.testing.assert_allclose(axis.limits, 1000 * edges)

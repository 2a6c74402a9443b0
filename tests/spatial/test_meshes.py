import pickle

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special
from scipy.sparse.linalg import spsolve
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist, pdist

import xstbayes as stb
from xstbayes.spatial.distance import Metric
from xstbayes.spatial.meshes import Mesh, mesh

SITES = np.random.default_rng(0).uniform(0, 100, (40, 2))


def sides(built):
    corners = built.vertices[built.triangles]
    following = np.roll(corners, -1, axis=1)
    return (corners + following) / 2, np.linalg.norm(following - corners, axis=2)


def least_angle(built):
    a, b, c = np.sort(sides(built)[1], axis=1).T
    return np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c))).min()


def test_spde_covariance_tends_to_the_matern():
    kappa, errors = 0.1, []
    points = np.column_stack([np.linspace(30, 70, 9), np.linspace(45, 55, 9)])
    u = np.maximum(kappa * cdist(points, points), 1e-12)
    for edge in (8, 4, 2, 1):
        built = mesh(shapely.box(20, 30, 80, 70), max_edge=(edge, 4 * edge), offset=50)
        mass, stiffness = built.matrices()
        operator = kappa**2 * sparse.diags_array(mass) + stiffness
        precision = operator @ sparse.diags_array(1 / mass) @ operator / (4 * np.pi * kappa**2)
        weights = built.project(points, None)
        covariance = weights @ spsolve(precision.tocsc(), weights.T.toarray())
        errors.append(np.abs(covariance - u * special.k1(u)).max())
    assert (np.diff(errors) < 0).all() and errors[-1] < 0.01


def test_matrices_integrate_linear_functions_exactly():
    built = mesh(SITES)
    (mass, stiffness), area = built.matrices(), ConvexHull(built.vertices).volume
    linear = built.vertices @ [3, 4] + 7
    assert_allclose([mass.sum(), linear @ stiffness @ linear], [area, 25 * area])


def test_edges_angles_cutoff_and_margin_are_as_asked():
    sites = np.vstack([SITES, SITES[:5] + 0.01, SITES[:5]])
    built = mesh(sites, max_edge=(6, 20), cutoff=0.5, offset=(5, 30))
    (middles, lengths), hull = sides(built), shapely.multipoints(sites).convex_hull
    assert lengths[shapely.contains_xy(hull.buffer(4.8), *middles.T).T].max() <= 6.0001
    assert 12 < lengths.max() <= 20.0001
    assert least_angle(built) > 24.99
    assert pdist(built.vertices).min() > 0.1
    assert cdist(SITES, built.vertices).min(axis=1).max() < 0.02
    assert shapely.multipoints(built.vertices).convex_hull.contains(hull.buffer(34.8))


@pytest.mark.parametrize(("n", "least", "most"), [(2, 100, 500), (30, 200, 550), (3000, 2200, 3300)])
def test_the_default_size_follows_the_number_of_sites(n, least, most):
    built = mesh(np.random.default_rng(n).random((n, 2)))
    assert least < len(built.vertices) < most and least_angle(built) > 24.99


@pytest.mark.parametrize("sites", [SITES, np.indices((6, 5)).reshape(2, -1).T * 1.0])
def test_site_order_and_units_do_not_change_the_mesh(sites):
    built, other = mesh(sites), mesh(sites[::-1] * 1609.344 + 4e5)
    assert_array_equal(built.triangles, other.triangles)
    assert_allclose(built.vertices * 1609.344 + 4e5, other.vertices)
    assert_allclose(mesh(sites * 1000 + 4e5, crs=32618).vertices, built.vertices + 400)


@pytest.mark.parametrize(
    ("lon", "lat"), [([-4, 2, -1], [38, 40, 43]), ([178, -178, 179], [-17, -16, -20]), ([0, 120, 240], [-87, -88, -86])]
)
def test_longitudes_and_latitudes_are_projected_to_true_km(lon, lat):
    xy = np.column_stack([lon, lat])
    built = mesh(xr.Dataset(coords={"lon": ("site", lon), "lat": ("site", lat)}))
    flat = built.project(xy, 4326) @ built.vertices
    assert_allclose(cdist(flat, flat), Metric.choose(4326).among(xy), rtol=2e-3)
    assert_allclose(built.project(built.positions(4326), 4326).diagonal(), 1, atol=1e-6)


def test_a_polygon_is_meshed_finely_all_over():
    shape = geopandas.GeoSeries([shapely.box(0, 40, 3, 41), shapely.box(0, 41, 1, 43)], crs=4326)
    built = mesh(shape, max_edge=(20, 80), crs=25831)
    middles, lengths = sides(built)
    inside = shapely.contains_xy(shape.to_crs(25831).union_all(), *(1000 * middles).T).T
    assert built.crs.to_epsg() == 25831 and 15 < lengths[inside].max() <= 20.0001


def test_projection_weights_are_barycentric():
    built = mesh(np.vstack([SITES, SITES[:9] + 0.01]), cutoff=0)
    points = np.vstack([np.random.default_rng(1).uniform(-30, 130, (5000, 2)), built.vertices, SITES + 0.02])
    weights = built.project(points, None)
    assert weights.min() >= 0
    assert_allclose(weights.sum(axis=1), 1)
    assert_allclose(weights @ built.vertices, points, atol=1e-9)
    with pytest.raises(ValueError, match=r"1 of 2 positions lie outside.*\(900, 50\).*offset="):
        built.project(np.array([[50, 50], [900, 50]]), None)


@pytest.mark.parametrize("crs", [None, 4326])
def test_a_mesh_survives_zarr_and_pickle(tmp_path, crs):
    built = mesh(SITES / 20, crs=crs)
    built.to_dataset().to_zarr(tmp_path / "mesh", consolidated=False)
    assert Mesh.from_dataset(xr.open_zarr(tmp_path / "mesh", consolidated=False)) == built
    assert pickle.loads(pickle.dumps(built)) == built != mesh(SITES / 10, crs=crs)
    with pytest.raises(ValueError, match="damaged"):
        Mesh.from_dataset(built.to_dataset().isel(vertex=slice(9)))


def test_the_plot_spans_the_mesh():
    built = mesh(SITES)
    ax = built.plot(Figure().subplots())
    assert_allclose(ax.dataLim.get_points(), [built.vertices.min(axis=0), built.vertices.max(axis=0)])


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (SITES, {"max_edge": 0.001}, "more than 1,000,000"),
        (SITES, {"max_edge": 1e-30}, "more than 1,000,000"),
        (SITES, {"max_edge": (5, 5), "offset": 1e6}, "more than 1,000,000"),
        (SITES, {"max_edge": (20, 5)}, "shorter edge first"),
        (SITES, {"cutoff": -1}, "cutoff must"),
        (SITES[[0, 0]], {}, "one position"),
        (SITES.T, {}, "column_stack"),
        (shapely.LineString(SITES), {}, "all points or all polygons"),
        ([[0, 0], [120, 0], [-120, 0]], {"crs": 4326}, "mesh is flat"),
    ],
)
def test_impossible_meshes_are_refused(given, options, message):
    with pytest.raises(ValueError, match=message):
        mesh(given, **options)


SQUARE, HALVES = np.array([[0.0, 0], [2000, 0], [2000, 2000], [0, 2000]]), np.array([[0, 1, 2], [0, 3, 2]])


def test_a_mesh_that_was_made_elsewhere_is_taken_as_it_is():
    plain, projected = stb.mesh(SQUARE, triangles=HALVES), stb.mesh(SQUARE + 5e5, crs=32632, triangles=HALVES)
    np.testing.assert_array_equal(plain.vertices, SQUARE)
    assert (plain.matrices()[0].sum(), projected.matrices()[0].sum()) == pytest.approx((4e6, 4))
    np.testing.assert_allclose(projected.project([[501500, 500500]], 32632).toarray(), [[0.25, 0.5, 0.25, 0]])


@pytest.mark.parametrize(
    ("triangles", "message"),
    [
        (HALVES + 1, "subtract 1"),
        (HALVES[:1], "vertex 3 is in no triangle"),
        ([*HALVES, [0, 1, 1]], "triangle 2 has no area"),
        ([*HALVES, [2, 1, 0]], "given twice"),
        (HALVES.T, r"\(k, 3\) table"),
    ],
)
def test_triangles_that_make_no_mesh_are_refused(triangles, message):
    with pytest.raises(ValueError, match=message):
        stb.mesh(SQUARE, triangles=triangles)

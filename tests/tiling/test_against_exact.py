"""Tiles against the exact fit. At known hyperparameters, the exact moments have a closed form."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import xstbayes as stb
from tests.reference import networks
from tests.tiling.networks import DEFAULT, FIELD, SITES, simulated, split, tiled, two_fields
from xstbayes.inference.objective import Objective
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.specification import Specification
from xstbayes.tiling.cutting import Cutter
from xstbayes.tiling.pieces import Blocks
from xstbayes.tiling.pooling import PooledObjective

DRAWS = 400
PAIR = {**DEFAULT, "correlation": 0.6, "site_correlation": 0.3, "nugget_correlation": 0.4}
CASES = {
    "gp": ("z ~ a", stb.GP(covariance="matern"), {**FIELD, **SITES, "smoothness": 1.0}),
    "separable": (
        "z ~ a",
        stb.Separable(2, anisotropic=True),
        {**DEFAULT, "rho": [0.5, 0.2], "anisotropy": 2, "angle": 30},
    ),
    "ar": ("z ~ a", stb.AR(), {**DEFAULT, "initial_sill": 1.0}),
    "sum": ("z ~ a", *two_fields()),
    "varying": (
        "z ~ spatial(a) + dynamic(1, ar=1)",
        None,
        {**DEFAULT, "field_sill": 0.1, "field_decay": 0.03, "step_variance": 0.2, "step_rho": 0.5},
    ),
    "responses": (["z ~ a", "w ~ a"], None, PAIR),
}


def case(name, sites, steps):
    formula, model, known = CASES[name]
    truth = known | ({"initial_mean": 2.0} if name == "ar" else {})
    return simulated(sites, steps, formula, model, truth, beta=0.5), formula, model, known


def draws_of(fit, target, **options):
    """Return (draw, response, site, time) draws."""
    drawn = fit.predict(target, draws=DRAWS, seed=2, **options).compute(scheduler="synchronous")
    return drawn.to_dataarray("response").transpose("draw", "response", "site", "time")


def moments_of(fit, target, **options):
    moments = fit.krige(target, **options)[["estimate", "variance"]].compute(scheduler="synchronous")
    moments = moments if "response" in moments.dims else moments.expand_dims("response")
    return (moments[name].transpose("response", "site", "time").values for name in moments)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    "name", ["ar", *(pytest.param(name, marks=pytest.mark.slow) for name in CASES if name != "ar")]
)
def test_tiles_predict_and_forecast_as_the_exact_fit_does_at_new_sites_and_fitted_ones(name):
    ds, formula, model, known = case(name, 56, 8)
    training, _ = split(ds.isel(time=slice(6)), 6)
    target = ds.isel(site=slice(14))
    exact = training.stbayes.fit(formula, model, priors=known, draws=2, method="laplace", progress=False)
    fit = tiled(training, formula, model, priors=known, tiles=36)
    assert fit.tiles.sizes["tile"] == 4

    # The signal is the harder test, since no noise hides an error in it.
    mean, variance = moments_of(exact, target, latent=True)
    kriged_mean, kriged_variance = moments_of(fit, target, latent=True)
    assert rms((kriged_mean - mean) / np.sqrt(variance)) < 0.15
    assert rms(np.sqrt(kriged_variance / variance) - 1) < 0.05

    draws = draws_of(fit, target, latent=True).values
    # The allowance for the approximation is joined by the Monte Carlo error of a mean, and of a standard deviation.
    assert rms((draws.mean(axis=0) - mean) / np.sqrt(variance)) < np.hypot(0.15, DRAWS**-0.5)
    assert rms(draws.std(axis=0) / np.sqrt(variance) - 1) < np.hypot(0.05, (2 * DRAWS) ** -0.5)


@pytest.mark.slow
def test_joint_draws_share_their_weather_across_tiles_in_a_forecast_and_in_an_empty_step():
    ds = simulated(90, 6, known={**DEFAULT, "decay": 0.01})
    ds["z"][:, 2] = np.nan
    options = {"priors": {**DEFAULT, "decay": 0.01}, "seed": 1, "progress": False}
    training = ds.isel(time=slice(5))
    grid = stb.grid((0, 0, 100, 100), shape=7).assign(a=0.0).assign_coords(time=ds.time)

    def sds_of_the_mean(fit):
        draws = fit.predict(grid, joint=True, latent=True, draws=DRAWS, seed=2).z.compute(scheduler="synchronous")
        return draws.mean(["x", "y"]).std("draw").values

    exact = sds_of_the_mean(training.stbayes.fit("z ~ a", method="laplace", **options))
    assert exact[2] > 4 * exact[1]
    # Each standard deviation has a Monte Carlo error of 1 / √(2 draws), so their ratio has 1 / √draws.
    np.testing.assert_allclose(sds_of_the_mean(tiled(training, **options)), exact, rtol=4 * DRAWS**-0.5)


def test_the_pieces_follow_the_likelihood_of_a_long_range_where_the_blocks_alone_would_not():
    truth = {**networks.TRUTH, "decay": 0.0005}
    labelled = prepare_problem(
        networks.scattered(160, 40, truth, "gp"), Specification("z ~ 1", stb.GP(site_effect=False))
    )
    problem = labelled.problem
    cutter = Cutter(labelled, np.arange(160))
    pieces = Blocks.of(labelled.structure.metric.embed(labelled.places.xy), np.ones(160), 40).pieces(cutter)
    blocks = [piece for piece in pieces if piece.sign > 0 and piece.block >= 0]

    def curvature_along_the_ridge(objective):
        starts = ({"nugget": 0.01, "sill": 0.1 * factor, "decay": 0.0005 / factor} for factor in (1 / 1.2, 1, 1.2))
        below, middle, above = (
            objective.log_density(objective.require(problem.space.start(start))) for start in starts
        )
        return 2 * middle - below - above

    exact = curvature_along_the_ridge(Objective(problem, choose_solver(problem)))
    assert curvature_along_the_ridge(PooledObjective(problem, pieces)) == pytest.approx(exact, rel=0.25)
    assert curvature_along_the_ridge(PooledObjective(problem, blocks)) > 2 * exact


@pytest.fixture(scope="module")
def four_hundred():
    ds = networks.scattered(500, 12)
    ds["z"] = ds.z.where(np.random.default_rng(0).random(ds.z.shape) > 0.1)
    training, held_out = split(ds, 100)
    return training, held_out, training.stbayes.fit("z ~ 1", tiles=True, seed=1, progress=False)


@pytest.mark.slow
def test_on_a_stationary_network_tiles_keep_one_set_of_parameters_and_agree_with_the_exact_fit(four_hundred):
    training, held_out, fit = four_hundred
    exact = training.stbayes.fit("z ~ 1", tiles=False, seed=1, progress=False)
    assert exact.tiles is None
    for name in ("nugget", "sill"):
        assert fit.tiles[name].max() / fit.tiles[name].min() < 1.2

    (mean, variance), (tiled_mean, tiled_variance) = (moments_of(each, held_out) for each in (exact, fit))
    assert rms((tiled_mean - mean) / np.sqrt(variance)) < 0.15
    assert rms(np.sqrt(tiled_variance / variance) - 1) < 0.05
    exact_crps, crps = (
        float(stb.score(each.predict(held_out, draws=500, seed=1), held_out).crps) for each in (exact, fit)
    )
    assert crps == pytest.approx(exact_crps, rel=0.01)


@pytest.mark.slow
def test_a_map_has_no_seams_in_its_mean_or_in_a_joint_draw(four_hundred):
    training, _, fit = four_hundred
    grid = stb.grid((50, 50, 950, 950), shape=90).assign_coords(time=training.time[[5]])
    cells = np.stack(np.meshgrid(grid.x, grid.y), axis=-1)
    centres = np.column_stack([fit.tiles.x, fit.tiles.y])
    homes = np.linalg.norm(cells[:, :, None] - centres, axis=-1).argmin(axis=-1)
    crosses = np.diff(homes, axis=1) != 0
    assert crosses.sum() > 150
    for surface in (fit.krige(grid).estimate, fit.predict(grid, joint=True, latent=True, draws=8, seed=1).z):
        steps = abs(surface.isel(time=0).transpose(..., "y", "x").diff("x").values)
        at_borders, elsewhere = steps[..., crosses], steps[..., ~crosses]
        assert at_borders.mean() < elsewhere.mean() + 4 * elsewhere.std() / np.sqrt(crosses.sum())
        assert at_borders.max() < elsewhere.max()


@pytest.mark.slow
def test_intervals_for_the_mean_of_a_region_over_many_tiles_cover_their_truth():
    """The steps are independent, so each is a replicate. A quarter have no data, or data in the west alone."""
    steps, known = 400, {**FIELD, "decay": 0.02}
    grid = stb.grid((10, 10, 90, 90), shape=8)
    cells = np.stack(np.meshgrid(grid.x, grid.y), axis=-1).reshape(-1, 2)
    xy = np.vstack([np.random.default_rng(0).uniform(0, 100, (150, 2)), cells])
    world = networks.at_positions(xy, steps).stbayes.simulate(
        "z ~ 1", "gp", parameters={"beta": 1, **known}, seed=0, latent=True
    )
    stations = world[["z"]].isel(site=slice(150))
    turn = xr.DataArray(np.arange(steps) % 8, dims="time")
    fit = tiled(
        stations.where((turn > 1) | ((turn == 1) & (stations.x < 50))), "z ~ 1", stb.GP(site_effect=False), tiles=45
    )
    assert fit.tiles.sizes["tile"] == 10

    region = geopandas.GeoDataFrame(index=pd.Index(["all"]), geometry=[shapely.box(10, 10, 90, 90)])
    means = fit.predict(grid, regions=region, latent=True, draws=200, seed=1).z.isel(region=0).compute()
    low, high = means.quantile([0.025, 0.975], "draw").values
    truth = world.latent.isel(site=slice(150, None)).mean("site").values
    assert 0.92 <= np.mean((low < truth) & (truth < high)) <= 0.98

"""A tiled fit through the public API."""

import pickle

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xstbayes as stb
from tests.helpers import local_cluster, network
from tests.tiling.networks import CORRELATIONS, DEFAULT, FIELD, simulated, split, tiled
from xstbayes.inference.planning import FitOptions
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.specification import Specification
from xstbayes.tiling import adapting, choice, conditioning
from xstbayes.tiling.route import TiledRoute

PLAIN = stb.GP(site_effect=False)


@pytest.fixture(scope="module")
def ds():
    return simulated(70, 8)


@pytest.fixture(scope="module")
def fit(ds):
    return tiled(split(ds, 10)[0], tiles=40, priors={name: DEFAULT[name] for name in DEFAULT if "site" in name})


def test_a_tiled_fit_says_so_and_lists_its_tiles(fit):
    assert "tiled (4 tiles of about 40 sites)" in repr(fit)
    assert list(fit.summary().index) == ["beta[Intercept]", "beta[a]", "nugget", "sill", "decay", "range", "rho"]
    assert fit.tiles.home_sites.sum() == 60
    assert (fit.tiles.sites == 40).all()
    assert fit.tiles.beta.dims == ("tile", "term")
    assert set(zip(fit.tiles.x.values, fit.tiles.y.values, strict=True)) <= set(
        zip(fit.data.x.values, fit.data.y.values, strict=True)
    )
    assert 0 < fit.approximation_error < 0.15


def test_the_map_of_a_parameter_shows_each_tile(fit, ozone_fit):
    ax = fit.plot.tiles("beta[a]", ax=Figure().subplots())
    np.testing.assert_array_equal(ax.collections[0].get_array(), fit.tiles.beta.sel(term="a"))
    with pytest.raises(ValueError, match=r"have the parameters.*'nugget'"):
        fit.plot.tiles("nuget")
    assert ozone_fit.tiles is None
    with pytest.raises(ValueError, match="tiles=True"):
        ozone_fit.plot.tiles("nugget")


def test_a_stored_fit_has_no_fields_and_predicts_the_same(fit, ds, tmp_path):
    fit.to_zarr(tmp_path / "fit.zarr")
    opened = stb.open_fit(tmp_path / "fit.zarr")
    assert opened.to_datatree(log_likelihood=False)["latent/field"].size == 0
    xr.testing.assert_identical(opened.tiles, fit.tiles)
    xr.testing.assert_allclose(*(each.predict(ds, draws=5, seed=1).compute() for each in (fit, opened)))


def test_chunks_and_rounds_do_not_change_the_draws(fit, ds, monkeypatch):
    options = {"draws": 6, "seed": 1, "joint": True, "aggregate": "mean", "keep_draws": True}
    whole = fit.predict(ds, chunks={"draw": -1, "site": -1}, **options).compute()
    monkeypatch.setattr("xstbayes.prediction.graph.tile_tasks._ROUND_BYTES", 1)
    xr.testing.assert_allclose(fit.predict(ds, chunks={"draw": 4, "site": 25}, **options).compute(), whole, atol=1e-5)
    np.testing.assert_allclose(whole["mean"], whole.z.mean("time"))
    xr.testing.assert_allclose(fit.krige(ds, chunks={"site": 25}).compute(), fit.krige(ds).compute())


def test_a_prediction_takes_only_the_tiles_that_it_needs_and_carries_no_fields(fit):
    at_a_centre = fit.data.isel(site=(fit.data.x == fit.tiles.x[0]).values)
    graphs = [dict(fit.predict(at_a_centre, draws=draws, chunks={"draw": -1}).__dask_graph__()) for draws in (10, 400)]
    assert sum(key[0].startswith("condition") for key in graphs[0]) == 1
    few, many = (len(pickle.dumps(graph)) for graph in graphs)
    # A draw of the tile's field would take 1,280 bytes.
    assert many - few < 50 * 390


def test_the_parts_add_up_and_measurements_stand(fit):
    parts = fit.components(draws=4, seed=3).compute()
    np.testing.assert_allclose(sum(parts.values()), fit.predict(latent=True, draws=4, seed=3).z, atol=1e-9)
    filled = fit.predict(keep_observed=True, draws=4, seed=3).z.compute()
    assert filled.notnull().all()
    assert abs(filled - fit.data.z).max() == 0


def test_the_checks_judge_each_value_once_as_the_exact_fit_would(fit):
    known = {name: float(fit.tiles[name].median()) for name in DEFAULT}
    exact = fit.data.stbayes.fit("z ~ a", priors=known, draws=100, seed=1, method="laplace", progress=False)
    ours, theirs = fit.residuals(), exact.residuals()
    assert (ours.standardized.notnull() == fit.data.z.notnull()).all()
    assert float(((ours.standardized - theirs.standardized) ** 2).mean()) < 0.15**2
    # The fitted values have a standard deviation of about 0.25, so 100 draws leave them 0.03 off.
    assert float(((ours.fitted - theirs.fitted) ** 2).mean()) < (2 * 0.03) ** 2
    table = stb.compare({"tiled": fit, "exact": exact})
    for name in ("elpd_loo", "pmcc", "dic"):
        assert table[name]["tiled"] == pytest.approx(table[name]["exact"], rel=0.03)
    assert "tile" in fit.diagnose().findings["approximation"].found
    assert not {"approximation", "tails", "autocorrelation"} & set(fit.diagnose().problems)
    assert fit.to_datatree()["log_likelihood/z"].sizes["observation"] == fit.data.z.count()
    bars = [each.plot.components(ax=Figure().subplots()).patches for each in (fit, exact)]
    np.testing.assert_allclose(*([bar.get_width() for bar in each] for each in bars), atol=3)


def test_the_diagnosis_finds_the_autocorrelation_that_tiles_leave():
    ds = simulated(50, 40, known={**FIELD, "rho": 0.9})
    assert "autocorrelation" in tiled(ds, model=PLAIN, tiles=36, priors={"decay": 0.04}).diagnose().problems


def test_variances_and_slopes_adapt_where_regions_differ():
    ds = simulated(150, 20, model="gp", known=FIELD, beta=0.0)
    is_east = ds.x > 50
    ds["z"] = xr.where(is_east, 3 * ds.z + 2 * ds.a, ds.z)
    tiles = tiled(ds, model=PLAIN, tiles=36, priors={"decay": 0.04}).tiles
    west, east = tiles.isel(tile=tiles.x < 22), tiles.isel(tile=tiles.x > 78)
    for name in ("nugget", "sill"):
        assert west[name].median() == pytest.approx(FIELD[name], rel=0.35)
        assert east[name].median() == pytest.approx(9 * FIELD[name], rel=0.35)
    assert west.beta.sel(term="a").median() == pytest.approx(0, abs=0.15)
    assert east.beta.sel(term="a").median() == pytest.approx(2, abs=0.15)


def test_a_regional_category_an_empty_season_and_a_far_site_leave_no_hole():
    ds = simulated(80, 8)
    ds["kind"] = xr.where((ds.x < 25) & (ds.site % 2 == 0), "urban", "rural")
    ds["z"] = (ds.z + 3 * (ds.kind == "urban")).where((ds.x < 50) | (ds.time.dt.day > 3))
    ds = ds.assign_coords(x=ds.x.where(ds.site != 1, 3000))
    with pytest.warns(UserWarning, match="from the middle of the network"):
        fit = tiled(ds, "z ~ a + kind", priors=DEFAULT, tiles=36)
    np.testing.assert_allclose(fit.tiles.beta.sel(term="kind[T.urban]"), 3, atol=0.5)
    urban, rural = (fit.predict(ds.assign(kind=kind), draws=30, seed=1).z.compute() for kind in ("urban", "rural"))
    assert urban.notnull().all()
    np.testing.assert_allclose((urban - rural).mean(["draw", "time"]), 3, atol=0.5)


LINKED = {name: value for name, value in DEFAULT.items() if name != "nugget"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "known"),
    [
        ({"family": "student"}, {**DEFAULT, "dof": 4}),
        ({"family": "poisson"}, LINKED),
        ({"family": "negative_binomial"}, {**LINKED, "size": 3}),
        ({"family": "binomial", "trials": 5}, LINKED),
        ({"family": "gamma"}, {**LINKED, "dispersion": 0.3}),
        ({"family": "tweedie"}, {**LINKED, "dispersion": 1.0, "power": 1.5}),
        ({"censor": 0.8}, DEFAULT),
    ],
    ids=lambda each: str(each.get("family", "censor" if "censor" in each else "")),
)
def test_every_family_is_predicted_as_by_the_exact_fit(options, known):
    ds = simulated(54, 5, known=known, **{name: value for name, value in options.items() if name != "censor"})
    training, held_out = split(ds, 6)
    options = options | {"priors": {name: value for name, value in known.items() if name != "sill"}, "draws": 50}
    fits = [tiled(training, tiles=tiles, method="laplace", **options) for tiles in (36, False)]
    ours, theirs = (each.predict(held_out, draws=200, seed=1).z.compute(scheduler="synchronous") for each in fits)
    if options.get("family") in ("poisson", "negative_binomial", "binomial"):
        assert (ours == ours.round()).all()
    # The share of one fit's draws below the other's has a standard error of about 0.03 at each of the 30 points.
    below = (ours.values[:, None] < theirs.values).mean() + (ours.values[:, None] == theirs.values).mean() / 2
    assert below == pytest.approx(0.5, abs=0.03)
    assert abs(fits[0].residuals().standardized.std() - fits[1].residuals().standardized.std()) < 0.1


def test_a_region_with_only_dry_days_stays_dry_and_censored_values_stay_below_their_limit():
    ds = simulated(80, 6, model="gp", known=FIELD)
    ds["z"] = ds.z.where(ds.x > 45, ds.z - 10).clip(min=0)
    with np.errstate(all="raise"):
        fit = tiled(ds, model=PLAIN, censor=0, priors={"decay": 0.04, "nugget": 0.1}, tiles=30)
    drawn = fit.predict(draws=50, seed=1).z
    assert (drawn.isel(site=ds.x < 30) > 0).mean() < 0.05
    assert fit.predict(keep_observed=True, draws=5, seed=1).z.where(ds.z == 0).max() <= 0


@pytest.mark.slow
def test_coefficients_that_vary_are_lazy_in_the_posterior():
    known = {**FIELD, "field_sill": 0.5, "field_decay": 0.02, "step_variance": 0.3}
    formula = "z ~ spatial(a) + dynamic(1)"
    ds = simulated(50, 6, formula, PLAIN, known)
    ours, theirs = (tiled(ds, formula, PLAIN, tiles, priors=known, method="laplace", draws=50) for tiles in (36, False))
    for name in ("beta_site", "beta_time"):
        assert ours.posterior[name].chunks
        assert ours.posterior[name].dims == theirs.posterior[name].dims
        means = [fit.posterior[name].mean(["chain", "draw"]) for fit in (ours, theirs)]
        assert (abs(means[0] - means[1]) / theirs.posterior[name].std(["chain", "draw"])).mean() < 0.3
    assert ours.plot.over_time(ax=Figure().subplots()).get_ylabel() == "intercept"


def test_the_whole_globe_with_no_time():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 260), np.degrees(np.arcsin(rng.uniform(-1, 1, 260)))
    ds = xr.Dataset(coords={"site": np.arange(260), "lon": ("site", lon), "lat": ("site", lat)})
    known = {"nugget": 0.01, "sill": 1, "range": 12_000}
    training, held_out = split(ds.stbayes.simulate("z ~ 1", parameters={"beta": 0, **known}, seed=0), 60)
    ours, theirs = (tiled(training, "z ~ 1", tiles=tiles, priors=known, method="laplace") for tiles in (80, False))
    kriged, exact = ours.krige(held_out), theirs.krige(held_out)
    assert ((kriged.estimate - exact.estimate) ** 2 / exact.variance).mean() < 0.15**2


@pytest.mark.slow
def test_cross_validation_refits_in_tiles_or_takes_over_their_variances():
    ds = simulated(160, 10, model="gp", known=FIELD, beta=0.0)
    ds["z"] = xr.where(ds.x > 50, 4 * ds.z, ds.z)
    options = {"tiles": 30, "folds": 2, "draws": 20, "seed": 1, "priors": {"decay": 0.04}, "progress": False}
    for refit in (True, False):
        spread = ds.stbayes.cross_validate("z ~ 1", PLAIN, refit=refit, **options).z.std("draw")
        assert spread.isel(site=ds.x > 80).mean() > 2 * spread.isel(site=ds.x < 20).mean()


def test_tiles_that_are_too_small_fail_their_check_and_the_advice_mends_it():
    """With so much noise, a prediction draws on many more than its nearest sites."""
    known = {"nugget": 1.0, "sill": 4.0, "decay": 0.001}
    ds = simulated(60, 20, model="gp", known=known)
    with pytest.warns(stb.ConvergenceWarning, match="tiles are too small.*tiles=12, or exactly with tiles=False"):
        small = tiled(ds, model=PLAIN, priors=known, tiles=6)
    assert "approximation" in small.diagnose().problems
    assert tiled(ds, model=PLAIN, priors=known, tiles=40).approximation_error < 0.15 < small.approximation_error


def test_a_tile_that_cannot_adapt_is_named_and_one_that_fails_stops_the_work(ds, monkeypatch):
    def failing(*_):
        raise ValueError("no way")

    options = {"priors": CORRELATIONS | {"site_sill": 0.3, "site_nugget": 0.05}, "tiles": 50}
    monkeypatch.setattr(adapting, "climb_variances", failing)
    with pytest.warns(stb.ConvergenceWarning, match=r"take the network's: tile 0, around \(.*no way"):
        fit = tiled(ds, **options)
    assert np.ptp(fit.tiles.sill.values) == 0
    monkeypatch.setattr(conditioning, "conditioned", failing)
    with pytest.raises(RuntimeError, match=r"tile \d, around .* failed.*no way"):
        fit.predict(draws=2).compute()


def test_a_fit_that_is_killed_among_the_tiles_goes_on_from_there(ds, tmp_path, monkeypatch):
    options = {"model": PLAIN, "priors": {"decay": 0.04}, "tiles": 36}
    whole = tiled(ds, **options)
    climb, calls = adapting.climb_variances, []

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return climb(*arguments)

    monkeypatch.setattr(adapting, "climb_variances", counted)
    with pytest.raises(KeyboardInterrupt):
        tiled(ds, store=tmp_path / "fit.zarr", **options)
    resumed = tiled(ds, store=tmp_path / "fit.zarr", **options)
    assert len(calls) == whole.tiles.sizes["tile"] + 1
    xr.testing.assert_identical(resumed.tiles, whole.tiles)
    xr.testing.assert_identical(stb.open_fit(tmp_path / "fit.zarr").posterior, whole.posterior)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_answer(ds, monkeypatch):
    import distributed

    options = {"model": PLAIN, "priors": {"decay": 0.04}, "tiles": 36}
    alone = tiled(ds, **options)
    expected = alone.predict(draws=5, seed=1).compute()
    monkeypatch.setattr("xstbayes.parallel._WORTH_SENDING", 0.0)
    with local_cluster() as cluster, distributed.Client(cluster) as client:
        submit, count = client.submit, [0]

        def killing(function, *arguments, **keywords):
            count[0] += arguments[0] is adapting.examine_tile
            if count[0] == 4 and arguments[0] is adapting.examine_tile:
                client.sync(cluster.workers[0].kill)
            return submit(function, *arguments, **keywords)

        monkeypatch.setattr(client, "submit", killing)
        shared = tiled(ds, **options)
        assert count[0] == alone.tiles.sizes["tile"]
        xr.testing.assert_identical(shared.tiles, alone.tiles)
        xr.testing.assert_allclose(shared.predict(draws=5, seed=1).compute(), expected)
        xr.testing.assert_allclose(shared.krige().compute(), alone.krige().compute(scheduler="synchronous"))


def route(ds, model=None, **options):
    return choice.route_for(prepare_problem(ds, Specification("a ~ 1", model)), FitOptions(**options))


def test_the_default_takes_tiles_only_where_the_exact_fit_would_be_long_and_says_so(caplog):
    large = network(1500, 60)
    large["a"] = large.a.where(large.a < 0.7)
    by_default = route(large)
    assert isinstance(by_default, TiledRoute)
    assert by_default.seconds < 300 < route(large, tiles=False).seconds
    by_default.announce(workers=2)
    assert "30 tiles of about 150 sites. With tiles=False it would be exact" in caplog.messages[0]
    assert isinstance(route(large, solver="iterative"), TiledRoute)
    assert not route(large.isel(site=slice(250))).tiles
    assert not route(large, stb.GPP(knots=100)).tiles
    assert not route(large, method="ml").tiles


def test_a_network_that_no_memory_could_hold_is_planned_without_its_distances(monkeypatch):
    monkeypatch.setattr(
        "xstbayes.spatial.distance.Metric.among", lambda self, xy: pytest.fail() if len(xy) > 1000 else np.ones((1, 1))
    )
    assert route(network(10_000, 1)).tiles == 300


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tiles": 1}, "how many sites a tile has"),
        ({"tiles": "auto"}, "how many sites a tile has"),
        ({"tiles": 20.5}, "how many sites a tile has"),
        ({"tiles": True, "method": "mcmc"}, "Laplace method"),
        ({"tiles": 20, "solver": "banded"}, "its own solver"),
        ({"tiles": True, "model": stb.GPP(knots=9)}, "cannot be cut into tiles"),
        ({"tiles": True, "model": stb.DynamicLM()}, "cannot be cut into tiles"),
    ],
    ids=str,
)
def test_what_tiles_cannot_take_is_refused_in_words(ds, options, message):
    with pytest.raises(ValueError, match=message):
        ds.stbayes.fit("z ~ a", **options)

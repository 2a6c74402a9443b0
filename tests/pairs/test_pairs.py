"""Every pair of options is refused in words that the manual lists, or keeps what must hold under every operation."""

import warnings
from contextlib import nullcontext
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy import stats

import xstbayes as stb
from tests.pairs import building
from tests.pairs.building import Units
from tests.pairs.options import LINKED, PLAIN, REFUSED, allowed_pairs, covering_cases, name_of, pairs_in, tiled_cases
from xstbayes.inference.pseudo_data.objective import objective_for
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.specification import Specification

CASES = covering_cases(seed=0)
QUICK_CASES = CASES[:: len(CASES) // 4]
DRAWS = 400
# Some 100,000 means and variances are compared in all, so this is a chance of about 1 in 500 that any fails.
MOST_ERRORS = stats.norm.isf(1e-8)
RUN = {"seed": 1, "progress": False}
MANUAL = (Path(__file__).parents[2] / "docs" / "models.md").read_text()


def test_the_cases_cover_every_pair_that_is_allowed():
    assert set().union(*map(pairs_in, CASES)) == set(allowed_pairs())


@pytest.mark.parametrize("case", [PLAIN | dict(sorted(pair)) for pair in REFUSED], ids=name_of)
def test_a_pair_that_is_not_built_is_refused_in_words_that_the_manual_has(case):
    ((_, words),) = [(pair, words) for pair, words in REFUSED.items() if pair <= set(case.items())]
    ds = building.fitted_part(building.network(case, Units()), case)
    with pytest.raises(ValueError, match=words):
        ds.stbayes.fit(**building.arguments(case, ds), method=case["method"], **RUN)
    assert words in MANUAL


class Analysis:
    """A case's data, and a fit whose hyperparameters are held at their default starts, which follow the data."""

    def __init__(self, case, whole, reverse_formulas=False, tiles=None):
        self.case, self.names = case, building.responses(case)
        self.target = building.in_segments(whole, case)
        self.ds = building.fitted_part(whole, case)
        if reverse_formulas:
            self.ds = self.ds.isel(site=np.random.default_rng(0).permutation(building.SITES))
        self.arguments = building.arguments(case, self.ds)
        if reverse_formulas and len(self.names) > 1:
            self.arguments["formula"] = self.arguments["formula"][::-1]
        self.problem = prepare_problem(self.ds, Specification(**self.arguments)).problem
        self.known = self.problem.space.decode(self.near_the_start(0.3))[0]
        if "power" in self.known:  # the dispersion's units depend on it, and its start is for 1.5
            self.known["power"] = 1.5
        self.fit = self.ds.stbayes.fit(
            **self.arguments, priors=self.known, method="laplace", chains=1, draws=DRAWS, tiles=tiles, **RUN
        )

    def near_the_start(self, distance):
        """Move by an amount that depends on a parameter's name alone, so that correlations are not all 0."""
        space = self.problem.space
        moves = [each.name not in ("power", "step_covariance") and each.unit for each in space.free]
        return space.start() + distance * np.array(moves, dtype=bool)

    def log_posterior_ratio(self):
        """Compare two values of the hyperparameters, under the default priors."""
        objective = objective_for(self.problem, choose_solver(self.problem))
        one, other = (objective.log_density(objective.require(self.near_the_start(each))) for each in (-0.2, 0.4))
        return one - other

    def on_models_scale(self, draws):
        forward = {None: lambda values: values, "log": np.log, "sqrt": np.sqrt}[self.case["transform"]]
        return self.by_response(forward(draws[self.names]).to_dataarray("response"))

    def by_response(self, result):
        return result.sel(response=self.names) if "response" in result.dims else result.expand_dims(response=self.names)

    def signal_draws(self):
        if self.case["family"] in LINKED:
            return self.by_response(
                self.fit.components(self.target, seed=1).to_dataarray().sum("variable", min_count=1)
            )
        return self.on_models_scale(self.fit.predict(self.target, latent=True, seed=1))


def assert_moments(draws, mean, variance, sides=1):
    """Assert that draws have these moments, within Monte Carlo error, which is on one side or on both."""
    draws, mean, variance = xr.align(draws.compute(), mean, variance, join="exact")
    squares = (draws - draws.mean("draw")) ** 2
    assert (draws.notnull().all("draw") == mean.notnull()).all()
    assert (abs(draws.mean("draw") - mean) / np.sqrt(sides * variance / DRAWS)).max() < MOST_ERRORS
    # The log of a variance is nearly normal, with an error that follows from the fourth moment.
    error = squares.std("draw", skipna=False) / squares.mean("draw") * np.sqrt(sides / DRAWS)
    assert (abs(np.log(squares.mean("draw") / variance)) / error).max() < MOST_ERRORS


def check_predictions(analysis):
    """At gaps, new places and in a forecast, they are finite, ignore the chunks, and agree with kriging."""
    case, fit, target = analysis.case, analysis.fit, analysis.target
    draws = fit.predict(target, aggregate="max", keep_draws=True, seed=1).compute()
    for name in analysis.names:
        assert (np.isfinite(draws[name]) == target.a.notnull()).all()
    chunked = fit.predict(target, aggregate="max", keep_draws=True, seed=1, chunks={"site": 5, "draw": 15})
    # Every block of sites costs as much as all the sites do, so only three blocks of draws are computed.
    some = {"draw": [0, 14, 15, 29, DRAWS - 1]}
    xr.testing.assert_allclose(chunked.isel(some), draws.isel(some), rtol=1e-6)
    if case["censor"]:
        with pytest.raises(ValueError, match="no closed form"):
            fit.krige(target)
        return
    signal = analysis.by_response(fit.krige(target, latent=True).compute())
    assert_moments(analysis.signal_draws(), signal.estimate, signal.variance)
    if case["family"] == "gaussian":
        measured = analysis.by_response(fit.krige(target).compute())
        assert_moments(analysis.on_models_scale(draws), measured.estimate, measured.variance)


def check_measurements_are_kept(analysis):
    ds = analysis.ds
    lacks_inputs = (ds.a.isnull() & ds.tested.notnull()).any()
    with pytest.warns(UserWarning, match="NaN there") if lacks_inputs else nullcontext():
        kept = analysis.fit.predict(keep_observed=True, draws=20, seed=1).compute()
    for name in analysis.names:
        is_censored = ds[name] <= ds.limit
        has_inputs = ds.a.notnull() if name == "z" else ds.tested.notnull()
        assert (np.isfinite(kept[name]) == has_inputs).all()
        assert ((kept[name] == ds[name]) | ds[name].isnull() | is_censored).all()
        assert ((kept[name] < ds.limit) | ~is_censored).all()


def check_regions(analysis):
    """A region that holds the whole grid has the mean of its joint draws."""
    cells, on_globe = building.grid(analysis.case), analysis.case["geometry"] == "globe"
    box = shapely.box(-1, 50, 1, 51) if on_globe else shapely.box(0, 0, 100, 100)
    region = geopandas.GeoDataFrame(geometry=[box], crs=4326 if on_globe else None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cover")  # the region is larger than the grid
        means = analysis.fit.predict(cells, regions=region, latent=True, draws=10, seed=1).compute()
    joint = analysis.fit.predict(cells, joint=True, latent=True, draws=10, seed=1).compute()
    for name in analysis.names:
        areas = np.cos(np.radians(cells.lat)) if on_globe else xr.ones_like(cells.y)
        expected = joint[name].weighted(areas).mean(["lat", "lon"] if on_globe else ["y", "x"])
        np.testing.assert_allclose(means[name].isel(region=0).transpose(*expected.dims), expected, rtol=1e-4, atol=1e-4)


def check_order_units_and_precision(analysis):
    """The same data, in other units and single precision, with the sites and the formulas in another order."""
    case, units = analysis.case, building.other_units(analysis.case)
    whole = building.network(case, units)
    single = {name: each.astype(np.float32) for name, each in whole.items() if each.dtype.kind == "f"}
    other = Analysis(case, whole.assign(single), reverse_formulas=True)
    assert other.log_posterior_ratio() == pytest.approx(analysis.log_posterior_ratio(), abs=0.02)

    factor, shift = building.on_models_scale(case, units)
    if case["censor"]:
        draws, theirs = analysis.signal_draws().compute(), (other.signal_draws() - shift) / factor
        assert_moments(theirs, draws.mean("draw"), draws.var("draw", skipna=False), sides=2)
        return
    ours, theirs = (each.by_response(each.fit.krige(each.target, latent=True).compute()) for each in (analysis, other))
    # Expectation propagation stops within about a hundredth of a standard deviation.
    assert (abs((theirs.estimate - shift) / factor - ours.estimate) / np.sqrt(ours.variance)).max() < 0.02
    np.testing.assert_allclose(theirs.variance / factor**2, ours.variance, rtol=0.02)


def estimated(analysis, tiles=None):
    """Fit by the case's method, with the first sill and the last free."""
    sills = [key for key in analysis.known if "sill" in key]
    priors = {key: value for key, value in analysis.known.items() if key not in (sills[0], sills[-1])}
    run = {"method": analysis.case["method"], "chains": 2, "draws": 30, "tiles": tiles, **RUN}
    run |= {"ml": {"starts": 1}, "reml": {"starts": 1}, "mcmc": {"warmup": 20}}.get(run["method"], {})
    return analysis.ds.stbayes.fit(**analysis.arguments, priors=priors, **run)


def check_evaluation(analysis, fit):
    ds, count = analysis.ds, sum(int(analysis.ds[name].count()) for name in analysis.names)
    criteria, known = fit.criteria(), analysis.fit.criteria()
    assert np.isfinite(criteria).all()
    # Two free variances change what is expected of a value by much less than 1, and WAIC estimates the same thing.
    assert abs(criteria.elpd_loo - known.elpd_loo) < count / 2
    assert abs(-known.waic / 2 - known.elpd_loo) < known.elpd_loo_se / 2
    assert len(fit.diagnose().findings) >= 7
    standardized = analysis.by_response(fit.residuals().standardized)
    for name in analysis.names:
        assert (np.isfinite(standardized.sel(response=name)) == (ds[name].notnull() & ~(ds[name] <= ds.limit))).all()
    halves = np.arange(building.SITES) // 5  # each has both kinds of site, since an unseen kind cannot be predicted
    held_out = ds.stbayes.cross_validate(**analysis.arguments, folds=halves, reuse=fit, draws=10, **RUN)
    scores = stb.score(held_out)
    assert scores.n.sum() == count
    assert np.isfinite(scores.crps).all()


def check_store(analysis, fit):
    fit.to_zarr(store := {})
    reopened = stb.open_fit(store)
    assert reopened.priors == fit.priors
    xr.testing.assert_identical(reopened.posterior, fit.posterior)
    ours, theirs = (each.predict(analysis.target, draws=10, seed=1) for each in (fit, reopened))
    xr.testing.assert_allclose(theirs, ours, rtol=1e-9)


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if case in QUICK_CASES else pytest.mark.slow) for case in CASES], ids=name_of
)
def test_options_keep_what_must_hold_together(case):
    with warnings.catch_warnings(action="ignore", category=stb.ConvergenceWarning):  # the runs are short
        analysis = Analysis(case, building.network(case, Units()))
        check_predictions(analysis)
        check_measurements_are_kept(analysis)
        check_regions(analysis)
        check_order_units_and_precision(analysis)
        fit = estimated(analysis)
        check_evaluation(analysis, fit)
        check_store(analysis, fit)


@pytest.mark.slow
@pytest.mark.parametrize("case", tiled_cases(seed=0), ids=name_of)
def test_tiles_keep_what_must_hold_with_every_option(case):
    """In one tile the draws must have the moments of kriging. The other checks cut the nine sites into four."""
    with warnings.catch_warnings(action="ignore", category=stb.ConvergenceWarning):  # the tiles are tiny
        whole = building.network(case, Units())
        check_predictions(Analysis(case, whole, tiles=building.SITES))
        analysis = Analysis(case, whole, tiles=6)
        check_measurements_are_kept(analysis)
        check_regions(analysis)
        fit = estimated(analysis, tiles=6)
        assert fit.tiles.sizes["tile"] == 4
        check_evaluation(analysis, fit)
        check_store(analysis, fit)

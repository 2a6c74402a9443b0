"""Several responses at once, against their covariance written out."""

import warnings
from dataclasses import dataclass

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy import stats
from scipy.linalg import block_diag

import xstbayes as stb
from tests.helpers import assert_same_posterior, network, quick_fit, z_scores
from tests.oracle import BETA_SD, Part, World, assert_moments
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.solvers.choice import choices

NAMES, FORMULAS = ["z", "w", "v"], ["z ~ a + b", "w ~ a", "v ~ 1"]
SCALES = np.array([1.0, 2.0, 0.5])
CORRELATIONS = {
    "field": [0.6, -0.3, 0.2],
    "other": [-0.5, 0.1, 0.4],
    "site": [0.3, 0.5, -0.2],
    "error": [0.5, 0.2, -0.4],
}
QUIET = {"seed": 1, "progress": False}


@dataclass
class Joint:
    """Three responses in a world. Each has gaps of its own, and the last two lack a site."""

    world: World

    def __post_init__(self):
        world, rng = self.world, np.random.default_rng(3)
        self.y = rng.normal(1, 1, (3, *world.y.shape))
        self.seen = (rng.random(self.y.shape) >= 2 * world.gaps) & world.past
        self.seen[:, : world.fitted, 0], self.seen[:, world.fitted :] = True, False
        self.seen[1, 3] = self.seen[2, 0] = False
        self.priors = {key: value for key, value in world.priors.items() if not ("sill" in key or "nugget" in key)}
        signal = 0
        for place, (field, own) in enumerate(zip(world.fields, ("field", "other"), strict=False)):
            part = [f"p{place}"] * (world.kind == "sum")
            signal += np.kron(self._between("sill", 0.7 / (1 + place), "correlation", own, part), field)
            if (key := "initial_sill" + "".join(f"[{each}]" for each in part)) in world.priors:
                self.priors[key] = world.priors[key] / (0.7 / (1 + place))
        if "site" in world.terms:
            lasting = np.ones((world.steps,) * 2)
            for name, size, space in (
                ("site_sill", 0.4, world.space(0.03)),
                ("site_nugget", 0.25, np.eye(world.sites)),
            ):
                signal += np.kron(self._between(name, size, "site_correlation", "site"), size * np.kron(space, lasting))
        self.errors = np.kron(self._between("nugget", 0.3, "nugget_correlation", "error"), 0.3 * np.eye(world.y.size))
        design = block_diag(*(world.design[:, :terms] for terms in (3, 2, 1)))
        self.mean, self.signal = 0.5 * design.sum(axis=1), signal + BETA_SD**2 * design @ design.T

    def _between(self, name, size, correlation, own, part=()):
        """Fix a covariance between the responses, and return it over `size`."""
        matrix = np.eye(3)
        for (i, j), value in zip([(0, 1), (0, 2), (1, 2)], CORRELATIONS[own], strict=True):
            matrix[i, j] = matrix[j, i] = value
            self.priors[f"{correlation}[{', '.join([*part, NAMES[i], NAMES[j]])}]"] = value
        for response, scale in zip(NAMES, SCALES, strict=True):
            self.priors[f"{name}[{', '.join([*part, response])}]"] = size * scale**2
        return matrix * np.outer(SCALES, SCALES)

    def dataset(self):
        world = self.world
        ds = world.dataset(True).stbayes.flatten()
        values = np.where(self.seen, self.y, np.nan)[:, : world.fitted, world.past]
        given = {name: (("site", "time"), each) for name, each in zip(NAMES, values, strict=True)}
        return ds.assign(given).stbayes.segment("year")

    def fit(self, **options):
        return self.dataset().stbayes.fit(
            FORMULAS, self.world.model, priors=self.priors, method="laplace", **QUIET, **options
        )

    def flat(self, values):
        if isinstance(values, xr.Dataset):
            values = values[NAMES].to_dataarray("response")
        return np.concatenate([self.world.flat(values.sel(response=name)) for name in NAMES], axis=-1)

    def given_data(self, covariance):
        """Return the moments of what has this covariance, with itself and with the data."""
        seen = self.seen.ravel()
        gain = np.linalg.solve((self.signal + self.errors)[np.ix_(seen, seen)], covariance[seen]).T
        return self.mean + gain @ (self.y.ravel() - self.mean)[seen], covariance - gain @ covariance[seen]

    def log_likelihood(self):
        seen = self.seen.ravel()
        among = (self.signal + self.errors)[np.ix_(seen, seen)]
        return stats.multivariate_normal(self.mean[seen], among).logpdf(self.y.ravel()[seen])


WORLDS = {
    "gp": {"kind": "gp"},
    "separable": {"kind": "separable", "rho": (0.6,), "terms": ("site",)},
    "no gaps": {"kind": "separable", "rho": (0.6,), "terms": ("site",), "gaps": 0.0},
    "stretched": {"kind": "separable", "rho": (0.5, -0.3), "options": ("anisotropic", "vertical")},
    "gpp": {"kind": "gpp", "rho": (0.6,), "terms": ("site",)},
    "spde": {"kind": "spde", "rho": (0.6,), "terms": ("site",)},
    "sum": {"kind": "sum", "parts": (Part("separable", (0.6,)), Part("separable", (0.3,), ("independent",)))},
    "sum of nodes": {"kind": "sum", "parts": (Part("spde", (0.6,)), Part("gpp", (0.2,))), "terms": ("site",)},
}


def joint(name):
    return Joint(World(**WORLDS[name], lengths=(4, 3), ahead=1, fitted=6))


@pytest.mark.parametrize("name", WORLDS)
def test_every_solver_gives_the_dense_likelihood(name):
    case = joint(name)
    problem = case.fit(draws=1)._outcome.labelled.problem
    values = problem.space.decode(np.zeros(0))[0]
    system, response = problem.system(values), problem.response - problem.mean(values).shift
    for choice in choices(system):
        found = Conditional(system, response, choice.solver).log_likelihood
        assert found == pytest.approx(case.log_likelihood()), choice.solver.name


@pytest.mark.slow
@pytest.mark.parametrize("name", WORLDS)
def test_predictive_moments_match_dense_conditioning(name):
    case = joint(name)
    fit, target, gaps = case.fit(), case.world.dataset(False), ~case.seen.ravel()
    # The error of a value that is missing is correlated with those that were measured beside it.
    for latent, where, prior in ((True, slice(None), case.signal), (False, gaps, case.signal + case.errors)):
        mean, covariance = case.given_data(prior)
        mean, covariance = mean[where], covariance[where][:, where]
        kriged = fit.krige(target, latent=latent).compute()
        np.testing.assert_allclose(case.flat(kriged.estimate)[where], mean, atol=1e-8)
        np.testing.assert_allclose(case.flat(kriged.variance)[where], covariance.diagonal(), atol=1e-8)
        draws = fit.predict(target, joint=True, latent=latent, seed=2, chunks={"site": 5, "draw": 1000}).compute()
        assert_moments(case.flat(draws)[:, where], mean, covariance)


@pytest.mark.slow
def test_draws_agree_with_krige_at_replicates_and_gaps_whatever_the_targets_covariates():
    case = joint("separable")
    fit, target = case.fit(draws=300), case.dataset().assign(a=lambda ds: ds.a + 3)
    kriged = fit.krige(target).compute()
    draws = fit.predict(target, draws=300, seed=2)[NAMES].to_dataarray("response").compute()
    standard = (draws - kriged.estimate) / np.sqrt(kriged.variance)
    assert abs(standard.mean("draw")).max() < 4.5 / np.sqrt(300)
    assert abs(standard.var("draw") - 1).max() < 4.5 * np.sqrt(2 / 300)


@pytest.mark.slow
def test_leave_one_out_is_that_of_the_dense_covariance():
    case = joint("separable")
    fit, seen = case.fit(), case.seen.ravel()
    precision = np.linalg.inv((case.signal + case.errors)[np.ix_(seen, seen)])
    expected = precision @ (case.y.ravel() - case.mean)[seen] / np.sqrt(precision.diagonal())
    found = fit.residuals().standardized.values
    np.testing.assert_allclose(found[~np.isnan(found)], expected, atol=4.5 / np.sqrt(1000), rtol=0.1)
    exact = (stats.norm.logpdf(expected) + np.log(precision.diagonal()) / 2).sum()
    with warnings.catch_warnings(action="ignore", category=stb.ConvergenceWarning):  # the values are not the model's
        assert fit.criteria().elpd_loo == pytest.approx(exact, rel=0.02)


def test_the_parts_add_up_and_a_store_keeps_the_fit(tmp_path):
    case = joint("sum of nodes")
    fit, target = case.fit(draws=10, store=tmp_path / "fit.zarr"), case.world.dataset(False)
    whole = fit.predict(target, latent=True, seed=3)
    parts = stb.open_fit(tmp_path / "fit.zarr").components(target, seed=3)
    np.testing.assert_allclose(case.flat(parts.to_dataarray().sum("variable")), case.flat(whole), atol=1e-9)
    assert fit.posterior.correlation.dims == ("chain", "draw", "component", "response", "other_response")
    assert fit.posterior.correlation.sel(component="p1", response="v", other_response="w")[0, 0] == pytest.approx(0.4)


PLAIN, PAIR = stb.Separable(site_effect=False), ["z ~ a", "w ~ 1"]
TRUTH = {"sill[z]": 1, "sill[w]": 4, "nugget[z]": 0.3, "nugget[w]": 0.5, "range": 80, "rho": 0.5}
TRUTH |= {"correlation[z, w]": 0.7, "nugget_correlation[z, w]": -0.4}


def simulated(sites=10, steps=12, model=PLAIN, truth=TRUTH):
    """The second response lacks two sites, and each has gaps of its own."""
    ds = network(sites, steps).stbayes.simulate(PAIR, model, parameters={"beta": 10, **truth}, seed=1)
    kept = np.random.default_rng(2).random((2, sites, steps)) > 0.1
    return ds.assign(z=ds.z.where(kept[0]), w=ds.w.where(kept[1]).where(ds.site > 1))


@pytest.fixture(scope="module")
def pair():
    ds = simulated()
    return ds, ds.stbayes.fit(PAIR, PLAIN, method="ml", starts=1, draws=200, **QUIET)


@pytest.mark.slow
def test_simulated_correlations_are_recovered():
    truth = TRUTH | {"site_sill[z]": 0.5, "site_sill[w]": 1, "site_decay": 0.05, "site_correlation[z, w]": -0.6}
    ds = simulated(40, 40, stb.Separable(), truth | {"site_nugget": 0.1})
    fit = ds.stbayes.fit(PAIR, method="ml", starts=1, draws=2, priors={"site_nugget": 0.1}, **QUIET)
    assert z_scores(fit, truth).max() < 3.5
    assert fit.summary().sd["correlation[z, w]"] < 0.05


@pytest.mark.slow
def test_laplace_and_mcmc_agree():
    ds, priors = simulated(12, 30), {"nugget": stb.priors.InverseGamma(4, 1.5)}
    one, other = (
        ds.stbayes.fit(PAIR, PLAIN, priors=priors, method=each, **QUIET).posterior for each in ("laplace", "mcmc")
    )
    for name in ("correlation", "nugget_correlation"):
        assert_same_posterior(one[name][..., 0, 1], other[name][..., 0, 1])
    assert_same_posterior(one.sill[..., 1], other.sill[..., 1])


def test_with_no_correlation_the_fit_is_the_separate_fits():
    ds, shared = simulated(), {"range": 80, "rho": 0.5}
    options = {"model": PLAIN, "method": "ml", "starts": 1, "draws": 2, **QUIET}
    both = ds.stbayes.fit(PAIR, priors=shared | {"correlation": 0, "nugget_correlation": 0}, **options)
    alone = {formula[0]: ds.stbayes.fit(formula, priors=shared, **options) for formula in PAIR}
    assert both.log_likelihood == pytest.approx(sum(each.log_likelihood for each in alone.values()), abs=1e-4)
    for name, fit in alone.items():
        assert both.summary()["mean"][f"sill[{name}]"] == pytest.approx(fit.summary()["mean"]["sill"], rel=5e-3)
        np.testing.assert_allclose(both.krige(ds).estimate.sel(response=name), fit.krige(ds).estimate, atol=5e-3)


def test_the_order_of_the_formulas_and_the_units_change_no_density():
    """With the default priors, so that it holds for every method."""
    from xstbayes.inference.pseudo_data.objective import objective_for
    from xstbayes.inference.solver_choice import choose_solver
    from xstbayes.problem.preparation import prepare_problem
    from xstbayes.problem.specification import Specification

    ds = simulated().assign(v=lambda ds: ds.z.shift(time=1))

    def log_densities(ds, order):
        formulas = [f"{name} ~ a" for name in order]
        problem = prepare_problem(ds, Specification(formulas)).problem
        objective, found = objective_for(problem, choose_solver(problem)), []
        for seed in range(3):
            rng, values = np.random.default_rng(seed), {}
            for name in ("sill", "nugget", "site_sill", "site_nugget"):
                values |= {f"{name}[{each}]": rng.uniform(0.2, 1) * float(ds[each].var()) for each in NAMES}
            for name in ("correlation", "nugget_correlation", "site_correlation"):
                drawn = {frozenset(each): rng.uniform(-0.4, 0.4) for each in ("zw", "zv", "wv")}
                values |= {
                    f"{name}[{order[i]}, {order[j]}]": drawn[frozenset(order[i] + order[j])]
                    for i, j in [(0, 1), (0, 2), (1, 2)]
                }
            z, steps = problem.space.start(values), 1e-6 * np.eye(len(problem.space.free))
            entries = [
                [problem.space.decode(at)[0][each.key] for each in problem.space.free] for at in [z, *(z + steps)]
            ]
            jacobian = np.linalg.slogdet(np.subtract(entries[1:], entries[0]))[1]
            found.append(objective.log_density(objective.require(z)) - jacobian)
        return np.diff(found)

    expected = log_densities(ds, "zwv")
    np.testing.assert_allclose(log_densities(ds, "vzw"), expected, atol=1e-3)
    np.testing.assert_allclose(log_densities(ds.assign(w=1e6 * ds.w, v=ds.v / 50), "zwv"), expected, atol=1e-3)


def test_the_order_of_the_formulas_and_the_units_change_no_estimate(pair):
    ds, fit = pair
    other = ds.assign(w=1000 * ds.w).stbayes.fit(PAIR[::-1], PLAIN, method="ml", starts=1, draws=2, **QUIET)
    np.testing.assert_allclose(other.krige().estimate.sel(response="w") / 1000, fit.krige().estimate[1], atol=1e-2)


def test_an_aggregate_may_take_several_responses(pair):
    def widest(w, z, axis):
        return (z - w).max(axis)

    ds, fit = pair
    aggregate = {"both": stb.aggregates.count_above({"w": 10, "z": 15}), "widest": widest, "mean": "mean"}
    found = fit.predict(ds, aggregate=aggregate, keep_draws=True, seed=1).compute()
    assert list(found) == ["z", "w", "both", "widest", "z_mean", "w_mean"]
    np.testing.assert_array_equal(found.both, ((found.w > 10) & (found.z > 15)).sum("time"))
    np.testing.assert_allclose(found.widest, (found.z - found.w).max("time"))
    np.testing.assert_allclose(found.w_mean, found.w.mean("time"))
    xr.testing.assert_equal(fit.predict(ds, aggregate=aggregate, seed=1, chunks={"site": 3}).both, found.both)
    with pytest.raises(ValueError, match="takes 'pm', but the responses are"):
        fit.predict(aggregate=stb.aggregates.count_above({"pm": 1}))


def test_regions_and_stored_predictions_have_each_response(pair, tmp_path):
    ds, fit = pair
    grid = xr.Dataset({"a": (("y", "x"), np.ones((4, 4)))}, {axis: np.arange(12.5, 100, 25) for axis in "xy"})
    options = {"latent": True, "joint": True, "draws": 20, "seed": 1}
    cells = fit.predict(grid, store=tmp_path / "cells.zarr", **options)
    halves = geopandas.GeoSeries([shapely.box(0, 0, 50, 100), shapely.box(50, 0, 100, 100)])
    west = fit.predict(grid, regions=halves, **options).isel(region=0)
    for name in "zw":
        np.testing.assert_allclose(west[name], cells[name].sel(x=slice(50)).mean(["x", "y"]), rtol=1e-6)
    assert {"z_mean", "w_sd"} <= set(cells.stbayes.summarize())
    kept = fit.predict(keep_observed=True, draws=5, seed=1)
    np.testing.assert_allclose(kept.w.isel(draw=3).where(ds.w.notnull()), ds.w)


@pytest.mark.slow
def test_each_response_has_its_own_transform_limit_and_priors(tmp_path):
    ds = simulated(20, 25)
    ds = ds.assign(z=np.exp(ds.z / 10), w=ds.w.clip(min=9))
    options = {"transform": {"z": "log"}, "censor": {"w": 9}, "priors": {"w": {"nugget": 0.5}, "rho": 0.5}}
    # These data put one sill 3.3 sd from its truth, so a few draws' own error could cross the limit.
    ds.stbayes.fit(PAIR, PLAIN, method="laplace", store=tmp_path / "fit.zarr", **options, **QUIET)
    fit = stb.open_fit(tmp_path / "fit.zarr")
    truth = {"sill[z]": 0.01, "sill[w]": 4, "correlation[z, w]": 0.7, "nugget_correlation[z, w]": -0.4}
    assert z_scores(fit, truth).max() < 3.5
    assert "nugget[w]" not in fit.summary().index
    drawn = fit.predict(keep_observed=True, draws=20, seed=1).compute()
    assert (drawn.z > 0).all()
    assert (drawn.w.where(ds.w == 9, 0) < 9).all()


@pytest.mark.slow
def test_censored_responses_have_one_posterior_by_both_methods():
    ds = simulated(10, 20)
    fixed = {key: value for key, value in TRUTH.items() if key not in ("nugget_correlation[z, w]", "sill[w]")}
    options = {"censor": {"w": 9, "z": 2}, "priors": fixed, "chains": 2, "draws": 2400, **QUIET}
    one, other = (ds.stbayes.fit(PAIR, PLAIN, method=each, **options).posterior for each in ("laplace", "mcmc"))
    assert_same_posterior(one.nugget_correlation[..., 0, 1], other.nugget_correlation[..., 0, 1])
    assert_same_posterior(one.sill[..., 1], other.sill[..., 1])


# The signal is 0, to all intents, so the values are the errors.
ERRORS = {"beta": 0, "sill": 1e-8, "nugget": 1, "range": 50, "correlation": 0, "nugget_correlation": 0.9}


def errors_alone(formulas, change, **options):
    model = stb.GP(site_effect=False)
    ds = network(6, 40).stbayes.simulate(["z ~ 1", "w ~ 1"], model, parameters=ERRORS, seed=1)
    ds = change(ds)
    return ds, ds.stbayes.fit(formulas, model, priors=ERRORS, method="laplace", draws=10, **QUIET, **options)


@pytest.mark.parametrize("options", [{}, {"keep_observed": True}, {"joint": True}], ids=str)
def test_draws_keep_the_errors_correlation_at_gaps_new_sites_and_forecasts(options):
    ds, fit = errors_alone(["z ~ 1", "w ~ 1"], lambda ds: ds.assign(z=ds.z.where(ds.site > 2)))
    drawn = fit.predict(network(6, 50).assign_coords(site=[0, 1, 2, 3, 4, 9]), draws=50, seed=1, **options).compute()
    # Given w, z has the mean 0.9 w and the variance 0.19. A replicate is likewise drawn given z.
    left = drawn.z - 0.9 * drawn.w if options.get("keep_observed") else drawn.w - 0.9 * drawn.z
    for part in (left.sel(site=[0, 1, 2], time=ds.time), left.sel(site=9), left.isel(time=slice(40, None))):
        assert abs((part**2).mean() / 0.19 - 1) < 4 * np.sqrt(2 / part.size)


@pytest.mark.parametrize("formulas", [["z ~ 1", "w ~ 1"], ["w ~ 1", "z ~ 1"]])
def test_two_censored_responses_are_drawn_together_in_any_order_and_any_chunks(formulas):
    limits = {"z": 1.0, "w": -0.5}
    ds, fit = errors_alone(formulas, lambda ds: ds.assign(z=ds.z.clip(min=1), w=ds.w.clip(min=-0.5)), censor=limits)
    both = ((ds.z == 1) & (ds.w == -0.5)).values
    # With w below -0.5, z is all but surely below 1 too, so its mean is 0.9 of that of w.
    expected = 0.9 * stats.truncnorm(-np.inf, -0.5).mean()
    drawn = fit.predict(keep_observed=True, draws=20, seed=1).compute()
    problem, rng = fit._outcome.labelled.problem, np.random.default_rng(0)
    errors = np.where(problem.uncensored, problem.response, np.nan)
    redrawn = np.zeros((20, *errors.shape))
    for table in redrawn:
        table.flat[problem.censored] = problem.redraw_censored(problem.starting_values, 1, 0 * table, errors, rng)
    # A chain's sweep moves on from such draws, and must keep their distribution.
    swept = redrawn + np.nan_to_num(errors)
    for table in swept:
        table.flat[problem.censored] = problem.redraw_censored(problem.starting_values, 1, 0 * table, table, rng)
    rows = slice(formulas.index("z ~ 1"), None, 2)
    for values in (drawn.z.values[:, both], redrawn[:, rows][:, both], swept[:, rows][:, both]):
        assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(values.size)
    xr.testing.assert_allclose(fit.predict(keep_observed=True, draws=20, seed=1, chunks={"site": 2, "draw": 7}), drawn)


@pytest.mark.slow
@pytest.mark.parametrize("folds", [{"folds": 3}, {"folds": "rolling", "origins": 3}], ids=["sites", "steps"])
def test_a_response_is_predicted_better_where_the_other_is_kept(folds):
    ds = simulated(15, 20, truth=TRUTH | {"correlation[z, w]": 0.95, "range": 30})
    options = {"method": "ml", "starts": 1, "draws": 100, "refit": False, **folds, **QUIET}
    both, one = (ds.stbayes.cross_validate(PAIR, PLAIN, hide=hide, **options) for hide in (None, "w"))
    assert "z" not in one
    scores = stb.score(both)
    assert scores.response.values.tolist() == ["z", "w"]
    assert stb.score(one).n == scores.n.sel(response="w")
    assert stb.score(one).rmse < 0.85 * scores.rmse.sel(response="w")


def test_scores_are_those_of_each_response(pair):
    ds, fit = pair
    drawn = fit.predict(ds, draws=50, seed=1).compute()
    assert stb.score(drawn, ds).crps.sel(response="w") == stb.score(drawn.w, ds.w).crps
    assert stb.score(drawn, ds.drop_vars("z")).crps == stb.score(drawn.w, ds.w).crps


def test_a_cross_variogram_is_half_of_what_a_sums_has_beyond_its_terms():
    ds = simulated(20, 10).dropna("site", how="all", subset=["w"])
    ds = ds.where((ds.z + ds.w).notnull()).assign(total=lambda ds: ds.z + ds.w)
    crossed = ds.stbayes.variogram(["z", "w"], bins=4).semivariance
    z, w, total = (ds.stbayes.variogram(name, bins=4).semivariance.values for name in ("z", "w", "total"))
    np.testing.assert_allclose(crossed, [[z, (total - z - w) / 2], [(total - z - w) / 2, w]])


def test_the_plots_of_a_fit_name_their_response(pair):
    plt = pytest.importorskip("matplotlib.pyplot")
    ds, fit = pair[0], quick_fit(pair[0], PAIR)
    for plot in (fit.plot.residuals, fit.plot.fitted, fit.plot.components):
        assert plot(response="w", ax=plt.subplots()[1]).get_title() == "w"
    assert "nugget_correlation[z, w]" in [each.get_xlabel() for each in np.ravel(fit.plot.prior_posterior())]
    labels = ds.stbayes.variogram(["z", "w"]).stbayes.plot.variogram(ax=plt.subplots()[1]).get_legend().get_texts()
    assert [each.get_text() for each in labels] == ["z, z", "z, w", "w, w"]
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": ["z ~ a", "z ~ 1"]}, "'z' is named twice"),
        ({"formula": []}, "is empty"),
        ({"formula": ["z ~ w", "w ~ 1"]}, "both a response and a covariate"),
        ({"formula": ["z ~ spatial(a)", "w ~ 1"]}, "cannot take spatial"),
        ({"model": "ar"}, "takes one response"),
        ({"model": stb.DynamicLM()}, "takes one response"),
        ({"model": stb.TemporalBasis(1)}, "takes one response"),
        ({"family": "student"}, "cannot take family="),
        ({"nugget": "~ a"}, "cannot take nugget="),
        ({"error": "a"}, "cannot take error="),
        ({"transform": {"pm": "log"}}, "names 'pm'"),
        ({"priors": {"correlation": 1.0}}, "correlation"),
    ],
)
def test_what_several_responses_cannot_take_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        simulated().stbayes.fit(**{"formula": PAIR, **options})


def test_responses_that_never_meet_are_named():
    ds = simulated(6, 20)
    apart = ds.assign(z=ds.z.where(ds.time < ds.time[6]), w=ds.w.where(ds.time > ds.time[12]))
    with pytest.warns(UserWarning, match="'z' and 'w' are never observed near each other"):
        quick_fit(apart, PAIR, PLAIN)

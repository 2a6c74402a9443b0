import functools
import warnings

import numpy as np
import pytest
from scipy import stats

import xstbayes as stb
from xstbayes.evaluation.marginals import Marginal

pytest.importorskip("matplotlib")
import matplotlib.pyplot as plt
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

PLAIN = {"site_effect": False}
QUICK = {"method": "laplace", "draws": 200}
CHAINS = {"chains": 1, "draws": 60, "warmup": 30}
RANGES = [100.0, 300.0, 900.0]
CASES = {
    "gp": ("ozone ~ tmax", stb.GP(**PLAIN), {**CHAINS, "chains": 2, "priors": {"nugget": 5.0}}),
    "ar2": ("ozone ~ tmax", stb.AR(2, **PLAIN), {**QUICK, "priors": {"range": stb.priors.Discrete(RANGES)}}),
    "varying": ("ozone ~ spatial(tmax) + dynamic(wind)", stb.GP(**PLAIN), QUICK),
    "gpp": ("ozone ~ tmax", stb.GPP((2, 2), **PLAIN), {"method": "ml", "starts": 1, "draws": 50}),
    "spde": ("ozone ~ 1", stb.SPDE(**PLAIN), {"method": "reml", "starts": 1, "draws": 50}),
    "dynamic": ("ozone ~ tmax", stb.DynamicLM(), CHAINS),
    "seasons": ("ozone ~ 1", stb.DynamicLM(), CHAINS),
    "basis": ("ozone ~ 1", stb.TemporalBasis(1, covariance="matern"), QUICK),
    "sum": ("ozone ~ 1", stb.Sum(a=stb.GPP((2, 2), anisotropic=True), b=stb.GP(covariance="constant")), CHAINS),
    "spatial": ("ozone ~ tmax", stb.GP(), {**QUICK, "priors": {"decay": stb.priors.Gamma(2, 200)}}),
}


@functools.cache
def fit_of(name):
    ds = stb.datasets.simulated_ozone(sites=9, days=8)
    if name == "seasons":
        ds = ds.stbayes.flatten().stbayes.segment(np.repeat([1, 2], [5, 3]))
    if name == "spatial":
        ds = ds.isel(segment=0, time=0, drop=True)
    formula, model, options = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stb.ConvergenceWarning)
        return ds.stbayes.fit(formula, model, seed=1, progress=False, **options)


@pytest.fixture
def ax():
    figure = Figure(layout="compressed")
    FigureCanvasAgg(figure)
    return figure.subplots()


def centre(line):
    x, y = line.get_data()
    return np.sum(x * y) / np.sum(y)


REFUSED = {
    "trace": ("no chains", {"gpp", "spde"}),
    "density": ("not a posterior", {"gpp", "spde"}),
    "prior_posterior": ("not a posterior", {"gpp", "spde"}),
    "residuals": ("", set()),
    "fitted": ("", set()),
    "correlation": ("", set()),
    "over_space": (r"spatial\(x\)|Name one", set(CASES) - {"varying"}),
    "over_time": (r"dynamic\(x\)", set(CASES) - {"varying", "dynamic", "seasons"}),
    "mesh": ("no mesh or knots", set(CASES) - {"gpp", "spde", "sum"}),
    "components": ("", set()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_plot_names_its_axes_or_says_why_it_cannot(name):
    plots = fit_of(name).plot
    for method, (reason, refusers) in REFUSED.items():
        if name in refusers:
            with pytest.raises(ValueError, match=reason):
                getattr(plots, method)()
            assert not plt.get_fignums()
            continue
        panels = np.ravel(getattr(plots, method)())
        plt.close(panels[0].figure)
        assert all(each.get_xlabel() and each.get_ylabel() and each.has_data() for each in panels)


def test_the_bars_of_the_components_are_their_shares_of_the_variance(ax):
    model = stb.Sum(shared=stb.GP(covariance="constant"), local=stb.GP(), site_effect=False)
    truth = {"nugget": 1, "sill[shared]": 6, "sill[local]": 3, "range[local]": 1}
    ds = stb.datasets.simulated_ozone(20, 400).stbayes.simulate("z ~ 1", model, parameters=truth | {"beta": 0}, seed=1)
    ds.stbayes.fit("z ~ 1", model, priors=truth, method="ml", draws=50, seed=1).plot.components(ax=ax)
    assert [each.get_text() for each in ax.get_yticklabels()] == ["trend", "shared", "local", "error"]
    # The shared part's share has a standard error of 1.7, from its 400 steps.
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [0, 60, 30, 10], atol=5)


def test_trace_has_a_line_for_each_chain(ax):
    fit = fit_of("gp")
    assert fit.plot.trace("beta[tmax]", ax=ax) is ax
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], fit.posterior.beta.sel(term="tmax"))


def test_density_has_unit_area_and_the_posterior_mean(ax):
    fit = fit_of("varying")
    (line,) = fit.plot.density("beta[tmax]", ax=ax).lines
    draws = fit.posterior.beta.sel(term="tmax")
    assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.02)
    assert centre(line) == pytest.approx(float(draws.mean()), abs=0.1 * float(draws.std()))


def test_a_prior_on_the_decay_is_drawn_on_the_decay(ax):
    x, y = fit_of("spatial").plot.prior_posterior("range", ax=ax).lines[1].get_data()
    slope = x * np.log(10) if ax.get_xscale() == "log" else 1
    assert ax.get_xlabel() == "decay [1/km]"
    np.testing.assert_allclose(y, stats.gamma(2, scale=1 / 200).pdf(x) * slope)


def test_a_discrete_prior_on_the_range_is_drawn_as_probabilities_of_ranges(ax):
    fit = fit_of("ar2")
    posterior, prior = fit.plot.prior_posterior("decay", ax=ax).lines
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("range [km]", "probability")
    np.testing.assert_allclose(prior.get_data(), [RANGES, [1 / 3] * 3])
    np.testing.assert_allclose(posterior.get_ydata(), [np.isclose(fit.posterior.range, r).mean() for r in RANGES])


def test_lags_are_set_against_their_priors_as_partial_autocorrelations(ax):
    fit = fit_of("ar2")
    posterior, prior = fit.plot.prior_posterior("rho[1]", ax=ax).lines
    partial = fit.posterior.rho.sel(lag=1) / (1 - fit.posterior.rho.sel(lag=2))
    ends = np.quantile(partial, [0.001, 0.999])
    np.testing.assert_allclose(posterior.get_xdata()[[0, -1]], ends, atol=np.ptp(ends) / 300)
    np.testing.assert_allclose(prior.get_ydata(), 0.5)


def test_a_default_intercept_meets_its_prior_at_the_covariates_means(ax):
    fit = fit_of("gp")
    posterior, _ = fit.plot.prior_posterior("beta[Intercept]", ax=ax).lines
    assert centre(posterior) == pytest.approx(float(fit.data.ozone.mean()), rel=0.05)


def test_the_diagonal_of_an_inverse_wishart_has_its_marginal_prior(ax):
    fit, key = fit_of("dynamic"), "step_covariance[tmax, tmax]"
    x, y = fit.plot.prior_posterior(key, ax=ax).lines[1].get_data()
    prior = fit.priors[key]
    draws = stats.invwishart(prior.df, prior.scale).rvs(20_000, random_state=1)[:, 1, 1]
    area = np.trapezoid(y, np.log10(x) if ax.get_xscale() == "log" else x)
    assert area == pytest.approx(np.mean((x[0] < draws) & (draws < x[-1])), abs=0.03)


def test_a_prior_that_is_cut_off_at_a_bound_keeps_unit_area():
    marginal = Marginal("rho", ("rho",), np.zeros((1, 1)), stb.priors.Normal(0.5, 1), (-1, 1))
    x = np.array([-1.5, -0.5, 0.9])
    np.testing.assert_allclose(marginal.prior_density(x), stats.truncnorm(-1.5, 0.5, 0.5).pdf(x))


@pytest.mark.parametrize("against", ["fitted", "tmax"])
def test_residuals_stand_against_their_own_points(ax, against):
    fit = fit_of("gp")
    table = fit.residuals().assign(tmax=fit.data.tmax).to_dataframe().dropna(subset="observed")
    drawn = fit.plot.residuals(against, ax=ax).collections[0].get_offsets()
    np.testing.assert_allclose(sorted(drawn.tolist()), sorted(table[[against, "standardized"]].values.tolist()))


@pytest.mark.parametrize(
    ("against", "labels"),
    [
        ("time", ("date", "standardised residual")),
        ("site", ("standardised residual", "site")),
        ("normal", ("quantile of the standard normal", "standardised residual")),
    ],
)
def test_residuals_have_other_views(ax, against, labels):
    fit_of("seasons").plot.residuals(against, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == labels


def test_fitted_values_stand_against_observations(ax):
    fit = fit_of("gp")
    table = fit.residuals().to_dataframe().dropna(subset="observed")
    drawn = fit.plot.fitted(ax=ax).collections[0].get_offsets()
    np.testing.assert_allclose(sorted(drawn.tolist()), sorted(table[["observed", "fitted"]].values.tolist()))
    assert ax.get_xlabel() == "observed ozone [ppb]"


@pytest.mark.parametrize("spread", [False, True])
def test_sites_are_coloured_by_their_coefficient(ax, spread):
    fit = fit_of("varying")
    draws, over = fit.posterior.beta_site.sel(spatial_term="tmax"), ["chain", "draw"]
    dots = fit.plot.over_space(spread=spread, ax=ax).collections[0]
    np.testing.assert_allclose(dots.get_array(), draws.std(over, ddof=1) if spread else draws.mean(over))
    np.testing.assert_allclose(dots.get_offsets(), np.column_stack([fit.data.lon, fit.data.lat]))


def test_a_coefficient_is_kriged_to_a_grid_with_no_covariates(ax):
    fit = fit_of("varying")
    cells, stations = fit.plot.over_space("tmax", stb.grid(fit.data, shape=(4, 3)), ax=ax).collections
    assert cells.get_array().count() == 12
    assert len(stations.get_offsets()) == 9


@pytest.mark.parametrize(("name", "variable"), [("tmax", "beta_time"), ("sill", "sill")])
def test_paths_follow_the_posterior_median(ax, name, variable):
    fit = fit_of("dynamic")
    draws = fit.posterior[variable].sel({"term": name} if variable == "beta_time" else {})
    dates, median = fit.plot.over_time(name, ax=ax).lines[0].get_data()
    np.testing.assert_allclose(median[:-1], draws.median(["chain", "draw"]).squeeze())
    np.testing.assert_array_equal(dates[:-1], fit.data.time)


def test_variances_that_segments_share_run_along_the_steps(ax):
    steps, _ = fit_of("seasons").plot.over_time("nugget", ax=ax).lines[0].get_data()
    assert (ax.get_xlabel(), len(set(steps))) == ("step of a segment", 5)


def test_an_estimated_correlation_is_the_models_own_with_no_band(ax):
    fit = fit_of("gpp")
    apart, curve = fit.plot.correlation(distance=250, ax=ax).lines[0].get_data()
    np.testing.assert_allclose(curve, np.exp(-fit.summary().loc["decay", "mean"] * apart))
    assert (apart[-1], len(ax.collections)) == (250, 0)


def test_each_field_has_a_correlation_and_a_band(ax):
    fit_of("varying").plot.correlation(ax=ax)
    assert [each.get_text() for each in ax.get_legend().get_texts()] == ["field", "coefficient of tmax"]
    assert len(ax.lines) == len(ax.collections) == 2


def test_knots_are_drawn_with_the_sites(ax):
    fit = fit_of("gpp")
    fit.plot.mesh(ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), fit.model.knots)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], fit.data.lat)


def test_a_mesh_is_drawn_in_the_sites_own_crs(ax):
    fit = fit_of("spde")
    corners = fit.plot.mesh(ax=ax).lines[0].get_xydata()
    drawn = np.unique(corners[np.isfinite(corners[:, 0])], axis=0)
    np.testing.assert_allclose(drawn, np.unique(fit.model.mesh.positions("EPSG:4326"), axis=0))


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("gp", lambda plot, ax: plot.trace("sil"), "Did you mean 'sill'"),
        ("gp", lambda plot, ax: plot.density("nugget"), "is fixed"),
        ("gp", lambda plot, ax: plot.density("beta", ax=ax), "2 panels"),
        ("gp", lambda plot, ax: plot.residuals("wind"), "'tmax'"),
        ("gp", lambda plot, ax: plot.correlation(distance=-1), "above 0"),
        ("spatial", lambda plot, ax: plot.residuals("time"), "one step"),
        ("dynamic", lambda plot, ax: plot.trace(["beta_time", "sill", "nugget", "range"]), "40 panels"),
        ("varying", lambda plot, ax: plot.over_time("tmax"), r"\['wind'\]"),
        ("varying", lambda plot, ax: plot.over_space("wind"), r"\['tmax'\]"),
    ],
)
def test_a_bad_request_says_what_there_is(ax, name, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit_of(name).plot, ax)

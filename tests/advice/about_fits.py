"""Advice on fitting, predicting, scoring and plotting."""

import dask
import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.figure import Figure

import xstbayes as stb
from tests.advice.following import KNOWN, advised, case, fitted, grid, little_memory, stations, used
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.results.draws import thinned_count


def axes():
    return Figure().subplots()


def summers():
    days = pd.date_range("2020-06-01", periods=4).append(pd.date_range("2021-06-01", periods=4))
    return stations().assign_coords(time=days)


@case
def a_model_is_named():
    ds = stations()
    model = advised(lambda: fitted(ds, model="kriging"), "stb.Separable()")
    assert "rho" in fitted(ds, model=model).posterior
    for residual in advised(lambda: stb.TemporalBasis(residual="gp"), "stb.GP()", "stb.Separable()"):
        assert stb.TemporalBasis(residual=residual).residual == residual
    mesh = advised(lambda: stb.SPDE(ds), "stb.mesh(«ds»)", ds=ds)
    assert used(ds, model=stb.SPDE(mesh, site_effect=False)) == 48


@case
def a_transform_and_a_prior_are_named():
    ds = stations().pipe(lambda each: each.assign(z=abs(each.z)))
    power = advised(lambda: fitted(ds, transform="cube"), "stb.transforms.power(p)", p=0.25)
    np.testing.assert_allclose(fitted(ds, transform=power).residuals().observed, ds.z**0.25)
    prior = advised(lambda: stb.priors.PCCorrelation(0.1, 0.1), "«stb.priors.»Uniform(-1, 1)")
    assert fitted(ds, model="separable", priors={"rho": prior}, starts=1).priors["rho"] == prior


@case
def flags_become_limits():
    ds = stations().pipe(lambda each: each.assign(z=each.z.clip(min=4), flag=each.z < 4))
    mended = advised(lambda: fitted(ds, censor="flag"), "ds['limit'] = ds['z'].where(ds['flag'] == 1)", ds=ds)
    assert fitted(mended, censor="limit").log_likelihood == fitted(ds, censor=4).log_likelihood


@case
def errors_become_relative():
    ds = stations().pipe(lambda each: each.assign(z=np.exp(each.z), u=0.1 * np.exp(each.z)))
    ds.z.attrs["units"] = ds.u.attrs["units"] = "ppb"
    call = "ds['u'] = (ds['u'] / ds['z']).drop_attrs()"
    mended = advised(lambda: fitted(ds, transform="log", error="u"), call, ds=ds)
    np.testing.assert_allclose(fitted(mended, transform="log", error="u").data.u, 0.1)


@case
def a_formula_is_rewritten():
    ds = stations().pipe(lambda each: each.assign(b=each.a.roll(time=1), x2=each.a, far=1e9 + each.a))
    for wrong, right, term in [
        ("spatial(a + b)", "spatial(a) + spatial(b)", "b"),
        ("spatial(a + b)", "spatial(I(a + b))", "I(a + b)"),
        ("x**2", "I(x**2)", "I(x ** 2)"),
        ("spatial(a):b", "spatial(I(a * b))", "I(a * b)"),
        ("far", "center(«far»)", "center(far)"),
    ]:
        formula = advised(lambda: fitted(ds, f"z ~ {wrong}"), f"«'z ~ »{right}«'»")  # noqa: B023
        assert fitted(ds, formula, starts=1).posterior.term.values[-1] == term
    plain = fitted(ds)
    for broken, term, name in [
        (plain.coefficients, "spatial(x)", "beta_site"),
        (plain.coefficients, "dynamic(x)", "beta_time"),
        (plain.plot.over_space, "spatial(x)", "beta_site"),
        (plain.plot.over_time, "dynamic(x)", "beta_time"),
    ]:
        assert name in fitted(ds, advised(broken, f"«'z ~ »{term}«'»"), starts=1).coefficients()


@case
def an_aggregate_gets_its_argument():
    fit = fitted(stations())
    draws = fit.predict(seed=1).z
    for broken, call, expected in [
        (lambda: stb.aggregates.quantile(98), "quantile(0.98)", draws.quantile(0.98, "time")),
        (lambda: fit.predict(aggregate="middle"), "quantile(0.5)", draws.median("time")),
        (lambda: fit.predict(aggregate=stb.aggregates.nth_highest), "nth_highest(4)", np.sort(draws)[..., -4]),
    ]:
        aggregate = advised(broken, f"«stb.aggregates.»{call}")
        np.testing.assert_allclose(fit.predict(aggregate={"v": aggregate}, seed=1).v, expected)


@case
def a_large_field_gets_fewer_nodes():
    ds = stations(700, 3)
    plain, truth = stb.GP(site_effect=False), {**KNOWN, "beta": 0}
    simulation = little_memory(1e7, lambda: ds.stbayes.simulate("w ~ 1", plain, parameters=truth))
    models = advised(simulation, "stb.SPDE()", "stb.GPP(knots=100)")
    problem = fitted(ds)._outcome.labelled.problem
    models += advised(little_memory(1e7, lambda: choose_solver(problem)), "stb.GPP(knots=100)", "stb.SPDE()")
    smaller = fitted(ds, model=stb.GPP(knots=100, site_effect=False), priors={**KNOWN, "rho": 0.5, "initial_sill": 1})
    assert [type(each) for each in models] == [stb.SPDE, stb.GPP, stb.GPP, stb.SPDE]
    assert advised(little_memory(1e5, lambda: thinned_count(problem, 8)), "stb.GPP(knots=100)").knots == 100
    little_memory(1e7, lambda: choose_solver(smaller._outcome.labelled.problem))()
    little_memory(1e5, lambda: thinned_count(smaller._outcome.labelled.problem, 8))()


@case
def a_mesh_is_widened():
    ds, target = stations(), xr.Dataset(coords={"x": ("site", [-100.0]), "y": ("site", [50.0])})
    fit = fitted(ds, "z ~ 1", stb.SPDE(site_effect=False))
    wider = "stb.mesh(sites, offset=«150»)"
    model = advised(
        lambda: fit.krige(target), "stb.SPDE(mesh)", mesh=advised(lambda: fit.krige(target), wider, sites=ds)
    )
    assert (
        fitted(ds, "z ~ 1", model, priors={**KNOWN, "site_sill": 1, "site_decay": 1, "site_nugget": 1})
        .krige(target)
        .estimate.notnull()
        .all()
    )


@case
def a_target_gets_its_covariates():
    ds = stations()
    fit, bare = fitted(ds), ds.drop_vars("a")
    right = fit.krige(ds).estimate

    def follow(target, call):
        return fit.krige(advised(lambda: fit.krige(target), call, target=target, ds=ds, grid=grid)).estimate

    xr.testing.assert_allclose(follow(bare, "target.assign(«a=ds.a»)"), right)
    xr.testing.assert_allclose(
        follow(bare, "target.stbayes.colocate(«grid().rename(g='a')»)"), fit.krige(ds.assign(a=1)).estimate
    )
    xr.testing.assert_allclose(follow(ds.drop_vars("time"), "target.assign_coords(time=«ds.time»)"), right)
    xr.testing.assert_allclose(follow(ds.expand_dims(member=2), "target.isel({'member': 0})"), right)
    holed = ds.assign(a=ds.a.where(ds.time != ds.time[3]))
    filled = follow(holed, "target['a'] = target['a'].interpolate_na('time')")
    xr.testing.assert_allclose(filled.drop_isel(time=3), right.drop_isel(time=3))
    hourly = ds.resample(time="12h").ffill()
    xr.testing.assert_allclose(follow(hourly, "target.resample(time='1D').mean()"), right)


@case
def a_trend_over_segments_is_forecast():
    ds = summers().stbayes.segment("year")
    later = ds.assign_coords(date=ds.date + np.timedelta64(730, "D"), segment=[2022, 2023])
    call = "ds.assign(year=ds.date.dt.year)"
    data, target = (advised(lambda: fitted(ds, "z ~ segment").krige(later), call, ds=each) for each in (ds, later))
    fit = fitted(data, "z ~ year")
    np.testing.assert_allclose(fit.krige(target).trend.diff("segment"), fit.summary()["mean"]["beta[year]"])


@case
def aggregates_get_their_segments():
    flat = summers()
    fit = fitted(flat.stbayes.segment("year"))
    rolling = stb.aggregates.max_running_mean(2)
    for aggregate, call in (("mean", "target.stbayes.segment('year')"), (rolling, "target.stbayes.segment(«'year'»)")):
        target = advised(lambda: fit.predict(flat, aggregate={"v": aggregate}), call, target=flat)  # noqa: B023
        assert fit.predict(target, aggregate={"v": aggregate}).v.segment.values.tolist() == [2020, 2021]


@case
def an_aggregate_takes_an_axis():
    fit = fitted(stations())
    draws = fit.predict(seed=1).z
    for wrong, call, share in (
        (lambda a: a, "lambda a, axis: np.percentile(a, 90, axis=axis)", 0.9),
        (lambda a, axis: a, "lambda a, axis: np.median(a, axis=axis)", 0.5),
    ):
        right = advised(lambda: fit.predict(aggregate={"v": wrong}).compute(), call)  # noqa: B023
        np.testing.assert_allclose(fit.predict(aggregate={"v": right}, seed=1).v, draws.quantile(share, "time"))


@case
def regions_are_made_usable():
    fit, cells = fitted(stations(), "z ~ 1"), grid()
    halves = geopandas.GeoDataFrame(
        {"name": "A"}, [0, 0], geometry=[shapely.box(0, 0, 50, 99), shapely.box(50, 0, 99, 99)]
    )

    def means(regions, target=cells, **options):
        return fit.predict(target, regions=regions, seed=1, **options).z.compute()

    apart, joined = advised(
        lambda: means(halves), "regions.reset_index()", "«regions».dissolve(«'name'»)", regions=halves
    )
    assert (means(apart).sizes["region"], means(joined).sizes["region"]) == (2, 1)
    point = geopandas.GeoDataFrame(geometry=[shapely.Point(50, 50)])
    assert means(advised(lambda: means(point), "«point».buffer(«5»)", point=point)).notnull().all()
    outside = geopandas.GeoDataFrame(geometry=[shapely.box(130, 0, 140, 10)])
    assert means(outside, advised(lambda: means(outside), "stb.grid(regions, «5»)", regions=outside)).notnull().all()
    people = cells.where(cells.x > 0)
    filled = advised(lambda: means(joined, people, weights="g"), "«people».fillna(0)", people=people)
    assert means(joined, filled, weights="g").notnull().all()
    bare = means(joined).drop_vars("geometry").isel(time=0).to_dataset()
    whole = advised(
        lambda: bare.stbayes.plot.map(ax=axes()),
        "fit.predict(«cells, »regions=«joined»)",
        fit=fit,
        cells=cells,
        joined=joined,
    )
    assert whole.isel(time=0).stbayes.plot.map(ax=axes()).collections


@case
def classical_kriging_gets_its_target():
    ds = stations().assign_coords(site=list("abcdef"))

    def kriged(target):
        return ds.stbayes.krige("z", target, parameters=KNOWN | {"nugget": 0}).estimate

    np.testing.assert_allclose(
        kriged(advised(lambda: kriged(ds.sel(site="a")), "«ds».sel(site=['a'])", ds=ds)), ds.z[:1]
    )
    marked = ds.assign_coords(inside=("site", [1, 0] * 3))
    inside = advised(lambda: kriged(marked), "«ds.inside».astype(bool)", ds=marked)
    assert kriged(ds.assign_coords(inside=inside.variable)).count() == 24


@case
def a_prediction_is_scored():
    ds = stations().rename(z="ozone")
    fit = fitted(ds, "ozone ~ a")
    draws, peaks = fit.predict(seed=1), fit.predict(aggregate="max", seed=1)
    observed = advised(lambda: stb.score(peaks, ds.ozone), "ds.ozone.max('time')", ds=ds)
    assert stb.score(peaks, observed).n == 6
    infinite = ds.where(ds.site > 0, np.inf)
    assert (
        stb.score(draws, advised(lambda: stb.score(draws, infinite), "«ds».where(«ds.ozone < np.inf»)", ds=infinite)).n
        == 40
    )
    kinds = xr.DataArray([0, 1] * 3, dims="site")
    call = "prediction.assign_coords(«kind=kinds»)"
    labelled = advised(lambda: stb.score(draws, ds, by=kinds), call, prediction=draws, kinds=kinds)
    assert stb.score(labelled, ds, by="kind").n.values.tolist() == [24, 24]


@case
def plots_are_pointed_to():
    ds = stations()
    fit = fitted(ds)
    draws, names = fit.predict(seed=1), {"fit": fit, "axes": axes}
    for plot in (fit.plot.trace, fit.plot.density):
        assert advised(plot, "fit.summary()", fit=fit).sd.notnull().all()
    assert advised(fit.plot.mesh, "fit.data.stbayes.plot.network(«ax=axes()»)", **names).collections
    plot, one = draws.isel(time=0).stbayes.plot, draws.isel(site=[0])
    assert advised(lambda: plot.exceedance("z"), "«plot.»exceedance(70«, ax=axes()»)", plot=plot, **names).collections
    plot = draws.stbayes.plot
    assert advised(plot.bands, "«plot.»bands(0«, ax=axes()»)", plot=plot, **names).lines
    assert advised(
        lambda: one.stbayes.plot.series(ax=axes()), "«one.stbayes.plot».bands(«ax=axes()»)", one=one, **names
    ).lines
    cell = fitted(ds, "z ~ 1").predict(grid(), seed=1).isel(x=0, y=0)
    station = advised(lambda: cell.stbayes.plot.bands(observed=ds, ax=axes()), "ds.sel(site=«0»)", ds=ds)
    assert cell.stbayes.plot.bands(observed=station, ax=axes()).lines
    members = ds[["z"]].isel(time=0).expand_dims(member=[1, 2])
    assert (
        advised(lambda: members.stbayes.plot.map(ax=axes()), "ds.sel(«member=1»)", ds=members)
        .stbayes.plot.map(ax=axes())
        .collections
    )
    dated = ds.assign(day=ds.time)
    call = "«ds.stbayes.plot».series('z'«, ax=axes()»)"
    assert advised(lambda: dated.stbayes.plot.scatter("z", "day", ax=axes()), call, ds=dated, **names).lines
    walking = advised(fit.plot.over_time, "stb.DynamicLM()")
    assert (
        "beta_time" in ds.stbayes.fit("z ~ 1", walking, draws=4, warmup=4, chains=1, seed=1, progress=False).posterior
    )
    known = fitted(ds, method="laplace", priors=KNOWN | {"beta": 1.0})
    assert advised(known.plot.density, "fit.summary()", fit=known).empty


@case
def stores_are_used_within_their_means():
    fit, store = fitted(stations()), {}
    fit.to_zarr(store)
    tree = advised(
        little_memory(100, lambda: stb.open_fit(store)),
        "xr.open_datatree(«store, engine='zarr'», chunks={})",
        store=store,
    )
    np.testing.assert_array_equal(tree["posterior"].beta, fit.posterior.beta)
    with (
        dask.config.set(scheduler="processes"),
        advised(lambda: fit.predict(store={}), "dask.config.set(scheduler='threads')", dask=dask),
    ):
        xr.testing.assert_allclose(fit.predict(store={}, seed=1).z, fit.predict(seed=1).z)


@case
def sums_instruments_and_directions_are_spelt_out():
    ds = stations().assign(kind=("site", ["new", "old"] * 3))
    model = advised(stb.Sum, "stb.Sum(regional=stb.Separable(), local=stb.Separable(covariance='independent'))")
    assert list(model.parts) == ["regional", "local"]
    fit = fitted(ds, nugget="~ kind", priors={"sill": 1, "decay": 0.03, "log_nugget": [0, -1]})
    target = ds.drop_vars("kind")
    assert advised(lambda: fit.predict(target), "target.assign(**{'kind': 'old'})", target=target).kind == "old"
    variogram = stations(30).stbayes.variogram("z ~ a", directions=2)
    one = advised(lambda: stb.fit_variogram(variogram), "variogram.isel(direction=0)", variogram=variogram)
    assert stb.fit_variogram(one, decay=0.03)["nugget"] > 0


@case
def a_diagnosis_says_where_to_look():
    ds = stations(12, 30)
    ds.z[2, 3] += 20
    priors = {"beta[a]": stb.priors.Normal(0, 0.01), **KNOWN}
    fit = fitted(ds, method="laplace", priors=priors, draws=100)

    def complain():
        raise ValueError(fit.diagnose().to_dataframe().advice.str.cat(sep=" "))

    residuals, panels = advised(complain, "fit.residuals()", "fit.plot.prior_posterior()", fit=fit)
    assert residuals.standardized.argmax(...)["site"] == 2
    assert np.ravel(panels)[-1].get_xlabel() == "beta[a]"
    plt.close("all")

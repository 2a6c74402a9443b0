"""Fields that add up, distance that is learnt, and errors that differ: alone and combined."""

import numpy as np
import pytest
import xarray as xr

import xstbayes as stb
from tests.helpers import network, z_scores
from tests.oracle import Part, World, assert_moments

REGIONAL, LOCAL = Part("separable", (0.6,)), Part("separable", (0.3,), ("independent",))
SHARED, STRETCHED = Part("separable", (0.5, -0.3), ("constant",)), ("anisotropic", "vertical")
MESHES = (Part("spde", (0.6,), ("anisotropic",)), Part("spde", (0.2,)))
WORLDS = {
    "two scales": {"parts": (REGIONAL, Part("gp"))},
    "regional and local": {"parts": (REGIONAL, LOCAL), "terms": ("site",)},
    "no range at all": {"parts": (SHARED, LOCAL), "terms": ("site", "spatial")},
    "two meshes": {"parts": MESHES, "terms": ("site",)},
    "every kind of node": {"parts": (MESHES[0], Part("gpp", (0.5,)), SHARED), "terms": ("site", "walk")},
    "everything": {
        "parts": (Part("separable", (0.6,), STRETCHED), Part("gpp", (0.4,), STRETCHED), LOCAL),
        "terms": ("site", "spatial", "ar", "nugget", "error"),
    },
    "independent": {"kind": "ar", "rho": (0.6,), "options": ("independent",), "terms": ("site",)},
    "constant": {"kind": "gp", "options": ("constant",)},
    "anisotropic": {"kind": "gp", "options": ("anisotropic",), "terms": ("site",)},
    "vertical": {"kind": "separable", "rho": (0.6,), "options": ("vertical",), "terms": ("spatial",)},
    "stretched walk": {"kind": "dlm", "options": STRETCHED, "terms": ("nugget",)},
    "instruments": {"kind": "separable", "rho": (0.6,), "terms": ("site", "nugget")},
    "drifting errors": {"kind": "spde", "rho": (0.6,), "terms": ("site", "drifting")},
    "known errors": {"kind": "ar", "rho": (0.6,), "terms": ("error",)},
}


def world_of(name):
    return World(**{"kind": "sum", **WORLDS[name]})


@pytest.mark.slow
@pytest.mark.parametrize("name", WORLDS)
def test_predictive_moments_match_dense_conditioning(name):
    world = world_of(name)
    fit, target, (_, mean, covariance) = world.fit(), world.dataset(False), world.posterior()
    kriged = fit.krige(target).compute()
    np.testing.assert_allclose(world.flat(kriged.estimate), mean, atol=1e-8)
    np.testing.assert_allclose(world.flat(kriged.variance), covariance.diagonal() + world.nugget, atol=1e-8)
    draws = fit.predict(target, joint=True, seed=2, chunks={"site": 8, "draw": 1000})
    assert_moments(world.flat(draws.z), mean, covariance + np.diag(world.nugget))


@pytest.mark.parametrize("name", WORLDS)
def test_every_solver_gives_the_dense_likelihood(name):
    from xstbayes.gaussian.conditional import Conditional
    from xstbayes.gaussian.solvers.choice import choices

    world = world_of(name)
    problem = world.fit(draws=1)._outcome.labelled.problem
    values = problem.space.decode(np.zeros(0))[0]
    system, response = problem.system(values), problem.response - problem.mean(values).shift
    for choice in choices(system):
        assert Conditional(system, response, choice.solver).log_likelihood == pytest.approx(world.posterior()[0])


def test_each_part_has_its_dense_moments_and_they_add_up_to_the_prediction():
    world = world_of("regional and local")
    fit, target, seen = world.fit(), world.dataset(False), world.seen.ravel()
    parts = fit.components(target, joint=True, seed=3).compute()
    assert list(parts) == ["trend", "p0", "p1", "site_effect"]
    mean, covariance = world.prior()
    precision = np.linalg.inv((covariance + np.diag(world.nugget))[np.ix_(seen, seen)])
    for name, own in zip(("p0", "p1"), world.fields, strict=True):
        gain = own[:, seen] @ precision
        assert_moments(world.flat(parts[name]), gain @ (world.y.ravel() - mean)[seen], own - gain @ own[seen])
    whole = fit.predict(target, joint=True, latent=True, seed=3).z
    np.testing.assert_allclose(parts.to_dataarray().sum("variable", skipna=False), whole, atol=1e-9)


def simulated(model, truth, sites=60, steps=40, formula="z ~ 1", **options):
    ds = network(sites, steps).assign(height=("site", np.random.default_rng(1).uniform(0, 2000, sites)))
    ds["instrument"] = "site", np.array(["monitor", "sensor"] * (sites // 2), dtype=object)
    return ds.stbayes.simulate(formula, model, parameters={"beta": 1, **truth}, seed=1, **options)


@pytest.mark.slow
def test_two_ranges_are_recovered_and_the_first_is_the_longer():
    model = stb.Sum(regional=stb.GP(), local=stb.GP(), site_effect=False)
    truth = {"nugget": 0.05, "sill[regional]": 1, "sill[local]": 0.5, "range[regional]": 300, "range[local]": 20}
    fit = simulated(model, truth, 100, 300).stbayes.fit("z ~ 1", model, method="laplace", seed=1)
    assert z_scores(fit, truth).max() < 3.5
    assert (fit.posterior.range.diff("component") < 0).all()
    assert fit.summary().loc["range[local]", "q97.5"] < fit.summary().loc["range[regional]", "q2.5"]


def test_an_angle_a_vertical_scale_and_two_instruments_are_recovered():
    model = stb.GP(anisotropic=True, vertical="height", site_effect=False)
    truth = {"sill": 1, "range": 150, "anisotropy": 3, "angle": 175, "vertical_scale": 0.02}
    truth |= {"log_nugget[Intercept]": -3, "log_nugget[instrument[T.sensor]]": 2}
    ds = simulated(model, truth, nugget="~ instrument")
    fit = ds.stbayes.fit("z ~ 1", model, nugget="~ instrument", method="laplace", seed=1)
    assert z_scores(fit, truth).max() < 3.5
    assert fit.summary().sd["angle"] < 3  # though its draws pass north


@pytest.mark.parametrize("turn", [40, 135])
def test_a_rotation_of_the_coordinates_only_turns_the_angle(turn):
    model = stb.GP(anisotropic=True, site_effect=False)
    ds = simulated(model, {"nugget": 0.1, "sill": 1, "range": 100, "anisotropy": 2, "angle": 70}, 30, 30)
    turned = (ds.x + 1j * ds.y) * np.exp(-1j * np.radians(turn))  # clockwise
    one, other = (
        each.stbayes.fit("z ~ 1", model, method="ml", starts=1, draws=2, seed=1).summary()["mean"]
        for each in (ds, ds.assign_coords(x=turned.real, y=turned.imag))
    )
    assert other.pop("angle") == pytest.approx((one.pop("angle") + turn) % 180, abs=0.05)
    np.testing.assert_allclose(other, one, rtol=2e-3)


@pytest.mark.slow
def test_noisy_biased_sensors_lower_the_error_and_keep_the_coverage():
    kinds = np.repeat(np.array(["monitor", "sensor"], dtype=object), [40, 100])
    ds, model, formula = network(140, 40).assign(instrument=("site", kinds)), stb.Separable(), "z ~ instrument"
    truth = {"beta": [10, 2], "log_nugget": [-3, 3], "sill": 1, "range": 80, "rho": 0.5}
    truth |= {"site_sill": 0.2, "site_range": 60, "site_nugget": 0.02}
    ds = ds.stbayes.simulate(formula, model, parameters=truth, nugget="~ instrument", seed=1)
    held_out, options = ds.isel(site=slice(30)), {"method": "laplace", "draws": 250, "seed": 1}
    monitors = ds.isel(site=slice(30, 40)).stbayes.fit("z ~ 1", **options)
    both = ds.isel(site=slice(30, None)).stbayes.fit(formula, nugget="~ instrument", **options)
    alone, together = (stb.score(fit.predict(held_out, seed=1), held_out) for fit in (monitors, both))
    print(f"RMSE {alone.rmse:.3f} to {together.rmse:.3f}, coverage {alone.coverage:.3f} and {together.coverage:.3f}")
    assert together.rmse < 0.9 * alone.rmse
    assert 0.92 < together.coverage < 0.98

    with pytest.warns(UserWarning, match="'instrument': 'monitor'"):
        unlabelled = both.predict(held_out.drop_vars("instrument"), draws=5, seed=1)
    xr.testing.assert_allclose(unlabelled.z, both.predict(held_out, draws=5, seed=1).z)


def test_a_part_that_the_data_cannot_tell_from_another_is_named():
    ds = simulated(stb.GP(), {"nugget": 0.3, "sill": 1, "range": 100}, 20, 20)
    model = stb.Sum(regional=stb.GP(), white=stb.GP(covariance="independent"), site_effect=False)
    with pytest.warns(stb.ConvergenceWarning, match="the part 'white' from the measurement error"):
        ds.stbayes.fit("z ~ 1", model, method="laplace", seed=1)


@pytest.mark.parametrize("bad", [np.nan, -0.1])
def test_a_bad_standard_error_is_named_by_site_and_time(bad):
    ds = network(5, 6).assign(sd=lambda ds: xr.full_like(ds.a, 0.1))
    ds.sd[3, 2] = bad
    with pytest.raises(ValueError, match=r"'sd' is .* at site 3, 2020-01-03"):
        ds.stbayes.fit("a ~ 1", error="sd")


def test_known_errors_need_no_nugget():
    ds = network(5, 6).assign(sd=lambda ds: xr.full_like(ds.a, 0.5))
    options = {"model": stb.GP(site_effect=False), "method": "ml", "draws": 2}
    known = ds.stbayes.fit("a ~ 1", error="sd", priors={"nugget": 0, "sill": 1, "range": 50}, **options)
    plain = ds.stbayes.fit("a ~ 1", priors={"nugget": 0.25, "sill": 1, "range": 50}, **options)
    assert known.log_likelihood == pytest.approx(plain.log_likelihood)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stb.Sum(), "needs parts"),
        (lambda: stb.Sum(stb.GP()), "needs a name"),
        (lambda: stb.Sum(a=stb.AR()), "must be a GP"),
        (lambda: stb.Sum(trend=stb.GP()), "cannot name a part"),
        (lambda: stb.Sum(a=stb.GP(site_effect=False)), "belongs to the Sum"),
        (lambda: stb.Sum(a=stb.GP(), anisotropic=True), "belongs to a part"),
        (lambda: stb.SPDE(vertical="height"), "mesh is flat"),
        (lambda: stb.GPP(covariance="independent"), "has no distance"),
        (lambda: stb.GP(covariance="constant", anisotropic=True), "has no distance"),
    ],
)
def test_a_model_that_cannot_be_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()

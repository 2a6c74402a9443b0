import numpy as np
import pytest
import xarray as xr

import xstbayes as stb
from tests.helpers import network, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::xstbayes.warn.ConvergenceWarning")
MODEL = stb.Separable(site_effect=False)


def validate(ds, formula="ozone ~ scale(tmax)", model=MODEL, **options):
    quick = {"draws": 10, "warmup": 5, "chains": 1, "seed": 1, "progress": False}
    return ds.stbayes.cross_validate(formula, model, **quick | options)


@pytest.mark.parametrize("model", [MODEL, stb.TemporalBasis(1)], ids=["separable", "basis"])
def test_nothing_sees_the_values_of_the_held_out_sites(ozone, model):
    labels = ["a"] * 4 + ["b"] * 8
    spoilt = ozone.assign(ozone=ozone.ozone * xr.DataArray([50] * 4 + [1] * 8, dims="site"))
    plain, other = (validate(each, model=model, folds=labels).ozone for each in (ozone, spoilt))
    xr.testing.assert_equal(plain[:, :4], other[:, :4])
    assert not plain[:, 4:].equals(other[:, 4:])
    assert plain.fold.values.tolist() == labels


@pytest.mark.parametrize("model", ["ar", "dynamiclm"])
@pytest.mark.filterwarnings("ignore:'ozone' has 24 values far")
def test_a_rolling_origin_never_sees_the_future(ozone, model):
    ds = ozone.stbayes.segment(np.arange(20) // 8)
    spoilt = ds.assign(ozone=ds.ozone.where(ds.date < np.datetime64("2024-07-19"), 500))
    plain, other = (
        validate(each, model=model, folds="rolling", origins=["2024-07-12", "2024-07-18"], horizon=2)
        for each in (ds, spoilt)
    )
    xr.testing.assert_equal(plain.ozone, other.ozone)
    flat = plain.stbayes.flatten()
    assert flat.horizon.values.tolist() == [0] * 12 + [1, 2, 0, 0, 0, 0, 1, 2]
    assert (flat.ozone.notnull() == (flat.fold >= 0)).all()
    assert stb.score(plain, by="horizon").horizon.values.tolist() == [1, 2]


def test_folds_keep_near_sites_together_and_blocks_are_compact(ozone):
    lon, lat = ozone.lon.copy(), ozone.lat.copy()
    lon[1], lat[1] = lon[0] + 0.001, lat[0]
    ds, fit = ozone.assign_coords(lon=lon, lat=lat), quick_fit(ozone, "ozone ~ scale(tmax)", MODEL)
    single = validate(ds, folds="site", min_distance=1, reuse=fit).fold.values
    assert single[0] == single[1]
    assert len(set(single)) == 11
    assert np.bincount(validate(ds, folds=3, reuse=fit).fold).tolist() == [4, 4, 4]
    blocks = validate(ds, folds="blocks", blocks=2, reuse=fit)
    assert abs(np.corrcoef(blocks.fold, blocks.lon)[0, 1]) > 0.7
    with pytest.raises(ValueError, match=r"\['S01', 'S02'\] are within min_distance"):
        validate(ds, folds=np.arange(12) % 2, min_distance=1)


def test_reused_hyperparameters_give_the_kriging_of_those_values(ozone):
    fit = quick_fit(ozone, "ozone ~ tmax", MODEL, method="ml")
    found = validate(ozone, "ozone ~ tmax", folds=np.arange(12) // 6, refit=False, method="ml", draws=1000).ozone[:, :6]
    known = fit.summary()["mean"][["nugget", "sill", "decay", "rho"]].to_dict()
    exact = quick_fit(ozone.isel(site=slice(6, None)), "ozone ~ tmax", MODEL, method="ml", priors=known).krige(
        ozone.isel(site=slice(6))
    )
    assert (abs(found.mean("draw") - exact.estimate) / np.sqrt(exact.variance / 1000)).max() < 4.5


def test_a_failed_fold_is_named_and_loses_no_other(ozone):
    ds = ozone.assign(kind=("site", ["rare"] + ["a", "b"] * 5 + ["a"]), group=("site", np.arange(12) // 4))
    with pytest.warns(UserWarning, match="1 of 3 folds failed.*fold 0.*'rare'"):
        found = validate(ds, "ozone ~ kind", folds="group")
    assert (found.ozone.notnull() == (found.fold > 0)).all()
    assert "rare" in found.attrs["failed_folds"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 40}, "from 2 to 12"),
        ({"folds": "kfold"}, "Unknown folds"),
        ({"folds": [1, 2]}, "12 sites"),
        ({"folds": "rolling", "origins": 30}, "leave two"),
        ({"folds": "rolling", "origins": ["07/08/2024"]}, "day or its month first"),
        ({"store": "x.zarr"}, "no option 'store'"),
    ],
)
def test_bad_folds_are_refused(ozone, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        validate(ozone, **options)


def test_censored_values_are_scored_as_an_instrument_would_report_them(ozone):
    held_out = validate(ozone.assign(ozone=ozone.ozone.where(~(ozone.ozone < 55), 0)), folds=2, censor=55)
    assert held_out.ozone.min() < 55
    errors = held_out.ozone.clip(min=55).median("draw") - ozone.ozone.clip(min=55)
    assert stb.score(held_out).mse == pytest.approx(float((errors**2).mean()))


FIELD = {"sill": 0.3, "decay": 0.01, "rho": 0.5}


@pytest.fixture
def replicated():
    """Six places, of which each has two sites."""
    ds = network(12, 4).assign(depth=("site", [1.0, 5.0] * 6))
    return ds.assign_coords({name: ("site", np.repeat(ds[name].values[:6], 2)) for name in ("x", "y")})


def folds_of(ds, model=MODEL, priors=FIELD | {"nugget": 0.1}, **options):
    return validate(ds, "a ~ 1", model, priors=priors, method="ml", warmup=None, **options).fold.values


@pytest.mark.parametrize("folds", [None, 4, "site", "blocks"])
def test_replicates_share_a_fold(replicated, folds):
    labels = folds_of(replicated, folds=folds)
    np.testing.assert_array_equal(labels[::2], labels[1::2])


def test_folds_that_would_split_replicates_are_objected_to(replicated):
    with pytest.warns(UserWarning, match=r"\[0, 1\] are at one position, but in different folds"):
        assert folds_of(replicated, folds=[0, 1] * 6).tolist() == [0, 1] * 6
    with pytest.warns(UserWarning, match="6 folds and not 12"):
        assert np.bincount(folds_of(replicated, folds=12)).tolist() == [2] * 6


def test_sites_at_different_heights_are_not_replicates(replicated):
    model, priors = stb.Separable(site_effect=False, vertical="depth"), FIELD | {"nugget": 0.1, "vertical_scale": 9}
    assert len(set(folds_of(replicated, model, priors, folds="site"))) == 12


@pytest.fixture(scope="module")
def plain(ozone):
    ds = ozone.isel(site=slice(6), time=slice(5))
    return ds.assign(ozone=ds.ozone.round(), sd=0.1 + 0 * ds.tmax, tried=200 + 0 * ds.tmax)


def known_fit(ds, model=MODEL, priors=FIELD | {"nugget": 0.1}, **options):
    return ds.stbayes.fit("ozone ~ 1", model, priors=priors, method="ml", draws=4, seed=1, progress=False, **options)


def reusing(ds, fit, model=None, **options):
    return validate(ds, "ozone ~ 1", model, folds=2, reuse=fit, warmup=None, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "log", "censor": 50, "error": "sd", "units": "mile", "distance": "chordal"},
        {"family": "binomial", "trials": "tried", "priors": FIELD | {"beta": -1.0}},
        {"nugget": "~ tmax", "priors": FIELD | {"log_nugget": [1, 0.1]}},
        {"model": stb.Separable(covariance="gaussian", site_effect=False)},
    ],
    ids=lambda options: "+".join(options),
)
def test_a_reused_fit_hands_on_its_options(plain, options):
    fit = known_fit(plain, **options)
    fit.to_zarr(store := {})
    stated = reusing(plain, fit, **{"model": MODEL, **options})
    xr.testing.assert_identical(reusing(plain, fit), stated)
    xr.testing.assert_allclose(reusing(plain, stb.open_fit(store)), stated)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "sqrt"}, "has transform='log'.*transform='sqrt'"),
        ({"family": "poisson"}, "has family='gaussian'"),
        ({"nugget": "~ tmax"}, "has nugget=None"),
        ({"units": "m"}, "distance in km"),
        ({"distance": "euclidean"}, "do not suit degrees"),
        ({"model": stb.GP(site_effect=False)}, "has model=Separable"),
        ({"model": stb.Separable(covariance="gaussian", site_effect=False)}, "has model=Separable"),
    ],
)
def test_options_that_change_what_reused_hyperparameters_mean_are_refused(plain, options, message):
    with pytest.raises(ValueError, match=message):
        reusing(plain, known_fit(plain, transform="log"), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censor": 50}, "has censor=None"),
        ({"error": "sd"}, "has error=None"),
        ({"priors": {"range": 5, "rho": 0.5}}, r"no effect on \['range'\]"),
        ({"priors": {"sill": stb.priors.Gamma(2, 1)}}, r"no effect on \['sill'\]"),
    ],
)
def test_other_options_that_differ_from_a_reused_fits_are_warned_of(plain, options, message):
    with pytest.warns(UserWarning, match=message):
        reusing(plain, known_fit(plain, transform="log"), **options)

"""A program written against a release keeps working, and the fits that it stored give the same answers."""

import importlib
import json
import shutil
from functools import cache
from operator import attrgetter

import numpy as np
import pytest

import xstbayes as stb
from tests.helpers import quick_fit
from tests.release.record import DRAWS, FOLDER, KRIGED, OPTIONS, arguments, prior_numbers, public_objects
from xstbayes.inference.fitting import METHODS_VERSION
from xstbayes.storage.drafts import unfinished_job
from xstbayes.storage.names import VERSION

RELEASES = sorted(path.stem for path in FOLDER.glob("*.json"))
# The first release had no sums, families or several responses.
WITH_OPTIONS = [release for release in RELEASES if release != "8cccfca"]
MODELS = ("gp", "separable", "ar", "gpp", "spde", "dynamic_lm", "temporal_basis")
# The new default draws from the same posterior.
NEW_DEFAULTS = {("ds.stbayes.fit", "method")}
# Users are handed these, and never build them.
NOT_BUILT = {"Fit", "fit.plot", "ds.stbayes.plot"}


def breaks(name, released, current):
    """Yield each way in which a call that the `released` arguments allow would fail or change its meaning."""
    now = {argument: (place, kind, default) for place, (argument, kind, default) in enumerate(current)}
    for place, (argument, kind, default) in enumerate(released):
        if argument not in now:
            yield f"{name} lost {argument}"
        elif kind != "KEYWORD_ONLY" and now[argument][1] != kind:
            yield f"{name} takes {argument} in another way"
        elif kind.startswith("POSITIONAL") and now[argument][0] != place:
            yield f"{name} moved {argument}"
        elif default not in (None, now[argument][2]) and (name, argument) not in NEW_DEFAULTS:
            yield f"{name} changed the default of {argument}"
    for argument in now.keys() - {each[0] for each in released}:
        if now[argument][2] is None and not now[argument][1].startswith("VAR"):
            yield f"{name} now needs {argument}"


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_call_is_still_valid(release):
    released, current = json.loads((FOLDER / f"{release}.json").read_text()), public_objects()
    assert not released.keys() - current.keys()
    called = {name: each for name, each in released.items() if each is not None and name not in NOT_BUILT}
    assert not [fault for name, each in called.items() for fault in breaks(name, each, arguments(current[name]))]


@pytest.mark.parametrize(
    ("path", "now"),
    [
        ("data.tables.read_csv", "read_csv"),
        ("data.tables.from_dataframe", "from_dataframe"),
        ("data.cf.from_dataset", "from_dataset"),
        ("data.basis.smooth_basis", "smooth_basis"),
        ("data.transforms.power", "transforms.power"),
        ("evaluation.criteria.compare", "compare"),
        ("evaluation.scores.score", "score"),
        ("evaluation.variogram.fit_variogram", "fit_variogram"),
        ("fit.open_fit", "open_fit"),
        ("models.autoregressive.AR", "AR"),
        ("models.priors.Gamma", "priors.Gamma"),
        ("prediction.aggregates.nth_highest", "aggregates.nth_highest"),
        ("spatial.grids.grid", "grid"),
        ("spatial.meshes.mesh", "mesh"),
        ("storage.stores.open_dataset", "open_dataset"),
        ("warn.ConvergenceWarning", "ConvergenceWarning"),
    ],
)
def test_a_name_imports_from_where_the_released_manual_had_it(path, now):
    module, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(f"xstbayes.{module}"), name) is attrgetter(now)(stb)


@pytest.mark.parametrize(
    "changed", [lambda a: 0, lambda b=1, a=0: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0]
)
def test_a_broken_signature_is_noticed(changed):
    assert list(breaks("f", arguments(lambda a, b=1: 0), arguments(changed)))


@pytest.fixture(scope="module", params=RELEASES)
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    shutil.unpack_archive(FOLDER / f"{request.param}.tar.xz", folder, filter="data")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_a_released_fit_gives_the_same_kriging_and_predictive_moments(folder, model):
    fit, target = stb.open_fit(folder / f"{model}.zarr"), stb.open_dataset(folder / "target.zarr").compute()
    expected = stb.open_dataset(folder / f"{model}_expected.zarr").compute()
    kriged = fit.krige(target).compute()
    for name in set(expected) - {"mean", "sd"}:
        np.testing.assert_allclose(kriged[name], expected[name], rtol=1e-6)
    draws = np.log(fit.predict(target, draws=DRAWS, seed=2).ozone).compute()
    # Both sides have Monte Carlo error. That of a variance follows from the draws' fourth moment.
    squares = (draws - draws.mean("draw")) ** 2
    assert (abs(draws.mean("draw") - expected["mean"]) / expected.sd).max() < 4.5 * np.sqrt(2 / DRAWS)
    spread = squares.std("draw", skipna=False)
    assert (abs(squares.mean("draw") - expected.sd**2) / spread).max() < 4.5 * np.sqrt(2 / DRAWS)


@pytest.fixture(scope="module", params=WITH_OPTIONS)
def options_folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(f"{request.param}-options")
    shutil.unpack_archive(FOLDER / f"{request.param}-options.tar.xz", folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def reopen(options_folder):
    return cache(lambda case: stb.open_fit(options_folder / f"{case}.zarr"))


@pytest.fixture(scope="module")
def survey(options_folder):
    return stb.open_dataset(options_folder / "target.zarr").compute()


@pytest.mark.parametrize("case", OPTIONS)
def test_a_released_fit_keeps_its_priors_and_estimates(options_folder, case, reopen):
    recorded = json.loads((options_folder / f"{case}.json").read_text())
    priors = prior_numbers(reopen(case))
    assert priors.keys() == recorded["priors"].keys()
    for key, prior in recorded["priors"].items():
        assert priors[key].pop("class", None) == prior.pop("class", None), key
        assert priors[key] == pytest.approx(prior, rel=1e-6), key
    assert reopen(case).summary()["mean"].to_dict() == pytest.approx(recorded["means"], rel=1e-6)


@pytest.mark.parametrize("case", KRIGED)
def test_a_released_fit_gives_the_same_kriging_under_every_option(options_folder, case, reopen, survey):
    expected = stb.open_dataset(options_folder / f"{case}_kriged.zarr").compute()
    kriged = reopen(case).krige(survey).compute()
    if "response" in expected.dims:
        # The release drew a replicate beside another response's gap as if their errors were independent. It now goes
        # with that gap, and its moments with it.
        data = reopen(case).data[list(expected.response.values)].to_dataarray("response").reset_coords(drop=True)
        is_beside_a_gap = (data.notnull() & data.isnull().any("response")).reindex_like(expected, fill_value=False)
        assert 0 < is_beside_a_gap.mean() < 0.05
        kriged, expected = (each.where(~is_beside_a_gap.variable) for each in (kriged, expected))
    for name in expected:
        np.testing.assert_allclose(kriged[name], expected[name], rtol=1e-6, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("case", OPTIONS)
def test_a_released_fit_draws_from_the_same_distribution_under_every_option(options_folder, case, reopen, survey):
    expected = stb.open_dataset(options_folder / f"{case}_shares.zarr").compute()
    draws = reopen(case).predict(survey, draws=DRAWS, seed=2).to_dataarray("response").compute()
    share = (draws <= expected.limit).mean("draw")
    # Both shares are binomial, and the test is that of two proportions.
    pooled = (share + expected.share) / 2
    standard_error = np.sqrt(2 * pooled * (1 - pooled) / DRAWS)
    assert share.size == expected.share.size
    assert (abs(share - expected.share) <= 4.5 * standard_error).all()


@pytest.mark.parametrize("release", RELEASES)
def test_a_releases_unfinished_work_is_resumed_only_by_the_same_methods(release, tmp_path):
    shutil.unpack_archive(FOLDER / f"{release}-unfinished.tar.xz", tmp_path, filter="data")
    ds, fit = stb.datasets.simulated_ozone(sites=4, days=4), stb.open_fit(tmp_path / "whole.zarr")
    calls = {
        "fit.zarr": lambda **options: quick_fit(ds, "ozone ~ 1", "gp", **options).posterior.sill,
        "maps.zarr": lambda **options: fit.predict(seed=1, chunks={"draw": 4}, **options).ozone,
    }
    for name, call in calls.items():
        if unfinished_job(tmp_path / name).get(VERSION) == METHODS_VERSION:
            # If this fails, the methods have changed, and METHODS_VERSION must rise.
            np.testing.assert_allclose(call(store=tmp_path / name), call(), rtol=1e-6)
            continue
        with pytest.raises(FileExistsError, match=r"unfinished.*version of xstbayes.*overwrite=True"):
            call(store=tmp_path / name)
        np.testing.assert_array_equal(call(store=tmp_path / name, overwrite=True), call())

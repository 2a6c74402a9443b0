"""Record what a release offers and what it stores, for later code to be held to.

Run it once, with that release installed: ``python -m tests.release.record COMMIT``. Never rewrite an old record.
"""

import inspect
import json
import shutil
import sys
import tempfile
import warnings
from contextlib import suppress
from dataclasses import asdict, is_dataclass
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import xarray as xr

import xstbayes as stb
from tests.helpers import quick_fit
from xstbayes.models.base import Model
from xstbayes.storage.locations import Location

FOLDER = Path(__file__).parent
DRAWS = 4000
PLAIN, VARYING = "ozone ~ tmax + kind", "ozone ~ spatial(tmax) + dynamic(wind)"
_FIELD = stb.GP(site_effect=False)
_SUM = stb.Sum(regional=stb.Separable(), shared=stb.GP(covariance="constant"), site_effect=False)
#: Formulas, models and options for `survey`. The method is Laplace's unless they name another.
OPTIONS = {
    "sum": ("ozone ~ tmax", _SUM, {"transform": "sqrt"}),
    "gaussian": ("ozone ~ tmax", _FIELD, {"nugget": "~ kind", "error": "sd"}),
    "student": ("ozone ~ tmax", _FIELD, {"family": "student"}),
    "censored": ("ozone ~ tmax", _FIELD, {"transform": "log", "censor": "limit"}),
    "poisson": ("birds ~ tmax + offset(log(hours))", _FIELD, {"family": "poisson"}),
    "poisson_ml": ("birds ~ tmax", _FIELD, {"family": "poisson", "method": "ml"}),
    "poisson_empty_level": ("rare ~ 0 + kind", _FIELD, {"family": "poisson"}),
    "negative_binomial": (
        "birds ~ tmax + kind",
        _FIELD,
        {"family": "negative_binomial", "priors": {"beta[tmax]": stb.priors.Normal(0, 0.1)}},
    ),
    "binomial": ("hatched ~ tmax", _FIELD, {"family": "binomial", "trials": "eggs"}),
    "gamma": ("ozone ~ tmax", _FIELD, {"family": "gamma"}),
    "tweedie": ("catch ~ tmax", _FIELD, {"family": "tweedie"}),
    "responses": (["ozone ~ tmax", "haze ~ 1"], stb.Separable(site_effect=False), {"transform": {"haze": "log"}}),
}
#: Censored values leave no closed form.
KRIGED = [name for name, (_, _, options) in OPTIONS.items() if "censor" not in options]


def public_objects():
    """Return everything that a program may call, by the name that it would use."""
    ds = stb.datasets.simulated_ozone(sites=4, days=4)
    fit = quick_fit(ds, "ozone ~ 1", "gp", method="ml", starts=1)
    found = {name: getattr(stb, name) for name in stb.__all__}
    for prefix, module in [each for each in found.items() if inspect.ismodule(each[1])]:
        found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    found |= {
        "ds.stbayes": type(ds.stbayes),
        "ds.stbayes.plot": type(ds.stbayes.plot),
        "fit.plot": type(fit.plot),
        "Mesh": type(stb.mesh(ds)),
        "Model": Model,
    }
    for prefix, kind in list(found.items()):
        # The models' methods are those of Model, and a warning's are Python's own.
        if inspect.isclass(kind) and (kind is Model or not issubclass(kind, Model | Warning)):
            found |= {f"{prefix}.{name}": getattr(kind, name) for name in dir(kind) if not name.startswith("_")}
    return found


def arguments(thing):
    """Return each argument's name, kind and default, or None for what a program does not call."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in parameters
    ]


def in_segments(ds):
    return ds.stbayes.segment(1 * (np.arange(ds.sizes["time"]) >= 5))


def write_fits(folder):
    whole = stb.datasets.simulated_ozone(sites=9, days=11).assign(kind=("site", ["a", "b", "c"] * 3))
    # The target has the gaps, two new sites, and two days of forecast.
    target, ds = in_segments(whole), in_segments(whole.isel(site=slice(7), time=slice(9)))
    target.stbayes.to_zarr(folder / "target.zarr")
    cases = {
        "gp": (
            PLAIN,
            stb.GP(covariance="matern", site_effect=False),
            {"method": "reml", "priors": {"nugget": 0.005, "smoothness": 1}},
        ),
        "separable": (VARYING, stb.Separable(2), {"method": "laplace"}),
        "ar": (VARYING, stb.AR(), {}),
        "gpp": (PLAIN, stb.GPP((2, 2)), {}),
        "spde": (PLAIN, stb.SPDE(stb.mesh(target, max_edge=(400, 600), cutoff=200)), {}),
        "dynamic_lm": ("ozone ~ tmax", stb.DynamicLM(), {}),
        "temporal_basis": (PLAIN, stb.TemporalBasis(1, nugget="~ kind", time_effect=True), {}),
    }
    for name, (formula, model, options) in cases.items():
        fit = quick_fit(ds, formula, model, transform="log", draws=8, **options)
        fit.to_zarr(folder / f"{name}.zarr")
        draws = np.log(fit.predict(target, draws=DRAWS, seed=1).ozone)
        expected = xr.merge([fit.krige(target), {"mean": draws.mean("draw"), "sd": draws.std("draw")}], compat="equals")
        expected.compute().stbayes.to_zarr(folder / f"{name}_expected.zarr")


def survey():
    """Return a small network with a response for each family."""
    ds = stb.datasets.simulated_ozone(sites=9, days=8)
    rng = np.random.default_rng(1)
    dims = ds.ozone.dims
    level = ds.ozone.fillna(50).values / 50
    ds["kind"] = "site", ["a", "b", "c"] * 3
    ds["hours"] = "site", rng.uniform(1, 3, 9)
    ds["eggs"] = "site", rng.integers(3, 9, 9)
    ds["sd"] = "site", rng.uniform(1, 3, 9)
    ds["limit"] = "site", np.full(9, float(ds.ozone.quantile(0.2)))
    ds["birds"] = dims, rng.poisson(4 * level**3)
    ds["rare"] = ds.birds.where(ds.kind != "b", 0)
    ds["hatched"] = dims, rng.binomial(ds.eggs.values[:, None, None], level**4 / (1 + level**4))
    ds["catch"] = dims, rng.gamma(rng.poisson(1.5 * level**2), 2.0)
    ds["haze"] = dims, level * rng.lognormal(3, 0.1, level.shape)
    return ds


def prior_numbers(fit):
    """Return each parameter's prior as its class and arguments, and a fixed one as its value."""
    return {
        key: {"class": type(prior).__name__, **asdict(prior)} if is_dataclass(prior) else {"fixed": prior}
        for key, prior in fit.priors.items()
    }


def write_options(folder):
    """Write a fit for each of `OPTIONS`, with its priors, its kriging, and a point of each predictive distribution."""
    target = survey()
    target.stbayes.to_zarr(folder / "target.zarr")
    ds = target.isel(site=slice(7), time=slice(7))
    for name, (formula, model, options) in OPTIONS.items():
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # so few data decide little
            fit = quick_fit(ds, formula, model, **{"method": "laplace", "draws": 8, **options})
        fit.to_zarr(folder / f"{name}.zarr")
        recorded = {"priors": prior_numbers(fit), "means": fit.summary()["mean"].to_dict()}
        (folder / f"{name}.json").write_text(json.dumps(recorded))
        if name in KRIGED:
            fit.krige(target).compute().stbayes.to_zarr(folder / f"{name}_kriged.zarr")
        # A share of the draws has a known Monte Carlo error under every family, however heavy its tails.
        draws = fit.predict(target, draws=DRAWS, seed=1).to_dataarray("response").compute()
        limit = draws.quantile(0.75, "draw").drop_vars("quantile")
        shares = xr.Dataset({"limit": limit, "share": (draws <= limit).mean("draw")})
        shares.stbayes.to_zarr(folder / f"{name}_shares.zarr")


def write_unfinished(folder):
    """Leave a fit and a prediction that were interrupted."""
    ds, original, calls = stb.datasets.simulated_ozone(sites=4, days=4), Location.write, []
    quick_fit(ds, "ozone ~ 1", "gp").to_zarr(folder / "whole.zarr")

    def failing(self, key, value):
        if key.endswith(".npz") or key.startswith("done"):
            calls.append(key)
            if len(calls) % 3 == 0:
                raise KeyboardInterrupt
        original(self, key, value)

    with mock.patch.object(Location, "write", failing), dask.config.set(scheduler="synchronous"):
        with suppress(KeyboardInterrupt):
            quick_fit(ds, "ozone ~ 1", "gp", store=folder / "fit.zarr")
        with suppress(KeyboardInterrupt):
            stb.open_fit(folder / "whole.zarr").predict(seed=1, chunks={"draw": 4}, store=folder / "maps.zarr")


if __name__ == "__main__":
    commit = sys.argv[1]
    lines = [f"{json.dumps(name)}: {json.dumps(arguments(each))}" for name, each in sorted(public_objects().items())]
    (FOLDER / f"{commit}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for suffix, write in {"": write_fits, "-options": write_options, "-unfinished": write_unfinished}.items():
        with tempfile.TemporaryDirectory() as scratch:
            write(Path(scratch))
            shutil.make_archive(str(FOLDER / f"{commit}{suffix}"), "xztar", scratch)

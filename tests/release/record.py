"""Record what a release offers and what it stores, for later code to be held to.

Run it once, with that release installed: ``python -m tests.release.record COMMIT``. Never rewrite an old record.
"""

import inspect
import json
import shutil
import sys
import tempfile
from contextlib import suppress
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
    with tempfile.TemporaryDirectory() as scratch:
        write_fits(Path(scratch))
        shutil.make_archive(str(FOLDER / commit), "xztar", scratch)
    with tempfile.TemporaryDirectory() as scratch:
        write_unfinished(Path(scratch))
        shutil.make_archive(str(FOLDER / f"{commit}-unfinished"), "xztar", scratch)

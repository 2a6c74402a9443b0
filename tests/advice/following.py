"""Provoke an error or a warning, and run the calls that it advises as a user would paste them."""

import functools
import re
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstbayes as stb
from tests.helpers import network

CASES, MESSAGES = [], []
KNOWN = {"nugget": 0.1, "sill": 1.0, "decay": 0.03}


def case(function):
    """Register a function that follows some advice and checks the result. It runs once."""
    CASES.append(functools.cache(function))
    return function


def advised(broken, *calls, **names):
    """Return what each of the `calls` gives, having checked that the complaint of `broken()` advises it.

    What stands in «» is the user's own part, for which the message has "..." or nothing. A call that assigns to a
    Dataset gives that Dataset.
    """
    with warnings.catch_warnings(action="error"), pytest.raises((ValueError, TypeError, MemoryError, UserWarning)) as e:
        broken()
    MESSAGES.append(message := str(e.value))
    results = []
    for call in calls:
        assert re.search(r"(\.\.\.)?".join(map(re.escape, re.split("«.*?»", call))), message), (call, message)
        code, scope = re.sub("[«»]", "", call), {"np": np, "pd": pd, "xr": xr, "stb": stb}
        scope |= {name: each.copy() if isinstance(each, xr.Dataset) else each for name, each in names.items()}
        if assigned := re.match(r"(\w+)\[.*?\] = ", code):
            exec(code, scope)
        results.append(scope[assigned[1]] if assigned else eval(code, scope))
    return results[0] if len(results) == 1 else results


def little_memory(size, call):
    """Return `call`, to be made on a machine with this many bytes."""

    def squeezed():
        with mock.patch("xstbayes.memory.limit", return_value=size):
            call()

    return squeezed


def stations(sites=6, steps=8):
    ds = network(sites, steps)
    return ds.assign(z=5 + 2 * ds.a + np.random.default_rng(1).normal(0, 0.3, ds.a.shape))


def fitted(ds, formula="z ~ a", model=None, **options):
    """Fit at known hyperparameters, which takes no time."""
    options = {"method": "ml", "priors": KNOWN, "draws": 8, "seed": 1, "progress": False, **options}
    return ds.stbayes.fit(formula, model or stb.GP(site_effect=False), **options)


def used(ds, formula="z ~ a", **options):
    """Return how many values a fit takes."""
    return int(fitted(ds, formula, **options).residuals().observed.count())


def grid(times=None):
    """Return a variable `g` over the stations' square. It is the step's number, if there are times."""
    cells = xr.Dataset({"g": (("y", "x"), np.ones((3, 3)))}, {"y": [0.0, 50, 100], "x": [0.0, 50, 100]})
    return cells if times is None else cells * xr.DataArray(np.arange(len(times)), {"time": times})

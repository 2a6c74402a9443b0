"""A fit as a DataTree, and back. It holds no pickle: the formula, the options and the data rebuild it."""

import json
import warnings
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xstbayes.inference.draws import reported
from xstbayes.inference.result import Fitted
from xstbayes.models import priors
from xstbayes.models.catalogue import models, name_of
from xstbayes.models.setup import Options, Setup, prepare
from xstbayes.spatial.meshes import Mesh

_SHORTEST_FORECAST = 366
_SLASH = "\N{DIVISION SLASH}"


def _encode(value: Any, name: str, groups: dict[str, xr.Dataset]) -> Any:
    """Return `value` as JSON. Meshes and labelled arrays go into `groups`."""
    if isinstance(value, Mesh | xr.DataArray):
        groups[name] = value.to_dataset() if isinstance(value, Mesh) else value.to_dataset(name="values")
        return {"class": type(value).__name__, "group": name}
    if is_dataclass(value):
        parts = {each.name: _encode(getattr(value, each.name), f"{name}_{each.name}", groups) for each in fields(value)}
        return {"class": name_of(type(value)), **parts}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_encode(each, name, groups) for each in value] if isinstance(value, list | tuple) else value


def _decode(value: Any, tree: xr.DataTree) -> Any:
    if not isinstance(value, dict):
        return value
    kind, parts = value["class"], {key: part for key, part in value.items() if key != "class"}
    if "group" in parts:
        group = tree[parts["group"]].to_dataset()
        return Mesh.from_dataset(group) if kind == "Mesh" else group["values"]
    known = {**models(), **{name: getattr(priors, name) for name in priors.__all__}}
    if kind not in known:
        raise ValueError(
            f"The fit uses {kind!r}, which this xstbayes does not have. Import what defines it, or upgrade."
        )
    return known[kind](**{key: _decode(part, tree) for key, part in parts.items()})


def describe(setup: Setup) -> tuple[str, dict[str, xr.Dataset]]:
    """Return the options as JSON, with every prior spelt out, and the groups that they refer to."""
    options, problem, groups = setup.options, setup.problem, {}  # type: ignore[var-annotated]
    dates = setup.points.dates
    if setup.clock.step is not None:
        last = int(np.ceil(setup.clock.offsets(dates[-1:], dates[0])[0]))
        ahead = setup.clock.dates(dates[-1], np.arange(1, max(last, _SHORTEST_FORECAST) + 1))
    else:
        ahead = dates[:0]
    given = {**problem.coefficients.given, **problem.space.spelt_out()}
    text = {
        "formula": options.formula,
        "model": _encode(setup.model.storable(dates, ahead), "model", groups),
        "transform": setup.transform.name,
        "priors": {key: _encode(prior, key, groups) for key, prior in given.items()},
        "distance": options.distance,
        "units": options.units,
        "censor": _encode(options.censor, "censor", groups),
        "flat": options.flat,
    }
    return json.dumps(text), groups


def to_tree(fitted: Fitted) -> xr.DataTree:
    """Return the fit in ArviZ's groups, with a few of its own."""
    setup = fitted.setup
    options, groups = describe(setup)
    groups |= {
        "posterior": fitted.posterior,
        "observed_data": setup.data[[setup.response]],
        "constant_data": setup.data.drop_vars(setup.response),
        "latent": fitted.latent,
    }
    if fitted.optimum is not None:
        groups["optimum"] = fitted.optimum
    attrs = {"options": options, "facts": json.dumps(fitted.facts), "response": setup.response}
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attrs), **{name: escaped(each) for name, each in groups.items()}}
    )


def escaped(ds: xr.Dataset) -> xr.Dataset:
    """Replace each "/" in a variable's name, which a DataTree takes for a path, with the division slash."""
    return ds.rename({name: str(name).replace("/", _SLASH) for name in ds.variables if "/" in str(name)})


def _group(tree: xr.DataTree, name: str) -> xr.Dataset:
    ds = tree[name].to_dataset()
    return ds.rename({each: str(each).replace(_SLASH, "/") for each in ds.variables if _SLASH in str(each)})


def from_tree(tree: xr.DataTree) -> Fitted:
    """Return the fit that `to_tree` was given."""
    text, response = json.loads(tree.attrs["options"]), tree.attrs["response"]
    options = replace(
        Options(**text),
        model=_decode(text["model"], tree),
        priors={key: _decode(prior, tree) for key, prior in text["priors"].items()},
    )
    data = _group(tree, "constant_data").assign({response: _group(tree, "observed_data")[response]})
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they were given when it was fitted
        setup = prepare(data, options)
        # Format 1 also holds fits that lack a site effect which their options now ask for. Their priors tell.
        if "site_sill" in setup.problem.space.priors and "site_sill" not in options.priors:
            setup = prepare(data, replace(options, model=replace(options.model, site_effect=False)))
    latent, problem = tree["latent"].to_dataset(), setup.problem
    expected = [each.key for each in reported(problem) + problem.coefficients.parameters]
    if [*latent["parameter"].values, *latent["coefficient"].values] != expected:
        raise ValueError("The stored draws do not belong to the stored model and data. The store has been altered.")
    optimum = tree["optimum"].to_dataset() if "optimum" in tree.children else None
    return Fitted(setup, _group(tree, "posterior"), latent, json.loads(tree.attrs["facts"]), optimum)

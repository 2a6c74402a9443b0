"""A fit as a DataTree, and back. It holds no pickle: the formula, the options and the data rebuild it."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.models.catalogue import models, stored_name
from xstbayes.parameters import priors
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.specification import Specification
from xstbayes.results.draws import reported
from xstbayes.results.outcome import Outcome
from xstbayes.spatial.meshes import Mesh

# A basis that is given as a function is stored for at least this many steps past the data.
_SHORTEST_FORECAST = 366
_SLASH = "\N{DIVISION SLASH}"


def _encode(value: Any, name: str, groups: dict[str, xr.Dataset]) -> Any:
    """Return `value` as JSON. Meshes and labelled arrays go into `groups`."""
    if isinstance(value, Mesh | xr.DataArray):
        groups[name] = value.to_dataset() if isinstance(value, Mesh) else value.to_dataset(name="values")
        return {"class": type(value).__name__, "group": name}
    if is_dataclass(value):
        names = [field.name for field in fields(value)]
        parts = {part: _encode(getattr(value, part), f"{name}_{part}", groups) for part in names}
        return {"class": stored_name(type(value)), **parts}
    if isinstance(value, Mapping):
        items = [[key, _encode(item, f"{name}_{key}", groups)] for key, item in value.items()]
        return {"class": "dict", "items": items}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_encode(item, name, groups) for item in value]
    return value


def _decode(value: Any, tree: xr.DataTree) -> Any:
    """Return what `_encode` was given. Only models and priors that the package knows are built."""
    if not isinstance(value, dict):
        return value
    kind = value["class"]
    parts = {key: part for key, part in value.items() if key != "class"}
    if kind == "dict":
        return {key: _decode(item, tree) for key, item in parts["items"]}
    if "group" in parts:
        group = tree[parts["group"]].to_dataset()
        return Mesh.from_dataset(group) if kind == "Mesh" else group["values"]
    known = {**models(), **{name: getattr(priors, name) for name in priors.__all__}}
    if kind not in known:
        raise ValueError(
            f"The fit uses {kind!r}, which this xstbayes does not have. Import what defines it, or upgrade."
        )
    return known[kind](**{key: _decode(part, tree) for key, part in parts.items()})


def _dates_ahead(labelled: LabelledProblem) -> Array:
    """Return the dates past the data at which a basis that is a function is stored: as far again, or a year."""
    dates = labelled.points.dates
    if labelled.clock.step is None:
        return dates[:0]
    span = int(np.ceil(labelled.clock.offsets(dates[-1:], dates[0])[0]))
    return labelled.clock.dates(dates[-1], np.arange(1, max(span, _SHORTEST_FORECAST) + 1))


def encode_options(labelled: LabelledProblem) -> tuple[str, dict[str, xr.Dataset]]:
    """Return the options as JSON, with every prior spelt out, and the groups that they refer to."""
    spec = labelled.spec
    problem = labelled.problem
    groups: dict[str, xr.Dataset] = {}
    model = labelled.model.storable(labelled.points.dates, _dates_ahead(labelled))
    given = {**problem.coefficients.given, **problem.space.spelt_out()}
    scales = {name: alone.transform.name for name, alone in labelled.responses.items()}
    text = {
        "formula": spec.formula,
        "model": _encode(model, "model", groups),
        "transform": _encode(scales, "", groups) if labelled.structure.responses else next(iter(scales.values())),
        "priors": {key: _encode(prior, key, groups) for key, prior in given.items()},
        "distance": spec.distance,
        "units": spec.units,
        "censor": _encode(spec.censor, "censor", groups),
        "flat": spec.flat,
        "wide_priors": spec.wide_priors,
        "nugget": spec.nugget,
        "error": spec.error,
        "family": spec.family,
        "trials": _encode(spec.trials, "trials", groups),
    }
    return json.dumps(text), groups


def to_tree(outcome: Outcome) -> xr.DataTree:
    """Return the fit in ArviZ's groups, with a few of its own."""
    labelled = outcome.labelled
    names = list(labelled.responses)
    spec, groups = encode_options(labelled)
    groups |= {
        "posterior": outcome.posterior,
        "observed_data": labelled.data[names],
        "constant_data": labelled.data.drop_vars(names),
        "latent": outcome.latent,
    }
    if outcome.optimum is not None:
        groups["optimum"] = outcome.optimum
    if outcome.tiles is not None:
        groups["tiles"] = outcome.tiles
    attrs = {"options": spec, "facts": json.dumps(outcome.facts), "response": ", ".join(names)}
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attrs), **{name: escaped(group) for name, group in groups.items()}}
    )


def escaped(ds: xr.Dataset) -> xr.Dataset:
    """Replace each "/" in a variable's name, which a DataTree takes for a path, with the division slash."""
    return ds.rename({name: str(name).replace("/", _SLASH) for name in ds.variables if "/" in str(name)})


def _group(tree: xr.DataTree, name: str) -> xr.Dataset:
    ds = tree[name].to_dataset()
    return ds.rename({key: str(key).replace(_SLASH, "/") for key in ds.variables if _SLASH in str(key)})


def _stored_specification(tree: xr.DataTree) -> Specification:
    options = json.loads(tree.attrs["options"])
    options.setdefault("wide_priors", True)  # which they all were in format 1
    decoded = {name: _decode(options[name], tree) for name in ("model", "transform", "censor")}
    decoded["priors"] = {key: _decode(prior, tree) for key, prior in options["priors"].items()}
    return Specification(**options | decoded)


def _stored_problem(tree: xr.DataTree) -> LabelledProblem:
    """Prepare the problem again, from the stored data and options."""
    spec = _stored_specification(tree)
    observed = _group(tree, "observed_data")
    data = _group(tree, "constant_data").assign({name: observed[name] for name in spec.responses})
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they were given when it was fitted
        labelled = prepare_problem(data, spec)
        # Format 1 also holds fits that lack a site effect which their options now ask for. Their priors tell.
        if "site_sill" in labelled.problem.space.priors and "site_sill" not in spec.priors:
            labelled = prepare_problem(data, replace(spec, model=replace(spec.model, site_effect=False)))
    return labelled


def from_tree(tree: xr.DataTree) -> Outcome:
    """Return the fit that `to_tree` was given."""
    labelled = _stored_problem(tree)
    latent = tree["latent"].to_dataset()
    hyperparameters = [parameter.key for parameter in reported(labelled.problem)]
    coefficients = [parameter.key for parameter in labelled.problem.coefficients.parameters]
    has_hyperparameters = sorted(latent["parameter"].values) == sorted(hyperparameters)
    if not has_hyperparameters or latent["coefficient"].values.tolist() != coefficients:
        raise ValueError("The stored draws do not belong to the stored model and data. The store has been altered.")
    latent = latent.sel(parameter=hyperparameters)
    optimum, tiles = (tree[name].to_dataset() if name in tree.children else None for name in ("optimum", "tiles"))
    return Outcome(labelled, _group(tree, "posterior"), latent, json.loads(tree.attrs["facts"]), optimum, tiles)

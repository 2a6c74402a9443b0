"""A fit as a DataTree, and back. It holds no pickle: the formula, the options and the data rebuild it."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xstbayes.models.catalogue import models, stored_name
from xstbayes.parameters import priors
from xstbayes.problem.labelled import LabelledProblem, Specification, prepare_problem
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
        parts = {each.name: _encode(getattr(value, each.name), f"{name}_{each.name}", groups) for each in fields(value)}
        return {"class": stored_name(type(value)), **parts}
    if isinstance(value, Mapping):
        return {
            "class": "dict",
            "items": [[key, _encode(each, f"{name}_{key}", groups)] for key, each in value.items()],
        }
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_encode(each, name, groups) for each in value] if isinstance(value, list | tuple) else value


def _decode(value: Any, tree: xr.DataTree) -> Any:
    if not isinstance(value, dict):
        return value
    kind, parts = value["class"], {key: part for key, part in value.items() if key != "class"}
    if kind == "dict":
        return {key: _decode(each, tree) for key, each in parts["items"]}
    if "group" in parts:
        group = tree[parts["group"]].to_dataset()
        return Mesh.from_dataset(group) if kind == "Mesh" else group["values"]
    known = {**models(), **{name: getattr(priors, name) for name in priors.__all__}}
    if kind not in known:
        raise ValueError(
            f"The fit uses {kind!r}, which this xstbayes does not have. Import what defines it, or upgrade."
        )
    return known[kind](**{key: _decode(part, tree) for key, part in parts.items()})


def encode_options(labelled: LabelledProblem) -> tuple[str, dict[str, xr.Dataset]]:
    """Return the options as JSON, with every prior spelt out, and the groups that they refer to."""
    spec, problem, groups = labelled.spec, labelled.problem, {}  # type: ignore[var-annotated]
    dates = labelled.points.dates
    if labelled.clock.step is not None:
        last = int(np.ceil(labelled.clock.offsets(dates[-1:], dates[0])[0]))
        ahead = labelled.clock.dates(dates[-1], np.arange(1, max(last, _SHORTEST_FORECAST) + 1))
    else:
        ahead = dates[:0]
    given = {**problem.coefficients.given, **problem.space.spelt_out()}
    scales = {name: each.transform.name for name, each in labelled.responses.items()}
    text = {
        "formula": spec.formula,
        "model": _encode(labelled.model.storable(dates, ahead), "model", groups),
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
    labelled, names = outcome.labelled, list(outcome.labelled.responses)
    spec, groups = encode_options(labelled)
    groups |= {
        "posterior": outcome.posterior,
        "observed_data": labelled.data[names],
        "constant_data": labelled.data.drop_vars(names),
        "latent": outcome.latent,
    }
    if outcome.optimum is not None:
        groups["optimum"] = outcome.optimum
    attrs = {"options": spec, "facts": json.dumps(outcome.facts), "response": ", ".join(names)}
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attrs), **{name: escaped(each) for name, each in groups.items()}}
    )


def escaped(ds: xr.Dataset) -> xr.Dataset:
    """Replace each "/" in a variable's name, which a DataTree takes for a path, with the division slash."""
    return ds.rename({name: str(name).replace("/", _SLASH) for name in ds.variables if "/" in str(name)})


def _group(tree: xr.DataTree, name: str) -> xr.Dataset:
    ds = tree[name].to_dataset()
    return ds.rename({each: str(each).replace(_SLASH, "/") for each in ds.variables if _SLASH in str(each)})


def from_tree(tree: xr.DataTree) -> Outcome:
    """Return the fit that `to_tree` was given."""
    text = json.loads(tree.attrs["options"])
    spec = replace(
        Specification(**{"wide_priors": True} | text),
        **{name: _decode(text[name], tree) for name in ("model", "transform", "censor")},
        priors={key: _decode(prior, tree) for key, prior in text["priors"].items()},
    )
    data = _group(tree, "constant_data").assign({name: _group(tree, "observed_data")[name] for name in spec.responses})
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they were given when it was fitted
        labelled = prepare_problem(data, spec)
        # Format 1 also holds fits that lack a site effect which their options now ask for. Their priors tell.
        if "site_sill" in labelled.problem.space.priors and "site_sill" not in spec.priors:
            labelled = prepare_problem(data, replace(spec, model=replace(spec.model, site_effect=False)))
    latent, problem = tree["latent"].to_dataset(), labelled.problem
    hyper, linear = ([each.key for each in own] for own in (reported(problem), problem.coefficients.parameters))
    if sorted(latent["parameter"].values) != sorted(hyper) or latent["coefficient"].values.tolist() != linear:
        raise ValueError("The stored draws do not belong to the stored model and data. The store has been altered.")
    latent = latent.sel(parameter=hyper)
    optimum = tree["optimum"].to_dataset() if "optimum" in tree.children else None
    return Outcome(labelled, _group(tree, "posterior"), latent, json.loads(tree.attrs["facts"]), optimum)

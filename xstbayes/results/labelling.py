"""Put the labels back on the draws that a method returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.components.structure import ModelStructure
from xstbayes.data.points import Points
from xstbayes.gaussian.system import SiteTerm, StepTerm
from xstbayes.parameters.parameter import Parameter
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.problem import Problem
from xstbayes.results.draws import ChainDraws, ParameterDraws, reported
from xstbayes.results.outcome import Outcome

# The stored format's dims for the draws that keep their latent terms.
_LATENT_DIMS = {
    "values": ("sample", "parameter"),
    "coefficients": ("sample", "coefficient"),
    "field": ("sample", "node", "step"),
    "surface_nodes": ("sample", "surface", "node"),
    "surface_noise": ("sample", "surface", "fitted_site"),
    "paths": ("sample", "path", "step"),
}
_LEADING = ("chain", "draw")


def _index(labels: list[Any]) -> Array:
    return np.array(labels, dtype=object if labels and isinstance(labels[0], str) else None)


def _positions(parameters: list[Parameter]) -> dict[str, dict[Any, int]]:
    """Return the position of each label along each dim. Both dims of a correlation have all the responses."""
    positions: dict[str, dict[Any, int]] = {}
    for parameter in parameters:
        for dim, label in parameter.coords:
            along = positions.setdefault(dim.replace("other_response", "response"), {})
            along.setdefault(label, len(along))
    positions["other_response"] = positions.get("response", {})
    return positions


def _variables(parameters: list[Parameter], values: Array, leading: tuple[str, ...]) -> dict[str, xr.DataArray]:
    """Return a (*leading, ...) variable for each name, given the (*leading, parameter) values."""
    positions = _positions(parameters)
    variables = {}
    for name in dict.fromkeys(parameter.name for parameter in parameters):
        places = [place for place, parameter in enumerate(parameters) if parameter.name == name]
        dims = [dim for dim, _ in parameters[places[0]].coords]
        table = np.full((*values.shape[:-1], *(len(positions[dim]) for dim in dims)), np.nan)
        for place in places:
            index: list[Any] = [positions[dim][label] for dim, label in parameters[place].coords]
            table[(..., *index)] = values[..., place]
        if "other_response" in dims:  # only the entries above the diagonal are parameters
            table = np.where(np.eye(table.shape[-1], dtype=bool), 1.0, np.fmax(table, table.mT))
        coords = {dim: _index(list(positions[dim])) for dim in dims}
        variables[name] = xr.DataArray(table, coords, (*leading, *dims), name=name)
    return variables


def varying_coefficients(
    structure: ModelStructure, terms: Sequence[str], points: Points, beta: Array, by_site: Array, by_step: Array
) -> dict[str, xr.DataArray]:
    """Return `beta_site` and `beta_time` from their varying parts, for one draw or for (chain, draw) of them."""
    variables = {}
    names = np.array(terms, dtype=object)
    leading = _LEADING[: beta.ndim - 1]
    if features := structure.varying(SiteTerm):
        coords = {name: coord for name, coord in points.data.coords.items() if set(coord.dims) <= {"site"}}
        coords["spatial_term"] = xr.DataArray(names[features], dims="spatial_term")
        dims = (*leading, "spatial_term", "site")
        variables["beta_site"] = xr.DataArray(beta[..., features, None] + by_site, coords, dims)
    if features := structure.varying(StepTerm):
        series = points.to_xarray(beta[..., features, None] + by_step, (*leading, structure.dynamic_dim))
        variables["beta_time"] = series.assign_coords({structure.dynamic_dim: names[features]})
    return variables


def _unwrapped(angles: Array, period: float) -> Array:
    """Return angles within half a period of their circular mean, so that their quantiles mean something."""
    middle = np.angle(np.exp(2j * np.pi * angles / period).mean()) * period / (2 * np.pi) % period
    return angles - period * np.rint((angles - middle) / period)


def _ranges_beside_decays(names: list[str]) -> list[str]:
    """Return the names in their order, but with each range after its decay."""
    as_decays = [name.replace("range", "decay") for name in names]
    return sorted(names, key=lambda name: as_decays.index(name.replace("range", "decay")))


def by_parameter(labelled: LabelledProblem, values: Array, leading: tuple[str, ...]) -> xr.Dataset:
    """Return a variable for each name, given (*leading, parameter) coefficients and then `reported` parameters."""
    variables = _variables(labelled.problem.coefficients.parameters + reported(labelled.problem), values, leading)
    result = xr.Dataset({name: variables[name] for name in _ranges_beside_decays(list(variables))})
    units = labelled.structure.metric.units
    if units and "range" in result:
        result["range"].attrs["units"] = units
        result["decay"].attrs["units"] = f"{units}-1"
    if "angle" in result:
        result["angle"].attrs = {"long_name": "direction of the long axis, clockwise from north", "units": "degree"}
    return result


def _posterior(labelled: LabelledProblem, draws: ParameterDraws) -> xr.Dataset:
    """Return every draw of every parameter, on (chain, draw, ...)."""
    values = np.concatenate([draws.coefficients, draws.values], axis=2)
    coords = {dim: np.arange(size) for dim, size in zip(_LEADING, values.shape, strict=False)}
    posterior = by_parameter(labelled, values, _LEADING).assign_coords(coords)
    if not draws.by_site.size and not draws.by_step.size:
        return posterior
    varying = varying_coefficients(
        labelled.structure, labelled.design.terms, labelled.points, draws.coefficients, draws.by_site, draws.by_step
    )
    return posterior.assign(varying)


def _latent(problem: Problem, chains: ChainDraws) -> xr.Dataset:
    """Return the draws that keep their latent terms, with those terms, on `sample`."""
    kept = (chains.chain_of, chains.draw_of)
    arrays = {
        "values": chains.draws.values[kept],
        "coefficients": chains.draws.coefficients[kept],
        **vars(chains.terms),
    }
    coords = {
        "chain_of": ("sample", chains.chain_of),
        "draw_of": ("sample", chains.draw_of),
        "parameter": np.array([parameter.key for parameter in reported(problem)], dtype=object),
        "coefficient": np.array([parameter.key for parameter in problem.coefficients.parameters], dtype=object),
    }
    dims = dict(_LATENT_DIMS)
    if chains.terms.surface_nodes.shape[2] != chains.terms.field.shape[1]:  # as in a sum, whose fields lie end to end
        dims["surface_nodes"] = ("sample", "surface", "surface_node")
    return xr.Dataset({name: (dims[name], arrays[name]) for name in dims}, coords)


def label_draws(
    labelled: LabelledProblem, chains: ChainDraws, facts: dict[str, Any], optimum: xr.Dataset | None = None
) -> Outcome:
    """Return the outcome of a fit. Any angles in `chains` are unwrapped in place."""
    values = chains.draws.values
    for place, parameter in enumerate(reported(labelled.problem)):
        if parameter.period and parameter.key not in labelled.problem.space.fixed:
            values[..., place] = _unwrapped(values[..., place], parameter.period)
    return Outcome(labelled, _posterior(labelled, chains.draws), _latent(labelled.problem, chains), facts, optimum)

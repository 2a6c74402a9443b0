"""The outcome of a fit, with its labels put back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.components.structure import ModelStructure
from xstbayes.data.points import Points
from xstbayes.gaussian.linalg import TINY
from xstbayes.gaussian.system import SiteTerm, StepTerm, TermDraw
from xstbayes.parameters.parameter import Parameter, Values, key_of
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.results import diagnostics
from xstbayes.results.diagnostics import LOWER, MEDIAN, UPPER
from xstbayes.results.draws import KEPT, ChainDraws, StackedTerms, reported

_LATENT_DIMS = {
    "values": ("sample", "parameter"),
    "coefficients": ("sample", "coefficient"),
    "field": ("sample", "node", "step"),
    "surface_nodes": ("sample", "surface", "node"),
    "surface_noise": ("sample", "surface", "fitted_site"),
    "paths": ("sample", "path", "step"),
}
_LEADING = ("chain", "draw")


@dataclass(frozen=True)
class FullDraw:
    """One draw that has its latent terms."""

    values: Values
    coefficients: Array
    terms: list[TermDraw]  # one for each component


@dataclass(frozen=True)
class FullDraws:
    """All such draws, with no labels."""

    keys: list[str]
    values: Array
    coefficients: Array
    terms: StackedTerms

    def draw(self, structure: ModelStructure, sample: int) -> FullDraw:
        values = dict(zip(self.keys, self.values[sample].tolist(), strict=True))
        return FullDraw(values, self.coefficients[sample], self.terms.split(structure, sample))


@dataclass(frozen=True, eq=False)
class Outcome:
    """`posterior` has every draw. `latent` has the draws that keep their fields, which prediction uses."""

    labelled: LabelledProblem
    posterior: xr.Dataset
    latent: xr.Dataset
    facts: dict[str, Any]
    optimum: xr.Dataset | None = None

    @property
    def method(self) -> str:
        return self.facts["method"]

    @property
    def approximation_error(self) -> float | None:
        """None if the method does not measure it, and NaN if it should have but did not."""
        error = self.facts.get("approximation_error")
        if self.method != "laplace" or error:
            return error
        # Format 1 holds 0, or nothing, for importance weights and for pseudo-data at known hyperparameters.
        is_exact = not self.facts["pareto_k"] and not len(self.labelled.problem.not_normal)
        return 0.0 if is_exact else np.nan

    @property
    def default_draws(self) -> int:
        """How many draws a prediction makes. A large fit keeps fewer fields than that, and reuses some."""
        return min(KEPT, self.posterior.sizes["chain"] * self.posterior.sizes["draw"])

    @cached_property
    def kept(self) -> FullDraws:
        latent = self.latent
        terms = StackedTerms(*(latent[each.name].values for each in fields(StackedTerms)))
        return FullDraws(
            latent["parameter"].values.tolist(), latent["values"].values, latent["coefficients"].values, terms
        )

    def samples(self, count: int | None = None) -> Array:
        """Return the places in `latent` of `count` draws, spread evenly over the chains."""
        order = np.lexsort((self.latent["draw_of"].values, self.latent["chain_of"].values))
        return order if count is None else order[np.arange(count) * len(order) // count]

    def typical(self) -> Values:
        """Return the hyperparameters' posterior medians, or their estimates."""
        parameters, values = self.labelled.problem.space.parameters, self.latent["values"].values
        typical = np.median(values, axis=0)
        # The medians of a matrix's entries, or of several lags, need not make a valid whole. One draw's do.
        joint = [i for i, each in enumerate(parameters) if each.role == "matrix" or each.lies_on("lag")]
        if len(self.labelled.responses) > 2:
            joint += [i for i, each in enumerate(parameters) if each.lies_on("other_response")]
        apart = (values - typical)[:, joint] / (values[:, joint].std(axis=0) + np.sqrt(TINY))
        typical[joint] = values[(apart**2).sum(axis=1).argmin(), joint]
        return dict(zip(self.latent["parameter"].values, typical.tolist(), strict=True))


def _index(labels: list[Any]) -> Array:
    return np.array(labels, dtype=object if labels and isinstance(labels[0], str) else None)


def _variables(parameters: list[Parameter], values: Array) -> Iterator[xr.DataArray]:
    """Yield a (chain, draw, ...) variable for each name among the parameters."""
    labels: dict[str, dict] = {}
    for each in parameters:
        for dim, label in each.coords:
            own = labels.setdefault(dim.replace("other_response", "response"), {})
            own.setdefault(label, len(own))
    labels["other_response"] = labels.get("response", {})
    for name in dict.fromkeys(each.name for each in parameters):
        members = [(place, each) for place, each in enumerate(parameters) if each.name == name]
        dims = [dim for dim, _ in members[0][1].coords]
        table = np.full((*values.shape[:2], *(len(labels[dim]) for dim in dims)), np.nan)
        for place, each in members:
            table[(..., *(labels[dim][label] for dim, label in each.coords))] = values[..., place]
        if "other_response" in dims:
            table = np.where(np.eye(table.shape[-1], dtype=bool), 1.0, np.fmax(table, table.mT))
        coords = {dim: _index(list(labels[dim])) for dim in dims}
        yield xr.DataArray(table, coords, (*_LEADING, *dims), name=name)


def varying_coefficients(
    structure: ModelStructure, terms: Sequence[str], points: Points, beta: Array, by_site: Array, by_step: Array
) -> dict[str, xr.DataArray]:
    """Return `beta_site` and `beta_time` from their varying parts, for one draw or for (chain, draw) of them."""
    found, names, leading = {}, np.array(terms, dtype=object), _LEADING[: beta.ndim - 1]
    if features := structure.varying(SiteTerm):
        coords = {name: each for name, each in points.data.coords.items() if set(each.dims) <= {"site"}}
        coords["spatial_term"] = xr.DataArray(names[features], dims="spatial_term")
        found["beta_site"] = xr.DataArray(
            beta[..., features, None] + by_site, coords, (*leading, "spatial_term", "site")
        )
    if features := structure.varying(StepTerm):
        labelled = points.to_xarray(beta[..., features, None] + by_step, (*leading, structure.dynamic_dim))
        found["beta_time"] = labelled.assign_coords({structure.dynamic_dim: names[features]})
    return found


def _unwrapped(angles: Array, period: float) -> Array:
    """Return angles within half a period of their circular mean, so that their quantiles mean something."""
    middle = np.angle(np.exp(2j * np.pi * angles / period).mean()) * period / (2 * np.pi) % period
    return angles - period * np.rint((angles - middle) / period)


def label_draws(
    labelled: LabelledProblem, sample: ChainDraws, facts: dict[str, Any], optimum: xr.Dataset | None = None
) -> Outcome:
    """Label the draws that a method returns."""
    structure, draws = labelled.structure, sample.draws
    hyper, linear = reported(labelled.problem), labelled.problem.coefficients.parameters
    for place, each in enumerate(hyper):
        if each.period and each.key not in labelled.problem.space.fixed:
            draws.values[..., place] = _unwrapped(draws.values[..., place], each.period)
    values = np.concatenate([draws.coefficients, draws.values], axis=2)
    variables = {str(each.name): each for each in _variables(linear + hyper, values)}
    decays = [name.replace("range", "decay") for name in variables]
    order = sorted(variables, key=lambda name: decays.index(name.replace("range", "decay")))
    coords = {dim: np.arange(size) for dim, size in zip(_LEADING, values.shape, strict=False)}
    posterior = xr.Dataset({name: variables[name] for name in order}, coords).assign(
        varying_coefficients(
            structure, labelled.design.terms, labelled.points, draws.coefficients, draws.by_site, draws.by_step
        )
    )
    if (units := structure.metric.units) and "range" in posterior:
        posterior["range"].attrs["units"], posterior["decay"].attrs["units"] = units, f"{units}-1"
    if "angle" in posterior:
        posterior["angle"].attrs = {"long_name": "direction of the long axis, clockwise from north", "units": "degree"}
    kept = sample.chain_of, sample.draw_of
    arrays = {"values": draws.values[kept], "coefficients": draws.coefficients[kept], **vars(sample.terms)}
    labels = {
        "chain_of": ("sample", sample.chain_of),
        "draw_of": ("sample", sample.draw_of),
        "parameter": np.array([each.key for each in hyper], dtype=object),
        "coefficient": np.array([each.key for each in linear], dtype=object),
    }
    dims = dict(_LATENT_DIMS)
    if sample.terms.surface_nodes.shape[2] != sample.terms.field.shape[1]:
        dims["surface_nodes"] = ("sample", "surface", "surface_node")
    latent = xr.Dataset({name: (own, arrays[name]) for name, own in dims.items()}, labels)
    return Outcome(labelled, posterior, latent, facts, optimum)


def fixed_keys(labelled: LabelledProblem) -> set[str]:
    """Return the names of the parameters that the user fixed, and of the ranges that follow from them."""
    space, coefficients = labelled.problem.space, labelled.problem.coefficients
    keys = set(space.fixed) | {coefficients.parameters[place].key for place in np.flatnonzero(coefficients.fixed)}
    for decay in [each for each in space.parameters if each.correlation and each.key in keys]:
        # A free smoothness moves whichever of the decay and the range was not the one fixed.
        if decay.smoothness not in space.free:
            keys.add(decay.range_key)
        elif decay in space.ranges:
            keys ^= {decay.key, decay.range_key}
    return keys


def flat_draws(outcome: Outcome, varying: bool = True) -> tuple[list[str], Array]:
    """Return the name and the (chain, draw) values of each free parameter."""
    names, rows, fixed = [], [], fixed_keys(outcome.labelled)
    known = {each.key for each in outcome.labelled.problem.space.parameters}
    for name, variable in outcome.posterior.data_vars.items():
        if not varying and name in ("beta_site", "beta_time"):
            continue
        if variable.sizes.get("segment") == 1:
            variable = variable.squeeze("segment")
        dims = [dim for dim in variable.dims if dim not in _LEADING]
        labels, table = [variable[dim].values for dim in dims], variable.transpose(*dims, *_LEADING).values
        for index in np.ndindex(table.shape[:-2]):
            key = key_of(str(name), (each[i] for each, i in zip(labels, index, strict=True)))
            is_repeat = "other_response" in dims and key not in known
            if key not in fixed and not is_repeat and not np.isnan(table[index][0, 0]):
                names.append(key)
                rows.append(table[index])
    return names, np.reshape(rows, (len(rows), *(outcome.posterior.sizes[dim] for dim in _LEADING)))


def summarize_parameters(outcome: Outcome, varying: bool = True) -> pd.DataFrame:
    """Return a row for each free parameter."""
    names, draws = flat_draws(outcome, varying)
    flat = draws.reshape(len(names), draws.shape[1] * draws.shape[2])
    quantiles = np.quantile(flat, [LOWER, MEDIAN, UPPER], axis=1)
    columns = {"mean": flat.mean(axis=1), "sd": flat.std(axis=1, ddof=min(1, flat.shape[1] - 1))}
    columns |= dict(zip(("q2.5", "q50", "q97.5"), quantiles, strict=True))
    # Laplace fits that were stored with an `importance_ess` had their repeats shuffled apart.
    if outcome.optimum is None and "importance_ess" not in outcome.facts:
        columns |= diagnostics.convergence(draws)
    else:
        # These draws come from no chain, so R-hat would pass whatever their quality.
        worth = min(outcome.facts.get("importance_ess", np.nan), flat.shape[1])
        columns |= {"ess_bulk": worth, "ess_tail": np.nan, "r_hat": np.nan}
    table = pd.DataFrame(columns, pd.Index(names, name="parameter"))
    if outcome.optimum is not None:
        sources = {"mean": "estimate", "sd": "standard_error", "q2.5": "lower", "q50": "estimate", "q97.5": "upper"}
        shared = [name for name in names if name in outcome.optimum.indexes["parameter"]]
        for column, source in sources.items():
            table.loc[shared, column] = outcome.optimum[source].to_series()[shared].to_numpy()
    return table

"""The outcome of a fit, with its labels put back."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.inference import diagnostics
from xstbayes.inference.draws import KEPT, Arrays, reported
from xstbayes.inference.study import Study
from xstbayes.models.varying import varying_coefficients
from xstbayes.parameters.space import Parameter, Values, key_of

_LATENT_DIMS = {
    "values": ("sample", "parameter"),
    "coefficients": ("sample", "coefficient"),
    "field": ("sample", "node", "step"),
    "surface_nodes": ("sample", "surface", "node"),
    "surface_noise": ("sample", "surface", "fitted_site"),
    "paths": ("sample", "path", "step"),
}
_LEADING = ("chain", "draw")


@dataclass(frozen=True, eq=False)
class Outcome:
    """`posterior` has every draw. `latent` has the draws that keep their fields, which prediction uses."""

    study: Study
    posterior: xr.Dataset
    latent: xr.Dataset
    facts: dict[str, Any]
    optimum: xr.Dataset | None = None

    @property
    def method(self) -> str:
        return self.facts["method"]

    @property
    def default_draws(self) -> int:
        """How many draws a prediction makes. A large fit keeps fewer fields than that, and reuses some."""
        return min(KEPT, self.posterior.sizes["chain"] * self.posterior.sizes["draw"])

    def samples(self, count: int | None = None) -> Array:
        """Return the places in `latent` of `count` draws, spread evenly over the chains."""
        order = np.lexsort((self.latent["draw_of"].values, self.latent["chain_of"].values))
        return order if count is None else order[np.arange(count) * len(order) // count]

    def typical(self) -> Values:
        """Return the hyperparameters' posterior medians, or their estimates."""
        parameters, values = self.study.problem.space.parameters, self.latent["values"].values
        typical = np.median(values, axis=0)
        # The medians of a matrix's entries, or of several lags, need not make a valid whole. One draw's do.
        joint = [i for i, each in enumerate(parameters) if each.role == "matrix" or "lag" in dict(each.coords)]
        apart = (values - typical)[:, joint] / (values[:, joint].std(axis=0) + 1e-150)
        typical[joint] = values[(apart**2).sum(axis=1).argmin(), joint]
        return dict(zip(self.latent["parameter"].values, typical.tolist(), strict=True))


def _variables(parameters: list[Parameter], values: Array) -> Iterator[xr.DataArray]:
    """Yield a (chain, draw, ...) variable for each name among the parameters."""
    labels: dict[str, dict] = {}
    for each in parameters:
        for dim, label in each.coords:
            labels.setdefault(dim, {}).setdefault(label, len(labels.get(dim, ())))
    for name in dict.fromkeys(each.name for each in parameters):
        members = [(place, each) for place, each in enumerate(parameters) if each.name == name]
        dims = [dim for dim, _ in members[0][1].coords]
        table = np.full((*values.shape[:2], *(len(labels[dim]) for dim in dims)), np.nan)
        for place, each in members:
            table[(..., *(labels[dim][label] for dim, label in each.coords))] = values[..., place]
        coords = {
            dim: np.array(list(labels[dim]), dtype=object if isinstance(next(iter(labels[dim])), str) else None)
            for dim in dims
        }
        yield xr.DataArray(table, coords, (*_LEADING, *dims), name=name)


def assemble(study: Study, arrays: Arrays, facts: dict[str, Any], optimum: xr.Dataset | None = None) -> Outcome:
    """Label the arrays that a method returns."""
    problem = study.problem
    hyper, linear = reported(problem), problem.coefficients.parameters
    values = np.concatenate([arrays["coefficients"], arrays["values"]], axis=2)
    order = list(dict.fromkeys(each.name.replace("range", "decay") for each in linear + hyper))
    variables = sorted(
        _variables(linear + hyper, values), key=lambda each: order.index(str(each.name).replace("range", "decay"))
    )
    posterior = xr.Dataset(
        {each.name: each for each in variables},
        {dim: np.arange(n) for dim, n in zip(_LEADING, values.shape, strict=False)},
    )
    if "totals" in arrays:
        terms = study.design.mean.terms
        posterior = posterior.assign(
            varying_coefficients(
                problem.structure,
                terms,
                study.points,
                arrays["coefficients"],
                arrays["totals"],
                arrays["every_path"],
                _LEADING,
            )
        )
    if units := problem.structure.support.metric.units:
        posterior["range"].attrs["units"], posterior["decay"].attrs["units"] = units, f"{units}-1"
    kept = arrays["chain_of"], arrays["draw_of"]
    thinned = {**arrays, "values": arrays["values"][kept], "coefficients": arrays["coefficients"][kept]}
    latent = xr.Dataset(
        {name: (dims, thinned[name]) for name, dims in _LATENT_DIMS.items()},
        {
            "chain_of": ("sample", kept[0]),
            "draw_of": ("sample", kept[1]),
            "parameter": np.array([each.key for each in hyper], dtype=object),
            "coefficient": np.array([each.key for each in linear], dtype=object),
        },
    )
    return Outcome(study, posterior, latent, facts, optimum)


def fixed_keys(study: Study) -> set[str]:
    """Return the names of the parameters that the user fixed, and of the ranges that follow from them."""
    problem = study.problem
    space, coefficients = problem.space, problem.coefficients
    keys = set(space.fixed) | {
        each.key for each, fixed in zip(coefficients.parameters, coefficients.fixed, strict=True) if fixed
    }
    if "smoothness" not in [each.key for each in space.free]:
        return keys | {key.replace("decay", "range", 1) for key in keys if key.startswith("decay")}
    # The shape then moves whichever of the decay and the range was not the one fixed.
    given_as_range = {each.key for each in space.ranges} & keys
    return (keys - given_as_range) | {key.replace("decay", "range", 1) for key in given_as_range}


def flat_draws(outcome: Outcome, varying: bool = True) -> tuple[list[str], Array]:
    """Return the name and the (chain, draw) values of each free parameter."""
    names, rows, fixed = [], [], fixed_keys(outcome.study)
    for name, variable in outcome.posterior.data_vars.items():
        if not varying and name in ("beta_site", "beta_time"):
            continue
        if variable.sizes.get("segment") == 1:
            variable = variable.squeeze("segment")
        dims = [dim for dim in variable.dims if dim not in _LEADING]
        labels, table = [variable[dim].values for dim in dims], variable.transpose(*dims, *_LEADING).values
        for index in np.ndindex(table.shape[:-2]):
            key = key_of(str(name), (each[i] for each, i in zip(labels, index, strict=True)))
            if key not in fixed and not np.isnan(table[index][0, 0]):
                names.append(key)
                rows.append(table[index])
    return names, np.reshape(rows, (len(rows), *(outcome.posterior.sizes[dim] for dim in _LEADING)))


def summarize(outcome: Outcome, varying: bool = True) -> pd.DataFrame:
    """Return a row for each free parameter."""
    names, draws = flat_draws(outcome, varying)
    flat = draws.reshape(len(names), draws.shape[1] * draws.shape[2])
    quantiles = np.quantile(flat, [0.025, 0.5, 0.975], axis=1)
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

"""A table of a fit's free parameters."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.parameters.parameter import key_of
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.results import diagnostics
from xstbayes.results.diagnostics import LOWER, MEDIAN, UPPER
from xstbayes.results.outcome import Outcome

_LEADING = ("chain", "draw")
# Under ML and REML, these columns come from the report of the maximum, and not from the draws.
_FROM_THE_OPTIMUM = {"mean": "estimate", "sd": "standard_error", "q2.5": "lower", "q50": "estimate", "q97.5": "upper"}


def fixed_keys(labelled: LabelledProblem) -> set[str]:
    """Return the names of the parameters that the user fixed, and of the ranges that follow from them."""
    space = labelled.problem.space
    coefficients = labelled.problem.coefficients
    keys = set(space.fixed) | {coefficients.parameters[place].key for place in np.flatnonzero(coefficients.fixed)}
    fixed_decays = [parameter for parameter in space.parameters if parameter.correlation and parameter.key in keys]
    for decay in fixed_decays:
        # A free smoothness moves whichever of the decay and the range was not the one fixed.
        if decay.smoothness not in space.free:
            keys.add(decay.range_key)
        elif decay in space.ranges:
            keys ^= {decay.key, decay.range_key}
    return keys


def _entries(variable: xr.DataArray) -> Iterator[tuple[str, Array]]:
    """Yield the name and the (chain, draw) values of each entry of a variable of the posterior."""
    if variable.sizes.get("segment") == 1:
        variable = variable.squeeze("segment")
    dims = [dim for dim in variable.dims if dim not in _LEADING]
    labels = [variable[dim].values for dim in dims]
    table = variable.transpose(*dims, *_LEADING).values
    for index in np.ndindex(table.shape[:-2]):
        yield key_of(str(variable.name), (along[i] for along, i in zip(labels, index, strict=True))), table[index]


def flat_draws(outcome: Outcome, varying: bool = True) -> tuple[list[str], Array]:
    """Return the names and the (parameter, chain, draw) values of the free parameters.

    Those include each site's and each step's value of a coefficient that is `varying`, if that is asked for.
    """
    fixed = fixed_keys(outcome.labelled)
    hyperparameters = {parameter.key for parameter in outcome.labelled.problem.space.parameters}
    keys = []
    rows = []
    for name, variable in outcome.posterior.data_vars.items():
        if not varying and name in ("beta_site", "beta_time"):
            continue
        for key, draws in _entries(variable):
            is_mirror_image = "other_response" in variable.dims and key not in hyperparameters
            is_padding = np.isnan(draws[0, 0])
            if key not in fixed and not is_mirror_image and not is_padding:
                keys.append(key)
                rows.append(draws)
    return keys, np.reshape(rows, (len(rows), *(outcome.posterior.sizes[dim] for dim in _LEADING)))


def _quality_of(draws: Array, outcome: Outcome) -> dict[str, Any]:
    """Return the columns that say how much (parameter, chain, draw) draws are worth."""
    # Laplace fits that were stored with an `importance_ess` had their repeats shuffled apart.
    if outcome.optimum is None and "importance_ess" not in outcome.facts:
        return diagnostics.convergence(draws)
    # These draws come from no chain, so R-hat would pass whatever their quality.
    worth = min(outcome.facts.get("importance_ess", np.nan), draws.shape[1] * draws.shape[2])
    return {"ess_bulk": worth, "ess_tail": np.nan, "r_hat": np.nan}


def summarize_parameters(outcome: Outcome, varying: bool = True) -> pd.DataFrame:
    """Return a row for each free parameter."""
    names, draws = flat_draws(outcome, varying)
    pooled = draws.reshape(len(names), draws.shape[1] * draws.shape[2])
    lower, median, upper = np.quantile(pooled, [LOWER, MEDIAN, UPPER], axis=1)
    sd = pooled.std(axis=1, ddof=min(1, pooled.shape[1] - 1))
    columns = {"mean": pooled.mean(axis=1), "sd": sd, "q2.5": lower, "q50": median, "q97.5": upper}
    table = pd.DataFrame(columns | _quality_of(draws, outcome), pd.Index(names, name="parameter"))
    if outcome.optimum is not None:
        estimated = [name for name in names if name in outcome.optimum.indexes["parameter"]]
        for column, source in _FROM_THE_OPTIMUM.items():
            table.loc[estimated, column] = outcome.optimum[source].to_series()[estimated].to_numpy()
    return table

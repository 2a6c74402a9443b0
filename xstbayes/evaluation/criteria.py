"""Information criteria, fitted values and replicates, and the ranking of fits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.data.conventions import conforming
from xstbayes.evaluation import comparability, leave_one_out, pointwise
from xstbayes.evaluation.left_out import describe_values
from xstbayes.evaluation.smoothing import smooth
from xstbayes.parallel import in_threads, one_thread
from xstbayes.results import diagnostics
from xstbayes.results.outcome import Outcome
from xstbayes.warn import ConvergenceWarning, warn

# Values are smoothed in batches with about this many log likelihoods, which stay in the processor's cache.
_BATCH_ENTRIES = 2**18
# It is a warning if over this share of the values have poor weights.
_MOST_POOR = 0.01
# Pareto k sees only a tail's shape. A tail does no harm if no weight in it is over this many times the mean.
_HARMLESS_WEIGHT = 3.0
_LIKELIHOOD_BYTES = 12  # for a draw at a value, with room to work
# These criteria are minus twice a log likelihood, and a penalty.
_DEVIANCES = ("dic", "waic", "aic", "bic")


@dataclass(frozen=True)
class Checks:
    """Pointwise results. `log_likelihood` is (draw, observation), at the `pointwise.checked_samples`."""

    log_likelihood: Array
    elpd_loo: Array
    pareto_k: Array
    criteria: dict[str, float]


def _standard_error(terms: Array) -> float:
    """Return that of a sum over the observations."""
    return float(np.sqrt(len(terms) * terms.var()))


def _log_mean_density(log_likelihood: Array) -> Array:
    """Return the log of the mean likelihood, given (value, draw) log likelihoods."""
    greatest = log_likelihood.max(axis=1)
    return greatest + np.log(np.exp(log_likelihood - greatest[:, None]).mean(axis=1))


def _given_the_signal(outcome: Outcome) -> dict[str, float]:
    """Return PMCC and DIC."""
    averages = pointwise.averages(outcome)
    misfit = (averages.replicate_error**2).sum()
    penalty = (averages.replicate_square - averages.replicate_error**2).sum()
    p_dic = averages.deviance - averages.plug_in_deviance
    return {
        "pmcc": misfit + penalty,
        "pmcc_fit": misfit,
        "pmcc_penalty": penalty,
        "dic": averages.deviance + p_dic,
        "p_dic": p_dic,
    }


def _warn_of_poor_weights(pareto_k: Array, heaviest: Array) -> None:
    is_poor = (pareto_k > diagnostics.GREATEST_PARETO_K) & (heaviest > _HARMLESS_WEIGHT)
    if is_poor.mean() > _MOST_POOR:
        warn(
            f"elpd_loo may be too high: Pareto k is above {diagnostics.GREATEST_PARETO_K} for {is_poor.mean():.0%} of "
            "the observations. Check it with ds.stbayes.cross_validate.",
            ConvergenceWarning,
        )


def check(outcome: Outcome) -> Checks:
    """Go through the draws that keep their fields."""
    draws = len(pointwise.checked_samples(outcome))
    count = outcome.labelled.problem.frame.count
    if draws < 2:
        raise ValueError("The criteria need more than one draw. Fit with more draws=.")
    memory.require(
        _LIKELIHOOD_BYTES * draws * count,
        "The pointwise likelihood",
        "Compare models with ds.stbayes.cross_validate instead.",
    )
    with one_thread(), np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        log_likelihood = leave_one_out.log_likelihoods(outcome)

    lppd, p_waic, elpd, pareto_k, heaviest = np.empty((5, count))

    def summarise(batch: slice) -> None:
        by_value = np.ascontiguousarray(log_likelihood[:, batch].T)
        lppd[batch] = _log_mean_density(by_value)
        p_waic[batch] = by_value.var(axis=1, ddof=1)
        smoothed = smooth(by_value)
        elpd[batch] = smoothed.elpd
        pareto_k[batch] = smoothed.pareto_k
        heaviest[batch] = smoothed.heaviest

    batch_size = max(_BATCH_ENTRIES // draws, 1)
    in_threads(summarise, [slice(start, start + batch_size) for start in range(0, count, batch_size)])
    _warn_of_poor_weights(pareto_k, heaviest)

    criteria = {
        **_given_the_signal(outcome),
        "waic": -2 * (lppd - p_waic).sum(),
        "p_waic": p_waic.sum(),
        "elpd_loo": elpd.sum(),
        "elpd_loo_se": _standard_error(elpd),
        "p_loo": (lppd - elpd).sum(),
        "pareto_k_max": pareto_k.max(),
    }
    return Checks(log_likelihood, elpd, pareto_k, {name: float(value) for name, value in criteria.items()})


def information(outcome: Outcome) -> dict[str, float]:
    """Return AIC and BIC, if the likelihood was maximised."""
    if "log_likelihood" not in outcome.facts:
        return {}
    problem = outcome.labelled.problem
    deviance = -2 * outcome.facts["log_likelihood"]
    free = ~problem.coefficients.fixed
    count = len(problem.space.free) + int(free.sum())
    values = problem.frame.count - (free[: problem.coefficients.terms].sum() if outcome.method == "reml" else 0)
    return {"aic": deviance + 2 * count, "bic": deviance + float(np.log(values)) * count}


def fitted_values(outcome: Outcome) -> xr.Dataset:
    """Return the posterior mean of each observation's mean, and the residuals, after any transform."""
    labelled = outcome.labelled
    problem = labelled.problem
    fitted = np.full(problem.response.shape, np.nan)
    fitted[problem.frame.observed] = pointwise.averages(outcome).fitted
    described = describe_values(outcome)
    response = np.where(problem.uncensored, problem.response, np.nan)
    parts = {
        "observed": response,
        "fitted": fitted,
        "residual": response - fitted,
        **{name: np.where(problem.uncensored, values, np.nan) for name, values in described.items()},
    }
    tables = {
        name: labelled.points.to_xarray(labelled.table(values), ("response", "site")) for name, values in parts.items()
    }
    result = labelled.by_response(xr.Dataset(tables))
    first, *others = labelled.responses
    subject, units = labelled.signal_attrs(original=True)
    scale = labelled.responses[first].transform.name
    if others or scale != "identity":
        subject = "value, on the model's scale" if others else f"{scale}({subject})"
        units = {}
    for name, variable in result.data_vars.items():
        variable.attrs = {"long_name": f"{name} {subject}", **({} if name in described else units)}
    return conforming(result.reindex(site=labelled.data["site"].values).assign_coords(labelled.data.coords))


def by_chain(outcome: Outcome, checks: Checks) -> xr.Dataset:
    """Return the log likelihood of the draws that keep their fields, as ArviZ wants it."""
    labelled = outcome.labelled
    order = pointwise.checked_samples(outcome)
    chain_of, draw_of = (outcome.latent[name].values[order] for name in ("chain_of", "draw_of"))
    chains, counts = np.unique(chain_of, return_counts=True)
    rows = (np.cumsum(counts) - counts)[:, None] + np.arange(counts.min())
    alike = (draw_of[rows] == draw_of[rows[0]]).all()
    coords = {"chain": chains, "draw": draw_of[rows[0]] if alike else np.arange(counts.min())}
    coords |= {
        f"observation_{name}": ("observation", labels) for name, labels in comparability.labels_of(labelled).items()
    }
    return xr.Dataset(
        {"_".join(labelled.responses): (("chain", "draw", "observation"), checks.log_likelihood[rows])}, coords
    )


class Comparable(Protocol):
    """A `Fit`."""

    _outcome: Outcome

    @property
    def _checks(self) -> Checks: ...

    def criteria(self) -> pd.Series: ...


def compare(fits: Mapping[Any, Comparable]) -> pd.DataFrame:
    """Rank fits to the same data by their leave-one-out predictive density.

    Parameters
    ----------
    fits : dict
        Fits by name. They must have the same observations and censoring, and give a chance, and not a density, to the
        same ones. So counts do not compare with normal errors. Their transforms may differ.

    Returns
    -------
    DataFrame
        A row for each fit, the best first. `elpd_diff` is its shortfall from the best, and `diff_se` the
        standard error of that, from the pointwise differences. The other criteria follow. Where the transforms
        differ, the Jacobian takes them all to the original scale. A criterion that does not compare is NaN: PMCC under
        different transforms, and REML's AIC and BIC beside ML or another regression or scale.

    Examples
    --------
    >>> import xstbayes as stb
    >>> ds = stb.datasets.simulated_ozone(sites=10, days=20)
    >>> fits = {m: ds.stbayes.fit("ozone ~ tmax", m, method="ml", seed=1) for m in ("gp", "separable")}
    >>> stb.compare(fits)["rank"].tolist()
    [0, 1]
    """
    if not isinstance(fits, Mapping) or len(fits) < 2 or not all(hasattr(fit, "_outcome") for fit in fits.values()):
        raise TypeError("compare takes a dict of two fits or more, such as {'gp': one, 'ar': another}.")
    outcomes = {name: fit._outcome for name, fit in fits.items()}
    events = {name: comparability.Events.of(outcome) for name, outcome in outcomes.items()}
    jacobians = comparability.log_jacobians(events)
    incomparable = comparability.incomparable(outcomes, events)
    elpd = {name: fit._checks.elpd_loo[events[name].order] + jacobians[name] for name, fit in fits.items()}
    ranked = sorted(fits, key=lambda name: -elpd[name].sum())
    rows = []
    for rank, name in enumerate(ranked):
        criteria = fits[name].criteria()
        criteria["elpd_loo"] += jacobians[name].sum()
        criteria["elpd_loo_se"] = _standard_error(elpd[name])
        criteria[criteria.index.intersection(_DEVIANCES)] -= 2 * jacobians[name].sum()
        criteria[incomparable[name]] = np.nan
        difference = elpd[ranked[0]] - elpd[name]
        apart = {"elpd_diff": difference.sum(), "diff_se": _standard_error(difference)}
        rows.append({"rank": rank, "elpd_loo": criteria["elpd_loo"], **apart, **criteria})
    return pd.DataFrame(rows, pd.Index(ranked, name="fit"))

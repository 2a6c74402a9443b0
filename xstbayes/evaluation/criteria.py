"""Information criteria, fitted values and replicates, and the ranking of fits."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.data.conventions import conforming
from xstbayes.evaluation import comparability, leave_one_out, pointwise
from xstbayes.parallel import one_thread
from xstbayes.parameters.parameter import Values
from xstbayes.results import diagnostics
from xstbayes.results.outcome import Outcome
from xstbayes.warn import ConvergenceWarning, warn

# Standardized residuals take as many draws as make this many values, and at least so many.
_RESIDUAL_VALUES, _FEWEST_RESIDUAL_DRAWS = 1_000_000, 100
# Observations are smoothed so many at a time. It is a warning if over this share of them have poor weights.
_BATCH, _MOST_POOR = 2000, 0.01
# Pareto k sees only a tail's shape. A tail does no harm if no weight in it is over this many times the mean.
_HARMLESS_WEIGHT = 3.0
# Smoothing needs a tail of five weights, which is a fifth of the draws.
_FEWEST_SMOOTHED = 25
_LIKELIHOOD_BYTES = 12  # for a draw at a value, with room to work
# These criteria are minus twice a log likelihood, and a penalty.
_DEVIANCES = ("dic", "waic", "aic", "bic")


@dataclass(frozen=True)
class Checks:
    """Pointwise results. `log_likelihood` is (draw, observation), in the order of `Outcome.samples`."""

    log_likelihood: Array
    elpd_loo: Array
    pareto_k: Array
    criteria: dict[str, float]


def _replicate_errors(errors: Array, variance: Array, below: Array) -> tuple[Array, Array]:
    """Return the mean and the mean square of a new observation less the response, given those of its mean."""
    mean, square = errors.copy(), errors**2 + variance
    # A replicate below the limit would be reported just as the censored value was, with no error.
    sd = np.sqrt(variance[below])
    above = errors[below] / sd
    chance, density = special.ndtr(above), np.exp(-0.5 * above**2) / np.sqrt(2 * np.pi)
    mean[below] = sd * (above * chance + density)
    square[below] = sd**2 * ((above**2 + 1) * chance + above * density)
    return mean, square


def _standard_error(terms: Array) -> float:
    """Return that of a sum over the observations."""
    return float(np.sqrt(len(terms) * terms.var()))


def _weights(log_likelihood: Array) -> tuple[Array, Array]:
    """Return the log weights that leave each value out, and their Pareto k, given (value, draw) log likelihoods."""
    if log_likelihood.shape[1] >= _FEWEST_SMOOTHED:
        return diagnostics.smoothed(-log_likelihood)
    log_weights = special.log_softmax(-log_likelihood, axis=1)
    return log_weights, np.apply_along_axis(diagnostics.hill_estimate, 1, log_weights)


def check(outcome: Outcome) -> Checks:
    """Go through the draws that keep their fields."""
    problem, samples = outcome.labelled.problem, outcome.samples()
    points, shape = np.flatnonzero(problem.frame.observed), problem.response.shape
    values, below = problem.response.flat[points], problem.below.flat[points]
    if len(samples) < 2:
        raise ValueError("The criteria need more than one draw. Fit with more draws=.")
    memory.require(
        _LIKELIHOOD_BYTES * len(samples) * problem.frame.count,
        "The pointwise likelihood",
        "Compare models with ds.stbayes.cross_validate instead.",
    )

    def dependence(parameters: Values, signal: Array) -> float:
        errors = np.full(shape, np.nan)
        errors.flat[points] = np.where(below, np.nan, values - signal)
        return problem.structure.likelihood.dependence(parameters, errors)

    totals, deviance = np.zeros((4, len(points))), 0.0
    with one_thread(), np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        log_likelihood = leave_one_out.log_likelihoods(outcome)
        for signal in pointwise.signals(outcome, samples):
            family, own = signal.family.at(points, shape), signal.mean.flat[points]
            given_field = family.log_density(values, below, own).sum() + dependence(signal.values, own)
            deviance -= 2 * given_field / len(samples)
            totals += [own, family.nugget, *_replicate_errors(family.mean(own) - values, family.variance(own), below)]
        mean, nugget, error, squared_error = totals / len(samples)
        typical = replace(problem.family(outcome.typical()).at(points, shape), nugget=nugget)
        plugged = -2 * (typical.log_density(values, below, mean).sum() + dependence(outcome.typical(), mean))
    misfit, penalty = (error**2).sum(), (squared_error - error**2).sum()
    lppd, spread, elpd, pareto_k, heaviest = np.empty((5, problem.frame.count))
    for part in np.array_split(np.arange(len(elpd)), len(elpd) // _BATCH + 1):
        own = np.ascontiguousarray(log_likelihood[:, part].T)
        log_weights, pareto_k[part] = _weights(own)
        elpd[part] = special.logsumexp(own + log_weights, axis=1)
        heaviest[part] = len(samples) * np.exp(log_weights.max(axis=1))
        lppd[part] = special.logsumexp(own, axis=1) - np.log(len(samples))
        spread[part] = own.var(axis=1, ddof=1)
    criteria = {
        "pmcc": misfit + penalty,
        "pmcc_fit": misfit,
        "pmcc_penalty": penalty,
        "dic": 2 * deviance - plugged,
        "p_dic": deviance - plugged,
        "waic": -2 * (lppd - spread).sum(),
        "p_waic": spread.sum(),
        "elpd_loo": elpd.sum(),
        "elpd_loo_se": _standard_error(elpd),
        "p_loo": (lppd - elpd).sum(),
        "pareto_k_max": pareto_k.max(),
    }
    is_poor = (pareto_k > diagnostics.GREATEST_PARETO_K) & (heaviest > _HARMLESS_WEIGHT)
    if (poor := is_poor.mean()) > _MOST_POOR:
        warn(
            f"elpd_loo may be too high: Pareto k is above {diagnostics.GREATEST_PARETO_K} for {poor:.0%} of the "
            "observations. Check it with ds.stbayes.cross_validate.",
            ConvergenceWarning,
        )
    return Checks(log_likelihood, elpd, pareto_k, {name: float(value) for name, value in criteria.items()})


def information(outcome: Outcome) -> dict[str, float]:
    """Return AIC and BIC, if the likelihood was maximised."""
    if "log_likelihood" not in outcome.facts:
        return {}
    problem, deviance = outcome.labelled.problem, -2 * outcome.facts["log_likelihood"]
    free = ~problem.coefficients.fixed
    count = len(problem.space.free) + int(free.sum())
    values = problem.frame.count - (free[: problem.coefficients.terms].sum() if outcome.method == "reml" else 0)
    return {"aic": deviance + 2 * count, "bic": deviance + float(np.log(values)) * count}


def _standardized(outcome: Outcome) -> Array:
    """Return each value's error when it is predicted from all the others, over that error's standard deviation.

    Given a draw, a value y has mean m and variance v. The draws have seen y, which pulls m toward it. If m is normal,
    undoing that gives (y − E m) / √(E v − Var m).
    """
    wanted = max(_RESIDUAL_VALUES // outcome.labelled.problem.response.size, _FEWEST_RESIDUAL_DRAWS)
    moments = pointwise.LeftOut(outcome).moments(outcome.samples(min(wanted, outcome.latent.sizes["sample"])))
    return moments.error / np.sqrt(moments.variance * moments.unexplained)


def describe_values(outcome: Outcome) -> dict[str, Array]:
    """Return (site, step) standardized residuals, and whatever else the family says of each value."""
    problem = outcome.labelled.problem
    if problem.has_normal_errors:
        return {"standardized": _standardized(outcome)}
    cavities, found = pointwise.Cavities.of(outcome), {}
    rng = np.random.default_rng(outcome.facts["seed"])
    for name, values in cavities.family.describe_values(*cavities.arguments, rng).items():
        found[name] = np.full(problem.response.shape, np.nan)
        found[name].flat[problem.not_normal] = values
    return found


def fitted_values(outcome: Outcome) -> xr.Dataset:
    """Return the posterior mean of each observation's mean, and the residuals, after any transform."""
    labelled, problem, samples = outcome.labelled, outcome.labelled.problem, outcome.samples()
    with one_thread():
        mean = sum(signal.family.mean(signal.mean) for signal in pointwise.signals(outcome, samples)) / len(samples)
        described = describe_values(outcome)
    response = np.where(problem.uncensored, problem.response, np.nan)
    parts = {
        "observed": response,
        "fitted": np.where(problem.frame.observed, mean, np.nan),
        "residual": response - mean,
        **{name: np.where(problem.uncensored, values, np.nan) for name, values in described.items()},
    }
    tables = {
        name: labelled.points.to_xarray(labelled.table(values), ("response", "site")) for name, values in parts.items()
    }
    result, (first, *others) = labelled.by_response(xr.Dataset(tables)), labelled.responses
    (subject, units), scale = labelled.signal_attrs(original=True), labelled.responses[first].transform.name
    if others or scale != "identity":
        subject, units = "value, on the model's scale" if others else f"{scale}({subject})", {}
    for name, variable in result.data_vars.items():
        variable.attrs = {"long_name": f"{name} {subject}", **({} if name in described else units)}
    return conforming(result.reindex(site=labelled.data["site"].values).assign_coords(labelled.data.coords))


def by_chain(outcome: Outcome, checks: Checks) -> xr.Dataset:
    """Return the log likelihood of the draws that keep their fields, as ArviZ wants it."""
    labelled, order = outcome.labelled, outcome.samples()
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
    jacobians, incomparable = comparability.log_jacobians(events), comparability.incomparable(outcomes, events)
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

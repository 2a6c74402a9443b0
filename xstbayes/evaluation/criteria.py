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
from xstbayes.data.clock import as_numbers
from xstbayes.data.conventions import conforming
from xstbayes.evaluation import pointwise
from xstbayes.inference import diagnostics
from xstbayes.inference.outcome import Outcome
from xstbayes.inference.study import Study
from xstbayes.parallel import one_thread
from xstbayes.parameters.parameter import Values
from xstbayes.warn import ConvergenceWarning, warn

# Standardized residuals take as many draws as make this many values, and at least so many.
_RESIDUAL_VALUES, _FEWEST_RESIDUAL_DRAWS = 1_000_000, 100
# Observations are smoothed so many at a time. It is a warning if over this share of them have poor weights.
_BATCH, _MOST_POOR = 2000, 0.01
_LIKELIHOOD_BYTES = 12  # for a draw at a value, with room to work
_SAME_VALUE = 1e-6  # relative, so that data kept in single precision still match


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


def check(outcome: Outcome) -> Checks:
    """Go through the draws that keep their fields."""
    problem, samples = outcome.study.problem, outcome.samples()
    points, shape = np.flatnonzero(problem.frame.observed), problem.response.shape
    values, below = problem.response.flat[points], problem.below.flat[points]
    if len(samples) < 2:
        raise ValueError("The criteria need more than one draw. Fit with more draws=.")
    memory.require(
        _LIKELIHOOD_BYTES * len(samples) * problem.frame.count,
        "The pointwise likelihood",
        "Compare models with ds.stbayes.cross_validate instead.",
    )
    log_likelihood = np.empty((len(samples), problem.frame.count))

    def dependence(parameters: Values, signal: Array) -> float:
        errors = np.full(shape, np.nan)
        errors.flat[points] = np.where(below, np.nan, values - signal)
        return problem.structure.likelihood.dependence(parameters, errors)

    totals, deviance, left_out = np.zeros((4, len(points))), 0.0, pointwise.LeftOut(outcome)
    with one_thread(), np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        for row, signal in enumerate(pointwise.signals(outcome, samples)):
            family, own = signal.family.at(points, shape), signal.mean.flat[points]
            log_likelihood[row] = family.log_density(values, below, own)
            deviance -= 2 * (log_likelihood[row].sum() + dependence(signal.values, own)) / len(samples)
            totals += [own, family.nugget, *_replicate_errors(family.mean(own) - values, family.variance(own), below)]
            if problem.has_normal_errors:
                mean, variance = (each.flat[points] for each in left_out(signal))
                log_likelihood[row] = replace(family, nugget=variance).log_density(values, below, mean)
        mean, nugget, error, squared_error = totals / len(samples)
        typical = replace(problem.family(outcome.typical()).at(points, shape), nugget=nugget)
        plugged = -2 * (typical.log_density(values, below, mean).sum() + dependence(outcome.typical(), mean))
    misfit, penalty = (error**2).sum(), (squared_error - error**2).sum()
    lppd, spread, elpd, pareto_k = np.empty((4, problem.frame.count))
    for part in np.array_split(np.arange(len(elpd)), len(elpd) // _BATCH + 1):
        own = np.ascontiguousarray(log_likelihood[:, part].T)
        if problem.has_normal_errors:
            log_weights, pareto_k[part] = diagnostics.smoothed(-own)
            elpd[part] = special.logsumexp(own + log_weights, axis=1)
        lppd[part] = special.logsumexp(own, axis=1) - np.log(len(samples))
        spread[part] = own.var(axis=1, ddof=1)
    if not problem.has_normal_errors:  # the cavities leave each value out, with no weights
        elpd, pareto_k = pointwise.Cavities.of(outcome).log_densities(), np.zeros(len(points))
    criteria = {
        "pmcc": misfit + penalty,
        "pmcc_fit": misfit,
        "pmcc_penalty": penalty,
        "dic": 2 * deviance - plugged,
        "p_dic": deviance - plugged,
        "waic": -2 * (lppd - spread).sum(),
        "p_waic": spread.sum(),
        "elpd_loo": elpd.sum(),
        "elpd_loo_se": np.sqrt(len(elpd) * elpd.var()),
        "p_loo": (lppd - elpd).sum(),
        "pareto_k_max": pareto_k.max(),
    }
    if (poor := (pareto_k > diagnostics.GREATEST_PARETO_K).mean()) > _MOST_POOR:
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
    problem, deviance = outcome.study.problem, -2 * outcome.facts["log_likelihood"]
    free = ~problem.coefficients.fixed
    count = len(problem.space.free) + int(free.sum())
    values = problem.frame.count - (free[: problem.coefficients.terms].sum() if outcome.method == "reml" else 0)
    return {"aic": deviance + 2 * count, "bic": deviance + float(np.log(values)) * count}


def _standardized(outcome: Outcome) -> Array:
    """Return each value's error when it is predicted from all the others, over that error's standard deviation.

    Given a draw, a value y has mean m and variance v. The draws have seen y, which pulls m toward it. If m is normal,
    undoing that gives (y − E m) / √(E v − Var m).
    """
    response, left_out = outcome.study.problem.response, pointwise.LeftOut(outcome)
    count = min(max(_RESIDUAL_VALUES // response.size, _FEWEST_RESIDUAL_DRAWS), outcome.latent.sizes["sample"])
    error, squared, variance = np.zeros((3, *response.shape))
    for signal in pointwise.signals(outcome, outcome.samples(count)):
        mean, own = left_out(signal)
        error += (response - mean) / count
        squared += (response - mean) ** 2 / count
        variance += own / count
    return error / np.sqrt(np.maximum(variance - (squared - error**2), variance / count))


def describe_values(outcome: Outcome) -> dict[str, Array]:
    """Return (site, step) standardized residuals, and whatever else the family says of each value."""
    problem = outcome.study.problem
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
    study, problem, samples = outcome.study, outcome.study.problem, outcome.samples()
    with one_thread():
        mean = sum(signal.family.mean(signal.mean) for signal in pointwise.signals(outcome, samples)) / len(samples)
        described = describe_values(outcome)
    response = np.where(problem.exact, problem.response, np.nan)
    parts = {
        "observed": response,
        "fitted": np.where(problem.frame.observed, mean, np.nan),
        "residual": response - mean,
        **{name: np.where(problem.exact, values, np.nan) for name, values in described.items()},
    }
    tables = {name: study.points.labelled(study.table(values), ("response", "site")) for name, values in parts.items()}
    result, (first, *others) = study.by_response(xr.Dataset(tables)), study.responses
    (subject, units), scale = study.signal_attrs(original=True), study.responses[first].transform.name
    if others or scale != "identity":
        subject, units = "value, on the model's scale" if others else f"{scale}({subject})", {}
    for name, variable in result.data_vars.items():
        variable.attrs = {"long_name": f"{name} {subject}", **({} if name in described else units)}
    return conforming(result.reindex(site=study.data["site"].values).assign_coords(study.data.coords))


def _labels(study: Study) -> dict[str, Array]:
    """Return what identifies each observation."""
    (rows, steps), several = np.nonzero(study.problem.frame.observed), study.structure.responses
    found = {
        "site": study.points.data["site"].values[several.site_of[rows] if several else rows],
        "date": study.points.dates[steps],
    }
    return found | ({"response": np.array(several.names, dtype=object)[several.response_of[rows]]} if several else {})


def by_chain(outcome: Outcome, checks: Checks) -> xr.Dataset:
    """Return the log likelihood of the draws that keep their fields, as ArviZ wants it."""
    study, order = outcome.study, outcome.samples()
    chain_of, draw_of = (outcome.latent[name].values[order] for name in ("chain_of", "draw_of"))
    chains, counts = np.unique(chain_of, return_counts=True)
    rows = (np.cumsum(counts) - counts)[:, None] + np.arange(counts.min())
    alike = (draw_of[rows] == draw_of[rows[0]]).all()
    coords = {"chain": chains, "draw": draw_of[rows[0]] if alike else np.arange(counts.min())}
    coords |= {f"observation_{name}": ("observation", labels) for name, labels in _labels(study).items()}
    return xr.Dataset(
        {"_".join(study.responses): (("chain", "draw", "observation"), checks.log_likelihood[rows])}, coords
    )


def _observations(outcome: Outcome) -> tuple[Array, list[Array]]:
    """Return the order that sorts the observations by site and time, and what identifies them in it."""
    problem, labels = outcome.study.problem, _labels(outcome.study)
    sites = np.char.add(labels["site"].astype(str), labels.get("response", np.array("")).astype(str))
    times = as_numbers(labels["date"])
    order, observed = np.lexsort((times, sites)), problem.frame.observed
    return order, [each[order] for each in (sites, times, problem.below[observed], problem.response[observed])]


def _scales(study: Study) -> str:
    return ", ".join(study.responses[name].transform.name for name in sorted(study.responses))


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
        Fits by name. They must have the same observations, transform and censoring.

    Returns
    -------
    DataFrame
        A row for each fit, the best first. `elpd_diff` is its shortfall from the best, and `diff_se` the
        standard error of that, from the pointwise differences. The other criteria follow.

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
    (first, reference), *_ = fits.items()
    own, orders = _observations(reference._outcome)[1], {}
    for name, fit in fits.items():
        scales = [_scales(each._outcome.study) for each in (reference, fit)]
        if scales[0] != scales[1]:
            raise ValueError(
                f"{first!r} and {name!r} are on different scales ({scales[0]} and {scales[1]} transforms), so their "
                "densities do not compare. Score them on the original scale with ds.stbayes.cross_validate."
            )
        orders[name], theirs = _observations(fit._outcome)
        same = all(np.array_equal(a, b) for a, b in zip(own[:3], theirs[:3], strict=True))
        if not same or not np.allclose(own[3], theirs[3], rtol=_SAME_VALUE, atol=0):
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data ({len(own[0]):,} and {len(theirs[0]):,} "
                "observations). Fit them to the same sites, times, values and censoring."
            )
    elpd = {name: fit._checks.elpd_loo[orders[name]] for name, fit in fits.items()}
    ranked = sorted(fits, key=lambda name: -elpd[name].sum())
    rows = []
    for rank, name in enumerate(ranked):
        difference, criteria = elpd[ranked[0]] - elpd[name], fits[name].criteria()
        apart = {"elpd_diff": difference.sum(), "diff_se": np.sqrt(len(difference) * difference.var())}
        rows.append({"rank": rank, "elpd_loo": criteria["elpd_loo"], **apart, **criteria})
    return pd.DataFrame(rows, pd.Index(ranked, name="fit"))

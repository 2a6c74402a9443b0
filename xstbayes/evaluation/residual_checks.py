"""Find what the model has left in its residuals."""

from itertools import chain

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.evaluation.criteria import describe_values
from xstbayes.evaluation.finding import Finding
from xstbayes.gaussian.process import segment_slices
from xstbayes.inference.conditioning import conditioned
from xstbayes.parallel import one_thread
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.results.outcome import Outcome

# Tails are heavy if this many times too many residuals lie beyond one of these limits, and that is this unlikely.
_LIMITS, _TOO_MANY, _UNLIKELY = np.array([3.0, 4.0, 5.0, 6.0, 7.0]), 2.0, 3e-4
# Far enough to see a week of days and a day of hours, if the segments are so many times as long.
_MOST_LAGS, _STEPS_A_LAG = 24, 4
# Autocorrelation is left if it is this far from that of data simulated from the fit, and so many of their sds.
_LEAST_EXCESS, _LEAST_SCORE, _REPLICATES = 0.1, 4.5, 40


def _lighter(labelled: LabelledProblem) -> str:
    """Say what would allow for heavy tails."""
    if labelled.structure.likelihood.family.link:
        return "let them vary more, with nugget='~ 1' or, for counts, family='negative_binomial'"
    is_plain = all(each.name == "identity" for each in labelled.transforms)
    takes_student = labelled.problem.has_normal_errors and len(labelled.responses) == 1
    return f"try {'a' if is_plain else 'another'} transform" + ", or family='student'" * takes_student


def tails(outcome: Outcome) -> Finding:
    labelled, problem = outcome.labelled, outcome.labelled.problem
    with one_thread():
        sizes = np.where(problem.uncensored, abs(describe_values(outcome)["standardized"]), 0.0)
    counts, expected = (sizes[..., None] > _LIMITS).sum(axis=(0, 1)), 2 * special.ndtr(-_LIMITS) * problem.frame.count
    chances = np.where(counts > _TOO_MANY * expected, special.gammainc(counts, expected), 1.0)
    heavy = chances.min() < _UNLIKELY
    at = chances.argmin() if heavy else 0
    found = f"Residuals beyond {_LIMITS[at]:g} sd: {counts[at]:,}, where {expected[at]:.2g} are expected."
    if not heavy:
        return Finding(found)
    where = labelled.points.describe((labelled.table(sizes) == sizes.max()).any(axis=0))
    instead = _lighter(labelled)
    return Finding(
        f"{found} The largest is {sizes.max():.1f}, at {where}.",
        f"Intervals are too narrow for the extremes. Check those in fit.residuals(). If they are right, {instead}.",
    )


def _autocorrelations(series: Array, lengths: tuple[int, ...], lags: int) -> Array:
    """Return the pooled autocorrelation of (row, step) values at each lag from 1, within the segments."""
    parts = [series[:, steps] for steps in segment_slices(lengths)]
    products = [sum(np.vdot(each[:, lag:], each[:, :-lag]) for each in parts) for lag in range(1, lags + 1)]
    return np.array(products) / np.vdot(series, series)


def autocorrelation(outcome: Outcome) -> Finding:
    """Leave-one-out residuals are autocorrelated even under the true model, so they are judged beside its own."""
    problem = outcome.labelled.problem
    observed, lengths = problem.frame.observed, problem.frame.lengths
    lags = min(max(lengths) // _STEPS_A_LAG, _MOST_LAGS)
    if not lags:
        return Finding("There are too few steps to judge it.")
    rng = np.random.default_rng(outcome.facts["seed"])
    with one_thread():
        given = conditioned(problem, outcome.typical())
        system, trend = given.system, given.trend(given.coefficient_moments()[0])
        made = (trend + system.simulate(rng).total + system.draw_noise(trend.shape, rng) for _ in range(_REPLICATES))
        # These are the leave-one-out residuals, weighted by their precisions. The spread takes their units off.
        pulls = (
            each.weighted_residuals() * observed * problem.spread
            for each in chain([given], map(given.with_response, made))
        )
        found, *usual = (
            [_autocorrelations(rows, lengths, lags) for rows in (each, np.nansum(outcome.labelled.table(each), axis=1))]
            for each in pulls
        )
    excess = found - np.mean(usual, axis=0)
    left = np.where(abs(excess) > np.maximum(_LEAST_EXCESS, _LEAST_SCORE * np.std(usual, axis=0)), excess, 0.0)
    if not left.any():
        return Finding(f"None is left at lags up to {lags}.")
    is_shared, lag = np.unravel_index(abs(left).argmax(), left.shape)
    whose, part = ("the network's total", "constant") if is_shared else ("a site", "independent")
    return Finding(
        f"At lag {lag + 1}, the residuals of {whose} have {left[is_shared, lag]:+.2f} more than the model explains.",
        "Forecasts, filled gaps and summaries over time may be too certain. Try Separable, with a higher order if it "
        f"is that already; cycle(...) for a period; or a Sum with a part Separable(covariance={part!r}).",
    )

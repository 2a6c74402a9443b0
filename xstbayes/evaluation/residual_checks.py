"""Find what the model has left in its residuals."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.evaluation.by_tile import TileToCheck, in_tiles
from xstbayes.evaluation.finding import Finding
from xstbayes.evaluation.left_out import at_typical, describe_values
from xstbayes.evaluation.precision import blocks
from xstbayes.gaussian.process import segment_slices
from xstbayes.parallel import one_thread
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.results.outcome import Outcome
from xstbayes.tiling.layout import spread_sample
from xstbayes.tiling.network import TiledNetwork

# Residuals are counted beyond these many standard deviations, so that one wild value shows as well as many large ones.
_LIMITS = np.array([3.0, 4.0, 5.0, 6.0, 7.0])
# Tails are heavy if a count is this many times too large, since a smaller excess does little harm.
_TOO_MANY = 2.0
# It must also be this unlikely, so that clean data seldom fail at any of the limits.
_UNLIKELY = 3e-4
# Far enough to see a week of days and a day of hours.
_MOST_LAGS = 24
# A lag is only judged in segments that are so many times as long.
_STEPS_A_LAG = 4
# Autocorrelation is left if it is this far from that of data simulated from the fit.
_LEAST_EXCESS = 0.1
# It must also be so many of their standard deviations away, which allows for the many lags.
_LEAST_SCORE = 4.5
# So many simulations place that standard deviation to about a tenth.
_REPLICATES = 40
# A tiled fit is judged by the mean over so many tiles. They may share their weather, so it counts as one tile's.
_TILES = 6


def _lighter(labelled: LabelledProblem) -> str:
    """Say what would allow for heavy tails."""
    if labelled.structure.likelihood.family.link:
        return "let them vary more, with nugget='~ 1' or, for counts, family='negative_binomial'"
    is_plain = all(transform.name == "identity" for transform in labelled.transforms)
    takes_student = labelled.problem.has_normal_errors and len(labelled.responses) == 1
    return f"try {'a' if is_plain else 'another'} transform" + ", or family='student'" * takes_student


def tails(outcome: Outcome) -> Finding:
    labelled = outcome.labelled
    problem = labelled.problem
    sizes = np.where(problem.uncensored, abs(describe_values(outcome)["standardized"]), 0.0)
    counts = (sizes[..., None] > _LIMITS).sum(axis=(0, 1))
    expected = 2 * special.ndtr(-_LIMITS) * problem.frame.count
    chances = np.where(counts > _TOO_MANY * expected, special.gammainc(counts, expected), 1.0)
    is_heavy = chances.min() < _UNLIKELY
    worst = chances.argmin() if is_heavy else 0
    summary = f"Residuals beyond {_LIMITS[worst]:g} sd: {counts[worst]:,}, where {expected[worst]:.2g} are expected."
    if not is_heavy:
        return Finding(summary)
    where = labelled.points.describe((labelled.table(sizes) == sizes.max()).any(axis=0))
    instead = _lighter(labelled)
    return Finding(
        f"{summary} The largest is {sizes.max():.1f}, at {where}.",
        f"Intervals are too narrow for the extremes. Check those in fit.residuals(). If they are right, {instead}.",
    )


def _autocorrelations(series: Array, lengths: tuple[int, ...], lags: int) -> Array:
    """Return the pooled autocorrelation of (row, step) values at each lag from 1, within the segments."""
    products = np.zeros(lags)
    for steps in segment_slices(lengths):
        segment = series[:, steps]
        products += [np.vecdot(segment[:, lag:], segment[:, :-lag]).sum() for lag in range(1, lags + 1)]
    return products / np.vdot(series, series)


def _by_site_and_in_total(labelled: LabelledProblem, weighted_residuals: Array, lags: int) -> Array:
    """Return the (2, lag) autocorrelations of the sites' weighted residuals, and of the network's total."""
    # These are the leave-one-out residuals, weighted by their precisions. The spread takes their units off.
    by_site = weighted_residuals * labelled.problem.spread
    total = np.nansum(labelled.table(by_site), axis=1)
    return np.array([_autocorrelations(series, labelled.problem.frame.lengths, lags) for series in (by_site, total)])


def _replicates(outcome: Outcome) -> Iterator[Array]:
    """Yield the (site, step) weighted residuals of data that are simulated at the typical hyperparameters."""
    typical = at_typical(outcome)
    precision = typical.precision(outcome.labelled.problem)
    system = precision.conditional.system
    coefficients, _ = precision.conditional.coefficient_moments()
    residuals = typical.response - precision.conditional.trend(coefficients)
    rng = np.random.default_rng(outcome.facts["seed"])
    for block in blocks(_REPLICATES, residuals.size):
        simulated = np.array([system.simulate(rng).total + system.draw_noise(residuals.shape, rng) for _ in block])
        # Weighted residuals change by the precision times the change in the data.
        yield from typical.weighted_residuals + precision.times(simulated - residuals)


def _excess(outcome: Outcome, lags: int) -> Array:
    """Return how far the (2, lag) autocorrelations are above those of replicates, and the replicates' variance."""
    labelled = outcome.labelled
    if outcome.tiles is not None:
        tiles = spread_sample(TiledNetwork.of(outcome).layout.blend.centres, _TILES)
        by_tile = [result for _, result in in_tiles(outcome, partial(_excess_in_tile, lags), tiles)]
        return np.mean(by_tile, axis=0)
    actual = _by_site_and_in_total(labelled, at_typical(outcome).weighted_residuals, lags)
    usual = [_by_site_and_in_total(labelled, replicate, lags) for replicate in _replicates(outcome)]
    return np.array([actual - np.mean(usual, axis=0), np.var(usual, axis=0)])


def _excess_in_tile(lags: int, tile: TileToCheck) -> Array:
    return _excess(tile.as_fit(draws=1), lags)


@one_thread()
def autocorrelation(outcome: Outcome) -> Finding:
    """Leave-one-out residuals are autocorrelated even under the true model, so they are judged beside replicates."""
    lags = min(max(outcome.labelled.problem.frame.lengths) // _STEPS_A_LAG, _MOST_LAGS)
    if not lags:
        return Finding("There are too few steps to judge it.")
    excess, variance = _excess(outcome, lags)
    left = np.where(abs(excess) > np.maximum(_LEAST_EXCESS, _LEAST_SCORE * np.sqrt(variance)), excess, 0.0)
    if not left.any():
        return Finding(f"None is left at lags up to {lags}.")
    is_shared, lag = np.unravel_index(abs(left).argmax(), left.shape)
    whose, part = ("the network's total", "constant") if is_shared else ("a site", "independent")
    return Finding(
        f"At lag {lag + 1}, the residuals of {whose} have {left[is_shared, lag]:+.2f} more than the model explains.",
        "Forecasts, filled gaps and summaries over time may be too certain. Try Separable, with a higher order if it "
        f"is that already; cycle(...) for a period; or a Sum with a part Separable(covariance={part!r}).",
    )

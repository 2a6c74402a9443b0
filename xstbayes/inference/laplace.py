"""Integrate over the hyperparameters from their mode and curvature, corrected by importance weights.

If the weights are uneven, the proposal is refitted to them and more points are drawn. Every point
counts, weighted against the mixture of all the proposals (Cornuet et al. 2012).
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference import diagnostics
from xstbayes.inference.conditional_draws import batches, draw_at
from xstbayes.inference.draws import Arrays
from xstbayes.inference.journal import Journal
from xstbayes.inference.mcmc import first_mixture
from xstbayes.inference.proposals import Mixture, refit
from xstbayes.inference.target import Target
from xstbayes.warn import ConvergenceWarning, warn

_POINTS, _ROUNDS, _ENOUGH = 200, 12, 300


def _densities(target: Target, points: Array) -> Arrays:
    return {"densities": np.array([target.density(target.evaluate(z, target.problem.response)) for z in points])}


def _weigh(target: Target, journal: Journal, mixture: Mixture, seed: int) -> tuple[Array, Array, float]:
    """Return points, their weights, and the weights' Pareto k."""
    rng = np.random.default_rng([seed, 6])
    points, densities, proposals = np.zeros((0, mixture.means.shape[1])), np.zeros(0), []
    for _ in range(_ROUNDS):
        proposals.append(mixture.whole())
        fresh, parts = proposals[-1].draw(_POINTS, rng), batches(target, _POINTS)
        journal.expect(_POINTS, "Weighing")
        found = journal.map(_densities, [(fresh[part],) for part in parts], [len(part) for part in parts])
        points, densities = (
            np.concatenate([points, fresh]),
            np.concatenate([densities, *(f["densities"] for f in found)]),
        )
        possible = np.isfinite(densities)
        if possible.mean() < (0.9 if target.indefinite else 0.2):
            raise target.failure()
        proposed = np.logaddexp.reduce([each.log_density(points[possible]) for each in proposals])
        log_weights, k = diagnostics.smoothed(densities[possible] - proposed)
        weights = np.exp(log_weights)
        effective = 1 / (weights**2).sum()
        if effective >= _ENOUGH and k <= 0.6:
            break
        if effective < 0.6 * len(points):
            fitted = refit(mixture, points[possible], weights, effective, 4, rng)
            mixture = fitted.mixed_with(fitted.widened(1.5), 0.15)
    return points[possible], weights, float(k)


def integrate(
    target: Target, journal: Journal, given: list[Array], chains: int, draws: int, seed: int
) -> tuple[Arrays, dict]:
    """Return draws resampled by their weights, and facts about those."""
    count = chains * draws
    if not len(target.explored):
        return draw_at(target, journal, np.zeros((count, 0)), chains, seed), {
            "pareto_k": 0.0,
            "importance_ess": float(count),
        }
    journal.expect(0, "Finding the mode")
    found = journal.here(first_mixture, given, seed)
    points, weights, k = _weigh(target, journal, Mixture(found["weights"], found["means"], found["covariances"]), seed)
    effective = float(1 / (weights**2).sum())
    if not k <= diagnostics.GREATEST_PARETO_K or effective < _ENOUGH / 3:
        warn(
            f"The Laplace fit is not reliable: Pareto k is {k:.2f} (aim for at most {diagnostics.GREATEST_PARETO_K}), "
            f"and its weights are worth {effective:.0f} points. The posterior is far from normal: use method='mcmc'.",
            ConvergenceWarning,
        )
    marks = (np.arange(count) + np.random.default_rng([seed, 7]).random()) / count
    chosen = points[weights.cumsum()[:-1].searchsorted(marks)]
    return draw_at(target, journal, chosen, chains, seed), {"pareto_k": k, "importance_ess": effective}

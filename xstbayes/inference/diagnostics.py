"""R-hat, effective sample sizes and Pareto smoothing, from arviz-stats."""

import numpy as np

from xstbayes._types import Array

GREATEST_R_HAT, LEAST_ESS, GREATEST_PARETO_K = 1.01, 400, 0.7


def convergence(draws: Array) -> dict[str, Array]:
    """Return ess_bulk, ess_tail and r_hat for (parameter, chain, draw) values."""
    from arviz_stats.base import array_stats

    rows, chains, length = draws.shape
    if not rows or length < 8:
        return dict.fromkeys(("ess_bulk", "ess_tail", "r_hat"), np.full(rows, np.nan))
    # One chain is compared with itself, half against half.
    several = draws if chains > 1 else draws[..., : length // 2 * 2].reshape(rows, 2, -1)
    with np.errstate(all="ignore"):
        return {
            "ess_bulk": array_stats.ess(draws, method="bulk"),
            "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
            "r_hat": array_stats.rhat(several),
        }


def smoothed(log_weights: Array) -> tuple[Array, Array]:
    """Return Pareto-smoothed log weights that sum to 1 along the last axis, and their k (Vehtari et al. 2024)."""
    from arviz_stats.base import array_stats

    rows = log_weights.reshape(-1, log_weights.shape[-1])
    result, k = rows - np.logaddexp.reduce(rows, axis=1, keepdims=True), np.zeros(len(rows))
    # Weights whose largest are all equal have no tail to fit, and need none.
    tail = max(int(min(rows.shape[1] / 5, 3 * np.sqrt(rows.shape[1]))), 1)
    uneven = rows.max(axis=1) - np.partition(rows, -tail, axis=1)[:, -tail] > 1e-9
    if uneven.any():
        with np.errstate(all="ignore"):
            # It takes log likelihoods, whose negatives are the log weights of leave-one-out.
            result[uneven], k[uneven] = array_stats.psislw(-rows[uneven])
    return result.reshape(log_weights.shape), k.reshape(log_weights.shape[:-1])

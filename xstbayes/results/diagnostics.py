"""R-hat, effective sample sizes and Pareto smoothing, from arviz-stats."""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array

# Shorter chains than this say nothing of their convergence.
_SHORTEST = 8
#: Chains agree if R-hat is at most this (Vehtari et al. 2021).
GREATEST_R_HAT = 1.01
#: R-hat and quantiles are reliable from this effective sample size (Vehtari et al. 2021).
LEAST_ESS = 400
#: Importance weights are reliable up to this Pareto k (Vehtari et al. 2024).
GREATEST_PARETO_K = 0.7
#: An approximation may move a posterior mean by this many standard deviations.
GREATEST_ERROR = 0.12
#: Larger tiles may move a prediction by this many of its standard deviations, which adds 2% to its squared error.
GREATEST_TILE_ERROR = 0.15
#: To stop at the first moment that the limit is met would leave no margin.
AIMED_ESS = 500
#: The shares of the draws that lie below a 95% interval, its middle and its top.
LOWER, MEDIAN, UPPER = 0.025, 0.5, 0.975
# Chains that stand still apart from each other have an infinite R-hat, which messages show as this.
_STUCK_R_HAT = 99.0
# The tail is at most this share of the weights, as in Vehtari et al.
_TAIL = 1 / 5
# Log weights closer than this are equal.
_EQUAL = 1e-9


def convergence(draws: Array, names: tuple[str, ...] = ("ess_bulk", "ess_tail", "r_hat")) -> dict[str, Array]:
    """Return the diagnostics with these `names`, for (parameter, chain, draw) values."""
    from arviz_stats.base import array_stats

    rows, chains, length = draws.shape
    if not rows or length < _SHORTEST:
        return dict.fromkeys(names, np.full(rows, np.nan))
    # One chain is compared with itself, half against half.
    several = draws if chains > 1 else draws[..., : length // 2 * 2].reshape(rows, 2, -1)
    measures = {
        "ess_bulk": lambda: array_stats.ess(draws, method="bulk"),
        "ess_tail": lambda: array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
        "r_hat": lambda: array_stats.rhat(several),
    }
    with np.errstate(all="ignore"):
        return {name: measures[name]() for name in names}


@dataclass(frozen=True)
class Worst:
    """The greatest R-hat and the least bulk ESS of some draws, and the parameters that have them."""

    r_hat: float = 1.0
    most_apart: str = ""
    ess: float = np.inf
    slowest: str = ""

    @classmethod
    def of(cls, names: list[str], draws: Array) -> "Worst":
        """Judge (parameter, chain, draw) values."""
        if not names:
            return cls()
        measures = convergence(draws, ("ess_bulk", "r_hat"))
        r_hat = np.nan_to_num(measures["r_hat"], nan=1.0, posinf=_STUCK_R_HAT)
        ess = np.nan_to_num(measures["ess_bulk"])
        # Draws that never moved have no autocorrelation, but say nothing of their posterior.
        stuck = np.ptp(draws, axis=(1, 2)) == 0
        ess[stuck] = 0.0
        return cls(r_hat.max(), names[r_hat.argmax()], ess.min(), names[ess.argmin()])

    @property
    def converged(self) -> bool:
        return self.r_hat <= GREATEST_R_HAT and self.ess >= LEAST_ESS

    def __str__(self) -> str:
        return (
            f"the greatest R-hat is {self.r_hat:.3f} ({self.most_apart}; aim for at most {GREATEST_R_HAT}) and the "
            f"least bulk ESS is {self.ess:.0f} ({self.slowest}; aim for at least {LEAST_ESS})"
        )


def smoothed(log_weights: Array) -> tuple[Array, Array]:
    """Return Pareto-smoothed log weights that sum to 1 along the last axis, and their k (Vehtari et al. 2024)."""
    from arviz_stats.base import array_stats

    rows = log_weights.reshape(-1, log_weights.shape[-1])
    result = rows - np.logaddexp.reduce(rows, axis=1, keepdims=True)
    k = np.zeros(len(rows))
    # Weights whose largest are all equal have no tail to fit, and need none.
    tail = max(int(min(_TAIL * rows.shape[1], 3 * np.sqrt(rows.shape[1]))), 1)
    uneven = rows.max(axis=1) - np.partition(rows, -tail, axis=1)[:, -tail] > _EQUAL
    if uneven.any():
        with np.errstate(all="ignore"):
            # It takes log likelihoods, whose negatives are the log weights of leave-one-out.
            result[uneven], k[uneven] = array_stats.psislw(-rows[uneven])
    return result.reshape(log_weights.shape), k.reshape(log_weights.shape[:-1])


def hill_estimate(log_weights: Array) -> float:
    """Return the Pareto k of a few weights, from their top fifth (Hill 1975).

    The usual fit needs hundreds, and sees only their shape, so it takes weights that barely differ for heavy ones.
    """
    top = np.sort(log_weights)[-1 - max(int(_TAIL * len(log_weights)), 1) :]
    return float((top[1:] - top[0]).mean()) if len(top) > 1 else 0.0

"""One climb of an objective, from a start to the peak above it.

1. If there is a pilot, the climb is first made on that small part of the data.
2. `approach` takes quasi-Newton steps in the costly parameters.
3. `_finish` takes Newton steps in all the parameters, which measure the curvature at the peak.
4. A parameter with a discrete prior has so far moved between its values. It is now held at the value on each side of
   the peak in turn, while the other parameters climb again.

Each point that a step tries is *settled*: the cheap parameters climb to their best on that point's factorisation, and
any pseudo-data follow them.
"""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.inference.density import Conditions, Density, LocalDensity
from xstbayes.inference.journal import Journal
from xstbayes.inference.objective import Objective
from xstbayes.inference.optimise.newton import (
    ROUGH,
    SLOPE_SPAN,
    Iterate,
    Peak,
    Precision,
    ascend,
    climb_cheaply,
    refine,
)
from xstbayes.inference.progress import Progress
from xstbayes.parallel import Workers
from xstbayes.parameters.constraints import DiscreteConstraint

# Quasi-Newton steps hand over to Newton's when they gain less than this.
_HANDOVER_GAIN = 2.0
# Where the likelihood is rough, a difference spans this many standard deviations, to stand above its noise.
_NOISY_SLOPE_SPAN = 0.2
# The cheap parameters stay where they are unless they gain this much, since a move needs new pseudo-data.
_WORTH_NEW_PSEUDO_DATA = 0.3
# A site term's parameters gain about this much curvature from each site.
_CURVATURE_PER_SITE = 0.1
# A curvature over this comes from the data, and not from a prior.
_INFORMED_CURVATURE = 3.0
# Neighbouring values are tried for at most so many discrete parameters, since each one doubles the climbs.
_MOST_DISCRETE = 4
# The variance of a discrete parameter's whole prior, on the unconstrained scale, less its tails.
_DISCRETE_PRIOR_VARIANCE = 2.0


def climb(density: Density, z: Array, precision: Precision, pilot: Objective | None = None) -> list[Peak]:
    """Return the peak above `z`. With discrete parameters, return the peaks at the values around it, the best first."""
    objective = density.objective
    guess = None
    if pilot is not None:
        pilot_peak = density.journal.here(_climb_pilot, pilot, z)
        z = pilot_peak.z
        guess = pilot_peak.curvature
    near = approach(density, z, objective.explored, guess)
    peak = _finish(density, near, objective.explored, precision)
    if not objective.discrete or len(objective.discrete) > _MOST_DISCRETE:
        return [peak]
    return _peaks_at_discrete_values(density, peak, precision)


def pilot_density(pilot: Objective) -> Density:
    """Return a pilot's density, which is computed in this process and is never saved to a checkpoint."""
    journal = Journal(Workers(pilot, 1, 0.0), checkpoint=None, progress=Progress())
    return Density(pilot, journal, Conditions(pilot.first_auxiliary, relaxed=True))


def _climb_pilot(objective: Objective, pilot: Objective, z: Array) -> Peak:
    """Return the pilot's peak above `z`, with its curvature scaled up to all the data."""
    density = pilot_density(pilot)
    near = approach(density, z, pilot.explored)
    peak = _finish(density, near, pilot.explored, ROUGH)

    eigenvalues, axes = np.linalg.eigh(peak.curvature)
    data_ratio = objective.problem.frame.count / pilot.problem.frame.count
    # Where the prior outweighs the pilot's few data, more data may add nothing.
    growth = np.where(eigenvalues > _INFORMED_CURVATURE, data_ratio, 1.0)
    return replace(peak, curvature=axes * np.maximum(growth * eigenvalues, 1.0) @ axes.T)


def approach(density: Density, z: Array, moving: Array, guess: Array | None = None) -> Peak:
    """Return a point near the peak above `z`, and roughly the curvature there.

    Only the places in `moving` change. `guess` is a first guess at their curvature.
    """
    objective = density.objective
    is_cheap = np.isin(moving, objective.cheap)
    cheap = moving[is_cheap]
    costly = moving[~is_cheap]
    costly_block = np.ix_(~is_cheap, ~is_cheap)

    settle = partial(_settle, density, cheap)
    span = _NOISY_SLOPE_SPAN if objective.is_rough else SLOPE_SPAN
    costly_guess = None if guess is None else guess[costly_block]
    near = ascend(density, settle, z, costly, _HANDOVER_GAIN, span, costly_guess)

    if len(cheap) and len(costly):
        # Climbed while the others were far off, a site term may have stuck on a plateau, such as that of short ranges.
        reset = near.z.copy()
        reset[cheap] = objective.problem.space.start()[cheap]
        afresh = settle(reset)
        if afresh.log_density > near.log_density:
            near = Peak(afresh.z, afresh.log_density, near.curvature)

    # The sites, not the values, inform a site term.
    site_count = len(objective.problem.frame.observed)
    curvature = np.eye(len(moving)) * site_count * _CURVATURE_PER_SITE
    curvature[costly_block] = near.curvature
    return replace(near, curvature=curvature)


def _finish(density: Density, near: Peak, moving: Array, precision: Precision) -> Peak:
    """Return the peak that Newton's steps reach from a point `near` it."""
    is_cheap = np.isin(moving, density.objective.cheap)
    # Differences along the cheap parameters alone then share a factorisation.
    blocks = [np.flatnonzero(is_cheap), np.flatnonzero(~is_cheap)]
    settle = partial(_settle, density, moving[is_cheap])
    return refine(density, settle, near, moving, blocks, precision)


@dataclass(frozen=True)
class _Settled:
    """The best point on one factorisation."""

    peak: Peak
    restart: Array  # the auxiliary numbers from which to find pseudo-data near it, or none if it has no pseudo-data


def _settle(density: Density, cheap: Array, z: Array) -> Iterate:
    """Move the `cheap` places of `z` to their best, and tell the density where its pseudo-data ended there."""
    objective = density.objective
    if not len(cheap) and not objective.has_pseudo_data:
        return Iterate(z, density(z[None]).item())
    density.journal.factorisations += 1
    settled = density.journal.here(_climb_on_one_factor, density.conditions, z, cheap, seconds=objective.choice.seconds)
    if settled.restart.size:
        density.restart_from(settled.restart, settled.peak.log_density)
    return Iterate(settled.peak.z, settled.peak.log_density)


def _climb_on_one_factor(objective: Objective, conditions: Conditions, z: Array, cheap: Array) -> _Settled:
    """Factorise at `z`, and climb in the `cheap` parameters alone."""
    density = LocalDensity(objective, conditions)
    peak = climb_cheaply(density, z, cheap)
    if not density.last or density.last.restart is None:
        return _Settled(peak, np.zeros(0))

    restart = density.last.restart
    unmoved = density(z[None]).item()
    if peak.log_density - unmoved < _WORTH_NEW_PSEUDO_DATA:
        return _Settled(replace(peak, z=z, log_density=unmoved), restart)

    # The pseudo-data were held during the climb, so they are found again where it ended.
    density = LocalDensity(objective, replace(conditions, auxiliary=restart))
    peak = replace(peak, log_density=density(peak.z[None]).item())
    if density.last and density.last.restart is not None:
        restart = density.last.restart
    return _Settled(peak, restart)


def _peaks_at_discrete_values(density: Density, relaxed: Peak, precision: Precision) -> list[Peak]:
    """Return a peak for each combination of the discrete values around a `relaxed` peak, the best first.

    A wider copy of the best peak comes last.
    """
    objective = density.objective
    discrete = objective.discrete
    is_discrete = np.isin(objective.explored, list(discrete))
    continuous = objective.explored[~is_discrete]
    strict = Density(objective, density.journal, replace(density.conditions, relaxed=False))
    neighbours = [_middles_around(relaxed.z[place], constraint) for place, constraint in discrete.items()]
    value_counts = np.array([len(constraint.values) for constraint in discrete.values()])

    peaks = []
    for middles in itertools.product(*neighbours):
        start = relaxed.z.copy()
        start[list(discrete)] = middles
        near = approach(strict, start, continuous)
        peak = _finish(strict, near, continuous, precision)

        curvature = np.zeros_like(relaxed.curvature)
        curvature[np.ix_(~is_discrete, ~is_discrete)] = peak.curvature
        curvature[is_discrete, is_discrete] = _curvature_within_values(np.array(middles), value_counts)
        peaks.append(replace(peak, curvature=curvature))
    peaks.sort(key=lambda peak: -peak.log_density)

    # The values that were not tried may matter too, so one more peak spreads over them as widely as their prior.
    covariance = relaxed.covariance
    covariance[is_discrete, is_discrete] += _DISCRETE_PRIOR_VARIANCE
    return [*peaks, replace(peaks[0], curvature=np.linalg.inv(covariance))]


def _middles_around(z: float, constraint: DiscreteConstraint) -> Array:
    """Return the unconstrained positions of the two values between which a relaxed parameter lies at `z`."""
    count = len(constraint.values)
    below = min(int(special.expit(z) * (count - 1)), count - 2)
    return constraint.middles[below : below + 2]


def _curvature_within_values(middles: Array, value_counts: Array) -> Array:
    """Return 12 / w², the precision of a uniform over the width w that a value holds on the unconstrained scale.

    Each of n values holds 1 / n of a logistic variable, so w ≈ 1 / (n p (1 − p)), where p = expit(middle).
    """
    probabilities = special.expit(middles)
    return 12 * (value_counts * probabilities * (1 - probabilities)) ** 2

"""The peaks of the hyperparameters' density, and its curvature there, in few factorisations."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.inference.density import Conditions, Density, LocalDensity
from xstbayes.inference.journal import Journal
from xstbayes.inference.objective import Objective
from xstbayes.inference.optimise.newton import ROUGH, SLOPE_SPAN, Peak, Precision, ascend, climb_cheaply, refine
from xstbayes.inference.optimise.pilot import pilot_for
from xstbayes.parallel import Workers

# Quasi-Newton steps hand over to Newton's when they gain less than this.
_NEAR = 2.0
# Where the likelihood is an estimate, a slope spans this many standard deviations, to stand above its noise.
_NOISY_SLOPE_SPAN = 0.2
# A curvature over this comes from the data, and not from a prior.
_INFORMED = 3.0
# A peak this far below the highest has no weight.
_NEGLIGIBLE = 10.0
# If the log of a range has a standard deviation over the first, other peaks are sought this far from its usual start.
_WEAK, _OTHER_RANGE = 0.2, 3.0
# Two tops are one peak if they are within this many standard deviations.
_SAME = 3.0
# The parameters with a discrete prior whose neighbouring values are all tried.
_MOST_DISCRETE = 4
# The variance of a discrete parameter's whole prior, on the unconstrained scale, less its tails.
_PRIOR_VARIANCE = 2.0
# A site term's parameters gain about this much curvature from each site.
_CURVATURE_A_SITE = 0.1
# Starts are chosen among so many trials for each, which lie up to this far from the default.
_TRIALS, _TRIAL_REACH = 4, 2


@dataclass(frozen=True)
class _Settled:
    peak: Peak
    restart: Array


def _settled(objective: Objective, conditions: Conditions, z: Array, cheap: Array) -> _Settled:
    """Factorise at `z`, and climb in the `cheap` parameters alone."""
    density = LocalDensity(objective, conditions)
    peak = climb_cheaply(density, z, cheap)
    if not density.last or density.last.restart is None:
        return _Settled(peak, np.zeros(0))
    restart = density.last.restart
    if (peak.z != z).any():  # the pseudo-data follow
        density = LocalDensity(objective, replace(conditions, auxiliary=restart))
        peak = replace(peak, log_density=density(peak.z[None]).item())
    return _Settled(peak, density.last.restart if density.last and density.last.restart is not None else restart)


def _settle(density: Density, cheap: Array, z: Array) -> tuple[Array, float]:
    if not len(cheap) and not density.objective.has_pseudo_data:
        return z, density(z[None]).item()
    density.journal.factorisations += 1
    found = density.journal.here(_settled, density.conditions, z, cheap, seconds=density.objective.choice.seconds)
    if found.restart.size:
        density.restart_from(found.restart, found.peak.log_density)
    return found.peak.z, found.peak.log_density


def approach(density: Density, z: Array, moving: Array, guess: Array | None = None) -> Peak:
    """Return a point near the peak above `z`, and roughly the curvature there. `guess` is a first one at that."""
    is_cheap = np.isin(moving, density.objective.cheap)
    span = _NOISY_SLOPE_SPAN if density.objective.is_rough else SLOPE_SPAN
    costly = np.ix_(~is_cheap, ~is_cheap)
    settle = partial(_settle, density, moving[is_cheap])
    near = ascend(density, settle, z, moving[~is_cheap], _NEAR, span, None if guess is None else guess[costly])
    if is_cheap.any() and not is_cheap.all():
        # Climbed while the others were far off, a site term may have stuck on a plateau, such as that of short ranges.
        afresh = near.z.copy()
        afresh[moving[is_cheap]] = density.objective.problem.space.start()[moving[is_cheap]]
        near = max(near, Peak(*settle(afresh), near.curvature), key=lambda peak: peak.log_density)
    # The sites, not the values, inform a site term.
    curvature = np.eye(len(moving)) * len(density.objective.problem.frame.observed) * _CURVATURE_A_SITE
    curvature[costly] = near.curvature
    return replace(near, curvature=curvature)


def _local(pilot: Objective) -> Density:
    return Density(pilot, Journal(Workers(pilot, 1, 0.0), None, False), Conditions(pilot.first_auxiliary, relaxed=True))


def _on_pilot(objective: Objective, pilot: Objective, z: Array) -> Peak:
    """Return the pilot's peak, and its curvature scaled up to all the data."""
    density = _local(pilot)
    peak = _finish(density, approach(density, z, pilot.explored), pilot.explored, ROUGH)
    values, vectors = np.linalg.eigh(peak.curvature)
    # Where the prior outweighs the pilot's few data, more data may add nothing.
    gain = np.where(values > _INFORMED, objective.problem.frame.count / pilot.problem.frame.count, 1.0)
    return replace(peak, curvature=vectors * np.maximum(gain * values, 1.0) @ vectors.T)


def _finish(density: Density, near: Peak, moving: Array, precision: Precision) -> Peak:
    is_cheap = np.isin(moving, density.objective.cheap)
    blocks = [np.flatnonzero(is_cheap), np.flatnonzero(~is_cheap)]
    return refine(density, partial(_settle, density, moving[is_cheap]), near, moving, blocks, precision)


def candidates(density: Density, given: list[Array], count: int, pilot: Objective | None) -> list[Array]:
    """Return the `given` starts, then the best of some typical ones, `count` in all if there are so many."""
    objective, rng = density.objective, np.random.default_rng(0)
    trials = np.tile(objective.problem.space.start(), (_TRIALS * (count + 1) if len(objective.explored) else 1, 1))
    trials[1:, objective.explored] += rng.uniform(
        -_TRIAL_REACH, _TRIAL_REACH, (len(trials) - 1, len(objective.explored))
    )
    log_densities = (_local(pilot) if pilot else density)(trials)
    if not np.isfinite(log_densities).any() and not given:
        raise objective.failure()
    best = [trials[place] for place in np.argsort(-log_densities) if np.isfinite(log_densities[place])]
    return given + best[: max(count - len(given), 0)]


def climb(density: Density, z: Array, precision: Precision, pilot: Objective | None = None) -> list[Peak]:
    """Return the peak above `z`; with discrete parameters, the peaks at the values around it, the best first."""
    objective = density.objective
    explored, discrete = objective.explored, objective.discrete
    guess = None
    if pilot is not None:
        piloted = density.journal.here(_on_pilot, pilot, z)
        z, guess = piloted.z, piloted.curvature
    smooth = _finish(density, approach(density, z, explored, guess), explored, precision)
    if not discrete or len(discrete) > _MOST_DISCRETE:
        return [smooth]
    moving = ~np.isin(explored, list(discrete))
    strict = Density(objective, density.journal, replace(density.conditions, relaxed=False))
    around = []
    for place, constraint in discrete.items():
        lower = min(int(special.expit(smooth.z[place]) * (len(constraint.values) - 1)), len(constraint.values) - 2)
        around.append(constraint.middles[lower : lower + 2])
    found = []
    for middles in itertools.product(*around):
        start = smooth.z.copy()
        start[list(discrete)] = middles
        peak = _finish(strict, approach(strict, start, explored[moving]), explored[moving], precision)
        curvature = np.zeros_like(smooth.curvature)
        curvature[np.ix_(moving, moving)] = peak.curvature
        # A value holds a width w of the unconstrained scale, over which a uniform has the variance w² / 12.
        counts, shares = np.array([len(constraint.values) for constraint in discrete.values()]), special.expit(middles)
        curvature[~moving, ~moving] = 12 * (counts * shares * (1 - shares)) ** 2
        found.append(replace(peak, curvature=curvature))
    found.sort(key=lambda peak: -peak.log_density)
    # The other values may matter too, so one more component spreads over them as widely as their prior.
    covariance = smooth.covariance
    covariance[~moving, ~moving] += _PRIOR_VARIANCE
    return [*found, replace(found[0], curvature=np.linalg.inv(covariance))]


def _is_known(z: Array, peaks: list[Peak], explored: Array) -> bool:
    offsets = [(z - peak.z)[explored] for peak in peaks]
    pairs = zip(offsets, peaks, strict=True)
    return any(offset @ np.linalg.solve(peak.covariance, offset) < _SAME**2 for offset, peak in pairs)


def _other_starts(density: Density, peak: Peak) -> list[Array]:
    """Return places from which a climb might reach another peak."""
    objective, starts = density.objective, []
    space, spread = objective.problem.space, np.sqrt(peak.covariance.diagonal())
    # Data on every other step cannot tell an autocorrelation from its negative, however many they are.
    signed = [place for place in objective.explored if space.free[place].bounds == (-1, 1)]
    mirrors = np.tile(peak.z, (len(signed), 1))
    for mirror, place in zip(mirrors, signed, strict=True):
        mirror[place] = space.constraints[place].start(-space.constraints[place].value(peak.z[place]))
    if len(signed):
        starts += list(mirrors[density(mirrors) > peak.log_density - _NEGLIGIBLE])
    # A short range and a nugget explain the same roughness, so weak data may have a peak for each.
    for group in objective.groups:
        decays = [place for place in group if space.free[place].correlation]
        if (spread[np.isin(objective.explored, decays)] > _WEAK).any():
            for shift in (-_OTHER_RANGE, _OTHER_RANGE):
                starts.append(peak.z.copy())
                starts[-1][group] = space.start()[group]
                starts[-1][decays] += shift
    return starts


def _with_other_peaks(density: Density, peak: Peak) -> list[Peak]:
    """Return every peak that has weight, the highest first."""
    objective, found = density.objective, [peak]
    for start in _other_starts(density, peak):
        moved = np.flatnonzero(start != peak.z)
        own = next(group for group in objective.groups if np.isin(moved, group).all())
        # Its own term moves first, which is enough to show most starts going back to a known peak.
        near = approach(density, start, own)
        if near.log_density > peak.log_density - _NEGLIGIBLE and not _is_known(near.z, found, objective.explored):
            other = climb(density, near.z, ROUGH)[0]
            if not _is_known(other.z, found, objective.explored):
                found.append(other)
    found.sort(key=lambda each: -each.log_density)
    return [each for each in found if each.log_density > found[0].log_density - _NEGLIGIBLE]


def best_start(density: Density, given: list[Array], pilot: Objective | None) -> Array:
    """Return the highest of the `given` starts and some typical ones."""
    starts = np.array(given + candidates(density, [], 1, pilot))
    return starts[density(starts).argmax()] if given else starts[0]


def peaks_above(density: Density, z: Array, pilot: Objective | None) -> list[Peak]:
    """Climb from `z`, and return every peak that has weight, the highest first."""
    objective = density.objective
    found = [peak for peak in climb(density, z, ROUGH, pilot) if np.isfinite(peak.log_density)]
    if not found:
        raise objective.failure()
    if len(objective.explored) and not objective.discrete:
        found = _with_other_peaks(density, found[0])
    return found


def posterior_peaks(objective: Objective, journal: Journal, given: list[Array]) -> tuple[list[Peak], Array]:
    """Return the posterior's peaks, the highest first, and the auxiliary numbers that suit the highest."""
    density = Density(objective, journal, Conditions(objective.first_auxiliary, relaxed=True))
    pilot = pilot_for(objective)
    peaks = peaks_above(density, best_start(density, given, pilot), pilot)
    return peaks, density.conditions.auxiliary

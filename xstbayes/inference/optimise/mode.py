"""Find every peak of the hyperparameters' density that has weight, and the curvature at each.

1. `best_start` tries some points about the default start, and keeps the highest of them and of the user's starts.
2. `climbing.climb` goes from there to a peak.
3. Other peaks are sought where the data are known to allow them: at the opposite sign of a correlation, and at a much
   shorter or longer range.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.density import Conditions, Density
from xstbayes.inference.journal import Journal
from xstbayes.inference.objective import Objective
from xstbayes.inference.optimise.climbing import approach, climb, pilot_density
from xstbayes.inference.optimise.newton import ROUGH, Peak
from xstbayes.inference.optimise.pilot import pilot_for

# Starts are chosen among so many trials for each, since a trial costs far less than a climb.
_TRIALS_PER_START = 4
# On the unconstrained scale, a trial lies up to this far from the default start.
_TRIAL_REACH = 2
# A peak whose log density is this far below the highest has no weight.
_NEGLIGIBLE_DEPTH = 10.0
# A range is loosely determined if its log has a standard deviation over this.
_LOOSE_RANGE_SD = 0.2
# It must also have this much with the other parameters held. Even plentiful data let a long range grow with its sill.
_LOOSE_HELD_RANGE_SD = 0.08
# Other peaks are then sought this far from the log of its default start, on each side.
_RANGE_SHIFT = 3.0
# A valley between a point and a peak is looked for at so many points, which cost far less than a climb.
_WAY_POINTS = 4
# Two climbs have reached one peak if they end within this many standard deviations.
_SAME_PEAK_DISTANCE = 3.0


def posterior_peaks(objective: Objective, journal: Journal, given: list[Array]) -> tuple[list[Peak], Density]:
    """Return the posterior's peaks, the highest first, and the density that was climbed to find them."""
    density = Density(objective, journal, Conditions(objective.first_auxiliary, relaxed=True))
    pilot = pilot_for(objective)
    start = best_start(density, given, pilot)
    return peaks_above(density, start, pilot), density


def best_start(density: Density, given: list[Array], pilot: Objective | None) -> Array:
    """Return the highest of the `given` starts and some typical ones."""
    starts = np.array(given + choose_starts(density, [], 1, pilot))
    if not given:
        return starts[0]
    return starts[density(starts).argmax()]


def choose_starts(density: Density, given: list[Array], count: int, pilot: Objective | None) -> list[Array]:
    """Return the `given` starts, then the best of some typical ones, `count` in all if so many are possible."""
    trials = _trial_starts(density.objective, count)
    log_densities = pilot_density(pilot)(trials) if pilot else density(trials)
    is_possible = np.isfinite(log_densities)
    if not is_possible.any() and not given:
        raise density.objective.failure()
    ranked = [trials[row] for row in np.argsort(-log_densities) if is_possible[row]]
    return given + ranked[: max(count - len(given), 0)]


def _trial_starts(objective: Objective, count: int) -> Array:
    """Return the (trial, parameter) values from which `count` starts are chosen. The first is the default start."""
    explored = objective.explored
    trial_count = _TRIALS_PER_START * (count + 1) if len(explored) else 1
    trials = np.tile(objective.problem.space.start(), (trial_count, 1))
    # The seed is fixed so that the peaks do not depend on the fit's seed.
    rng = np.random.default_rng(0)
    trials[1:, explored] += rng.uniform(-_TRIAL_REACH, _TRIAL_REACH, (trial_count - 1, len(explored)))
    return trials


def peaks_above(density: Density, z: Array, pilot: Objective | None) -> list[Peak]:
    """Climb from `z`, and return every peak that has weight, the highest first."""
    objective = density.objective
    peaks = [peak for peak in climb(density, z, ROUGH, pilot) if np.isfinite(peak.log_density)]
    if not peaks:
        raise objective.failure()
    if len(objective.explored) and not objective.discrete:
        return _with_other_peaks(density, peaks[0])
    return peaks


def _with_other_peaks(density: Density, first: Peak) -> list[Peak]:
    """Return every peak that has weight, the highest first, given the `first` that was reached."""
    objective = density.objective
    peaks = [first]
    for start in _mirrored_starts(density, first) + _starts_at_other_ranges(objective, first):
        changed = np.flatnonzero(start != first.z)
        changed_group = next(group for group in objective.groups if np.isin(changed, group).all())
        # That group moves first, which is enough to show most starts going back to a known peak.
        near = approach(density, start, changed_group)
        has_weight = near.log_density > first.log_density - _NEGLIGIBLE_DEPTH
        if not has_weight or _is_known(near.z, peaks, objective.explored) or _is_on_a_slope(density, near, peaks):
            continue
        reached = climb(density, near.z, ROUGH)[0]
        if not _is_known(reached.z, peaks, objective.explored):
            peaks.append(reached)

    peaks.sort(key=lambda peak: -peak.log_density)
    return [peak for peak in peaks if peak.log_density > peaks[0].log_density - _NEGLIGIBLE_DEPTH]


def _mirrored_starts(density: Density, peak: Peak) -> list[Array]:
    """Return the points that differ from the `peak` in the sign of one correlation, and still have weight.

    Data on every other step cannot tell an autocorrelation from its negative, however many they are.
    """
    space = density.objective.problem.space
    signed = [place for place in density.objective.explored if space.free[place].bounds == (-1, 1)]
    if not signed:
        return []
    mirrors = np.tile(peak.z, (len(signed), 1))
    for mirror, place in zip(mirrors, signed, strict=True):
        constraint = space.constraints[place]
        mirror[place] = constraint.start(-constraint.value(peak.z[place]))
    has_weight = density(mirrors) > peak.log_density - _NEGLIGIBLE_DEPTH
    return list(mirrors[has_weight])


def _starts_at_other_ranges(objective: Objective, peak: Peak) -> list[Array]:
    """Return a start at a short range and a start at a long one, for each group with a loosely determined range.

    A short range and a nugget explain the same roughness, so weak data may have a peak for each.
    """
    space = objective.problem.space
    covariance = peak.covariance
    held_sds = np.linalg.inv(covariance).diagonal() ** -0.5
    is_loose = (np.sqrt(covariance.diagonal()) > _LOOSE_RANGE_SD) & (held_sds > _LOOSE_HELD_RANGE_SD)
    starts = []
    for group in objective.groups:
        decays = [place for place in group if space.free[place].correlation]
        if not is_loose[np.isin(objective.explored, decays)].any():
            continue
        for shift in (-_RANGE_SHIFT, _RANGE_SHIFT):
            start = peak.z.copy()
            start[group] = space.start()[group]
            start[decays] += shift
            starts.append(start)
    return starts


def _is_on_a_slope(density: Density, point: Peak, peaks: list[Peak]) -> bool:
    """Whether the density rises all along the straight way from a `point` to one of the `peaks`, with no valley."""
    shares = np.linspace(0, 1, _WAY_POINTS + 2)[1:-1, None]
    for peak in peaks:
        on_the_way = density(point.z + shares * (peak.z - point.z))
        if (np.diff([point.log_density, *on_the_way, peak.log_density]) > 0).all():
            return True
    return False


def _is_known(z: Array, peaks: list[Peak], explored: Array) -> bool:
    """Whether `z` is close to one of the `peaks`, by that peak's Mahalanobis distance."""
    for peak in peaks:
        offset = (z - peak.z)[explored]
        if offset @ np.linalg.solve(peak.covariance, offset) < _SAME_PEAK_DISTANCE**2:
            return True
    return False

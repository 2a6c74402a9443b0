"""A small part of the data, on which the way to the peak is found for a fraction of the cost.

The pilot has every site, and a few windows of each segment's steps. The windows are joined end to end. Their seams
bias the peak a little, which does not matter to a start.
"""

import math

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.process import segment_slices
from xstbayes.inference.objective import Objective

# A pilot has about this share of the steps, so that its whole climb costs a few evaluations on all the data.
_STEP_SHARE = 1 / 16
# It has no fewer steps than this, which it needs to show the correlation in time.
_FEWEST_STEPS = 16
# It has at least so many windows, so that they are spread over the seasons.
_FEWEST_WINDOWS = 4
# A likelihood that is estimated at under these seconds is quick enough without a pilot.
_SLOW_SECONDS = 0.02
# A pilot is only worth its climb if its likelihood takes under this share of the whole one's time.
_GREATEST_COST_SHARE = 0.3
# Windows that hold less than this share of their due of the values have fallen on gaps.
_LEAST_VALUE_SHARE = 0.25


def pilot_for(objective: Objective) -> Objective | None:
    """Return the objective on a few windows of each segment, if that is much cheaper."""
    problem = objective.problem
    frame = problem.frame
    if objective.choice.seconds < _SLOW_SECONDS or objective.depends_on_draws or not len(objective.costly):
        return None
    if any(parameter.lies_on("time") for parameter in problem.space.parameters):
        return None

    share = max(_STEP_SHARE, _FEWEST_STEPS / sum(frame.lengths))
    window_count = math.ceil(_FEWEST_WINDOWS / len(frame.lengths))
    steps_by_segment = [_window_steps(segment, window_count, share) for segment in segment_slices(frame.lengths)]
    lengths = tuple(len(steps) for steps in steps_by_segment)
    steps = np.concatenate(steps_by_segment)
    if frame.observed[:, steps].sum() < _LEAST_VALUE_SHARE * share * frame.count:
        return None

    pilot = objective.at_steps(steps, lengths)
    is_worthwhile = pilot.choice.seconds < _GREATEST_COST_SHARE * objective.choice.seconds
    return pilot if is_worthwhile else None


def _window_steps(segment: slice, window_count: int, share: float) -> Array:
    """Cut a segment into `window_count` even stretches, and return the first `share` of the steps of each."""
    stretches = np.array_split(np.arange(segment.start, segment.stop), window_count)
    windows = [stretch[: math.ceil(share * len(stretch))] for stretch in stretches]
    return np.concatenate(windows)

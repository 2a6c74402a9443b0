"""A small part of the data, on which the way to the peak is found for a fraction of the cost."""

import math

import numpy as np

from xstbayes.gaussian.process import segment_slices
from xstbayes.inference.objective import Objective
from xstbayes.inference.solver_choice import choose_solver

# A pilot has about this share of the steps, but no fewer than so many, in windows that are spread over the seasons.
_SHARE, _FEWEST_STEPS, _WINDOWS = 1 / 16, 16, 4
# It is used where a likelihood is estimated at over these seconds, and its own at under this share of that.
_SLOW, _WORTHWHILE = 0.02, 0.3
# Windows that hold less than this share of their due of the values have fallen on gaps.
_LEAST_VALUES = 0.25


def pilot_for(objective: Objective) -> Objective | None:
    """Return the target on a few windows of each segment, if that is much cheaper."""
    problem, frame = objective.problem, objective.problem.frame
    if objective.choice.seconds < _SLOW or objective.depends_on_draws or not len(objective.costly):
        return None
    if any(each.lies_on("time") for each in problem.space.parameters):
        return None
    share = max(_SHARE, _FEWEST_STEPS / sum(frame.lengths))
    windows = math.ceil(_WINDOWS / len(frame.lengths))
    # The windows are joined end to end. Their seams bias the peak a little, which does not matter to a start.
    picks = []
    for segment in segment_slices(frame.lengths):
        parts = np.array_split(np.arange(segment.start, segment.stop), windows)
        picks.append(np.concatenate([part[: int(np.ceil(share * len(part)))] for part in parts]))
    small = problem.at_steps(np.concatenate(picks), tuple(map(len, picks)))
    if small.frame.count < _LEAST_VALUES * share * frame.count:
        return None
    pilot = objective.for_part(small, choose_solver(small))
    return pilot if pilot.choice.seconds < _WORTHWHILE * objective.choice.seconds else None

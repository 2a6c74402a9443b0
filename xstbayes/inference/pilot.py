"""A small part of the data, on which the way to the peak is found for a fraction of the cost."""

from dataclasses import replace

import numpy as np

from xstbayes.gaussian.process import segment_slices
from xstbayes.gaussian.system import Frame
from xstbayes.inference.objective import Objective, choose

# A pilot has about this share of the steps, but no fewer than so many, in windows that are spread over the seasons.
_SHARE, _FEWEST_STEPS, _WINDOWS = 1 / 16, 16, 4
# It is used where a likelihood is estimated at over these seconds, and its own at under this share of that.
_SLOW, _WORTHWHILE = 0.02, 0.3


def pilot_for(objective: Objective) -> Objective | None:
    """Return the target on a few windows of each segment, if that is much cheaper."""
    problem, frame = objective.problem, objective.problem.frame
    if objective.choice.seconds < _SLOW or len(objective.hidden) or not len(objective.costly):
        return None
    if len(problem.structure.field.sills) > 1:  # each step has parameters of its own
        return None
    share, windows = max(_SHARE, _FEWEST_STEPS / sum(frame.lengths)), -(-_WINDOWS // len(frame.lengths))
    # The windows are joined end to end. Their seams bias the peak a little, which does not matter to a start.
    picks = []
    for segment in segment_slices(frame.lengths):
        parts = np.array_split(np.arange(segment.start, segment.stop), windows)
        picks.append(np.concatenate([part[: int(np.ceil(share * len(part)))] for part in parts]))
    steps = np.concatenate(picks)
    own = Frame(frame.observed[:, steps], tuple(map(len, picks)))
    if own.count < share * frame.count / 4:
        return None
    small = replace(problem, frame=own, features=problem.features[..., steps], response=problem.response[:, steps])
    pilot = Objective(small, choose(small), objective.criterion, objective.stepwise)
    return pilot if pilot.choice.seconds < _WORTHWHILE * objective.choice.seconds else None

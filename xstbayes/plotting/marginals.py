"""Choose the parameters to plot, and smooth their draws."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from xstbayes._types import Array
from xstbayes.evaluation.marginals import Marginal
from xstbayes.parameters.given import unknown
from xstbayes.results.outcome import Outcome

# More panels than this are too small to read.
_MOST_PANELS = 36
# A density is smoothed from so many bins, by a kernel of this many times spread · draws^(−1/5).
_BINS, _BANDWIDTH = 200, 1.3
# Draws whose ends are this many times apart go on a log axis.
_SKEWED = 30


def choose(outcome: Outcome, found: list[Marginal], wanted: str | Sequence[str] | None) -> list[Marginal]:
    """Return those that are named, alone or by family. By default, those not tied to a site or a step."""

    def families(each: Marginal) -> list[str]:
        return [name.partition("[")[0] for name in each.names]

    if wanted is None:
        posterior = outcome.posterior
        chosen = [each for each in found if not {"site", "time"} & set(posterior[families(each)[0]].dims)]
    else:
        chosen = []
        for name in [wanted] if isinstance(wanted, str) else wanted:
            if not (matches := [each for each in found if name in (*each.names, *families(each))]):
                known = [name for each in found for name in (*families(each), *each.names)]
                if name in outcome.posterior:
                    raise ValueError(
                        f"{name!r} is fixed, or has no prior of its own, so this plot cannot show it. Choose "
                        f"from {[each for each in dict.fromkeys(known) if '[' not in each]}."
                    )
                raise unknown(name, known, "this plot")
            chosen += matches
    if not chosen:
        raise ValueError("There is no free parameter to plot. Name one that fit.summary() lists.")
    if len(chosen) > _MOST_PANELS:
        raise ValueError(
            f"That makes {len(chosen)} panels, and {_MOST_PANELS} is the most. Name fewer parameters, as in "
            f"{[each.names[0] for each in chosen[:2]]}; or see many at once with over_time and over_space."
        )
    return chosen


def spans_decades(draws: Array) -> bool:
    """Whether positive draws are too skewed to be seen on a linear axis."""
    low, high = np.quantile(draws, [0.005, 0.995])
    return bool(draws.min() > 0 and high > _SKEWED * low)


def kernel_density(draws: Array) -> tuple[Array, Array]:
    """Return points across the draws, and a kernel estimate of the density there.

    The kernel is reflected at the ends, so that no mass spills over a parameter's bounds.
    """
    counts, edges = np.histogram(draws, _BINS, tuple(np.quantile(draws, [0.001, 0.999])))
    step, (low, high) = edges[1] - edges[0], np.quantile(draws, [0.25, 0.75])
    width = _BANDWIDTH * min(draws.std(), (high - low) / 1.34 or math.inf) * draws.size**-0.2
    density = ndimage.gaussian_filter1d(counts / (draws.size * step), width / step, mode="reflect")
    return edges[:-1] + step / 2, density

"""Whether a fit takes tiles, and how many sites a tile then has."""

import math

import numpy as np

from xstbayes.inference.fitting import ExactRoute, Route
from xstbayes.inference.planning import FitOptions, check_few_hyperparameters
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.tiling.cutting import can_be_cut
from xstbayes.tiling.route import TiledRoute

# By default a fit takes tiles if the exact one is estimated at over these seconds of one core.
_LONG = 300.0
# Its network must have this many times a tile's sites, since a smaller one is as quick whole.
_WORTH_CUTTING = 1.5
# Beyond about so many sites with a value at one step, further ones add almost nothing to a prediction.
_SITES_A_STEP = 110
# A tile has no fewer sites than this, which it needs to learn its site effect.
_FEWEST_SITES = 150
# It has no more than this, since its cost grows with their cube.
_MOST_SITES = 300
# With fewer steps than this, a tile needs the most sites to learn its variances, and can afford them.
_FEW_STEPS = 12


def default_size(labelled: LabelledProblem) -> int:
    """Return about how many sites a tile should have. Several responses each add a row, so they have fewer sites."""
    observed = labelled.problem.frame.observed
    surveyed = observed[:, observed.any(axis=0)]
    size = _MOST_SITES
    if surveyed.shape[1] >= _FEW_STEPS:
        size = np.clip(_SITES_A_STEP / surveyed.mean(), _FEWEST_SITES, _MOST_SITES)
    rows_a_site = len(observed) / len(labelled.sites)
    return round(size / math.sqrt(rows_a_site))


def _refusal(labelled: LabelledProblem) -> ValueError | None:
    """Return why a model cannot be fitted in tiles, if it cannot."""
    if not can_be_cut(labelled.structure):
        return ValueError(
            f"{labelled.model} cannot be cut into tiles, as GP, Separable, AR and a Sum of GP and Separable can. "
            "Use one of those, or leave tiles= out."
        )
    try:
        check_few_hyperparameters(labelled, "laplace")
    except ValueError as error:
        return ValueError(f"Tiles take the Laplace method, so leave tiles= out here. {error}")
    return None


def route_for(labelled: LabelledProblem, options: FitOptions) -> Route:
    """Return the tiled route if that was asked for, or if the exact one would be long and nothing rules tiles out."""
    if options.tiles is False or not options.allows_tiles:
        return ExactRoute(labelled, options)
    refusal = _refusal(labelled)
    size = default_size(labelled)
    if options.tiles is not None:
        if refusal:
            raise refusal
        return TiledRoute(labelled, options, size if options.tiles is True else int(options.tiles))

    if refusal or len(labelled.sites) < _WORTH_CUTTING * size:
        return ExactRoute(labelled, options)
    try:
        exact = ExactRoute(labelled, options, other_advice=("tiles=True",))
    except MemoryError:
        return TiledRoute(labelled, options, size, exact_seconds=math.inf)
    return exact if exact.seconds <= _LONG else TiledRoute(labelled, options, size, exact.seconds)

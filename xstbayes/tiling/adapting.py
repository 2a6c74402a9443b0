"""Each tile's own variances and coefficients. The parameters of the correlations stay the network's.

1. Each tile climbs its likelihood in the variances, under a loose prior about the network's. That gives its `evidence`
   on them, and on its coefficients.
2. The tiles' evidence shows how far they truly differ, in each variance and each coefficient.
3. Each tile moves from the network's values by as much as its evidence and that spread allow.

A tile's slope turns about the middle of its own covariates, and not of the network's. Otherwise a steeper lapse rate in
the mountains would need a far larger change in the intercept to make up for it.
"""

from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.objective import State
from xstbayes.inference.pseudo_data.objective import objective_for
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.problem.problem import Problem
from xstbayes.tiling.conditioning import naming
from xstbayes.tiling.cutting import sampled_steps
from xstbayes.tiling.evidence import Departures, Evidence
from xstbayes.tiling.variances import LOOSE_SD, climb_variances

# These parameters of a family say how widely its values scatter, as a nugget does.
_OF_SCATTER = ("dispersion", "size")
# The climb takes a sample of the steps, if a likelihood on all of them is estimated at over these seconds.
_CLIMBING_SECONDS = 0.05
# That sample has at least so many steps, which place a variance to a few percent.
_FEWEST_CLIMBING_STEPS = 120
# A climb takes about this many likelihoods for each variance.
_LIKELIHOODS_A_VARIANCE = 4
# A covariate that varies in a tile by under about a tenth of what it does in the network counts as constant there.
_CONSTANT = 0.01


def regional_places(problem: Problem) -> Array:
    """Return the places in `z` of the parameters of which each tile has its own."""
    structure = problem.structure
    likelihood = structure.likelihood
    variograms = [variogram for component in structure.spatial for variogram in component.by_response]
    of_fields = [variance for variogram in variograms for variance in (variogram.sill, variogram.nugget)]
    # Of a formula for the nugget, only the level is regional.
    levels = [nugget for nugget in likelihood.nuggets if ("nugget_term", "Intercept") in nugget.coords]
    of_family = [parameter for parameter in likelihood.shape if parameter.name in _OF_SCATTER]
    regional = {*of_fields, *(levels or likelihood.nuggets), *of_family}
    places = [place for place, parameter in enumerate(problem.space.free) if parameter in regional]
    return np.setdiff1d(np.array(places, dtype=int), list(problem.space.discrete)).astype(int)


@dataclass(frozen=True)
class TileEvidence:
    """What one tile's data say."""

    variances: Evidence  # on their departures from the network's, on the unconstrained scale
    coefficients: Evidence
    pivots: Array  # (coefficient, departure): the change in the coefficients that each departure makes
    failure: str  # why it has no evidence on its variances, if it has none


def _climbing_sample(problem: Problem) -> Problem:
    share = _CLIMBING_SECONDS / choose_solver(problem).seconds
    return problem.at_steps(*sampled_steps(problem, share, _FEWEST_CLIMBING_STEPS))


def examining_seconds(problem: Problem) -> float:
    """Estimate the seconds that stage 1 takes for a tile."""
    likelihoods = _LIKELIHOODS_A_VARIANCE * len(regional_places(problem))
    return likelihoods * choose_solver(_climbing_sample(problem)).seconds + choose_solver(problem).seconds


def _best_variances(problem: Problem, centre: Array) -> tuple[Array, Evidence]:
    """Return the tile's best `z`, and its evidence on the variances."""
    places = regional_places(problem)
    if not len(places):
        return centre, Evidence.none(0)
    sample = _climbing_sample(problem)
    return climb_variances(sample, centre, places)


def _pivots(state: State) -> Array:
    """Return the unit triangular matrix that makes each column orthogonal in this tile to the columns before it."""
    frame = state.conditional.system.frame
    columns = frame.at_values(state.mean.regression.columns)
    lower = np.linalg.cholesky(columns @ columns.T / frame.count + _CONSTANT * np.eye(len(columns)))
    return np.linalg.inv(lower / lower.diagonal()).T


def examine_tile(_: object, name: str, problem: Problem, centre: Array) -> TileEvidence:
    """Stage 1, as one worker's task. The problem is copied, so that what it caches does not outlive the task."""
    problem = replace(problem)
    with naming(name):
        failure = ""
        try:
            z, variances = _best_variances(problem, centre)
        except (ValueError, ArithmeticError) as error:
            z = centre
            variances = Evidence.none(len(regional_places(problem)))
            failure = str(error)
        state = objective_for(problem, choose_solver(problem)).require(z)
        return TileEvidence(variances, Evidence.on_coefficients(state.conditional), _pivots(state), failure)


def regional_points(problem: Problem, tiles: list[TileEvidence], centre: Array) -> Array:
    """Stages 2 and 3 for the variances: return the (tile, parameter) values of `z`."""
    places = regional_places(problem)
    points = np.tile(centre, (len(tiles), 1))
    points[:, places] += Departures.of([tile.variances for tile in tiles], np.full(len(places), LOOSE_SD)).means
    return points


@dataclass(frozen=True)
class RegionalCoefficients:
    """The tiles' coefficients, in the solvers' basis."""

    means: Array  # (tile, coefficient), given each tile's data
    roots: Array  # (tile, coefficient, departure): of their prior covariance about the network's


def regional_coefficients(tiles: list[TileEvidence], network_mean: Array, ample: Array) -> RegionalCoefficients:
    """Stages 2 and 3 for the coefficients, given spreads that are `ample`."""
    evidence = [tile.coefficients.on_departures(network_mean, tile.pivots) for tile in tiles]
    departures = Departures.of(evidence, ample)
    pivots = np.array([tile.pivots for tile in tiles])
    means = network_mean + np.einsum("kij,kj->ki", pivots, departures.means)
    return RegionalCoefficients(means, pivots * departures.spreads)

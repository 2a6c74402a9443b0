"""The stages of a tiled fit, and how long they take.

1. Pool: draw the network's hyperparameters, from a sample of its blocks. Then find its coefficients, from all of them.
2. Adapt: let each tile move the variances and the coefficients, as far as the tiles are seen to differ.
3. Check a few tiles against larger ones.

No field is drawn. A prediction conditions on the tiles that it needs, when it needs them.
"""

import math
from dataclasses import replace

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.fitting import Route
from xstbayes.inference.journal import Journal
from xstbayes.inference.laplace import costs
from xstbayes.inference.laplace.integration import explore
from xstbayes.inference.notice import announce_tiles
from xstbayes.inference.planning import CHAINS, DRAWS, FitOptions
from xstbayes.inference.solver_choice import HELD_AT_ONCE, choose_solver
from xstbayes.inference.streams import Stage
from xstbayes.listing import first_few
from xstbayes.parallel import Workers
from xstbayes.parameters.parameter import Values
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.results.diagnostics import GREATEST_TILE_ERROR
from xstbayes.results.draws import ChainDraws, report
from xstbayes.results.labelling import label_draws
from xstbayes.results.outcome import Outcome
from xstbayes.tiling import adapting, neighbourhoods, pooling
from xstbayes.tiling.cutting import Cutter, sampled_steps
from xstbayes.tiling.evidence import Evidence
from xstbayes.tiling.layout import Layout
from xstbayes.tiling.network import TiledNetwork, TileEstimates, record_tiles
from xstbayes.tiling.pieces import Blocks
from xstbayes.warn import ConvergenceWarning, warn

# A block has this share of a tile's sites. It needs no margin, since it predicts nothing.
_BLOCK_SHARE = 2 / 3
# So many blocks pin the hyperparameters to a few percent, and show how far the regions disagree.
_POOLED_BLOCKS = 8
# They take a sample of the steps, if a block's likelihood on all of them is estimated at over these seconds.
_BLOCK_SECONDS = 0.015
# That sample has at least so many steps, in enough windows to meet every season.
_FEWEST_POOLED_STEPS = 48
# The check of one tile takes about as long as this many likelihoods of the larger neighbourhood.
_LIKELIHOODS_A_CHECK = 6


def larger_tiles(size: int) -> str:
    """Return the advice for tiles that are too small."""
    return f"Fit again with tiles={neighbourhoods.LARGER * size}, or exactly with tiles=False."


class TiledRoute(Route):
    """A fit in tiles of about `size` sites. If it is the default, the exact fit would have taken `exact_seconds`."""

    method = "laplace"

    def __init__(
        self, labelled: LabelledProblem, options: FitOptions, size: int, exact_seconds: float | None = None
    ) -> None:
        super().__init__(labelled, options)
        self.tiles = size
        self.chains = options.chains or CHAINS
        self._draws = options.draws or DRAWS
        self._exact_seconds = exact_seconds

        self._layout = Layout.of(labelled.structure.metric, labelled.places.xy, size)
        observed = (labelled.table(labelled.problem.frame.observed) == 1).any(axis=0)  # (site, step)
        self._members = [
            self._layout.with_borrowed(tile, self._layout.sites_of(tile, size), observed)
            for tile in range(len(self._layout))
        ]
        self._cutter = Cutter(labelled, self._layout.ranks)
        block_size = size if len(self._layout) == 1 else math.ceil(_BLOCK_SHARE * size)
        self._blocks = Blocks.of(self._layout.points, observed.sum(axis=1), block_size)
        self._pooled = self._pooled_objective()

        by_size = sorted(self._members, key=len)
        usual_tile = self._cutter.problem_at(by_size[len(by_size) // 2])
        block_seconds = choose_solver(self._cutter.problem_at(self._blocks.sites[0])).seconds
        self._blocks_seconds = (len(self._blocks) + 1) * block_seconds
        self._tiles_seconds = len(self._members) * adapting.examining_seconds(usual_tile)
        self._checking_seconds = neighbourhoods.CHECKED_TILES * _LIKELIHOODS_A_CHECK * neighbourhoods.CHECKING_SECONDS
        self._after_pooling = self._blocks_seconds + self._tiles_seconds + self._checking_seconds
        self.seconds = costs.laplace_seconds(self._pooled, self.chains * self._draws) + self._after_pooling
        largest_tile = self._cutter.problem_at(by_size[-1])
        self.bytes = HELD_AT_ONCE * max(self._pooled.choice.bytes, choose_solver(largest_tile).bytes)

    def _pooled_objective(self) -> pooling.PooledObjective:
        blocks = self._blocks.sample(_POOLED_BLOCKS)
        problem = self._cutter.problem_at(blocks.all_sites)
        pieces = blocks.pieces(self._cutter)
        whole = pooling.PooledObjective(problem, pieces)
        share = len(blocks) * _BLOCK_SECONDS / whole.choice.seconds
        return whole.at_steps(*sampled_steps(problem, share, _FEWEST_POOLED_STEPS))

    def workers(self) -> Workers:
        return Workers(self._pooled, len(self._members) + _POOLED_BLOCKS, self.seconds, self.bytes)

    def announce(self, workers: int, fits: int = 1) -> None:
        announce_tiles(self.seconds, len(self._members), self.tiles, self._exact_seconds, workers, fits)

    def run(self, journal: Journal, starts: list[Array], seed: int) -> Outcome:
        problem = self.labelled.problem

        # 1. The network's parameters.
        journal.progress.later = self._after_pooling
        density, points, facts = explore(self._pooled, journal, starts, self.chains * self._draws, seed)
        centre = np.median(points, axis=0)
        points = pooling.widened(density, points, adapting.regional_places(problem))
        journal.progress.later = 0.0
        journal.workers.share(None)
        journal.progress.begin("Fitting the tiles", self._after_pooling)
        values, _ = problem.space.decode(centre)
        pieces = self._blocks.pieces(self._cutter)
        on_coefficients = pooling.coefficient_evidence(journal, pieces, values, self._blocks_seconds)
        del pieces

        # 2. The tiles' own.
        estimates = self._estimates(self._examine_tiles(journal, centre), centre, on_coefficients)
        record = record_tiles(problem, self._layout, self._members, estimates)

        # 3. The check.
        journal.progress.begin("Checking the tiles", self._checking_seconds)
        facts |= {"tiles": self.tiles, "solver": self._pooled.choice.solver.name, "method": self.method, "seed": seed}
        facts |= self._checked(TiledNetwork(self.labelled, record), journal, facts["approximation_error"], seed)
        outcome = label_draws(self.labelled, self._network_draws(points, estimates, seed), facts)
        return replace(outcome, tiles=record)

    def _examine_tiles(self, journal: Journal, centre: Array) -> list[adapting.TileEvidence]:
        names = [self._layout.describe(tile) for tile in range(len(self._members))]
        problems = map(self._cutter.problem_at, self._members)
        arguments = [(name, problem, centre) for name, problem in zip(names, problems, strict=True)]
        tiles = list(journal.map(adapting.examine_tile, arguments, self._tiles_seconds, always_saved=True))
        failures = {name: tile.failure for name, tile in zip(names, tiles, strict=True) if tile.failure}
        if failures:
            warn(
                f"These tiles could not learn their own variances, and take the network's: {first_few(failures)}. "
                f"Look at their data. The first said: {next(iter(failures.values()))}",
                ConvergenceWarning,
            )
        return tiles

    def _estimates(self, tiles: list[adapting.TileEvidence], centre: Array, on_coefficients: Evidence) -> TileEstimates:
        """Put the network's evidence and the tiles' together."""
        problem = self.labelled.problem
        values, _ = problem.space.decode(centre)
        prior_precision = problem.coefficients.precision
        prior_mean = problem.coefficients.prior_mean(problem.persistence(values))
        covariance = np.linalg.inv(on_coefficients.precision + prior_precision)
        mean = covariance @ (on_coefficients.score + prior_precision @ prior_mean)

        regional = adapting.regional_coefficients(tiles, mean, self._cutter.loose_sds)
        # The network's coefficients are a mean over regions that differ, which adds to what the data leave uncertain.
        between_regions = np.mean(regional.roots @ regional.roots.mT, axis=0) / len(self._blocks)
        covariance = np.linalg.inv(_weakened(on_coefficients.precision, between_regions) + prior_precision)
        by_tile = [problem.space.decode(z)[0] for z in adapting.regional_points(problem, tiles, centre)]
        return TileEstimates(by_tile, regional, mean, np.linalg.cholesky(covariance))

    def _checked(self, network: TiledNetwork, journal: Journal, pooled_error: float, seed: int) -> dict[str, float]:
        """Return the facts about the fit's errors, and warn if its tiles are too small."""
        error = neighbourhoods.neighbourhood_error(network, journal, seed)
        if not error <= GREATEST_TILE_ERROR:
            warn(
                f"The tiles are too small: twice the sites would move a prediction by {error:.2f} of its standard "
                f"deviation (aim for at most {GREATEST_TILE_ERROR}). {larger_tiles(self.tiles)}",
                ConvergenceWarning,
            )
        return {"approximation_error": max(error, pooled_error), "tile_error": error, "pooled_error": pooled_error}

    def _network_draws(self, points: Array, estimates: TileEstimates, seed: int) -> ChainDraws:
        """Return the draws of the network's parameters, given (draw, parameter) points."""
        problem = self.labelled.problem
        rng = np.random.default_rng([seed, Stage.LATENT])
        by_draw: list[Values] = [problem.space.decode(z)[0] for z in points]
        white = rng.standard_normal((len(points), len(estimates.network_mean)))
        departures = (estimates.network_mean + white @ estimates.network_root.T) @ problem.coefficients.basis.T
        coefficients = np.array([problem.origin(values) for values in by_draw]) + departures
        reports = np.array([report(problem, values) for values in by_draw])
        return ChainDraws.without_terms(reports, coefficients, self.chains)


def _weakened(precision: Array, covariance: Array) -> Array:
    """Return (P⁻¹ + C)⁻¹, where the precision P may be singular."""
    return np.linalg.solve(np.eye(len(precision)) + precision @ covariance, precision)

"""Check that the tiles are large enough, by comparing a few of them with larger ones.

In each of a few tiles, some of the sites at home there are left out. They are predicted from the rest of the tile, and
again from twice as many sites, with the same parameters. The fit's error is the root mean square of the difference
between the two predictions, in predictive standard deviations.

Both correct the same draws from the prior, and those are data simulated from the tile's own model. So the spread of
the two draws' difference is the error to expect. The difference on the real data would not serve. It is large wherever
the further sites follow another model, and there a larger tile is worse.
"""

from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.journal import Journal
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.tiling.conditioning import Tile, draw_tile
from xstbayes.tiling.cutting import rows_of, sampled_steps
from xstbayes.tiling.layout import spread_sample
from xstbayes.tiling.network import TiledNetwork

#: So many tiles are checked, spread over the network.
CHECKED_TILES = 6
#: The larger neighbourhood has this many times the sites.
LARGER = 2
#: A check takes a sample of the steps, if a likelihood of the larger one is estimated at over these seconds.
CHECKING_SECONDS = 0.2
# That sample has at least so many steps.
_FEWEST_STEPS = 24
# One in so many of the sites at home is left out, which hardly thins the network.
_LEFT_OUT_ONE_IN = 5
# So many draws, at every site and step that is left out, place the error to a few percent.
_DRAWS = 30


@dataclass(frozen=True)
class _Neighbourhood:
    tile: Tile
    left_out: Array  # its rows whose values are left out


def _signals(neighbourhood: _Neighbourhood, seed: int) -> Array:
    """Return (draw, row, step) draws of the signal at the rows that are left out."""
    tile = neighbourhood.tile
    problem = tile.problem.without_values_at(neighbourhood.left_out)
    draws = draw_tile(replace(tile, problem=problem), range(_DRAWS), seed)
    return np.array([draws.signal(problem, sample).total[neighbourhood.left_out] for sample in range(_DRAWS)])


def _squared_difference(_: object, own: _Neighbourhood, larger: _Neighbourhood, seed: int) -> float:
    """This is one worker's task."""
    problem = own.tile.problem
    from_own = _signals(own, seed)
    from_larger = _signals(larger, seed)
    errors = np.broadcast_to(problem.family(own.tile.values).error_variance, problem.response.shape)[own.left_out]
    variances = from_larger.var(axis=0, ddof=1) + errors
    return float(np.mean((from_own - from_larger).var(axis=0, ddof=1) / variances))


def _neighbourhoods(network: TiledNetwork, number: int) -> list[_Neighbourhood]:
    """Return a tile and a larger one around it, on the same sample of the steps."""
    layout = network.layout
    structure = network.labelled.structure
    home_sites = np.flatnonzero(layout.homes == number)
    chosen = spread_sample(layout.points[home_sites], max(len(home_sites) // _LEFT_OUT_ONE_IN, 1))
    left_out = rows_of(structure, np.sort(home_sites[chosen]))

    own_sites = network.members[number]
    larger_sites = np.union1d(own_sites, layout.sites_of(number, LARGER * len(own_sites)))
    tiles = [network.tile(number, sites) for sites in (own_sites, larger_sites)]
    larger = tiles[-1].problem
    sample = sampled_steps(larger, CHECKING_SECONDS / choose_solver(larger).seconds, _FEWEST_STEPS)
    return [
        _Neighbourhood(
            replace(tile, problem=tile.problem.at_steps(*sample)),
            np.searchsorted(rows_of(structure, tile.sites), left_out),
        )
        for tile in tiles
    ]


def neighbourhood_error(network: TiledNetwork, journal: Journal, seed: int) -> float:
    """Return how far larger tiles would move a prediction, in its standard deviations."""
    if len(network) == 1:
        return 0.0
    checked = spread_sample(network.layout.blend.centres, CHECKED_TILES)
    pairs = [_neighbourhoods(network, number) for number in checked]
    choices = [choose_solver(neighbourhood.tile.problem) for pair in pairs for neighbourhood in pair]
    seconds = sum(choice.seconds + _DRAWS * choice.draw_seconds for choice in choices)
    squares = journal.map(_squared_difference, [(*pair, seed) for pair in pairs], seconds)
    return float(np.sqrt(np.mean(list(squares))))

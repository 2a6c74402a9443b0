"""Check a tiled fit by checking each tile as a small fit of its own. A value is judged in the tile that is its home."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.solver_choice import HELD_AT_ONCE, choose_solver
from xstbayes.parallel import Workers
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.results.draws import ChainDraws
from xstbayes.results.labelling import label_draws
from xstbayes.results.outcome import Outcome
from xstbayes.tiling.conditioning import Tile, draw_tile, naming
from xstbayes.tiling.network import TiledNetwork

Result = TypeVar("Result")

#: The checks draw a tile's fields so many times.
TILE_DRAWS = 100


@dataclass(frozen=True)
class TileToCheck:
    """One tile with its labels, and which of its rows are at home in it."""

    labelled: LabelledProblem
    tile: Tile
    is_home: Array
    seed: int

    def as_fit(self, draws: int) -> Outcome:
        """Return the tile as a fit with known hyperparameters and so many draws."""
        drawn = draw_tile(self.tile, range(draws), self.seed)
        chain = replace(ChainDraws.without_terms(drawn.values, drawn.coefficients, 1), terms=drawn.terms)
        # The problem is copied, so that what it caches does not outlive the task.
        labelled = replace(self.labelled, problem=replace(self.tile.problem))
        return label_draws(labelled, chain, {"seed": self.seed})

    @property
    def counted(self) -> Array:
        """The (row, step) values that are judged here."""
        return self.tile.problem.frame.observed & self.is_home[:, None]


def _check(_: object, function: Callable[[TileToCheck], Result], tile: TileToCheck) -> Result:
    """This is one worker's task."""
    with naming(tile.tile.name):
        return function(tile)


def in_tiles(
    outcome: Outcome, function: Callable[[TileToCheck], Result], numbers: Iterable[int] | None = None
) -> Iterator[tuple[Array, Result]]:
    """Yield, for each tile or for some, the network's rows that are at home in it and what `function` makes of it."""
    network = TiledNetwork.of(outcome)
    numbers = list(range(len(network)) if numbers is None else numbers)
    arguments = []
    for number in numbers:
        tile = network.tile(number)
        labelled = network.labelled.at_sites(tile.sites, tile.problem)
        arguments.append((function, TileToCheck(labelled, tile, network.is_home(number), outcome.facts["seed"])))
    choice = choose_solver(network.largest.problem)
    seconds = len(numbers) * (choice.seconds + TILE_DRAWS * choice.draw_seconds)
    workers = Workers(None, len(numbers), seconds, HELD_AT_ONCE * choice.bytes)
    yield from zip(map(network.home_rows, numbers), workers.map(_check, arguments, seconds), strict=True)


def value_numbers(observed: Array, rows: Array) -> Array:
    """Return the places of some rows' values among all the (row, step) values that are `observed`, row by row."""
    counts = observed.sum(axis=1)
    firsts = np.cumsum(counts) - counts
    return np.concatenate([firsts[row] + np.arange(counts[row]) for row in rows])

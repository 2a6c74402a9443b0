"""Draw at a block of places from a tiled fit, by blending the tiles' draws.

Each tile has an ordinary drawer for the cells at which it has weight. They all use the same random numbers, and their
fields correct the same draw from the prior, so their weighted mean is a draw with the right spread:

    y(s, t) = Σ_k w_k(s) y_k(s, t)

A mean of counts is no count, and a mean of amounts loses their zeros. So under a link, each observation comes from one
tile, and the draws take the tiles in proportion to their weights.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import Component
from xstbayes.components.cells import Cells
from xstbayes.gaussian.system import SiteTerm
from xstbayes.prediction.drawing.recipe import Recipe
from xstbayes.prediction.drawing.several_responses import MultiResponseDrawer
from xstbayes.prediction.drawing.task import CellDrawer, Drawer, ExtendedDraw, extend
from xstbayes.tiling.conditioning import Tile, draw_tile, numbers_in_tile

# Multiples of this, less their whole parts, fill the unit interval as evenly as any sequence can.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class TileDraws:
    """Some draws of one tile, ready for any cells."""

    sites: Array  # among the network's
    recipe: Recipe  # with the tile's own structure and measurements
    draws: dict[int, ExtendedDraw]  # by their numbers


@dataclass(frozen=True)
class BlendedDraw:
    """One draw of a tiled fit, in the tiles that a block of places needs."""

    number: int
    tiles: dict[int, TileDraws]


def extend_tile(recipe: Recipe, tile: Tile, fit_seed: int, numbers: Array, samples: Array) -> TileDraws:
    """Condition on a tile's data, and return the draws with these `numbers`, which come from these `samples`."""
    distinct, places = np.unique(samples, return_inverse=True)
    posterior = draw_tile(tile, distinct.tolist(), fit_seed)
    measured = recipe.measured.at(tile.sites) if recipe.measured else None
    recipe = replace(recipe, structure=tile.problem.structure, measured=measured, blend=None)
    draws = extend(recipe, posterior, numbers, places)
    return TileDraws(tile.sites, recipe, {draw.number: draw for draw in draws})


def gather_tiles(numbers: Array, tile_numbers: Array, *tiles: TileDraws) -> list[BlendedDraw]:
    """Return the draws with these `numbers`."""
    by_number = dict(zip(tile_numbers.tolist(), tiles, strict=True))
    return [BlendedDraw(number, by_number) for number in numbers.tolist()]


def drawer_for(recipe: Recipe, cells: Cells, components: list[Component] | None = None) -> CellDrawer:
    """Return the kind of drawer that a fit needs. Given `components`, it need draw no others."""
    if recipe.blend:
        return BlendedDrawer(recipe, cells, components)
    return (MultiResponseDrawer if recipe.structure.responses else Drawer)(recipe, cells, components)


class BlendedDrawer(CellDrawer):
    """Draws at some cells from the tiles that have weight there."""

    def __init__(self, recipe: Recipe, cells: Cells, components: list[Component] | None = None) -> None:
        super().__init__(recipe, cells)
        assert recipe.blend is not None
        self._shares = recipe.blend.shares(cells.where.xy)
        self._wanted = [recipe.structure.components.index(component) for component in components or ()]
        self._drawers: dict[int, CellDrawer] = {}
        responses = recipe.structure.responses
        self._shape = (len(responses) if responses else 1, len(cells), len(cells.timeline.working))

    def _drawer(self, number: int, tile: TileDraws) -> CellDrawer:
        if number not in self._drawers:
            cells = self._cells[self._shares[number].places]
            where = replace(cells.where, sites=numbers_in_tile(tile.sites, cells.where.sites))
            components = [tile.recipe.structure.components[place] for place in self._wanted]
            self._drawers[number] = drawer_for(tile.recipe, replace(cells, where=where), components)
        return self._drawers[number]

    def _by_tile(self, draw: BlendedDraw) -> Iterator[tuple[Array, Array, CellDrawer, ExtendedDraw]]:
        """Yield each tile's cells, its (cell, 1) weights there, its drawer and its part of the draw."""
        for number, share in self._shares.items():
            tile = draw.tiles[number]
            yield share.places, share.weights[:, None], self._drawer(number, tile), tile.draws[draw.number]

    def _blended(self, draw: BlendedDraw, of_tile: Callable[..., Array], shape: tuple[int, ...]) -> Array:
        """Return the weighted mean of the (..., cell, column) values ``of_tile(drawer, draw)``."""
        total = np.zeros(shape)
        for cells, weights, drawer, tile_draw in self._by_tile(draw):
            total[..., cells, :] += weights * of_tile(drawer, tile_draw)
        return total

    def _from_one_tile(self, draw: BlendedDraw) -> Array:
        """Return, at each cell, the observations of the tile within whose weight this draw's turn falls."""
        observed = np.empty(self._shape)
        turn = draw.number * _GOLDEN_RATIO % 1
        weight_so_far = np.zeros(len(self._cells))
        for cells, weights, drawer, tile_draw in self._by_tile(draw):
            is_reached = weight_so_far[cells] <= turn
            weight_so_far[cells] += weights[:, 0]
            observed[:, cells[is_reached]] = drawer.on_model_scale(tile_draw)[:, is_reached]
        return observed

    def on_model_scale(self, draw: BlendedDraw) -> Array:
        if self._recipe.noisy and self._recipe.structure.likelihood.family.link:
            return self._from_one_tile(draw)
        return self._blended(draw, lambda drawer, tile_draw: drawer.on_model_scale(tile_draw), self._shape)

    def site_coefficients(self, draw: BlendedDraw) -> Array:
        shape = (len(self._cells), len(self._recipe.structure.varying(SiteTerm)))
        return self._blended(draw, lambda drawer, tile_draw: drawer.site_coefficients(tile_draw), shape)

    def parts(self, draw: BlendedDraw) -> Iterator[tuple[str, Array]]:
        totals = {label: np.zeros(self._shape) for label in self._recipe.structure.labels}
        for cells, weights, drawer, tile_draw in self._by_tile(draw):
            for label, values in drawer.parts(tile_draw):
                totals[label][:, cells] += weights * values
        yield from totals.items()

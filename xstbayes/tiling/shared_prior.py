"""One draw from the prior over the whole network, of which any tile can make its own part.

Every tile takes the same numbers from the same stream:

- A field with a range is a sum of plane waves, which can be summed at any place. The tiles share its correlation.
- What is independent at each site comes from that site's own stretch of a stream, which is found by its *rank*.
- A series that all the sites share is simply the same.

Each tile scales those by its own variances. The nodes here also carry a field on past the data in that way, so the
tiles' forecasts share their weather.
"""

from abc import abstractmethod
from functools import singledispatch

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import Component
from xstbayes.components.coregional import Coregional
from xstbayes.components.field import Field
from xstbayes.components.geometry import Locations
from xstbayes.components.nodes import Everywhere, Interpolation, Kernel, Nodes, Sites, Unrelated
from xstbayes.components.remainder import draw_by_waves
from xstbayes.components.surface import Surface
from xstbayes.components.time_series import TimeSeries
from xstbayes.gaussian.system import TermDraw
from xstbayes.noise import PlaceNoise
from xstbayes.parameters.parameter import Values

# A stream of its own is seeded by a number below this.
_SEEDS = 2**63


def ranked_noise(ranks: Array, columns: int, rng: np.random.Generator) -> Array:
    """Return (place, column) white noise, of which a place gets the same whichever others are drawn with it."""
    order = np.argsort(ranks)
    # Tiles skip through a stream by different amounts, so it is not the one that they share.
    (in_order,) = PlaceNoise(ranks[order], [columns])(np.random.default_rng(rng.integers(_SEEDS)))
    noise = np.empty(in_order.shape)
    noise[order] = in_order
    return noise


class TileNodes(Nodes):
    """The part of a network's nodes that lies in a tile, whose `sites` have these `ranks` in the network."""

    def __init__(self, network: Nodes, sites: Locations, ranks: Array) -> None:
        super().__init__(sites, network.geometry)  # type: ignore[call-arg]
        self.origin = network.origin
        self.ranks = ranks

    @abstractmethod
    def draw(self, kernel: Kernel, columns: int, rng: np.random.Generator) -> Array:
        """Return (node, column) values of fields with this kernel, which are independent from column to column."""

    def innovations(self, interpolation: Interpolation, steps: int, rng: np.random.Generator) -> Array:
        return interpolation.whiten(self.draw(interpolation.kernel, steps, rng))


class TileSites(TileNodes, Sites):
    def __init__(self, network: Nodes, sites: Locations, ranks: Array) -> None:
        super().__init__(network, sites, ranks)
        self._points = self.geometry.embed(self.where) - self.origin

    def draw(self, kernel: Kernel, columns: int, rng: np.random.Generator) -> Array:
        def normals(rows: int) -> Array:
            """These are in single precision, as fields are kept, which halves the time."""
            return PlaceNoise(np.arange(1), [rows * columns])(rng)[0].reshape(rows, columns)

        return draw_by_waves(kernel, self._points, normals, rng).astype(float)


class TileUnrelated(TileNodes, Unrelated):
    def draw(self, kernel: Kernel, columns: int, rng: np.random.Generator) -> Array:
        return self.colour(kernel, ranked_noise(self.ranks, columns, rng))


class TileEverywhere(TileNodes, Everywhere):
    def draw(self, kernel: Kernel, columns: int, rng: np.random.Generator) -> Array:
        return self.colour(kernel, rng.standard_normal((1, columns)))


#: The nodes that can be cut into tiles, and what each becomes.
IN_A_TILE: dict[type[Nodes], type[TileNodes]] = {Sites: TileSites, Unrelated: TileUnrelated, Everywhere: TileEverywhere}


@singledispatch
def draw_prior(component: Component, values: Values, lengths: tuple[int, ...], rng: np.random.Generator) -> TermDraw:
    """Return a tile's part of one component's draw, in the form in which a fit would keep it."""
    raise NotImplementedError


@draw_prior.register
def _of_field(field: Field, values: Values, lengths: tuple[int, ...], rng: np.random.Generator) -> TermDraw:
    assert isinstance(field.nodes, TileNodes)
    innovations = field.nodes.draw(field.kernel(values), sum(lengths), rng)
    return TermDraw(field.process(values).colour_all(innovations, lengths))


@draw_prior.register
def _of_surface(surface: Surface, values: Values, lengths: tuple[int, ...], rng: np.random.Generator) -> TermDraw:
    nodes = surface.nodes
    assert isinstance(nodes, TileNodes)
    at_nodes = nodes.draw(surface.kernel(values), 1, rng)
    noise = np.sqrt(surface.nugget(values)) * ranked_noise(nodes.ranks, 1, rng)
    return TermDraw(at_nodes[:, 0], noise[:, 0])


@draw_prior.register
def _of_series(series: TimeSeries, values: Values, lengths: tuple[int, ...], rng: np.random.Generator) -> TermDraw:
    return TermDraw(series.root(values) @ series.process(values).draw(series.size, lengths, rng))


@draw_prior.register
def _of_responses(shared: Coregional, values: Values, lengths: tuple[int, ...], rng: np.random.Generator) -> TermDraw:
    copies = [draw_prior(part.unit, part.values(values), lengths, rng) for part in shared.parts for _ in part.sills]
    no_noise = np.zeros(len(shared.responses.site_of))
    return TermDraw(np.concatenate([copy.nodes for copy in copies]), no_noise)

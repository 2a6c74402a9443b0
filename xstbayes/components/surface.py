"""A field that is constant in time: the site effect, or the varying part of a coefficient.

At site s and step t it adds x_t(s) (b(s) + n(s)), where the loading x is a feature, or 1 for the site effect. The field
b has the variogram's sill and decay. The `noise` n is independent at each site, with the variogram's nugget.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import SpatialComponent, VariogramParameters
from xstbayes.components.cells import Cells, Kriger
from xstbayes.components.cross_covariance import CrossCovariance
from xstbayes.components.nodes import Interpolation, Nodes
from xstbayes.components.timeline import Timeline
from xstbayes.components.trend import Covariates
from xstbayes.gaussian.system import Frame, SiteTerm, TermDraw
from xstbayes.parameters.parameter import Parameters, Values


@dataclass(frozen=True)
class _ExtendedSurface:
    """A draw of a surface, ready for any cells."""

    interpolation: Interpolation
    coordinates: Array  # (coordinate,)
    noise: Array  # (fitted site,)
    nugget: float


@dataclass(frozen=True, eq=False)
class Surface(SpatialComponent):
    """A field in space alone. With a nugget in its variogram, each site has independent noise too."""

    nodes: Nodes
    variogram: VariogramParameters
    feature: int | None = None  # None for the site effect
    kind = SiteTerm
    label = "site_effect"

    @property
    def features(self) -> tuple[int, ...]:  # type: ignore[override]
        return () if self.feature is None else (self.feature,)

    @property
    def variograms(self) -> tuple[VariogramParameters, ...]:
        return (self.variogram,)

    def parameters(self) -> Parameters:
        variogram = self.variogram
        of_variogram = filter(None, (variogram.sill, variogram.decay, variogram.nugget, variogram.smoothness))
        return (*of_variogram, *self.nodes.geometry.parameters)

    def nugget(self, values: Values) -> float:
        """Return the variance of the noise at each site."""
        return values[self.variogram.nugget.key] if self.variogram.nugget else 0.0

    def term(self, values: Values, covariates: Covariates) -> SiteTerm:
        covariance = self.nodes.covariance(self.kernel(values))
        return SiteTerm(covariates.loading(self.feature), covariance, self.nugget(values))

    def restore(self, values: Values, kept: TermDraw) -> TermDraw:
        assert kept.noise is not None
        return replace(kept, at_sites=self.nodes.at_sites(self.kernel(values), kept.nodes) + kept.noise)

    def effect(self, values: Values, kept: TermDraw, covariates: Covariates, frame: Frame) -> Array:
        at_sites = self.restore(values, kept).at_sites
        assert at_sites is not None
        return covariates.loading(self.feature) * at_sites[:, None]

    def extend(self, values: Values, kept: TermDraw, timeline: Timeline, rng: np.random.Generator, last: Any) -> Any:
        assert kept.noise is not None
        interpolation = self.interpolation(values, last and last.interpolation)
        return _ExtendedSurface(interpolation, interpolation.whiten(kept.nodes), kept.noise, self.nugget(values))

    def noise_width(self, kriger: Kriger) -> int:
        return 2  # for a new site's noise, and for the remainder

    def draw_at(self, kriger: Kriger, extended: Any, white: Array, rng: Any) -> list[Array]:
        interpolation = extended.interpolation
        sites = kriger.cells.where.sites
        # A fitted site keeps its noise, and a new place draws fresh noise.
        noise = np.where(sites >= 0, extended.noise[sites], np.sqrt(extended.nugget) * white[:, 0])
        weights = kriger.weights(self, self.nodes, interpolation).weights
        values = (weights @ extended.coordinates + noise)[:, None]
        if self.nodes.has_remainder:
            values += kriger.remainder(self, self.nodes, interpolation, white[:, 1:], rng, np.empty_like(values))
        return [values]

    def cross_covariances(
        self, values: Values, term: Any, cells: Cells, covariates: Covariates
    ) -> list[CrossCovariance]:
        space, variance = self.nodes.with_sites(self.kernel(values), self.nodes.locate(cells.where))
        # A cell that is a fitted site shares that site's noise.
        fitted = np.flatnonzero(cells.where.sites >= 0)
        space[fitted, cells.where.sites[fitted]] += term.nugget

        at_cells = np.broadcast_to(covariates.loading(self.feature), cells.features.shape[1:])
        at_sites = np.broadcast_to(term.loading, (space.shape[1], term.loading.shape[1]))
        # A surface is the same at every step, so its correlation in time is 1.
        steps = at_cells.shape[1]
        time = np.ones((steps, at_sites.shape[1]))
        among_working = np.ones((steps, steps))
        return [CrossCovariance(cells.timeline, space, variance + term.nugget, time, among_working, at_cells, at_sites)]

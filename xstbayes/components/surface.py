"""A field that is constant in time: the site effect, or the varying part of a coefficient."""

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
from xstbayes.gaussian.system import SiteTerm, TermDraw
from xstbayes.parameters.parameter import Parameters, Values


@dataclass(frozen=True)
class _ExtendedSurface:
    interpolation: Interpolation
    coordinates: Array
    noise: Array  # at the fitted sites
    nugget: float


@dataclass(frozen=True, eq=False)
class Surface(SpatialComponent):
    """With a nugget in its variogram, each site has an independent part too."""

    nodes: Nodes
    variogram: VariogramParameters
    feature: int | None = None  # None for the site effect
    kind, label = SiteTerm, "site_effect"

    @property
    def features(self) -> tuple[int, ...]:  # type: ignore[override]
        return () if self.feature is None else (self.feature,)

    @property
    def variograms(self) -> tuple[VariogramParameters, ...]:
        return (self.variogram,)

    def parameters(self) -> Parameters:
        own = self.variogram
        return tuple(filter(None, (own.sill, own.decay, own.nugget, own.smoothness, *self.nodes.geometry.parameters)))

    def _nugget(self, values: Values) -> float:
        return values[self.variogram.nugget.key] if self.variogram.nugget else 0.0

    def term(self, values: Values, covariates: Covariates) -> SiteTerm:
        covariance = self.nodes.covariance(self.kernel(values))
        return SiteTerm(covariates.loading(self.feature), covariance, self._nugget(values))

    def restore(self, values: Values, kept: TermDraw) -> TermDraw:
        assert kept.noise is not None
        return replace(kept, at_sites=self.nodes.at_sites(self.kernel(values), kept.nodes) + kept.noise)

    def extend(self, values: Values, kept: TermDraw, timeline: Timeline, rng: np.random.Generator, last: Any) -> Any:
        assert kept.noise is not None
        own = self.interpolation(values, last and last.interpolation)
        return _ExtendedSurface(own, own.whiten(kept.nodes), kept.noise, self._nugget(values))

    def noise_width(self, kriger: Kriger) -> int:
        return 2  # for a new site's independent part, and for the remainder

    def draw_at(self, kriger: Kriger, extended: Any, white: Array, rng: Any) -> list[Array]:
        sites, own = kriger.cells.where.sites, extended.interpolation
        noise = np.where(sites >= 0, extended.noise[sites], np.sqrt(extended.nugget) * white[:, 0])
        values = (kriger.weights(self, self.nodes, own)[0] @ extended.coordinates + noise)[:, None]
        if self.nodes.has_remainder:
            values += kriger.remainder(self, self.nodes, own, white[:, 1:], rng, np.empty_like(values))
        return [values]

    def cross_covariances(
        self, values: Values, term: Any, cells: Cells, covariates: Covariates
    ) -> list[CrossCovariance]:
        space, variance = self.nodes.with_sites(self.kernel(values), self.nodes.locate(cells.where))
        fitted = np.flatnonzero(cells.where.sites >= 0)
        space[fitted, cells.where.sites[fitted]] += term.nugget
        at_cells = np.broadcast_to(covariates.loading(self.feature), cells.features.shape[1:])
        at_sites = np.broadcast_to(term.loading, (space.shape[1], term.loading.shape[1]))
        steps = at_cells.shape[1]
        time, own_time = np.ones((steps, at_sites.shape[1])), np.ones((steps, steps))
        return [CrossCovariance(cells.timeline, space, variance + term.nugget, time, own_time, at_cells, at_sites)]

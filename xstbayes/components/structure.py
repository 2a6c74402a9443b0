"""A whole model, laid out on one data set: a trend, a list of components and a likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import Component, SpatialComponent
from xstbayes.components.nodes import Nodes
from xstbayes.components.trend import Trend
from xstbayes.gaussian.system import FieldTerm, LatentDraw, SiteTerm, StepTerm, SystemTerm
from xstbayes.likelihoods.likelihood import Likelihood
from xstbayes.parameters.parameter import Parameter
from xstbayes.parameters.responses import Responses
from xstbayes.spatial.distance import Metric

#: The order of a system's terms.
KINDS: list[type[SystemTerm]] = [FieldTerm, SiteTerm, StepTerm]


@dataclass(frozen=True)
class ModelStructure:
    """The components are put in the order of the system's terms, so that the two can be zipped."""

    components: Sequence[Component]
    likelihood: Likelihood
    metric: Metric
    trend: Trend = field(default_factory=Trend)
    responses: Responses | None = None  # if there are several

    def __post_init__(self) -> None:
        object.__setattr__(self, "components", sorted(self.components, key=lambda each: KINDS.index(each.kind)))

    def parameters(self) -> list[Parameter]:
        own = [parameter for component in self.components for parameter in component.parameters()]
        return list(dict.fromkeys([*self.likelihood.parameters, *own]))

    def of(self, kind: type[SystemTerm]) -> list[Any]:
        """Return the components that join the system as one kind of term."""
        return [each for each in self.components if each.kind is kind]

    @cached_property
    def spatial(self) -> list[SpatialComponent]:
        return [each for each in self.components if isinstance(each, SpatialComponent)]

    @property
    def nodes(self) -> list[Nodes]:
        """The distinct sets of nodes."""
        return list(dict.fromkeys(each.nodes for each in self.spatial))

    @cached_property
    def field_decays(self) -> list[Parameter]:
        return [variogram.decay for each in self.of(FieldTerm) for variogram in each.variograms if variogram.decay]

    @property
    def labels(self) -> list[str]:
        """The names of what adds up to the signal. Coefficients that vary are part of the trend."""
        return list(dict.fromkeys(["trend", *(each.label for each in self.components if not each.features)]))

    @property
    def heights(self) -> list[str]:
        """The variables that some field takes as its third coordinate."""
        return list(dict.fromkeys(filter(None, (each.geometry.vertical for each in self.nodes))))

    @property
    def stationary(self) -> bool:
        return all(each.stationary for each in self.components)

    @property
    def has_varying(self) -> bool:
        """Whether some coefficients vary, so that every draw needs the latent terms."""
        return any(each.features for each in self.components)

    def varying(self, kind: type[SystemTerm]) -> list[int]:
        """Return the features whose coefficients vary by one kind of term: in space, or in time."""
        return sorted(feature for each in self.of(kind) for feature in each.features)

    def stack_varying(self, kind: type[SystemTerm], rows: Sequence[Any]) -> Array:
        """Return a row for each of those features, given the rows of every component of that kind."""
        found: dict[int, Array] = {}
        for component, own in zip(self.of(kind), rows, strict=True):
            found.update(zip(component.features, own, strict=False))
        return np.array([found[feature] for feature in sorted(found)])

    def varying_parts(self, latent: LatentDraw) -> tuple[Array, Array]:
        """Return the (coefficient, site) and (coefficient, step) parts of the coefficients that vary."""
        by_site = self.stack_varying(SiteTerm, [[each.at_sites] for each in latent.site_terms])
        return by_site, self.stack_varying(StepTerm, [each.nodes for each in latent.step_terms])

    @property
    def dynamic_dim(self) -> str:
        """The dim of `beta_time`: `term` where the coefficients walk together."""
        return "term" if any(each.role == "matrix" for each in self.parameters()) else "dynamic_term"

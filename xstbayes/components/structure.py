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
    """A model's parts. The components are put in the order of the system's terms, so that the two can be zipped."""

    components: Sequence[Component]
    likelihood: Likelihood
    metric: Metric
    trend: Trend = field(default_factory=Trend)
    responses: Responses | None = None  # if there are several

    def __post_init__(self) -> None:
        ordered = sorted(self.components, key=lambda component: KINDS.index(component.kind))
        object.__setattr__(self, "components", ordered)

    def parameters(self) -> list[Parameter]:
        """Return the hyperparameters. One that several components share is listed once."""
        of_components = [parameter for component in self.components for parameter in component.parameters()]
        return list(dict.fromkeys([*self.likelihood.parameters, *of_components]))

    def of(self, kind: type[SystemTerm]) -> list[Any]:
        """Return the components that join the system as one kind of term."""
        return [component for component in self.components if component.kind is kind]

    @cached_property
    def spatial(self) -> list[SpatialComponent]:
        """The components that vary in space."""
        return [component for component in self.components if isinstance(component, SpatialComponent)]

    @property
    def nodes(self) -> list[Nodes]:
        """The distinct sets of nodes."""
        return list(dict.fromkeys(component.nodes for component in self.spatial))

    @cached_property
    def field_decays(self) -> list[Parameter]:
        """The decays of the components that vary in both space and time."""
        variograms = [variogram for component in self.of(FieldTerm) for variogram in component.variograms]
        return [variogram.decay for variogram in variograms if variogram.decay]

    @property
    def labels(self) -> list[str]:
        """The names of what adds up to the signal. Coefficients that vary are part of the trend."""
        added = [component.label for component in self.components if not component.features]
        return list(dict.fromkeys(["trend", *added]))

    @property
    def heights(self) -> list[str]:
        """The variables that some field takes as its third coordinate."""
        return list(dict.fromkeys(nodes.geometry.vertical for nodes in self.nodes if nodes.geometry.vertical))

    @property
    def stationary(self) -> bool:
        """Whether every component looks the same from any step."""
        return all(component.stationary for component in self.components)

    @property
    def has_varying(self) -> bool:
        """Whether some coefficients vary, so that every draw needs the latent terms."""
        return any(component.features for component in self.components)

    def varying(self, kind: type[SystemTerm]) -> list[int]:
        """Return the features whose coefficients vary by one kind of term: in space, or in time."""
        return sorted(feature for component in self.of(kind) for feature in component.features)

    def stack_varying(self, kind: type[SystemTerm], rows: Sequence[Any]) -> Array:
        """Return a row for each of the `varying` features, given the rows of every component of that kind."""
        by_feature: dict[int, Array] = {}
        for component, component_rows in zip(self.of(kind), rows, strict=True):
            # A component with no features still has a row, which is left out.
            by_feature.update(zip(component.features, component_rows, strict=False))
        return np.array([by_feature[feature] for feature in sorted(by_feature)])

    def varying_parts(self, latent: LatentDraw) -> tuple[Array, Array]:
        """Return the (coefficient, site) and (coefficient, step) parts of the coefficients that vary."""
        by_site = self.stack_varying(SiteTerm, [[draw.at_sites] for draw in latent.site_terms])
        by_step = self.stack_varying(StepTerm, [draw.nodes for draw in latent.step_terms])
        return by_site, by_step

    @property
    def dynamic_dim(self) -> str:
        """The dim of `beta_time`, which is `term` where the coefficients walk together."""
        walk_together = any(parameter.role == "matrix" for parameter in self.parameters())
        return "term" if walk_together else "dynamic_term"

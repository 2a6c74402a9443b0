"""What a model is told about the data."""

from dataclasses import dataclass, replace

from xstbayes._types import Array
from xstbayes.components.geometry import Locations
from xstbayes.components.nodes import Nodes
from xstbayes.likelihoods.base import Family
from xstbayes.parameters.defaults import Defaults
from xstbayes.parameters.parameter import Coords, Parameter, Role
from xstbayes.spatial.correlation import Correlation
from xstbayes.spatial.distance import Metric


@dataclass(frozen=True, kw_only=True)
class DataSetting(Defaults):
    """The sites and the formula of one data set, with its scales. Features are given by their places in `terms`."""

    sites: Locations
    metric: Metric
    coefficients: range  # the regression's features
    spatial: tuple[int, ...]
    groups: tuple[str, ...]  # the name under which each of those has its sill and its decay
    dynamic: tuple[tuple[int, int | None], ...]  # each with the order of its autoregression, or None for a walk
    nugget_features: tuple[int, ...]
    family: type[Family]
    known_variance: int | None  # the feature that holds it
    offset: int | None
    trials: int | None
    has_nugget: bool
    needs_nugget: bool  # some value has no known error
    added: tuple[str, ...]  # the covariates that the model itself supplies
    has_own_site_means: bool  # the formula gives each site a mean, or no site has two values
    _nodes: Nodes | None = None

    @property
    def xy(self) -> Array:
        return self.sites.xy

    @property
    def nodes(self) -> Nodes:
        assert self._nodes is not None, "Model.structure chooses the nodes first"
        return self._nodes

    def on(self, nodes: Nodes) -> "DataSetting":
        """Return the setting for components on these nodes."""
        return replace(self, _nodes=nodes)

    def decay(self, name: str, correlation: Correlation, coords: Coords = (), role: Role = "field") -> Parameter:
        decay, only = super().decay(name, correlation, coords, role), self.nodes.correlation
        return replace(decay, correlation=only, smoothness=None) if only else decay

"""What every component of a model provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from xstbayes._types import Array
from xstbayes.components.cells import Cells, Kriger
from xstbayes.components.cross_covariance import CrossCovariance
from xstbayes.components.nodes import Interpolation, Kernel, Nodes
from xstbayes.components.timeline import Timeline
from xstbayes.components.trend import Covariates
from xstbayes.gaussian.system import Frame, SystemTerm, TermDraw
from xstbayes.likelihoods.likelihood import Likelihood
from xstbayes.parameters.parameter import Parameter, Parameters, Values
from xstbayes.parameters.space import Space


@dataclass(frozen=True)
class VariogramParameters:
    """The parameters of a covariance in space."""

    sill: Parameter
    decay: Parameter | None = None  # on nodes that know distance
    nugget: Parameter | None = None

    @property
    def smoothness(self) -> Parameter | None:
        return self.decay and self.decay.smoothness


@dataclass(frozen=True)
class GivenDraw:
    """What an update of a component's own parameters is conditioned on."""

    values: Values
    term: Any  # the component's term in the system
    draw: TermDraw
    errors: Array  # (site, step): the response less the signal
    nugget: Array  # their variance


class Update(Protocol):
    """A Gibbs step for parameters that are too many to propose together."""

    def __call__(self, given: GivenDraw, z: Array, rng: np.random.Generator) -> None:
        """Move some of the positions in `z`."""


class Component(ABC):
    """Nodes × a covariance in space × a process in time × a loading.

    It joins the system as a term of one `kind`, which is all that solvers and stores know of it.
    """

    kind: ClassVar[type[SystemTerm]]
    #: The features whose coefficients it varies. With none, it adds to the response as it is.
    features: tuple[int, ...] = ()
    #: What `fit.components` then calls it.
    label: str

    @abstractmethod
    def parameters(self) -> Parameters: ...

    @property
    @abstractmethod
    def size(self) -> int:
        """How many rows a draw of it has."""

    @property
    def stationary(self) -> bool:
        """Whether it looks the same from any step, forward or backward."""
        return True

    @abstractmethod
    def term(self, values: Values, covariates: Covariates) -> Any:
        """Return its term in the system."""

    def updates(self, space: Space, frame: Frame, likelihood: Likelihood) -> list[Update]:
        """Return the steps that move its "local" and "matrix" parameters under MCMC."""
        return []

    def restore(self, values: Values, kept: TermDraw) -> TermDraw:
        """Complete a draw that was kept at its nodes alone."""
        return kept

    @abstractmethod
    def extend(self, values: Values, kept: TermDraw, timeline: Timeline, rng: np.random.Generator, last: Any) -> Any:
        """Take a draw to a target's times, and make it ready for any cells. `last` is the one before, if any."""

    def noise_width(self, kriger: Kriger) -> int:
        """Return how many normals of its own each cell needs."""
        return 0

    @abstractmethod
    def draw_at(self, kriger: Kriger, extended: Any, white: Array, rng: Any) -> list[Array]:
        """Return (cell or 1, working step or 1) values for each feature, or for itself if it has none.

        `white` is each cell's noise, and `rng` a stream that all cells share, if the draws are joint.
        The next component may overwrite the values.
        """

    def merged_variance(self, kriger: Kriger, extended: Any) -> Array | float:
        """Return the variance of a white remainder that `draw_at` left to be drawn with the errors."""
        return 0.0

    @abstractmethod
    def cross_covariances(
        self, values: Values, term: Any, cells: Cells, covariates: Covariates
    ) -> list[CrossCovariance]:
        """Return the parts of its covariance between the data and some cells, which have these `covariates`."""


class SpatialComponent(Component):
    """A component that varies in space."""

    nodes: Nodes

    @property
    @abstractmethod
    def variograms(self) -> tuple[VariogramParameters, ...]:
        """Its covariance in space, or that of each step."""

    @property
    def by_response(self) -> tuple[VariogramParameters, ...]:
        """Each response's covariance in space, at the first step."""
        return self.variograms[:1]

    @property
    def size(self) -> int:
        return len(self.nodes)

    def kernel(self, values: Values, step: int = 0) -> Kernel:
        own = self.variograms[step]
        if own.decay is None:
            return Kernel(values[own.sill.key])
        shape = own.decay.correlation, values[own.decay.key], own.decay.smoothness_in(values)
        return Kernel(values[own.sill.key], *shape, self.nodes.geometry.stretch(values))

    def interpolation(self, values: Values, last: Interpolation | None) -> Interpolation:
        """Fixed hyperparameters, and a chain that stood still, need no new factor."""
        kernel = self.kernel(values)
        return last if last and last.kernel == kernel else self.nodes.interpolation(kernel)

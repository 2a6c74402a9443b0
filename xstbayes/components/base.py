"""What every component of a model provides.

A fit calls `term` to build the Gaussian system at each value of the hyperparameters. MCMC also runs the `updates`.
A fit keeps its draws at the nodes alone, and `restore` completes one at the sites, where it has an `effect`.

A prediction takes each kept draw to the target in two stages. `extend` runs it on to the target's times, once for all
the places. `draw_at` then takes it to one block of cells. `krige` draws nothing, and needs `cross_covariances` instead.
"""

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
        """The smoothness, if the correlation has one that is a parameter."""
        return self.decay and self.decay.smoothness


@dataclass(frozen=True)
class GivenDraw:
    """What an update of a component's own parameters is conditioned on."""

    values: Values
    term: Any  # the component's term in the system
    draw: TermDraw
    errors: Array  # (site, step): the response less the signal
    nugget: Array  # the errors' variance


class Update(Protocol):
    """A Gibbs step for parameters that are too many to propose together."""

    def __call__(self, given: GivenDraw, z: Array, rng: np.random.Generator) -> None:
        """Move some of the parameters' positions on the unconstrained scale, `z`, in place."""


class Component(ABC):
    """Nodes × a covariance in space × a process in time × a loading.

    It joins the system as a term of one `kind`, which is all that solvers and stores know of it.
    """

    #: The kind of term that `term` returns.
    kind: ClassVar[type[SystemTerm]]
    #: The features whose coefficients it varies. With none, it adds to the response as it is.
    features: tuple[int, ...] = ()
    #: What `fit.components` calls it, if it has no features.
    label: str

    @abstractmethod
    def parameters(self) -> Parameters:
        """Return its hyperparameters."""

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

    def effect(self, values: Values, kept: TermDraw, covariates: Covariates, frame: Frame) -> Array:
        """Return what a kept draw adds to each (site, step).

        A spatial component overrides this, since its term would build a covariance that the effect does not need.
        """
        return self.term(values, covariates).effect(self.restore(values, kept), frame)

    @abstractmethod
    def extend(self, values: Values, kept: TermDraw, timeline: Timeline, rng: np.random.Generator, last: Any) -> Any:
        """Take a draw to a target's times, and make it ready for any cells.

        `last` is what this returned for the draw before, or None. Its factors may be reused.
        """

    def noise_width(self, kriger: Kriger) -> int:
        """Return how many standard normals `draw_at` needs for each cell."""
        return 0

    @abstractmethod
    def draw_at(self, kriger: Kriger, extended: Any, white: Array, rng: Any) -> list[Array]:
        """Return (cell or 1, working step or 1) values for each feature, or for itself if it has none.

        `white` is the (cell, `noise_width`) noise, and `rng` a stream that all cells share, if the draws are joint.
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
        """The parameters of its covariance in space: one set, or a set for each step of a segment."""

    @property
    def by_response(self) -> tuple[VariogramParameters, ...]:
        """Each response's covariance in space, at the first step."""
        return self.variograms[:1]

    @property
    def size(self) -> int:
        return len(self.nodes)

    def kernel(self, values: Values, step: int = 0) -> Kernel:
        """Return its covariance in space at these values of the parameters."""
        variogram = self.variograms[step]
        sill = values[variogram.sill.key]
        decay = variogram.decay
        if decay is None:
            return Kernel(sill)
        stretch = self.nodes.geometry.stretch(values)
        return Kernel(sill, decay.correlation, values[decay.key], decay.smoothness_in(values), stretch)

    def interpolation(self, values: Values, last: Interpolation | None) -> Interpolation:
        """Return the kriging from its nodes, which is the `last` one if the kernel has not changed."""
        kernel = self.kernel(values)
        # Fixed hyperparameters, and a chain that stood still, need no new factor.
        if last and last.kernel == kernel:
            return last
        return self.nodes.interpolation(kernel)

"""A field that is a random walk, with another sill and decay at each step of a segment.

    u_t = u_{t−1} + w_t,   w_t ~ N(0, σ_t² C_t),   u_0 = 0.

Here σ_t² is the step's `sill`, and C_t is the correlation at its `decay`. The segments share those parameters, and
`walking_updates` moves them. A prediction kriges each increment w_t with its step's covariance, and sums the results.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import Update, VariogramParameters
from xstbayes.components.cells import Kriger
from xstbayes.components.field import Field
from xstbayes.components.nodes import Kernel, Sites
from xstbayes.components.timeline import Timeline
from xstbayes.components.trend import Covariates
from xstbayes.components.walking_updates import WalkingUpdate
from xstbayes.gaussian.covariance import Projected
from xstbayes.gaussian.linalg import check_info
from xstbayes.gaussian.process import RANDOM_WALK, Walk
from xstbayes.gaussian.system import FieldTerm, Frame, TermDraw
from xstbayes.likelihoods.likelihood import Likelihood
from xstbayes.parameters.parameter import Values
from xstbayes.parameters.space import Space


@dataclass(frozen=True)
class _ExtendedWalk:
    """A draw at a target's times. It is not whitened, since a factor for each step would not fit in memory."""

    kernels: list[Kernel]
    at_nodes: Array  # (node, simulated step), in single precision


@dataclass(frozen=True, eq=False, kw_only=True)
class WalkingField(Field):
    """A segment's first step has the `variogram`, and the other steps have the `later` ones."""

    nodes: Sites
    later: tuple[VariogramParameters, ...]

    @property
    def variograms(self) -> tuple[VariogramParameters, ...]:
        return (self.variogram, *self.later)

    def _kernels(self, values: Values) -> list[Kernel]:
        return [self.kernel(values, step) for step in range(len(self.variograms))]

    def _variogram_of(self, numbers: Array) -> Array:
        """Return which variogram holds at the steps with these numbers. The last one holds throughout a forecast."""
        return np.minimum(numbers, len(self.later))

    def term(self, values: Values, covariates: Covariates) -> FieldTerm:
        kernels = self._kernels(values)
        decays = np.array([kernel.decay for kernel in kernels])
        roots, valid = self.nodes.correlation_roots(kernels[0], decays)
        check_info(not valid.all())
        roots *= np.sqrt([kernel.sill for kernel in kernels])[:, None, None]
        # The walk holds all the covariance, so the term's covariance only takes the nodes to their sites.
        identity = np.eye(len(self.nodes))
        return FieldTerm(Projected(identity[self.nodes.node_of], identity), Walk(roots))

    def updates(self, space: Space, frame: Frame, likelihood: Likelihood) -> list[Update]:
        if not len(space.indices("local")):
            return []
        return [WalkingUpdate(self, self.nodes, likelihood.nuggets, space, frame)]

    def extend(self, values: Values, kept: TermDraw, timeline: Timeline, rng: np.random.Generator, last: Any) -> Any:
        kernels = self._kernels(values)

        def white(step_count: int, rows: int) -> Array:
            return rng.standard_normal((rows, step_count))

        def increments(numbers: Array) -> Array:
            """Draw the (node, step) increments of consecutive steps. Those that share a kernel are drawn at once."""
            variograms, step_counts = np.unique(self._variogram_of(numbers), return_counts=True)
            by_kernel = []
            for variogram, step_count in zip(variograms, step_counts, strict=True):
                at_nodes, _ = self.nodes.covariance(kernels[variogram]).draw(partial(white, step_count))
                by_kernel.append(at_nodes)
            return np.hstack(by_kernel)

        walk = timeline.extend(kept.nodes, RANDOM_WALK, increments)
        return _ExtendedWalk(kernels, walk.astype(np.float32))

    def draw_at(self, kriger: Kriger, extended: Any, white: Array, rng: Any) -> list[Array]:
        timeline = kriger.cells.timeline
        at_nodes = extended.at_nodes.astype(float)
        node_increments = np.hstack([np.diff(at_nodes[:, span.where], prepend=0.0) for span in timeline.spans])
        cell_increments, spare = kriger.room
        variogram_of = self._variogram_of(timeline.numbers)
        for variogram in np.unique(variogram_of):
            steps = np.flatnonzero(variogram_of == variogram)
            interpolation = self.nodes.interpolation(extended.kernels[variogram])
            weights = kriger.weights(self, self.nodes, interpolation).weights
            # Joint draws take no noise for each cell.
            noise = white[:, steps] if white.size else white
            remainder = kriger.remainder(self, self.nodes, interpolation, noise, rng, spare[:, : len(steps)])
            cell_increments[:, steps] = weights @ interpolation.whiten(node_increments[:, steps]) + remainder
        walk = timeline.colour(RANDOM_WALK, cell_increments)
        return [walk[:, timeline.to_working]]

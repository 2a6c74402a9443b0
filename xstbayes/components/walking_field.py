"""A field that is a random walk, with another sill and decay at each step of a segment."""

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
    """A factor for each step would not fit in memory, so the field stays at its nodes."""

    kernels: list[Kernel]
    at_nodes: Array  # (node, simulated step), in single precision


@dataclass(frozen=True, eq=False, kw_only=True)
class WalkingField(Field):
    """`variogram` is that of a segment's first step, and `later` has the others'. The last holds in a forecast."""

    nodes: Sites
    later: tuple[VariogramParameters, ...]

    @property
    def variograms(self) -> tuple[VariogramParameters, ...]:
        return (self.variogram, *self.later)

    def _kernels(self, values: Values) -> list[Kernel]:
        return [self.kernel(values, step) for step in range(len(self.variograms))]

    def term(self, values: Values, covariates: Covariates) -> FieldTerm:
        kernels = self._kernels(values)
        roots, valid = self.nodes.correlation_roots(kernels[0], np.array([each.decay for each in kernels]))
        check_info(not valid.all())
        roots *= np.sqrt([each.sill for each in kernels])[:, None, None]
        nodes = np.eye(len(self.nodes))
        return FieldTerm(Projected(nodes[self.nodes.node_of], nodes), Walk(roots))

    def updates(self, space: Space, frame: Frame, likelihood: Likelihood) -> list[Update]:
        if not len(space.indices("local")):
            return []
        return [WalkingUpdate(self, self.nodes, likelihood.nuggets, space, frame)]

    def extend(self, values: Values, kept: TermDraw, timeline: Timeline, rng: np.random.Generator, last: Any) -> Any:
        kernels = self._kernels(values)

        def white(steps: int, rows: int) -> Array:
            return rng.standard_normal((rows, steps))

        def increments(steps: Array) -> Array:
            counts = zip(*np.unique(np.minimum(steps, len(self.later)), return_counts=True), strict=True)
            return np.hstack([self.nodes.covariance(kernels[k]).draw(partial(white, n))[0] for k, n in counts])

        return _ExtendedWalk(kernels, timeline.extend(kept.nodes, RANDOM_WALK, increments).astype(np.float32))

    def draw_at(self, kriger: Kriger, extended: Any, white: Array, rng: Any) -> list[Array]:
        timeline, at_nodes, (field, spare) = kriger.cells.timeline, extended.at_nodes.astype(float), kriger.room
        increments = np.hstack([np.diff(at_nodes[:, span.where], prepend=0.0) for span in timeline.spans])
        which = np.minimum(timeline.numbers, len(self.later))
        for number in np.unique(which):
            steps, own = np.flatnonzero(which == number), self.nodes.interpolation(extended.kernels[number])
            noise = white[:, steps] if white.size else white
            left = kriger.remainder(self, self.nodes, own, noise, rng, spare[:, : len(steps)])
            field[:, steps] = kriger.weights(self, self.nodes, own)[0] @ own.whiten(increments[:, steps]) + left
        return [timeline.colour(RANDOM_WALK, field)[:, timeline.to_working]]

"""A space-time field: innovations that are correlated in space, run through an autoregression."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import GivenDraw, SpatialComponent, Update, VariogramParameters
from xstbayes.components.cells import Cells, Kriger
from xstbayes.components.cross_covariance import CrossCovariance
from xstbayes.components.nodes import Interpolation, Nodes
from xstbayes.components.timeline import Timeline
from xstbayes.components.trend import Covariates
from xstbayes.gaussian.process import RANDOM_WALK, WHITE_NOISE, Autoregression
from xstbayes.gaussian.system import FieldTerm, Frame, TermDraw
from xstbayes.likelihoods.likelihood import Likelihood
from xstbayes.parameters.parameter import Parameters, Values, gather
from xstbayes.parameters.per_step import PerStep, any_scale
from xstbayes.parameters.space import Space

# The initial sills take so many moves in a sweep, with steps between these sizes on the log scale.
_MOVES, _STEP_SIZES = 5, (0.3, 4)
# An initial sill over this many times the sill is as good as infinite, and would overflow.
_LARGEST_RATIO = 1e12


@dataclass(frozen=True)
class ExtendedField:
    interpolation: Interpolation
    process: Autoregression
    coordinates: Array  # (coordinate, simulated step), in single precision


@dataclass(frozen=True, eq=False)
class Field(SpatialComponent):
    """Each segment starts in the stationary distribution, from a state of its `initial_sills`, or as a walk from 0."""

    nodes: Nodes
    variogram: VariogramParameters
    rho: Parameters = ()
    start: Literal["stationary", "state", "walk"] = "stationary"
    initial_sills: Parameters = ()
    label: str = "field"
    kind = FieldTerm

    @property
    def variograms(self) -> tuple[VariogramParameters, ...]:
        return (self.variogram,)

    def parameters(self) -> Parameters:
        sills, decays = [each.sill for each in self.variograms], [each.decay for each in self.variograms]
        shape = self.variogram.smoothness, *self.nodes.geometry.parameters
        return tuple(filter(None, (*sills, *decays, *shape, *self.rho, *self.initial_sills)))

    @property
    def stationary(self) -> bool:
        return self.start == "stationary"

    def process(self, values: Values) -> Autoregression:
        if self.start == "walk":
            return RANDOM_WALK
        if self.start == "state":
            variance = gather(self.initial_sills, values) / values[self.variogram.sill.key]
            return Autoregression.from_state(gather(self.rho, values), variance)
        return Autoregression.stationary(gather(self.rho, values)) if self.rho else WHITE_NOISE

    def term(self, values: Values, covariates: Covariates) -> FieldTerm:
        return FieldTerm(self.nodes.covariance(self.kernel(values)), self.process(values))

    def updates(self, space: Space, frame: Frame, likelihood: Likelihood) -> list[Update]:
        sills = PerStep(space, self.initial_sills)
        return [_InitialSills(self, sills, frame.lengths)] if sills.free.any() else []

    def restore(self, values: Values, kept: TermDraw) -> TermDraw:
        return replace(kept, at_sites=self.nodes.at_sites(self.kernel(values), kept.nodes))

    def extend(self, values: Values, kept: TermDraw, timeline: Timeline, rng: np.random.Generator, last: Any) -> Any:
        own, process = self.interpolation(values, last and last.interpolation), self.process(values)
        coordinates = timeline.extend(own.whiten(kept.nodes), process, lambda steps: own.innovations(len(steps), rng))
        return ExtendedField(own, process, coordinates.astype(np.float32))

    def _is_merged(self, kriger: Kriger) -> bool:
        return kriger.merges and kriger.is_pointwise(self.nodes) and self.stationary and not self.rho

    def noise_width(self, kriger: Kriger) -> int:
        return kriger.cells.timeline.width if kriger.is_pointwise(self.nodes) and not self._is_merged(kriger) else 0

    def draw_at(self, kriger: Kriger, extended: Any, white: Array, rng: Any) -> list[Array]:
        timeline, coordinates = kriger.cells.timeline, extended.coordinates.astype(float)
        weights = kriger.weights(self, self.nodes, extended.interpolation)[0]
        field = (
            np.matmul(weights, coordinates, out=kriger.room[0]) if self.nodes.dense_weights else weights @ coordinates
        )
        if self.nodes.has_remainder and not self._is_merged(kriger):
            left = kriger.remainder(self, self.nodes, extended.interpolation, white, rng, kriger.room[1])
            field += timeline.colour(extended.process, left)
        return [field[:, timeline.to_working]]

    def merged_variance(self, kriger: Kriger, extended: Any) -> Array | float:
        return kriger.weights(self, self.nodes, extended.interpolation)[1] ** 2 if self._is_merged(kriger) else 0.0

    def cross_covariances(
        self, values: Values, term: Any, cells: Cells, covariates: Covariates
    ) -> list[CrossCovariance]:
        located, timeline, found = self.nodes.locate(cells.where), cells.timeline, []
        at_cells = np.ones(cells.features.shape[1:])
        for number, variogram in enumerate(self.variograms):
            # The last variogram holds for every later step.
            steps = slice(number, None if variogram is self.variograms[-1] else number + 1)
            space, variance = self.nodes.with_sites(self.kernel(values, number), located)
            time, own_time = timeline.covariances(self.process(values), steps)
            at_sites = np.broadcast_to(1.0, (space.shape[1], time.shape[1]))
            found.append(CrossCovariance(timeline, space, variance, time, own_time, at_cells, at_sites))
        return found


@dataclass(frozen=True)
class _InitialSills:
    """Moves the variance of each segment's initial state, given the field's first steps."""

    field: Field
    sills: PerStep
    lengths: tuple[int, ...]

    def __call__(self, given: GivenDraw, z: Array, rng: np.random.Generator) -> None:
        kernel, rho = self.field.kernel(given.values), gather(self.field.rho, given.values)
        real = np.arange(len(rho)) < np.array(self.lengths)[:, None]
        first = (np.cumsum([0, *self.lengths[:-1]])[:, None] + np.arange(len(rho))) * real
        white = self.field.nodes.interpolation(kernel).whiten(given.draw.nodes[:, first.ravel()])
        white = white.T.reshape(*first.shape, -1)

        def log_likelihood(variances: Array) -> Array:
            start = Autoregression.from_state(rho, np.minimum(variances / kernel.sill, _LARGEST_RATIO)).start
            each = white.shape[2] * np.log(start.diagonal(axis1=1, axis2=2)) - 0.5 * ((start @ white) ** 2).sum(axis=2)
            return (each * real).sum(axis=1)

        self.sills.load(z, given.values)
        self.sills.metropolis(log_likelihood, any_scale((_MOVES, len(self.lengths)), *_STEP_SIZES, rng), rng)
        self.sills.store(z)

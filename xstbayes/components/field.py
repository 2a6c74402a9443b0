"""A space-time field: innovations that are correlated in space, run through an autoregression.

    u_t = Σ_k ρ_k u_{t−k} + η_t,   η_t ~ N(0, σ² C).

Here ρ is `rho`, σ² is the `sill`, and C is the correlation in space. With no `rho` the field is new at each step.

A prediction works in the whitened coordinates of the field at its nodes, each of which follows that autoregression.
`extend` runs them on to the target's times. `draw_at` kriges them to the cells, and adds a remainder that follows the
same autoregression.
"""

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

# The initial sills take so many moves in a sweep, which cost little beside a draw of the field.
_MOVES = 5
# On the log scale, their smallest step size suits a variance that many nodes determine.
_SMALLEST_STEP_SIZE = 0.3
# Their largest suits one about which the data say little.
_LARGEST_STEP_SIZE = 4
# An initial sill over this many times the sill is as good as infinite, and would overflow.
_LARGEST_RATIO = 1e12


@dataclass(frozen=True)
class ExtendedField:
    """A draw of a field, taken to a target's times."""

    interpolation: Interpolation
    process: Autoregression
    coordinates: Array  # (coordinate, simulated step), in single precision


@dataclass(frozen=True, eq=False)
class Field(SpatialComponent):
    """A field whose segments are independent. Each of them has one of three kinds of `start`:

    - "stationary": in the stationary distribution.
    - "state": from an earlier state, which is a field with the segment's entry of `initial_sills` as its sill.
    - "walk": from 0, as a random walk.
    """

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
        sills = [variogram.sill for variogram in self.variograms]
        decays = [variogram.decay for variogram in self.variograms]
        in_space = (*sills, *decays, self.variogram.smoothness, *self.nodes.geometry.parameters)
        in_time = (*self.rho, *self.initial_sills)
        return (*filter(None, in_space), *in_time)

    @property
    def stationary(self) -> bool:
        return self.start == "stationary"

    def process(self, values: Values) -> Autoregression:
        """Return the process in time that each whitened coordinate follows."""
        if self.start == "walk":
            return RANDOM_WALK
        if self.start == "state":
            state_variance = gather(self.initial_sills, values) / values[self.variogram.sill.key]
            return Autoregression.from_state(gather(self.rho, values), state_variance)
        return Autoregression.stationary(gather(self.rho, values)) if self.rho else WHITE_NOISE

    def term(self, values: Values, covariates: Covariates) -> FieldTerm:
        return FieldTerm(self.nodes.covariance(self.kernel(values)), self.process(values))

    def updates(self, space: Space, frame: Frame, likelihood: Likelihood) -> list[Update]:
        sills = PerStep(space, self.initial_sills)
        return [_InitialSills(self, sills, frame.lengths)] if sills.free.any() else []

    def restore(self, values: Values, kept: TermDraw) -> TermDraw:
        return replace(kept, at_sites=self.nodes.at_sites(self.kernel(values), kept.nodes))

    def effect(self, values: Values, kept: TermDraw, covariates: Covariates, frame: Frame) -> Array:
        at_sites = self.restore(values, kept).at_sites
        assert at_sites is not None
        return at_sites

    def extend(self, values: Values, kept: TermDraw, timeline: Timeline, rng: np.random.Generator, last: Any) -> Any:
        interpolation = self.interpolation(values, last and last.interpolation)
        process = self.process(values)

        def innovations(steps: Array) -> Array:
            return self.nodes.innovations(interpolation, len(steps), rng)

        coordinates = timeline.extend(interpolation.whiten(kept.nodes), process, innovations)
        return ExtendedField(interpolation, process, coordinates.astype(np.float32))

    def _is_merged(self, kriger: Kriger) -> bool:
        """Whether the remainder is drawn with the errors, for which it must be white in space and in time."""
        is_white_in_time = self.stationary and not self.rho
        return kriger.merges and kriger.is_pointwise(self.nodes) and is_white_in_time

    def noise_width(self, kriger: Kriger) -> int:
        if kriger.is_pointwise(self.nodes) and not self._is_merged(kriger):
            return kriger.cells.timeline.width
        return 0

    def draw_at(self, kriger: Kriger, extended: Any, white: Array, rng: Any) -> list[Array]:
        timeline = kriger.cells.timeline
        coordinates = extended.coordinates.astype(float)
        weights = kriger.weights(self, self.nodes, extended.interpolation).weights
        if self.nodes.dense_weights:
            field = np.matmul(weights, coordinates, out=kriger.room[0])
        else:
            field = weights @ coordinates
        if self.nodes.has_remainder and not self._is_merged(kriger):
            innovations = kriger.remainder(self, self.nodes, extended.interpolation, white, rng, kriger.room[1])
            field += timeline.colour(extended.process, innovations)
        return [field[:, timeline.to_working]]

    def merged_variance(self, kriger: Kriger, extended: Any) -> Array | float:
        if not self._is_merged(kriger):
            return 0.0
        return kriger.weights(self, self.nodes, extended.interpolation).remainder_sd ** 2

    def cross_covariances(
        self, values: Values, term: Any, cells: Cells, covariates: Covariates
    ) -> list[CrossCovariance]:
        """Return a part for each variogram, which comes from the innovations of the steps that have that variogram."""
        timeline = cells.timeline
        located = self.nodes.locate(cells.where)
        at_cells = np.ones(cells.features.shape[1:])
        parts = []
        for number, variogram in enumerate(self.variograms):
            # The last variogram holds for every later step.
            steps = slice(number, None if variogram is self.variograms[-1] else number + 1)
            space, variance = self.nodes.with_sites(self.kernel(values, number), located)
            time, among_working = timeline.covariances(self.process(values), steps)
            at_sites = np.broadcast_to(1.0, (space.shape[1], time.shape[1]))
            parts.append(CrossCovariance(timeline, space, variance, time, among_working, at_cells, at_sites))
        return parts


@dataclass(frozen=True)
class _InitialSills:
    """Moves the variance of each segment's initial state, given the field's first steps.

    At order p, that variance only sets the (p, p) lower-triangular matrix W that whitens a segment's first p steps.
    With those steps x of each of the field's n whitened coordinates, the log likelihood is n log |W| − ½ Σ ‖W x‖².
    """

    field: Field
    sills: PerStep
    lengths: tuple[int, ...]

    def __call__(self, given: GivenDraw, z: Array, rng: np.random.Generator) -> None:
        kernel = self.field.kernel(given.values)
        rho = gather(self.field.rho, given.values)
        # A segment may be shorter than p. The steps that it lacks read step 0, and are left out of the sum.
        numbers = np.arange(len(rho))
        in_segment = numbers < np.array(self.lengths)[:, None]  # (segment, p)
        segment_starts = np.cumsum([0, *self.lengths[:-1]])
        first_steps = (segment_starts[:, None] + numbers) * in_segment
        coordinates = self.field.nodes.interpolation(kernel).whiten(given.draw.nodes[:, first_steps.ravel()])
        coordinates = coordinates.T.reshape(*first_steps.shape, -1)  # (segment, p, coordinate)

        def log_likelihood(initial_sills: Array) -> Array:
            state_variance = np.minimum(initial_sills / kernel.sill, _LARGEST_RATIO)
            whitening = Autoregression.from_state(rho, state_variance).start  # (segment, p, p)
            log_diagonal = np.log(whitening.diagonal(axis1=1, axis2=2))
            squares = ((whitening @ coordinates) ** 2).sum(axis=2)
            by_step = coordinates.shape[2] * log_diagonal - 0.5 * squares
            return (by_step * in_segment).sum(axis=1)

        self.sills.load(z, given.values)
        jumps = any_scale((_MOVES, len(self.lengths)), _SMALLEST_STEP_SIZE, _LARGEST_STEP_SIZE, rng)
        self.sills.metropolis(log_likelihood, jumps, rng)
        self.sills.store(z)

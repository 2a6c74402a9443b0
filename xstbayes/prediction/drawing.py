"""Draw the response at a block of places, given one posterior draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.data.transforms import Transform
from xstbayes.models.structure import Structure, start_response
from xstbayes.models.supports import Kriging
from xstbayes.prediction import remainder
from xstbayes.prediction.blocks import Cells
from xstbayes.prediction.carried import Carried
from xstbayes.prediction.measured import Measured
from xstbayes.prediction.streams import PlaceNoise, shared_stream
from xstbayes.prediction.timeline import Timeline, as_slice


@dataclass(frozen=True)
class Recipe:
    """What every block of a prediction shares."""

    structure: Structure
    timeline: Timeline
    terms: int  # how many features the regression has
    seed: int
    noisy: bool
    joint: remainder.Exact | remainder.Waves | None
    measured: Measured | None = None  # the values that stand, if any do


class Drawer:
    """Draws on the model's scale at some cells. Its arrays are reused, since fresh memory is slow to touch."""

    def __init__(self, recipe: Recipe, cells: Cells, surfaces_only: bool = False) -> None:
        self._recipe, self._cells = recipe, cells
        self._measured = recipe.measured and recipe.measured.at(cells.sites)
        structure, timeline, count = recipe.structure, recipe.timeline, len(cells.rows)
        self._located = structure.support.locate(cells.xy)
        self._working, self._numbers = as_slice(timeline.working), timeline.numbers[timeline.working]
        self._pointwise = structure.support.has_remainder and recipe.joint is None
        # At independent steps the remainder is white like the noise, and one draw serves for both.
        independent = structure.field.start == "stationary" and not structure.field.rho
        self._merged = self._pointwise and recipe.noisy and independent
        self._recent: dict[int, tuple[Kriging, Any, Array]] = {}
        widths = [2 * len(structure.surfaces), 0, 0]
        if not surfaces_only:
            steps = len(timeline.working)
            widths[1:] = timeline.width * (self._pointwise and not self._merged), steps * recipe.noisy
            self._design = cells.features[: recipe.terms].reshape(recipe.terms, count * steps)
            self._noise_features = cells.features[list(structure.noise.features)]
            self._values, self._spare = np.empty((2, count, steps))
            self._carried, self._left = np.empty((2, count, timeline.width))
        self._noise = PlaceNoise(cells.index, widths)

    def _white(self, draw: Carried) -> list[Array]:
        """Return noise for the surfaces, for the field's remainder, and for the measurement error."""
        return self._noise(shared_stream(self._recipe.seed, draw.number, 3))

    def _weights(self, place: int, kriging: Kriging) -> tuple[Any, Array]:
        """Return the kriging weights, and the (cell, 1) standard deviation of a pointwise remainder."""
        if place not in self._recent or self._recent[place][0] is not kriging:
            weights = kriging.weights(self._located)
            left = remainder.variance(kriging, weights) if self._pointwise else np.zeros(len(self._cells.rows))
            self._recent[place] = kriging, weights, np.sqrt(left)[:, None]
        return self._recent[place][1:]

    def _remainder(
        self, place: int, kriging: Kriging, white: Array, columns: int, rng: Any, out: Array | None = None
    ) -> Array | None:
        """Return (cell, column) remainders that are independent between the columns, if there are any."""
        weights, sd = self._weights(place, kriging)
        if joint := self._recipe.joint:
            return joint.draw(kriging, weights, self._cells.index, self._cells.xy, columns, rng)
        return np.multiply(white, sd, out=out) if white.size and self._pointwise else None

    def surfaces(self, draw: Carried, white: Array | None = None) -> list[Array]:
        """Return the (cell, 1) values of each surface."""
        recipe, sites, found = self._recipe, self._cells.sites, []
        white = self._white(draw)[0] if white is None else white
        rng = recipe.joint and shared_stream(recipe.seed, draw.number, 1)
        for place, (kriging, coordinates, noise) in enumerate(draw.surfaces):
            fresh = np.sqrt(recipe.structure.surfaces[place].noise(draw.values)) * white[:, 2 * place]
            values = (self._weights(place, kriging)[0] @ coordinates + np.where(sites >= 0, noise[sites], fresh))[
                :, None
            ]
            left = self._remainder(place, kriging, white[:, 2 * place + 1, None], 1, rng)
            found.append(values if left is None else values + left)
        return found

    def _colour(self, draw: Carried, innovations: Array) -> Array:
        for run in self._recipe.timeline.runs:
            draw.process.colour(innovations[:, run.where], run.segment)
        return innovations

    def _field(self, draw: Carried, white: Array) -> Array:
        """Return the field over the simulated steps."""
        recipe, timeline = self._recipe, self._recipe.timeline
        rng = recipe.joint and shared_stream(recipe.seed, draw.number, 2)
        if draw.kriging is not None:
            weights, coordinates = self._weights(-1, draw.kriging)[0], draw.field.astype(float)
            dense = isinstance(weights, np.ndarray)
            field = np.matmul(weights, coordinates, out=self._carried) if dense else weights @ coordinates
            left = self._remainder(-1, draw.kriging, white, timeline.width, rng, self._left)
            if left is not None:
                field += self._colour(draw, left)
            return field
        # Each step has its own covariance, so each increment is kriged with its own.
        nodes = draw.field.astype(float)
        increments = np.hstack([np.diff(nodes[:, run.where], prepend=0.0) for run in timeline.runs])
        kernels = recipe.structure.field.kernels(draw.values)
        which, field = np.minimum(timeline.numbers, len(kernels) - 1), self._carried
        for number in np.unique(which):
            steps = np.flatnonzero(which == number)
            kriging = recipe.structure.support.kriging(kernels[number])
            left = self._remainder(-1, kriging, white[:, steps] if white.size else white, len(steps), rng)
            field[:, steps] = self._weights(-1, kriging)[0] @ kriging.whiten(increments[:, steps]) + left
        return self._colour(draw, field)

    def _mean(self, draw: Carried, surfaces: list[Array]) -> Array:
        """Return everything but the field and the noise, over the working steps."""
        recipe, features = self._recipe, self._cells.features
        structure, paths = recipe.structure, iter(draw.paths[:, self._working])
        mean = self._values
        np.dot(draw.coefficients[: recipe.terms], self._design, out=mean.reshape(-1))
        parts = [(each.feature, values) for each, values in zip(structure.surfaces, surfaces, strict=True)]
        parts += [(feature, next(paths)) for drift in structure.drifts for feature in drift.features or (None,)]
        for feature, values in parts:
            if feature is not None:
                mean += np.multiply(features[feature], values, out=self._spare)
        for run in recipe.timeline.runs if structure.recursive else ():
            draw.process.recursion(mean[:, run.where])
            mean[:, run.where] += draw.coefficients[recipe.terms + run.segment] * start_response(draw.process, run.stop)
        for feature, values in parts:
            if feature is None:
                mean += values
        return mean

    def __call__(self, draw: Carried) -> Array:
        """Return (cell, working step) values, which the next call overwrites."""
        lasting, white, noise = self._white(draw)
        values = self._mean(draw, self.surfaces(draw, lasting))
        values += self._field(draw, white)[:, self._working]
        if self._recipe.noisy:
            variance = self._recipe.structure.noise.variance(draw.values, self._noise_features, self._numbers)
            if self._merged:
                variance = variance + self._recent[-1][2] ** 2
            sd = np.sqrt(variance)
            noise = self._measured.below_limits(noise, values, sd) if self._measured else noise
            values += np.multiply(noise, sd, out=self._spare)
        return values

    def original(self, draw: Carried, transform: Transform) -> Array:
        """Return those values on the response's own scale."""
        values = transform.inverse(self(draw))
        return self._measured.over(values) if self._measured else values

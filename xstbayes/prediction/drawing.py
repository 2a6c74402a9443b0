"""Draw the response at a block of places, given one posterior draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.components.cells import Cells, Kriger
from xstbayes.components.remainder import Together
from xstbayes.components.structure import ModelStructure
from xstbayes.components.timeline import Timeline
from xstbayes.data.transforms import Transform
from xstbayes.parallel import one_thread
from xstbayes.parameters.parameter import Values
from xstbayes.prediction.measured import Measured
from xstbayes.prediction.streams import PlaceNoise, Purpose, shared_stream
from xstbayes.results.outcome import FullDraws


@dataclass(frozen=True)
class Recipe:
    """What every block of a prediction shares."""

    structure: ModelStructure
    timeline: Timeline
    seed: int
    noisy: bool
    together: Together | None
    measured: Measured | None = None


@dataclass(frozen=True)
class ExtendedDraw:
    """One posterior draw, made ready for any block of places: factorised once, and run on to the target's times."""

    number: int
    values: Values
    beta: Array
    initial_means: Array
    parts: list[Any]  # what each component made of its own


def extend(recipe: Recipe, kept: FullDraws, numbers: Array, samples: Array) -> list[ExtendedDraw]:
    """Return the draws with these `numbers`, which come from these `samples` of the fit."""
    structure, draws = recipe.structure, []
    parts: list[Any] = [None] * len(structure.components)
    with one_thread():
        for number, sample in zip(numbers.tolist(), samples.tolist(), strict=True):
            draw, rng = kept.draw(structure, sample), shared_stream(recipe.seed, number, Purpose.TIMES)
            parts = [
                component.extend(draw.values, term, recipe.timeline, rng, last)
                for component, term, last in zip(structure.components, draw.terms, parts, strict=True)
            ]
            beta, initial_means = np.split(draw.coefficients, [len(draw.coefficients) - len(structure.trend.initial)])
            draws.append(ExtendedDraw(number, draw.values, beta, initial_means, parts))
    return draws


class Drawer:
    """Draws at some cells. Its arrays are reused, since fresh memory is slow to touch."""

    #: Whether a white remainder may be drawn with the errors.
    merges = True

    def __init__(self, recipe: Recipe, cells: Cells, components: list[Any] | None = None) -> None:
        self._recipe, self._cells = recipe, cells
        self._kriger = Kriger(cells, recipe.together, merges=self.merges and recipe.noisy)
        self._measured = recipe.measured and recipe.measured.at(cells.where.sites)
        every = recipe.structure.components
        widths = [each.noise_width(self._kriger) if each in (components or every) else 0 for each in every]
        errors = [len(cells.timeline.working)] * self._error_count * recipe.noisy
        self._noise = PlaceNoise(cells.index, [*widths, *errors])

    @property
    def _error_count(self) -> int:
        """How many normals an observation takes."""
        return 1 + self._recipe.structure.likelihood.family.noises

    @cached_property
    def _room(self) -> Array:
        return np.empty((2, *self._cells.features.shape[1:]))

    @cached_property
    def _design(self) -> Array:
        return self._cells.features.reshape(len(self._cells.features), self._room[0].size)

    def begin(self, draw: ExtendedDraw) -> None:
        """Take up a draw, with its noise."""
        recipe = self._recipe
        self._draw, self._white = draw, self._noise(shared_stream(recipe.seed, draw.number, Purpose.NOISE))
        self._joint_rng = recipe.together and shared_stream(recipe.seed, draw.number, Purpose.JOINT)

    def component(self, place: int) -> list[Array]:
        """Return one component's values in the draw that was begun. The next call may overwrite them."""
        own = self._recipe.structure.components[place]
        return own.draw_at(self._kriger, self._draw.parts[place], self._white[place], self._joint_rng)

    def parts(self, draw: ExtendedDraw) -> Iterator[tuple[str, Array]]:
        """Yield the trend, and then each component that adds to it, by name. The next may overwrite each."""
        structure, timeline, features = self._recipe.structure, self._cells.timeline, self._cells.features
        self.begin(draw)
        trend, spare = self._room
        np.dot(draw.beta, self._design[: len(draw.beta)], out=trend.reshape(-1))
        # Coefficients that vary are part of the trend, and so run through its lags.
        for place, component in enumerate(structure.components):
            if component.features:
                for feature, values in zip(component.features, self.component(place), strict=True):
                    trend += np.multiply(features[feature], values, out=spare)
        covariates = structure.trend.covariates(draw.values, features, timeline.lengths)
        structure.trend.accumulate(trend, covariates, draw.initial_means, timeline.starts_as)
        if structure.likelihood.offset is not None:
            trend += structure.likelihood.offsets(features)
        yield "trend", trend
        for place, component in enumerate(structure.components):
            if not component.features:
                yield component.label, self.component(place)[0]

    def signal(self, draw: ExtendedDraw) -> Array:
        return reduce(iadd, (values for _, values in self.parts(draw)))

    def __call__(self, draw: ExtendedDraw) -> Array:
        """Return (response, cell, working step) values on the model's scale, which the next call overwrites."""
        structure, timeline = self._recipe.structure, self._cells.timeline
        signal = self.signal(draw)
        family = structure.likelihood.given(draw.values, self._cells.features, timeline.numbers[timeline.working])
        if not self._recipe.noisy:
            return family.mean(signal)[None]
        variance, (white, *others) = family.normal_variance, self._white[len(structure.components) :]
        for component, part in zip(structure.components, draw.parts, strict=True):
            variance = variance + component.merged_variance(self._kriger, part)
        censored = self._measured and self._measured.censored(family, signal, white)
        signal += np.multiply(white, np.sqrt(variance), out=self._room[1])
        observed = family.observe(signal, others)
        if censored:
            observed.flat[censored[0]] = censored[1]
        return observed[None]

    def original(self, draw: ExtendedDraw, transforms: list[Transform]) -> Array:
        """Return those values on the responses' own scales."""
        values = self(draw)
        for own, transform in zip(values, transforms, strict=True):
            transform.inverse(own)  # in place
        return self._measured.over(values) if self._measured else values

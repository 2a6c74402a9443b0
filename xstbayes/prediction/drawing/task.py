"""A prediction task: from a block of places and a block of posterior draws to their values and aggregates.

Each posterior draw gives one predictive draw, so together they carry the uncertainty of the parameters and of the
fields. A task covers all the target's times, which keeps a draw's correlation in time and lets it be reduced on the
spot.

A *cell* is a place to predict at. The *working* steps are the target's, with any earlier ones that a trend with lags
needs. The *nodes* are the sites, the knots or the vertices that hold a field.

For a cell s and a working step t, the stages are:

1. `extend` runs each component on from the fitted steps to the target's, and factorises its covariance among the
   nodes. That does not depend on the places, so it is a task of its own, which the blocks of places share.
2. `predict_block` reads the block's features x(s, t), and takes each draw through the stages below.
3. `Drawer.signal` adds up the trend, the offset and the components:

       η(s, t) = m(s, t) + o(s, t) + Σ u(s, t)
       m(s, t) = Σ_k ρ_k m(s, t − k) + x(s, t)ᵀ (β + b(s, t))
       u(s, t) = c(s)ᵀ S⁻¹ u_t + r(s, t)

   The last line is kriging, which a component with nodes does in its `draw_at`.
4. `Drawer.on_model_scale` adds normal errors, and the family makes an observation y of that predictor:

       y(s, t) ~ family(η(s, t) + √(τ² + v(s)) z(s, t))

   A latent draw is the family's mean E[y | η] instead.
5. `Drawer.on_original_scale` undoes the response's transform.
6. `record` reduces each of the target's segments to its aggregates, and keeps the values if they are wanted.

Notation, with the names in the code:

    η    `signal`
    m    `trend`, whose lags ρ only AR has
    o    the offset
    β    `beta`
    b    the coefficients that vary, which are the components that have `features`
    u    any other component, and u_t its values at the nodes
    S    its covariance among the nodes, and c(s) that between the cell and the nodes
    r    the remainder that kriging leaves. It follows u's process in time, and only joint draws correlate it in space.
    τ²   the family's `normal_variance`, which includes the nugget
    v    the `merged_variance` of any remainder that is white, which is left out of u and drawn with the errors
    z    standard normal `white` noise

The random numbers depend only on the seed, the draw's number and the place's index, and never on the blocks.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import Component
from xstbayes.components.cells import Cells, Kriger
from xstbayes.data.transforms import Transform
from xstbayes.gaussian.system import SiteTerm
from xstbayes.indexing import as_slice
from xstbayes.likelihoods.base import Family
from xstbayes.noise import PlaceNoise
from xstbayes.parallel import one_thread
from xstbayes.parameters.parameter import Values
from xstbayes.prediction.aggregates import AppliedAggregate
from xstbayes.prediction.drawing.measured import BelowLimits
from xstbayes.prediction.drawing.recipe import Recipe
from xstbayes.prediction.drawing.streams import Purpose, shared_stream
from xstbayes.prediction.targets.blocks import Block
from xstbayes.prediction.targets.reader import BlockReader
from xstbayes.results.outcome import FullDraws


@dataclass(frozen=True)
class PredictionJob:
    """All that a task needs but its draws and its block. It is in the graph once."""

    recipe: Recipe
    reader: BlockReader
    make_drawer: "Callable[[Recipe, Cells], CellDrawer]"
    transforms: list[Transform]  # for each response
    kept_responses: list[str]  # all the responses' names if their draws are kept, and otherwise none
    aggregates: dict[str, AppliedAggregate]  # by the name of their variable
    places_at_once: int  # the most that one drawer takes
    weights: str | None = None  # the variable that weights the places within a region

    @cached_property
    def segments(self) -> list[Array | slice]:
        """The working steps of each of the target's segments, as slices where they are consecutive."""
        return [as_slice(steps) for steps in self.recipe.timeline.segments]


@dataclass(frozen=True)
class ExtendedDraw:
    """One posterior draw, made ready for any block of places: factorised once, and run on to the target's times."""

    number: int  # among the prediction's draws, which picks its random streams
    values: Values  # of the hyperparameters
    beta: Array
    initial_means: Array  # from which a trend with lags starts each segment
    components: list[Any]  # what each component's `extend` returned


def extend(recipe: Recipe, posterior: FullDraws, numbers: Array, samples: Array) -> list[ExtendedDraw]:
    """Stage 1: return the draws with these `numbers`, which come from these `samples` of the posterior."""
    structure = recipe.structure
    draws: list[ExtendedDraw] = []
    last_sample = None
    # Each component is shown its previous draw, whose factors it reuses if the hyperparameters have not moved.
    extended: list[Any] = [None] * len(structure.components)
    with one_thread():
        for number, sample in zip(numbers.tolist(), samples.tolist(), strict=True):
            if sample == last_sample and recipe.timeline.is_within_the_data:
                draws.append(replace(draws[-1], number=number))
                continue
            last_sample = sample
            draw = posterior.draw(structure, sample)
            rng = shared_stream(recipe.seed, number, Purpose.TIMES)
            extended = [
                component.extend(draw.values, term, recipe.timeline, rng, previous)
                for component, term, previous in zip(structure.components, draw.terms, extended, strict=True)
            ]
            beta_count = len(draw.coefficients) - len(structure.trend.initial)
            beta, initial_means = np.split(draw.coefficients, [beta_count])
            draws.append(ExtendedDraw(number, draw.values, beta, initial_means, extended))
    return draws


def predict_block(job: PredictionJob, draws: list, block: Block, *variables: Array) -> dict[str, Array]:
    """Stage 2: return each result's (draw, *place dims, segment[, time]) block, given the target's `variables`."""
    features = job.reader.read(block, variables)
    cell_count = len(features.rows)
    results = empty_results(job, len(draws), cell_count)
    with one_thread():
        for piece in _even_pieces(cell_count, job.places_at_once):
            drawer = job.make_drawer(job.recipe, features.cells[piece])
            piece_results = {name: values[:, piece] for name, values in results.items()}  # views, filled in place
            unknown = None if features.unknown is None else features.unknown[:, piece]
            for draw_index, draw in enumerate(draws):
                record(job, piece_results, draw_index, drawer.on_original_scale(draw, job.transforms), unknown)
    return {name: block.spread_out(values, features.rows, axis=1) for name, values in results.items()}


def _even_pieces(count: int, largest: int) -> list[slice]:
    """Cut the cells into pieces, whose arrays are small enough to stay near the processor's cache."""
    edges = np.linspace(0, count, math.ceil(count / largest) + 1, dtype=int)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


class CellDrawer(ABC):
    """Takes draw after draw to some cells. `Drawer` takes an `ExtendedDraw`, and `blended` has the tiles' kind."""

    def __init__(self, recipe: Recipe, cells: Cells) -> None:
        self._recipe = recipe
        self._cells = cells
        self._measured = recipe.measured.at(cells.where.sites) if recipe.measured else None

    @abstractmethod
    def site_coefficients(self, draw: Any) -> Array:
        """Return the (cell, term) coefficients β + b(s) that vary in space."""

    @abstractmethod
    def parts(self, draw: Any) -> Iterator[tuple[str, Array]]:
        """Yield a draw's trend and then each component u, by name."""

    @abstractmethod
    def on_model_scale(self, draw: Any) -> Array:
        """Stage 4: return (response, cell, working step) observations y, or their means in a latent draw."""

    def on_original_scale(self, draw: Any, transforms: list[Transform]) -> Array:
        """Stage 5: return those values with the transforms undone, and with any measurements that stand."""
        values = self.on_model_scale(draw)
        for response_values, transform in zip(values, transforms, strict=True):
            transform.inverse(response_values)  # in place
        return self._measured.laid_over(values) if self._measured else values


class Drawer(CellDrawer):
    """Draws one response at some cells, for one posterior draw after another.

    Fresh memory is slow to touch, so its arrays are reused: each call may overwrite what the last one returned.
    Given `components`, it makes noise for those alone, and can draw no others.
    """

    #: Whether a white remainder may be drawn with the errors, so that one normal serves both.
    merges_remainders = True

    def __init__(self, recipe: Recipe, cells: Cells, components: list[Component] | None = None) -> None:
        super().__init__(recipe, cells)
        self._kriger = Kriger(cells, recipe.together, merges=self.merges_remainders and recipe.noisy)

        # A cell's noise has a stretch for each component, and then one for each normal that an observation takes.
        drawn = components or recipe.structure.components
        widths = [
            component.noise_width(self._kriger) if component in drawn else 0
            for component in recipe.structure.components
        ]
        if recipe.noisy:
            widths += [len(cells.timeline.working)] * self._normals_per_point
        self._place_noise = PlaceNoise(cells.index, widths)

    @property
    def _normals_per_point(self) -> int:
        """How many normals an observation takes: z, and those that the family needs."""
        return 1 + self._recipe.structure.likelihood.family.noises

    @cached_property
    def _buffers(self) -> Array:
        """Two (cell, working step) arrays: one for the trend and the signal, and a spare one."""
        return np.empty((2, *self._cells.features.shape[1:]))

    @cached_property
    def _flat_features(self) -> Array:
        """The features, as (feature, cell × working step)."""
        return self._cells.features.reshape(len(self._cells.features), self._buffers[0].size)

    def begin(self, draw: ExtendedDraw) -> None:
        """Take up a draw, and make its white noise."""
        recipe = self._recipe
        self._draw = draw
        white = self._place_noise(shared_stream(recipe.seed, draw.number, Purpose.NOISE))
        component_count = len(recipe.structure.components)
        self._component_noise = white[:component_count]
        self._error_noise = white[component_count:]
        self._joint_rng = shared_stream(recipe.seed, draw.number, Purpose.JOINT) if recipe.together else None

    def component(self, index: int) -> list[Array]:
        """Return a component in the draw that was begun: b for each of its features, or else u alone."""
        component = self._recipe.structure.components[index]
        extended = self._draw.components[index]
        return component.draw_at(self._kriger, extended, self._component_noise[index], self._joint_rng)

    def site_coefficients(self, draw: ExtendedDraw) -> Array:
        structure = self._recipe.structure
        self.begin(draw)
        by_surface = [self.component(structure.components.index(surface)) for surface in structure.of(SiteTerm)]
        departures = structure.stack_varying(SiteTerm, by_surface)[..., 0]  # (term, cell)
        return departures.T + draw.beta[structure.varying(SiteTerm)]

    def _trend(self, draw: ExtendedDraw) -> Array:
        """Return the (cell, working step) trend with the offset, m + o."""
        structure = self._recipe.structure
        timeline = self._cells.timeline
        features = self._cells.features
        trend, spare = self._buffers

        # xᵀβ
        np.dot(draw.beta, self._flat_features[: len(draw.beta)], out=trend.reshape(-1))
        # xᵀb: coefficients that vary are part of the trend, and so run through its lags.
        for index, component in enumerate(structure.components):
            if component.features:
                for feature, coefficient in zip(component.features, self.component(index), strict=True):
                    trend += np.multiply(features[feature], coefficient, out=spare)
        # The lags ρ, in place.
        covariates = structure.trend.covariates(draw.values, features, timeline.lengths)
        structure.trend.accumulate(trend, covariates, draw.initial_means, timeline.starts_as)
        if structure.likelihood.offset is not None:
            trend += structure.likelihood.offsets(features)
        return trend

    def parts(self, draw: ExtendedDraw) -> Iterator[tuple[str, Array]]:
        self.begin(draw)
        yield "trend", self._trend(draw)
        for index, component in enumerate(self._recipe.structure.components):
            if not component.features:
                yield component.label, self.component(index)[0]

    def signal(self, draw: ExtendedDraw) -> Array:
        """Stage 3: return the signal η = m + o + Σ u, which is summed into the trend's array."""
        parts = self.parts(draw)
        _, signal = next(parts)
        for _, values in parts:
            signal += values
        return signal

    def _family(self, draw: ExtendedDraw) -> Family:
        timeline = self._cells.timeline
        step_numbers = timeline.numbers[timeline.working]
        return self._recipe.structure.likelihood.given(draw.values, self._cells.features, step_numbers)

    @cached_property
    def _as_fitted(self) -> "Drawer | None":
        """A drawer of these cells with the fit's covariates, if they have censored values and other covariates."""
        measured = self._measured
        if measured is None or measured.features is None or np.isnan(measured.limits).all():
            return None
        features = np.where(np.isnan(measured.features), self._cells.features, measured.features)
        # Only what reaches a censored value matters: the covariates there, and earlier ones under lags.
        reaching = self._recipe.structure.trend.inputs(~np.isnan(measured.limits[0]), self._cells.timeline.lengths)
        if np.array_equal(features[:, reaching], self._cells.features[:, reaching]):
            return None
        return Drawer(self._recipe, replace(self._cells, features=features))

    def _censored(self, draw: ExtendedDraw, family: Family, signal: Array, white: Array) -> BelowLimits | None:
        """Draw any censored values that stand. They are measurements, so the target's covariates do not move them."""
        if self._measured is None:
            return None
        if self._as_fitted is not None:
            signal = self._as_fitted.signal(draw)
            family = self._as_fitted._family(draw)
        return self._measured.draw_censored(family, signal, white)

    def on_model_scale(self, draw: ExtendedDraw) -> Array:
        structure = self._recipe.structure
        signal = self.signal(draw)
        family = self._family(draw)
        if not self._recipe.noisy:
            return family.mean(signal)[None]

        white, *family_noise = self._error_noise
        # τ² + v
        variance = family.normal_variance
        for component, extended in zip(structure.components, draw.components, strict=True):
            variance = variance + component.merged_variance(self._kriger, extended)
        # Censored values need the signal, so they are drawn before the errors are added to its array.
        censored = self._censored(draw, family, signal, white)
        predictor = signal
        predictor += np.multiply(white, np.sqrt(variance), out=self._buffers[1])
        observed = family.observe(predictor, family_noise)
        if censored:
            observed.flat[censored.flat_index] = censored.values
        return observed[None]


def empty_results(job: PredictionJob, draws: int, rows: int) -> dict[str, Array]:
    """Return room for (draw, row, segment) aggregates and (draw, row, segment, time) values.

    A row is a cell or a region.
    """
    segments, times = job.recipe.timeline.real.shape
    aggregates = {name: np.full((draws, rows, segments), np.nan) for name in job.aggregates}
    kept = {name: np.empty((draws, rows, segments, times)) for name in job.kept_responses}
    return aggregates | kept


def record(
    job: PredictionJob, results: dict[str, Array], draw_index: int, values: Array, unknown: Array | None
) -> None:
    """Stage 6: put one draw's (response, row, working step) values and their aggregates into the `results`.

    The values are finite even where they are `unknown`, since an aggregate takes no NaN. Whatever depends on an
    unknown value is blanked afterwards.
    """
    for segment, steps in enumerate(job.segments):
        series = values[..., steps]
        if not series.size:
            continue
        for name, aggregate in job.aggregates.items():
            results[name][draw_index, :, segment] = aggregate(series)
            if unknown is not None:
                unknown_inputs = unknown[np.atleast_1d(aggregate.response_index)]
                incomplete_rows = unknown_inputs[..., steps].any(axis=(0, 2))
                results[name][draw_index, incomplete_rows, segment] = np.nan

    if not job.kept_responses:
        return
    if unknown is not None:
        values = np.where(unknown, np.nan, values)
    for name, response_values in zip(job.kept_responses, values, strict=True):
        results[name][draw_index] = job.recipe.timeline.unfold(response_values)

"""A sketch of the data's covariance, which shows the shape of the likelihood at almost no cost.

The data see a variance, a range and a persistence only through the covariance that they add up to. So the likelihood
of those parameters has bent ridges and flat arms, while that of the covariance itself is nearly normal.

The sketch divides the values into `cells`: contrasts among the sites at a few distances, each in a few bands of
frequency. It takes the contrasts to be independent. Then a cell of n contrasts, whose variance is

    S = error + Σ_components sill · in_space(distance) · in_time(frequency),

has the log likelihood −n/2 (log S + I / S), where I is their mean square (Whittle 1954). That is nearly normal in
S^(−1/3) (Sprott 1973). So with S₀ the variance at some centre, the cell's *coordinate*

    u = √(n / 2) · 3 (1 − (S / S₀)^(−1/3))

adds about a·u − u²/2 to the log likelihood, where a is standard normal. With several responses S is a matrix. Its
coordinates are those of each response's variance given the earlier responses, and those of its slopes on them. The
shape of errors that are not normal says more than their variance does, so it has coordinates too.

Nothing needs the sketch to be right. The emulator learns what it lacks, and is checked against the exact posterior.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.components.coregional import Coregional
from xstbayes.components.field import Field
from xstbayes.components.nodes import Everywhere
from xstbayes.components.surface import Surface
from xstbayes.gaussian.linalg import TINY
from xstbayes.inference.laplace.cells import Bands, SiteScales
from xstbayes.likelihoods.binomial import Binomial
from xstbayes.likelihoods.linked import Linked
from xstbayes.parameters.parameter import Parameters
from xstbayes.parameters.responses import correlation_matrix, from_partial_correlations
from xstbayes.problem.problem import Problem

#: Each parameter's (point,) values, by its key.
_Values = dict[str, Array]

# Every correlation is sketched as exp(−reach · (distance / range)^exponent), which is 0.05 at the range.
_REACH = 3.0
# The exponent is 2 tanh(this × smoothness), which is 1 where a Matérn correlation is exponential.
_EXPONENT_SLOPE = 1.1
# A value holds about this much information on the coordinate of a family's own parameter.
_SHAPE_INFORMATION = 0.5
# That coordinate is half way between its two ends where the parameter has this share of its starting value.
_SHAPE_MIDDLE = 0.3
# The intercept takes up the mean of all the values, so its cell counts as only this many contrasts.
_GRAND_MEAN_COUNT = 0.1


@dataclass(frozen=True)
class _SketchedPart:
    """A field or a surface, with a sill for each response and the correlations between those."""

    unit: Field | Surface
    sills: Parameters
    correlation: Parameters = ()


def _parts(problem: Problem) -> Iterator[_SketchedPart]:
    for component in problem.structure.spatial:
        if isinstance(component, Coregional):
            yield from (_SketchedPart(part.unit, part.sills, component.correlation) for part in component.parts)
        elif isinstance(component, Field | Surface):
            yield _SketchedPart(component, (component.variogram.sill,))


def _between_responses(variances: Parameters, correlation: Parameters, values: _Values) -> Array:
    """Return a (response, response, point) covariance."""
    sds = np.sqrt([values[variance.key] for variance in variances])
    covariance = sds[:, None] * sds
    if correlation:
        partials = np.column_stack([values[parameter.key] for parameter in correlation])
        covariance *= correlation_matrix(from_partial_correlations(partials)).T
    return covariance


def _regress(table: Array) -> Array:
    """Factorise (response, response, ...) covariances as L D Lᵀ in place, with D on the diagonal and L below it."""
    for first in range(len(table)):
        table[first, first] = np.maximum(table[first, first], TINY)
        for second in range(first + 1, len(table)):
            slope = table[first, second] / table[first, first]
            table[second, second:] -= slope * table[first, second:]
            table[second, first] = slope
    return table


class Sketch:
    """The cells of one problem."""

    def __init__(self, problem: Problem) -> None:
        structure = problem.structure
        observed = problem.frame.observed
        self._space = problem.space
        self._likelihood = structure.likelihood
        self._parts = list(_parts(problem))
        self._response_count = len(structure.responses) if structure.responses else 1

        self._mean_response = problem.response[observed].mean()
        # Values of 0 and 1 show a covariance only up to its scale, which the coefficients can make up for.
        self._is_binary = self._likelihood.family is Binomial and problem.response.max() <= 1
        self._feature_means = problem.features[:, observed].mean(axis=1)
        self._feature_squares = (problem.features[:, observed] ** 2).mean(axis=1)

        fields = [part.unit for part in self._parts if isinstance(part.unit, Field)]
        self._bands = Bands.of(problem.frame, has_memory=any(field.rho for field in fields))
        self._scales = SiteScales.of(structure.metric.embed(max(structure.nodes, key=len).where.xy))
        site_count = len(observed) / self._response_count
        self._counts = np.outer(self._bands.counts, site_count * self._scales.shares)[..., None]
        self._counts[0, -1] = _GRAND_MEAN_COUNT

    def variances(self, points: Array) -> Array:
        """Return S at (point, parameter) positions, as (response, response, band, scale, point), and factorised."""
        return self._variances(self._space.explored_values(points), len(points))

    def _variances(self, values: _Values, count: int) -> Array:
        table = np.zeros((self._response_count, self._response_count, *self._counts.shape[:2], count))
        table += self._error(values)[:, :, None, None]
        for part in self._parts:
            between_responses = _between_responses(part.sills, part.correlation, values)
            in_space = between_responses[:, :, None] * self._in_space(part.unit, values)
            if part.unit.variogram.nugget:
                in_space += values[part.unit.variogram.nugget.key]
            table += in_space[:, :, None] * self._in_time(part.unit, values)[:, None]
        if self._is_binary:
            table /= (table * self._counts).sum(axis=(2, 3), keepdims=True)
        return _regress(table)

    def coordinates(self, points: Array, centre: Array) -> Array:
        """Return the (point, coordinate) values u, given the `variances` at a centre."""
        values = self._space.explored_values(points)
        variances = self._variances(values, len(points))
        coordinates = []
        for response in range(self._response_count):
            ratios = variances[response, response] / centre[response, response]
            coordinates.append(np.sqrt(self._counts / 2) * 3 * (1 - 1 / np.cbrt(ratios)))
        for earlier, later in itertools.combinations(range(self._response_count), 2):
            slope_precision = self._counts * centre[earlier, earlier] / variances[later, later]
            coordinates.append(np.sqrt(slope_precision) * (variances[later, earlier] - centre[later, earlier]))
        in_cells = np.reshape(coordinates, (-1, len(points)))
        return np.vstack([in_cells, *self._of_shape(values)]).T

    def _of_shape(self, values: _Values) -> Iterator[Array]:
        """Yield a coordinate for each of the family's own parameters, which levels off both near 0 and far from it."""
        for parameter in self._likelihood.shape:
            ratios = values[parameter.key] / (_SHAPE_MIDDLE * parameter.start)
            yield np.sqrt(_SHAPE_INFORMATION * self._counts.sum()) / (1 + ratios)

    def _in_space(self, unit: Field | Surface, values: _Values) -> Array:
        """Return the (scale, point) variances of a component whose sill is 1."""
        distances = self._scales.distances[:, None]
        decay = unit.variogram.decay
        if decay is None or decay.correlation is None:
            return self._scales.variances(np.full(distances.shape, float(isinstance(unit.nodes, Everywhere))))

        for parameter in unit.nodes.geometry.parameters:
            if parameter.name == "vertical_scale":
                heights = unit.nodes.where.heights[str(unit.nodes.geometry.vertical)]
                distances = np.hypot(distances, values[parameter.key] * self._scales.rises(heights)[:, None])
        ranges = values[decay.key] if decay in self._space.ranges else _REACH / values[decay.key]
        exponent = 2.0 if decay.correlation.smooth else 1.0
        if decay.correlation.shaped:
            exponent = 2 * np.tanh(_EXPONENT_SLOPE * decay.smoothness_in(values))
        return self._scales.variances(np.exp(-_REACH * (distances / ranges) ** exponent))

    def _in_time(self, unit: Field | Surface, values: _Values) -> Array:
        """Return the (band, point) variances of a component whose sill is 1."""
        if isinstance(unit, Surface):
            squared_loading = 1.0 if unit.feature is None else self._feature_squares[unit.feature]
            return squared_loading * self._bands.of_constant()
        rho = values[unit.rho[0].key] if unit.rho else np.zeros(1)
        if not unit.initial_sills:
            return self._bands.of_autoregression(rho)
        initial_sill = np.mean([values[sill.key] for sill in unit.initial_sills], axis=0)
        return self._bands.of_autoregression(rho, initial_sill / values.get(unit.variogram.sill.key, 1.0))

    def _error(self, values: _Values) -> Array:
        """Return the (response, response, point) covariance of a typical value's error, on the model's scale."""
        likelihood = self._likelihood
        if likelihood.correlation:
            return _between_responses(likelihood.nuggets, likelihood.correlation, values)

        nuggets = [values[nugget.key] for nugget in likelihood.nuggets] or [np.zeros(1)]
        if likelihood.features:
            error = np.exp(self._feature_means[list(likelihood.features)] @ nuggets)
        else:
            error = np.mean(nuggets, axis=0)
        if likelihood.known is not None:
            error = error + self._feature_means[likelihood.known]

        # An error that is not normal counts as the inverse of the information that a value holds.
        shape = {parameter.name: values[parameter.key] for parameter in likelihood.shape}
        if issubclass(likelihood.family, Linked):
            trials = np.ones(1) if likelihood.trials is None else self._feature_means[[likelihood.trials]]
            family = likelihood.family(error, trials, **shape)
            typical = np.array([self._mean_response])
            _, information = family.derivatives(typical, family.roughly_linked(typical, trials))
            error = error + 1 / information
        elif "dof" in shape:
            error = error * (shape["dof"] + 3) / (shape["dof"] + 1)
        return error[None, None]

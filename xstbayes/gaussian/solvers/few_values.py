"""The solver for few values among many sites and steps: it factorises the values' own covariance."""

from collections.abc import Iterator
from functools import cached_property, reduce
from operator import iadd

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import backward, cholesky, forward, invert_lower, log_determinant
from xstbayes.gaussian.solvers.base import Products, Solver, draw_by_kriging
from xstbayes.gaussian.system import FieldTerm, GaussianSystem, LatentDraw


class FewValues(Solver):
    name = "values"
    with_diagonal = 2.5

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        return system.separable

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        count, columns = system.frame.count, size.columns + size.site_columns
        products = count**3 / 2.5 + 1.5 * count**2 * columns + count * columns**2 + size.steps**3
        passes = len(system.fields) * (8 * count**2 + 5 * size.steps**2) + 2 * count * columns
        solve = seconds(3 * count**2 + 2 * size.points * size.steps, 2 * size.points)
        return Cost(seconds(products, passes, 30), solve, 3 * count**2 + 2 * count * columns + 2 * size.steps**2)

    def __init__(self, system: GaussianSystem) -> None:
        self.system, frame = system, system.frame
        self._sites, self._steps = sites, steps = np.nonzero(frame.observed)
        responses = (field.process.colour_all(np.eye(sum(frame.lengths)), frame.lengths) for field in system.fields)
        covariance = reduce(iadd, map(self._among_values, system.fields, (each.T @ each for each in responses)))
        if system.error_covariance:
            places, (first, second) = np.zeros(frame.observed.shape, int), system.error_covariance.pairs
            places[sites, steps] = np.arange(len(sites))
            pair, step = np.nonzero(frame.observed[first] & frame.observed[second])
            covariance[places[first[pair], step], places[second[pair], step]] += system.error_covariance.covariances[
                pair
            ]
        covariance.flat[:: len(sites) + 1] += np.broadcast_to(system.nugget, frame.observed.shape)[sites, steps]
        self._lower = cholesky(covariance, overwrite=True)
        self.logdet = log_determinant(self._lower)

    def _among_values(self, field: FieldTerm, in_time: Array) -> Array:
        in_space = field.covariance.matrix
        # With one value at each site, the sites are the values already.
        if not np.array_equal(self._sites, np.arange(len(in_space))):
            in_space = in_space.take(self._sites, axis=1)[self._sites]
        if len(in_time) > 1:
            in_time = in_time.take(self._steps, axis=1).take(self._steps, axis=0)
        return in_time * in_space

    def solve(self, values: Array) -> Array:
        half = forward(self._lower, values[:, self._sites, self._steps].T)
        solved = np.zeros(values.shape)
        solved[:, self._sites, self._steps] = backward(self._lower, half).T
        return solved

    @cached_property
    def _half_inverse(self) -> Array:
        return invert_lower(self._lower).T

    def diagonal(self) -> Array:
        diagonal = np.zeros(self.system.frame.observed.shape)
        diagonal[self._sites, self._steps] = np.vecdot(self._half_inverse, self._half_inverse)
        return diagonal

    def step_blocks(self) -> Iterator[tuple[int, Array]]:
        for step in np.unique(self._steps).tolist():
            block, own = np.zeros((len(self.system.frame.observed),) * 2), self._steps == step
            block[np.ix_(self._sites[own], self._sites[own])] = self._half_inverse[own] @ self._half_inverse[own].T
            yield step, block

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        count, shape, rows = len(columns), columns.shape[1:], np.arange(len(self._sites))
        right = np.zeros((len(rows), count + len(loadings) * shape[0]))
        right[:, :count] = columns[:, self._sites, self._steps].T
        for number, loading in enumerate(loadings):
            own = np.broadcast_to(loading, shape)[self._sites, self._steps]
            right[rows, count + number * shape[0] + self._sites] = own
        half = forward(self._lower, right)
        products = half.T @ half
        return Products(products[:count, :count], products[count:, :count], products[count:, count:])

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        return draw_by_kriging(self, residuals, rng)

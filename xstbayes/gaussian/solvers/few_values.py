"""The solver for few values among many sites and steps: it writes V out, and factorises it as in plain kriging.

For two values at (s, t) and (s′, t′),

    V = Σ_fields in_space[s, s′] · in_time[t, t′] + the errors' covariance between s and s′, if t = t′

With `V = L Lᵀ`, a solve is two triangular solves, and the products of any columns A are those of `L⁻¹ A`. The cost is
cubic in the values, and the gaps cost nothing.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from operator import iadd

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import backward, cholesky, forward, invert_lower, log_determinant
from xstbayes.gaussian.solvers.base import Products, Solver, draw_by_kriging, split_products
from xstbayes.gaussian.system import ErrorCovariance, FieldTerm, GaussianSystem, LatentDraw


class FewValues(Solver):
    """The dense Cholesky factor of the covariance among the values."""

    name = "values"
    with_diagonal = 2.5

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        return system.separable

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        values = system.frame.count
        columns = size.columns + size.site_columns
        products = values**3 / 2.5 + 1.5 * values**2 * columns + values * columns**2 + size.steps**3
        passes = len(system.fields) * (8 * values**2 + 5 * size.steps**2) + 2 * values * columns
        return Cost(
            factorise=seconds(products, passes, calls=30),
            solve=seconds(3 * values**2 + 2 * size.points * size.steps, passes=2 * size.points),
            held=3 * values**2 + 2 * values * columns + 2 * size.steps**2,
        )

    def __init__(self, system: GaussianSystem) -> None:
        self.system = system
        observed = system.frame.observed
        #: The site and the step of each value.
        self._sites, self._steps = np.nonzero(observed)
        # Summing in place holds only two such matrices at a time.
        covariance = reduce(iadd, map(self._field_covariance, system.fields))
        if system.error_covariance:
            self._add_error_covariance(covariance, system.error_covariance)
        nuggets = np.broadcast_to(system.nugget, observed.shape)[self._sites, self._steps]
        covariance.flat[:: len(covariance) + 1] += nuggets
        self._lower = cholesky(covariance, overwrite=True)
        self.logdet = log_determinant(self._lower)

    def _field_covariance(self, field: FieldTerm) -> Array:
        """Return a field's (value, value) covariance."""
        lengths = self.system.frame.lengths
        impulse_responses = field.process.colour_all(np.eye(sum(lengths)), lengths)
        in_time = impulse_responses.T @ impulse_responses
        in_space = field.covariance.matrix
        # With one value at each site, the sites are the values already.
        if not np.array_equal(self._sites, np.arange(len(in_space))):
            in_space = in_space.take(self._sites, axis=1)[self._sites]
        if len(in_time) > 1:
            in_time = in_time.take(self._steps, axis=1).take(self._steps, axis=0)
        return in_time * in_space

    def _add_error_covariance(self, covariance: Array, errors: ErrorCovariance) -> None:
        """Add each pair of sites' covariance to a (value, value) matrix, at every step where both have a value."""
        observed = self.system.frame.observed
        value_at = np.zeros(observed.shape, int)
        value_at[self._sites, self._steps] = np.arange(len(self._sites))
        first_sites, second_sites = errors.pairs
        pairs, steps = np.nonzero(observed[first_sites] & observed[second_sites])
        rows = value_at[first_sites[pairs], steps]
        columns = value_at[second_sites[pairs], steps]
        covariance[rows, columns] += errors.covariances[pairs]

    def solve(self, values: Array) -> Array:
        half = forward(self._lower, values[:, self._sites, self._steps].T)
        solved = np.zeros(values.shape)
        solved[:, self._sites, self._steps] = backward(self._lower, half).T
        return solved

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        count, sites, steps = columns.shape
        rows = np.arange(len(self._sites))
        # This is [X, G], with a row for each value.
        right = np.zeros((len(rows), count + len(loadings) * sites))
        right[:, :count] = columns[:, self._sites, self._steps].T
        for number, loading in enumerate(loadings):
            at_values = np.broadcast_to(loading, (sites, steps))[self._sites, self._steps]
            right[rows, count + number * sites + self._sites] = at_values
        half = forward(self._lower, right)
        return split_products(half.T @ half, count)

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        return draw_by_kriging(self, residuals, rng)

    @cached_property
    def _inverse_root(self) -> Array:
        """L⁻ᵀ, which is a root of V⁻¹."""
        return invert_lower(self._lower).T

    def diagonal(self) -> Array:
        diagonal = np.zeros(self.system.frame.observed.shape)
        diagonal[self._sites, self._steps] = np.vecdot(self._inverse_root, self._inverse_root)
        return diagonal

    def step_blocks(self) -> Iterator[tuple[int, Array]]:
        site_count = len(self.system.frame.observed)
        for step in np.unique(self._steps).tolist():
            at_step = self._steps == step
            sites = self._sites[at_step]
            block = np.zeros((site_count, site_count))
            block[np.ix_(sites, sites)] = self._inverse_root[at_step] @ self._inverse_root[at_step].T
            yield step, block

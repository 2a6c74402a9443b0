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
from xstbayes.gaussian.solvers.base import ColumnsAtValues, Products, ValueSolver, kriging_draw_seconds, split_products
from xstbayes.gaussian.system import ErrorCovariance, FieldTerm, GaussianSystem


class FewValues(ValueSolver):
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
        used_steps = int(np.count_nonzero(np.diff(system.frame.first_values)))
        in_time = size.steps * used_steps
        products = values**3 / 2.5 + 1.5 * values**2 * columns + values * columns**2 + in_time * used_steps
        passes = len(system.fields) * (4 * values**2 + 10 * in_time) + 2 * values * columns
        solve = seconds(8 * values**2, passes=4 * size.points)
        return Cost(
            factorise=seconds(products, passes, calls=100),
            solve=solve,
            held=3 * values**2 + 2 * values * columns + 2 * in_time,
            draw=solve + kriging_draw_seconds(size),
        )

    def __init__(self, system: GaussianSystem) -> None:
        self.system = system
        self._sites, self._steps = system.frame.values
        # Summing in place holds only two such matrices at a time.
        covariance = reduce(iadd, map(self._field_covariance, system.fields))
        if system.error_covariance:
            self._add_error_covariance(covariance, system.error_covariance)
        covariance.flat[:: len(covariance) + 1] += system.frame.at_values(system.nugget)
        self._lower = cholesky(covariance, overwrite=True)
        self.logdet = log_determinant(self._lower)

    def _field_covariance(self, field: FieldTerm) -> Array:
        """Return a field's (value, value) covariance."""
        used_steps, step_of_value = np.unique(self._steps, return_inverse=True)
        in_time = field.autoregression.covariance_among(used_steps, self.system.frame.lengths)
        in_space = field.covariance.matrix
        # With one value at each site, the sites may be the values already.
        if np.array_equal(self._sites, np.arange(len(in_space))):
            covariance = np.empty(in_space.shape)
        else:
            covariance = in_space = in_space.take(self._sites, axis=1)[self._sites]
        for step, with_steps in zip(used_steps, in_time, strict=True):
            rows = self.system.frame.values_of(step)
            np.multiply(in_space[rows], with_steps[step_of_value], out=covariance[rows])
        return covariance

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

    def solve_values(self, right: Array) -> Array:
        return backward(self._lower, forward(self._lower, right))

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        right = ColumnsAtValues(self.system.frame, columns, loadings)
        half = forward(self._lower, right.rows(slice(None)))
        return split_products(half.T @ half, len(columns))

    @cached_property
    def _inverse_root(self) -> Array:
        """L⁻ᵀ, which is a root of V⁻¹."""
        return invert_lower(self._lower).T

    def diagonal(self) -> Array:
        return self.system.frame.at_points(np.vecdot(self._inverse_root, self._inverse_root))

    def step_blocks(self) -> Iterator[tuple[slice, Array]]:
        for step in np.unique(self._steps).tolist():
            values = self.system.frame.values_of(step)
            # The root is an upper triangle, so the earlier columns are zeros.
            rows = self._inverse_root[values, values.start :]
            yield values, rows @ rows.T

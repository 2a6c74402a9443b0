"""The solver for few values among many sites and steps: it factorises the values' own covariance."""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import backward, cholesky, forward, log_determinant
from xstbayes.gaussian.process import Autoregression
from xstbayes.gaussian.solvers.base import Factor, Products, draw_by_kriging
from xstbayes.gaussian.system import Latent, System


class Values(Factor):
    def __init__(self, system: System) -> None:
        self.system, frame, process = system, system.frame, system.field.process
        assert isinstance(process, Autoregression)
        self._sites, self._steps = sites, steps = np.nonzero(frame.observed)
        responses = process.colour_all(np.eye(sum(frame.lengths)), frame.lengths)
        self._in_time = responses.T @ responses
        covariance = self._in_time.take(steps, axis=1).take(steps, axis=0)
        in_space = system.field.covariance.matrix
        # With one value at each site, the sites are the values already.
        covariance *= (
            in_space if np.array_equal(sites, np.arange(len(in_space))) else in_space.take(sites, axis=1)[sites]
        )
        covariance.flat[:: len(sites) + 1] += np.broadcast_to(system.nugget, frame.observed.shape)[sites, steps]
        self._lower = cholesky(covariance, overwrite=True)
        self.logdet = log_determinant(self._lower)

    def solve(self, values: Array) -> Array:
        half, solved = forward(self._lower, values[:, self._sites, self._steps].T), np.zeros(values.shape)
        solved[:, self._sites, self._steps] = backward(self._lower, half).T
        return solved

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

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[Latent]:
        return draw_by_kriging(self, residuals, rng, self._in_time)

"""The spectral solver: complete data and one nugget.

The field's root B is rotated so that BᵀB is diagonal. Each of its coordinates is then a series of its
own, with a banded precision `Q + λ / nugget`.
"""

import numpy as np
from scipy.linalg import lapack

from xstbayes._types import Array
from xstbayes.gaussian.factor import Factor, LowRank, Products, inner, noise_products, site_sums
from xstbayes.gaussian.linalg import check
from xstbayes.gaussian.process import Autoregression
from xstbayes.gaussian.system import Latent, System


class _Series:
    """The factors of `Q + shift` for each shift, laid end to end as one banded matrix."""

    def __init__(self, bands: Array, shifts: Array) -> None:
        self.order = len(bands) - 1
        diagonal = (bands[0] + shifts[:, None]).ravel()
        if self.order == 0 or diagonal.size == 1:
            self.order, self._diagonal = 0, diagonal
        elif self.order == 1:
            self._diagonal, self._below, info = lapack.dpttrf(diagonal, np.tile(bands[1], len(shifts))[:-1])
            check(info)
        else:
            stacked = np.tile(bands, len(shifts))
            stacked[0] = diagonal
            self._lower, info = lapack.dpbtrf(stacked, lower=1)
            check(info)
            self._diagonal = self._lower[0] ** 2
        self.logdet = float(np.log(self._diagonal).sum())

    def solve(self, values: Array) -> Array:
        """Solve for (column, series, step) values."""
        right = values.reshape(len(values), -1)
        if self.order == 0:
            solved = right / self._diagonal
        elif self.order == 1:
            solved = lapack.dpttrs(self._diagonal, self._below, right.T)[0].T
        else:
            solved = lapack.dpbtrs(self._lower, right.T, lower=1)[0].T
        return solved.reshape(values.shape)

    def perturbation(self, rng: np.random.Generator) -> Array:
        """Draw a flat vector whose covariance is the matrix itself."""
        white = rng.standard_normal(len(self._diagonal))
        scaled = white * np.sqrt(self._diagonal)
        if self.order == 1:
            scaled[1:] += self._below * scaled[:-1]
        elif self.order > 1:
            for lag in range(1, self.order + 1):
                scaled[lag:] += self._lower[lag, :-lag] * white[:-lag]
        return scaled


class Spectral(Factor):
    def __init__(self, system: System) -> None:
        self.system = system
        process, root = system.field.process, system.field.covariance.root
        assert isinstance(process, Autoregression) and system.frame.complete
        self._nugget = nugget = system.nugget.item()
        norms, self._rotation = np.linalg.eigh(root.T @ root)
        self._norms = np.maximum(norms, 0.0)
        self._basis = root @ self._rotation
        bands, prior = process.precision(system.frame.lengths)
        self._series = _Series(bands, self._norms / nugget)
        self.logdet = self._series.logdet - len(norms) * prior + system.noise_logdet

    def solve(self, values: Array) -> Array:
        explained = self._basis @ self._series.solve(self._basis.T @ values / self._nugget)
        np.subtract(values, explained, out=explained)
        explained /= self._nugget
        return explained

    def _project(self, columns: Array) -> Array:
        """Return `Bᵀ columns / nugget`. A column that is the same at every site needs no matrix product."""
        regression, scaled = self.system.regression, self._basis.T / self._nugget
        uniform = np.zeros(len(columns), dtype=bool)
        uniform[len(columns) - 1 - len(regression.columns) : -1] = regression.uniform
        projected = np.empty((len(columns), len(scaled), columns.shape[2]))
        for column, same, out in zip(columns, uniform, projected, strict=True):
            if same:
                np.multiply(scaled.sum(axis=1)[:, None], column[0], out=out)
            else:
                np.matmul(scaled, column, out=out)
        return projected

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        nugget, basis, count = self._nugget, self._basis, len(columns)
        (sites, rank), projected = basis.shape, self._project(columns)
        plain = inner(columns, columns) / nugget
        if any(len(loading) > 1 for loading in loadings):
            solved = self._series.solve(projected)
            gx = site_sums(columns - basis @ solved, loadings) / nugget
            stacked = np.concatenate([basis[:, :, None] * loading[:, None, :] for loading in loadings])
            gg = noise_products(self.system.weights, loadings) - inner(stacked, self._series.solve(stacked)) / nugget**2
            return Products(plain - inner(projected, solved), gx, gg)
        if not loadings:
            return Products(
                plain - inner(projected, self._series.solve(projected)), np.zeros((0, count)), np.zeros((0, 0))
            )
        # Loadings that are the same at every site keep the rotation, so their products are diagonal in it.
        series = np.concatenate(loadings)
        stacked = np.concatenate([projected, np.repeat(series[:, None] / nugget, rank, axis=1)])
        each = stacked.swapaxes(0, 1) @ self._series.solve(stacked).transpose(1, 2, 0)
        xx, dips, levels = (
            plain - each[:, :count, :count].sum(axis=0),
            each[:, count:, count:],
            series @ series.T / nugget,
        )
        gx = site_sums(columns, loadings) / nugget - np.concatenate(basis @ each[:, count:, :count].swapaxes(0, 1))
        if len(series) == 1 and 3 * rank <= sites:
            return Products(xx, gx, LowRank(levels.item(), basis, dips.ravel(), self._norms))
        terms = range(len(series))
        blocks = [[levels[i, j] * np.eye(sites) - basis * dips[:, i, j] @ basis.T for j in terms] for i in terms]
        return Products(xx, gx, np.block(blocks))

    def draw(self, residual: Array, rng: np.random.Generator) -> Latent:
        right = self._basis.T @ residual / self._nugget
        right += self._series.perturbation(rng).reshape(right.shape)
        rotated = self._series.solve(right[None])[0]
        field = self.system.field.covariance.lift(
            self._rotation @ rotated, lambda rows: self.system.field_prior(rows, rng)
        )
        return Latent(field, [], [], self._basis @ rotated)

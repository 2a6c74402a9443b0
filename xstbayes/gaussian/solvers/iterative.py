"""The solver for many sites with many gaps. As in `gaps`, it needs K_gg, but it only multiplies by it.

Solves are by conjugate gradients. The log determinant is estimated, from the Lanczos quadrature of a few random
probes (Ubaru, Chen and Saad 2017). The same probes make it a smooth function of the hyperparameters, and fresh
ones correct it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import cholesky, forward
from xstbayes.gaussian.solvers.base import LowRank, Products, Solver, inner
from xstbayes.gaussian.solvers.series import Series
from xstbayes.gaussian.solvers.site_terms import SiteEffects, evidence, site_effects
from xstbayes.gaussian.solvers.spectral import Spectral
from xstbayes.gaussian.system import Frame, GaussianSystem, LatentDraw

# A likelihood takes as many probes as have this many values in all. They then cost little beside its other work.
_PROBE_VALUES, _FEWEST_PROBES, _MOST_PROBES = 300_000, 2, 6
# Conjugate gradients stop at a squared error, in units of the gaps' own variance. For a probe that bounds the error of
# the log determinant. For a draw it is for each gap, and means a hundredth of a standard deviation.
_PROBE_ERROR, _DRAW_ERROR = 0.1, 1e-4
# A column has no such unit, so it stops at this share of the squared error that it began with.
_COLUMN_SHARE = 2e-9
# The steps that conjugate gradients usually take, and those after which they have failed.
_USUAL_STEPS, _MOST_STEPS = 10, 2000
# K is a difference from I / nugget. Single precision, which is twice as fast, will do if it keeps this share of that.
_LEAST_SHARE_IN_SINGLE = 0.1
# A random walk's precision has the eigenvalue 0, in place of which the preconditioner takes this.
_LEAST_EIGENVALUE = 1e-3
_LEAST_SILL = 1e-12  # as a share of the nugget: less is rounding


class _OwnSeries:
    """The preconditioner: each site as an autoregression with noise, matched to its own block of K."""

    def __init__(self, system: GaussianSystem, complete: Spectral) -> None:
        process, frame, nugget = complete.field.autoregression, system.frame, system.nugget.item()
        self._process, self._frame = process, frame
        # Where Q has the eigenvalue q, the site's variance given the others is matched by sill / q + noise.
        high = 2 * (1 + process.rho @ process.rho)
        low = 1 / (2 / high + 2 / ((1 - process.rho.sum()) ** 2 + _LEAST_EIGENVALUE))
        squares = complete.basis**2
        slow, fast = (nugget / (1 - squares @ (1 / (nugget * q + squares.sum(axis=0)))) for q in (low, high))
        self._sill = np.maximum((slow - fast) / (1 / low - 1 / high), _LEAST_SILL * nugget)
        self._noise = fast - self._sill / high
        self.least_share = float(np.median(nugget / fast))
        bands, ratios = process.precision(frame.lengths)[0], (self._sill / self._noise)[:, None]
        self._given_data, self._given_all = Series(bands, ratios * frame.observed), Series(bands, ratios)
        self.logdet = self._given_data.logdet - self._given_all.logdet - np.log(self._noise)[frame.gaps[0]].sum()

    def solve(self, values: Array) -> Array:
        """Apply the inverse, which is the gaps' covariance given their own site's data, to (gap, column) values."""
        (sites, steps), shape = self._frame.gaps, self._frame.observed.shape
        spread = np.zeros((shape[1], values.shape[1], shape[0]), values.dtype)
        spread[steps, :, sites] = values
        field = self._given_data.solve_by_step(spread)[steps, :, sites]
        return (self._sill[sites, None] * field + self._noise[sites, None] * values).astype(values.dtype)

    def errors_of_means(self) -> Array:
        """Return the variance that its gaps add to the estimate of each site's mean."""
        informations = []
        for seen, series in ((self._frame.observed, self._given_data), (self._frame.filled.observed, self._given_all)):
            smoothed = series.solve(1.0 * seen[None])[0] * (self._sill / self._noise)[:, None]
            informations.append(((1 - smoothed) * seen).sum(axis=1) / self._noise)
        return np.maximum(1 / informations[0] - 1 / informations[1], 0.0)

    def colour(self, white: Array) -> Array:
        """Return (gap, probe) values that have the preconditioner as covariance, from (2, probe, site, step) noise."""
        frame, sill, noise = self._frame, self._sill[:, None], self._noise[:, None]
        field = self._process.colour_all(white[0].reshape(-1, white.shape[3]), frame.lengths).reshape(white[0].shape)
        data = np.sqrt(sill) * field + np.sqrt(noise) * white[1]
        return ((data - sill / noise * self._given_all.solve(data)) / noise)[:, *frame.gaps].T


def conjugate_gradients(
    multiply: Callable[[Array], Array], precondition: Callable[[Array], Array], right: Array, error: float | None
) -> tuple[Array, Array]:
    """Solve for each column of `right`, to within a squared `error`, or else as a column must be.

    Also return the quadrature of `bᵀ log(A) b` for each, where A and b are the preconditioned matrix and column.
    """
    solution, residual = np.zeros(right.shape), right.copy()
    direction = precondition(residual)
    first = size = _dots(residual, direction)
    limit = error or _COLUMN_SHARE * first
    history: list[Any] = []
    while (moving := size > limit).any():
        if len(history) == _MOST_STEPS:
            raise np.linalg.LinAlgError("conjugate gradients did not converge")
        own = np.ascontiguousarray(direction[:, moving])
        product = multiply(own)
        length, turn = np.full((2, len(size)), np.nan)
        length[moving] = size[moving] / _dots(own, product)
        solution[:, moving] += length[moving] * own
        residual[:, moving] -= length[moving].astype(own.dtype) * product
        pulled = precondition(residual[:, moving])
        turn[moving] = _dots(residual[:, moving], pulled) / size[moving]
        direction[:, moving] = pulled + turn[moving].astype(own.dtype) * own
        size = np.where(moving, size * turn, size)
        history.append((length, turn))
    columns: Array = np.reshape(history, (-1, 2, len(size))).T
    return solution, first * np.array([_mean_log(*each[:, ~np.isnan(each[0])]) for each in columns])


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("gk,gk->k", left, right, dtype=float)


def _mean_log(lengths: Array, turns: Array) -> float:
    """Return the Gauss quadrature of the logarithm, from the Lanczos matrix that the steps imply."""
    if not len(lengths):
        return 0.0
    diagonal = 1 / lengths + np.append(0.0, turns[:-1] / lengths[:-1])
    values, vectors = eigh_tridiagonal(diagonal, np.sqrt(abs(turns[:-1])) / lengths[:-1])
    return float(vectors[0] ** 2 @ np.log(values))


class _GapSystem:
    """K_gg for the complete data's covariance, with or without its site terms."""

    def __init__(self, frame: Frame, spectral: Spectral, own: _OwnSeries, sites: SiteEffects | None = None) -> None:
        self._frame, self._spectral, self._own, self._sites = frame, spectral, own, sites
        self._dtype = np.float32 if own.least_share > _LEAST_SHARE_IN_SINGLE else np.float64
        self._basis = spectral.weighted.astype(self._dtype)
        if sites:
            self._response = np.ascontiguousarray(spectral.responses([np.ones((1, sum(frame.lengths)))])[0].T)
            self._response = self._response.astype(self._dtype)

    def _multiply(self, values: Array) -> Array:
        """Return K_gg values, for (gap, column) values, in two large matrix products."""
        (sites, steps), (count, length) = self._frame.gaps, self._frame.observed.shape
        basis, nugget, columns = self._basis, self._spectral.system.nugget.item(), values.shape[1]
        spread = np.zeros((length, columns, count), values.dtype)
        spread[steps, :, sites] = values
        rotated = self._spectral.series.solve_by_step((spread.reshape(-1, count) @ basis).reshape(length, columns, -1))
        if self._sites:
            sums = spread.sum(axis=0) / nugget - rotated.sum(axis=0) @ basis.T
            effects = self._sites.mean(sums.T.astype(float)).astype(values.dtype)
            rotated -= self._response[:, None] * (effects.T @ basis)
            values = values - effects[sites]
        np.matmul(rotated.reshape(length * columns, -1), basis.T, out=spread.reshape(-1, count))
        return values / nugget - spread[steps, :, sites]

    def iterate(self, right: Array, error: float | None) -> tuple[Array, Array]:
        return conjugate_gradients(self._multiply, self._own.solve, np.ascontiguousarray(right, self._dtype), error)

    def solve_complete(self, values: Array) -> tuple[Array, Array]:
        """Return K values, and the site effect's (site, column) mean given them."""
        solved = self._spectral.solve(values)
        if not self._sites:
            return solved, np.zeros((0, len(values)))
        effects = self._sites.mean(solved.sum(axis=2).T)
        return self._spectral.solve(values - effects.T[:, :, None]), effects

    def fill(self, values: Array, error: float | None = None) -> Array:
        """Return the values with their gaps at their conditional means."""
        gaps, filled = self._frame.gaps, values * self._frame.observed
        filled[:, *gaps] = -self.iterate(self.solve_complete(filled)[0][:, *gaps].T, error)[0].T
        return filled


def _probe_count(points: int) -> int:
    """Return how many probes suit this many sites × steps."""
    return int(np.clip(_PROBE_VALUES // points, _FEWEST_PROBES, _MOST_PROBES))


def _with_errors(products: Array | LowRank, errors: Array) -> Array | LowRank:
    """Return `(products⁻¹ + diag(errors))⁻¹`. A low rank is kept by taking the errors as all equal."""
    if isinstance(products, LowRank):
        along = products.level - products.dips * products.norms
        level = products.level / (1 + products.level * errors.mean())
        shrink = (1 + products.level * errors.mean()) * (1 + along * errors.mean())
        return replace(products, level=level, dips=products.dips / shrink)
    root = np.sqrt(errors)
    half = forward(cholesky(root[:, None] * products * root + np.eye(len(root))), root[:, None] * products)
    return products - half.T @ half


class Iterative(Solver):
    """A column for each site would cost a solve for each, so the site effect joins the complete data's covariance.

    Its products then give the likelihood at the system's own site effect, and its mean. For other values of its
    parameters they are approximate: the gaps' share of each site's error is taken to be independent of the others'.
    """

    name = "iterative"
    exact = False

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        plain = [term for term in system.site_terms if term.uniform and (term.loading == 1).all()]
        only_a_site_effect = len(system.site_terms) == len(plain) <= 1
        return (
            only_a_site_effect
            and system.nugget.size == 1
            and not system.frame.complete
            and Spectral.takes(system.filled())
        )

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        complete, probes = Spectral.cost(system, size), _probe_count(size.points)
        gaps = size.points - system.frame.count
        # Most of it is in single precision.
        step = seconds(2 * size.points * size.rank, 4 * size.points + 30 * gaps)
        solve = _USUAL_STEPS * step + 4 * complete.solve
        factorise = complete.factorise + (size.columns + probes) * solve + seconds(calls=10 * _USUAL_STEPS * size.steps)
        return Cost(factorise, solve, complete.held + 10 * size.points * probes, complete.low_rank)

    def __init__(self, system: GaussianSystem) -> None:
        self.system, self._spectral, frame = system, Spectral(system.filled()), system.frame
        own, sites = _OwnSeries(system, self._spectral), None
        self._gg: Array | LowRank = np.zeros((0, 0))
        self._own, self._known_logdet = own, self._spectral.logdet + float(own.logdet)
        if system.site_terms:
            loadings = [system.site_terms[0].loading]
            complete = self._spectral.site_products(loadings, self._spectral.responses(loadings))
            self._gg = _with_errors(complete, own.errors_of_means())
            sites = site_effects(system.site_terms, evidence(complete))
            self._known_logdet += sites.logdet - site_effects(system.site_terms, evidence(self._gg)).logdet
        self._plain, self._whole = (_GapSystem(frame, self._spectral, own, each) for each in (None, sites))
        self.logdet = float(self.fresh_logdets(_probe_count(frame.observed.size), [0]).mean())

    def fresh_logdets(self, count: int, seed: list[int]) -> Array:
        rng = np.random.default_rng(seed)
        batches = (self.probes(min(count - done, _MOST_PROBES), rng) for done in range(0, count, _MOST_PROBES))
        quadratures = [self._whole.iterate(self._own.colour(white), _PROBE_ERROR)[1] for white in batches]
        return self._known_logdet + np.concatenate(quadratures)

    def probes(self, count: int, rng: np.random.Generator) -> Array:
        """Return (2, probe, site, step) values whose mean square, over the probes, is the identity on average."""
        shape = (2, count, *self.system.frame.observed.shape)
        return 2.0 * rng.integers(2, size=shape, dtype=np.int8) - 1

    def solve(self, values: Array) -> Array:
        return self._spectral.solve(self._plain.fill(values)) * self.system.frame.observed

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        # The filled values minimise these products, so their errors only count squared.
        filled = self._whole.fill(columns)
        solved, effects = self._whole.solve_complete(filled)
        if not loadings:
            return Products(inner(filled, solved), effects, self._gg)
        gx = solved.sum(axis=2).T + self._gg @ effects
        return Products(inner(filled, solved) + effects.T @ gx, gx, self._gg)

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        system, basis = self.system, self._spectral.basis
        prior = self._spectral.field.prior(system.frame, rng)
        simulated = np.stack([basis @ prior(basis.shape[1]) for _ in residuals])
        simulated += system.draw_noise(simulated.shape, rng)
        simulated += self._plain.fill(residuals - simulated, _DRAW_ERROR * len(system.frame.gaps[0]))
        return self._spectral.draw(simulated, rng)

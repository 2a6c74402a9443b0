"""The solver for many sites with many gaps. As in `gaps`, it needs K_gg, but it only multiplies by it.

K is the inverse covariance of the complete data, which `Spectral` applies, and g are the gaps. As there,

    log |V| = log |K_gg| − log |K|
    V⁻¹ y = K ỹ, where ỹ is y with its gaps at their conditional means, `−K_gg⁻¹ K_g· y`

Solves with K_gg are by conjugate gradients, with a preconditioner P that treats each site as a series by itself. The
log determinant is split into that of P, which is exact, and a small remainder that is estimated:

    log |K_gg| = log |P| + E[wᵀ log(P^−½ K_gg P^−½) w]

The mean is over a few random *probes* w, whose covariance is the identity. Conjugate gradients give each probe's term
as they go, by Lanczos quadrature (Ubaru, Chen and Saad 2017). The same probes make the estimate a smooth function of
the hyperparameters, and fresh ones correct it.

The file has the preconditioner, then conjugate gradients, then the products with K_gg, and last the solver.
"""

from collections.abc import Callable
from dataclasses import replace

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
_PROBE_VALUES = 300_000
# However large the data, it averages at least this many probes.
_FEWEST_PROBES = 2
# It takes at most this many, which is also as many as are ever held at once.
_MOST_PROBES = 6
# Conjugate gradients stop at a squared error, in units of the gaps' variance. For a probe this one bounds the error of
# the log determinant.
_PROBE_ERROR = 0.1
# For a draw the squared error is for each gap, and this one means a hundredth of a standard deviation.
_DRAW_ERROR = 1e-4
# A column has no such unit, so it stops at this share of the squared error that it began with.
_COLUMN_SHARE = 2e-9
# In counting the cost, conjugate gradients are taken to need this many iterations.
_USUAL_ITERATIONS = 10
# After this many iterations they have failed.
_MOST_ITERATIONS = 2000
# K is a difference from I / nugget. Single precision, which is twice as fast, will do if it keeps this share of that.
_LEAST_SHARE_IN_SINGLE = 0.1
# A random walk's precision has the eigenvalue 0, in place of which the preconditioner takes this.
_LEAST_EIGENVALUE = 1e-3
# The preconditioner's sill is at least this share of the nugget, since less is rounding.
_LEAST_SILL = 1e-12


class _SitePreconditioner:
    """P: each site as an autoregression with noise, matched to that site's block of K.

    A site's series gets the covariance `A = sill · Q⁻¹ + noise · I`, with a sill and a noise for each site, and P is
    the gaps' block of A⁻¹. Along an eigenvector of Q with the eigenvalue q, and with the nugget τ² and the basis B, the
    site's true variance given the other sites is

        τ² / (1 − Σ_k B_sk² / (τ² q + |B_k|²))

    `sill / q + noise` is made to equal that at two eigenvalues: one for slow changes in time, and one for fast.
    """

    def __init__(self, system: GaussianSystem, complete: Spectral) -> None:
        self._process = complete.field.autoregression
        self._frame = system.frame
        nugget = system.nugget.item()
        rho = self._process.rho
        # Q's eigenvalues are about 1 + Σ ρ² on average, and (1 − Σ ρ)² for a constant series.
        fast_eigenvalue = 2 * (1 + rho @ rho)
        slow_eigenvalue = 1 / (2 / fast_eigenvalue + 2 / ((1 - rho.sum()) ** 2 + _LEAST_EIGENVALUE))

        squares = complete.basis**2

        def variance_given_others(eigenvalue: float) -> Array:
            return nugget / (1 - squares @ (1 / (nugget * eigenvalue + squares.sum(axis=0))))

        slow_variance = variance_given_others(slow_eigenvalue)
        fast_variance = variance_given_others(fast_eigenvalue)
        sill = (slow_variance - fast_variance) / (1 / slow_eigenvalue - 1 / fast_eigenvalue)
        self._sill = np.maximum(sill, _LEAST_SILL * nugget)
        self._noise = fast_variance - self._sill / fast_eigenvalue
        #: The share of I / nugget that K keeps at a typical site, for fast changes.
        self.kept_share = float(np.median(nugget / fast_variance))

        # These are the precisions of each site's autoregression, given its values and given complete data.
        bands, _ = self._process.precision(self._frame.lengths)
        signal_to_noise = (self._sill / self._noise)[:, None]
        self._given_values = Series(bands, signal_to_noise * self._frame.observed)
        self._given_complete = Series(bands, signal_to_noise)
        gap_sites, _ = self._frame.gaps
        #: log |P|, which is log |A| at the values less log |A| at all the points.
        self.logdet = self._given_values.logdet - self._given_complete.logdet - np.log(self._noise)[gap_sites].sum()

    def solve(self, values: Array) -> Array:
        """Apply P⁻¹, which is the gaps' covariance given their site's values, to (gap, column) values."""
        sites, steps = self._frame.gaps
        site_count, step_count = self._frame.observed.shape
        at_points = np.zeros((step_count, values.shape[1], site_count), values.dtype)
        at_points[steps, :, sites] = values
        field = self._given_values.solve_by_step(at_points)[steps, :, sites]
        return (self._sill[sites, None] * field + self._noise[sites, None] * values).astype(values.dtype)

    def colour(self, white: Array) -> Array:
        """Return (gap, probe) values that have the covariance P, from (2, probe, site, step) white noise.

        They are `A⁻¹ data` at the gaps, for data that have the covariance A.
        """
        sill = self._sill[:, None]
        noise = self._noise[:, None]
        innovations, errors = white
        series = innovations.reshape(-1, innovations.shape[2])
        field = self._process.colour_all(series, self._frame.lengths).reshape(innovations.shape)
        data = np.sqrt(sill) * field + np.sqrt(noise) * errors
        solved = (data - sill / noise * self._given_complete.solve(data)) / noise
        return solved[:, *self._frame.gaps].T

    def _information_on_mean(self, observed: Array, given_observed: Series) -> Array:
        """Return each site's `1ᵀ A⁻¹ 1` among the observed points, the precision of the estimate of its mean."""
        smoothed = given_observed.solve(1.0 * observed[None])[0] * (self._sill / self._noise)[:, None]
        return ((1 - smoothed) * observed).sum(axis=1) / self._noise

    def errors_of_means(self) -> Array:
        """Return the variance that its gaps add to the estimate of each site's mean."""
        with_gaps = self._information_on_mean(self._frame.observed, self._given_values)
        without_gaps = self._information_on_mean(self._frame.filled.observed, self._given_complete)
        return np.maximum(1 / with_gaps - 1 / without_gaps, 0.0)


def conjugate_gradients(
    multiply: Callable[[Array], Array], precondition: Callable[[Array], Array], right: Array, error: float | None
) -> tuple[Array, Array]:
    """Solve `K_gg x = b` for each column b of `right`, to within a squared `error`, or else to `_COLUMN_SHARE`.

    With r the residual, d the direction and `e = rᵀ P⁻¹ r` the squared error, an iteration is

        α = e / dᵀ K_gg d      x ← x + α d        r ← r − α K_gg d      β = new e / e        d ← P⁻¹ r + β d

    where α is the `step_size` and β the `momentum`. Each column stops as soon as it has converged.

    Return the solutions, and each column's quadrature of `wᵀ log(P^−½ K_gg P^−½) w`, where `w = P^−½ b`.
    """
    column_count = right.shape[1]
    solution = np.zeros(right.shape)
    residual = right.copy()
    direction = precondition(residual)
    first_squared_error = _column_dots(residual, direction)
    squared_error = first_squared_error
    limit = error or _COLUMN_SHARE * first_squared_error

    step_sizes: list[Array] = []
    momenta: list[Array] = []
    # Written so, an error that is NaN has not converged.
    while (active := ~(squared_error <= limit)).any():
        if len(step_sizes) == _MOST_ITERATIONS:
            raise np.linalg.LinAlgError("conjugate gradients did not converge")
        active_direction = np.ascontiguousarray(direction[:, active])
        dtype = active_direction.dtype
        product = multiply(active_direction)

        step_size = np.full(column_count, np.nan)
        step_size[active] = squared_error[active] / _column_dots(active_direction, product)
        solution[:, active] += step_size[active] * active_direction
        residual[:, active] -= step_size[active].astype(dtype) * product

        preconditioned = precondition(residual[:, active])
        momentum = np.full(column_count, np.nan)
        momentum[active] = _column_dots(residual[:, active], preconditioned) / squared_error[active]
        direction[:, active] = preconditioned + momentum[active].astype(dtype) * active_direction
        squared_error = np.where(active, squared_error * momentum, squared_error)
        step_sizes.append(step_size)
        momenta.append(momentum)

    step_sizes_by_column = np.reshape(step_sizes, (-1, column_count)).T
    momenta_by_column = np.reshape(momenta, (-1, column_count)).T
    mean_logs = list(map(_mean_log_eigenvalue, step_sizes_by_column, momenta_by_column))
    return solution, first_squared_error * np.array(mean_logs)


def _column_dots(left: Array, right: Array) -> Array:
    """Return the inner product of each column with its partner, summed in double precision."""
    return np.einsum("gk,gk->k", left, right, dtype=float)


def _mean_log_eigenvalue(step_sizes: Array, momenta: Array) -> float:
    """Return `log(T)[0, 0]`, the Gauss quadrature of the logarithm, given a column's α and β, or NaN once it stopped.

    The Lanczos matrix T is tridiagonal, with `T[j, j] = 1 / α_j + β_{j−1} / α_{j−1}` and `T[j, j + 1] = √β_j / α_j`.
    """
    was_active = ~np.isnan(step_sizes)
    step_sizes = step_sizes[was_active]
    momenta = momenta[was_active]
    if not len(step_sizes):
        return 0.0
    diagonal = 1 / step_sizes + np.append(0.0, momenta[:-1] / step_sizes[:-1])
    off_diagonal = np.sqrt(abs(momenta[:-1])) / step_sizes[:-1]
    eigenvalues, eigenvectors = eigh_tridiagonal(diagonal, off_diagonal)
    return float(eigenvectors[0] ** 2 @ np.log(eigenvalues))


class _GapPrecision:
    """K_gg, for the complete data's covariance without a site effect, or with one if `sites` is given.

    With the nugget τ², the weighted basis `B̃ = B / τ²` and no site effect, `K y = y / τ² − B̃ (Q + λ)⁻¹ B̃ᵀ y`. With one,
    the site effect's mean given y is first taken off y.
    """

    def __init__(
        self, frame: Frame, complete: Spectral, preconditioner: _SitePreconditioner, sites: SiteEffects | None = None
    ) -> None:
        self._frame = frame
        self._complete = complete
        self._preconditioner = preconditioner
        self._sites = sites
        self._dtype = np.float32 if preconditioner.kept_share > _LEAST_SHARE_IN_SINGLE else np.float64
        self._weighted_basis = complete.weighted_basis.astype(self._dtype)
        if sites:
            (smoothed,) = complete.smoothed_loadings([np.ones((1, sum(frame.lengths)))])
            #: `(Q + λ)⁻¹` times a constant series, as (step, rank).
            self._smoothed_constant = np.ascontiguousarray(smoothed.T).astype(self._dtype)

    def _multiply(self, values: Array) -> Array:
        """Return `K_gg values`, for (gap, column) values, in two large matrix products."""
        sites, steps = self._frame.gaps
        site_count, step_count = self._frame.observed.shape
        column_count = values.shape[1]
        basis = self._weighted_basis
        nugget = self._complete.system.nugget.item()

        at_points = np.zeros((step_count, column_count, site_count), values.dtype)
        at_points[steps, :, sites] = values
        projected = (at_points.reshape(-1, site_count) @ basis).reshape(step_count, column_count, -1)
        coordinates = self._complete.series.solve_by_step(projected)
        if self._sites:
            sums = at_points.sum(axis=0) / nugget - coordinates.sum(axis=0) @ basis.T
            site_effect = self._sites.mean(sums.T.astype(float)).astype(values.dtype)
            coordinates -= self._smoothed_constant[:, None] * (site_effect.T @ basis)
            values = values - site_effect[sites]
        # The values at the points are no longer needed, so their buffer takes the weighted field.
        np.matmul(coordinates.reshape(step_count * column_count, -1), basis.T, out=at_points.reshape(-1, site_count))
        return values / nugget - at_points[steps, :, sites]

    def iterate(self, right: Array, error: float | None) -> tuple[Array, Array]:
        """Return what `conjugate_gradients` gives for (gap, column) values: `K_gg⁻¹ right`, and the quadratures."""
        right = np.ascontiguousarray(right, self._dtype)
        return conjugate_gradients(self._multiply, self._preconditioner.solve, right, error)

    def solve_complete(self, values: Array) -> tuple[Array, Array]:
        """Return `K values` for (column, site, step) values, and the site effect's (site, column) mean given them."""
        solved = self._complete.solve(values)
        if not self._sites:
            return solved, np.zeros((0, len(values)))
        site_effect = self._sites.mean(solved.sum(axis=2).T)
        return self._complete.solve(values - site_effect.T[:, :, None]), site_effect

    def fill(self, values: Array, error: float | None = None) -> Array:
        """Return (column, site, step) values with their gaps at their conditional means."""
        gaps = self._frame.gaps
        filled = values * self._frame.observed
        at_gaps = self.solve_complete(filled)[0][:, *gaps].T
        negated_means, _ = self.iterate(at_gaps, error)
        filled[:, *gaps] = -negated_means.T
        return filled


def _probe_count(points: int) -> int:
    """Return how many probes suit this many sites × steps."""
    return int(np.clip(_PROBE_VALUES // points, _FEWEST_PROBES, _MOST_PROBES))


def _with_errors(products: Array | LowRank, errors: Array) -> Array | LowRank:
    """Return `(products⁻¹ + diag(errors))⁻¹`. A low rank is kept by taking the errors as all equal."""
    if isinstance(products, LowRank):
        # Each eigenvalue m becomes m / (1 + m · error).
        error = errors.mean()
        along_basis = products.level - products.dips * products.norms
        level_divisor = 1 + products.level * error
        dips_divisor = level_divisor * (1 + along_basis * error)
        return replace(products, level=products.level / level_divisor, dips=products.dips / dips_divisor)
    # Woodbury's identity needs no inverse of the products, and allows errors of 0.
    sds = np.sqrt(errors)
    half = forward(cholesky(sds[:, None] * products * sds + np.eye(len(sds))), sds[:, None] * products)
    return products - half.T @ half


class Iterative(Solver):
    """The spectral factorisation of the complete data, and conjugate gradients for the gaps.

    A column of G for each site would cost a solve for each, so the site effect joins the complete data's covariance.
    So with a site effect, `logdet` and the products are not those of V. They are adjusted so that `Conditional`, on
    integrating the site effect out, gets back the right likelihood and the right mean at the system's Σ.

    For another Σ they are approximate, because in
    `M = Gᵀ V⁻¹ G` the gaps' share of each site's error is taken to be independent of the others'.
    """

    name = "iterative"
    exact = False

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        site_terms = system.site_terms
        loadings_are_1 = all(term.uniform and (term.loading == 1).all() for term in site_terms)
        at_most_a_site_effect = len(site_terms) <= 1 and loadings_are_1
        has_one_nugget = system.nugget.size == 1
        has_gaps = not system.frame.complete
        return at_most_a_site_effect and has_one_nugget and has_gaps and Spectral.takes(system.filled())

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        complete = Spectral.cost(system, size)
        probes = _probe_count(size.points)
        gaps = size.points - system.frame.count
        # Most of an iteration is in single precision.
        iteration = seconds(2 * size.points * size.rank, passes=4 * size.points + 30 * gaps)
        solve = _USUAL_ITERATIONS * iteration + 4 * complete.solve
        loops_over_steps = seconds(calls=10 * _USUAL_ITERATIONS * size.steps)
        return Cost(
            factorise=complete.factorise + (size.columns + probes) * solve + loops_over_steps,
            solve=solve,
            held=complete.held + 10 * size.points * probes,
            low_rank=complete.low_rank,
        )

    def __init__(self, system: GaussianSystem) -> None:
        self.system = system
        frame = system.frame
        self._complete = Spectral(system.filled())
        self._preconditioner = _SitePreconditioner(system, self._complete)
        #: The part of the log determinant that needs no probes.
        self._known_logdet = self._complete.logdet + float(self._preconditioner.logdet)
        #: The approximate M.
        self._site_products: Array | LowRank = np.zeros((0, 0))

        sites = None
        if system.site_terms:
            loadings = [system.site_terms[0].loading]
            complete_products = self._complete.site_products(loadings, self._complete.smoothed_loadings(loadings))
            self._site_products = _with_errors(complete_products, self._preconditioner.errors_of_means())
            sites = site_effects(system.site_terms, evidence(complete_products))
            # `Conditional` will add the site effect's log determinant under the approximate M, so that comes off here.
            added_later = site_effects(system.site_terms, evidence(self._site_products)).logdet
            self._known_logdet += sites.logdet - added_later
        self._without_sites = _GapPrecision(frame, self._complete, self._preconditioner)
        self._with_sites = _GapPrecision(frame, self._complete, self._preconditioner, sites)
        self.logdet = float(self.fresh_logdets(_probe_count(frame.observed.size), seed=[0]).mean())

    def fresh_logdets(self, count: int, seed: list[int]) -> Array:
        rng = np.random.default_rng(seed)
        quadratures = []
        for done in range(0, count, _MOST_PROBES):
            white = self.probes(min(count - done, _MOST_PROBES), rng)
            quadratures.append(self._with_sites.iterate(self._preconditioner.colour(white), _PROBE_ERROR)[1])
        return self._known_logdet + np.concatenate(quadratures)

    def probes(self, count: int, rng: np.random.Generator) -> Array:
        """Return (2, probe, site, step) values whose mean square, over the probes, is the identity on average."""
        shape = (2, count, *self.system.frame.observed.shape)
        return 2.0 * rng.integers(2, size=shape, dtype=np.int8) - 1

    def solve(self, values: Array) -> Array:
        return self._complete.solve(self._without_sites.fill(values)) * self.system.frame.observed

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        """Return the products that give back those under `U = V + G Σ Gᵀ`, once the site effect is integrated out.

        With s the site effect's mean given each column, they are `gx = Gᵀ U⁻¹ X + M s` and `xx = Xᵀ U⁻¹ X + sᵀ gx`.
        """
        # The filled values minimise these products, so their errors only count squared.
        filled = self._with_sites.fill(columns)
        solved, site_effect = self._with_sites.solve_complete(filled)
        if not loadings:
            return Products(inner(filled, solved), gx=site_effect, gg=self._site_products)
        gx = solved.sum(axis=2).T + self._site_products @ site_effect
        return Products(inner(filled, solved) + site_effect.T @ gx, gx, self._site_products)

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        """Draw the gaps by conditional simulation, and then the field given the completed data."""
        frame = self.system.frame
        basis = self._complete.basis
        prior = self._complete.field.prior(frame, rng)
        completed = np.stack([basis @ prior(basis.shape[1]) for _ in residuals])
        completed += self.system.draw_noise(completed.shape, rng)
        gap_count = frame.observed.size - frame.count
        completed += self._without_sites.fill(residuals - completed, _DRAW_ERROR * gap_count)
        return self._complete.draw(completed, rng)

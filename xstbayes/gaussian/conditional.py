"""The system given the data: its likelihood with everything Gaussian integrated out, and joint draws."""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from xstbayes._types import Array
from xstbayes.gaussian.factor import Factor, inner, site_sums
from xstbayes.gaussian.linalg import backward, cholesky, forward
from xstbayes.gaussian.site_terms import integrate
from xstbayes.gaussian.system import Latent, Path, SiteTerm, System, simulate

_LOG_2PI = float(np.log(2 * np.pi))


def loose_paths(system: System, solver: type[Factor]) -> list[Path]:
    """Return the paths that the solver does not hold, which become a column for each step."""
    return [path for path in system.paths if path.through or not solver.holds_paths]


def _path_columns(path: Path, lengths: tuple[int, ...]) -> Array:
    """Return the (value · step, site, step) response to each of a path's innovations."""
    responses = path.process.colour_all(np.eye(sum(lengths)), lengths)
    columns = (path.white_loading[:, None] * responses[:, None, :]).reshape(-1, *path.loading.shape[1:])
    return path.through.by_segment(columns, lengths) if path.through else columns


class Conditional:
    """A system, factorised by `solver` and conditioned on a (site, step) response.

    The response may hold any finite value at a gap.
    """

    def __init__(self, system: System, response: Array, solver: type[Factor]) -> None:
        self.system, self.factor = system, solver(system)
        self._loose = loose_paths(system, solver)
        self._loadings = [] if solver.holds_site_terms else [term.loading for term in system.site_terms]
        innovations = [_path_columns(path, system.frame.lengths) for path in self._loose]
        # The dense columns are the loose paths' innovations, the regression, and last the response.
        stacked = np.concatenate([*innovations, system.regression.columns, response[None]])
        self._columns, self.response = stacked[:-1], stacked[-1]
        self._random = sum(len(columns) for columns in innovations)
        self._products = self.factor.products(stacked, self._loadings)
        self._integrate_sites()

    def _integrate_sites(self) -> None:
        self._sites = integrate(self.system.site_terms if self._loadings else (), self._products.gg)
        self._integrate_columns()

    def _integrate_columns(self) -> None:
        regression, random = self.system.regression, self._random
        products, logdet = self._products.xx.copy(), self.factor.logdet
        if self._sites:
            products -= self._sites.explained(self._products.gx)
            logdet += self._sites.logdet
        pull = regression.precision @ regression.mean
        products[random:-1, random:-1] += regression.precision
        products[random:-1, -1] += pull
        if random:
            products[:random, :random] += np.eye(random)
        self._lower = cholesky(products[:-1, :-1]) if len(products) > 1 else np.zeros((0, 0))
        self._half = forward(self._lower, products[:-1, -1])
        logs = 2 * np.log(self._lower.diagonal())
        misfit = products[-1, -1] + pull @ regression.mean - self._half @ self._half
        constant = self.system.frame.count * _LOG_2PI
        #: With flat priors, the likelihood at the best coefficients.
        self.profile_log_likelihood = -0.5 * float(constant + logdet + logs[:random].sum() + misfit)
        #: The likelihood with the coefficients integrated out.
        self.log_likelihood = self.profile_log_likelihood - 0.5 * float(logs[random:].sum() - regression.logdet)

    def with_site_terms(self, terms: tuple[SiteTerm, ...]) -> "Conditional":
        """Return the conditional for other covariances of the site terms, reusing the factorisation."""
        assert not self.factor.holds_site_terms
        changed = copy(self)
        changed.system = replace(self.system, site_terms=terms)
        changed._integrate_sites()
        return changed

    def with_response(self, response: Array) -> "Conditional":
        """Return the conditional for another response, reusing the factorisation."""
        changed = copy(self)
        changed.response = response
        solved = self.factor.solve(response[None])
        xx, gx = self._products.xx.copy(), self._products.gx.copy()
        if len(self._columns):
            xx[:-1, -1] = xx[-1, :-1] = inner(self._columns, solved)[:, 0]
        xx[-1, -1] = np.vdot(response, solved[0])
        gx[:, -1:] = site_sums(solved, self._loadings)
        changed._products = replace(self._products, xx=xx, gx=gx)
        changed._integrate_columns()
        return changed

    def coefficient_moments(self) -> tuple[Array, Array]:
        """Return the coefficients' mean, and the Cholesky factor of their precision."""
        lower = self._lower[self._random :, self._random :]
        return backward(lower, self._half[self._random :]), lower

    def draw_coefficients(self, rng: np.random.Generator) -> Array:
        """Draw the coefficients, with every other term integrated out."""
        half = self._half[self._random :]
        return backward(self._lower[self._random :, self._random :], half + rng.standard_normal(len(half)))

    def trend(self, coefficients: Array) -> Array:
        """Return the (site, step) regression."""
        return np.tensordot(coefficients, self.system.regression.columns, 1)

    def _site_effect(self, totals: Array) -> Array:
        """Return G totals, as (column, site, step), for (term · site, column) values."""
        parts = zip(self._loadings, np.split(totals, len(self._loadings)), strict=True)
        return sum(loading * part.T[:, :, None] for loading, part in parts)  # type: ignore[return-value]

    def draw_latent(self, coefficients: Array, rng: np.random.Generator) -> Latent:
        """Draw every latent term, given the coefficients."""
        random, lengths = self._random, self.system.frame.lengths
        half = self._half[:random] - self._lower[random:, :random].T @ coefficients
        innovations = backward(self._lower[:random, :random], half + rng.standard_normal(random))
        dense = np.concatenate([innovations, coefficients])
        residual = self.response - np.tensordot(dense, self._columns, 1)
        site_terms = []
        if self._sites:
            site_terms = self._sites.draw(self._products.gx @ np.append(-dense, 1.0), rng)
            lasting = self._site_effect(np.concatenate([term.total for term in site_terms])[:, None])[0]
            residual -= lasting
        latent = self.factor.draw(residual, rng)
        if site_terms:
            latent.site_terms = site_terms
            latent.signal += lasting
        held, rows = iter(latent.paths), innovations.reshape(-1, sum(lengths))
        latent.paths = []
        for path in self.system.paths:
            if any(path is loose for loose in self._loose):
                white, rows = rows[: len(path.root)], rows[len(path.root) :]
                latent.paths.append(path.root @ path.process.colour_all(white.copy(), lengths))
                latent.signal += path.effect(latent.paths[-1], lengths)
            else:
                latent.paths.append(next(held))
        return latent

    def solve(self, values: Array) -> Array:
        """Apply the inverse covariance of the data, given the coefficients, to (column, site, step) values."""
        solved = self._solve_with_sites(values)
        if self._random:
            innovations, lower = self._columns[: self._random], self._lower[: self._random, : self._random]
            weights = backward(lower, forward(lower, inner(innovations, solved)))
            solved = self._solve_with_sites(values - np.tensordot(weights.T, innovations, 1))
        return solved

    def _solve_with_sites(self, values: Array) -> Array:
        solved = self.factor.solve(values)
        if not self._sites:
            return solved
        return self.factor.solve(values - self._site_effect(self._sites.mean(site_sums(solved, self._loadings))))

    def redraw(self, gaps: Array, coefficients: Array, rng: np.random.Generator) -> Array:
        """Draw the response at the flat indices `gaps`, given its other values and the coefficients.

        The latent terms are integrated out. Drawing through them instead would mix slowly when
        the nugget is small, because they would stay near the last values drawn.
        """
        shape = self.response.shape
        simulated = simulate(self.system, rng).signal + np.sqrt(self.system.nugget) * rng.standard_normal(shape)
        simulated += self.trend(coefficients)
        difference = self.response - simulated
        difference.flat[gaps] = 0.0

        def apply(values: Array) -> Array:
            spread = np.zeros(self.response.size)
            spread[gaps] = values
            return self.solve(spread.reshape(1, *shape)).ravel()[gaps]

        right = self.solve(difference[None]).ravel()[gaps]
        operator = LinearOperator((len(gaps), len(gaps)), apply, dtype=float)
        shift, unfinished = cg(operator, right, rtol=1e-6, maxiter=10 * len(gaps) + 100)
        if unfinished:
            raise np.linalg.LinAlgError("the gaps could not be drawn")
        return simulated.ravel()[gaps] - shift

"""The system given the data: its likelihood with everything Gaussian integrated out, and joint draws."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from xstbayes._types import Array
from xstbayes.gaussian.linalg import TINY, backward, cholesky, forward
from xstbayes.gaussian.solvers.base import Solver, inner, site_sums
from xstbayes.gaussian.solvers.site_terms import evidence, site_effects
from xstbayes.gaussian.system import GaussianSystem, LatentDraw, SiteTerm, SystemTerm, TermDraw

_LOG_2PI = float(np.log(2 * np.pi))
# Gaps are drawn to this relative error, which is far inside their own spread.
_GAP_TOLERANCE = 1e-6
# Without rounding, conjugate gradients end within a step for each gap. They get this many each, and this many more.
_STEPS_A_GAP, _SPARE_STEPS = 10, 100


class Conditional:
    """A system, factorised by `solver` and conditioned on a (site, step) response.

    The response may hold any finite value at a gap.
    """

    def __init__(self, system: GaussianSystem, response: Array, solver: Callable[[GaussianSystem], Solver]) -> None:
        self.system, self.solver = system, solver(system)
        #: The step terms that the solver does not hold. Each of their innovations becomes a column.
        self._as_columns = [term for term in system.step_terms if not self.solver.holds(term)]
        self._loadings = [] if self.solver.holds_site_terms else [term.loading for term in system.site_terms]
        innovations = [term.columns(system.frame) for term in self._as_columns]
        # The dense columns are those innovations, the regression, and last the response.
        stacked = np.concatenate([*innovations, system.regression.columns, response[None]])
        self._columns, self.response = stacked[:-1], stacked[-1]
        self._random = sum(len(columns) for columns in innovations)
        self._products = self.solver.products(stacked, self._loadings)
        self._evidence = evidence(self._products.gg) if self._loadings else None
        self._integrate_sites()

    def _integrate_sites(self) -> None:
        self.sites = self._evidence and site_effects(self.system.site_terms, self._evidence)
        self._integrate_columns()

    def _integrate_columns(self) -> None:
        regression, random = self.system.regression, self._random
        products, logdet = self._products.xx.copy(), self.solver.logdet
        if self.sites:
            products -= self.sites.explained(self._products.gx)
            logdet += self.sites.logdet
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

    def restricted_log_likelihood(self, profiled: int) -> float:
        """Return the likelihood with flat coefficients integrated out, but the last few at their best."""
        last = self._lower.diagonal()[len(self._lower) - profiled :]
        return self.log_likelihood + float(np.log(last).sum()) - profiled * _LOG_2PI / 2

    def with_site_terms(self, terms: tuple[SiteTerm, ...]) -> "Conditional":
        """Return the conditional for other covariances of the site terms, reusing the factorisation."""
        assert not self.solver.holds_site_terms
        changed = copy(self)
        changed.system = replace(self.system, site_terms=terms)
        changed._integrate_sites()
        return changed

    def with_response(self, response: Array) -> "Conditional":
        """Return the conditional for another response, reusing the factorisation."""
        changed = copy(self)
        changed.response = response
        solved = self.solver.solve(response[None])
        xx, gx = self._products.xx.copy(), self._products.gx.copy()
        if len(self._columns):
            xx[:-1, -1] = xx[-1, :-1] = inner(self._columns, solved)[:, 0]
        xx[-1, -1] = np.vdot(response, solved[0])
        gx[:, -1:] = site_sums(solved, self._loadings)
        changed._products = replace(self._products, xx=xx, gx=gx)
        changed._integrate_columns()
        return changed

    def with_coefficients_pulled(self, slope: Array) -> "Conditional":
        """Return the conditional with its coefficients moved to where a log density of this `slope` would take them."""
        changed, random = copy(self), self._random
        half = forward(self._lower[random:, random:], slope)
        changed._half = np.concatenate([self._half[:random], self._half[random:] + half])
        changed.profile_log_likelihood -= 0.5 * float(half @ half)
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
        return reduce(np.add, (loading * part.T[:, :, None] for loading, part in parts))

    def draw_latent(self, coefficients: Array, rng: np.random.Generator) -> LatentDraw:
        """Draw every latent term, given the coefficients."""
        return draw_latents([self], [coefficients], rng)[0]

    def _draw_outside(self, coefficients: Array, rng: np.random.Generator) -> tuple[LatentDraw, Array]:
        """Draw the terms that the solver does not cover. Return them, and what they leave of the response."""
        random, frame = self._random, self.system.frame
        half = self._half[:random] - self._lower[random:, :random].T @ coefficients
        innovations = backward(self._lower[:random, :random], half + rng.standard_normal(random))
        latent = LatentDraw(np.zeros((1, 1)))
        if self.sites:
            sums = self._products.gx @ np.concatenate([-innovations, -coefficients, [1]])
            latent.site_terms = self.sites.draw(sums, rng)
        rows = innovations.reshape(-1, sum(frame.lengths))
        for term in self._as_columns:
            white, rows = np.split(rows, [len(term.root)])
            latent.step_terms.append(TermDraw(term.root @ term.process.colour_all(white.copy(), frame.lengths)))
        terms: list[SystemTerm] = [*(self.system.site_terms if self.sites else ()), *self._as_columns]
        for each, draw in zip(terms, latent.terms, strict=True):
            latent.signal = latent.signal + each.effect(draw, frame)
        residual = self.response - self.trend(coefficients)
        residual -= latent.signal
        return latent, residual

    def _join(self, inside: LatentDraw, outside: LatentDraw) -> LatentDraw:
        held, others = iter(inside.step_terms), iter(outside.step_terms)
        inside.step_terms = [next(held if self.solver.holds(term) else others) for term in self.system.step_terms]
        inside.site_terms += outside.site_terms
        inside.signal += outside.signal
        return inside

    def solve(self, values: Array) -> Array:
        """Apply the inverse covariance of the data, given the coefficients, to (column, site, step) values."""
        solved = self._solve_with_sites(values)
        if self._random:
            innovations, lower = self._columns[: self._random], self._lower[: self._random, : self._random]
            weights = backward(lower, forward(lower, inner(innovations, solved)))
            solved = self._solve_with_sites(values - np.tensordot(weights.T, innovations, 1))
        return solved

    def weighted_residuals(self) -> Array:
        """Return the inverse covariance of the data times their (site, step) residuals, at the coefficients' mean."""
        weights = backward(self._lower, self._half)
        residuals = self.response - np.tensordot(weights, self._columns, 1)
        if self.sites:
            residuals -= self._site_effect(self.sites.mean(self._products.gx @ np.append(-weights, 1)[:, None]))[0]
        return self.solver.solve(residuals[None])[0]

    def precisions(self, integrated: bool) -> Array:
        """Return each value's precision given all the others, with the coefficients held or `integrated` out."""
        return self.precisions_and_site_factors(integrated)[0]

    def precisions_and_site_factors(self, integrated: bool) -> tuple[Array, Array]:
        """Return those, and (site, step) factors whose products are what a site's first term takes off V⁻¹ there."""
        diagonal, count = self.solver.diagonal(), len(self._columns) if integrated else self._random
        columns, factors = self._columns[:count], np.zeros(diagonal.shape)
        if self.sites:
            units = np.eye(len(self._products.gx))
            solved = self.solver.solve(self._site_effect(units)).reshape(len(units), -1)
            covariance = self.sites.mean(units)
            with_effects = covariance @ solved
            diagonal -= np.einsum("kp,kp->p", with_effects, solved).reshape(diagonal.shape)
            columns = columns - self._site_effect(covariance @ self._products.gx[:, :count])
            sites = np.arange(len(diagonal))
            sds = np.sqrt(np.maximum(covariance[sites, sites], TINY))
            factors = with_effects.reshape(-1, *diagonal.shape)[sites, sites] / sds[:, None]
        if count:
            half = forward(self._lower[:count, :count], self.solver.solve(columns).reshape(count, -1))
            diagonal -= (half**2).sum(axis=0).reshape(diagonal.shape)
        return diagonal, factors

    @property
    def separates(self) -> bool:
        """Whether `explained` can take this system."""
        return not self.system.step_terms and not (self.system.site_terms and self.solver.holds_site_terms)

    def explained(self, space: Array, time: Array, with_sites: Callable[[int], Array]) -> Array:
        """Return the (target, step) variance that the data explain, given the coefficients.

        A target's covariance with the data is `outer(space[target], time[step])` through the field, and
        `G with_sites(step)[:, target]` through the site terms.
        """
        explained = np.empty((len(space), len(time)))
        for step, (squares, sums) in enumerate(self.solver.separable_products(space, time, self._loadings)):
            if self.sites:
                own = with_sites(step)
                pulled = self._products.gg @ own
                squares += np.vecdot(own.T, (2 * sums + pulled).T) - self.sites.explained_each(sums + pulled)
            explained[:, step] = squares
        return explained

    def _solve_with_sites(self, values: Array) -> Array:
        solved = self.solver.solve(values)
        if not self.sites:
            return solved
        return self.solver.solve(values - self._site_effect(self.sites.mean(site_sums(solved, self._loadings))))

    def redraw(self, gaps: Array, coefficients: Array, rng: np.random.Generator) -> Array:
        """Draw the response at the flat indices `gaps`, given its other values and the coefficients.

        The latent terms are integrated out. Drawing through them instead would mix slowly when
        the nugget is small, because they would stay near the last values drawn.
        """
        shape = self.response.shape
        simulated = self.system.simulate(rng).signal + self.system.draw_noise(shape, rng)
        simulated += self.trend(coefficients)
        difference = self.response - simulated
        difference.flat[gaps] = 0.0

        def apply(values: Array) -> Array:
            spread = np.zeros(self.response.size)
            spread[gaps] = values
            return self.solve(spread.reshape(1, *shape)).ravel()[gaps]

        right = self.solve(difference[None]).ravel()[gaps]
        operator = LinearOperator((len(gaps), len(gaps)), apply, dtype=float)
        shift, unfinished = cg(operator, right, rtol=_GAP_TOLERANCE, maxiter=_STEPS_A_GAP * len(gaps) + _SPARE_STEPS)
        if unfinished:
            raise np.linalg.LinAlgError("the gaps could not be drawn")
        return simulated.ravel()[gaps] - shift


def draw_latents(
    conditionals: Sequence[Conditional], coefficients: Sequence[Array], rng: np.random.Generator
) -> list[LatentDraw]:
    """Draw every latent term for each of some conditionals that share a factorisation, all in one block."""
    pairs = zip(conditionals, coefficients, strict=True)
    outsides, residuals = zip(*(each._draw_outside(own, rng) for each, own in pairs), strict=True)
    insides = conditionals[0].solver.draw(np.stack(residuals), rng)
    return [conditionals[0]._join(*pair) for pair in zip(insides, outsides, strict=True)]

"""A system given the data: its likelihood with everything Gaussian integrated out, and draws of those terms.

The response y is split by how each part is integrated out:

    y = Z a + X β + G s + v

    v ~ N(0, V)       The fields and the noise, with any other terms that the solver holds.
    s ~ N(0, Σ)       The site terms. G has a column for each term and site: the term's loading there, and 0 elsewhere.
    a ~ N(0, I)       The innovations of the step terms that the solver does not hold. Z has a column for each.
    β ~ N(m, P⁻¹)     The coefficients of the regression's columns X. A flat prior has P = 0.

Write `D = [Z, X, y]` for the dense columns. The blocks are eliminated in three stages, from the largest to the
smallest.

1. The solver factorises V. It gives `log |V|` and the products `Dᵀ V⁻¹ D`, `Gᵀ V⁻¹ D` and `M = Gᵀ V⁻¹ G`.

2. The site terms are integrated out, by `solvers.site_terms`. With `U = V + G Σ Gᵀ` and `S = (Σ⁻¹ + M)⁻¹`, which is
   their covariance given the data, a and β, Woodbury's identity gives

       Dᵀ U⁻¹ D = Dᵀ V⁻¹ D − (Gᵀ V⁻¹ D)ᵀ S (Gᵀ V⁻¹ D)         log |U| = log |V| + log |I + Σ M|

3. That leaves a small regression on Z and X. Given the data, (a, β) has the precision L Lᵀ and the mean L⁻ᵀ h:

       L Lᵀ = [ Zᵀ U⁻¹ Z + I    Zᵀ U⁻¹ X     ]       L = [ L_aa   0    ]       h = L⁻¹ [ Zᵀ U⁻¹ y       ]
              [ Xᵀ U⁻¹ Z        Xᵀ U⁻¹ X + P ]           [ L_βa   L_ββ ]               [ Xᵀ U⁻¹ y + P m ]

   Since β comes last, `L_ββ L_ββᵀ` is its precision with the innovations integrated out. For n values,

       −2 log p(y) = n log 2π + log |U| + log |L Lᵀ| − log |P| + yᵀ U⁻¹ y + mᵀ P m − hᵀ h

A draw takes the stages in reverse: β, then a given β, then s given both, and last the solver's terms given all three.
Stage 1 is nearly all of the cost, so a new response or a new Σ reuses its factorisation.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from xstbayes._types import Array
from xstbayes.gaussian.linalg import TINY, backward, cholesky, forward
from xstbayes.gaussian.solved_columns import SolvedColumns, solve_columns
from xstbayes.gaussian.solvers.base import Solver, inner, site_sums
from xstbayes.gaussian.solvers.site_terms import evidence, site_effects
from xstbayes.gaussian.system import GaussianSystem, LatentDraw, SiteTerm, SystemTerm, TermDraw

_LOG_2PI = float(np.log(2 * np.pi))
# Gaps are drawn to this relative error, which is far inside their spread.
_GAP_TOLERANCE = 1e-6
# Without rounding, conjugate gradients end within one iteration for each gap. With it they get this many.
_ITERATIONS_A_GAP = 10
# They also get this many more, so that a system with very few gaps has room for rounding too.
_SPARE_ITERATIONS = 100


class Conditional:
    """A system, factorised by `solver` and conditioned on a (site, step) response.

    The response may hold any finite value at a gap. The module's docstring has the notation. One that `keeps_solves`
    takes more time and memory for its likelihood, and far less for `precisions` and `weighted_residuals`.
    """

    def __init__(
        self,
        system: GaussianSystem,
        response: Array,
        solver: Callable[[GaussianSystem], Solver],
        keeps_solves: bool = False,
    ) -> None:
        self.system = system
        self.solver = solver(system)
        #: The step terms that the solver does not hold, whose innovations make the columns Z.
        self._column_terms = [term for term in system.step_terms if not self.solver.holds(term)]
        #: The loadings of the site terms that the solver does not hold, which make G.
        self._loadings = [] if self.solver.holds_site_terms else [term.loading for term in system.site_terms]

        innovation_columns = [term.columns(system.frame) for term in self._column_terms]
        self._innovation_count = sum(len(columns) for columns in innovation_columns)
        dense_columns = np.concatenate([*innovation_columns, system.regression.columns, response[None]])
        #: Z and then X, as (column, site, step).
        self._columns = dense_columns[:-1]
        self.response = dense_columns[-1]
        #: Where a and β lie among those columns.
        self._innovations = slice(0, self._innovation_count)
        self._coefficients = slice(self._innovation_count, len(self._columns))

        self._solved: SolvedColumns | None = None
        if keeps_solves:
            self._solved, self._products = solve_columns(self.solver, dense_columns, self._loadings)
        else:
            self._products = self.solver.products(dense_columns, self._loadings)
        self._site_evidence = evidence(self._products.gg) if self._loadings else None
        self._integrate_sites()
        self._integrate_columns()

    # The likelihood

    def _integrate_sites(self) -> None:
        """Do stage 2: factorise S, the site terms' covariance given the data."""
        #: The site terms given the data, or None if there are none outside the solver.
        self.sites = site_effects(self.system.site_terms, self._site_evidence) if self._site_evidence else None

    def _integrate_columns(self) -> None:
        """Do stage 3: find L and h, and from them the likelihood."""
        regression = self.system.regression
        innovations = self._innovations
        coefficients = self._coefficients

        # These become Dᵀ U⁻¹ D and log |U|. The last row and column are the response's.
        products = self._products.xx.copy()
        logdet = self.solver.logdet
        if self.sites:
            products -= self.sites.explained(self._products.gx)
            logdet += self.sites.logdet

        weighted_prior_mean = regression.precision @ regression.mean
        products[coefficients, coefficients] += regression.precision
        products[coefficients, -1] += weighted_prior_mean
        if self._innovation_count:
            products[innovations, innovations] += np.eye(self._innovation_count)
        self._lower = cholesky(products[:-1, :-1]) if len(products) > 1 else np.zeros((0, 0))
        self._half = forward(self._lower, products[:-1, -1])

        log_pivots = 2 * np.log(self._lower.diagonal())
        misfit = products[-1, -1] + weighted_prior_mean @ regression.mean - self._half @ self._half
        constant = self.system.frame.count * _LOG_2PI
        #: With flat priors, the likelihood at the best coefficients.
        self.profile_log_likelihood = -0.5 * float(constant + logdet + log_pivots[innovations].sum() + misfit)
        log_precision_ratio = float(log_pivots[coefficients].sum() - regression.logdet)
        #: The likelihood with the coefficients integrated out.
        self.log_likelihood = self.profile_log_likelihood - 0.5 * log_precision_ratio

    def restricted_log_likelihood(self, profiled: int) -> float:
        """Return the likelihood with flat coefficients integrated out, but the last `profiled` at their best.

        Integrating a coefficient out multiplied the likelihood by √(2π) over its entry on L's diagonal.
        """
        last_entries = self._lower.diagonal()[len(self._lower) - profiled :]
        return self.log_likelihood + float(np.log(last_entries).sum()) - profiled * _LOG_2PI / 2

    # Changes that reuse the factorisation of V

    def with_site_terms(self, terms: tuple[SiteTerm, ...]) -> "Conditional":
        """Return the conditional for another Σ, given site terms with the same loadings."""
        assert not self.solver.holds_site_terms
        changed = copy(self)
        changed.system = replace(self.system, site_terms=terms)
        changed._integrate_sites()
        changed._integrate_columns()
        return changed

    def with_response(self, response: Array) -> "Conditional":
        """Return the conditional for another response. Only the products with y change, and they take one solve."""
        solved = self.solver.solve(response[None])
        xx = self._products.xx.copy()
        if len(self._columns):
            with_columns = inner(self._columns, solved)[:, 0]
            xx[:-1, -1] = with_columns
            xx[-1, :-1] = with_columns
        xx[-1, -1] = np.vdot(response, solved[0])
        gx = self._products.gx.copy()
        gx[:, -1:] = site_sums(solved, self._loadings)

        changed = copy(self)
        changed.response = response
        changed._products = replace(self._products, xx=xx, gx=gx, halves=None)
        if self._solved:
            changed._solved = replace(self._solved, response=self.system.frame.at_values(solved[0]))
        changed._integrate_columns()
        return changed

    def with_coefficient_gradient(self, gradient: Array) -> "Conditional":
        """Return the conditional with `gradientᵀ β` added to the coefficients' log density.

        Their mean moves by `(L_ββ L_ββᵀ)⁻¹ gradient`, and the profile likelihood is then that at the new mean.
        """
        shift = forward(self._coefficient_lower, gradient)
        changed = copy(self)
        changed._half = np.concatenate([self._half[self._innovations], self._half[self._coefficients] + shift])
        changed.profile_log_likelihood -= 0.5 * float(shift @ shift)
        return changed

    # The coefficients

    @property
    def _coefficient_lower(self) -> Array:
        """The block L_ββ."""
        return self._lower[self._coefficients, self._coefficients]

    def coefficient_moments(self) -> tuple[Array, Array]:
        """Return the coefficients' mean `L_ββ⁻ᵀ h_β`, and L_ββ, the Cholesky factor of their precision."""
        lower = self._coefficient_lower
        return backward(lower, self._half[self._coefficients]), lower

    def draw_coefficients(self, rng: np.random.Generator) -> Array:
        """Draw the coefficients with every other term integrated out, as `L_ββ⁻ᵀ (h_β + white noise)`."""
        half = self._half[self._coefficients]
        return backward(self._coefficient_lower, half + rng.standard_normal(len(half)))

    def trend(self, coefficients: Array) -> Array:
        """Return the (site, step) regression X β."""
        return np.tensordot(coefficients, self.system.regression.columns, 1)

    # Draws of the latent terms, and of gaps

    def draw_latent(self, coefficients: Array, rng: np.random.Generator) -> LatentDraw:
        """Draw every latent term, given the coefficients."""
        return draw_latents([self], [coefficients], rng)[0]

    def _draw_innovations(self, coefficients: Array, rng: np.random.Generator) -> Array:
        """Draw a given β, as `L_aa⁻ᵀ (h_a − L_βaᵀ β + white noise)`."""
        innovations = self._innovations
        half = self._half[innovations] - self._lower[self._coefficients, innovations].T @ coefficients
        return backward(self._lower[innovations, innovations], half + rng.standard_normal(len(half)))

    def _step_term_draws(self, innovations: Array) -> list[TermDraw]:
        """Return the step terms that have the innovations a."""
        lengths = self.system.frame.lengths
        remaining_rows = innovations.reshape(-1, sum(lengths))
        draws = []
        for term in self._column_terms:
            white, remaining_rows = np.split(remaining_rows, [len(term.root)])
            copies = term.process.colour_all(white.copy(), lengths)
            draws.append(TermDraw(term.root @ copies))
        return draws

    def _draw_outside_solver(self, coefficients: Array, rng: np.random.Generator) -> tuple[LatentDraw, Array]:
        """Draw a and s given β. Return their terms, and the weights `(−a, −β, 1)` of the dense columns."""
        latent = LatentDraw(np.zeros((1, 1)))
        terms: list[SystemTerm] = []
        innovations = self._draw_innovations(coefficients, rng)
        column_weights = np.concatenate([-innovations, -coefficients, [1]])
        if self.sites:
            # The site terms see the data only through Gᵀ V⁻¹ (y − Z a − X β).
            sums = self._products.gx @ column_weights
            latent.site_terms = self.sites.draw(sums, rng)
            terms += self.system.site_terms
        latent.step_terms = self._step_term_draws(innovations)
        terms += self._column_terms

        for term, draw in zip(terms, latent.terms, strict=True):
            latent.total = latent.total + term.effect(draw, self.system.frame)
        return latent, column_weights

    def _residuals(self, coefficients: Array, outside: LatentDraw) -> Array:
        """Return the (site, step) residuals `y − X β − Z a − G s`, given the terms drawn outside the solver."""
        residuals = self.response - self.trend(coefficients)
        residuals -= outside.total
        return residuals

    def _merge_draws(self, inside: LatentDraw, outside: LatentDraw) -> LatentDraw:
        """Add the terms drawn outside the solver to those drawn inside it, in place and in the system's order."""
        from_inside = iter(inside.step_terms)
        from_outside = iter(outside.step_terms)
        inside.step_terms = [
            next(from_inside if self.solver.holds(term) else from_outside) for term in self.system.step_terms
        ]
        inside.site_terms += outside.site_terms
        if outside.terms:
            inside.total += outside.total
        return inside

    def draw_gaps(self, gaps: Array, coefficients: Array, rng: np.random.Generator) -> Array:
        """Draw the response at the flat indices `gaps`, given its other values and the coefficients.

        The system must be `filled`: the `gaps` are points that its frame counts as observed, but that have no data.

        This is conditional simulation. With y* a draw from the prior, g the gaps, o the other points and C⁻¹ what
        `solve` applies, the draw is `y*_g − (C⁻¹)_gg⁻¹ (C⁻¹)_go (y − y*)_o`.

        The latent terms are integrated out. Drawing through them instead would mix slowly when
        the nugget is small, because they would stay near the last values drawn.
        """
        shape = self.response.shape
        simulated = self.system.simulate(rng).total + self.system.draw_noise(shape, rng)
        simulated += self.trend(coefficients)
        difference = self.response - simulated
        difference.flat[gaps] = 0.0

        def multiply_among_gaps(at_gaps: Array) -> Array:
            at_points = np.zeros(self.response.size)
            at_points[gaps] = at_gaps
            return self.solve(at_points.reshape(1, *shape)).ravel()[gaps]

        right = self.solve(difference[None]).ravel()[gaps]
        gap_precision = LinearOperator((len(gaps), len(gaps)), multiply_among_gaps, dtype=float)
        most_iterations = _ITERATIONS_A_GAP * len(gaps) + _SPARE_ITERATIONS
        shift, unfinished = cg(gap_precision, right, rtol=_GAP_TOLERANCE, maxiter=most_iterations)
        if unfinished:
            raise np.linalg.LinAlgError("the gaps could not be drawn")
        return simulated.ravel()[gaps] - shift

    # The inverse of C = U + Z Zᵀ, the data's covariance given the coefficients

    def _load_sites(self, site_values: Array) -> Array:
        """Return `G site_values` as (column, site, step), for (term · site, column) values."""
        by_term = zip(self._loadings, np.split(site_values, len(self._loadings)), strict=True)
        return reduce(np.add, (loading * values.T[:, :, None] for loading, values in by_term))

    def _solve_with_sites(self, values: Array) -> Array:
        """Return `U⁻¹ values = V⁻¹ (values − G S Gᵀ V⁻¹ values)`."""
        solved = self.solver.solve(values)
        if not self.sites:
            return solved
        site_means = self.sites.mean(site_sums(solved, self._loadings))
        return self.solver.solve(values - self._load_sites(site_means))

    def solve(self, values: Array) -> Array:
        """Apply the inverse covariance of the data, given the coefficients, to (column, site, step) values.

        That is `C⁻¹ values = U⁻¹ (values − Z (L_aa L_aaᵀ)⁻¹ Zᵀ U⁻¹ values)`.
        """
        solved = self._solve_with_sites(values)
        if not self._innovation_count:
            return solved
        columns = self._columns[self._innovations]
        lower = self._lower[self._innovations, self._innovations]
        innovation_means = backward(lower, forward(lower, inner(columns, solved)))
        return self._solve_with_sites(values - np.tensordot(innovation_means.T, columns, 1))

    def weighted_residuals(self) -> Array:
        """Return the inverse covariance of the data times their (site, step) residuals, at the coefficients' mean.

        With a, β and s at their means given the data, `C⁻¹ (y − X β) = V⁻¹ (y − Z a − X β − G s)`.
        """
        column_means = backward(self._lower, self._half)
        sums = self._products.gx @ np.append(-column_means, 1)[:, None]
        site_means = self.sites.mean(sums) if self.sites else np.zeros((0, 1))
        if self._solved:
            fitted = self._solved.columns @ column_means + self._solved.sites @ site_means[:, 0]
            return self.system.frame.at_points(self._solved.response - fitted)
        residuals = self.response - np.tensordot(column_means, self._columns, 1)
        if self.sites:
            residuals -= self._load_sites(site_means)[0]
        return self.solver.solve(residuals[None])[0]

    def precisions(self, integrated: bool) -> Array:
        """Return each value's precision given all the others, with the coefficients held or `integrated` out."""
        return self.precisions_and_site_factors(integrated)[0]

    def precisions_and_site_factors(self, integrated: bool) -> tuple[Array, Array]:
        """Return the (site, step) `precisions`, and (site, step) factors of the first site term.

        With E the columns that are integrated out, Z or [Z, X], and L their leading block of the factor, the
        precisions are the diagonal of

            V⁻¹ − V⁻¹ G S Gᵀ V⁻¹ − U⁻¹ E (L Lᵀ)⁻¹ Eᵀ U⁻¹

        At site i, the factor of step t is f_t = (S Gᵀ V⁻¹)[i, (i, t)] / √S_ii. Then f_t f_t′ is what the first term's
        value at that site takes off V⁻¹ between its steps t and t′.
        """
        frame = self.system.frame
        solved = self._solved
        if solved is None:
            solved, _ = solve_columns(self.solver, np.concatenate([self._columns, self.response[None]]), self._loadings)
        diagonal = frame.at_values(self.solver.diagonal())
        count = len(self._columns) if integrated else self._innovation_count
        solved_columns = solved.columns[:, :count]
        factors = np.zeros(frame.count)
        if self.sites:
            site_covariance = self.sites.mean(np.eye(len(self._products.gx)))
            # V⁻¹ G S, as (value, term · site).
            site_weights = solved.sites @ site_covariance
            diagonal -= np.vecdot(site_weights, solved.sites)
            # This makes them U⁻¹ E.
            solved_columns = solved_columns - site_weights @ self._products.gx[:, :count]

            sites, _ = frame.values
            site_sds = np.sqrt(np.maximum(site_covariance.diagonal(), TINY))
            factors = site_weights[np.arange(frame.count), sites] / site_sds[sites]
        if count:
            half = forward(self._lower[:count, :count], solved_columns.T)
            diagonal -= (half**2).sum(axis=0)
        return frame.at_points(diagonal), frame.at_points(factors)

    # Kriging variances

    @property
    def can_explain(self) -> bool:
        """Whether `explained` can take this system."""
        site_terms_are_in_solver = bool(self.system.site_terms) and self.solver.holds_site_terms
        return not self.system.step_terms and not site_terms_are_in_solver

    def explained(self, space: Array, time: Array, with_sites: Callable[[int], Array]) -> Array:
        """Return the (target, step) variance that the data explain, given the coefficients.

        A target's covariance with the data is `c = outer(space[target], time[step])` through the field, and `G k`
        through the site terms, where `k = with_sites(step)[:, target]`. With `b = Gᵀ V⁻¹ c`,

            (c + G k)ᵀ U⁻¹ (c + G k) = cᵀ V⁻¹ c + kᵀ (2 b + M k) − (b + M k)ᵀ S (b + M k)
        """
        explained = np.empty((len(space), len(time)))
        for step, (squares, field_sums) in enumerate(self.solver.separable_products(space, time, self._loadings)):
            if self.sites:
                site_covariances = with_sites(step)
                site_term_sums = self._products.gg @ site_covariances
                added = np.vecdot(site_covariances.T, (2 * field_sums + site_term_sums).T)
                squares += added - self.sites.explained_diagonal(field_sums + site_term_sums)
            explained[:, step] = squares
        return explained


def draw_latents(
    conditionals: Sequence[Conditional], coefficients: Sequence[Array], rng: np.random.Generator
) -> list[LatentDraw]:
    """Draw every latent term for each of some conditionals that share a factorisation, all in one block."""
    outside_draws = []
    halves = []
    for conditional, drawn_coefficients in zip(conditionals, coefficients, strict=True):
        outside, column_weights = conditional._draw_outside_solver(drawn_coefficients, rng)
        outside_draws.append(outside)
        if conditional._products.halves is not None:
            halves.append(np.tensordot(column_weights, conditional._products.halves, 1))

    first = conditionals[0]
    if len(halves) == len(conditionals):
        # The likelihood has done the first half of each draw's solve, and no residuals need be written out.
        inside_draws = first.solver.draw_given_halves(np.stack(halves), rng)
    else:
        residuals = list(map(Conditional._residuals, conditionals, coefficients, outside_draws))
        inside_draws = first.solver.draw(np.stack(residuals), rng)
    return [first._merge_draws(inside, outside) for inside, outside in zip(inside_draws, outside_draws, strict=True)]

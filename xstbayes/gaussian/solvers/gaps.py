"""The solver for gaps: the spectral one, with each gap as a free coefficient. Its cost is linear in the gaps.

Let K be the inverse covariance of the complete data, which `Spectral` applies, and g the gaps in order of time. Then

    log |V| = log |K_gg| − log |K|        V⁻¹ = K − K_·g K_gg⁻¹ K_g·

and given the data y, with 0 at the gaps, the gaps have the precision K_gg and the mean `−K_gg⁻¹ K_g· y`. So all that
is needed is the Cholesky factor `K_gg = L Lᵀ`.

Write b_s for site s's row of the weighted basis W B, and `C = (Q + λ)⁻¹` for a coordinate's covariance in time. For a
gap i at (s, t) and a gap j at (s′, t′) that is no later,

    K_ij = W_ss′ [t = t′] − Σ_k b_sk C_k[t, t′] b_s′k

At order 1 in time, `C[t, t′] = C[t, t] d(t) / d(t′)`, where the *decay* d is a running product of one ratio for each
step. So the second term, with its minus sign, is an inner product `u_i · e_j` of a vector for each gap:

    u = −b C[t, t] d(t)        e = b / d(t)

Each block of K_gg below its diagonal thus has no greater rank than the field: it is semiseparable. So is L, with the
same u, and one pass through the gaps finds it. The pass takes a *panel* of consecutive gaps at a time, whose vectors
are the rows of U and of E. It carries a (rank, rank) state S, which starts at 0 and sums up the earlier panels:

    Ẽ = E − U S                        what the earlier panels leave unexplained of E
    L_pp L_ppᵀ = W_pp + U Ẽᵀ           the panel's diagonal block, valid only on and below its diagonal
    Z = L_pp⁻¹ Ẽ                       the block of L below it, at any later panel q, is U_q Zᵀ
    S ← S + Zᵀ Z

The decay would soon underflow, so each panel measures it from its first step, and rescales Z and S to the next panel's
first step as it hands them on. A panel `reads` the state through U, and `writes` to it through Z.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import cholesky, invert_lower, log_determinant
from xstbayes.gaussian.solvers.base import LowRank, Products, Solver, inner, site_sums
from xstbayes.gaussian.solvers.spectral import SeparableProducts, Spectral
from xstbayes.gaussian.system import GaussianSystem, LatentDraw

# A smaller ratio between steps is lost in rounding. Raised to this, it can be divided by.
_SMALLEST_RATIO = 1e-16
# A panel spans at most this many steps with gaps, so that products of its ratios neither overflow nor underflow.
_MOST_STEPS = 9
# Panels that hold fewer gaps than this waste time in Python.
_NARROWEST = 48
# Panels that hold more gaps than this waste time in factorising their diagonal block.
_WIDEST = 256


def _panel_width(rank: int) -> int:
    """Return the most gaps that a panel holds."""
    return int(np.clip(rank // 2, _NARROWEST, _WIDEST))


@dataclass(frozen=True)
class _GapPanel:
    """Consecutive gaps. L's block between a later panel and this one is `later.reads · Π decay · writesᵀ`.

    The product is over the panels between the two.
    """

    gaps: slice
    whiten: Array  # (gap, gap): L_pp⁻¹
    reads: Array  # (gap, rank): U
    writes: Array  # (gap, rank): Z, rescaled to the next panel's first step
    decay: Array  # (rank, 1): from its first step to the next panel's


class Gaps(Solver):
    """The spectral factorisation of the complete data, and the panels of L."""

    name = "gaps"
    separates = True
    # Where a chain mixes slowly for other reasons, integrating the gaps out gains nothing.
    handicap_in_a_chain = 1.6

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        if system.frame.complete or not Spectral.takes(system.filled()):
            return False
        return system.fields[0].autoregression.order <= 1 and all(term.uniform for term in system.site_terms)

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        complete = Spectral.cost(system, size)
        rank = size.rank
        columns = size.columns + size.site_columns
        _, gap_steps = system.frame.gaps
        gaps = len(gap_steps)
        changes_of_step = int(np.count_nonzero(np.diff(gap_steps)))
        panels = 1 + max(gaps // _panel_width(rank), changes_of_step // _MOST_STEPS)
        width = min(gaps / panels, _panel_width(rank))

        products_a_gap = (
            3 * rank**2 + 4 * width * rank + 2 * rank * size.site_columns + columns * (4 * rank + 2 * width + columns)
        )
        passes = gaps * (6 * rank + 4 * width + 4 * columns) + panels * 1.5 * (rank + columns) ** 2
        on_panels = seconds(gaps * products_a_gap, passes + 20 * rank * size.steps, calls=30 * panels + 40)
        return Cost(
            factorise=complete.factorise + on_panels + size.columns * complete.solve / 2,
            solve=2 * complete.solve + seconds(gaps * (8 * rank + 4 * width), passes=20 * gaps),
            held=complete.held + gaps * (2 * rank + width) + 2 * size.site_columns**2,
        )

    # The factorisation of K_gg

    def __init__(self, system: GaussianSystem) -> None:
        self.system = system
        self._complete = Spectral(system.filled())
        self._rank = self._complete.basis.shape[1]
        self._gap_sites, self._gap_steps = system.frame.gaps
        self._panels = list(self._factorise())
        self.logdet = self._complete.logdet - sum(log_determinant(panel.whiten) for panel in self._panels)

    def _covariances_in_time(self, steps: Array) -> tuple[Array, Array]:
        """Return `−C[t, t]` at some steps, and the ratio of the decay from each to the next, both as (step, rank)."""
        variances, step_ratios = self._complete.series.covariances()
        negated_variances = np.ascontiguousarray(-variances[:, steps].T)
        with np.errstate(under="ignore"):
            ratios = np.ascontiguousarray(np.multiply.reduceat(step_ratios, steps, axis=1).T)
        ratios[abs(ratios) < _SMALLEST_RATIO] = _SMALLEST_RATIO
        return negated_variances, ratios

    def _panel_gaps(self, first_gaps: Array, row_of_gap: Array) -> Iterator[slice]:
        """Yield each panel's gaps, given the first gap of each step that has any, and each gap's row among those."""
        gap_count = len(self._gap_steps)
        # Gaps whose errors are correlated must share a panel, so a panel only ends where this label changes.
        errors = self.system.error_covariance
        groups = errors.groups[self._gap_sites] if errors else self._gap_sites
        labels = self._gap_steps * len(self._complete.basis) + groups

        first_gaps = np.append(first_gaps, np.full(_MOST_STEPS, gap_count))
        width = _panel_width(self._rank)
        start = 0
        while start < gap_count:
            limit = min(start + width, first_gaps[row_of_gap[start] + _MOST_STEPS])
            stop = int(labels.searchsorted(labels[limit - 1], side="right"))
            yield slice(start, stop)
            start = stop

    def _factorise(self) -> Iterator[_GapPanel]:
        """Run the pass in the module's docstring, and yield each panel."""
        weighted_basis = self._complete.weighted_basis
        noise_precisions = np.broadcast_to(1 / self.system.nugget[:, 0], len(weighted_basis))
        # Only the steps that have gaps matter. Each is a row of the arrays in time, and one more row marks the end.
        first_gaps = np.flatnonzero(np.diff(self._gap_steps, prepend=-1))
        steps = self._gap_steps[first_gaps]
        row_of_gap = np.append(np.searchsorted(steps, self._gap_steps), len(steps))
        negated_variances, ratios = self._covariances_in_time(steps)

        state = np.zeros((self._rank, self._rank))
        for gaps in self._panel_gaps(first_gaps, row_of_gap):
            sites = self._gap_sites[gaps]
            rows = row_of_gap[gaps]
            first_row = row_of_gap[gaps.start]
            next_row = row_of_gap[gaps.stop]
            # The decay at each row from the panel's first to the next panel's first, as (row, rank).
            decays = np.ones((next_row - first_row + 1, self._rank))
            np.cumprod(ratios[first_row:next_row], axis=0, out=decays[1:])

            basis_at_gaps = weighted_basis[sites]
            decay_at_gaps = decays[rows - first_row]
            reads = basis_at_gaps * decay_at_gaps * negated_variances[rows]
            unexplained = basis_at_gaps / decay_at_gaps - reads @ state
            # This is Ẽ Uᵀ, the block's transpose. Only its upper triangle is valid, and `cholesky` reads only that.
            block = unexplained @ reads.T
            if self.system.error_covariance:
                at_same_step = rows[:, None] == rows
                block += self._complete.noise_precision[np.ix_(sites, sites)] * at_same_step
            else:
                block.flat[:: len(block) + 1] += noise_precisions[sites]
            whiten = invert_lower(cholesky(block, overwrite=True))

            decay = decays[-1, :, None]
            writes = whiten @ (unexplained * decay.T)
            state *= decay * decay.T
            state += writes.T @ writes
            yield _GapPanel(gaps, whiten, reads, writes, decay)

    # Solves with L

    def _forward(self, rights: Iterable[Array], columns: int) -> Iterator[Array]:
        """Yield L⁻¹ right, given and returned as each panel's (gap, column) values."""
        state = np.zeros((self._rank, columns))
        for panel, right in zip(self._panels, rights, strict=True):
            half = panel.whiten @ (right - panel.reads @ state)
            state *= panel.decay
            state += panel.writes.T @ half
            yield half

    def _backward(self, values: Array) -> Array:
        """Return L⁻ᵀ values, in place, for (gap, column) values."""
        state = np.zeros((self._rank, values.shape[1]))
        for panel in reversed(self._panels):
            solved = panel.whiten.T @ (values[panel.gaps] - panel.writes @ state)
            values[panel.gaps] = solved
            state *= panel.decay
            state += panel.reads.T @ solved
        return values

    # Solves with V, and draws

    def _fill(self, values: Array, rng: np.random.Generator | None = None) -> Array:
        """Return (column, site, step) values y with their gaps at `L⁻ᵀ (−L⁻¹ K_g· y + white noise)`.

        Without `rng` there is no noise, and the gaps are at their conditional means.
        """
        filled = values * self.system.frame.observed
        at_gaps = self._complete.solve_at(filled, self._gap_sites, self._gap_steps)
        rights = (at_gaps[panel.gaps] for panel in self._panels)
        half = -np.concatenate(list(self._forward(rights, len(values))))
        if rng is not None:
            half += rng.standard_normal(half.shape)
        filled[:, self._gap_sites, self._gap_steps] = self._backward(half).T
        return filled

    def solve(self, values: Array) -> Array:
        """Apply K to the values with their gaps at their conditional means, which is the same as V⁻¹."""
        solved = self._complete.solve(self._fill(values))
        solved[:, self._gap_sites, self._gap_steps] = 0.0
        return solved

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        """Draw the gaps, and then the field given the completed data."""
        return self._complete.draw(self._fill(residuals, rng), rng)

    # Products: those of the complete data, less the products of `L⁻¹ K_g· column`

    def _solved_loadings(self, gaps: slice, loadings: list[Array], smoothed_loadings: Array) -> Iterator[Array]:
        """Yield each site term's (gap, site) rows of K G, given the loadings' (term, step, rank) smoothed series."""
        weighted_basis = self._complete.weighted_basis
        sites = self._gap_sites[gaps]
        steps = self._gap_steps[gaps]
        for loading, smoothed in zip(loadings, smoothed_loadings, strict=True):
            solved = self._complete.noise_precision[sites] * loading[0, steps, None]
            solved -= weighted_basis[sites] * smoothed[steps] @ weighted_basis.T
            yield solved

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        complete = self._complete
        count = len(columns)
        columns = columns * self.system.frame.observed
        solved = complete.solve(columns)
        at_gaps = solved[:, self._gap_sites, self._gap_steps].T
        smoothed_loadings = np.zeros(0)
        complete_gg = np.zeros((0, 0))
        if loadings:
            smoothed_loadings = complete.smoothed_loadings(loadings)
            site_products = complete.site_products(loadings, smoothed_loadings)
            complete_gg = site_products.dense() if isinstance(site_products, LowRank) else site_products
            smoothed_loadings = np.ascontiguousarray(smoothed_loadings.mT)

        # The rows of K [X, G] are made a panel at a time, so that those of all the gaps are never held.
        rights = (
            np.hstack([at_gaps[panel.gaps], *self._solved_loadings(panel.gaps, loadings, smoothed_loadings)])
            for panel in self._panels
        )
        width = count + len(complete_gg)
        lost = np.zeros((width, width))
        for half in self._forward(rights, width):
            lost += half.T @ half
        return Products(
            xx=inner(columns, solved) - lost[:count, :count],
            gx=site_sums(solved, loadings) - lost[count:, :count],
            gg=complete_gg - lost[count:, count:],
        )

    def _solved_separable(self, weighted_space: Array, series: Array, parts: SeparableProducts) -> Iterator[Array]:
        """Yield each panel's (gap, target) rows of `K (a ⊗ f)`, given the (site, target) W a and the series f."""
        for panel in self._panels:
            sites = self._gap_sites[panel.gaps]
            steps = self._gap_steps[panel.gaps]
            yield (
                weighted_space[sites] * series[steps, None]
                - self._complete.weighted_basis[sites] * parts.smoothed.T[steps] @ parts.projected.T
            )

    def separable_products(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[tuple[Array, Array]]:
        complete = self._complete
        # Each panel's rows of L⁻¹ K_g· G serve every series.
        site_halves = [np.zeros((len(panel.whiten), 0)) for panel in self._panels]
        if loadings:
            smoothed_loadings = complete.smoothed_loadings(loadings).mT
            rights = (
                np.hstack(list(self._solved_loadings(panel.gaps, loadings, smoothed_loadings)))
                for panel in self._panels
            )
            site_halves = list(self._forward(rights, len(loadings) * space.shape[1]))

        weighted_space = complete.weigh(space.T)
        for series, parts in zip(time, complete.separable_parts(space, time, loadings), strict=True):
            squares = parts.squares
            sums = parts.sums
            halves = self._forward(self._solved_separable(weighted_space, series, parts), len(space))
            for half, site_half in zip(halves, site_halves, strict=True):
                squares -= np.vecdot(half.T, half.T)
                sums -= site_half.T @ half
            yield squares, sums

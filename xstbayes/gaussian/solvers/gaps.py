"""The solver for gaps: the spectral one, with each gap as a free coefficient. Its cost is linear in the gaps.

With K the inverse covariance of the complete data and g the gaps, `log |V| = log |K_gg| − log |K|` and
`V⁻¹ = K − K_·g K_gg⁻¹ K_g·`. At order 1 in time, each block of K_gg below its diagonal has no greater rank than
the field. Its Cholesky factor is then semiseparable too, and one pass through the gaps in order of time finds it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import cholesky, invert_lower, log_determinant
from xstbayes.gaussian.solvers.base import LowRank, Products, Solver, inner, site_sums
from xstbayes.gaussian.solvers.spectral import Spectral
from xstbayes.gaussian.system import GaussianSystem, LatentDraw

# A weaker link between steps is lost in rounding. Raised to this, it can be divided by.
_WEAKEST = 1e-16
# A panel spans at most this many steps with gaps, so that products of its links neither overflow nor underflow.
_MOST_STEPS = 9
# Small panels waste time in Python, and wide ones in factorising their own block.
_NARROWEST, _WIDEST = 48, 256


def _panel_width(rank: int) -> int:
    """Return the most gaps that a panel holds."""
    return int(np.clip(rank // 2, _NARROWEST, _WIDEST))


@dataclass(frozen=True)
class _Panel:
    """Consecutive gaps. L's block between a later panel and an earlier one is `later.reads · Π decay · writesᵀ`."""

    gaps: slice
    whiten: Array  # (gap, gap): the inverse of L's own block
    reads: Array  # (gap, rank)
    writes: Array  # (gap, rank)
    decay: Array  # (rank, 1): from its first step to the next panel's


class Gaps(Solver):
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
        complete, rank, loaded = Spectral.cost(system, size), size.rank, size.site_columns
        steps = system.frame.gaps[1]
        gaps, columns = len(steps), size.columns + loaded
        panels = 1 + max(gaps // _panel_width(rank), int(np.count_nonzero(np.diff(steps))) // _MOST_STEPS)
        width = min(gaps / panels, _panel_width(rank))
        products = 3 * rank**2 + 4 * width * rank + 2 * rank * loaded + columns * (4 * rank + 2 * width + columns)
        passes = gaps * (6 * rank + 4 * width + 4 * columns) + panels * 1.5 * (rank + columns) ** 2
        own = seconds(gaps * products, passes + 20 * rank * size.steps, 30 * panels + 40)
        return Cost(
            factorise=complete.factorise + own + size.columns * complete.solve / 2,
            solve=2 * complete.solve + seconds(gaps * (8 * rank + 4 * width), 20 * gaps),
            held=complete.held + gaps * (2 * rank + width) + 2 * loaded**2,
        )

    def __init__(self, system: GaussianSystem) -> None:
        self.system, self._complete = system, Spectral(system.filled())
        self._sites, self._steps = system.frame.gaps
        self._panels = list(self._factorise())
        self.logdet = self._complete.logdet - sum(log_determinant(panel.whiten) for panel in self._panels)

    def _factorise(self) -> Iterator[_Panel]:
        basis, linked = self._complete.weighted, self.system.error_covariance
        precisions = np.broadcast_to(1 / self.system.nugget[:, 0], len(basis))
        # Gaps whose errors are linked must share a panel.
        groups = self._steps * len(basis) + (linked.groups[self._sites] if linked else self._sites)
        firsts = np.flatnonzero(np.diff(self._steps, prepend=-1))
        steps, width = self._steps[firsts], _panel_width(basis.shape[1])
        which = np.append(np.searchsorted(steps, self._steps), len(steps))
        variances, ratios = self._complete.series.covariances()
        scales = np.ascontiguousarray(-variances[:, steps].T)
        with np.errstate(under="ignore"):
            links = np.ascontiguousarray(np.multiply.reduceat(ratios, steps, axis=1).T)
        links[abs(links) < _WEAKEST] = _WEAKEST
        ends = np.append(firsts, np.full(_MOST_STEPS, len(self._steps)))

        start, state = 0, np.zeros((basis.shape[1],) * 2)
        while start < len(self._steps):
            first = which[start]
            stop = int(groups.searchsorted(groups[min(start + width, ends[first + _MOST_STEPS]) - 1], side="right"))
            reach = np.ones((which[stop] - first + 1, basis.shape[1]))
            np.cumprod(links[first : which[stop]], axis=0, out=reach[1:])
            own, sites = which[start:stop], self._sites[start:stop]
            rows, reached = basis[sites], reach[own - first]
            reads = rows * reached * scales[own]
            left = rows / reached - reads @ state
            # Only where the row's gap is the later one is this K_gg less the earlier panels' part.
            block = left @ reads.T
            if linked:
                block += self._complete.noise_precision[np.ix_(sites, sites)] * (own[:, None] == own)
            else:
                block.flat[:: len(block) + 1] += precisions[sites]
            whiten = invert_lower(cholesky(block, overwrite=True))
            decay = reach[-1, :, None]
            writes = whiten @ (left * decay.T)
            state *= decay * decay.T
            state += writes.T @ writes
            yield _Panel(slice(start, stop), whiten, reads, writes, decay)
            start = stop

    def _forward(self, rights: Iterable[Array], columns: int) -> Iterator[Array]:
        """Yield L⁻¹ right, given and returned as each panel's (gap, column) values."""
        state = np.zeros((self._complete.basis.shape[1], columns))
        for panel, right in zip(self._panels, rights, strict=True):
            half = panel.whiten @ (right - panel.reads @ state)
            state *= panel.decay
            state += panel.writes.T @ half
            yield half

    def _backward(self, values: Array) -> Array:
        """Return L⁻ᵀ values, in place, for (gap, column) values."""
        state = np.zeros((self._complete.basis.shape[1], values.shape[1]))
        for panel in reversed(self._panels):
            values[panel.gaps] = own = panel.whiten.T @ (values[panel.gaps] - panel.writes @ state)
            state *= panel.decay
            state += panel.reads.T @ own
        return values

    def _fill(self, values: Array, rng: np.random.Generator | None = None) -> Array:
        """Return the values with their gaps at their conditional means, or drawn."""
        filled = values * self.system.frame.observed
        pulls = self._complete.solve_at(filled, self._sites, self._steps)
        half = -np.concatenate(list(self._forward((pulls[panel.gaps] for panel in self._panels), len(values))))
        if rng is not None:
            half += rng.standard_normal(half.shape)
        filled[:, self._sites, self._steps] = self._backward(half).T
        return filled

    def solve(self, values: Array) -> Array:
        solved = self._complete.solve(self._fill(values))
        solved[:, self._sites, self._steps] = 0.0
        return solved

    def _site_pulls(self, gaps: slice, loadings: list[Array], responses: Array) -> Iterator[Array]:
        """Yield each site term's (gap, site) rows of K G."""
        basis, sites, steps = self._complete.weighted, self._sites[gaps], self._steps[gaps]
        for loading, response in zip(loadings, responses, strict=True):
            pulls = self._complete.noise_precision[sites] * loading[0, steps, None]
            pulls -= basis[sites] * response[steps] @ basis.T
            yield pulls

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        complete, count = self._complete, len(columns)
        columns = columns * self.system.frame.observed
        solved = complete.solve(columns)
        pulls = solved[:, self._sites, self._steps].T
        responses, gg = np.zeros(0), np.zeros((0, 0))
        if loadings:
            responses = complete.responses(loadings)
            whole = complete.site_products(loadings, responses)
            gg = whole.dense() if isinstance(whole, LowRank) else whole
            responses = np.ascontiguousarray(responses.mT)
        rights = (np.hstack([pulls[p.gaps], *self._site_pulls(p.gaps, loadings, responses)]) for p in self._panels)
        lost = np.zeros((count + len(gg),) * 2)
        for half in self._forward(rights, len(lost)):
            lost += half.T @ half
        return Products(
            inner(columns, solved) - lost[:count, :count],
            site_sums(solved, loadings) - lost[count:, :count],
            gg - lost[count:, count:],
        )

    def separable_products(self, space: Array, time: Array, loadings: list[Array]) -> Iterator[tuple[Array, Array]]:
        complete, sites, steps = self._complete, self._sites, self._steps
        site_halves = [np.zeros((len(panel.whiten), 0)) for panel in self._panels]
        if loadings:
            responses = complete.responses(loadings).mT
            rights = (np.hstack(list(self._site_pulls(panel.gaps, loadings, responses))) for panel in self._panels)
            site_halves = list(self._forward(rights, len(loadings) * space.shape[1]))
        parts, pulled = complete.separable_parts(space, time, loadings), complete.weigh(space.T)
        for series, (squares, sums, projected, response) in zip(time, parts, strict=True):
            rights = (
                pulled[sites[gaps]] * series[steps[gaps], None]
                - complete.weighted[sites[gaps]] * response.T[steps[gaps]] @ projected.T
                for gaps in (panel.gaps for panel in self._panels)
            )
            for half, site_half in zip(self._forward(rights, len(space)), site_halves, strict=True):
                squares -= np.vecdot(half.T, half.T)
                sums -= site_half.T @ half
            yield squares, sums

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        return self._complete.draw(self._fill(residuals, rng), rng)

"""The banded solver: any gaps, any weights, step terms, and fields whose covariance changes each step.

The *state* x at a step is each field's whitened coordinates, followed by the step terms'. Over all the steps,

    data = B x + noise        x ~ N(0, Q⁻¹)        noise ~ N(0, W⁻¹)

W is diagonal, and 0 at a gap. B has a block for each step: the fields' roots, beside the step terms' loadings at that
step. The roots are the same at every step: a covariance that changes, as under `Walk`, enters through Q.

Q only couples steps that are close, so the state's precision given the data is banded:

    P = Q + Bᵀ W B = L Lᵀ

Everything follows from its Cholesky factor L:

    log |V| = log |P| − log |Q| − log |W|
    V⁻¹ = W − W B P⁻¹ Bᵀ W
    a draw of x = L⁻ᵀ (L⁻¹ Bᵀ W data + white noise)

The class has four parts: it assembles and factorises P, multiplies by B and L⁻¹, builds the solver's answers from
those, and finds the diagonal blocks of P⁻¹ for the diagonal of V⁻¹.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache, partial, reduce
from operator import iadd

import numpy as np
from scipy.linalg import lapack

from xstbayes._types import Array
from xstbayes.gaussian.cost import Cost, Size, seconds
from xstbayes.gaussian.linalg import UNDERFLOW_FLOOR, backward, check_info, forward, invert_lower
from xstbayes.gaussian.process import segment_slices
from xstbayes.gaussian.solvers.base import Products, Solver, inner, noise_products, site_sums
from xstbayes.gaussian.system import GaussianSystem, LatentDraw, TermDraw

# From this many values a step, a loop of matrix solves beats LAPACK's one column at a time.
_MANY = 300
# The loop copies each step's band, so it also needs this many columns to be worth that.
_FEWEST_COLUMNS = 6
# Patterns of gaps are turned into blocks this many values at a time.
_BATCH = 2**17
# From this many values in the root, a call for each pattern costs less than the arithmetic that it saves.
_LARGE_ROOT = 4000
# With more sites than this for each node, a step's block among the sites costs far more than its factor.
_MOST_SITES_A_NODE = 4


def _solves_by_steps(state_size: int, columns: int) -> bool:
    """Whether a triangular solve is quicker as a loop over the steps than as one call of LAPACK."""
    return columns >= _FEWEST_COLUMNS and state_size * columns >= _MANY


@lru_cache(maxsize=8)
def _upper(size: int) -> Array:
    """Return the mask of an upper triangle, with its diagonal."""
    return np.ascontiguousarray(np.tri(size).T)


def _weighted_squares(root: Array, weights: Array) -> Array:
    """Return the (row, rank, rank) products `rootᵀ diag(w) root`, for each row w of the (row, site) weights."""
    sites, rank = root.shape
    batch_size = max(1, _BATCH // root.size)
    blocks = np.empty((len(weights), rank, rank))
    for start in range(0, len(weights), batch_size):
        batch = slice(start, start + batch_size)
        weighted = root.T * weights[batch, None, :]
        np.matmul(weighted.reshape(-1, sites), root, out=blocks[batch].reshape(-1, rank))
    return blocks


def _observed_squares(root: Array, patterns: Array) -> Array:
    """Return `_weighted_squares` for weights of 0 or 1, from the observed rows or the missing, whichever are fewer."""
    if root.size < _LARGE_ROOT:
        return _weighted_squares(root, 1.0 * patterns)
    root = np.ascontiguousarray(root)
    rank = root.shape[1]
    with_all_rows = root.T @ root
    blocks = np.empty((len(patterns), rank, rank))
    for block, observed in zip(blocks, patterns, strict=True):
        mostly_observed = 2 * np.count_nonzero(observed) > len(observed)
        rows = root[~observed if mostly_observed else observed]
        np.matmul(rows.T, rows, out=block)
        if mostly_observed:
            np.subtract(with_all_rows, block, out=block)
    return blocks


class Banded(Solver):
    """The banded Cholesky factor of the state's precision, given the data."""

    name = "banded"
    holds_step_terms = True
    with_diagonal = 3.0

    @classmethod
    def takes(cls, system: GaussianSystem) -> bool:
        return system.error_covariance is None

    @classmethod
    def cost(cls, system: GaussianSystem, size: Size) -> Cost:
        state_size = size.rank + sum(len(term.root) for term in system.step_terms if cls.holds(term))
        bandwidth = max(field.process.bandwidth(state_size) for field in system.fields)
        columns = size.columns + size.site_columns
        rows = size.steps * state_size
        # So many rows of the root are squared and summed, to make Bᵀ W B.
        if system.nugget.shape[1] > 1:
            root_rows = float(size.points)
        else:
            observed_share = system.frame.count / size.points
            patterns, _ = system.frame.patterns
            root_rows = len(patterns) * size.sites * min(observed_share, 1 - observed_share)

        products = 2 * root_rows * size.rank**2 + rows * (3 * bandwidth**2 + columns * (4 * bandwidth + columns))
        passes = rows * (100 + 6 * bandwidth + 5 * columns) + 3 * root_rows * size.rank
        calls = 5 * size.steps if _solves_by_steps(state_size, columns) else 0
        solve = seconds(8 * rows * bandwidth + 4 * size.points * size.rank, passes=6 * size.points + 10 * rows)
        # The diagonal takes the state's covariance to every site, and there may be far more of those than nodes.
        further_points = max(size.sites - state_size, 0) * size.steps
        return Cost(
            factorise=seconds(products, passes, calls),
            solve=solve,
            held=rows * (bandwidth + 2 * size.rank + columns),
            # With no site terms, a draw starts from the products' halves.
            draw=solve if size.site_columns else solve / 2,
            diagonal_overhead=seconds(products=2 * further_points * state_size**2, calls=15 * size.steps),
        )

    # Assembling and factorising P

    def __init__(self, system: GaussianSystem) -> None:
        self.system = system
        sites, steps = system.frame.observed.shape
        self._step_terms = [term for term in system.step_terms if self.holds(term)]

        # B is held in two parts: the fields' (site, rank) root, and the step terms' (value, site, step) loadings.
        roots = [field.covariance.root for field in system.fields]
        self._root = roots[0] if len(roots) == 1 else np.hstack(roots)
        step_loadings = [term.white_loading for term in self._step_terms]
        self._step_loadings = np.concatenate([np.zeros((0, sites, steps)), *step_loadings])

        term_sizes = [root.shape[1] for root in roots] + [len(term.root) for term in self._step_terms]
        #: Each term's place in the state.
        self._term_places = segment_slices(tuple(term_sizes))
        self._state_size = sum(term_sizes)
        processes = [field.process for field in system.fields] + [term.process for term in self._step_terms]
        self._bandwidth = max(process.bandwidth(self._state_size) for process in processes)

        # Each row of P is stored from its diagonal onward, as LAPACK wants. The factorisation overwrites it with Lᵀ.
        # The spare step keeps the skewed view of the last step inside the buffer.
        self._bands = np.zeros((steps + 1, self._state_size, self._bandwidth + 1))
        self._set_data_precision()
        prior_logdets = []
        for process, place in zip(processes, self._term_places, strict=True):
            prior_logdets.append(process.add_precision(partial(self._lagged_blocks, place), system.frame.lengths))

        by_row = self._bands[:-1].reshape(steps * self._state_size, -1)
        self._lower, info = lapack.dpbtrf(by_row.T, lower=1, overwrite_ab=1)
        check_info(info)
        self.logdet = float(2 * np.log(self._lower[0]).sum()) - sum(prior_logdets) + system.noise_logdet

    def _block_rows(self, width: int) -> Array:
        """View the bands as (step, row, column), with rows and columns counted from the step's first.

        Only the entries on or above the diagonal, and within the band, are the matrix's. The others alias those.
        """
        shape = (len(self._bands) - 1, self._state_size, width)
        # Each stored row starts one column further on, so a stride that is one item short lines the columns up.
        item = self._bands.itemsize
        strides = (self._bands.strides[0], self._bandwidth * item, item)
        # On a small network, NumPy's as_strided would take a twentieth of a likelihood's time.
        return np.ndarray(shape, float, self._bands, strides=strides)

    def _lagged_blocks(self, place: slice, lag: int) -> Array:
        """View the (step, row, column) blocks that couple a term's place in the state to itself, `lag` steps later."""
        rows = self._block_rows((lag + 1) * self._state_size)
        return rows[:, place, lag * self._state_size :][..., place]

    def _set_data_precision(self) -> None:
        """Write the upper triangle of Bᵀ W B, which has one block for each step, into the empty bands."""
        system = self.system
        root = self._root
        rank = root.shape[1]
        if system.nugget.shape[1] > 1:
            blocks = _weighted_squares(root, system.weights.T)
            block_of_step = np.arange(system.nugget.shape[1])
        else:
            # With a nugget that is constant in time, steps with the same gaps share a block.
            patterns, block_of_step = system.frame.patterns
            blocks = _observed_squares(root / np.sqrt(system.nugget), patterns)
        blocks *= _upper(rank)

        rows = self._block_rows(self._state_size)
        batch_size = max(_BATCH // rank**2, 1)
        for start in range(0, len(rows), batch_size):
            batch = slice(start, start + batch_size)
            rows[batch, :rank, :rank] = blocks[block_of_step[batch]]
        if len(self._step_loadings):
            weighted = self._step_loadings * system.weights
            rows[:, :rank, rank:] = (root.T @ weighted).T
            rows[:, rank:, rank:] = np.einsum("ist,jst->tij", weighted, self._step_loadings) * _upper(len(weighted))

    # Multiplying by B and by L⁻¹

    def _to_states(self, values: Array) -> Array:
        """Return `Bᵀ values` as (column, step, state), for (column, site, step) values."""
        of_fields = values.mT @ self._root
        if not len(self._step_loadings):
            return of_fields
        of_step_terms = np.einsum("kst,jst->ktj", values, self._step_loadings)
        return np.concatenate([of_fields, of_step_terms], axis=2)

    def _to_sites(self, states: Array) -> Array:
        """Return `B states` as (column, site, step), for (column, step, state) values."""
        rank = self._root.shape[1]
        values = self._root @ states[..., :rank].mT
        if len(self._step_loadings):
            values += np.einsum("ktj,jst->kst", states[..., rank:], self._step_loadings)
        return values

    def _half_solve(self, states: Array, transposed: bool = False) -> Array:
        """Return `L⁻¹ states`, or `L⁻ᵀ states` if `transposed`, for (column, step, state) values."""
        right = states.reshape(len(states), -1).T
        if not _solves_by_steps(self._state_size, len(states)):
            solved, _ = lapack.dtbtrs(self._lower, right, uplo="L", trans="T" if transposed else "N")
        elif transposed:
            solved = self._backward_by_steps(np.ascontiguousarray(right))
        else:
            solved = self._forward_by_steps(np.ascontiguousarray(right))
        return solved.T.reshape(states.shape)

    @cached_property
    def _in_band(self) -> Array:
        """The mask of the entries of a step's `_block_rows` that lie within the band."""
        columns = np.arange(self._state_size + self._bandwidth)
        offsets = columns - np.arange(self._state_size)[:, None]
        return 1.0 * ((offsets >= 0) & (offsets <= self._bandwidth))

    def _factor_blocks(self, last_first: bool = False) -> Iterator[tuple[int, Array, Array]]:
        """Yield each step, with its diagonal block of L and the part of the band below that block."""
        size = self._state_size
        rows = self._block_rows(size + self._bandwidth)
        steps = range(len(rows))
        for step in reversed(steps) if last_first else steps:
            columns = (rows[step] * self._in_band).T
            rows_to_end = (len(rows) - step) * size
            yield step, columns[:size], columns[size:rows_to_end]

    def _forward_by_steps(self, right: Array) -> Array:
        """Return `L⁻¹ right` by forward substitution in blocks, in place, for (step · state, column) values."""
        for step, diagonal, below in self._factor_blocks():
            stop = (step + 1) * self._state_size
            current = right[stop - self._state_size : stop]
            later = right[stop : stop + self._bandwidth]
            current[:] = forward(diagonal, current)
            later -= below @ current
        return right

    def _backward_by_steps(self, right: Array) -> Array:
        """Return `L⁻ᵀ right` by back substitution in blocks, in place, for (step · state, column) values."""
        for step, diagonal, below in self._factor_blocks(last_first=True):
            stop = (step + 1) * self._state_size
            current = right[stop - self._state_size : stop]
            later = right[stop : stop + self._bandwidth]
            current[:] = backward(diagonal, current - below.T @ later)
        return right

    # Solves, products and draws

    def solve(self, values: Array) -> Array:
        """Return `W (values − B P⁻¹ Bᵀ W values)`."""
        weights = self.system.weights
        states = self._half_solve(self._to_states(values * weights))
        states = self._half_solve(states, transposed=True)
        return weights * (values - self._to_sites(states))

    def products(self, columns: Array, loadings: list[Array]) -> Products:
        """Return `Aᵀ W A − Hᵀ H`, where `A = [X, G]` and `H = L⁻¹ Bᵀ W A`."""
        weights = self.system.weights
        sites, steps = weights.shape
        rank = self._root.shape[1]
        count = len(columns)
        weighted = columns * weights

        # This is Bᵀ W A, as (step, state, column). A column of G is at one site, so it picks that site's row of B.
        right = np.empty((steps, self._state_size, count + len(loadings) * sites))
        right[..., :count] = self._to_states(weighted).transpose(1, 2, 0)
        for number, loading in enumerate(loadings):
            start = count + number * sites
            of_term = right[..., start : start + sites]
            by_step = (weights * loading).T[:, None, :]
            np.multiply(np.ascontiguousarray(by_step), np.ascontiguousarray(self._root.T), out=of_term[:, :rank])
            of_term[:, rank:] = by_step * self._step_loadings.transpose(2, 0, 1)
        if loadings:
            right += UNDERFLOW_FLOOR

        half = self._half_solve(right.transpose(2, 0, 1)).reshape(right.shape[2], -1)
        explained = half @ half.T
        return Products(
            xx=inner(weighted, columns) - explained[:count, :count],
            gx=site_sums(weighted, loadings) - explained[count:, :count],
            gg=noise_products(weights, loadings) - explained[count:, count:],
            # With G's columns too, H would take as much memory as the factor.
            halves=None if loadings else half.reshape(count, steps, -1),
        )

    def draw(self, residuals: Array, rng: np.random.Generator) -> list[LatentDraw]:
        """Draw the state as `L⁻ᵀ (L⁻¹ Bᵀ W residuals + white noise)`."""
        return self.draw_given_halves(self._half_solve(self._to_states(residuals * self.system.weights)), rng)

    def draw_given_halves(self, halves: Array, rng: np.random.Generator) -> list[LatentDraw]:
        halves = halves + rng.standard_normal(halves.shape)
        states = np.ascontiguousarray(self._half_solve(halves, transposed=True))
        return [self._latent(state.T, rng) for state in states]

    def _latent(self, state: Array, rng: np.random.Generator) -> LatentDraw:
        """Return the terms that a (state, step) draw stands for."""
        frame = self.system.frame
        places = iter(self._term_places)
        fields = []
        effects = []
        for field in self.system.fields:
            coordinates = state[next(places)]
            at_sites = field.covariance.root @ coordinates
            fields.append(TermDraw(field.covariance.lift(coordinates, field.prior(frame, rng), at_sites)))
            effects.append(at_sites)
        latent = LatentDraw(reduce(iadd, effects), fields)
        for term in self._step_terms:
            draw = TermDraw(term.root @ state[next(places)])
            latent.step_terms.append(draw)
            latent.total += term.effect(draw, frame)
        return latent

    # The blocks of V⁻¹ at each step

    def _state_covariances(self) -> Iterator[tuple[int, Array]]:
        """Yield each step and its block of P⁻¹, from the last to the first (Takahashi et al. 1973).

        Let D be the step's diagonal block of L, E the band below it, and C the block of P⁻¹ among E's rows. With the
        gain `J = E D⁻¹`, the step's block is `D⁻ᵀ D⁻¹ + Jᵀ C J`, and its block with those later rows is `−C J`.
        """
        later = np.zeros((0, 0))
        for step, diagonal, below in self._factor_blocks(last_first=True):
            inverse = invert_lower(diagonal)
            gain = below @ inverse
            across = later @ gain
            covariance = inverse.T @ inverse + gain.T @ across
            yield step, covariance
            if self._bandwidth > self._state_size:
                # The band reaches past one step, so the step before needs some of the later rows too.
                covariance = np.block([[covariance, -across.T], [-across, later]])
            later = covariance[: self._bandwidth, : self._bandwidth]

    def _loading_at(self, step: int) -> Array:
        """Return a step's (site, state) block of B."""
        if not len(self._step_loadings):
            return self._root
        return np.hstack([self._root, self._step_loadings[:, :, step].T])

    def diagonal(self) -> Array:
        """Return `w (1 − w v)`, for each point's weight w and its signal's variance v given the data."""
        weights = self.system.weights
        variances = np.empty(weights.shape)
        for step, covariance in self._state_covariances():
            loading = self._loading_at(step)
            variances[:, step] = np.vecdot(loading @ covariance, loading)
        return weights * (1 - weights * variances)

    def step_blocks(self) -> Iterator[tuple[slice, Array]]:
        if len(self._root) > _MOST_SITES_A_NODE * self._state_size:
            return
        frame = self.system.frame
        for step, covariance in self._state_covariances():
            observed = frame.observed[:, step]
            weights = self.system.weights[observed, step]
            weighted = weights[:, None] * self._loading_at(step)[observed]
            yield frame.values_of(step), np.diag(weights) - weighted @ covariance @ weighted.T

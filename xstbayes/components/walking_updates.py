"""Updates of a walking field's nugget, sill and decay at each step, given a draw of the field.

At step t of each segment, the field u at the nodes takes an increment w, and each value has an error e:

    w_t = u_t − u_{t−1} ~ N(0, σ_t² R_t),   e ~ N(0, τ_t²).

Here σ² is the `sill`, τ² is the `nugget`, and R is the correlation at the step's `decay`. With n nodes, m segments that
reach the step (`segment_counts`), and N values at it, the step's log density is

    −½ [m (log |R| + n log σ²) + Σ wᵀ R⁻¹ w / σ²]  −  ½ [N log τ² + Σ e² / τ²].

Given the field, the steps are independent, so every move below takes all the steps at once, and accepts or rejects
each by itself. One update has three stages:

1. `_move_decay` proposes each decay from a histogram of its conditional, and takes the sill along.
2. `_move_variances` makes random-walk moves of the sill and of the nugget, with the field held. Those are cheap.
3. `_move_collapsed` moves the two variances with the field at their step integrated out. That lets either sink toward
   zero and come back, so it is only done where a prior lets one vanish.

Arrays here are (step, node, segment), and are zero past a segment's end.
"""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import GivenDraw, SpatialComponent
from xstbayes.components.decay_table import DecayTable, histogram_log_density, reflect
from xstbayes.components.nodes import Kernel, Sites
from xstbayes.gaussian.linalg import cholesky_stack, invert_lower_stack, log_determinants
from xstbayes.gaussian.process import step_numbers
from xstbayes.gaussian.system import Frame
from xstbayes.parameters.parameter import Parameter, Parameters
from xstbayes.parameters.per_step import STRIDE, PerStep, any_scale
from xstbayes.parameters.space import Space

# No bin's log mass is further than this below the largest, so that a chain can leave any bin.
_LEAST_LOG_MASS = -30.0
# With the field held, each variance takes so many moves, which cost next to nothing.
_HELD_MOVES = 2
# Each row is one collapsed move: how far the nugget goes, and how far the sill does. The two trade places, so some
# moves take both.
_COLLAPSED_MOVES = np.array([[1, 0], [0, 1], [1, 0.3], [0.3, 1], [1, 0]])
# On the unconstrained scale, their smallest step size suits a variance that the data determine.
_SMALLEST_STEP_SIZE = 0.6
# Their largest crosses the flat tail of a variance that has vanished.
_LARGEST_STEP_SIZE = 4
# Errors that are weighted by their precision have this fixed nugget.
_UNIT_NUGGET = Parameter("one", 1.0, 1.0)
# The corner of a bordered matrix is so large that the matrix is positive definite whatever its border.
_CORNER = 1e300


@dataclass(frozen=True)
class _Errors:
    """All that the nuggets' likelihood needs of the errors. Several instruments may share a node."""

    counts: Array  # (step, node, segment): the number of values, or the sum of their weights
    means: Array  # (step, node, segment): their mean error
    step_counts: Array  # (step,): N
    step_squares: Array  # (step,): Σ e²


@dataclass(frozen=True)
class _Increments:
    """The field's increments, and the factors of their correlation."""

    values: Array  # (step, node, segment): w
    inverse_roots: Array  # (step, node, node): L⁻¹, where R = L Lᵀ. A move of the decay updates them in place.
    in_segment: Array  # (step, 1, segment): 1 where the segment reaches the step, and else 0
    segment_counts: Array  # (step,): m

    @property
    def node_count(self) -> int:
        return self.values.shape[1]

    def squares(self, inverse_roots: Array) -> Array:
        """Return each step's Σ wᵀ R⁻¹ w, for the correlations that have these inverse roots."""
        return _step_sums((inverse_roots @ self.values) ** 2)

    def log_density_from(self, log_determinant: Array, squares: Array, sills: Array) -> Array:
        """Return −½ [m (log |R| + n log σ²) + Σ wᵀ R⁻¹ w / σ²], given (..., step) values of its parts."""
        return -0.5 * (self.segment_counts * (log_determinant + self.node_count * np.log(sills)) + squares / sills)

    def log_density(self, inverse_roots: Array, sills: Array) -> Array:
        """Return each step's log density, for the correlations that have these inverse roots."""
        return self.log_density_from(-log_determinants(inverse_roots), self.squares(inverse_roots), sills)


class WalkingUpdate:
    """The `Update` of each step's nugget, sill and decay."""

    def __init__(self, field: SpatialComponent, nodes: Sites, nuggets: Parameters, space: Space, frame: Frame) -> None:
        self._field = field
        self._nodes = nodes
        self._observed = frame.observed
        self._sites_to_nodes = np.eye(len(nodes))[:, nodes.node_of]  # (node, site)

        # Errors that have no nugget for each step are weighted by their precision instead.
        self._is_weighted = not nuggets[0].lies_on("time")
        if self._is_weighted:
            nuggets = (_UNIT_NUGGET,) * len(field.variograms)
        self._nugget = PerStep(space, nuggets)
        self._sill = PerStep(space, tuple(variogram.sill for variogram in field.variograms))
        self._decay = PerStep(space, tuple(variogram.decay for variogram in field.variograms if variogram.decay))
        self._may_vanish = self._nugget.may_vanish() or self._sill.may_vanish()
        self._table: DecayTable | None = None

        # These place each of the steps that lie end to end.
        self._step_numbers = step_numbers(frame.lengths)
        self._segments = np.repeat(np.arange(len(frame.lengths)), frame.lengths)
        self._in_segment = self._by_segment(np.ones((1, len(self._step_numbers))))
        self._segment_counts = _step_sums(self._in_segment)

    def __call__(self, given: GivenDraw, z: Array, rng: np.random.Generator) -> None:
        parameters = (self._nugget, self._sill, self._decay)
        for parameter in parameters:
            parameter.load(z, given.values | {_UNIT_NUGGET.key: 1.0})
        errors = self._errors(given)
        increments = self._increments(given)

        if self._decay.free.any():
            self._move_decay(increments, self._field.kernel(given.values), rng)
        self._move_variances(increments, errors, rng)
        # This comes last, since the draw of the field is no longer valid once the field has been integrated out.
        if self._may_vanish:
            self._move_collapsed(increments, errors, rng)

        for parameter in parameters:
            parameter.store(z)

    def _by_segment(self, values: Array) -> Array:
        """Return (row, step) values, whose segments lie end to end, as (step, row, segment)."""
        table = np.zeros((self._step_numbers.max() + 1, len(values), self._segments[-1] + 1))
        table[self._step_numbers, :, self._segments] = values.T
        return table

    def _errors(self, given: GivenDraw) -> _Errors:
        """Sum the (site, step) errors at each node."""
        weights = self._observed / (given.nugget if self._is_weighted else 1.0)
        counts = self._by_segment(self._sites_to_nodes @ weights)
        sums = self._by_segment(self._sites_to_nodes @ (weights * given.errors))
        means = sums / np.where(counts, counts, 1)
        squares = self._by_segment(weights * given.errors**2)
        return _Errors(counts, means, _step_sums(counts), _step_sums(squares))

    def _increments(self, given: GivenDraw) -> _Increments:
        values = np.diff(self._by_segment(given.draw.nodes), axis=0, prepend=0.0) * self._in_segment
        # The system's factors are those of σ² R, so the sills are taken out of them.
        inverse_roots = given.term.process.inverses * np.sqrt(self._sill.values)[:, None, None]
        return _Increments(values, inverse_roots, self._in_segment, self._segment_counts)

    def _move_decay(self, increments: _Increments, kernel: Kernel, rng: np.random.Generator) -> None:
        """Propose each decay from a histogram of its conditional, and accept it by the exact density.

        The sill and the decay make a ridge, along which Σ wᵀ R⁻¹ w / σ² stays the same. So the sill follows: its
        position shifts by as much as the table's log Σ wᵀ R⁻¹ w does.
        """
        sill = self._sill
        decay = self._decay
        steps = np.arange(len(self._segment_counts))
        if self._table is None or not self._table.holds_for(kernel):
            self._table = DecayTable(decay, self._nodes, kernel)
        table = self._table

        # Tabulate the (bin, step) conditional along the ridge.
        old = table.locate(decay.z)
        log_squares = table.log_squares(increments.values)
        sill_shifts = log_squares - log_squares[old.bins, steps]
        ridge_sills = sill.propose(sill_shifts)
        log_masses = increments.log_density_from(table.log_determinants, np.exp(log_squares), ridge_sills.values)
        log_masses = log_masses + ridge_sills.log_prior + table.log_prior
        # A bin beside a factor that failed is NaN, and `fmax` gives it the least mass.
        log_masses = np.fmax(log_masses - np.fmax.reduce(log_masses, axis=0), _LEAST_LOG_MASS)

        # Propose, and factorise at the proposal.
        new = reflect(log_masses, old, rng)
        new_decay = decay.propose(table.unconstrained(new) - decay.z)
        new_sill = sill.propose(sill_shifts[new.bins, steps])
        roots, valid = self._nodes.correlation_roots(kernel, new_decay.values)
        inverse_roots = invert_lower_stack(roots)

        # The reflection is reversible on the histogram, so the ratio is of the posterior over the histogram.
        new_density = increments.log_density(inverse_roots, new_sill.values) + new_sill.log_prior + new_decay.log_prior
        old_density = increments.log_density(increments.inverse_roots, sill.values) + sill.log_prior + decay.log_prior
        log_ratio = new_density - histogram_log_density(log_masses, new)
        log_ratio -= old_density - histogram_log_density(log_masses, old)
        accepted = valid & decay.free & (log_ratio > -rng.standard_exponential(len(steps)))
        decay.accept(accepted, new_decay)
        sill.accept(accepted, new_sill)
        increments.inverse_roots[accepted] = inverse_roots[accepted]

    def _move_variances(self, increments: _Increments, errors: _Errors, rng: np.random.Generator) -> None:
        """Move the sill given the m n whitened increments of its step, and then the nugget given its N errors."""
        increment_counts = increments.segment_counts * increments.node_count
        _move_variance(self._sill, increment_counts, increments.squares(increments.inverse_roots), rng)
        _move_variance(self._nugget, errors.step_counts, errors.step_squares, rng)

    def _move_collapsed(self, increments: _Increments, errors: _Errors, rng: np.random.Generator) -> None:
        """Move the variances of the odd steps or of the even ones, so that each has neighbours that stay put."""
        nugget = self._nugget
        sill = self._sill
        step_count = len(self._segment_counts)
        moving = np.arange(step_count) % 2 == rng.integers(2)
        log_likelihood = _CollapsedLikelihood(increments, errors, sill.values, moving)

        log_density = log_likelihood(nugget.values, sill.values) + nugget.log_prior + sill.log_prior
        for scales in _COLLAPSED_MOVES:
            jumps = any_scale((2, step_count), _SMALLEST_STEP_SIZE, _LARGEST_STEP_SIZE, rng)
            nugget_jumps, sill_jumps = jumps * moving * scales[:, None]
            new_nugget = nugget.propose(nugget_jumps)
            new_sill = sill.propose(sill_jumps)
            new_density = log_likelihood(new_nugget.values, new_sill.values) + new_nugget.log_prior + new_sill.log_prior
            accepted = moving & (new_density - log_density > -rng.standard_exponential(step_count))
            nugget.accept(accepted, new_nugget)
            sill.accept(accepted, new_sill)
            np.copyto(log_density, new_density, where=accepted)


class _CollapsedLikelihood:
    """The log likelihood of the `moving` steps' variances, with the field at those steps integrated out.

    Shift one segment's field at step t by δ. That adds δ to w_t, and takes it from w_{t+1} and from the nodes' mean
    errors ē. With the nodes' counts of values on the diagonal of C, the log density gains gᵀ δ − ½ δᵀ P δ, where

        P = R_t⁻¹ / σ_t² + R_{t+1}⁻¹ / σ_{t+1}² + C / τ_t²,
        g = C ē / τ_t² − R_t⁻¹ w_t / σ_t² + R_{t+1}⁻¹ w_{t+1} / σ_{t+1}².

    So integrating δ out adds ½ (gᵀ P⁻¹ g − log |P|) to the log density with the field held. The first axis of the
    arrays here is the pairs of a moving step and a segment that reaches it.
    """

    def __init__(self, increments: _Increments, errors: _Errors, sills: Array, moving: Array) -> None:
        self._increments = increments
        self._errors = errors
        steps, segments = np.nonzero(increments.in_segment[:, 0] * moving[:, None])
        self._steps = steps
        self._counts = errors.counts[steps, :, segments]
        self._mean_errors = errors.means[steps, :, segments]

        precisions = increments.inverse_roots.mT @ increments.inverse_roots  # R⁻¹
        weighted_increments = precisions @ increments.values  # R⁻¹ w
        self._increment_squares = _step_sums(weighted_increments * increments.values)
        self._precisions = precisions[steps]
        self._weighted_increments = weighted_increments[steps, :, segments]

        # The next step's sill stays put, so its terms are complete. They are 0 at a segment's last step.
        next_steps = np.minimum(steps + 1, len(moving) - 1)
        has_next = (steps + 1 < len(moving)) * increments.in_segment[next_steps, 0, segments]
        next_scales = has_next / sills[next_steps]
        self._next_precisions = precisions[next_steps] * next_scales[:, None, None]
        self._next_gradients = weighted_increments[next_steps, :, segments] * next_scales[:, None]

    def __call__(self, nuggets: Array, sills: Array) -> Array:
        """Return the (step,) log likelihoods, less what depends on neither variance."""
        errors = self._errors
        increments = self._increments
        error_deviance = errors.step_counts * np.log(nuggets) + errors.step_squares / nuggets
        sill_normaliser = increments.segment_counts * increments.node_count * np.log(sills)
        held_deviance = error_deviance + sill_normaliser + self._increment_squares / sills
        integrals = self._integrals(nuggets[self._steps], sills[self._steps])
        return 0.5 * (np.bincount(self._steps, integrals, len(sills)) - held_deviance)

    def _integrals(self, nuggets: Array, sills: Array) -> Array:
        """Return each pair's gᵀ P⁻¹ g − log |P|, or NaN where P has no factor, which rejects the move.

        P is bordered with g as one more row. With P = L Lᵀ, the last row of that matrix's factor is then L⁻¹ g.
        """
        pairs, node_count = self._counts.shape
        diagonal = np.arange(node_count)
        bordered = np.empty((pairs, node_count + 1, node_count + 1))
        np.add(self._precisions / sills[:, None, None], self._next_precisions, out=bordered[:, :-1, :-1])
        bordered[:, diagonal, diagonal] += self._counts / nuggets[:, None]
        error_gradients = self._counts * self._mean_errors / nuggets[:, None]
        bordered[:, -1, :-1] = error_gradients - self._weighted_increments / sills[:, None] + self._next_gradients
        bordered[:, -1, -1] = _CORNER
        roots, valid = cholesky_stack(bordered)
        integrals = (roots[:, -1, :-1] ** 2).sum(axis=1) - log_determinants(roots[:, :-1, :-1])
        return np.where(valid, integrals, np.nan)


def _move_variance(variance: PerStep, counts: Array, squares: Array, rng: np.random.Generator) -> None:
    """Move each step's variance v, given so many normals with this sum of squares: −½ (count log v + squares / v)."""

    def log_likelihood(values: Array) -> Array:
        return -0.5 * (counts * np.log(values) + squares / values)

    # This is about the standard deviation of log v, and stays finite at a step with no values.
    sds = np.sqrt(2 / (counts + 1))
    jumps = rng.standard_normal((_HELD_MOVES, len(counts))) * STRIDE * sds
    variance.metropolis(log_likelihood, jumps, rng)


def _step_sums(values: Array) -> Array:
    """Sum (step, row, segment) values at each step."""
    return values.sum(axis=(1, 2))

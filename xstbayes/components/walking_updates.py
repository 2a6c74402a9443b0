"""Updates of a walking field's nugget, sill and decay at each step, given a draw of the field.

Each is moved with the field held, which is cheap. The two variances are then moved with the field at
their step integrated out, which lets either sink toward zero and come back.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import GivenDraw, SpatialComponent
from xstbayes.components.nodes import Kernel, Sites
from xstbayes.gaussian.linalg import cholesky_each, invert_each, log_determinants
from xstbayes.gaussian.process import step_numbers
from xstbayes.gaussian.system import Frame
from xstbayes.parameters.parameter import Parameter, Parameters
from xstbayes.parameters.per_step import STRIDE, PerStep, any_scale
from xstbayes.parameters.space import Space

# A decay is proposed from a histogram of so many bins, interpolated between so many factorisations.
_BINS, _FACTORS = 56, 28
# The bins widen toward the ends, where a prior's tail is long on the unconstrained scale. They reach a
# factor of ten million from its median.
_EDGES = 3 * np.sinh(np.linspace(-2.4, 2.4, _BINS + 1))
_WIDTHS = np.diff(_EDGES)
# No bin's log weight is further down than this, so that a chain can leave any of them.
_LEAST_LOG_WEIGHT = -30.0
# This share of the reflections lands within so much of the opposite quantile. The others land anywhere.
_SHARP_SHARE, _SHARP_BLUR = 0.8, 0.1
# How far the nugget and the sill each go in the moves with the field integrated out, and the range of those steps.
_COLLAPSED_MOVES, _STEP_SIZES = ([1, 0], [0, 1], [1, 0.3], [0.3, 1], [1, 0]), (0.6, 4)
_ONE = Parameter("one", 1.0, 1.0)
_LEAST_SPAN = 1e-9  # of the factors' log decays, which must differ even if the bins' do not
_CORNER = 1e300  # of a bordered matrix: so large that it is positive definite whatever its border


class _DecayTable:
    """Bins along each step's decay, and factors of the correlation at a few decays that all steps share."""

    def __init__(self, decay: PerStep, nodes: Sites, kernel: Kernel) -> None:
        self.shape, self.middles = (kernel.smoothness, kernel.stretch), decay.middles()
        _, decays, log_prior = decay.decode(self.middles + _EDGES[:-1, None] + _WIDTHS[:, None] / 2)
        self.log_prior = log_prior + np.log(_WIDTHS)[:, None]
        # Factors lie densely where the bins do, with some spread evenly to bridge the rest.
        even = np.linspace(np.log(decays.min()), np.log(decays.max()) + _LEAST_SPAN, _FACTORS)
        logs = (np.quantile(np.log(decays), np.linspace(0, 1, _FACTORS)) + even) / 2
        roots, valid = nodes.correlation_roots(kernel, np.exp(logs))
        roots[~valid] = np.eye(roots.shape[1])
        self._inverses = invert_each(roots).reshape(-1, roots.shape[1])
        place = np.interp(np.log(decays), logs, np.arange(_FACTORS))
        self._lower = np.minimum(place.astype(int), _FACTORS - 2)
        self._share = place - self._lower
        logdets = np.where(valid, log_determinants(roots), np.nan)
        self.logdets = self._between(np.repeat(logdets[:, None], decays.shape[1], axis=1))

    def _between(self, values: Array) -> Array:
        """Interpolate (factor, step) values to (bin, step)."""
        steps = np.arange(values.shape[1])
        lower = values[self._lower, steps]
        return lower + self._share * (values[self._lower + 1, steps] - lower)

    def log_squares(self, increments: Array) -> Array:
        """Return the (bin, step) log of the whitened increments' sum of squares."""
        steps, nodes, segments = increments.shape
        white = self._inverses @ increments.swapaxes(0, 1).reshape(nodes, -1)
        white = white.reshape(_FACTORS, nodes, steps, segments)
        return self._between(np.log(np.einsum("fnts,fnts->ft", white, white)))


class WalkingUpdate:
    """Each step's nugget, sill and decay. Arrays here are (step, node, segment), zero past a segment's end."""

    def __init__(self, field: SpatialComponent, nodes: Sites, nuggets: Parameters, space: Space, frame: Frame) -> None:
        self._field, self._nodes, self._observed = field, nodes, frame.observed
        # Errors whose variance is not each step's own are weighted, and then have a nugget of 1.
        self._weighted = not nuggets[0].lies_on("time")
        self._nugget = PerStep(space, (_ONE,) * len(field.variograms) if self._weighted else nuggets)
        self._sill = PerStep(space, tuple(each.sill for each in field.variograms))
        self._decay = PerStep(space, tuple(filter(None, (each.decay for each in field.variograms))))
        self._to_nodes = np.eye(len(nodes))[:, nodes.node_of]
        self._steps = step_numbers(frame.lengths)
        self._segments = np.repeat(np.arange(len(frame.lengths)), frame.lengths)
        self._real = self._fold(np.ones((1, len(self._steps))))
        self._fields = self._real.sum(axis=(1, 2))
        self._may_vanish = self._nugget.may_vanish() or self._sill.may_vanish()
        self._table: _DecayTable | None = None

    def _fold(self, values: Array) -> Array:
        folded = np.zeros((self._steps.max() + 1, len(values), self._segments[-1] + 1))
        folded[self._steps, :, self._segments] = values.T
        return folded

    def __call__(self, given: GivenDraw, z: Array, rng: np.random.Generator) -> None:
        for parameter in (self._nugget, self._sill, self._decay):
            parameter.load(z, given.values | {_ONE.key: 1.0})
        weights = self._observed / (given.nugget if self._weighted else 1.0)
        self._counts = self._fold(self._to_nodes @ weights)
        self._errors = self._fold(self._to_nodes @ (weights * given.errors)) / np.where(self._counts, self._counts, 1)
        # What the instruments at one node differ by does not depend on the field.
        total = _sums(self._fold(weights * given.errors**2))
        self._within = np.maximum(total - _sums(self._counts * self._errors**2), 0.0)
        self._increments = np.diff(self._fold(given.draw.nodes), axis=0, prepend=0.0) * self._real
        self._kernel = self._field.kernel(given.values)
        # These are of the correlations, without the sills.
        self._inverses = given.term.process.inverses * np.sqrt(self._sill.values)[:, None, None]
        if self._decay.free.any():
            self._move_decay(rng)
        self._move_variances(rng)
        for parameter in (self._nugget, self._sill, self._decay):
            parameter.store(z)
        del self._inverses  # with many sites they are large, and a new factorisation comes next

    def _field_density(self, logdets: Array, squares: Array, sills: Array) -> Array:
        return -0.5 * (self._fields * (logdets + self._inverses.shape[1] * np.log(sills)) + squares / sills)

    def _move_decay(self, rng: np.random.Generator) -> None:
        """Propose from a table of the conditional, with the sill following the ridge that the two make."""
        sill, decay, steps = self._sill, self._decay, np.arange(len(self._fields))
        if self._table is None or self._table.shape != (self._kernel.smoothness, self._kernel.stretch):
            self._table = _DecayTable(decay, self._nodes, self._kernel)
        table = self._table
        offsets = decay.z - table.middles
        old = np.clip(_EDGES.searchsorted(offsets) - 1, 0, _BINS - 1)
        log_squares = table.log_squares(self._increments)
        shifts = log_squares - log_squares[old, steps]
        following = sill.propose(shifts)
        weights = self._field_density(table.logdets, np.exp(log_squares), following.values)
        weights = weights + following.log_prior + table.log_prior
        weights = np.fmax(weights - np.fmax.reduce(weights, axis=0), _LEAST_LOG_WEIGHT)
        new, within = _reflect(weights, old, (offsets - _EDGES[old]) / _WIDTHS[old], rng)
        proposal = weights - np.log(_WIDTHS)[:, None]
        new_decay = decay.propose(table.middles + _EDGES[new] + within * _WIDTHS[new] - decay.z)
        new_sill = sill.propose(shifts[new, steps])
        roots, valid = self._nodes.correlation_roots(self._kernel, new_decay.values)
        inverses = invert_each(roots)

        def density(own: Array, sills: Array) -> Array:
            return self._field_density(-log_determinants(own), _sums((own @ self._increments) ** 2), sills)

        gain = density(inverses, new_sill.values) + new_sill.log_prior + new_decay.log_prior - proposal[new, steps]
        gain -= density(self._inverses, sill.values) + sill.log_prior + decay.log_prior - proposal[old, steps]
        accepted = valid & decay.free & (gain > -rng.standard_exponential(len(steps)))
        decay.accept(accepted, new_decay)
        sill.accept(accepted, new_sill)
        self._inverses[accepted] = inverses[accepted]

    def _move_variances(self, rng: np.random.Generator) -> None:
        sill, nugget, counts = self._sill, self._nugget, _sums(self._counts)
        white = self._inverses @ self._increments
        _move_variance(sill, self._fields * white.shape[1], _sums(white**2), rng)
        _move_variance(nugget, counts, self._within + _sums(self._counts * self._errors**2), rng)
        if self._may_vanish:
            self._move_collapsed(rng)

    def _move_collapsed(self, rng: np.random.Generator) -> None:
        """Move every other step, so that each has neighbours that stay put. The field is not used after this."""
        sill, nugget, count = self._sill, self._nugget, len(self._fields)
        turn = np.arange(count) % 2 == rng.integers(2)
        steps, segments = np.nonzero(self._real[:, 0] * turn[:, None])
        later = np.minimum(steps + 1, count - 1)
        precisions = self._inverses.mT @ self._inverses
        pulls = precisions @ self._increments
        # The next step's increment, if there is one, holds the field from the other side.
        hold = (steps + 1 < count) * self._real[later, 0, segments] / sill.values[later]
        own, held = precisions[steps], precisions[later] * hold[:, None, None]
        own_pull, held_pull = pulls[steps, :, segments], pulls[later, :, segments] * hold[:, None]
        counts, errors = self._counts[steps, :, segments], self._errors[steps, :, segments]
        totals, squares = _sums(self._counts), self._within + _sums(self._counts * self._errors**2)
        roughness, nodes = _sums(pulls * self._increments), np.arange(own.shape[1])

        def log_likelihood(nuggets: Array, sills: Array) -> Array:
            # One more row in the factor holds the whitened pull on the field.
            bordered = np.empty((len(steps), len(nodes) + 1, len(nodes) + 1))
            np.add(own / sills[steps, None, None], held, out=bordered[:, :-1, :-1])
            bordered[:, nodes, nodes] += counts / nuggets[steps, None]
            bordered[:, -1, :-1] = counts * errors / nuggets[steps, None] - own_pull / sills[steps, None] + held_pull
            bordered[:, -1, -1] = _CORNER
            roots, valid = cholesky_each(bordered)
            each = (roots[:, -1, :-1] ** 2).sum(axis=1) - log_determinants(roots[:, :-1, :-1])
            noise = totals * np.log(nuggets) + squares / nuggets
            plain = noise + self._fields * len(nodes) * np.log(sills) + roughness / sills
            return 0.5 * (np.bincount(steps, np.where(valid, each, np.nan), count) - plain)

        current = log_likelihood(nugget.values, sill.values) + nugget.log_prior + sill.log_prior
        for which in _COLLAPSED_MOVES:
            jumps = any_scale((2, count), *_STEP_SIZES, rng) * turn * np.c_[which]
            new_nugget, new_sill = nugget.propose(jumps[0]), sill.propose(jumps[1])
            density = log_likelihood(new_nugget.values, new_sill.values) + new_nugget.log_prior + new_sill.log_prior
            accepted = turn & (density - current > -rng.standard_exponential(count))
            nugget.accept(accepted, new_nugget)
            sill.accept(accepted, new_sill)
            np.copyto(current, density, where=accepted)


def _reflect(log_masses: Array, bins: Array, within: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Move reversibly on each column's histogram, mostly to near the opposite quantile.

    The field holds a decay near its last value. Overshooting works against that drag.
    """
    masses, steps = np.exp(log_masses), np.arange(len(bins))
    masses /= masses.sum(axis=0)
    below = masses.cumsum(axis=0) - masses
    share = below[bins, steps] + np.clip(within, 0, 1) * masses[bins, steps]
    blur = np.where(rng.random(len(bins)) < _SHARP_SHARE, _SHARP_BLUR, 1.0)
    share = 1 - abs((1 - share + blur * rng.standard_normal(len(bins))) % 2 - 1)
    bins = (below <= share).sum(axis=0) - 1
    return bins, np.minimum((share - below[bins, steps]) / masses[bins, steps], 1.0)


def _sums(values: Array) -> Array:
    return values.sum(axis=(1, 2))


def _move_variance(parameter: PerStep, counts: Array, squares: Array, rng: np.random.Generator) -> None:
    jumps = rng.standard_normal((2, len(counts))) * STRIDE * np.sqrt(2 / (counts + 1))
    parameter.metropolis(lambda values: -0.5 * (counts * np.log(values) + squares / values), jumps, rng)

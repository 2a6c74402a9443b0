"""The data's precision matrix at one value of the hyperparameters, and two ways to its diagonal.

With C the data's covariance given the coefficients, X their columns and L Lᵀ their precision given the data,

    R = C⁻¹ − C⁻¹ X (L Lᵀ)⁻¹ Xᵀ C⁻¹

is the precision with the coefficients integrated out. Given all the other values, value i has the variance 1 / Rᵢᵢ.

Some solvers give that diagonal exactly, but with many sites they are far slower than the one that fitted the model. Any
solver gives it by *probing*. The values are coloured so that those of one colour lie far apart. A
probe v has random signs at one colour and 0 elsewhere, and there

    (R v)ᵢ / vᵢ = Rᵢᵢ + Σ ± Rᵢⱼ

The sum is over the other values of that colour. It is small, because nearer values screen them off.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.gaussian import cost
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.linalg import forward
from xstbayes.gaussian.solvers.choice import Choice, choices
from xstbayes.gaussian.system import SiteTerm
from xstbayes.parameters.parameter import Values
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.problem import Problem

# Right-hand sides are solved for in blocks, which is quicker. To bound its memory, a block holds about so many values.
_BLOCK_VALUES = 2**21
# The exact diagonal takes a solve for each site term and site, and holds a few copies of them all.
_SITE_COLUMN_BYTES = 24
# A site's colour is chosen from those of this many neighbours for each colour, among which nearly every colour occurs.
_NEIGHBOURS_A_COLOUR = 3
# Around the solver's work, a probe takes about this many passes over the data.
_PROBE_PASSES = 12


def blocks(count: int, size: int) -> Iterator[Array]:
    """Split the numbers of `count` arrays, which have `size` values apiece, into blocks."""
    length = max(_BLOCK_VALUES // size, 1)
    for start in range(0, count, length):
        yield np.arange(start, min(start + length, count))


class DataPrecision:
    """The matrix R of a conditional. Its rows and columns are 0 at the gaps."""

    def __init__(self, problem: Problem, values: Values, conditional: Conditional) -> None:
        self.conditional = conditional
        self._observed = problem.frame.observed
        columns = problem.mean(values).columns
        solved = conditional.solve(columns) if len(columns) else columns
        #: C⁻¹ times the trend's columns, those of fixed coefficients too, as (coefficient, site, step).
        self.solved_columns = solved * self._observed
        rotated = problem.coefficients.basis.T @ self.solved_columns.reshape(len(columns), self._observed.size)
        _, lower = conditional.coefficient_moments()
        #: L⁻¹ Xᵀ C⁻¹, as (coefficient, point).
        self._half = forward(lower, rotated) if len(lower) else rotated

    @property
    def taken_by_coefficients(self) -> Array:
        """The (site, step) diagonal of C⁻¹ − R."""
        return (self._half**2).sum(axis=0).reshape(self._observed.shape)

    def times(self, values: Array) -> Array:
        """Apply R to (column, site, step) values."""
        through_coefficients = values.reshape(len(values), -1) @ self._half.T @ self._half
        product = self.conditional.solve(values) * self._observed
        product -= through_coefficients.reshape(values.shape)
        return product


def exact_choice(problem: Problem) -> Choice | None:
    """Return the quickest solver with a diagonal that fits in memory. Its `seconds` include that diagonal."""
    system = problem.typical_system()
    site_columns = len(system.site_terms) * len(problem.response)
    options = []
    for choice in choices(system):
        columns = 0 if choice.solver.holds_site_terms else site_columns
        column_bytes = _SITE_COLUMN_BYTES * columns * problem.response.size
        if choice.solver.with_diagonal and memory.allows(choice.bytes + column_bytes):
            for_sites = columns * choice.solve_seconds + cost.seconds(2 * columns**2 * problem.response.size)
            with_diagonal = choice.solver.with_diagonal * choice.seconds + choice.diagonal_overhead
            options.append(replace(choice, seconds=with_diagonal + for_sites))
    return min(options, key=lambda option: option.seconds, default=None)


def probing_seconds(problem: Problem, choice: Choice, count: int) -> float:
    """Estimate the cost of a factorisation and `count` probes."""
    # Site terms that the solver does not hold take a second solve.
    solves = 2 if problem.structure.of(SiteTerm) and not choice.solver.holds_site_terms else 1
    a_probe = solves * choice.solve_seconds + cost.seconds(passes=_PROBE_PASSES * problem.response.size)
    return choice.seconds + count * a_probe


def _site_colours(positions: Array, count: int) -> Array:
    """Give the sites, one after another, the colour that is least used by their nearest neighbours."""
    neighbour_count = min(_NEIGHBOURS_A_COLOUR * count, len(positions))
    ranks = np.arange(1, neighbour_count + 1)
    _, neighbours = KDTree(positions).query(positions, ranks)
    nearness = 1 / ranks**2
    # The colour `count` marks a site that has none yet.
    colours = np.full(len(positions), count)
    for site, nearest in enumerate(neighbours):
        crowding = np.bincount(colours[nearest], nearness, minlength=count + 1)
        colours[site] = crowding[:count].argmin()
    return colours


@dataclass(frozen=True)
class Probes:
    """A colour for every point, and its entry in that colour's probe. Arrays are (site, step)."""

    colours: Array
    entries: Array

    @classmethod
    def of(cls, labelled: LabelledProblem, count: int, phases: int, rng: np.random.Generator) -> "Probes":
        """Lay out up to `count` probes, of which the steps take turns in `phases` separate sets."""
        problem = labelled.problem
        structure = labelled.structure
        positions = structure.metric.embed(labelled.places.xy)
        if structure.responses:
            positions = positions[structure.responses.site_of]
        steps = np.arange(problem.response.shape[1])
        phases = min(phases, len(steps))
        per_phase = count // phases
        rounds, phase = np.divmod(steps, phases)
        # Neighbours tend to get consecutive colours, and would then meet in consecutive rounds.
        site_colours = rng.permutation(per_phase)[_site_colours(positions, per_phase)]
        # A site effect ties all of a site's steps together, so the site takes another colour in every round.
        in_phase = (site_colours[:, None] + rounds) % per_phase
        _, colours = np.unique(phase * per_phase + in_phase, return_inverse=True)
        # The spread puts responses with different units on one scale.
        entries = rng.choice([-1.0, 1.0], problem.response.shape) * problem.spread
        return cls(colours.reshape(entries.shape), entries)

    def diagonal(self, precision: DataPrecision) -> Array:
        """Estimate the (site, step) diagonal of R."""
        products = np.zeros(self.entries.shape)
        for colours in blocks(self.colours.max() + 1, self.colours.size):
            has_colour = self.colours == colours[:, None, None]
            products += np.einsum("kst,kst->st", precision.times(has_colour * self.entries), has_colour)
        return products / self.entries

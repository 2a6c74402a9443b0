"""Choose a problem's solver by counting operations, within the memory that there is."""

from dataclasses import replace

import numpy as np

from xstbayes import memory
from xstbayes.gaussian.solvers.choice import HELD_SITE_TERMS, Choice, choices
from xstbayes.gaussian.system import FieldTerm, GaussianSystem
from xstbayes.problem.problem import Problem

# A search for pseudo-data takes about this many sweeps, from those of hyperparameters that are near.
_SWEEPS = 1.8
# Each sweep takes these seconds for a value, in quadrature and in the correction for skew.
_QUADRATURE_SECONDS = 9e-7
# It also holds a few copies of a column for each site term and site.
_SITE_COLUMN_BYTES = 20
# An entry of a field's covariance is held about four times: as a distance, itself, its root and that inverted.
_COVARIANCE_BYTES = 32
#: A sampler holds this many factorisations at once.
HELD_AT_ONCE = 2
_SMALLER = (
    "Use tiles=True with the default method, or model=stb.GPP(knots=100) or stb.SPDE() with a coarser mesh, set "
    "site_effect=False, or fit fewer steps."
)


def _for_pseudo_data(problem: Problem, system: GaussianSystem) -> list[Choice]:
    """Return the solvers that give the diagonal of the inverse, each at the cost of a whole search for pseudo-data."""
    site_values = len(system.site_terms) * len(problem.response) * problem.response.size
    quadrature_seconds = _QUADRATURE_SECONDS * len(problem.not_normal)
    options = []
    for choice in choices(system):
        solver = choice.solver
        if solver.with_diagonal:
            sweep_seconds = solver.with_diagonal * choice.seconds + choice.diagonal_overhead + quadrature_seconds
            column_bytes = 0 if solver.holds_site_terms else _SITE_COLUMN_BYTES * site_values
            options.append(replace(choice, seconds=_SWEEPS * sweep_seconds, bytes=choice.bytes + column_bytes))

    def effort(choice: Choice) -> float:
        has_costly_sites = site_values and choice.solver.holds_site_terms
        return choice.seconds * (HELD_SITE_TERMS if has_costly_sites else 1)

    return sorted(options, key=effort)


def _options(problem: Problem, sampled: bool, moves_sites: bool) -> list[Choice]:
    """Return the solvers that take a problem, the cheapest first."""
    system = problem.typical_system()
    # A chain draws censored values, which are then as normal as the rest.
    if not len(problem.not_normal) or (sampled and problem.has_normal_errors):
        return choices(system, sampled, moves_sites)
    # Otherwise each value has a variance of its own.
    weighted = replace(system, nugget=np.ones(problem.response.shape))
    return choices(weighted) if sampled else _for_pseudo_data(problem, weighted)


def _named(options: list[Choice], solver: str) -> list[Choice]:
    names = list(dict.fromkeys(option.solver.name for option in options))
    if solver not in names:
        raise ValueError(f"solver={solver!r} cannot take this model, these gaps and this method. Choose from {names}.")
    return [option for option in options if option.solver.name == solver]


def choose_solver(
    problem: Problem, solver: str | None = None, sampled: bool = False, moves_sites: bool = False, kriged: int = 0
) -> Choice:
    """Return the cheapest solver that fits in memory, or the one named.

    If the problem is `sampled` by a chain, that may fill the gaps. A method that `moves_sites` tries many site
    terms on each factorisation. The solver may also have to give the variances of so many `kriged` values.
    """
    sites, steps = problem.response.shape
    fields = problem.structure.of(FieldTerm)
    entries = sum(len(field.variograms) * min(field.nodes.dense_weights, sites) ** 2 for field in fields)
    memory.require(_COVARIANCE_BYTES * entries, "The field's covariances", _SMALLER)

    def seconds_with_kriging(choice: Choice) -> float:
        return choice.seconds + kriged * choice.solve_seconds / (steps if choice.solver.separates else 1)

    options = _options(problem, sampled, moves_sites)
    if kriged:
        options.sort(key=seconds_with_kriging)
    if solver is not None:
        options = _named(options, solver)
    affordable = [option for option in options if memory.allows(HELD_AT_ONCE * option.bytes)]
    if not affordable:
        least = min(option.bytes for option in options)
        memory.require(HELD_AT_ONCE * least, f"The likelihood of {sites:,} sites × {steps:,} steps", _SMALLER)
    return affordable[0]

"""Choose a solver by its cost. Costs are counted, not timed, so one seed always gives one answer."""

from dataclasses import dataclass, replace

import numpy as np

from xstbayes.gaussian.banded import Banded
from xstbayes.gaussian.conditional import loose_paths
from xstbayes.gaussian.covariance import Markov
from xstbayes.gaussian.factor import Factor
from xstbayes.gaussian.independent import Independent
from xstbayes.gaussian.process import Walk
from xstbayes.gaussian.sparse import Sparse, separates
from xstbayes.gaussian.spectral import Spectral
from xstbayes.gaussian.system import Frame, System

# Rough seconds for an operation in a matrix product, and for one in a loop over an array.
_PRODUCT, _LOOP = 3e-11, 1e-9
_OVERHEAD = 2e-4


@dataclass(frozen=True)
class Choice:
    """A solver, whether it needs the gaps filled, and the rough cost of one likelihood."""

    solver: type[Factor]
    fills: bool
    seconds: float
    bytes: float


def _banded(system: System, rank: int, columns: int) -> tuple[float, float]:
    (sites, steps), process = system.frame.observed.shape, system.field.process
    size = rank + sum(len(path.root) for path in system.paths if not path.through)
    reach = size * (2 if isinstance(process, Walk) else max(process.order, 1))
    patterns = steps if system.nugget.shape[1] > 1 else len(system.frame.patterns[0])
    columns += len(system.site_terms) * sites
    products = 2 * patterns * sites * rank**2 + steps * size * (3 * reach**2 + columns * (3 * reach + columns))
    loops = steps * size * (100 + 4 * reach + 4 * columns)
    return products * _PRODUCT + loops * _LOOP, steps * size * (reach + 2 * rank + columns)


def _spectral(system: System, rank: int, columns: int) -> tuple[float, float]:
    sites, steps = system.frame.observed.shape
    products = 25 * rank**3 + 4 * sites * rank**2 + 2 * sites * rank * steps * columns
    loops, values = steps * columns * (3 * sites + 10 * rank) + 60 * rank**2, 4 * sites * rank
    if any(len(term.loading) > 1 for term in system.site_terms):
        loaded = len(system.site_terms) * sites
        products, loops = products + 2 * loaded**2 * rank * steps, loops + 10 * loaded * rank * steps
        values += 3 * loaded * rank * steps
    return products * _PRODUCT + loops * _LOOP, values


def _independent(system: System, rank: int, columns: int) -> tuple[float, float]:
    sites, steps = system.frame.observed.shape
    patterns, which = system.frame.patterns
    gaps = (~patterns).sum(axis=1) % sites * 1.5
    loaded, rows = len(system.site_terms) * sites, gaps[which].sum()
    products = 2 * sites**3 + 4 * sites**2 * steps * columns + 10 * (gaps**3).sum() + rows * loaded**2
    loops = 3 * sites * steps * columns + 15 * (gaps[which] ** 2).sum() + 4 * rows * loaded
    return products * _PRODUCT + loops * _LOOP, 5 * sites**2 + 3 * (gaps[which] ** 2).sum() + 3 * rows * loaded


def _sparse(system: System, rank: int, columns: int) -> tuple[float, float]:
    assert isinstance(system.field.covariance, Markov)
    dissection = system.field.covariance.elements.dissection
    sites, steps = system.frame.observed.shape
    batch, width = (steps, 1) if separates(system) else (1, steps + len(system.site_terms))
    operations, stored = dissection.size()
    values = batch * width**2 * (3 * stored + 2 * len(dissection.rows) + 4 * sites)
    products = batch * width**2 * (1.5 * operations * width + 2 * stored * columns) + 25 * steps**3
    return products * _PRODUCT + 3 * values * _LOOP + 3e-4 * len(dissection.fronts), values


def _cost(system: System, solver: type[Factor], rank: int, fills: bool) -> Choice:
    sites, steps = system.frame.observed.shape
    columns = len(system.regression.columns) + 1 + steps * sum(len(p.root) for p in loose_paths(system, solver))
    estimate = {Banded: _banded, Spectral: _spectral, Independent: _independent, Sparse: _sparse}[solver]
    seconds, values = estimate(system, rank, columns)
    seconds += _OVERHEAD + 2 * sites * steps * columns**2 * _PRODUCT
    values += 4 * sites * steps * columns
    if solver is not Sparse:
        loaded = len(system.site_terms) * sites
        if solver is Spectral and loaded == sites and 3 * rank <= sites:
            loaded = rank
        seconds += (5 * loaded**3 + 2 * sites * rank**2) * _PRODUCT
        values += 6 * loaded**2 + 3 * sites * rank
    return Choice(solver, fills, seconds, 8.0 * values)


def filled(system: System) -> System:
    """Return the system with every point taken as observed."""
    return replace(system, frame=Frame(np.ones_like(system.frame.observed), system.frame.lengths))


def choices(system: System, nodes: int, may_fill: bool) -> list[Choice]:
    """Return the solvers that can take the system, the cheapest for an effective draw first."""
    frame, process = system.frame, system.field.process
    sites = len(frame.observed)
    rank = min(sites, nodes)
    exact: list[type[Factor]] = [Banded]
    complete: list[type[Factor]] = []
    if not isinstance(process, Walk):
        if process.order == 0 and system.nugget.shape[1] == 1:
            exact.append(Independent)
        if isinstance(system.field.covariance, Markov):
            exact.append(Sparse)
            if system.nugget.size == 1 and not system.site_terms:
                complete.append(Sparse)
        if system.nugget.size == 1:
            complete.append(Spectral)
    options = [_cost(system, solver, rank, False) for solver in exact]
    if frame.complete or may_fill:
        options += [_cost(filled(system), solver, rank, not frame.complete) for solver in complete]
    # Drawing the gaps takes time, and the more there are the slower the chain mixes.
    slowdown = (2 if 2 * nodes <= sites else 4) / (frame.count / frame.observed.size) ** 4
    return sorted(options, key=lambda option: option.seconds * (slowdown if option.fills else 1))

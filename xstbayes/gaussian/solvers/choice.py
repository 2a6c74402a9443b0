"""Choose a solver by its cost. Costs are counted, not timed, so one seed always gives one answer.

`python -m tests.benchmarks.costs` sets each count beside the time that it stands for.
"""

from collections.abc import Callable
from dataclasses import dataclass

from xstbayes.gaussian.conditional import loose_paths
from xstbayes.gaussian.covariance import AtSites, Covariance, Markov
from xstbayes.gaussian.process import Walk
from xstbayes.gaussian.solvers import iterative
from xstbayes.gaussian.solvers.banded import Banded
from xstbayes.gaussian.solvers.base import Factor
from xstbayes.gaussian.solvers.few_values import Values
from xstbayes.gaussian.solvers.gaps import Gaps, panel_count, panel_width
from xstbayes.gaussian.solvers.independent import Independent
from xstbayes.gaussian.solvers.iterative import Iterative, probe_count
from xstbayes.gaussian.solvers.sparse import Sparse, rotates_apart
from xstbayes.gaussian.solvers.spectral import Spectral, keeps_low_rank
from xstbayes.gaussian.system import System

# Rough seconds on one core: for an operation in a matrix product, for a pass over an element, and for a NumPy call.
_PRODUCT, _PASS, _CALL = 2.5e-11, 1e-9, 2e-6
# A random normal, or an element of a correlation matrix, takes about this many passes.
_NORMAL, _CORRELATION = 10, 4
# The steps that conjugate gradients usually take.
_ITERATIONS = 10
# An estimated likelihood is only taken where the exact one takes this long, and this many times as long as it.
_SLOW, _WORTH_ESTIMATING = 1.0, 2.0
# A Laplace fit tries this many site terms on a factorisation. If the solver holds them, it takes this many times more.
_SITE_MOVES, _HELD_SITE_TERMS = 60, 4
# Where a chain mixes slowly for other reasons, integrating the gaps out gains nothing, so that must be clearly cheaper.
_GAPS_IN_A_CHAIN = 1.6


@dataclass(frozen=True)
class Choice:
    """A solver, whether it needs the gaps filled, and its rough costs."""

    solver: type[Factor]
    fills: bool
    seconds: float  # of one likelihood
    site_seconds: float  # of one more, with only the site terms changed
    solve_seconds: float  # of one right-hand side among many
    draw_seconds: float  # of one draw of the latent terms among many
    bytes: float

    @property
    def name(self) -> str:
        return self.solver.__name__.lower()


@dataclass(frozen=True)
class _Size:
    sites: int
    steps: int
    rank: int  # of the field
    columns: int  # the dense ones, with the response
    site_columns: int

    @property
    def points(self) -> int:
        return self.sites * self.steps


@dataclass(frozen=True)
class _Cost:
    """A solver's own part: seconds to factorise and take the products, seconds for a solve, and values held."""

    factorise: float
    solve: float
    held: float


def _seconds(products: float = 0, passes: float = 0, calls: float = 0) -> float:
    return products * _PRODUCT + passes * _PASS + calls * _CALL


def _banded(system: System, size: _Size) -> _Cost:
    process, sites, steps, rank = system.field.process, size.sites, size.steps, size.rank
    state = rank + sum(len(path.root) for path in system.paths if not path.through)
    reach = state * (2 if isinstance(process, Walk) else max(process.order, 1))
    patterns = steps if system.nugget.shape[1] > 1 else len(system.frame.patterns[0])
    columns, rows = size.columns + size.site_columns, steps * state
    seen = system.frame.count / size.points
    summed = patterns * sites * (min(seen, 1 - seen) if system.nugget.shape[1] == 1 else 1)
    products = 2 * summed * rank**2 + rows * (3 * reach**2 + columns * (4 * reach + columns))
    passes = rows * (100 + 6 * reach + 5 * columns) + 3 * summed * rank
    solve = _seconds(8 * rows * reach + 4 * size.points * rank, 6 * size.points + 10 * rows)
    return _Cost(
        _seconds(products, passes, 8 * steps * bool(size.site_columns)), solve, rows * (reach + 2 * rank + columns)
    )


def _spectral(system: System, size: _Size) -> _Cost:
    sites, steps, rank, loaded = size.sites, size.steps, size.rank, size.site_columns
    rotation = 0 if isinstance(system.field.covariance, AtSites) else 4 * sites * rank**2
    products = 6 * rank**3 + rotation + 2 * size.points * rank * size.columns
    passes = 50 * rank**2 + 3 * size.points * size.columns + rank * steps * (12 + 6 * size.columns + 8 * loaded / sites)
    held = 4 * sites * rank + 6 * rank * steps
    if not all(term.uniform for term in system.site_terms):
        products, passes = products + 2 * loaded**2 * rank * steps, passes + 10 * loaded * rank * steps
        held += 3 * loaded * rank * steps
    solve = _seconds(4 * size.points * rank, 3 * size.points + 6 * rank * steps)
    return _Cost(_seconds(products, passes, 30), solve, held)


def _gaps(system: System, size: _Size) -> _Cost:
    complete, rank, loaded = _spectral(system, size), size.rank, size.site_columns
    gaps, panels = size.points - system.frame.count, panel_count(system.frame, rank)
    width, columns = min(gaps / panels, panel_width(rank)), size.columns + loaded
    each = 3 * rank**2 + 4 * width * rank + 2 * rank * loaded + columns * (4 * rank + 2 * width + columns)
    passes = gaps * (6 * rank + 4 * width + 4 * columns) + panels * 1.5 * (rank + columns) ** 2 + 20 * rank * size.steps
    own = _seconds(gaps * each, passes, 30 * panels + 40)
    solve = 2 * complete.solve + _seconds(gaps * (8 * rank + 4 * width), 20 * gaps)
    return _Cost(
        complete.factorise + own + size.columns * complete.solve / 2,
        solve,
        complete.held + gaps * (2 * rank + width) + 2 * loaded**2,
    )


def _iterative(system: System, size: _Size) -> _Cost:
    complete, gaps = _spectral(system, size), size.points - system.frame.count
    # Most of it is in single precision.
    step = _seconds(2 * size.points * size.rank, 4 * size.points + 30 * gaps)
    solve, columns = _ITERATIONS * step + 4 * complete.solve, size.columns + probe_count(size.points)
    loops = _seconds(calls=2 * _ITERATIONS * 5 * size.steps)
    return _Cost(
        complete.factorise + columns * solve + loops, solve, complete.held + 10 * size.points * probe_count(size.points)
    )


def _values(system: System, size: _Size) -> _Cost:
    count, columns = system.frame.count, size.columns + size.site_columns
    products = count**3 / 2.5 + 1.5 * count**2 * columns + count * columns**2 + size.steps**3
    passes = 8 * count**2 + 2 * count * columns + 5 * size.steps**2
    solve = _seconds(3 * count**2 + 2 * size.points * size.steps, 2 * size.points)
    return _Cost(_seconds(products, passes, 30), solve, 3 * count**2 + 2 * count * columns + 2 * size.steps**2)


def _independent(system: System, size: _Size) -> _Cost:
    sites, loaded, (patterns, which) = size.sites, size.site_columns, system.frame.patterns
    gaps = (~patterns).sum(axis=1) % sites * 1.5
    rows, squares = gaps[which].sum(), (gaps[which] ** 2).sum()
    products = 2 * sites**3 + 4 * sites * size.points * size.columns + 10 * (gaps**3).sum() + rows * loaded**2
    passes = 3 * size.points * size.columns + 15 * squares + 4 * rows * loaded
    solve = _seconds(4 * sites * size.points, 4 * size.points + squares)
    return _Cost(_seconds(products, passes), solve, 5 * sites**2 + 3 * squares + 3 * rows * loaded)


def _sparse(system: System, size: _Size) -> _Cost:
    assert isinstance(system.field.covariance, Markov)
    dissection, steps = system.field.covariance.elements.dissection, size.steps
    batch, width = (steps, 1) if rotates_apart(system) else (1, steps + len(system.site_terms))
    operations, stored = dissection.size()
    held = batch * width**2 * (3 * stored + 2 * len(dissection.rows) + 4 * size.sites)
    products = batch * width**2 * (1.5 * operations * width + 2 * stored * size.columns) + 25 * steps**3
    solve = _seconds(8 * batch * width**2 * stored, 30 * batch * width * len(dissection.order) + 10 * size.points)
    return _Cost(_seconds(products, 3 * held, 100 * len(dissection.fronts)), solve, held)


_COSTS: dict[type[Factor], Callable[[System, _Size], _Cost]] = {
    Banded: _banded,
    Spectral: _spectral,
    Gaps: _gaps,
    Iterative: _iterative,
    Values: _values,
    Independent: _independent,
    Sparse: _sparse,
}


def _covariance_seconds(covariance: Covariance, sites: int, rank: int) -> float:
    """Return the cost of a field's covariance among the sites."""
    if isinstance(covariance, Markov):  # a banded solve for each site
        vertices = len(covariance.elements.mass)
        return _seconds(2 * sites**2 * vertices, 1.5 * sites * vertices**1.5)
    return _seconds(2 * sites * rank**2 * (rank < sites), _CORRELATION * sites * rank)


def _choice(system: System, solver: type[Factor], rank: int, fills: bool = False) -> Choice:
    sites, steps = system.frame.observed.shape
    columns = len(system.regression.columns) + 1 + steps * sum(len(p.root) for p in loose_paths(system, solver))
    size = _Size(sites, steps, rank, columns, len(system.site_terms) * sites)
    own, site_seconds = _COSTS[solver](system, size), _seconds(calls=50)
    seconds = own.factorise + _seconds(2 * size.points * columns**2, 4 * size.points * columns, 50)
    held, draw = own.held + 4 * size.points * columns, own.solve + _seconds(passes=6 * size.points, calls=50)
    if solver is not Sparse:
        covariance = _covariance_seconds(system.field.covariance, sites, rank)
        low_rank = solver in (Spectral, Iterative) and keeps_low_rank(len(system.site_terms), sites, rank)
        loaded = rank if low_rank else size.site_columns
        site_seconds += len(system.site_terms) * covariance + _seconds(loaded**3 / 2, 5 * loaded**2)
        seconds += covariance + site_seconds + _seconds(3 * loaded**3, 10 * loaded**2)
        held += 6 * loaded**2 + 3 * sites * rank
        draw += _seconds(passes=_NORMAL * rank * steps) + site_seconds * bool(loaded)
    return Choice(solver, fills, seconds, site_seconds, own.solve, draw, 8.0 * held)


def choices(system: System, nodes: int, may_fill: bool = False, may_estimate: bool = False) -> list[Choice]:
    """Return the solvers that can take the system, the cheapest for an effective draw first.

    A sampler `may_fill` the gaps by drawing them. A method that checks itself `may_estimate` the log determinant.
    """
    frame, process = system.frame, system.field.process
    sites = len(frame.observed)
    rank = min(sites, nodes)
    solvers: list[type[Factor]] = [Banded]
    complete: list[type[Factor]] = []
    if not isinstance(process, Walk):
        solvers.append(Values)
        if process.order == 0 and system.nugget.shape[1] == 1:
            solvers.append(Independent)
        if isinstance(system.field.covariance, Markov):
            solvers.append(Sparse)
            if system.nugget.size == 1 and not system.site_terms:
                complete.append(Sparse)
        if system.nugget.size == 1:
            complete.append(Spectral)
            if not frame.complete and process.order <= 1 and all(term.uniform for term in system.site_terms):
                solvers.append(Gaps)
            if not frame.complete and may_estimate and iterative.takes(system):
                solvers.append(Iterative)
    options = [_choice(system, solver, rank) for solver in solvers]
    if frame.complete or may_fill:
        options += [_choice(system.filled(), solver, rank, not frame.complete) for solver in complete]
    # Drawing the gaps takes time, and the more there are the slower the chain mixes.
    slowdown = (2 if 2 * nodes <= sites else 4) / (frame.count / frame.observed.size) ** 4

    def price(option: Choice) -> float:
        seconds = option.seconds
        if may_estimate and system.site_terms:
            held = option.solver.holds_site_terms
            seconds = _HELD_SITE_TERMS * seconds if held else seconds + _SITE_MOVES * option.site_seconds
        if not option.solver.exact:
            return max(seconds + (_WORTH_ESTIMATING - 1) * option.seconds, _SLOW)
        if may_fill and option.solver is Gaps:
            return _GAPS_IN_A_CHAIN * seconds
        return seconds * (slowdown if option.fills else 1)

    return sorted(options, key=price)

"""Choose a solver by its counted cost."""

from dataclasses import dataclass

from xstbayes.gaussian.cost import Size, seconds
from xstbayes.gaussian.solvers.banded import Banded
from xstbayes.gaussian.solvers.base import Solver
from xstbayes.gaussian.solvers.few_values import FewValues
from xstbayes.gaussian.solvers.gaps import Gaps
from xstbayes.gaussian.solvers.independent import Independent
from xstbayes.gaussian.solvers.iterative import Iterative
from xstbayes.gaussian.solvers.kalman import Kalman
from xstbayes.gaussian.solvers.sparse import Sparse
from xstbayes.gaussian.solvers.spectral import Spectral
from xstbayes.gaussian.system import GaussianSystem

SOLVERS: list[type[Solver]] = [Banded, FewValues, Independent, Sparse, Gaps, Iterative, Spectral, Kalman]

# A random normal takes about this many passes over memory.
_NORMAL_PASSES = 10
# An estimated likelihood is only taken where the exact one takes this long, and this many times as long as it.
_SLOW, _WORTH_ESTIMATING = 1.0, 2.0
# A Laplace fit tries this many site terms on a factorisation. If the solver holds them, it takes this many times more.
_SITE_MOVES, HELD_SITE_TERMS = 60, 4
# Drawing the gaps costs this many likelihoods, or half as many where few nodes carry the field.
_DRAWN_GAPS = 4
# A chain that draws them also mixes more slowly, by the observed share to this power.
_MIXING_POWER = -4


@dataclass(frozen=True)
class Choice:
    """A solver, whether it needs the gaps filled, and its rough costs."""

    solver: type[Solver]
    fills: bool
    seconds: float  # of one likelihood
    site_seconds: float  # of one more, with only the site terms changed
    solve_seconds: float  # of one right-hand side among many
    draw_seconds: float  # of one draw of the latent terms among many
    bytes: float


def _rank(system: GaussianSystem) -> int:
    return sum(min(len(system.frame.observed), field.covariance.node_count) for field in system.fields)


def _choice(system: GaussianSystem, solver: type[Solver], fills: bool = False) -> Choice:
    """Add what `Conditional` does to the solver's own cost."""
    sites, steps = system.frame.observed.shape
    innovations = sum(steps * len(term.root) for term in system.step_terms if not solver.holds(term))
    columns = len(system.regression.columns) + 1 + innovations
    size = Size(sites, steps, _rank(system), columns, len(system.site_terms) * sites)
    own = solver.cost(system, size)
    likelihood = own.factorise + seconds(2 * size.points * columns**2, 4 * size.points * columns, 50)
    site_move = seconds(calls=50)
    draw = own.solve + seconds(passes=6 * size.points, calls=50)
    held = own.held + 4 * size.points * columns
    if solver.dense_in_space:
        loaded = size.rank if own.low_rank else size.site_columns
        site_move += sum(term.covariance.seconds(sites) for term in system.site_terms)
        site_move += seconds(loaded**3 / 2, 5 * loaded**2)
        likelihood += sum(field.covariance.seconds(sites) for field in system.fields)
        likelihood += site_move + seconds(3 * loaded**3, 10 * loaded**2)
        draw += seconds(passes=_NORMAL_PASSES * size.rank * steps) + (site_move if loaded else 0.0)
        held += 6 * loaded**2 + 3 * sites * size.rank
    return Choice(solver, fills, likelihood, site_move, own.solve, draw, 8.0 * held)


def choices(system: GaussianSystem, may_fill: bool = False, may_estimate: bool = False) -> list[Choice]:
    """Return the solvers that can take the system, the cheapest for an effective draw first.

    A sampler `may_fill` the gaps by drawing them. A method that checks itself `may_estimate` the log determinant.
    """
    frame, filled = system.frame, system.filled()
    found = [_choice(system, solver) for solver in SOLVERS if (solver.exact or may_estimate) and solver.takes(system)]
    if may_fill and not frame.complete:
        found += [_choice(filled, solver, fills=True) for solver in SOLVERS if solver.rewards_filling(filled)]
    drawing = _DRAWN_GAPS / 2 if 2 * _rank(system) <= len(frame.observed) else _DRAWN_GAPS
    filling = drawing * (frame.count / frame.observed.size) ** _MIXING_POWER

    def price(choice: Choice) -> float:
        total = choice.seconds
        if may_estimate and system.site_terms:
            held = choice.solver.holds_site_terms
            total = HELD_SITE_TERMS * total if held else total + _SITE_MOVES * choice.site_seconds
        if not choice.solver.exact:
            return max(total + (_WORTH_ESTIMATING - 1) * choice.seconds, _SLOW)
        if choice.fills:
            return total * filling
        return total * choice.solver.handicap_in_a_chain if may_fill else total

    return sorted(found, key=price)

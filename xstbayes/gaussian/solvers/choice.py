"""Choose a solver by its counted cost.

`choices` lists every solver that takes the system. To each solver's count it adds the work that `Conditional` does
around it, and it sorts them by a price: the time of a likelihood, adjusted for how the method will use it.
"""

from dataclasses import dataclass

from xstbayes.gaussian.cost import Size, seconds
from xstbayes.gaussian.solvers.banded import Banded
from xstbayes.gaussian.solvers.base import Solver
from xstbayes.gaussian.solvers.few_values import FewValues
from xstbayes.gaussian.solvers.gaps import Gaps
from xstbayes.gaussian.solvers.independent import Independent
from xstbayes.gaussian.solvers.kalman import Kalman
from xstbayes.gaussian.solvers.sparse import Sparse
from xstbayes.gaussian.solvers.spectral import Spectral
from xstbayes.gaussian.system import GaussianSystem

SOLVERS: list[type[Solver]] = [Banded, FewValues, Independent, Sparse, Gaps, Spectral, Kalman]

# A random normal takes about this many passes over memory.
_NORMAL_PASSES = 10
# Where a mesh has more nodes than there are sites, to draw each of the rest takes about this many at each step.
_FURTHER_NODE_PASSES = 50
# Every value held is a double.
_BYTES_A_VALUE = 8.0
# A Laplace fit tries this many values of the site terms' hyperparameters on each factorisation.
_SITE_MOVES = 60
#: A solver that holds the site terms has no such cheap moves, so the fit takes this many times the factorisations.
HELD_SITE_TERMS = 4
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
    bytes: float  # of the memory that it holds
    diagonal_overhead: float = 0.0  # as in `Cost`


def _rank(system: GaussianSystem) -> int:
    """Return how many whitened coordinates the fields have at one step."""
    sites = len(system.frame.observed)
    return sum(min(sites, field.covariance.node_count) for field in system.fields)


def _size(system: GaussianSystem, solver: type[Solver]) -> Size:
    """Return the dimensions of a system, as this solver would see them."""
    sites, steps = system.frame.observed.shape
    innovations = sum(steps * len(term.root) for term in system.step_terms if not solver.holds(term))
    columns = len(system.regression.columns) + 1 + innovations
    return Size(sites, steps, _rank(system), columns, site_columns=len(system.site_terms) * sites)


def _choice(system: GaussianSystem, solver: type[Solver], fills: bool = False) -> Choice:
    """Add what `Conditional` does to the solver's cost."""
    size = _size(system, solver)
    cost = solver.cost(system, size)
    on_columns = seconds(products=2 * size.points * size.columns**2, passes=4 * size.points * size.columns, calls=50)
    likelihood = cost.factorise + on_columns
    site_move = seconds(calls=50)
    draw = (cost.draw or cost.solve) + seconds(passes=6 * size.points, calls=50)
    held = cost.held + 4 * size.points * size.columns

    if solver.dense_in_space:
        # The site terms are integrated out through a matrix of this order.
        site_order = size.rank if cost.low_rank else size.site_columns
        site_move += sum(term.covariance.seconds(size.sites) for term in system.site_terms)
        site_move += seconds(products=site_order**3 / 2, passes=5 * site_order**2)
        likelihood += sum(field.covariance.seconds(size.sites) for field in system.fields)
        likelihood += site_move + seconds(products=3 * site_order**3, passes=10 * site_order**2)
        site_draw = site_move if site_order else 0.0
        draw += seconds(passes=_NORMAL_PASSES * size.rank * size.steps) + site_draw
        further_nodes = sum(field.covariance.node_count for field in system.fields) - size.rank
        draw += seconds(passes=_FURTHER_NODE_PASSES * further_nodes * size.steps)
        held += 6 * site_order**2 + 3 * size.sites * size.rank
    return Choice(solver, fills, likelihood, site_move, cost.solve, draw, _BYTES_A_VALUE * held, cost.diagonal_overhead)


def _filling_factor(system: GaussianSystem) -> float:
    """Return how many likelihoods a chain that draws the gaps pays for the worth of one."""
    frame = system.frame
    has_few_nodes = 2 * _rank(system) <= len(frame.observed)
    likelihoods = _DRAWN_GAPS / 2 if has_few_nodes else _DRAWN_GAPS
    observed_share = frame.count / frame.observed.size
    return likelihoods * observed_share**_MIXING_POWER


def choices(system: GaussianSystem, may_fill: bool = False, moves_sites: bool = False) -> list[Choice]:
    """Return the solvers that can take the system, the cheapest for an effective draw first.

    A sampler `may_fill` the gaps by drawing them. Laplace `moves_sites`: it tries many site terms on one factorisation.
    """
    candidates = [_choice(system, solver) for solver in SOLVERS if solver.takes(system)]
    if may_fill and not system.frame.complete:
        filled = system.filled()
        candidates += [_choice(filled, solver, fills=True) for solver in SOLVERS if solver.rewards_filling(filled)]
    filling_factor = _filling_factor(system)

    def price(choice: Choice) -> float:
        total = choice.seconds
        if moves_sites and system.site_terms:
            if choice.solver.holds_site_terms:
                total = HELD_SITE_TERMS * total
            else:
                total = total + _SITE_MOVES * choice.site_seconds
        if choice.fills:
            return total * filling_factor
        if may_fill:
            return total * choice.solver.handicap_in_a_chain
        return total

    return sorted(candidates, key=price)

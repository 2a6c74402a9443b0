"""The prior variance at some cells, and the simple kriging variance, which takes the coefficients as known.

With K the prior variance at a point, k its covariance with the data and Σ the data's covariance,

    v = K − kᵀ Σ⁻¹ k

K is the `prior`, v is `simple`, and k is a sum of `terms`, each a product of space and time. The `conditional` solves
with Σ, which is most of the cost. So `at_points` takes the route that solves for the fewest columns:

- Separable: with one field and otherwise only site terms, the solver gives kᵀ Σ⁻¹ k for all the points at once.
- By cell: solve for k at all of a cell's steps. Only this route can follow a trend's lags.
- By step: solve for k at all of a step's cells.
- By site: at one step, every cell's k combines a few columns, one for each site and term. Solve for those instead.
"""

import math
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.components.cross_covariance import CrossCovariance
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.solvers.base import inner

#: The largest arrays of a kriging task hold about this many values.
VALUES_AN_ARRAY = 2**22
# A cell's steps are solved for up to so many at a time, since the covariance among them is formed too.
_MOST_STEPS = 64
# The route by site is only taken if its columns fit in so many batches.
_MOST_BATCHES = 8


@dataclass(frozen=True)
class SimpleVariances:
    """Variances or covariances before and after the data, with the coefficients known."""

    prior: Array  # K
    simple: Array  # v


def of_sums(conditional: Conditional, terms: list[CrossCovariance], cell: int, functionals: Array) -> SimpleVariances:
    """Return the covariance among weighted sums of one cell's steps, given their (sum, step) weights."""
    columns = sum(term.columns(cell, functionals) for term in terms)  # k, as (sum, site, fitted step)
    prior = np.sum([term.prior(cell, functionals) for term in terms], axis=0)
    explained = inner(columns, conditional.solve(columns))  # type: ignore[arg-type]
    return SimpleVariances(prior, prior - explained)


def picking(steps: Array, count: int) -> Array:
    """Return the (sum, step) weights that each pick one of these `steps`, out of so many."""
    return 1.0 * (steps[:, None] == np.arange(count))


def fill_cell(
    variances: SimpleVariances, conditional: Conditional, terms: list[CrossCovariance], cell: int, steps: Array
) -> None:
    """Fill in (cell, step) variances at some of one cell's steps."""
    step_count = variances.prior.shape[1]
    batch_size = min(_columns_at_once(terms), _MOST_STEPS)
    for batch in _batches(steps, batch_size):
        among_steps = of_sums(conditional, terms, cell, picking(batch, step_count))
        variances.prior[cell, batch] = among_steps.prior.diagonal()
        variances.simple[cell, batch] = among_steps.simple.diagonal()


def at_points(conditional: Conditional, terms: list[CrossCovariance]) -> SimpleVariances:
    """Return the (cell, step) variances."""
    is_one_field_and_site_terms = len(terms) == 1 + len(conditional.system.site_terms)
    if conditional.can_explain and is_one_field_and_site_terms:
        return _separable(conditional, terms)

    cells, steps = terms[0].at_cells.shape
    sites = len(terms[0].at_sites)
    columns_by_site = sum(1 if term.space is None else sites for term in terms)
    by_site_pays = columns_by_site < cells and columns_by_site <= _MOST_BATCHES * _columns_at_once(terms)
    has_lags = any(term.filter.order for term in terms)
    variances = SimpleVariances(*np.empty((2, cells, steps)))
    if has_lags or (not by_site_pays and cells <= steps):
        for cell in range(cells):
            fill_cell(variances, conditional, terms, cell, np.arange(steps))
        return variances

    variances.prior[:] = _prior(terms)
    explained_at = _explained_by_site if by_site_pays else _explained_by_step
    for step in range(steps):
        variances.simple[:, step] = variances.prior[:, step] - explained_at(conditional, terms, step)
    return variances


def _prior(terms: list[CrossCovariance]) -> Array:
    """Return the (cell, step) prior variance, where the trend has no lags."""
    return np.sum([term.prior_variances() for term in terms], axis=0)


def _separable(conditional: Conditional, terms: list[CrossCovariance]) -> SimpleVariances:
    field, *site_terms = terms
    assert field.space is not None

    def through_site_terms(step: int) -> Array:
        """Return the (site of each term, cell) covariance of the cells at a step with the site terms."""
        return np.hstack([term.at_cells[:, step, None] * term.space for term in site_terms]).T

    prior = _prior(terms)
    return SimpleVariances(prior, prior - conditional.explained(field.space, field.time, through_site_terms))


def _explained_by_step(conditional: Conditional, terms: list[CrossCovariance], step: int) -> Array:
    """Return kᵀ Σ⁻¹ k for each cell at one step."""
    cells = len(terms[0].at_cells)
    explained = np.empty(cells)
    for batch in _batches(np.arange(cells), _columns_at_once(terms)):
        columns = np.sum([term.columns_at(batch, step) for term in terms], axis=0)  # (cell, site, fitted step)
        explained[batch] = (columns * conditional.solve(columns)).sum(axis=(1, 2))
    return explained


def _explained_by_site(conditional: Conditional, terms: list[CrossCovariance], step: int) -> Array:
    """Return kᵀ Σ⁻¹ k = aᵀ (Bᵀ Σ⁻¹ B) a for each cell at one step, where its k is B a.

    B is the `basis`, which all the cells share, and a is a cell's row of the `loadings`.
    """
    basis = np.concatenate([_site_columns(term, step) for term in terms])
    loadings = np.hstack([_site_loadings(term, step) for term in terms])
    among_basis = inner(basis, conditional.solve(basis))
    return ((loadings @ among_basis) * loadings).sum(axis=1)


def _site_columns(term: CrossCovariance, step: int) -> Array:
    """Return a term's (column, site, fitted step) part of the basis. A term that is flat in space has one column."""
    sites = len(term.at_sites)
    in_space = np.ones((1, sites)) if term.space is None else np.eye(sites)
    return in_space[:, :, None] * (term.at_sites * term.time[step])


def _site_loadings(term: CrossCovariance, step: int) -> Array:
    """Return the (cell, column) loadings on those columns."""
    in_space = 1.0 if term.space is None else term.space
    return term.at_cells[:, step, None] * in_space


def _columns_at_once(terms: list[CrossCovariance]) -> int:
    """Return how many (site, fitted step) columns to solve for together."""
    return max(VALUES_AN_ARRAY // terms[0].at_sites.size, 1)


def _batches(index: Array, largest: int) -> list[Array]:
    return np.array_split(index, math.ceil(len(index) / largest))

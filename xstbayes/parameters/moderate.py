"""A default prior that keeps a regression's effects to plausible sizes.

Where values bound a coefficient on one side only, as zeros do under a log link, its prior decides how far it goes. A
very wide prior would put it in the hundreds, and the normal that stands for its posterior would then reach as far the
other way.

The prior is on what each term adds to the signal, beyond the terms before it. So it is the same however a category
is coded, and whatever a covariate's origin, units and name are. Only two categories that are correlated are taken in an
order that matters, which is that of their names.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from xstbayes._types import Array

# In units of the signal's scale. With a scale of 1, a term is unlikely to multiply a mean by more than 150.
_TERM_SD = 2.5
# A first guess at the overall level is poor for rare events, so that level has this much more room.
_LEVEL_SD = 5.0


@dataclass(frozen=True)
class JointNormal:
    """A normal distribution of the coefficients, whose covariance is `root @ root.T`."""

    mean: Array
    root: Array


def _is_category(columns: Array) -> bool:
    """Return whether a term's (value, column) part of the design only tells levels apart, however they are coded."""
    most_levels = columns.shape[1] + 1
    has_few_values = all(len(np.unique(column)) <= most_levels for column in columns.T)
    return has_few_values or bool(np.isin(columns, (-1, 0, 1)).all())


def _columns_by_term(design: Array, names: Sequence[str]) -> list[list[int]]:
    """Group the columns of each term, in one order however the formula was written.

    The intercept is first and interactions are last. Categories go before covariates, which would blur their levels.
    """
    columns: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        columns.setdefault(re.sub(r"\[[^\]]*\]", "", name), []).append(place)

    def rank(term: str) -> tuple[bool, int, bool, str]:
        return term != "Intercept", term.count(":"), not _is_category(design[:, columns[term]]), term

    return [columns[term] for term in sorted(columns, key=rank)]


def _unit_root(orthonormal: Array, is_category: bool) -> Array:
    """Return a root of the covariance that gives a term's (value, column) basis an effect of about 1."""
    leverages = (orthonormal**2).sum(axis=1)
    # Weights by leverage count each level once, so that a rare level is held as firmly as a common one.
    weights = leverages if is_category else np.full_like(leverages, leverages.mean())
    precision = orthonormal.T * weights @ orthonormal
    return np.linalg.inv(np.linalg.cholesky(precision)).T


def moderate_prior(design: Array, names: Sequence[str], level: float, scale: float) -> JointNormal:
    """Return the prior for a (value, column) design, whose signal lies about `level` and varies by about `scale`."""
    terms = _columns_by_term(design, names)
    order = np.concatenate(terms)
    orthonormal, upper = np.linalg.qr(design[:, order])
    bases = np.split(orthonormal, np.cumsum([len(columns) for columns in terms[:-1]]), axis=1)
    roots = [_unit_root(basis, _is_category(design[:, columns])) for basis, columns in zip(bases, terms, strict=True)]
    constant = orthonormal.sum(axis=0)
    root = scale * np.column_stack([_TERM_SD * block_diag(*roots), _LEVEL_SD * constant])

    as_given = np.argsort(order)
    return JointNormal(solve_triangular(upper, level * constant)[as_given], solve_triangular(upper, root)[as_given])

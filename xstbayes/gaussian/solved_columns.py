"""The solves `V⁻¹ D` and `V⁻¹ G`, kept at the values. `conditional` has the notation.

A likelihood alone needs only the products of D and G, which take half a solve and no memory. Each value's precision
needs the whole solves. Once those are kept, the products and the weighted residuals follow from them with no more.
"""

from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import UNDERFLOW_FLOOR
from xstbayes.gaussian.solvers.base import ColumnsAtValues, Products, Solver


@dataclass(frozen=True)
class SolvedColumns:
    """The solves, with a row for each of the frame's values."""

    columns: Array  # (value, column): V⁻¹ [Z, X]
    response: Array  # (value,): V⁻¹ y
    sites: Array  # (value, term · site): V⁻¹ G


def solve_columns(solver: Solver, columns: Array, loadings: list[Array]) -> tuple[SolvedColumns, Products]:
    """Solve for the site terms' loadings, and for (column, site, step) columns of which the last is the response."""
    count = len(columns)
    right = ColumnsAtValues(solver.system.frame, columns, loadings, floor=UNDERFLOW_FLOOR)
    solved = solver.solve_values(right.rows(slice(None)))
    sums = right.site_sums(solved)
    dense = np.ascontiguousarray(solved[:, :count])
    products = Products(xx=right.dense.T @ dense, gx=sums[:, :count], gg=sums[:, count:])
    return SolvedColumns(dense[:, :-1], dense[:, -1], solved[:, count:]), products

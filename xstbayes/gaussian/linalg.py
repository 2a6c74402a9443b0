"""Thin LAPACK wrappers. SciPy's checked versions cost more than the work on small matrices.

LAPACK wants its matrices in Fortran order, so a matrix in C order is passed as its transpose, which needs no copy.
L, called `lower`, is always a lower-triangular Cholesky factor.
"""

import numpy as np
from scipy.linalg import blas, lapack

from xstbayes._types import Array

#: A negative variance beyond this share of the largest is more than rounding.
INDEFINITE = 1e-6
# The rounding of a Cholesky pivot, for each row, as a share of the largest variance.
_ROUNDING = 4e-16
# With fewer columns than this, a product waits on memory and not on arithmetic.
_NARROW = 64
#: Added to what may be exactly 0, before a division or a logarithm.
TINY = 1e-300
#: A column that is mostly zeros dies away in a recursion over the steps. Adding this to the column keeps it from the
#: subnormal numbers, which are very slow.
UNDERFLOW_FLOOR = 1e-100


class IndefiniteError(ValueError):
    """A correlation matrix has a negative eigenvalue that rounding does not explain."""

    def __str__(self) -> str:
        return (
            "The correlation is not valid on these distances: its matrix has a negative eigenvalue. "
            "Use distance='chordal', or covariance='exponential'."
        )


def check_info(info: int) -> None:
    """Raise if a LAPACK factorisation failed."""
    if info:
        raise np.linalg.LinAlgError("the matrix is not positive definite")


def cholesky(matrix: Array, overwrite: bool = False) -> Array:
    """Return the lower Cholesky factor, reading only the upper triangle."""
    lower, info = lapack.dpotrf(matrix.T, lower=1, clean=1, overwrite_a=overwrite)
    check_info(info)
    return lower


def cholesky_stack(matrices: Array) -> tuple[Array, Array]:
    """Overwrite a C-ordered stack of matrices with their lower Cholesky factors, and say which exist."""
    failures = [lapack.dpotrf(matrix.T, clean=1, overwrite_a=1)[1] for matrix in matrices]
    return matrices, np.array(failures) == 0


def log_determinant(lower: Array) -> float:
    """Return log |L Lᵀ|."""
    return 2.0 * float(np.log(lower.diagonal()).sum())


def log_determinants(lowers: Array) -> Array:
    """Return log |L Lᵀ| for each factor of a stack."""
    return 2 * np.log(lowers.diagonal(axis1=1, axis2=2)).sum(axis=1)


def forward(lower: Array, right: Array) -> Array:
    """Return L⁻¹ right."""
    if not right.size:
        return right
    if right.ndim == 1:
        return blas.dtrsv(lower, right, lower=1)
    return blas.dtrsm(1.0, lower, right.T, side=1, lower=1, trans_a=1).T


def backward(lower: Array, right: Array) -> Array:
    """Return L⁻ᵀ right."""
    if not right.size:
        return right
    if right.ndim == 1:
        return blas.dtrsv(lower, right, lower=1, trans=1)
    return blas.dtrsm(1.0, lower, right.T, side=1, lower=1).T


def left_product(matrix: Array, stack: Array) -> Array:
    """Return `matrix @ stack`. Narrow members go side by side, so that a large matrix is read once for all."""
    count, rows, width = stack.shape
    if count == 1 or width >= min(rows, _NARROW):
        return matrix @ stack
    side_by_side = stack.mT.reshape(-1, rows)
    return (side_by_side @ matrix.T).reshape(count, width, -1).mT


def invert_lower(lower: Array) -> Array:
    """Return L⁻¹."""
    return lapack.dtrtri(lower, lower=1)[0]


def invert(lower: Array) -> Array:
    """Return (L Lᵀ)⁻¹."""
    half = invert_lower(lower)
    return half.T @ half


def invert_lower_stack(lowers: Array) -> Array:
    """Return the inverses of a stack of lower-triangular matrices."""
    inverses = np.array(lowers, order="C")
    for matrix in inverses:
        lapack.dtrtri(matrix.T, overwrite_c=1)
    return inverses


def any_root(matrix: Array) -> Array:
    """Return the Cholesky factor of a semidefinite matrix, or if it is singular a narrower root."""
    try:
        return cholesky(matrix)
    except np.linalg.LinAlgError:
        return pivoted_root(matrix)[0]


def pivoted_root(matrix: Array, tolerance: float = 0.0, scale: float | None = None) -> tuple[Array, Array]:
    """Return an (n, rank) root of a semidefinite matrix, and the rows in which it is triangular.

    Directions whose variance is zero to rounding, or under `tolerance` times `scale` (by default the
    largest variance), are dropped. So co-located sites and very smooth kernels need no jitter.
    """
    size = len(matrix)
    diagonal = matrix.diagonal()
    if scale is None:
        scale = diagonal.max()
    elif diagonal.max() <= tolerance * scale:
        return np.zeros((size, 0)), np.zeros(0, dtype=int)

    least_pivot = max(tolerance, size * _ROUNDING) * scale
    lower, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=least_pivot, lower=1)
    if rank == 0:
        raise np.linalg.LinAlgError("the covariance is zero or not finite")
    pivots -= 1  # LAPACK counts from 1.
    root = np.empty((size, rank))
    root[pivots] = np.tril(lower[:, :rank])

    if rank < size:
        # The factorisation also stops at a negative pivot, and the root then explains more than a row's variance.
        excess_variances = np.einsum("ij,ij->i", root, root) - diagonal
        if excess_variances.max() > INDEFINITE * scale:
            raise IndefiniteError
    return root, pivots[:rank]
